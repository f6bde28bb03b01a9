"""Bounds on each date's volume and on sums of volumes, and the positions that they leave."""

import dataclasses
import functools
import itertools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxswing.contracts.lattice import PerDate
from jaxswing.contracts.static import StaticTerms

Range = Float[np.ndarray, "2 dates"]  # the least and the most


class Period(NamedTuple):
    """Bounds on the volume of the dates first, ..., stop − 1."""

    first: int
    stop: int
    low: float
    high: float
    name: str = ""
    key: str | int = ""  # how the user gave it: "month", "Q1 2027", or its place in a list

    def after(self, past: int, used: float) -> "Period":
        """What is left of the period once `past` dates have gone by, and it has had `used`."""
        dates = max(self.first - past, 0), self.stop - past
        return Period(*dates, self.low - used, self.high - used, self.name, self.key)


@dataclasses.dataclass(frozen=True, eq=False)
class Cut(StaticTerms):
    """Says that some dates' ranges were wider than the other terms let them use."""

    stated: Range  # as the user gave them, so perhaps infinite
    widest: float  # the range that a grid follows, in place of those that were cut
    turnover: float


@dataclasses.dataclass(frozen=True, eq=False)
class Volumes(StaticTerms):
    """Linear bounds on a *position*: the volume taken so far, or an inventory."""

    low: PerDate  # the least and the most by which a date changes the position
    high: PerDate
    floor: PerDate  # firm bounds on the position after each date; infinite where there is none
    ceiling: PerDate
    targets: tuple[float, float] = (-np.inf, np.inf)  # closing outside these costs a penalty
    periods: tuple[Period, ...] = ()
    opening: float = 0.0
    two_way: bool = False  # whether moves down have a price of their own, as in a store
    volume_steps: int | None = None  # the user's choice of volume steps for the widest date
    direction: int | None = None  # 1 to count the volume taken, −1 that declined; else the cheaper
    cut: Cut | None = None
    least_phases: int = 1  # of a tiling of fractional period bounds
    depth: int = 0  # `layers` goes at least this deep

    @property
    def dates(self) -> int:
        return len(self.low)

    @property
    def linear(self) -> dict[str, Any]:
        """The fields, as the arguments of terms that add others."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(Volumes)}

    @property
    def stated(self) -> Range:
        """Each date's range as the user gave it."""
        return np.stack([self.low, self.high]) if self.cut is None else self.cut.stated.copy()

    @property
    def widest(self) -> float:
        """The range of a date that `volume_steps` divides."""
        if self.cut is not None:
            return self.cut.widest
        ranges = np.maximum(self.high, -self.low) if self.two_way else self.high - self.low
        return float(ranges.max())

    @property
    def turnover(self) -> float:
        """A bound on the volume that moves in all, up and down."""
        if self.cut is not None:
            return self.cut.turnover
        return float(np.maximum(np.abs(self.low), np.abs(self.high)).sum())

    @functools.cached_property
    def tolerance(self) -> float:
        """Amounts closer than this differ by rounding alone. It scales with the unit of volume."""
        return 1e-11 * (self.turnover + abs(self.opening))


class Blocks(NamedTuple):
    """Runs of dates that follow one another: periods, and what lies between them."""

    stops: Int[np.ndarray, " blocks"]
    low: Float[np.ndarray, " blocks"]  # the least and the most that a block can move
    high: Float[np.ndarray, " blocks"]

    @property
    def firsts(self) -> Int[np.ndarray, " blocks"]:
        return np.append(0, self.stops[:-1])

    @property
    def by_date(self) -> Int[np.ndarray, " dates"]:
        """The block of each date."""
        return np.repeat(np.arange(len(self.stops)), self.stops - self.firsts)


class Corridor(NamedTuple):
    """The positions after each date from which every later term can still be met."""

    low: PerDate
    high: PerDate
    periods: Float[np.ndarray, "depth 2 dates"]  # the same for the volume since a block opened


def nesting(periods: tuple[Period, ...], dates: int) -> list[list[Period]]:
    """The periods by depth. One that holds no other is at depth 0."""
    used, depths = np.zeros(dates, int), {}
    for first, stop in sorted({p[:2] for p in periods}, key=lambda span: span[1] - span[0]):
        depths[first, stop] = used[first:stop].max()
        used[first:stop] = depths[first, stop] + 1
    return [[p for p in periods if depths[p[:2]] == depth] for depth in range(used.max())]


def layers(volumes: Volumes) -> list[Blocks]:
    """The single dates, and then for each depth the blocks that its periods join."""
    found = [Blocks(np.arange(1, volumes.dates + 1), volumes.low, volumes.high)]
    for periods in nesting(volumes.periods, volumes.dates) if volumes.periods else ():
        inner, inside = found[-1], np.zeros(volumes.dates + 1, bool)
        for period in periods:
            inside[period.first + 1 : period.stop] = True
        stops, starts = inner.stops[~inside[inner.stops]], np.flatnonzero(~inside[inner.firsts])
        least, most = np.add.reduceat(inner.low, starts), np.add.reduceat(inner.high, starts)
        low, high = least.copy(), most.copy()
        for period in periods:
            block = np.searchsorted(stops, period.stop)
            low[block], high[block] = max(low[block], period.low), min(high[block], period.high)
        found.append(Blocks(stops, np.minimum(low, most), np.maximum(high, least)))
    return found + found[-1:] * (volumes.depth + 1 - len(found))


