"""Greeks, policies, bounds and rolling intrinsic values with ratchets, banks and fixings."""

import functools

import jax
import numpy as np
import pytest

import jaxswing as js
from jaxswing.engine import value_function
from jaxswing.risk import rolling
from tests.brute_force import table_rate
from tests.real_terms import TERMS, price, real

pytestmark = pytest.mark.slow

MODEL, TIMES = js.GaussianFactors(0.8, 5.0), np.arange(1, 25) * 10 / 365
FORWARD = 20 + 1.5 * np.sin(np.arange(24) / 3)
MARKET, METHOD = js.Market(FORWARD, 0.04), js.ProductTree(sizes=64)
INJECTION, WITHDRAWAL = ([0, 8.3, 15], [3.1, 2, 0.9], "step"), ([0, 6, 20], [1.2, 1.5, 4], "linear")
FIXINGS = np.repeat([5, 55, 120, 175], 6) / 365  # the second and the last overlap
NESTED = [(0, 3, 1, 3), (4, 7, 1, 3), (0, 11, 5, 8), (14, 17, 0, 2), (12, 23, 6, 9)]

CONTRACTS = {
    "store": js.Storage(
        TIMES, capacity=20, opening=4, closing=(3, 12), closing_price=19.0, max_injected=21.5,
        injection=js.Ratchets(*INJECTION), withdrawal=js.Ratchets(*WITHDRAWAL), loss=0.002,
        injection_fuel=0.015, withdrawal_fuel=0.005, holding_cost=0.01, volume_steps=2,
    ),
    "agreement": js.SupplyAgreement(
        TIMES, js.Fixing(FIXINGS, -0.3), (0.5, 1.5), (9, 11), TIMES[7::8], take_or_pay=0.2,
        make_up=2, carry_forward=(9, 1), nomination=TIMES - 2 / 365,
    ),
    "nested": js.Swing(
        TIMES, 20.0, (0, 1), (11.5, 15.2), periods=[(TIMES[a], TIMES[b], *x) for a, b, *x in NESTED]
    ),
}  # fmt: skip
every = pytest.mark.parametrize("name", CONTRACTS)


@functools.cache
def solved(name):
    policy = js.policy(CONTRACTS[name], MODEL, MARKET, method=METHOD)
    return policy, policy.simulate(key=1, paths=4_000, keep_paths=True)


@every
def test_deltas_sum_to_the_finite_difference(name):
    def premium(shift):
        return price(CONTRACTS[name], MODEL, js.Market(FORWARD + shift, 0.04), method=METHOD)

    found = js.greeks(CONTRACTS[name], MODEL, MARKET, method=METHOD)
    assert found.delta.sum() == pytest.approx((premium(0.01) - premium(-0.01)) / 0.02, rel=1e-2)
    one = 0.01 * np.eye(24)[9]
    assert found.delta[9] == pytest.approx((premium(one) - premium(-one)) / 0.02, abs=2e-3)


@every
def test_simulations_earn_the_premium_and_follow_the_expected_path(name):
    policy, run = solved(name)
    assert abs(run.mean - policy.premium) < 4 * run.standard_error
    assert policy.expected_cash_flow.sum() == pytest.approx(policy.premium)
    np.testing.assert_allclose(run.mean_volume, policy.expected_volume, atol=0.12)


@every
def test_bounds_bracket_the_premium_narrowly(name):
    found = js.bounds(CONTRACTS[name], MODEL, MARKET, method=METHOD, paths=1_000)
    premium = solved(name)[0].premium
    lower = found.lower - found.grid_error  # the policy is not held to the premium's grid
    assert lower - 4 * found.lower_error < premium < found.upper + 4 * found.upper_error
    assert found.upper - found.lower < 0.02 * premium


@every
def test_the_rolling_intrinsic_value_lies_between_the_intrinsic_value_and_the_premium(name):
    contract, still = CONTRACTS[name], js.GaussianFactors(0.0, 5.0)
    found = js.rolling_intrinsic(contract, MODEL, MARKET, key=0, paths=500)
    intrinsic = js.rolling_intrinsic(contract, still, MARKET, paths=2).mean
    assert intrinsic == pytest.approx(price(contract, still, MARKET, method=METHOD), rel=5e-3)
    assert found.cash_flow.min() >= intrinsic - 1e-9
    noise = found.cash_flow.std() / np.sqrt(500)
    assert found.error < 0.7 * noise and abs(found.mean - found.cash_flow.mean()) < 4 * noise
    assert intrinsic + 5 * found.error < found.mean < solved(name)[0].premium + 3 * found.error


def test_later_plans_on_a_coarser_grid_keep_the_intrinsic_and_the_rolling_value(monkeypatch):
    rates = {"injection": js.Ratchets(*INJECTION), "withdrawal": 2.3}
    store, still = js.Storage(TIMES, capacity=20, **rates), js.GaussianFactors(0.0, 5.0)
    fine = js.rolling_intrinsic(store, MODEL, MARKET, paths=128)
    monkeypatch.setattr(rolling, "PATH_MOVES", 0)
    coarse = js.rolling_intrinsic(store, MODEL, MARKET, paths=128)
    assert coarse.mean == pytest.approx(fine.mean, rel=5e-3) and coarse.mean != fine.mean
    found = js.rolling_intrinsic(store, still, MARKET, paths=2)
    assert found.mean == pytest.approx(price(store, still, MARKET))


