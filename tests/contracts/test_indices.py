"""Averaged strikes: their calendars, their errors, and what is left of them in a live contract."""

import numpy as np
import pandas as pd
import pytest

import jaxswing as js
from tests.averaged import OIL_LINKED, formula_strike

DATES, TODAY = js.schedule("2027-01-28", "2027-02-03"), "2026-12-01"
FIXINGS = js.fixing_dates(DATES)  # 31 December and 29 January
LISTS = [["2026-12-10", "2026-12-21"], ["2026-12-21", "2027-01-05", "2027-01-29"]]
MODEL, MARKET = js.GaussianFactors(0.6, 3.0), js.Market(20.0, 0.03)
SEEN = {"2026-12-10": 19.3, "2026-12-21": 22.1}


def swing(today=TODAY, per_date=(0, 1), **terms):
    strike = js.Fixing(FIXINGS, **{"observations": LISTS, "of": "spot"} | terms)
    return js.Swing(DATES, strike, per_date, valuation_date=today)


def spans(lists):
    return [(str(days[0]), str(days[-1]), len(days)) for days in lists]


def test_the_month_before_has_its_business_days():
    found = js.observation_dates(DATES, holidays=["2026-12-25", "2027-01-01"])
    assert spans(found) == [("2026-12-01", "2026-12-31", 22), ("2027-01-04", "2027-01-29", 20)]


@pytest.mark.parametrize(
    ("options", "fixings", "expected"),
    [
        ({"formula": "6-0-3"}, ["2026-12-31"], [("2026-07-01", "2026-12-31", 132)]),
        (
            {"formula": "3/1/1"},
            ["2026-12-31", "2027-01-29"],
            [("2026-09-01", "2026-11-30", 65), ("2026-10-01", "2026-12-31", 66)],
        ),
        (
            {"formula": "6-2-6", "first_month": 10},
            ["2026-09-30"],
            [("2026-02-02", "2026-07-31", 130)],
        ),
        (
            {"formula": "1-0-3", "first_month": 2},
            ["2026-10-30", "2027-01-29"],
            [("2026-10-01", "2026-10-30", 22), ("2027-01-01", "2027-01-29", 21)],
        ),
    ],
)
def test_a_formula_averages_lags_and_holds(options, fixings, expected):
    assert list(map(str, np.unique(js.fixing_dates(DATES, **options)))) == fixings
    assert spans(js.observation_dates(DATES, **options)) == expected


def test_the_small_hours_observe_for_their_gas_day():
    found = js.observation_dates(["2027-02-01T05:00"], day_start="06:00")
    assert spans(found) == [("2026-12-01", "2026-12-31", 23)]


