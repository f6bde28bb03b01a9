"""The parts of a swing that need no tree."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxswing.checks import nan_unless, require_kind
from jaxswing.contracts.cash import Cash
from jaxswing.contracts.fixing import Fixing
from jaxswing.contracts.swing.contract import Swing
from jaxswing.contracts.volumes.bounds import PerDate
from jaxswing.errors import InputError
from jaxswing.market.market import Market, Prices
from jaxswing.models.base import AbstractFactorModel
from jaxswing.pricing.flows import Curves, inputs_valid
from jaxswing.pricing.indices import mean_strikes
from jaxswing.pricing.padding import padded_cash
from jaxswing.pricing.premium import swap_value
from jaxswing.pricing.problem import check_inputs
from jaxswing.pricing.stages import in_stages
from jaxswing.shapes import lengthened, padded_dates


def swap(contract: Swing, market: Market) -> Float[Array, ""]:
    """The value of each date's minimum volume: Σ minimum × discount × ±(forward − strike)."""
    require_kind("contract", contract, Swing, "a Swing")
    require_kind("market", market, Market, "a Market")
    prices = market.resolve(contract.times, contract.calendar)
    return _swap(
        *_padded(contract, market, prices, contract.finite_range("swap", maximum=False)[0])
    )


def call_strip(contract: Swing, model: AbstractFactorModel, market: Market) -> Float[Array, ""]:
    """The value of one European option a date on maximum − minimum units; puts for a seller.

    When no total, period or waiting period binds, the premium is `swap` plus this.
    """
    require_kind("contract", contract, Swing, "a Swing")
    require_kind("model", model, AbstractFactorModel, "a model with closed forms")
    if isinstance(contract.strike, Fixing):
        raise InputError("strike: a Fixing has no closed form here; price() takes it")
    prices = check_inputs(contract, model, market)
    low, high = contract.finite_range("call_strip")
    return _strip(model, *_padded(contract, market, prices, high - low))


def _padded(
    contract: Swing, market: Market, prices: Prices, volume: PerDate
) -> tuple[Cash, Prices, PerDate]:
    cash, prices = in_stages(contract, None, market, prices)
    if contract.schedule is not None:
        volume = contract.schedule.by_stage(volume, 0.0)
    dates = padded_dates(len(volume))
    prices = prices._replace(forward=lengthened(prices.forward, dates))
    return padded_cash(cash, dates), prices, lengthened(volume, dates, 0)


@jax.jit
def _swap(cash: Cash, prices: Prices, volume: PerDate) -> Float[Array, ""]:
    forward, discount = Curves.of(prices, cash)
    net = forward - mean_strikes(cash, forward)
    return nan_unless(cash.is_valid(), swap_value(net, discount, cash, volume))


@eqx.filter_jit
def _strip(
    model: AbstractFactorModel, cash: Cash, prices: Prices, volume: PerDate
) -> Float[Array, ""]:
    curves = Curves.of(prices, cash)
    options = jax.vmap(model.option_value, (0, 0, 0, None, 0))(
        cash.decided, curves.forward, cash.strike, jnp.asarray(cash.tariff.sign), cash.times
    )
    return nan_unless(inputs_valid(model, cash, curves), (volume * curves.discount * options).sum())
