"""The table step: one date's best action, when any state may lead to any other.

It assumes nothing, so it serves every contract. It gathers the continuation value of each action,
which costs several times as much as the slices of the other steps.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxswing.engine.chain import AbstractChain
from jaxswing.engine.choice import BARRED, best_of
from jaxswing.engine.dynamics import Actions
from jaxswing.engine.rule import PerNode
from jaxswing.numerics import take

SECONDS_PER_ACTION = 6e-9

# Any axes after the states are carried along: no action changes them.
ByState = Float[Array, "nodes states ..."]


def best_actions(
    chain: AbstractChain, values: ByState, gains: tuple[PerNode, ...], actions: Actions
) -> ByState:
    """For each state that `actions` start from, the greatest cash plus continuation value.

    A state whose actions are all barred, or lead to dead ends, is a dead end too.
    """
    rest = (1,) * (values.ndim - 2)

    def by_state(row: Array) -> Array:
        return row.reshape(1, -1, *rest)

    def worth(action: Int[Array, ""]) -> ByState:
        quantities, _, ends, barred = jax.tree.map(lambda x: x[..., action, :], actions)
        found = -BARRED * by_state(barred)
        for states, weights in zip(*ends, strict=True):
            found += by_state(weights) * take(values, states, axis=1)
        for gain, quantity in zip(gains, quantities, strict=False):
            found += gain.reshape(-1, 1, *rest) * by_state(quantity)
        return found

    count, states = actions.barred.shape
    like = jnp.zeros((len(values), states, *values.shape[2:]), values.dtype)
    return best_of(chain, worth, count, like)
