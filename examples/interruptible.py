"""An interruptible supply: a seller may stop a customer's gas on a few days of the winter.

On such a day the seller sells that gas at the spot price, loses the contract price, and pays the
customer a fee. There are at most 10 such days, and at most 3 in a row. So the state is the days
used, and how many of them have just come in a row.
"""

import itertools

import jax
import numpy as np

import jaxswing as js

jax.config.update("jax_enable_x64", True)

DAYS, IN_A_ROW = 10, 3
VOLUME, PRICE, FEE = 1_250.0, 31.0, 4_000.0
SUPPLY, INTERRUPT = 0, 1

states = list(itertools.product(range(DAYS + 1), range(IN_A_ROW + 1)))
number = {state: index for index, state in enumerate(states)}
# A state that is not in the list passes a limit, so the action that leads to it is barred.
next_state = [[number[used, 0], number.get((used + 1, row + 1), -1)] for used, row in states]

winter = js.schedule("2026-11-01", "2027-03-31")
right = js.CustomContract(
    winter,
    next_state=next_state,
    volume=[[0, VOLUME]] * len(states),
    cash=[[0, -FEE]] * len(states),
    strike=PRICE,
    valuation_date="2026-10-01",
)
model = js.GaussianFactors(sigma=1.4, alpha=25.0)
forward = 31 + 3 * np.sin(np.pi * np.arange(len(winter)) / len(winter))
market = js.Market(forward, rate=0.03)

print(js.value(right, model, market))
bounds = js.bounds(right, model, market)
print(f"simulated bounds: {bounds.lower:,.0f} to {bounds.upper:,.0f}")

# On 15 January, 6 days are used, the last 2 of them in a row.
today, now = "2027-01-15", number[6, 2]
day = int(np.flatnonzero(winter == np.datetime64(today))[0])
policy = js.policy(right, model, market)
print(f"interrupt above a price of {policy.trigger_prices([now])[day, 0]:.2f}")
print("at 52:", "interrupt" if policy.action(today, now, spot=52.0) == INTERRUPT else "supply")
rest = js.price(right.remaining(today, now), model, js.Market(forward[day:], rate=0.03))
print(f"the rest of the winter is worth {rest:,.0f}")
