"""Contracts from tables: against swings and closed forms, as data, and with bad input."""

import jax
import numpy as np
import pytest

import jaxswing as js

TIMES = np.arange(1, 21) / 52
MODEL, MARKET = js.GaussianFactors(0.7, 4.0), js.Market(20 + np.sin(np.arange(20)), 0.03)
# The state is the number of units taken, of which there must be 2 to 4.
COUNTING = {
    "next_state": [[0, 1], [1, 2], [2, 3], [3, 4], [4, -1]],
    "volume": [[0.0, 1.3]] * 5,
    "strike": 20.4,
    "final": [-np.inf, -np.inf, 0, 0, 0],
}


def counting(**terms):
    return js.CustomContract(TIMES, **COUNTING | terms)


def test_a_swing_from_tables_has_the_swings_premium_and_greeks():
    swing = js.Swing(TIMES, 20.4, (0, 1.3), (2.6, 5.2))
    found, right = (js.greeks(contract, MODEL, MARKET) for contract in (counting(), swing))
    for name in ("premium", "delta", "vega", "strike", "rate", "theta"):
        np.testing.assert_allclose(getattr(found, name), getattr(right, name), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("shift", [0.0, pytest.param(7.5, marks=pytest.mark.slow)])
def test_a_plant_with_no_state_earns_margrabes_spread_options(shift):
    power = js.GaussianFactors(0.7, 4.0, shift=shift)
    model = js.IndexedStrike(power, sigma=0.4, alpha=1.0, correlation=0.5)
    # Cash makes up for the shift, so that the payoff is a difference of lognormal prices.
    terms = {"volume": [[0, 1.0]], "fuel": [[0, 2.1]], "cash": [[0, -1.1 * shift]], "strike": 9.0}
    plant = js.CustomContract(TIMES, next_state=[[0, 0]], **terms)
    strip = js.call_strip(js.Swing(TIMES, 2.1 * (9.0 + shift) - shift, (0, 1)), model, MARKET)
    assert js.price(plant, model, MARKET) == pytest.approx(float(strip), rel=2e-5)


def test_the_tables_are_data(caplog):
    def premium(volume, fuel, cash, final):
        return js.price(counting(volume=volume, fuel=fuel, cash=cash, final=final), MODEL, MARKET)

    rng = np.random.default_rng(0)
    tables = [1 + 0.02 * rng.normal(size=(5, 2)) for _ in range(3)] + [np.array(COUNTING["final"])]
    moves = [rng.normal(size=table.shape) for table in tables]
    slopes = jax.grad(premium, range(4))(*tables)
    premium(*tables)
    with jax.log_compiles():
        up, down = (
            premium(*(table + step * move for table, move in zip(tables, moves, strict=True)))
            for step in (1e-6, -1e-6)
        )
        premium(np.ones((20, 5, 2)), 0.5, 0.0, 0.0)
    assert not any("Compiling" in message for message in caplog.messages)
    slope = sum(np.sum(np.asarray(x) * move) for x, move in zip(slopes, moves, strict=True))
    assert slope == pytest.approx(float(up - down) / 2e-6, rel=1e-5)


def test_traced_tables_that_are_bad_give_nan():
    @jax.jit
    def premium(final, cash):
        return js.price(counting(final=final, cash=cash), MODEL, MARKET)

    assert np.isfinite(premium(np.zeros(5), 0.0))
    assert np.isnan(premium(np.full(5, -np.inf), 0.0)) and np.isnan(premium(np.zeros(5), np.nan))


def by_date(date, state, action, value, table="next_state"):
    found = np.tile(np.array(COUNTING[table], float), (20, 1, 1))
    found[date, state, action] = value
    return {table: found}


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"next_state": [0, 1]}, r"next_state: expected shape \(states, actions\)"),
        ({"next_state": np.zeros((19, 5, 2))}, r"next_state: .*\(20 dates, states, actions\)"),
        ({"next_state": [[0, 1], [1]]}, "next_state: state 1 has 1 actions, but state 0 has 2"),
        (
            {"next_state": [[0, 1], [2, 1]]},
            "next_state: state 1, action 0: must be 0 to 1, .*got 2",
        ),
        ({"next_state": [[0, -2]]}, "next_state: state 0, action 1: must be 0 to 0"),
        ({"next_state": [[0, 0.5]]}, "next_state: state 0, action 1: .*got 0.5"),
        ({"next_state": [["0", "1"]]}, "next_state: expected numbers"),
        (by_date(7, 3, 1, 5), "next_state: on date 7, state 3, action 1: must be 0 to 4"),
        ({"volume": np.ones((2, 5))}, r"volume: expected shape \(5 states, 2 actions\)"),
        ({"fuel": [0, 1]}, r"fuel: expected shape \(5 states, 2 actions\)"),
        (
            by_date(2, 4, 0, np.nan, "volume"),
            "volume: on date 2, state 4, action 0: must be finite",
        ),
        ({"cash": [[0, 0]] * 4 + [[0, np.inf]]}, "cash: state 4, action 1: must be finite"),
        ({"final": [0, 0]}, r"final: expected one for each state \(5\)"),
        ({"final": [0, np.nan, 0, 0, 0]}, "final: state 1: must be finite"),
        ({"initial": 5}, "initial: the states are 0 to 4, got 5"),
        ({"final": -np.inf}, "final: there is no way to the end from state 0"),
        (
            {"next_state": [[-1, 1], [-1, 2], [-1, -1], [3, 4], [4, -1]]},
            r"next_state: there is no way .* date 2 .* state 2 \(action 1 of state 1 leads to 2\)",
        ),
        ({"next_state": np.zeros((2_000, 1_000))}, "next_state: .* limit of 30,000,000"),
        ({"nomination": TIMES - 0.03}, "nominated: the nomination for date 0 is past"),
        (
            {"nomination": TIMES - 0.03, "nominated": 1, "initial": 4},
            "nominated: .*state 4 .*action 1",
        ),
    ],
)
def test_bad_tables_name_the_state_and_the_action(terms, message):
    with pytest.raises(js.InputError, match=f"^{message}"):
        counting(**terms)


def test_a_state_with_no_way_to_the_end_is_refused():
    with pytest.raises(js.InfeasibleError, match="^state: there is no way to the end from state 0"):
        counting().remaining(TIMES[-1], 0)
    policy = js.policy(counting(), MODEL, MARKET)
    with pytest.raises(js.InfeasibleError, match="^state: there is no way to the end from state 0"):
        policy.decide(19, 0, spot=20.0)
    assert policy.action(19, [1, 2, 2, 4], spot=[5.0, 5.0, 50.0, 50.0]).tolist() == [1, 0, 1, 0]
    np.testing.assert_allclose(
        policy.trigger_prices()[19], [np.nan, -np.inf, 20.4, 20.4, np.inf], 1e-6
    )


def test_a_nominated_action_is_kept():
    contract = counting(nomination=TIMES - 0.03, nominated=[1])
    assert contract.next_state[0].tolist() == [[-1, 1], [-1, 2], [-1, 3], [-1, 4], [-1, -1]]
