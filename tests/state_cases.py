"""The reference cases of waiting periods, tables, cycle limits and long agreements."""

import json

import numpy as np

import jaxswing as js
from tests.paths import DATA

STATES = {case["name"]: case for case in json.loads((DATA / "states.json").read_text())}
OTHER_KEYS = {"kind", "name", "days", "forward", "sigma", "alpha", "rate"}
OTHER_KEYS |= {"premium", "uncertainty", "published"}


def state_case(name, **changes):
    """The contract, model and market of a case."""
    case = STATES[name]
    terms = {key: value for key, value in case.items() if key not in OTHER_KEYS}
    for key in terms.keys() & {"periods", "max_injected"}:
        terms[key] = [(start / 365, end / 365, *bounds) for start, end, *bounds in terms[key]]
    if "year_ends" in terms:
        terms["year_ends"] = np.array(terms["year_ends"]) / 365
    if case["kind"] in ("waiting", "agreement"):
        terms["per_date"] = (0, 1)
    product = {
        "waiting": js.Swing,
        "custom": js.CustomContract,
        "cycles": js.Storage,
        "agreement": js.SupplyAgreement,
    }[case["kind"]]
    contract = product(np.array(case["days"]) / 365, **terms | changes)
    model = js.GaussianFactors(case["sigma"], case["alpha"])
    return contract, model, js.Market(case["forward"], case["rate"])
