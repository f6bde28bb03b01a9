"""Averaged strikes: premiums, Greeks, policies and bounds."""

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxswing as js
from tests.averaged import (
    AVERAGED,
    OIL_LINKED,
    OIL_MARKET,
    SLOPE,
    SPREAD,
    averaged_case,
    oil_year,
    simulated_oil_year,
    simulated_strip,
)
from tests.least_squares.helpers import check, estimate
from tests.real_terms import TERMS, real

slow = pytest.mark.slow
GAS = OIL_LINKED.model
TODAY = np.datetime64("2027-01-01")
DAYS = np.arange(40, 100, 3)
FIXINGS = np.repeat([38, 57, 80], [7, 7, 6])
# The lists overlap, lag, and start today. The second and the third hold deliveries.
LISTS = [[0, 7, 19, 30, 38], [19, 30, 43, 52], [30, 43, 52, 61, 70, 80]]
OIL_CURVE = js.ForwardCurve({"Jan-27": 77.0, "Feb-27": 74.2, "Mar-27": 71.5}, TODAY)


def dated(days):
    return TODAY + np.asarray(days).astype("m8[D]")


def strike(of, **terms):
    lists = [dated(days) for days in LISTS]
    terms = {"slope": SLOPE if of == "index" else 0.95, "spread": SPREAD} | terms
    return js.Fixing(dated(FIXINGS), observations=lists, of=of, **terms)


def deal(of, total=(7.3, 12.6), **terms):
    contract = js.Swing(dated(DAYS), strike(of), (0, 1), total, valuation_date=TODAY, **terms)
    quotes = {"Jan-27": 21.4, "Feb-27": 20.2, "Mar-27": 20.9, "Apr-27": 19.1}
    market = js.Market(js.ForwardCurve(quotes, TODAY), 0.03, index=OIL_CURVE)
    return contract, OIL_LINKED if of == "index" else GAS, market


@pytest.mark.parametrize("name", [list(AVERAGED)[0], pytest.param(list(AVERAGED)[1], marks=slow)])
def test_the_reference_premiums(name):
    assert js.price(*averaged_case(name)) == pytest.approx(AVERAGED[name]["premium"], rel=2e-3)


def test_one_observation_at_the_fixing_is_a_month_ahead_strike():
    case, (_, model, market) = TERMS["month-ahead strike"], real("month-ahead strike")
    fixings = np.array(case["fixing"]) / 365
    once = js.Fixing(fixings, case["spread"], observations=np.unique(fixings)[:, None])
    swing = js.Swing(np.array(case["days"]) / 365, once, (0, 1), case["total"])
    assert js.price(swing, model, market) == js.price(*real("month-ahead strike"))


@slow
@pytest.mark.parametrize("notice", [0, 16])
@pytest.mark.parametrize("of", ["forward", "spot", "index"])
def test_a_strip_matches_a_plain_simulation(of, notice):
    """With notice, some dates are decided before their last observations."""
    level = 20.0 if of == "index" else 1.3
    quotes = {"Jan-27": 1.07, "Feb-27": 1.01, "Mar-27": 1.04, "Apr-27": 0.96}
    curve = js.ForwardCurve({key: level * price for key, price in quotes.items()}, TODAY)
    timing = {"nomination": dated(DAYS - notice), "valuation_date": TODAY}
    swing = js.Swing(dated(DAYS), strike(of, slope=SLOPE), (0, 1), **timing)
    market = js.Market(curve, 0.03, index=OIL_CURVE)
    found, error = estimate(swing, OIL_LINKED if of == "index" else GAS, market)
    gas, oil = (lambda day, x=x: float(x.on(dated(day))) for x in (curve, OIL_CURVE))
    expected, noise = simulated_strip(
        DAYS, FIXINGS, LISTS, of, decisions=DAYS - notice, gas=gas, oil=oil, paths=400_000
    )
    assert error < 0.004 * found and abs(found - expected) < 3.5 * np.hypot(error, noise)


@slow
def test_a_year_on_an_oil_formula_matches_a_plain_simulation_and_has_narrow_bounds():
    found, error = estimate(oil_year(), OIL_LINKED, OIL_MARKET)
    expected, noise = simulated_oil_year()
    assert abs(found - expected) < 3 * np.hypot(error, noise)
    bounds = js.bounds(oil_year((217, 317)), OIL_LINKED, OIL_MARKET, paths=500)
    assert bounds.upper - bounds.lower < 0.01 * bounds.lower


@slow
def test_two_observations_a_minute_apart_are_priced_as_the_tree_prices_one():
    times, fixings, minute = DAYS / 365, FIXINGS / 365, 1 / 525_600
    lists = [[time - minute, time] for time in np.unique(fixings)]
    terms = {"make_up": 2.5, "take_or_pay": 0.3, "periods": [(times[0], times[4], 1, 4)]}
    single, double = (
        js.SupplyAgreement(
            times,
            js.Fixing(fixings, 0.3, slope=0.98, observations=x),
            (0, 1),
            (6.5, 9),
            times[9::10],
            **terms,
        )
        for x in (None, lists)
    )
    market = js.Market(20 + np.sin(DAYS / 9), 0.03)
    check((double, GAS, market), float(js.price(single, GAS, market)), share=0.01)


