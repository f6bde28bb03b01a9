"""`jaxswing price` and `jaxswing surface`."""

import dataclasses
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxswing as js
from jaxswing import desk
from jaxswing.desk.cli import main
from jaxswing.desk.commands import price_command
from jaxswing.desk.reports import report
from tests.paths import ROOT

DEAL = str(ROOT / "tests" / "data" / "deal_short.toml")


@pytest.fixture(scope="module")
def deal():
    return desk.read_deal(DEAL)


def call(function, deal, **options):
    return function(deal.contract, deal.model, deal.market, method=deal.method, **options)


def test_the_json_report_keeps_its_names_and_equals_the_library(deal, capsys):
    assert main(["price", DEAL, "--json", "--greeks", "--bounds", "--seed", "3"]) == 0
    out, err = capsys.readouterr()
    found = json.loads(out, parse_constant=pytest.fail)
    assert err == ""
    valuation, greeks = call(js.value, deal), call(js.greeks, deal)
    bounds = call(js.bounds, deal, key=3)
    amounts = "premium error swap option intrinsic extrinsic volume_error volume_steps".split()  # noqa: SIM905
    assert found == {
        "format": 1,
        "name": "Short $1 to $2 _{",
        "valuation_date": "2026-08-21",
        "first_date": "2026-11-25",
        "last_date": "2026-12-06",
        "dates": 12,
        "position": 1,
        "position_value": pytest.approx(valuation.premium),
        "currency": None,
        "unit": None,
        "nominations": [],
        "sources": [
            {
                "content": "curve",
                "file": str(ROOT / "tests" / "data" / "curves" / "clean.csv"),
                "sheet": None,
                "columns": {"delivery": "delivery", "price": "price"},
                "rows": [[2, 13]],
                "skipped_rows": [],
            }
        ],
        **{name: getattr(valuation, name) for name in amounts},
        "method": {"tree": "product", "sizes": [18]},
        "bounds": {
            "lower": bounds.lower,
            "upper": bounds.upper,
            "lower_error": bounds.lower_error,
            "upper_error": bounds.upper_error,
            "paths": 2000,
            "grid_error": 0.0,
            "seed": 3,
        },
        "greeks": {
            "delta": pytest.approx(sum(greeks.delta.tolist())),
            "gamma": float(greeks.gamma),
            "theta": float(greeks.theta),
            "rate": float(greeks.rate),
            "strike": float(greeks.strike),
            "total_minimum": float(greeks.total_slopes[0]),
            "total_maximum": float(greeks.total_slopes[1]),
            "vega": greeks.vega.tolist(),
            "alpha": greeks.alpha.tolist(),
            "correlation": None,
            "delta_by_month": greeks.bucket_delta("month"),
            "delta_by_product": pytest.approx(
                dict.fromkeys(deal.market.forward.products, 0.0) | greeks.bucket_delta("month")
            ),
            "delta_by_date": dict(
                zip(map(str, deal.contract.dates), greeks.delta.tolist(), strict=True)
            ),
        },
    }


@pytest.mark.parametrize(
    "method", [js.ProductTree(sizes=9, jump_size=8), js.VoronoiTree(30, extrapolate=True, seed=2)]
)
def test_the_reported_method_reads_back_as_a_method_table(method, deal, tmp_path):
    valuation = dataclasses.replace(call(js.value, deal), method=method)
    fields = report.plain(report.valuation_fields(valuation))["method"]
    lines = "\n".join(f"{key} = {json.dumps(value)}" for key, value in fields.items())
    text = Path(DEAL).read_text().replace('curve = "curves/clean.csv"', "forward = 3")
    (tmp_path / "deal.toml").write_text(text.replace("sizes = 18", lines))
    assert desk.read_deal(tmp_path / "deal.toml").method == method


def test_every_part_of_a_model_has_its_sensitivities_named(deal):
    factors = js.GaussianFactors([0.1, 0.2], [1.0, 2.0], [[1.0, 0.25], [0.25, 1.0]])
    index = js.IndexedStrike(factors, sigma=0.3, alpha=3.0, correlation=0.4)
    # A gradient has the shape of its model, so a model can stand in for one.
    gradient = js.Spikes(index, intensity=6.0, mean_size=0.7, decay=150.0)
    greeks = call(js.greeks, deal)
    greeks = js.Greeks(dataclasses.replace(greeks.first_order, model=gradient), greeks.inputs)
    figures = report.flat(report.sensitivities(greeks, repricing=False))
    named = {"vega[1]": 0.2, "correlation[0, 1]": 0.5, "index.sigma[0]": 0.3, "spikes.decay": 150}
    assert named.items() <= figures.items()
    assert "correlation[1, 0]" not in figures


