"""Today's nominations, and decisions from the spot price and the forward curve."""

import numpy as np
import pytest

import jaxswing as js
from tests.live_deals import (
    COUNT,
    DAY,
    DAYS,
    DEALS,
    FORWARD,
    ONE,
    RATE,
    SPIKY,
    SPREAD,
    TWO,
    YEARS,
    by_name,
    daily_curve,
    remaining,
    swing,
)

MARKET, SMALL = js.Market(FORWARD, RATE), js.ProductTree(sizes=(24, 16))


@pytest.mark.parametrize("name", by_name())
def test_today_s_volume_changes_at_its_trigger(name):
    contract, model = DEALS[name]()
    run = js.policy(contract, model, MARKET).simulate(paths=1, keep_paths=True)
    state = None if run.states is None else run.states[0, 6]
    live = remaining(contract, DAYS[6], run.volumes[0], spots=FORWARD, state=state)
    policy = js.policy(live, model, js.Market(FORWARD[6:], RATE))
    (today,) = policy.today
    number = 0 if live.nomination is None else 1
    assert (today.date, today.price) == (str(DAYS[6 + number]), FORWARD[6 + number])
    assert today.volume == pytest.approx(policy.expected_volume[number], abs=0.1)
    if name in ("plain store", "agreement", "fixing", "untidy"):
        held = live.terms.opening
        assert policy.decide(0, held, spot=today.price) == today.volume
        below, above = policy.decide(0, held, spot=today.trigger + np.array([-1e-4, 1e-4]))
        assert (below > above) if live.two_way else (below < above)


def test_the_trigger_is_the_strike_plus_the_worth_of_the_right_that_is_used():
    live = swing(per_date=(0, 1), total=(0, 9)).remaining(DAYS[4], 1)
    market = js.Market(FORWARD[4:], RATE)
    rest = [
        swing(per_date=(0, 1.0 * (np.arange(COUNT) != 4)), total=(0, 9)).remaining(DAYS[4], x)
        for x in (1, 2)
    ]
    cost = float(js.price(rest[0], ONE, market) - js.price(rest[1], ONE, market))
    assert js.policy(live, ONE, market).today[0].trigger == pytest.approx(20.3 + cost, rel=1e-5)


def test_friday_nominates_three_days_and_saturday_none():
    contract, model = DEALS["nominated weeks"]()
    friday = contract.remaining(DAYS[2], [3, 3], nominated=[3])
    policy = js.policy(friday, model, js.Market(FORWARD[2:], RATE))
    assert [x.date for x in policy.today] == ["2027-01-23", "2027-01-24", "2027-01-25"]
    np.testing.assert_allclose(
        [x.volume for x in policy.today], policy.expected_volume[1:4], atol=1e-6
    )
    saturday = contract.remaining(DAYS[3], [3, 3, 3], nominated=[1, 1, 1])
    assert js.policy(saturday, model, js.Market(FORWARD[3:], RATE)).today == []
    assert js.policy(contract, model, MARKET).today == []


def seen(model, date, state):
    """The curves of the spot and of the strike from a date on, as the model makes them."""
    found = [model.multipliers(YEARS[date], state[None], later)[:, 0] for later in YEARS[date:]]
    return FORWARD[date:] * np.array(found)[:, 0], 20.3 * float(found[0][1])


@pytest.mark.parametrize(
    "model",
    [TWO, *(pytest.param(x, marks=pytest.mark.slow) for x in (SPIKY, SPREAD))],
    ids=["two factors", "spikes", "index"],
)
def test_the_model_s_own_curve_gives_its_state_and_its_decision(model):
    policy = js.policy(swing(), model, MARKET, method=None if model is SPIKY else SMALL)
    for state in policy.sample(key=3, paths=12)[:, 9]:
        curve, index = seen(model, 9, state)
        prices = {"curve": daily_curve(DAYS[9], curve)} | (
            {"index": index} if model is SPREAD else {}
        )
        np.testing.assert_allclose(policy.state_from(DAYS[9], **prices), state, atol=1e-5)
        taken = np.array([12.0, 16.3, 21.0])
        expected = policy.decide(9, taken, state=state)
        np.testing.assert_allclose(policy.decide(9, taken, **prices), expected)
        prices["curve"] = curve
        np.testing.assert_allclose(policy.decide(9, taken, spot=curve[0], **prices), expected)


def test_a_month_s_one_price_serves_and_a_curve_unlike_the_model_s_warns():
    policy = js.policy(swing(), TWO, js.Market(20.0, RATE), method=SMALL)
    state = np.array([0.21, -0.13])
    curve = seen(TWO, 11, state)[0] * 20 / FORWARD[11:]
    monthly = js.ForwardCurve({"Feb-27": curve[1:].mean()}, DAYS[11])
    np.testing.assert_allclose(
        policy.state_from(11, spot=curve[0], curve=monthly), state, atol=1e-5
    )
    with pytest.warns(UserWarning, match="curve: it is .*% from any that the model makes"):
        policy.decide(11, 20.0, curve=np.where(np.arange(13) % 6 < 3, 24.0, 17.0))

    for options, message in [
        ({"spot": 20.0}, "spot: one price does not fix the 2 factors; add the forward curve"),
        ({"curve": monthly}, "curve: .*2027-01-31"),
        ({"curve": FORWARD}, r"curve: expected .* each later one \(13\)"),
        (
            {"curve": daily_curve(DAYS[11] - DAY, curve)},
            "curve: it is of 2027-01-30, and the decision",
        ),
        ({"curve": curve, "state": state}, "state: give either this or curve="),
        ({"curve": curve, "index": 3.0}, "index: the model has no second commodity"),
        ({"curve": curve, "spot": -1.0}, "spot: must be above 0"),
    ]:
        with pytest.raises(js.InputError, match=message):
            policy.decide(11, 20.0, **options)