@slow
@pytest.mark.parametrize(
    "terms",
    [
        {"annual": (135, 170), "make_up": 27, "periods": {"month": (12, 30)}},
        {"annual": (113, 161), "make_up": 41, "take_or_pay": 0.8, "periods": {"quarter": (33, 87)}},
        {"annual": (135, 170), "make_up": 27, "bank_levels": 4},
    ],
)
def test_an_agreement_on_few_levels_is_learnt_within_its_stated_error(terms):
    dates = js.schedule("2027-10-01", "2029-03-31")
    ends = ["2028-03-31", "2028-09-30", "2029-03-31"]
    contract = js.SupplyAgreement(
        dates, 19.75, (0, 1), year_ends=ends, valuation_date="2027-03-15", **terms
    )
    market = js.Market(20.0, 0.03)
    tree = float(js.price(contract, GAS, market, progress=False))
    found = js.value(contract, GAS, market, method=js.LeastSquares(), progress=False)
    assert abs(found.premium - tree) < min(found.error, 0.01 * tree)


@slow
def test_three_strikes_ahead_at_once_go_by_least_squares():
    swing = js.Swing(DAYS / 365, js.Fixing((DAYS - 8) / 365), (0, 1))
    deviation = 0.6 * np.sqrt(-np.expm1(-6 * 8 / 365) / 6)
    call = 20 * (2 * jax.scipy.stats.norm.cdf(deviation / 2) - 1)
    check((swing, GAS, js.Market(20.0)), len(DAYS) * float(call), method=None)
    with pytest.raises(js.InputError, match=r"fixing: three strikes .*LeastSquares"):
        js.price(swing, GAS, js.Market(20.0), method=js.ProductTree())


@pytest.mark.parametrize(
    "of", ["index", *(pytest.param(of, marks=slow) for of in ("spot", "forward"))]
)
def test_deltas_fall_on_the_observed_products_and_equal_finite_differences(of):
    contract, model, market = deal(of)
    method, bump = js.LeastSquares(2_048), 0.01
    risk = js.greeks(contract, model, market, method=method)
    for field, monthly in (("forward", risk.bucket_delta()), ("index", risk.index_delta())):
        quotes = np.asarray(getattr(market, field).quotes)

        def premium(quotes, field=field):
            moved = eqx.tree_at(lambda m: getattr(m, field).quotes, market, quotes)
            return float(js.price(contract, model, moved, method=method))

        steps = bump * np.diag(quotes)
        expected = [(premium(quotes + x) - premium(quotes - x)) / (2 * x.sum()) for x in steps]
        found, errors = (getattr(x.market, field).quotes for x in (risk, risk.standard_errors))
        assert np.all(
            np.abs(found - np.array(expected)) <= 4 * errors + 0.003 * np.abs(found).max()
        )
        months = [monthly.get(f"2027-0{month + 1}", 0.0) for month in range(len(quotes))]
        np.testing.assert_allclose(months, found, atol=1e-9)
    # January has no delivery, so its only delta is that of a price that the strike observes.
    assert (risk.market.forward.quotes[0] < -1) == (of == "spot")
    assert bool(np.all(np.asarray(risk.market.index.quotes) < -0.1)) == (of == "index")


@slow
def test_gamma_moves_the_observed_spot_prices_too():
    """With no spread, a premium is in proportion to the prices, so a flat curve has no gamma."""
    swing = js.Swing(dated(DAYS), strike("spot", spread=0.0), (0, 1), (7, 12), valuation_date=TODAY)
    risk = js.greeks(swing, GAS, js.Market(20.0), method=js.LeastSquares(1_024))
    assert sum(risk.bucket_delta().values()) == pytest.approx(float(risk.premium) / 20, rel=0.02)
    own = risk.bucket_gamma()["2027-01"]["2027-01"]
    assert own > 0.02 and abs(risk.gamma) < 0.02 * own
    with pytest.raises(js.InputError, match="by: the strike observes prices on other dates"):
        risk.bucket_delta(["all"] * len(DAYS))


@slow
def test_theta_ages_the_observations_too():
    def premium(age):
        lists = [np.maximum(days, 2) / 365 - age for days in LISTS]
        index = js.Fixing(FIXINGS / 365 - age, SPREAD, observations=lists, of="index", slope=SLOPE)
        return js.Swing(DAYS / 365 - age, index, (0, 1), nomination=(DAYS - 16) / 365 - age)

    method, step = js.LeastSquares(2_048, valuation_paths=131_072), 0.2 / 365
    later, earlier = (
        js.price(premium(x), OIL_LINKED, OIL_MARKET, method=method) for x in (step, -step)
    )
    risk = js.greeks(premium(0.0), OIL_LINKED, OIL_MARKET, method=method)
    assert risk.theta == pytest.approx(float(later - earlier) / (2 * step), rel=0.01)


