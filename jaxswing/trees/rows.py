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
    # Entry [p, c, j]: the coefficient of (x − points[c])ᵖ in the Lagrange polynomial of point
    # `starts[c] + j`, on the stencil around c.
    lagrange: Float[np.ndarray, "stencil size stencil"]
    starts: Int[np.ndarray, " size"]


@functools.cache
def standard_axis(size: int) -> Axis:
    """The middle of an optimal grid, stretched to reach further as the size allows.

    That is an optimal grid for a law about 1.8 times as wide as N(0, 1). The optimal grid of
    N(0, 1) itself is too coarse in the tails, where the spot is large.
    """
    cut = round(size * (1 / KEPT - 1) / 2)
    points = np.ravel(optimal_grid(size + 2 * cut).points)[cut : cut + size]
    points = points * (2.2 + 0.7 * math.log(size)) / points[-1]
    stencil = min(2 * HALF_STENCIL + 1, size)
    starts = np.clip(np.arange(size, dtype=np.int32) - HALF_STENCIL, 0, size - stencil)
    lagrange = np.zeros((stencil, size, stencil))
    for centre in range(size):
        half = min(HALF_STENCIL, centre, size - 1 - centre)
        # An end point looks inwards. Alone in its stencil, it would trap probability.
        used = centre + (np.arange(-half, half + 1) if half else np.arange(2) - (centre > 0))
        powers = np.vander(points[used] - points[centre], increasing=True)
        lagrange[: len(used), centre, used - starts[centre]] = np.linalg.inv(powers)
    return Axis(points, _widths(points), lagrange, starts)


def _widths(points: Float[np.ndarray, " size"]) -> Float[np.ndarray, " size"]:
    """The slope of the points in their index, to fourth order: second order inflates variances."""
    slopes = np.gradient(points, edge_order=2)
    third = np.diff(slopes[1:-1], 2)
    if third.size:
        slopes[1:-1] -= np.pad(third, 1, mode="edge") / 6
    return slopes


def transition_rows(
    axis: Axis, mean: Float[Array, " rows"], deviation: Float[Array, ""]
) -> Float[Array, "rows size"]:
    """Weights on the points that stand for N(mean, deviation²).

    A step wider than the spacing gets the Gaussian density, on which the trapezoidal rule is
    nearly exact. A narrower step gets the seven weights that match its first six moments.
    Some of those are slightly negative, which is the price of their order.
    """
    points, widths, lagrange = (jnp.asarray(part, mean.dtype) for part in axis[:3])
    mean = jnp.clip(mean, points[0], points[-1])
    centre = _count_below((points[1:] + points[:-1]) / 2, mean)
    blend = jnp.clip(((deviation / widths[centre]) ** 2 - BLEND[0]) / (BLEND[1] - BLEND[0]), 0, 1)
    blend = blend**2 * (3 - 2 * blend)

    # Each branch gets a harmless deviation where it has no weight.
    variance = jnp.minimum(deviation, 2 * widths[centre]) ** 2
    offset = mean - points[centre]
    moments = [jnp.ones_like(offset), offset]
    for order in range(2, len(lagrange)):
        moments.append(offset * moments[-1] + (order - 1) * variance * moments[-2])
    stencil = sum(lagrange[p][centre] * moment[:, None] for p, moment in enumerate(moments))

    sharpness = 1 / jnp.maximum(deviation, widths[centre] / 2)
    kernel = widths * jnp.exp(-0.5 * ((points - mean[:, None]) * sharpness[:, None]) ** 2)
    return jax.vmap(_add_window)(
        kernel * (blend / kernel.sum(axis=1))[:, None],
        jnp.asarray(axis.starts)[centre],
        stencil * (1 - blend[:, None]),
    )


def _add_window(
    row: Float[Array, " size"], start: Int[Array, ""], window: Float[Array, " stencil"]
) -> Float[Array, " size"]:
    axes = jax.lax.ScatterDimensionNumbers((0,), (), (0,))
    return jax.lax.scatter_add(row, start[None], window, axes, mode="promise_in_bounds")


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
