"""Prices, forward curves and remaining values on simulated paths, against repricing."""

import itertools

import numpy as np
import pytest
from scipy.stats import norm

import jaxswing as js
from jaxswing import desk
from tests.live_deals import (
    COUNT,
    DAY,
    DAYS,
    DEALS,
    FORWARD,
    ONE,
    RATE,
    TODAY,
    TWO,
    YEARS,
    by_name,
    remaining,
    swing,
)

MARKET = js.Market(FORWARD, RATE)


def as_nominated(contract, date, volume):
    """A policy does not heed the next strike, so a value is that of the volume which it chose."""
    bounds = [np.where(np.arange(COUNT) == date, volume, x) for x in (0.4, 3.1)]
    return swing(strike=contract.strike, per_date=bounds)


@pytest.mark.parametrize("name", by_name())
def test_the_values_on_paths_are_the_premiums_of_what_remains(name):
    contract, model = DEALS[name]()
    policy = js.policy(contract, model, MARKET)
    run = policy.simulate(key=5, paths=400, keep_values=True)
    decided = DAYS if contract.nomination is None else js.business_day_ahead(DAYS)
    # A regression is good to about a hundredth of the values' spread, and a tree to far less.
    share = 0.06 if name == "averaged" else 0.004
    for date, path in [(0, 0), (6, 1), (11, 2), (13, 3), (COUNT - 1, 4)]:
        day, first = decided[date], np.searchsorted(decided, decided[date])
        if name.startswith("spikes") and policy.sample(key=5, paths=5)[path, date, -1] > 1e-3:
            continue  # a model that starts on that day has no spike under way
        rest = remaining(
            as_nominated(contract, date, run.volumes[path, date]) if name == "fixing" else contract,
            day,
            run.volumes[path],
            spots=run.prices[path],
            fixing=run.forward_curves(8)[path, 4:].mean(),
            state=None if run.states is None else run.states[path, date],
        )
        curve = run.forward_curves(first)[path]
        if (lead := rest.terms.dates - len(curve)) > 0:
            # A volume that was nominated earlier is delivered today, at the spot price.
            factor = policy.sample(key=5, paths=5)[path, date, 0]
            time = (day - TODAY) / (365 * DAY)
            variance = 1.3**2 * -np.expm1(-24 * time) / 24
            assert lead == 1
            curve = np.append(FORWARD[first - 1] * np.exp(1.3 * factor - variance / 2), curve)
        expected = float(js.price(rest, model, js.Market(curve, RATE)))
        allowed = share * run.values[:, date].std()
        assert run.values[path, date] == pytest.approx(expected, rel=3e-4, abs=allowed), date


@pytest.mark.slow
@pytest.mark.parametrize("model", [ONE, TWO], ids=["one factor", "two factors"])
def test_values_heed_both_strikes_while_one_is_paid_and_the_next_is_fixed(model):
    fixed, firsts, stops = [0, 5, 14], [0, 8, 16], [8, 16, COUNT]
    contract = swing(strike=js.Fixing(np.repeat(DAYS[fixed], np.subtract(stops, firsts)), 0.2))
    run = js.policy(contract, model, MARKET).simulate(paths=200, keep_values=True)
    indices = {
        day: run.forward_curves(day)[:, first - day : stop - day].mean(axis=1)
        for day, first, stop in zip(fixed, firsts, stops, strict=True)
    }
    for date, path in itertools.product([0, 4, 5, 6, 7, 8, 14, 15, 16], range(3)):
        known = {str(DAYS[day]): x[path] for day, x in indices.items() if day < date}
        taken, volume = run.volumes[path, :date].sum(), run.volumes[path, date]
        rest = as_nominated(contract, date, volume).remaining(DAYS[date], taken, fixings=known)
        expected = float(js.price(rest, model, js.Market(run.forward_curves(date)[path], RATE)))
        allowed = 0.004 * run.values[:, date].std()
        assert run.values[path, date] == pytest.approx(expected, rel=3e-4, abs=allowed), date


def test_the_exposure_of_a_swap_is_black_s_formula():
    model, last = js.GaussianFactors(0.9, 0.0), np.arange(COUNT) == COUNT - 1
    swap = swing(per_date=(2.5 * last, 2.5 * last), total=None)
    run = js.policy(swap, model, MARKET).simulate(paths=40_000, keep_values=True)
    deviation, size = 0.9 * np.sqrt(YEARS), 2.5 * np.exp(-RATE * (YEARS[-1] - YEARS))
    d1 = np.log(FORWARD[-1] / 20.3) / deviation + deviation / 2
    call = size * (FORWARD[-1] * norm.cdf(d1) - 20.3 * norm.cdf(d1 - deviation))
    high = size * (FORWARD[-1] * np.exp(deviation * norm.ppf(0.95) - deviation**2 / 2) - 20.3)
    np.testing.assert_allclose(run.exposure(), call, rtol=0.04)
    np.testing.assert_allclose(run.exposure(0.95), high, rtol=0.04)
    put = call - size * (FORWARD[-1] - 20.3)
    np.testing.assert_allclose(run.exposure(position=-2), 2 * put, rtol=0.04)
    np.testing.assert_allclose(run.forward_curves("2027-01-25").mean(0), FORWARD[5:], rtol=0.004)
    np.testing.assert_allclose(run.forward_curves(5)[:, 0], run.prices[:, 5])
    frame = desk.table(run, by="date", contract=swap)
    np.testing.assert_array_equal(frame["exposure_95"], run.exposure(0.95))


def test_values_change_nothing_else_and_have_to_be_asked_for():
    contract, model = DEALS["plain store"]()
    policy = js.policy(contract, model, MARKET)
    plain, full = (policy.simulate(paths=50, keep_paths=True, keep_values=x) for x in (False, True))
    np.testing.assert_allclose(plain.cash_flows, full.cash_flows, atol=1e-12)
    np.testing.assert_allclose(plain.inventories, 2 + plain.volumes.cumsum(axis=1), atol=1e-12)
    for ask in (plain.exposure, lambda: plain.forward_curves(3)):
        with pytest.raises(js.InputError, match=r"simulate\(keep_values=True\)"):
            ask()
    with pytest.raises(js.InputError, match="level: expected a share such as 0.95, got 95"):
        full.exposure(95)


@pytest.mark.slow
def test_own_paths_have_values_and_no_curves():
    contract = swing()
    exact = js.policy(contract, ONE, MARKET).simulate(paths=6_000, keep_values=True)
    run = js.policy(contract, js.Paths(exact.prices), MARKET).simulate(keep_values=True)
    np.testing.assert_allclose(run.prices, exact.prices)
    assert np.corrcoef(run.values[:, 5], exact.values[:, 5])[0, 1] > 0.99
    assert run.exposure()[5] == pytest.approx(exact.exposure()[5], rel=0.08)
    with pytest.raises(js.InputError, match="forward_curves: needs a factor model"):
        run.forward_curves(3)
