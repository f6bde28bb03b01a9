"""A tree with one more axis, for a strike that was fixed earlier and is still being paid.

The strike stays put from date to date. On a fixing it becomes a function of the node, so the values
are interpolated between its levels there, and no longer depend on the strike before.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxswing.engine.chain import AbstractChain, Forks, Values
from jaxswing.interpolation import Stencil, dense, stencil
from jaxswing.methods.product.tree import ProductGrid
from jaxswing.numerics import only_if

# Interpolation spans about a quarter of the levels, within these numbers of them.
ORDERS = 6, 12
# The levels reach this many standard deviations, and lie wider apart by cosh(BEND) at the ends.
REACH, BEND = 4.0, 1.3

ByStrike = Float[Array, "nodes levels rest"]


def strike_scores(size: int) -> Float[np.ndarray, " size"]:
    return REACH * np.sinh(BEND * np.linspace(-1, 1, size)) / math.sinh(BEND)


class Fixed(NamedTuple):
    """For each date, a strike fixed on the date before, and the levels that carry it on."""

    due: Bool[Array, " dates"]  # False where there is none, or where a fork deals with it
    strike: Float[Array, "dates nodes"]
    levels: Float[Array, "dates levels"]


class StrikeChain(AbstractChain):
    """The nodes of `tree`, each with every level of the strike, which varies fastest."""

    tree: ProductGrid
    transitions: tuple[PyTree, Fixed]
    overlaps: Forks | None  # the dates that pay one strike while the next is already fixed
    size: int = eqx.field(static=True)

    def __init__(self, tree: ProductGrid, fixed: Fixed, overlaps: Forks | None):
        self.tree, self.transitions, self.overlaps = tree, (tree.transitions, fixed), overlaps
        self.size = fixed.levels.shape[1]

    def expect(self, step: tuple[PyTree, Fixed], values: Values) -> Values:
        def fix(values: ByStrike) -> ByStrike:
            weights = [x[:, :, None] for x in self._weights(step[1])]
            fixed = self._weighted(weights, values).sum(axis=1, keepdims=True)
            return jnp.broadcast_to(fixed, values.shape)

        expected = self.tree.expect(step[0], self._by_strike(values))
        return only_if(step[1].due, fix, expected).reshape(values.shape)

    def squared_rise(self, gain: Values) -> Values:
        return self.tree.squared_rise(self._by_strike(gain)).reshape(gain.shape)

    @property
    def forks(self) -> Forks | None:
        return self.overlaps

    @property
    def branches(self) -> int:
        return self.size

    def branch(self, values: Values, branch: Int[Array, ""]) -> Values:
        table = self._by_strike(values)
        return jnp.broadcast_to(table[:, branch, None], table.shape).reshape(values.shape)

    def joined(self, step: tuple[PyTree, Fixed], values: Values, branch: Int[Array, ""]) -> Values:
        weights = [x[:, branch, None, None] for x in self._weights(step[1])]
        return self._weighted(weights, self._by_strike(values)).reshape(values.shape)

    def _by_strike(self, values: Values) -> ByStrike:
        return values.reshape(self.tree.nodes, self.size, -1)

    def _weights(self, fixed: Fixed) -> list[Float[Array, "nodes levels"]]:
        """Each level's mean weight over a cell, and then its weights on the values' rises.

        Across a cell the strike and the values vary together. A two-point Gauss rule along each
        axis allows for that; without it, the strike would seem to be known less well than it is.
        """
        offsets = [rise / math.sqrt(12) for rise in self.tree.rises(fixed.strike)]
        moved = jnp.stack([0 * offsets[0], *offsets, *(-offset for offset in offsets)])
        found = jax.vmap(lambda x: dense(between(fixed.levels, x), self.size))(
            fixed.strike[None] + moved
        )
        above, below = found[1 : 1 + len(offsets)], found[1 + len(offsets) :]
        mean = found[0] + ((above + below) / 2 - found[:1]).sum(axis=0)
        return [mean, *((above - below) / (2 * math.sqrt(12)))]

    def _weighted(self, weights: list[Array], values: ByStrike) -> ByStrike:
        parts = zip(weights[1:], self.tree.rises(values), strict=True)
        return sum((weight * rise for weight, rise in parts), weights[0] * values)


def between(levels: Float[Array, " levels"], strikes: Float[Array, " count"]) -> Stencil:
    """The levels, and their weights, that interpolate values at these strikes."""
    return stencil(levels, strikes, int(np.clip(len(levels) // 8 * 2, *ORDERS)))
