"""What a holder does on some paths, and what that earns. This all runs compiled."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxswing.checks import on_device
from jaxswing.contracts.base import AbstractContract
from jaxswing.contracts.cash import Cash, Payoffs, PerQuantity
from jaxswing.contracts.lattice import Lattice
from jaxswing.contracts.terms import AbstractTerms
from jaxswing.engine.dynamics import AbstractDynamics, Continuation, State
from jaxswing.methods.base import Date
from jaxswing.models.base import AbstractModel, States
from jaxswing.pricing.padding import with_spare_dates
from jaxswing.pricing.payoffs import Paths, PerDate

ByDate = Float[Array, "dates paths"]


class Trajectory(NamedTuple):
    """Each array has a first axis of dates, or holds one date. The paths are on the last axis."""

    state: Float[Array, "dates parts paths"]  # before the date's decision
    action: Int[Array, "dates paths"]
    quantities: PerQuantity
    is_allowed: Bool[Array, "dates paths"]  # False where every action leads to a dead end

    def earnings(self, payoffs: Payoffs, discount: PerDate, cash: Cash) -> ByDate:
        """Each date's discounted cash: quantities times prices."""
        moves, event, closing = jax.tree.map(
            jnp.multiply, self.quantities, cash.prices(payoffs, discount)
        )
        is_last = (jnp.arange(len(discount), dtype=jnp.int32) == cash.last)[:, None]
        return sum([*moves[1:], *event, *(jnp.where(is_last, x, 0.0) for x in closing)], moves[0])


class Holder(NamedTuple):
    """A contract's true terms on every date, and the state in which it opens."""

    dynamics: AbstractDynamics
    opening: Float[Array, " parts"]

    @staticmethod
    def of(contract: AbstractContract, terms: AbstractTerms, padded: Lattice) -> "Holder":
        dynamics = terms.dynamics(contract.layout(terms), padded.rule.shape)
        dynamics = jax.device_put(with_spare_dates(dynamics, len(padded.base)))
        return Holder(dynamics, on_device(terms.opening_state()))

    def start(self, paths: int) -> State:
        return jnp.repeat(self.opening[:, None], paths, axis=1)

    def act(
        self, date: Date, state: State, moved: Continuation, later: Continuation, gains: PerQuantity
    ) -> tuple[State, Trajectory]:
        """One date's best move and event, on the values after each, and the state that follows."""
        day, gains = jax.tree.map(lambda x: x[date], (self.dynamics, gains))
        action, quantities, after, is_allowed = day.best_move(state, moved, gains.moves)
        settled = (jnp.zeros_like(state[0]),) * len(gains.event)
        if day.has_event is not None:
            idle = settled, after
            settled, after = jax.lax.cond(
                day.live & day.has_event,
                lambda: day.best_event(idle[1], later, gains.event)[1:3],
                lambda: idle,
            )
        earned = PerQuantity(quantities, settled, day.closing(after))
        earned = jax.tree.map(lambda x: jnp.where(day.live, x, 0.0), earned)
        return jnp.where(day.live, after, state), Trajectory(state, action, earned, is_allowed)


def sample_paths(model: AbstractModel, times: PerDate, key: PRNGKeyArray, count: int) -> Paths:
    """Exact simulations of the model's state."""

    def advance(states: States, date: tuple[PRNGKeyArray, Array, Array]) -> tuple[States, States]:
        key, start, end = date
        return (model.advance(key, states, start, end),) * 2

    starts = jnp.concatenate([jnp.zeros_like(times[:1]), times[:-1]])
    first = jnp.broadcast_to(model.initial_state(), (count, model.dim))
    return jax.lax.scan(advance, first, (jax.random.split(key, len(times)), starts, times))[1]
