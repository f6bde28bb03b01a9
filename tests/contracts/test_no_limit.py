"""Ranges and rates that mean "no limit", as a large number or as infinity."""

import numpy as np
import pytest

import jaxswing as js
from jaxswing.contracts.storage import grid as store_grid
from jaxswing.contracts.storage import stated
from jaxswing.contracts.terms import lay_out
from tests import brute_force, oracle

DATES = 5
HUGE = 99_999.7, 1e9, 1e30, np.inf
PLENTY = 500.0  # no limit either, and small enough for the oracles

TIMES = np.arange(1, 31) / 365
MODEL, MARKET = js.GaussianFactors(0.7, 4.0), js.Market(20 + 2 * np.sin(np.arange(30) / 3), 0.05)


def store(huge, **terms):
    return js.Storage(TIMES, capacity=100, injection=7, withdrawal=huge, **terms)


def last_date(huge, total=(150, 180)):
    return js.Swing(TIMES, 20.0, (0, [7] * 29 + [huge]), total)


def halves(huge):
    periods = [(TIMES[0], TIMES[9], 10, 50), (TIMES[10], TIMES[19], 20, 70)]
    return js.Swing(TIMES, 20.0, (0, huge), (50, 130), periods=periods)


@pytest.mark.parametrize(
    ("build", "model", "right"),
    [
        (lambda huge: store(huge, injection_fuel=0.01), MODEL, 258.738),
        (store, MODEL, 284.253),
        (last_date, MODEL, 198.626),
        (halves, js.GaussianFactors(1e-7, 3.0), 219.776),
    ],
    ids=["fuel", "store", "last date", "periods"],
)
def test_the_size_of_no_limit_does_not_matter(build, model, right):
    for huge in HUGE:
        assert js.price(build(huge), model, MARKET) == pytest.approx(right, abs=2e-3)
        assert lay_out(build(huge).terms).exact


def compare_random_swings(seed, cases):
    rng, compared = np.random.default_rng(seed), 0
    for _ in range(cases):
        chain = oracle.random_chain(rng, DATES, nodes=3)
        kinds = {name: rng.random() < 0.4 for name in ("varying", "penalties", "periods")}
        terms, huge = oracle.random_swing_terms(rng, DATES, **kinds), rng.choice(HUGE)
        if "penalty" in terms:
            terms["penalty"] = 0.4, None
        low, high = terms.pop("per_date")
        free = rng.random(DATES) < rng.choice([0.3, 1.0])
        sells = "penalty" not in terms and rng.random() < 0.3

        def ranges(size, low=low, high=high, free=free, sells=sells):
            if sells:
                return np.where(free, -size, low), high
            return low, np.where(free, size, high)

        expected = oracle.swing_program(*chain, ranges(PLENTY), **terms)
        if expected is None:
            with pytest.raises(js.InfeasibleError):
                js.price_chain(*chain, ranges(huge), **terms)
        else:
            compared += 1
            found = js.price_chain(*chain, ranges(huge), **terms)
            assert found == pytest.approx(expected, abs=1e-8), (ranges(huge), terms)
    assert compared > cases / 2


def compare_random_stores(seed, cases):
    rng, compared = np.random.default_rng(seed), 0
    for _ in range(cases):
        chain = oracle.random_chain(rng, DATES, nodes=3, mean=3.0)
        terms, huge = oracle.random_storage_terms(rng, DATES), rng.choice(HUGE)
        free = rng.choice(["injection", "withdrawal", "capacity"], rng.integers(1, 3), False)
        if set(free) == {"capacity", "withdrawal"} or "capacity" not in free:
            terms["closing"] = terms["closing"][0], PLENTY * 10
        expected = oracle.storage_program(*chain, **terms | dict.fromkeys(free, PLENTY))
        if expected is None:
            with pytest.raises(js.InfeasibleError):
                js.Storage(np.arange(DATES), **terms | dict.fromkeys(free, huge))
        else:
            compared += 1
            contract = js.Storage(np.arange(DATES), **terms | dict.fromkeys(free, huge))
            found = js.price_chain(*chain, contract=contract)
            assert found == pytest.approx(expected, abs=1e-8), (free, terms)
    assert compared > cases / 2


def test_swings_against_a_linear_program():
    compare_random_swings(0, 12)


def test_stores_against_a_linear_program():
    compare_random_stores(0, 10)


@pytest.mark.slow
def test_many_contracts_against_a_linear_program():
    compare_random_swings(1, 60)
    compare_random_stores(1, 40)


@pytest.mark.parametrize("huge", HUGE[1:])
def test_a_ratchet_with_no_limit_and_a_cap_on_injection(huge):
    chain = oracle.random_chain(np.random.default_rng(2), DATES, nodes=3, mean=3.0)
    terms = {"capacity": 7, "opening": 2, "closing": (1, 3), "injection_fuel": 0.02}
    terms["max_injected"] = 6
    tables = {"injection": ([0, 4], [huge, 1], "step"), "withdrawal": ([0, 5], [2, huge], "step")}
    expected = brute_force.store_search(*chain, terms | {k: [v] * DATES for k, v in tables.items()})
    ratchets = {name: js.Ratchets(*table) for name, table in tables.items()}
    found = js.price_chain(*chain, contract=js.Storage(np.arange(DATES), **terms, **ratchets))
    assert found == pytest.approx(expected, abs=1e-9)
    assert ratchets["injection"].at([3, 4, 5]).tolist() == [huge, huge, 1]


