"""`volume_slopes`, against linear programs and against differences on much finer grids."""

import numpy as np
import pytest

import jaxswing as js
from jaxswing import desk
from tests.cases import black_strip, days
from tests.live_deals import DEALS, plant
from tests.oracle import certain_chain, storage_program, swing_program

TIMES = days(40, 1)
FORWARD = 20 + 2 * np.sin(np.arange(40) / 4.3) + 0.6 * np.cos(np.arange(40) * 1.7)
STILL, MODEL = js.GaussianFactors(0.0, 1.0), js.GaussianFactors(1.1, 25.0)
MARKET, SMALL = js.Market(FORWARD), js.ProductTree(sizes=16)


def sides(value, step=1e-5):
    """The slopes above and below, of a function of the amount added."""
    return pytest.approx([(value(x) - value(0.0)) / x for x in (step, -step)], rel=0.01, abs=1e-3)


@pytest.mark.parametrize("terms", [(7.31, 1.137, 2.071), (6.0, 1.0, 2.0)], ids=["untidy", "tidy"])
def test_a_certain_store_has_the_slopes_of_its_linear_program(terms):
    given = dict(zip(("capacity", "injection", "withdrawal"), terms, strict=True))
    found = js.volume_slopes(js.Storage(TIMES, **given), STILL, MARKET, method=SMALL)
    assert list(found) == list(given)
    for name, slope in found.items():
        assert slope[:2] == sides(
            lambda x, name=name: storage_program(
                *certain_chain(FORWARD),
                opening=0,
                closing=(0, 0),
                **given | {name: given[name] + x},
            )
        )
        assert slope.is_corner == (terms[0] == 6)


def capped_program(limits):
    return storage_program(
        *certain_chain(FORWARD),
        capacity=limits.capacity,
        minimum=limits.minimum,
        injection=limits.rates[:, 0, 0],
        withdrawal=limits.rates[:, 1, 0],
        opening=limits.opening,
        closing=limits.closing,
        caps=[(cap.first, cap.stop - 1, cap.high) for cap in limits.caps],
    )


def daily_cycles(cap=3.63, **terms):
    usual = {"capacity": 2.92, "injection": 1.251, "withdrawal": 1.455}
    caps = [(TIMES[k], TIMES[k + 9], cap) for k in range(0, 40, 10)]
    return js.Storage(TIMES, max_injected=caps, **usual | terms)


@pytest.mark.slow
@pytest.mark.parametrize(
    "store",
    [
        lambda: daily_cycles(capacity=2.91, opening=1.17, closing=(0.83, 2.9), minimum=0.21),
        lambda: js.Storage(
            TIMES, capacity=7.31, injection=1.137, withdrawal=2.071, max_injected=12.9
        ),
    ],
    ids=["on a corner", "one cycle limit"],
)
def test_an_untidy_store_with_caps_has_the_slopes_of_its_linear_program(store):
    limits = store().limits
    found = js.volume_slopes(store(), STILL, MARKET, method=js.ProductTree(sizes=4))
    for name, slope in found.items():
        assert slope[:2] == sides(lambda x, name=name: capped_program(limits.moved(name, x))), name
        assert slope.step == 0


@pytest.mark.parametrize(("capacity", "side"), [(2.92, -1), (2.90, 1), (2.91, 1), (2.91, -1)])
def test_whole_limits_keep_their_side_of_a_corner_that_is_nearer_than_a_unit(capacity, side):
    """Two withdrawals of 1.455 empty a store of 2.91, and the unit is over 0.06."""
    limits = daily_cycles(capacity=capacity).limits
    whole, unit = next(limits.snapped("withdrawal", 0.06, side))
    counts = np.concatenate([whole.capacity, whole.rates.ravel(), [whole.caps[0].high]]) / unit
    assert counts == pytest.approx(np.rint(counts))
    found, expected = (
        (capped_program(x.moved("withdrawal", step)) - capped_program(x)) / step
        for x, step in ((whole, unit), (limits, side * 1e-5))
    )
    assert found == pytest.approx(expected, rel=1e-3)


def test_many_limits_and_stores_without_a_finite_move_are_not_made_whole():
    seasonal = daily_cycles(capacity=2.9 + 0.5 * np.sin(np.arange(40) / 7))
    free = js.Storage(TIMES, capacity=2.9, injection=np.inf, withdrawal=np.inf)
    assert not any(list(store.limits.snapped("capacity", 0.06, 1)) for store in (seasonal, free))


