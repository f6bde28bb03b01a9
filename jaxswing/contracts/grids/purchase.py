"""A purchase on a grid: the state starts with the running sums of `SumLimits`, an axis each."""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxswing.contracts.grids.rule import Ends, GridRule, Positions, distinct
from jaxswing.contracts.volumes.bounds import Volumes, corridor, openings, period_entries
from jaxswing.contracts.volumes.sums import SumLimits
from jaxswing.engine.chain import AbstractChain, Foresight, Values
from jaxswing.engine.dynamics import Actions, PerState, State
from jaxswing.engine.rule import Gains
from jaxswing.engine.table import best_actions
from jaxswing.interpolation import Corners, stencil
from jaxswing.shapes import EitherArray, lengthened

Points = Float[np.ndarray, " points"]


class Axis(NamedTuple):
    """The points of one part of the state. Past the last, the value does not change."""

    points: Float[EitherArray, "dates size"]  # padded with repeats of the last
    used: Int[EitherArray, " dates"]

    @staticmethod
    def of(grids: list[Points], index: Int[np.ndarray, " dates"], size: int = 0) -> "Axis":
        """Each date has the grid at its `index`."""
        used = np.array([len(grid) for grid in grids], np.int32)
        points = np.array([lengthened(grid, max(used.max(), size)) for grid in grids])
        return Axis(points[index], used[index])

    def around(self, amounts: PerState, order: int) -> Corners:
        inside = jnp.clip(amounts, self.points[0], self.points[-1])
        return Corners.of(stencil(self.points, inside, order, self.used))


class PurchaseRule(GridRule):
    """Positions on the first axis leave out the minimum volumes. A move changes that axis alone."""

    limits: SumLimits
    width: Float[EitherArray, " dates"]  # of the date's range, after any recut
    outer: tuple[Axis, ...]  # the other sums
    following: tuple[Axis, ...]  # the same, on the next date
    order: int = eqx.field(static=True)  # of the interpolation along those

    @property
    def parts(self) -> int:
        """The number of running sums."""
        return 1 + len(self.outer)

    @property
    def range_terms(self) -> tuple[EitherArray, ...]:
        return (self.width,)

    def ranges(self, now: Positions) -> tuple[Positions, Positions, Positions]:
        return now, self.width, 0 * self.width

    def is_possible(self, state: State) -> Bool[Array, " count"]:
        return self.limits.is_possible(state[: self.parts])

    def idle(self, state: State) -> tuple[PerState, PerState]:
        return self.volume_range(state)[0], self.limits.low

    def volume_range(self, state: State) -> tuple[PerState, PerState]:
        """The feasible volumes. If there are none, it is the nearest that the date allows."""
        least, most = self.limits.feasible(state[: self.parts])
        least = jnp.minimum(least, self.limits.high)
        return least, jnp.maximum(least, most)

    def move_ends(self, state: State) -> Ends:
        now = state[0] - self.limits.entry[0, 0]
        low, high = (now + (volume - self.limits.low) for volume in self.volume_range(state))
        return Ends(now, low, low, high)

    def purchases(self, state: State, on_grid: bool = False) -> Actions:
        """The volumes to try, with their corners on the first axis alone."""
        ends, (least, most) = self.move_ends(state), self.volume_range(state)
        there, corners, barred = self.candidates(ends, on_grid)
        stops = jnp.clip(self.limits.low + there[2:] - ends.start[None], least[None], most[None])
        volume = jnp.concatenate([least[None], most[None], stops])
        after = jnp.repeat(state[:, None], len(volume), axis=1).at[0].add(volume)
        return Actions((volume,), after, corners, barred)

    def with_outer(self, levels: Corners, state: State, axes: tuple[Axis, ...]) -> Corners:
        """Corners on the first axis, for each action, combined with those of the other sums."""
        for axis, part in zip(axes, state[1:], strict=False):
            around = axis.around(part, self.order) if self.order > 2 else self.place(axis[0], part)
            levels = levels.by(around.for_each_action(), len(axis.points))
        return levels

    def levels_before(self, state: State) -> Corners:
        return self.place(self.before, state[0] - self.limits.entry[0, 0]).for_each_action()

    def grid_sums(self, moved: bool) -> State:
        """The sums at each point of the grid, before the date's move or after it."""
        first = self.after + self.limits.low if moved else self.before
        axes = first + self.limits.entry[0, 0], *(axis.points for axis in self.outer)
        return jnp.stack([x.ravel() for x in jnp.meshgrid(*axes, indexing="ij")])

    def on_grid(self, actions: Actions) -> Actions:
        """`purchases` from `grid_sums`, with their corners on all axes of the sums."""
        size = math.prod(self.shape[1 : self.parts])
        own = np.arange(actions.barred.shape[1], dtype=np.int32) % size
        ends = actions.ends._replace(states=actions.ends.states * size + own[None, None])
        # The swap on the minimum volumes is priced apart.
        return actions._replace(quantities=(actions.quantities[0] - self.limits.low,), ends=ends)

    def best_on_grid(self, chain: AbstractChain, values: Values, gains: Gains) -> Values:
        actions = self.on_grid(self.purchases(self.grid_sums(False), on_grid=True))
        return best_actions(chain, self._by_sums(values), gains.moves, actions).reshape(
            values.shape
        )

    def period_end(self, state: State) -> Actions:
        """The one action of a date on which periods close: the innermost starts again from 0."""
        sums, none = self.limits.closed(state[: self.parts]), jnp.zeros_like(state[:1])
        first = Corners(none[None].astype(jnp.int32), 1 + none[None])
        after = jnp.concatenate([sums, state[self.parts :]])[:, None]
        return Actions((), after, self.with_outer(first, sums, self.following), none)

    def before_event(self, later: Values, gains: Gains) -> Values:
        closing = self.period_end(self.grid_sums(True))
        return best_actions(Foresight(), self._by_sums(later), (), closing).reshape(later.shape)

    def _by_sums(self, values: Values) -> Float[Array, "nodes sums rest"]:
        return values.reshape(len(values), math.prod(self.shape[: self.parts]), -1)


