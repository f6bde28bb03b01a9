"""Volumes that share no unit, against linear programs and exact lattices."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxswing as js
from benchmarks import untidy_swings
from jaxswing.contracts.concave.grain import Grain
from jaxswing.contracts.concave.layout import tiled_layout
from jaxswing.contracts.terms import lay_out, probes
from jaxswing.contracts.volumes.recut import recut
from tests import oracle

slow = pytest.mark.slow
DAYS = np.arange(1, 61) / 365
MODEL, SMALL = js.GaussianFactors(0.7, 4.0), js.ProductTree(sizes=24)
FORWARD = 20 + 3 * np.sin(np.arange(60) / 1.3)
MARKET = js.Market(FORWARD, 0.03)
WIDTHS = np.where(np.arange(60) % 7 < 5, 12.7, 5.3)


def swing(steps, total=(301.3, 422.9), **terms):
    """127 steps are exact."""
    return js.Swing(DAYS, np.full(60, 20.0), (2, 2 + WIDTHS), total, volume_steps=steps, **terms)


def test_recutting_keeps_every_dates_volume_and_every_runs():
    rng = np.random.default_rng(0)
    for _ in range(200):
        dates = rng.integers(1, 30)
        widths = rng.random(dates) * rng.choice([0.2, 1, 5]) * (rng.random(dates) > 0.2)
        stops = np.unique(np.append(rng.integers(1, dates + 1, 2), dates))
        widths = np.where(rng.random(dates) < 0.2, np.rint(widths), widths)
        held, leftover, first, (shares, borrower, slot, weight) = recut(0.7 * widths, 0.7, stops)
        held[first] += leftover
        borrowed = shares * np.minimum(held, 1)[:, None]
        own = held - borrowed.sum(axis=1)
        assert own + (borrowed[borrower, slot] * weight).sum(axis=1) == pytest.approx(widths)
        assert np.cumsum(held)[stops - 1] == pytest.approx(np.cumsum(widths)[stops - 1])
        assert shares.sum(axis=1).max() <= 1 + 1e-9


def test_an_exact_lattice_is_used_only_if_it_is_cheap():
    hours = np.arange(1, 721)
    peak = hours % 24 < 12

    def layout(high, low):
        ranges = 0, np.where(peak, high, low)
        return lay_out(js.Swing(hours / 8760, 20.0, ranges, (7777, 12345)).terms)

    tidy, untidy = layout(48, 24), layout(47.5, 23)
    assert tidy.exact and tidy.steps == 2
    assert not untidy.exact and untidy.states < 2000 and len(untidy.lattice.opening) == 1


def test_probes_are_no_larger_than_their_lattice():
    volumes = swing(9).terms
    rule = lay_out(volumes).lattice.rule
    (found,) = probes(volumes)
    assert len(found) == 2
    for other in found:
        assert other.rule.shape < rule.shape and other.rule.slices <= rule.slices


def test_too_many_steps_are_refused_with_a_number_that_fits():
    periods = [(DAYS[0], DAYS[29], 130.5, 260.1), (DAYS[30], DAYS[59], 120.7, 250.3)]
    with pytest.raises(js.TooLargeError, match=r"volume_steps: .* use at most (\d+)") as refusal:
        lay_out(swing(5000, periods=periods).terms)
    most = int(str(refusal.value).split()[-1])
    assert lay_out(swing(most, periods=periods).terms).steps == most


def test_the_phases_keep_each_periods_bounds_on_average():
    periods = [(DAYS[10 * k], DAYS[10 * k + 9], 41.1 + k, 93.7 - 2.3 * k) for k in range(6)]
    volumes = js.Swing(DAYS, 20.0, (0, 12.7), (301.3, 422.9), periods=periods).terms
    layout = tiled_layout(dataclasses.replace(volumes, direction=1), Grain(12.7, 4))
    shares, rule = layout.lattice.opening[-1].sum(axis=1), layout.lattice.rule.period
    for side, found in ((2, rule.low), (3, rule.high)):
        true = np.cumsum([period[side] / 12.7 for period in periods])
        assert np.cumsum(shares @ found[:, 9::10, 0]) == pytest.approx(true, abs=1 / 32 + 1e-9)


@slow
@pytest.mark.parametrize("seed", range(4))
def test_a_recut_lattice_is_close_to_a_linear_program_on_a_chain(seed):
    rng = np.random.default_rng(seed)
    chain, high = oracle.random_chain(rng, 6, mean=0.5), rng.uniform(1, 2, 6)
    terms = {"per_date": (0.2, high), "total": (0.5 * high.sum(), 0.7 * high.sum())}
    terms |= [{}, {"penalty": (0.4, 0.9)}, {"periods": [(0, 2, 1.37, 2.91)]}][seed % 3]
    expected = oracle.swing_program(*chain, **terms)
    assert js.price_chain(*chain, **terms) == pytest.approx(expected, rel=5e-4)


@slow
@pytest.mark.parametrize("kind", ["swing", "store"])
def test_the_default_is_close_to_a_linear_program_and_says_how_close(kind):
    rng, dates = np.random.default_rng(3), np.arange(1, 366) / 365
    forward, widths = 20 * np.exp(rng.normal(0, 0.2, 365)), rng.uniform(1, 9, 365)
    contract = js.Swing(dates, 19.0, (0, widths), (511.1, 707.7))
    if kind == "store":
        contract = js.Storage(dates, capacity=303.3, injection=widths, withdrawal=7.77)
    model = js.GaussianFactors(0.0, 4.0)
    true = untidy_swings.linear_program(untidy_swings.Draw("", contract, model, forward, 0, None))
    found = js.value(contract, model, js.Market(forward, 0.03), method=js.ProductTree(sizes=3))
    assert 0 < abs(found.premium - true) < min(5e-4 * true, found.volume_error)


@slow
def test_greeks_and_the_policy_follow_those_of_the_exact_lattice():
    found, true = (js.greeks(swing(n), MODEL, MARKET, method=SMALL) for n in (16, 127))
    assert found.premium == pytest.approx(float(true.premium), rel=5e-4)
    assert np.abs((found.delta - true.delta) / WIDTHS).max() < 0.02
    for name in ("vega", "theta", "rate", "strike"):
        np.testing.assert_allclose(getattr(found, name), getattr(true, name), rtol=1e-2)
    np.testing.assert_allclose(found.total_slopes, true.total_slopes, atol=0.02)
    policy = js.policy(swing(16), MODEL, MARKET, method=SMALL)
    assert policy.expected_volume * np.exp(-0.03 * DAYS) == pytest.approx(-np.asarray(found.strike))
    bounds = js.bounds(swing(16), MODEL, MARKET, method=SMALL, paths=200)
    assert bounds.lower - 3 * bounds.lower_error < true.premium
    assert true.premium < bounds.upper + 3 * bounds.upper_error
    assert bounds.upper - bounds.lower < 0.02 * true.premium


@slow
def test_a_book_mixes_recut_and_exact_lattices():
    book = [swing(3), js.Swing(DAYS, 20.0, (0, 1), (20.5, 41)), swing(4, take_or_pay=0.3)]
    alone = [float(js.price(contract, MODEL, MARKET, method=SMALL)) for contract in book]
    assert np.asarray(js.price_book(book, MODEL, MARKET, method=SMALL)) == pytest.approx(alone)


MONTHS = [(DAYS[20 * k], DAYS[20 * k + 19], 95.3 + 7 * k, 171.9 - 9 * k) for k in range(3)]
WEEKLY = DAYS[np.arange(60) // 7 * 7] - 0.5 / 365


@slow
@pytest.mark.parametrize(
    ("fixed", "nomination", "factors", "sizes"),
    [
        (True, None, (0.7, 4.0), 10),
        (False, WEEKLY, (0.7, 4.0), 24),
        (False, None, ([0.6, 0.3], [9.0, 0.5], 0.3), (8, 5)),
    ],
    ids=["fixing", "nomination", "two factors"],
)
def test_other_terms_and_models_follow_the_exact_lattice(fixed, nomination, factors, sizes):
    method = js.ProductTree(sizes=sizes)

    def deal(steps):
        strike = js.Fixing(DAYS[np.arange(60) // 30 * 30] - 0.5 / 365, spread=0.2) if fixed else 20
        volumes = (2, 2 + WIDTHS), (301.3, 422.9)
        contract = js.Swing(DAYS, strike, *volumes, nomination=nomination, volume_steps=steps)
        return contract, js.GaussianFactors(*factors), js.Market(FORWARD, 0.03)

    cut, model, _ = deal(16)
    premium = jax.value_and_grad(lambda x: js.price(cut, model, js.Market(x, 0.03), method=method))
    (found, delta), true = jax.jit(premium)(FORWARD), js.greeks(*deal(127), method=method)
    assert found == pytest.approx(float(true.premium), rel=5e-4)
    assert np.abs((delta - true.delta) / WIDTHS).max() < 0.05
    with jax.enable_x64(False):
        single = js.price(*deal(16), method=method)
    assert single.dtype == np.float32 and float(single) == pytest.approx(float(found), rel=1e-4)


@slow
@pytest.mark.parametrize("outer", [[], [(DAYS[0], DAYS[39], 231.7, 290.3)]], ids=["flat", "nested"])
def test_untidy_periods_are_priced_and_kept(outer):
    contract, certain = (
        swing(None, (351.3, 422.9), periods=MONTHS + outer),
        js.GaussianFactors(0, 4),
    )
    draw = untidy_swings.Draw("", contract, certain, FORWARD, 0, None)
    true = untidy_swings.linear_program(draw)
    found = js.value(contract, certain, MARKET, method=js.ProductTree(sizes=3))
    assert abs(found.premium - true) < min(5e-4 * true, found.error)

    coarse = swing(2 if outer else 3, (351.3, 422.9), periods=MONTHS + outer)
    method = js.ProductTree(sizes=12)
    paths = js.policy(coarse, MODEL, MARKET, method=method).simulate(paths=200, keep_paths=True)
    for first, last, low, high in [*MONTHS, *outer, (0, 1, 351.3, 422.9)]:
        taken = np.asarray(paths.volumes)[:, (first <= DAYS) & (last >= DAYS)].sum(axis=1)
        assert low - 1e-6 < taken.min() and taken.max() < high + 1e-6
    if outer:
        return  # the bounds on three axes take minutes
    found = js.value(coarse, MODEL, MARKET, method=method)
    bounds = js.bounds(coarse, MODEL, MARKET, method=method, paths=200)
    assert bounds.lower - 3 * bounds.lower_error < found.premium + found.error
    assert found.premium < bounds.upper + 3 * bounds.upper_error < 1.1 * found.premium
