"""The terms of swings and of supply agreements in a deal."""

import datetime as dt
from typing import TypeAlias

import numpy as np

from jaxswing.aliases import Numbers, Periods, Times
from jaxswing.contracts.agreement.contract import SupplyAgreement
from jaxswing.contracts.fixing import Fixing
from jaxswing.contracts.swing.contract import Swing
from jaxswing.contracts.volumes.bounds import PerDate
from jaxswing.desk.deals import toml_values as values
from jaxswing.desk.deals.model_file import check_keys
from jaxswing.desk.deals.timing_terms import Timing
from jaxswing.desk.deals.toml_values import Dates, Toml
from jaxswing.errors import InputError
from jaxswing.market import calendar

ByYear: TypeAlias = float | list[float]


def swing(table: Toml, dates: Dates, price: Numbers | Fixing, timing: Timing) -> Swing:
    per_date = _per_date(table, dates, timing["day_start"])
    total, penalty = values.optional(values.pair, table, "total"), None
    if "penalty" in table:
        penalty = values.pair("penalty", table["penalty"], ("shortfall", "excess"))
    share = values.optional(values.number, table, "take_or_pay")
    _require_share(table)
    for key in ("penalty", "take_or_pay"):
        if key in table and total is None:
            raise InputError(f"{key}: it applies to the bounds in total, which is missing")
    return Swing(
        dates,
        price,
        per_date,
        total,
        side=values.text("side", table.get("side", "buy")),
        penalty=penalty,
        take_or_pay=share,
        periods=values.optional(_periods, table, "periods"),
        waiting=values.optional(values.integer, table, "waiting"),
        **timing,
    )


def agreement(
    table: Toml, dates: Dates, price: Numbers | Fixing, banks: list[ByYear], timing: Timing
) -> SupplyAgreement:
    carried, share = None, values.numbers("take_or_pay", table.get("take_or_pay", 1.0))
    _require_share(table)
    if "carry_forward" in table:
        carried = _pair_by_year("carry_forward", table["carry_forward"], base=None, limit=None)
    return SupplyAgreement(
        dates,
        price,
        _per_date(table, dates, timing["day_start"]),
        _pair_by_year("annual", table["annual"], minimum=0.0, maximum=np.inf),
        _year_ends(table, calendar.delivery_days(dates, timing["day_start"])),
        take_or_pay=share,
        make_up=values.optional(values.numbers, table, "make_up"),
        make_up_expiry=values.optional(values.integer, table, "make_up_expiry"),
        carry_forward=carried,
        periods=values.optional(_periods, table, "periods"),
        banks=banks,
        bank_levels=values.optional(values.integer, table, "bank_levels"),
        **timing,
    )


def _periods(field: str, given: object) -> Periods:
    named = values.typed(field, given, dict, "{ month = [minimum, maximum] }")
    return {key: values.pair(f"{field}.{key}", pair) for key, pair in named.items()}


def _require_share(table: Toml) -> None:
    given = table.get("take_or_pay", 0)
    if np.max(values.numbers("take_or_pay", given), initial=0) > 10:
        raise values.mismatch("take_or_pay", "a share (0.8 is 80%)", given)


def _pair_by_year(field: str, given: object, **defaults: float | None) -> list[ByYear]:
    """Two terms, each one number or one for each year. One with no default must be given."""
    first, second = defaults
    if isinstance(given, dict):
        check_keys(given, defaults, field, required=[k for k in defaults if defaults[k] is None])
        return [values.numbers(f"{field}.{k}", given.get(k, defaults[k])) for k in defaults]
    if not isinstance(given, list) or len(given) != 2:
        raise values.mismatch(field, f"[{first}, {second}], each a number or a list by year", given)
    if all(isinstance(side, list) and len(side) == 2 for side in given):
        raise InputError(
            f"{field}: each inner list may be a year, or one term of both years; write "
            f"{{ {first} = […], {second} = […] }}"
        )
    return [values.numbers(f"{field}[{i}]", side) for i, side in enumerate(given)]


def _year_ends(table: Toml, days: Dates) -> Times | None:
    given, expected = table.get("year_ends"), 'a list of dates, or "anniversaries"'
    if given is None:
        if days.max() - days.min() >= np.timedelta64(366, "D"):
            raise InputError(f"year_ends: missing, and the dates span over a year; give {expected}")
        return None
    if given != "anniversaries":
        return values.dates("year_ends", values.typed("year_ends", given, list, expected))
    if "dates" in table:
        raise InputError("year_ends: anniversaries count from start; with dates, give a list")
    start, end = (
        calendar.as_date(key, values.date(key, table[key])).astype("M8[D]")
        for key in ("start", "end")
    )
    month = start.astype("M8[M]")
    months = month + np.arange(1, end.item().year - start.item().year + 2).astype("m8[Y]")
    ends = months.astype("M8[D]") + (start - month.astype("M8[D]")) - np.timedelta64(1, "D")
    if end not in ends:
        # The annual terms of a part year are a matter for the contract.
        raise InputError(f"year_ends: {start} to {end} is no whole number of years; give a list")
    return ends[ends <= end]


def _per_date(table: Toml, dates: Dates, day_start: dt.time) -> list[PerDate]:
    days = calendar.delivery_days(dates, day_start)
    if "per_date" in table and "per_hour" in table:
        raise InputError("per_hour: give either per_date or per_hour")
    if "per_hour" in table:
        key, scale = "per_hour", _hours(table, dates, day_start)
    elif "per_date" in table:
        key, scale = "per_date", 1.0
    else:
        raise InputError("per_date: missing; give [minimum, maximum]")
    running = values.running(table, days)
    bounds = values.bounds_by_date(key, table[key], days)
    return [np.where(running, bound * scale, 0.0) for bound in bounds]


def _hours(table: Toml, days: Dates, day_start: dt.time) -> float | PerDate:
    """The hours of delivery that each date stands for."""
    frequency = table.get("frequency")
    if frequency in calendar.STEPS:
        return calendar.STEPS[str(frequency)] / 3600
    if frequency == "monthly" or days.dtype != "datetime64[D]":
        raise InputError("per_hour: each date must be a day or an hour; use per_date")
    if "timezone" not in table:
        raise InputError('timezone: missing; per_hour needs one, such as "Europe/Berlin" or "UTC"')
    given = table.get("day_start")
    start = given if isinstance(given, dt.time) else day_start
    offset = np.timedelta64(60 * start.hour + start.minute, "m")
    return calendar.hours_per_day(days + offset, values.text("timezone", table["timezone"]))
