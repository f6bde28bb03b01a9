"""Hourly contracts in deal files: gas days, hourly curves, and advice in the file's own syntax."""

import json
import re
import shutil

import numpy as np
import pandas as pd
import pytest

import jaxswing as js
from jaxswing import desk
from jaxswing.desk.cli import main
from jaxswing.desk.deals.book_file import read_book
from tests.paths import DATA, EXAMPLES

GAS = """start = 2026-10-31
end = 2026-11-01
frequency = "hourly"
day_start = 06:00:00
strike = { "Oct-26" = 1, "Nov-26" = 2 }
per_hour = [0, 1]
"""
POWER = 'start = 2026-10-24\nend = 2026-10-25\ntimezone = "Europe/Berlin"\nstrike = 80\n'
QUOTES = 'forward = { "Oct-26" = 2.0, "Nov-26" = 3.0 }'
HOURLY = pd.read_csv(EXAMPLES / "hourly_curve.csv", comment="#")


@pytest.fixture
def read(tmp_path):
    def read(contract, market, today="2026-08-21"):
        (tmp_path / "deal.toml").write_text(
            f"valuation_date = {today}\n[contract]\n{contract}\n[market]\n{market}\n"
            "[model]\nsigma = 0.7\nalpha = 4.0\n"
        )
        return desk.read_deal(tmp_path / "deal.toml")

    return read


def forwards(deal):
    return np.asarray(deal.market.forward.at(deal.contract.times))


def test_every_term_follows_the_gas_day(read):
    terms = "periods = { month = [0, 5] }\noutages = [2026-11-01]\npayment = { day = 20 }"
    deal = read(GAS + terms, QUOTES)
    swing = deal.contract
    np.testing.assert_array_equal(forwards(deal), np.repeat([2, 3], 24))
    np.testing.assert_array_equal(swing.strike, np.repeat([1, 2], 24))
    np.testing.assert_array_equal(swing.per_date[1], np.repeat([1, 0], 24))
    np.testing.assert_allclose(swing.payment, np.repeat([91, 121], 24) / 365)
    assert [period[:2] for period in swing.terms.periods] == [(0, 24), (24, 48)]
    rest = read(GAS + "taken = 3", QUOTES, today="2026-11-01")
    np.testing.assert_array_equal(forwards(rest), [3] * 24)


def test_a_curve_on_another_day_start_is_refused(read):
    with pytest.raises(js.InputError, match=r"start at 06:00.*05:00.*day_start in \[market\]"):
        read(GAS, f'{QUOTES}\nday_start = "05:00"')


def test_a_curve_in_utc_is_read_on_the_contracts_clock(read, tmp_path):
    HOURLY.assign(time=pd.to_datetime(HOURLY.time, utc=True)).to_csv(tmp_path / "utc.csv")
    hourly = f'{POWER}frequency = "hourly"\nper_date = [0, 1]'
    np.testing.assert_array_equal(forwards(read(hourly, 'curve = "utc.csv"')), HOURLY.price)
    daily = read(f"{POWER}per_hour = [0, 1]", 'curve = "utc.csv"')
    np.testing.assert_allclose(
        forwards(daily), [HOURLY.price[:24].mean(), HOURLY.price[24:].mean()]
    )
    with pytest.raises(js.InputError, match="curve.timezone: .* the contract's clock"):
        read(hourly, 'curve = { file = "utc.csv", timezone = "UTC" }')


def test_quotes_that_disagree_are_told(read):
    with pytest.warns(UserWarning, match="Oct26-Nov26 is 0.51 above"):
        read(GAS, QUOTES.replace("}", ', "Oct26-Nov26" = 3.0 }'))


@pytest.mark.parametrize("name", ["select_advice", "mixed_series", "expiry_as_month"])
def test_advice_can_be_pasted_into_the_deal(read, tmp_path, name):
    shutil.copy(DATA / "misread" / f"{name}.csv", tmp_path / "a.csv")
    with pytest.raises(js.InputError) as caught:
        read(GAS, 'curve = "a.csv"')
    keys, table = re.search(r"set (.*) in (curve = .*)", str(caught.value)).groups()
    deal = read(GAS, table.replace("…", keys.replace(" and ", ", ")))
    np.testing.assert_array_equal(forwards(deal), np.repeat([2.798, 2.964], 24))


def test_a_book_has_gas_days(tmp_path):
    row = {"start": "2026-10-31", "end": "2026-10-31", "frequency": "Hourly", "day start": "06:00"}
    desk.write_table(
        tmp_path / "a.csv", [row | {"strike": 1, "per_date_min": 0, "per_date_max": 1}]
    )
    book = read_book(tmp_path / "a.csv")
    assert str(book.contract(book.table.rows[0], "2026-08-21").dates[-1]) == "2026-11-01T05:00:00"


