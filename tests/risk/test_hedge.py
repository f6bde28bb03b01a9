"""Hedges in named products, and books with positions."""

import jax
import numpy as np
import pytest

import jaxswing as js
from jaxswing import desk

TODAY, DAY = np.datetime64("2026-10-30"), np.timedelta64(1, "D")
WINTER = js.schedule("2026-11-01", "2027-03-31", "weekdays")[::5]
QUOTES = {
    "Nov-26": 2.96,
    "Dec-26": 3.49,
    "Jan-27": 3.81,
    "Feb-27": 3.53,
    "Mar-27": 3.07,
    "Sum 27": 3.0,
}
MODEL, TREE = js.GaussianFactors([0.36, 1.11], [0.21, 5.4], -0.11), js.ProductTree(sizes=(24, 16))
MARKET = js.Market(js.ForwardCurve(QUOTES, TODAY), 0.04)
SWING = js.Swing(WINTER, 3.3, (1.3, 9.7), (83.1, 141.9), valuation_date=TODAY)


@pytest.fixture(scope="module")
def greeks():
    return js.greeks(SWING, MODEL, MARKET, method=TREE)


@pytest.fixture(scope="module")
def tomorrow():
    """The change in the premium, by repricing, and in every day's forward; at Gauss's points."""
    points, weights = np.polynomial.hermite_e.hermegauss(7)
    scores = np.stack(np.meshgrid(points, points), axis=-1).reshape(-1, 2)
    states = scores @ np.linalg.cholesky(MODEL.diffusion.covariance(np.float64(1 / 365))).T
    days = js.schedule("2026-11-01", "2027-09-30")
    growth = jax.vmap(lambda t: MODEL.multipliers(1 / 365, states, t)[0])(
        (days - TODAY) / (365 * DAY)
    )
    curves = np.asarray(MARKET.forward.on(days)) * np.asarray(growth).T
    later = SWING.remaining(TODAY + DAY, 0)
    markets = [js.Market(curve[np.isin(days, WINTER)], 0.04) for curve in curves]
    values = np.array([js.price(later, MODEL, market, method=TREE) for market in markets])
    return days, curves, values, np.outer(weights, weights).ravel() / weights.sum() ** 2


SPANS = {
    "Nov-26": ("2026-11-01", "2026-11-30"),
    "Dec-26": ("2026-12-01", "2026-12-31"),
    "Jan-27": ("2027-01-01", "2027-01-31"),
    "Q1-27": ("2027-01-01", "2027-03-31"),
    "Q2-27": ("2027-04-01", "2027-06-30"),
    "Sum 27": ("2027-04-01", "2027-09-30"),
}


@pytest.mark.parametrize("names", [["Q1-27"], ["Sum 27"], ["Nov-26", "Q1-27"], list(SPANS)])
def test_the_risk_that_is_left_is_that_of_repricing_and_the_least(greeks, tomorrow, names):
    (days, curves, values, weights), hedge = tomorrow, greeks.hedge(names, position=-1.5)
    prices = np.array(
        [curves[:, np.isin(days, js.schedule(*SPANS[x]))].mean(axis=1) for x in names]
    )

    def deviation(amounts):
        return np.sqrt(weights @ (amounts - weights @ amounts) ** 2)

    assert hedge.unhedged == pytest.approx(deviation(1.5 * values), rel=0.01)
    left = deviation(np.array(list(hedge.volumes.values())) @ prices - 1.5 * values)
    assert hedge.remaining == pytest.approx(left, rel=0.03)
    if len(names) <= 2:
        rows = np.sqrt(weights) * np.vstack([prices, np.ones(len(weights))])
        best = np.linalg.lstsq(rows.T, np.sqrt(weights) * 1.5 * values)[0][:-1]
        np.testing.assert_allclose(list(hedge.volumes.values()), best, rtol=0.02)
    assert hedge.delta_risk < 1e-4 * hedge.unhedged or len(names) == 1
    np.testing.assert_allclose(list(hedge.prices.values()), prices @ weights)


def test_of_the_many_best_hedges_the_one_nearest_the_deltas_is_chosen():
    days = js.schedule("2026-11-01", "2027-03-31")
    swap = js.Swing(
        days, 3.3, (np.where(days < np.datetime64("2027-02"), 7.0, 2.0),) * 2, valuation_date=TODAY
    )
    greeks = js.greeks(swap, MODEL, js.Market(MARKET.forward), method=TREE)
    hedge = greeks.hedge(SPANS, days=10)
    expected = [-7 * 30, -7 * 31, -5 * 31, -2 * 90, 0, 0]
    np.testing.assert_allclose(desk.table(hedge)["volume"], expected, atol=1e-4)
    assert hedge.remaining < 1e-6 and max(map(abs, hedge.open_deltas.values())) < 1e-4
    assert hedge.unhedged == pytest.approx(10**0.5 * greeks.hedge(SPANS).unhedged, rel=0.1)


