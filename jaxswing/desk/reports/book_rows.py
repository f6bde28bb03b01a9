"""The rows of a book's results, and their total."""

import math
from typing import Any

from jaxswing.desk.reports import report
from jaxswing.desk.reports.text import SHOWN_PRODUCTS
from jaxswing.market.curve import ForwardCurve
from jaxswing.risk.greeks import Greeks

# Beside a deal's terms, "strike" and "rate" would read as inputs.
RENAMED = {"strike": "strike_delta", "rate": "rate_delta"}
# The columns that go by period or by product, and those that go by date of delivery.
MONTHLY, BY_PRODUCT = ("delta ", "index_delta "), ("product_delta ", "index_product_delta ")
NOMINATED = "nominate ", "trigger ", "withdraw_trigger "
UNSUMMED = "premium", "position", "position_value"

Row = dict[str, Any]


def valued(position: float, premium: float) -> Row:
    return {"premium": premium, "position": position, "position_value": position * premium + 0.0}


def figures(position: float, greeks: Greeks) -> Row:
    """All but `position_value` are the holder's."""
    single, market = report.flat(report.sensitivities(greeks, repricing=False)), greeks.inputs[2]
    row = valued(position, float(greeks.premium)) | {
        RENAMED.get(k, k): x for k, x in single.items()
    }
    for title, deltas in zip(MONTHLY, (greeks.bucket_delta, greeks.index_delta), strict=True):
        row |= {f"{title}{month}": delta for month, delta in deltas("month").items()}
    for title, field in zip(BY_PRODUCT, ("forward", "index"), strict=True):
        curve = getattr(market, field)
        if isinstance(curve, ForwardCurve) and len(curve.products) <= SHOWN_PRODUCTS:
            row |= {title + name: delta for name, delta in greeks.product_delta(field).items()}
    return row


def total(rows: list[Row]) -> Row:
    """Each figure times its row's position. `premium` stays empty, so its column still sums."""
    priced = [row for row in rows if "premium" in row]
    names = dict.fromkeys(name for row in priced for name in row)
    summed = [name for name in names if name not in UNSUMMED and not name.startswith(NOMINATED)]
    found: Row = {"position_value": math.fsum(row["position_value"] for row in priced)}
    return found | {k: math.fsum(x["position"] * x.get(k, 0.0) for x in priced) for k in summed}


def as_columns(rows: list[Row]) -> dict[str, list[Any]]:
    """A priced deal has no delta outside its own months, which is 0 and not unknown."""
    every = dict.fromkeys(
        ["premium", "position", "position_value", *(k for row in rows for k in row)]
    )
    products = [k for k in every if k.startswith(BY_PRODUCT) and any(row.get(k) for row in rows)]
    dated = [k for k in every if k.startswith(NOMINATED)]
    single = [k for k in every if not k.startswith(MONTHLY + BY_PRODUCT + NOMINATED)]
    names = [*single, *sorted(k for k in every if k.startswith(MONTHLY)), *products]
    names += sorted(dated, key=lambda name: name.partition(" ")[2])

    def entry(row: Row, name: str) -> Any:
        is_zero = "position_value" in row and name.startswith(MONTHLY + BY_PRODUCT)
        return row.get(name, 0.0 if is_zero else None)

    return {name: [entry(row, name) for row in rows] for name in names}
