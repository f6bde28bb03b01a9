"""Contracts on averaged strikes, and a plain simulation of their strips that shares no code."""

import json

import numpy as np

import jaxswing as js
from tests.paths import DATA

AVERAGED = {case["name"]: case for case in json.loads((DATA / "averaged.json").read_text())}
GAS, OIL, CORRELATION = (0.6, 3.0), (0.3, 0.2), 0.4
OIL_LINKED = js.IndexedStrike(
    js.GaussianFactors(*GAS), sigma=OIL[0], alpha=OIL[1], correlation=CORRELATION
)
OIL_MARKET, VALUED = js.Market(20.0, 0.03, index=75.0), np.datetime64("2027-03-15")
SLOPE, SPREAD = 0.25, 1.0


def averaged_case(name):
    """The contract, model and market of a reference case."""
    case = AVERAGED[name]
    days, fixings, *observations = (
        np.array(x) / 365 for x in (case["days"], case["fixing"], *case["observations"])
    )
    terms = {key: case[key] for key in ("of", "slope", "spread")}
    swing = js.Swing(days, js.Fixing(fixings, observations=observations, **terms), (0, 1))
    model = js.GaussianFactors(case["sigma"], case["alpha"])
    return swing, model, js.Market(case["forward"], case["rate"])


def formula_strike(dates, formula="6-0-3", **terms):
    return js.Fixing(
        js.fixing_dates(dates, formula=formula),
        observations=js.observation_dates(dates, formula=formula),
        **{"of": "index", "slope": SLOPE, "spread": SPREAD} | terms,
    )


def oil_year(total=None):
    dates = js.schedule("2027-10-01", "2028-09-30")
    return js.Swing(dates, formula_strike(dates), (0, 1), total, valuation_date=VALUED)


def simulated_strip(
    deliveries, fixings, observations, of, *, decisions=None, gas=20.0, oil=75.0, paths=100_000
):
    """The mean and standard error of a call on each date, at `SLOPE` and `SPREAD` and a rate of 3%.

    Times are whole days. `gas` and `oil` are prices, or functions of the day. A date is decided on
    the day's expectation of its price and of its strike.
    """
    rng, (sigma, alpha) = np.random.default_rng(0), np.transpose([GAS, OIL])
    speeds, decisions = alpha[:, None] + alpha, deliveries if decisions is None else decisions

    def covariance(days):
        return np.where(np.eye(2), 1.0, CORRELATION) * -np.expm1(-speeds * days / 365) / speeds

    states, root = np.zeros((max(decisions) + 1, 2, paths)), np.linalg.cholesky(covariance(1))
    for day in range(1, len(states)):
        noise = rng.normal(size=(2, paths))
        states[day] = np.exp(-alpha / 365)[:, None] * states[day - 1] + root @ noise

    def forward(which, seen, delivery):
        curve = (gas, oil)[which]
        weight = sigma[which] * np.exp(-alpha[which] * (delivery - seen) / 365)
        growth = weight * states[seen, which] - weight**2 * covariance(seen)[which, which] / 2
        return (curve(delivery) if callable(curve) else curve) * np.exp(growth)

    def observed(day, seen, dates):
        if of == "forward":
            return np.mean([forward(0, min(day, seen), date) for date in dates], axis=0)
        return forward(int(of == "index"), min(day, seen), day)

    cash = np.zeros(paths)
    for fixing, days in zip(np.unique(fixings), observations, strict=True):
        own, strikes = np.flatnonzero(np.equal(fixings, fixing)), {}
        for date in own:
            if (seen := min(decisions[date], max(days))) not in strikes:
                prices = [observed(day, seen, np.take(deliveries, own)) for day in days]
                strikes[seen] = SLOPE * np.mean(prices, axis=0) + SPREAD
            net = forward(0, decisions[date], deliveries[date]) - strikes[seen]
            cash += np.exp(-0.03 * deliveries[date] / 365) * np.maximum(net, 0)
    return cash.mean(), cash.std() / np.sqrt(paths)


def simulated_oil_year(paths=100_000):
    dates = js.schedule("2027-10-01", "2028-09-30")
    lists = (
        dates,
        js.fixing_dates(dates, formula="6-0-3"),
        *js.observation_dates(dates, formula="6-0-3"),
    )
    days, fixings, *observations = ((x - VALUED).astype(int) for x in lists)
    return simulated_strip(days, fixings, observations, "index", paths=paths)
