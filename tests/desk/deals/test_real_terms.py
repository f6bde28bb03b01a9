"""Ratchets, agreements, fixings and nominations mean in deals and books what they do in Python."""

import re

import equinox as eqx
import numpy as np
import pytest

import jaxswing as js
from jaxswing import desk
from jaxswing.desk.cli import main
from jaxswing.desk.deals.book_file import read_book
from tests.desk.deals.helpers import AGREEMENT, DAYS, STORE, TODAY, agreement, storage, swing
from tests.paths import EXAMPLES

DAY = np.timedelta64(1, "D")
STEPS, LINE = js.Ratchets([0, 10], [5, 3], "step"), js.Ratchets([0, 20], [4, 10], "linear")
TYPED_STEPS = '{ kind = "step", inventory = [0, 10], rate = [5, 3] }'
TYPED_LINE = '{ kind = "linear", inventory = [0, 20], rate = [4, 10] }'
FILED = STORE | {"injection": None, "withdrawal": None}
FILES = {
    "both.csv": "Full (%),Injection (MWh),Withdrawal (MWh)\n0,5,5\n50,3,3",
    "dated.csv": "From,Level (MWh),Rate (MWh)\n2026-01-01,0,5\n2026-01-01,10,3\n2026-12-01,0,2",
    "late.csv": "From,Level (MWh),Injection (MWh)\n2026-12-01,0,2",
}
BANKED = AGREEMENT | {"make_up": "5", "carry_forward": "[15, 4]"}
BANKS = {"make_up": 5, "carry_forward": (15, 4)}
INDEXED, DAY_AHEAD = {"strike": '{ fixing = "month_ahead" }'}, {"nomination": '"day_ahead"'}
FIXINGS, EARLY = ["2026-10-30"] * 2 + ["2026-11-30"] * 2, "2026-10-30"


@pytest.fixture(autouse=True)
def files(tmp_path):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)


def assert_same(found, expected):
    assert eqx.tree_equal(found, expected, rtol=1e-12, atol=1e-14)


TERMS = {
    "fuel, loss and a cycle limit": (
        STORE
        | {"injection_fuel": "0.01", "withdrawal_fuel": '{ default = 0, "Dec-26" = 0.02 }'}
        | {"loss": "0.001", "holding_cost": "0.1", "closing": "[0, 5]", "closing_price": "2"}
        | {"max_injected": "10"},
        lambda: storage(
            injection_fuel=0.01,
            withdrawal_fuel=[0, 0, 0.02, 0.02],
            loss=0.001,
            holding_cost=0.1,
            closing=(0, 5),
            closing_price=2,
            max_injected=10,
        ),
    ),
    "typed ratchets": (
        STORE | {"injection": TYPED_STEPS, "withdrawal": TYPED_LINE, "outages": "[2026-11-30]"},
        lambda: storage(injection=[STEPS, 0, STEPS, STEPS], withdrawal=[LINE, 0, LINE, LINE]),
    ),
    "ratchets by period": (
        STORE | {"injection": f'{{ default = {TYPED_STEPS}, "Dec-26" = {TYPED_LINE} }}'},
        lambda: storage(injection={DAYS[0]: STEPS, f"from {DAYS[2]}": LINE}),
    ),
    "a date is one day": (
        STORE | {"injection": f"{{ default = {TYPED_STEPS}, 'on 2026-11-30' = 1 }}"},
        lambda: storage(injection=[STEPS, 1, STEPS, STEPS]),
    ),
    "one file for both": (
        FILED | {"ratchets": '{ file = "both.csv", kind = "step" }'},
        lambda: storage(injection=STEPS, withdrawal=STEPS),
    ),
    "a file by date": (
        STORE | {"withdrawal": '{ file = "dated.csv", kind = "step" }'},
        lambda: storage(withdrawal={"2026-01-01": STEPS, "from 2026-12-01": 2}),
    ),
    "a file for one period": (
        STORE | {"injection": '{ default = 5, "Dec-26" = { file = "late.csv", kind = "step" } }'},
        lambda: storage(injection=[5, 5, 2, 2]),
    ),
    "an agreement": (AGREEMENT, agreement),
    "terms by year": (
        AGREEMENT
        | {"annual": "{ minimum = [10, 5] }", "take_or_pay": "[1, 0.8]", "make_up": "[0, 5]"}
        | {"carry_forward": "{ base = [15, 12], limit = 4 }", "banks": "{ make_up = 2 }"}
        | {"bank_levels": "4"},
        lambda: agreement(
            annual=([10, 5], None),
            take_or_pay=[1, 0.8],
            make_up=[0, 5],
            carry_forward=([15, 12], 4),
            banks=(2, 0),
            bank_levels=4,
        ),
    ),
    "day ahead": (STORE | DAY_AHEAD, lambda: storage(nomination=DAYS - DAY)),
    "business days": (
        {"nomination": '{ calendar = "business-day-ahead", holidays = [2026-11-30] }'},
        lambda: swing(nomination=["2026-11-27"] * 3 + ["2026-12-01"]),
    ),
    "listed nominations": (
        AGREEMENT | {"nomination": "[2026-11-01, 2026-11-01, 2026-11-20, 2026-12-02]"},
        lambda: agreement(nomination=["2026-11-01", "2026-11-01", "2026-11-20", "2026-12-02"]),
    ),
    "month ahead": (AGREEMENT | INDEXED, lambda: agreement(js.Fixing(FIXINGS))),
    "holidays and a spread": (
        {"strike": '{ fixing = "month_ahead", holidays = [2026-11-30], spread = [1, 1, 2, 2] }'},
        lambda: swing(strike=js.Fixing(FIXINGS[:2] + ["2026-11-27"] * 2, [1, 1, 2, 2])),
    ),
    "nested periods": (
        {"periods": "{ month = [5, 15], quarter = [15, 25] }"},
        lambda: swing(periods={"month": (5, 15), "quarter": (15, 25)}),
    ),
}


