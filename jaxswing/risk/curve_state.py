"""The model's state, from the spot price and the forward curve that a holder sees on a date."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxswing.aliases import Number, Numbers
from jaxswing.checks import host_floats, require_at_least
from jaxswing.contracts.base import AbstractContract
from jaxswing.errors import InputError, warn
from jaxswing.market.curve import ForwardCurve
from jaxswing.market.market import Market
from jaxswing.market.timeline import SECOND
from jaxswing.models.base import AbstractFactorModel
from jaxswing.models.indexed import has_index
from jaxswing.pricing.strategy import AbstractStrategy
from jaxswing.risk.deliveries import Motion, require_curves

# The errors allowed in the log of the spot price, and in that of a month of the curve. Against
# those, the state's own law settles only what the prices leave open.
SPOT_ERROR, MONTH_ERROR = 1e-7, 1e-5
# Past this share, as a root mean square, the curve is not one that the model can make.
MISFIT = 0.03

Prices = Float[np.ndarray, " dates"]


def state_from(
    strategy: AbstractStrategy,
    contract: AbstractContract,
    market: Market,
    date: int,
    spot: Numbers | None,
    curve: ForwardCurve | Numbers,
    index: Number | None,
) -> tuple[Float[np.ndarray, " dim"], float]:
    """The state that gives the date's price and comes nearest to the curve; and that price."""
    from scipy.optimize import least_squares  # Slow to import, and pricing never needs it.

    model, stages = require_curves("curve", strategy.model), contract.stages[date:]
    time, shift = np.asarray(strategy.cash.decided)[stages[0]], float(model.shift)
    seen = _on_dates(contract, date, float(time), spot, curve)
    for field, prices in (("spot", seen[0]), ("curve", seen[1:])):
        require_at_least(field, prices, 0.0 - shift, strict=True)
    weights, means = (np.asarray(x, float) for x in _logs(model, time, strategy.cash.times))
    base = np.asarray(strategy.curves.forward, float)[stages]
    # A product's price is its mean, so a run of dates at one price is compared as a whole.
    firsts = np.flatnonzero(np.append([True, True], np.diff(seen[1:]) != 0)[: len(seen)])
    counts = np.diff(firsts, append=len(seen))
    months = (
        counts
        / max(counts[1:].sum(), 1)
        * max(12 * np.ptp(np.asarray(strategy.cash.times)[stages]), 1)
    )
    errors = np.append(SPOT_ERROR, MONTH_ERROR / np.sqrt(months[1:]))
    rows, logs = weights[stages, 0], np.log(base + shift) - means[stages, 0]
    if has_index(model) == (index is None):
        cause = "needed, because the model has a" if index is None else "the model has no"
        raise InputError(f"index: {cause} second commodity")
    if index is not None:
        now, before, row, mean = _index(
            strategy, contract, market, stages[0], index, weights, means
        )
        rows, logs = np.vstack([rows, row]), np.append(logs, np.log(before + shift) - mean)
        firsts, counts = np.append(firsts, len(seen)), np.append(counts, 1)
        seen, errors = np.append(seen, now), np.append(errors, SPOT_ERROR)
    wanted = np.log((seen[firsts] + shift) * counts)
    covariance = Motion.of(model, np.zeros(1), np.zeros(1, bool)).covariance(float(time))
    variances, axes = np.linalg.eigh(covariance)
    prior = axes.T / np.sqrt(np.maximum(variances, 1e-24))[:, None]

    def misses(state: Prices) -> Prices:
        return np.logaddexp.reduceat(logs + rows @ state, firsts) - wanted

    def slopes(state: Prices) -> Float[np.ndarray, "errors dim"]:
        shares = np.exp(logs + rows @ state - np.repeat(misses(state) + wanted, counts))
        return np.vstack([np.add.reduceat(shares[:, None] * rows, firsts) / errors[:, None], prior])

    def fitted(free: int) -> Prices:
        """The parts of the state after the first `free` stay at 0."""
        spare = 0, model.dim - free
        found = least_squares(
            lambda x: np.append(misses(np.pad(x, spare)) / errors, prior @ np.pad(x, spare)),
            np.zeros(free),
            lambda x: slopes(np.pad(x, spare))[:, :free],
            method="lm",
        )
        return np.pad(found.x, spare)

    state = fitted(model.dim) if time > SECOND else np.zeros(model.dim)
    if (state[model.factors :] < 0).any():
        state = fitted(model.factors)  # spikes only rise
    later = slice(1, len(months))
    misfit = np.sqrt(misses(state)[later] ** 2 @ counts[later] / max(counts[later].sum(), 1))
    if misfit > MISFIT:
        warn(
            f"curve: it is {misfit:.0%} from any that the model makes of the policy's own at this "
            "spot price, so the decision may be poor; make a policy for what remains, on today's "
            "market"
        )
    return state, float(seen[0])


