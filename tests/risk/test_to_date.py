"""A contract under way counts its volume from its start, as a deal file does."""

import numpy as np
import pytest

import jaxswing as js
from jaxswing import desk

DATES, TODAY = js.schedule("2026-10-22", "2026-11-12"), "2026-10-27"
MODEL, MARKET = js.GaussianFactors(0.7, 4.0), js.Market(3.15)
BEFORE = 21_234.5


def whole(**terms):
    terms = {"per_date": (0, 10_000), "total": (70_000, 101_111)} | terms
    return js.Swing(DATES, 3.15, valuation_date="2026-10-01", **terms)


@pytest.fixture(scope="module")
def live():
    return js.policy(whole().remaining(TODAY, taken=BEFORE), MODEL, MARKET)


def test_the_last_nomination_follows_the_volume_since_the_start(live):
    assert live.contract.taken_to_date == BEFORE
    assert live.decide("2026-11-12", taken_to_date=91_235, spot=9.0) == pytest.approx(9_876)
    assert live.decide("2026-11-12", taken_to_date=68_766, spot=0.5) == pytest.approx(1_234)
    with pytest.raises(js.InfeasibleError, match="taken_to_date: .* 60000 to 101111, got 59000"):
        live.decide("2026-11-12", taken_to_date=59_000, spot=3.0)


def test_taken_still_counts_from_valuation_and_warns_if_it_may_not_be_meant(live):
    with pytest.warns(UserWarning, match="leaves out the 21234.5 .* taken_to_date=") as caught:
        assert live.decide("2026-11-12", 91_235 - BEFORE, spot=9.0) == pytest.approx(9_876)
    assert caught[0].filename == __file__
    triggers = live.trigger_prices([0, 10_000])
    assert np.isfinite(triggers).any()
    np.testing.assert_array_equal(
        live.trigger_prices(taken_to_date=[BEFORE, BEFORE + 10_000]), triggers
    )


def test_one_of_the_two_is_needed(live):
    with pytest.raises(js.InputError, match="taken_to_date: give either"):
        live.decide(0, 0, taken_to_date=BEFORE, spot=3.0)
    with pytest.raises(js.InputError, match="taken: missing; give taken_to_date"):
        live.decide(0, spot=3.0)
    with pytest.raises(js.InputError, match="taken_to_date: its shape"):
        live.decide(3, taken_to_date=[BEFORE] * 3, spot=[3.0, 3.1])


def test_what_remains_of_what_remains_keeps_count(live):
    direct = whole().remaining("2026-11-02", taken=50_000)
    twice = live.contract.remaining("2026-11-02", taken_to_date=50_000)
    listed = live.contract.remaining("2026-11-02", [50_000 - BEFORE - 20_000, 1e4, 1e4, 0, 0, 0])
    for later in (twice, listed):
        assert later.total == pytest.approx(direct.total)
        assert later.taken_to_date == pytest.approx(50_000)


def test_tables_and_plots_count_from_the_start(live):
    table = desk.table(live)
    np.testing.assert_allclose(
        table.expected_taken_to_date, BEFORE + table.expected_volume.cumsum()
    )
    triggers = desk.trigger_table(live)
    assert (triggers.columns.name, triggers.columns[0]) == ("taken_to_date", BEFORE)
    np.testing.assert_allclose(triggers, live.trigger_prices())
    axes = desk.plot_exercise_boundary(live).axes[0]
    assert axes.get_ylabel() == "taken to date"
    assert axes.lines[0].get_ydata()[[0, -1]] == pytest.approx(
        [BEFORE, table.expected_taken_to_date.iloc[-1]]
    )


@pytest.mark.slow
def test_a_period_under_way_counts_from_its_own_start():
    contract = whole(periods={"month": (30_000, 60_000)}).remaining(TODAY, taken=20_000)
    policy = js.policy(contract, MODEL, MARKET)
    for given in (None, 53_000):
        volume = policy.decide("2026-10-31", taken_to_date=53_000, taken_in_period=given, spot=30.0)
        assert volume == pytest.approx(7_000)
    volume = policy.decide("2026-11-12", taken_to_date=87_500, taken_in_period=57_500, spot=30.0)
    assert volume == pytest.approx(2_500)


@pytest.mark.slow
def test_a_store_counts_its_injections_from_the_start():
    terms = {"capacity": 12, "injection": 4, "withdrawal": 4, "closing": (0, 12)}
    store = js.Storage(
        DATES, max_injected=20, closing_price=9, valuation_date="2026-10-01", **terms
    )
    later = store.remaining(TODAY, 4, injected=6)
    assert later.remaining("2026-11-02", 4, injected_to_date=14).terms.caps[0].high == 6
    policy = js.policy(later, MODEL, MARKET)
    assert policy.decide("2026-11-12", 4, injected_to_date=17, spot=1.0) == pytest.approx(3)
    with pytest.warns(UserWarning, match="injected_to_date="):
        assert policy.decide("2026-11-12", 4, injected=11, spot=1.0) == pytest.approx(3)
    with pytest.raises(js.InputError, match="taken_to_date: .* no such part; it takes inventory"):
        policy.decide(0, taken_to_date=4, injected=0, spot=1.0)
