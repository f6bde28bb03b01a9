"""The reference stores, agreements, nominations and fixings, as contracts."""

import itertools
import json

import numpy as np
from scipy.special import ndtr

import jaxswing as js
from tests.paths import DATA

TERMS = {case["name"]: case for case in json.loads((DATA / "terms.json").read_text())}
STORE_TERMS = (
    *("capacity", "opening", "closing", "injection", "withdrawal", "injection_cost"),
    *(
        "withdrawal_cost",
        "injection_fuel",
        "withdrawal_fuel",
        "loss",
        "holding_cost",
        "closing_price",
    ),
)


def price(*deal, **options):
    return float(js.price(*deal, **options))


def real(name, **changes):
    """The contract, model and market of a case."""
    case = TERMS[name]
    times = np.array(case["days"]) / 365

    def given(*names):
        found = {name: case[name] for name in names if name in case}
        return {
            k: js.Ratchets(**v) if isinstance(v, dict) else v for k, v in found.items()
        } | changes

    def years(name):
        return np.array(case[name]) / 365

    if case["kind"] == "storage":
        contract = js.Storage(times, **given(*STORE_TERMS))
    elif case["kind"] == "agreement":
        terms = given("strike", "annual", "take_or_pay", "make_up", "carry_forward")
        contract = js.SupplyAgreement(times, per_date=(0, 1), year_ends=years("year_ends"), **terms)
    elif case["kind"] == "nominated":
        terms = {"nomination": years("nomination")} | given("strike", "total")
        contract = js.Swing(times, per_date=(0, 1), **terms)
    else:
        contract = js.Swing(
            times, js.Fixing(years("fixing"), case["spread"]), (0, 1), **given("total")
        )
    scale = js.DeliveryScale(times, case["scales"]) if "scales" in case else None
    model = js.GaussianFactors(case["sigma"], case["alpha"], delivery_scale=scale)
    return contract, model, js.Market(case["forward"], case["rate"])


GAS_YEAR, VALUED = js.schedule("2026-10-01", "2027-09-30"), np.datetime64("2026-08-21")
YEARS, FIXED = (
    (days - VALUED) / np.timedelta64(365, "D") for days in (GAS_YEAR, js.fixing_dates(GAS_YEAR))
)
# The table of docs/accuracy.md.
MONTH_AHEAD_MODELS = [
    ([0.7], [4.0], 0.0),
    ([0.5], [1.0], 0.0),
    ([0.5], [0.0], 0.0),
    ([0.36, 1.11], [0.21, 5.4], -0.11),
    ([0.3, 1.0], [0.0, 30.0], 0.0),
    ([0.4, 0.4], [0.0, 3.0], 0.3),
]


def month_ahead_year(total=None):
    strike = js.Fixing(js.fixing_dates(GAS_YEAR))
    return js.Swing(GAS_YEAR, strike, (0, 1), total, valuation_date=VALUED)


def month_ahead_strip(sigma, alpha, correlation=0.0, *, times=YEARS, fixings=FIXED):
    """Its premium on a flat curve of 20: Black's formula, averaged over each fixing's state."""
    sigma, alpha = np.array(sigma), np.maximum(alpha, 1e-12)
    speeds, dim = alpha[:, None] + alpha, len(sigma)

    def covariance(span):
        return np.where(np.eye(dim), 1.0, correlation) * -np.expm1(-speeds * span) / speeds

    points, weights = np.polynomial.hermite_e.hermegauss(60)
    scores = np.array(list(itertools.product(points, repeat=dim)))
    weights = np.prod(list(itertools.product(weights / weights.sum(), repeat=dim)), axis=1)
    premium = 0.0
    for fixing in np.unique(fixings):
        waits = times[fixings == fixing] - fixing
        loadings = sigma * np.exp(-np.outer(waits, alpha)) @ np.linalg.cholesky(covariance(fixing))
        forward = 20 * np.exp(scores @ loadings.T - (loadings**2).sum(axis=1) / 2)
        strike = forward.mean(axis=1, keepdims=True)
        deviation = np.sqrt([sigma @ covariance(wait) @ sigma for wait in waits])
        d1 = np.log(forward / strike) / deviation + deviation / 2
        premium += weights @ (forward * ndtr(d1) - strike * ndtr(d1 - deviation)).sum(axis=1)
    return premium
