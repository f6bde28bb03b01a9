"""Premiums of stores, agreements, nominations and fixings: references, identities and orderings."""

import jax
import numpy as np
import pytest

import jaxswing as js
from tests.cases import compilations, days
from tests.real_terms import TERMS, price, real

slow = pytest.mark.slow
MODEL = js.GaussianFactors(0.6, 2.0)
MONTHS = np.arange(1, 37) / 12
QUICK = "step ratchets", "three years, both banks", "month-ahead strike"


@pytest.mark.parametrize(
    "name", [n if n in QUICK else pytest.param(n, marks=slow) for n in TERMS if "slow" not in n]
)
def test_the_reference_premiums(name):
    assert price(*real(name)) == pytest.approx(TERMS[name]["premium"], rel=2e-5)


@slow
@pytest.mark.parametrize(
    ("name", "grid", "is_off"),
    [
        ("linear ratchets, fuel and loss", {"volume_steps": 1}, False),  # its grid has the kinks
        ("three years, both banks", {"bank_levels": 3}, True),
    ],
)
def test_the_error_covers_that_of_the_grids(name, grid, is_off):
    found = js.value(*real(name, **grid))
    off = abs(found.premium - TERMS[name]["premium"])
    assert (off > TERMS[name]["uncertainty"]) == is_off
    assert off < found.volume_error < 0.02 * found.premium


def random_market(seed):
    rng = np.random.default_rng(seed)
    model = js.GaussianFactors(rng.uniform(0.3, 0.9), rng.uniform(0, 6))
    return rng, model, js.Market(20 + 2 * rng.normal(size=36), 0.03)


@pytest.mark.parametrize("seed", range(3))
def test_without_banks_an_agreement_is_a_sum_of_take_or_pay_swings(seed):
    rng, model, market = random_market(seed)
    strike, share = rng.uniform(18, 22, 36), rng.uniform(0, 1, 3)
    bill, most = 12 + 2 * rng.integers(2, 8, 3), 12 + 2 * rng.integers(8, 13, 3)
    whole = js.SupplyAgreement(MONTHS, strike, (1, 3), (bill, most), [1, 2, 3], take_or_pay=share)
    parts = [
        price(
            js.Swing(MONTHS[on], strike[on], (1, 3), (bill[y], most[y]), take_or_pay=share[y]),
            model,
            js.Market(market.forward[on], 0.03),
        )
        for y, on in enumerate(np.arange(36).reshape(3, 12))
    ]
    assert price(whole, model, market) == pytest.approx(sum(parts), abs=5e-3)


@slow
@pytest.mark.parametrize("seed", range(3))
def test_a_bank_never_lowers_the_value(seed):
    rng, *deal = random_market(seed)
    terms = {"annual": (8, 11), "year_ends": [1, 2, 3], "take_or_pay": rng.uniform(0.1, 1)}

    def premium(**banks):
        return price(js.SupplyAgreement(MONTHS, 20.0, (0, 1), **terms, **banks), *deal)

    make_up, carry = {"make_up": 2}, {"carry_forward": (9, 2)}
    assert premium() < min(premium(**make_up), premium(**carry))
    assert max(premium(**make_up), premium(**carry)) < premium(**make_up, **carry)


NOMINATED = {
    "swing": lambda **terms: js.Swing(MONTHS, 20.0, (0, 1), (10, 25), **terms),
    "store": lambda **terms: js.Storage(MONTHS, capacity=6, injection=1, withdrawal=2, **terms),
    "agreement": lambda **terms: js.SupplyAgreement(
        MONTHS, 20.0, (0, 1), (8, 11), [1, 2, 3], make_up=2, **terms
    ),
}


@pytest.mark.parametrize(
    "kind", ["swing", *(pytest.param(k, marks=slow) for k in ("store", "agreement"))]
)
def test_earlier_nomination_never_raises_the_value(kind):
    for seed in range(3):
        rng, *deal = random_market(seed)
        times, premiums = MONTHS - 1e-7, [price(NOMINATED[kind](), *deal)]
        for _ in range(3):
            premiums.append(price(NOMINATED[kind](nomination=times), *deal))
            times = np.minimum.accumulate((times - rng.exponential(0.1, 36))[::-1])[::-1].clip(0)
        premiums.append(price(NOMINATED[kind](nomination=0.0), *deal))
        assert premiums[1] == pytest.approx(premiums[0], rel=1e-5)
        assert np.all(np.diff(premiums[1:]) < 0)
        # With every volume decided today, only the forward curve counts.
        certain = price(NOMINATED[kind](), js.GaussianFactors(0.0, 1.0), deal[1])
        assert premiums[-1] == pytest.approx(certain, rel=1e-6)


@slow
@pytest.mark.parametrize(
    "model",
    [
        js.GaussianFactors([0.3, 1.1], [0.2, 15.0], 0.3),
        js.Spikes(MODEL, intensity=8.0, mean_size=0.3, decay=60.0),
    ],
)
def test_nominated_calls_match_their_closed_form(model):
    swing = js.Swing(days(20, 10), 20.0, (0, 1), nomination=days(20, 8) // (3 / 365) * 3 / 365)
    found = price(swing, model, js.Market(20.0))
    assert found == pytest.approx(float(js.call_strip(swing, model, js.Market(20.0))), rel=2e-4)
    assert found < 0.97 * js.call_strip(js.Swing(swing.times, 20.0, (0, 1)), model, js.Market(20.0))


@slow
def test_terms_that_are_no_whole_units_are_close_to_a_finer_lattice_that_fits_them():
    terms = {"year_ends": [1, 2, 3], "make_up": 1.5, "take_or_pay": 0.4}
    fitting, awkward = (
        js.SupplyAgreement(MONTHS, 20.0, (0, 1), (bill, 10.75), **terms) for bill in (8.25, 8.2501)
    )
    found = js.value(awkward, MODEL, js.Market(20.0))
    exact = price(fitting, MODEL, js.Market(20.0), method=found.method)
    assert abs(found.premium - exact) < min(1e-3 * exact, found.volume_error)


@slow
def test_a_book_of_every_kind_gives_each_its_own_premium():
    deals = [real(name) for name in QUICK] + [real("step ratchets", closing=20)]
    found = js.price_book(*zip(*deals, strict=True))
    np.testing.assert_allclose(found, [price(*deal) for deal in deals], rtol=1e-10)


@slow
@pytest.mark.parametrize("name", ["linear ratchets, fuel and loss", *QUICK[1:]])
def test_float32_is_close_to_float64(name):
    with jax.enable_x64(False):
        assert price(*real(name)) == pytest.approx(TERMS[name]["premium"], rel=1e-4)


def test_the_next_days_of_a_store_and_of_an_agreement_compile_nothing():
    for name, state in (("step ratchets", (3,)), ("three years, both banks", (0, 0, 0))):
        contract, model, market = real(name)
        price(contract.remaining(2 / 365, *state), model, js.Market(20.0, 0.03))
        with compilations() as compiled:
            for day in (3, 4):
                rest = contract.remaining(day / 365, *state)
                price(rest, model, js.Market(np.full(len(rest.times), 20.0 + day), 0.03))
        assert compiled == []