def test_a_book_nets_by_position(greeks):
    other = js.Swing(WINTER, 3.6, (0, 5), (20, 70), valuation_date=TODAY)
    book = js.greeks_book(
        [SWING, other, other], MODEL, MARKET, position=["short", 2.5, "long"], method=TREE
    )
    one, two = greeks, book.contracts[1]
    assert book.premium == pytest.approx(float(one.premium + 2 * two.premium))
    assert book.position_value == pytest.approx(float(3.5 * two.premium - one.premium))
    np.testing.assert_allclose(book.vega, 3.5 * two.vega - one.vega)
    for name in ("product_delta", "bucket_delta"):
        net, first, second = (getattr(x, name)() for x in (book, one, two))
        assert net == pytest.approx({k: 3.5 * second[k] - first[k] for k in first})
    hedges = [x.hedge(["Dec-26", "Q1-27"]).volumes for x in (book, one, two)]
    assert hedges[0] == pytest.approx({k: 3.5 * hedges[2][k] - hedges[1][k] for k in hedges[0]})

    frame = desk.table(book)
    assert list(frame.index) == [0, 1, 2, "total"] and list(frame["position"][:3]) == [-1, 2.5, 1]
    assert frame.loc["total", "position_value"] == pytest.approx(book.position_value)
    assert frame.loc["total", "product_delta Dec-26"] == pytest.approx(
        book.product_delta()["Dec-26"]
    )
    assert desk.table(book, by="product")["delta"].to_dict() == book.product_delta()
    assert desk.table(book, by="month")["delta"].to_dict() == book.bucket_delta()

    flat = js.greeks_book([SWING] * 2, MODEL, MARKET, position=[1, -1], method=TREE)
    assert flat.hedge("Q1-27").unhedged == pytest.approx(0, abs=1e-9)
    for given in ("sold", True, np.nan, None):
        with pytest.raises(js.InputError, match=r'position\[1\]: expected "long", "short" or a'):
            js.greeks_book([SWING] * 2, MODEL, MARKET, position=[1, given])


@pytest.mark.slow
def test_peak_hours_and_a_second_commodity():
    curve = js.ForwardCurve(
        {"Nov-26 Base": 70.0, "Nov-26 Peak": 88.0}, TODAY, peak=("08:00", "20:00")
    )
    hours = js.schedule("2026-11-01", "2026-11-30", "peak")
    swap = js.Swing(hours, 80.0, (3, 3), valuation_date=TODAY)
    hedge = js.greeks(swap, js.GaussianFactors(0.7, 4.0), js.Market(curve)).hedge(curve.products)
    assert hedge.volumes == pytest.approx(
        {"Nov-26 Base": 0, "Nov-26 Peak": -3 * len(hours)}, abs=1e-3
    )

    december, model = (
        js.schedule("2026-12-01", "2026-12-31"),
        js.IndexedStrike(js.GaussianFactors(0.7, 4.0), sigma=0.3, alpha=0.5, correlation=0.4),
    )
    oil = js.Fixing(
        "2026-11-30", observations=[js.schedule("2026-11-01", "2026-11-30")], of="index", slope=0.05
    )
    swap, market = js.Swing(december, oil, (1, 1), valuation_date=TODAY), js.Market(3.5, index=70.0)
    greeks = js.greeks(swap, model, market, method=js.LeastSquares(2_000))
    both = greeks.hedge(["Dec-26"], index_products=["Nov-26"])
    assert both.volumes == pytest.approx({"Dec-26": -31, "index Nov-26": 31 * 0.05}, rel=0.01)
    assert both.remaining < 0.02 * both.unhedged < 0.1 * greeks.hedge(["Dec-26"]).remaining


@pytest.mark.parametrize(
    ("names", "options", "message"),
    [
        ([], {}, "products: expected at least one"),
        (["Q5-27"], {}, "Q5-27"),
        (["Sep-26"], {}, "products: 'Sep-26' delivers nothing after 2026-10-30"),
        (["Cal-28"], {}, "products: for 'Cal-28', "),
        (["Q1-27", "Q1 2027"], {}, "products: 'Q1-27' and 'Q1 2027' are the same delivery"),
        (["Nov-26 Peak"], {}, "delivers by the hour, and the contracts by the day"),
        (["Q1-27"], {"index_products": ["Q1-27"]}, "index_products: their prices need"),
        (["Q1-27"], {"days": 90}, "days: "),
    ],
)
def test_products_that_cannot_serve_are_refused(greeks, names, options, message):
    with pytest.raises(js.InputError, match=message):
        greeks.hedge(names, **options)