def test_json_has_no_nan():
    assert report.plain({"a": np.array([1.0, np.nan]), "b": np.inf}) == {"a": [1, None], "b": None}


def test_the_text_report_with_a_plot_and_a_table(deal, capsys, tmp_path):
    plot, out = tmp_path / "deal.png", tmp_path / "dates.json"
    assert main(["price", DEAL, "--greeks", "--plot", str(plot), "--out", str(out)]) == 0
    text = capsys.readouterr().out
    assert str(call(js.value, deal)) in text
    assert f"{call(js.greeks, deal).bucket_delta()['2026-12']:,.2f}" in text
    assert plot.read_bytes().startswith(b"\x89PNG")
    rows = json.loads(out.read_text())
    assert [row["date"] for row in rows] == list(map(str, deal.contract.dates))
    assert [row["delta"] for row in rows] == call(js.greeks, deal).delta.tolist()
    assert sorted(tmp_path.iterdir()) == [out, plot]


def test_the_tolerance_comes_from_the_flag_or_else_the_deal(monkeypatch, capsys):
    def refuse(*inputs, method, tolerance):
        raise js.TooLargeError(f"tolerance: {tolerance}")

    monkeypatch.setattr(price_command, "value", refuse)
    path = str(ROOT / "tests" / "data" / "deal_v1.toml")
    assert (main(["price", path]), main(["price", path, "--tolerance", "1e-5"])) == (2, 2)
    assert capsys.readouterr().err == "tolerance: 0.01\ntolerance: 1e-05\n"


def test_surface(deal, capsys, tmp_path):
    plot, out = tmp_path / "surface.svg", tmp_path / "surface.json"
    assert main(["surface", DEAL, "--plot", str(plot), "--out", str(out)]) == 0
    rows = {(r["total_minimum"], r["total_maximum"]): r for r in json.loads(out.read_text())}
    assert len(rows) == 13 * 14 // 2
    assert rows[5200, 9200]["premium"] == pytest.approx(call(js.value, deal).premium, rel=1e-10)
    assert "<svg" in plot.read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["price", "absent.toml"], "absent.toml: cannot be read"),
        (["price", DEAL, "--json", "--tolerance", "-1"], "--tolerance: must be above 0"),
        (["price", DEAL, "--tolerance", "nan"], "--tolerance: must be above 0"),
        (["price", DEAL, "--bounds", "--paths", "1"], "--paths: must be at least 2"),
        (["price", DEAL, "--plot", "absent/a.png"], "--plot: cannot write absent/a.png: there is"),
        (["price", DEAL, "--plot", "a.bmp"], "--plot: cannot write a.bmp: the name must end in"),
        (["price", DEAL, "--out", "folder.csv"], "--out: cannot write folder.csv: it is a folder"),
        (["price", "deal.toml", "--out", "clean.csv"], "--out: cannot write clean.csv: it is one"),
        (["surface", DEAL], "surface: give --plot FILE"),
        (["surface", str(ROOT / "examples/storage.toml"), "--out", "a.csv"], "contract.type: "),
        (["calibrate", "--history", "absent.csv", "-o", "a.toml"], "absent.csv: cannot be read"),
    ],
)
def test_bad_input_is_one_line_before_any_work(arguments, message, capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(price_command, "value", lambda *_, **__: pytest.fail("work began"))
    (tmp_path / "folder.csv").mkdir()
    for name in ("deal.toml", "clean.csv"):
        (tmp_path / name).write_bytes((ROOT / "examples" / name).read_bytes())
    assert main(arguments) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert err.startswith(message)


def test_a_fresh_process_is_in_float64_and_quiet_and_loads_no_heavy_library(deal, tmp_path):
    premium = call(js.value, deal).premium  # This also leaves the grids in the cache.
    script = (
        "import runpy, sys\n"
        "try: runpy.run_module('jaxswing', run_name='__main__')\n"
        "finally: assert not {'pandas', 'matplotlib', 'optax', 'openpyxl', 'scipy.special'}"
        " & set(sys.modules)"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, "price", DEAL, "--json"],
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert json.loads(done.stdout)["premium"] == pytest.approx(premium, rel=1e-12)
