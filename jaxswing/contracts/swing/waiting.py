"""A swing with a waiting period: whether its minimums can be met, and its grid.

A part of a date's range starts the same wait as all of it, so the value is not concave. It is
convex between the volumes from which full moves end on a bound. A grid of those is exact.
"""

import dataclasses
from typing import Self

import numpy as np
from jaxtyping import Float, Int

from jaxswing.contracts.grids.purchase import Axis, kink_grid, outer_axis, outer_ranges
from jaxswing.contracts.grids.rule import distinct
from jaxswing.contracts.inputs import MAX_STEPS, require_within
from jaxswing.contracts.lattice import Lattice, Layout, PerDate, require_few_states, single_sweep
from jaxswing.contracts.schedule import Schedule
from jaxswing.contracts.swing.waiting_rule import WaitingRule
from jaxswing.contracts.volumes.bounds import Period, blocks, corridor, layers, nesting
from jaxswing.contracts.volumes.sums import SumLimits, outside
from jaxswing.contracts.volumes.terms import VolumeTerms
from jaxswing.contracts.volumes.units import are_multiples, common_steps
from jaxswing.engine.band import Band
from jaxswing.engine.moves import Bands
from jaxswing.errors import InfeasibleError
from jaxswing.market.timeline import Calendar
from jaxswing.shapes import padded_count

MAX_WAITING = 1_000
# The values that a sweep reads at one node: the most for an exact grid, and the aim of any other.
EXACT_READS, GRID_READS = 6e7, 3e7
GRID_STEPS = 2, 48

