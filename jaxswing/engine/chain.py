"""The engine's view of uncertainty: nodes for each date and a conditional expectation."""

from abc import abstractmethod
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxswing.numerics import transit

Values = Float[Array, "nodes ..."]


class AbstractChain(eqx.Module):
    """A Markov chain with the same number of nodes on every date.

    `steps` has one entry per date along its first axis. Entry k leads from date k − 1 to date k.
    Entry 0 leads from the valuation date, where every node stands for the one known state.
    """

    steps: eqx.AbstractVar[PyTree]

    @abstractmethod
    def expect(self, step: Any, values: Values) -> Values:
        """The expectation of a date's `values`, seen from each node of the date before."""

    def kink(self, step: Any, gain: Values) -> Values | float:
        """What to add to max(gain, 0) for the part of the exercise boundary between nodes.

        Where the nodes are the only states, the plain maximum is exact.
        """
        return 0.0


class MatrixChain(AbstractChain):
    """A chain given by its transition matrices."""

    steps: Float[Array, "dates nodes nodes"]

    def expect(self, step: Float[Array, "nodes nodes"], values: Values) -> Values:
        return apply_matrix(step, values)


def apply_matrix(matrix: Float[Array, "rows nodes"], values: Values) -> Float[Array, "rows ..."]:
    """`matrix` times `values`, whatever axes follow the nodes."""
    flat = transit(matrix, values.reshape(values.shape[0], -1))
    return flat.reshape(-1, *values.shape[1:])


def certain_chain(dates: int, dtype: Any) -> MatrixChain:
    """The chain with one node a date, on which a premium is the intrinsic value."""
    return MatrixChain(jnp.ones((dates, 1, 1), dtype))
