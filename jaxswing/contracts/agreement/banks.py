"""The end of a contract year: the bill, and the make-up and carry-forward banks.

The buyer draws on a bank, the banks move, and the year's volume starts again from 0. Make-up that
expires is held in *slots*, one for each year in which some of it lapses, with the soonest first.
"""

import functools
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxswing.contracts.grids.purchase import Axis
from jaxswing.engine.chain import Foresight
from jaxswing.engine.choice import best_of
from jaxswing.engine.rule import Flags, PerNode
from jaxswing.interpolation import Corners, dense
from jaxswing.numerics import matmul
from jaxswing.shapes import AnyArray, EitherArray, lengthened

ORDER = 4
# The most interpolation weights that a year's end holds at once.
MOST_WEIGHTS = 20_000_000

Amounts = Float[Array, " count"]
Banks = Float[Array, "slots+1 count"]  # the slots of make-up, and then carry-forward


class Settlement(NamedTuple):
    """The volumes that a year's end settles."""

    shortfall: AnyArray  # paid for, and added to the make-up bank
    make_up: AnyArray  # drawn from that bank, and refunded
    carry_forward: AnyArray  # drawn from that bank, to lower the bill
    excess: AnyArray  # added to the carry-forward bank


def banks_after(banks: AnyArray, settled: tuple[AnyArray, ...], ageing: AnyArray) -> list[AnyArray]:
    """The next year's banks. `settled` is a `Settlement`, and then the draws on the later slots."""
    (shortfall, make_up, carry_forward, excess), later = settled[:4], settled[4:]
    draws = make_up - sum(later), *later
    left = [*(slot - draw for slot, draw in zip(banks, draws, strict=False)), shortfall]
    slots = [sum(share * x for share, x in zip(row, left, strict=True)) for row in ageing]
    return [*slots, banks[-1] + (excess - carry_forward)]


def bank_corners(axes: tuple[Axis, ...], banks: Banks) -> Corners:
    """The combinations of levels, and their weights, that interpolate values at these banks."""
    found = axes[0].around(banks[0], ORDER)
    for axis, bank in zip(axes[1:], banks[1:], strict=True):
        found = found.by(axis.around(bank, ORDER), len(axis.points))
    return found


def bank_weights(axes: tuple[Axis, ...], banks: Banks) -> Float[Array, "count combinations"]:
    """`bank_corners` as a weight for every combination."""
    found = jnp.ones_like(banks[0])[:, None]
    for axis, bank in zip(axes, banks, strict=True):
        levels, shares = axis.around(bank, ORDER)
        weights = dense((levels.T, shares.T), len(axis.points))
        found = (found[:, :, None] * weights[:, None]).reshape(len(bank), -1)
    return found


class YearEnd(eqx.Module):
    """Each date has the terms of its year. Volumes are net of `origin`."""

    due: Flags
    origin: Float[
        EitherArray, " dates"
    ]  # what the year's dates require, and any volume before them
    bill: Float[EitherArray, " dates"]
    base: Float[EitherArray, " dates"]
    limits: Float[EitherArray, "dates 2"]  # the most that the year can draw from each bank
    strides: Float[EitherArray, "dates 2"]  # the distance between the draws that are tried
    ageing: Float[EitherArray, "dates slots slots+1"]  # as in `AnnualTerms`
    this_year: tuple[Axis, ...]
    next_year: tuple[Axis, ...]
    draws: int = eqx.field(static=True)

    def settled(
        self, choice: Int[Array, ""], taken: Amounts, banks: Banks
    ) -> tuple[tuple[Amounts, ...], Banks]:
        """The quantities of one choice of draws, and the banks after it.

        The first choice draws most. The last draws what keeps the base just in reach.
        """
        short, over = jnp.maximum(self.bill - taken, 0.0), jnp.maximum(taken - self.bill, 0.0)
        most = jnp.minimum(_usable(banks, self.limits), jnp.stack([over, short]))
        wanted = self.strides * (self.draws - 1 - choice).astype(taken.dtype)
        wanted = jnp.where(choice < self.draws, wanted, jnp.maximum(self.base - self.bill, 0.0))
        make_up, carry = jnp.minimum(most, wanted[:, None])
        excess = jnp.maximum(taken - jnp.maximum(self.bill + make_up, self.base), 0.0)
        # A draw takes the oldest first.
        later = jnp.clip(make_up[None] - jnp.cumsum(banks[:-2], axis=0), 0.0, banks[1:-1])
        quantities = short - carry, make_up, carry, excess, *later
        return quantities, jnp.stack(banks_after(banks, quantities, self.ageing))

    def before(
        self,
        opening: Float[Array, "nodes combinations"],
        taken: Amounts,
        gains: tuple[PerNode, ...],
    ) -> Float[Array, "nodes count combinations"]:
        """The values before the year's end, from those at which the next year opens."""
        nodes, size = opening.shape
        chunks = math.ceil(len(taken) * size**2 / MOST_WEIGHTS)
        if chunks == 1:
            return self._before(opening, gains, taken)
        chunks = min(chunks, len(taken))
        parts = lengthened(taken, chunks * math.ceil(len(taken) / chunks)).reshape(chunks, -1)
        found = jax.lax.map(jax.checkpoint(functools.partial(self._before, opening, gains)), parts)
        return found.swapaxes(0, 1).reshape(nodes, -1, size)[:, : len(taken)]

    def _before(self, opening: Array, gains: tuple[PerNode, ...], taken: Amounts) -> Array:
        levels = jnp.meshgrid(taken, *(axis.points for axis in self.this_year), indexing="ij")
        totals, banks = levels[0].ravel(), jnp.stack([bank.ravel() for bank in levels[1:]])

        def worth(choice: Int[Array, ""]) -> Float[Array, "nodes states"]:
            quantities, left = self.settled(choice, totals, banks)
            cash = (gain[:, None] * x[None] for gain, x in zip(gains, quantities, strict=True))
            return sum(cash, matmul(opening, bank_weights(self.next_year, left).T))

        like = jnp.zeros((len(opening), len(totals)), opening.dtype)
        best = best_of(Foresight(), worth, self.draws + 1, like)
        return best.reshape(len(opening), len(taken), -1)

    def kink_shift(
        self, corners: Int[Array, "corners count"], taken: Amounts, rest: Array, banks: Banks
    ) -> Float[Array, "corners count"]:
        """The volume to add to `taken` when reading these combinations of levels for these banks.

        Late in a year the value has a sharp kink where a bank runs out, at a volume that moves with
        the bank. Reading each level at the same distance from its own kink keeps that sharp, so
        that a policy stops where the real bank does.
        """
        grid = jnp.meshgrid(*(axis.points for axis in self.this_year), indexing="ij")
        levels = _usable(jnp.stack([x.ravel() for x in grid]), self.limits)
        draws = _usable(banks, self.limits)
        gaps = levels[:, corners] - draws[:, None]
        # One kink lies above the bill and one below. Follow the one that the year is heading for.
        below = (taken < self.bill - draws[1] / 2) & (draws[1] > 0)
        below &= (draws[0] == 0) | (taken + rest / 2 < self.bill)
        above = ~below & (taken < (self.bill + draws[0]) + jnp.abs(gaps[0]).max(axis=0))
        return jnp.where(below[None], -gaps[1], jnp.where(above[None], gaps[0], 0.0))


def _usable(banks: Banks, limits: Float[Array, " 2"]) -> Float[Array, "2 count"]:
    """The most that this year can draw of make-up, and of carry-forward."""
    return jnp.minimum(jnp.stack([sum(banks[1:-1], banks[0]), banks[-1]]), limits[:, None])