@pytest.mark.parametrize(("terms", "expected"), TERMS.values(), ids=TERMS)
def test_terms_equal_those_built_in_python(read, terms, expected):
    assert_same(read(terms).contract, expected())


UNDER_WAY = {
    "a cycle limit and a nomination": (
        STORE
        | DAY_AHEAD
        | {"max_injected": "12", "inventory": "8", "injected": "8", "nominated": "-3"},
        "2026-12-01",
        lambda on: storage(
            max_injected=12, nomination=DAYS - DAY, valuation_date=DAYS[0] - DAY
        ).remaining(on, 8, injected=8, nominated=-3),
    ),
    "banks": (
        BANKED | {"taken": "6", "banks": "{ make_up = 3, carry_forward = 0 }"},
        "2026-12-02",
        lambda on: agreement(**BANKS).remaining(on, 6, 3, 0),
    ),
    "a fixing": (
        INDEXED | {"taken": "12", "fixings": "{ 2026-10-30 = 2.9, 2026-11-30 = 3.1 }"},
        "2026-12-01",
        lambda on: swing(strike=js.Fixing(FIXINGS), valuation_date=EARLY).remaining(
            on, 12, fixings=[3.1]
        ),
    ),
    "before the first delivery": (
        {"strike": '{ fixing = "month_ahead", values = { 2026-10-30 = 2.9 } }'}
        | {"nomination": '"business_day_ahead"', "nominated": "[4, 5]"},
        "2026-11-28",
        lambda on: swing(
            strike=js.Fixing(FIXINGS, values={EARLY: 2.9}),
            nomination=js.business_day_ahead(DAYS),
            nominated=[4, 5],
            valuation_date=on,
        ),
    ),
    "nested periods": (
        {"start": "2026-09-29", "periods": "{ month = [0, 99], quarter = [0, 200] }"}
        | {"taken": "50", "taken_in_period": "{ month = 4, quarter = 40 }"},
        "2026-12-02",
        lambda on: swing(
            js.schedule("2026-09-29", on), periods={"month": (0, 99), "quarter": (0, 200)}
        ).remaining(on, 50, taken_in_period={"month": 4, "quarter": 40}),
    ),
}


