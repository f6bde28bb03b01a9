"""Coordinates in which a step of correlated Gaussian factors splits axis by axis.

Write the covariance of a step's noise as L D Lᵀ. The coordinates L⁻¹X have independent noises and
a lower triangular drift, so each axis moves given only itself and the axes before it.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxswing.methods.base import Times
from jaxswing.methods.product.axis import Axis
from jaxswing.models.base import AbstractFactorModel, Scalar
from jaxswing.models.diffusion import Diffusion, Matrix, decompose, invert_unit_lower
from jaxswing.numerics import safe_sqrt, short_matmul
from jaxswing.shapes import AnyArray

# The order of the factors is chosen on this many dates.
SAMPLED_DATES = 4
# What error is left depends on where the exercise boundary falls in its cell. To average that out,
# the first axis slides by a spacing to either side, and is back after this many dates.
SLIDE_DATES = 30

PerAxis = Float[Array, "*dates dim"]


class Frame(NamedTuple):
    """The factors, in the tree's order, are `from_axes` @ (coordinates + `centre`)."""

    from_axes: Float[Array, "*dates dim dim"]
    to_axes: Float[Array, "*dates dim dim"]
    centre: PerAxis
    variance: PerAxis  # that the step adds along each axis


class Given(NamedTuple):
    """A score, of unit variance, whose share of the factors the axes leave out."""

    shear: PerAxis  # its covariance with the factors
    share: Float[
        Array, "*dates"
    ]  # of its variance that they leave out; less than 1 if it has a tail
    is_new: Bool[Array, "*dates"]  # if so, the step into the date starts from points, and no cells

    def in_order(self, order: Int[Array, " dim"]) -> "Given":
        return self._replace(shear=in_order(self.shear, order))


Dated = tuple[Scalar, Scalar, tuple[PerAxis, ...], Given | None]


def _left(total: Matrix, given: Given | None) -> Matrix:
    """The covariance that the axes have to cover."""
    return (
        total if given is None else total - given.share * given.shear[:, None] * given.shear[None]
    )


def spans_of(times: Times) -> Times:
    """A date that is today gets a spread below rounding error, so it needs no case of its own."""
    return jnp.maximum(jnp.diff(times, prepend=0.0), float(jnp.finfo(times.dtype).eps) ** 2)


def frames(
    factors: Diffusion,
    loadings: tuple[PerAxis, ...],
    times: Times,
    axes: list[Axis],
    spacing: AnyArray,
    given: Given | None,
) -> Frame:
    """Each date's frame. `loadings` are those of the log spot and of the log strike.

    `spacing` multiplies the distances between nodes, which makes the tree coarser and wider.
    """
    reach = jnp.asarray([axis.points[-1] for axis in axes], times.dtype)
    # An axis has at least this share of its factor's variance. At |ρ| = 1 its law may be a point,
    # and the derivative in ρ is the value's curvature across it, which rounding must not drown.
    least = max(1e-7, float(jnp.finfo(times.dtype).eps) ** 0.5)
    cells = jnp.asarray([[axis.mean_cell for axis in axes]], times.dtype)

    def frame(date: Dated, lower: Matrix) -> Frame:
        time, span, loading, given = date
        inverse, total = invert_unit_lower(lower), factors.covariance(jnp.maximum(time, span))
        with_factors = short_matmul(inverse, _left(total, given))
        deviation = jnp.sqrt(_diagonal(with_factors, inverse) + least * _own(total))
        # Payoffs weigh the law tilted by the price, so the axis must cover that law too.
        tilts = [_diagonal(with_factors, x[None]) / deviation for x in loading]
        stretch = spacing * (1 + safe_sqrt(tilts[0] ** 2 + tilts[1] ** 2) / (2 * reach))
        scale = deviation * stretch
        to_axes = inverse / scale[:, None]
        variance = _diagonal(short_matmul(to_axes, factors.covariance(span)), to_axes)
        return Frame(lower * scale[None], to_axes, (tilts[0] + tilts[1]) / (2 * stretch), variance)

    def next_frame(earlier: Matrix, date: Dated) -> tuple[Matrix, Frame]:
        # The spread within the earlier date's cells is noise too, so it must also split by axis.
        spread = factors.decay(date[1])[:, None] * earlier
        spread = spread if date[3] is None else jnp.where(date[3].is_new, 0.0, spread)
        noise = factors.covariance(date[1]) + short_matmul(spread * cells, spread.T)
        found = frame(date, decompose(noise)[0])
        return found.from_axes, found

    identity = jnp.eye(factors.dim, dtype=times.dtype)
    dates = times, spans_of(times), loadings, given
    if factors.dim == 1:
        found = jax.vmap(frame, (0, None))(dates, identity)
    else:
        found = jax.lax.scan(next_frame, 0 * identity, dates)[1]
    slides = np.zeros((len(times), factors.dim), times.dtype)
    phase = (np.arange(len(times)) / SLIDE_DATES + 0.75) % 1
    slides[:, 0] = (4 * np.abs(phase - 0.5) - 1) * np.diff(axes[0].points).min()
    return found._replace(centre=found.centre + slides)


