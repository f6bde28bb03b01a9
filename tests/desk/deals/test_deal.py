"""Deal files mean what the same terms mean in Python, and bad ones are refused by name."""

import re
import shutil

import equinox as eqx
import numpy as np
import pytest

import jaxswing as js
from jaxswing import desk
from tests.cases import reference
from tests.desk.deals.helpers import DAYS, STORE, storage, swing
from tests.paths import DATA, EXAMPLES

LISTED = {"start": None, "end": None}


def gas_year(tmp_path, curve):
    shutil.copy(DATA / "curves" / curve, tmp_path / "clean.csv")
    return desk.read_deal(shutil.copy(EXAMPLES / "deal.toml", tmp_path))


def test_the_example_is_the_reference_case():
    deal = desk.read_deal(EXAMPLES / "deal.toml")
    contract, model, market = reference("Henry Hub gas year")
    assert deal.contract.terms == contract.terms
    assert eqx.tree_equal(
        (deal.contract.cash_terms.strike, deal.model), (contract.cash_terms.strike, model)
    )
    np.testing.assert_allclose(deal.contract.times, contract.times, rtol=1e-14)
    np.testing.assert_allclose(deal.market.forwards(contract.times), market.forward, rtol=1e-14)
    assert deal.market.rate == market.rate


def test_every_layout_of_the_curve_gives_the_same_premium(tmp_path):
    names = [path.name for path in (DATA / "curves").iterdir() if "refuse" not in path.name]
    assert len(names) >= 5
    model, method, premiums = js.GaussianFactors(0.7, 4.0), js.ProductTree(sizes=18), []
    for name in names:
        deal = gas_year(tmp_path, name)
        # Prices by date have one shape whatever the file's products, so this compiles once.
        market = js.Market(deal.market.forwards(deal.contract.times), deal.market.rate)
        premiums.append(js.price(deal.contract, model, market, method=method))
    # One file leaves a month to be implied from a quarter's rounded price.
    np.testing.assert_allclose(premiums, premiums[0], rtol=1e-7, equal_nan=False)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("refuse_gap.csv", "market.curve: .*gap.*2027-02-01 to 2027-02-28"),
        ("refuse_two_curves.csv", "market.curve: .*several curves.*select"),
    ],
)
def test_a_curve_that_cannot_serve_is_refused_with_its_cause(tmp_path, name, cause):
    with pytest.raises(js.InputError, match=cause):
        gas_year(tmp_path, name)


