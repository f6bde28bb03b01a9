"""jit, vmap, grad, jacfwd, float32, and lowering for other platforms."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxswing as js
from jaxswing.engine import scan
from tests.cases import compilations, days, reference

SMALL = js.ProductTree(sizes=(12, 8))
START = (0.36, 1.11, 0.21, 5.4, -0.11, 20.0, 0.03, 19.5)


def premium(x):
    contract = js.Swing(days(12), x[7], (0, 6), (30, 54))
    model = js.GaussianFactors([x[0], x[1]], x[2:4], x[4])
    return js.price(contract, model, js.Market(x[5], x[6]), method=SMALL)


batched = jax.jit(jax.vmap(premium))
gradient = jax.jit(jax.grad(premium))


@pytest.mark.slow
def test_every_transformation_agrees():
    x = np.array(START)
    bumps = 1e-5 * np.eye(8)  # smaller ones drown in rounding
    differences = (batched(x + bumps) - batched(x - bumps)) / 2e-5
    assert batched(np.tile(x, (8, 1)))[0] == pytest.approx(float(premium(x)), 1e-12)
    np.testing.assert_allclose(gradient(x), differences, rtol=1e-5)
    np.testing.assert_allclose(jax.jit(jax.jacfwd(premium))(x), gradient(x), rtol=1e-9)


@pytest.mark.parametrize(
    "changes",
    [{2: 0.0}, {2: 0.0, 3: 0.0}, {4: 0.0}, {0: 1.11, 2: 5.4}, {0: 0.0}, {0: 0.0, 1: 0.0}]
    + [{4: 1.0}, {0: 1.11, 2: 5.4, 4: 1.0}, {3: 1e4}],
    ids=str,
)
@pytest.mark.slow
def test_gradients_are_finite_at_the_edges(changes):
    x = np.array([changes.get(index, start) for index, start in enumerate(START)])
    assert np.isfinite(gradient(x)).all()


def test_invalid_traced_input_gives_nan():
    invalid = [(0, -0.1), (2, -1.0), (4, 1.2), (5, -3.0), (5, 0.0), (6, np.nan), (7, np.inf)]
    rows = np.tile(START, (8, 1))
    for row, (index, bad) in enumerate(invalid):
        rows[row, index] = bad
    assert np.isnan(batched(rows)).tolist() == [True] * 7 + [False]
    assert np.isnan(gradient(rows[0])).all()


@pytest.mark.slow
def test_float32():
    x = np.array(START)
    expected, slopes = float(premium(x)), gradient(x)
    with jax.enable_x64(False):
        single, single_slopes = jax.jit(jax.value_and_grad(premium))(x.astype(np.float32))
        year = js.price(*reference("one-factor year, whole rights"))
    assert single.dtype == single_slopes.dtype == year.dtype == np.float32
    assert float(single) == pytest.approx(expected, 2e-5)
    np.testing.assert_allclose(single_slopes, slopes, rtol=2e-3)
    assert float(year) == pytest.approx(449.0967, 2e-4)


def test_new_values_never_recompile():
    premium(np.array(START))
    with compilations() as compiled:
        premium(np.array(START) * 1.1)
        other = js.Swing(days(12, 40), 21, (1, 3), (22, 30), side="sell")
        js.price(other, js.GaussianFactors([1, 1], [0, 2], 0), js.Market(19), method=SMALL)
        assert compiled == []
        js.price(other, js.GaussianFactors(1, 0), js.Market(19), method=js.ProductTree(sizes=7))
        assert compiled


@pytest.mark.slow
def test_modules_pass_through_jit_and_grad():
    case = js.Swing(days(12), 20.0, (0, 1), (3, 7)), js.GaussianFactors(0.7, 4.0), js.Market(20.0)
    found, (contract, _, market) = jax.jit(jax.value_and_grad(js.price, (0, 1, 2)))(*case)
    assert float(found) == pytest.approx(float(js.price(*case)), 1e-12)
    # Doubling the forward and the strike doubles the premium.
    assert 20 * float(contract.strike + market.forward) == pytest.approx(float(found))


@pytest.mark.slow
def test_derivatives_that_recompute_are_the_same(monkeypatch):
    def derivatives(premium):
        """The premium, its gradient, and the change of that along one direction."""
        both = jax.value_and_grad(premium)
        found = jax.jit(lambda x: jax.jvp(both, (x,), (jnp.ones(8),)))(np.array(START))
        return np.hstack(jax.tree.leaves(found))

    def fresh(x):
        contract = js.Swing(days(12), x[7], (0, 6), (30, 54))
        # Another static layout of the same tree, so that no cached program answers.
        model = js.GaussianFactors(x[:2], x[2:4], jnp.array([[1, x[4]], [x[4], 1]]))
        return js.price(contract, model, js.Market(x[5], x[6]), method=SMALL)

    expected = derivatives(premium)
    monkeypatch.setattr(scan, "TAPE_BYTES", 0)
    # Blocks of blocks, which do not divide the dates.
    monkeypatch.setattr(scan, "KEPT_BYTES", 0)
    monkeypatch.setattr(scan, "MAX_DEPTH", 3)
    np.testing.assert_allclose(derivatives(fresh), expected, rtol=1e-9)
    assert jax.jit(jax.vmap(fresh))(np.array([START]))[0] == pytest.approx(expected[0], 1e-12)


@pytest.mark.parametrize("dates", [1, 2, 12, 365, 367, 3650, 2 * 4999])
@pytest.mark.parametrize("date_bytes", [1e6, 1e8])
def test_blocks_keep_few_dates(dates, date_bytes):
    kept = scan.taped_dates(dates, date_bytes)
    assert kept * date_bytes <= scan.KEPT_BYTES or kept <= 4 * (dates**0.25 + 1)


CONTRACTS = {
    "plain": lambda: js.Swing(days(12), 20.0, (0, 6), (31, 55)),
    "periods": lambda: js.Swing(days(12), 20.0, (0, 2), (8, 20), periods=[(0, 0.01, 3, 6)]),
    "storage": lambda: js.Storage(days(12), capacity=5, injection=1, withdrawal=2),
}


@pytest.mark.parametrize(
    ("kind", "spikes"), [("plain", False), ("periods", False), ("storage", True)]
)
def test_price_and_gradient_lower_for_cuda_and_tpu(kind, spikes):
    with jax.enable_x64(False):
        model = js.GaussianFactors([0.36, 1.11], [0.21, 5.4], -0.11)
        model = js.Spikes(model, intensity=6.0, mean_size=0.3, decay=150.0) if spikes else model
        leaves, structure = jax.tree.flatten((model, js.Market(20.0)))

        def price(*leaves):
            return js.price(CONTRACTS[kind](), *structure.unflatten(leaves), method=SMALL)

        for function in (price, jax.grad(price, tuple(range(len(leaves))))):
            exported = jax.export.export(jax.jit(function), platforms=("cuda", "tpu"))(*leaves)
            text = exported.mlir_module()
            products = re.findall(r"stablehlo\.dot_general.*", text)
            assert products
            assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)
            assert "callback" not in text
            assert "stablehlo.custom_call" not in text
