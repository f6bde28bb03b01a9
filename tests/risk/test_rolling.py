"""The control variate of the rolling intrinsic value."""

import numpy as np
import pytest

import jaxswing as js
from jaxswing.risk import rolling

pytestmark = pytest.mark.slow

TIMES = np.arange(1, 31) * 12 / 365
SEASON = np.cos(2 * np.pi * (TIMES - 0.8))
MARKET = js.Market(16.3 + 1.2 * SEASON, 0.01)
STORE = js.Storage(
    TIMES, capacity=70, opening=15, closing=0, injection_cost=0.01, withdrawal_cost=0.025,
    injection=js.Ratchets([0, 20, 70], [12.5, 8.7, 6.6], kind="linear"),
    withdrawal=js.Ratchets([0, 20, 70], [7.5, 10, 13.7], kind="linear"), volume_steps=6,
)  # fmt: skip


def model(factors):
    scales = np.ones((len(TIMES), factors))
    scales[:, 2] = SEASON / 2
    sigma, alpha = [0.85, 0.3, 0.19, 0.3, 0.4, 0.2], [20.0, 0.0, 0.0, 2.0, 7.0, 50.0]
    scale = js.DeliveryScale(TIMES, scales)
    return js.GaussianFactors(sigma[:factors], alpha[:factors], delivery_scale=scale)


@pytest.mark.parametrize(("factors", "seconds"), [(3, 1.0), (3, 0.0), (5, 1.0)])
def test_a_control_variate_is_kept_however_little_it_may_cost(factors, seconds, monkeypatch):
    monkeypatch.setattr(rolling, "GUIDE_SECONDS", seconds)
    monkeypatch.setattr(rolling, "GUIDE_SHARE", 0.0)
    found = js.rolling_intrinsic(STORE, model(factors), MARKET)
    noise = found.cash_flow.std() / np.sqrt(found.paths)
    assert abs(found.mean - found.cash_flow.mean()) < 4 * noise
    assert found.error < min(0.003 * found.mean, noise / 2)


def test_a_model_that_can_have_none_is_warned_of():
    swing = js.Swing(TIMES, 16.0, (0, 1), (10, 20))
    with pytest.warns(UserWarning, match="no control variate.* up to 5 factors"):
        js.rolling_intrinsic(swing, model(6), MARKET, paths=64)
