"""Waiting periods, caps by period, loans, and agreements' periods and expiry in deals and books."""

import pytest

import jaxswing as js
from jaxswing.desk.deals.book_file import read_book
from tests.desk.deals.helpers import AGREEMENT, DAYS, STORE, TODAY, storage, swing

LONG = {"make_up": "5", "make_up_expiry": "2", "periods": "{ 2026-12 = [2, 15] }"}
LONG |= {"year_ends": "[2026-11-29, 2026-11-30, 2026-12-02]", "annual": "[8, 15]"}


def agreement(**terms):
    terms |= {"make_up": 5, "make_up_expiry": 2, "periods": {"2026-12": (2, 15)}}
    ends = ["2026-11-29", "2026-11-30", "2026-12-02"]
    return js.SupplyAgreement(DAYS, 3, (0, 10), (8, 15), ends, valuation_date=TODAY, **terms)


def test_a_waiting_period(read):
    assert read({"waiting": "2"}).contract.terms == swing(waiting=2).terms
    live = read({"waiting": "2", "taken": "4", "waiting_left": "1"}, today="2026-12-01").contract
    assert live.per_date[1].tolist() == [0, 10]
    with pytest.raises(js.InputError, match="contract.waiting_left: needed"):
        read({"waiting": "2", "taken": "4"}, today="2026-12-01")


def test_caps_by_period_a_loan_and_a_rebate(read):
    keys = STORE | {"max_injected": "{ month = 7 }", "minimum": "-3", "injection_cost": "-0.1"}
    terms = {"max_injected": {"month": 7}, "minimum": -3, "injection_cost": -0.1}
    assert read(keys).contract.terms == storage(**terms).terms
    live = read(keys | {"inventory": "-2", "injected_in_period": "4"}, today="2026-12-02").contract
    assert live.terms.opening == -2 and live.terms.caps[0].high == 3


def test_an_agreements_periods_and_expiry(read):
    keys = AGREEMENT | LONG | {"banks": "{ make_up = [1, 2.5] }"}
    assert read(keys).contract.terms == agreement(banks=([1, 2.5], 0)).terms
    live = read(keys | {"taken": "6"}, today="2026-12-02").contract
    assert live.terms == agreement().remaining("2026-12-02", 6, [1, 2.5]).terms


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"waiting": "1.5"}, "waiting: expected a whole number"),
        (STORE | {"waiting": "1"}, 'waiting: a key of type = "swing"'),
        (STORE | {"max_injected": '{ day = "1" }'}, "max_injected.day: expected a number"),
        (AGREEMENT | {"banks": "{ make_up = [1, 2] }"}, "banks.make_up: expected a number"),
    ],
)
def test_bad_keys_are_named(read, keys, message):
    with pytest.raises(js.InputError, match=f"contract.{message}"):
        read(keys)


def test_a_book_has_columns_for_them(tmp_path):
    (tmp_path / "book.csv").write_text(
        "type,start,end,strike,per_date_min,per_date_max,waiting,capacity,injection,withdrawal,"
        "max_injected_month\n"
        "swing,2026-11-29,2026-12-02,3,0,10,2,,,,\n"
        "storage,2026-11-29,2026-12-02,,,,,20,5,10,7\n"
    )
    book = read_book(tmp_path / "book.csv")
    found = [book.contract(row, TODAY).terms for row in book.table.rows]
    assert found == [swing(waiting=2).terms, storage(max_injected={"month": 7}).terms]
