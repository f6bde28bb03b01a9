"""The default tree: its rows, its shipped grids, and hard models against Black's formula."""

import itertools

import jax
import numpy as np
import pytest

import jaxswing as js
from jaxswing.methods.product import axis, method, shipped
from jaxswing.methods.product import rows as product_rows
from tests.cases import REFERENCES, black_strip, days, reference

MARKET = js.Market(20.0)


def strip(times, sigma, alpha, correlation=0.0, strike=20.0, **options):
    model = js.GaussianFactors(sigma, alpha, correlation)
    found = js.price(js.Swing(times, strike, (0, 1)), model, MARKET, **options)
    return float(found) / black_strip(times, sigma, alpha, correlation, strike) - 1


@pytest.mark.parametrize("variance", [0.0, 1e-4, 0.03, 0.9])
@pytest.mark.parametrize("loading", [0.0, -0.4, 2.0])
def test_rows_integrate_smooth_functions(variance, loading):
    cells = axis.standard_axis(36, 1.0)
    centres = cells.points - loading / 2 * cells.cells
    mean = np.linspace(-2, 2, 36)[None] * np.sqrt(1 - variance) - loading / 2
    spread = np.full((1, 36), variance + 0.003)
    rows = np.asarray(
        jax.jit(product_rows.rows, static_argnums=0)(cells, mean, spread, np.array(loading))
    )
    # 1 and the price are exact. Other powers are fitted, the less well the steeper the price is.
    fitted = 0.6 * loading + 0.2, 1e-4 if loading > 1 else 1e-5
    for power, error in [(0.0, 1e-12), (loading, 1e-11), fitted]:
        means = np.exp(power * centres + power**2 * cells.cells / 2)
        expected = np.exp(power * mean + power**2 * spread / 2)
        # A premium adds these up, so the error counts against their mean and not the smallest.
        np.testing.assert_allclose(rows @ means, expected, error, error * expected.mean())


@pytest.mark.parametrize("size", [3, 18])
def test_the_derivative_of_rows_is_that_of_autodiff(size):
    rng, cells = np.random.default_rng(size), axis.standard_axis(size, 0.5)
    # Some means lie past the reach of the fit.
    at = rng.uniform(-6, 6, (4, size)), rng.uniform(0.01, 0.4, (1, size)), np.array(0.73)
    weights = rng.normal(size=(4, size, size))

    def slopes(rows):
        return jax.jit(jax.grad(lambda at: (rows(cells, *at) * weights).sum()))(at)

    for found, right in zip(slopes(product_rows.rows), slopes(product_rows.rows.fun), strict=True):
        np.testing.assert_allclose(found, right, 1e-8, 1e-8)


def test_every_default_grid_is_shipped():
    assert sorted(shipped.grids()) == method.default_axis_sizes()


@pytest.mark.parametrize(
    "sizes", [(5, 36), pytest.param(method.default_axis_sizes(), marks=pytest.mark.slow)]
)
def test_optax_makes_the_shipped_grids_again(sizes):
    for size in sizes:
        np.testing.assert_allclose(
            shipped.grids()[size], js.optimal_grid(size).points.ravel(), 0, 1e-9
        )


@pytest.mark.parametrize("variance", [2.5, 10, 30])
@pytest.mark.parametrize("alpha", [0.0, 0.3, 3.0])
def test_any_volatility(variance, alpha):
    times = np.arange(1, 31) / 3
    sigma = np.sqrt(variance * (2 * alpha / -np.expm1(-20 * alpha) if alpha else 0.1))
    assert abs(strip(times, [sigma], [alpha])) < 2e-5


SEASONS = np.concatenate([days(15, 10), days(15, 200)])
HARD = {
    "a dominant slow factor": (days(30, 1), [0.3, 0.8], [20.0, 0.2], 0.6),
    "similar speeds": (days(30, 1), [0.6, 0.6], [4.0, 3.9], -0.5),
    "a tiny fast factor": (days(30, 40), [0.02, 0.5], [80.0, 0.3], 0.7),
    "a gap between seasons": (SEASONS, [1.1, 0.4], [9.0, 0.1], -0.7),
    "hourly dates": (days(30, 240) / 24, [2.0, 0.5], [60.0, 0.5], 0.4),
}


@pytest.mark.parametrize("name", HARD)
def test_hard_strips_in_either_order(name):
    times, sigma, alpha, correlation = HARD[name]
    error = strip(times, sigma, alpha, correlation)
    assert abs(error) < 1e-4
    assert strip(times, sigma[::-1], alpha[::-1], correlation) == pytest.approx(error, abs=1e-12)


@pytest.mark.parametrize(
    ("factors", "limit"),
    [(3, 2e-4), *(pytest.param(n, 5e-4, marks=pytest.mark.slow) for n in (4, 5))],
)
def test_random_strips_of_many_factors(factors, limit):
    rng = np.random.default_rng(factors)
    for _ in range(3):
        sigma, alpha = rng.uniform(0.2, 1.0, factors), 10 ** rng.uniform(-1, 1.5, factors)
        loadings = rng.normal(size=(factors, factors + 1))
        correlation = np.corrcoef(loadings)
        error = strip(days(30, 1), sigma, alpha, correlation)
        assert abs(error) < limit
    order = list(next(itertools.islice(itertools.permutations(range(factors)), 4, None)))
    shuffled = sigma[order], alpha[order], correlation[np.ix_(order, order)]
    assert strip(days(30, 1), *shuffled) == pytest.approx(error, abs=1e-11)


def test_too_many_factors_and_too_many_nodes_are_refused():
    contract = js.Swing(days(30), 20.0, (0, 1))
    with pytest.raises(js.InputError, match="1 to 5 Gaussian factors.*6 factors.*LeastSquares"):
        js.price(contract, js.GaussianFactors([0.3] * 6, range(6)), MARKET, method=js.ProductTree())
    with pytest.raises(
        js.TooLargeError, match="limit is 4 GB; use smaller sizes, or fewer factors"
    ):
        js.price(
            js.Swing(days(8760), 20.0, (0, 1)), js.GaussianFactors([0.3] * 5, range(5)), MARKET
        )


QUICK = "one-factor year", "lognormal year", "two-factor month"


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[] if n in QUICK else pytest.mark.slow) for n in REFERENCES]
)
def test_float32_agrees_with_float64(name):
    double = float(js.price(*reference(name)))
    with jax.enable_x64(False):
        single = js.price(*reference(name))
    assert single.dtype == np.float32
    assert float(single) == pytest.approx(double, 1e-5)
