"""Every first-order Greek of stores and agreements, against central differences of `price`."""

import functools

import jax
import numpy as np
import pytest

import jaxswing as js

pytestmark = pytest.mark.slow

TIMES, METHOD = (11 + 17 * np.arange(18)) / 365, js.ProductTree(sizes=(14, 9))
INPUTS = {
    "forward": 20.3 + 1.7 * np.sin(np.arange(18) / 2.3),
    "strike": 20.1 + 0.3 * np.cos(np.arange(18)),
    "sigma": np.array([0.31, 0.83]),
    "alpha": np.array([0.4, 5.7]),
    "correlation": np.array(-0.27),
    "scales": np.array([0.9, 1.25]),
    "rates": np.array([0.031, 0.047]),
    "elapsed": np.array(0.0),
}
# The premium has kinks where a node changes its move, so the step is too short to cross many.
STEP, TOLERANCE = 1e-7, {"rel": 1e-4, "abs": 1e-5}


def ratcheted(times, strike):
    return js.Storage(
        times, capacity=20.7, opening=4.3, closing=(3.1, 12.2), closing_price=19.4, loss=0.002,
        injection=js.Ratchets([0, 8.3, 15.1], [4.1, 2.9, 1.7], kind="step"),
        withdrawal=js.Ratchets([0, 6.2, 20.7], [2.2, 2.5, 5.3], kind="linear"),
        injection_fuel=0.015, withdrawal_fuel=0.005, injection_cost=0.07, holding_cost=0.01,
        payment=times + 20 / 365, volume_steps=7,
    )  # fmt: skip


def capped(times, strike):
    rates = {"injection": 3.7, "withdrawal": 5.3, "volume_steps": 4}
    return js.Storage(times, capacity=11.3, max_injected=16.9, withdrawal_cost=0.04, **rates)


def agreement(times, strike):
    banks = {"make_up": 1.7, "carry_forward": (6.9, 1.1), "bank_levels": 5, "volume_steps": 2}
    return js.SupplyAgreement(
        times, strike, (0.4, 1.53), (6.3, 8.4), times[5::6], take_or_pay=0.13, **banks
    )


every = pytest.mark.parametrize("contract", [ratcheted, capped, agreement])


def deal(contract, forward, strike, sigma, alpha, correlation, scales, rates, elapsed):
    scale = js.DeliveryScale([0.0, 0.4], scales)
    return (
        contract(TIMES - elapsed, strike),
        js.GaussianFactors(sigma, alpha, correlation, delivery_scale=scale),
        js.Market(forward, js.DiscountCurve([0.25, 0.75], rates)),
    )


@functools.cache
def greeks(contract):
    return js.greeks(*deal(contract, **INPUTS), method=METHOD)


def differences(contract, name):
    """The slope in each entry of one input."""

    def premium(move):
        moved = INPUTS | {name: INPUTS[name] + move.reshape(INPUTS[name].shape)}
        return float(js.price(*deal(contract, **moved), method=METHOD))

    slopes = [(premium(x) - premium(-x)) / (2 * STEP) for x in STEP * np.eye(INPUTS[name].size)]
    return np.reshape(slopes, INPUTS[name].shape)


FIGURES = {
    "forward": lambda found: [found.delta, found.market.forward],
    "strike": lambda found: [found.strike],
    "sigma": lambda found: [found.vega, found.model.sigma],
    "alpha": lambda found: [found.alpha, found.model.alpha],
    "correlation": lambda found: [found.correlation, found.model.correlation],
    "scales": lambda found: [found.model.delivery_scale.scales],
    "rates": lambda found: [found.market.rate.rates],
    "elapsed": lambda found: [found.theta],
}


@pytest.mark.parametrize("name", FIGURES)
@every
def test_a_greek_is_the_slope_of_the_price(contract, name):
    found, expected = greeks(contract), differences(contract, name)
    assert expected.any() == (name != "strike" or contract is agreement)
    for figure in FIGURES[name](found):
        # A store has no strike, and its one 0 stands for every date.
        assert np.broadcast_to(figure, expected.shape) == pytest.approx(expected, **TOLERANCE)
    if name == "rates":
        assert found.rate == pytest.approx(expected.sum(), **TOLERANCE)


@every
def test_forward_mode_equals_reverse_mode(contract):
    def premium(moves):
        names = "forward", "sigma", "alpha", "correlation", "rates"
        moved = {name: INPUTS[name] + move for name, move in zip(names, moves, strict=True)}
        return js.price(*deal(contract, **INPUTS | moved), method=METHOD)

    found = greeks(contract)
    slopes = found.delta, found.vega, found.alpha, found.correlation, found.rate
    forward = jax.jit(jax.jacfwd(premium))(np.zeros(5))
    np.testing.assert_allclose(forward, jax.jit(jax.grad(premium))(np.zeros(5)), rtol=1e-8)
    np.testing.assert_allclose(forward, [np.sum(slope) for slope in slopes], rtol=1e-8)
