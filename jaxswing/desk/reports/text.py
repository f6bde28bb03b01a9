"""The JSON report for a reader: fewer digits, a trader's units, and no delta for each date."""

import json
import math
import textwrap
from typing import Any

from jaxswing.desk.deals.deal_file import Deal
from jaxswing.desk.reports.report import DELTAS, flat, unit
from jaxswing.desk.units import Units, labelled
from jaxswing.market.calendar import DAYS_PER_YEAR
from jaxswing.pricing.valuation import Valuation
from jaxswing.risk.hedge import Hedge

SHOWN_PRODUCTS = 400  # a year of days, but not of hours
# The figures that a trader reads in another unit than the JSON's: the divisor, and that unit.
TRADERS = {
    "theta": (DAYS_PER_YEAR, "per day"),
    "vega": (100, "per volatility point"),
    "index.sigma": (100, "per volatility point"),
}


def as_text(report: dict[str, Any], valuation: Valuation, deal: Deal) -> str:
    units, (volume, meaning) = deal.units, deal.contract.nominal_volume
    method = ", ".join(f"{key} = {json.dumps(value)}" for key, value in report["method"].items())
    lines = [
        f"{report['name']}: {report['dates']:,} dates from {report['first_date']} to "
        f"{report['last_date']}, valued on {report['valuation_date']}",
        f"method: {method}",
        *map(str, deal.sources),
        *units_line(units),
        "",
        str(valuation),
    ]
    if volume:
        per_unit = f"{units.price or 'per unit'} of {meaning}, {volume:,.10g} {units.unit or ''}"
        lines.append(line("per unit", valuation.premium / volume, per_unit))
    if deal.position != 1:
        lines.append(f"{'position':<11}{deal.position:>18,.10g} times the holder's figures")
        lines.append(
            f"  {'value':<9}{report['position_value']:>z18,.2f} {units.currency or ''}".rstrip()
        )
    if fair := report.get("fair_strike"):
        found = f"fair {fair['term']} {fair['value']:.6g} {units.price or ''}".rstrip()
        lines += ["", f"{found}, at which the premium is {fair['premium']:,.10g}"]
    if slopes := report.get("volume_slopes"):
        lines += [
            "",
            labelled(f"what one more {units.unit or 'unit'} of each term adds", units.currency),
        ]
        lines += [_slope_line(name, **slope) for name, slope in slopes.items()]
    if rolling := report.get("rolling_intrinsic"):
        paths = f"a standard error, on {rolling['paths']:,} paths"
        lines += [
            "",
            "from the best fixed plan to the best policy",
            line("intrinsic", report["intrinsic"]),
            line("rolling", rolling["mean"], f"± {_figure(rolling['error'])} ({paths})"),
            line("premium", report["premium"], f"± {_figure(report['error'])}"),
        ]
    if bounds := report.get("bounds"):
        lines += ["", f"bounds on {bounds['paths']:,} paths, with their standard errors"]
        lines += [
            line(side, bounds[side], f"± {_figure(bounds[f'{side}_error'])}")
            for side in ("lower", "upper")
        ]
        if bounds.get("grid_error"):
            lines.append(
                line("grid error", bounds["grid_error"], "(by which the upper bound is raised)")
            )
    if greeks := report.get("greeks"):
        errors = greeks.get("standard_errors", {})
        single = flat({k: x for k, x in greeks.items() if "_by_" not in k and x is not errors})
        lines += [
            "",
            "sensitivities"
            + " of the holder" * (deal.position != 1)
            + ", with their standard errors" * bool(errors),
        ]
        lines += sensitivity_lines(single, units, errors)
        for name, *_ in DELTAS[: 1 + ("index_delta" in greeks)]:
            lines += _delta_lines(name, greeks, errors.get(f"{name}_by_month", {}), units)
    return "\n".join(lines)


def units_line(units: Units) -> list[str]:
    named = zip(("amounts", "volumes"), units, strict=True)
    return [", ".join(f"{what} in {name}" for what, name in named if name)] * any(units)


def sensitivity_lines(
    figures: dict[str, float], units: Units, errors: dict[str, float]
) -> list[str]:
    lines = []
    for name, figure in figures.items():
        divisor, per = TRADERS.get(name.partition("[")[0], (1, unit(name)))
        error = f"± {_figure(errors[name] / divisor)} " if name in errors else ""
        currency = f"{units.currency} " if units.currency and per.startswith("per") else ""
        lines.append(line(name, figure / divisor, error + currency + per))
    return lines


def hedge_text(hedge: Hedge, units: Units) -> str:
    title = labelled("hedge of the position", units.unit)
    return f"\n{title}, with risks as one day's standard deviation\n" + textwrap.indent(
        str(hedge), "  "
    )


def _slope_line(
    name: str,
    above: float | None,
    below: float | None,
    error: float | None,
    step: float,
    is_corner: bool,
) -> str:
    notes = [f"± {_figure(error)}"] * bool(error is None or error)
    if above is None:
        notes = ["the terms allow no more"]
    if is_corner and below is not None:
        notes.append(f"(a corner: the last unit adds {_figure(below)})")
    notes += [f"(means over {step:.4g} units)"] * bool(step)
    return line(name, above, " ".join(notes)).replace("not finite", "      none", above is None)


def product_lines(title: str, deltas: dict[str, float]) -> list[str]:
    deltas = {product: delta for product, delta in deltas.items() if delta != 0}
    if len(deltas) > SHOWN_PRODUCTS:
        return ["", f"{title}: {len(deltas):,} products have one, which are too many to print"]
    return ["", title, *(line(product, delta) for product, delta in deltas.items())] * bool(deltas)


def _delta_lines(
    name: str, greeks: dict[str, Any], errors: dict[str, float], units: Units
) -> list[str]:
    volume = units.unit if name == "delta" else None
    title, months = name.replace("_", " "), greeks[f"{name}_by_month"]
    lines = ["", labelled(f"{title} by month", volume)]
    lines += [line(month, delta, _give_or_take(errors, month)) for month, delta in months.items()]
    products = {key: d for key, d in (greeks[f"{name}_by_product"] or {}).items() if d != 0}
    if len(products) > SHOWN_PRODUCTS:
        lines += ["", f"{len(products):,} products have a {title}; --json lists them"]
    elif products and products.keys() != months.keys():
        lines += product_lines(labelled(f"{title} by product", volume), products)
    return lines


def _give_or_take(errors: dict[str, float], name: str) -> str:
    return f"± {_figure(errors[name])} " if name in errors else ""


def line(name: str, number: float | None, note: str = "") -> str:
    return f"  {name} {_figure(number):>{max(26 - len(name), 0)}} {note}".rstrip()


def _figure(number: float | None) -> str:
    if number is None or not math.isfinite(number):
        return "not finite"
    return f"{number:,.2f}" if abs(number) >= 10 or number == 0 else f"{number:.4g}"
