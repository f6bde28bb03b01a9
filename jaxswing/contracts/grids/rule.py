"""Moves between positions on a grid whose ends may change from date to date.

The value is taken to be linear between points. So the best move stays idle, ends at a limit, or
stops on a point. The induction starts these moves from the points of the date before, and a policy
starts them from real positions.
"""

from abc import abstractmethod
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxswing.engine.banded import BandedRule
from jaxswing.engine.chain import AbstractChain, Values
from jaxswing.engine.dynamics import AbstractDynamics
from jaxswing.engine.moves import Bands, Moves
from jaxswing.engine.rule import Flags, Gains, Then
from jaxswing.engine.table import SECONDS_PER_ACTION
from jaxswing.interpolation import Corners
from jaxswing.numerics import only_if
from jaxswing.shapes import AnyArray, EitherArray, namespace

Positions = Float[EitherArray, "... count"]


class Ends(NamedTuple):
    """Where moves from some positions lead. `low` and `high` cross if none is feasible."""

    start: Positions  # from which the volume is counted
    low: Positions
    idle: Positions
    high: Positions


class GridRule(BandedRule, AbstractDynamics):
    """The first axis of the state: points that increase strictly.

    The ends of each feasible interval are points, and no move reads a point outside the intervals.
    """

    live: Flags
    before: Float[EitherArray, "dates levels"]
    after: Float[EitherArray, "dates levels"]
    feasible: Float[EitherArray, "dates 2 intervals"]  # after the move; the last may be repeated
    tolerance: Float[EitherArray, " dates"]
    shape: tuple[int, ...] = eqx.field(static=True, kw_only=True)
    # `with_bands` fills these in. They are as in `Moves`, where `reach` is `ends`.
    reach: Float[EitherArray, "dates moves levels"] = eqx.field(default=None, kw_only=True)
    wanted: Int[EitherArray, "dates 2"] = eqx.field(default=None, kw_only=True)
    edges: Int[EitherArray, "dates 2"] = eqx.field(default=None, kw_only=True)
    bands: Bands = eqx.field(static=True, default=None, kw_only=True)

    @abstractmethod
    def ranges(self, now: Positions) -> tuple[Positions, Positions, Positions]:
        """Where moves from these positions start, and the most that they can go up, and down."""

    @property
    @abstractmethod
    def range_terms(self) -> tuple[EitherArray, ...]:
        """The fields that `ranges` reads. Dates on which they agree share their work."""

    @property
    def is_banded(self) -> bool:
        """Whether the banded step can take the rule. If not, the table step does."""
        return True

    @abstractmethod
    def best_on_grid(self, chain: AbstractChain, values: Values, gains: Gains) -> Values:
        """The table step, with the actions of each point of the grid."""

    def exercise(self, chain: AbstractChain, values: Values, gains: Gains, then: Then) -> Values:
        if self.is_banded:
            return super().exercise(chain, values, gains, then)
        return only_if(self.live, lambda x: then(self.best_on_grid(chain, x, gains)), values)

    @property
    def has_dead_ends(self) -> bool:
        return not self.is_banded

    @property
    def moves_tried(self) -> int:
        return super().moves_tried if self.is_banded else self.bands.whole.count + self.two_way

    @property
    def seconds(self) -> float:
        return super().seconds if self.is_banded else SECONDS_PER_ACTION * self.moves_tried

    @property
    def takes_paths_last(self) -> bool:
        return self.is_banded and super().takes_paths_last

    @property
    def slack(self) -> AnyArray:
        """Positions closer than this differ by rounding alone."""
        xp = namespace(self.after)
        return self.tolerance + 4 * float(np.finfo(self.after.dtype).eps) * xp.abs(self.after[-1])

    def ends(self, now: Positions, most_up: Positions | float = np.inf) -> Ends:
        xp, (start, up, down) = namespace(now, self.after), self.ranges(now)
        low = self._nearest(start - down, 1)
        high = self._nearest(start + xp.minimum(up, most_up), -1)
        return Ends(start, low, self._nearest(xp.minimum(xp.maximum(start, low), high), -1), high)

    def candidates(self, ends: Ends, on_grid: bool = False) -> tuple[Positions, Corners, Positions]:
        """The ends of the idle move, the limits and the stops; their corners; which are barred."""
        # From a point of the grid, the limits take up the first and the last level of the band.
        xp, count = namespace(ends), self.bands.whole.count - 2 * on_grid
        stops = np.arange(1, count + 1, dtype=np.int32)
        limits = xp.stack([ends.idle, ends.high, ends.low][: 2 + self.two_way])
        levels, weights = self.place(self.after, limits)
        points = xp.minimum(levels[0, 2 * self.two_way][None] + stops[:, None], self.shape[0] - 1)
        there = self.after[points]
        allowed = (there < ends.high[None] - self.slack) & self.is_feasible(there)
        corners = Corners(
            xp.concatenate([levels, xp.stack([points, points])], axis=1),
            xp.concatenate(
                [weights, xp.stack([xp.ones_like(there), xp.zeros_like(there)])], axis=1
            ),
        )
        # A move that repeats the idle one would count twice in a cell's mean.
        there = xp.concatenate([limits, there])
        allowed = xp.concatenate([xp.ones(limits.shape, bool), allowed])
        is_new = (xp.abs(there - there[:1]) > self.slack) | (np.arange(len(there)) == 0)[:, None]
        return there, corners, xp.where(allowed & is_new, xp.zeros_like(there), 2)

    def place(self, grid: Positions, positions: Positions) -> Corners:
        """The two points of a grid around each position."""
        xp, last, slack = namespace(grid, positions), len(grid) - 1, self.slack
        if xp is np:
            passed = np.searchsorted(grid, positions + slack, "right")
        else:
            # Unrolled, the search would be fused into each reader of its result, and so repeated.
            method = "compare_all" if last < 32 else "scan"
            passed = jnp.searchsorted(grid, positions + slack, "right", method=method)
        left = xp.clip(passed.astype(np.int32) - 1, 0, last)
        right = xp.minimum(left + 1, last)
        past, width = positions - grid[left], grid[right] - grid[left]
        inside = (past > slack) & (width > 0)
        share = xp.where(inside, past / xp.where(inside, width, 1), 0)
        return Corners(xp.stack([left, right]), xp.stack([1 - share, share]))

    def is_feasible(self, positions: Positions) -> Bool[EitherArray, "... count"]:
        xp, (low, high) = namespace(positions, self.after), self._intervals(positions)
        return xp.any((low <= positions[None]) & (positions[None] <= high), axis=0)

    def moves(self) -> Moves:
        in_gap = None if self.feasible.shape[1] == 1 else ~self.is_feasible(self.after)
        start = self.ranges(self.before)[0]
        return Moves(start, self.after, self.reach, self.wanted, self.edges, in_gap)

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
