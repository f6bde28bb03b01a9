"""`explain`, against figures that are worked out apart."""

import equinox as eqx
import numpy as np
import pytest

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
    SPREAD,
    TODAY,
    TWO,
    by_name,
    daily_curve,
    remaining,
    store,
    swing,
)

QUOTES = {"Jan-27": 20.9, "Feb-27": 20.1}


def market(day, rate=RATE, **moves):
    prices = {name: price + moves.get(name[:3], 0.0) for name, price in QUOTES.items()}
    return js.Market(js.ForwardCurve(prices, day), rate)


def rest_share(found):
    assert sum(found.parts.values()) == pytest.approx(found.change)
    return abs(found.parts["rest"]) / sum(map(abs, found.parts.values()))


def refitted(model, random):
    def moved(x):
        return x * (1 + random.normal(0, 0.015, x.shape))

    inner = getattr(model, "model", model)
    changed = eqx.tree_at(lambda m: (m.sigma, m.alpha), inner, replace_fn=moved)
    return (
        changed
        if inner is model
        else eqx.tree_at(lambda m: (m.model, m.intensity), model, (changed, moved(model.intensity)))
    )


@pytest.mark.parametrize("name", by_name())
def test_ordinary_days_leave_little_unexplained(name):
    (contract, model), random = DEALS[name](), np.random.default_rng(7)
    run = js.policy(contract, model, js.Market(FORWARD, RATE)).simulate(paths=1, keep_paths=True)
    volumes = run.volumes[0]
    # Before delivery, over a weekend, and across a fixing and a year's end.
    for first, last in [(-3, -2), (2, 5), (8, 9), (11, 12), (16, 17)]:
        days, curve = [], FORWARD
        for k in (first, last):
            state = None if run.states is None else run.states[0, max(k, 0)]
            rest = remaining(
                contract, DAYS[0] + k * DAY, volumes, spots=FORWARD, fixing=19.9, state=state
            )
            curve = curve * np.exp(random.normal(0, 0.025) + random.normal(0, 0.002, COUNT))
            rate, model = RATE + random.normal(0, 5e-4), refitted(model, random)
            days.append(
                (rest, model, js.Market(daily_curve(DAYS[0] + k * DAY, curve[max(k, 0) :]), rate))
            )
        gone = slice(max(first, 0), max(last, 0))
        found = js.explain(*days, taken=(volumes if run.actions is None else run.actions[0])[gone])
        assert rest_share(found) < 0.01, (first, found)
        assert found.before == pytest.approx(float(js.price(*days[0])), abs=1e-9)
        assert found.after == pytest.approx(float(js.price(*days[1])), abs=1e-9)
        assert found.parts.get("nomination", 0) < 2e-3 * contract.turnover * (
            1 + 9 * (name == "averaged")
        )


def test_each_part_is_what_its_name_says():
    monday, tuesday = DAYS[5:7]
    old = swing().remaining(monday, 9.0)
    before, greeks = (old, TWO, market(monday)), js.greeks(old, TWO, market(monday))
    (today,) = js.policy(*before).today
    new, growth = old.remaining(tuesday, taken_to_date=9 + today.volume), np.exp(RATE / 365)
    model = js.GaussianFactors([0.45, 1.32], [0.3, 25.0], -0.2)
    found = js.explain(before, (new, model, market(tuesday, 0.0705, Jan=0.3, Feb=0.3)), position=-2)
    parts = {name: amount / -2 for name, amount in found.parts.items()}
    assert list(parts) == [
        *("cash settled", "time", "delta Jan-27", "delta Feb-27"),
        *("gamma", "cross", "rate", "sigma[1]", "rest"),
    ]
    assert parts["cash settled"] == pytest.approx(-today.volume * (20.9 - 20.3) * growth)
    still = js.greeks(new, TWO, market(tuesday))
    assert parts["time"] == pytest.approx(
        float(still.premium - greeks.premium) - parts["cash settled"]
    )
    deltas = greeks.product_delta()
    assert parts["delta Jan-27"] == pytest.approx(0.3 * (deltas["Jan-27"] - today.volume), rel=1e-3)
    assert parts["delta Feb-27"] == pytest.approx(0.3 * deltas["Feb-27"])
    assert parts["gamma"] == pytest.approx(float(still.gamma) * 0.3**2 / 2, rel=0.25)
    assert parts["sigma[1]"] == pytest.approx(0.02 * float(still.vega[1]), rel=0.05)
    assert found.profit == found.change - found.parts["cash settled"]
    assert desk.table(found)["amount"].sum() == pytest.approx(found.change)


