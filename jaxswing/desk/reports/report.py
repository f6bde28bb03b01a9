"""Results as plain data. The names in it are those of the JSON report."""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxswing.contracts.base import AbstractContract
from jaxswing.contracts.swing.contract import Swing
from jaxswing.desk.deals.method_table import method_as_table
from jaxswing.desk.deals.model_file import WRAPPERS
from jaxswing.market.curve import ForwardCurve
from jaxswing.methods.least_squares.method import LeastSquares
from jaxswing.pricing.valuation import Valuation
from jaxswing.risk.bumps import Slope
from jaxswing.risk.greeks import Greeks
from jaxswing.risk.hedge import Hedge
from jaxswing.risk.standard_errors import scatter

AMOUNTS = ("premium", "error", "swap", "option", "intrinsic", "extrinsic", "volume_error")
UNITS = {
    "delta": "per 1.0 added to every forward",
    "gamma": "change of delta for the same shift",
    "theta": "per year",
    "rate": "per 1.0 of the interest rate",
    "strike": "per 1.0 added to every strike",
    "total_minimum": "per unit added to the total minimum",
    "total_maximum": "per unit added to the total maximum",
    "vega": "per 1.0 of sigma",
    "alpha": "per 1.0 of alpha",
    "correlation": "per 1.0 of the correlation",
}
# The deltas in each curve: their name, the field of the market, and what sums them by period.
DELTAS = ("delta", "forward", "bucket_delta"), ("index_delta", "index", "index_delta")
INDEX_UNITS = {"index_delta": "per 1.0 added to every forward of the index"}


def valuation_fields(valuation: Valuation) -> dict[str, Any]:
    fields = {name: getattr(valuation, name) for name in (*AMOUNTS, "volume_steps")}
    if isinstance(valuation.method, LeastSquares):
        fields["standard_error"] = valuation.standard_error
    return fields | {"method": method_as_table(valuation.method)}


def sensitivities(greeks: Greeks, *, repricing: bool = True) -> dict[str, Any]:
    """The figures that have no date. Those that the contract or the method lacks are None.

    Without `repricing`, gamma and the total bounds' slopes are None too, and the rest is free.
    """
    contract, figures = greeks.inputs[0], dict.fromkeys(UNITS)
    delta = np.sum(np.asarray(greeks.delta))
    if (points := contract.observed_points) is not None:
        observed = np.sum(np.asarray(greeks.first_order.observed))
        delta += observed * (points.field == "forward")
        figures |= {"index_delta": observed} if points.field == "index" else {}
    figures |= {"delta": delta, "rate": greeks.rate}
    if repricing:
        figures["gamma"] = greeks.gamma
    if contract.cash_terms.tariff.HAS_STRIKE:
        figures["strike"] = np.sum(np.asarray(greeks.strike))
    if isinstance(contract, Swing) and repricing:
        figures["total_minimum"], figures["total_maximum"] = greeks.total_slopes
    if (model := greeks.first_order.model) is not None:
        figures |= {"theta": greeks.first_order.theta, "vega": greeks.vega, "alpha": greeks.alpha}
        if greeks.vega.size > 1:
            figures["correlation"] = greeks.correlation
        for name, (wrapper, keys, _) in reversed(WRAPPERS.items()):
            if isinstance(model, wrapper):
                figures[name] = {key: getattr(model, key) for key in keys}
                model = model.model  # type: ignore[attr-defined]
    return plain(figures)


def greeks_fields(greeks: Greeks) -> dict[str, Any]:
    contract, _, market, _ = greeks.inputs
    fields, errors = sensitivities(greeks), None
    if greeks.batches is not None:
        errors = greeks.standard_errors
        single = scatter([flat(sensitivities(x, repricing=False)) for x in errors.batches])
        fields["standard_errors"] = single
    for name, field, monthly in DELTAS[: 1 + ("index_delta" in fields)]:
        fields[f"{name}_by_month"] = getattr(greeks, monthly)("month")
        if errors is not None:
            fields["standard_errors"][f"{name}_by_month"] = getattr(errors, monthly)("month")
        is_quoted = isinstance(getattr(market, field), ForwardCurve)
        fields[f"{name}_by_product"] = greeks.product_delta(field) if is_quoted else None
    by_date = dict(zip(date_names(contract), plain(greeks.delta), strict=True))
    return fields | {"delta_by_date": by_date}


def date_names(contract: AbstractContract) -> list[str]:
    return [contract.calendar.name(k) for k in range(contract.terms.dates)]


def plain(value: Any) -> Any:
    """`value` in the types of JSON, which has no NaN and no infinity."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if hasattr(value, "dtype"):
        value = np.asarray(value).tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value + 0.0 if math.isfinite(value) else None  # The sum turns −0 into 0.
    return value


def flat(figures: dict[str, Any]) -> dict[str, float]:
    """One number for each name, such as vega[0] and spikes.decay. None is left out."""
    found: dict[str, float] = {}
    for name, figure in figures.items():
        if isinstance(figure, dict):
            found |= flat({f"{name}.{key}": item for key, item in figure.items()})
        elif figure is not None:
            for index, number in np.ndenumerate(np.array(figure, float)):
                # The matrix of correlations is symmetric, and its diagonal cannot move.
                if name != "correlation" or len(index) < 2 or index[0] < index[1]:
                    found[f"{name}{list(index) or ''}"] = float(number)
    return found


def hedge_fields(hedge: Hedge) -> dict[str, Any]:
    return dataclasses.asdict(hedge) | {"remaining": hedge.remaining}


def slope_fields(slopes: dict[str, Slope]) -> dict[str, Any]:
    return {name: x._asdict() | {"is_corner": bool(x.is_corner)} for name, x in slopes.items()}


def unit(name: str) -> str:
    return (UNITS | INDEX_UNITS).get(name.partition("[")[0], "per 1.0 of the parameter")
