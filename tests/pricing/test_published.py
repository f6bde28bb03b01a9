"""Figures that other projects publish. `tests/data/published.json` credits each one."""

import json

import numpy as np
import pytest

import jaxswing as js
from tests.paths import DATA
from tests.real_terms import price

CASES = {case["name"]: case for case in json.loads((DATA / "published.json").read_text())}
STILL, YEAR = js.GaussianFactors(0.0, 1.0), np.timedelta64(365, "D")
MONTHS = np.arange("2025-02", "2026-02", dtype="M8[M]").astype("M8[D]")
MONTHLY = (MONTHS - np.datetime64("2025-01-01")) / YEAR
# Least squares is noisy, and its policy is not the best. These two figures state no standard error.
# The same program reports 1.2% on a store of its own tests, so 0.5% is already strict.
LEAST_SQUARES = 5e-3


def setup(name):
    """A store's case, its dates, and the terms that `Storage` takes as they are."""
    case = CASES[name]["setup"]
    plain = "valuation_date capacity opening closing injection_cost withdrawal_cost injection_fuel"
    _, first, _, last = case["dates"].split()
    return case, js.schedule(first, last), {k: case[k] for k in plain.split() if k in case}


def month_numbers(dates):
    return (dates.astype("M8[M]") - dates[0].astype("M8[M]")).astype(int)


def twentieth_of_next_month(dates):
    return (dates.astype("M8[M]") + 1).astype("M8[D]") + np.timedelta64(19, "D")


def years(case, dates):
    return (np.array(dates, "M8[D]") - np.datetime64(case["valuation_date"])) / YEAR


def seasonal_model(case, dates):
    times, peak = years(case, dates), years(case, case["valuation_date"][:4] + "-02-01")
    season = 0.5 * np.cos(2 * np.pi * (times - peak) * 365 / 365.25)
    scale = js.DeliveryScale(times, np.stack([season**0, season**0, season], axis=1))
    return js.GaussianFactors(case["sigma"], case["alpha"], delivery_scale=scale)


def readme_store():
    case, dates, terms = setup("cmdty README, three factors")
    table, payment = case["ratchets"], twentieth_of_next_month(dates)
    for side in ("injection", "withdrawal"):
        terms[side] = js.Ratchets(table["inventory"], table[side], kind="linear")
    # The source's zero rates are linear in time, so each payment gets a pillar.
    pillars, paid = case["zero_rates_linear"], np.unique(years(case, payment))
    rates = js.DiscountCurve(paid, np.interp(paid, years(case, [*pillars]), [*pillars.values()]))
    forward = np.array(case["forward_by_month_from_2021_04"])[month_numbers(dates)]
    store = js.Storage(dates, payment=payment, **terms)
    return store, seasonal_model(case, dates), js.Market(forward, rates)


@pytest.mark.slow
def test_a_mixed_integer_program_with_step_and_linear_ratchets():
    """The figure is an optimum to the cent, so the error allowed is that of the inventory grid."""
    name = "MILP store with step and linear ratchets"
    case, dates, terms = setup(name)
    rates = {side: js.Ratchets(**case[side]) for side in ("injection", "withdrawal")}
    market = js.Market(np.array([*case["forward_by_month"].values()])[month_numbers(dates)])
    found = price(js.Storage(dates, **rates, **terms), STILL, market)
    assert found == pytest.approx(CASES[name]["published"], rel=1e-3)


@pytest.mark.slow
def test_the_intrinsic_value_of_a_store_with_linear_ratchets():
    """The source has an inventory grid of its own, so again the grids' errors are allowed."""
    store, _, market = readme_store()
    published = CASES["cmdty README, three factors"]["published_intrinsic"]
    assert price(store, STILL, market) == pytest.approx(published, rel=1e-3)


@pytest.mark.slow
def test_that_store_on_three_factors():
    published = CASES["cmdty README, three factors"]["published"]
    assert price(*readme_store()) == pytest.approx(published, rel=LEAST_SQUARES)


