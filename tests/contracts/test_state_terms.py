"""What waiting periods, caps by period, loans and expiries accept, refuse and leave for later."""

import jax
import numpy as np
import pytest

import jaxswing as js
from tests.oracle import battery_program, waiting_program
from tests.risk.test_states import DAYS, FORWARD, HALVES, MARKET, MODEL, agreement, store, swing
from tests.state_cases import hourly_battery

NOMINATED = {"nomination": DAYS - np.timedelta64(36, "D")}  # the first two are past


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: swing(waiting=-1), "waiting: must be at least 0"),
        (lambda: swing(waiting=1.5), "waiting: expected a whole number"),
        (lambda: swing(total=(32, 40)), "total: .* with waiting=2 the 24 dates allow at most 31.2"),
        (
            lambda: swing(periods={"week": (7, 20)}, total=None),
            "periods: with waiting=2, .* 2027-W04",
        ),
        (lambda: swing(per_date=(-np.inf, 1)), r"per_date\[0\]: with waiting, the minimum"),
        (lambda: swing(**NOMINATED, nominated=[1, 1]), "nominated: .* in a waiting period"),
        (lambda: swing().remaining(DAYS[3], 3.0), "waiting_left: needed"),
        (lambda: swing().remaining(DAYS[3], 3.0, waiting_left=3), "waiting_left: .* from 0 to 2"),
        (lambda: swing().remaining(DAYS[3], [1, 0.4, 1]), "taken: .* in a waiting period"),
        (
            lambda: swing(waiting=0).remaining(DAYS[3], 3, waiting_left=1),
            "waiting_left: .* no waiting",
        ),
        (lambda: swing().remaining(DAYS[3], {"inventory": 3}), "inventory: the state of a Swing"),
        (
            lambda: swing().remaining(DAYS[3], {"taken_to_date": 3}, taken_to_date=4),
            "taken_to_date: given both",
        ),
        (lambda: js.surface(swing(), MODEL, MARKET), "waiting: a surface"),
        (lambda: store(max_injected={"week": -1}), r"max_injected\['week'\]: must be at least 0"),
        (
            lambda: store(max_injected={"week": (0, 1)}),
            r"max_injected\['week'\]: expected one number",
        ),
        (
            lambda: store(max_injected=[(DAYS[0], DAYS[3], 0, 1)]),
            r"max_injected\[0\]: .*\(start, end, cap\)",
        ),
        (lambda: store(max_injected={"fortnight": 1}), "max_injected: "),
        (
            lambda: store(max_injected=[(DAYS[0], DAYS[3], 1), (DAYS[2], DAYS[5], 1)]),
            "max_injected: .*cross",
        ),
        (
            lambda: store(max_injected={"week": 0.4}),
            "max_injected: in 2027-W01 it is 0.4, .* at least 0.8",
        ),
        (lambda: store(opening=-2), "opening: must be at least -1"),
        (lambda: store(minimum=0, opening=-1), "opening: .*a loan needs a minimum below 0"),
        (
            lambda: store(injection=js.Ratchets([0, 2], [2, 1], "step")),
            "injection: the steps start at 0",
        ),
        (lambda: store().remaining(DAYS[9], 1), "injected_in_period: needed, because 2027-W02"),
        (lambda: store().remaining(DAYS[9], 1, injected=1), "injected_in_period: needed"),
        (
            lambda: store().remaining(DAYS[9], 1, injected_in_period=3),
            "injected_in_period: .* at most 2",
        ),
        (
            lambda: store(max_injected={"week": 2, "month": 6}).remaining(
                DAYS[9], 1, injected_in_period=1
            ),
            "injected_in_period: several",
        ),
        (lambda: agreement(make_up_expiry=0), "make_up_expiry: must be at least 1"),
        (lambda: agreement(make_up=None), "make_up_expiry: the agreement has no make_up"),
        (
            lambda: agreement(banks=(1, 0)),
            "banks: with make_up_expiry=2, give the make-up as a list",
        ),
        (lambda: agreement(banks=([1, 1, 1], 0)), "banks: .* all but the last 2 have lapsed"),
        (lambda: agreement(periods={"week": (3, 9)}), "periods: 2027-W01 runs past the year"),
        (
            lambda: agreement(periods=[(*x, 4.5, 5) for x in HALVES]),
            "annual: .* their periods require at least 9",
        ),
        (lambda: agreement().remaining(DAYS[12], 0, 1.0), "make_up: with make_up_expiry=2"),
        (lambda: agreement().remaining(DAYS[10], 4, [1]), "taken_in_period: needed"),
    ],
)
def test_bad_input_names_its_field(make, message):
    with pytest.raises(js.InputError, match=f"^{message}"):
        make()


def test_a_wait_carries_into_what_remains():
    by_history = swing().remaining(DAYS[3], [0.4, 0.4, 2.0])
    assert by_history.terms == swing().remaining(DAYS[3], 2.8, waiting_left=2).terms
    assert by_history.per_date[1][:3].tolist() == [0.4, 0.4, 3.1] and by_history.waiting == 2
    nominated = swing(**NOMINATED, nominated=[0.4, 1.0])
    assert nominated.per_date[1][:5].tolist() == [0.4, 1.0, 0.4, 0.4, 3.1]


