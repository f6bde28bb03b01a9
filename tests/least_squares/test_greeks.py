"""Derivatives through the simulation, and those that are refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxswing as js
from jaxswing.pricing.discrete import discrete_inputs, name_of
from jaxswing.pricing.problem import make_problem
from tests.cases import days
from tests.least_squares.helpers import METHOD, estimate

TIMES = days(24, 2) * 4
SWING = js.Swing(TIMES, 20.7, (0.4, 2.9), (27.3, 51.1))
MARKET = js.Market(20.3 + 1.1 * np.sin(np.arange(24) / 3.3), 0.037)
GAUSSIAN = js.GaussianFactors(0.83, 5.1)


def variance(span, p):
    return p["sigma"] ** 2 * -jnp.expm1(-2 * p["alpha"] * span) / (2 * p["alpha"])


def reverting(key, x, start, end, p):
    decayed = x * jnp.exp(-p["alpha"] * (end - start))
    return decayed + jnp.sqrt(variance(end - start, p)) * jax.random.normal(key)


def lognormal(time, x, forward, p):
    return forward * jnp.exp(x - variance(time, p) / 2)


def written_out(sigma=0.83, alpha=5.1):
    """`GAUSSIAN`, as a user would write it."""
    return js.Process(0.0, reverting, spot=lognormal, parameters={"sigma": sigma, "alpha": alpha})


def switching(key, state, start, end, p):
    (x, regime), (first, second) = state, jax.random.split(key)
    sigma = jnp.where(regime == 0, p["calm"], p["wild"])
    x = x * jnp.exp(-4 * (end - start)) + sigma * jnp.sqrt(end - start) * jax.random.normal(first)
    switches = jax.random.uniform(second) < p["rate"] * (end - start)
    return [x, jnp.where(switches, 1 - regime, regime)]


def regimes(calm=0.4, rate=5.0):
    parameters = {"calm": calm, "wild": 1.3, "rate": rate}
    return js.Process(
        [0.0, 0.0], switching, spot=lambda t, s, f, p: f * jnp.exp(s[0]), parameters=parameters
    )


def within(found, error, true, share=0.01):
    assert np.all(np.abs(found - true) <= 3.5 * error + share * np.abs(true))
    assert np.all(error < 0.1 * np.abs(true))


@pytest.fixture(scope="module")
def exact():
    return js.greeks(SWING, GAUSSIAN, MARKET)


@pytest.fixture(scope="module")
def of_process():
    return js.greeks(SWING, written_out(), MARKET, method=METHOD)


def test_a_process_has_the_greeks_of_the_model_that_it_spells_out(of_process, exact):
    errors = of_process.standard_errors
    for name in ("premium", "strike", "rate", "theta"):
        within(getattr(of_process, name), getattr(errors, name), getattr(exact, name))
    for name, true in (("sigma", exact.vega), ("alpha", exact.alpha)):
        within(of_process.model.parameters[name], errors.model.parameters[name], true[0])
    np.testing.assert_allclose(of_process.delta, exact.delta, atol=0.04 * 2.5)
    by_month = (x.bucket_delta("month").values() for x in (of_process, errors, exact))
    within(*(np.array(list(x)) for x in by_month))


def test_the_errors_of_greeks_match_their_scatter_over_seeds(of_process):
    runs = [
        js.greeks(SWING, written_out(), MARKET, method=js.LeastSquares(1_024, k)) for k in range(30)
    ]
    for read in (lambda x: x.model.parameters["sigma"], lambda x: x.strike):
        stated = np.mean([read(one.standard_errors) for one in runs[:5]])
        assert np.std([read(one) for one in runs], ddof=1) == pytest.approx(stated, rel=0.45)


def test_gamma_and_the_slopes_in_the_totals(of_process, exact):
    assert of_process.gamma == pytest.approx(float(exact.gamma), rel=0.1)
    np.testing.assert_allclose(of_process.total_slopes, exact.total_slopes, atol=0.05)


@pytest.mark.parametrize("mode", [jax.grad, pytest.param(jax.jacfwd, marks=pytest.mark.slow)])
def test_jit_and_autodiff_give_the_same_figure(mode, of_process):
    slope = jax.jit(mode(lambda x: js.price(SWING, written_out(x), MARKET, method=METHOD)))(0.83)
    assert slope == pytest.approx(float(of_process.model.parameters["sigma"]), rel=1e-6)


def test_a_one_factor_process_decides_from_the_spot_price():
    learnt, exact = (
        js.policy(SWING, written_out(), MARKET, method=METHOD),
        js.policy(SWING, GAUSSIAN, MARKET),
    )
    true = exact.trigger_prices([17.0])[11]
    np.testing.assert_allclose(learnt.trigger_prices([17.0])[11], true, rtol=0.01)
    spots = true * np.array([0.1, 0.9, 1.1, 9.0])
    assert learnt.decide(11, 17.0, spot=spots) == pytest.approx([0.4, 0.4, 2.9, 2.9])


@pytest.mark.slow
def test_regimes_refuse_their_rate_and_give_the_rest():
    method = js.LeastSquares(4_096)
    found = js.greeks(SWING, regimes(), MARKET, method=method)
    with pytest.raises(js.InputError, match=r"parameters\['rate'\]: .*discrete draw"):
        float(found.model.parameters["rate"])
    with pytest.raises(js.InputError, match="theta: .*discrete draw"):
        _ = found.theta
    up, down = (estimate(SWING, regimes(0.4 + h), MARKET, method=method)[0] for h in (0.05, -0.05))
    error = found.standard_errors.model.parameters["calm"]
    within(found.model.parameters["calm"], error, (up - down) / 0.1, 0.03)
    found = js.bounds(SWING, regimes(), MARKET, method=method)
    assert 0 < found.upper - found.lower < 0.03 * found.lower
    with pytest.raises(js.InputError, match="spot: one price does not fix"):
        js.policy(SWING, regimes(), MARKET, method=method).decide(11, 17.0, spot=20.0)


@pytest.mark.slow
def test_spikes_refuse_their_intensity_and_agree_with_the_tree_on_the_rest():
    model = js.Spikes(GAUSSIAN, intensity=11.0, mean_size=0.2, decay=40.0)
    found = js.greeks(SWING, model, MARKET, method=js.LeastSquares(8_192))
    exact, errors = js.greeks(SWING, model, MARKET), found.standard_errors
    for name in ("mean_size", "decay"):
        within(*(getattr(x.model, name) for x in (found, errors, exact)), 0.02)
    within(found.vega, errors.vega, exact.vega)
    with pytest.raises(js.InputError, match="intensity: has no derivative"):
        np.asarray(found.model.intensity)


def test_grad_refuses_a_discrete_parameter_by_name():
    with pytest.raises(js.InputError, match=r"parameters\['rate'\]: has no derivative"):
        jax.grad(lambda x: js.price(SWING, regimes(rate=x), MARKET))(5.0)
    with pytest.raises(js.InputError, match="fit: rate moves a discrete draw"):
        js.calibrate(regimes(), js.SwingQuote(SWING, 50.0), MARKET)


@pytest.mark.slow
def test_under_jit_a_discrete_parameter_gives_nan_and_spoils_no_other():
    def premium(calm, rate):
        return js.price(SWING, regimes(calm, rate), MARKET, method=js.LeastSquares(64))

    by_calm, by_rate = jax.jit(jax.grad(premium, (0, 1)))(0.4, 5.0)
    assert np.isnan(by_rate) and by_calm > 0


def in_a_loop(key, x, p):
    return jax.lax.fori_loop(0, 3, lambda _, y: y + (jax.random.uniform(key) < p["a"]), x)


@pytest.mark.parametrize(
    ("step", "refused"),
    [
        (lambda key, x, p: x + p["b"] * jax.random.poisson(key, p["a"]), "a"),
        (lambda key, x, p: x + p["b"] * jax.random.bernoulli(key, p["a"]), "a"),
        (lambda key, x, p: p["b"] * jax.random.categorical(key, jnp.stack([p["a"], 0.0])), "a"),
        (lambda key, x, p: p["b"] * jax.random.binomial(key, 5, p["a"]), "a"),
        (lambda key, x, p: p["b"] * jax.random.geometric(key, p["a"]), "a"),
        (lambda key, x, p: p["b"] * jnp.argsort(p["a"] + jax.random.normal(key, (3,)))[0], "a"),
        (lambda key, x, p: p["b"] * jnp.sort(p["a"] * jax.random.normal(key, (3,)))[0], ""),
        (lambda key, x, p: p["b"] * jnp.floor(p["a"] * jax.random.normal(key)), "a"),
        (lambda key, x, p: p["b"] * (p["a"] * jax.random.normal(key)).astype(int), "a"),
        (
            lambda key, x, p: jax.lax.cond(
                jax.random.uniform(key) < p["a"], lambda: p["b"], lambda: x
            ),
            "a",
        ),
        (lambda key, x, p: jnp.where(x > 0, 1.0, p["a"] * p["b"] * jax.random.normal(key)), "ab"),
        (lambda key, x, p: jnp.sqrt(jnp.maximum(x + p["a"] * jax.random.normal(key), 0.0)), ""),
        (lambda key, x, p: jax.nn.relu(x) + p["b"] * jax.random.gamma(key, p["a"]), ""),
        (lambda key, x, p: p["b"] * jax.random.t(key, 3 + p["a"]) + jnp.clip(x, -1, 1), ""),
        (lambda key, x, p: p["b"] + in_a_loop(key, x, p), "a"),
    ],
)
def test_which_parameters_move_a_discrete_draw(step, refused):
    with jax.numpy_dtype_promotion("standard"):
        model = js.Process(
            0.0,
            lambda key, x, start, end, p: step(key, x, p),
            spot=lambda t, x, f, p: f + x,
            parameters={"a": 0.3, "b": 0.7},
        )
    flags = discrete_inputs(make_problem(SWING, model, MARKET, None))
    assert "".join(name for name, flag in flags.model.parameters.items() if flag) == refused
    assert not flags.forward and not flags.strike


def test_a_digital_payoff_has_no_delta():
    def digital(time, x, forward, strike, p):
        return jnp.where(lognormal(time, x, forward, p) > strike, 1.0, -1.0)

    model = js.Process(0.0, reverting, payoff=digital, parameters={"sigma": 0.8, "alpha": 5.0})
    with pytest.raises(js.InputError, match="forward: has no derivative"):
        js.greeks(SWING, model, MARKET)


def test_a_captured_value_is_named():
    chance = jnp.array([0.3])
    model = js.Process(
        0.0,
        lambda key, x, s, e: jnp.where(jax.random.uniform(key) < chance[0], x + 1, x),
        spot=lambda t, x, f: f + x,
    )
    flags = discrete_inputs(make_problem(SWING, model, MARKET, None)).model
    named = [name_of(path) for path, flag in jax.tree.leaves_with_path(flags) if flag]
    assert named == ["a value that step captures"]


@pytest.mark.slow
@pytest.mark.parametrize("start", [written_out(0.5, 3.0), js.GaussianFactors(0.5, 3.0)])
def test_a_fit_finds_the_parameters_behind_the_trees_premiums(start):
    contracts = [js.Swing(TIMES, 20.3, (0, 1), total) for total in ((0, 24), (12, 12), (6, 18))]
    quotes = [js.SwingQuote(one, float(js.price(one, GAUSSIAN, MARKET))) for one in contracts]
    fit = js.calibrate(start, quotes, MARKET, method=METHOD)
    found = {name[:5]: value for name, value in fit.parameters.items()}
    assert fit.converged and found == pytest.approx({"sigma": 0.83, "alpha": 5.1}, rel=0.03)


@pytest.mark.slow
def test_float32_is_as_good_and_lowers_for_cuda_and_tpu(exact):
    with jax.enable_x64(False):
        contract = js.Swing(TIMES, 20.7, (0.4, 2.9), (27.3, 51.1))
        market = js.Market(np.asarray(MARKET.forward), 0.037)

        def premium(sigma):
            model = js.GaussianFactors([sigma, 0.01], [5.1, 1.0])
            return js.price(contract, model, market, method=METHOD)

        both = jax.jit(jax.value_and_grad(premium))
        found, vega = map(float, both(0.83))
        assert (
            "callback" not in jax.export.export(both, platforms=("cuda", "tpu"))(0.83).mlir_module()
        )
    assert found == pytest.approx(float(exact.premium), rel=0.008)
    assert vega == pytest.approx(float(exact.vega[0]), rel=0.03)


def test_a_tree_has_no_standard_errors(exact):
    with pytest.raises(js.InputError, match="standard_errors: only LeastSquares"):
        _ = exact.standard_errors
