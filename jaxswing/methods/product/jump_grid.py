"""The points of the spike factor Y, and interpolation between them.

A contract's value is a sum of terms that grow like exp(θY), with θ between 0 and 1. No polynomial
follows them over a wide cell. But (V(y) − V(0)) / (exp(y) − 1) is bounded and smooth in log y, so
that is what gets interpolated. Constants and the spot are then exact, even past the last point.

Large jumps need points at which exp(Y) overflows. Such a point moves as its own Y does, but shows
the spot of a lower `level` and gets more weight to match. That changes no premium, because so far
out the decisions are certain and the value is proportional to the spot.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxswing.models.base import Scalar
from jaxswing.models.spikes import Spikes
from jaxswing.numerics import mean_decay

HALF_STENCIL = 3
# The grid keeps a width when there are no jumps, so that derivatives exist there.
LEAST_SIZE = 1e-3
# exp(Y) may use this share of the exponent's range: values are scaled by volumes, then squared.
EXPONENT_SHARE = 0.27


def highest_level(dtype: DTypeLike) -> float:
    """The largest Y that a node shows: 24 in float32, and 192 in float64."""
    return EXPONENT_SHARE * math.log(jnp.finfo(dtype).max)


class JumpGrid(eqx.Module):
    """The points scale · sinh(step · i): even near 0, geometric in the tail."""

    scale: Scalar
    step: Scalar
    size: int = eqx.field(static=True)

    def __init__(self, model: Spikes, horizon: Scalar, size: int):
        jump = jnp.sqrt(model.mean_size**2 + (LEAST_SIZE * (1 - model.mean_size)) ** 2)
        fading = model.decay * horizon
        mean = model.intensity * horizon * mean_decay(fading) * jump
        # Payoffs weigh the law tilted by exp(Y), whose jumps are larger and more frequent.
        faded = jump * jnp.exp(-fading)
        tilted_jump, tilted_mean = jump / (1 - jump), mean / ((1 - jump) * (1 - faded))
        variance = tilted_mean * (tilted_jump + faded / (1 - faded))
        # Small jumps can afford a longer tail, which strikes out of the money need.
        tail = 10 * tilted_jump * (1 + 1 / (1 + 8 * tilted_jump))
        reach = tilted_mean + jnp.sqrt(4.5**2 * variance + tail**2)
        self.scale = 0.4 * jump / (1 + jump) + 0.5 * mean
        self.step = jnp.arcsinh(reach / self.scale) / (size - 1)
        self.size = size

    @property
    def points(self) -> Float[Array, " size"]:
        return self.scale * jnp.sinh(self.step * jnp.arange(self.size, dtype=self.step.dtype))

    @property
    def levels(self) -> Float[Array, " size"]:
        """The Y that each point shows."""
        return jnp.minimum(self.points, highest_level(self.step.dtype))

    def position(self, y: Float[Array, "..."]) -> Float[Array, "..."]:
        """The inverse of `points`."""
        return jnp.arcsinh(y / self.scale) / self.step

    def weights(
        self, y: Float[Array, "..."], exponent: Float[Array, "..."]
    ) -> Float[Array, "... size-1"]:
        """Weights on V − V(0) at the points after 0, for exp(exponent − y)(V(y) − V(0))."""
        position = self.position(y)
        position = jnp.where(position > self.size - 1, self.size - 1, position)
        cell = jnp.clip(jax.lax.stop_gradient(position).astype(jnp.int32), 0, self.size - 2)
        along = (position - cell.astype(y.dtype))[..., None]
        coefficients = jnp.asarray(_lagrange(self.size), y.dtype)
        basis = coefficients[-1][cell]
        for coefficient in coefficients[-2::-1]:
            basis = basis * along + coefficient[cell]
        growth, levels = jnp.expm1(-y) * jnp.exp(exponent), self.levels[1:]
        scale = jnp.broadcast_to(jnp.exp(-levels) / jnp.expm1(-levels), basis.shape)
        return basis * growth[..., None] * scale


def _lagrange(size: int) -> Float[np.ndarray, "powers cells size-1"]:
    """The Lagrange polynomials of the points after 0, in powers of the position within a cell."""
    table = np.zeros((2 * HALF_STENCIL, size - 1, size - 1))
    for cell in range(size - 1):
        # Stencils shrink towards the top, which keeps repeated interpolation stable.
        half = min(HALF_STENCIL, size - 1 - cell)
        start = max(cell + 1 - half, 0)
        nodes = np.arange(max(start, 1), min(start + 2 * half, size))
        powers = np.vander(nodes - cell, increasing=True).astype(float)
        table[: len(nodes), cell, nodes - 1] = np.linalg.inv(powers)
    return table
