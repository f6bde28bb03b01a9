"""One axis's transitions, held as full matrices or as bands."""

import functools
from abc import abstractmethod
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxswing.numerics import matmul, transit
from jaxswing.trees.rows import narrow_rows, standard_axis, transition_rows
from jaxswing.trees.stencil import Diagonals, Offsets, Table, band_product, band_transposed

# A row may depend on the earlier axes of the first group, whose nodes are its "parents".
Block = Float[Array, "parents size rest"]


class AbstractRows(eqx.Module):
    """Leaves may have a first axis of dates. The methods are for one date's slice."""

    @abstractmethod
    def expect(self, values: Block) -> Block:
        """The expectation along this axis of the next date's values."""

    @abstractmethod
    def spread(self, weights: Block) -> Block:
        """Where the step along this axis carries these probabilities."""


class FullRows(AbstractRows):
    """Every weight of every row. With one parent, all parents share the matrix."""

    matrix: Float[Array, "*dates parents size size"]

    def expect(self, values: Block) -> Block:
        if len(values) == 1:
            return transit(self.matrix[0], values[0])[None]
        return transit(self.matrix, values)

    def spread(self, weights: Block) -> Block:
        return matmul(jnp.swapaxes(self.matrix, 1, 2), weights)


@functools.partial(jax.jit, static_argnums=0)  # traced once for both directions
def gaussian_rows(size: int, mean: Float[Array, " rows"], deviation: Float[Array, ""]) -> FullRows:
    return FullRows(transition_rows(standard_axis(size), mean, deviation).reshape(-1, size, size))


class BandedRows(AbstractRows):
    """`gaussian_rows`, for dates on most of which every node moves to its near neighbours alone.

    The other dates get their full rows each time that they need them, so nothing is truncated.
    """

    diagonals: Float[Array, "*dates stencil rows"]
    narrow: Bool[Array, "*dates"]  # whether the diagonals are the whole matrix
    mean: Float[Array, "*dates rows"]
    deviation: Float[Array, "*dates"]

    def __init__(
        self, size: int, mean: Float[Array, "dates rows"], deviation: Float[Array, "dates"]
    ):
        self.diagonals, self.narrow = narrow_rows(standard_axis(size), mean, deviation)
        self.mean, self.deviation = mean, deviation

    def expect(self, values: Block) -> Block:
        return self._apply(band_product, FullRows.expect, values)

    def spread(self, weights: Block) -> Block:
        return self._apply(band_transposed, FullRows.spread, weights)

    def _apply(
        self,
        by_band: Callable[[Diagonals, Table, Offsets], Table],
        in_full: Callable[[FullRows, Block], Block],
        block: Block,
    ) -> Block:
        arm = len(self.diagonals) // 2

        def narrow(table: Table) -> Table:
            return by_band(self.diagonals, table, tuple(range(-arm, arm + 1)))

        @jax.checkpoint
        def wide(table: Table) -> Table:
            rows = gaussian_rows(block.shape[1], self.mean, self.deviation)
            return in_full(rows, table.reshape(block.shape)).reshape(table.shape)

        table = block.reshape(len(self.mean), -1)
        return jax.lax.cond(self.narrow, narrow, wide, table).reshape(block.shape)
