"""Gas days, which start at 06:00, and schedules whose ends carry a time zone."""

import datetime as dt
from zoneinfo import ZoneInfo

import jax
import numpy as np
import pandas as pd
import pytest

import jaxswing as js
from jaxswing.market.calendar import year_fractions
from jaxswing.risk.buckets import buckets

TODAY, BERLIN = "2026-08-21", "Europe/Berlin"
HOURS = js.schedule("2026-10-31", "2026-11-01", "hourly", day_start="06:00")
CURVE = js.ForwardCurve({"Oct-26": 2.0, "Nov-26": 3.0}, TODAY, day_start="06:00")


def swing(dates=HOURS, **terms):
    return js.Swing(dates, 2.0, (0, 1), valuation_date=TODAY, **{"day_start": "06:00"} | terms)


def test_a_schedule_runs_over_whole_gas_days():
    assert HOURS[[0, -1]].astype(str).tolist() == ["2026-10-31T06:00:00", "2026-11-02T05:00:00"]
    options = {"timezone": BERLIN, "day_start": dt.time(6)}
    lengths = [js.schedule(d, d, "hourly", **options).size for d in ("2026-10-24", "2026-10-25")]
    assert lengths == [25, 24]
    rest = js.schedule("2026-10-31", "2026-11-01", "hourly", holidays=["2026-11-01"], **options)
    np.testing.assert_array_equal(rest, HOURS[:24])


def test_small_hours_take_the_price_of_the_day_before():
    expected, times = [2.0] * 24 + [3.0] * 24, year_fractions(HOURS, TODAY)
    np.testing.assert_array_equal(CURVE.on(HOURS), expected)
    np.testing.assert_array_equal(CURVE.at(times.astype(np.float32)), expected)
    np.testing.assert_array_equal(jax.jit(lambda times: CURVE.at(times))(times), expected)
    np.testing.assert_array_equal(CURVE.quote_deltas(times, np.ones(48)), [24, 24])


def test_whole_days_are_not_moved():
    days = ["2026-10-31", "2026-11-01"]
    np.testing.assert_array_equal(CURVE.on(days), [2.0, 3.0])
    np.testing.assert_array_equal(CURVE.at(year_fractions(days, TODAY)), [2.0, 3.0])
    assert list(buckets(swing(days), "month")) == ["2026-10", "2026-11"]
    assert len(swing(days).remaining("2026-11-01", 1.0).dates) == 1


@pytest.mark.parametrize(
    "periods",
    [
        {"month": (0, 5)},
        {"day": (0, 5)},
        {"Oct-26": (0, 5), "Nov-26": (0, 5)},
        [("2026-10-01", "2026-10-31", 0, 5), (pd.Timestamp("2026-11-01"), "2026-11-30", 0, 5)],
        [(HOURS[0], HOURS[23], 0, 5), (HOURS[24], HOURS[47], 0, 5)],
    ],
)
def test_period_bounds_follow_gas_days(periods):
    assert [period[:2] for period in swing(periods=periods).terms.periods] == [(0, 24), (24, 48)]


def test_buckets_and_payments_follow_gas_days():
    assert {k: v.sum() for k, v in buckets(swing(), "month").items()} == {
        "2026-10": 24,
        "2026-11": 24,
    }
    paid = js.payment_dates(HOURS, day_start="06:00").astype(str).tolist()
    assert paid == ["2026-11-20"] * 24 + ["2026-12-20"] * 24
    assert swing(payment=swing().calendar.days).payment is not None


def test_remaining_starts_with_the_gas_day():
    store = js.Storage(
        HOURS, capacity=9, injection=1, withdrawal=1, valuation_date=TODAY, day_start="06:00"
    )
    for contract in (swing(), store):
        rest = contract.remaining("2026-11-01", 3.0)
        np.testing.assert_array_equal(rest.dates, HOURS[24:])
        assert (rest.day_start, str(rest.valuation_date)) == (dt.time(6), "2026-11-01")
        np.testing.assert_array_equal(contract.remaining("2026-11-01T00:00", 3.0).dates, HOURS[18:])


def test_a_curve_and_a_contract_must_agree_on_the_day():
    CURVE.check_day_start(swing().calendar)
    CURVE.check_day_start(swing(["2026-10-31"], day_start=None).calendar)
    with pytest.raises(js.InputError, match=r"start at 00:00, but the forward curve's at 06:00"):
        CURVE.check_day_start(swing(day_start=None).calendar)


@pytest.mark.parametrize("value", [6, "6am", "25:00", "06:00+01:00", "23:00", True])
def test_bad_day_starts_are_refused(value):
    with pytest.raises(js.InputError, match=r"^day_start"):
        swing(day_start=value)


def test_zoned_ends_keep_their_zone():
    expected = js.schedule("2026-10-25", "2026-10-25", "hourly", timezone=BERLIN)
    first = dt.datetime(2026, 10, 25, tzinfo=ZoneInfo(BERLIN))
    offsets = "2026-10-25T00:00+02:00", "2026-10-25T23:00+01:00"
    assert expected.size == 25
    for ends, zone in [
        ((first, first.replace(hour=23)), None),
        (
            (pd.Timestamp("2026-10-25", tz=BERLIN), pd.Timestamp("2026-10-25 23:00", tz=BERLIN)),
            None,
        ),
        ((first, "2026-10-25"), None),
        (offsets, BERLIN),
        (("2026-10-24T22:00Z", "2026-10-25T22:00Z"), BERLIN),
    ]:
        np.testing.assert_array_equal(js.schedule(*ends, "hourly", timezone=zone), expected)
    with pytest.raises(js.InputError, match="set timezone"):
        js.schedule(*offsets, "hourly")
