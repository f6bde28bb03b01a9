"""The user's own prices, with no model."""

import jax
import numpy as np
import pytest
from scipy.stats import norm

import jaxswing as js
from tests.cases import days
from tests.least_squares.helpers import estimate

DATES, COUNT = 12, 3_001
TIMES = days(DATES, 1) * 7
SWING = js.Swing(TIMES, 20.7, (0.4, 2.9), (11.3, 24.1))
FORWARD = 20.3 + 1.1 * np.sin(np.arange(DATES))
MARKET = js.Market(FORWARD, 0.037)


def factor(seed, sigma=0.83, alpha=5.1, count=COUNT):
    """Multipliers of mean 1, from NumPy alone."""
    rng, x, columns = np.random.default_rng(seed), np.zeros(count), []
    for time, span in zip(TIMES, np.diff(TIMES, prepend=0.0), strict=True):
        step, whole = (sigma**2 * -np.expm1(-2 * alpha * t) / (2 * alpha) for t in (span, time))
        x = x * np.exp(-alpha * span) + np.sqrt(step) * rng.standard_normal(count)
        columns.append(np.exp(x - whole / 2))
    return np.column_stack(columns)


SPOT = FORWARD * factor(0)


def on(paths, contract=SWING, market=MARKET):
    return estimate(contract, paths, market, method=None)


def test_over_many_sets_the_mean_is_the_models_premium_and_the_scatter_is_as_stated():
    found = np.array([on(js.Paths(FORWARD * factor(seed))) for seed in range(50)])
    true = float(js.price(SWING, js.GaussianFactors(0.83, 5.1), MARKET))
    assert found[:, 0].mean() == pytest.approx(true, abs=3 * found[:, 1].mean() / 50**0.5)
    assert found[:, 0].std(ddof=1) == pytest.approx(found[:, 1].mean(), rel=0.3)


@pytest.mark.parametrize("mirrored", [False, True])
def test_foresight_earns_nothing(mirrored):
    """One unit must be taken from a random walk, so every honest policy is worth exactly 0."""
    contract, market = js.Swing(TIMES, 20.0, (0, 1), (6, 6)), js.Market(20.0)
    method, gains = js.LeastSquares(basis_size=40), []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        steps, noise = rng.standard_normal((200, DATES)), rng.standard_normal((200, DATES, 3))
        if mirrored:
            steps[100:], noise[100:] = -steps[:100], noise[:100]
        paths = js.Paths(20 + steps.cumsum(axis=1), features=noise)
        even = (np.asarray(paths.spot) - 20).mean() * 6
        gains.append(estimate(contract, paths, market, method=method)[0] - even)
    error = np.std(gains, ddof=1) / 40**0.5
    assert abs(np.mean(gains)) < 3 * error < 0.2


def test_negative_prices_give_bacheliers_strip():
    forward, deviation = np.linspace(-3.0, 2.5, DATES), 4.3  # one of these forwards is 0
    spot = forward + deviation * np.random.default_rng(2).standard_normal((COUNT, DATES))
    deal = js.Swing(TIMES, -1.1, (0, 1)), js.Paths(spot), js.Market(forward)
    found, score = js.greeks(*deal), (forward + 1.1) / deviation
    true = (deviation * (score * norm.cdf(score) + norm.pdf(score))).sum()
    assert found.premium == pytest.approx(np.maximum(spot + 1.1, 0).sum(axis=1).mean(), rel=1e-9)
    assert found.premium == pytest.approx(true, abs=3 * found.standard_errors.premium)
    scales = np.where(forward == 0, 1.0, spot / np.where(forward == 0, 1.0, forward))
    np.testing.assert_allclose(found.delta, ((spot > -1.1) * scales).mean(axis=0), rtol=1e-9)
    with pytest.raises(js.InputError, match="vega: not available, because Paths"):
        _ = found.vega


def test_the_market_discounts_and_does_not_move_the_prices():
    moved = js.Market(FORWARD * 1.004, 0.037)
    assert on(js.Paths(SPOT), market=moved) == on(js.Paths(SPOT))
    assert on(js.Paths(SPOT), market=js.Market(FORWARD, 0.2))[0] < 0.99 * on(js.Paths(SPOT))[0]


@pytest.mark.slow
def test_deltas_and_gamma_are_those_of_the_model_and_grad_reaches_the_prices():
    found = js.greeks(SWING, js.Paths(SPOT), MARKET)
    exact = js.greeks(SWING, js.GaussianFactors(0.83, 5.1), MARKET)
    np.testing.assert_allclose(found.delta, exact.delta, atol=0.05 * 2.5)
    assert found.gamma == pytest.approx(float(exact.gamma), rel=0.2)
    slope = jax.grad(lambda scale: js.price(SWING, js.Paths(scale * SPOT), MARKET))(1.0)
    assert slope == pytest.approx(float(np.asarray(found.delta) @ FORWARD), rel=1e-6)


