"""What a holder does on some paths, and what that earns. This all runs compiled."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxswing.contracts.cash import Cash, Payoffs, PerDate, PerQuantity
from jaxswing.engine.dynamics import AbstractDynamics, Continuation, State
from jaxswing.engine.value_function import Date
from jaxswing.shapes import EitherArray

ByDate = Float[Array, "dates paths"]


class Trajectory(NamedTuple):
    """Each array has a first axis of dates, or holds one date. The paths are on the last axis."""

    state: Float[Array, "dates parts paths"]  # before the date's decision
    action: Int[Array, "dates paths"]
    quantities: PerQuantity
    is_allowed: Bool[Array, "dates paths"]  # False where every action leads to a dead end

    def earnings(self, payoffs: Payoffs, discount: PerDate, cash: Cash) -> ByDate:
        return cash.earned(self.quantities, payoffs, discount)


class Holder(NamedTuple):
    """A contract's true terms on every date, and the state in which it opens."""

    dynamics: AbstractDynamics
    opening: Float[Array, " parts"]
    events: Int[EitherArray, " events"]  # the dates that have one, and then spare entries
    hedge: Float[EitherArray, " dates"]  # volumes whose surprises are taken off the cash on paths

    def start(self, paths: int) -> State:
        return jnp.repeat(self.opening[:, None], paths, axis=1)

    def act(
        self, date: Date, state: State, moved: Continuation, later: Continuation, gains: PerQuantity
    ) -> tuple[State, Trajectory]:
        """One date's best move and event, on the values after each, and the state that follows.

        `gains` are the date's own.
        """
        day = self.dynamics.on(date)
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
