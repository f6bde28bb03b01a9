"""The grids of a supply agreement: the volume of each year, and the two banks."""

import dataclasses
import math
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxswing.contracts.agreement.banks import BankGrid, YearEnd
from jaxswing.contracts.agreement.rule import AgreementRule
from jaxswing.contracts.agreement.years import AnnualTerms
from jaxswing.contracts.grids.bands import with_bands
from jaxswing.contracts.grids.rule import distinct
from jaxswing.contracts.lattice import Layout, Transfers, require_few_states, single_sweep
from jaxswing.contracts.terms import lay_out
from jaxswing.contracts.volumes.bounds import PerDate
from jaxswing.contracts.volumes.recut import MOST_SLICES, recut
from jaxswing.contracts.volumes.sums import SumLimits
from jaxswing.contracts.volumes.units import MAX_STEPS, are_multiples, common_steps
from jaxswing.shapes import lengthened, padded_count

MAX_BANK_LEVELS = 32
# The levels of a bank on a grid: the most of these that the work set below allows.
BANK_LEVELS = 6, 8, 12
# The banks are exact if their pairs of levels, and those moves in all, stay within these.
EXACT_PAIRS, EXACT_MOVES = 1_024, 2e7
# The most moves, for one pair of levels, of an exact grid of volumes: with 0, 1 and 2 banks.
EXACT_VOLUME_MOVES = 4e6, 2e6, 5e5
# Any other grid has this many units in a year, unless that passes these steps or this work at one
# node. The work counts moves, and the rest of a level's work is as much as this many.
YEAR_UNITS, MOST_STEPS, GRID_WORK, MOVES_PER_LEVEL = 1_500, 128, 2.5e8, 20
DRAWS = 6
# A probe that cannot have fewer steps has its points this share of a unit off the kinks' own.
SHIFT = 0.25
# A policy's own volumes may run this many levels ahead of the grid's.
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


class AgreementTerms(AnnualTerms):
    """An agreement on a grid on which every move is tried."""

    def layout(self) -> Layout:
        return agreement_layout(self)

    def other_layouts(self, layout: Layout) -> list[list[Layout]]:
        return [[other] for other in _coarser_layouts(self, layout)]

    def settings(self) -> dict[str, tuple[int, int]]:
        layout = lay_out(self)
        # Banks on an exact grid have no `bank_levels`, but they can be given some.
        levels = layout.extra_levels or max(layout.lattice.rule.shape[1:])
        return super().settings() | ({"bank_levels": (levels, 2)} if levels > 2 else {})

    def finer(self) -> Self | None:
        finer, levels = super().finer(), lay_out(self).extra_levels
        if finer is None or levels is None:
            return finer
        levels = levels * 3 // 2
        return None if levels > MAX_BANK_LEVELS else dataclasses.replace(finer, bank_levels=levels)


def agreement_layout(
    volumes: AnnualTerms, finer: Layout | None = None, shift: float = 0.0
) -> Layout:
    """With a `finer` layout of the same terms, this one is padded to share its program.

    `shift` moves the points between the kinks by that share of a unit.
    """
    terms, year, slack = _annual(volumes), volumes.year_of, volumes.tolerance
    steps, exact = _choose_steps(volumes, terms)
    unit, dates = (volumes.widest or 1.0) / steps, volumes.dates
    like = None if finer is None else finer.lattice.rule
    assert like is None or isinstance(like, AgreementRule)
    widths, transfers = _in_units(volumes, unit, () if finer is None else finer.lattice.transfers)
    # With no bank, every kink of the value can be followed, and whole moves then make it exact.
    through = not transfers and not terms.tops.any()
    grids = [_grid(terms, y, unit, slack, through, shift) for y in range(len(volumes.years))]
    exact |= through
    levels = max(map(len, grids))
    points = np.array(
        [np.append(x, x[-1] + unit * np.arange(1, 1 + levels - len(x))) for x in grids]
    )
    moves = dates * levels, round(widths.max() / unit) + 1
    year_end, bank_levels = _year_end(
        volumes, terms, grids, unit, exact, moves, None if like is None else like.year_end
    )
    years = volumes.by_year()
    limits = jax.tree.map(lambda *x: np.concatenate(x), *map(SumLimits.of, years))
    rule = AgreementRule(
        live=np.ones(dates, bool),
        before=points[year],
        after=points[year],
        feasible=np.array([grid[[0, -1]] for grid in grids])[year, :, None],
        tolerance=np.full(dates, slack),
        limits=limits._replace(tolerance=np.full(dates, slack)),
        width=widths,
        unit=np.full(dates, unit),
        is_recut=np.ones(dates, bool) if transfers else None,
        year_end=year_end,
        rest=np.concatenate([np.cumsum((x.high - x.low)[::-1])[::-1] for x in years]),
        shape=(levels, *(grid.levels.shape[1] for grid in year_end.this_year)),
    )
    require_few_states(rule.shape, "use fewer steps, or fewer bank_levels")
    # Each spare level costs a value for every pair of bank levels, so there are few.
    rule = with_bands(rule, rule.feasible, like, exact=exact, per_octave=16)
    wanted = _reachable(rule, year)
    highest = np.where(year_end.due, rule.edges[:, 1], np.roll(wanted[:, 1], -1))
    rule = dataclasses.replace(rule, wanted=wanted, highest=highest)
    lattice = single_sweep(rule, [0.0] * len(rule.shape), volumes.low)
    return Layout(lattice._replace(transfers=transfers), unit, exact, steps, bank_levels)


