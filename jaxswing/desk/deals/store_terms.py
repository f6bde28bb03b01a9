"""The terms of a store in a deal, with ratchets that are typed in or read from a file."""

import inspect
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxswing.contracts.storage.contract import DIRECTIONS, Storage
from jaxswing.contracts.storage.ratchets import KINDS, Ratchets, Rates
from jaxswing.contracts.storage.rate_dates import split_key
from jaxswing.contracts.volumes.bounds import PerDate
from jaxswing.desk.deals import toml_values as values
from jaxswing.desk.deals.model_file import check_keys
from jaxswing.desk.deals.timing_terms import Timing
from jaxswing.desk.deals.toml_values import Dates, Toml, within
from jaxswing.desk.files.messages import advice_as, in_table
from jaxswing.desk.files.ratchet_file import StoreRatchets, Tables, read_ratchets
from jaxswing.errors import InputError, warn
from jaxswing.market import calendar

BY_DATE = (
    *("capacity", "minimum", "injection_cost", "withdrawal_cost"),
    *("injection_fuel", "withdrawal_fuel", "loss", "holding_cost"),
)
TYPED_KEYS = ("inventory", "rate", "kind")
FILE_OPTIONS = [name for name in inspect.signature(read_ratchets).parameters if name != "direction"]
WHOLES = ("capacity", "full_injection", "full_withdrawal")

Rate: TypeAlias = float | Ratchets


class Store(NamedTuple):
    """What the reading of a rate needs to know of its store."""

    days: Dates
    folder: Path
    capacity: float | None  # None if it changes with the date, or has no limit


def storage(table: Toml, dates: Dates, folder: Path, timing: Timing) -> Storage:
    days = calendar.delivery_days(dates, timing["day_start"])
    amounts = {key: values.amount_by_date(key, table[key], days) for key in BY_DATE if key in table}
    sizes = np.unique(amounts["capacity"])
    is_one_size = sizes.size == 1 and 0 <= sizes[0] < np.inf
    store = Store(days, folder, sizes.item() if is_one_size else None)
    running = values.running(table, days)
    injection, withdrawal = (_with_outages(rates, running) for rates in _both_rates(table, store))
    read = values.pair if isinstance(table.get("closing"), list | dict) else values.number
    return Storage(
        dates,
        injection=injection,
        withdrawal=withdrawal,
        opening=values.number("opening", table.get("opening", 0.0)),
        closing=read("closing", table["closing"]) if "closing" in table else None,
        closing_price=values.number("closing_price", table.get("closing_price", 0.0)),
        max_injected=values.optional(values.number_by_name, table, "max_injected"),
        **amounts,
        **timing,
    )


def _both_rates(table: Toml, store: Store) -> list[Rate | list[Rate]]:
    filed = StoreRatchets()
    if "ratchets" in table:
        filed = _read_file("ratchets", table["ratchets"], store, None)
    found: list[Rate | list[Rate]] = []
    for direction, tables in zip(DIRECTIONS, filed, strict=True):
        if tables is not None and direction in table:
            raise InputError(f"{direction}: the file in ratchets has it too; give only one")
        if tables is not None:
            found.append(_on_days("ratchets", tables, store.days))
        elif direction in table:
            found.append(_rates(direction, table[direction], store))
        else:
            lacking = ", and the file in ratchets has no such column" * ("ratchets" in table)
            raise InputError(f"{direction}: missing{lacking}")
    return found


def _rates(field: str, given: object, store: Store) -> Rate | list[Rate]:
    """One rate or table, a list of them with one for each date, or a table of them by period."""
    if isinstance(given, list):
        return [_one_rate(f"{field}[{i}]", item) for i, item in enumerate(given)]
    if not isinstance(given, dict):
        return values.number(field, given)
    if given.keys() & {"file", *TYPED_KEYS}:
        return _period_rates(field, given, store, field, store.days)
    chosen = np.array(values.period_keys(field, given, store.days))
    _warn_of_bare_days(field, given, store.days)
    found = np.empty(store.days.shape, object)
    for key, item in given.items():
        found[chosen == key] = _period_rates(
            f"{field}.{key}", item, store, field, store.days[chosen == key]
        )
    return found.tolist()


def _warn_of_bare_days(field: str, given: Toml, days: Dates) -> None:
    """A day with no "on" or "from" has two readings, unless the next date has a key of its own."""
    spans, whole = values.key_spans(field, given, days), days.astype("datetime64[D]")
    starts = {first for first, _ in spans.values()}
    for key, (first, last) in spans.items():
        following = whole[whole > last][:1]
        if first == last and not split_key(key)[0] and not starts.issuperset(following):
            warn(
                f"{field}: {key} is read as that day alone, but in Python it is from that day on; "
                f'write "on {key}" or "from {key}"'
            )
            return


def _period_rates(
    field: str, given: object, store: Store, direction: str, days: Dates
) -> Rate | list[Rate]:
    if not isinstance(given, dict) or "file" not in given:
        return _one_rate(field, given)
    return _on_days(field, getattr(_read_file(field, given, store, direction), direction), days)


def _one_rate(field: str, given: object) -> Rate:
    if not isinstance(given, dict):
        return values.number(field, given)
    check_keys(given, TYPED_KEYS, field, required=("inventory", "rate"))
    with within(f"{field}."):
        if given.get("kind") not in KINDS:
            if "kind" in given:
                raise values.mismatch("kind", '"step" or "linear"', given["kind"])
            raise InputError('kind: missing; give "step" or "linear"')
        inventory, rate = (
            values.numbers(key, values.typed(key, given[key], list, "a list of volumes"))
            for key in ("inventory", "rate")
        )
        return Ratchets(inventory, rate, given["kind"])


def _read_file(field: str, given: object, store: Store, direction: str | None) -> StoreRatchets:
    if not isinstance(given, dict):
        given = {"file": values.typed(field, given, str, "the name of a file, in quotes")}
    check_keys(given, ("file", *FILE_OPTIONS[1:]), field, required=["file"])
    options = {key: value for key, value in given.items() if key != "file"}
    for key, value in options.items():
        if key in WHOLES:
            values.number(f"{field}.{key}", value)
        else:
            values.file_option(field, key, value)
    options.setdefault("capacity", store.capacity)
    path = values.beside(store.folder, f"{field}.file", given["file"])
    with within(f"{field}: "), advice_as(in_table(field, given["file"])):
        return read_ratchets(path, direction=direction, **options)


def _on_days(field: str, tables: Tables, days: Dates) -> Rate | list[Rate]:
    """The table of each delivery day, so that it changes when the gas day does."""
    if isinstance(tables, Ratchets):
        return tables
    starts, listed = np.array(list(tables), "datetime64[D]"), list(tables.values())
    held = np.searchsorted(starts, days.astype("datetime64[D]"), "right") - 1
    if (held < 0).any():
        raise InputError(
            f"{field}: the file's first table holds from {starts[0]}, so {days.min()} has none"
        )
    return [listed[index] for index in held]


def _with_outages(rates: Rate | list[Rate], running: PerDate) -> Rates:
    runs = running.tolist()
    listed = rates if isinstance(rates, list) else [rates] * len(runs)
    # Storage itself names a list of the wrong length.
    if all(runs) or len(listed) != len(runs):
        return rates
    return [rate if is_running else 0.0 for rate, is_running in zip(listed, runs, strict=True)]
