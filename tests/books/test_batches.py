"""The path that a book takes on an accelerator, forced on the CPU."""

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxswing as js
from jaxswing.books import sharding
from jaxswing.books.grouping import group
from jaxswing.books.jobs import make_jobs
from tests.cases import days

MODEL, MARKET = js.GaussianFactors(0.7, 4.0), js.Market(20.0, 0.03)
METHOD = js.ProductTree(sizes=11)


def swing(k):
    """Each has dates of its own, so the batch skips different ones."""
    return js.Swing(days(9 + 2 * k, k), 19.3 + k / 3, (0, 1), (2 + k, 7 + k))


def store(k):
    terms = {"injection": js.Ratchets([0, 3.1], [1.3, 0.7], kind="step"), "withdrawal": 1.9}
    return js.Storage(
        days(9 + k, k), capacity=5.3, loss=0.003, injection_fuel=k / 90, volume_steps=3, **terms
    )


def agreement(k):
    times, banks = days(12 + 2 * k, 1) * 20, {"make_up": 1, "carry_forward": (4, 1)}
    return js.SupplyAgreement(
        times, 20.0 + k / 7, (0, 1), (3, 5), times[[5 + k, -1]], take_or_pay=0.1, **banks
    )


def overlapping(k):
    fixing = js.Fixing(np.repeat([5, 45 + 10 * (k // 2)], 6) / 365, k / 10)
    return js.Swing(days(12, 1) * 10, fixing, (0, 1), (4, 8))


@pytest.fixture(autouse=True)
def accelerator(monkeypatch):
    monkeypatch.setattr(sharding, "is_accelerator", lambda _: True)


def slow(*kinds):
    return [pytest.param(kind, marks=pytest.mark.slow) for kind in kinds]


@pytest.mark.parametrize("kind", [swing, *slow(store, agreement, overlapping)])
def test_a_batch_gives_the_single_prices(kind):
    book, method = [kind(k) for k in range(3)], js.ProductTree(sizes=12, strike_size=5)
    models = [js.GaussianFactors(sigma, 4.0) for sigma in (0.7, 0.0, 0.4)]
    expected = [js.price(*deal, MARKET, method=method) for deal in zip(book, models, strict=True)]
    found = js.price_book(book, models, MARKET, method=method)
    np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-12)


@pytest.mark.parametrize("kind", slow(swing, store, agreement))
def test_a_batch_gives_the_single_greeks(kind):
    book = [kind(k) for k in range(3)]
    for contract, found in zip(
        book, js.greeks_book(book, MODEL, MARKET, method=METHOD).contracts, strict=True
    ):
        expected = js.greeks(contract, MODEL, MARKET, method=METHOD)
        for name in ("premium", "delta", "strike", "vega", "alpha", "rate", "theta"):
            figures = getattr(found, name), getattr(expected, name)
            np.testing.assert_allclose(*figures, rtol=1e-8, atol=1e-10, equal_nan=False)


@pytest.mark.slow
def test_scenarios_on_one_tree_over_several_batches(monkeypatch):
    monkeypatch.setattr("jaxswing.books.grouping.WIDEST", 2)
    markets = [js.Market(forward, 0.03) for forward in (18.3, 19.1, 20.0, 21.7, 23.9)]
    expected = [js.price(swing(1), MODEL, market, method=METHOD) for market in markets]
    found = js.price_scenarios(swing(1), MODEL, markets, method=METHOD)
    np.testing.assert_allclose(found, expected, rtol=1e-11)


def test_a_batch_keeps_to_the_memory_limit(monkeypatch):
    jobs = make_jobs([(swing(0), MODEL, MARKET)] * 100, [""] * 100, METHOD)
    assert [found.slots for found in group(jobs, 1, at_once=True)] == [128]
    monkeypatch.setenv("JAXSWING_MAX_MEMORY_GB", "0.002")
    (price,), (gradient,) = (group(jobs, 1, at_once=True, gradient=x) for x in (False, True))
    assert 1 <= gradient.slots < price.slots < 32
    assert max(map(len, price.batches)) == price.slots and sum(map(len, price.batches)) == 100


class Captured(Exception):
    pass


@pytest.mark.parametrize("platform", slow("cuda", "tpu"))
@pytest.mark.parametrize("verb", [js.price_book, js.greeks_book])
def test_the_lowered_products_have_an_axis_of_contracts(verb, platform, monkeypatch):
    def capture(*arguments):
        raise Captured(*arguments)

    program = sharding._program
    monkeypatch.setattr(sharding, "_program", capture)
    with pytest.raises(Captured) as caught:
        verb([swing(k) for k in range(7)], MODEL, MARKET, method=METHOD)
    *static, inputs = caught.value.args
    assert all(map(eqx.is_array, jax.tree.leaves(inputs)))
    traced = jax.jit(lambda inputs: program(*static, inputs)).trace(inputs)
    text = traced.lower(lowering_platforms=(platform,)).as_text()
    # A transition is 11 nodes by 11, and the batch has 8 slots.
    products = [line for line in text.splitlines() if "dot_general" in line and "11x11" in line]
    assert products and all("-> tensor<8x" in line for line in products)
    assert all("HIGHEST" in line for line in products) and "callback" not in text
