"""A user's own process, and the Voronoi tree that is fitted to its paths."""

import copy
import functools
import pickle
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxswing as js
from tests.paths import ROOT

TIMES = np.array([0, 30, 60, 90, 120, 150]) / 365
SWING = js.Swing(TIMES, 20.0, per_date=(0, 1), total=(2, 4))
MARKET = js.Market(20.0)
METHOD = js.VoronoiTree(40, paths=2**16)


def walk(key, state, start, end):
    return state + jnp.sqrt(end - start) * jax.random.normal(key)


def linear(time, state, forward):
    return forward + state


def hop(key, state, start, end, parameters):
    """A price that is low or high, and a counter. It ignores the length of the step."""
    switch = jax.random.uniform(key) < parameters["switch"]
    return [jnp.where(switch, 1 - state[0], state[0]), state[1] + 1]


def hop_payoff(time, state, forward, strike, parameters):
    return forward + parameters["gap"] * (state[0] - 0.5) + 0.1 * state[1] - strike


def hopping(switch, gap=4.0):
    return js.Process([0, 0], hop, payoff=hop_payoff, parameters={"switch": switch, "gap": gap})


@functools.cache
def walking():
    model = js.Process(0.0, walk, spot=lambda time, state, forward: forward + 5 * state)
    return model, js.build_tree(TIMES, model, method=METHOD)


@pytest.mark.slow
def test_a_finite_chain_is_recovered_and_new_parameters_do_not_recompile(caplog):
    def exact(switch, gap):
        move = np.array([[1 - switch, switch], [switch, 1 - switch]])
        payoffs = [[-gap / 2]] + [gap * np.array([-0.5, 0.5]) + 0.1 * k for k in range(1, 6)]
        return float(js.price_chain(payoffs, [move[:1]] + [move] * 4, (0, 1), (2, 4)))

    first, model = js.price(SWING, hopping(0.3), MARKET, method=METHOD), hopping(0.6, gap=2.0)
    with jax.log_compiles():
        second = js.price(SWING, model, MARKET, method=METHOD)
    assert "Compiling" not in caplog.text
    assert float(first) == pytest.approx(exact(0.3, 4.0), abs=0.05)
    assert float(second) == pytest.approx(exact(0.6, 2.0), abs=0.05)


@pytest.mark.slow
def test_a_random_walk_gives_bacheliers_calls_and_their_delta():
    model, tree = walking()
    strip = js.Swing(TIMES, [19.0] + [20.0] * 5, per_date=(0, 1))
    premium, delta = jax.jit(
        jax.value_and_grad(lambda forward: js.price(strip, model, js.Market(forward), method=tree))
    )(20.0)
    assert premium == pytest.approx(1 + 5 * np.sqrt(TIMES / (2 * np.pi)).sum(), rel=0.01)
    assert delta == pytest.approx(1 + 5 / 2, abs=0.1)


def test_fitted_grids_are_nearly_optimal_and_locate_fresh_states():
    _, built = walking()
    best = np.sqrt(TIMES * js.optimal_grid(40).distortion)
    np.testing.assert_allclose(built.quantization_errors, best, rtol=0.2)
    tree, states = built.trees[0], np.sqrt(TIMES[3]) * np.random.default_rng(0).normal(size=100_000)
    nodes = np.asarray(eqx.filter_jit(tree.locate)(3, states[:, None])[0])[:, 0]
    np.testing.assert_allclose(np.bincount(nodes) / len(nodes), tree.weights[3], atol=4e-3)