@pytest.mark.parametrize(("terms", "today", "expected"), UNDER_WAY.values(), ids=UNDER_WAY)
def test_a_deal_under_way_equals_what_remains_in_python(read, terms, today, expected):
    assert_same(read(terms, today=today).contract, expected(today))


@pytest.mark.parametrize(
    ("start", "end", "lengths"),
    [("2026-10-01", "2028-09-30", [365, 366]), ("2028-02-29", "2029-02-28", [366])],
)
def test_anniversaries(read, start, end, lengths):
    terms = AGREEMENT | {"start": start, "end": end, "year_ends": '"anniversaries"'}
    assert [year.stop - year.first for year in read(terms).contract.terms.years] == lengths


def test_the_example_store_names_its_table_and_guards_it():
    deal, table = desk.read_deal(EXAMPLES / "gas_store.toml"), EXAMPLES / "ratchets.csv"
    assert [(s.content, s.file, s.rows) for s in deal.sources] == [
        ("ratchets", str(table), ((2, 6),))
    ]
    assert table in deal.files


BAD = [
    (STORE | {"injection": "{ inventory = [0], rate = [5] }"}, "injection.kind: missing"),
    (
        STORE | {"injection": TYPED_STEPS.replace("0, 10", "10, 0")},
        "injection.inventory[1]: must inc",
    ),
    (
        STORE | {"injection": TYPED_STEPS.replace("3", "-3")},
        "injection.rate[1]: must be at least 0",
    ),
    (STORE | {"injection_fuel": "1.5"}, "injection_fuel: must be below 1"),
    (STORE | {"withdrawal": None}, "withdrawal: missing"),
    (FILED | {"ratchets": '"both.csv"'}, 'kind = "linear" in ratchets = { file = "both.csv"'),
    (FILED | {"ratchets": '{ file = "both.csv", knd = "" }'}, "ratchets.knd: unknown key; did"),
    (STORE | {"ratchets": '{ file = "both.csv", kind = "step" }'}, "injection: the file in ratch"),
    (FILED | {"ratchets": '{ file = "late.csv", kind = "step" }'}, "so 2026-11-29 has none"),
    (
        FILED | {"ratchets": '{ file = "both.csv", kind = "step" }', "capacity": "[9, 9, 20, 20]"},
        "to say what 100% is, set capacity",
    ),
    (STORE | {"inventory": "0", "injected": "0"}, "injected: the store has no max_injected"),
    ({"make_up": "5"}, 'make_up: a key of type = "agreement", and this is a swing'),
    (AGREEMENT | {"total": "[0, 5]"}, 'total: a key of type = "swing", and this is an agreement'),
    (AGREEMENT | {"annual": "[[5, 10], [15, 20]]"}, "annual: each inner list may be a year"),
    (AGREEMENT | {"annual": "[25, 20]"}, "annual: in year 1"),
    (AGREEMENT | {"make_up": "[1, 2, 3]"}, "make_up: expected one number or one per year (2)"),
    (AGREEMENT | {"carry_forward": "{ limit = 5 }"}, "carry_forward.base: missing"),
    (AGREEMENT | {"take_or_pay": "[1, 80]"}, "take_or_pay: expected a share"),
    (AGREEMENT | {"year_ends": None, "end": "2028-11-28"}, "year_ends: missing"),
    (AGREEMENT | {"year_ends": '"anniversaries"'}, "is no whole number of years"),
    ({"nomination": '"weekly"'}, 'nomination: expected "day_ahead", "business_day_ahead"'),
    ({"nomination": "2026-12-01"}, "which is after delivery"),
    ({"nomination": '{ calendar = "day_ahead", holidays = [] }'}, "nomination.holidays: only"),
    ({"nominated": "5"}, "nominated: the contract has no nomination"),
    (INDEXED | {"holidays": "[2026-11-30]"}, "strike.holidays: missing"),
    ({"strike": "{ spread = 1 }"}, "strike.fixing: missing"),
    ({"strike": "{ fixing = [2026-12-01] }"}, "strike.fixing: for 2026-11-29 it is 2026-12-01"),
    (INDEXED | {"fixings": '{ "2026-10" = 3 }'}, "fixings: expected the date of each fixing"),
    (INDEXED | {"fixings": "{ 2026-10-30 = 3 }"}, "fixings: 2026-10-30 is still to come"),
    ({"fixings": "3"}, "fixings: the strike is no fixing"),
]
BAD_UNDER_WAY = [
    (BANKED | {"taken": "0"}, "banks.make_up: give what the bank holds"),
    (INDEXED | {"taken": "0"}, 'is past, so give it, as fixings = { "2026-11-30" = … }'),
    (DAY_AHEAD | {"taken": "0"}, "nominated: the nomination for 2026-12-02 is past"),
    (STORE | {"max_injected": "9", "inventory": "0"}, "injected: needed"),
    (
        {"start": "2026-09-29", "periods": "{ month = [0, 99], quarter = [0, 200] }", "taken": "9"},
        'give { "quarter" = …, "month" = … }',
    ),
]
REFUSED = [(TODAY, *case) for case in BAD] + [("2026-12-02", *case) for case in BAD_UNDER_WAY]


