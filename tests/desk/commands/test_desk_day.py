"""A desk's day from the command line: bid, nominate, hedge, explain and backtest."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest

import jaxswing as js
from jaxswing import desk
from jaxswing.desk.cli import main
from tests.live_deals import DAYS, FORWARD

MARKET = """
valuation_date = {day}
{top}
[market]
rate = 0.07
forward = {{ Jan-27 = {january}, Feb-27 = 20.1 }}

[model]
sigma = 1.3
alpha = 12.0
"""
SWING = """
[contract]
start = 2027-01-20
end = 2027-02-12
strike = {strike}
per_date = [0.4, 3.1]
total = [31.3, 52.9]
taken = {taken}
"""
UNITS = 'currency = "EUR"\nunit = "MWh"\n'
HEADINGS = "id,start,end,strike,per_date_min,per_date_max,total_min,total_max,taken,position\n"
KEPT = "what was there"


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(name, text):
    Path(name).write_text(text, "utf-8")
    return name


def deal(name="monday.toml", day="2027-01-25", january=20.9, top=UNITS, strike=20.3, taken=9):
    text = MARKET.format(day=day, january=january, top=top)
    return written(name, text + SWING.format(strike=strike, taken=taken))


def tuesday(**changes):
    return deal("tuesday.toml", **{"day": "2027-01-26", "january": 21.2, "taken": 12.1} | changes)


def book(name, *rows):
    terms = "2027-01-20,2027-02-12,{},0.4,3.1,31.3,52.9,{},{}"
    return written(name, HEADINGS + "".join(f"{x[0]},{terms.format(*x[1:])}\n" for x in rows))


def inputs(name):
    found = desk.read_deal(name)
    return found.contract, found.model, found.market


def rows_of(name):
    with Path(name).open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def history(name="spot.csv", days=DAYS, prices=FORWARD):
    lines = [f"{day},{price:.4f}\n" for day, price in zip(days, prices, strict=False)]
    return written(name, "date,price\n" + "".join(lines))


def figure(text, name):
    (line,) = [x.strip() for x in text.splitlines() if x.strip().startswith(f"{name} ")]
    return float(line.removeprefix(name).split()[0].replace(",", "")), line


def test_a_sold_deal_s_report_has_its_bid_nomination_and_hedge(capsys):
    name = deal(top=UNITS + 'position = "short"')
    options = ["--greeks", "--fair-strike", "--hedge", "Feb-27"]
    assert main(["price", name, "--json", *options]) == 0
    found, given = json.loads(capsys.readouterr().out), inputs(name)
    greeks, (due,) = js.greeks(*given), js.policy(*given).today
    assert (found["position"], found["currency"], found["unit"]) == (-1, "EUR", "MWh")
    assert found["premium"] == -found["position_value"] == pytest.approx(float(greeks.premium))
    assert found["greeks"]["theta"] == pytest.approx(float(greeks.theta))
    assert found["fair_strike"]["value"] == pytest.approx(float(js.fair_strike(*given)))
    assert found["hedge"]["volumes"] == pytest.approx(greeks.hedge("Feb-27", position=-1).volumes)
    (printed,) = found["nominations"]
    assert (printed["date"], printed["volume"]) == ("2027-01-25", pytest.approx(3.1))
    assert printed["trigger"] == pytest.approx(due.trigger) and due.trigger < 20.9

    assert main(["price", name, *options]) == 0
    text = capsys.readouterr().out
    assert f"take more than the minimum above {due.trigger:.5g}" in text
    for label, amount, unit in [
        ("theta", greeks.theta / 365, "EUR per day"),
        ("vega[0]", greeks.vega[0] / 100, "EUR per volatility point"),
        ("per unit", greeks.premium / (52.9 - 9), "EUR/MWh"),
    ]:
        shown, line = figure(text, label)
        assert shown == pytest.approx(float(amount), rel=1e-3) and unit in line


@pytest.mark.slow
def test_slopes_are_printed_with_their_sides(capsys):
    name = deal()
    assert main(["price", name, "--json", "--slopes"]) == 0
    printed, found = (
        json.loads(capsys.readouterr().out)["volume_slopes"],
        js.volume_slopes(*inputs(name)),
    )
    assert {k: x["above"] for k, x in printed.items()} == pytest.approx(
        {k: x.above for k, x in found.items()}
    )


def test_a_book_nets_its_positions_and_nominates(capsys):
    table = book("book.csv", ("A", 20.3, 9, "long"), ("=B", 20.3, 9, -3), ("C", 20.3, 99, "long"))
    command = ["book", table, "--market", deal(), "--out", "out.csv", "--greeks"]
    assert main([*command, "--hedge", "Jan-27", "Feb-27"]) == 1
    (first, sold, bad, total), given = rows_of("out.csv"), inputs("monday.toml")
    greeks, text = js.greeks(*given), capsys.readouterr().out
    assert sold["premium"] == first["premium"] and bad["problem"] and total["row"] == "total"
    assert float(total["position_value"]) == pytest.approx(-2 * float(greeks.premium))
    for product, delta in greeks.product_delta().items():
        assert float(total[f"product_delta {product}"]) == pytest.approx(-2 * delta)
    assert total["problem"] == "leaves out 1 bad row"
    assert float(first["trigger 2027-01-25"]) == pytest.approx(js.policy(*given).today[0].trigger)
    assert "A: for 2027-01-25" in text and "=B (the holder's best)" in text and "hedge of" in text


def test_a_deal_and_a_book_are_explained(capsys):
    files = deal(), tuesday()
    expected = js.explain(*map(inputs, files))
    assert main(["explain", *files, "--json", "--out", "one.csv"]) == 0
    assert json.loads(capsys.readouterr().out)["parts"] == pytest.approx(expected.parts)
    assert float(rows_of("one.csv")[0]["cash settled"]) == pytest.approx(-3.1 * 0.6, rel=1e-3)

    old = book("old.csv", ("A", 20.3, 9, 1), ("B", 21.7, 4, "short"))
    new = book("new.csv", ("B", 21.7, 4.4, "short"), ("A", 20.3, 12.1, 1))
    assert main(["explain", *files, "--books", old, new, "--out", "book.csv"]) == 0
    sold, bought, total = rows_of("book.csv")
    for name, amount in expected.parts.items():
        assert float(bought[name]) == pytest.approx(amount, abs=1e-9)
        assert float(total[name]) == pytest.approx(amount + float(sold[name]), abs=1e-9)
    assert float(sold["delta Jan-27"]) < 0 < float(bought["delta Jan-27"])


def books(*rows):
    old = book("old.csv", ("A", 20.3, 9, 1), ("B", 21.7, 4, 1))
    return [deal(), tuesday(), "--books", old, book("new.csv", *rows)]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda: [tuesday(), deal()], "give the earlier day first"),
        (lambda: [deal(), tuesday(strike=20.4)], "in strike"),
        (lambda: [deal(), tuesday(top='currency = "GBP"')], "currency"),
        (lambda: [deal(), tuesday(top="position = -1")], "which is a trade"),
        (lambda: books(("A", 20.3, 12.1, 1)), "the other day's table lacks 'B'"),
        (lambda: books(("A", 20.3, 12.1, 1), ("A", 21.7, 5, 1)), "names an earlier row too"),
        (lambda: books(("B", 20.3, 12.1, 1), ("A", 21.7, 5, 1)), "in strike"),
    ],
)
def test_days_that_do_not_match_leave_the_table_alone(arguments, message, capsys):
    assert main(["explain", *arguments(), "--out", written("out.csv", KEPT)]) == 2
    assert message in capsys.readouterr().err and Path("out.csv").read_text() == KEPT


def test_a_backtest_reads_its_history_and_curves(capsys):
    name = deal(day="2027-01-15", taken=0, top="position = -2")
    rows = "2027-01-22,Feb-27,21.4", "2027-01-21,Feb-27,19.2", "2027-01-21,Mar-27,19.0"
    curves = written("curves.csv", "\n".join(["trade date,product,price", *rows]))
    read = desk.read_curves(curves)
    assert [(str(x.valuation_date)[:10], x.quotes.tolist()) for x in read] == [
        ("2027-01-21", [19.2, 19.0]),
        ("2027-01-22", [21.4]),
    ]
    command = ["backtest", name, "--history", history(), "--curves", curves, "--json"]
    assert main([*command, "--out", "days.csv", "--plot", "days.png"]) == 0
    found = json.loads(capsys.readouterr().out)
    expected = js.backtest(*inputs(name), desk.read_history("spot.csv"), curves=read)
    for field in ("premium", "cash", "hedge", "error"):
        assert found[field] == pytest.approx(getattr(expected, field))
    assert found["position_error"] == -2 * found["error"]
    assert len(rows_of("days.csv")) == len(expected.days) and Path("days.png").stat().st_size


@pytest.mark.parametrize(
    ("days", "message"),
    [
        (np.delete(DAYS, range(6, 13)), "2027-01-26"),
        (DAYS[:-6], "spot.csv"),
        (DAYS[[0, 1, 1, *range(2, 23)]], "2027-01-21"),
    ],
)
def test_a_broken_history_leaves_the_table_alone(days, message, capsys):
    command = ["backtest", deal(day="2027-01-15", taken=0), "--history", history(days=days)]
    assert main([*command, "--out", written("out.csv", KEPT)]) == 2
    assert message in capsys.readouterr().err and Path("out.csv").read_text() == KEPT


def test_no_result_replaces_an_input(capsys):
    command = ["backtest", deal(), "--history", history(), "--out", "spot.csv"]
    assert main(command) == 2 and "--out" in capsys.readouterr().err
    assert len(rows_of("spot.csv")) == len(DAYS)


def test_a_curve_s_day_is_in_its_rows_or_its_name():
    (curve,) = desk.read_curves(written("ng-2027-01-21.csv", "product,price\nFeb-27,19.2"))
    assert (str(curve.valuation_date)[:10], curve.quotes.tolist()) == ("2027-01-21", [19.2])
    with pytest.raises(js.InputError, match="no column holds trade dates"):
        desk.read_curves(written("ng.csv", "product,price\nFeb-27,19.2"))
    with pytest.raises(js.InputError, match="row 2, column 'trade date'"):
        desk.read_curves(written("2027-01-21.csv", "trade date,product,price\nlate,Feb-27,19.2"))
