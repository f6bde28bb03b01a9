"""Books give what single prices give, on one device or many."""

import gc
import json
import socket
import subprocess
import sys
import weakref

import jax
import numpy as np
import pytest

import jaxswing as js
from jaxswing.books.grouping import group
from jaxswing.books.jobs import make_jobs
from jaxswing.contracts.terms import lay_out
from tests.books import worker
from tests.cases import compilations, days
from tests.paths import ROOT

MODEL, MARKET, METHOD = (
    js.GaussianFactors(0.7, 4.0),
    js.Market(20.0, 0.03),
    js.ProductTree(sizes=12),
)


def mixed_book():
    return [
        js.Swing(days(9), np.linspace(19, 21, 9), (1, 3), (14.5, 21.2), take_or_pay=0.02),
        js.Swing(days(14, 30), 21.0, (0, np.arange(14) % 3), (4, 9), side="sell", payment=0.2),
        js.Swing(days(11), 20.0, (0, 1), (3, 8), periods=[(0.0, 0.01, 1, 3), (0.02, 1.0, 1, 2)]),
        js.Storage(days(12), capacity=4, injection=1, withdrawal=2, injection_cost=0.01),
    ]


def test_padding_changes_no_premium():
    expected = [js.price(contract, MODEL, MARKET, method=METHOD) for contract in mixed_book()]
    found = js.price_book(mixed_book(), MODEL, MARKET, method=METHOD)
    np.testing.assert_allclose(found, expected, rtol=1e-11)
    assert js.price_book([], MODEL, MARKET).shape == (0,)


@pytest.mark.slow
def test_greeks_by_contract_and_in_total():
    contracts = mixed_book()[:2]
    book = js.greeks_book(contracts, MODEL, MARKET, method=METHOD)
    singles = [js.greeks(contract, MODEL, MARKET, method=METHOD) for contract in contracts]
    for name in ("premium", "delta", "strike", "vega", "alpha", "rate", "theta"):
        for found, expected in zip(book.contracts, singles, strict=True):
            np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-8)
    np.testing.assert_allclose(book.vega, singles[0].vega + singles[1].vega)
    assert sum(book.bucket_delta("week").values()) == pytest.approx(book.market.forward)


def test_scenarios():
    contracts = mixed_book()[:2]
    models = [js.GaussianFactors(sigma, 4.0) for sigma in (0.3, 0.9, 0.9)]
    markets = [js.Market(forward, 0.03) for forward in (20.0, 20.0, 23.0)]
    found = js.price_scenarios(contracts, models, markets, method=METHOD)
    expected = [
        [js.price(contract, *scenario, method=METHOD) for contract in contracts]
        for scenario in zip(models, markets, strict=True)
    ]
    np.testing.assert_allclose(found, expected, rtol=1e-11)
    with compilations() as compiled:
        js.price_scenarios(contracts, models[::-1], markets[0], method=METHOD)
    assert compiled == []


def test_trees_and_calls_are_shared_without_mixing_up_results():
    """More jobs than one call holds, with equal dates and equal models apart in the list."""
    terms = mixed_book()[1]
    contracts = [
        js.Swing(days(14, k % 3), 19 + k / 9, terms.per_date, (k % 5, 9)) for k in range(40)
    ]
    models = [MODEL, js.GaussianFactors(0.4, 1.0)] * 20
    expected = [js.price(*d, MARKET, method=METHOD) for d in zip(contracts, models, strict=True)]
    found = js.price_book(contracts, models, MARKET, method=METHOD)
    np.testing.assert_allclose(found, expected, rtol=1e-11)


def test_a_layout_lasts_as_long_as_its_contract():
    book = [js.Swing(days(100), 20.0, (0, 1), (k, 99)) for k in range(80)]
    layouts = [lay_out(contract.terms) for contract in book]
    assert all(lay_out(c.terms) is kept for c, kept in zip(book, layouts, strict=True))
    first = weakref.ref(layouts[0])
    del book, layouts
    gc.collect()
    assert first() is None


@pytest.mark.slow
def test_a_book_can_be_differentiated():
    contract = mixed_book()[1]
    vega = jax.grad(lambda m: js.price_book([contract] * 2, m, MARKET, method=METHOD).sum())(MODEL)
    np.testing.assert_allclose(
        vega.sigma, 2 * js.greeks(contract, MODEL, MARKET, method=METHOD).vega
    )


@pytest.mark.slow
def test_a_thousand_different_contracts_need_at_most_ten_programs():
    rng, deals = np.random.default_rng(0), []
    for count in rng.integers(250, 367, 1000):
        total = np.sort(rng.integers(0, count + 1, 2))
        deals.append((js.Swing(days(count, rng.integers(99)), 20.0, (0, 1), total), MODEL, MARKET))
    groups = group(make_jobs(deals, [""] * 1000, None), devices=1)
    assert len(groups) <= 10
    assert sum(len(batch) for found in groups for batch in found.batches) == 1000


def run_workers(*commands):
    workers = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.books.worker", *map(str, command)],
            cwd=ROOT,
            stdout=subprocess.PIPE,
            text=True,
        )
        for command in commands
    ]
    try:
        return [json.loads(w.communicate(timeout=300)[0].splitlines()[-1]) for w in workers]
    finally:
        for process in workers:
            process.kill()


@pytest.mark.parametrize("processes", [1, 2])
@pytest.mark.slow
def test_many_devices_give_the_single_device_results(processes):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    outputs = run_workers((4,)) if processes == 1 else run_workers((2, port, 0), (2, port, 1))
    for output in outputs:
        assert output["devices"] == 4
        np.testing.assert_allclose(output["results"], worker.results(), rtol=1e-11)


DEFAULT_DEVICE = """
import jax
jax.config.update("jax_num_cpu_devices", 3)
import jaxswing as js
from jaxswing.books import book
from tests.books.worker import small_book

def run(task, jobs, devices, progress, run=book.run):
    print([device.id for device in devices])
    return run(task, jobs, devices, progress)

book.run = run
with jax.default_device(jax.devices()[2]):
    print([d.id for d in js.price_book(*small_book(), method=js.ProductTree(sizes=4)).devices()])
with jax.default_device("cpu"):
    print([device.id for device in book._devices(None)])
"""


@pytest.mark.slow
def test_a_book_keeps_to_the_default_device():
    shown = subprocess.check_output([sys.executable, "-c", DEFAULT_DEVICE], cwd=ROOT, text=True)
    assert shown.splitlines() == ["[2]", "[2]", "[0, 1, 2]"]