TERMS = {
    "plain": ({}, swing),
    "side": ({"side": '"sell"'}, lambda: swing(side="sell")),
    "weekdays": (
        {"frequency": '"weekdays"', "holidays": "[2026-12-01]"},
        lambda: swing(["2026-11-30", "2026-12-02"]),
    ),
    "monthly": (
        {"frequency": '"monthly"', "end": "2027-01-31"},
        lambda: swing(["2026-11-29", "2026-12-29", "2027-01-29"]),
    ),
    "hourly": (
        {"start": "2026-10-25", "end": "2026-10-25", "frequency": '"hourly"'}
        | {"timezone": '"Europe/Berlin"'},
        lambda: swing(js.schedule("2026-10-25", "2026-10-25", "hourly", timezone="Europe/Berlin")),
    ),
    "dates": (
        LISTED | {"dates": '[2026-11-29, "2027-03-01"]'},
        lambda: swing(["2026-11-29", "2027-03-01"]),
    ),
    "strike by date": ({"strike": "[1, 2, 3, 4.5]"}, lambda: swing(strike=[1, 2, 3, 4.5])),
    "the shorter period wins": (
        {"strike": '{ 2026-12-02 = 5, "Dec-26" = 4, "Win 26" = 3, default = 9 }'},
        lambda: swing(strike=[3, 3, 4, 5]),
    ),
    "seasonal": (
        {"per_date": '{ default = [1, 5], "Dec-26" = [2, 8] }', "outages": "[2026-11-30]"},
        lambda: swing(per_date=([1, 0, 2, 2], [5, 0, 8, 8])),
    ),
    "bounds by side": (
        {"per_date": '{ minimum = [0, 1, 2, 3], maximum = { "Nov-26" = 4, "Dec-26" = 6 } }'},
        lambda: swing(per_date=([0, 1, 2, 3], [4, 4, 6, 6])),
    ),
    "a gas day of 25 hours": (
        {"start": "2026-10-24", "end": "2026-10-25", "per_date": None, "per_hour": "[1, 2]"}
        | {"timezone": '"Europe/Berlin"', "day_start": "06:00:00"},
        lambda: swing(
            ["2026-10-24", "2026-10-25"], per_date=([25, 24], [50, 48]), day_start="06:00"
        ),
    ),
    "a day of 23 hours": (
        {"start": "2027-03-27", "end": "2027-03-28", "per_date": None, "per_hour": "[0, 1]"}
        | {"timezone": '"Europe/Berlin"'},
        lambda: swing(["2027-03-27", "2027-03-28"], per_date=(0, [24, 23])),
    ),
    "one total": ({"total": "{ maximum = 30 }"}, lambda: swing(total=(None, 30))),
    "penalties": (
        {"total": "[10, 30]", "penalty": "[1, 2]"},
        lambda: swing(total=(10, 30), penalty=(1, 2)),
    ),
    "a firm minimum": (
        {"total": "[10, 30]", "penalty": "{ excess = 2 }"},
        lambda: swing(total=(10, 30), penalty=(None, 2)),
    ),
    "a firm maximum": (
        {"total": "[10, 30]", "penalty": "[1, inf]"},
        lambda: swing(total=(10, 30), penalty=(1, None)),
    ),
    "take or pay": (
        {"total": "[10, 30]", "take_or_pay": "0.8"},
        lambda: swing(total=(10, 30), take_or_pay=0.8),
    ),
    "periods": (
        {"periods": '{ month = [5, 15], "Dec-26" = { maximum = 12 } }'},
        lambda: swing(periods={"month": (5, 15), "Dec-26": (None, 12)}),
    ),
    "payment day": (
        {"payment": "{ day = 20 }"},
        lambda: swing(payment=["2026-12-20"] * 2 + ["2027-01-20"] * 2),
    ),
    "one payment": ({"payment": "2027-02-01"}, lambda: swing(payment=["2027-02-01"] * 4)),
    "volume steps": ({"volume_steps": "7"}, lambda: swing(volume_steps=7)),
    "storage": (
        STORE
        | {"opening": "5", "closing": "[0, 10]", "outages": '["2026-11-30 to 2026-12-01"]'}
        | {"injection_cost": "0.1", "withdrawal_cost": '{ "Nov-26" = 0.2, default = 0.3 }'},
        lambda: storage(
            injection=[5, 0, 0, 5],
            withdrawal=[10, 0, 0, 10],
            opening=5,
            closing=(0, 10),
            injection_cost=0.1,
            withdrawal_cost=[0.2, 0.2, 0.3, 0.3],
        ),
    ),
}


@pytest.mark.parametrize(("terms", "expected"), TERMS.values(), ids=TERMS)
def test_terms_equal_those_built_in_python(read, terms, expected):
    assert eqx.tree_equal(read(terms).contract, expected())


def assert_remains(live, fresh):
    """The two have the same terms, though only the first remembers what was taken."""
    terms = [(c.cash_terms, c.side, c.terms, c.calendar, c.schedule) for c in (live, fresh)]
    assert eqx.tree_equal(*terms, rtol=1e-12)


