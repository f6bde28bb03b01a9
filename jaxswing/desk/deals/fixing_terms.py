"""A deal's strike, if it is fixed on an index, and what that index has observed."""

import datetime as dt
import inspect
from pathlib import Path
from typing import NamedTuple, TypeAlias, TypedDict, cast

import numpy as np

from jaxswing.aliases import Date, ObservedPrices
from jaxswing.contracts.fixing import Fixing
from jaxswing.desk.deals import toml_values as values
from jaxswing.desk.deals.model_file import check_keys
from jaxswing.desk.deals.timing_terms import is_named, listed_dates, own_holidays
from jaxswing.desk.deals.toml_values import Dates, Toml, within
from jaxswing.desk.files import read_history
from jaxswing.desk.files.messages import advice_as, in_table
from jaxswing.errors import InputError
from jaxswing.market import calendar, lead_times

KEYS = ("fixing", "first_month", "holidays", "observations", "of", "slope", "spread", "values")
FIXINGS = '"month_ahead", "month_before", a formula such as "6-0-3", or a date for each delivery'
HISTORY_OPTIONS = tuple(inspect.signature(read_history).parameters)[1:]

PastFixings: TypeAlias = dict[str, float] | list[float] | float | None


class Past(TypedDict):
    """What is known of the index, under the names that `remaining` takes."""

    fixings: PastFixings
    observed: ObservedPrices | None


class IndexDates(NamedTuple):
    fixings: Dates
    observations: list[Dates] | None

    @property
    def first(self) -> np.datetime64:
        return min(x.min() for x in (self.fixings, *(self.observations or ())) if x.size)


def fixing_table(table: Toml) -> Toml | None:
    """The strike's table, if it is that of a fixing and not one of prices by period."""
    strike = table.get("strike")
    if isinstance(strike, dict) and strike.keys() & KEYS:
        check_keys(strike, KEYS, "strike", required=["fixing"])
        return strike
    for key in sorted(table.keys() & {"fixings", "observed"}):
        raise InputError(f'{key}: the strike is no fixing, such as {{ fixing = "month_ahead" }}')
    return None


def index_dates(table: Toml, dates: Dates, day_start: dt.time) -> IndexDates | None:
    if (terms := fixing_table(table)) is None:
        return None
    given, observations = terms["fixing"], None
    if "observations" in terms:
        lists = values.typed("strike.observations", terms["observations"], list, "lists of dates")
        observations = [
            calendar.as_dates(field, values.dates(field, days))
            for field, days in ((f"strike.observations[{k}]", x) for k, x in enumerate(lists))
        ]
    formula = lead_times.MONTH_BEFORE if is_named(given, "month before") else given
    if not (isinstance(formula, str) and lead_times.FORMULA.fullmatch(formula)):
        if "first_month" in terms:
            raise InputError('strike.first_month: only a formula such as "6-0-6" has one')
        if is_named(given, "month ahead"):
            holidays = own_holidays("strike", terms, table)
            fixings = lead_times.fixing_dates(dates, holidays=holidays, day_start=day_start)
            return IndexDates(fixings, observations)
        found = listed_dates("strike.fixing", given, FIXINGS)
        if "holidays" in terms:
            raise InputError('strike.holidays: only "month_ahead" and formulas have holidays')
        return IndexDates(found, observations)
    if observations is not None:
        raise InputError(f"strike.observations: fixing = {given!r} sets them; give only one")
    if "of" not in terms and not is_named(given, "month before"):
        raise InputError('strike.of: missing; a formula may average "index", "spot" or "forward"')
    options = {"holidays": own_holidays("strike", terms, table), "day_start": day_start}
    with within("strike.", formula="fixing"):
        options |= {"formula": formula, "first_month": terms.get("first_month")}
        helpers = lead_times.fixing_dates, lead_times.observation_dates
        return IndexDates(*(helper(dates, **options) for helper in helpers))  # type: ignore[arg-type]


def fixing(table: Toml, days: Dates, index: IndexDates, past: Past | None) -> Fixing:
    terms = fixing_table(table)
    assert terms is not None
    return Fixing(
        index.fixings,
        values.amount_by_date("strike.spread", terms.get("spread", 0.0), days),
        observations=index.observations,
        of=values.text("strike.of", terms.get("of", "forward")),
        slope=values.amount_by_date("strike.slope", terms.get("slope", 1.0), days),
        values=past and past["fixings"],
        observed=past and past["observed"],
    )


def values_key(table: Toml) -> str:
    """The key that holds the values of past fixings."""
    if "values" not in (fixing_table(table) or {}):
        return "fixings"
    if "fixings" in table:
        raise InputError("fixings: give either these or strike.values")
    return "strike.values"


def past_of(table: Toml, folder: Path, today: Date, index: IndexDates | None) -> Past:
    field = values_key(table)
    given = (fixing_table(table) or {}).get("values", table.get("fixings"))
    fixings: PastFixings = None
    if isinstance(given, dict):
        fixings = {_day(field, k, "fixing"): values.number(f"{field}.{k}", given[k]) for k in given}
    elif given is not None:
        fixings = values.numbers(field, given)
    observed = table.get("observed")
    if isinstance(observed, str) or (isinstance(observed, dict) and "file" in observed):
        assert index is not None
        return Past(fixings=fixings, observed=_history(observed, folder, index.first, today))
    return Past(
        fixings=fixings, observed=None if observed is None else _prices("observed", observed)
    )


def _prices(field: str, given: object) -> ObservedPrices:
    table = values.typed(field, given, dict, "prices by date, or the name of a file")
    found = {}
    for day, x in table.items():
        read = _prices if isinstance(x, dict) else values.number
        found[_day(field, day, "observation")] = read(f"{field}.{day}", x)
    return cast(ObservedPrices, found)


def _day(field: str, key: str, kind: str) -> str:
    # NumPy would read 2026-10 as its first day.
    if len(key) < len("2026-09-30"):
        raise values.mismatch(field, f"the date of each {kind}, such as 2026-09-30", key)
    return values.date(field, key)


def _history(given: str | Toml, folder: Path, first: np.datetime64, today: Date) -> ObservedPrices:
    """A file may run on past the valuation date, and those prices are not known yet."""
    table: Toml = {"file": given} if isinstance(given, str) else given
    check_keys(table, ("file", *HISTORY_OPTIONS), "observed")
    options = {key: value for key, value in table.items() if key != "file"}
    for key in options.keys() - {"day_start"}:
        values.file_option("observed", key, options[key])
    path = values.beside(folder, "observed.file", table["file"])
    with within("observed: "), advice_as(in_table("observed", str(table["file"]))):
        dates, prices, _ = read_history(path, **options)  # type: ignore[arg-type]
    known = (dates >= first) & (dates <= calendar.as_date("valuation_date", today))
    return dict(zip(dates[known].tolist(), prices[known].tolist(), strict=True))
