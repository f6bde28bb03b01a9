"""`fair_strike`."""

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxswing as js
from jaxswing.pricing import fair_strike as module
from tests.cases import black_strip, compilations
from tests.live_deals import COUNT, DEALS, FORWARD, ONE, RATE, SPREAD, YEARS, by_name, store, swing

MARKET = js.Market(FORWARD, RATE)


def at(contract, strike):
    indexed = isinstance(contract.strike, js.Fixing)
    return eqx.tree_at(
        lambda x: x.strike.spread if indexed else x.strike, contract, jax.numpy.asarray(strike)
    )


@pytest.mark.parametrize(
    "name", by_name([x for x in DEALS if x not in ("plain store", "ratchets")])
)
def test_the_premium_at_the_fair_strike_is_the_one_asked_for(name, monkeypatch):
    (contract, model), prices, price = DEALS[name](), [], module.premium_of
    target = 0.6 * abs(float(js.price(contract, model, MARKET))) - 13.7
    monkeypatch.setattr(module, "premium_of", lambda x: prices.append(1) or price(x))
    with compilations() as compiled:
        strike = js.fair_strike(contract, model, MARKET, target)
    slack = 1e-4 if name == "averaged" else 1e-7
    found = float(js.price(at(contract, strike), model, MARKET))
    assert found == pytest.approx(target, abs=slack * 20 * contract.turnover)
    assert len(prices) <= (12 if name == "plant" else 6) and not compiled


def test_a_swap_a_strip_and_strikes_by_date():
    discount = np.exp(-RATE * YEARS)
    mean = discount @ FORWARD / discount.sum()
    for side in ("buy", "sell"):
        swap = swing(per_date=(2, 2), total=None, side=side, strike=0.0)
        assert float(js.fair_strike(swap, ONE, MARKET)) == pytest.approx(mean)
    dated = swing(per_date=(2, 2), total=None, strike=FORWARD + 0.3)
    assert float(js.fair_strike(dated, ONE, MARKET)) == pytest.approx(-0.3)
    expected = brentq(lambda k: black_strip(YEARS, [1.3], [12.0], strike=k) - 7.7, 10, 40)
    found = js.fair_strike(swing(per_date=(0, 1), total=None), ONE, js.Market(20.0), premium=7.7)
    assert float(found) == pytest.approx(expected, rel=2e-5)


def test_its_derivatives_are_those_of_the_search():
    def fair(x):
        market = js.Market(FORWARD + x[2], x[3])
        return js.fair_strike(swing(), js.GaussianFactors(x[0], x[1]), market, x[4])

    point = np.array([1.3, 12.0, 0.0, RATE, 5.0])
    steps = np.diag([1e-3, 1e-2, 1e-2, 1e-2, 0.1])
    expected = [(fair(point + x) - fair(point - x)) / (2 * x.sum()) for x in steps]
    value, slopes = jax.jit(jax.value_and_grad(fair))(point)
    assert float(value) == pytest.approx(float(fair(point)))
    np.testing.assert_allclose(slopes, expected, rtol=3e-3)


@pytest.mark.slow
def test_it_maps_and_has_forward_derivatives():
    def fair(premium):
        return js.fair_strike(swing(per_date=(0, 1), total=None), ONE, MARKET, premium)

    found = jax.vmap(fair)(np.array([7.0, 30.0, -1.0]))
    np.testing.assert_allclose(found, [fair(7.0), fair(30.0), np.nan])
    assert float(jax.jacfwd(fair)(7.0)) == pytest.approx(float(jax.grad(fair)(7.0)))


@pytest.mark.parametrize(
    ("contract", "premium", "message"),
    [
        (store, 0.0, "fair_strike: a Storage has no strike"),
        (lambda: swing(per_date=(0, 1), total=(0, 12)), 0.0, "premium: no one strike .* worth 0"),
        (lambda: swing(per_date=(0, 1), total=(0, 12)), -3.0, "premium: no one strike .* worth -3"),
        (lambda: swing(per_date=(-1, 1), total=(-6, 6)), 200.0, "premium: no one strike"),
        (lambda: swing(take_or_pay=0.5), 2_000.0, "premium: 2000 needs a strike below 0"),
        (swing, [1.0, 2.0], "premium: expected"),
        (swing, np.nan, "premium: "),
    ],
)
def test_a_premium_that_no_one_strike_gives_is_refused(contract, premium, message):
    with pytest.raises(js.InputError, match=message):
        js.fair_strike(contract(), ONE, MARKET, premium)


@pytest.mark.slow
def test_an_index_and_own_paths():
    paths = js.policy(swing(), ONE, MARKET).simulate(paths=4_000, keep_values=True).prices
    for model in (SPREAD, js.Paths(paths)):
        strike = js.fair_strike(swing(), model, MARKET)
        assert float(js.price(at(swing(), strike), model, MARKET)) == pytest.approx(0, abs=0.05)
    with pytest.raises(js.InputError, match="these Paths bring their own strikes"):
        js.fair_strike(swing(), js.Paths(paths, strike=np.full((4_000, COUNT), 20.3)), MARKET)