def _coarser_layouts(volumes: AnnualTerms, layout: Layout) -> list[Layout]:
    """A coarser grid of volumes, and one of banks, for each that is not exact."""
    same = dataclasses.replace(volumes, volume_steps=layout.steps, bank_levels=layout.extra_levels)
    found = []
    if not layout.exact:
        # Half the steps would need a recut that the layout lacks, or there may be only one.
        widths, fewest = volumes.high - volumes.low, 1
        if not layout.lattice.transfers:
            fewest = common_steps(widths, volumes.widest, layout.steps) or 1
        steps = fewest * max(layout.steps // fewest // 2, 1)
        shift = SHIFT * (steps == layout.steps)
        found.append(agreement_layout(dataclasses.replace(same, volume_steps=steps), layout, shift))
    if layout.extra_levels is not None:
        levels = max(layout.extra_levels * 3 // 4, 2)
        found.append(agreement_layout(dataclasses.replace(same, bank_levels=levels), layout))
    return found


def _banks(terms: Annual) -> int:
    """The number of banks that are a state."""
    return int(terms.tops[:, 1:].any(axis=1).sum())


def _reachable(rule: AgreementRule, year: Int[np.ndarray, " dates"]) -> Int[np.ndarray, "dates 2"]:
    """The levels that the year's earlier dates can lead to, and a few more for a policy."""
    wanted, top = rule.wanted.copy(), 0
    for date, opens in enumerate(np.diff(year, prepend=-1) > 0):
        top = wanted[date, 1] = min(SPARE_LEVELS if opens else top, wanted[date, 1])
        top += math.ceil(rule.reach[date, 1, top])
    return wanted


def _annual(volumes: AnnualTerms) -> Annual:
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


def _choose_steps(volumes: AnnualTerms, terms: Annual) -> tuple[int, bool]:
    """The steps in the widest date, and whether all terms are whole multiples of one."""
    widths, widest = volumes.high - volumes.low, volumes.widest or 1.0
    banked = [terms.limits.ravel(), terms.tops.ravel(), terms.base * terms.tops[1].any()]
    amounts = np.concatenate([widths, terms.bill, terms.most, *banked])
    if volumes.volume_steps is not None:
        return volumes.volume_steps, are_multiples(
            amounts, widest / volumes.volume_steps, 1e-10 * widest
        )
    counts, span = np.arange(1, MAX_STEPS + 1), max(terms.most.max() / widest, 1.0)
    levels, stops = volumes.dates * counts * span, counts * max(widths.max() / widest, 1.0)
    most = max(int(np.sum(levels * (stops + 1) <= EXACT_VOLUME_MOVES[_banks(terms)])), 1)
    if (steps := common_steps(amounts, widest, most)) is not None:
        return steps, True
    if not terms.tops.any() and (steps := common_steps(widths, widest, max(most // 3, 1))):
        return steps, False
    units = np.add.reduceat(widths, [year.first for year in volumes.years]).max() / widest
    work = levels * (stops + MOVES_PER_LEVEL) * BANK_LEVELS[1] ** _banks(terms)
    wanted = min(math.ceil(YEAR_UNITS / max(units, 1)), np.sum(work <= GRID_WORK), MOST_STEPS)
    steps = common_steps(widths, widest, max(int(wanted), 1)) or 1
    return steps * max(int(wanted) // steps, 1), False


def _in_units(
    volumes: AnnualTerms, unit: float, like: tuple[Transfers, ...]
) -> tuple[PerDate, tuple[Transfers, ...]]:
    """The dates' ranges, recut if they are no whole units, or to match the transfers of `like`."""
    widths, stops = volumes.high - volumes.low, np.array([year.stop for year in volumes.years])
    if not like and are_multiples(widths, unit, 1e-10 * volumes.widest):
        return widths, ()
    slices = like[0].shares.shape[1] if like else MOST_SLICES
    whole, leftover, first, transfers = recut(widths, unit, stops, slices)
    transfers = (
        transfers._replace(shares=lengthened(transfers.shares, slices, 0)) if like else transfers
    )
    return unit * (whole + np.bincount(first, leftover, len(widths))), (transfers,)


def _grid(terms: Annual, year: int, unit: float, slack: float, through: bool, shift: float) -> Grid:
    """A kink at a year's end spreads to the volumes a whole number of moves below it.

    They are followed `through` the kinks below, or else only as far as the next.
    """
    bill, base, most, (make_up, carry), _ = (x[..., year] for x in terms)
    kinks = [bill - carry, bill, bill + make_up] + [base] * int(terms.tops[1, year + 1 :].any())
    edges = distinct(np.array([0.0, most, *(x for x in kinks if 0 < x < most)]), slack)
    pairs = zip(edges * (not through), edges[1:], strict=False)
    runs = [np.arange(high - shift * unit, low, -unit) for low, high in pairs]
    return distinct(np.concatenate([edges, *runs]), slack)


def _year_end(
    volumes: AnnualTerms,
    terms: Annual,
    grids: list[Grid],
    unit: float,
    exact: bool,
    moves: tuple[int, int],
    like: YearEnd | None,
) -> tuple[YearEnd, int | None]:
    """The year's end of each date, and the levels of a bank unless every level is there.

    `moves` has the number of volumes on all dates, and the moves to try from each.
    """
    needed = np.rint(terms.tops[:, 1:].max(axis=1, initial=0.0) / unit).astype(int) + 1
    work = moves[0] * (moves[1] + MOVES_PER_LEVEL) * np.power(BANK_LEVELS[1:], _banks(terms))
    size = volumes.bank_levels or BANK_LEVELS[int(np.sum(work <= 2 * GRID_WORK))]
    pairs = int(needed.prod())
    is_cheap = pairs <= EXACT_PAIRS and pairs * math.prod(moves) <= EXACT_MOVES
    if exact and is_cheap and not volumes.bank_levels:
        size = max(size, int(needed.max()))
    complete = not terms.tops[:, 1:].any() or (exact and needed.max() <= size)

    year, years = volumes.year_of, len(grids)
    this_year, next_year = [], []
    for bank, (tops, limits) in enumerate(zip(terms.tops, terms.limits, strict=True)):
        levels = [tops[:1]]
        for y in range(1, years):
            stops = (grids[y] - terms.bill[y]) * (1, -1)[bank]
            levels.append(_bank_levels(tops[y], limits.max(), stops, unit, size, exact))
        levels.append(np.zeros(1))  # the banks lapse
        used = np.array([len(x) for x in levels], np.int32)
        width = max(used.max(), 0 if like is None else like.this_year[bank].levels.shape[-1])
        padded = np.array([lengthened(x, width) for x in levels])
        this_year.append(BankGrid(padded[year], used[year]))
        next_year.append(BankGrid(padded[year + 1], used[year + 1]))

    widest = math.ceil(terms.limits.max() / unit - 1e-9) + 1
    draws = widest if complete and exact else min(widest, DRAWS) if exact else DRAWS
    draws = (padded_count(draws, 2, 2) if _banks(terms) else 2) if like is None else like.draws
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
