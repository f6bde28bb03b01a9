"""`backtest`, against pricing what remains on each day."""

import warnings

import numpy as np
import pytest

import jaxswing as js
from jaxswing import desk
from tests.cases import compilations
from tests.live_deals import (
    COUNT,
    DAY,
    DAYS,
    DEALS,
    FORWARD,
    ONE,
    RATE,
    SPREAD,
    TODAY,
    TWO,
    YEARS,
    by_name,
    daily_curve,
    remaining,
    swing,
)
from tests.paths import EXAMPLES

MARKET = js.Market(FORWARD, RATE)
EVERY = js.schedule(TODAY, DAYS[-1])
LEAD = len(EVERY) - COUNT


def wandering(seed):
    """A curve for each day, with its level and its front on random walks."""
    level, front = np.random.default_rng(seed).normal(0, 0.025, (2, len(EVERY), 1)).cumsum(axis=1)
    waits = (DAYS[None] - EVERY[:, None]) / DAY
    curves = FORWARD * np.exp(level + 2 * front * np.exp(-np.abs(waits) / 9))
    curves[0] = FORWARD
    return curves


def on_curves(contract, model, table, **options):
    spots = np.diagonal(table[LEAD:])
    curves = [daily_curve(day, table[k, max(k - LEAD, 0) :]) for k, day in enumerate(EVERY)]
    return js.backtest(contract, model, MARKET, (DAYS, spots), curves=curves, **options), spots


@pytest.mark.parametrize("name", by_name([name for name in DEALS if name != "plant"]))
def test_each_day_s_value_and_deltas_are_those_of_what_remains(name):
    (contract, model), table = DEALS[name](), wandering(3)
    run, spots = on_curves(contract, model, table)
    volumes, fixing = run.volumes[LEAD:], table[LEAD + 8, 12:].mean()
    np.testing.assert_array_equal(run.days, EVERY)
    np.testing.assert_allclose(run.spots[LEAD:], spots)
    assert run.premium == float(js.price(contract, model, MARKET))
    share = 0.02 if name == "averaged" else 0.002
    for k in (0, 2, LEAD + 2, LEAD + 5, LEAD + 10, LEAD + 14, len(EVERY) - 2):
        rest = remaining(contract, EVERY[k], volumes, spots=spots, fixing=fixing)
        curve = table[k, max(k - LEAD, 0) :]
        greeks = js.greeks(rest, model, js.Market(daily_curve(EVERY[k], curve), RATE))
        growth = np.exp(RATE * k / 365)
        found = growth * (run.values[k] + run.cash_flows[k])
        assert found == pytest.approx(float(greeks.premium), abs=share * contract.turnover), k
        later = np.asarray(greeks.delta) * (rest.dates > EVERY[k])
        for month, held in run.deltas.items():
            expected = later[rest.dates.astype("M8[M]") == np.datetime64(month)].sum()
            assert growth * held[k] == pytest.approx(expected, abs=2 * share * contract.turnover), k
    assert run.errors[-1] == pytest.approx(run.error)


@pytest.mark.slow
def test_a_slow_store_s_coarser_days_keep_its_terms_its_value_and_its_deltas():
    deal = desk.read_deal(EXAMPLES / "winter.toml")
    limits = {"capacity": 307_123, "injection": 11_317, "withdrawal": 20_713}
    store = js.Storage(deal.contract.dates, valuation_date=deal.valuation_date, **limits)
    history = desk.read_history(EXAMPLES / "spot_winter.csv")
    found = js.backtest(store, deal.model, deal.market, history)
    held = np.cumsum(found.volumes)
    assert [found.volumes.min(), found.volumes.max()] == pytest.approx([-20_713, 11_317])
    assert held.min() > -1e-6 and held.max() < 307_123 + 1e-6 and abs(held[-1]) < 1e-6
    assert found.values[0] == pytest.approx(found.premium, rel=1e-3)
    delta = np.asarray(js.greeks(store.searched(), deal.model, deal.market).delta)
    months = store.dates.astype("M8[M]")
    expected = [delta[months == np.datetime64(month)].sum() for month in found.deltas]
    first = [deltas[0] for deltas in found.deltas.values()]
    assert first == pytest.approx(expected, abs=0.01 * np.abs(expected).max())


