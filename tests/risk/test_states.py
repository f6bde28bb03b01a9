"""Every verb on tables, waiting periods, cycle limits by period, and agreements' newer terms."""

import functools

import jax
import numpy as np
import pytest

import jaxswing as js
from jaxswing import desk
from tests.state_cases import STATES, state_case

DAYS = js.schedule("2027-01-04", "2027-01-27")  # from a Monday
TODAY, COUNT, WEEK = "2026-12-01", len(DAYS), np.arange(len(DAYS)) // 7
FORWARD = 20 + 1.7 * np.sin(np.arange(COUNT) / 1.9)
MODEL, MARKET = js.GaussianFactors(1.3, 30.0), js.Market(FORWARD, 0.03)
SMALL = js.ProductTree(sizes=24)
FIXING = js.Fixing(
    np.where(WEEK < 2, np.datetime64("2027-01-01"), np.datetime64("2027-01-10T12")), 0.1
)
PLANT = {key: STATES["a week of tolling"][key] for key in ("next_state", "volume", "fuel", "cash")}
ENDS = DAYS[5::6]
HALVES = [(DAYS[k], DAYS[k + 2]) for k in range(0, COUNT, 3)]


def plant(**terms):
    usual = PLANT | {"strike": 8.3, "initial": 8, "final": [-np.inf] * 5 + [0, 30, 20, 10]}
    return js.CustomContract(DAYS, valuation_date=TODAY, **usual | terms)


def swing(**terms):
    usual = {"strike": 20.3, "per_date": (0.4, 3.1), "total": (17.3, 24.9), "waiting": 2}
    return js.Swing(DAYS, valuation_date=TODAY, **usual | terms)


def store(**terms):
    usual = {"capacity": 3.0, "minimum": -1.0, "injection": 2.0, "withdrawal": 1.0, "closing": 2.0}
    usual |= {"injection_cost": -0.2, "injection_fuel": 0.01, "max_injected": {"week": 2.0}}
    return js.Storage(DAYS, valuation_date=TODAY, **usual | terms)


def agreement(**terms):
    usual = {"strike": 20.2, "per_date": (0.5, 1.5), "annual": (7, 8), "take_or_pay": 0.1}
    usual |= {"make_up": 1, "make_up_expiry": 2, "periods": [(*x, 2.5, 4.5) for x in HALVES]}
    return js.SupplyAgreement(DAYS, year_ends=ENDS, valuation_date=TODAY, **usual | terms)


CONTRACTS = {
    "plant": plant,
    "waiting": swing,
    "cycles": store,
    "agreement": agreement,
    "plant on a fixing": lambda: plant(strike=FIXING, fuel=None, nomination=js.day_ahead(DAYS)),
    "waiting in weeks": lambda: swing(
        strike=FIXING, per_date=(0, 1), total=(5, 7), periods={"week": (1, 2)}, take_or_pay=0.1
    ),
    "untidy waiting": lambda: swing(
        per_date=(0.4, np.where(np.arange(COUNT) % 7 < 5, np.pi, 1.3)), volume_steps=12
    ),
    "nested cycles": lambda: store(max_injected={"week": 2.0, "month": 6.0}),
    "untidy cycles": lambda: store(
        minimum=0, injection=1.37, loss=0.002, max_injected={"week": 2.9}, volume_steps=2
    ),
    "untidy agreement": lambda: agreement(
        per_date=(0.5, np.where(np.arange(COUNT) % 7 < 5, 1.57, 1.13)),
        annual=(6.9, 7.7),
        make_up=0.8,
        volume_steps=6,
        bank_levels=4,
    ),
    "nested agreement": lambda: agreement(
        periods=[(*x, 2.5, 4.5) for x in HALVES] + [(DAYS[0], DAYS[5], 6, 8)], carry_forward=(7, 1)
    ),
}
QUICK = ("plant", "waiting")
PLAIN = tuple(CONTRACTS)[:4]


def each(names):
    marked = [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in names]
    return pytest.mark.parametrize("name", marked)


@functools.cache
def solved(name):
    contract = CONTRACTS[name]()
    method = js.ProductTree(sizes=24, strike_size=13)
    policy = js.policy(contract, MODEL, MARKET, method=method, progress=False)
    return contract, method, policy, policy.simulate(paths=3_000, keep_paths=True)


def in_runs(volumes, labels):
    return np.add.reduceat(volumes, np.flatnonzero(np.diff(labels, prepend=-1)), axis=1)


def assert_within(values, low, high):
    assert np.all(values >= low - 1e-9) and np.all(values <= high + 1e-9)


