"""Trees that are built once and used for many contracts."""

import functools

import jax
import numpy as np
import pytest

import jaxswing as js
from tests.cases import days

TIMES = days(8, first=20)
MODEL, MARKET = js.GaussianFactors(0.7, 4.0), js.Market(20.0)
SIZES = [25, 25, 50, 50, 25, 50, 50, 25]
METHODS = {"product": js.ProductTree(sizes=24), "voronoi": js.VoronoiTree(SIZES)}


def swing(times=TIMES, strike=20.0):
    return js.Swing(times, strike, per_date=(0, 1), total=(3, 5))


@functools.cache
def built(name):
    return js.build_tree(TIMES, MODEL, method=METHODS[name])


def test_a_built_tree_gives_its_methods_premium():
    for contract, market in ((swing(), MARKET), (swing(strike=18.0), js.Market(21.0, 0.1))):
        direct = js.price(contract, MODEL, market, method=METHODS["product"])
        reused = js.price(contract, MODEL, market, method=built("product"))
        np.testing.assert_allclose(reused, direct, rtol=1e-12)


def test_each_date_has_the_nodes_and_the_quantization_error_of_its_own_size():
    tree = built("voronoi")
    assert (np.asarray(tree.trees[0].weights) > 0).sum(axis=1).tolist() == SIZES
    distortions = np.array([js.optimal_grid(size).distortion for size in SIZES])
    expected = np.sqrt((1 - np.exp(-8 * TIMES)) / 8 * distortions)
    np.testing.assert_allclose(tree.quantization_errors, expected, rtol=0.08)
    np.testing.assert_allclose(tree.total_quantization_error, expected.sum(), rtol=0.05)


@pytest.mark.parametrize(
    ("contract", "model", "message"),
    [
        (
            swing(TIMES[:-1]),
            MODEL,
            "method: the tree was built for 8 dates, and the contract has 7",
        ),
        (swing(TIMES + 1e-6), MODEL, r"times\[0\]: must be the date that the tree was built for"),
        (swing(), js.GaussianFactors(0.7, 4.1), "model: .* another model, with a different alpha"),
        (swing(), js.GaussianFactors([0.7] * 2, [4] * 2), "model: .* a different sigma"),
        (swing(), js.Spikes(MODEL, intensity=1, mean_size=0.1, decay=9), "model: .* another model"),
    ],
)
def test_other_dates_or_another_model_are_refused(contract, model, message):
    with pytest.raises(js.InputError, match=message):
        js.price(contract, model, MARKET, method=built("voronoi"))


def traced_premium(sigma, delay, tree):
    return js.price(swing(TIMES + delay), js.GaussianFactors(sigma, 4.0), MARKET, method=tree)


def test_a_traced_mismatch_gives_nan():
    premium, tree = jax.jit(traced_premium), built("product")
    np.testing.assert_allclose(
        premium(0.7, 0.0, tree), js.price(swing(), MODEL, MARKET, method=tree)
    )
    assert np.isnan(premium(0.71, 0.0, tree)) and np.isnan(premium(0.7, 0.001, tree))


@pytest.mark.parametrize("argument", [0, 1])
@pytest.mark.parametrize("transform", [jax.grad, jax.jacfwd])
def test_derivatives_in_the_model_or_the_dates_raise(transform, argument):
    with pytest.raises(js.InputError, match="method: a built tree is fixed"):
        transform(traced_premium, argument)(0.7, 0.0, built("product"))


def test_greeks_give_deltas_and_say_why_there_is_no_vega():
    greeks = js.greeks(swing(), MODEL, MARKET, method=built("voronoi"))
    up, down = (
        js.price(swing(), MODEL, js.Market(20.0 + bump), method=built("voronoi"))
        for bump in (1e-6, -1e-6)
    )
    np.testing.assert_allclose(np.asarray(greeks.delta).sum(), (up - down) / 2e-6, rtol=1e-6)
    with pytest.raises(js.InputError, match="vega: not available, because a built tree is fixed"):
        _ = greeks.vega
