"""The actions of a swing with a waiting period. Its state ends with the dates left to wait."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxswing.contracts.grids.purchase import PurchaseRule
from jaxswing.contracts.volumes.sums import outside
from jaxswing.engine.chain import AbstractChain, Values
from jaxswing.engine.dynamics import Actions, PerState, Shares, State
from jaxswing.engine.rule import Flags, Gains
from jaxswing.engine.table import SECONDS_PER_ACTION, best_actions
from jaxswing.interpolation import Corners
from jaxswing.shapes import EitherArray


class WaitingRule(PurchaseRule):
    """A state from which the minimums are out of reach is a dead end."""

    counts: Float[EitherArray, " dates"]  # 1 on the contract's dates, and 0 on a fixing's own stage
    targets: Float[EitherArray, "dates 2"]
    waiting: int = eqx.field(static=True)

    @property
    def is_banded(self) -> bool:
        return False

    @property
    def has_event(self) -> Flags | None:
        return self.limits.closes > 0 if self.outer else None

    @property
    def slack(self) -> Array:
        return self.limits.slack + super().slack

    @property
    def reads(self) -> int:
        return (self.bands.whole.count + 2) * 2**self.parts

    @property
    def seconds(self) -> float:
        return SECONDS_PER_ACTION * (self.moves_tried + self.waiting) / (1 + self.waiting)

    def volume_range(self, state: State) -> tuple[PerState, PerState]:
        least, most = super().volume_range(state)
        is_free = state[-1] == 0
        return jnp.where(is_free, least, self.limits.low), jnp.where(is_free, most, self.limits.low)

    def actions(self, state: State) -> Actions:
        actions = self._with_wait(self.purchases(state), state)
        ends = self.with_outer(actions.ends, state, self.outer)
        return actions._replace(ends=self._by_wait(ends, actions.after[-1]))

    def event_actions(self, state: State) -> Actions:
        closed = self.period_end(state)
        return closed._replace(ends=self._by_wait(closed.ends, state[-1:]))

    def closing(self, state: State) -> tuple[PerState, ...]:
        return outside(state[:-1].sum(axis=0), *self.targets)

    def locate(self, state: State) -> Shares:
        sums = self.with_outer(self.levels_before(state), state, self.outer)
        return Shares.of(self._by_wait(sums, state[-1:]))

    def best_on_grid(self, chain: AbstractChain, values: Values, gains: Gains) -> Values:
        """States that wait have one action, so they are done apart from those that are free."""
        sums, flat = self.grid_sums(False), values.reshape(len(values), -1)

        def actions_at(wait: Float[Array, ""]) -> Actions:
            state = jnp.concatenate([sums, jnp.full_like(sums[:1], wait)])
            actions = self.on_grid(self._with_wait(self.purchases(state, on_grid=True), state))
            return actions._replace(ends=self._by_wait(actions.ends, actions.after[-1]))

        waits = jnp.arange(1 + self.waiting, dtype=values.dtype)
        idle = jax.vmap(actions_at, out_axes=-1)(waits[1:])
        idle = jax.tree.map(lambda x: jax.lax.collapse(x[..., :1, :, :], -2), idle)
        found = (best_actions(chain, flat, gains.moves, x) for x in (actions_at(waits[0]), idle))
        by_wait = [x.reshape(len(values), sums.shape[1], -1) for x in found]
        return jnp.concatenate(by_wait, axis=2).reshape(values.shape)

    def _with_wait(self, actions: Actions, state: State) -> Actions:
        """Any volume above the minimum starts the wait."""
        (volume,), needed = actions.quantities, self.limits.feasible(state[:-1])[0]
        is_taken = volume > self.limits.low + self.slack
        left = jnp.where(is_taken, self.waiting, (state[-1:] - self.counts).clip(0.0))
        barred = jnp.where(volume < needed[None] - self.slack, 1.0, actions.barred)
        return actions._replace(after=actions.after.at[-1].set(left), barred=barred)

    def _by_wait(self, corners: Corners, left: Float[Array, "actions count"]) -> Corners:
        states = corners.states * (1 + self.waiting) + left.astype(jnp.int32)[None]
        return corners._replace(states=states)
