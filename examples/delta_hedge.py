"""Delta-hedge a winter swing with monthly forwards, and measure the variance that is removed.

The holder follows the optimal policy on simulated prices, and sells each month's delta forward.
Two hedges are compared: today's deltas held to the end, and deltas renewed every week. A month
under way is traded for its remaining days. Trading is free, and prices follow the pricing model.
"""

from pathlib import Path

import jax
import numpy as np

import jaxswing as js
from jaxswing import desk

jax.config.update("jax_enable_x64", True)

TODAY, SIGMA, ALPHA, RATE, PATHS = "2026-10-31", 0.7, 4.0, 0.04, 4_000

dates = js.schedule("2026-11-01", "2027-02-28")
contract = js.Swing(dates, 3.45, (0, 10_000), (600_000, 900_000), valuation_date=TODAY)
model = js.GaussianFactors(SIGMA, ALPHA)
market = js.Market(desk.read_curve(Path(__file__).parent / "clean.csv", TODAY), RATE)
method = js.ProductTree(sizes=48)

policy = js.policy(contract, model, market, method=method)
deltas = js.greeks(contract, model, market, method=method).bucket_delta("month")
states = policy.sample(key=0, paths=2 * PATHS)
run = policy.simulate(states=states, keep_paths=True)
# The weekly deltas are fitted on the first half of the paths. Hedges are judged on the second.
fitted, judged = slice(PATHS), slice(PATHS, None)

times, factor = np.asarray(contract.times), states[:, :, 0]
curve = np.asarray(market.forwards(contract.times))
months = [dates.astype("datetime64[M]") == np.datetime64(month) for month in deltas]


def forwards(k):
    """Every day's forward price on date k, by path. A day that has passed keeps its spot price."""
    seen = np.minimum(np.arange(len(times)), k)
    loading = SIGMA * np.exp(-ALPHA * (times - times[seen]))
    variance = -np.expm1(-2 * ALPHA * times[seen]) / (2 * ALPHA)
    return curve * np.exp(loading * factor[:, seen] - loading**2 * variance / 2)


last = len(times) - 1
spot = forwards(last)
# The policy is optimal, so a small move of the forwards acts only on the volumes it already takes:
# a month's delta is the expected value of its discounted deliveries, over its forward price.
deliveries = run.volumes * spot * np.exp(-RATE * times)


def later_delta(k, days, price):
    """The delta to `days` after date k, by regression on the factor and the volume so far."""
    x, y = factor[:, k], run.volumes[:, : k + 1].sum(axis=1)
    x, y = ((z - z.mean()) / (z.std() or 1.0) for z in (x, y))
    basis = np.stack([np.tanh(x) ** i * y**j for i in range(4) for j in range(4 - i)], axis=1)
    target = deliveries[:, days].sum(axis=1) / price
    return basis @ np.linalg.lstsq(basis[fitted], target[fitted])[0]


def gains_of_todays_deltas(prices):
    moves = [(prices - curve)[:, days].mean(axis=1) for days in months]
    return np.dot(list(deltas.values()), moves)


static = gains_of_todays_deltas(spot)
prices = forwards(0)
weekly = gains_of_todays_deltas(prices)
for k in range(0, last, 7):
    next_prices = forwards(min(k + 7, last))
    for month in months:
        if (days := month & (times > times[k])).any():
            price, next_price = prices[:, days].mean(axis=1), next_prices[:, days].mean(axis=1)
            weekly += later_delta(k, days, price) * (next_price - price)
    prices = next_prices

print(f"premium {policy.premium:,.0f}; forwards to sell today:")
for month, delta in deltas.items():
    print(f"  {month} {delta:>10,.0f}")
print(f"\n{f'{PATHS:,} paths':<18}{'mean':>10}{'std dev':>10}{'variance removed':>18}")
for name, gains in [("no hedge", 0.0), ("today's deltas", static), ("renewed weekly", weekly)]:
    cash = (run.cash_flow - gains)[judged]
    removed = 1 - cash.var() / run.cash_flow[judged].var()
    print(f"{name:<18}{cash.mean():>10,.0f}{cash.std():>10,.0f}{removed:>18.1%}")
