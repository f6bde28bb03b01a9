"""Ratchets, agreements, nominations and fixings: their errors, calendars and what remains."""

import jax
import numpy as np
import pytest

import jaxswing as js
from tests.cases import days

TODAY = "2026-10-01"
DATES = js.schedule("2026-10-29", "2026-12-02")
STEPS = js.Ratchets([0, 40, 75], [5, 3, 1], kind="step")
MODEL, MARKET = js.GaussianFactors(0.7, 4.0), js.Market(20.0)


def store(**changes):
    terms = {"capacity": 100, "injection": STEPS, "withdrawal": 4, "valuation_date": TODAY}
    return js.Storage(DATES, **(terms | changes))


def swing(strike=20.0, **changes):
    return js.Swing(DATES, strike, (0, 1), (10, 30), **({"valuation_date": TODAY} | changes))


def agreement(**changes):
    terms = {
        "strike": 20.0,
        "per_date": (0, 1),
        "annual": (2, 12),
        "year_ends": ["2026-10-31", "2026-11-15", "2026-12-02"],
        "make_up": 2,
        "carry_forward": (3, 1),
        "valuation_date": TODAY,
    }
    return js.SupplyAgreement(DATES, **(terms | changes))


def month_ahead(**changes):
    return swing(js.Fixing(js.fixing_dates(DATES), 0.1, values={"2026-09-30": 19.0}), **changes)


