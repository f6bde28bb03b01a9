"""Premiums against references, closed forms and other pricers."""

import math

import numpy as np
import pytest
from scipy.stats import norm

import jaxswing as js
from tests.cases import REFERENCES, days, reference
from tests.quantlib import lognormal_swing

ONE, TWO = js.GaussianFactors(0.7, 4.0), js.GaussianFactors([0.36, 1.11], [0.21, 5.4], -0.11)
MARKET = js.Market(20.0)


def price(*arguments, **options):
    return float(js.price(*arguments, **options))


def is_far(name):
    return "out of the money" in name


@pytest.mark.parametrize("name", REFERENCES)
def test_references(name):
    allowed = 1.25e-4 if is_far(name) else 3.25e-5
    assert price(*reference(name)) == pytest.approx(REFERENCES[name]["premium"], allowed)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(n, marks=[] if n == "one-factor month" else pytest.mark.slow)
        for n in REFERENCES
    ],
)
def test_error_estimates_cover_the_references(name):
    expected, report = REFERENCES[name]["premium"], js.value(*reference(name))
    assert report.premium == price(*reference(name))
    assert (
        abs(report.premium - expected) <= report.error < (5e-3 if is_far(name) else 1e-3) * expected
    )


def test_a_fast_factor_against_a_strongly_correlated_slow_one():
    model = js.GaussianFactors([2.37, 0.92], [25.0, 0.0], -0.88)
    strip = js.Swing(days(31, 700), 60.0, (0, 1))
    expected = float(js.call_strip(strip, model, MARKET))
    assert price(strip, model, MARKET) == pytest.approx(expected, 2e-4)


def test_few_rights_without_mean_reversion_are_the_last_calls():
    # A martingale's calls are never worth exercising early.
    model = js.GaussianFactors(0.6, 0.0)
    expected = float(js.call_strip(js.Swing(days(2, 363), 22.0, (0, 1)), model, MARKET))
    found = price(js.Swing(days(365), 22.0, (0, 1), (0, 2)), model, MARKET)
    assert found == pytest.approx(expected, 2e-4)


@pytest.mark.parametrize(
    ("rights", "low", "high"), [(1, 3.255, 3.270), (2, 6.090, 6.106), (5, 13.423, 13.441)]
)
def test_hinz_and_yee(rights, low, high):
    # Z' = 0.1 Z + 0.5 ε is a factor with α = ln 10 on dates a year apart.
    alpha, times = math.log(10), np.arange(101.0)
    variance = 0.25 * (1 - 0.01**times) / 0.99
    model = js.GaussianFactors(math.sqrt(2 * alpha * 0.25 / 0.99), alpha)
    contract = js.Swing(times, 0.0, (0, 1), (0, rights))
    assert low < price(contract, model, js.Market(np.exp(variance / 2))) < high


def test_quantlib_lognormal_engine():
    expected = lognormal_swing(31, (12, 22), time_steps=1000, grid=600, sigma=0.55, strike=19.5)
    contract = js.Swing(days(31, first=1), 19.5, (0, 1), (12, 22))
    assert price(contract, js.GaussianFactors(0.55, 0.0), MARKET) == pytest.approx(expected, 1e-4)


@pytest.mark.parametrize("side", ["buy", "sell"])
def test_closed_forms_and_slack_totals(side):
    times, sign = 2.0 + np.arange(31) / 12, 1 if side == "buy" else -1
    forward, strike = 20 + 3 * np.sin(times), 19 + times / 2
    market, discount = js.Market(forward, 0.05), np.exp(-0.05 * times)
    deviation = 0.7 * np.sqrt(-np.expm1(-8 * times) / 8)
    d1 = np.log(forward / strike) / deviation + deviation / 2
    black = sign * (forward * norm.cdf(sign * d1) - strike * norm.cdf(sign * (d1 - deviation)))
    swap = (sign * discount * (forward - strike)).sum()

    def contract(total, **terms):
        return js.Swing(times, strike, (2, 5), total, side=side, **terms)

    assert float(js.swap(contract(None), market)) == pytest.approx(2 * swap)
    assert float(js.call_strip(contract(None), ONE, market)) == pytest.approx(3 * discount @ black)
    for free in (contract((-10, 1e9)), contract((100, 120), penalty=(0, 0))):
        assert price(free, ONE, market) == pytest.approx(2 * swap + 3 * discount @ black, 2e-5)
    assert price(contract((155, 155)), ONE, market) == pytest.approx(5 * swap, 1e-11)
    assert price(contract((0, 62)), ONE, market) == pytest.approx(2 * swap, 1e-11)


def test_large_penalties_tend_to_the_firm_premium():
    def premium(**terms):
        return price(js.Swing(days(31, 1), 20.0, (0, 6), (140, 170), **terms), ONE, MARKET)

    gaps = [premium(penalty=(size, size)) - premium() for size in (1.0, 4.0, 16.0, 1e9)]
    assert gaps[0] > gaps[1] > gaps[2] > 0
    assert abs(gaps[3]) < 1e-6 * premium()
    assert premium(take_or_pay=0.05) == pytest.approx(premium(penalty=(1.0, None)), 1e-12)