def weeks(per_date=(0.37, 3.13), week=(6.3, 17.7), total=(40.3, 61.9), **more):
    periods = [(TIMES[k], TIMES[k + 6], *week) for k in range(0, 28, 7)]
    return js.Swing(TIMES[:28], 20.3, per_date, total, periods=periods, **more)


@pytest.mark.slow
def test_a_week_s_corner_is_that_of_a_fine_exact_grid():
    def value(more, steps=32):
        contract = weeks((1, 3), (9, 17 + more), (44, 58), volume_steps=steps)
        return float(js.price(contract, MODEL, js.Market(FORWARD[:28]), method=SMALL))

    deal = weeks((1, 3), (9, 17), (44, 58)), MODEL, js.Market(FORWARD[:28])
    slope = js.volume_slopes(*deal, "periods_max", method=SMALL)["periods_max"]
    assert slope[:2] == sides(value, 1 / 16) and slope.is_corner


@pytest.mark.slow
def test_the_terms_times_their_slopes_add_up_to_the_premium():
    """Doubling every limit doubles the premium, so this is Euler's identity."""
    deal, terms = (weeks(), MODEL, js.Market(FORWARD[:28])), [0.37, 3.13, 6.3, 17.7, 40.3, 61.9]
    slopes = js.volume_slopes(*deal).values()
    parts = np.array([(slope.above + slope.below) / 2 for slope in slopes]) * terms
    assert parts.sum() == pytest.approx(float(js.price(*deal)), abs=0.003 * np.abs(parts).sum())


def test_a_swing_s_corners_are_those_of_its_linear_program():
    found = js.volume_slopes(js.Swing(TIMES, 20.4, (1, 3), (84, 100)), STILL, MARKET, method=SMALL)
    assert list(found) == ["per_date_min", "per_date_max", "total_min", "total_max"]
    for slope, way in zip(found.values(), np.eye(4), strict=True):
        assert slope[:2] == sides(
            lambda x, way=way: swing_program(
                *certain_chain(FORWARD - 20.4), *((1, 3, 84, 100) + x * way).reshape(2, 2)
            )
        )
    assert found["total_min"].is_corner and desk.table(found).loc["total_min", "is_corner"]


def test_one_more_unit_a_day_of_a_strip_is_black_s_formula():
    strip = js.Swing(TIMES, 20.0, (0, np.where(np.arange(40) % 7 < 5, 2.3, 0.0)))
    found = js.volume_slopes(strip, MODEL, js.Market(20.0))
    expected = black_strip(TIMES[np.arange(40) % 7 < 5], [1.1], [25.0])
    assert found["per_date_max"][:2] == pytest.approx([expected] * 2, rel=1e-4)
    assert found["per_date_min"].above == pytest.approx(-expected, rel=1e-4)
    assert np.isnan(found["per_date_min"].below)


def ratchets(capacity=0.0, injection=0.0, withdrawal=0.0, **more):
    rates = js.Ratchets([0, 9], np.array([1.37, 0.71]) + injection, kind="linear")
    terms = {"withdrawal": 1.83 + withdrawal, "capacity": 7.31 + capacity, "injection": rates}
    return js.Storage(TIMES, injection_fuel=0.01, **terms, **more)


def leaky(capacity=0.0, injection=0.0, **more):
    terms = {"capacity": 7.31 + capacity, "injection": 1.137 + injection, "withdrawal": 2.071}
    return js.Storage(TIMES, loss=0.001, **terms, **more)


def leaky_cycle(**more):
    return leaky(max_injected=12.9, **more)


def two_ranges(per_date_min=0.0, per_date_max=0.0, total_min=0.0, total_max=0.0, **more):
    ranges = 0.37 + per_date_min, np.where(np.arange(40) < 17, 3.13, 1.91) + per_date_max
    return js.Swing(TIMES, 20.3, ranges, (51.3 + total_min, 66.9 + total_max), **more)