@each(CONTRACTS)
def test_the_policy_keeps_the_terms_and_earns_the_premium(name):
    contract, _, policy, run = solved(name)
    assert abs(run.mean - policy.premium) < 4 * run.standard_error + 0.01 * abs(policy.premium)
    assert policy.expected_cash_flow.sum() == pytest.approx(policy.premium, rel=1e-3)
    np.testing.assert_allclose(
        run.mean_volume, policy.expected_volume, atol=0.07 * np.ptp(run.volumes)
    )
    assert_named_states_give_the_simulated_decisions(name)
    if isinstance(contract, js.CustomContract):
        after = contract.next_state[0][run.states, run.actions]
        assert (after[:, :-1] == run.states[:, 1:]).all() and (after[:, -1] >= 5).all()
    elif isinstance(contract, js.Swing):
        takes = run.volumes > contract.per_date[0][None] + 1e-9
        assert np.lib.stride_tricks.sliding_window_view(takes, 3, axis=1).sum(axis=2).max() == 1
        assert_within(
            run.total_volume, contract.total[0] * (contract.take_or_pay is None), contract.total[1]
        )
        if "weeks" in name:
            assert_within(in_runs(run.volumes, WEEK), 1, 2)
    elif isinstance(contract, js.Storage):
        assert_within(in_runs(run.volumes.clip(0), WEEK), 0, 2.9 if "untidy" in name else 2)
        assert_within(run.volumes.clip(0).sum(axis=1), 0, 6 if "nested" in name else np.inf)
        np.testing.assert_allclose(
            run.volumes @ (0.998 if "untidy" in name else 1) ** np.arange(COUNT)[::-1], 2
        )
    else:
        assert_within(in_runs(run.volumes, np.arange(COUNT) // 3), 2.5, 4.5)
        assert_within(in_runs(run.volumes, np.arange(COUNT) // 6), 0, contract.annual[1][None])
        found = run.banks[:, 6::6, 0].mean(axis=0)
        np.testing.assert_allclose(found, policy.expected_banks.make_up[:-1], atol=0.1)


def state_on(name, run, date, path):
    """One simulated path's state before a date, by name."""
    contract = CONTRACTS[name]()
    past, week = run.volumes[path, :date], slice(date // 7 * 7, date)
    if isinstance(contract, js.CustomContract):
        return {"state": run.states[path, date]}
    if isinstance(contract, js.Swing):
        taken = np.flatnonzero(past > contract.per_date[0][:date] + 1e-9)
        state = {
            "taken_to_date": past.sum(),
            "waiting_left": max(taken.max(initial=-9) + 3 - date, 0),
        }
        return state | {"taken_in_period": past[week].sum()}
    if isinstance(contract, js.Storage):
        held = past @ (0.998 if "untidy" in name else 1) ** np.arange(date)[::-1]
        injected = {"week": past[week].clip(0).sum(), "month": past.clip(0).sum()}
        return {"inventory": held, "injected_in_period": injected}
    # Draws take the oldest first, so what is left belongs to the latest shortfalls.
    bank = run.banks[path, ::6, 0]
    last = min(bank[2], max(contract.annual[0][1] - past[6:12].sum(), 0))
    if "nested" in name:
        last = min(last, max(bank[2] - bank[1], 0))
    return {
        "taken": past[12:].sum(),
        "taken_in_period": past[date // 3 * 3 :].sum(),
        "banks": ([max(bank[2] - last, 0), last], run.banks[path, date, 1]),
    }


def assert_named_states_give_the_simulated_decisions(name):
    _, _, policy, run = solved(name)
    contract = policy.contract
    date, states = 16, policy.sample(paths=12)
    stage = int(np.searchsorted(policy.times, contract.times[date] - 1e-9))
    if "fixing" in name or "weeks" in name:
        with pytest.raises(js.InputError, match="^strike: needed"):
            policy.decide(date, state_on(name, run, date, 0), spot=20.0)
        assert np.isfinite(
            policy.decide(date, state_on(name, run, date, 0), spot=20.0, strike=20.1)
        )
        return
    for path in range(12):
        decided = policy.decide(date, state_on(name, run, date, path), state=states[path, stage])
        assert decided == pytest.approx(run.volumes[path, date], abs=1e-9)


@each(PLAIN)
def test_what_remains_is_worth_the_rest_of_the_cash(name):
    # With no volatility every path is the same, and the premium is its cash.
    contract, still, market = CONTRACTS[name](), js.GaussianFactors(0.0, 30.0), js.Market(FORWARD)
    run = js.policy(contract, still, market, method=SMALL).simulate(paths=2, keep_paths=True)
    rest = contract.remaining(DAYS[16], state_on(name, run, 16, 0))
    found = js.price(rest, still, js.Market(FORWARD[16:]), method=SMALL)
    assert found == pytest.approx(run.cash_flows[0, 16:].sum(), rel=1e-5)


@each([*PLAIN, "plant on a fixing", "nested cycles", "untidy agreement"])
def test_the_greeks_are_the_premiums_slopes(name):
    contract, method = CONTRACTS[name](), js.ProductTree(sizes=24, strike_size=13)
    greeks, tilt = js.greeks(contract, MODEL, MARKET, method=method), np.cos(np.arange(COUNT))

    def price(sigma=1.3, moved=0.0):
        model, market = js.GaussianFactors(sigma, 30.0), js.Market(FORWARD + moved * tilt, 0.03)
        return float(js.price(contract, model, market, method=method))

    assert greeks.vega[0] == pytest.approx((price(1.3001) - price(1.2999)) / 2e-4, rel=1e-3)
    slope = (price(moved=1e-4) - price(moved=-1e-4)) / 2e-4
    assert np.asarray(greeks.delta) @ tilt == pytest.approx(slope, rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", STATES)
def test_the_bounds_bracket_each_reference(name):
    found, premium = js.bounds(*state_case(name), paths=500), STATES[name]["premium"]
    assert found.lower - 4 * found.lower_error < premium < found.upper + 4 * found.upper_error
    assert found.upper - found.lower < 1e-3 * premium


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in CONTRACTS if "untidy" in name])
def test_the_stated_error_reaches_the_bounds(name):
    deal = CONTRACTS[name](), MODEL, MARKET
    found, bounds = js.value(*deal, progress=False), js.bounds(*deal, paths=200, progress=False)
    assert 0 < found.volume_error < 0.1 * abs(found.premium)
    assert found.premium + found.error > bounds.lower - 4 * bounds.lower_error
    assert found.premium - found.error < bounds.upper + 4 * bounds.upper_error


@pytest.mark.slow
def test_books_fits_and_rolling_take_them_all():
    book = [CONTRACTS[name]() for name in PLAIN]
    values = [js.value(contract, MODEL, MARKET, method=SMALL) for contract in book]
    premiums = [one.premium for one in values]
    np.testing.assert_allclose(js.price_book(book, MODEL, MARKET, method=SMALL), premiums, 1e-9)
    assert js.greeks_book(book[:2], MODEL, MARKET, method=SMALL).premium == pytest.approx(
        sum(premiums[:2])
    )
    quotes = [js.SwingQuote(*quote) for quote in zip(book, premiums, strict=True)]
    fit = js.calibrate(js.GaussianFactors(1.0, 30.0), quotes, MARKET, fit=["sigma"], method=SMALL)
    assert fit.model.sigma[0] == pytest.approx(1.3, rel=1e-5)
    for contract, one in zip(book, values, strict=True):
        rolled = js.rolling_intrinsic(contract, MODEL, MARKET, paths=64)
        assert one.intrinsic - 4 * rolled.error < rolled.mean < one.premium + 4 * rolled.error


@pytest.mark.slow
@pytest.mark.parametrize("name", PLAIN)
def test_tables_and_plots_take_them_all(name):
    _, _, policy, _ = solved(name)
    assert len(desk.table(policy)) == COUNT
    assert np.isfinite(
        desk.trigger_table(policy, **{"taken_in_period": 1.0} if "agree" in name else {})
    ).any(axis=None)
    assert desk.plot_exercise_boundary(policy).axes and desk.plot_expected_volume(policy).axes


@pytest.mark.slow
@pytest.mark.parametrize("name", PLAIN)
def test_single_precision_is_close(name):
    exact = float(js.price(CONTRACTS[name](), MODEL, MARKET, method=SMALL))
    with jax.enable_x64(False):
        deal = CONTRACTS[name](), js.GaussianFactors(1.3, 30.0), js.Market(FORWARD, 0.03)
        assert js.price(*deal, method=SMALL) == pytest.approx(exact, rel=1e-4)
        run = js.policy(*deal, method=SMALL).simulate(paths=2_000)
    assert abs(run.mean - exact) < 4 * run.standard_error + 0.01 * abs(exact)


@pytest.mark.slow
def test_a_total_slope_with_waiting_is_that_of_a_short_step():
    slopes = js.greeks(swing(), MODEL, MARKET).total_slopes
    for slope, moved in zip(slopes, [(17.25, 24.9), (17.3, 24.95)], strict=True):
        change = js.price(swing(total=moved), MODEL, MARKET) - js.price(swing(), MODEL, MARKET)
        assert slope == pytest.approx(float(change) / (sum(moved) - 42.2), rel=0.03)
