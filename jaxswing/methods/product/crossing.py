"""The step back across a fixing, where a tree takes up a new index and drops the old one.

Just after a fixing, the expected value depends on the model's state alone, and smoothly. So it is
found on a small grid of *points*, and then averaged over the cells of each node.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxswing.engine.chain import Values
from jaxswing.methods.product.axis import Axis, centres, standard_axis
from jaxswing.methods.product.frames import PerAxis, in_order
from jaxswing.methods.product.index_levels import Law, level_axis
from jaxswing.methods.product.jump_axis import JumpRows
from jaxswing.methods.product.rows import rows
from jaxswing.methods.product.tree import ProductGrid
from jaxswing.models.base import States
from jaxswing.numerics import short_matmul, transit

# The expectation at the points holds at most about this many weights at once.
WEIGHTS_AT_ONCE = 8_000_000

AtPoints = Float[Array, "jumps points rest"]


def point_sizes(sizes: tuple[int, ...]) -> tuple[int, ...]:
    """The points along each axis, for a tree of these sizes."""
    return tuple(max(min(size // 2, 12), size // 3, min(size, 4)) for size in sizes)


class Crossing(NamedTuple):
    """The arrays are for one fixing, or have a first axis of them. The methods are for one."""

    law: Law
    # From the points into the next date: the score, and the step on each of that date's axes.
    score: Float[Array, "*fixings jumps points"]
    mean: Float[Array, "*fixings jumps points dim"]
    variance: PerAxis
    steering: PerAxis
    jump_rows: JumpRows | None
    # From the nodes to the points, along the nodes' own axes.
    old_law: Law
    old_steering: PerAxis
    old_shear: PerAxis
    width: PerAxis  # of the points' grid
    exposure: PerAxis  # of the new index

    @staticmethod
    def of(
        moves: ProductGrid,
        date: Int[Array, ""],
        laws: tuple[Law, Law],
        shears: Float[Array, "2 factors"],
        surprise_at: Callable[[States], Float[Array, " count"]],
    ) -> "Crossing":
        """The crossing after a date. `laws` and `shears` are those of that date and the next."""
        axes, (old_law, law) = moves.gaussian, laws
        after, shears = jnp.minimum(date + 1, len(moves.times) - 1), in_order(shears, axes.order)
        old, new = axes.frame(date), axes.frame(after)
        # The points cover the nodes at every level of the old score.
        old_shear = short_matmul(shears[:1], old.to_axes.T)[0]
        width = jnp.sqrt(1 + (old_shear * old_law.stretch(moves)) ** 2)
        middle = old.centre + old_shear * old_law.deviation / 2
        along = [jnp.asarray(axis.points, width.dtype) for axis in _point_axes(moves)]
        mesh = jnp.stack([x.ravel() for x in jnp.meshgrid(*along, indexing="ij")], axis=1)
        points = short_matmul(middle[None] + width[None] * mesh, old.from_axes.T)
        states, jump_rows = in_order(points, jnp.argsort(axes.order).astype(jnp.int32)), None
        if moves.jumps is not None:
            spikes = jnp.repeat(moves.jumps.grid.levels, len(points))[:, None]
            states = jnp.concatenate([jnp.tile(states, (moves.jumps.size, 1)), spikes], axis=1)
            jump_rows = moves.transitions[1][after]  # type: ignore[index]
        score = law.score(surprise_at(states)).reshape(-1, len(points))
        decayed = points * axes.factors.decay(axes.spans[after])[None]
        mean, slope = (short_matmul(x, new.to_axes.T)[None] for x in (decayed, shears[1:]))
        mean = mean - new.centre[None, None] - score[..., None] * slope
        return Crossing(
            *(law, score, mean, new.variance, axes.steering[after], jump_rows),
            *(old_law, axes.steering[date], old_shear, width),
            axes.on_axes(law.exposure[None], date[None])[0],
        )

    def expectation(self, moves: ProductGrid) -> Callable[[Values], Values]:
        """From the values of the date after the fixing, their expectation at each node."""
        by_axis = [self.law.weights(moves, self.score)] + [
            rows(axis, self.mean[..., m], self.variance[m, None, None], self.steering[m])
            for m, axis in enumerate(moves.gaussian.axes)
        ]
        onto_nodes, jumps = self._onto_nodes(moves), len(self.score)

        def across(values: Values) -> Values:
            by_jump = values.reshape(len(values) // jumps, jumps, -1)
            if self.jump_rows is not None:
                by_jump = transit(
                    jnp.broadcast_to(self.jump_rows, (len(by_jump), jumps, jumps)), by_jump
                )
            return onto_nodes(_at_points(by_axis, by_jump.swapaxes(0, 1))).reshape(values.shape)

        return across

    def branches(self, moves: ProductGrid) -> tuple[Float[Array, "branches nodes"], ...]:
        """The surprise of an old index that is still paid, and each branch's weight at the fixing.

        A branch is a level of what the new score does not tell of the old one.
        """
        law, old_law, axis = self.law, self.old_law, level_axis(moves)
        told, stretch = self._told(moves)
        own = stretch * jnp.asarray(axis.points, told.dtype)
        paid = old_law.surprise(told * law.levels(moves)[None] + own[:, None])

        score = law.score(self._onto_nodes(moves)(law.surprise(self.score)[:, :, None]))
        cells = jnp.asarray([x.mean_cell for x in moves.gaussian.axes], told.dtype)
        variance = (self.exposure**2 * cells).sum() / law.deviation**2
        # Values grow with the index, so within a cell its higher scores weigh more.
        score += law.deviation * variance / 2
        mean = (old_law.levels(moves)[:, None] - told * score) / stretch
        spread = jnp.full((1, 1), (told / stretch) ** 2 * variance)
        weights = rows(axis, mean, spread, old_law.deviation * stretch)
        return jnp.repeat(paid, moves.nodes, axis=1), weights.reshape(-1, len(own)).T

    def branch_shares(
        self, moves: ProductGrid, old: Float[Array, " count"], new: Float[Array, " count"]
    ) -> Float[Array, "count branches"]:
        """The weights that interpolate between the branches, at these surprises of both indices."""
        (told, stretch), exact = self._told(moves), jnp.zeros((1, 1), old.dtype)
        own = (self.old_law.score(old) - told * self.law.score(new)) / stretch
        return rows(level_axis(moves), own[None], exact, self.old_law.deviation * stretch)[0]

    def _told(self, moves: ProductGrid) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The slope of the old score in the new, and the scale of the branches."""
        told = (self.exposure * self.old_shear).sum() * self.old_law.gaussian / self.law.deviation
        return told, moves.spacing * jnp.sqrt(jnp.maximum(1 - told**2, 1e-6))

    def _onto_nodes(self, moves: ProductGrid) -> Callable[[AtPoints], Float[Array, "levels rest"]]:
        """From values at the points, their means over the cells, at each level of the old score."""
        scores, by_axis = self.old_law.levels(moves) - self.old_law.deviation / 2, []
        for m, (own, axis) in enumerate(zip(moves.gaussian.axes, _point_axes(moves), strict=True)):
            width, cells = self.width[m], jnp.asarray(own.cells[None], scores.dtype)
            mean = centres(own, self.old_steering[m])[None] + self.old_shear[m] * scores[:, None]
            by_axis.append(rows(axis, mean / width, cells / width**2, self.exposure[m] * width))

        def onto_nodes(values: AtPoints) -> Float[Array, "levels rest"]:
            first, *others = by_axis
            found = values.swapaxes(0, 1).reshape(first.shape[2], -1)
            found, done = transit(jax.lax.collapse(first, 0, 2), found), first.shape[1]
            for weights in others:
                found = found.reshape(len(scores) * done, weights.shape[2], -1)
                found, done = (
                    transit(jnp.repeat(weights, done, axis=0), found),
                    done * weights.shape[1],
                )
            return found.reshape(len(scores), -1)

        return onto_nodes


def _point_axes(moves: ProductGrid) -> list[Axis]:
    return [standard_axis(size, 0.0) for size in point_sizes(moves.gaussian.sizes)]


def _at_points(
    by_axis: list[Float[Array, "jumps points size"]], values: Float[Array, "jumps nodes rest"]
) -> AtPoints:
    """Each point weighs the nodes by the product of its weights along the axes."""

    def weighted(by_axis: list[Array]) -> AtPoints:
        def times(outer: Array, inner: Array) -> Array:
            return (outer[..., None] * inner[:, :, None]).reshape(*outer.shape[:2], -1)

        return transit(functools.reduce(times, by_axis), values)

    jumps, points, _ = by_axis[0].shape
    least = points * math.prod(values.shape[:2]) / WEIGHTS_AT_ONCE
    parts = next((n for n in range(1, points) if n >= least and points % n == 0), points)
    if parts == 1:
        return weighted(by_axis)
    split = [x.reshape(jumps, parts, points // parts, -1).swapaxes(0, 1) for x in by_axis]
    return jax.lax.map(jax.checkpoint(weighted), split).swapaxes(0, 1).reshape(jumps, points, -1)
