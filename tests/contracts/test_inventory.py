"""What a store's constructor works out about its inventories."""

import numpy as np
import pytest
from scipy.optimize import linprog

import jaxswing as js
from jaxswing.contracts.storage import stated
from tests.cases import days


def least_injection(capacity, minimum, injection, withdrawal, loss, opening):
    """By a linear program in each date's injection and withdrawal. None if there is no plan."""
    dates, kept = len(loss), np.cumprod(1 - loss)
    held = np.tril(kept[:, None] / kept[None])
    rows, idle = np.hstack([held, -held]), opening * kept
    return linprog(
        np.repeat([1.0, 0.0], dates),
        np.vstack([rows, -rows]),
        np.concatenate([capacity - idle, idle - minimum]),
        bounds=[(0, rate) for rate in (*injection, *withdrawal)],
    ).fun


def test_a_cycle_limit_is_refused_exactly_when_no_plan_keeps_it():
    rng, checked = np.random.default_rng(0), 0
    for _ in range(40):
        terms = {
            "capacity": rng.uniform(3, 9, 9),
            "minimum": rng.uniform(0, 3, 9),
            "injection": rng.uniform(0.5, 3, 9),
            "withdrawal": rng.uniform(0, 3, 9),
            "loss": rng.uniform(0, 0.2, 9),
            "opening": rng.uniform(0, 6),
        }
        if needed := least_injection(**terms):
            checked += 1
            js.Storage(days(9), closing=(0, 9), max_injected=needed + 1e-6, **terms)
            with pytest.raises(js.InfeasibleError, match="max_injected: .* need at least"):
                js.Storage(days(9), closing=(0, 9), max_injected=needed - 1e-6, **terms)
    assert checked > 20


def test_a_cycle_limit_is_checked_with_ratchets_too():
    """The store must hold 4 after two dates, to reach 9 at the fast rate."""
    terms = {"capacity": 10, "withdrawal": 9, "closing": 9}
    terms["injection"] = js.Ratchets([0, 4], [2, 5], kind="step")
    js.Storage(days(3), max_injected=9, **terms)
    with pytest.raises(js.InfeasibleError, match="max_injected: it is 8.9"):
        js.Storage(days(3), max_injected=8.9, **terms)


@pytest.mark.parametrize("injection", [47.5, js.Ratchets([0, 61], [47.5, 23], kind="step")])
def test_an_hourly_year_with_a_cycle_limit_is_not_laid_out_to_be_built(injection, monkeypatch):
    monkeypatch.setattr(stated, "lay_out", lambda _: pytest.fail("the grid was made"))
    terms = {"capacity": 100, "withdrawal": 50, "loss": 1e-4, "opening": 30, "max_injected": 36_500}
    battery = js.Storage(np.arange(1, 8_761) / 8_760, injection=injection, **terms)
    assert battery.terms.reach[:, [1, 4_000, -1]].tolist() == [
        [0, 0, 30],
        [pytest.approx(77.497), 100, 30],
    ]