@slow
@pytest.mark.parametrize("of", ["spot", "index"])
def test_a_policy_told_the_observations_decides_as_it_does_on_their_path(of):
    contract, model, market = deal(of, periods={"month": (1, 6.5)}, nomination=dated(DAYS - 4))
    policy = js.policy(contract, model, market, method=js.LeastSquares(512))
    states = policy.sample(paths=6)
    volumes = policy.simulate(states=states, keep_paths=True).volumes
    days, months = np.rint(policy.times * 365).astype(int), dated(DAYS).astype("M8[M]")
    curve, which = (market.index, 1) if of == "index" else (market.forward, 0)
    sigma, alpha = (float(x[0]) for x in ((model.sigma, model.alpha)))
    variance = -np.expm1(-2 * alpha * policy.times) / (2 * alpha)
    for path, taken in zip(states, volumes, strict=True):
        growth = np.exp(sigma * path[:, which] - sigma**2 * variance / 2)
        seen = {
            day: curve.on(day) * x
            for day, x in zip(dated(days), growth, strict=True)
            if day < dated(85)
        }
        for k, day in enumerate(DAYS):
            found = policy.decide(
                k,
                taken[:k].sum(),
                taken_in_period=taken[:k][months[:k] == months[k]].sum(),
                state=path[np.searchsorted(days, day - 4)],
                observed=seen,
            )
            assert found == pytest.approx(taken[k], abs=1e-9)
    assert np.ptp(volumes, axis=0).mean() > 0.3
    with pytest.raises(js.InputError, match="observed: the observation of 2027-01-08"):
        policy.decide(0, 0, state=states[0, 4])
    with pytest.raises(js.InputError, match="strike: not wanted"):
        policy.decide(0, 0, state=states[0, 4], strike=20.0)
    low, high = (policy.trigger_prices([0], taken_in_period=0, strike=x)[0, 0] for x in (19, 21))
    assert 0.5 < high - low < 3


@slow
@pytest.mark.parametrize("of", ["forward", "spot", "index"])
def test_the_bounds_and_the_rolling_intrinsic_value_lie_in_order(of):
    found, bounds = js.value(*deal(of)), js.bounds(*deal(of), paths=1_000)
    assert bounds.upper - bounds.lower < 0.02 * found.premium
    assert (
        bounds.lower - 4 * bounds.lower_error
        < found.premium
        < bounds.upper + 4 * bounds.upper_error
    )
    rolled = js.rolling_intrinsic(*deal(of), paths=2_000)
    assert found.intrinsic + 5 * rolled.error < rolled.mean < bounds.upper + 3 * rolled.error
    # The hedged cash and the cash less the martingale have one mean only if each curve is right.
    noise = rolled.cash_flow.std() / np.sqrt(rolled.paths)
    assert abs(rolled.cash_flow.mean() - rolled.mean) < 4 * noise and rolled.error < noise


@slow
def test_a_book_gives_each_its_own_premium_and_adds_up_gas_and_oil_apart():
    first, model, market = deal("index")
    second, method = deal("index", (3, 9), side="sell")[0], js.LeastSquares(2_048)
    book = js.greeks_book([first, second], model, market, method=method)
    alone = [js.greeks(x, model, market, method=method) for x in (first, second)]
    assert book.premium == pytest.approx(sum(float(x.premium) for x in alone), rel=1e-10)
    oil = sum(np.asarray(x.market.index.quotes) for x in alone)
    np.testing.assert_allclose(book.market.index.quotes, oil, rtol=1e-9)
    np.testing.assert_allclose(list(book.index_delta().values()), oil, rtol=1e-9)


@slow
def test_a_slope_and_an_index_may_be_traced():
    contract, model, market = deal("index")

    @jax.jit
    def premium(slope, level):
        moved = eqx.tree_at(lambda x: x.strike.slope, contract, slope)
        oil = eqx.tree_at(lambda x: x.index.quotes, market, level * market.index.quotes)
        return js.price(moved, model, oil, method=js.LeastSquares(512))

    by_slope, by_level = jax.grad(premium, (0, 1))(SLOPE, 1.0)
    assert by_level < -100 and SLOPE * by_slope == pytest.approx(float(by_level), rel=1e-9)
    assert np.isnan(premium(-1.0, 1.0)) and np.isnan(premium(SLOPE, -1.0))


@slow
def test_a_fit_recovers_the_volatility_of_a_quoted_averaged_swing():
    contract, model, market = deal("spot")
    method = js.LeastSquares(512)
    quote = js.SwingQuote(contract, float(js.price(contract, model, market, method=method)))
    fit = js.calibrate(js.GaussianFactors(0.4, 3.0), [quote], market, fit="sigma", method=method)
    assert fit.model.sigma[0] == pytest.approx(0.6, rel=0.01)