def test_a_contract_under_way_keeps_what_is_left(read):
    left = read({"total": "[20, 30]", "taken": "12"}, today="2026-12-01").contract
    assert_remains(left, swing(DAYS[2:], total=(8, 18), valuation_date="2026-12-01"))
    assert left.taken_to_date == 12
    store = read(STORE | {"inventory": "10"}, today="2026-12-01").contract
    assert eqx.tree_equal(store, storage().remaining("2026-12-01", 10))
    terms = {"periods": "{ month = [0, 15] }", "taken": "14", "taken_in_period": "9"}
    assert read(terms, today="2026-12-02").contract.terms.periods[0].high == 6


def test_markets_models_and_methods(read, tmp_path):
    pillars = 'discount = { dates = [2027-08-21], factors = [0.95] }\nforward = { "Q4-26" = 3.5 }'
    market = read(market=pillars).market
    assert market.forward.products == ("Q4-26",)
    np.testing.assert_allclose(market.rate.rates, -np.log(0.95))
    assert eqx.tree_equal(read(market="forward = [1, 2, 3, 4]").market, js.Market([1, 2, 3, 4]))

    model = js.GaussianFactors([0.3, 0.9], [0.1, 5.0], 0.2)
    (tmp_path / "models").mkdir()
    desk.write_model(tmp_path / "models" / "fit.toml", model)
    assert eqx.tree_equal(read(model='file = "models/fit.toml"').model, model)

    assert (read().method, read().tolerance) == (None, None)
    voronoi = read(method='tree = "voronoi"\nsize = 40\nextrapolate = true\nseed = 3').method
    assert voronoi == js.VoronoiTree(40, extrapolate=True, seed=3)


def test_format_1_keeps_its_meaning():
    deal = desk.read_deal(DATA / "deal_v1.toml")
    days = js.schedule("2026-11-04", "2026-12-04", "weekdays", holidays=["2026-11-26"])
    december, running = days >= np.datetime64("2026-12-01"), days != np.datetime64("2026-11-10")
    expected = js.Swing(
        days,
        np.where(december, 3.5, 3.0),
        (10 * december, np.where(december, 30, 10) * running),
        (90, 240),
        side="sell",
        penalty=(None, 0.5),
        periods={"Nov-26": (40, 140)},
        payment=js.payment_dates(days, day=20),
        valuation_date="2026-11-04",
    )
    assert_remains(deal.contract, expected)
    assert deal.market.forwards(deal.contract.times)[-1] == 3.492
    assert deal.market.rate.rates.tolist() == [0.04, 0.035]
    assert (deal.name, deal.method.sizes, deal.tolerance) == ("Version 1", (12,), 0.01)


