"""What the induction needs of a contract: a grid of states, and one step back on it.

Values have the nodes on their first axis, and the contract's state on the others. Each date has a
move. It may be followed by an *event*, such as the end of a period, which has its own actions.
"""

import operator
from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
from jaxtyping import Array, Bool, Float, Int

from jaxswing.engine.chain import AbstractChain, Values
from jaxswing.shapes import EitherArray

Flags = Bool[EitherArray, " dates"]
PerNode = Float[Array, "*dates #nodes"]
Then = Callable[[Values], Values]


class Borrowed(NamedTuple):
    """Slices of one of a date's units that belong to other dates, and keep those dates' prices."""

    shares: Float[Array, "dates slices"]  # of that unit; the rest of it is the date's own
    gains: Float[Array, "dates slices nodes"]  # of a whole move at each slice's price


class Gains(NamedTuple):
    """The discounted cash from one unit of each quantity, at each node.

    For moves between levels, the quantities are the move up, and the move down if there is one.
    """

    moves: tuple[PerNode, ...]
    event: tuple[PerNode, ...] = ()
    borrowed: tuple[Borrowed, ...] | None = None  # one for each of `moves`

    @property
    def up(self) -> PerNode:
        return self.moves[0]

    @property
    def down(self) -> PerNode | None:
        return self.moves[1] if len(self.moves) > 1 else None

    def plus(self, slopes: "Gains", amounts: Float[Array, " nodes"]) -> "Gains":
        """These gains, moved by so many `slopes` at each node."""
        moves = slopes.of_nodes(lambda x: x * amounts.reshape(*(1,) * (x.ndim - 1), -1))
        return jax.tree.map(operator.add, self, moves)

    def between(self, first: Int[Array, ""], count: int) -> "Gains":
        """The gains at so many nodes, from the first."""

        def part(x: Array) -> Array:
            is_shared = x.shape[-1] == 1
            return x if is_shared else jax.lax.dynamic_slice_in_dim(x, first, count, x.ndim - 1)

        return self.of_nodes(part)

    def of_nodes(self, pick: Callable[[Array], Array]) -> "Gains":
        """The gains at some of the nodes. `pick` takes them from an array's last axis."""
        borrowed = self.borrowed and tuple(x._replace(gains=pick(x.gains)) for x in self.borrowed)
        return Gains(tuple(map(pick, self.moves)), tuple(map(pick, self.event)), borrowed)


class AbstractDated(eqx.Module):
    """Terms whose arrays have a first axis of dates. The other methods are for one date's terms."""

    live: eqx.AbstractVar[Flags]  # False on dates to skip, such as the spare ones of padding

    def on(self, date: Int[Array, ""] | int) -> Self:
        return jax.tree.map(lambda x: x[date], self)

    @property
    def two_way(self) -> bool:
        """Whether there are moves down, with a price of their own."""
        return False

    @property
    def has_event(self) -> Flags | None:
        """Whether an event follows the date's move. None if the contract has no events."""
        return None


class AbstractRule(AbstractDated):
    """A contract on a grid of states. Only shapes are static, so new terms compile nothing."""

    shape: eqx.AbstractVar[tuple[int, ...]]

    @abstractmethod
    def exercise(self, chain: AbstractChain, values: Values, gains: Gains, then: Then) -> Values:
        """The Bellman step: `then` of the values before the move, from those after it.

        A date that is not live changes nothing. `then` may be given one block of states at a time.
        """

    def before_event(self, later: Values, gains: Gains) -> Values:
        """The values before the date's event, from those after it."""
        raise NotImplementedError

    @property
    @abstractmethod
    def moves_tried(self) -> int:
        """The moves that the step tries from each state."""

    @property
    @abstractmethod
    def seconds(self) -> float:
        """The time of one state's step at one node, on the machine of docs/performance.md."""

    @property
    def has_dead_ends(self) -> bool:
        """Whether a value below `DEAD_END` stands for a state that cannot meet the terms."""
        return False

    @property
    def compiles_quickly(self) -> bool:
        """Whether the step's gradient runs well when it is compiled the quick way."""
        return True

    @property
    def takes_paths_last(self) -> bool:
        """Whether the step takes values with a last axis of paths, and is faster for it."""
        return False