def binding_periods(volumes: Volumes) -> tuple[Period, ...]:
    """The periods whose bounds are tighter than those of the dates and periods inside them."""
    spans, slack = set(), volumes.tolerance
    for inner, same in zip(layers(volumes), nesting(volumes.periods, volumes.dates), strict=False):
        for period in same:
            inside = slice(*np.searchsorted(inner.stops, period[:2], "right"))
            least, most = inner.low[inside].sum(), inner.high[inside].sum()
            if period.low > least + slack or period.high < most - slack:
                spans.add(period[:2])
    return tuple(period for period in volumes.periods if period[:2] in spans)


def blocks(volumes: Volumes) -> Blocks:
    """The runs after which the position is checked: the outermost periods, or single dates."""
    return layers(volumes)[-1]


def openings(volumes: Volumes) -> Int[np.ndarray, "depth dates"]:
    """The date on which each date's block of each depth opens."""
    firsts = [runs.firsts[runs.by_date] for runs in layers(volumes)[1:]]
    return np.reshape(firsts, (-1, volumes.dates)).astype(int)


def siblings(inner: Blocks, outer: Blocks) -> tuple[Range, Range]:
    """What the inner blocks before each date's own can move within its outer one, and after."""
    moved = np.cumsum(np.pad([inner.low, inner.high], [(0, 0), (1, 0)]), axis=1)
    own, edges = inner.by_date, np.searchsorted(inner.stops, np.append(0, outer.stops), "right")
    first, stop = edges[:-1][outer.by_date], edges[1:][outer.by_date]
    return moved[:, own] - moved[:, first], moved[:, stop] - moved[:, own + 1]


def period_entries(volumes: Volumes) -> Float[np.ndarray, "depth 2 dates"]:
    """What a date's block can have moved when the date's block of the depth before opens."""
    found = []
    for inner, outer in itertools.pairwise(layers(volumes)):
        (before, after), own, block = siblings(inner, outer), inner.by_date, outer.by_date
        low = np.maximum(before[0], outer.low[block] - inner.high[own] - after[1])
        found.append([low, np.minimum(before[1], outer.high[block] - inner.low[own] - after[0])])
    return np.reshape(found, (-1, 2, volumes.dates))


def total_binds(volumes: Volumes) -> bool:
    """Whether a bound or a penalty on the closing position can matter, given the periods."""
    runs, slack = blocks(volumes), volumes.tolerance
    low = max(volumes.floor[-1], volumes.targets[0]) - volumes.opening
    high = min(volumes.ceiling[-1], volumes.targets[1]) - volumes.opening
    return bool(low > runs.low.sum() + slack or high < runs.high.sum() - slack)


def reach(
    volumes: Volumes, runs: Blocks, spare: float = 0.0
) -> tuple[Float[np.ndarray, " blocks"], Float[np.ndarray, " blocks"]]:
    """The lowest and highest position after each block that the terms so far allow.

    The opening position may be up to `spare` above the stated one.
    """
    least, most, ends = np.cumsum(runs.low), np.cumsum(runs.high), runs.stops - 1
    lifted = np.maximum.accumulate(volumes.floor[ends] - least)
    capped = np.minimum.accumulate(volumes.ceiling[ends] - most)
    return (
        least + np.maximum(volumes.opening, lifted),
        most + np.minimum(volumes.opening + spare, capped),
    )


def entry_range(volumes: Volumes) -> Range:
    """The lowest and highest position before each date that the earlier terms allow."""
    every = layers(volumes)
    opened = np.insert(reach(volumes, every[-1]), 0, volumes.opening, axis=1)[:, every[-1].by_date]
    return sum((siblings(*pair)[0] for pair in itertools.pairwise(every)), opened)


def feasible_range(volumes: Volumes) -> Range:
    """The part of `entry_range` from which the later terms can be met."""
    (low, high), later = entry_range(volumes), corridor(volumes)
    low, high = (
        np.maximum(low, later.low - volumes.high),
        np.minimum(high, later.high - volumes.low),
    )
    return np.array([low, high])


def corridor(volumes: Volumes, spare: float = 0.0) -> Corridor:
    every = layers(volumes)
    runs, block = every[-1], every[-1].by_date
    least, most, ends = np.cumsum(runs.low), np.cumsum(runs.high), runs.stops - 1
    reach_low, reach_high = reach(volumes, runs, spare)
    low = most + np.maximum.accumulate((volumes.floor[ends] - most)[::-1])[::-1]
    high = least + np.minimum.accumulate((volumes.ceiling[ends] - least)[::-1])[::-1]
    # What the later dates of the same block can still move, from the innermost block out.
    rest, periods = np.zeros((2, volumes.dates)), []
    for inner, outer in itertools.pairwise(every):
        rest = rest + siblings(inner, outer)[1]
        periods.append([outer.low[outer.by_date] - rest[1], outer.high[outer.by_date] - rest[0]])
    return Corridor(
        np.maximum(low, reach_low)[block] - rest[1],
        np.minimum(high, reach_high)[block] - rest[0],
        np.reshape(periods, (-1, 2, volumes.dates)),
    )


class Conflict(NamedTuple):
    """A bound on the position that cannot be met, and the nearest position that can."""

    date: int
    too_little: bool
    bound: float
    nearest: float


def first_conflict(volumes: Volumes) -> Conflict | None:
    runs = blocks(volumes)
    low, high = reach(volumes, runs)
    broken = np.flatnonzero(low > high + volumes.tolerance)
    if not broken.size:
        return None
    date = int(runs.stops[broken[0]] - 1)
    low, high = low[broken[0]], high[broken[0]]
    if volumes.floor[date] > high + volumes.tolerance:
        return Conflict(date, True, volumes.floor[date], high)
    return Conflict(date, False, volumes.ceiling[date], low)
