"""The values of a deal file: their types, and terms that change with the date."""

import datetime as dt
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Shaped

from jaxswing.contracts.storage.rate_dates import split_key
from jaxswing.desk.deals.model_file import check_keys
from jaxswing.errors import InputError
from jaxswing.market.calendar import as_date
from jaxswing.market.delivery import parse_delivery

Dates = Shaped[np.ndarray, " dates"]
Span = Shaped[np.ndarray, "2"]  # a first and a last day
Toml: TypeAlias = dict[str, object]
Value = TypeVar("Value")

_FILE_OPTIONS = {
    "smooth": (bool, "true or false"),
    "header_row": (int, "a row number"),
    "select": (dict, 'values by column, such as { hub = "TTF" }'),
}


@contextmanager
def within(prefix: str, **renamed: str) -> Iterator[None]:
    """Say where an error arose, and call the API's fields by the file's names for them."""
    try:
        yield
    except InputError as error:
        field, colon, cause = str(error).partition(":")
        raise type(error)(f"{prefix}{renamed.get(field, field)}{colon}{cause}") from None


def mismatch(field: str, expected: str, value: Any) -> InputError:
    shown = str(value).lower() if isinstance(value, bool | dt.date | dt.time) else repr(value)
    return InputError(f"{field}: expected {expected}, got {shown:.80}")


def typed(field: str, value: Any, kind: type, expected: str) -> Any:
    """`value` if it is exactly of this type, so that true is no number."""
    if type(value) is not kind:
        raise mismatch(field, expected, value)
    return value


def text(field: str, value: Any) -> str:
    return typed(field, value, str, "text in quotes")


def number(field: str, value: Any) -> float:
    if type(value) not in (int, float) or value != value:
        raise mismatch(field, "a number", value)
    try:
        return float(value)
    except OverflowError:
        raise InputError(f"{field}: the number is too large") from None


def integer(field: str, value: object) -> int:
    return typed(field, value, int, "a whole number")


def optional(read: Callable[[str, object], Value], table: Toml, key: str) -> Value | None:
    return read(key, table[key]) if key in table else None


def file_option(field: str, key: str, value: object) -> None:
    """Check the type of a reader's option, in the table `field`."""
    typed(f"{field}.{key}", value, *_FILE_OPTIONS.get(key, (str, "text in quotes")))


def numbers(field: str, value: Any) -> float | list[float]:
    """One number, or a list of them."""
    if isinstance(value, list):
        return [number(f"{field}[{i}]", item) for i, item in enumerate(value)]
    return number(field, value)


def beside(folder: Path, field: str, name: Any) -> Path:
    """A path that is relative to the deal file."""
    name = text(field, name)
    if "\0" in name:
        raise mismatch(field, "the name of a file", name)
    return folder / os.path.expanduser(name)


def date(field: str, value: Any) -> Any:
    """`value` unchanged, because a schedule tells a whole day from its midnight."""
    as_date(field, value)
    return value


def dates(field: str, value: Any) -> list[Any]:
    items = typed(field, value, list, "a list of dates such as [2026-12-25]")
    return [date(f"{field}[{i}]", item) for i, item in enumerate(items)]


def pair(
    field: str,
    value: Any,
    names: tuple[str, str] = ("minimum", "maximum"),
    read: Callable[[str, Any], object] = number,
) -> tuple:
    """Two numbers, from a list or by name. One that a table leaves out is None."""
    if isinstance(value, dict):
        check_keys(value, names, field)
        return tuple(read(f"{field}.{n}", value[n]) if n in value else None for n in names)
    if not isinstance(value, list) or len(value) != 2:
        raise mismatch(field, f"[{', '.join(names)}]", value)
    return tuple(read(f"{field}[{i}]", item) for i, item in enumerate(value))


def number_by_name(field: str, value: Any) -> float | dict[str, float]:
    """One number, or a table of them."""
    if isinstance(value, dict):
        return {key: number(f"{field}.{key}", item) for key, item in value.items()}
    return number(field, value)


def amount_by_date(field: str, value: Any, days: Dates) -> Any:
    """One number, a list with one per date, or a table by period."""
    return _by_period(field, value, days, number) if type(value) is dict else numbers(field, value)


