"""The [contract] table of a deal. Errors name keys without the table."""

import datetime as dt
from pathlib import Path
from typing import Any

import numpy as np

from jaxswing.aliases import Date
from jaxswing.desk.deals import fixing_terms, purchase_terms, store_terms, timing_terms, under_way
from jaxswing.desk.deals import toml_values as values
from jaxswing.desk.deals.fixing_terms import IndexDates, Past
from jaxswing.desk.deals.model_file import check_keys
from jaxswing.desk.deals.timing_terms import Timing
from jaxswing.desk.deals.toml_values import Dates, Toml, within
from jaxswing.desk.deals.under_way import Contract
from jaxswing.errors import InputError
from jaxswing.market import calendar, clock

SCHEDULE_KEYS = ("start", "end", "frequency", "holidays", "peak")
COMMON_KEYS = (
    *("type", *SCHEDULE_KEYS, "timezone", "day_start", "dates", "outages"),
    *("payment", "nomination", "nominated", "volume_steps"),
)
PURCHASE_KEYS = (
    "strike",
    "per_date",
    "per_hour",
    "take_or_pay",
    "periods",
    "taken",
    "taken_in_period",
    "fixings",
    "observed",
)
OWN_KEYS = {
    "swing": (*PURCHASE_KEYS, "side", "total", "penalty", "waiting", "waiting_left"),
    "storage": (
        *(*store_terms.BY_DATE, "injection", "withdrawal", "ratchets", "max_injected"),
        *("opening", "closing", "closing_price", "inventory", "injected", "injected_in_period"),
    ),
    "agreement": (
        *(*PURCHASE_KEYS, "annual", "year_ends", "make_up", "carry_forward"),
        *("make_up_expiry", "banks", "bank_levels"),
    ),
}
STRIKE_FIELDS = "fixing", "observations", "of", "slope", "spread"
REQUIRED_KEYS = {"swing": ("strike",), "storage": ("capacity",), "agreement": ("strike", "annual")}


def contract_from_table(table: Toml, valuation_date: Date, folder: Path = Path()) -> Contract:
    """The contract, or what is left of it on `valuation_date`. Files are relative to `folder`."""
    kind = _kind(table)
    dates = _dates(table, day_start_of(table))
    today = calendar.as_date("valuation_date", valuation_date)
    if dates.max() < today:
        raise InputError(
            f"{'dates' if 'dates' in table else 'end'}: the last date, {dates.max()}, is before "
            f"the valuation date, {valuation_date}"
        )
    so_far = "inventory" if kind == "storage" else "taken"
    if so_far not in table and (
        dates.min() < today
        or table.keys() & {"taken_in_period", "waiting_left", "injected", "injected_in_period"}
    ):
        raise InputError(
            f"{so_far}: missing; it is needed to value the contract on {valuation_date}, "
            f"because its first date is {dates.min()}"
        )
    names = {"times": "dates"} | {key: f"strike.{key}" for key in STRIKE_FIELDS}
    if "per_hour" in table:
        names["per_date"] = "per_hour"
    with under_way.advice_in_toml(fixing_terms.values_key(table)), within("", **names):
        index = fixing_terms.index_dates(table, dates, day_start_of(table))
        past = fixing_terms.past_of(table, folder, valuation_date, index)
        if so_far not in table:
            return _original(kind, table, dates, valuation_date, folder, index, past)
        contract = _original(kind, table, dates, valuation_date, folder, index, None)
        return under_way.remaining(contract, table, valuation_date, past)


def _original(
    kind: str,
    table: Toml,
    dates: Dates,
    today: Date,
    folder: Path,
    index: IndexDates | None,
    past: Past | None,
) -> Contract:
    """The whole contract. If `remaining` is to be told the `past`, it is dated before all of it."""
    day_start, has_past = day_start_of(table), past is None
    nominations = timing_terms.nominations(table, dates, day_start)
    first = min(np.min(x) for x in (dates, nominations, index and index.first) if x is not None)
    rewinds = has_past and first < calendar.as_date("valuation_date", today)
    timing = Timing(
        valuation_date=first if rewinds else today,
        day_start=day_start,
        payment=timing_terms.payments(table, dates, day_start),
        nomination=nominations,
        nominated=None if has_past else under_way.nominated(table),
        volume_steps=values.optional(values.integer, table, "volume_steps"),
    )
    if kind == "storage":
        return store_terms.storage(table, dates, folder, timing)
    days = calendar.delivery_days(dates, day_start)
    if index is None:
        strike = values.amount_by_date("strike", table["strike"], days)
    else:
        strike = fixing_terms.fixing(table, days, index, past)
    if kind == "swing":
        return purchase_terms.swing(table, dates, strike, timing)
    banks = [0.0 if has_past or held is None else held for held in under_way.banks(table)]
    return purchase_terms.agreement(table, dates, strike, banks, timing)


def _kind(table: Toml) -> str:
    kind = table.get("type", "swing")
    if not isinstance(kind, str) or kind not in OWN_KEYS:
        raise values.mismatch("type", '"swing", "storage" or "agreement"', kind)
    for key in table:
        owners = [f'"{name}"' for name, keys in OWN_KEYS.items() if key in keys]
        if owners and key not in OWN_KEYS[kind]:
            raise InputError(
                f"{key}: a key of type = {' or '.join(owners)}, and this is "
                f"{'an' if kind == 'agreement' else 'a'} {kind} contract"
            )
    check_keys(table, (*COMMON_KEYS, *OWN_KEYS[kind]), "", required=REQUIRED_KEYS[kind])
    return kind


def day_start_of(table: dict[str, Any]) -> dt.time:
    start = table.get("day_start")
    daily_hours = "per_hour" in table and str(table.get("frequency")) not in calendar.STEPS
    # To count a day's hours, any start will do, and no hour has to be put in a day.
    if daily_hours and isinstance(start, dt.time) and (start.hour >= 12 or start.second):
        return dt.time()
    return clock.as_day_start(start)


def _dates(table: dict[str, Any], day_start: dt.time) -> Dates:
    if "timezone" in table:
        clock.time_zone(values.text("timezone", table["timezone"]))
    if "dates" in table:
        for key in SCHEDULE_KEYS:
            if key in table:
                raise InputError(f"{key}: give either dates, or a schedule from start to end")
        days = calendar.as_dates("dates", values.dates("dates", table["dates"]))
        if not days.size:
            raise InputError("dates: expected at least one date, got none")
        whole = days.astype("datetime64[D]")
        return whole if (whole == days).all() else days
    for key in ("start", "end"):
        if key not in table:
            raise InputError(f"{key}: missing; give start and end, or a list of dates")
    return calendar.schedule(
        values.date("start", table["start"]),
        values.date("end", table["end"]),
        values.text("frequency", table.get("frequency", "daily")),
        holidays=values.dates("holidays", table.get("holidays", [])),
        timezone=table.get("timezone"),
        peak=table.get("peak"),
        day_start=day_start,
    )
