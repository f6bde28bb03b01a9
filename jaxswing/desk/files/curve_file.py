"""A forward curve from a file."""

import datetime as dt
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, cast

from jaxswing.aliases import Date, FilePath, Holidays, PeakHours, ShapeWeights
from jaxswing.desk.files import cell_contents as cells
from jaxswing.desk.files.layout.header import read_table
from jaxswing.desk.files.layout.table import Row, Selection, Table
from jaxswing.desk.files.roles import headings, load_columns, rows, series, time_columns
from jaxswing.desk.files.roles.headings import HEADINGS
from jaxswing.desk.files.roles.price_column import price_column as find_price_column
from jaxswing.desk.files.roles.wide_tables import deliveries_into_rows, hours_into_rows
from jaxswing.desk.files.shape_file import read_shape
from jaxswing.desk.files.sources import record
from jaxswing.desk.files.values import intervals, quote_checks
from jaxswing.desk.files.values.deliveries import read_deliveries
from jaxswing.desk.files.values.moments import TimeOptions, time_options
from jaxswing.errors import InputError, warn
from jaxswing.market.calendar import as_date
from jaxswing.market.clock import time_zone
from jaxswing.market.curve import ForwardCurve
from jaxswing.market.delivery import Delivery, find_delivery
from jaxswing.market.futures_codes import proven_roots
from jaxswing.market.loads import LOAD_NAME, UNKNOWN_PEAK, Block, Load, Peak, as_peak
from jaxswing.market.products import Product

LAYOUT = "encoding", "delimiter", "sheet", "header_row", "decimal", "date_order"

CurveOption = str | int | bool | dt.time | PeakHours | ShapeWeights | FilePath | Holidays | None

_hours_zone: ContextVar[str | None] = ContextVar("hours_zone", default=None)


def read_curve(
    path: FilePath,
    valuation_date: Date,
    *,
    smooth: bool = False,
    peak: PeakHours | None = None,
    shape: ShapeWeights | FilePath | None = None,
    holidays: Holidays = (),
    select: Selection | None = None,
    trade_date: Date | None = None,
    price_column: str | None = None,
    delivery_column: str | None = None,
    start_column: str | None = None,
    end_column: str | None = None,
    hour_column: str | None = None,
    ends: str | None = None,
    period: str | None = None,
    stamp: str | None = None,
    timezone: str | None = None,
    file_timezone: str | None = None,
    day_start: dt.time | str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    sheet: str | None = None,
    header_row: int | None = None,
) -> ForwardCurve:
    """The forward curve in a CSV, xlsx or JSON file, with its products in order of delivery.

    Rows with no price are left out. No option is needed unless the file is ambiguous, and then the
    error names the one to set. The last six options are those of `read_table`.

    Args:
        path: the file.
        valuation_date: the date from which the curve's times are counted.
        smooth: as for `ForwardCurve`.
        peak: the peak hours, such as ("08:00", "20:00"). Base, peak and off-peak quotes then make
            one hourly curve.
        shape: as for `ForwardCurve`, or a file of the weights.
        holidays: as for `ForwardCurve`.
        select: the rows to use, such as `{"hub": "TTF"}`.
        trade_date: one of several trade dates in the file.
        price_column: the heading of the prices.
        delivery_column: the heading of the deliveries.
        start_column: the heading of their starts, in place of `delivery_column`.
        end_column: the heading of their ends.
        hour_column: the heading of the hours, where the dates have none.
        ends: whether end dates are "inclusive" or "exclusive".
        period: what a lone date stands for: its "day", "month", "quarter" or "year", or for an
            expiry the "next month".
        stamp: whether a time marks the "start" or the "end" of its hour.
        timezone: the market's zone, such as "Europe/Berlin".
        file_timezone: the zone that the times are written in, whatever the file says.
        day_start: when a delivery day starts, such as "06:00" for gas.

    Examples:
        >>> read_curve("examples/clean.csv", "2026-08-21").products[:2]
        ('2026-10', '2026-11')
    """
    today = as_date("valuation_date", valuation_date).item().date()
    options = time_options(
        timezone,
        day_start=day_start,
        stamp=stamp,
        ends=ends,
        period=period,
        file_timezone=file_timezone,
    )
    table = _table(
        path,
        encoding=encoding,
        delimiter=delimiter,
        sheet=sheet,
        header_row=header_row,
        decimal=decimal,
        date_order=date_order,
    )
    hours = None if peak is None else as_peak(peak)
    by_load = [load_columns.loads_into_rows] if hours and not table.has(price_column or "") else []
    reshapes = by_load if price_column else [hours_into_rows, *by_load, deliveries_into_rows]
    table = rows.market_rows(table, select, *reshapes)
    table, timing = time_columns.delivery_timing(table, delivery_column, start_column, end_column)
    table, timing = time_columns.with_hour(table, timing, hour_column, lone=True)
    table = rows.one_trade_date(table, trade_date, timing.taken)
    price = _price_column(table, price_column, timing, joined=hours is not None)
    table, skipped = rows.priced(table, price)
    if timing.end is None:
        table, when = series.bare_deliveries(table, timing.when, joined=hours is not None)
        timing = timing._replace(when=when, spent=(timing.when, *timing.spent))
    quotes, loads = _quotes(table, timing, price, options, today, joined=hours is not None)
    if hours is None and loads in ({Load.PEAK}, {Load.OFF_PEAK}):
        chosen = LOAD_NAME.search(f"{select} {price_column} {sheet}") is not None
        load = Load.PEAK if Load.PEAK in loads else Load.OFF_PEAK
        hours = _one_load(table.source, load, chosen=chosen, shaped=shape is not None)
    if isinstance(shape, str | os.PathLike):
        shape = read_shape(shape)
    try:
        curve = ForwardCurve(
            quotes,
            valuation_date,
            smooth=smooth,
            day_start=day_start,
            timezone=(timezone or _hours_zone.get()) if hours or shape is not None else None,
            peak=hours,
            shape=shape,
            holidays=holidays,
        )
    except InputError as error:
        raise type(error)(f"{table.source}: {error}") from None
    quote_checks.warn_of_disagreements(table.source, curve)
    record("curve", table, timing.roles("delivery") | {"price": price}, skipped)
    return curve


