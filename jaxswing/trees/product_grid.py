"""A tree whose nodes are a product of axes, and whose transition is applied axis by axis."""

import itertools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxswing.engine.chain import Values
from jaxswing.models.base import AbstractFactorModel, States
from jaxswing.trees.axes import AbstractAxes, Rows
from jaxswing.trees.base import AbstractTree, Date, Times
from jaxswing.trees.gaussian_axes import GaussianAxes
from jaxswing.trees.kink import Setting, kink_correction, kink_setting


class ProductGrid(AbstractTree):
    """The tree that `ProductTree` builds. The first group of axes is the Gaussian one."""

    model: AbstractFactorModel
    times: Times
    groups: tuple[AbstractAxes, ...]
    steps: tuple[Rows, Setting]
    weights: Float[Array, "dates nodes"]
    multipliers: Float[Array, "2 dates nodes"]

    def __init__(self, model: AbstractFactorModel, times: Times, groups: tuple[AbstractAxes, ...]):
        self.model, self.times, self.groups = model, times, groups
        rows, self.weights = groups[0].transitions()
        for more, weights in (group.transitions() for group in groups[1:]):
            rows += more
            self.weights = (self.weights[:, :, None] * weights[:, None]).reshape(len(times), -1)
        multipliers = jax.vmap(
            lambda date, time: model.multipliers(time, _states(groups, date)), out_axes=1
        )(jnp.arange(len(times)), times)
        # The tree's mean spot is then the forward itself, so swaps and parities are exact.
        self.multipliers = multipliers / (multipliers * self.weights).sum(axis=2, keepdims=True)
        # Where they differ by rounding alone, as today, a kink is not spread over any nodes.
        spread = jnp.ptp(jax.lax.stop_gradient(multipliers), axis=2).max(axis=0)
        assert isinstance(groups[0], GaussianAxes)
        varies = spread > 1e3 * jnp.finfo(times.dtype).eps
        self.steps = rows, kink_setting(jnp.where(varies, groups[0].breadth, 0))

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(size for group in self.groups for size in group.sizes)

    def expect(self, step: tuple[Rows, Array], values: Values) -> Values:
        shape, parents = values.shape, 1
        for rows, size in zip(step[0], self.sizes, strict=True):
            values = rows.expect(values.reshape(parents, size, -1))
            parents *= size
        return values.reshape(shape)

    def kink(self, step: tuple[Rows, Array], gain: Values) -> Values:
        # The correction needs a smooth density, which a jump axis does not have.
        return kink_correction(gain, step[1], self.groups[0].sizes)

    def payoffs(self, forward: Times, strike: Times) -> Float[Array, "dates nodes"]:
        return self.model.payoff_from(self.multipliers, forward[:, None], strike[:, None])

    def states(self, date: Date) -> Float[Array, "nodes dim"]:
        return _states(self.groups, date)

    def _split(self, states: States) -> list[tuple[AbstractAxes, States]]:
        ends = list(itertools.accumulate(len(group.sizes) for group in self.groups))
        return list(zip(self.groups, jnp.split(states, ends[:-1], axis=1), strict=True))

    def locate(
        self, date: Date, states: States
    ) -> tuple[Int[Array, "count corners"], Float[Array, "count corners"]]:
        brackets = [b for group, part in self._split(states) for b in group.brackets(date, part)]
        nodes = jnp.zeros((len(states), 1), jnp.int32)
        shares = jnp.ones((len(states), 1), states.dtype)
        for size, (left, along) in zip(self.sizes, brackets, strict=True):
            nodes = nodes * size + left[:, None]
            nodes = jnp.concatenate([nodes, nodes + 1], axis=1)
            shares = jnp.concatenate([shares * (1 - along[:, None]), shares * along[:, None]], 1)
        return nodes, shares

    def expected_shares(
        self, date: Date, earlier: States, key: PRNGKeyArray
    ) -> Float[Array, "count nodes"]:
        shares = jnp.ones((len(earlier), 1), earlier.dtype)
        for index, (group, part) in enumerate(self._split(earlier)):
            for axis in group.expected_shares(date, part, jax.random.fold_in(key, index)):
                shares = (shares[:, :, None] * axis[:, None, :]).reshape(len(earlier), -1)
        return shares


def _states(groups: tuple[AbstractAxes, ...], date: Date) -> Float[Array, "nodes dim"]:
    states = groups[0].states(date)
    for group in groups[1:]:
        more = group.states(date)
        states = jnp.concatenate(
            [jnp.repeat(states, len(more), axis=0), jnp.tile(more, (len(states), 1))], axis=1
        )
    return states
