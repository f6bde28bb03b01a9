"""Converged premiums and derivatives, from fine uniform grids with the exact Gaussian kernel."""

import json
from pathlib import Path

import numpy as np

import jaxswing as js

REFERENCES = {
    case["name"]: case
    for case in json.loads((Path(__file__).parent / "data" / "references.json").read_text())
}


def reference(name):
    """The contract, model and market of a reference case."""
    case = REFERENCES[name]
    contract = js.Swing(
        np.array(case["days"]) / 365,
        strike=case["strike"],
        per_date=case["per_date"],
        total=case["total"],
        side=case["side"],
        penalty=case.get("penalty"),
    )
    model = js.GaussianFactors(case["sigma"], case["alpha"], case["correlation"])
    return contract, model, js.Market(case["forward"], case["rate"])


def days(count, first=0):
    return np.arange(first, first + count) / 365