def read_curves(
    path: FilePath, *, select: Selection | None = None, **options: CurveOption
) -> list[ForwardCurve]:
    """The curve of each trade date in a file, in date order. The options are `read_curve`'s.

    A file with no column of trade dates holds one curve, whose date is in its name, as in
    "ng-2026-11-02.csv".
    """
    layout = {name: options[name] for name in LAYOUT if name in options}
    table = rows.market_rows(_table(path, **layout), select)
    headed = headings.trade_date_columns(table)
    found = headings.holding(table, headed, cells.is_moment) or headed
    named = re.findall(r"(?<!\d)\d{4}-\d\d-\d\d(?!\d)", os.path.basename(path))
    if "trade_date" in options:
        raise InputError("trade_date: every trade date is read, so leave it out")
    if not found and len(named) != 1:
        raise InputError(
            f"{table.source}: no column holds trade dates; head one 'Trade date', or put the date "
            "in the file's name, as in 2026-11-02.csv"
        )
    by_day: dict[dt.date, list[Row]] = {}
    for row in table.rows:
        day = table.date(row, found[0]) if found else as_date(table.source, named[0]).item().date()
        if day is None:
            raise table.error(row, found[0], "the trade date is missing")
        by_day.setdefault(day, []).append(row)
    parts = ((cast(FilePath, table.keep(by_day[day])), day) for day in sorted(by_day))
    return [read_curve(part, day, **options) for part, day in parts]  # type: ignore[arg-type]


def _table(source: FilePath | Table, **layout: Any) -> Table:
    """`read_curves` reads its file once, and passes each day's rows in the place of a path."""
    return source if isinstance(source, Table) else read_table(source, **layout, expect=HEADINGS)


