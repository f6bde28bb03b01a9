"""The engine's view of uncertainty: nodes for each date and a conditional expectation."""

from abc import abstractmethod
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxswing.numerics import transit
from jaxswing.shapes import EitherArray

Values = Float[Array, "nodes ..."]


class Forks(NamedTuple):
    """Runs of dates on which a chain has one more state than its nodes hold.

    That state stays put over the run, so the run is swept once for each of its values, the
    branches. Values after the run have the branch in place of a state that has lapsed by then.
    """

    dates: Int[EitherArray, "forks longest"]
    inside: Bool[EitherArray, "forks longest"]  # False where a shorter run is padded
    outside: Bool[EitherArray, " dates"]
    after: Int[EitherArray, " dates"]  # the run that starts on the next date, from 1; 0 for none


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

    @property
    def forks(self) -> Forks | None:
        """A chain that has any also gives `branches`, `branch` and `joined`."""
        return None

    @property
    def branches(self) -> int:
        raise NotImplementedError

    def branch(self, values: Values, branch: Int[Array, ""]) -> Values:
        """The values after a fork's last date, on one branch."""
        raise NotImplementedError

    def joined(self, transition: PyTree, values: Values, branch: Int[Array, ""]) -> Values:
        """One branch's part of the values before a fork. `transition` is that of its first date."""
        raise NotImplementedError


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