def test_degenerate_factors_reduce_to_one():
    contract = reference("two-factor month")[0]
    for sigma, alpha, rho, single in [
        ([0.3, 0.4], [4.0, 4.0], 1.0, (0.7, 4.0)),
        ([0.2, 0.9], [4.0, 4.0], -1.0, (0.7, 4.0)),
        ([0.0, 0.7], [1.0, 4.0], 0.5, (0.7, 4.0)),
        ([0.3, 0.4], [0.0, 0.0], 0.0, (0.5, 0.0)),
    ]:
        expected = price(contract, js.GaussianFactors(*single), MARKET)
        found = price(contract, js.GaussianFactors(sigma, alpha, rho), MARKET)
        assert found == pytest.approx(expected, 2e-4)
    strip = js.Swing(contract.times, 20.0, (0, 1))
    for rho in (-1.0, 1.0):
        model = js.GaussianFactors([0.36, 1.11], [0.21, 25.0], rho)
        expected = float(js.call_strip(strip, model, MARKET))
        assert price(strip, model, MARKET) == pytest.approx(expected, 2e-4)


def test_the_order_of_the_factors_does_not_matter():
    contract, model, market = reference("two-factor month")
    swapped = js.GaussianFactors(model.sigma[::-1], model.alpha[::-1], model.correlation)
    assert price(contract, swapped, market) == pytest.approx(price(contract, model, market), 1e-12)


def test_a_single_date():
    for time, expected in [(0.0, 3.0), (0.5, None)]:
        contract = js.Swing([time], 19.0, (0, 3))
        expected = expected or float(js.call_strip(contract, ONE, MARKET))
        assert price(contract, ONE, MARKET) == pytest.approx(expected, 2e-5)


def test_the_report_splits_the_premium():
    contract, model, market = reference("one-factor weekdays, seller")
    report, gains = js.value(contract, model, market), 21.0 - np.asarray(market.forward)
    gains = np.sort(gains * np.exp(-0.05 * np.asarray(contract.times)))[::-1]
    # The best fixed schedule fills the best dates first: 33 to 67 of them.
    filled = np.clip((gains > 0).sum(), 33, 67)
    assert report.swap == pytest.approx(gains.sum())
    assert report.intrinsic == pytest.approx(gains.sum() + 5 * gains[:filled].sum())
    assert report.swap + report.option == pytest.approx(report.intrinsic + report.extrinsic)
    assert f"{report.premium:.4f}" in str(report)


@pytest.mark.slow
def test_a_tolerance_refines_the_tree():
    case = reference("one-factor month")
    report = js.value(*case, method=js.ProductTree(sizes=24), tolerance=2e-4)
    assert report.method.sizes[0] > 24
    assert abs(report.premium - 65.32317) <= report.error <= 2e-4 * report.premium
    assert price(*case, method=report.method) == report.premium
    assert js.value(*case, tolerance=1e-5).method.sizes == (288,)
    with pytest.raises(js.TooLargeError, match="tolerance: 1e-17 is out of reach"):
        js.value(*case, tolerance=1e-17)


def test_the_surface_equals_each_price():
    method, rng = js.ProductTree(sizes=16), np.random.default_rng(0)
    times, market = days(130, 3), js.Market(20 + np.sin(np.arange(130) / 9), 0.04)
    high = 1 + 2.0 * (np.arange(130) % 11 > 0)
    surface = js.surface(js.Swing(times, 20.0, (1, high)), ONE, market, method=method)
    totals = [(0, 1e9), (130, 130), (366, 366), (200.5, 201.0), (131, 365)]
    totals += np.sort(rng.uniform(130, 366, (3, 2))).tolist()
    contracts = [js.Swing(times, 20.0, (1, high), total) for total in totals]
    expected = js.price_book(contracts, ONE, market, method=method)
    np.testing.assert_allclose(surface(*np.transpose(totals)), expected, rtol=1e-10)
    assert np.isnan(surface.premiums[5, 4])
    with pytest.raises(js.InfeasibleError, match="between 400 and 500.*130 to 366"):
        surface(400, 500)


def test_the_default_tree_keeps_the_surface_concave_and_monotone():
    contract, model, market = reference("one-factor month")
    premiums = np.asarray(js.surface(contract, model, market).premiums)
    rounding = 1e-9 * np.nanmax(premiums)
    assert np.nanmax(np.diff(premiums, axis=0)) < rounding
    assert np.nanmin(np.diff(premiums, axis=1)) > -rounding
    for axis in (0, 1):
        assert np.nanmax(np.diff(premiums, 2, axis=axis)) < rounding


def test_payment_dates_and_a_discount_curve():
    dates, today = js.schedule("2027-01-01", "2027-01-31"), "2026-12-01"
    terms = {"strike": 19.0, "per_date": (0, 6), "total": (60, 120), "valuation_date": today}
    curve = js.DiscountCurve(
        ["2027-02-10", "2027-03-02"], factors=[0.99, 0.98], valuation_date=today
    )
    late = js.Swing(dates, payment=js.payment_dates(dates, day=20), **terms)
    expected = math.sqrt(0.99 * 0.98) * price(js.Swing(dates, **terms), ONE, MARKET)
    assert price(late, ONE, js.Market(20.0, curve)) == pytest.approx(expected, 1e-12)
