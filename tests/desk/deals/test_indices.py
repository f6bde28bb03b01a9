"""Averaged strikes in deal files, tables of deals and reports."""

import json

import equinox as eqx
import numpy as np
import pandas as pd
import pytest

import jaxswing as js
from jaxswing import desk
from jaxswing.desk.cli import main
from jaxswing.desk.deals.book_file import read_book
from tests.averaged import formula_strike
from tests.desk.deals.helpers import AGREEMENT, DAYS, TODAY, agreement, swing

OIL = "sigma = 0.7\nalpha = 4.0\nindex = { sigma = 0.3, alpha = 0.2, correlation = 0.4 }"
CURVES = "forward = 3.0\nindex = { Q3-26 = 71.5, Q4-26 = 70.25 }"
FORMULA = {"strike": '{ fixing = "3-1-1", of = "index", slope = 0.04, spread = 0.1 }'}
SUMMER = js.schedule("2026-06-01", "2026-12-31", "weekdays")
HISTORY = dict(zip(SUMMER, np.round(70 + np.sin(np.arange(len(SUMMER))), 2), strict=True))
LISTS = "[[2026-08-03, 2026-10-01], [2026-10-01]]"
LISTED = f'{{ fixing = "month_ahead", of = "spot", observations = {LISTS} }}'


@pytest.fixture(autouse=True)
def files(tmp_path):
    rows = "".join(f"{day},{price}\n" for day, price in HISTORY.items())
    (tmp_path / "Oil Prices.csv").write_text("date,price\n" + rows)
    (tmp_path / "brent.csv").write_text("delivery,price\nQ3-26,71.5\nQ4-26,70.25\n")


def on_oil(today=TODAY):
    seen = {day: price for day, price in HISTORY.items() if day <= np.datetime64(today)}
    return formula_strike(DAYS, "3-1-1", slope=0.04, spread=0.1, observed=seen)


def assert_same(found, expected):
    assert found.schedule == expected.schedule
    assert eqx.tree_equal(found.cash_terms, expected.cash_terms, rtol=1e-12)


@pytest.mark.parametrize("index", ['forward = 3.0\nindex_curve = "brent.csv"', CURVES])
def test_a_formula_reads_its_history_up_to_the_valuation_date(read, index):
    deal = read(AGREEMENT | FORMULA | {"observed": '"Oil Prices.csv"'}, market=index, model=OIL)
    assert_same(deal.contract, agreement(on_oil()))
    assert deal.market.index.quotes.tolist() == [71.5, 70.25]
    assert "Oil Prices.csv" in [path.name for path in deal.files]


def test_the_month_before_and_listed_observations(read):
    found = read({"strike": '{ fixing = "month_before", holidays = [2026-11-30] }'}).contract
    closed = {"holidays": ["2026-11-30"]}
    lists = js.observation_dates(DAYS, **closed)
    assert_same(found, swing(strike=js.Fixing(js.fixing_dates(DAYS, **closed), observations=lists)))
    found = read({"strike": LISTED, "observed": "{ 2026-08-03 = 2.9 }"}).contract
    lists, seen = [["2026-08-03", "2026-10-01"], ["2026-10-01"]], {"2026-08-03": 2.9}
    strike = js.Fixing(js.fixing_dates(DAYS), observations=lists, of="spot", observed=seen)
    assert_same(found, swing(strike=strike))


def test_a_deal_under_way_pays_the_strike_that_its_history_makes(read):
    terms = FORMULA | {"observed": '{ file = "Oil Prices.csv" }', "taken": "20"}
    deal = read(terms | {"per_date": "[10, 10]"}, today="2026-12-01", market=CURVES, model=OIL)
    oil = np.mean([x for day, x in HISTORY.items() if "2026-08" <= str(day) < "2026-11"])
    assert js.swap(deal.contract, deal.market) == pytest.approx(20 * (2.9 - 0.04 * oil), rel=1e-12)


