"""A swing whose strike is reset each month to the average spot price of the month before.

The strike depends on the path, so it goes into the state of a `Process`, together with the
running average that will replace it. The contract's own strike applies in the first month.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxswing as js

jax.config.update("jax_enable_x64", True)

SIGMA, ALPHA = 0.7, 4.0
FORWARD = 20.0

dates = js.schedule("2027-01-01", "2027-03-31")
contract = js.Swing(
    dates, strike=FORWARD, per_date=(0, 1), total=(45, 75), valuation_date="2026-12-31"
)
market = js.Market(forward=FORWARD)

# The functions receive times in years, so what depends on the calendar is looked up by time.
days = np.asarray(dates, "datetime64[D]")
months = days.astype("datetime64[M]")
day_of_month = jnp.asarray((days - months).astype(int) + 1)
in_first_month = jnp.asarray(months == months[0])


def index_of(time):
    return jnp.argmin(jnp.abs(contract.times - time))


def variance(span):
    return SIGMA**2 * -jnp.expm1(-2 * ALPHA * span) / (2 * ALPHA)


def spot(time, factor):
    return FORWARD * jnp.exp(factor - variance(time) / 2)


def step(key, state, start, end):
    factor, average, reset_strike = state
    noise = jnp.sqrt(variance(end - start)) * jax.random.normal(key)
    factor = jnp.exp(-ALPHA * (end - start)) * factor + noise
    day = day_of_month[index_of(end)]
    reset_strike = jnp.where(day == 1, average, reset_strike)
    average += (spot(end, factor) - average) / day
    return jnp.stack([factor, average, reset_strike])


def payoff(time, state, forward, strike):
    factor, _, reset_strike = state
    return spot(time, factor) - jnp.where(in_first_month[index_of(time)], strike, reset_strike)


model = js.Process([0.0, FORWARD, FORWARD], step, payoff=payoff)
found = js.bounds(contract, model, market)
print(f"premium with a monthly reset: {js.price(contract, model, market):.1f}")
print(f"bounds: {found.lower:.1f} to {found.upper:.1f}, each ± {found.lower_error:.1f}")
