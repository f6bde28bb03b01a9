"""A tolling agreement: the right to run a gas plant for a week, hour by hour.

The holder earns the spark spread: power sold, less gas burnt. A start costs money. Once started,
the plant must run for some hours, and once stopped it must rest. So the state is whether the plant
is on, and for how many hours it has been so.
"""

import jax
import numpy as np

import jaxswing as js

jax.config.update("jax_enable_x64", True)

MIN_RUN, MIN_REST, START_COST = 6, 3, 400.0
# For each action, the MWh of power and of gas in an hour: off, least load, and full load.
POWER, GAS = [0, 8, 40], [0, 22, 88]

states = [("on", hours) for hours in range(1, MIN_RUN + 1)]
states += [("off", hours) for hours in range(1, MIN_REST + 1)]


def next_state(state: tuple[str, int], action: int) -> int:
    """The number of the state after an hour, or -1 if the action is not allowed."""
    (mode, hours), wanted = state, "on" if action else "off"
    least = MIN_RUN if mode == "on" else MIN_REST
    if wanted == mode:
        return states.index((mode, min(hours + 1, least)))
    return states.index((wanted, 1)) if hours == least else -1


def plant(start_cost: float) -> js.CustomContract:
    starts = np.array([[0, 1, 1] if mode == "off" else [0, 0, 0] for mode, _ in states])
    return js.CustomContract(
        hours,
        next_state=[[next_state(state, action) for action in range(3)] for state in states],
        volume=[POWER] * len(states),
        fuel=[GAS] * len(states),
        cash=-start_cost * starts,
        strike=25.0,  # the forward price of gas
        initial=states.index(("off", MIN_REST)),
        valuation_date="2027-01-01",
    )


hours = js.schedule("2027-01-11", "2027-01-17", "hourly", timezone="UTC")
power = js.GaussianFactors(sigma=4.0, alpha=150.0)
model = js.IndexedStrike(power, sigma=0.6, alpha=5.0, correlation=0.4)
market = js.Market(55 - 18 * np.cos(2 * np.pi * (np.arange(len(hours)) - 3) / 24), rate=0.03)

toll = plant(START_COST)
print(js.value(toll, model, market))
greeks = js.greeks(toll, model, market)
print(f"hedge: sell {greeks.delta.sum():,.0f} MWh of power and buy {-greeks.strike:,.0f} of gas")

# The start cost is data, so its slope is the expected number of starts, discounted.
slope = jax.grad(lambda cost: js.price(plant(cost), model, market))(START_COST)
print(f"expected starts: {-slope:.1f}")

policy = js.policy(toll, model, market)
paths = policy.simulate(paths=1_000, keep_paths=True)
print(f"the plant runs for {(paths.actions > 0).mean():.0%} of the hours")
