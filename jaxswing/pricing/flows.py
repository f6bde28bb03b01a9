"""From payoffs to the discounted cash of moves, events and closing levels. This runs compiled."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxswing.contracts.banks import Settlement
from jaxswing.contracts.cash import Cash, StoreCash
from jaxswing.contracts.lattice import Lattice
from jaxswing.contracts.recut import Loans
from jaxswing.engine.rule import Borrowed, Gains
from jaxswing.numerics import safe_sqrt
from jaxswing.pricing.payoffs import Payoffs, PerDate, PerNode

# A shortfall is paid for, and make-up is refunded.
REFUNDED = Settlement(shortfall=-1.0, make_up=1.0, carry_forward=0.0, excess=0.0)
# The most by which a slice magnifies the surprises of the date that holds it.
MAX_RATIO = 20.0


class Flows(NamedTuple):
    """The discounted cash of a lattice's moves and of its closing levels."""

    gains: Gains
    final: Float[Array, "sweeps #nodes levels"]


def unit_gains(payoffs: Payoffs, discount: PerDate, cash: Cash) -> Gains:
    """The gains of one unit of volume."""
    earned = payoffs.net * (cash.sign * discount)[:, None]
    if cash.bill is not None:
        refund = bill_prices(payoffs, cash) * discount[:, None]
        return Gains(earned, None, refund[:, :, None] * np.array([[REFUNDED]], refund.dtype))
    if cash.store is None:
        return Gains(earned)
    held = _held(cash.store, discount)[0]
    return Gains(
        earned * (1 + cash.store.up_fuel)[:, None] + (held - cash.up_cost * discount)[:, None],
        -earned * (1 - cash.store.down_fuel)[:, None] - (held + cash.down_cost * discount)[:, None],
    )


def flows(
    gains: Gains,
    payoffs: Payoffs,
    discount: PerDate,
    cash: Cash,
    lattice: Lattice,
    bonus: tuple[PerDate, PerDate] | None = None,
) -> Flows:
    """`gains` are those of one unit of volume. They include any `bonus` on moves up and down."""
    down = None if gains.down is None else gains.down * lattice.down_volume[:, None]
    price = shortfall_prices(payoffs, cash, lattice)[None, :, None]
    final = -discount[-1] * (
        price * lattice.shortfall[:, None] + cash.excess * lattice.excess[:, None]
    )
    if cash.store is not None:
        final += cash.store.opening * _held(cash.store, discount)[1]
    moves = Gains(gains.up * lattice.up_volume[:, None], down, gains.event)
    if not lattice.loans:
        return Flows(moves, final)
    certain = payoffs._replace(net=payoffs.mean[:, None])
    means, borrowed = unit_gains(certain, discount, cash._replace(bill=None)), []
    # A lattice with loans has no fuel, so a move's gain follows the payoff one for one.
    surprise = (payoffs.net - certain.net) * discount[:, None]
    if payoffs.level is not None:
        size = payoffs.level * discount
    else:
        # No far node dominates the surprises below the mean.
        size = safe_sqrt(jnp.mean(jnp.minimum(surprise, 0.0) ** 2, axis=1))
    for way, loans in enumerate(lattice.loans):
        mean = (means.down if way and means.down is not None else means.up)[:, 0]
        mean = mean if bonus is None else mean + bonus[way]
        gain = _at_lenders_prices(loans, mean, (1, -1)[way] * cash.sign * surprise, size)
        volume = lattice.down_volume if way else lattice.up_volume
        borrowed.append(Borrowed(jnp.asarray(loans.shares), gain * volume[:, None, None]))
    return Flows(moves._replace(borrowed=tuple(borrowed)), final)


def _at_lenders_prices(
    loans: Loans, mean: PerDate, surprise: PerNode, size: PerDate
) -> Float[Array, "dates slices nodes"]:
    """A slice gains its lender's mean, and its holder's surprise scaled to the lender's size.

    Sizes are in proportion to the forward prices, so all of a slice's delta goes to its lender.
    """

    def by_slice(values: PerDate) -> Float[Array, "dates slices"]:
        none = jnp.zeros(loans.shares.shape, values.dtype)
        return none.at[loans.borrower, loans.slot].add(loans.weight * values[:, None])

    lent, own = by_slice(size), size[:, None]
    ratio = lent / jnp.maximum(own, lent / MAX_RATIO + float(jnp.finfo(own.dtype).tiny) ** 0.25)
    return by_slice(mean)[:, :, None] + ratio[:, :, None] * surprise[:, None]


def shortfall_prices(payoffs: Payoffs, cash: Cash, lattice: Lattice) -> Float[Array, " #nodes"]:
    """The penalty on a unit by which the total falls short."""
    if payoffs.strike is None:
        return jnp.reshape(cash.shortfall, 1)
    return cash.shortfall + cash.strike_share * payoffs.strike[lattice.rule.live[0].sum() - 1]


def bill_prices(payoffs: Payoffs, cash: Cash) -> PerNode:
    """What a year's end on each date would pay on a unit of shortfall."""
    bill, strike = cash.bill, payoffs.strike
    assert bill is not None
    if strike is None:
        sums = jax.ops.segment_sum(cash.strike * bill.weight, bill.year, len(bill.year))
        strike = (sums[bill.year] + bill.earlier)[:, None]
    return bill.share[:, None] * strike


def _held(store: StoreCash, discount: PerDate) -> tuple[PerDate, Float[Array, ""]]:
    """What a unit brings if it is just left in store: after each date, and before the first.

    Holding costs and the closing price are linear in the inventory, so they go with the moves.
    """

    def back(later: Array, date: tuple[Array, Array]) -> tuple[Array, Array]:
        after = later - date[0]
        return after * date[1], after

    closing, dates = store.closing_price * discount[-1], (store.holding * discount, store.keep)
    return jax.lax.scan(back, closing, dates, reverse=True)[::-1]
