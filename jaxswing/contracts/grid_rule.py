"""Moves between positions on a grid whose ends may change from date to date.

The best move ends at a limit, stays idle, or stops on a point of the grid, because the value is
taken to be linear between points. The induction starts these moves from the points of the date
before, and a policy starts them from real positions.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxswing.contracts.banks import YearEnd
from jaxswing.contracts.ratchets import rate_at
from jaxswing.engine.allowance import Allowance
from jaxswing.engine.chain import Values
from jaxswing.engine.moves import BandedRule, Bands, Moves
from jaxswing.engine.rule import Flags, Gains
from jaxswing.shapes import AnyArray, EitherArray, namespace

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
    unit: Float[EitherArray, " dates"] | None  # to which the rates were recut, if they were
    shape: tuple[int, ...] = eqx.field(static=True, kw_only=True)
    # `with_bands` fills these in. They are as in `Moves`, where `reach` is `ends`.
    reach: Float[EitherArray, "dates moves levels"] = eqx.field(default=None, kw_only=True)
    wanted: Int[EitherArray, "dates 2"] = eqx.field(default=None, kw_only=True)
    edges: Int[EitherArray, "dates 2"] = eqx.field(default=None, kw_only=True)
    bands: Bands = eqx.field(static=True, default=None, kw_only=True)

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
        recut = None if self.unit is None else jnp.stack([self.unit, self.rates[0, 0]])
        start, levels = self._start(self.before), (self.wanted, self.edges)
        return Moves(start, self.after, self.reach, *levels, in_gap, self.cycle, recut)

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


def distinct(points: Positions, tolerance: float) -> Positions:
    """The points in order, without those that repeat the one before."""
    points = np.sort(points)
    return points[np.diff(points, prepend=-np.inf) > 2 * tolerance]