@pytest.mark.parametrize(("today", "terms", "cause"), REFUSED, ids=[c for *_, c in REFUSED])
def test_bad_terms_are_refused_by_name(read, today, terms, cause):
    with pytest.raises(js.InputError, match=rf"deal.toml: contract\..*{re.escape(cause)}"):
        read(terms, today=today)


@pytest.mark.parametrize(
    ("name", "cause"),
    [("supply_agreement", "an agreement has none"), ("month_ahead", "contract.strike: a surface")],
)
def test_a_surface_refuses_by_name(name, cause, tmp_path, capsys):
    assert main(["surface", str(EXAMPLES / f"{name}.toml"), "--out", str(tmp_path / "a.csv")]) == 2
    assert cause in capsys.readouterr().err


@pytest.fixture
def row(tmp_path):
    """The contract of a book with one row."""

    def row(cells, today=TODAY):
        if "deal_file" not in cells:
            cells = {"start": "2026-11-29", "end": "2026-12-02"} | cells
        desk.write_table(tmp_path / "book.csv", [{"id": "A-1"} | cells])
        book = read_book(tmp_path / "book.csv")
        return book.contract(book.table.rows[0], today)

    return row


RANGE = {"per_date_min": 0, "per_date_max": 10}


def test_rows_of_a_book_take_the_terms_that_fit_a_cell(row):
    store = {"type": "storage", "capacity": 20, "injection": 5, "withdrawal": 10}
    store |= {"injection_fuel": "1%", "closing_max": 5, "nomination": "Day ahead"}
    assert_same(row(store), storage(injection_fuel=0.01, closing=(None, 5), nomination=DAYS - DAY))

    annual = RANGE | {"type": "agreement", "annual_min": 10, "annual_max": 20, "make_up": 5}
    annual |= {"carry_forward_base": 15, "carry_forward_limit": 4, "make_up_bank": 2}
    annual |= {"fixing": "month-ahead", "spread": 0.1}
    expected = agreement(js.Fixing(FIXINGS, 0.1), year_ends=None, banks=(2, 0), **BANKS)
    assert_same(row(annual), expected)

    nested = RANGE | {"start": "2026-09-29", "strike": 3, "month_max": 99, "quarter_max": 200}
    nested |= {"taken": 50, "taken_in_month": 4, "taken_in_quarter": 40}
    assert [period.high for period in row(nested, "2026-12-02").terms.periods] == [160, 95]
    with pytest.raises(js.InputError, match="^fixing: give either this or strike"):
        row(annual | {"strike": 3})
    with pytest.raises(js.InputError, match="column 'Ratchets' .* deal_file column"):
        row(store | {"Ratchets": "both.csv"})


def test_a_row_may_refer_to_a_deal_file(row, read):
    deal = read(TERMS["one file for both"][0])
    assert_same(row({"deal_file": "deal.toml"}), deal.contract)
    with pytest.raises(js.InputError, match="^loss: a row with a deal_file"):
        row({"deal_file": "deal.toml", "loss": 0.1})
    read({"taken": "5"}, today="2026-11-30")
    with pytest.raises(js.InputError, match="contract.taken is as of 2026-11-30"):
        row({"deal_file": "deal.toml"}, "2026-12-01")
