"""Tables, waiting periods, cycle limits, loans, rebates and expiries, by brute force."""

import numpy as np
import pytest

import jaxswing as js
from tests.brute_force import agreement_search, store_search, table_search, waiting_search
from tests.contracts.test_brute_force import random_agreement, random_store, seeds, store_premium
from tests.oracle import random_chain
from tests.state_cases import STATES, state_case

RUNS = [(0, 1), (2, 3), (0, 3), (4, 6), (5, 6), (7, 7)]


def premium(product, chain, **terms):
    """Minus infinity if the terms are refused, as the searches have it."""
    try:
        contract = product(np.arange(len(chain[0])), **terms)
    except js.InfeasibleError:
        return -np.inf
    return float(js.price_chain(*chain, contract=contract))


@pytest.mark.parametrize(
    "name",
    [n if k in (1, 2) else pytest.param(n, marks=pytest.mark.slow) for k, n in enumerate(STATES)],
)
def test_the_reference_premiums_hold_by_default(name):
    assert js.price(*state_case(name)) == pytest.approx(STATES[name]["premium"], rel=1e-5)


def test_tables_are_exact():
    rng, found, shape = np.random.default_rng(0), [], (6, 4, 3)
    for _ in range(40):
        chain = random_chain(rng, 6, 3, mean=1.0)
        terms = {name: rng.normal(size=shape) for name in ("volume", "fuel", "cash")} | {
            "next_state": np.where(rng.random(shape) < 0.45, -1, rng.integers(0, 4, shape)),
            "strike": rng.uniform(0, 2, 6),
            "initial": int(rng.integers(4)),
            "final": np.where(rng.random(4) < 0.4, -np.inf, rng.normal(size=4)),
        }
        found.append(table_search(*chain, terms))
        assert premium(js.CustomContract, chain, **terms) == pytest.approx(found[-1], abs=1e-10)
    assert 10 < np.isfinite(found).sum() < 40


def random_waiting(rng, periods):
    low, widths = rng.uniform(-0.3, 1, 8), rng.permutation([0, 1, 1, 1, 1, 1, 2, 2])
    # Totals in quarters, or with periods all bounds in halves.
    parts, bounded = 2 if periods else 4, []
    for first, last in (run for run in RUNS if periods and rng.random() < 0.5):
        ends = np.sort([rng.integers(0, 3), rng.integers(1, 6)]) / 2
        bounded.append((first, last, *(low[first : last + 1].sum() + ends)))
    return parts, {
        "strike": 1.0,
        "per_date": (low, low + widths),
        "total": tuple(low.sum() + np.sort(rng.integers(0, 5 * parts, 2)) / parts),
        "side": str(rng.choice(["buy", "sell"])),
        "penalty": tuple(rng.uniform(0, 1) if rng.random() < 0.3 else None for _ in range(2)),
        "periods": bounded,
        "waiting": int(rng.integers(1, 4)),
    }


@pytest.mark.parametrize("periods", [False, True])
@pytest.mark.parametrize("seed", seeds(1, 6))
def test_waiting_periods_are_exact(seed, periods):
    rng, expected = np.random.default_rng([seed, periods]), -np.inf
    while np.isinf(expected):
        chain, (parts, terms) = random_chain(rng, 8, 3, mean=1.0), random_waiting(rng, periods)
        expected = waiting_search(*chain, terms, 2 * parts)
        assert premium(js.Swing, chain, **terms) == pytest.approx(expected, abs=1e-10), terms


def random_battery(rng, nested):
    """A store with step ratchets, a loan, rebates, and caps on some runs of dates."""
    terms, loan = random_store(rng, 8), int(rng.integers(0, 4))

    def lowered(table):
        return (np.subtract(table[0], loan), *table[1:]) if isinstance(table, tuple) else table

    runs = [(0, 1), (2, 3), (5, 7)] + [(0, 3), (4, 7)] * nested
    return terms | {
        **{name: terms[name] - loan for name in ("capacity", "minimum", "opening")},
        **{name: list(map(lowered, terms[name])) for name in ("injection", "withdrawal")},
        "closing": tuple(np.subtract(terms["closing"], loan)),
        "injection_cost": rng.uniform(-0.5, 0.2, 8),
        "withdrawal_cost": rng.uniform(-0.3, 0.2),
        "holding_cost": rng.uniform(-0.1, 0, 8),
        "max_injected": [(*run, int(rng.integers(0, 4))) for run in runs],
    }


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize("seed", seeds(1, 5))
def test_cycle_limits_loans_and_rebates_are_exact(seed, nested):
    rng, expected = np.random.default_rng([seed, nested]), -np.inf
    while np.isinf(expected):
        chain, terms = random_chain(rng, 8, 2, mean=1.0), random_battery(rng, nested)
        expected = store_search(*chain, terms)
        assert store_premium(*chain, terms) == pytest.approx(expected, abs=1e-10), terms


@pytest.mark.parametrize("rebate", [0.0, 0.4])
def test_a_plain_store_with_a_loan_is_exact(rebate):
    chain = random_chain(np.random.default_rng(3), 6, 3, mean=2.0)
    terms = {"capacity": 2.5, "minimum": -3.5, "opening": -1.5, "closing": (-0.5, 1)}
    terms |= {"injection": [2] * 6, "withdrawal": [1] * 6, "closing_price": 1.7}
    terms |= {"injection_cost": 0.1 - rebate, "withdrawal_cost": -0.05}
    assert store_premium(*chain, terms) == pytest.approx(store_search(*chain, terms), abs=1e-10)


def random_long_agreement(rng, depth):
    """Four years, with make-up that expires, and periods to this depth."""
    terms, ends = random_agreement(rng), [2, 5, 7, 9]
    low, high = (np.append(x, [0, more]) for x, more in zip(terms["per_date"], (0, 2), strict=True))
    bill = np.add.reduceat(low, [0, 3, 6, 8]) + rng.integers(1, 4, 4)
    expiry, periods = int(rng.integers(1, 3)), []
    for first, last in [(0, 1), (4, 5), (6, 7)] * (depth > 0) + [(0, 2), (3, 5)] * (depth > 1):
        bounds = np.sort([rng.integers(0, 3), rng.integers(1, 4)])
        periods.append((first, last, *(low[first : last + 1].sum() + bounds)))
    return {
        "strike": rng.uniform(1.5, 2.5, 10),
        "per_date": (low.tolist(), high.tolist()),
        "annual": (bill.tolist(), (bill + rng.integers(0, 3, 4)).tolist()),
        "year_ends": ends,
        "take_or_pay": rng.uniform(0, 1, 4),
        "make_up": rng.integers(1, 3, 4).tolist(),
        "make_up_expiry": expiry,
        "carry_forward": (bill.tolist(), rng.integers(0, 2, 4).tolist()),
        "banks": (rng.integers(0, 2, expiry).tolist(), int(rng.integers(2))),
        "periods": periods,
    }


@pytest.mark.parametrize(
    "seed", [1, *(pytest.param(s, marks=pytest.mark.slow) for s in range(2, 10))]
)
def test_agreements_with_periods_and_an_expiry_are_exact(seed):
    rng, expected = np.random.default_rng(seed), -np.inf
    while np.isinf(expected):
        chain, terms = random_chain(rng, 10, 2, mean=2.0), random_long_agreement(rng, seed % 3)
        expected = agreement_search(*chain, terms)
        assert premium(js.SupplyAgreement, chain, **terms) == pytest.approx(expected, abs=1e-10), (
            terms
        )
