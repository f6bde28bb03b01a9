"""Stores and agreements whose volumes share no unit, against programs and exact lattices."""

import jax
import numpy as np
import pytest
from scipy.optimize import linprog

import jaxswing as js
from jaxswing import desk
from jaxswing.contracts.grids.purchase import kink_grid
from jaxswing.contracts.storage.kinks import kinks
from jaxswing.contracts.terms import lay_out, probes
from tests.cases import compilations, days
from tests.oracle import certain_chain, storage_program, swing_program
from tests.paths import EXAMPLES
from tests.real_terms import TERMS, price, real

slow = pytest.mark.slow
MODEL = js.GaussianFactors(0.7, 4.0)
YEAR = js.schedule("2026-10-01", "2027-09-30")
MONTH = (YEAR.astype("M8[M]") - np.datetime64("2026-10")).astype(int)
GAS = js.Market(np.array([2.8, 2.96, 3.5, 3.9, 3.6, 3.0, 2.8, 2.82, 2.95, 3.1, 3.15, 3.12])[MONTH])


def leaky_store():
    injection = js.Ratchets([0, 75], [32, 13], kind="step")
    withdrawal = js.Ratchets([0, 70], [6, 40], kind="step")
    times = np.arange(1, 13) / 12
    return js.Storage(times, capacity=100, loss=0.005, injection=injection, withdrawal=withdrawal)


def seasonal_agreement(**terms):
    ranges = 9000, np.where(MONTH < 6, 21_700, 14_300)
    return js.SupplyAgreement(
        YEAR, 3.15, ranges, (5.2e6, 6.1e6), valuation_date="2026-09-01", **terms
    )


def test_kinks_are_whole_moves_from_the_limits():
    store = js.Storage(days(30), capacity=10, injection=3.7, withdrawal=4.1, injection_fuel=0.01)
    right = [0, 4.1, 8.2, 10, 6.3, 2.6]
    np.testing.assert_allclose(np.unique(kinks(store.terms, 0, 10, 99).round(9)), sorted(right))


@pytest.mark.parametrize(
    "make",
    [
        leaky_store,
        seasonal_agreement,
        lambda: real("linear ratchets, fuel and loss", max_injected=61.3)[0],
        lambda: real("three years, both banks", annual=(8.13, 10.87))[0],
    ],
)
def test_a_grid_s_probes_have_its_shapes(make):
    def form(lattice):
        return jax.tree.structure(lattice), [np.shape(x) for x in jax.tree.leaves(lattice)]

    volumes = make().terms
    found = [form(lattice) for grid in probes(volumes) for lattice in grid]
    assert found and found == [form(lay_out(volumes).lattice)] * len(found)


@slow
def test_step_ratchets_and_a_loss_match_a_mixed_integer_program():
    curve = np.array([20.0, 19.7, 18.6, 16.6, 15.5, 17.9, 17.8, 20.8, 21.9, 24.5, 22.2, 22.9])
    found = js.value(leaky_store(), js.GaussianFactors(1e-7, 3.0), js.Market(curve))
    assert abs(found.premium - 229.896) <= min(found.error + 5e-4, 1e-4 * 229.896)


@slow
def test_many_steps_and_a_loss_keep_their_kinks():
    """A fine grid of evenly spaced inventories gives 1,475,231."""
    deal = desk.read_deal(EXAMPLES / "gas_store.toml")
    assert price(deal.contract, deal.model, deal.market) == pytest.approx(1_475_231, rel=2e-4)


@slow
def test_the_intrinsic_value_of_linear_ratchets():
    name = "linear ratchets, intrinsic"
    assert price(*real(name)) == pytest.approx(TERMS[name]["premium"], rel=5e-5)


@slow
def test_a_seasonal_agreement_has_the_premium_and_the_deltas_of_its_exact_lattice():
    """The ranges of 12,700 and 5,300 are whole in 127 steps."""
    found = js.greeks(seasonal_agreement(), MODEL, GAS)
    assert found.premium == pytest.approx(879_966, rel=1e-4)
    ranges, totals = (9000, np.where(MONTH < 6, 21_700, 14_300)), (5.2e6, 6.1e6)
    terms = {"take_or_pay": 1.0, "valuation_date": "2026-09-01", "volume_steps": 127}
    swing = js.Swing(YEAR, 3.15, ranges, totals, **terms)
    exact = js.greeks(swing, MODEL, GAS, method=js.ProductTree(sizes=24))
    off, widths = np.asarray(found.delta - exact.delta), ranges[1] - ranges[0]
    assert np.max(np.abs(off) / widths) < 0.05
    assert np.max(np.abs(np.bincount(MONTH, off)) / np.bincount(MONTH, widths)) < 0.005


@slow
def test_value_compiles_one_program_beyond_price():
    deal = seasonal_agreement(), MODEL, GAS
    js.price(*deal)
    with compilations() as compiled:
        found = js.value(*deal)
    assert len(compiled) == 1 and abs(found.premium - 879_966) < found.error < 1e-3 * found.premium