BAD = {
    "observations: 2027-01-04 is after its fixing, 2026-12-31": lambda: swing(
        observations=[["2026-12-10", "2027-01-04"], LISTS[1]]
    ),
    r"observations: expected a list for each distinct fixing \(2\), got 1": lambda: swing(
        observations=LISTS[:1]
    ),
    r"observations\[1\] is empty": lambda: swing(observations=[LISTS[0], []]),
    r"observations\[0\] is '2026-12-10'": lambda: swing(observations=LISTS[0]),
    "2026-12-10 is listed twice": lambda: swing(observations=[["2026-12-10"] * 2, LISTS[1]]),
    "observations: the limit is 100,000": lambda: js.Fixing(1.0, observations=[np.zeros(100_001)]),
    "of: expected 'forward', 'spot' or 'index'": lambda: swing(of="oil"),
    "slope: must be above 0": lambda: swing(slope=0.0),
    r"slope: expected one number or one per date \(7\)": lambda: swing(slope=[1.0, 2.0]),
    "observed: the observation of 2026-12-10, .* 1 more is missing": lambda: swing("2026-12-22"),
    "observed: the observation of 2027-01-05, for the fixing of 2027-01-29": lambda: (
        swing().remaining("2027-01-06", 0, observed=SEEN)
    ),
    "observed: 2026-12-21 is still to come": lambda: swing("2026-12-15", observed=SEEN),
    "observed: on 2026-12-21 .* observe different forwards": lambda: swing(
        "2026-12-22", of="forward", observed=SEEN
    ),
    "observed: the contract has no fixing on 2027-01-02": lambda: swing(
        "2026-12-22", observed={"2027-01-02": SEEN}
    ),
    "observed: 2026-12-10 has two different prices": lambda: swing(
        "2026-12-22", observed=SEEN | {"2026-12-31": {"2026-12-10": 19.4}}
    ),
    r"observed\[2026-12-10\]: must be finite": lambda: swing(observed={"2026-12-10": np.nan}),
    "observed: expected prices by date": lambda: swing("2026-12-22", observed=[19.3, 22.1]),
    "observed: the contract's strike is no Fixing": lambda: js.Swing(
        [0.1, 0.2], 20.0, (0, 1)
    ).remaining(0.15, 0, observed={0.05: 20.0}),
    "observations: a tree carries only .*LeastSquares": lambda: js.price(
        swing(), MODEL, MARKET, method=js.ProductTree()
    ),
    "of: a tree carries only": lambda: js.price(
        swing(observations=None), MODEL, MARKET, method=js.ProductTree()
    ),
    "forward: the strike observes the spot price on 2026-12-10": lambda: js.price(
        swing(), MODEL, js.Market(np.full(7, 20.0))
    ),
    "forward: for the strike's observations, .*2026-12-10": lambda: js.price(
        swing(), MODEL, js.Market(js.ForwardCurve({"Q1 2027": 20.0}, TODAY))
    ),
    "model: of='index' observes the second commodity": lambda: js.price(
        swing(of="index"), MODEL, js.Market(20.0, index=70.0)
    ),
    "model: an IndexedStrike and a Fixing": lambda: js.price(swing(), OIL_LINKED, MARKET),
    "index: missing": lambda: js.price(swing(of="index"), OIL_LINKED, MARKET),
    "index for 20..-..-..: must be above 0": lambda: js.price(
        swing(of="index"), OIL_LINKED, js.Market(20.0, index=-3.0)
    ),
    "valuation_date: .* the index's curve has 2026-12-02": lambda: js.price(
        swing(of="index"),
        OIL_LINKED,
        js.Market(20.0, index=js.ForwardCurve({"Q1 2027": 70.0}, "2026-12-02")),
    ),
    "formula: expected the months": lambda: js.observation_dates(DATES, formula="603"),
    "formula: '6-0-5' must": lambda: js.fixing_dates(DATES, formula="6-0-5"),
    "first_month: needed": lambda: js.observation_dates(DATES, formula="6-0-6"),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_names_its_field(message):
    with pytest.raises(js.InputError, match=message):
        BAD[message]()


def firm_value(strikes, today):
    years = (DATES - np.datetime64(today)).astype(int) / 365
    return (np.exp(-0.03 * years) * (20.0 - np.repeat(strikes, [4, 3]))).sum()


def test_a_live_strike_averages_what_is_observed_and_the_forwards_of_the_rest():
    terms = {"slope": 0.9, "spread": 1.7, "per_date": (1, 1)}
    expected = firm_value(
        0.9 * np.array([(19.3 + 22.1) / 2, (22.1 + 40.0) / 3]) + 1.7, "2026-12-22"
    )
    history = pd.Series([18.0, *SEEN.values()], pd.to_datetime(["2026-11-02", *SEEN]))
    step = swing(**terms).remaining("2026-12-15", 0, observed={"2026-12-10": 19.3})
    for contract in (
        swing("2026-12-22", observed=SEEN, **terms),
        swing("2026-12-22", observed=history, **terms),
        swing(**terms).remaining("2026-12-22", 0, observed=SEEN),
        step.remaining("2026-12-22", 0, observed={"2026-12-21": 22.1}),
    ):
        assert js.swap(contract, MARKET) == pytest.approx(expected, rel=1e-12)


def test_fixings_that_observe_forwards_on_one_date_each_have_their_own_price():
    seen = {"2026-12-31": SEEN, "2027-01-29": {"2026-12-21": 23.5}}
    contract = swing("2026-12-22", (1, 1), of="forward", observed=seen)
    expected = firm_value([(19.3 + 22.1) / 2, (23.5 + 40.0) / 3], "2026-12-22")
    assert js.swap(contract, MARKET) == pytest.approx(expected, rel=1e-12)


def test_a_past_fixings_value_stands_in_for_its_observations():
    known = {"values": {"2026-12-31": 21.0}, "observed": {"2026-12-21": 22.1}}
    expected = firm_value([21.0, (22.1 + 40.0) / 3], "2027-01-05")
    assert js.swap(swing("2027-01-05", (1, 1), **known), MARKET) == pytest.approx(
        expected, rel=1e-12
    )


def test_a_strike_that_is_all_observed_is_a_known_one_and_takes_the_tree():
    dates = js.schedule("2027-02-01", "2027-02-20")
    days = js.observation_dates(dates, formula="3-1-1")[0]
    oil = 70 + np.sin(np.arange(len(days)))
    strike = formula_strike(dates, "3-1-1", observed=dict(zip(days, oil, strict=True)))
    live, known = (
        js.Swing(dates, x, (0, 1), (7.5, 13), valuation_date="2027-01-15")
        for x in (strike, 0.25 * oil.mean() + 1)
    )
    expected = float(js.price(known, OIL_LINKED.model, MARKET))
    assert js.price(live, OIL_LINKED, MARKET) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(("observed", "expected"), [("2026-10-01", 60), ("2026-10-01T03:00", 30)])
def test_an_hourly_contract_observes_a_days_mean_or_one_hour(observed, expected):
    today, hours = "2026-08-21", js.schedule("2026-10-02", "2026-10-02", frequency="hourly")
    curve = js.ForwardCurve({"Oct-26": 60.0}, today, shape=[0.5] * 12 + [1.5] * 12)
    strike = js.Fixing("2026-10-02", observations=[[observed]], of="spot")
    swap = js.Swing(hours, strike, (1, 1), valuation_date=today)
    assert js.swap(swap, js.Market(curve)) == pytest.approx(24 * (60 - expected), abs=1e-9)
