"""The grids of a supply agreement: the volume of each year, and the two banks."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxswing.contracts.banks import BankGrid, YearEnd
from jaxswing.contracts.grid_rule import GridRule, distinct, with_bands, with_spare_levels
from jaxswing.contracts.lattice import Layout, require_few_states, single_sweep
from jaxswing.contracts.units import MAX_STEPS, are_multiples, common_steps
from jaxswing.contracts.volumes import PerDate, Volumes
from jaxswing.shapes import lengthened, rung

MAX_BANK_LEVELS = 32
# The levels of a bank on a grid, for a contract with many and with few moves to try at one node.
BANK_LEVELS, FEW_MOVES = (8, 12), 1e5
# The banks are exact if their pairs of levels, and those moves in all, stay within these.
EXACT_PAIRS, EXACT_MOVES = 1_024, 2e7
# The most moves, for one pair of levels, of an exact grid of volumes: with 0, 1 and 2 banks.
VOLUME_MOVES = 4e6, 2e6, 5e5
LEAST_LEVELS = 200  # in a year, on a grid that is not exact
DRAWS = 11
SPARE_LEVELS = 2

Grid = Float[np.ndarray, " levels"]
PerYear = Float[np.ndarray, " years"]
PerBank = Float[np.ndarray, "2 years"]


class Annual(NamedTuple):
    """Each year's terms, for the volume above what its dates require and what is already taken."""

    bill: PerYear
    base: PerYear
    most: PerYear  # that can be taken
    limits: PerBank  # the most that can be drawn
    tops: PerBank  # the most in a bank, when the year opens, that can be there and can be of use


def agreement_layout(volumes: Volumes) -> Layout:
    widths, slack = volumes.high - volumes.low, volumes.tolerance
    terms, widest = _annual(volumes), volumes.widest or 1.0
    steps, exact = _choose_steps(volumes, terms, widest)
    unit, year = widest / steps, _year_of(volumes)
    rounded = _rounded(volumes, widths, unit)

    grids = []
    for bill, most, draws in zip(terms.bill, terms.most, terms.limits.T, strict=True):
        grids.append(_grid(np.array([bill - draws[1], bill, bill + draws[0]]), most, unit, slack))
    levels = max(map(len, grids))
    points = np.array([with_spare_levels(grid, levels, unit) for grid in grids])

    moves = volumes.dates * levels * (round(rounded.max() / unit) + 1)
    year_end, bank_levels = _year_end(volumes, terms, grids, unit, exact, moves)
    shape = levels, *(grid.levels.shape[1] for grid in year_end.this_year)
    require_few_states(shape, "use fewer steps, or fewer bank_levels")
    rule = GridRule(
        live=np.ones(volumes.dates, bool),
        before=points[year],
        after=points[year],
        feasible=np.array([grid[[0, -1]] for grid in grids])[year, :, None],
        knots=np.zeros((volumes.dates, 2, 1)),
        rates=np.stack([rounded, 0 * rounded], axis=1)[:, :, None],
        loss=np.zeros(volumes.dates),
        origin=np.zeros(volumes.dates),
        tolerance=np.full(volumes.dates, slack),
        cycle=None,
        year_end=year_end,
        shape=shape,
    )
    # Each spare level costs a value for every pair of bank levels, so there are few.
    rule = with_bands(rule, rule.feasible, lambda levels: rung(levels, 16, 16))
    rule = dataclasses.replace(rule, wanted=_reachable(rule, year))
    # All of a rounded date's moves still add up to its true volume.
    volume = np.divide(widths, rounded, out=np.ones(volumes.dates), where=rounded > 0)
    lattice = single_sweep(rule, np.eye(1, shape[-1])[0], volumes.low, volume)
    return Layout(lattice, unit, exact, steps, bank_levels=bank_levels)


def _reachable(rule: GridRule, year: Int[np.ndarray, " dates"]) -> Int[np.ndarray, "dates 2"]:
    """The levels that the year's earlier dates can lead to, with room for a policy's own volumes."""
    wanted, top = rule.wanted.copy(), 0
    for date, opens in enumerate(np.diff(year, prepend=-1) > 0):
        top = wanted[date, 1] = min(SPARE_LEVELS if opens else top, wanted[date, 1])
        top += math.ceil(rule.reach[date, 1, top])
    return wanted


def _year_of(volumes: Volumes) -> np.ndarray:
    return np.repeat(np.arange(len(volumes.years)), [y.stop - y.first for y in volumes.years])


def _annual(volumes: Volumes) -> Annual:
    firsts, _, bill, most, make_up, carry, base = np.array(volumes.years).T
    required, allowed = (
        np.add.reduceat(x, firsts.astype(int)) for x in (volumes.low, volumes.high)
    )
    origin = required + volumes.opening * (firsts == 0)
    bill, most = bill - origin, np.maximum(np.minimum(most - origin, allowed - required), 0.0)
    # Volumes below the bill earn no carry-forward, and none lie above the most.
    base = np.clip(base - origin, bill, np.maximum(most, bill))
    limits = np.minimum([make_up, carry], np.maximum([most - bill, bill], 0.0))
    added = np.maximum([bill, most - base], 0.0)
    there = np.array(volumes.banks)[:, None] + np.cumsum(added, axis=1) - added
    useful = np.cumsum(limits[:, ::-1], axis=1)[:, ::-1]
    return Annual(bill, base, most, np.minimum(limits, there), np.minimum(there, useful))


