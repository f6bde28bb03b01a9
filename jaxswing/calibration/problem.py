"""Quotes on one scale, and the model's values for them with their derivatives.

An option's level is its implied volatility, however it was quoted. A contract's level is its
premium as a share of its flexible notional, which is of the same order.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxswing.calibration.contract_terms import Contract, Sweeps, stacked
from jaxswing.calibration.forward_options import ForwardOptions
from jaxswing.calibration.least_squares import Coordinates, Linearised
from jaxswing.calibration.option_terms import OptionTerms, Terms
from jaxswing.calibration.parameters import Parameters, Point
from jaxswing.calibration.past_prices import PastPrices
from jaxswing.calibration.quotes import OptionQuote, Quote
from jaxswing.errors import InputError, TooLargeError
from jaxswing.market.market import Market
from jaxswing.methods.base import AbstractMethod
from jaxswing.models.base import AbstractFactorModel, AbstractModel
from jaxswing.pricing.discrete import discrete_inputs

# A fit with a smaller error than this cannot be improved by another start.
EXACT = 1e-6
MAX_QUOTES = 5_000

PerQuote = Float[np.ndarray, " quotes"]
Levels = tuple[PerQuote, Float[np.ndarray, "quotes parameters"]]


@eqx.filter_jit
def _with_jacobian(
    block: ForwardOptions | Sweeps, model: AbstractModel, slopes: AbstractModel
) -> tuple[Array, Array]:
    """A block's values, and their derivatives along the last axis of the model's `slopes`."""

    def along(slope: AbstractModel) -> tuple[Array, Array]:
        return eqx.filter_jvp(block.evaluate, (model,), (slope,))

    return jax.vmap(along, in_axes=-1, out_axes=(None, -1))(slopes)


class Problem:
    """What a fit minimises: Σ weight × (the model's level − the quote's level)² / 2.

    A history adds minus its log likelihood, times the variance of a quote's error.
    """

    def __init__(
        self,
        parameters: Parameters,
        quotes: Sequence[Quote],
        market: Market,
        method: AbstractMethod | None,
        past: PastPrices | None = None,
        quote_error: float = 0.0,
    ):
        self.past, self.quote_error = past, quote_error
        self.parameters, self.quotes, model = parameters, quotes, parameters.template
        self.is_option = np.array([isinstance(quote, OptionQuote) for quote in quotes])
        terms, contracts, count = [], [], len(quotes)
        for k, quote in enumerate(quotes):
            with _naming(k, quote):
                if isinstance(quote, OptionQuote):
                    if not isinstance(model, AbstractFactorModel):
                        raise InputError("a Process has no formula for options; quote contracts")
                    terms.append(Terms.of(quote, model, market))
                    count += len(terms[-1].legs) - 1
                else:
                    contracts.append(Contract.of(quote, model, market, method))
                    _require_derivatives(parameters, contracts[-1])
            if count > MAX_QUOTES:
                raise TooLargeError(
                    f"quotes: the limit is {MAX_QUOTES:,} quotes, and each month of a strip "
                    f"counts as one; got {count:,} or more"
                )
        self.contracts = stacked(contracts)
        self.is_sampled = any(one.problem.is_sampled for one in contracts)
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
        # A fit usually ends on the point that it tried last.
        self._latest: tuple[bytes, Levels] | None = None

    def levels(self, point: Coordinates) -> Levels:
        """The model's level for each quote, and the Jacobian. An invalid model gives NaN."""
        point = np.asarray(point, jnp.result_type(float))
        if self._latest is None or point.tobytes() != self._latest[0]:
            self._latest = point.tobytes(), self._evaluate(jax.device_put(point))
        return self._latest[1]

    def _evaluate(self, point: Point) -> Levels:
        model, slopes, valid = self.parameters.linearised(point)
        found = np.zeros(len(self.quotes)), np.zeros((len(self.quotes), len(point)))
        if not valid:
            return found[0] + np.nan, found[1] + np.nan
        for owners, sweeps in self.contracts:
            rows = np.flatnonzero(~self.is_option)[owners]
            for whole, part in zip(found, _with_jacobian(sweeps, model, slopes), strict=True):
                np.add.at(whole, rows, (np.asarray(part).T / self.notionals[owners]).T)
        if self.options is not None:
            assert isinstance(model, AbstractFactorModel)
            values = _with_jacobian(self.options.batch, model, slopes)
            rows = self.is_option
            found[0][rows], found[1][rows] = self.options.model_volatilities(model, *values)
        return found

    def linearised(self, point: Coordinates) -> Linearised:
        levels, jacobian = self.levels(point)
        errors = np.sqrt(self.weights) * (levels - self.targets)
        value, more, slopes = self.history(point)
        return Linearised(
            errors @ errors / 2 + self.quote_error**2 * value,
            np.append(errors, self.quote_error * more),
            np.vstack([np.sqrt(self.weights)[:, None] * jacobian, self.quote_error * slopes]),
        )

    def history(self, point: Coordinates) -> Linearised:
        """Minus the log likelihood of the history. Without one, it has no errors."""
        if self.past is None:
            return Linearised(0.0, np.zeros(0), np.zeros((0, len(point))))
        return self.past.linearised(self.parameters, np.asarray(point))

    def misfit(self, value: float) -> float:
        """The size of the quotes' part of a value, by which to judge a change of it."""
        return value if self.past is None else self.weights.sum() * self.quote_error**2 / 2

    def is_exact(self, value: float) -> bool:
        return self.past is None and value < self.weights.sum() * EXACT**2 / 2

    def premiums(self, levels: PerQuote) -> tuple[PerQuote, PerQuote]:
        """The premium at each level, and its derivative in the level."""
        premiums, slopes = np.empty(len(levels)), np.empty(len(levels))
        premiums[~self.is_option] = levels[~self.is_option] * self.notionals
        slopes[~self.is_option] = self.notionals
        if self.options is not None:
            rows = self.is_option
            premiums[rows], slopes[rows] = self.options.premiums(levels[rows])
        return premiums, slopes


def _require_derivatives(parameters: Parameters, contract: Contract) -> None:
    if (flags := discrete_inputs(contract.problem)) is not None:
        leaves = jax.tree.leaves(flags.model, is_leaf=lambda leaf: leaf is None)
        for slot in parameters.slots:
            if leaves[slot.leaf]:
                raise InputError(
                    f"fit: {slot.name} moves a discrete draw, so it has no derivative by "
                    "LeastSquares; leave it out"
                )


@contextmanager
def _naming(position: int, quote: Quote) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise type(error)(f"quotes[{position}] ({quote.name}): {error}") from None
