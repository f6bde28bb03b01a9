"""A rate's date is that day, or from that day, in the same words in Python and in a deal."""

import numpy as np
import pytest

import jaxswing as js
from jaxswing import desk

DAYS = js.schedule("2026-10-01", "2026-10-06")


def in_python(rates, times=DAYS, **terms):
    terms |= {"capacity": 100, "withdrawal": 9, "valuation_date": "2026-09-01"}
    return js.Storage(times, injection=rates, **terms).terms.high.tolist()


def deal(folder, terms):
    (folder / "deal.toml").write_text(
        f"valuation_date = 2026-09-01\n[contract]\nstart = 2026-10-01\nend = 2026-10-06\n{terms}\n"
        "[market]\nforward = 3.0\n[model]\nsigma = 0.5\nalpha = 2.0\n"
    )
    return desk.read_deal(folder / "deal.toml").contract


def in_toml(rates, folder):
    table = ", ".join(f'"{key}" = {rate}' for key, rate in rates.items())
    terms = f'type = "storage"\ncapacity = 100\nwithdrawal = 9\ninjection = {{ {table} }}'
    return deal(folder, terms).terms.high.tolist()


@pytest.mark.parametrize(
    ("rates", "right"),
    [
        ({"default": 5, "on 2026-10-03": 0}, [5, 5, 0, 5, 5, 5]),
        ({"default": 5, "from 2026-10-03": 2}, [5, 5, 2, 2, 2, 2]),
        ({"from 2026-10-04": 2, "on 2026-10-05": 0, "from 2026-09-20": 5}, [5, 5, 5, 2, 0, 2]),
        ({"default": 5, "on 2026-10-02 to 2026-10-04": 1}, [5, 1, 1, 1, 5, 5]),
        ({"default": 5, "2026-10-06": 1}, [5, 5, 5, 5, 5, 1]),
        ({"default": 5, "2026-10-03": 1, "from 2026-10-04": 2}, [5, 5, 1, 2, 2, 2]),
    ],
)
def test_both_read_the_same(rates, right, tmp_path):
    assert in_python(rates) == in_toml(rates, tmp_path) == right


def test_a_bare_date_keeps_its_reading_and_warns(tmp_path):
    advice = "write .*on 2026-10-03"
    with pytest.warns(UserWarning, match=f"read as from that day on.*{advice}") as caught:
        assert in_python({"2026-10-01": 5, "2026-10-03": 0}) == [5, 5, 0, 0, 0, 0]
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match=f"read as that day alone.*{advice}"):
        assert in_toml({"default": 5, "2026-10-03": 0}, tmp_path) == [5, 5, 0, 5, 5, 5]


def test_a_day_is_a_gas_day():
    hours = js.schedule("2026-10-01", "2026-10-03", "hourly", day_start="06:00")
    rates = {"default": 5, "on 2026-10-02": 0, "from 2026-10-03": 2}
    assert in_python(rates, hours, day_start="06:00") == np.repeat([5, 0, 2], 24).tolist()


@pytest.mark.parametrize(
    ("rates", "message"),
    [
        ({"on 2026-10-01": 5}, "no rate holds on 2026-10-02"),
        ({"default": 5, "on 2027-10-01": 0}, "holds none of the contract's dates"),
        ({"default": 5, "on Oct-26": 1, "on 2026-10-02": 0}, "share a date"),
        ({"from 2026-10-01": 5, "2026-10-01": 0}, "start on the same date"),
        ({"from soon": 5}, r"injection\['from soon'\]"),
        ({"on time": 5}, r"injection\['on time'\]"),
        ({}, "no rate holds on 2026-10-01"),
    ],
)
def test_mistakes(rates, message):
    with pytest.raises(js.InputError, match=message):
        in_python(rates)


def test_a_deal_takes_inf_beside_an_outage(tmp_path):
    terms = "strike = 3.0\nper_date = [0, inf]\ntotal = [5, 12.5]\noutages = [2026-10-03]"
    assert deal(tmp_path, terms).per_date[1].tolist() == [np.inf] * 2 + [0] + [np.inf] * 3