def test_a_poor_nomination_and_the_spot_price_have_their_own_parts():
    old = store(holding_cost=0.0, injection_cost=0.05).remaining(DAYS[3], 4.0)
    curve = np.append(25.0, FORWARD[4:])
    before, later = (old, ONE, js.Market(curve)), js.Market(curve[1:])
    best, poor = (old.remaining(DAYS[4], held) for held in (2.0, 5.0))
    values = [float(js.price(x, ONE, later)) for x in (best, poor)]
    assert "nomination" not in js.explain(before, (best, ONE, later)).parts
    parts = js.explain(before, (poor, ONE, later), history={str(DAYS[3]): 24.0}).parts
    assert parts["cash settled"] == pytest.approx(24.05) and parts["spot"] == pytest.approx(1.0)
    assert parts["nomination"] == pytest.approx(values[1] - 25.05 - values[0] - 50, abs=2e-3)


def test_a_year_s_end_settles_its_shortfall():
    contract, model = DEALS["agreement"]()
    before = contract.remaining(DAYS[11], 10.0), model, market(DAYS[11])
    after = contract.remaining(DAYS[12], 0.0, 2.3), model, market(DAYS[12])
    cash = (0.7 * (20.9 - 20.6) - 0.3 * 20.6 * 2.3) * np.exp(RATE / 365)
    assert js.explain(before, after, taken=0.7).parts["cash settled"] == pytest.approx(-cash)
    with pytest.raises(js.InputError, match="taken: needed, .* each volume of 2027-01-31"):
        js.explain(before, after)


@pytest.mark.slow
def test_other_products_other_models_and_a_second_commodity():
    contract, tomorrow = swing(), TODAY + DAY
    before, later = (contract, ONE, market(TODAY)), contract.remaining(tomorrow, 0)
    cascade = js.ForwardCurve({"Q1-27": 20.7, "2027-01-20": 22.0, "Jan-27": 21.2}, tomorrow)
    found = js.explain(before, (later, TWO, js.Market(cascade, RATE)))
    assert {"delta Q1-27", "delta 2027-01-20", "delta Jan-27", "model"} < found.parts.keys()
    assert rest_share(found) < 0.01

    terms = {"spot_sigma": 1.2, "spot_alpha": 20, "level_sigma": 0.3, "seasonal_sigma": 0.4}
    first, second = (js.GaussianFactors.three_factor(x, **terms) for x in (TODAY, tomorrow))
    small = js.ProductTree(sizes=(12, 6, 4))
    parts = js.explain(
        (contract, first, market(TODAY)), (later, second, market(tomorrow)), method=small
    ).parts
    assert parts.keys() == {"cash settled", "time", "gamma", "rest"} and abs(parts["rest"]) < 1e-9

    dearer = swing(strike=20.5).remaining(tomorrow, 0)
    found = js.explain((contract, SPREAD, market(TODAY)), (dearer, SPREAD, market(tomorrow)))
    by_strike = 0.2 * float(js.greeks(contract, SPREAD, market(TODAY)).strike)
    assert sum(x for k, x in found.parts.items() if "index_delta" in k) == pytest.approx(by_strike)


@pytest.mark.parametrize(
    ("later", "options", "message"),
    [
        (lambda: swing(strike=20.4).remaining(DAYS[1], 2.0), {}, "differs .* in strike"),
        (lambda: swing(total=(31.3, 53)).remaining(DAYS[1], 2.0), {}, "differs .* in total"),
        (lambda: swing(per_date=(0.4, 3)).remaining(DAYS[1], 2.0), {}, "differs .* in per_date"),
        (lambda: swing(side="sell").remaining(DAYS[1], 2.0), {}, "differs .* in side"),
        (lambda: swing(penalty=(1, None)).remaining(DAYS[1], 2.0), {}, "differs .* in penalty"),
        (lambda: store().remaining(DAYS[1], 2.0), {}, "differs .* in its kind"),
        (swing, {}, "after: it has the earlier valuation date"),
        (lambda: swing().remaining(DAYS[3], 5.0), {}, "taken: needed, .* 2027-01-20 to 2027-01-22"),
        (lambda: swing().remaining(DAYS[2], 5.0), {"taken": [2, 2]}, "shows 5 .* these come to 4"),
        (lambda: swing().remaining(DAYS[2], 5.0), {"taken": [5]}, r"one for each date .* \(2\)"),
    ],
)
def test_two_days_that_do_not_match_are_refused(later, options, message):
    days = [
        (x, ONE, js.Market(FORWARD[-x.terms.dates :]))
        for x in (swing().remaining(DAYS[0], 0), later())
    ]
    with pytest.raises(js.InputError, match=message):
        js.explain(*days, **options)