def test_only_the_trees_paths_are_antithetic():
    def step(key, state, start, end):
        first, second = jax.random.split(key)
        return [jax.random.normal(first), jax.random.exponential(jax.random.fold_in(second, 1))]

    model = js.Process([0.0, 0.0], step, spot=lambda time, state, forward: state[0])
    arguments = jax.random.PRNGKey(1), jnp.zeros((20_000, 2)), 0.0, 1.0
    both = jax.jit(lambda *given: (model.advance(*given), model.advance_in_pairs(*given)))
    plain, paired = map(np.asarray, both(*arguments))
    assert abs(np.corrcoef(plain[::2, 0], plain[1::2, 0])[0, 1]) < 0.04
    np.testing.assert_allclose(paired[::2, 0], -paired[1::2, 0], atol=1e-9)
    np.testing.assert_allclose(paired[1::2].mean(axis=0), [0, 1], atol=0.04)
    assert abs(np.corrcoef(paired.T)[0, 1]) < 0.04


def test_a_step_may_draw_poisson_numbers():
    model = js.Process(0.0, lambda key, x, s, e: jax.random.poisson(key, 3 * e), spot=linear)
    counts = eqx.filter_jit(model.advance_in_pairs)(jax.random.key(0), np.zeros((10_000, 1)), 0, 1)
    assert np.mean(np.asarray(counts)) == pytest.approx(3, abs=0.07)


def captured_in_a_comparison(chance):
    def step(key, state, start, end):
        return jnp.where(jax.random.uniform(key) < chance, state + 1, state)

    return js.price(SWING, js.Process(0.0, step, spot=linear), MARKET, method=METHOD)


def in_the_parameters(switch):
    return js.price(SWING, hopping(switch), MARKET, method=METHOD)


def in_the_initial_state(initial):
    return js.price(SWING, js.Process(initial, walk, spot=linear), MARKET, method=METHOD)


def in_the_dates(delay):
    contract = js.Swing(TIMES + delay, 20.0, per_date=(0, 1))
    return js.price(contract, hopping(0.3), MARKET, method=METHOD)


@pytest.mark.parametrize(
    ("premium", "transform"),
    [
        (captured_in_a_comparison, jax.grad),
        (captured_in_a_comparison, lambda premium: jax.jacfwd(jax.jit(premium))),
        (in_the_parameters, jax.grad),
        (in_the_initial_state, jax.jacfwd),
        (in_the_dates, jax.grad),
    ],
)
def test_derivatives_in_the_model_or_the_dates_raise(premium, transform):
    with pytest.raises(js.InputError, match="model: .* Process .* no derivative"):
        transform(premium)(0.3)


def test_derivatives_in_the_market_and_the_strike_are_not_refused():
    def premium(prices, switch):
        contract = js.Swing(TIMES, prices[0], per_date=(0, 1), total=(2, 4))
        return js.price(contract, hopping(switch), js.Market(prices[1], prices[2]), method=METHOD)

    slopes = jax.eval_shape(jax.grad(jax.jit(premium)), jnp.array([20.0, 20.0, 0.05]), 0.3)
    assert slopes.shape == (3,)


@pytest.mark.parametrize("hold", [float, jnp.asarray, lambda x: np.full(2, x)])
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_a_captured_value_that_has_changed_is_not_served_from_the_cache(hold, wrap):
    def made(value):
        held = hold(value)
        return js.Process(0.0, walk, spot=wrap(lambda time, state, forward: jnp.mean(state + held)))

    payoff = eqx.filter_jit(lambda model: model.payoff(0.0, jnp.zeros((1, 1)), 0.0, 0.0)[0])
    assert [payoff(made(value)) for value in (1.0, 1.0 + 1e-12)] == [1.0, 1.0 + 1e-12]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"initial": np.nan}, "initial: must be finite"),
        ({"initial": []}, "initial: expected at least one"),
        ({"step": 3}, r"step: expected a function step\(key, state, start, end\)"),
        ({"step": lambda key, state: state}, "step: could not be traced as step"),
        ({"step": lambda key, x, s, e: np.exp(x)}, "step: .* written with jax.numpy"),
        ({"step": lambda key, x, s, e: [x, x]}, r"step: .* shape of initial, \(\), got shape \(2,"),
        ({"step": lambda key, x, s, e: None}, "step: expected it to return numbers"),
        ({"spot": lambda t, x, f: jnp.ones(3)}, "spot: expected it to return one number"),
        ({"spot": None}, "spot: give either spot= or payoff=, got neither"),
        ({"payoff": linear}, "spot: give either spot= or payoff=, got both"),
        ({"parameters": {"a": np.nan}}, r"parameters\['a'\]: must be finite"),
        (
            {"step": lambda key, x, s, e: jnp.sqrt(0.2 - e)},
            r"model: its step gave NaN or infinity on the date times\[3\]",
        ),
        ({"spot": lambda t, x, f: jnp.log(1e-9 + x)}, r"model: its spot .* NaN .* times\[1\]"),
        ({"initial": [0.0] * 11, "spot": lambda t, x, f: f}, "model: .* up to 10 numbers, got 11"),
    ],
)
def test_a_bad_process_is_refused(changes, message):
    with pytest.raises(js.InputError, match=message):
        model = js.Process(**{"initial": 0.0, "step": walk, "spot": linear, **changes})
        js.price(SWING, model, MARKET, method=METHOD)


