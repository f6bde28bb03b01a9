"""The product tree's axes for the Gaussian factors."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxswing.methods.base import Date, Times
from jaxswing.methods.product.axis import Axis, centres, expected_hats, standard_axis
from jaxswing.methods.product.frames import (
    Frame,
    Given,
    PerAxis,
    best_order,
    frames,
    in_order,
    reordered,
    spans_of,
)
from jaxswing.methods.product.rise import Cells
from jaxswing.methods.product.rows import rows
from jaxswing.models.base import AbstractFactorModel, States
from jaxswing.models.diffusion import Diffusion, decompose, invert_unit_lower
from jaxswing.numerics import diagonal, matmul, shifted, short_matmul
from jaxswing.shapes import AnyArray

# The share of its cell that a node averages over, by axis. Later axes hold the values of points.
SPREADS = (1.0, 0.5)

Coordinates = list[tuple[Float[Array, " size"], Float[Array, " count"]]]


# Coordinates become drift @ coordinates + offset, plus a noise on each axis. A row holds an axis's
# drift, offset and variance, and its `steering` on the date and on the date before. As one array,
# they take one kernel to slice and not five.
Step = Float[Array, "*dates dim dim+4"]
Rows = tuple[Float[Array, "*dates parents size size"], ...]


class GaussianAxes(eqx.Module):
    """One axis for each factor. The first varies slowest among the nodes."""

    order: Int[Array, " dim"]
    factors: Diffusion  # in that order
    spans: Times
    frames: Frame
    loadings: tuple[PerAxis, ...]  # of the log spot and the log strike on each axis
    steering: PerAxis  # the loading that the fit of values allows for
    transitions: Step
    sizes: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self,
        model: AbstractFactorModel,
        times: Times,
        sizes: tuple[int, ...],
        spacing: AnyArray,
        given: Given | None = None,
    ):
        self.sizes, self.spans = sizes, spans_of(times)
        self.order, self.factors = jnp.zeros(1, jnp.int32), model.diffusion
        loadings = tuple(jax.vmap(model.loadings, out_axes=1)(times))
        if len(sizes) > 1:
            self.order = best_order(model, times, sizes, given)
            self.factors = reordered(self.factors, self.order)
            loadings = tuple(in_order(x, self.order) for x in loadings)
            given = given and given.in_order(self.order)
        self.frames = frame = frames(self.factors, loadings, times, self.axes, spacing, given)
        spot, strike = self.loadings = tuple(
            jax.vmap(short_matmul)(x[:, None], frame.from_axes)[:, 0] for x in loadings
        )
        self.steering = jnp.where(abs(strike) > abs(spot), strike, spot)
        # Before the first date, every node stands for the one known state.
        from_axes, centre, earlier = (
            shifted(x, -1, axis=0) for x in (frame.from_axes, frame.centre, self.steering)
        )
        decay = jax.vmap(self.factors.decay)(self.spans)
        drift = jax.vmap(short_matmul)(frame.to_axes * decay[:, None], from_axes)
        offset = jax.vmap(short_matmul)(drift, centre[:, :, None])[:, :, 0] - frame.centre
        columns = [x[:, :, None] for x in (offset, frame.variance, self.steering, earlier)]
        self.transitions = jnp.concatenate([drift, *columns], axis=2)

    @property
    def axes(self) -> list[Axis]:
        spreads = SPREADS + (0.0,) * len(self.sizes)
        return list(map(standard_axis, self.sizes, spreads))

    @property
    def row_numbers(self) -> int:
        return sum(math.prod(self.sizes[: m + 1]) * size for m, size in enumerate(self.sizes))

    def rows(self, step: Step) -> Rows:
        """Each axis's matrices for one step: one for each node of the axes before it."""
        axes, found = self.axes, []
        offsets, variances, steering, before = range(len(axes), len(axes) + 4)
        earlier = [centres(axis, step[m, before]) for m, axis in enumerate(axes)]
        for m, axis in enumerate(axes):
            mean, variance = step[m, offsets], step[m, variances]
            for j in range(m + 1):
                mean = mean.reshape(-1, 1) + step[m, j] * earlier[j][None]
                cells = jnp.asarray(axis.cells[None], mean.dtype) if j == m else axes[j].mean_cell
                variance += step[m, j] ** 2 * cells
            found.append(rows(axis, mean, variance, step[m, steering]))
        return tuple(found)

    @property
    def cells(self) -> Cells:
        return tuple(zip(self.sizes, SPREADS, strict=False))

    def on_axes(self, exposures: PerAxis, dates: Int[Array, " count"]) -> PerAxis:
        """Weights on the model's factors, as weights on the axes of some dates."""
        ordered = in_order(exposures, self.order)
        return jax.vmap(short_matmul)(ordered[:, None], self.frames.from_axes[dates])[:, 0]

    def log_growth(
        self, loadings: PerAxis, dates: Int[Array, " count"] | slice = slice(None)
    ) -> Float[Array, "count nodes"]:
        """log E exp(loadings · coordinates) over each cell of some dates."""
        logs = jnp.zeros((len(loadings), 1), self.spans.dtype)
        for m, axis in enumerate(self.axes):
            loading, centre = loadings[:, m, None], self.frames.centre[dates][:, m, None]
            along = centres(axis, self.steering[dates][:, m]) + centre
            along = loading * (along + loading / 2 * jnp.asarray(axis.cells[None], logs.dtype))
            logs = (logs[:, :, None] + along[:, None]).reshape(len(logs), -1)
        return logs

    def states(self, date: Date) -> Float[Array, "nodes dim"]:
        frame, loading = self.frame(date), self.steering[date]
        along = [centres(axis, loading[m]) + frame.centre[m] for m, axis in enumerate(self.axes)]
        from_axes = frame.from_axes[jnp.argsort(self.order)]
        return short_matmul(from_axes, _mesh(along)).T

    def coordinates(self, date: Date, states: States, *, independent: bool) -> Coordinates:
        """Each axis's points, and the states' places on it.

        The frames allow for the spread within cells, which a simulated state lacks. With
        `independent`, the places shift a little so that its noises along the axes are independent.
        """
        frame = self.frame(date)
        to_axes = self._splitting(date)[0] if independent else frame.to_axes
        places = matmul(states[:, self.order], to_axes.T) - frame.centre[None]
        return [
            (jnp.asarray(axis.points, states.dtype), places[:, m])
            for m, axis in enumerate(self.axes)
        ]

    def expected_shares(self, date: Date, earlier: States) -> list[Float[Array, "count size"]]:
        """For each axis, the mean interpolation weights given the states of the date before."""
        decay = self.factors.decay(self.spans[date])[jnp.argsort(self.order)]
        means = self.coordinates(date, earlier * decay[None], independent=True)
        deviations = self._splitting(date)[1]
        return [expected_hats(*axis, deviations[m]) for m, axis in enumerate(means)]

    def frame(self, date: Date) -> Frame:
        return jax.tree.map(lambda x: x[date], self.frames)

    def _splitting(self, date: Date) -> tuple[Float[Array, "dim dim"], Float[Array, " dim"]]:
        lower, noise = decompose(self.factors.covariance(self.spans[date]))
        scale = diagonal(self.frames.from_axes[date])
        deviation = jnp.sqrt(jnp.maximum(noise, 0.0)) / scale
        least = float(jnp.finfo(scale.dtype).eps)
        return invert_unit_lower(lower) / scale[:, None], jnp.maximum(deviation, least)


def _mesh(along: list[Float[Array, " size"]]) -> Float[Array, "dim nodes"]:
    return jnp.stack([x.ravel() for x in jnp.meshgrid(*along, indexing="ij")])