BAD_TERMS = [
    ({"strik": "3"}, "strik: unknown key; did you mean strike?"),
    ({"capacity": "3"}, 'capacity: a key of type = "storage"'),
    ({"type": "[]"}, 'type: expected "swing", "storage" or "agreement"'),
    ({"strike": None}, "strike: missing"),
    ({"strike": '"3,15"'}, "strike: expected a number, got '3,15'"),
    ({"strike": "nan"}, "strike: expected a number, got nan"),
    ({"strike": "[1, 2]"}, "strike: expected one number or one per date (4), got 2"),
    ({"strike": '{ "Nov-26" = 3 }'}, "strike: no period holds 2026-12-01"),
    ({"strike": '{ default = 3, "Dec-27" = 4 }'}, "strike: Dec-27 holds none of the contract's"),
    ({"strike": '{ "Dec-26" = 3, "2026-12" = 4 }'}, "strike: Dec-26 and 2026-12 share"),
    ({"strike": '{ "Nov-26" = 3, "2026-W49" = 4 }'}, "strike: Nov-26 and 2026-W49 share"),
    ({"strike": "{ defualt = 3 }"}, "strike: cannot read 'defualt'"),
    ({"per_date": "[true, 10]"}, "per_date[0]: expected a number, got true"),
    ({"per_date": "10"}, "per_date: expected [minimum, maximum]"),
    ({"per_date": "[0, [1, 2]]"}, "per_date: expected one number or one per date (4), got 2"),
    ({"per_date": "[0, inf]", "outages": "[2026-11-30]"}, "per_date: the maximum on 2026-11-29"),
    ({"per_hour": "[0, 1]"}, "per_hour: give either"),
    ({"per_date": None, "per_hour": "[0, 1]"}, "timezone: missing"),
    ({"timezone": '"Berlin"'}, "timezone: expected a name like Europe/Berlin"),
    ({"total": "[50, 60]"}, "total: the minimum is 50, but the 4 dates allow at most 40"),
    ({"total": "[2, 190, 0]"}, "total: expected [minimum, maximum]"),
    ({"total": "{ min = 5 }"}, "total.min: unknown key; did you mean minimum?"),
    ({"penalty": "[1, 1]"}, "penalty: it applies to the bounds in total"),
    ({"total": "[5, 9]", "take_or_pay": "80"}, "take_or_pay: expected a share"),
    ({"start": "2026"}, "start: expected a date"),
    ({"start": '"01/11/2026"'}, "start: expected a date"),
    ({"end": "2026-11-01"}, "end: 2026-11-01 is before the start"),
    ({"dates": "[2026-12-01]"}, "start: give either dates"),
    (LISTED | {"dates": "[2026-12-02, 2026-12-01]"}, "dates: must increase"),
    ({"payment": "20"}, "payment: expected { day = 20 }"),
    ({"payment": "{ day = 32 }"}, "payment.day: must be from 1 to 31"),
    ({"start": "2026-08-01"}, "taken: missing"),
    ({"start": "2026-08-20", "taken": "11"}, "taken: the contract is breached by 1"),
    ({"start": "2025-11-29", "end": "2025-12-02"}, "end: the last date, 2025-12-02, is before"),
    (STORE | {"closing": "50"}, "closing: 50 is outside"),
]
BAD_DEALS = [({"contract": terms}, f"contract.{message}") for terms, message in BAD_TERMS] + [
    ({"top": "format = 2\nnew_key = 1"}, "format: the file has format 2"),
    ({"top": "format = true"}, "format: expected 1, got true"),
    ({"top": "valuation = 1"}, "valuation: unknown key; did you mean valuation_date?"),
    ({"top": "name = "}, "not valid TOML"),
    ({"market": "rate = 0.04"}, "market: give either curve"),
    ({"market": "forward = 3\nrate = 4"}, "market.rate: expected a fraction"),
    ({"market": "forward = -3"}, "market.forward: must be above 0"),
    ({"market": "forward = 3\nrate = 0\ndiscount = {}"}, "market.rate: give either"),
    ({"market": 'curve = { file = "a", shet = "b" }'}, "market.curve.shet: unknown key; did you"),
    ({"market": 'curve = { file = "a", sheet = 1 }'}, "market.curve.sheet: expected text"),
    ({"market": 'curve = "absent.csv"'}, "market.curve: "),
    ({"model": 'file = "a.toml"\nsigma = 1'}, "model.sigma: give either a file"),
    ({"method": "size = 50"}, 'method.size: not a key of tree = "product"'),
    ({"method": "sizes = 12.5"}, "method.sizes: expected a whole number"),
    ({"method": "tolerance = 0"}, "method.tolerance: expected a positive number"),
]


@pytest.mark.parametrize(("parts", "message"), BAD_DEALS, ids=[m for _, m in BAD_DEALS])
def test_a_bad_deal_is_refused_by_name(read, parts, message):
    with pytest.raises(js.InputError, match=re.escape(f"deal.toml: {message}")):
        read(**parts)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_deal_saved_on_windows(tmp_path, encoding):
    shutil.copy(EXAMPLES / "clean.csv", tmp_path)
    text = (EXAMPLES / "seasonal.toml").read_text()
    (tmp_path / "deal.toml").write_text(text, encoding=encoding, newline="\r\n")
    saved, original = (
        desk.read_deal(p) for p in (tmp_path / "deal.toml", EXAMPLES / "seasonal.toml")
    )
    assert eqx.tree_equal(saved.contract, original.contract)
