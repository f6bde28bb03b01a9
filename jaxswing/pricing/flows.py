"""From payoffs to the discounted cash of a lattice's moves and closing states."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxswing.contracts.cash import Cash, Payoffs, PerDate, PerNode, PerQuantity
from jaxswing.contracts.lattice import Lattice, Transfers
from jaxswing.engine.rule import Borrowed, Gains
from jaxswing.market.market import Prices, discounts
from jaxswing.models.base import AbstractModel
from jaxswing.numerics import safe_sqrt
from jaxswing.shapes import AnyArray

# The most by which a slice magnifies the surprises of the date that holds it.
MAX_RATIO = 20.0


class Curves(NamedTuple):
    """The forward price of each date, and the discount of its payment."""

    forward: PerDate
    discount: PerDate

    @classmethod
    def of(cls, prices: Prices, cash: Cash) -> "Curves":
        return cls(prices.forward, discounts(prices.rate, cash.payment))


def inputs_valid(model: AbstractModel, cash: Cash, curves: Curves) -> Bool[Array, ""]:
    valid = jnp.all(model.is_valid() & cash.is_valid() & model.allows_forward(curves.forward))
    if cash.observed is not None:
        valid &= jnp.all(model.allows_forward(cash.observed.forward))
    return valid


class Flows(NamedTuple):
    """The discounted cash of a lattice's moves, and of the states after its last date."""

    gains: Gains
    final: Float[Array, "sweeps #nodes *#shape"]
    per_index: Gains | None = None  # the slopes of the gains in the index, if fixings overlap

    def final_values(self, lattice: Lattice) -> Float[Array, "sweeps nodes *shape"]:
        shape = lattice.sweeps, self.gains.up.shape[1], *lattice.rule.shape
        return jnp.broadcast_to(self.final, shape)


def unit_gains(
    payoffs: Payoffs, discount: PerDate, cash: Cash, bonus: PerQuantity | None = None
) -> tuple[PerQuantity, AnyArray]:
    """The prices that decisions are made on, with any `bonus`, and the cash that they leave out."""
    prices = cash.prices(payoffs, discount)
    if bonus is not None:
        prices = jax.tree.map(lambda price, more: price + more[:, None], prices, bonus)
    return cash.tariff.for_induction(prices, cash)


def flows(
    payoffs: Payoffs,
    discount: PerDate,
    cash: Cash,
    lattice: Lattice,
    bonus: PerQuantity | None = None,
) -> Flows:
    found = _flows(payoffs, discount, cash, lattice, bonus)
    if cash.fixing is None or cash.fixing.forks is None:
        return found

    def at(index: float) -> Gains:
        strike = index * jnp.asarray(cash.slope)[:, None]
        spot = None if payoffs.spot is None else 0 * strike
        moved = payoffs._replace(net=-strike, mean=0 * discount, strike=strike, spot=spot)
        return _flows(moved, discount, cash, lattice, None).gains

    return found._replace(per_index=jax.tree.map(jnp.subtract, at(1.0), at(0.0)))


def _flows(
    payoffs: Payoffs, discount: PerDate, cash: Cash, lattice: Lattice, bonus: PerQuantity | None
) -> Flows:
    (moves, event, closing), constant = unit_gains(payoffs, discount, cash, bonus)
    spread = (1,) * len(lattice.rule.shape)
    final = jnp.full((lattice.sweeps, 1, *spread), constant, discount.dtype)
    for price, quantity in zip(closing, lattice.closing, strict=True):
        final += price[cash.last].reshape(1, -1, *spread) * quantity[:, None]
    gains = Gains(tuple(price * lattice.unit for price in moves), event)
    if not lattice.transfers:
        return Flows(gains, final)
    certain = payoffs._replace(net=payoffs.mean[:, None])
    means, borrowed = unit_gains(certain, discount, cash, bonus)[0].moves, []
    # On a recut lattice, a move's gain follows the payoff one for one.
    surprise = cash.tariff.sign * (payoffs.net - certain.net) * discount[:, None]
    if payoffs.level is not None:
        size = payoffs.level * discount
    else:
        # Prices have a long upper tail, so the surprises below the mean are the steadier measure.
        size = safe_sqrt(jnp.mean(jnp.minimum(cash.tariff.sign * surprise, 0.0) ** 2, axis=1))
    for way, mean, transfers in zip((1, -1), means, lattice.transfers, strict=False):
        gain = _at_lenders_prices(transfers, mean[:, 0], way * surprise, size)
        borrowed.append(Borrowed(jnp.asarray(transfers.shares), gain * lattice.unit))
    return Flows(gains._replace(borrowed=tuple(borrowed)), final)


def _at_lenders_prices(
    transfers: Transfers, mean: PerDate, surprise: PerNode, size: PerDate
) -> Float[Array, "dates slices nodes"]:
    """A slice gains its lender's mean, and its holder's surprise scaled to the lender's size.

    Sizes are in proportion to the forward prices, so all of a slice's delta goes to its lender.
    """

    def by_slice(values: PerDate) -> Float[Array, "dates slices"]:
        none = jnp.zeros(transfers.shares.shape, values.dtype)
        return none.at[transfers.borrower, transfers.slot].add(transfers.weight * values[:, None])

    lent, own = by_slice(size), size[:, None]
    ratio = lent / jnp.maximum(own, lent / MAX_RATIO + float(jnp.finfo(own.dtype).tiny) ** 0.25)
    return by_slice(mean)[:, :, None] + ratio[:, :, None] * surprise[:, None]