def test_strike_paths_and_features_match_an_indexed_model():
    slow, fast, index = factor(2, 0.4, 0.2), factor(3, 1.1, 30.0), 20.7 * factor(4, 0.3, 0.5)
    paths = js.Paths(FORWARD * slow * fast, index, slow)
    spot = js.GaussianFactors([0.4, 1.1], [0.2, 30.0])
    exact = js.policy(SWING, js.IndexedStrike(spot, sigma=0.3, alpha=0.5, correlation=0.0), MARKET)
    learnt = js.policy(SWING, paths, MARKET)
    run = learnt.simulate(keep_paths=True)
    earned = (np.asarray(paths.spot) - index) * np.exp(-0.037 * TIMES) * run.volumes
    np.testing.assert_allclose(run.cash_flows, earned, atol=1e-9)
    assert run.mean == pytest.approx(learnt.premium, rel=1e-9)
    assert run.mean == pytest.approx(exact.premium, abs=3 * run.standard_error)
    assert learnt.decide(5, 8.0, spot=22.0, strike=[15.0, 29.0], features=1.0) == pytest.approx(
        [2.9, 0.4]
    )
    with pytest.raises(js.InputError, match="features: needed"):
        learnt.decide(5, 8.0, spot=22.0, strike=20.0)


def test_dated_paths_serve_any_contract_among_their_dates():
    dates = np.datetime64("2027-01-04") + np.timedelta64(7, "D") * np.arange(DATES + 3)
    wider = js.Paths(np.column_stack([SPOT[:, :2], SPOT, SPOT[:, :1]])[:, ::-1], dates=dates[::-1])
    contract = js.Swing(dates[2:-1], 20.7, (0.4, 2.9), (11.3, 24.1), valuation_date="2027-01-11")
    assert on(wider, contract) == pytest.approx(on(js.Paths(SPOT)), rel=1e-12)
    with pytest.raises(js.InputError, match="dates: the paths have no column for 2027-01-19"):
        on(
            wider,
            js.Swing(
                dates[2:-1] + np.timedelta64(1, "D"), 20.0, (0, 1), valuation_date="2027-01-11"
            ),
        )


def test_means_far_from_the_forwards_and_few_paths_are_warned_of():
    with pytest.warns(
        UserWarning, match="spot: on 12 of 12 dates .* far from the market's forward"
    ):
        on(js.Paths(SPOT), market=js.Market(FORWARD * 1.1, 0.037))
    with pytest.warns(UserWarning, match="spot: on 90 paths the premium is noisy"):
        found = js.value(SWING, js.Paths(SPOT[:90]), MARKET)
    assert abs(found.premium - on(js.Paths(SPOT))[0]) < found.error
    assert found.intrinsic > 0 and found.error > 3 * found.standard_error > 0


def with_nan():
    spot = SPOT.copy()
    spot[17, 3] = np.nan
    return js.Paths(spot)


def long_swing(count):
    return js.Swing(days(count, 1), 20.0, (0, 1))


@pytest.mark.parametrize(
    ("message", "call"),
    {
        r"spot\[17, 3\]: must be finite": with_nan,
        r"spot: expected shape \(paths, dates\), got \(12,\)": lambda: js.Paths(SPOT[0]),
        r"spot: .*got shape \(12, 3001\).*transpose it": lambda: js.Paths(SPOT.T),
        "spot: .*40 dates.*a row for each date, so transpose it": lambda: on(
            js.Paths(np.full((40, 500), 20.0)), long_swing(40), js.Market(20.0)
        ),
        "spot: the table is square.*transpose it": lambda: on(
            js.Paths(20 + np.random.default_rng(0).standard_normal((300, 300)).cumsum(axis=0)),
            long_swing(300),
            js.Market(20.0),
        ),
        r"spot: .*12 dates, got shape \(3001, 11\)": lambda: on(js.Paths(SPOT[:, 1:])),
        "spot: expected numbers": lambda: js.Paths([[1.0, 2.0], [1.0]]),
        "strike: expected the shape of spot.*transpose it": lambda: js.Paths(SPOT, SPOT.T),
        "features: the limit is 10": lambda: js.Paths(SPOT, None, np.zeros((*SPOT.shape, 11))),
        "dates: expected one for each column": lambda: js.Paths(SPOT, dates=["2027-01-04"]),
        "dates: 2027-01-04.* has 12 columns": lambda: js.Paths(SPOT, dates=["2027-01-04"] * 12),
        "method: Paths need LeastSquares": lambda: js.price(
            SWING, js.Paths(SPOT), MARKET, method=js.VoronoiTree()
        ),
        "model: an upper bound needs fresh draws": lambda: js.bounds(SWING, js.Paths(SPOT), MARKET),
        "nomination: needs the forward curve": lambda: on(
            js.Paths(SPOT), js.Swing(TIMES, 20.0, (0, 1), nomination=TIMES - 1 / 365)
        ),
        "model: Paths are prices alone": lambda: js.calibrate(js.Paths(SPOT), [], MARKET),
        "valuation_paths: all 3,001": lambda: js.price(
            SWING, js.Paths(SPOT), MARKET, method=js.LeastSquares(valuation_paths=500)
        ),
    }.items(),
)
def test_refusals(message, call):
    with pytest.raises(js.InputError, match=message):
        call()
