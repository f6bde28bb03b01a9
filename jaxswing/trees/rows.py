"""One axis of the product tree: its points, and the rows that integrate a Gaussian step on them."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, Int

from jaxswing.quantization import optimal_grid

HALF_STENCIL = 3
# Rows change from the stencil to the Gaussian kernel as (step / spacing)² crosses this range.
BLEND = (0.75, 1.05)
# The share of an optimal grid that is kept. The points that are cut lie far apart in the tails.
KEPT = 0.89


class Axis(NamedTuple):
    """Points in standard deviations, on the host."""

    points: Float[np.ndarray, " size"]
    widths: Float[np.ndarray, " size"]
    # Entry [c, j, p]: the coefficient of (x − points[c])ᵖ in the Lagrange polynomial
    # of the j-th point of the stencil around c.
    lagrange: Float[np.ndarray, "size stencil stencil"]


@functools.cache
def standard_axis(size: int) -> Axis:
    """The middle of an optimal grid, stretched to reach further as the size allows.

    That is an optimal grid for a law about 1.8 times as wide as N(0, 1). The optimal grid of
    N(0, 1) itself is too coarse in the tails, where the spot is large.
    """
    cut = round(size * (1 / KEPT - 1) / 2)
    points = np.ravel(optimal_grid(size + 2 * cut).points)[cut : cut + size]
    points = points * (2.2 + 0.7 * math.log(size)) / points[-1]
    lagrange = np.zeros((size, 2 * HALF_STENCIL + 1, 2 * HALF_STENCIL + 1))
    for centre in range(size):
        half = min(HALF_STENCIL, centre, size - 1 - centre)
        # An end point looks inwards. Alone in its stencil, it would trap probability.
        offsets = np.arange(-half, half + 1) if half else np.arange(2) - (centre > 0)
        powers = np.vander(points[centre + offsets] - points[centre], increasing=True)
        lagrange[centre, offsets + HALF_STENCIL, : len(offsets)] = np.linalg.inv(powers).T
    return Axis(points, np.gradient(points), lagrange)


def transition_rows(
    axis: Axis, mean: Float[Array, " rows"], deviation: Float[Array, ""]
) -> Float[Array, "rows size"]:
    """Weights on the points that stand for N(mean, deviation²).

    A step wider than the spacing gets the Gaussian density, on which the trapezoidal rule is
    nearly exact. A narrower step gets the seven weights that match its first six moments.
    Some of those are slightly negative, which is the price of their order.
    """
    points, widths, lagrange = (jnp.asarray(part, mean.dtype) for part in axis)
    mean = jnp.clip(mean, points[0], points[-1])
    centre = _count_below((points[1:] + points[:-1]) / 2, mean)
    blend = jnp.clip(((deviation / widths[centre]) ** 2 - BLEND[0]) / (BLEND[1] - BLEND[0]), 0, 1)
    blend = blend**2 * (3 - 2 * blend)

    # Each branch gets a harmless deviation where it has no weight.
    variance = jnp.minimum(deviation, 2 * widths[centre]) ** 2
    offset = mean - points[centre]
    moments = [jnp.ones_like(offset), offset]
    for order in range(2, 2 * HALF_STENCIL + 1):
        moments.append(offset * moments[-1] + (order - 1) * variance * moments[-2])
    coefficients = lagrange[centre]
    stencil = sum(coefficients[..., p] * moment[:, None] for p, moment in enumerate(moments))
    stencil = stencil * (1 - blend[:, None])

    sharpness = 1 / jnp.maximum(deviation, widths[centre] / 2)
    kernel = widths * jnp.exp(-0.5 * ((points - mean[:, None]) * sharpness[:, None]) ** 2)
    rows = kernel * (blend / kernel.sum(axis=1))[:, None]
    place = jnp.arange(len(points), dtype=centre.dtype) - centre[:, None] + HALF_STENCIL
    for j in range(2 * HALF_STENCIL + 1):
        rows += jnp.where(place == j, stencil[:, j, None], 0.0)
    return rows


def bracket(
    points: Float[Array, " size"], x: Float[Array, " count"]
) -> tuple[Int[Array, " count"], Float[Array, " count"]]:
    """The interval that holds each x, and how far along it x lies. The end intervals extend."""
    left = _count_below(points[1:-1], x)
    return left, (x - points[left]) / (points[left + 1] - points[left])


def expected_hats(
    points: Float[Array, " size"], mean: Float[Array, " count"], deviation: Float[Array, ""]
) -> Float[Array, "count size"]:
    """The exact mean, under N(mean, deviation²), of the interpolation weights of `bracket`."""
    z = (mean[:, None] - points[1:-1]) / deviation
    calls = deviation * (z * ndtr(z) + jnp.exp(-z * z / 2) / math.sqrt(2 * math.pi))
    ramps = jnp.concatenate([mean[:, None] - points[0], calls, jnp.zeros_like(mean)[:, None]], 1)
    passed = -jnp.diff(ramps, axis=1) / jnp.diff(points)
    return -jnp.diff(passed, axis=1, prepend=1.0, append=0.0)


def _count_below(edges: Float[Array, " edges"], x: Float[Array, " count"]) -> Int[Array, " count"]:
    method = "compare_all" if len(edges) <= 128 else "scan_unrolled"
    return jnp.searchsorted(edges, jax.lax.stop_gradient(x), method=method).astype(jnp.int32)
