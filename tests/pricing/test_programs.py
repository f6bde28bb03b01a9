"""One compiled program serves many contracts and many days, and padding changes no number."""

import jax
import numpy as np
import pytest

import jaxswing as js
from jaxswing import shapes
from jaxswing.pricing.premium import premium as bare_premium
from jaxswing.pricing.problem import make_problem
from tests.cases import compilations, days

START, DAY = np.datetime64("2026-11-01"), np.timedelta64(1, "D")
DATES = js.schedule("2026-11-01", "2026-11-30")


def morning(day):
    """A live deal, with that morning's curves and parameters, and a total that keeps changing."""
    today = START + day * DAY
    signed = js.Swing(
        DATES,
        20.0 + day / 7,
        (0, 6),
        (60 + day, 120 + 2.5 * day),
        take_or_pay=1.0,
        valuation_date=START,
    )
    quotes = {"Nov-26": 21 + day / 9, "Dec-26": 22.0} | ({"Q1 2027": 23.0} if day % 2 else {})
    pillars = today + np.arange(7, 40 + 10 * day, 10) * DAY
    rates = js.DiscountCurve(pillars, np.linspace(0.03, 0.04, len(pillars)), valuation_date=today)
    scale = js.DeliveryScale(days(30 - day), np.linspace(1.0, 1.2, 30 - day))
    model = js.GaussianFactors(0.7 + day / 50, 4.0, delivery_scale=scale)
    return (
        signed.remaining(today, 3.0 * day),
        model,
        js.Market(js.ForwardCurve(quotes, today), rates),
    )


def risk(*deal):
    found = js.greeks(*deal)
    return found.bucket_delta(), found.vega, found.theta, found.gamma, found.total_slopes


def nominate(contract, model, market):
    best = js.policy(contract, model, market)
    return best.decide(0, 0.0, spot=21.0), best.trigger_prices(), best.simulate(paths=10)


VERBS = {
    "price": js.price,
    "value": js.value,
    "greeks": risk,
    "policy": nominate,
    "bounds": lambda *deal: js.bounds(*deal, paths=10),
    "price_book": lambda contract, *rest: js.price_book([contract] * 2, *rest),
    "greeks_book": lambda contract, *rest: js.greeks_book([contract] * 2, *rest).vega,
}


@pytest.mark.parametrize(
    "verb", [pytest.param(v, marks=pytest.mark.slow if v == "greeks_book" else []) for v in VERBS]
)
def test_a_new_morning_compiles_nothing(verb):
    VERBS[verb](*morning(0))
    with compilations() as compiled:
        for day in (1, 2, 5, 12):
            VERBS[verb](*morning(day))
    assert compiled == []


@pytest.mark.slow
def test_a_new_morning_calibrates_with_no_compilation():
    def fitted(day):
        contract, model, market = morning(day)
        quote = js.SwingQuote(contract, float(js.price(contract, model, market)))
        return js.calibrate(js.GaussianFactors(0.5, 4.0), [quote], market, fit=["sigma"])

    fitted(0)
    with compilations() as compiled:
        assert np.asarray(fitted(3).model.sigma)[0] > 0.76
    assert compiled == []


def test_a_live_store_compiles_nothing():
    store = js.Storage(
        DATES,
        capacity=9,
        injection=1,
        withdrawal=2,
        injection_cost=np.full(30, 0.1),
        valuation_date=START,
    )
    model, market = js.GaussianFactors(0.7, 4.0), js.Market(20.0)
    js.price(store, model, market)
    with compilations() as compiled:
        for day in (1, 4, 9):
            js.price(store.remaining(START + day * DAY, inventory=0.4 * day), model, market)
    assert compiled == []


@pytest.mark.parametrize(
    "contract",
    [
        js.Swing(days(9, 2), np.linspace(19, 21, 9), (0, 2), (7.5, 12.2), take_or_pay=0.1),
        js.Swing(days(9, 2), 20.0, (0, 1), (3, 6), periods=[(0, 0.015, 1, 2)]),
        js.Storage(days(9), capacity=4, injection=1, withdrawal=2, opening=1),
    ],
    ids=["take or pay", "periods", "storage"],
)
@pytest.mark.slow
def test_padding_changes_no_premium(contract):
    deal = contract, js.GaussianFactors([0.4, 1.1], [0.2, 5.0], 0.3), js.Market(20.0, 0.05)
    problem = make_problem(*deal, js.ProductTree(sizes=(10, 6)))
    bare = problem.padded(problem.size._replace(dates=9, levels=problem.lattice.rule.shape))
    expected = float(jax.jit(bare_premium)(*bare))
    assert float(js.price(*deal, method=problem.method)) == pytest.approx(expected, 1e-12)


def test_the_rungs_are_few_and_close():
    counts = np.arange(1, 10_000)
    dates, levels = np.array(
        [(shapes.padded_dates(n), shapes.padded_levels(n, 16)) for n in counts]
    ).T
    assert (dates >= counts).all() and (dates < np.maximum(2 * counts, 33)).all()
    assert (levels >= counts).all() and (levels[128:] <= 1.25 * counts[128:]).all()
    assert len(set(dates)) < 16 and len(set(levels[:365])) < 16


@pytest.mark.parametrize("verb", [js.price, js.value, js.greeks, js.policy, js.bounds, js.surface])
def test_every_verb_refuses_at_once_what_memory_cannot_hold(verb):
    contract = js.Swing(days(2000), 20.0, (0, 1), (800, 1100))
    model, method = js.GaussianFactors([0.4, 1.1], [0.2, 5.0]), js.ProductTree(sizes=(300, 300))
    with compilations() as compiled, pytest.raises(js.TooLargeError, match="the limit is 4 GB"):
        verb(contract, model, js.Market(20.0), method=method)
    assert compiled == []


def test_a_gradient_is_refused_where_only_a_price_fits():
    contract = js.Swing(days(8760) / 24, 20.0, (0, 1), (5208, 7608))
    deal = contract, js.GaussianFactors([0.4, 1.1], [0.2, 5.0]), js.Market(20.0)
    method = make_problem(*deal, js.ProductTree(sizes=(72, 48))).method
    for verb in (js.greeks, lambda one, *rest, **options: js.greeks_book([one], *rest, **options)):
        with pytest.raises(js.TooLargeError, match="a gradient on 3,456 nodes"):
            verb(*deal, method=method)
