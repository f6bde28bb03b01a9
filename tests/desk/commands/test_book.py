"""`jaxswing book`."""

import json

import equinox as eqx
import numpy as np
import pytest

import jaxswing as js
from jaxswing import desk
from jaxswing.desk.cli import main
from jaxswing.desk.commands import book_command
from jaxswing.desk.deals import book_file
from tests.paths import DATA

DEAL = str(DATA / "deal_short.toml")
HEADINGS = "ID;Start;End;Strike;Per date min;Per date max;Total minimum;Total max"
GOOD = "25.11.2026;06.12.2026;3,15;100;1100;5200;9200"


@pytest.fixture
def book(tmp_path, capsys):
    def book(lines, *flags):
        path, out = tmp_path / "deals.csv", tmp_path / "results.json"
        path.write_text("\n".join(lines))
        code = main(["book", str(path), "--market", DEAL, "--out", str(out), *flags])
        rows = json.loads(out.read_text()) if out.exists() else None
        return code, rows, capsys.readouterr().err.replace(f"{path}", "deals.csv").splitlines()

    return book


@pytest.fixture(scope="module")
def greeks():
    deal = desk.read_deal(DEAL)
    return js.greeks(deal.contract, deal.model, deal.market, method=deal.method)


def test_bad_rows_are_named_and_cost_no_other(book, greeks):
    code, rows, errors = book(
        [
            "Winter book",
            HEADINGS,
            f"=A1;{GOOD}",
            f"infeasible;{GOOD.replace('5200;9200', '20000;30000')}",
            f"typo;{GOOD.replace('3,15', 'x')}",
            f"look-up;{GOOD.replace('9200', '#N/A')}",
            f"no curve;{GOOD.replace('2026', '2028')}",
            "twice;25.11.2026;06.12.2026;3,15;200;2200;10400;18400",
            f"one; cell too many;{GOOD}",
            "Total;;;;300;3300;15600;27600",
        ]
    )
    assert code == 1
    assert [(row["row"], row["ID"]) for row in rows[::5]] == [(3, "=A1"), (8, "twice")]
    premium = float(greeks.premium)
    expected = [pytest.approx(premium), None, None, None, None, pytest.approx(2 * premium), None]
    assert [row["premium"] for row in rows] == expected
    causes = ["total: the minimum is 20000", "'Strike': expected a", "'#N/A' is no value", "gap"]
    causes.append("more cells than the 8 headings")
    for row, error, cause in zip(rows[1:5] + rows[6:], errors, causes, strict=True):
        assert error == f"deals.csv, row {row['row']}: {row['problem']}"
        assert cause in error


def test_greeks(book, greeks, monkeypatch):
    def one_by_one(contracts, *inputs, method):
        return js.BookGreeks([js.greeks(each, *inputs, method=method) for each in contracts])

    # The same figures as greeks_book gives, from a program that is compiled already.
    monkeypatch.setattr(book_command, "greeks_book", one_by_one)
    code, (row,), errors = book(
        [f"{HEADINGS};premium", f"A;{GOOD};1"], "--greeks", "--keep=premium"
    )
    assert (code, errors) == (0, [])
    assert row == {
        "row": 2,
        "ID": "A",
        "premium (input)": "1",
        "premium": pytest.approx(float(greeks.premium)),
        "position": 1,
        "position_value": pytest.approx(float(greeks.premium)),
        **{f"product_delta {k}": pytest.approx(d) for k, d in greeks.product_delta().items() if d},
        "delta": pytest.approx(sum(greeks.delta.tolist())),
        "theta": pytest.approx(float(greeks.theta)),
        "rate_delta": pytest.approx(float(greeks.rate)),
        "strike_delta": pytest.approx(float(greeks.strike)),
        "vega[0]": pytest.approx(greeks.vega.item()),
        "alpha[0]": pytest.approx(greeks.alpha.item()),
        **{f"delta {month}": pytest.approx(d) for month, d in greeks.bucket_delta().items()},
        "problem": None,
    }


