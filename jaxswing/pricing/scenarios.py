"""Paths of a model, and what a holder sees and earns on them. This all runs compiled."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxswing.contracts.cash import Cash, Payoffs
from jaxswing.engine.value_function import Date
from jaxswing.methods.least_squares.basis import Basis, Seen
from jaxswing.models.base import AbstractFactorModel, AbstractModel, States
from jaxswing.numerics import staged
from jaxswing.pricing.indices import Memory
from jaxswing.pricing.payoffs import Paths, PerDate, net_from, on_paths


def sample_paths(
    model: AbstractModel, times: PerDate, key: PRNGKeyArray, count: int, paired: bool = False
) -> Paths:
    """Exact simulations of the model's state. If they are `paired`, neighbours are antithetic."""
    step = model.advance_in_pairs if paired else model.advance

    def advance(states: States, date: tuple[PRNGKeyArray, Array, Array]) -> tuple[States, States]:
        key, start, end = date
        return (step(key, states, start, end),) * 2

    starts = jnp.concatenate([jnp.zeros_like(times[:1]), times[:-1]])
    first = jnp.broadcast_to(model.initial_state(), (count, model.dim))
    return jax.lax.scan(advance, first, (jax.random.split(key, len(times)), starts, times))[1]


class Observer(NamedTuple):
    """Turns states into what a regression sees."""

    model: AbstractModel
    cash: Cash
    forward: PerDate

    def payoffs(self, paths: Paths) -> Payoffs:
        return on_paths(self.model, self.cash, self.forward, paths)

    def seen(self, date: Date, states: States, memory: Memory | None) -> Seen:
        """The regressors are the model's state, and what an index has observed before the date."""
        model, cash, forward = self.model, self.cash, self.forward[date]
        if cash.nomination is None:
            return Seen(
                states.T, model.payoff(cash.times[date], states, forward, cash.strike[date])
            )
        assert isinstance(model, AbstractFactorModel)
        multipliers = model.multipliers(cash.decided[date], states, cash.times[date])
        payoff = net_from(model, cash, multipliers, forward, cash.strike[date])
        if memory is None or cash.slope is None:
            return Seen(states.T, payoff)
        return Seen(jnp.concatenate([states.T, memory]), payoff - cash.slope[date] * memory[0])

    def seen_at(
        self, date: Date, states: Float[Array, "draws count dim"], memory: Memory | None
    ) -> Seen:
        """`seen`, for several states of each path."""
        regressors, payoff = jax.vmap(lambda x: self.seen(date, x, memory))(states)
        return Seen(regressors.swapaxes(0, 1), payoff)

    def earlier(self, paths: Paths) -> Paths:
        """The states from which those of each date came."""
        first = jnp.broadcast_to(self.model.initial_state(), paths[:1].shape)
        return jnp.concatenate([first, paths[:-1]])

    def alternatives(
        self, date: Date, earlier: States, key: PRNGKeyArray, pairs: int
    ) -> Float[Array, "draws count dim"]:
        """Antithetic pairs of fresh draws of a date's states, from those of the date before."""
        model, times, count = self.model, self.cash.decided, len(earlier)
        start = jnp.where(date > 0, times[date - 1], 0.0)
        repeated = jnp.broadcast_to(earlier[None, :, None], (pairs, count, 2, model.dim))
        key, flat = jax.random.fold_in(key, date), repeated.reshape(-1, model.dim)
        states = model.advance_in_pairs(key, flat, start, times[date]).reshape(repeated.shape)
        return states.swapaxes(1, 2).reshape(2 * pairs, count, model.dim)

    def with_surprises(
        self,
        date: Date,
        basis: Basis,
        paths: Paths,
        payoffs: Payoffs,
        key: PRNGKeyArray,
        pairs: int,
    ) -> tuple[Float[Array, "functions paths"], Float[Array, "paths functions"]]:
        """A date's basis functions on each path; and those less their conditional mean."""
        is_live = date <= self.cash.last

        def draws() -> Seen:
            earlier = jnp.where(date > 0, paths[date - 1], self.model.initial_state()[None])
            states = jnp.concatenate(
                [paths[date][None], self.alternatives(date, earlier, key, pairs)]
            )
            return self.seen_at(date, states, payoffs.memory_on(date))

        seen = staged(is_live, draws)
        functions = staged(is_live, lambda: jnp.stack(basis.functions(seen)))
        return functions[:, 0], (functions[:, 0] - functions[:, 1:].mean(axis=1)).T