def test_the_cash_and_the_hedge_of_a_swap_by_hand():
    swap, table = swing(per_date=(2.5, 2.5), total=None), wandering(4)
    run, spots = on_curves(swap, ONE, table, by="day")
    assert run.cash == pytest.approx(2.5 * np.exp(-RATE * YEARS) @ (spots - 20.3))
    assert run.error == pytest.approx(0, abs=1e-9) and abs(run.hedge) > 10
    monthly, gain = on_curves(swap, ONE, table)[0], 0.0
    for k, day in enumerate(EVERY[:-1]):
        for month in ("2027-01", "2027-02"):
            if (rest := (day < DAYS) & (DAYS.astype("M8[M]") == np.datetime64(month))).any():
                gain -= (
                    2.5 * np.exp(-RATE * YEARS[rest]).sum() * (table[k + 1] - table[k])[rest].mean()
                )
    assert monthly.hedge == pytest.approx(gain)
    by_month = desk.table(monthly, by="month")
    assert by_month["cash"].sum() == pytest.approx(run.cash)
    assert by_month["error"].iloc[-1] == pytest.approx(monthly.error)


@pytest.mark.parametrize("name", by_name(["nominated weeks", "untidy", "plant", "fixing"]))
def test_no_day_sees_a_later_price_and_no_day_compiles(name):
    contract, model = DEALS[name]()
    spots = np.diagonal(wandering(5)[LEAD:])
    first = js.backtest(contract, model, MARKET, (DAYS, spots))
    with compilations() as compiled:
        other = js.backtest(
            contract, model, MARKET, (DAYS, spots * np.where(DAYS[10] <= DAYS, 1.4, 1))
        )
    assert not compiled
    one, two = (desk.table(run) for run in (first, other))
    np.testing.assert_array_equal(one[:"2027-01-29"], two[:"2027-01-29"])
    assert one.loc["2027-01-30", "value"] != two.loc["2027-01-30", "value"]


def test_on_one_factor_the_spot_alone_gives_the_policy_s_own_path():
    contract, model = DEALS["plain store"]()
    run = js.policy(contract, model, MARKET).simulate(key=2, paths=30, keep_values=True)
    found = [js.backtest(contract, model, MARKET, (DAYS, x), by="day") for x in run.prices]
    np.testing.assert_allclose(
        [x.cash for x in found], run.cash_flow, atol=0.03 * run.cash_flow.std()
    )
    # The hedge leaves only the gamma between days, which has a mean of 0.
    errors = np.array([x.error for x in found])
    assert errors.std() < 0.5 * run.cash_flow.std()
    assert abs(errors.mean()) < 3 * errors.std() / 30**0.5


@pytest.mark.slow
@pytest.mark.parametrize("model", [TWO, SPREAD], ids=["two factors", "a spread"])
def test_curves_from_spot_prices_are_the_conditional_means(model):
    """A swap's values then move as a martingale, and they equal a regression on all prices."""
    swap = swing(per_date=(1.0, 1.0), total=None)
    states = js.policy(swap, model, MARKET).sample(paths=1)[0]
    both = np.array(
        [model.multipliers(t, x[None])[:, 0] for t, x in zip(YEARS, states, strict=False)]
    )
    prices = both.T * [FORWARD, np.full(COUNT, 20.3)]
    index = {"index": (DAYS, prices[1])} if model is SPREAD else {}
    run = js.backtest(swap, model, MARKET, (DAYS, prices[0]), **index)

    rows = [(t, np.asarray(model.loadings(t))[k]) for k in range(1 + bool(index)) for t in YEARS]
    speeds = np.asarray(model.diffusion.alpha)
    covariance = np.array(
        [
            [
                (a * np.exp(-speeds * (s - min(s, t))))
                @ np.asarray(model.diffusion.covariance(np.float64(min(s, t))))
                @ (b * np.exp(-speeds * (t - min(s, t))))
                for t, b in rows
            ]
            for s, a in rows
        ]
    )
    logs = np.log(both.T[: 1 + bool(index)].ravel()) + np.diagonal(covariance) / 2
    seen = np.tile(np.arange(COUNT) <= 9, 1 + bool(index))
    slopes = np.linalg.solve(covariance[seen][:, seen], covariance[seen]).T
    means = np.exp(slopes @ logs[seen] - np.diagonal(slopes @ covariance[seen]) / 2)
    net = FORWARD * means[:COUNT] - 20.3 * (means[COUNT:] if index else 1)
    expected = (np.exp(-RATE * YEARS) * net)[10:].sum()
    assert run.values[run.days == DAYS[9]][0] == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
