"""The engine's view of uncertainty: nodes for each date and a conditional expectation."""

from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxswing.numerics import transit
from jaxswing.shapes import EitherArray

Values = Float[Array, "nodes ..."]


class Runs(NamedTuple):
    """Runs of consecutive dates."""

    dates: Int[EitherArray, "runs longest"]
    inside: Bool[EitherArray, "runs longest"]  # False where a shorter run, or none, is padded


class Itinerary(NamedTuple):
    """The dates of a layered chain, in runs with no renewal inside.

    A *fork* is a run after a renewal, on which the chain has one more state than its nodes hold.
    That state stays put, and lapses after the fork. So the fork is swept once for each of the
    state's values, the *branches*. The gains are affine in it.
    """

    runs: Runs  # of the dates that are in no fork
    renewal: Int[EitherArray, " runs"]  # the one that follows each run, from 1; 0 for none
    forks: Runs | None
    fork: Int[EitherArray, " runs"]  # the one that follows that renewal, from 1; 0 for none


class AbstractChain(eqx.Module):
    """A Markov chain with the same number of nodes on every date.

    `transitions` has a first axis of dates. Entry k leads from date k − 1 to date k.
    Entry 0 leads from the valuation date, where every node stands for the one known state.
    """

    transitions: eqx.AbstractVar[PyTree]

    @abstractmethod
    def expect(self, transition: PyTree, values: Values) -> Values:
        """The expectation of a date's `values`, seen from each node of the date before."""

    def written_out(self) -> Self:
        """The same chain, with whatever `expect` derives from a transition made for all dates.

        That pays if the chain is swept many times, and with no gradient.
        """
        return self

    def squared_rise(self, gain: Values) -> Values | None:
        """The square of how much `gain` rises across each node's cell.

        It is None where the nodes are the only states, so that the plain maximum is exact.
        """
        return None


class AbstractLayeredChain(AbstractChain):
    """Layers of one chain, between which a state moves only at a *renewal*.

    The layer varies slowest among the nodes, and `expect` is for the values of one layer. Into the
    date after a renewal it leaves them as they are, for the renewal takes that step.
    """

    renewals: eqx.AbstractVar[Int[Array, " dates"]]  # the one after each date, from 1; 0 for none
    itinerary: eqx.AbstractVar[Itinerary]

    @property
    @abstractmethod
    def layers(self) -> int: ...

    @abstractmethod
    def prepared(self, transition: PyTree) -> PyTree:
        """A date's transition, with the work that all layers share already done."""

    @abstractmethod
    def renewal(self, number: Int[Array, ""]) -> Callable[[Values], Values]:
        """The expectation across a renewal."""

    @abstractmethod
    def branches(self, number: Int[Array, ""]) -> tuple[Float[Array, "branches nodes"], ...]:
        """For the fork after a renewal: its extra state, and each branch's weight before it."""


class MatrixChain(AbstractChain):
    """A chain given by its transition matrices."""

    transitions: Float[Array, "dates nodes nodes"]

    def expect(self, transition: Float[Array, "nodes nodes"], values: Values) -> Values:
        return apply_matrix(transition, values)


class Foresight(AbstractChain):
    """Each node is a whole path, known in advance."""

    transitions: None = None

    def expect(self, transition: None, values: Values) -> Values:
        return values


def apply_matrix(matrix: Float[Array, "rows nodes"], values: Values) -> Float[Array, "rows ..."]:
    """`matrix` times `values`, whatever axes follow the nodes."""
    flat = transit(matrix, values.reshape(values.shape[0], -1))
    return flat.reshape(-1, *values.shape[1:])


def certain_chain(dates: int, dtype: DTypeLike) -> MatrixChain:
    """The chain with one node a date, on which a premium is the intrinsic value."""
    return MatrixChain(jnp.ones((dates, 1, 1), dtype))