def test_a_steep_line_keeps_its_slope_where_it_can_bind():
    steep = js.Ratchets([0, 40, 100], [3, 9, 99_999], "linear")
    store = js.Storage(TIMES, capacity=100, injection=steep, withdrawal=7).terms
    held = np.array([0, 20, 40, 40.01, 40.05, 41, 100])
    kept = np.interp(held, store.knots[0, 0], store.rates[0, 0])
    assert np.minimum(kept, 100) == pytest.approx(np.minimum(steep.at(held), 100))
    assert kept.max() < 110


@pytest.mark.parametrize("free", [[1], [0, 1, 2, 3, 4]])
def test_an_agreement_against_brute_force(free):
    chain = oracle.random_chain(np.random.default_rng(4), DATES, nodes=2, mean=3.0)
    terms = {"annual": ([3, 4], [5, 6]), "make_up": [2, 2], "carry_forward": ([4, 5], [1, 1])}
    terms |= {"strike": np.full(DATES, 3.0), "year_ends": [2, 4], "take_or_pay": [0.8, 0.8]}

    def ranges(size):
        return [1, 0, 0, 1, 0], [size if date in free else 2 for date in range(DATES)]

    expected = brute_force.agreement_search(*chain, terms | {"per_date": ranges(7)})
    for huge in HUGE:
        contract = js.SupplyAgreement(np.arange(DATES), per_date=ranges(huge), **terms)
        assert js.price_chain(*chain, contract=contract) == pytest.approx(expected, abs=1e-9)


def test_capacities_that_share_no_unit_with_unlimited_rates():
    rng = np.random.default_rng(6)
    forward, terms = 20 + rng.normal(size=20), {"opening": 10.3, "closing": (5.1, 9.7)}
    terms["capacity"] = rng.uniform(50, 100, 20)
    chain = oracle.certain_chain(forward)
    expected = oracle.storage_program(*chain, injection=PLENTY, withdrawal=PLENTY, **terms)
    contract = js.Storage(np.arange(20), injection=np.inf, withdrawal=np.inf, **terms)
    # Each capacity is rounded by up to half of one level in 500.
    allowed = 100 / 500 / 2 * np.abs(np.diff(forward)).sum()
    assert js.price_chain(*chain, contract=contract) == pytest.approx(expected, abs=allowed)


def test_a_huge_range_hides_no_conflict_or_breach():
    with pytest.raises(js.InfeasibleError, match="maximum is 29, .* at least 30"):
        js.Swing(TIMES, 20.0, (1, 1e15), (0, 29))
    with pytest.raises(js.InfeasibleError, match="breached by 1"):
        js.Swing(TIMES, 20.0, (0, 1e15), (0, 29)).remaining(TIMES[5], 30)


def test_the_stated_range_is_kept():
    contract = last_date(np.inf)
    later = contract.remaining(TIMES[20], 100.0)
    assert contract.per_date[1][-1] == later.per_date[1][-1] == np.inf
    assert js.swap(contract, MARKET) == 0
    for refuses in (js.call_strip, js.surface):
        with pytest.raises(js.InputError, match=f"per_date.* finite for {refuses.__name__}"):
            refuses(contract, MODEL, MARKET)
    strips = [js.call_strip(last_date(size), MODEL, MARKET) for size in (0, 1, 1e6)]
    assert strips[2] - strips[0] == pytest.approx(1e6 * (strips[1] - strips[0]))


@pytest.mark.slow
def test_the_slope_of_a_total_is_not_stopped_by_the_cut():
    def premium(most):
        return float(js.price(last_date(np.inf, (150, most)), MODEL, MARKET))

    slope = js.greeks(last_date(np.inf, (150, 182)), MODEL, MARKET).total_slopes[1]
    assert slope == pytest.approx(premium(183) - premium(182), rel=1e-6)


@pytest.mark.slow
def test_bounds_hold_and_raise_if_they_cross(monkeypatch):
    found = js.bounds(store(99_999, injection_fuel=0.01), MODEL, MARKET, paths=200)
    assert found.lower - 3 * found.lower_error <= 258.738 <= found.upper + 3 * found.upper_error
    assert 0 <= found.upper - found.lower < 2
    # With the rate as given and no kinks, the grid has no point between empty and full.
    monkeypatch.setattr(stated, "cut_rates", lambda knots, rates, span: (knots, rates, None))
    monkeypatch.setattr(store_grid, "kinks", lambda volumes, low, high, most: np.array([low, high]))
    with pytest.raises(js.InputError, match="volume_steps: the lower bound.* is above the upper"):
        js.bounds(store(99_999, injection_fuel=0.01), MODEL, MARKET, paths=200)