BAD = {
    r"inventory\[2\]: must increase": lambda: js.Ratchets([0, 50, 20], [1, 2, 3], kind="step"),
    r"rate\[1\]: must be at least 0": lambda: js.Ratchets([0, 50], [1, -2], kind="linear"),
    "rate: expected one for each inventory": lambda: js.Ratchets([0, 50], [1], kind="step"),
    "kind: expected 'step' or 'linear'": lambda: js.Ratchets([0, 50], [1, 2]),
    "inventory: the limit is 200": lambda: js.Ratchets(range(201), range(201), kind="step"),
    "injection: the steps start at 10, but before 2026-10-29": lambda: store(
        injection=js.Ratchets([10, 50], [1, 2], kind="step")
    ),
    "injection: no rate holds on 2026-10-29": lambda: store(injection={"2026-11-01": STEPS}),
    r"withdrawal: expected one number or one per date \(35\)": lambda: store(
        withdrawal=[STEPS] * 3
    ),
    "injection_fuel: must be below 1": lambda: store(injection_fuel=1.0),
    "withdrawal_fuel: must be at least 0": lambda: store(withdrawal_fuel=-0.1),
    "loss: must be below 1": lambda: store(loss=1),
    "loss: volumes fix the size": lambda: jax.grad(lambda x: store(loss=x))(0.1),
    "holding_cost: must be finite": lambda: store(holding_cost=np.nan),
    # 9 dates at 5 reach 45, 11 at 3 reach 78, and 15 at 1 are left.
    "closing: on 2026-12-02 .* at least 100, .* 93 only, which misses by 7": lambda: store(
        closing=100
    ),
    f"closing: on 2026-12-02 .* net of the losses, .* {50 * 0.99**35:.10g}": lambda: store(
        opening=50, injection=0, loss=0.01
    ),
    "max_injected: it is 20, but .* at least 30": lambda: store(closing=30, max_injected=20),
    "injected: needed": lambda: store(max_injected=50).remaining("2026-11-02", 10),
    "inventory: the contract is breached by 2": lambda: store().remaining("2026-12-01", 10),
    "year_ends: the year that ends on 2026-10-20 has no dates": lambda: agreement(
        year_ends=["2026-10-20", "2026-12-02"]
    ),
    "year_ends: the last is 2026-12-01, so 2026-12-02 is in no year": lambda: agreement(
        year_ends="2026-12-01"
    ),
    "year_ends: must increase": lambda: agreement(year_ends=["2026-12-02", "2026-11-02"]),
    "year_ends: the limit is 40 years": lambda: js.SupplyAgreement(
        range(41), 20.0, (0, 1), (0, 1), range(41)
    ),
    "annual: in year 2, .* the minimum bill 13 is above the maximum 12": lambda: agreement(
        annual=([2, 13, 2], 12)
    ),
    "annual: in year 2, .* the dates require at least 15": lambda: agreement(per_date=(1, 2)),
    r"make_up: expected one number or one per year \(3\)": lambda: agreement(make_up=[1, 2]),
    "carry_forward: expected a pair": lambda: agreement(carry_forward=3),
    "take_or_pay: must be at least 0": lambda: agreement(take_or_pay=-1),
    "make_up: give what the bank holds": lambda: agreement().remaining("2026-11-03", 1),
    "taken: the contract is breached by 1": lambda: agreement().remaining("2026-11-03", 3, 0, 0),
    "nomination: for 2026-10-29 it is 2026-10-30, which is after delivery": lambda: swing(
        nomination=DATES + np.timedelta64(1, "D")
    ),
    "nomination: must not decrease": lambda: store(nomination=days(35)[::-1] / 10),
    r"nomination: expected one time for each date \(35\)": lambda: swing(nomination=DATES[:3]),
    "nominated: the nomination for 2026-11-01 to 2026-11-02 is past": lambda: swing(
        nomination=js.business_day_ahead(DATES)
    ).remaining("2026-11-01", 2),
    "nominated: the contract is breached by 2": lambda: store(
        nomination=js.day_ahead(DATES)
    ).remaining("2026-11-01", 0, nominated=7),
    "fixing: for 2026-10-29 it is 2026-11-01, which is after": lambda: swing(
        js.Fixing("2026-11-01")
    ),
    "values: the fixing of 2026-09-30 is past": lambda: swing(js.Fixing(js.fixing_dates(DATES))),
    "fixings: the fixing of 2026-10-30 is past": lambda: month_ahead().remaining("2026-11-03", 2),
    "fixings: 2026-11-30 is still to come": lambda: month_ahead().remaining(
        "2026-11-03", 2, fixings={"2026-10-30": 20.0, "2026-11-30": 21.0}
    ),
    "fixings: the contract has no fixing on 2026-10-31": lambda: month_ahead().remaining(
        "2026-11-03", 2, fixings={"2026-10-31": 20.0}
    ),
    "periods: 2026-W44 and 2026-11 share 2026-11-01, but neither holds": lambda: swing(
        periods={"week": (0, 5), "month": (0, 20)}
    ),
    "periods: the minimum of 2026-Q4 is 30, but its 35 dates and their periods allow at most 25": (
        lambda: swing(periods={"month": (0, 20), "quarter": (30, None)})
    ),
    "nomination: needs the forward curve": lambda: js.price(
        swing(nomination=js.day_ahead(DATES)), MODEL, MARKET, method=js.VoronoiTree(size=10)
    ),
    "Fixing: needs forward prices": lambda: js.price_chain(
        [[1.0]] * 35, [[[1.0]]] * 34, contract=month_ahead()
    ),
    "Fixing: a built tree": lambda: js.build_tree(month_ahead(), MODEL),
    "strike: a surface": lambda: js.surface(month_ahead(), MODEL, MARKET),
    "model: an IndexedStrike and a Fixing": lambda: js.price(
        month_ahead(), js.IndexedStrike(MODEL, sigma=0.2, alpha=1.0, correlation=0.5), MARKET
    ),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_terms_name_the_field_and_the_cause(message):
    with pytest.raises(js.InputError, match=message):
        BAD[message]()


def test_a_contract_past_the_limit_is_refused_before_any_work():
    terms = {"make_up": 70, "carry_forward": (300, 50), "bank_levels": 32}
    long = js.SupplyAgreement(days(40 * 365, 1), 20.0, (0, 1), (270, 365), range(1, 41), **terms)
    with pytest.raises(js.TooLargeError, match="and the limit is 2 hours; use method="):
        js.price(long, MODEL, MARKET, method=js.ProductTree(sizes=200))


def test_ratchets_are_read_as_defined():
    assert STEPS.at([0, 39.9, 40, 40.1, 75, 99]).tolist() == [5, 5, 5, 3, 3, 1]
    assert js.Ratchets([0, 20], [2, 4], kind="step").at([19.9, 20]).tolist() == [2, 4]
    linear = js.Ratchets([10, 20], [[1, 2], [4, 2]], kind="linear")
    assert linear.at([0, 15, 30]).tolist() == [[1, 1.5, 2], [4, 3, 2]]


def test_every_form_of_a_table_by_date_gives_the_same_store():
    outage = (np.datetime64("2026-11-10") <= DATES) & (np.datetime64("2026-11-13") > DATES)
    rows = js.Ratchets([0, 40, 75], np.outer(~outage, [5, 3, 1]), kind="step")
    shut = js.Ratchets([0, 40, 75], [0, 0, 0], kind="step")
    listed = [shut if out else STEPS for out in outage]
    keyed = {"from 2026-11-13": STEPS, "2026-01-01": STEPS, "from 2026-11-10": shut}
    assert store(injection=rows).terms == store(injection=listed).terms
    assert store(injection=rows).terms == store(injection=keyed).terms


def test_the_usual_calendars():
    dates = ["2026-12-24", "2026-12-25", "2026-12-27", "2026-12-28", "2026-12-29", "2027-01-04"]
    holidays = ["2026-12-25", "2026-12-31"]

    def text(found):
        return [str(day)[5:] for day in found]

    assert text(js.day_ahead(dates)) == ["12-23", "12-24", "12-26", "12-27", "12-28", "01-03"]
    nominated = js.business_day_ahead(dates, holidays=holidays)
    assert text(nominated) == ["12-23", "12-24", "12-24", "12-24", "12-28", "01-01"]
    assert text(js.fixing_dates(dates, holidays=holidays)) == ["11-30"] * 5 + ["12-30"]
    hours = ["2026-12-01T05:00", "2026-12-01T06:00"]
    assert text(js.fixing_dates(hours, day_start="06:00")) == ["10-30", "11-30"]


def test_nomination_at_delivery_is_the_plain_contract():
    assert swing(nomination=DATES) == swing()


def test_what_remains_keeps_nominations_fixings_and_nested_periods():
    periods = {"month": (1, 20), "Q4 2026": (5, 24)}
    signed = month_ahead(nomination=js.business_day_ahead(DATES), periods=periods)
    rest = signed.remaining(
        "2026-11-08", 6, taken_in_period={"month": 4}, fixings=[21.5], nominated=[1, 0]
    )
    assert rest.per_date[1][:3].tolist() == [1, 0, 1] and rest.per_date[0][0] == 1
    assert [period[:4] for period in rest.terms.periods[:2]] == [(0, 25, -1, 18), (0, 23, -3, 16)]
    # The only volume that must be taken earns its forward less the fixing and the spread.
    assert js.swap(rest, js.Market(23.0)) == pytest.approx(23 - 21.5 - 0.1)
    later = rest.remaining("2026-11-09", 1)
    assert later.schedule.index.known[0] == 21.5 and later.per_date[1][0] == 0
