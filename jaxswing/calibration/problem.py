"""Quotes on one scale, and the model's values for them with their derivatives.

An option's level is its implied volatility, however it was quoted. A contract's level is its
premium as a share of its flexible notional, which is of the same order.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxswing.calibration.forward_options import ForwardOptions
from jaxswing.calibration.least_squares import Linearised
from jaxswing.calibration.option_terms import OptionTerms, Terms
from jaxswing.calibration.parameters import Parameters, Point
from jaxswing.calibration.quotes import OptionQuote, Quote, SwingQuote
from jaxswing.contracts.base import Cash
from jaxswing.contracts.lattice import Lattice
from jaxswing.errors import InputError
from jaxswing.market.market import Market
from jaxswing.models.base import AbstractFactorModel, Scalar
from jaxswing.pricing import sweep
from jaxswing.pricing.prepare import prepare
from jaxswing.trees.base import AbstractMethod

PerQuote = Float[np.ndarray, " quotes"]


class QuotedContract(eqx.Module):
    cash: Cash
    market: Market
    lattice: Lattice
    method: AbstractMethod
    notional: Float[np.ndarray, ""]

    def evaluate(self, model: AbstractFactorModel) -> Scalar:
        curves = sweep.Curves.of(self.market, self.cash)
        return sweep.premium(model, self.cash, curves, self.lattice, self.method) / self.notional


@eqx.filter_jit
def _with_jacobian(
    block: ForwardOptions | QuotedContract, model: AbstractFactorModel, slopes: AbstractFactorModel
) -> tuple[Array, Array]:
    """A block's values, and their derivatives along the last axis of the model's `slopes`."""

    def along(slope: AbstractFactorModel) -> tuple[Array, Array]:
        return jax.jvp(block.evaluate, (model,), (slope,))

    return jax.vmap(along, in_axes=-1, out_axes=(None, -1))(slopes)


class Problem:
    """What a fit minimises: Σ weight × (the model's level − the quote's level)² / 2."""

    def __init__(
        self,
        parameters: Parameters,
        quotes: Sequence[Quote],
        market: Market,
        method: AbstractMethod | None,
    ):
        self.parameters, self.quotes, model = parameters, quotes, parameters.template
        self.is_option = np.array([isinstance(quote, OptionQuote) for quote in quotes])
        terms, contracts = [], []
        for k, quote in enumerate(quotes):
            with _naming(k, quote):
                if isinstance(quote, OptionQuote):
                    terms.append(Terms.of(quote, model, market))
                else:
                    contracts.append(_contract(quote, model, market, method))
        self.contracts = _sharing_programs(contracts)
        self.options = OptionTerms(terms) if terms else None
        self.notionals = np.array([contract.notional for contract in contracts])
        self.targets = np.array([quote.quoted for quote in quotes])
        self.targets[~self.is_option] /= self.notionals
        if self.options is not None:
            self.targets[self.is_option] = self.options.volatilities()
        weights = np.array([quote.weight for quote in quotes])
        if not weights.any():
            raise InputError("quotes: every weight is 0, so there is nothing to fit")
        self.weights = weights / weights[weights > 0].mean()

    def levels(self, point: Any) -> tuple[PerQuote, Float[np.ndarray, "quotes parameters"]]:
        """The model's level for each quote, and the Jacobian. An invalid model gives NaN."""
        point = jax.device_put(np.asarray(point, jnp.result_type(float)))
        model, slopes, valid = self.parameters.linearised(point)
        found = np.full(len(self.quotes), np.nan), np.full((len(self.quotes), len(point)), np.nan)
        if not valid:
            return found
        for row, contract in zip(np.flatnonzero(~self.is_option), self.contracts, strict=True):
            found[0][row], found[1][row] = _with_jacobian(contract, model, slopes)
        if self.options is not None:
            padded = _with_jacobian(self.options.batch, model, slopes)
            for whole, part in zip(found, padded, strict=True):
                whole[self.is_option] = self.options.unpadded(part)
        return found

    def linearised(self, point: Point) -> Linearised:
        levels, jacobian = self.levels(point)
        errors = np.sqrt(self.weights) * (levels - self.targets)
        return Linearised(errors @ errors / 2, errors, np.sqrt(self.weights)[:, None] * jacobian)

    def premiums(self, levels: PerQuote) -> tuple[PerQuote, PerQuote]:
        """The premium at each level, and its derivative in the level."""
        premiums, slopes = np.empty(len(levels)), np.empty(len(levels))
        premiums[~self.is_option] = levels[~self.is_option] * self.notionals
        slopes[~self.is_option] = self.notionals
        if self.options is not None:
            rows = self.is_option
            premiums[rows], slopes[rows] = self.options.premiums(levels[rows])
        return premiums, slopes


@contextmanager
def _naming(position: int, quote: Quote) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise type(error)(f"quotes[{position}] ({quote.name}): {error}") from None


def _contract(
    quote: SwingQuote, model: AbstractFactorModel, market: Market, method: AbstractMethod | None
) -> QuotedContract:
    contract = quote.contract
    layout, method = prepare(contract, model, market, method)
    if (obstacle := method.derivative_obstacle(model)) is not None:
        raise InputError(f"method: a fit needs the premium's derivatives, but {obstacle}")
    prices = np.asarray(market.forwards(contract.times), float) + float(model.shift)
    notional = ((contract.volumes.high - contract.volumes.low) * prices).sum()
    if not 0 < notional < np.inf:
        raise InputError("contract: has no flexible volume, so its premium says nothing of a model")
    return QuotedContract(contract.cash, market, layout.lattice, method, np.asarray(notional))


def _sharing_programs(contracts: list[QuotedContract]) -> list[QuotedContract]:
    """Pad contracts with as many dates to the same volume levels, since compiling costs most."""

    def padded(contract: QuotedContract) -> QuotedContract:
        lattice = contract.lattice
        if lattice.rule.period is not None:
            return contract
        levels = max(
            other.lattice.rule.shape[0]
            for other in contracts
            if other.lattice.rule.period is None and len(other.cash.times) == len(lattice.base)
        )
        more = [(0, 0), (0, levels - lattice.rule.shape[0])]
        wider: dict[str, Any] = {
            name: np.pad(getattr(lattice, name), more)
            for name in ("opening", "shortfall", "excess")
        }
        wider["rule"] = dataclasses.replace(lattice.rule, shape=(levels,))
        return dataclasses.replace(contract, lattice=dataclasses.replace(lattice, **wider))

    return [padded(contract) for contract in contracts]
