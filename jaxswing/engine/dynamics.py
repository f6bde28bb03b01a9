"""A contract at real states: its actions, where they lead, and the quantities that they earn.

A policy follows these on paths. A rule that searches its grid is built from the same terms.
"""

from abc import abstractmethod
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxswing.engine.choice import BARRED, DEAD_END, rounding_of
from jaxswing.engine.rule import AbstractDated, PerNode
from jaxswing.interpolation import Corners, Stencil
from jaxswing.numerics import matmul, staged
from jaxswing.shapes import EitherArray

# A column for each path, or for each point of a grid. Each product says what the parts are.
State = Float[EitherArray, "parts count"]
PerState = Float[EitherArray, " count"]
PerAction = Float[EitherArray, "actions count"]
# If the nodes are basis functions, each path has a weight for all of them, and no indices.
Nodes = Stencil | tuple[None, Float[Array, "paths nodes"]]


class Actions(NamedTuple):
    """The actions among which the best must be. The first wins a tie."""

    quantities: tuple[PerAction, ...]
    after: Float[EitherArray, "parts actions count"]
    ends: Corners  # where `after` lies on the grid
    barred: PerAction  # 0 if the action is allowed, and more the worse it is


class Choice(NamedTuple):
    """One action from each state."""

    action: Int[Array, " count"]
    quantities: tuple[PerState, ...]
    after: State
    is_allowed: Bool[Array, " count"]  # False if no action keeps the terms


class Shares(NamedTuple):
    """The flattened grid states of some sweeps, and the weights that make real states of them."""

    sweeps: Int[Array, " pieces"]
    states: Int[Array, "pieces paths corners"]
    weights: Float[Array, "pieces paths corners"]

    @staticmethod
    def of(corners: Corners) -> "Shares":
        """Corners on the grid of the only sweep."""
        flat = (x.reshape(-1, x.shape[-1]).T[None] for x in corners)
        return Shares(jnp.zeros(1, jnp.int32), *flat)


class Continuation(NamedTuple):
    """One date's continuation values, and where each path lies among their nodes."""

    values: Float[Array, "sweeps nodes ..."]
    nodes: Nodes

    @staticmethod
    def by_path(values: Float[Array, "sweeps paths ..."]) -> "Continuation":
        """Values that have a node for each path."""
        own = jnp.arange(values.shape[1], dtype=jnp.int32)[:, None]
        return Continuation(values, (own, jnp.ones(own.shape, values.dtype)))

    def at(
        self, sweeps: Int[Array, " pieces"], states: Int[Array, "pieces paths corners"]
    ) -> Float[Array, "pieces paths corners"]:
        table, (nodes, shares) = self.values.reshape(*self.values.shape[:2], -1), self.nodes
        if nodes is None:
            every = jax.vmap(matmul, (None, 0))(shares, table)
            return every[sweeps[:, None, None], jnp.arange(len(shares))[None, :, None], states]
        found = table[sweeps[:, None, None, None], nodes[None, :, None], states[..., None]]
        return (found * shares[None, :, None]).sum(axis=3)

    def weighted(self, shares: Shares) -> Float[Array, "pieces paths corners"]:
        return self.at(shares.sweeps, shares.states) * shares.weights


class AbstractDynamics(AbstractDated):
    """A contract's true terms. The first quantity is the volume, or the move up if `two_way`."""

    @property
    @abstractmethod
    def reads(self) -> int:
        """About how many states of the grid one decision reads."""

    @abstractmethod
    def locate(self, state: State) -> Shares:
        """Where states before the move lie on the grid."""

    @abstractmethod
    def is_possible(self, state: State) -> Bool[Array, " count"]:
        """Whether earlier dates can lead to these states, and later ones can meet the terms."""

    @abstractmethod
    def idle(self, state: State) -> tuple[PerState, PerState]:
        """The volume of a holder who does as little as is allowed; and if nothing were forced."""

    def actions(self, state: State) -> Actions:
        raise NotImplementedError

    def event_actions(self, state: State) -> Actions:
        """The actions of the date's event, from states after its move."""
        raise NotImplementedError

    def closing(self, state: State) -> tuple[PerState, ...]:
        """The quantities that are earned if the contract ends in these states."""
        return ()

    def best_move(self, state: State, values: Continuation, gains: tuple[PerNode, ...]) -> Choice:
        return best_choice(self.live, self.actions(state), values, gains)

    def best_event(self, state: State, values: Continuation, gains: tuple[PerNode, ...]) -> Choice:
        return best_choice(self.live, self.event_actions(state), values, gains)

    def volume(self, quantities: tuple[PerState, ...]) -> PerState:
        return quantities[0] - quantities[1] if self.two_way else quantities[0]


def best_choice(
    live: Bool[Array, ""], actions: Actions, values: Continuation, gains: tuple[PerNode, ...]
) -> Choice:
    """The best action on each path. Quantities past the last gain have no part in the choice."""

    def worths() -> tuple[PerAction, Actions]:
        ends = values.weighted(Shares.of(actions.ends))[0].T.reshape(actions.ends.states.shape)
        cash = (gain[None] * x for gain, x in zip(gains, actions.quantities, strict=False))
        return sum(cash, ends.sum(axis=0) - BARRED * actions.barred), actions

    worth, (quantities, after, _, _) = staged(live, worths)
    top, order = worth.max(axis=0, keepdims=True), jnp.arange(len(worth), dtype=jnp.int32)[:, None]
    best = jnp.where(worth >= top - rounding_of(top, top), order, len(worth) - 1).min(axis=0)
    quantities, after = jax.tree.map(
        lambda x: x[..., best, jnp.arange(len(best))], (quantities, after)
    )
    return Choice(best, quantities, after, top[0] > DEAD_END)
