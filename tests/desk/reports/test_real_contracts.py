"""Reports, tables and plots of agreements, lossy stores and fixings."""

import argparse
import json

import numpy as np
import pytest

import jaxswing as js
from jaxswing import desk
from jaxswing.desk.cli import main
from jaxswing.desk.commands import price_command

SETTING = "[model]\nsigma = 0.9\nalpha = 4.0\n[method]\nsizes = 12\n[market]\n"
# Valued on a Friday. The first year is dear and the second cheap, so make-up is worth banking.
AGREEMENT = f"""valuation_date = 2026-11-27
{SETTING}forward = [2.5, 3.2, 2.5, 2.6, 3.6, 3.6, 3.6, 3.6]
[contract]
type = "agreement"
start = 2026-11-28
end = 2026-12-05
year_ends = [2026-12-01, 2026-12-05]
strike = 3
per_date = [0, 10]
annual = [20, 40]
make_up = 20
nomination = "business_day_ahead"
"""


def solved(path):
    deal = desk.read_deal(path)
    return js.policy(deal.contract, deal.model, deal.market, method=deal.method)


def test_a_table_of_the_rolling_intrinsic_value():
    frame = desk.table(js.RollingIntrinsic(5.0, 0.1, 2, np.array([4.9, 5.1])))
    assert frame.loc["rolling_intrinsic"].to_dict() == {"value": 5.0, "standard_error": 0.1}


@pytest.mark.slow
def test_the_report_of_an_agreement(tmp_path, capsys, monkeypatch):
    (path := tmp_path / "deal.toml").write_text(AGREEMENT)
    out, policy = tmp_path / "dates.json", solved(path)
    assert main(["price", str(path), "--json", "--out", str(out)]) == 0
    report = json.loads(capsys.readouterr().out)["agreement"]
    weekend = {"2026-11-28": 0, "2026-11-29": 10, "2026-11-30": 0}
    decision = {"date": "2026-11-27", "is_today": True, "volumes": pytest.approx(weekend, abs=1e-9)}
    assert report["next_decision"] == decision
    first, second = report["years"]
    assert first["expected_volume"] + first["expected_shortfall"] == pytest.approx(20)
    assert first["expected_make_up_bank"] == policy.expected_banks.make_up[0] > 9
    assert second["expected_make_up_drawn"] == policy.expected_settlement.make_up[1] > 9
    by_year = desk.table(policy, by="contract_year").reset_index()
    assert by_year.to_dict("records") == report["years"]

    rows = json.loads(out.read_text())
    assert rows[4]["expected_taken"] == rows[4]["expected_volume"] > 9
    banked = [0, *[first["expected_make_up_bank"]] * 2]
    assert [row["expected_make_up_bank"] for row in rows[2:5]] == banked
    assert rows[2]["nomination"] == "2026-11-27"
    bars = desk.plot_banks(policy).axes[0].patches
    assert [bar.get_height() for bar in bars] == np.ravel(policy.expected_banks).tolist()

    assert main(["price", str(path)]) == 0
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert ["for", "2026-11-29", "10"] in [line[:3] for line in lines]
    assert ["minimum", "bill", "20.000", "20.000"] in lines

    def refuse(*inputs, method):
        raise js.TooLargeError("no room")

    monkeypatch.setattr(price_command, "policy", refuse)
    with pytest.warns(UserWarning, match="no volumes or banks: no room"):
        parser = argparse.ArgumentParser()
        price_command.add_arguments(parser)
        price_command.run(parser.parse_args([str(path), "--json"]))
    assert json.loads(capsys.readouterr().out)["agreement"] is None


@pytest.mark.slow
def test_a_store_that_loses_gas(tmp_path, capsys):
    (path := tmp_path / "deal.toml").write_text(
        f"valuation_date = 2026-08-21\n{SETTING}forward = [2, 2, 3, 3, 4, 4]\n[contract]\n"
        'type = "storage"\nstart = 2026-11-01\nend = 2027-04-01\nfrequency = "monthly"\n'
        "capacity = 10\ninjection = 5\nwithdrawal = 5\nloss = 0.02\nvolume_steps = 5\n"
    )
    assert main(["price", str(path), "--json", "--rolling", "--paths", "64", "--seed", "2"]) == 0
    report = json.loads(capsys.readouterr().out)
    rolling = report["rolling_intrinsic"]
    assert (rolling["paths"], rolling["seed"]) == (64, 2)
    assert report["intrinsic"] < rolling["mean"] < report["premium"] + 3 * rolling["error"]
    assert main(["price", str(path), "--rolling", "--paths", "64", "--seed", "2"]) == 0
    assert f"{rolling['mean']:,.2f} ± " in capsys.readouterr().out

    policy = solved(path)
    frame = desk.table(policy)
    assert frame["expected_volume"].sum() > 0.3, "what is lost was bought and never sold"
    assert frame["expected_inventory"].iloc[-1] == pytest.approx(0, abs=1e-6)
    (line,) = desk.plot_expected_inventory(policy).axes[0].lines
    assert line.get_ydata().tolist() == [0, *frame["expected_inventory"]]


@pytest.mark.slow
def test_a_fixing_and_nested_periods_keep_each_dates_figures():
    days, forward = js.schedule("2026-10-15", "2027-02-28")[::20], np.arange(3.0, 10.0)
    contract = js.Swing(
        days,
        js.Fixing(js.fixing_dates(days)),
        (0, 1),
        periods={"month": (0, 1), "quarter": (1, 2)},
        valuation_date="2026-08-21",
    )
    method = js.ProductTree(sizes=12, strike_size=9)
    policy = js.policy(contract, js.GaussianFactors(0.7, 4.0), js.Market(forward), method=method)
    frame = desk.table(policy)
    assert frame["forward"].tolist() == forward.tolist()
    assert frame["fixing"].tolist() == list(map(str, js.fixing_dates(days)))
    axes = desk.plot_exercise_boundary(policy).axes[0]
    assert axes.get_title().endswith(
        "above the trigger\n(at the expected period openings and strikes)"
    )
    assert axes.collections[0].get_array().count() >= 4