BAD = {
    r'contract.observed: the observation of 2026-07-01, .* observed = \{ "2026-07-01" = … \}': (
        FORMULA,
        CURVES,
    ),
    "contract.strike.of: missing": ({"strike": '{ fixing = "6-0-3" }'}, CURVES),
    "contract.strike.first_month: needed": (
        {"strike": '{ fixing = "6-0-6", of = "index" }'},
        CURVES,
    ),
    "contract.strike.observations: fixing = '1-0-1' sets them": (
        {"strike": '{ fixing = "1-0-1", observations = [[2026-10-01]] }'},
        CURVES,
    ),
    "contract.strike.observations: 2026-11-02 is after its fixing": (
        {"strike": LISTED.replace("2026-08-03", "2026-11-02")},
        CURVES,
    ),
    "contract.strike.slope: must be above 0": (
        {"strike": '{ fixing = "month_ahead", slope = 0 }'},
        CURVES,
    ),
    "contract.observed: the strike is no fixing": ({"observed": "{ 2026-08-03 = 2.9 }"}, CURVES),
    "contract.observed: expected the date of each observation": (
        FORMULA | {"observed": "{ 2026-08 = 2.9 }"},
        CURVES,
    ),
    "market.index: missing": (FORMULA | {"observed": '"Oil Prices.csv"'}, "forward = 3.0"),
    "market.index: for the strike's observations, .*2026-10-01": (
        FORMULA | {"observed": '"Oil Prices.csv"'},
        "forward = 3.0\nindex = { Q3-26 = 71.5 }",
    ),
    "market.index: give either": ({}, CURVES + '\nindex_curve = "brent.csv"'),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_keys_are_named(read, message):
    with pytest.raises(js.InputError, match=message):
        read(BAD[message][0], market=BAD[message][1], model=OIL)


BOOK = (
    "id,start,end,per_date_min,per_date_max,fixing,of,slope,spread,observed_file\n"
    "a,2026-11-29,2026-12-02,0,10,3-1-1,index,0.04,0.1,Oil Prices.csv\n"
)


def test_a_row_of_a_book_means_what_a_deal_file_does(tmp_path):
    (tmp_path / "book.csv").write_text(BOOK)
    book = read_book(tmp_path / "book.csv")
    assert_same(book.contract(book.table.rows[0], TODAY), swing(strike=on_oil()))


@pytest.mark.slow
def test_the_commands_and_the_tables_report_gas_and_oil_apart(read, tmp_path, capsys):
    terms = FORMULA | {"observed": '"Oil Prices.csv"', "total": "[15, 30]"}
    method = 'tree = "least_squares"\npaths = 256'
    deal, path = read(terms, market=CURVES, model=OIL, method=method), str(tmp_path / "deal.toml")
    risk = js.greeks(deal.contract, deal.model, deal.market, method=deal.method)
    oil, files = risk.index_delta(), [str(tmp_path / name) for name in ("out.csv", "plot.png")]
    assert list(oil) == ["2026-08", "2026-09", "2026-10"] and max(oil.values()) < 0
    assert main(["price", path, "--greeks", "--json", "--out", files[0], "--plot", files[1]]) == 0
    report = json.loads(capsys.readouterr().out)["greeks"]
    assert report["index_delta_by_month"] == pytest.approx(oil)
    assert report["index_delta"] == pytest.approx(sum(report["index_delta_by_product"].values()))
    assert report["standard_errors"]["index_delta_by_month"].keys() == oil.keys()
    assert main(["price", path, "--greeks"]) == 0
    assert "index delta by product" in capsys.readouterr().out
    table = desk.table(risk, by="month")
    assert table["index_delta"]["2026-09"] == oil["2026-09"] and table["delta"]["2026-09"] == 0
    assert desk.table(risk, by="index_product")["delta"]["Q4-26"] == pytest.approx(oil["2026-10"])
    (tmp_path / "book.csv").write_text(BOOK)
    assert (
        main(["book", str(tmp_path / "book.csv"), "--market", path, "--out", files[0], "--greeks"])
        == 0
    )
    assert pd.read_csv(files[0])["index_delta 2026-09"][0] < 0
