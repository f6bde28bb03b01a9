"""Simulated prices in files, in deals and on the command line."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import jaxswing as js
from jaxswing import desk
from jaxswing.desk.cli import main
from tests.paths import EXAMPLES

SPOT = np.round(3.2 + np.random.default_rng(0).standard_normal((40, 9)).cumsum(axis=1), 3)
DATES = pd.date_range("2026-11-01", periods=9)
NAMES = [f"path {k + 1}" for k in range(40)]


def titled(path):
    table = pd.DataFrame(SPOT, NAMES, DATES.strftime("%d.%m.%Y")).to_csv(sep=";", decimal=",")
    path.write_text(f"Simulated prices\nSeed;7\n\n{table}\nSource: the desk\n", "cp1252")


LAYOUTS = {
    "bare.csv": lambda path: np.savetxt(path, SPOT, delimiter=","),
    "pandas.csv": lambda path: pd.DataFrame(SPOT).to_csv(path),
    "counted.csv": lambda path: pd.DataFrame(SPOT).to_csv(path, index=False),
    "years.csv": lambda path: pd.DataFrame(SPOT, columns=np.arange(1, 10) / 365).to_csv(path),
    "text.csv": lambda path: pd.DataFrame(SPOT, NAMES, [f"t{k}" for k in range(9)]).to_csv(path),
    "dated.csv": lambda path: pd.DataFrame(SPOT, columns=DATES).to_csv(path, index=False),
    "dated.xlsx": lambda path: pd.DataFrame(SPOT, columns=DATES).to_excel(path),
    "indented.xlsx": lambda path: pd.DataFrame(SPOT).to_excel(path, startrow=2, startcol=2),
    "dated_titled.csv": titled,
    "array.npy": lambda path: np.save(path, SPOT),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts(name, tmp_path):
    LAYOUTS[name](tmp_path / name)
    found = desk.read_paths(tmp_path / name, date_order="dmy")
    np.testing.assert_array_equal(found.spot, SPOT)
    assert found.dates == (tuple(DATES.to_pydatetime()) if "dated" in name else None)


def test_a_table_with_dates_down_is_refused_unless_it_is_said_to_be_transposed(tmp_path):
    pd.DataFrame(SPOT.T, DATES, NAMES).to_csv(path := tmp_path / "down.csv")
    with pytest.raises(
        js.InputError, match="transposed, with a row for each date; set transpose=True"
    ):
        desk.read_paths(path)
    found = desk.read_paths(path, transpose=True)
    np.testing.assert_array_equal(found.spot, SPOT)
    assert found.dates == tuple(DATES.to_pydatetime())


def test_strikes_and_features_come_from_files_of_their_own(tmp_path):
    files = {
        "spot": SPOT,
        "strike": 2 * SPOT,
        "two": np.dstack([3 * SPOT, 4 * SPOT]),
        "cut": SPOT[1:],
    }
    spot, strike, two, cut = (tmp_path / f"{name}.npy" for name in files)
    for name, table in files.items():
        np.save(tmp_path / name, table)
    found = desk.read_paths(spot, strike=strike, features=[two, spot])
    np.testing.assert_array_equal(found.strike, 2 * SPOT)
    np.testing.assert_array_equal(found.features, np.dstack([3 * SPOT, 4 * SPOT, SPOT]))
    with pytest.raises(
        js.InputError, match=r"cut.npy: expected the shape of .*\(40, 9\), got \(39"
    ):
        desk.read_paths(spot, strike=cut)


ROWS = pd.DataFrame(SPOT, NAMES, DATES).to_csv().splitlines()


@pytest.mark.parametrize(
    ("message", "lines"),
    [
        (
            "row 4, column 10: a price is missing",
            [*ROWS[:3], ROWS[3].rpartition(",")[0], *ROWS[4:]],
        ),
        ("row 42, column 2: a price is missing", [*ROWS, "path 41" + ",NaN" * 9]),
        ("row 42, column 2: expected a number, got inf", [*ROWS, "path 41" + ",inf" * 9]),
        ("row 42, column 2: expected a number, got 1e999", [*ROWS, "path 41" + ",1e999" * 9]),
        ("row 42, column 3: a price is missing", [*ROWS, "path 41,3.2"]),
        ("'mean' is not named like the paths", [*ROWS, "mean" + ",3.2" * 9]),
        ("headings, and no prices", ROWS[:1]),
        ("2026-11-01.* has 2 columns", [ROWS[0].replace("11-02", "11-01"), *ROWS[1:]]),
        ("can be read in two ways", ["1,234;2,345;3,456"] * 40),
    ],
)
def test_bad_tables(message, lines, tmp_path):
    (path := tmp_path / "bad.csv").write_text("\n".join(lines))
    with pytest.raises(js.InputError, match=message):
        desk.read_paths(path)


@pytest.mark.parametrize(
    ("message", "array"),
    [
        (r"entry \[0, 0\] is nan", SPOT * np.nan),
        ("not a readable .npy file of numbers", np.array([[{}]], object)),
        (r"shape \(paths, dates\), got float64 of shape \(9,\)", SPOT[0]),
        ("transpose it", SPOT.T),
    ],
)
def test_bad_arrays(message, array, tmp_path):
    np.save(path := tmp_path / "bad.npy", array)
    with pytest.raises(js.InputError, match=message):
        desk.read_paths(path)


@pytest.fixture
def deal(tmp_path):
    for name in ("own_paths.toml", "spot_paths.csv"):
        shutil.copy(EXAMPLES / name, tmp_path)
    return tmp_path / "own_paths.toml"


def test_the_command_prices_a_deal_on_its_paths_or_on_others(deal, capsys):
    read = desk.read_deal(deal)
    assert main(["price", str(deal), "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["premium"] == float(js.price(read.contract, read.model, read.market))
    assert found["error"] >= 3 * found["standard_error"] > 0
    assert found["method"]["tree"] == "least_squares" and found["sources"][0]["content"] == "paths"

    modelled = deal.read_text().replace('paths = "spot_paths.csv"', "sigma = 0.7\nalpha = 4.0")
    deal.write_text(f"{modelled}\n[method]\nsizes = 32\n")
    np.save(other := deal.with_name("other.npy"), np.asarray(read.model.spot))
    assert main(["price", str(deal), "--json", "--spot-paths", str(other)]) == 0
    assert json.loads(capsys.readouterr().out)["premium"] == found["premium"]


@pytest.mark.slow
def test_greeks_tables_and_plots_on_paths(deal, capsys):
    files = ["--out", str(deal.with_name("out.csv")), "--plot", str(deal.with_name("plot.png"))]
    assert main(["price", str(deal), "--greeks", *files]) == 0
    assert "with their standard errors" in capsys.readouterr().out
    assert 30_000 < pd.read_csv(files[1]).filter(like="volume").iloc[:, 0].sum() < 80_000
    assert main(["price", str(deal), "--out", str(deal.with_name("spot_paths.csv"))]) != 0


@pytest.mark.parametrize(
    ("message", "model"),
    [
        ("model.sigma: give either paths or a model", 'paths = "spot_paths.csv"\nsigma = 0.7'),
        ("model.paths.spot: missing", 'paths = { strike = "spot_paths.csv" }'),
        ("model.paths: .*cannot be read", 'paths = "none.csv"'),
        ("set transpose = false in paths", 'paths = { spot = "spot_paths.csv", transpose = true }'),
        (
            'method.sizes: not a key of tree = "least_squares"',
            'paths = "spot_paths.csv"\n[method]\nsizes = 9',
        ),
    ],
)
def test_bad_deals(message, model, deal):
    deal.write_text(deal.read_text().replace('paths = "spot_paths.csv"', model))
    with pytest.raises(js.InputError, match=message):
        desk.read_deal(deal)
