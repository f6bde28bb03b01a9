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


def hourly_battery(days, sigma=4.0, **terms):
    """A battery of one cycle a day, on hours with two peaks and some negative prices at noon.

    The peaks are lower at weekends, so a holder would rather move those cycles to other days.
    """
    hours = np.datetime64("2027-01-01T00") + np.arange(24 * days).astype("m8[h]")
    hour, day = np.arange(24 * days) % 24, np.arange(24 * days) // 24
    sun = np.random.default_rng(0).uniform(10, 75, days)[day] * np.exp(-(((hour - 13) / 2.5) ** 2))
    peaks = 28 * np.exp(-(((hour - 8) / 2) ** 2)) + 42 * np.exp(-(((hour - 19) / 2) ** 2))
    peaks *= np.where(np.is_busday(hours.astype("M8[D]")), 1.0, 0.4)
    usual = {"capacity": 4.0, "injection": 1.0, "withdrawal": 1.0, "injection_fuel": 0.13}
    usual["max_injected"] = {"day": (usual | terms)["capacity"]}
    battery = js.Storage(hours, valuation_date="2026-12-31", **usual | terms)
    model = js.GaussianFactors(sigma, 150.0, shift=60.0)
    return battery, model, js.Market(55 + peaks - sun + 6 * np.sin(day), 0.0)


def monthly_agreement(years, scale=(1.0, 12, 28, 250, 320, 40), **terms):
    """Daily years with monthly bounds, and make-up that lasts three years."""
    daily, *monthly, bill, most, make_up = scale
    agreement = js.SupplyAgreement(
        js.schedule("2027-01-01", f"{2026 + years}-12-31"),
        20.0,
        (0, daily),
        (bill, most),
        [f"{2027 + year}-12-31" for year in range(years)],
        valuation_date="2026-12-31",
        **{"make_up": make_up, "make_up_expiry": 3, "periods": {"month": monthly}} | terms,
    )
    return agreement, js.GaussianFactors(0.7, 4.0), js.Market(20.0, 0.03)
