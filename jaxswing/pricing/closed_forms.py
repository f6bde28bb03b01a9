"""The parts of a swing that need no tree."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxswing.checks import nan_unless, require_kind
from jaxswing.contracts.base import Cash
from jaxswing.contracts.swing import Swing
from jaxswing.contracts.volumes import PerDate
from jaxswing.market.market import Market
from jaxswing.models.base import AbstractFactorModel
from jaxswing.pricing.prepare import check_inputs
from jaxswing.pricing.sweep import Curves, inputs_valid


def swap(contract: Swing, market: Market) -> Float[Array, ""]:
    """The value of each date's minimum volume: Σ minimum × discount × ±(forward − strike)."""
    require_kind("contract", contract, Swing, "a Swing")
    require_kind("market", market, Market, "a Market")
    market.check(contract.times, contract.valuation_date)
    return _swap(contract.cash, market, contract.volumes.low)


def call_strip(contract: Swing, model: AbstractFactorModel, market: Market) -> Float[Array, ""]:
    """The value of one European option a date on maximum − minimum units; puts for a seller.

    When no total or period bound binds, the premium is `swap` plus this.
    """
    require_kind("contract", contract, Swing, "a Swing")
    require_kind("model", model, AbstractFactorModel, "a model with closed forms")
    check_inputs(contract, model, market)
    return _strip(model, contract.cash, market, contract.volumes.high - contract.volumes.low)


@jax.jit
def _swap(cash: Cash, market: Market, volume: PerDate) -> Float[Array, ""]:
    forward, discount = Curves.of(market, cash)
    return nan_unless(
        cash.is_valid(), cash.sign * (volume * discount * (forward - cash.strike)).sum()
    )


@eqx.filter_jit
def _strip(
    model: AbstractFactorModel, cash: Cash, market: Market, volume: PerDate
) -> Float[Array, ""]:
    curves = Curves.of(market, cash)
    strike = jnp.broadcast_to(cash.strike, cash.times.shape)
    options = jax.vmap(model.option_value, (0, 0, 0, None))(
        cash.times, curves.forward, strike, jnp.asarray(cash.sign)
    )
    return nan_unless(inputs_valid(model, cash, curves), (volume * curves.discount * options).sum())