def bounds_by_date(field: str, value: Any, days: Dates) -> list[Float[np.ndarray, " dates"]]:
    """The minimum and the maximum of each date, from one pair or from pairs by period."""

    def both(field: str, value: Any) -> tuple:
        if None in (bounds := pair(field, value)):
            raise mismatch(field, "both a minimum and a maximum", value)
        return bounds

    if isinstance(value, dict):
        if not value.keys() & {"minimum", "maximum"}:
            return list(_by_period(field, value, days, both).T)
        check_keys(value, ("minimum", "maximum"), field, required=("minimum", "maximum"))
        value = [value["minimum"], value["maximum"]]
    if not isinstance(value, list) or len(value) != 2:
        raise mismatch(field, "[minimum, maximum], or a table of these by period", value)
    sides = [amount_by_date(f"{field}[{i}]", side, days) for i, side in enumerate(value)]
    for side in sides:
        if np.shape(side) not in ((), days.shape):
            raise InputError(
                f"{field}: expected one number or one per date ({days.size}), got {len(side)}"
            )
    return [np.broadcast_to(side, days.shape).copy() for side in sides]


def inside(
    field: str, period: Any, days: Dates, span: Span | None = None
) -> Bool[np.ndarray, " dates"]:
    """Which of the contract's dates fall on a day, or in a period such as "Q1 2027"."""
    whole = days.astype("datetime64[D]")
    start, end = _span(field, period, whole) if span is None else span
    found = (whole >= start) & (whole <= end)
    if not found.any():
        raise InputError(
            f"{field}: {period} holds none of the contract's dates ({whole[0]} to {whole[-1]})"
        )
    return found


def running(table: Toml, days: Dates) -> Float[np.ndarray, " dates"]:
    """0 on the dates of an outage, and 1 on the others."""
    found = np.ones(days.shape)
    for period in typed("outages", table.get("outages", []), list, "a list of days"):
        found[inside("outages", period, days)] = 0.0
    return found


def _span(field: str, period: Any, days: Dates) -> Span:
    if type(period) not in (str, dt.date):
        raise mismatch(field, 'a day, or a period such as "Q1 2027"', period)
    with within("", delivery=field):
        return np.array(parse_delivery(str(period), near=days[0].item()), "datetime64[D]")


def _by_period(
    field: str, table: dict[str, Any], days: Dates, read: Callable[[str, Any], Any]
) -> Float[np.ndarray, "dates ..."]:
    keys = period_keys(field, table, days)
    values = {key: read(f"{field}.{key}", value) for key, value in table.items()}
    return np.array([values[key] for key in keys])


def key_spans(field: str, table: Toml, days: Dates) -> dict[str, Span]:
    """The days of each key but the default. A "from" lasts until the next one."""
    whole, spans = days.astype("datetime64[D]"), {}
    for key in table:
        if key != "default":
            try:
                spans[key] = _span(field, split_key(key)[1], whole)
            except InputError as error:
                raise InputError(f"{error}; or use default") from None
    starts = {key: span[0] for key, span in spans.items() if split_key(key)[0] == "from"}
    for key, start in starts.items():
        ends = [other - np.timedelta64(1, "D") for other in starts.values() if other > start]
        spans[key][1] = min(ends, default=max(start, whole.max()))
    return spans


def period_keys(field: str, table: Toml, days: Dates) -> list[str]:
    """For each date, the key of the shortest period that holds it, or else the default."""
    whole, spans = days.astype("datetime64[D]"), key_spans(field, table, days)
    names = ["default", *sorted(spans, key=lambda key: spans[key][0] - spans[key][1])]
    chosen = np.full(days.shape, 0 if "default" in table else -1)
    for index, key in enumerate(names[1:], 1):
        covered, (start, end) = inside(field, key, days, spans[key]), spans[key]
        for rival in (names[i] for i in np.unique(chosen[covered]) if i > 0):
            first, last = spans[rival]
            if start < first or end > last or (start, end) == (first, last):
                raise InputError(
                    f"{field}: {rival} and {key} share {max(start, first)}, and neither lies "
                    "inside the other; split them so that one applies"
                )
        chosen[covered] = index
    if (chosen < 0).any():
        raise InputError(
            f"{field}: no period holds {whole[chosen < 0][0]}; add one, or add a default"
        )
    return [names[index] for index in chosen]
