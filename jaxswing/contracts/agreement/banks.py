"""The end of a contract year: the bill, and the make-up and carry-forward banks.

The state is (volume this year, make-up, carry-forward). A year's end rewrites it: the buyer draws
on a bank, the banks move, and the volume starts again from 0.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxswing.engine.chain import Foresight, Values
from jaxswing.engine.choice import best_of
from jaxswing.engine.rule import Flags, PerNode
from jaxswing.interpolation import Corners, Stencil, dense, stencil
from jaxswing.numerics import matmul
from jaxswing.shapes import AnyArray, EitherArray, namespace

ORDER = 4

Amounts = Float[Array, " count"]
Banks = Float[Array, "2 count"]  # make-up, and carry-forward


class Settlement(NamedTuple):
    """The volumes that a year's end settles."""

    shortfall: AnyArray  # paid for, and added to the make-up bank
    make_up: AnyArray  # drawn from that bank, and refunded
    carry_forward: AnyArray  # drawn from that bank, to lower the bill
    excess: AnyArray  # added to the carry-forward bank

    def applied_to(self, banks: AnyArray) -> AnyArray:
        moved = self.shortfall - self.make_up, self.excess - self.carry_forward
        return banks + namespace(self).stack(moved)


class BankGrid(NamedTuple):
    """The levels of one bank. Past the last, more in the bank is worth nothing."""

    levels: Float[EitherArray, "dates size"]  # padded with repeats of the last
    used: Int[EitherArray, " dates"]

    def around(self, amounts: Amounts) -> Stencil:
        inside = jnp.clip(amounts, self.levels[0], self.levels[-1])
        return stencil(self.levels, inside, ORDER, self.used)


def bank_corners(grids: tuple[BankGrid, ...], banks: Banks) -> Corners:
    """The combinations of levels, and their weights, that interpolate values at these banks."""
    found = Corners.of(grids[0].around(banks[0]))
    for grid, bank in zip(grids[1:], banks[1:], strict=True):
        found = found.by(Corners.of(grid.around(bank)), len(grid.levels))
    return found


def bank_weights(grids: tuple[BankGrid, ...], banks: Banks) -> Float[Array, "count combinations"]:
    """`bank_corners` as a weight for every combination."""
    found = jnp.ones_like(banks[0])[:, None]
    for grid, bank in zip(grids, banks, strict=True):
        weights = dense(grid.around(bank), len(grid.levels))
        found = (found[:, :, None] * weights[:, None]).reshape(len(bank), -1)
    return found


class YearEnd(eqx.Module):
    """Each date has the terms of its year. Volumes are net of those that the dates require."""

    due: Flags
    bill: Float[EitherArray, " dates"]
    base: Float[EitherArray, " dates"]
    limits: Float[EitherArray, "dates 2"]  # the most that the year can draw from each bank
    strides: Float[EitherArray, "dates 2"]  # the distance between the draws that are tried
    this_year: tuple[BankGrid, ...]
    next_year: tuple[BankGrid, ...]
    draws: int = eqx.field(static=True)

    def settlement(self, choice: Int[Array, ""], taken: Amounts, banks: Banks) -> Settlement:
        """One choice of draws. The first draws most, and the last keeps the base just in reach."""
        short, over = jnp.maximum(self.bill - taken, 0.0), jnp.maximum(taken - self.bill, 0.0)
        most = jnp.minimum(jnp.minimum(banks, self.limits[:, None]), jnp.stack([over, short]))
        wanted = self.strides * (self.draws - 1 - choice).astype(taken.dtype)
        wanted = jnp.where(choice < self.draws, wanted, jnp.maximum(self.base - self.bill, 0.0))
        make_up, carry = jnp.minimum(most, wanted[:, None])
        excess = jnp.maximum(taken - jnp.maximum(self.bill + make_up, self.base), 0.0)
        return Settlement(short - carry, make_up, carry, excess)

    def before(self, later: Values, taken: Amounts, gains: tuple[PerNode, ...]) -> Values:
        """The values before the year's end, at these volumes and every level of the banks."""
        levels = jnp.meshgrid(taken, *(grid.levels for grid in self.this_year), indexing="ij")
        taken, banks = levels[0].ravel(), jnp.stack([bank.ravel() for bank in levels[1:]])
        opening = later[:, 0].reshape(len(later), -1)

        def worth(choice: Int[Array, ""]) -> Float[Array, "nodes states"]:
            settled = self.settlement(choice, taken, banks)
            weights = bank_weights(self.next_year, settled.applied_to(banks))
            cash = (gain[:, None] * x[None] for gain, x in zip(gains, settled, strict=True))
            return sum(cash, matmul(opening, weights.T))

        like = later.reshape(len(later), -1)
        return best_of(Foresight(), worth, self.draws + 1, like).reshape(later.shape)

    def kink_shift(
        self, pairs: Int[Array, "pairs count"], taken: Amounts, rest: Array, banks: Banks
    ) -> Float[Array, "pairs count"]:
        """The volume to add to `taken` when reading these pairs of levels for these banks.

        Late in a year the value has a sharp kink where a bank runs out, at a volume that moves with
        the bank. Reading each level at the same distance from its own kink keeps that sharp, so
        that a policy stops where the real bank does.
        """
        make_up, carry = (grid.levels for grid in self.this_year)
        levels = jnp.stack([make_up[pairs // len(carry)], carry[pairs % len(carry)]])
        draws = jnp.minimum(banks, self.limits[:, None])
        gaps = jnp.minimum(levels, self.limits[:, None, None]) - draws[:, None]
        # One kink lies above the bill and one below. Follow the one that the year is heading for.
        below = (taken < self.bill - draws[1] / 2) & (draws[1] > 0)
        below &= (draws[0] == 0) | (taken + rest / 2 < self.bill)
        above = ~below & (taken < (self.bill + draws[0]) + jnp.abs(gaps[0]).max(axis=0))
        return jnp.where(below[None], -gaps[1], jnp.where(above[None], gaps[0], 0.0))