def test_a_period_under_way_counts_from_its_start():
    once = store().remaining(DAYS[11], 1, injected_in_period=1.5)
    twice = (
        store()
        .remaining(DAYS[9], 1, injected_in_period=1)
        .remaining(DAYS[11], 1, injected_in_period=1.5)
    )
    assert once.terms.caps == twice.terms.caps and once.terms.caps[0].high == 0.5


def test_one_number_is_a_bank_whose_parts_all_lapse_together():
    contract = agreement()
    for date, listed in ((6, [0, 1]), (18, [1, 0])):
        rests = (contract.remaining(DAYS[date], 0, bank).terms for bank in (1.0, listed))
        assert next(rests).banks == next(rests).banks


@pytest.mark.parametrize("terms", [{"holding_cost": 0.01}, {"loss": 0.001}])
def test_terms_on_the_inventory_say_how_they_treat_a_loan(terms):
    with pytest.warns(UserWarning, match=f"^{min(terms)}: .* with its sign"):
        store(**terms)


def test_a_rebate_is_searched_under_grad_and_jit_too():
    def premium(cost):
        contract = store(max_injected=None, injection_fuel=0.0, injection_cost=cost)
        return js.price(
            contract,
            js.GaussianFactors(0.0, 1.0),
            js.Market(FORWARD),
            method=js.ProductTree(sizes=3),
        )

    plain, (value, slope) = premium(-0.7), jax.value_and_grad(premium)(-0.7)
    assert value == pytest.approx(plain) == jax.jit(premium)(-0.7)
    assert slope == pytest.approx((premium(-0.699) - plain) / 1e-3)


def best_plan(market, **terms):
    usual = {"capacity": 4.0, "injection": 1.0, "withdrawal": 1.0, "injection_fuel": 0.13} | terms
    prices = np.asarray(market.forward)
    return battery_program(prices, np.arange(len(prices)) // 24, cap=usual["capacity"], **usual)


@pytest.mark.parametrize(
    "terms",
    [
        {},
        pytest.param(
            {"capacity": 2.5, "minimum": -1.0, "injection_cost": -3.0}, marks=pytest.mark.slow
        ),
    ],
)
def test_a_battery_month_equals_the_mixed_integer_program(terms):
    battery, model, market = hourly_battery(31, 0.0, **terms)
    assert market.forward.min() < 0
    found = js.price(battery, model, market, method=js.ProductTree(sizes=3))
    assert found == pytest.approx(best_plan(market, **terms), rel=1e-9)


@pytest.mark.slow
def test_an_untidy_battery_is_within_its_stated_error():
    terms = {"capacity": 100.0, "injection": 50 / 1.13, "withdrawal": 50.0}
    battery, model, market = hourly_battery(7, 0.0, **terms)
    found = js.value(battery, model, market, method=js.ProductTree(sizes=3), progress=False)
    assert abs(found.premium - best_plan(market, **terms)) < min(found.error, 1e-3 * found.premium)


def untidy_wait(seed, **grid):
    """Three months, each with its own range and bounds, and a total that is hard to reach."""
    rng, times = np.random.default_rng(seed), np.arange(1, 91) / 365
    widths, forward = np.repeat(rng.uniform(30, 60, 3), 30), 20 + 1.5 * rng.normal(size=90)
    low, high = widths[::30] * 7.5 * rng.uniform([[0], [0.55]], [[0.45], [0.95]], (2, 3))
    total = 0.2 * low.sum() + 0.8 * high.sum(), high.sum()
    runs = [(30 * k, 30 * k + 30, low[k], high[k]) for k in range(3)]
    periods = [(times[first], times[stop - 1], *bounds) for first, stop, *bounds in runs]
    contract = js.Swing(times, 20.0, (0, widths), total, periods=periods, waiting=3, **grid)
    best = waiting_program(forward - 20, widths, 3, [*runs, (0, 90, *total)])
    return (contract, js.GaussianFactors(0.0, 1.0), js.Market(forward)), best


@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in (1, 3))])
def test_an_untidy_wait_is_near_the_mixed_integer_program(seed):
    inputs, best = untidy_wait(seed)
    found = js.price(*inputs, method=js.ProductTree(sizes=3), progress=False)
    assert found == pytest.approx(best, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("steps", [2, 3])
def test_a_coarse_grid_under_a_wait_states_its_error(steps):
    inputs, best = untidy_wait(1, volume_steps=steps)
    found = js.value(*inputs, method=js.ProductTree(sizes=3), progress=False)
    assert 1e-3 * best < abs(found.premium - best) < found.error


@pytest.mark.parametrize(
    "verb",
    [js.price, *(pytest.param(verb, marks=pytest.mark.slow) for verb in (js.greeks, js.policy))],
)
def test_a_grid_with_no_feasible_plan_is_refused(verb):
    inputs, _ = untidy_wait(0, volume_steps=1)
    with pytest.raises(js.InputError, match="volume_steps: the grid is too coarse"):
        verb(*inputs, method=js.ProductTree(sizes=3))


@pytest.mark.slow
def test_rolling_keeps_to_plans_that_meet_the_terms():
    inputs, best = untidy_wait(0)
    assert best * (1 - 1e-3) < js.rolling_intrinsic(*inputs, paths=2).mean <= best * (1 + 1e-9)
    with pytest.raises(js.InputError, match="volume_steps: the grid is too coarse"):
        js.rolling_intrinsic(*untidy_wait(0, volume_steps=1)[0], paths=2)
