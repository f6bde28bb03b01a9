"""The grid of a supply agreement, and the choice of its sizes.

The first axis is the volume of the year, or with periods that of the innermost one. The other
running sums and the banks follow. Those change only when a period or a year ends, so they can have
few levels, between which the value is interpolated then.
"""

import dataclasses
import math
from typing import Self

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxswing.contracts.agreement.bank_grid import Annual, year_end
from jaxswing.contracts.agreement.rule import AgreementRule
from jaxswing.contracts.agreement.years import AnnualTerms
from jaxswing.contracts.grids.bands import with_bands
from jaxswing.contracts.grids.purchase import Axis, kink_grid, outer_axis, outer_ranges
from jaxswing.contracts.inputs import MAX_STEPS
from jaxswing.contracts.lattice import Layout, PerDate, Transfers, require_few_states, single_sweep
from jaxswing.contracts.terms import lay_out
from jaxswing.contracts.volumes.bounds import Blocks, Volumes, blocks, layers
from jaxswing.contracts.volumes.recut import MOST_SLICES, recut
from jaxswing.contracts.volumes.sums import SumLimits
from jaxswing.contracts.volumes.units import are_multiples, common_steps
from jaxswing.shapes import lengthened

MAX_BANK_LEVELS = 32
# The levels of a bank on a grid: the most of these that the work set below allows. The fewest goes
# by the number of slots and banks.
BANK_LEVELS, FEWEST_LEVELS = (4, 5, 6, 8, 12), (6, 6, 6, 6, 4, 3)
# The banks are exact if their combinations of levels, and those moves in all, stay within these.
EXACT_PAIRS, EXACT_MOVES = 1_024, 2e7
# The most moves, for one combination, of an exact grid of volumes: with 0, 1 and more banks.
EXACT_VOLUME_MOVES = 4e6, 2e6, 5e5
# Any other grid has this many units in a year, unless that passes these steps or this work at one
# node. The work counts moves, and the rest of a level's work is as much as this many.
YEAR_UNITS, MOST_STEPS, GRID_WORK, MOVES_PER_LEVEL = 1_500, 128, 2.5e8, 20
# Periods add an axis, so up to these steps they may take this many times that work.
PERIOD_STEPS, PERIOD_WORK = 3, 10
# Where a sum cannot have every level, it has this many for each level of a bank: if it is the only
# one, and if periods nest.
SUM_LEVELS = 8, 3
# A probe that cannot have fewer steps has its points this share of a unit off the kinks' own.
SHIFT = 0.25
# A policy's own volumes may run this many levels ahead of the grid's.
SPARE_LEVELS = 2

Ranges = Float[np.ndarray, "axes 2 dates"]
# A policy that is learnt on two levels of each bank can lose 3%.
REGRESSION_LEVELS, REGRESSION_SUMS = 4, 3


