"""The three-factor model, and its fit to quotes and a history together."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.stats import multivariate_normal

import jaxswing as js
from jaxswing import desk
from jaxswing.calibration.parameters import Parameters
from jaxswing.calibration.past_prices import AGE, PastPrices

TODAY, YEAR = np.datetime64("2026-08-21"), np.timedelta64(365, "D")
TRUE = {"spot_sigma": 1.2, "spot_alpha": 60.0, "level_sigma": 0.3, "seasonal_sigma": 0.35}
START = {"spot_sigma": 0.7, "spot_alpha": 15.0, "level_sigma": 0.2, "seasonal_sigma": 0.2}
MARKET, FIT = js.Market(js.ForwardCurve({"Cal-27": 3.2}, TODAY), 0.04), ["sigma", "alpha[0]"]


def three(today=TODAY, **terms):
    return js.GaussianFactors.three_factor(today, **TRUE | terms)


def season(days):
    return 0.5 * np.cos(2 * np.pi * ((days - np.datetime64("2026-02-01")) / YEAR))


def history(years=8, seed=0):
    days = js.schedule(TODAY - years * YEAR, TODAY)
    shocks, decay = np.random.default_rng(seed).normal(size=(3, len(days))), np.exp(-60 / 365)
    fast = lfilter([1], [1, -decay], shocks[0] * np.sqrt((1 - decay**2) / 120))
    level, spread = shocks[1:].cumsum(axis=1) / 365**0.5
    prices = 3 * np.exp(1.2 * fast + 0.3 * level + (0.35 * spread + 0.2) * season(days))
    return days[np.is_busday(days)], prices[np.is_busday(days)]


def quotes():
    """Options on months, in which the fast factor has long faded."""
    found = []
    for month in np.arange("2027-01", "2028-01", dtype="M8[M]"):
        first = month.astype("M8[D]")
        weight = season(np.arange(first, (month + np.timedelta64(1, "M")).astype("M8[D]"))).mean()
        expiry, volatility = first - np.timedelta64(30, "D"), np.hypot(0.3, 0.35 * weight)
        found.append(js.OptionQuote(expiry, delivery=str(month), volatility=volatility))
    return found


def test_the_seasons_keep_their_dates_for_ever_and_in_files(tmp_path):
    days = js.schedule("2019-01-01", "2045-12-31")[::17]
    later = TODAY + np.timedelta64(40, "D")
    desk.write_model(tmp_path / "model.toml", three(), valuation_date=TODAY)
    (tmp_path / "typed.toml").write_text(
        'format = 1\n[model]\ntype = "three_factor"\n'
        + "".join(f"{k} = {x}\n" for k, x in TRUE.items())
    )
    read = [
        (desk.read_model(tmp_path / x, valuation_date=later), later)
        for x in ("model.toml", "typed.toml")
    ]
    for model, today in [(three(), TODAY), *read]:
        loadings = jax.vmap(model.loadings)((days - today) / YEAR)[:, 0]
        np.testing.assert_allclose(loadings[:, 2], 0.35 * season(days), atol=1e-12)
        np.testing.assert_allclose(loadings[0, :2], [1.2, 0.3])
        assert model.alpha.tolist() == [60, 0, 0]
    summer = three(peak="2027-08-01")
    assert float(summer.loadings(np.float64(345 / 365))[0, 2]) == pytest.approx(0.175)
    assert jax.grad(lambda x: three(level_sigma=x).loadings(0.3)[0, 1])(0.3) == 1


def test_the_likelihood_is_that_of_the_prices_joint_normal_law():
    model, (days, prices) = three(correlation=-0.2), (x[::9] for x in history(2))
    past = PastPrices.of((days, prices), Parameters(model, FIT), TODAY)
    times, ages = np.asarray(past.times), np.asarray(past.times - past.times[0]) + AGE
    rows = np.column_stack([np.full(len(days), 1.2), np.full(len(days), 0.3), 0.35 * season(days)])
    alpha, covariance = np.array([60.0, 0, 0]), np.asarray(past.design @ past.design.T).copy()
    for i, j in np.ndindex(covariance.shape):
        k = min(i, j)
        speeds = np.maximum(alpha[:, None] + alpha, 1e-12)
        state = np.where(np.eye(3), 1, -0.2) * -np.expm1(-speeds * ages[k]) / speeds
        one, other = (rows[n] * np.exp(-alpha * (times[n] - times[k])) for n in (i, j))
        covariance[i, j] += one @ state @ other
    surprises, logs = past.surprises(model)
    found = -(surprises**2 / np.exp(logs) + logs + np.log(2 * np.pi)).sum() / 2
    assert float(found) == pytest.approx(multivariate_normal(cov=covariance).logpdf(past.logs))


@pytest.mark.slow
def test_quotes_give_the_slow_factors_and_the_history_the_fast_one():
    fit = js.calibrate(three(**START), quotes(), MARKET, fit=FIT, history=history(), restarts=1)
    assert fit.converged and not fit.problems and fit.rms_error < 0.002
    for name, true in zip(fit.parameters, (1.2, 0.3, 0.35, 60.0), strict=False):
        assert abs(fit.parameters[name] - true) < 3 * fit.standard_errors[name] < 0.4 * true
    with pytest.warns(RuntimeWarning, match="the quotes don't determine"):
        js.calibrate(three(), quotes(), MARKET, fit=FIT, restarts=0)

    # A quote's vega allows for the history's hold on the fit.

    moved = quotes()
    moved[1] = dataclasses.replace(moved[1], volatility=moved[1].volatility + 0.002)
    refit = js.calibrate(fit.model, moved, MARKET, fit=FIT, history=history(), restarts=0)
    vega = fit.sensitivities(lambda model: model.sigma[2]).vega[1]
    assert vega == pytest.approx(
        (refit.model.sigma[2] - fit.model.sigma[2]).item() / 0.002, rel=0.05
    )


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (
            three,
            {"history": (history()[0] + YEAR, history()[1])},
            "history: it runs to 2027-08-21, past",
        ),
        (three, {"history": [x[::-1] for x in history()]}, "history: the dates must increase"),
        (three, {"history": history()[1]}, r"history: expected \(dates, prices\)"),
        (three, {"history": history(), "fit": "shift"}, "fit: shift cannot be fitted"),
        (three, {"quote_error": 0.02}, "quote_error: it weighs the quotes against a history"),
        (
            lambda: js.Spikes(three(), intensity=1, mean_size=0.1, decay=99),
            {"history": history()},
            "not Spikes",
        ),
        (
            lambda: js.GaussianFactors(0.5, 1.0, delivery_scale=js.DeliveryScale([0.0], [1.0])),
            {"history": history()},
            "history: it starts before the model's delivery_scale",
        ),
    ],
)
def test_a_history_that_cannot_serve_is_refused(model, options, message):
    with pytest.raises(js.InputError, match=message):
        js.calibrate(model(), quotes(), MARKET, **options)


def test_bad_parameters_are_named():
    with pytest.raises(js.InputError, match="level_sigma: must be at least 0"):
        three(level_sigma=-0.1)
    with pytest.raises(js.InputError, match="times: yearly ones must span less than a year"):
        js.DeliveryScale([0.0, 1.0], [1.0, 2.0], yearly=True)