def outer_ranges(volumes: Volumes) -> Float[np.ndarray, "axes 2 dates"]:
    """The lowest and the highest feasible value of each running sum but the first."""
    if not len(began := openings(volumes)):
        return np.empty((0, 2, volumes.dates))
    opened = np.insert(corridor(volumes)[:2], 0, volumes.opening, axis=1)[:, began[-1]]
    return np.concatenate([period_entries(volumes)[1:], opened[None]])


def outer_axis(
    ranges: Float[np.ndarray, "2 dates+1"],
    anchors: Points,
    spacing: float,
    margin: float,
    size: int = 0,
) -> tuple[Axis, Axis]:
    """The axis of each date and of the next: its ends, and even points through an anchor.

    Points within `margin` of an end are left out.
    """
    rows, index = np.unique(np.column_stack([*ranges, anchors]), axis=0, return_inverse=True)
    grids = []
    for low, high, anchor in rows:
        first, last = (low + margin - anchor) / spacing, (high - margin - anchor) / spacing
        inner = anchor + spacing * np.arange(math.ceil(first), last)
        grids.append(distinct(np.append(inner, [low, max(low, high)]), 1e-9 * spacing))
    return Axis.of(grids, index[:-1], size), Axis.of(grids, index[1:], size)


def kink_grid(
    edges: Points, unit: float, slack: float, through: bool, shift: float = 0.0
) -> Points:
    """The edges, and the points that a whole number of moves leads from to one of them.

    They are followed `through` the edges below, or else only as far as the next. `shift` moves
    them by that share of a unit.
    """
    edges = distinct(edges, slack)
    pairs = zip(edges * (not through), edges[1:], strict=False)
    # Rounding must not carry a run past its lower edge, which its last point would then replace.
    runs = [np.arange(high - shift * unit, low + 2 * slack, -unit) for low, high in pairs]
    return distinct(np.concatenate([edges, *runs]), slack)