class AgreementTerms(AnnualTerms):
    """An agreement on a grid on which every move is tried."""

    def layout(self) -> Layout:
        return agreement_layout(self)

    def other_layouts(self, layout: Layout) -> list[list[Layout]]:
        """A coarser grid of volumes, and one of banks, for each that is not exact."""
        same = dataclasses.replace(self, volume_steps=layout.steps, bank_levels=layout.extra_levels)
        found = []
        if not layout.exact:
            # Half the steps would need a recut that the layout lacks, or there may be only one.
            widths, fewest = self.high - self.low, 1
            if not layout.lattice.transfers:
                fewest = common_steps(widths, self.widest, layout.steps) or 1
            steps = fewest * max(layout.steps // fewest // 2, 1)
            shift = SHIFT * (steps == layout.steps)
            found.append(
                agreement_layout(dataclasses.replace(same, volume_steps=steps), layout, shift)
            )
        if layout.extra_levels is not None:
            levels = max(layout.extra_levels * 3 // 4, 2)
            # Lines between few sums err in proportion to their gaps, so a probe has twice those.
            sums = self.sum_levels and self.sum_levels - 1
            fewer = dataclasses.replace(same, bank_levels=levels, sum_levels=sums)
            found.append(agreement_layout(fewer, layout))
        return [[other] for other in found]

    @property
    def policy_errs_most(self) -> bool:
        return lay_out(self).extra_levels is not None

    def settings(self) -> dict[str, tuple[int, int]]:
        layout = lay_out(self)
        # Banks on an exact grid have no `bank_levels`, but they can be given some.
        levels = layout.extra_levels or max(layout.lattice.rule.shape[-1 - self.slots :])
        return super().settings() | ({"bank_levels": (levels, 2)} if levels > 2 else {})

    def for_regression(self) -> Self:
        levels = self.settings().get("bank_levels", (0, 0))[0]
        has_sums = bool(self.tracked_periods())
        coarse = dataclasses.replace(self, sum_levels=REGRESSION_SUMS) if has_sums else self
        if self.bank_levels is not None or (levels <= REGRESSION_LEVELS and not has_sums):
            return coarse
        return dataclasses.replace(coarse, bank_levels=REGRESSION_LEVELS)

    def likely_volume(self) -> PerDate:
        """Each year takes the mean of its bill and its maximum."""
        annual, widths, year = Annual.of(self), self.high - self.low, self.year_of
        wanted, room = (
            (annual.bill.clip(0.0, annual.most) + annual.most) / 2,
            np.bincount(year, widths),
        )
        return self.low + widths * (wanted / np.where(room > 0, room, 1.0))[year]

    def finer(self) -> Self | None:
        finer, levels = super().finer(), lay_out(self).extra_levels
        if finer is None or levels is None:
            return finer
        levels = levels * 3 // 2
        return None if levels > MAX_BANK_LEVELS else dataclasses.replace(finer, bank_levels=levels)


def agreement_layout(terms: AnnualTerms, finer: Layout | None = None, shift: float = 0.0) -> Layout:
    """With a `finer` layout of the same terms, this one is padded to share its program.

    `shift` moves the points between the kinks by that share of a unit.
    """
    annual, years, slack, dates = Annual.of(terms), terms.by_year(), terms.tolerance, terms.dates
    runs, ranges = _runs(terms, annual), np.concatenate(list(map(outer_ranges, years)), axis=2)
    steps, exact = _choose_steps(terms, annual, runs, ranges)
    unit, run = (terms.widest or 1.0) / steps, runs.by_date
    like = None if finer is None else finer.lattice.rule
    assert like is None or isinstance(like, AgreementRule)
    widths = terms.high - terms.low
    transfers: tuple[Transfers, ...] = ()
    if len(ranges) < 2:
        widths, transfers = _in_units(
            terms, unit, runs, () if finer is None else finer.lattice.transfers
        )
    # With no bank, every kink of the value can be followed, and whole moves then make it exact.
    through = not transfers and not annual.tops.any() and not len(ranges)
    grids = totals = [annual.totals(y, unit, slack, through, shift) for y in range(len(years))]
    if len(ranges):
        grids = [
            kink_grid(np.array([0.0, *x]), unit, slack, False, shift)
            for x in zip(*runs[1:], strict=True)
        ]
    exact |= through
    levels = max(map(len, grids))
    points = np.array(
        [np.append(x, x[-1] + unit * np.arange(1, 1 + levels - len(x))) for x in grids]
    )
    moves = dates * levels, round(widths.max() / unit) + 1
    size, strides, is_complete = _choose_levels(terms, annual, ranges, unit, exact, moves, like)
    ends = year_end(
        terms, annual, totals, unit, size, exact, None if like is None else like.year_end
    )
    axes = _sum_axes(terms, ranges, unit, strides, shift, like)
    limits = jax.tree.map(lambda *x: np.concatenate(x), *map(SumLimits.of, years))
    width = 0 if like is None or like.totals is None else like.totals.shape[-1]
    before, after = _feasible(runs, widths, points[run], slack)
    is_sparse = like.is_sparse if like else bool(len(axes) == 1 and strides[0] > 1)
    rule = AgreementRule(
        live=np.ones(dates, bool),
        before=points[run],
        after=points[run],
        feasible=after,
        tolerance=np.full(dates, slack),
        limits=limits._replace(tolerance=np.full(dates, slack)),
        width=widths,
        outer=tuple(now for now, _ in axes),
        following=tuple(following for _, following in axes),
        # A cubic values a sparse grid better, and a line teaches a better policy.
        order=4 if is_sparse and not terms.sum_levels else 2,
        is_sparse=is_sparse,
        unit=np.full(dates, unit),
        is_recut=np.ones(dates, bool) if transfers else None,
        year_end=ends,
        totals=Axis.of(totals, terms.year_of, width).points if axes else None,
        rest=np.concatenate([np.cumsum((x.high - x.low)[::-1])[::-1] for x in years]),
        required=np.concatenate([np.cumsum(x.low[::-1])[::-1] for x in years]),
        shape=(levels, *(x.points.shape[1] for x in (*(now for now, _ in axes), *ends.this_year))),
    )
    require_few_states(rule.shape, "use fewer steps, or fewer bank_levels")
    # Each spare level costs a value for every combination of the others, so there are few.
    rule = with_bands(rule, before, like, exact=exact, per_octave=16, least=4 if axes else 16)
    wanted = _reachable(rule, run)
    highest = np.where(rule.has_event, rule.edges[:, 1], np.roll(wanted[:, 1], -1))
    rule = dataclasses.replace(rule, wanted=wanted, highest=highest)
    lattice = single_sweep(rule, [0.0] * len(rule.shape), terms.low)
    return Layout(
        lattice._replace(transfers=transfers), unit, exact, steps, None if is_complete else size
    )


def _runs(terms: AnnualTerms, annual: Annual) -> Blocks:
    """The runs of dates that the first axis counts, and their bounds above the dates' minimums."""
    tracked = dataclasses.replace(terms, periods=terms.tracked_periods())
    if not tracked.periods:
        return Blocks(np.array([year.stop for year in terms.years]), 0 * annual.most, annual.most)
    runs = layers(tracked)[1]
    required = np.add.reduceat(terms.low, runs.firsts)
    most = np.minimum(runs.high - required, annual.most[terms.year_of[runs.firsts]])
    return Blocks(runs.stops, np.clip(runs.low - required, 0.0, most), most)


def _feasible(
    runs: Blocks, widths: PerDate, points: Float[np.ndarray, "dates levels"], slack: float
) -> tuple[Float[np.ndarray, "dates 2 1"], Float[np.ndarray, "dates 2 1"]]:
    """The points before each date's move, and after it, from which the run's bounds can be met."""
    run, moved = runs.by_date, np.cumsum(widths)
    least = runs.low[run] - (moved[runs.stops - 1][run] - moved)

    def interval(least: PerDate) -> Float[np.ndarray, "dates 2 1"]:
        passed = ((points <= x[:, None] + 2 * slack).sum(axis=1) for x in (least, runs.high[run]))
        levels = np.maximum(np.stack(list(passed), axis=1) - 1, 0)
        return np.take_along_axis(points, levels, axis=1)[:, :, None]

    after = interval(least)
    before = after.copy()
    before[:, 0] = np.where(
        np.diff(run, prepend=-1)[:, None] > 0, 0.0, np.roll(after[:, 0], 1, axis=0)
    )
    return before, after


def _reachable(rule: AgreementRule, run: Int[np.ndarray, " dates"]) -> Int[np.ndarray, "dates 2"]:
    """The levels that the run's earlier dates can lead to, and a few more for a policy."""
    wanted, top = rule.wanted.copy(), 0
    for date, opens in enumerate(np.diff(run, prepend=-1) > 0):
        top = max(SPARE_LEVELS if opens else top, wanted[date, 0])
        top = wanted[date, 1] = min(top, wanted[date, 1])
        top += math.ceil(rule.reach[date, 1, top])
    return wanted


def _choose_steps(
    terms: AnnualTerms, annual: Annual, runs: Blocks, ranges: Ranges
) -> tuple[int, bool]:
    """The steps in the widest date, and whether all terms are whole multiples of one."""
    widths, widest = terms.high - terms.low, terms.widest or 1.0
    banked = [annual.limits.ravel(), annual.tops.ravel(), annual.base * annual.tops[-1].any()]
    periods = [
        x - np.add.reduceat(y.low, b.firsts)
        for y in terms.by_year()
        for b in layers(y)[1:]
        for x in b[1:]
    ]
    amounts = np.concatenate([widths, annual.bill, annual.most, *banked, *periods])
    if (steps := terms.volume_steps) is not None:
        return steps, are_multiples(amounts, widest / steps, 1e-10 * widest)
    counts, span = np.arange(1, MAX_STEPS + 1), max(runs.high.max() / widest, 1.0)
    levels, stops = terms.dates * counts * span, counts * max(widths.max() / widest, 1.0)
    sums = np.multiply.outer(np.ptp(ranges, axis=1).max(axis=1), counts / widest) + 1
    moves = levels * sums.prod(axis=0) * (stops + 1)
    most = max(int(np.sum(moves <= EXACT_VOLUME_MOVES[min(annual.bank_axes, 2)])), 1)
    if (steps := common_steps(amounts, widest, most)) is not None:
        return steps, True
    can_follow = not annual.tops.any() and not len(ranges)
    if can_follow and (steps := common_steps(widths, widest, max(most // 3, 1))):
        return steps, False
    units = np.add.reduceat(widths, [year.first for year in terms.years]).max() / widest
    others = np.minimum(sums, SUM_LEVELS[len(ranges) > 1] * 8).prod(axis=0) * 8**annual.bank_axes
    work = levels * (stops + MOVES_PER_LEVEL) * others
    affordable = np.sum(
        work <= GRID_WORK * np.where(bool(len(ranges)) & (counts <= PERIOD_STEPS), PERIOD_WORK, 1)
    )
    wanted = min(math.ceil(YEAR_UNITS / max(units, 1)), affordable, MOST_STEPS)
    steps = common_steps(widths, widest, max(int(wanted), 1)) or 1
    return steps * max(int(wanted) // steps, 1), False


def _choose_levels(
    terms: AnnualTerms,
    annual: Annual,
    ranges: Ranges,
    unit: float,
    exact: bool,
    moves: tuple[int, int],
    like: AgreementRule | None,
) -> tuple[int, Int[np.ndarray, " axes"], bool]:
    """The levels of a bank, the units between those of each sum, and whether all are there.

    `moves` has the number of volumes on all dates, and the moves to try from each.
    """
    banks, sums = annual.whole_levels(unit), np.ptp(ranges, axis=1).max(axis=1) / unit + 1
    per_level = terms.sum_levels or SUM_LEVELS[len(ranges) > 1]
    first = moves[0] * (moves[1] + MOVES_PER_LEVEL)
    most = (
        2
        * GRID_WORK
        * (PERIOD_WORK if len(ranges) and terms.widest < (PERIOD_STEPS + 0.5) * unit else 1)
    )

    def work(size: int) -> float:
        return first * size**annual.bank_axes * np.minimum(sums, per_level * size).prod()

    fewest = FEWEST_LEVELS[min(annual.bank_axes, len(FEWEST_LEVELS) - 1)]
    size = terms.bank_levels or max([fewest, *(n for n in BANK_LEVELS if work(n) <= most)])
    pairs = banks.prod(dtype=float)
    is_cheap = pairs <= EXACT_PAIRS and pairs * sums.prod() * math.prod(moves) <= EXACT_MOVES
    if exact and is_cheap and not terms.bank_levels:
        size = max(size, int(banks.max()))
    if terms.sum_levels and len(ranges):
        sums[-1] = np.ptp(np.maximum(ranges[-1], _forced(terms)), axis=0).max() / unit + 1
    strides = np.ceil((sums - 1) / (per_level * size) - 1e-9).clip(1).astype(int)
    is_free = like is None and terms.sum_levels is None
    if is_free and first * np.minimum(banks, size).prod() * sums.prod() <= most / 2:
        strides[:] = 1
    if like is not None:
        # A probe has every level if the grid that it tests has.
        had = np.array([axis.used.max() for axis in like.outer]) >= np.floor(sums)
        strides = np.where(had & (not like.is_sparse), 1, strides)
    has_banks = not annual.bank_axes or (exact and banks.max() <= size)
    return size, strides, has_banks and bool(np.all(strides == 1))


def _sum_axes(
    terms: AnnualTerms,
    ranges: Ranges,
    unit: float,
    strides: Int[np.ndarray, " axes"],
    shift: float,
    like: AgreementRule | None,
) -> list[tuple[Axis, Axis]]:
    """The year's total has a point at `_forced`."""
    if not len(ranges):
        return []
    forced, found = _forced(terms), []
    for k, (limits, stride) in enumerate(zip(ranges, strides, strict=True)):
        anchors = (forced if k == len(ranges) - 1 else limits[0]) - shift * unit
        # A cubic through two close points would magnify a kink.
        margin = stride * unit / 3 if stride > 1 else terms.tolerance
        size = 0 if like is None else like.outer[k].points.shape[-1]
        limits, anchors = (lengthened(x, 1 + terms.dates) for x in (limits, anchors))
        found.append(outer_axis(limits, anchors, stride * unit, margin, size))
    return found


def _forced(terms: AnnualTerms) -> PerDate:
    """The year's total when a date's period opens, below which the bill is out of reach."""
    bills = zip(terms.by_year(), terms.years, strict=True)
    return np.concatenate([year.bill - _still_allowed(volumes) for volumes, year in bills])


def _still_allowed(year: Volumes) -> PerDate:
    """The most that each date's outermost period and the later ones can take."""
    runs = blocks(year)
    return np.cumsum(runs.high[::-1])[::-1][runs.by_date]


def _in_units(
    terms: AnnualTerms, unit: float, runs: Blocks, like: tuple[Transfers, ...]
) -> tuple[PerDate, tuple[Transfers, ...]]:
    """The dates' ranges, recut if they are no whole units, or to match the transfers of `like`."""
    widths = terms.high - terms.low
    if not like and are_multiples(widths, unit, 1e-10 * terms.widest):
        return widths, ()
    slices = like[0].shares.shape[1] if like else MOST_SLICES
    whole, leftover, first, transfers = recut(widths, unit, runs.stops, slices)
    if like:
        transfers = transfers._replace(shares=lengthened(transfers.shares, slices, 0))
    return unit * (whole + np.bincount(first, leftover, len(widths))), (transfers,)
