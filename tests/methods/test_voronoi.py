"""The Voronoi tree of Gaussian models. Tests share shapes, since compiling is most of the cost."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import jaxswing as js
from tests.cases import REFERENCES, days, reference

TIMES = np.array([0, 30, 60, 90, 120, 150]) / 365
MARKET = js.Market(20.0)
LINE = js.VoronoiTree(50, extrapolate=True, paths=2**18)
PLANE = js.VoronoiTree(48, paths=2**18)
BASE = np.array([0.36, 1.11, 0.5, 5.4, -0.3, 0.0])  # σ, σ, α, α, ρ and a delay of the dates


@functools.cache
def month_tree():
    contract, model, _ = reference("one-factor month")
    return js.build_tree(contract, model, method=LINE)


def two_factors(x):
    return js.GaussianFactors(x[:2], x[2:4], x[4])


def swing(times=TIMES):
    return js.Swing(times, 20.0, per_date=(0, 1), total=(2, 4))


@jax.jit
@jax.value_and_grad
def differentiated(x):
    return js.price(swing(TIMES + x[5] * np.sign(TIMES)), two_factors(x), MARKET, method=PLANE)


def premium_and_slopes(x):
    return jax.device_get(differentiated(x))


@eqx.filter_jit
def payoffs_of(tree, forward):
    return tree.payoffs(forward, jnp.full_like(forward, 20.0))


@pytest.mark.slow
def test_the_error_falls_like_the_size_squared_in_one_dimension():
    inputs, exact = reference("one-factor month"), REFERENCES["one-factor month"]["premium"]
    coarse, fine = (
        float(js.price(*inputs, method=part)) / exact - 1
        for _, part in month_tree().combination(inputs[1])
    )
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.15)
    assert abs(js.price(*inputs, method=month_tree()) / exact - 1) < fine / 5


def test_transitions_are_the_probabilities_of_moving_between_cells():
    tree, (earlier, later) = month_tree().trees[0], days(2, first=3)
    grid = js.optimal_grid(25)
    edges = np.concatenate([[-9], (grid.points[1:] + grid.points[:-1]) / 2, [9]])
    variances = 1 - np.exp(-8 * np.array([earlier, later]))
    rho = np.exp(-4 * (later - earlier)) * np.sqrt(variances[0] / variances[1])
    law = multivariate_normal(cov=[[1, rho], [rho, 1]])
    for i in (1, 12, 20):
        joint = [law.cdf(edges[[i + 1, j + 1]], lower_limit=edges[[i, j]]) for j in range(25)]
        np.testing.assert_allclose(
            np.asarray(tree.transitions)[3, i], np.array(joint) / grid.weights[i], atol=4e-3
        )


@pytest.mark.slow
def test_derivatives_include_the_transitions_and_the_dates():
    slopes = premium_and_slopes(BASE)[1]
    for k, bump in enumerate([0.02, 0.02, 0.4, 0.4, 0.1, 0.01]):
        up, down = (premium_and_slopes(BASE + s * bump * np.eye(6)[k])[0] for s in (1, -1))
        assert slopes[k] == pytest.approx((up - down) / (2 * bump), rel=0.05), k


def test_forward_mode_sees_the_transitions():
    times = jnp.array([0.25, 0.5])

    def covariance(alpha):
        """Of the two dates' standard coordinates, which only the transitions can change."""
        model = js.GaussianFactors(0.7, alpha)
        tree = js.VoronoiTree(50).resolve(model, times).build(model, times)
        sites = tree.cells.sites[0, :, 0]
        return (tree.weights[0] * sites) @ tree.transitions[1] @ sites

    def exact(alpha):
        return np.exp(-alpha / 4) * np.sqrt(np.expm1(-alpha / 2) / np.expm1(-alpha))

    slope = (exact(2.001) - exact(1.999)) / 0.002
    assert float(jax.jit(jax.jacfwd(covariance))(2.0)) == pytest.approx(slope, rel=0.01)


@pytest.mark.parametrize("zeros", [[0], [2, 3], [0, 1]])
@pytest.mark.slow
def test_zero_volatility_or_reversion_is_a_limit_with_derivatives(zeros):
    at, near = BASE.copy(), BASE.copy()
    at[zeros], near[zeros] = 0.0, 1e-7
    premium, slopes = premium_and_slopes(at)
    assert premium == pytest.approx(premium_and_slopes(near)[0], abs=1e-4)
    assert np.isfinite(slopes).all()


@pytest.mark.parametrize("rho", [-1.0, 1.0])
@pytest.mark.parametrize("alpha", [0.5, 5.4])
def test_perfect_correlation_has_a_premium_and_a_vega_but_no_other_slope(rho, alpha):
    premium, slopes = premium_and_slopes(np.array([0.36, 1.11, alpha, 5.4, rho, 0.0]))
    near = premium_and_slopes(np.array([0.36, 1.11, alpha, 5.4, rho * (1 - 1e-5), 0.0]))[0]
    assert premium == pytest.approx(near, rel=1e-3)
    assert np.isfinite(slopes[:2]).all() and np.isnan(slopes[2:]).all()