def _choose_steps(volumes: Volumes, terms: Annual, widest: float) -> tuple[int, bool]:
    """The steps in the widest date, and whether every kink of the value then lies on the grid."""
    widths = volumes.high - volumes.low
    banked = [terms.limits.ravel(), terms.tops.ravel(), terms.base * terms.tops[1].any()]
    amounts = np.concatenate([widths, terms.bill, terms.most, *banked])
    if volumes.steps is not None:
        return volumes.steps, are_multiples(amounts, widest / volumes.steps, 1e-10 * widest)
    counts, span = np.arange(1, MAX_STEPS + 1), max(terms.most.max() / widest, 1.0)
    budget = VOLUME_MOVES[int(terms.tops[:, 1:].any(axis=1).sum())]
    moves = counts * span * (counts * max(widths.max() / widest, 1.0) + 1)
    most = max(int(np.sum(volumes.dates * moves <= budget)), 1)
    if (steps := common_steps(amounts, widest, most)) is not None:
        return steps, True
    wanted = min(math.ceil(LEAST_LEVELS / span), 32)
    if (steps := common_steps(widths, widest, max(most, 4))) is not None:
        return steps * max(wanted // steps, 1), False
    return max(wanted, 3), False


def _rounded(volumes: Volumes, widths: PerDate, unit: float) -> PerDate:
    """Whole units on each date, such that what is left of each year stays close to the truth."""
    rounded = np.empty_like(widths)
    for first, stop, *_ in volumes.years:
        left = np.floor(np.cumsum(widths[first:stop][::-1] / unit) + 0.500001)
        rounded[first:stop] = unit * np.diff(left, prepend=0.0)[::-1]
    return rounded


def _grid(kinks: Grid, most: float, unit: float, slack: float) -> Grid:
    """A kink at a year's end spreads to the volumes a whole number of moves below it."""
    edges = distinct(np.concatenate([[0.0, most], kinks[(kinks > 0) & (kinks < most)]]), slack)
    runs = [np.arange(high, low, -unit) for low, high in zip(edges, edges[1:], strict=False)]
    return distinct(np.concatenate([edges, *runs]), slack)


def _year_end(
    volumes: Volumes, terms: Annual, grids: list[Grid], unit: float, exact: bool, moves: int
) -> tuple[YearEnd, int | None]:
    """The year's end of each date, and the levels of a bank unless every level is there."""
    needed = np.rint(terms.tops[:, 1:].max(axis=1, initial=0.0) / unit).astype(int) + 1
    size = volumes.bank_levels or BANK_LEVELS[bool(moves <= FEW_MOVES)]
    pairs = int(needed.prod())
    if exact and not volumes.bank_levels and pairs <= EXACT_PAIRS and pairs * moves <= EXACT_MOVES:
        size = max(size, int(needed.max()))
    complete = not terms.tops[:, 1:].any() or (exact and needed.max() <= size)

    year, years = _year_of(volumes), len(grids)
    this_year, next_year = [], []
    for bank, (tops, limits) in enumerate(zip(terms.tops, terms.limits, strict=True)):
        levels = [tops[:1]]
        for y in range(1, years):
            stops = (grids[y] - terms.bill[y]) * (1, -1)[bank]
            levels.append(_bank_levels(tops[y], limits.max(), stops, unit, size, exact))
        levels.append(np.zeros(1))  # the banks lapse
        used = np.array([len(x) for x in levels], np.int32)
        padded = np.array([lengthened(x, used.max()) for x in levels])
        this_year.append(BankGrid(padded[year], used[year]))
        next_year.append(BankGrid(padded[year + 1], used[year + 1]))

    widest = math.ceil(terms.limits.max() / unit - 1e-9) + 1
    draws = widest if complete and exact else min(widest, DRAWS) if exact else DRAWS
    draws = rung(draws, 2) if terms.tops[:, 1:].any() else 2
    strides = unit * np.ceil(terms.limits / unit / (draws - 1) - 1e-9)
    year_end = YearEnd(
        due=np.diff(year, append=years) > 0,
        bill=terms.bill[year],
        base=terms.base[year],
        limits=terms.limits.T[year],
        strides=strides.T[year],
        this_year=tuple(this_year),
        next_year=tuple(next_year),
        draws=draws,
    )
    return year_end, None if complete else size


def _bank_levels(
    top: float, limit: float, stops: Grid, unit: float, size: int, exact: bool
) -> Grid:
    """Levels that lie closer near 0, where a bank's value bends most.

    `stops` are the draws that a year can end on. A level elsewhere could not be used to the full.
    """
    if top <= 0:
        return np.zeros(1)
    if exact and top / unit < size - 0.5:
        return unit * np.arange(round(top / unit) + 1.0)
    levels = limit * np.expm1(np.linspace(0, 1, size) * math.log1p(top / limit))
    nearest = stops[np.abs(levels[:, None] - stops).argmin(axis=1)]
    levels = np.where(np.abs(nearest - levels) <= unit / 2, nearest, levels)
    return distinct(
        np.concatenate([[0.0, top], levels[(levels > 0) & (levels < top)][: size - 2]]), 1e-6 * unit
    )