# The most volume above the minimum, by the dates left to wait at the start and at the end.
ByWait = Float[np.ndarray, "starts waits"]


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class WaitingTerms(VolumeTerms):
    waiting: int
    counts: PerDate  # 1 on the contract's dates, and 0 on a fixing's own stage

    def in_stages(self, schedule: Schedule) -> Self:
        counts = schedule.by_stage(self.counts, 0.0)
        return dataclasses.replace(super().in_stages(schedule), counts=counts)

    def opening_state(self) -> Float[np.ndarray, " parts"]:
        return np.append(super().opening_state(), 0.0)

    def layout(self) -> Layout:
        return _layout(self)

    @property
    def caution(self) -> float:
        return 4.0  # the value jumps where one more wait is needed, so errors fall unevenly

    def other_layouts(self, layout: Layout) -> list[list[Layout]]:
        # One other grid can be close by chance, and a grid of one step often has no feasible plan.
        own = layout.steps
        steps = {own // 2, own * 3 // 4} if own > 3 else {2, 3, 4} - {own}
        others = (dataclasses.replace(self, volume_steps=n) for n in sorted(steps))
        return [] if layout.exact else [[_layout(other) for other in others]]


def after_takes(
    field: str, taken: PerDate, low: PerDate, tolerance: float, waiting: int, calendar: Calendar
) -> int:
    """The dates left to wait after these first volumes, which must keep the waiting period."""
    left = 0
    for date, volume in enumerate(taken):
        if left:
            when = f"on {calendar.name(date)}, which is in a waiting period"
            require_within(field, volume, low[date], low[date], when, tolerance)
        left = waiting if volume > low[date] + tolerance else max(left - 1, 0)
    return left


def require_minimums(terms: WaitingTerms) -> None:
    """Raise if the waiting period puts a minimum out of reach. Maximums are met by taking less."""
    depths, slack = nesting(terms.periods, terms.dates), terms.tolerance
    by_first = [_merged(same) for same in depths]

    def through(most: ByWait, first: int, stop: int, depth: int) -> ByWait:
        date = first
        while date < stop:
            inner = next((d for d in range(depth)[::-1] if date in by_first[d]), None)
            if inner is None:
                most, date = _after_date(most, terms.high[date] - terms.low[date]), date + 1
                continue
            period, start = by_first[inner][date], np.where(np.eye(most.shape[1]), 0.0, -np.inf)
            own, base = through(start, *period[:2], inner), terms.low[date : period.stop].sum()
            own = np.where(
                own < period.low - base - slack, -np.inf, own.clip(None, period.high - base)
            )
            if np.isinf(most := (most[:, :, None] + own[None]).max(axis=1)).all():
                raise InfeasibleError(
                    f"periods: with waiting={terms.waiting}, the minimum of {period.name}, "
                    f"{period.low:.10g}, is out of reach"
                )
            date = period.stop
        return most

    start = np.where(np.eye(1, 1 + terms.waiting), 0.0, -np.inf)
    most = terms.low.sum() + through(start, 0, terms.dates, len(depths)).max()
    if terms.floor[-1] > most + slack:
        raise InfeasibleError(
            f"total: the minimum is {terms.floor[-1]:.10g}, but with waiting={terms.waiting} the "
            f"{terms.dates} dates allow at most {most:.10g}"
        )


def _merged(periods: list[Period]) -> dict[int, Period]:
    """Periods of one depth by their first date. Those on the same dates become one."""
    found: dict[int, Period] = {}
    for period in sorted(periods, key=lambda period: period.low):
        found[period.first] = period._replace(
            high=min(period.high, found.get(period.first, period).high)
        )
    return found


def _after_date(most: ByWait, width: float) -> ByWait:
    later = np.column_stack(
        [most[:, 1:], most[:, 0] + width if width else np.full(len(most), -np.inf)]
    )
    later[:, 0] = np.maximum(later[:, 0], most[:, 0])
    return later


def _still_to_take(
    terms: WaitingTerms, stops: Int[np.ndarray, " runs"]
) -> Float[np.ndarray, "dates waits"]:
    """The most above the minimum that a date and the rest of its run can take, by the wait left."""
    found, later = np.zeros((terms.dates, 1 + terms.waiting)), np.zeros(1 + terms.waiting)
    is_last = np.isin(np.arange(terms.dates) + 1, stops)
    for date in reversed(range(terms.dates)):
        later = 0 * later if is_last[date] else later
        if terms.counts[date]:
            free = max(later[0], terms.high[date] - terms.low[date] + later[-1])
            later = np.append(free, later[:-1])
        found[date] = later
    return found


def _layout(terms: WaitingTerms) -> Layout:
    tracked, slack = dataclasses.replace(terms, periods=terms.tracked_periods()), terms.tolerance
    widths, every, dates = terms.high - terms.low, layers(tracked), terms.dates
    # Bounds on the volume above the minimum. Past the last that binds, the total does not matter.
    most = min(
        _still_to_take(terms, np.array([dates]))[0, 0], blocks(tracked).high.sum() - terms.low.sum()
    )
    bounds = np.array([terms.floor[-1], terms.ceiling[-1], *terms.targets]) - terms.low.sum()
    kinks = bounds[(bounds > slack) & (bounds < most + slack)]
    top = (
        min(most, max(bounds[1], 0.0))
        if min(bounds[1::2]) < most or bounds[2] > most
        else kinks.max(initial=0.0)
    )
    stops, edges = np.array([dates]), [np.array([0.0, top, *kinks[kinks < top]])]
    least = np.array([max(bounds[::2])])
    if tracked.periods:
        stops, base = every[1].stops, np.add.reduceat(terms.low, every[1].firsts)
        least, room = every[1].low - base, _still_to_take(terms, stops)[every[1].firsts, 0]
        edges = [
            np.array([0.0, x, y])
            for x, y in zip(least, np.minimum(every[1].high - base, room), strict=True)
        ]
    run = np.searchsorted(stops, np.arange(dates), "right")

    ranges, so_far = outer_ranges(tracked), np.cumsum(terms.low) - terms.low
    if len(ranges):
        # One more column is for the total after the last date.
        ranges = np.concatenate([ranges, ranges[..., -1:]], axis=2)
        ranges[-1, :, -1] = np.array(corridor(tracked)[:2])[:, -1]
        base = np.append(so_far[every[-1].firsts][every[-1].by_date], terms.low.sum())
        ranges[-1, 1] = np.maximum(np.minimum(ranges[-1, 1], base + top), ranges[-1, 0])
    amounts = widths
    # The kinks of one sum can all be followed. Those of several would multiply.
    if len(ranges) > 1 or (len(ranges) and top):
        limits = [x - terms.low[p.first : p.stop].sum() for p in tracked.periods for x in p[2:4]]
        amounts = np.concatenate([widths, kinks, [x for x in limits if 0 < x < most]])
    steps, exact = _choose_steps(
        terms, amounts, [max(map(max, edges)), *np.ptp(ranges, axis=1).max(axis=1)]
    )
    unit = (terms.widest or 1.0) / steps

    # A move that ends next to a dead end is barred. So each run's unit divides its own range,
    # which keeps full moves on the points.
    own = np.maximum.reduceat(widths, np.append(0, stops[:-1])).clip(unit)
    units = np.where(exact, unit, own / np.round(own / unit))
    grids = [kink_grid(x, step, slack, exact) for x, step in zip(edges, units, strict=True)]
    if exact:
        grids = [distinct(np.append(x, np.arange(0, x[-1], unit)), slack) for x in grids]
        before = after = Axis.of(grids, run, padded_count(max(map(len, grids)), 4, 4)).points
    else:
        before, after = _with_edges(
            grids, run, least[run, None] - _still_to_take(terms, stops), slack
        )
    axes = [outer_axis(x, x[0], unit, slack) for x in ranges]
    rule = WaitingRule(
        live=np.ones(dates, bool),
        before=before,
        after=after,
        feasible=np.stack([0 * after[:, -1:], after[:, -1:]], axis=1),
        tolerance=np.full(dates, slack),
        limits=SumLimits.of(tracked),
        width=widths,
        outer=tuple(now for now, _ in axes),
        following=tuple(following for _, following in axes),
        order=2,
        counts=terms.counts,
        targets=np.tile(terms.targets, (dates, 1)),
        waiting=terms.waiting,
        shape=(before.shape[1], *(now.points.shape[1] for now, _ in axes), 1 + terms.waiting),
        bands=Bands(
            Band(0, 1),
            (Band(0, 2 + _most_stops(after, widths.max(), slack) + (not exact)),),
            (None,),
        ),
    )
    require_few_states(rule.shape)
    return Layout(_lattice(rule, terms), unit, exact, steps)


def _lattice(rule: WaitingRule, terms: WaitingTerms) -> Lattice:
    """After the last date the whole volume is on the last axis of sums, which spans all totals."""
    totals = terms.low.sum() + rule.after[-1]
    if rule.outer:
        totals = rule.following[-1].points[-1]
    spread = (1,) * len(rule.outer)
    closing = tuple(x.reshape(*spread, -1, 1) for x in outside(totals, *terms.targets))
    return single_sweep(rule, [0.0] * len(rule.shape), terms.low, closing)


def _choose_steps(terms: WaitingTerms, amounts: PerDate, spans: list[float]) -> tuple[int, bool]:
    """The steps in the widest date, and whether all `amounts` are whole multiples of one."""
    widest, counts = terms.widest or 1.0, np.arange(1, MAX_STEPS + 1)
    if (steps := terms.volume_steps) is not None:
        return steps, are_multiples(amounts, widest / steps, 1e-10 * widest)
    states = np.prod(np.multiply.outer(spans, counts / widest) + 1, axis=0)
    stops = counts * max((terms.high - terms.low).max() / widest, 1.0)
    reads = terms.dates * states * (terms.waiting + 3 * stops)
    most, aim = (int(np.sum(reads <= x)) for x in (EXACT_READS, GRID_READS))
    if (steps := common_steps(amounts, widest, max(most, 1))) is not None:
        return steps, True
    aim = int(np.clip(aim, *GRID_STEPS))
    steps = common_steps(terms.high - terms.low, widest, aim) or 1
    return steps * (aim // steps), False


def _with_edges(
    grids: list[PerDate],
    run: Int[np.ndarray, " dates"],
    needed: Float[np.ndarray, "dates waits"],
    slack: float,
) -> tuple[Float[np.ndarray, "dates levels"], Float[np.ndarray, "dates levels"]]:
    """Each date's grid before and after its move, with the least volumes that meet the minimum."""
    own = [
        distinct(np.append(grids[k], edges.clip(0.0, grids[k][-1])), slack)
        for k, edges in zip(run, needed, strict=True)
    ]
    dates = np.arange(len(run))
    after = np.where(np.diff(run, append=-1) == 0, dates + 1, len(run) + run)
    size = padded_count(max(map(len, own)), 4, 4)
    return Axis.of(own + grids, dates, size).points, Axis.of(own + grids, after, size).points


def _most_stops(points: Float[np.ndarray, "dates levels"], width: float, slack: float) -> int:
    """The most points that lie strictly inside one move's range."""
    most = 0
    for row in np.unique(points, axis=0):
        row = distinct(row, slack)
        reached = np.searchsorted(row, row + width - 2 * slack)
        most = max(most, int((reached - np.arange(len(row))).max()) - 1)
    return most