def test_rolling_a_swing_is_sorting_each_day_s_curve():
    swing = js.Swing(TIMES, 20.0, (0, 1), (10, 10))
    rng, paths, alpha = np.random.default_rng(0), 40_000, 5.0
    factor, left, cash = np.zeros(paths), np.full(paths, 10), np.zeros(paths)
    for k, time in enumerate(TIMES):
        noise = np.sqrt(-np.expm1(-2 * alpha * 10 / 365) / (2 * alpha))
        factor = factor * np.exp(-alpha * 10 / 365) + noise * rng.normal(size=paths)
        weights = 0.8 * np.exp(-alpha * (TIMES[k:] - time))
        variance = weights**2 * -np.expm1(-2 * alpha * time) / (2 * alpha)
        curve = FORWARD[k:] * np.exp(np.outer(factor, weights) - variance / 2)
        gains = (curve - 20) * np.exp(-0.04 * TIMES[k:])
        take = (gains > gains[:, :1]).sum(axis=1) < left
        cash, left = cash + take * gains[:, 0], left - take
    found = js.rolling_intrinsic(swing, MODEL, MARKET, paths=4_000)
    assert abs(found.mean - cash.mean()) < 3 * np.hypot(found.error, cash.std() / np.sqrt(paths))


def test_a_store_s_policy_never_breaks_a_ratchet_or_a_limit():
    policy, run = solved("store")
    held, states = np.full(4_000, 4.0), policy.sample(key=1, paths=4_000)
    for date, moves in enumerate(run.volumes.T):
        assert np.all(moves <= np.array([table_rate(INJECTION, x) for x in held]) + 1e-9)
        assert np.all(-moves <= np.array([table_rate(WITHDRAWAL, x) for x in held]) + 1e-9)
        if date == 12:
            injected = run.volumes[:, :date].clip(0).sum(axis=1)
            decided = policy.decide(date, held, state=states[:, date], injected=injected)
            np.testing.assert_allclose(decided, moves, atol=1e-8)
        held = held * 0.998 + moves
        assert held.min() >= -1e-9 and held.max() <= 20 + 1e-9
        assert held.mean() == pytest.approx(policy.expected_inventory[date], abs=0.3)
    assert held.min() >= 3 - 1e-9 and held.max() <= 12 + 1e-9
    assert run.volumes.clip(0).sum(axis=1).max() == pytest.approx(21.5, abs=1e-9)

    trigger = policy.trigger_prices([7.0], injected=5.0)[5, 0]
    moves = policy.decide(5, 7.0, spot=trigger + np.array([-0.01, 0.01]), injected=5.0)
    assert moves[0] > 0 >= moves[1]


def test_an_agreement_s_banks_follow_the_definitions():
    policy, run = solved("agreement")
    taken = run.volumes.reshape(-1, 3, 8).sum(axis=2)
    assert taken.max() <= 11 + 1e-9
    np.testing.assert_allclose(
        run.banks[:, 8::8].mean(axis=0).T, np.array(policy.expected_banks)[:, :2], atol=0.1
    )

    def settled(taken, banks):
        return tuple(map(float, policy.settle(23, taken, banks=banks, spot=20.0, strike=20.0)))

    # The banks lapse after the last year, so it draws all that it can.
    assert settled(6, (1, 2)) == (2, 0, 1, 0)
    assert settled(10, (2, 0)) == (0, 1, 0, 0)
    with pytest.raises(js.InputError, match="strike: needed"):
        policy.decide(10, 1.0, spot=20.0, banks=(0, 0))
    with pytest.raises(js.InputError, match="banks: needed"):
        policy.decide(10, 1.0, spot=20.0, strike=20.0)
    cheap, dear = policy.decide(10, 2.0, spot=20.0, banks=(0, 0), strike=[14.0, 28.0])
    assert (cheap, dear) == (1.5, 0.5)


def test_a_policy_keeps_nested_periods():
    policy, run = solved("nested")
    for first, last, low, high in [*NESTED, (0, 23, 11.5, 15.2)]:
        sums = run.volumes[:, first : last + 1].sum(axis=1)
        assert low - 1e-9 <= sums.min() and sums.max() <= high + 1e-9
    so_far = {3: run.volumes[:, 14:16].sum(axis=1), 4: run.volumes[:, 12:16].sum(axis=1)}
    state, taken = policy.sample(key=1, paths=4_000)[:, 16], run.volumes[:, :16].sum(axis=1)
    decided = policy.decide(16, taken, state=state, taken_in_period=so_far)
    np.testing.assert_allclose(decided, run.volumes[:, 16], atol=1e-9)
    with pytest.raises(js.InputError, match=r"taken_in_period: .* so give \{4: ..., 3: ...\}"):
        policy.decide(16, 9.0, spot=20.0, taken_in_period=1.0)


def test_what_remains_of_an_agreement_is_worth_what_the_search_says():
    contract, model, market = real("three years, both banks", strike=np.linspace(19, 21, 36))
    rest = contract.remaining(1080 / 365, taken=4, make_up=1, carry_forward=3)
    # Two of the three units in the bank lower the bill to 6. The last date's unit costs 1 more
    # than it sells for, and saves the penalty on one of the two units still short.
    penalty = 0.3 * np.linspace(19, 21, 36)[24:].mean()
    assert price(rest, model, market) == pytest.approx(-1 - penalty)


def test_tables_that_are_worked_out_again_give_the_same_policy(monkeypatch):
    name = "day-ahead, weekends on Friday"
    whole = js.policy(*real(name), method=js.ProductTree(sizes=33)).simulate(paths=16)
    monkeypatch.setattr(value_function, "WHOLE_BYTES", 0)
    jax.clear_caches()
    policy = js.policy(*real(name), method=js.ProductTree(sizes=33))
    assert policy.strategy.values.stride > 1
    assert policy.premium == pytest.approx(TERMS[name]["premium"], rel=1e-3)
    np.testing.assert_allclose(policy.simulate(paths=16).cash_flow, whole.cash_flow)
