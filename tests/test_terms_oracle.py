"""The oracle behind tests/data/terms.json and states.json, on its quickest cases."""

import subprocess
import sys

import pytest

from tests import terms_moves
from tests import terms_oracle as oracle
from tests.paths import ROOT

CASES = {case["name"]: case for case in oracle.CASES}


def test_the_command_passes_a_case_of_each_file():
    assert oracle.main(["three years, both banks", "a cycle a week"]) == 0


def test_the_command_fails_a_wrong_figure(monkeypatch, capsys):
    case = CASES["a cycle a week"]
    monkeypatch.setitem(case, "premium", case["premium"] + 2 * case["uncertainty"])
    assert oracle.main([case["name"]]) == 1
    assert "DIFFERS" in capsys.readouterr().out


def test_the_inventory_grid_agrees_with_whole_units_on_flat_ratchets(monkeypatch):
    terms = {"days": [1, 2, 4, 4.5, 9], "forward": [20, 19, 21, 23, 20], "capacity": 8}
    terms |= {"opening": 3, "closing": [0, 8], "closing_price": 19.0, "holding_cost": 0.01}
    whole = CASES["step ratchets"] | terms | {"injection": 2, "withdrawal": 3}
    flat = whole | {"injection": {"kind": "linear", "inventory": [0, 8], "rate": [2, 2]}}
    monkeypatch.setattr(terms_moves, "INVENTORIES", 32)
    assert oracle.premium(flat) == pytest.approx(oracle.premium(whole), rel=1e-12)


def test_the_oracle_imports_nothing_from_jaxswing():
    script = "import sys, tests.terms_oracle; print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    loaded = {name.split(".")[0] for name in done.stdout.split()}
    assert "scipy" in loaded and not loaded & {"jaxswing", "jax"}, done.stderr