@pytest.mark.slow
def test_the_intrinsic_value_of_a_store_with_untidy_rates():
    """Its best plan moves at full rate but for one day, and the figure is given to the cent."""
    name = "cmdty README, C# intrinsic"
    case, dates, terms = setup(name)
    store = js.Storage(dates, injection=case["injection"], withdrawal=case["withdrawal"], **terms)
    market = js.Market(np.where(dates <= np.datetime64("2019-09-22"), 56.6, 144.41))
    assert price(store, STILL, market) == pytest.approx(CASES[name]["published"], abs=0.005)


@pytest.mark.slow
def test_ratchets_that_change_by_date_on_three_factors():
    name = "cmdty README, C# LSMC"
    case, dates, terms = setup(name)
    tables = case["ratchets"]
    for side in ("injection", "withdrawal"):
        early, late = (
            js.Ratchets(tables["inventory"], tables[key][side], kind="linear")
            for key in ("until_2019_09_19", "from_2019_09_20")
        )
        terms[side] = {"default": early, "from 2019-09-20": late}
    store = js.Storage(dates, payment=case["payment"], **terms)
    forward = np.where(dates <= np.datetime64("2019-09-22"), 56.6, 144.41)
    found = price(store, seasonal_model(case, dates), js.Market(forward, case["rate"]))
    assert found == pytest.approx(CASES[name]["published"], rel=LEAST_SQUARES)


@pytest.mark.slow
def test_a_store_on_two_correlated_factors():
    """The figure is one simulation's, so two of its standard errors are allowed."""
    name = "cmdty regression, two factors"
    case, dates, terms = setup(name)
    payment = twentieth_of_next_month(dates)
    # The source pays costs on the day, and jaxswing pays them with the gas.
    for cost in ("injection_cost", "withdrawal_cost"):
        terms[cost] *= np.exp(case["rate"] * ((payment - dates) / YEAR))
    rates = {side: case[side] for side in ("injection", "withdrawal")}
    model = js.GaussianFactors(case["sigma"], case["alpha"], case["correlation"])
    market = js.Market(np.where(dates <= np.datetime64("2020-03-11"), 23.87, 150.32), case["rate"])
    found = price(js.Storage(dates, payment=payment, **rates, **terms), model, market)
    assert abs(found - CASES[name]["published"]) < 2 * CASES[name]["published_standard_error"]


def swings(case, model, forward):
    market, terms = js.Market(forward, case["rate"]), (MONTHLY, case["strike"], case["per_date"])
    return [
        price(js.Swing(*terms, (0, rights), side=case["side"]), model, market)
        for rights in case["rights"]
    ]


def test_quantlib_s_lognormal_swings():
    """QuantLib's grid is fine here, so the error allowed is the default tree's."""
    case = CASES["QuantLib testFdBSSwingOption"]
    model = js.GaussianFactors(case["setup"]["sigma"], case["setup"]["alpha"])
    found = swings(case["setup"], model, 30 * np.exp(0.12 * MONTHLY))
    assert found == pytest.approx(case["quantlib_800x1600"], rel=1e-4)


@pytest.mark.slow
def test_quantlib_s_swings_with_jumps():
    """QuantLib's two grids differ by up to 3.6e-4, so neither is known to be closer than that."""
    case = CASES["QuantLib testExtOUJumpSwingOption"]
    terms, fine = case["setup"], np.array(case["quantlib_50x100x50"])
    jumps = {name: terms[name] for name in ("intensity", "mean_size", "decay")}
    model = js.Spikes(js.GaussianFactors(terms["sigma"], terms["alpha"]), **jumps)
    forward = np.exp(4 - np.exp(-2 * MONTHLY) + 0.2 * np.log(2 - np.exp(-5 * MONTHLY)))
    unsettled = np.abs(case["quantlib_25x50x25"] / fine - 1).max()
    np.testing.assert_allclose(swings(terms, model, forward), fine, rtol=unsettled)