@contextmanager
def hours_in(timezone: str | None) -> Iterator[None]:
    """Read the hours of curves on this clock, unless they are given a `timezone` of their own.

    A deal passes its contract's zone in this way, because a curve of days must not be moved by it.
    """
    token = _hours_zone.set(timezone)
    try:
        yield
    finally:
        _hours_zone.reset(token)


def _price_column(
    table: Table, given: str | None, timing: time_columns.Timing, *, joined: bool
) -> str:
    try:
        return find_price_column(table, given, timing.taken, doubtful={"spot"})
    except InputError as error:
        if joined or len({load for _, load in load_columns.load_columns(table).values()}) < 2:
            raise
        joining = f"or to make one hourly curve of them, {series.ask_for_peak()}"
        raise InputError(f"{error}; {joining}") from None


def _one_load(source: str, load: Load, *, chosen: bool, shaped: bool) -> Peak | None:
    """The hours to assume for a series of one load, each of whose days stands for that load."""
    cause = f"{source}: the quotes are all {load.label.lower()}, and say nothing of other hours"
    if shaped:
        raise InputError(f"{cause}; {series.ask_for_peak()}")
    if load == Load.OFF_PEAK or not chosen:
        warn(f"{cause}, but each is read as its whole day's price; {series.ask_for_peak()}")
    return UNKNOWN_PEAK if load == Load.PEAK else None


def _quotes(
    table: Table,
    timing: time_columns.Timing,
    price: str,
    options: TimeOptions,
    today: dt.date,
    *,
    joined: bool,
) -> tuple[dict[str | Product, float], set[Load | None]]:
    """The price of each product, in order of delivery, and the loads that the file names."""
    # A period says that the dates are not hours, whatever their times of day.
    hours = intervals.intraday_rows(table, timing) if options.period is None else table.keep(())
    within_days = {id(row) for row in hours.rows}
    days = table.keep(row for row in table.rows if id(row) not in within_days)
    taken = [*timing.taken, price]
    series.require_one(table, taken, "curves", hourly=joined or bool(hours.rows))
    quote_checks.require_one_currency(table, price)
    spans = read_deliveries(days, timing, options, today)
    loads = load_columns.row_loads(days, price, joined=joined)
    if hours.rows and not joined and set(loads) - {None, Load.BASE}:
        cause = "peak or off-peak products stand beside single hours"
        raise InputError(f"{table.source}: {cause}; {series.ask_for_peak()}")
    products: list[Product] = [
        Block(*span, load) if joined and load is not None and load != Load.BASE else span
        for span, load in zip(spans, loads, strict=True)
    ]
    series.require_one_root(days, timing.when)
    quote_checks.refuse_spreads(days, timing.when, today, price)
    if hours.rows:
        if options.zone is None and (zone := _hours_zone.get()):
            options = options._replace(zone=time_zone(zone))
        products += intervals.read_intervals(hours, timing, options)
    table = table.keep([*days.rows, *hours.rows])
    found = series.one_row_each(table, products, timing.taken, price, "curves", joined=joined)
    series.warn_of_others(table, taken, "curves", hourly=joined or bool(hours.rows))

    quote_checks.warn_of_placeholders(days, price)

    roots = proven_roots(str(row.cells[timing.when]) for row in days.rows)
    quotes: dict[str | Product, float] = {}
    base = " Base" * any(isinstance(product, Block) for product in found)
    for product in sorted(found, key=_order):
        key: str | Product = product
        if isinstance(product, Delivery | Block):
            # Keep the file's spelling where it stands alone, so that deltas come under that name.
            text, span = str(found[product].cells[timing.when]), Delivery(*product[:2])
            key = text if find_delivery(text, None, today, roots) == span else span.label
            key += f" {product.load.label}" if isinstance(product, Block) else base
        quotes[key] = table.number(found[product], price) or 0.0
    return quotes, set(loads)


def _order(product: Product) -> tuple[dt.date, bool, dt.date, dt.date, int]:
    start, end = product[:2]
    if isinstance(start, dt.datetime):
        return start.date(), False, start, end, 0
    return start, True, start, end, -(product.load if isinstance(product, Block) else Load.BASE)
