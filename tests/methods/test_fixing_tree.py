"""The tree that carries a month-ahead index, against Black's formula after each fixing."""

import jax
import numpy as np
import pytest
from scipy.stats import gamma

import jaxswing as js
from jaxswing.pricing.problem import make_problem
from tests.real_terms import MONTH_AHEAD_MODELS, month_ahead_strip, month_ahead_year, price

slow = pytest.mark.slow
MARKET = js.Market(20.0)
HARD = [([1.0], [0.0], 0.0), ([4.0], [100.0], 0.0), ([0.8, 0.8], [0.0, 1.0], -0.9)]


@pytest.mark.parametrize(
    "model",
    [x if len(x[0]) == 1 else pytest.param(x, marks=slow) for x in MONTH_AHEAD_MODELS + HARD],
    ids=str,
)
def test_a_month_ahead_year_is_a_strip_of_forward_starting_calls(model):
    found = price(month_ahead_year(), js.GaussianFactors(*model), MARKET)
    assert found == pytest.approx(month_ahead_strip(*model), rel=5e-5)


@slow
@pytest.mark.parametrize("seed", range(6))
def test_any_calendar_of_fixings_gives_its_strip(seed):
    """Groups of one day to a season, fixed up to a whole group ahead, and up to years from now."""
    rng = np.random.default_rng(seed)
    lengths = rng.choice([[1, 2], [3, 9], [28, 31], [5, 120]][seed % 4], 5)
    firsts = rng.integers(40, 1_500) + np.cumsum(lengths) - lengths
    notice = rng.integers(1, np.append(30, lengths[:-1]) + 1)
    days, fixings = firsts[0] + np.arange(lengths.sum()), np.repeat(firsts - notice, lengths)
    model = [rng.uniform(0.3, 1.0)], [rng.choice([0.0, 0.7, 9.0])]
    swing = js.Swing(days / 365, js.Fixing(fixings / 365), (0, 1))
    expected = month_ahead_strip(*model, times=days / 365, fixings=fixings / 365)
    assert price(swing, js.GaussianFactors(*model), MARKET) == pytest.approx(expected, rel=2e-4)


@slow
def test_five_lognormal_years_are_as_accurate_under_jit():
    times = np.arange(10, 1835) / 365
    fixings = (9 + np.arange(1825) // 30 * 30) / 365
    swing = js.Swing(times, js.Fixing(fixings), (0, 1))
    found = jax.jit(lambda x: js.price(swing, js.GaussianFactors(x, 0.0), MARKET))(0.5)
    expected = month_ahead_strip([0.5], [0.0], times=times, fixings=fixings)
    assert found == pytest.approx(expected, rel=5e-5)


@slow
@pytest.mark.parametrize(("sigma", "size", "decay"), [(0.7, 0.3, 150.0), (0.3, 0.5, 30.0)])
def test_a_spike_at_the_fixing_raises_the_strike(sigma, size, decay):
    """Long after valuation, the spike at the fixing has a gamma law. Puts and calls are equal."""
    fixing, waits = 0.8, np.arange(1, 31) / 365
    model = js.Spikes(js.GaussianFactors(sigma, 0.0), intensity=4.0, mean_size=size, decay=decay)
    edges, shape = 20 * size * np.linspace(0, 1, 201) ** 4, 4.0 / decay
    chances, tilted = (np.diff(gamma.cdf(edges, k, scale=size)) for k in (shape, shape + 1))
    left = np.exp(-decay * waits)
    forward = (
        20 * np.exp(np.outer(shape * size * tilted / chances, left)) * (1 - size * left) ** shape
    )
    put = jax.jit(jax.vmap(model.option_value, (None, 0, 0, None)))
    expected = sum(
        chances @ put(x, forward[:, k], forward.mean(1), -1.0) for k, x in enumerate(waits)
    )
    swing = js.Swing(fixing + waits, js.Fixing(fixing), (0, 1))
    assert price(swing, model, MARKET) == pytest.approx(float(expected), rel=4e-4)


@pytest.mark.parametrize("total", [None, (0, 365), (-3.5, 400.2)])
def test_a_total_that_cannot_bind_has_one_volume_level(total):
    assert (
        make_problem(
            month_ahead_year(total), js.GaussianFactors(0.7, 4.0), MARKET, None
        ).size.states
        == 1
    )


@slow
def test_a_slope_scales_the_index_and_with_no_volatility_the_premium_is_intrinsic():
    days, fixings = np.arange(20, 50), np.repeat([15, 32], 15)
    forward, slope = 20 + 2 * np.sin(days / 3), np.linspace(0.9, 1.05, 30)
    swing = js.Swing(days / 365, js.Fixing(fixings / 365, 0.2, slope=slope), (0, 1), (11.5, 13))
    gains = np.sort(forward - slope * np.repeat(forward.reshape(2, 15).mean(1), 15) - 0.2)[::-1]
    expected = gains[:11].sum() + gains[11] / 2 + np.maximum(gains[11:13], 0) @ [0.5, 1]
    assert price(swing, js.GaussianFactors(0.0, 2.0), js.Market(forward)) == pytest.approx(expected)
