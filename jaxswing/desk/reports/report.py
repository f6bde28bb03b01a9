"""Results as plain data and as text. The names in the data are those of the JSON report."""

import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxswing.contracts.base import AbstractContract
from jaxswing.contracts.swing.contract import Swing
from jaxswing.desk.deals.method_table import method_as_table
from jaxswing.desk.deals.model_file import WRAPPERS
from jaxswing.desk.files import Source
from jaxswing.market.curve import ForwardCurve
from jaxswing.methods.least_squares.method import LeastSquares
from jaxswing.pricing.valuation import Valuation
from jaxswing.risk.greeks import Greeks
from jaxswing.risk.standard_errors import scatter

AMOUNTS = ("premium", "error", "swap", "option", "intrinsic", "extrinsic", "volume_error")
SHOWN_PRODUCTS = 400  # a year of days, but not of hours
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
        fields[f"{name}_by_product"] = product_deltas(greeks, field) if is_quoted else None
    by_date = dict(zip(date_names(contract), plain(greeks.delta), strict=True))
    return fields | {"delta_by_date": by_date}


def product_deltas(greeks: Greeks, field: str = "forward") -> dict[str, float]:
    curve = getattr(greeks.market, field)
    assert isinstance(curve, ForwardCurve)
    return dict(zip(curve.products, np.asarray(curve.quotes).tolist(), strict=True))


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


def as_text(report: dict[str, Any], valuation: Valuation, sources: Sequence[Source] = ()) -> str:
    """The JSON report for a reader, with fewer digits and without the delta of each date."""
    method = ", ".join(f"{key} = {json.dumps(value)}" for key, value in report["method"].items())
    lines = [
        f"{report['name']}: {report['dates']:,} dates from {report['first_date']} to "
        f"{report['last_date']}, valued on {report['valuation_date']}",
        f"method: {method}",
        *map(str, sources),
        "",
        str(valuation),
    ]
    if rolling := report.get("rolling_intrinsic"):
        paths = f"a standard error, on {rolling['paths']:,} paths"
        lines += [
            "",
            "from the best fixed plan to the best policy",
            _line("intrinsic", report["intrinsic"]),
            _line("rolling", rolling["mean"], f"± {_figure(rolling['error'])} ({paths})"),
            _line("premium", report["premium"], f"± {_figure(report['error'])}"),
        ]
    if bounds := report.get("bounds"):
        lines += ["", f"bounds on {bounds['paths']:,} paths, with their standard errors"]
        lines += [
            _line(side, bounds[side], f"± {_figure(bounds[f'{side}_error'])}")
            for side in ("lower", "upper")
        ]
        if bounds.get("grid_error"):
            lines.append(
                _line("grid error", bounds["grid_error"], "(by which the upper bound is raised)")
            )
    if greeks := report.get("greeks"):
        errors = greeks.get("standard_errors", {})
        single = flat({k: x for k, x in greeks.items() if "_by_" not in k and x is not errors})
        lines += ["", "sensitivities" + ", with their standard errors" * bool(errors)]
        lines += [_line(k, x, _give_or_take(errors, k) + unit(k)) for k, x in single.items()]
        for name, *_ in DELTAS[: 1 + ("index_delta" in greeks)]:
            lines += _delta_lines(name, greeks, errors.get(f"{name}_by_month", {}))
    return "\n".join(lines)


def _delta_lines(name: str, greeks: dict[str, Any], errors: dict[str, float]) -> list[str]:
    title, months = name.replace("_", " "), greeks[f"{name}_by_month"]
    lines = ["", f"{title} by month"]
    lines += [_line(month, delta, _give_or_take(errors, month)) for month, delta in months.items()]
    products = {key: d for key, d in (greeks[f"{name}_by_product"] or {}).items() if d != 0}
    if len(products) > SHOWN_PRODUCTS:
        lines += ["", f"{len(products):,} products have a {title}; --json lists them"]
    elif products and products.keys() != months.keys():
        lines += ["", f"{title} by product"]
        lines += [_line(product, delta) for product, delta in products.items()]
    return lines


def unit(name: str) -> str:
    return (UNITS | INDEX_UNITS).get(name.partition("[")[0], "per 1.0 of the parameter")


def _give_or_take(errors: dict[str, float], name: str) -> str:
    return f"± {_figure(errors[name])} " if name in errors else ""


def _line(name: str, number: float | None, note: str = "") -> str:
    return f"  {name} {_figure(number):>{max(26 - len(name), 0)}} {note}".rstrip()


def _figure(number: float | None) -> str:
    if number is None or not math.isfinite(number):
        return "not finite"
    return f"{number:,.2f}" if abs(number) >= 10 or number == 0 else f"{number:.4g}"