def test_hours_are_decided_one_by_one_and_hedged_once_a_day():
    hours = js.schedule("2027-01-20", "2027-01-22", "hourly")
    shape = 80 + 20 * np.sin(np.arange(72) * np.pi / 12)
    battery = js.Storage(hours, capacity=4, injection=1, withdrawal=2, valuation_date="2027-01-19")
    deal = battery, js.GaussianFactors(6.0, 900.0), js.Market(shape)
    paths = js.policy(*deal).simulate(paths=2, keep_values=True)
    run = js.backtest(*deal, (hours, paths.prices[0]), by="day")
    assert len(run.days) == 4 and run.cash == pytest.approx(paths.cash_flow[0], rel=0.01)
    with pytest.raises(js.InputError, match="no price between 2027-01-20T04:00:00 and .*T06"):
        js.backtest(*deal, (np.delete(hours, 5), np.delete(shape, 5)))


WEEKDAYS = DAYS[np.is_busday(DAYS)]


def flat(dates, **options):
    contract, model = DEALS["plain store"]()
    return js.backtest(contract, model, MARKET, (dates, 20.0 + np.arange(len(dates))), **options)


def test_a_closed_market_keeps_the_price_before():
    np.testing.assert_array_equal(flat(WEEKDAYS).spots[1:7], [20, 21, 22, 22, 22, 23])
    with pytest.warns(UserWarning, match="no price for 2027-01-25, so each takes the one before"):
        assert flat(np.delete(WEEKDAYS, 3)).spots[6] == 22
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert flat(np.delete(WEEKDAYS, [3, 4, 5]), holidays=WEEKDAYS[3:6]).spots[8] == 22


@pytest.mark.parametrize(
    ("dates", "options", "message"),
    [
        (
            np.delete(WEEKDAYS, [3, 4, 5]),
            {},
            "history: it has no price between 2027-01-22 and 2027-01-28",
        ),
        (np.delete(DAYS, 10), {}, "history: it has no price between 2027-01-29 and 2027-01-31"),
        (WEEKDAYS[:-1], {}, "history: it has no price after 2027-02-11"),
        (DAYS[1:], {}, "history: it starts on 2027-01-21, and a price is needed for 2027-01-20"),
        (DAYS[::-1], {}, "history: the dates must increase, but 2027-02-12 is followed by"),
        (YEARS, {}, "history: expected dates"),
        (DAYS, {"index": (DAYS, FORWARD)}, "index: the model has no second commodity"),
        (
            DAYS,
            {"curves": {DAYS[1]: daily_curve(DAYS[0], FORWARD)}},
            "valuation date is 2027-01-20",
        ),
        (
            DAYS,
            {"curves": [daily_curve(x, FORWARD[3:]) for x in DAYS[1::-1]]},
            "curves: the dates must increase",
        ),
        (
            DAYS,
            {"curves": [daily_curve(DAYS[0], -FORWARD)]},
            r"curves\[2027-01-20\]: the price for 2027-01-21 is -",
        ),
        (DAYS, {"by": "fortnight"}, "by: expected"),
    ],
)
def test_a_history_that_does_not_match_is_refused(dates, options, message):
    with pytest.raises(js.InputError, match=message):
        flat(dates, **options)


def test_what_a_backtest_cannot_do_is_named():
    history, years = (DAYS, FORWARD), js.Swing(YEARS, 20.0, (0, 1))
    for deal, message in [
        ((years, ONE, MARKET, history), "contract: a backtest needs dates"),
        ((swing(), SPREAD, MARKET, history), "index: missing"),
        ((swing(), ONE, MARKET, (DAYS, FORWARD - 19)), "history: the price for 2027-01-2. is -"),
        (
            (swing(), js.Paths(np.tile(FORWARD, (2_000, 1))), MARKET, history),
            "needs a factor model",
        ),
    ]:
        with pytest.raises(js.InputError, match=message):
            js.backtest(*deal)