def test_nodes_weights_and_payoffs_describe_the_model():
    model, forward = two_factors(BASE), np.linspace(18.0, 23.0, 6)
    built = js.build_tree(TIMES, model, method=PLANE)
    direct = premium_and_slopes(BASE)[0]
    assert float(js.price(swing(), model, MARKET, method=built)) == pytest.approx(direct, rel=1e-6)
    tree = built.trees[0]
    weights, payoffs = np.asarray(tree.weights), np.asarray(payoffs_of(tree, forward))
    np.testing.assert_allclose(np.sum(np.asarray(tree.transitions), axis=2), 1, atol=1e-12)
    np.testing.assert_allclose((weights * payoffs).sum(axis=1), forward - 20, atol=1e-12)

    rates = BASE[2:4, None] + BASE[2:4]
    covariance = np.array([[1, BASE[4]], [BASE[4], 1]]) * -np.expm1(-rates * TIMES[2]) / rates
    states = np.random.default_rng(0).multivariate_normal([0, 0], covariance, 200_000)
    look = eqx.filter_jit(lambda tree, states: (tree.locate(2, states)[0], tree.states(2)))
    nodes, at_nodes = jax.device_get(look(tree, states))
    np.testing.assert_allclose(np.bincount(nodes[:, 0]) / len(nodes), weights[2], atol=2e-3)
    means = np.array([states[nodes[:, 0] == node].mean(axis=0) for node in range(48)])
    np.testing.assert_allclose(means, at_nodes, atol=0.01)
    spots = forward[2] * np.exp(at_nodes @ BASE[:2] - BASE[:2] @ covariance @ BASE[:2] / 2)
    np.testing.assert_allclose(payoffs[2] + 20, spots, rtol=0.01)


def test_new_parameters_do_not_recompile(caplog):
    contract, _, _ = reference("one-factor month")
    month_tree()
    model = js.GaussianFactors(0.5, 2.0)
    with jax.log_compiles():
        js.build_tree(contract, model, method=LINE)
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize("dim", [1, 2, 3, 4])
@pytest.mark.parametrize("order", [1, 2])
def test_the_error_estimate_covers_a_bias_of_either_rate_at_a_bounded_cost(dim, order):
    method = js.VoronoiTree(500).resolve(js.GaussianFactors([0.5] * dim, [1] * dim), days(30))
    sizes = np.array([500, method.scaled(2 / 3).nodes, method.scaled(3 / 2).nodes])
    biases = sizes ** (-order / dim)
    assert sizes[1] < 500 < sizes[2] <= 1000
    assert 0.99 * biases[0] <= method.error(*(7 + biases)) <= 3 * biases[0]


def test_a_grid_too_coarse_for_its_dimension_claims_no_accuracy():
    method = js.VoronoiTree(500).resolve(js.GaussianFactors([0.5] * 10, [1] * 10), days(30))
    assert method.scaled(3 / 2).nodes == 1000
    assert method.error(7.0, 7.0, 7.0) == np.inf


def test_extrapolation_cancels_the_leading_error_and_survives_scaling():
    model = two_factors(BASE)
    method = js.VoronoiTree([100, 200, 300], extrapolate=120).resolve(model, days(3))
    parts = method.combination(model)
    assert [part.size for _, part in parts] == [(40, 80, 120), (100, 200, 300)]
    assert sum(weight * (7 + 50 / part.nodes) for weight, part in parts) == pytest.approx(7)
    finer = method.scaled(3 / 2)
    assert (finer.size, finer.extrapolate) == ((200, 400, 600), 240)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": 0}, "size: must be at least 1"),
        ({"size": 2.5}, "size: expected a whole number"),
        ({"size": []}, "size: expected a whole number"),
        ({"size": [5, 0]}, r"size\[1\]: must be at least 1"),
        ({"size": 5001}, "size: the limit is 5,000"),
        ({"size": [5, 5]}, r"size: expected one number or one per date \(365\), got 2"),
        ({"size": 5000}, "size: a tree of 5,000 nodes on 365 dates .* GB"),
        ({"size": 50, "extrapolate": 50}, "extrapolate: the coarser size must be below"),
        ({"size": 1, "extrapolate": True}, "extrapolate: the coarser size must be below"),
        ({"paths": 100}, "paths: must be at least 8000"),
        ({"seed": -1}, "seed: must be at least 0"),
    ],
)
def test_bad_options_are_refused_before_any_work(options, message):
    with pytest.raises(js.InputError, match=message):
        js.price(*reference("one-factor year"), method=js.VoronoiTree(**options))


@pytest.mark.slow
def test_spikes_are_sampled_and_refuse_derivatives_in_the_model():
    model = js.Spikes(js.GaussianFactors(0.7, 4.0), intensity=12.0, mean_size=0.2, decay=20.0)
    sizes, times = np.array([1, 60, 80, 80, 80, 40]), swing().times
    method = js.VoronoiTree(sizes, paths=2**15).resolve(model, times)
    tree = eqx.filter_jit(method.build)(model, times)
    weights, payoffs = np.asarray(tree.weights), np.asarray(payoffs_of(tree, np.full(6, 20.0)))
    used = (weights > 0).sum(axis=1)
    assert np.all((used <= sizes) & (used >= 0.9 * sizes))
    np.testing.assert_allclose((weights * payoffs).sum(axis=1), 0, atol=1e-12)
    strip = float(js.call_strip(swing(), model, MARKET))
    assert (weights * np.maximum(payoffs, 0)).sum() == pytest.approx(strip, rel=0.03)
    with pytest.raises(js.InputError, match="model: .* Spikes .* no derivative"):
        eqx.filter_grad(lambda m: js.price(swing(), m, MARKET, method=method))(model)