def two_years(per_date_max=0.0, annual_min=0.0, annual_max=0.0, make_up=0.0, **more):
    terms = (0.13, 1.07 + per_date_max), (12.3 + annual_min, 17.9 + annual_max), TIMES[[19, 39]]
    return js.SupplyAgreement(TIMES, 20.1, *terms, make_up=2.7 + make_up, take_or_pay=0.4, **more)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "grid", "steps"),
    [
        (
            ratchets,
            {"volume_steps": 400},
            {"capacity": 0.05, "injection": 0.01, "withdrawal": 0.02},
        ),
        (leaky, {"volume_steps": 400}, {"injection": 0.01}),
        (leaky_cycle, {"volume_steps": 36}, {"capacity": 0.07}),
        (
            two_ranges,
            {"volume_steps": 1_000},
            {"per_date_min": 0.02, "per_date_max": 0.02, "total_min": 0.5, "total_max": 0.5},
        ),
        (
            two_years,
            {"volume_steps": 94, "bank_levels": 24},
            {"per_date_max": 0.005, "annual_min": 0.02, "annual_max": 0.02},
        ),
    ],
)
def test_they_are_within_a_hundredth_of_a_converged_difference(make, grid, steps):
    found = js.volume_slopes(make(), MODEL, MARKET, list(steps), method=SMALL)
    for name, step in steps.items():
        up, down = (
            js.price(make(**{name: x}, **grid), MODEL, MARKET, method=SMALL) for x in (step, -step)
        )
        mean = (found[name].above + found[name].below) / 2
        assert mean == pytest.approx(float(up - down) / (2 * step), rel=0.01), name


@pytest.mark.parametrize(
    "more", [{"capacity": 6.3}, pytest.param({"max_injected": 13.0}, marks=pytest.mark.slow)]
)
def test_a_tidy_store_s_sides_are_those_of_exact_grids(more):
    """A short step splits its bends, and a grid that missed some would make each corner sharper."""
    given = {"capacity": 6.0, "injection": 1.0, "withdrawal": 1.5} | more
    names = ["max_injected"] if "max_injected" in more else ["injection", "withdrawal"]
    found = js.volume_slopes(js.Storage(TIMES, **given), MODEL, MARKET, names, method=SMALL)
    unit = 1 / (16 if "max_injected" in more else 200)
    for name, slope in found.items():

        def value(more, name=name):
            terms = given | {name: given[name] + more}
            store = js.Storage(TIMES, **terms, volume_steps=round(terms["withdrawal"] / unit))
            return float(js.price(store, MODEL, MARKET, method=SMALL))

        assert slope[:2] == sides(value, unit), name


@pytest.mark.slow
def test_a_premium_that_can_jump_has_means_over_a_stated_step():
    contract, _ = DEALS["spikes and waiting"]()
    market = js.Market(20.0)
    slope = js.volume_slopes(contract, MODEL, market, "total_max", method=SMALL)["total_max"]
    more = js.Swing(
        contract.dates,
        20.3,
        (0.4, 3.1),
        (17.3, 24.9 + slope.step),
        waiting=2,
        valuation_date=contract.valuation_date,
    )
    gain = js.price(more, MODEL, market, method=SMALL) - js.price(
        contract, MODEL, market, method=SMALL
    )
    assert slope.step > 0 and slope.above == pytest.approx(float(gain) / slope.step, rel=0.01)


def test_a_live_store_keeps_the_limits_that_it_was_given():
    """Its rates were cut to its capacity, and must not stay so when that grows."""
    fast = js.Storage(TIMES, capacity=2.0, injection=np.inf, withdrawal=np.inf)
    for store, forward in ((fast, FORWARD), (fast.remaining(TIMES[9], 0.0), FORWARD[9:])):
        found = js.volume_slopes(store, STILL, js.Market(forward), method=SMALL)
        assert list(found) == ["capacity"]
        assert found["capacity"].above == pytest.approx(np.diff(forward).clip(0).sum())


def test_what_has_no_slope_is_named():
    with pytest.raises(js.InputError, match="a CustomContract has no limits on volumes"):
        js.volume_slopes(plant(), MODEL, js.Market(20.0))
    with pytest.raises(js.InputError, match="terms: the contract has no finite 'capacity'; it has"):
        js.volume_slopes(two_ranges(), MODEL, MARKET, "capacity")
    for step in (0.0, 5, [0.1, 0.2]):
        with pytest.raises(js.InputError, match="step: must be a share of the term"):
            js.volume_slopes(two_ranges(), MODEL, MARKET, step=step)
