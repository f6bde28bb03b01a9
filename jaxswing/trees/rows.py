"""One axis of the product tree: its points, and the rows that integrate a Gaussian step on them."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float, Int

from jaxswing.quantization import optimal_grid

# The points on each side in a stencil: one for this many on the axis, within these limits.
POINTS_PER_ARM, ARMS = 12, (3, 5)
# Rows change from the stencil to the Gaussian kernel as (step / spacing)² crosses this range, for
# each point on a side. A stencil alone is unstable from about 0.45.
BLEND = (0.40, 0.46)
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
    arm: int  # the points on each side of a stencil's centre, away from the ends


@functools.cache
def standard_axis(size: int) -> Axis:
    """The middle of an optimal grid, stretched to reach further as the size allows.

    That is an optimal grid for a law about 1.8 times as wide as N(0, 1). The optimal grid of
    N(0, 1) itself is too coarse in the tails, where the spot is large.
    """
    cut = round(size * (1 / KEPT - 1) / 2)
    points = np.ravel(optimal_grid(size + 2 * cut).points)[cut : cut + size]
    points = points * (2.2 + 0.7 * math.log(size)) / points[-1]
    arm = int(np.clip(round(size / POINTS_PER_ARM), *ARMS))
    stencil = min(2 * arm + 1, size)
    starts = np.clip(np.arange(size, dtype=np.int32) - arm, 0, size - stencil)
    lagrange = np.zeros((stencil, size, stencil))
    for centre in range(size):
        half = min(arm, centre, size - 1 - centre)
        # An end point looks inwards. Alone in its stencil, it would trap probability.
        used = centre + (np.arange(-half, half + 1) if half else np.arange(2) - (centre > 0))
        powers = np.vander(points[used] - points[centre], increasing=True)
        lagrange[: len(used), centre, used - starts[centre]] = np.linalg.inv(powers)
    return Axis(points, _widths(points), lagrange, starts, arm)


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
    nearly exact. A narrower step gets a stencil of 7 to 11 weights that match as many moments.
    Some of those are slightly negative, which is the price of their order.
    """
    points, widths, lagrange = (jnp.asarray(part, mean.dtype) for part in axis[:3])
    mean = jnp.clip(mean, points[0], points[-1])
    centre = _count_below((points[1:] + points[:-1]) / 2, mean)
    breadth = (deviation / widths[centre]) ** 2 / axis.arm
    blend = jnp.clip((breadth - BLEND[0]) / (BLEND[1] - BLEND[0]), 0, 1)
    blend = blend**2 * (3 - 2 * blend)

    # Each branch gets a harmless deviation where it has no weight.
    variance = jnp.minimum(deviation, 2 * widths[centre]) ** 2
    stencil = _matched(lagrange[:, centre], (mean - points[centre])[:, None], variance[:, None])

    sharpness = 1 / jnp.maximum(deviation, widths[centre] / 2)
    kernel = widths * jnp.exp(-0.5 * ((points - mean[:, None]) * sharpness[:, None]) ** 2)
    return jax.vmap(_add_window)(
        kernel * (blend / kernel.sum(axis=1))[:, None],
        jnp.asarray(axis.starts)[centre],
        stencil * (1 - blend[:, None]),
    )


def narrow_rows(
    axis: Axis, mean: Float[Array, "dates rows"], deviation: Float[Array, " dates"]
) -> tuple[Float[Array, "dates stencil rows"], Bool[Array, " dates"]]:
    """The diagonals of `transition_rows`, and the dates on which they are all of it.

    Those are the dates on which every row is the stencil around its own point. Rows run through
    the points, once for each parent.
    """
    size = len(axis.points)
    own = np.arange(mean.shape[1]) % size
    edges = np.concatenate([[-np.inf], (axis.points[1:] + axis.points[:-1]) / 2, [np.inf]])
    points, left, right = (jnp.asarray(x[own], mean.dtype) for x in (axis.points, edges, edges[1:]))
    widest = math.sqrt(BLEND[0] * axis.arm) * float(axis.widths.min())
    narrow = ((left < mean) & (mean <= right)).all(axis=1) & (deviation <= widest)

    offset = jnp.clip(mean, float(axis.points[0]), float(axis.points[-1])) - points
    # High powers of a wide step could overflow, and would then spoil gradients.
    offset, variance = (
        jnp.where(narrow[:, None], x, 0.0) for x in (offset, deviation[:, None] ** 2)
    )
    padded = np.pad(axis.lagrange, ((0, 0), (0, 0), (axis.arm, axis.arm)))
    by_diagonal = padded[:, own, own - axis.starts[own] + np.arange(2 * axis.arm + 1)[:, None]]
    polynomials = jnp.asarray(by_diagonal, mean.dtype)
    return _matched(polynomials, offset[:, None], variance[:, None]), narrow


def wide_dates(axis: Axis) -> float:
    """On how many first dates a Brownian motion's equal steps are too wide for the stencil."""
    return 1 / (BLEND[0] * axis.arm * axis.widths.min() ** 2)


@jax.custom_jvp
def _matched(polynomials: Float[Array, "powers ..."], mean: Array, variance: Array) -> Array:
    """The expectation of polynomials under a normal law."""
    total, moment, lower = polynomials[0], mean, jnp.ones_like(mean)
    for power in range(1, len(polynomials)):
        total = total + polynomials[power] * moment
        moment, lower = mean * moment + power * variance * lower, moment
    return total


@_matched.defjvp
def _matched_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """E p(X) moves by E p′(X) with the mean, and by E p″(X) / 2 with the variance. p is fixed."""
    polynomials, mean, variance = primals
    first = _differentiated(polynomials)
    by_mean, by_variance = (_matched(p, mean, variance) for p in (first, _differentiated(first)))
    return _matched(*primals), by_mean * tangents[1] + by_variance * (tangents[2] / 2)


def _differentiated(polynomials: Float[Array, "powers ..."]) -> Float[Array, "lower_powers ..."]:
    if len(polynomials) == 1:
        return 0 * polynomials
    return polynomials[1:] * jnp.arange(1, len(polynomials), dtype=polynomials.dtype)[:, None, None]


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