@slow
@pytest.mark.parametrize("dates", [12, 60, 200])
def test_agreements_with_random_ranges_match_the_linear_program(dates):
    rng = np.random.default_rng(dates)
    spots, least = 20.5 + 2 * rng.normal(size=dates), rng.uniform(0, 1, dates)
    most = least + rng.uniform(0.2, 3, dates)
    annual = tuple(least.sum() + (most - least).sum() * np.sort(rng.uniform(0.55, 0.95, 2)))
    contract = js.SupplyAgreement(days(dates), 20.0, (least, most), annual, take_or_pay=0.1)
    right = swing_program(*certain_chain(spots - 20), (least, most), annual, (2.0, None))
    assert js.price_chain(*certain_chain(spots), contract=contract) == pytest.approx(
        right, rel=5e-4
    )


@slow
@pytest.mark.parametrize("seed", range(3))
def test_a_search_of_untidy_rates_matches_the_linear_program(seed):
    rng = np.random.default_rng(seed)
    spots = 20 + 3 * np.sin(np.arange(90) // 10 + 3) + 0.2 * rng.normal(size=90)
    terms = {
        "capacity": rng.uniform(80, 120),
        "injection": rng.uniform(3, 6),
        "withdrawal": rng.uniform(4, 9),
        "opening": rng.uniform(0, 30),
        "closing": (rng.uniform(0, 20), 30.0),
    }
    # A trace of fuel makes it a search.
    store = js.Storage(days(90), **terms, injection_fuel=1e-12)
    right = storage_program(*certain_chain(spots), **terms)
    assert js.price_chain(*certain_chain(spots), contract=store) == pytest.approx(right, rel=1e-3)


@slow
@pytest.mark.parametrize(("loss", "error"), [(0.0, 5e-4), (0.0017, 2e-3)])
def test_a_cap_that_runs_out_within_a_move_matches_the_linear_program(loss, error):
    """A cap with a loss and a closing inventory is the hardest case for a grid."""
    spots = np.array([19.1, 17.3, 18.2, 23.9, 22.4, 16.8, 17.9, 24.6, 25.3, 18.4, 19.6, 22.7])
    terms = {"capacity": 97.3, "injection": 31.9, "withdrawal": 43.1, "max_injected": 81.7}
    store = js.Storage(days(12), **terms, opening=21.3, closing=21.3, loss=loss)
    age = np.arange(12)[:, None] - np.arange(12)
    kept = np.tril((1 - loss) ** age)
    held, left = np.hstack([kept, -kept]), 21.3 * (1 - loss) ** np.arange(1, 13)
    best = linprog(
        np.append(spots, -spots),
        np.vstack([held, -held, np.repeat([1, 0], 12)]),
        np.concatenate([97.3 - left, left, [81.7]]),
        held[-1:],
        21.3 - left[-1:],
        [(0, 31.9)] * 12 + [(0, 43.1)] * 12,
    )
    deal = store, js.GaussianFactors(0.0, 4.0), js.Market(spots)
    found = js.value(*deal, method=js.ProductTree(sizes=3))
    assert abs(found.premium + best.fun) <= min(found.error, error * found.premium)


@slow
@pytest.mark.parametrize(("cushion", "loss"), [(0.0, 1e-5), (9e6, 0.0), (9e6, 1e-5)])
def test_float32_holds_on_a_large_store_with_a_tight_cap(cushion, loss):
    def premium():
        store = js.Storage(
            days(120, 1),
            capacity=cushion + 1e6,
            minimum=cushion,
            opening=cushion,
            closing=cushion,
            injection=js.Ratchets([cushion, cushion + 1e6], [31_700, 19_300], kind="linear"),
            withdrawal=43_100,
            loss=loss,
            max_injected=403_000,
        )
        curve = 3 + 0.4 * np.sin(np.arange(120) / 20 + 3)
        model = js.GaussianFactors(0.7, 4.0)
        return price(store, model, js.Market(curve, 0.03), method=js.ProductTree(sizes=20))

    right = premium()
    with jax.enable_x64(False):
        assert premium() == pytest.approx(right, rel=1e-4)


@slow
def test_an_hourly_year_with_ratchets_is_near_its_daily_twin():
    def premium(hours):
        times = np.arange(1, 8760 // hours + 1) * hours / 8760
        injection = js.Ratchets([0, 5e5], [400 * hours, 250 * hours], kind="step")
        store = js.Storage(times, capacity=1e6, injection=injection, withdrawal=750 * hours)
        return price(store, MODEL, js.Market(3.0))

    assert premium(1) == pytest.approx(premium(24), rel=0.01)


@pytest.mark.slow
def test_a_run_of_levels_that_rounds_past_zero_keeps_the_first_level():
    """With 188 steps, 9.7 is a hair over 1,940 units, on a grid that is swept in blocks."""
    times, model = np.arange(1, 41) / 365, js.GaussianFactors(1.1, 25.0)
    market = js.Market(20 + 2 * np.sin(np.arange(40) / 4.3) + 0.6 * np.cos(np.arange(40) * 1.7))
    terms = times, 20.1, (0.13, 1.07), (12.3, 17.9), times[[19, 39]]
    coarse, fine = (
        js.SupplyAgreement(*terms, make_up=2.7, take_or_pay=0.4, volume_steps=n) for n in (94, 188)
    )
    found = [
        float(js.price(x, model, market, method=js.ProductTree(sizes=4))) for x in (coarse, fine)
    ]
    assert found[1] == pytest.approx(found[0], rel=1e-4)


def test_a_grid_of_decimal_terms_starts_at_zero():
    for high in np.arange(1, 400) / 10:
        points = kink_grid(np.array([0.0, high]), 0.94 / 188, 4e-10, through=False)
        assert (points[0], len(points)) == (0, round(high * 200) + 1)
