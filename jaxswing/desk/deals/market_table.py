"""The [market] table of a deal."""

import datetime as dt
import inspect
from pathlib import Path
from typing import Any, NamedTuple, TypedDict, cast

from jaxswing.aliases import Date, Holidays, PeakHours, ShapeWeights
from jaxswing.desk.deals import toml_values as values
from jaxswing.desk.deals.model_file import check_keys
from jaxswing.desk.deals.toml_values import within
from jaxswing.desk.files.curve_file import hours_in, read_curve
from jaxswing.desk.files.messages import advice_as, in_table
from jaxswing.desk.files.shape_file import read_shape
from jaxswing.desk.files.values.quote_checks import warn_of_disagreements
from jaxswing.errors import InputError
from jaxswing.market.clock import as_day_start
from jaxswing.market.curve import ForwardCurve
from jaxswing.market.discount import DiscountCurve
from jaxswing.market.intraday import Interval
from jaxswing.market.loads import USUAL_PEAK, as_peak
from jaxswing.market.market import Market

CURVE_OPTIONS = tuple(inspect.signature(read_curve).parameters)[2:]
KEYS = ("curve", "forward", "day_start", "rate", "discount", "index", "index_curve")
# Keys of [market] that hold for typed quotes and for a file alike.
SHAPING_KEYS = ("peak", "shape", "holidays")


class Clock(NamedTuple):
    """The contract's clock, which the curve follows unless it is told otherwise."""

    timezone: str | None = None
    day_start: dt.time = dt.time()
    usual_peak: bool = False  # whether the contract leaves its peak hours to the default


class Shaping(TypedDict, total=False):
    peak: PeakHours
    shape: ShapeWeights
    holidays: Holidays


def market_from_table(table: Any, folder: Path, today: Date, clock: Clock) -> Market:
    check_keys(table, (*KEYS, *SHAPING_KEYS), "market")
    if ("curve" in table) == ("forward" in table):
        raise InputError("market: give either curve (a file) or forward (prices)")
    with within("market.", quotes="forward", delivery="forward"):
        forward: ForwardCurve | float | list[float]
        clock = clock._replace(day_start=as_day_start(table.get("day_start", clock.day_start)))
        shaping = _shaping(table, folder, clock)
        if "curve" in table:
            forward = _curve("curve", table["curve"], shaping, folder, today, clock)
        elif isinstance(quotes := table["forward"], dict):
            prices = {key: values.number(f"forward.{key}", price) for key, price in quotes.items()}
            forward = ForwardCurve(
                prices, today, timezone=clock.timezone, day_start=clock.day_start, **shaping
            )
            warn_of_disagreements("market.forward", forward)
        elif shaping:
            raise InputError(f"{next(iter(shaping))}: it needs quotes by product, or a curve file")
        else:
            forward = values.numbers("forward", table["forward"])
        index = _index(table, folder, today)
        if "discount" not in table:
            return Market(forward, _rate("rate", table.get("rate", 0.0)), index=index)
        if "rate" in table:
            raise InputError("rate: give either rate or discount")
        return Market(forward, _discount(table["discount"], today), index=index)


def _index(table: values.Toml, folder: Path, today: Date) -> ForwardCurve | float | None:
    """The second commodity has plain days, whatever the hours of the first."""
    if "index_curve" in table:
        if "index" in table:
            raise InputError("index: give either index_curve (a file) or index (prices)")
        return _curve("index_curve", table["index_curve"], Shaping(), folder, today, Clock())
    quotes = values.optional(values.number_by_name, table, "index")
    if not isinstance(quotes, dict):
        return quotes
    with within("", quotes="index", delivery="index"):
        curve = ForwardCurve(quotes, today)
    warn_of_disagreements("market.index", curve)
    return curve


def _shaping(table: values.Toml, folder: Path, clock: Clock) -> Shaping:
    found = cast(Shaping, {key: table[key] for key in SHAPING_KEYS if key in table})
    if "holidays" in found:
        found["holidays"] = values.dates("holidays", found["holidays"])
    if isinstance(name := found.get("shape"), str):
        with within("shape: "):
            found["shape"] = read_shape(values.beside(folder, "file", name))
    if "peak" in found and as_peak(found["peak"]) != USUAL_PEAK and clock.usual_peak:
        raise InputError(
            "peak: the contract's peak hours are 08:00 to 20:00 on weekdays by default, and these "
            "differ; set peak in [contract] too"
        )
    return found


def _curve(
    field: str, curve: Any, shaping: Shaping, folder: Path, today: Date, clock: Clock
) -> ForwardCurve:
    if not isinstance(curve, dict):
        curve = {"file": values.typed(field, curve, str, "the name of a file, in quotes")}
    check_keys(curve, ("file", *CURVE_OPTIONS), field, required=["file"])
    options = {key: value for key, value in curve.items() if key != "file"}
    for key, value in options.items():
        if key in shaping:
            raise InputError(f"{field}.{key}: [market] has it too; give only one")
        if key not in ("trade_date", "day_start", *SHAPING_KEYS):
            values.file_option(field, key, value)
    with within(f"{field}."):
        options |= shaping | _shaping(curve, folder, clock)
    options.setdefault("day_start", clock.day_start)
    path = values.beside(folder, f"{field}.file", curve["file"])
    with within(f"{field}: "), advice_as(in_table(field, curve["file"])), hours_in(clock.timezone):
        found = read_curve(path, today, **options)
    hourly = any(isinstance(product, Interval) for product in found.deliveries)
    hourly |= "peak" in options or "shape" in options
    if hourly and clock.timezone not in (None, options.get("timezone", clock.timezone)):
        raise InputError(
            f"curve.timezone: the curve's hours must be on the contract's clock, {clock.timezone}; "
            "remove this key"
        )
    return found


def _rate(field: str, value: Any) -> float:
    rate = values.number(field, value)
    if abs(rate) >= 1:
        raise values.mismatch(field, "a fraction between -1 and 1 (0.04 is 4% a year)", value)
    return rate


def _discount(table: Any, today: Date) -> DiscountCurve:
    check_keys(table, ("dates", "rates", "factors"), "discount", required=["dates"])
    with within("discount.", times="dates"):
        given = {}
        for key, read in (("rates", _rate), ("factors", values.number)):
            if key in table:
                items = values.typed(key, table[key], list, "a list with one for each date")
                given[key] = [read(f"{key}[{i}]", item) for i, item in enumerate(items)]
        return DiscountCurve(values.dates("dates", table["dates"]), **given, valuation_date=today)
