"""Moves between positions on a grid whose ends may change from date to date.

The best move ends at a limit, stays idle, or stops on a point of the grid, because the value is
taken to be linear between points. The induction starts these moves from the points of the date
before, and a policy starts them from real positions.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxswing.contracts.banks import YearEnd
from jaxswing.contracts.ratchets import rate_at
from jaxswing.engine.allowance import Allowance
from jaxswing.engine.band import BLOCK, Band
from jaxswing.engine.banded import BandedRule, Bands, Moves
from jaxswing.engine.chain import Values
from jaxswing.engine.rule import Flags, Gains
from jaxswing.shapes import AnyArray, EitherArray, namespace, rung

Positions = Float[EitherArray, "... count"]


class Ends(NamedTuple):
    """Where moves from some positions lead. `low` and `high` cross if none is feasible."""

    start: Positions  # after the date's loss
    low: Positions
    idle: Positions
    high: Positions


class GridRule(BandedRule):
    """The methods take the rule of one date. Positions are measured from `origin`.

    Points increase strictly. The ends of each feasible interval are points, and no move reads a
    point outside those intervals.
    """

    live: Flags
    before: Float[EitherArray, "dates levels"]
    after: Float[EitherArray, "dates levels"]
    feasible: Float[EitherArray, "dates 2 intervals"]  # after the move; the last may be repeated
    knots: Float[EitherArray, "dates 2 points"]  # as in `Site`
    rates: Float[EitherArray, "dates 2 points"]
    loss: Float[EitherArray, " dates"]
    origin: Float[EitherArray, " dates"]
    tolerance: Float[EitherArray, " dates"]
    cycle: Allowance | None  # a cap on the total injected
    year_end: YearEnd | None
    shape: tuple[int, ...] = eqx.field(static=True)
    # `with_bands` fills these in.
    reach: Float[EitherArray, "dates moves levels"] = None  # as `Moves.ends`
    wanted: Int[EitherArray, "dates 2"] = None
    edges: Int[EitherArray, "dates 2"] = None
    bands: Bands = eqx.field(static=True, default=None)

    @property
    def two_way(self) -> bool:
        return self.year_end is None

    @property
    def opening(self) -> Int[Array, ""] | int:
        return self.wanted[0, 0]

    @property
    def has_event(self) -> Flags | None:
        return None if self.year_end is None else self.year_end.due

    def before_event(self, later: Values, gains: Gains) -> Values:
        assert self.year_end is not None and gains.event is not None
        return self.year_end.before(later, self.after, gains.event)

    def on(self, date: int) -> "GridRule":
        return jax.tree.map(lambda x: x[date], self)

    @property
    def slack(self) -> AnyArray:
        """Positions closer than this differ by rounding alone."""
        xp = namespace(self.after)
        return self.tolerance + 4 * float(np.finfo(self.after.dtype).eps) * xp.abs(self.after[-1])

    def ends(self, now: Positions, allowance: Positions | None = None) -> Ends:
        """`allowance` is what is left of the cap on injection."""
        xp, start = namespace(now, self.after), self._start(now)
        up, down = (rate_at(self.knots[i], self.rates[i], now, self.slack) for i in (0, 1))
        low = self._nearest(start - down, 1)
        high = self._nearest(start + (up if allowance is None else xp.minimum(up, allowance)), -1)
        return Ends(start, low, self._nearest(xp.minimum(xp.maximum(start, low), high), -1), high)

    def is_feasible(self, positions: Positions) -> Bool[EitherArray, "... count"]:
        xp, (low, high) = namespace(positions, self.after), self._intervals(positions)
        return xp.any((low <= positions[None]) & (positions[None] <= high), axis=0)

    def moves(self) -> Moves:
        in_gap = None if self.feasible.shape[1] == 1 else ~self.is_feasible(self.after)
        start, levels = self._start(self.before), (self.wanted, self.edges)
        return Moves(start, self.after, self.reach, *levels, in_gap, self.cycle)

    def _start(self, now: Positions) -> Positions:
        return now - (now + self.origin) * self.loss

    def _intervals(self, like: Positions) -> Float[EitherArray, "2 intervals ..."]:
        return self.feasible.reshape(2, -1, *(1,) * like.ndim)

    def _nearest(self, positions: Positions, way: int) -> Positions:
        """The nearest feasible position on one side of each, or itself if there is none."""
        xp, (low, high) = namespace(positions, self.after), self._intervals(positions)
        moved = way * (xp.clip(positions[None], low, high) - positions[None])
        distance = xp.where(moved >= -self.slack, moved, xp.inf)
        found = xp.where(distance < xp.inf, way * xp.clip(positions[None], low, high), xp.inf)
        return xp.where(found.min(axis=0) < xp.inf, way * found.min(axis=0), positions)


def with_bands(
    rule: GridRule, before: Float[np.ndarray, "dates 2 intervals"], rounded: Callable[[int], int]
) -> GridRule:
    """The rule with the ends of its moves in levels, and the bands that hold them.

    `before` are the feasible positions before each date. The bands need hold no other's moves.
    """
    dates, ways = len(rule.live), 1 + rule.two_way
    terms = (
        before,
        rule.feasible,
        rule.knots,
        rule.rates,
        rule.loss,
        rule.year_end and rule.year_end.bill,
    )
    terms = np.hstack([x.reshape(dates, -1) for x in terms if x is not None])
    _, unlike, kinds = np.unique(terms, axis=0, return_index=True, return_inverse=True)
    reach, edges, spans = zip(
        *(_reach(rule.on(date), before[date], ways) for date in unlike), strict=True
    )
    first, last = np.min(spans, axis=0)[:, 0], np.max(spans, axis=0)[:, 1]
    idle, *others = map(_band, first, last)
    bands = Bands(
        idle or Band(0, 1), tuple(x or Band(0, 1) for x in others[:ways]), tuple(others[ways:])
    )
    low, high = before[:, 0, :1], before[:, 1, -1:]
    wanted = np.stack([(rule.before < low).sum(axis=1), (rule.before <= high).sum(axis=1) - 1], 1)
    # Bands read past the feasible levels, and programs are compiled for a few numbers of levels.
    below, count = -bands.whole.first, rule.shape[0]
    above = rounded(count + bands.whole.count - 1) - count - below
    points = np.vstack([rule.before, rule.after[-1:]]) if rule.two_way else rule.before
    step = (points[:, -1:] - points[:, :1] + 1) / count
    points = np.hstack(
        [
            points[:, :1] + step * np.arange(-below, 0),
            points,
            points[:, -1:] + step * np.arange(1, above + 1),
        ]
    )
    return dataclasses.replace(
        rule,
        before=points[:dates],
        after=points[-dates:],
        shape=(points.shape[1], *rule.shape[1:]),
        reach=np.pad(reach, [(0, 0), (0, 0), (below, above)])[kinds],
        wanted=(wanted + below).astype(np.int32),
        edges=(np.array(edges, np.int32) + below)[kinds],
        bands=bands,
    )


def _reach(day: GridRule, before: Float[np.ndarray, "2 intervals"], ways: int) -> tuple:
    """One date's `reach` and `edges`, and the lowest and highest offset of each band."""
    level, (_, low, idle, high) = np.arange(len(day.after)), day.ends(day.before)
    edges = np.searchsorted(day.after, day.feasible[[0, 1], [0, -1]])
    ends = np.interp([idle, high, low][: 1 + ways], day.after, level)
    whole, near = np.rint(ends), np.array([idle, high, low][: 1 + ways])
    ends = np.where(np.abs(day.after[whole.astype(int)] - near) <= day.slack, whole, ends)
    is_live = np.any(
        (before[0, :, None] <= day.before) & (day.before <= before[1, :, None]), axis=0
    )
    reach = np.where(is_live, ends - level, 0.0).astype(np.float32)
    is_open = [is_live, *(reach[1:] != reach[0])]

    def span(first: Positions, last: Positions, used: np.ndarray) -> tuple[float, float]:
        return first[used].min(initial=np.inf), last[used].max(initial=-np.inf)

    # Ghosts repeat an edge, so a move that ends there may read any level past it.
    firsts = np.where(ends >= edges[1], np.inf, np.floor(reach))
    lasts = np.where(ends <= edges[0], -np.inf, np.ceil(reach))
    spans = list(map(span, firsts, lasts, is_open))
    for limit in reach[1:]:
        first, last = (
            np.floor(np.minimum(reach[0], limit)) + 1,
            np.ceil(np.maximum(reach[0], limit)) - 1,
        )
        spans.append(span(first, last, first <= last))
    return reach, edges, spans


def _band(first: float, last: float) -> Band | None:
    """A band that holds these offsets. A wide one has one of a few sizes."""
    known = [int(x) for x in (first, last) if np.isfinite(x)]
    if not known:
        return None
    count = max(known[-1] - known[0], 0) + 1
    return Band(known[0], count if count <= BLOCK else BLOCK * rung(-(-count // BLOCK), 1, 4))


def distinct(points: Positions, tolerance: float) -> Positions:
    """The points in order, without those that repeat the one before."""
    points = np.sort(points)
    return points[np.diff(points, prepend=-np.inf) > 2 * tolerance]


def with_spare_levels(points: Positions, levels: int, unit: float) -> Positions:
    return np.append(points, points[-1] + unit * np.arange(1, levels - len(points) + 1))