def _on_dates(
    contract: AbstractContract,
    date: int,
    time: float,
    spot: Numbers | None,
    curve: ForwardCurve | Numbers,
) -> Prices:
    """The prices of this date and of the later ones."""
    count, calendar = contract.terms.dates - date, contract.calendar
    if spot is not None and (spot := host_floats("spot", spot)).ndim:
        raise InputError(f"spot: with curve=, expected one price, got shape {spot.shape}")
    if not isinstance(curve, ForwardCurve):
        prices = host_floats("curve", curve)
        if prices.shape != (count,):
            raise InputError(
                f"curve: expected a ForwardCurve, or a price for this date and each later one "
                f"({count}), got shape {prices.shape}"
            )
        return prices if spot is None else np.append(spot, prices[1:])
    if calendar.valuation_date is None:
        raise InputError("curve: the contract has no valuation_date, so give a price for each date")
    day, today = (
        x.astype("datetime64[D]") for x in (calendar.dates_at(time), curve.valuation_date)
    )
    if today != day and (calendar.days is None or today != calendar.days[date]):
        raise InputError(f"curve: it is of {today}, and the decision is made on {day}")
    curve.check_day_start(calendar)
    times = calendar.host_times(contract.times)[date:] - calendar.years_to(
        "curve", curve.valuation_date
    )
    try:
        curve.check_covers(times if spot is None else times[1:])
    except InputError as error:
        raise InputError(f"curve: {str(error).partition(': ')[2]}") from None
    prices = np.asarray(curve.at(times), float)
    return prices if spot is None else np.append(spot, prices[1:])


def _index(
    strategy: AbstractStrategy,
    contract: AbstractContract,
    market: Market,
    stage: int,
    index: Number,
    weights: Float[np.ndarray, "stages 2 dim"],
    means: Float[np.ndarray, "stages 2"],
) -> tuple[float, float, Float[np.ndarray, " dim"], float]:
    """The second commodity's price for a stage's delivery, its first forward, and its `_logs`."""
    if (price := host_floats("index", index)).ndim:
        raise InputError(f"index: expected one price, got shape {price.shape}")
    require_at_least(
        "index", price, 0.0 - float(require_curves("index", strategy.model).shift), strict=True
    )
    forward = np.asarray(strategy.cash.strike)[stage]
    if strategy.cash.fixing is not None:
        times = np.asarray(strategy.cash.times, float)[[stage]]
        # An index is observed ahead of delivery, so its curve may end before the contract does.
        if isinstance(market.index, ForwardCurve) and np.isnan(market.index.at(times)).any():
            return float(price), float(price), 0 * weights[stage, 1], 0.0
        forward = np.asarray(market.observed("index", times, contract.calendar))[0]
    return float(price), float(forward), weights[stage, 1], float(means[stage, 1])


@eqx.filter_jit
def _logs(model: AbstractFactorModel, time: Array, deliveries: Array) -> tuple[Array, Array]:
    """The log of a forward's multiplier is its weights times the state, less its mean."""
    weights = jax.vmap(lambda delivery: model.exposures(time, jax.numpy.maximum(delivery, time)))(
        deliveries
    )
    return weights, jax.vmap(jax.vmap(lambda row: model.log_mean(time, row)))(weights)