@pytest.mark.slow
def test_half_hours_price_as_their_means_and_share_their_deltas(tmp_path, capsys):
    starts = pd.to_datetime(HOURLY.time, utc=True)
    halves = [(starts, HOURLY.price - 5), (starts + pd.Timedelta("30min"), HOURLY.price + 5)]
    frame = pd.concat(pd.DataFrame({"time": time, "price": price}) for time, price in halves)
    frame.sort_values("time").to_csv(tmp_path / "hourly_curve.csv", index=False)
    path = shutil.copy(EXAMPLES / "hourly_power.toml", tmp_path)
    assert main(["price", path, "--json", "--greeks"]) == 0
    report = json.loads(capsys.readouterr().out)
    deal = desk.read_deal(path)
    by_date = js.Market(HOURLY.price.to_numpy(), 0.04)
    assert report["premium"] == pytest.approx(
        float(js.value(deal.contract, deal.model, by_date).premium)
    )
    deltas = [list(report["greeks"][f"delta_by_{by}"].values()) for by in ("product", "date")]
    np.testing.assert_allclose(deltas[0], np.repeat(deltas[1], 2) / 2, atol=1e-12)
    assert report["sources"][0]["rows"] == [[2, 99]]


LOADS = 'forward = { "Oct-26 Base" = 71.3, "Oct-26 Peak" = 93.7 }\npeak = ["08:00", "20:00"]\n'
OCTOBER = 'start = 2026-10-01\nend = 2026-10-31\ntimezone = "Europe/Berlin"\nstrike = 80\n'


@pytest.mark.parametrize(
    ("terms", "hours", "mean"),
    [
        ("", 745, 71.3),
        ('frequency = "half-hourly"', 745, 71.3),
        ('frequency = "quarter-hourly"\npeak = [08:00:00, 20:00:00]', 264, 93.7),
        ('frequency = "peak"', 264, 93.7),
        ('frequency = "off-peak"', 481, (745 * 71.3 - 264 * 93.7) / 481),
    ],
)
def test_a_megawatt_costs_its_quote_on_every_schedule(read, tmp_path, terms, hours, mean):
    (tmp_path / "a.csv").write_text("Month,Base,Peak\nOct-26,71.3,93.7")
    (tmp_path / "b.csv").write_text("Day,Weight\nFri,0.93\nweekend,0.81")
    typed = LOADS + "shape = { Fri = 0.93, weekend = 0.81 }"
    filed = 'curve = { file = "a.csv", peak = "08:00-20:00", shape = "b.csv" }'
    deals = [read(f"{OCTOBER}per_hour = [0, 1]\n{terms}", market) for market in (typed, filed)]
    volumes = np.broadcast_to(deals[0].contract.per_date[1], deals[0].contract.times.shape)
    np.testing.assert_allclose([volumes.sum(), volumes @ forwards(deals[0])], [hours, hours * mean])
    np.testing.assert_allclose(*map(forwards, deals))
    assert [file.name for file in deals[1].files] == ["deal.toml", "b.csv", "a.csv"]


@pytest.mark.parametrize(
    ("market", "message"),
    [
        (LOADS.replace("08:00", "07:00"), r"market.peak: .* set peak in \[contract\] too"),
        (LOADS.partition("\n")[0], "market.peak: missing"),
        ("forward = 80\nshape = { Sun = 0.8 }", "market.shape: it needs quotes by product"),
        (LOADS + "shape = { Sun = true }", r"market.shape\['Sun'\]: expected numbers"),
        ('peak = "8:00-20:00"\ncurve = { file = "a", peak = "8:00-20:00" }', "give only one"),
    ],
)
def test_peak_and_shape_that_cannot_hold(read, market, message):
    with pytest.raises(js.InputError, match=message):
        read(f'{OCTOBER}per_hour = [0, 1]\nfrequency = "peak"', market)


def test_a_book_has_peak_half_hours(tmp_path):
    row = {"start": "2026-10-23", "end": "2026-10-26", "frequency": "Half hourly"}
    row |= {"peak": "07:00-19:00", "strike": 1, "per_date_min": 0, "per_date_max": 1}
    desk.write_table(tmp_path / "a.csv", [row])
    book = read_book(tmp_path / "a.csv")
    dates = book.contract(book.table.rows[0], "2026-08-21").dates
    assert (len(dates), str(dates[-1])) == (48, "2026-10-26T18:30:00")


@pytest.mark.slow
def test_deltas_by_load_are_those_of_rebuilt_curves(tmp_path, capsys):
    text = (EXAMPLES / "peak_power.toml").read_text().replace("2027-02-28", "2027-02-02")

    def report(text, *flags):
        (tmp_path / "deal.toml").write_text(text.replace("[0, 1200]", "[0, 130]"))
        assert main(["price", str(tmp_path / "deal.toml"), "--json", *flags]) == 0
        return json.loads(capsys.readouterr().out)

    deltas = report(text, "--greeks")["greeks"]["delta_by_product"]
    for product, quote in (("Jan-27 Base", 76.4), ("Feb-27 Base", 70.0), ("Q1-27 Peak", 87.5)):
        up, down = (report(text.replace(f"= {quote}", f"= {quote + h}")) for h in (0.01, -0.01))
        assert deltas[product] == pytest.approx((up["premium"] - down["premium"]) / 0.02, rel=2e-3)
