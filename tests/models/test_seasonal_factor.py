"""A delivery scale with a column of any sign for each factor."""

import json

import jax
import numpy as np
import pytest
from scipy.stats import norm

import jaxswing as js
from benchmarks import seasonal
from tests.cases import compilations, days
from tests.paths import DATA

TERMS = {case["name"]: case for case in json.loads((DATA / "terms.json").read_text())}
TIMES, STARTS = days(30, first=1), np.array([0, 11, 21]) / 365
SCALES = np.array([[1.0, 0.8], [1.2, 0.0], [0.7, -1.5]])
STRIP, MARKET = js.Swing(TIMES, strike=20.5, per_date=(0, 1), total=(0, 30)), js.Market(20.0)


def model(scales=SCALES, starts=STARTS):
    scale = js.DeliveryScale(starts, scales)
    return js.GaussianFactors([0.9, 0.4], [8.0, 0.0], 0.5, delivery_scale=scale)


def variances(scales=SCALES):
    fast, spread = np.repeat(scales * [0.9, 0.4], 10, axis=0).T
    cross = 2 * 0.5 * fast * spread * -np.expm1(-8 * TIMES) / 8
    return fast**2 * -np.expm1(-16 * TIMES) / 16 + spread**2 * TIMES + cross


def black(variance):
    d1 = np.log(20 / 20.5) / variance**0.5 + variance**0.5 / 2
    return (20 * norm.cdf(d1) - 20.5 * norm.cdf(d1 - variance**0.5)).sum()


def test_closed_form_and_tree_match_black():
    exact = black(variances())
    assert js.call_strip(STRIP, model(), MARKET) == pytest.approx(exact, rel=1e-12)
    assert js.price(STRIP, model(), MARKET) == pytest.approx(exact, rel=1e-4)


def test_new_scales_and_more_intervals_compile_nothing():
    js.price(STRIP, model(), MARKET)
    with compilations() as compiled:
        found = js.price(STRIP, model(np.repeat(-2 * SCALES, 10, axis=0), TIMES), MARKET)
    assert not compiled and found == pytest.approx(black(4 * variances()), rel=1e-4)


@pytest.mark.slow
def test_greeks_and_traced_scales_have_the_slopes_of_black():
    bumps = 1e-5 * np.eye(6).reshape(6, 3, 2)
    slopes = [(black(variances(SCALES + b)) - black(variances(SCALES - b))) / 2e-5 for b in bumps]
    found = js.greeks(STRIP, model(), MARKET).model.delivery_scale.scales
    np.testing.assert_allclose(found, np.reshape(slopes, (3, 2)), rtol=1e-3)
    traced = jax.grad(lambda scales: js.price(STRIP, model(scales), MARKET))
    np.testing.assert_allclose(traced(SCALES), found, rtol=1e-8)


@pytest.mark.slow
def test_traced_scales_are_batched_and_checked():
    batch = np.stack([SCALES, -SCALES, np.where(SCALES == 0, np.inf, SCALES)])
    found = jax.vmap(lambda scales: js.price(STRIP, model(scales), MARKET))(batch)
    np.testing.assert_allclose(found, [black(variances())] * 2 + [np.nan], rtol=1e-4)


@pytest.mark.slow
def test_the_papers_tree_matches_black():
    found = js.price(STRIP, model(), MARKET, method=js.VoronoiTree(100, extrapolate=True))
    assert found == pytest.approx(black(variances()), rel=5e-3)


@pytest.mark.slow
def test_an_index_matches_margrabe():
    indexed = js.IndexedStrike(model(), sigma=0.3, alpha=0.0, correlation=[0.0, 0.6])
    spread = 0.4 * np.repeat(SCALES[:, 1], 10)
    exact = black(variances() + (0.3**2 - 2 * 0.6 * 0.3 * spread) * TIMES)
    assert js.call_strip(STRIP, indexed, MARKET) == pytest.approx(exact, rel=1e-12)
    assert js.price(STRIP, indexed, MARKET) == pytest.approx(exact, rel=2e-4)


@pytest.mark.slow
def test_spikes_match_one_factor_of_the_same_variance():
    def spiky(spot):
        return js.Spikes(spot, intensity=6.0, mean_size=0.3, decay=150.0)

    scale = js.DeliveryScale(TIMES, np.sqrt(variances() / TIMES))
    twin = spiky(js.GaussianFactors(1.0, 0.0, delivery_scale=scale))
    exact = float(js.call_strip(STRIP, twin, MARKET))
    assert js.call_strip(STRIP, spiky(model()), MARKET) == pytest.approx(exact, rel=1e-10)
    assert js.price(STRIP, spiky(model()), MARKET) == pytest.approx(exact, rel=2e-4)


@pytest.mark.slow
def test_a_book_mixes_kinds_of_scale():
    models = [model(), model(SCALES[:1], [0.0]), model([1.3], [0.0])]
    rows = [SCALES, np.tile(SCALES[0], (3, 1)), np.full((3, 2), 1.3)]
    found = js.price_book([STRIP] * 3, models, MARKET)
    np.testing.assert_allclose(found, [black(variances(x)) for x in rows], rtol=1e-4)


@pytest.mark.slow
def test_the_policy_of_a_store_earns_its_premium():
    store = js.Storage(TIMES, capacity=8, injection=1, withdrawal=1)
    premium = float(js.price(store, model(), MARKET))
    found = js.bounds(store, model(), MARKET, key=0)
    assert found.lower == pytest.approx(premium, rel=5e-3)
    assert found.upper == pytest.approx(premium, rel=5e-3)


@pytest.mark.parametrize(
    "name",
    [
        "slow store, one factor",
        pytest.param("slow store, winter-summer factor", marks=pytest.mark.slow),
    ],
)
def test_slow_stores(name):
    case = TERMS[name]
    times = np.array(case["days"]) / 365
    terms = {
        key: case[key] for key in ("capacity", "opening", "closing", "injection", "withdrawal")
    }
    scale = js.DeliveryScale(times, case["scales"]) if "scales" in case else None
    spot = js.GaussianFactors(case["sigma"], case["alpha"], delivery_scale=scale)
    found = js.price(js.Storage(times, **terms), spot, js.Market(case["forward"], case["rate"]))
    assert found == pytest.approx(case["premium"], rel=2e-5)


@pytest.mark.slow
def test_the_three_factor_storage_model_matches_black():
    times = days(365, first=1)
    scales = seasonal.seasonal_scales(times)
    scale = js.DeliveryScale(times, scales)
    spot = js.GaussianFactors(seasonal.SIGMA, seasonal.ALPHA, delivery_scale=scale)
    strip = js.Swing(times, strike=20.0, per_date=(0, 1), total=(0, 365))
    exact = seasonal.black_strip(times, seasonal.SIGMA * scales, seasonal.ALPHA, 20.0)
    assert js.price(strip, spot, MARKET) == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize(
    ("scales", "message"),
    [
        (SCALES.T, r"^scales: expected a row for each of the 3 times.*shape \(2, 3\)"),
        (SCALES[:, :1], r"^delivery_scale.scales: expected a column for each sigma \(2\)"),
        (np.ones((3, 0)), r"^scales: .*shape \(3, 0\)"),
        (SCALES[:, :, None], "^scales: expected at most a matrix"),
        ([[1, 1], [1, np.nan], [1, 1]], r"^scales\[1, 1\]: must be finite"),
    ],
)
def test_bad_columns_are_named(scales, message):
    with pytest.raises(js.InputError, match=message):
        model(scales)
