"""Every kind of contract by least squares, against converged premiums and against the tree."""

import jax
import numpy as np
import pytest

import jaxswing as js
from jaxswing.pricing import learning
from jaxswing.pricing.problem import make_problem
from tests.cases import REFERENCES, black_strip, compilations, days, reference
from tests.least_squares.helpers import METHOD, check, estimate
from tests.real_terms import TERMS, real
from tests.state_cases import STATES, monthly_agreement, state_case

ONE = js.GaussianFactors(0.83, 5.1)
MARKET = js.Market(20.3 + 1.7 * np.sin(np.arange(30) / 4.1), 0.037)
TIMES = days(30, 3) * 3


def slow(*names):
    return [pytest.param(name, marks=pytest.mark.slow) for name in names]


@pytest.mark.parametrize(
    "name",
    ["one-factor month", *slow("two-factor month, fractional", "one-factor month, penalties")],
)
def test_reference_swings(name):
    check(reference(name), REFERENCES[name]["premium"])


@pytest.mark.parametrize(
    "name",
    [
        "three years, both banks",
        "month-ahead strike",
        *slow("linear ratchets, fuel and loss", "day-ahead, weekends on Friday"),
    ],
)
def test_stores_agreements_and_timing(name):
    check(real(name), TERMS[name]["premium"])


@pytest.mark.parametrize(
    "name",
    [
        "a week of tolling",
        *slow("a quarter with obligations", "a cycle a week", "an agreement with quarterly bounds"),
    ],
)
def test_contracts_with_more_state(name):
    check(state_case(name), STATES[name]["premium"], 0.006)


def untidy_swing():
    return js.Swing(
        TIMES,
        js.Fixing(np.repeat(TIMES[[0, 10, 20]] - 7 / 365, 10), 0.13),
        (0.37, np.where(np.arange(30) % 7 < 5, 2.93, 1.65)),
        (31.7, 58.3),
        nomination=TIMES - 1 / 365,
        penalty=(1.9, None),
    )


def swing_with_periods():
    periods = [(0.0, TIMES[9], 7.3, 16.1), (TIMES[10], TIMES[19], 5.9, 18.4)]
    return js.Swing(TIMES, 20.1, (0.37, 2.37), (31.7, 52.3), periods=periods, side="sell")


def untidy_store():
    return js.Storage(
        TIMES, capacity=13.7, injection=2.3, withdrawal=3.1, opening=4.4, holding_cost=0.011
    )


@pytest.mark.parametrize("make", [untidy_store, *slow(untidy_swing, swing_with_periods)])
def test_untidy_terms_combined_agree_with_the_tree_and_their_bounds_bracket_it(make):
    deal = make(), ONE, MARKET
    premium, found = float(js.price(*deal)), js.bounds(*deal, method=METHOD, paths=500)
    check(deal, premium)
    assert found.lower - 3 * found.lower_error < premium < found.upper + 3 * found.upper_error
    assert found.upper - found.lower < 0.03 * abs(premium)


@pytest.mark.slow
def test_blocks_of_paths_learn_the_same_policy(monkeypatch):
    most = 1.3 + np.random.default_rng(0).uniform(size=30)
    deal = js.Swing(TIMES, 20.1, (0.37, most), (21.7, 42.3)), ONE, MARKET
    assert learning._block_size(METHOD.paths, make_problem(*deal, METHOD).size.states) < 256
    in_blocks = estimate(*deal)
    monkeypatch.setattr(learning, "_block_size", lambda paths, states: paths)
    jax.clear_caches()
    assert estimate(*deal) == pytest.approx(in_blocks, rel=1e-4)


@pytest.mark.slow
def test_ten_factors_take_least_squares_by_default_and_give_blacks_strip():
    sigma, alpha = np.linspace(0.15, 0.5, 10), [0, 0.3, 0.7, 1.5, 3, 5, 9, 17, 40, 90]
    deal = js.Swing(TIMES, 21.3, (0, 1)), js.GaussianFactors(sigma, alpha, 0.1), js.Market(20.0)
    check(deal, black_strip(TIMES, sigma, alpha, 0.1, strike=21.3), method=None)


@pytest.mark.slow
def test_spikes_on_an_indexed_strike_agree_with_the_tree():
    indexed = js.IndexedStrike(ONE, sigma=0.31, alpha=0.5, correlation=0.6)
    model = js.Spikes(indexed, intensity=7.3, mean_size=0.21, decay=61.0)
    deal = js.Swing(TIMES, 19.7, (0.5, 2.0), (21.3, 44.9)), model, MARKET
    check(deal, float(js.price(*deal)), method=js.LeastSquares(4_096))


