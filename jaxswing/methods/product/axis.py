"""One Gaussian axis: its cells, and the fit of values on them. docs/accuracy.md derives both."""

import dataclasses
import functools
import math

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, Int

from jaxswing.methods.product.shipped import optimal_points
from jaxswing.shapes import AnyArray, lengthened, namespace

# A bump's standard deviation, in node spacings. Wider bumps fit no better, and are ill-conditioned.
BUMP = 1.2
POWERS = 4  # a cubic carries the tails


@dataclasses.dataclass(frozen=True, eq=False)
class Axis:
    """Constants in standard deviations, on the host."""

    points: Float[np.ndarray, " size"]
    cells: Float[np.ndarray, " size"]  # the variance within each cell
    bumps: Float[np.ndarray, " size"]  # the variance of each bump
    # The linear system of the fit, and its inverse, which turns cell means into coefficients.
    fit: Float[np.ndarray, "size+powers size+powers"]
    unfit: Float[np.ndarray, "size+powers size+powers"]
    mean_cell: float  # under N(0, 1)


@functools.cache
def standard_axis(size: int, spread: float) -> Axis:
    """An optimal grid, stretched to reach further as the size allows.

    A node holds the mean over `spread` times its cell's width, so with 0 it holds a point's value.
    """
    points = optimal_points(size)
    points = points * (1.3 + 0.75 * math.log(size)) / points[-1]
    widths, powers = np.gradient(points), min(POWERS, size - 1)
    cells, bumps = (spread * widths) ** 2 / 12, (BUMP * widths) ** 2
    means = basis_means(points, bumps, size + powers, points, cells)
    # The bumps' coefficients are orthogonal to the polynomial, which makes the fit unique.
    fit = np.block([[means], [means[:, size:].T, np.zeros((powers, powers))]])
    unfit = np.linalg.inv(fit)
    weights = basis_means(points, bumps, len(fit), np.zeros(1), np.ones(1))[0] @ unfit[:, :size]
    return Axis(points, cells, bumps, fit, unfit, float(weights @ cells))


def centres(axis: Axis, loading: AnyArray) -> Float[Array, "... size"]:
    """Where the cells lie if the log price rises by `loading` along the axis.

    The weight exp(loading·x / 2) in `rows` then moves each cell's mean onto its point.
    """
    points, cells = (jnp.asarray(x, loading.dtype) for x in (axis.points, axis.cells))
    shape = (*loading.shape, len(points))
    return jnp.broadcast_to(points, shape) - loading[..., None] / 2 * jnp.broadcast_to(cells, shape)


def basis_means(
    points: Float[np.ndarray, " size"],
    bumps: Float[np.ndarray, " size"],
    count: int,
    mean: AnyArray,
    variance: AnyArray,
) -> AnyArray:
    """The means under N(mean, variance) of `count` functions: bumps, then Hermite polynomials.

    One formula serves every column, since a loop that joins two arrays does not vectorise.
    """
    xp, size = namespace(mean), len(points)

    def by_column(values: Float[np.ndarray, " some"]) -> Float[np.ndarray, "... count"]:
        return (
            lengthened(values, count, 0).astype(mean.dtype).reshape((1,) * (mean.ndim - 1) + (-1,))
        )

    mean, variance = mean[..., None], variance[..., None]
    sharpness = 1 / (by_column(lengthened(bumps, count)) + variance)
    means = by_column(np.sqrt(bumps)) * xp.sqrt(sharpness)
    means = means * xp.exp((mean - by_column(points)) ** 2 * (-0.5 * sharpness))
    before, polynomial = 0.0, 1.0
    for power, column in enumerate(np.eye(count)[size:]):
        means += by_column(column) * polynomial
        before, polynomial = polynomial, mean * polynomial - power * (1 - variance) * before
    return means


def bracket(
    points: Float[Array, " size"], x: Float[Array, " count"]
) -> tuple[Int[Array, " count"], Float[Array, " count"]]:
    """The interval that holds each x, and how far along it x lies. The end intervals extend."""
    method = "compare_all" if len(points) <= 128 else "scan_unrolled"
    left = jnp.searchsorted(points[1:-1], x, method=method).astype(jnp.int32)
    return left, (x - points[left]) / (points[left + 1] - points[left])


def expected_hats(
    points: Float[Array, " size"], mean: Float[Array, " count"], deviation: Float[Array, ""]
) -> Float[Array, "count size"]:
    """The exact mean, under N(mean, deviation²), of the interpolation weights of `bracket`."""
    z = (mean[:, None] - points[None, 1:-1]) / deviation
    calls = deviation * (z * ndtr(z) + jnp.exp(-z * z / 2) / math.sqrt(2 * math.pi))
    ramps = jnp.concatenate([mean[:, None] - points[0], calls, jnp.zeros_like(mean)[:, None]], 1)
    passed = -jnp.diff(ramps, axis=1) / jnp.diff(points)[None]
    return -jnp.diff(passed, axis=1, prepend=1.0, append=0.0)
