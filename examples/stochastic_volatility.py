"""A gas year under a model that no tree takes: the variance is random, and rises with the price.

`LeastSquares` is the default method for a `Process`. It gives the premium with its error, every
Greek with its standard error, and bounds that check them.
"""

import jax
import jax.numpy as jnp

import jaxswing as js

jax.config.update("jax_enable_x64", True)


def step(key, state, start, end, p):
    """One Euler step of a mean-reverting log price, and of a variance as in Heston's model."""
    level, variance = state
    span, (shock, other) = end - start, jax.random.normal(key, (2,))
    # `jnp.maximum` has a derivative. A comparison, as in `jnp.where(variance > 0, ...)`, has none.
    deviation = jnp.sqrt(jnp.maximum(variance, 0.0) * span)
    level = level * jnp.exp(-p["speed"] * span) + deviation * shock - deviation**2 / 2
    mixed = p["correlation"] * shock + jnp.sqrt(1 - p["correlation"] ** 2) * other
    variance += p["variance_speed"] * (p["long_variance"] - variance) * span
    return jnp.stack([level, variance + p["vol_of_vol"] * deviation * mixed])


def spot(time, state, forward, p):
    return forward * jnp.exp(state[0])


parameters = {
    "speed": 4.0,
    "long_variance": 0.49,
    "variance_speed": 3.0,
    "vol_of_vol": 1.2,
    "correlation": 0.4,
}
model = js.Process([0.0, 0.49], step, spot=spot, parameters=parameters)
dates = js.schedule("2026-10-01", "2027-09-30")
contract = js.Swing(dates, 20.0, per_date=(0, 6), total=(1300, 1900), valuation_date="2026-09-30")
market = js.Market(forward=20.0, rate=0.03)

if __name__ == "__main__":
    greeks = js.greeks(contract, model, market)
    errors = greeks.standard_errors
    print(f"{'premium':<16}{greeks.premium:10.1f} ± {errors.premium:.1f}")
    for name, slope in greeks.model.parameters.items():
        print(f"{name:<16}{slope:10.1f} ± {errors.model.parameters[name]:.1f}")
    by_month = errors.bucket_delta("month")
    for month, delta in greeks.bucket_delta("month").items():
        print(f"delta {month:<10}{delta:10.1f} ± {by_month[month]:.1f}")

    found = js.bounds(contract, model, market, paths=1_000)
    width = (found.upper - found.lower) / found.lower
    print(f"bounds: {found.lower:.1f} to {found.upper:.1f}, each ± {found.lower_error:.1f}")
    print(f"they are {width:.2%} wide")