DRIFT, LEVELS = 0.5, np.array([1.0, 2.0])


def drifting(key, state, start, end, parameters):
    noise = jax.nn.softplus(jax.random.normal(key, (2,))) * parameters["scale"]
    return state + DRIFT * (end - start) + LEVELS * noise


def summed(time, state, forward, parameters):
    return forward + state.sum()


@eqx.filter_jit
def sampled_payoffs(model):
    states = model.advance_in_pairs(jax.random.key(0), jnp.zeros((4, 2)), 0.0, 1.0)
    return model.payoff(1.0, states, 20.0, 19.0)


@pytest.fixture
def portable():
    return js.Process([0.0, 0.0], drifting, spot=summed, parameters={"scale": 3.0})


def test_a_pickle_or_a_copy_is_the_same_process(portable):
    for twin in (pickle.loads(pickle.dumps(portable)), copy.deepcopy(portable)):
        assert jax.tree.structure(twin) == jax.tree.structure(portable)  # so nothing recompiles
        np.testing.assert_array_equal(sampled_payoffs(twin), sampled_payoffs(portable))


def test_a_pickle_opens_in_another_process(portable):
    script = (
        "import jax, pickle, sys; jax.config.update('jax_enable_x64', True)\n"
        f"from {__name__} import sampled_payoffs\n"
        "print(*sampled_payoffs(pickle.load(sys.stdin.buffer)).tolist())"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], input=pickle.dumps(portable), capture_output=True, cwd=ROOT
    )
    assert list(map(float, done.stdout.split())) == sampled_payoffs(portable).tolist(), done.stderr


def test_a_pickle_follows_the_readers_precision(portable, monkeypatch):
    pickled = pickle.dumps(portable)
    monkeypatch.setitem(globals(), "LEVELS", LEVELS.copy())  # as another process would have
    with jax.enable_x64(False):
        fresh = js.Process([0.0, 0.0], drifting, spot=summed, parameters={"scale": 3.0})
        found = sampled_payoffs(pickle.loads(pickled))
        np.testing.assert_array_equal(found, sampled_payoffs(fresh), strict=True)


def test_a_pickle_never_takes_up_a_changed_global(portable, monkeypatch):
    pickled = pickle.dumps(portable)
    monkeypatch.setitem(globals(), "LEVELS", np.array([5.0, 6.0]))
    np.testing.assert_array_equal(sampled_payoffs(pickle.loads(pickled)), sampled_payoffs(portable))
    monkeypatch.setitem(globals(), "DRIFT", 0.6)
    with pytest.raises(js.InputError, match="step: no longer computes .* parameters="):
        pickle.loads(pickled)


def test_the_product_tree_points_to_least_squares():
    with pytest.raises(js.InputError, match="a Process; use method=LeastSquares"):
        js.price(SWING, hopping(0.3), MARKET, method=js.ProductTree())
