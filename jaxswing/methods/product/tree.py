"""A tree whose nodes are a product of axes, and whose transition is applied axis by axis."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxswing.engine.chain import Values
from jaxswing.methods.base import AbstractTree, Date, Located, Times, as_matrix
from jaxswing.methods.product.axis import bracket
from jaxswing.methods.product.frames import Given
from jaxswing.methods.product.gaussian_axes import GaussianAxes, Rows, Step
from jaxswing.methods.product.jump_axis import JumpAxis, JumpRows
from jaxswing.methods.product.rise import squared_rise
from jaxswing.models.base import AbstractFactorModel, States
from jaxswing.numerics import transit
from jaxswing.shapes import AnyArray

# The most weights that `written_out` holds. Larger rows are faster made in cache, date by date.
WRITTEN_NUMBERS = 1_200_000

Steps = tuple[Step | Rows, JumpRows | None]


class ProductGrid(AbstractTree):
    """The tree that `ProductTree` builds. The jump axis, if there is one, varies fastest."""

    model: AbstractFactorModel
    times: Times
    gaussian: GaussianAxes
    jumps: JumpAxis | None
    transitions: Steps
    multipliers: tuple[Float[Array, "dates nodes"], ...]  # of the spot and of the strike
    spacing: AnyArray
    levels: int | None = eqx.field(static=True)  # of a fixed index, if the contract carries one

    def __init__(
        self,
        model: AbstractFactorModel,
        times: Times,
        axes: GaussianAxes,
        jumps: JumpAxis | None,
        spacing: AnyArray,
        levels: int | None,
    ):
        self.model, self.times, self.gaussian, self.jumps = model, times, axes, jumps
        self.spacing, self.levels = jnp.asarray(spacing, times.dtype), levels
        variances = jax.vmap(model.log_covariance)(times)
        spot, strike = (
            jnp.exp(axes.log_growth(loadings) - variances[:, i, i, None] / 2)
            for i, loadings in enumerate(axes.loadings)
        )
        rows = None
        if jumps is not None:
            rows, spikes = jumps.transitions()
            spot = (spot[:, :, None] * spikes[:, None]).reshape(len(times), -1)
            strike = jnp.repeat(strike, jumps.size, axis=1)
        self.transitions, self.multipliers = (axes.transitions, rows), (spot, strike)

    @property
    def sizes(self) -> tuple[int, ...]:
        return self.gaussian.sizes + (() if self.jumps is None else (self.jumps.size,))

    @property
    def nodes(self) -> int:
        return math.prod(self.sizes)

    def expect(self, step: Steps, values: Values) -> Values:
        shape, (matrices, jumps) = values.shape, self.with_rows(step)
        if jumps is not None:
            matrices += (jnp.broadcast_to(jumps, (self.nodes // len(jumps), *jumps.shape)),)
        values = transit(matrices[0][0], values.reshape(self.sizes[0], -1))
        for rows in matrices[1:]:
            values = transit(rows, values.reshape(*rows.shape[:2], -1))
        return values.reshape(shape)

    def with_rows(self, step: Steps) -> tuple[Rows, JumpRows | None]:
        gaussian, jumps = step
        return gaussian if isinstance(gaussian, tuple) else self.gaussian.rows(gaussian), jumps

    def written_out(self) -> "ProductGrid":
        gaussian, jumps = self.transitions
        if (
            isinstance(gaussian, tuple)
            or len(gaussian) * self.gaussian.row_numbers > WRITTEN_NUMBERS
        ):
            return self
        steps = jax.vmap(self.gaussian.rows)(gaussian), jumps
        return eqx.tree_at(
            lambda tree: tree.transitions,
            self,
            steps,
            is_leaf=lambda node: node is self.transitions,
        )

    def squared_rise(self, gain: Values) -> Values:
        # A jump axis has no smooth density to average over, so its nodes are points.
        return squared_rise(gain, self.gaussian.cells)

    def given(self, given: Given) -> "ProductGrid":
        """The tree of what a score leaves of the factors. Its multipliers lack the score's part."""
        axes = GaussianAxes(self.model, self.times, self.gaussian.sizes, self.spacing, given)
        return ProductGrid(self.model, self.times, axes, self.jumps, self.spacing, self.levels)

    def forward_multipliers(
        self, dates: Int[Array, " count"], deliveries: Float[Array, " count"]
    ) -> tuple[Float[Array, "count nodes"], ...]:
        """`multipliers` for the forwards of later deliveries, each as seen on one of the dates."""
        model, times, found = self.model, self.times[dates], []
        for exposures in jax.vmap(model.exposures, out_axes=1)(times, deliveries):
            loadings = self.gaussian.on_axes(exposures[:, : model.factors], dates)
            logs = self.gaussian.log_growth(loadings, dates)
            if self.jumps is not None:
                spikes = exposures[:, -1, None, None] * self.jumps.grid.levels[None, None]
                logs = (logs[:, :, None] + spikes).reshape(len(dates), -1)
            found.append(jnp.exp(logs - jax.vmap(model.log_mean)(times, exposures)[:, None]))
        return tuple(found)

    def payoffs(self, forward: Times, strike: Times) -> Float[Array, "dates nodes"]:
        return self.model.payoff_from(self.multipliers, forward[:, None], strike[:, None])

    def mean_payoffs(self, forward: Times, strike: Times) -> Times:
        return forward - strike

    def states(self, date: Date) -> Float[Array, "nodes dim"]:
        states = self.gaussian.states(date)
        if self.jumps is None:
            return states
        levels = jnp.tile(self.jumps.grid.levels, len(states))[:, None]
        return jnp.concatenate([jnp.repeat(states, self.jumps.size, axis=0), levels], axis=1)

    def locate(self, date: Date, states: States) -> Located:
        return self._locate(date, states, independent=False)

    def shares(self, date: Date, states: States) -> Float[Array, "count nodes"]:
        return as_matrix(self._locate(date, states, independent=True), self.nodes)

    def expected_shares(
        self, date: Date, earlier: States, key: PRNGKeyArray
    ) -> Float[Array, "count nodes"]:
        by_axis = self.gaussian.expected_shares(date, earlier[:, : self.model.factors])
        if self.jumps is not None:
            by_axis.append(self.jumps.expected_shares(date, earlier[:, -1], key))
        shares = by_axis[0]
        for axis in by_axis[1:]:
            shares = (shares[:, :, None] * axis[:, None, :]).reshape(len(earlier), -1)
        return shares

    def _locate(self, date: Date, states: States, *, independent: bool) -> Located:
        factors = states[:, : self.model.factors]
        places = self.gaussian.coordinates(date, factors, independent=independent)
        brackets = [bracket(*axis) for axis in places]
        if self.jumps is not None:
            brackets.append(self.jumps.bracket(states[:, -1]))
        nodes: Int[Array, "count corners"] = jnp.zeros((len(states), 1), jnp.int32)
        shares = jnp.ones((len(states), 1), states.dtype)
        for size, (left, along) in zip(self.sizes, brackets, strict=True):
            nodes = nodes * size + left[:, None]
            nodes = jnp.concatenate([nodes, nodes + 1], axis=1)
            shares = jnp.concatenate([shares * (1 - along[:, None]), shares * along[:, None]], 1)
        return nodes, shares
