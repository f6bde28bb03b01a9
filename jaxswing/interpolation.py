"""Local polynomial interpolation between sorted points."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxswing.shapes import EitherArray

Stencil = tuple[Int[Array, "count order"], Float[Array, "count order"]]


class Corners(NamedTuple):
    """Flattened points of a grid, and the weights that interpolate between them."""

    states: Int[EitherArray, "corners ..."]
    weights: Float[EitherArray, "corners ..."]

    @staticmethod
    def of(found: Stencil) -> "Corners":
        return Corners(found[0].T, found[1].T)

    def for_each_action(self) -> "Corners":
        """The same corners, with an axis that broadcasts over actions."""
        return Corners(self.states[:, None], self.weights[:, None])

    def by(self, other: "Corners", size: int) -> "Corners":
        """The corners on a grid with one more axis, which has this size and varies fastest."""
        states = self.states[:, None] * size + other.states[None]
        weights = self.weights[:, None] * other.weights[None]
        return Corners(*(x.reshape(-1, *x.shape[2:]) for x in (states, weights)))


def stencil(
    points: Float[Array, " size"],
    x: Float[Array, " count"],
    order: int,
    size: Int[Array, ""] | int | None = None,
) -> Stencil:
    """The `order` points around each x, and their Lagrange weights. Past an end it is a line.

    Only the first `size` points are used, if that is given.
    """
    size, order = len(points) if size is None else size, min(order, len(points))
    places = np.arange(len(points), dtype=np.int32)
    passed = ((points[None] <= x[:, None]) & (places[None] < size)).sum(axis=1, dtype=jnp.int32)
    used = jnp.minimum(jnp.where((passed == 0) | (passed == size), min(2, order), order), size)
    used = used.astype(jnp.int32)
    first = jnp.clip(passed - used // 2, 0, size - used)
    indices = jnp.minimum(first[:, None] + places[None, :order], len(points) - 1)
    near, inside = points[indices], places[None, :order] < used[:, None]
    other = inside[:, :, None] & inside[:, None] & ~np.eye(order, dtype=bool)[None]
    gaps = jnp.where(other, near[:, :, None] - near[:, None], 1.0)
    factors = jnp.where(other, (x[:, None] - near)[:, None] / gaps, 1.0)
    weights = jnp.asarray(inside, x.dtype)
    for k in range(order):
        weights *= factors[:, :, k]
    return indices, weights


def dense(found: Stencil, size: int) -> Float[Array, "count size"]:
    """A stencil as a weight for every point."""
    indices, weights = found
    chosen = indices[:, :, None] == np.arange(size, dtype=np.int32)[None, None]
    return jnp.where(chosen, weights[:, :, None], 0.0).sum(axis=1)
