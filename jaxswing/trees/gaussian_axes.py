"""Coordinates in which a step of correlated Gaussian factors splits axis by axis.

Write one step's noise covariance as L D Lᵀ. The coordinates L⁻¹X have independent noises and a
lower triangular drift, so each axis moves given only itself and the axes before it.
"""

import functools
import itertools
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxswing.models.base import AbstractFactorModel, Scalar, States
from jaxswing.models.diffusion import Matrix, decompose, invert_unit_lower
from jaxswing.numerics import matmul, safe_sqrt, short_matmul
from jaxswing.trees.axes import AbstractAxes, Rows, Weights, follow
from jaxswing.trees.base import Date, Times
from jaxswing.trees.rows import bracket, expected_hats, standard_axis, wide_dates
from jaxswing.trees.transitions import BandedRows, gaussian_rows

# The error of a date depends on where the exercise boundary falls between two nodes. Sliding the
# grid slowly to and fro averages that out: cycles per date, and the swing in grid spacings.
SLIDE_FREQUENCY = 0.03
SLIDE_AMPLITUDE = 0.5
# Bands pay if there are this many dates for each early one whose step is too wide for them.
BANDED_DATES = 5


class GaussianAxes(AbstractAxes):
    """On each date, coordinate = to_axes @ state − centre, in the units of `standard_axis`."""

    to_axes: Float[Array, "dates dim dim"]
    from_axes: Float[Array, "dates dim dim"]
    centre: Float[Array, "dates dim"]
    decay: Float[Array, "dates dim"]
    deviation: Float[Array, "dates dim"]  # of one step's noise along each axis
    axis_sizes: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, model: AbstractFactorModel, times: Times, sizes: tuple[int, ...]):
        self.axis_sizes = sizes
        axes = [standard_axis(size) for size in sizes]
        reach = jnp.asarray([axis.points[-1] for axis in axes], times.dtype)
        spacing = jnp.asarray([axis.widths.min() for axis in axes], times.dtype)
        eps = float(jnp.finfo(times.dtype).eps)
        # A date at t = 0 gets a spread below rounding error, so it needs no case of its own.
        spans = jnp.maximum(jnp.diff(times, prepend=0.0), eps**2)
        splits = _best_splits(model, times, spans, sizes)

        def frame(split: Split, span: Array, slide: Array) -> tuple[Array, ...]:
            spread = jnp.sqrt(split.variance)
            # Payoffs weigh the law tilted by the price, so the axis must cover that law too.
            tilts = split.with_prices / spread[:, None]
            stretch = 1 + safe_sqrt((tilts**2).sum(axis=1)) / (2 * reach)
            scale = spread * stretch
            return (
                split.to_axes / scale[:, None],
                split.from_axes * scale,
                tilts.sum(axis=1) / (2 * stretch) + slide * spacing,
                model.diffusion.decay(span),
                jnp.sqrt(split.noise) / scale,
            )

        phase = np.arange(len(times)) * SLIDE_FREQUENCY % 1
        slides = jnp.asarray(SLIDE_AMPLITUDE * (4 * np.abs(phase - 0.5) - 1), times.dtype)
        self.to_axes, self.from_axes, self.centre, self.decay, self.deviation = jax.vmap(frame)(
            splits, spans, slides
        )

    @property
    def sizes(self) -> tuple[int, ...]:
        return self.axis_sizes

    @property
    def breadth(self) -> Float[Array, " dates"]:
        """The variance of each date's step, in squared spacings, on the axis where it is least."""
        spacing = [standard_axis(size).widths.min() for size in self.sizes]
        return ((self.deviation / jnp.asarray(spacing, self.deviation.dtype)) ** 2).min(axis=1)

    def transitions(self) -> tuple[Rows, Weights]:
        def before(values: Array) -> Array:
            return jnp.concatenate([jnp.zeros_like(values[:1]), values[:-1]])

        drift = jax.vmap(short_matmul)(self.to_axes * self.decay[:, None], before(self.from_axes))
        offset = (drift * before(self.centre)[:, None, :]).sum(axis=2) - self.centre

        def means(drift: Array, offset: Array) -> list[Array]:
            return [
                sum(drift[..., a, b, None] * x for b, x in enumerate(self._points(a + 1).T))
                + offset[..., a, None]
                for a in range(len(self.sizes))
            ]

        def rows_into(date: tuple[Array, Array, Array]) -> Rows:
            return tuple(map(gaussian_rows, self.sizes, means(*date[:2]), date[2]))

        if len(offset) < BANDED_DATES * wide_dates(standard_axis(max(self.sizes))):
            return follow(rows_into, (drift, offset, self.deviation), self.sizes, offset.dtype)
        bands = tuple(map(BandedRows, self.sizes, means(drift, offset), self.deviation.T))
        return bands, follow(lambda rows: rows, bands, self.sizes, offset.dtype)[1]

    def _points(self, axes: int) -> Float[Array, "nodes axes"]:
        mesh = np.meshgrid(*(standard_axis(n).points for n in self.sizes[:axes]), indexing="ij")
        points = np.stack(mesh, axis=-1).reshape(math.prod(self.sizes[:axes]), axes)
        return jnp.asarray(points, self.centre.dtype)

    def states(self, date: Date) -> Float[Array, "nodes dim"]:
        coordinates = self._points(len(self.sizes)).T + self.centre[date][:, None]
        return short_matmul(self.from_axes[date], coordinates).T

    def _by_axis(self, date: Date, states: States) -> list[tuple[Array, Array]]:
        coordinates = matmul(states, self.to_axes[date].T) - self.centre[date]
        return [
            (jnp.asarray(standard_axis(size).points, states.dtype), coordinates[:, a])
            for a, size in enumerate(self.sizes)
        ]

    def brackets(
        self, date: Date, states: States
    ) -> list[tuple[Int[Array, " count"], Float[Array, " count"]]]:
        return [bracket(points, x) for points, x in self._by_axis(date, states)]

    def expected_shares(
        self, date: Date, earlier: States, key: PRNGKeyArray
    ) -> list[Float[Array, "count size"]]:
        means = self._by_axis(date, earlier * self.decay[date])
        return [expected_hats(*axis, self.deviation[date, a]) for a, axis in enumerate(means)]


