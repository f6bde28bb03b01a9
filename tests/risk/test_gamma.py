"""The gamma of a store, in which a shift of every forward nearly cancels."""

import numpy as np
import pytest

import jaxswing as js

pytestmark = pytest.mark.slow

MONTHS = np.arange(1, 13) / 12
RATES = {"injection": ([0, 50], [20, 10]), "withdrawal": ([0, 40], [10, 30])}
COSTS = {"injection_cost": 0.05, "withdrawal_cost": 0.025, "injection_fuel": 0.01}


def by_search(times, forward, sigma, alpha, rate):
    """The store's premium on a fine uniform grid of the factor, with the Gaussian kernel."""
    factor, held = np.linspace(-6, 6, 1_501) / np.sqrt(2 * alpha), np.arange(0, 101, 10)
    move = held[None] - held[:, None]
    up, down = np.where(held <= 50, 20, 10), np.where(held < 40, 10, 30)
    barred = np.where((move <= up[:, None]) & (-move <= down[:, None]), 0.0, -1e9)
    values = np.tile(np.where(held == 0, 0.0, -1e9), (len(factor), 1))
    for time, span, price in zip(
        times[::-1], np.diff(times, prepend=0)[::-1], forward[::-1], strict=True
    ):
        variance, noise = -np.expm1(-2 * alpha * np.array([time, span])) / (2 * alpha)
        spot = price * np.exp(sigma * factor * (time > 0) - sigma**2 * variance / 2)[:, None, None]
        cash = -move * np.where(move > 0, 1.01 * spot + 0.05, spot - 0.025) * np.exp(-rate * time)
        values = (cash + barred + values[:, None]).max(axis=2)
        if span:
            kernel = np.exp(
                -((factor - np.exp(-alpha * span) * factor[:, None]) ** 2) / (2 * noise)
            )
            values = kernel @ values / kernel.sum(axis=1, keepdims=True)
    return values[len(factor) // 2, 0]


@pytest.mark.parametrize(
    ("times", "swing", "phase", "sigma", "alpha"),
    [
        (MONTHS, 2.1, 5.7, 0.35, 3.1),
        (MONTHS, 1.3, 2.2, 0.27, 6.3),
        (MONTHS, 3.4, 4.1, 0.62, 4.7),
        (MONTHS - MONTHS[0], 2.1, 4.4, 0.45, 3.1),
    ],
)
def test_a_ratcheted_store_s_gamma_is_that_of_a_fine_search(times, swing, phase, sigma, alpha):
    forward = 20 + swing * np.sin(6.3 * times + phase)
    low, middle, high = (by_search(times, forward + h, sigma, alpha, 0.03) for h in (-1, 0, 1))
    rates = {side: js.Ratchets(*table, kind="step") for side, table in RATES.items()}
    store = js.Storage(times, capacity=100, **rates, **COSTS)
    found = js.greeks(store, js.GaussianFactors(sigma, alpha), js.Market(forward, 0.03))
    assert found.premium == pytest.approx(middle, rel=1e-3)
    assert found.gamma == pytest.approx(low - 2 * middle + high, rel=0.02)
    whole = found.bucket_gamma(["all"] * 12)["all"]["all"]
    assert whole == pytest.approx(low - 2 * middle + high, rel=0.02)