def test_a_row_that_fails_only_when_priced(book, monkeypatch):
    def price_book(contracts, *_, **__):
        strikes = np.array([float(contract.strike) for contract in contracts])
        if 2 in strikes:
            raise js.TooLargeError("contracts[0]: too large")
        return np.where(strikes == 4, np.nan, strikes)

    monkeypatch.setattr(book_command, "price_book", price_book)
    code, rows, errors = book([HEADINGS, *(f"A;{GOOD.replace('3,15', k)}" for k in "1234")])
    assert (code, [row["premium"] for row in rows]) == (1, [1, None, 3, None])
    assert errors[0] == "deals.csv, row 3: too large"
    assert errors[1] == "deals.csv, row 5: model: the premium is not finite; prices overflow"


@pytest.mark.slow
@pytest.mark.parametrize("flags", [(), ("--greeks",)])
def test_a_row_whose_grid_holds_no_plan_names_volume_steps(book, flags):
    headings = "start,end,strike,per_date_min,per_date_max,month_min,month_max,total_min,waiting"
    terms = "2026-11-01,2027-01-31,3.15,0,43.7,71.3,301.7,890.1,3"
    code, (row,), _ = book([f"{headings},volume_steps", f"{terms},1"], *flags)
    assert (code, row["premium"]) == (1, None)
    assert row["problem"].startswith("volume_steps: the grid is too coarse")


@pytest.mark.parametrize(
    ("heading", "message"),
    [
        ("take or pai", "did you mean take_or_pay?"),
        ("penalty", "is not a term that a book reads"),
        ("Injection (MWh/day)", "did you mean injection?"),
        ("total_min", "clash"),
    ],
)
def test_a_column_that_may_be_a_term_is_never_passed_over(book, heading, message):
    code, rows, (error,) = book([f"{HEADINGS};{heading}", f"A;{GOOD};1"])
    assert (code, rows) == (2, None)
    assert heading in error and message in error


@pytest.mark.filterwarnings("default:.*copied to the results")
def test_any_other_column_is_copied_with_a_warning(book):
    _, (row,), errors = book([f"{HEADINGS};ACQ", f"A;{GOOD.replace('3,15', '')};7"])
    assert (row["ACQ"], row["problem"]) == ("7", "strike: missing")
    assert errors[0].startswith("warning: deals.csv: copied to the results but not priced: 'ACQ'")


def test_columns_mean_what_the_arguments_mean(tmp_path):
    span = {"start": "2026-11-27", "end": "2026-12-02"}
    swing = {"strike": 3, "side": "Sell", "frequency": "weekdays", "per_date_min": 0}
    swing |= {"per_date_max": 10, "total_min": 10, "total_max": 30, "month_max": 18}
    swing |= {"excess_penalty": 2, "take_or_pay": "80%", "payment_day": 20, "volume_steps": 5}
    store = {"capacity": 20, "injection": 5, "withdrawal": 10, "opening": 5, "closing": 0}
    desk.write_table(tmp_path / "a.xlsx", [span | swing, span | store | {"type": "storage"}])
    book = book_file.read_book(tmp_path / "a.xlsx")
    found = [book.contract(row, "2026-08-21") for row in book.table.rows]
    weekdays = js.schedule(**span, frequency="weekdays")
    expected = js.Swing(
        weekdays,
        3,
        (0, 10),
        (10, 30),
        side="sell",
        penalty=(None, 2),
        take_or_pay=0.8,
        periods={"month": (None, 18)},
        payment=js.payment_dates(weekdays, day=20),
        volume_steps=5,
        valuation_date="2026-08-21",
    )
    storage = js.Storage(js.schedule(**span), **store, valuation_date="2026-08-21")
    assert eqx.tree_equal(found, [expected, storage])


def test_advice_names_the_flag_and_the_report_names_the_rows(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(book_command, "price_book", lambda deals, *_, **__: np.ones(len(deals)))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.csv").write_text(f"{HEADINGS}\nA;{GOOD.replace('25.11.2026', '01.12.2026')}")
    command = ["book", "a.csv", "--market", DEAL, "--out", "b.csv"]
    assert main(command) == 1
    assert "set --date-order dmy or --date-order mdy" in capsys.readouterr().err
    assert main([*command, "--date-order", "dmy"]) == 0
    _, deals, curve = capsys.readouterr().out.splitlines()
    assert deals.startswith("deals: a.csv, row 2; start from 'Start', end from 'End', strike from")
    assert curve.endswith("clean.csv, rows 2-13; delivery from 'delivery', price from 'price'")