class Split(NamedTuple):
    """One date's axes, before they are scaled."""

    to_axes: Matrix  # L⁻¹, and L, from and to the factors in the model's own order
    from_axes: Matrix
    with_prices: Float[Array, "dim 2"]  # covariances with the logs of the spot and of the strike
    variance: Float[Array, " dim"]
    noise: Float[Array, " dim"]  # the variance of one step
    importance: Float[Array, " dim"]  # how far an axis spreads the price, and how fast it moves it


def _split(model: AbstractFactorModel, order: Matrix, time: Scalar, span: Scalar) -> Split:
    """`order` is a permutation matrix."""
    eps, factors = float(jnp.finfo(time.dtype).eps), model.diffusion
    # A trace of independent noise keeps every axis alive at |ρ| = 1.
    lift = 1 + jnp.eye(factors.dim, dtype=time.dtype) * max(1e-11, 32 * eps) * (factors.dim > 1)
    step = short_matmul(short_matmul(order, factors.covariance(span) * lift), order.T)
    lower, noise = decompose(step)
    to_axes = short_matmul(invert_unit_lower(lower), order)
    from_axes = short_matmul(order.T, lower)
    with_factors = short_matmul(to_axes, factors.covariance(jnp.maximum(time, span)) * lift)
    noise = jnp.maximum(noise, eps * span)
    variance = jnp.maximum(sum((with_factors * to_axes).T), noise)
    loadings = model.loadings(time)
    importance = sum(short_matmul(loadings, from_axes) ** 2) * jnp.sqrt(variance * noise)
    with_prices = short_matmul(with_factors, loadings.T)
    return Split(to_axes, from_axes, with_prices, variance, noise, importance)


@eqx.filter_jit  # traced once for trees of all sizes
def _all_splits(model: AbstractFactorModel, times: Times, spans: Times) -> Split:
    """By order of the factors, and by date."""
    orders = jnp.array(list(itertools.permutations(np.eye(model.diffusion.dim))), times.dtype)
    by_date = jax.vmap(functools.partial(_split, model), (None, 0, 0))
    return jax.vmap(by_date, (0, None, None))(orders, times, spans)


def _best_splits(
    model: AbstractFactorModel, times: Times, spans: Times, sizes: tuple[int, ...]
) -> Split:
    """Each date's split, in the order of the factors in which these sizes resolve the price best.

    A slow factor ahead of a correlated fast one makes both axes wide and nearly parallel.
    """
    splits = _all_splits(model, times, spans)
    best = jnp.argmin((splits.importance / np.square(sizes)).sum(axis=(1, 2)))
    return jax.tree.map(lambda by_order: by_order[best], splits)
