"""When a deal's volumes are nominated, and its invoices are paid."""

import datetime as dt
from typing import TypedDict

from jaxswing.aliases import Date, Times
from jaxswing.desk.deals import toml_values as values
from jaxswing.desk.deals.model_file import check_keys
from jaxswing.desk.deals.toml_values import Dates, Toml, within
from jaxswing.errors import InputError
from jaxswing.market import calendar, lead_times
from jaxswing.market.delivery import words

NOMINATIONS = '"day_ahead", "business_day_ahead", or a list with a date for each delivery'


class Timing(TypedDict):
    """The arguments that every kind of contract takes."""

    valuation_date: Date
    day_start: dt.time
    payment: Times | None
    nomination: Dates | None
    nominated: float | list[float] | None
    volume_steps: int | None


def payments(table: Toml, dates: Dates, day_start: dt.time) -> Times | None:
    payment = table.get("payment")
    if payment is None:
        return None
    if isinstance(payment, dict):
        check_keys(payment, ("day", "months_after"), "payment", required=["day"])
        with within("payment."):
            return calendar.payment_dates(dates, **payment, day_start=day_start)
    if isinstance(payment, list):
        return values.dates("payment", payment)
    if not calendar.is_dated(payment):
        raise values.mismatch("payment", "{ day = 20 }, a date, or one date per delivery", payment)
    return values.date("payment", payment)


def nominations(table: Toml, dates: Dates, day_start: dt.time) -> Dates | None:
    given, field = table.get("nomination"), "nomination"
    if given is None:
        if "nominated" in table:
            raise InputError("nominated: the contract has no nomination")
        return None
    terms: Toml = {}
    if isinstance(given, dict):
        check_keys(given, ("calendar", "holidays"), field, required=["calendar"])
        terms, given, field = given, given["calendar"], "nomination.calendar"
    if is_named(given, "business day ahead"):
        holidays = own_holidays("nomination", terms, table)
        return lead_times.business_day_ahead(dates, holidays=holidays, day_start=day_start)
    if is_named(given, "day ahead"):
        found = lead_times.day_ahead(dates, day_start=day_start)
    else:
        found = listed_dates(field, given, NOMINATIONS)
    if "holidays" in terms:
        raise InputError('nomination.holidays: only "business_day_ahead" has holidays')
    return found


def is_named(given: object, name: str) -> bool:
    return isinstance(given, str) and words(given) == name


def listed_dates(field: str, given: object, expected: str) -> Dates:
    if type(given) in (dt.date, dt.datetime):
        given = [given]
    if not isinstance(given, list) or not given:
        raise values.mismatch(field, expected, given)
    return calendar.as_dates(field, values.dates(field, given))


def own_holidays(field: str, terms: Toml, table: Toml) -> list[Date]:
    if table.get("holidays") and "holidays" not in terms:
        raise InputError(
            f"{field}.holidays: missing; the contract's holidays are days with no delivery, so "
            "list those that are no business days too, or give []"
        )
    return values.dates(f"{field}.holidays", terms.get("holidays", []))
