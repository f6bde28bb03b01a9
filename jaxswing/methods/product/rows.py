"""The rows that take an expectation along one Gaussian axis. docs/accuracy.md derives them."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxswing.methods.product.axis import Axis, basis_means
from jaxswing.numerics import greater, lesser, matmul

OVERREACH = 1.0  # how far past the end nodes the fit is trusted

Scalar = Float[Array, ""]
PerRow = Float[Array, "parents count"]
Variance = Float[Array, "1 #count"]
Basis = Float[Array, "rows size+powers"]
Weights = Float[Array, "rows size"]
Matrices = Float[Array, "parents count size"]
AtEnds = Float[Array, "count 2"]
Result = TypeVar("Result")


class _Tilted(NamedTuple):
    """Values grow like 1 in one tail and like the price in the other. Divided by the price's square
    root, they grow half as fast, and the fit stays accurate at any volatility."""

    mean: PerRow
    by_row: PerRow  # the factors that undo that division
    by_column: Float[Array, "1 size"]
    # The mixtures of 1 and the price that are 1 at one end and 0 at the other: their true means,
    # and their values at the nodes.
    true: AtEnds
    at_nodes: AtEnds


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def rows(axis: Axis, mean: PerRow, variance: Variance, loading: Scalar) -> Matrices:
    """The weights on the cell means of a function that give its mean under N(mean, variance)."""
    tilted = _tilted(axis, mean, variance, loading)
    basis = _basis(axis, tilted.mean, variance, tilted.by_row)
    return _with_ends(_fitted(axis, basis) * tilted.by_column, tilted)


@rows.defjvp
def _rows_jvp(axis: Axis, primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple:
    """A row depends on its own mean and variance and on the loading, so it has three slopes.

    Transposed, this is one product with the fit and a few sums. Autodiff's own transpose takes
    longer to compile, and its sums do not vectorise.
    """
    size, tilted = len(axis.points), _tilted(axis, *primals)
    slopes = [_slope(functools.partial(_tilted, axis), primals, k) for k in range(3)]
    moves = [jnp.broadcast_to(x, tilted.mean.shape).ravel() for x in tangents]

    def change(of: Callable[[_Tilted], Array]) -> Float[Array, " rows"]:
        first, *others = (of(x).ravel() * move for x, move in zip(slopes, moves, strict=True))
        return sum(others, first)

    def along(move: Float[Array, " rows"], slope: Float[Array, "rows count"]) -> Array:
        return slope * jnp.tensordot(move, jnp.ones_like(slope[0]), 0, precision="highest")

    at, basis = (tilted.mean, primals[1], tilted.by_row), functools.partial(_basis, axis)
    fitted, by_loading = _fitted(axis, basis(*at)), slopes[2]
    weights = fitted * tilted.by_column
    moved = along(change(lambda x: x.mean), _slope(basis, at, 0))
    moved = _fitted(axis, moved + along(moves[1], _slope(basis, at, 1))) * tilted.by_column
    moved += along(change(lambda x: x.by_row / tilted.by_row), weights)
    tangent = moved = moved + along(moves[2], fitted * by_loading.by_column)
    slopes[2] = by_loading._replace(true=by_loading.true - matmul(weights, by_loading.at_nodes))
    for end, padding in enumerate([(0, size - 1), (size - 1, 0)]):
        missing = change(lambda x, end=end: x.true[:, end])  # type: ignore[misc]
        missing -= (moved * tilted.at_nodes[None, :, end]).sum(axis=1)
        tangent += jnp.pad(missing[:, None], [(0, 0), padding])  # a pad transposes to a slice
    return _with_ends(weights, tilted), tangent.reshape(*tilted.mean.shape, size)


def _slope(function: Callable[..., Result], at: tuple[Array, ...], index: int) -> Result:
    def moved(one: Array) -> Result:
        return function(*at[:index], one, *at[index + 1 :])

    return jax.jvp(moved, (at[index],), (jnp.ones_like(at[index]),))[1]


def _tilted(axis: Axis, mean: PerRow, variance: Variance, loading: Scalar) -> _Tilted:
    points, cells = (jnp.asarray(x, mean.dtype) for x in (axis.points, axis.cells))
    tilt, edge = loading / 2, float(axis.points[-1])
    inside = lesser(greater(mean + tilt * variance, -edge - OVERREACH), edge + OVERREACH)
    by_row = jnp.exp(tilt * (inside - tilt * variance / 2))
    by_column = jnp.exp(-tilt * (points - tilt * cells / 2))[None]

    least = float(jnp.finfo(mean.dtype).eps) ** 0.5
    loading = jnp.where(jnp.abs(loading) < least, least, loading)
    others = jnp.asarray([[edge, -edge]], mean.dtype)

    def line(log: Float[Array, " count"]) -> AtEnds:
        return jnp.expm1(loading * (log[:, None] - others)) / jnp.expm1(-2 * loading * others)

    true = line((mean + loading * variance / 2).ravel())
    return _Tilted(inside, by_row, by_column, true, line(points))


def _basis(axis: Axis, mean: PerRow, variance: Variance, scale: PerRow) -> Basis:
    means = basis_means(axis.points, axis.bumps, len(axis.fit), mean, variance)
    return (means * scale[..., None]).reshape(mean.size, -1)


def _fitted(axis: Axis, basis: Basis) -> Weights:
    size = len(axis.points)
    if basis.dtype == jnp.float64:
        return matmul(basis, jnp.asarray(axis.unfit[:, :size]))
    # The fit costs three digits, and one step of iterative refinement wins them back.
    fit, unfit = (jnp.asarray(x, basis.dtype) for x in (axis.fit, axis.unfit))
    weights = matmul(basis, unfit)
    return (weights + matmul(basis - matmul(weights, fit), unfit))[:, :size]


def _with_ends(weights: Weights, tilted: _Tilted) -> Matrices:
    """The end nodes take up what is missing for constants and the price to be exact."""
    size, missing = weights.shape[1], tilted.true - matmul(weights, tilted.at_nodes)
    first, last = np.eye(size, dtype=weights.dtype)[[0, -1], None]
    weights += missing[:, :1] * first + missing[:, 1:] * last
    return weights.reshape(*tilted.mean.shape, size)