def best_order(
    model: AbstractFactorModel, times: Times, sizes: tuple[int, ...], given: Given | None
) -> Int[Array, " dim"]:
    """The order of the factors in which axes of these sizes resolve the price best.

    A slow factor ahead of a correlated fast one makes both axes wide and nearly parallel.
    """
    model, times, given = jax.lax.stop_gradient((model, times, given))
    # Spare dates repeat the last one, and must not count.
    count = 1 + (times < times[-1]).sum(dtype=jnp.int32)
    dates = (2 * jnp.arange(SAMPLED_DATES, dtype=jnp.int32) + 1) * count // (2 * SAMPLED_DATES)

    def roughness(order: Int[Array, " dim"], date: Int[Array, ""]) -> Scalar:
        factors, time, span = reordered(model.diffusion, order), times[date], spans_of(times)[date]
        lower, noise = decompose(factors.covariance(span))
        inverse, total = invert_unit_lower(lower), factors.covariance(jnp.maximum(time, span))
        total = _left(total, given and jax.tree.map(lambda x: x[date], given.in_order(order)))
        variance = _diagonal(short_matmul(inverse, total), inverse)
        spot, strike = short_matmul(in_order(model.loadings(time), order), lower)
        # How far each axis spreads the price, and how fast it moves it.
        importance = (spot - strike) ** 2 * jnp.sqrt(jnp.abs(variance * noise))
        # The law has the same volume in every order, so in a larger box it is a thinner band.
        box = jnp.sqrt(jnp.abs(jnp.prod(variance / _own(total))))
        return box * (importance / jnp.asarray(np.square(sizes), times.dtype)).sum()

    orders = jnp.asarray(list(itertools.permutations(range(len(sizes)))), jnp.int32)
    by_order = jax.vmap(jax.vmap(roughness, (None, 0)), (0, None))
    return orders[jnp.argmin(by_order(orders, dates).sum(axis=1))]


def reordered(factors: Diffusion, order: Int[Array, " dim"]) -> Diffusion:
    correlation = in_order(in_order(factors.correlation, order).T, order)
    return Diffusion(in_order(factors.alpha[None], order)[0], correlation)


def in_order(by_factor: Float[Array, "rows dim"], order: Int[Array, " dim"]) -> Array:
    """`by_factor[:, order]`, as a product, which fuses with its neighbours in either direction."""
    chosen = np.arange(len(order), dtype=np.int32)[:, None] == order[None]
    return short_matmul(by_factor, chosen.astype(by_factor.dtype))


def _diagonal(left: Matrix, right: Matrix) -> PerAxis:
    """The diagonal of left @ rightᵀ."""
    return sum((left * right).T[1:], (left * right).T[0])


def _own(covariance: Matrix) -> PerAxis:
    return _diagonal(covariance, jnp.eye(len(covariance), dtype=covariance.dtype))