def test_large_default_grids_are_lowered_and_given_ones_are_not():
    def states(**terms):
        deal = monthly_agreement(
            2, periods=None, make_up_expiry=None, carry_forward=(290, 30), **terms
        )
        return [make_problem(*deal, method).size.states for method in (None, METHOD)]

    on_tree, lowered = states()
    assert lowered < on_tree / 2
    on_tree, kept = states(bank_levels=6)
    assert kept == on_tree


def test_the_stated_error_matches_the_scatter_over_seeds_and_they_compile_nothing():
    deal = reference("one-factor month")
    estimate(*deal)
    with compilations() as compiled:
        found = np.array([estimate(*deal, method=js.LeastSquares(1_024, k)) for k in range(50)])
    assert not compiled
    assert found[:, 0].std(ddof=1) == pytest.approx(found[:, 1].mean(), rel=0.3)
    assert found[:, 0].mean() == pytest.approx(
        REFERENCES["one-factor month"]["premium"], rel=1.5e-3
    )


def test_with_no_volatility_it_gives_the_intrinsic_value():
    contract, _, market = reference("one-factor month")
    deal = (
        contract,
        js.GaussianFactors(0.0, 4.0),
        js.Market(20 + np.sin(np.arange(len(contract.times))), market.rate),
    )
    found, error = estimate(*deal)
    assert found == pytest.approx(js.value(*deal).intrinsic, rel=1e-9) and error < 1e-9


def test_value_includes_the_sampling_error_and_a_book_repeats_it():
    deal, premium = reference("one-factor month"), REFERENCES["one-factor month"]["premium"]
    found = js.value(*deal, method=METHOD)
    assert (found.premium, found.standard_error) == estimate(*deal)
    assert abs(found.premium - premium) < found.error < 0.02 * premium
    assert found.error >= 3 * found.standard_error > 0
    other = js.Swing(deal[0].times, 19.1, (0, 6), (143, 177))
    book = js.price_book([other, deal[0]], *deal[1:], method=found.method)
    assert book[1] == found.premium
    assert book[0] == pytest.approx(float(js.price(other, *deal[1:])), rel=0.005)


@pytest.mark.slow
def test_a_tolerance_adds_paths():
    deal, premium = reference("one-factor month"), REFERENCES["one-factor month"]["premium"]
    found = js.value(*deal, method=METHOD, tolerance=3e-3)
    assert (
        found.method.paths > 1_024 and abs(found.premium - premium) < found.error < 3e-3 * premium
    )


def test_the_policy_keeps_the_terms_and_agrees_with_the_trees():
    deal = reference("one-factor month")
    learnt, exact = js.policy(*deal, method=METHOD), js.policy(*deal)
    assert learnt.premium == pytest.approx(estimate(*deal)[0], rel=1e-9)
    assert learnt.expected_cash_flow.sum() == pytest.approx(learnt.premium, rel=1e-9)
    np.testing.assert_allclose(learnt.expected_volume, exact.expected_volume, atol=0.25)
    triggers = (policy.trigger_prices([84.0])[17] for policy in (learnt, exact))
    np.testing.assert_allclose(*triggers, rtol=5e-3)
    assert learnt.decide(17, 84.0, spot=[14.0, 26.0]).tolist() == [0, 6]
    totals = learnt.simulate(paths=500).total_volume
    assert totals.min() == pytest.approx(140) and totals.max() <= 200


@pytest.mark.parametrize(
    ("message", "call"),
    {
        "paths: must be at least 24": lambda: js.LeastSquares(10),
        "paths: expected a whole number": lambda: js.LeastSquares(1e4),
        "paths: the limit is 10,000,000": lambda: js.LeastSquares(10**8),
        "seed: must be at least 0": lambda: js.LeastSquares(seed=-1),
        "basis_size: the limit": lambda: js.LeastSquares(basis_size=999),
        r"method: a price on 5,000,000 paths .* GB.*": lambda: js.price(
            *reference("one-factor year"), method=js.LeastSquares(5_000_000)
        ),
        "method: this needs a tree": lambda: js.build_tree(TIMES, ONE, method=METHOD),
        "method: this needs a tree, and LeastSquares": lambda: js.surface(
            js.Swing(TIMES, 20.0, (0, 1)), ONE, MARKET, method=METHOD
        ),
    }.items(),
)
def test_refusals(message, call):
    with pytest.raises(js.InputError, match=message):
        call()
