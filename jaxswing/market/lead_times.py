"""The usual calendars of nominations, of fixings and of their observations."""

import datetime as dt
import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Shaped

from jaxswing.aliases import Dates, Holidays
from jaxswing.checks import whole_number
from jaxswing.errors import InputError
from jaxswing.market.calendar import as_dates, closed_days, delivery_days
from jaxswing.market.clock import as_day_start

DAY, MONTH = np.timedelta64(1, "D"), np.timedelta64(1, "M")
MONTH_BEFORE = "1-0-1"
FORMULA = re.compile(r"(\d\d?)[-/., ](\d\d?)[-/., ](\d\d?)", re.ASCII)


class Formula(NamedTuple):
    """A price formula, in months."""

    averaged: int
    lag: int
    held: int


def day_ahead(dates: Dates, *, day_start: dt.time | str | None = None) -> Shaped[np.ndarray, "..."]:
    """For each delivery, the day before its own. Pass it as `nomination=`.

    With a `day_start`, the small hours are nominated with the gas day that they belong to.

    Examples:
        >>> str(day_ahead("2026-11-02"))
        '2026-11-01'
    """
    return _days(dates, day_start) - DAY


def business_day_ahead(
    dates: Dates, *, holidays: Holidays = (), day_start: dt.time | str | None = None
) -> Shaped[np.ndarray, "..."]:
    """For each delivery, the last business day before its own. Pass it as `nomination=`.

    A weekend and the Monday after it are nominated on Friday, and so on around `holidays`.

    Examples:
        >>> str(business_day_ahead("2026-11-02"))
        '2026-10-30'
    """
    return _business_day_before(_days(dates, day_start), holidays)


def fixing_dates(
    dates: Dates,
    *,
    formula: str = MONTH_BEFORE,
    first_month: int | None = None,
    holidays: Holidays = (),
    day_start: dt.time | str | None = None,
) -> Shaped[np.ndarray, "..."]:
    """For each delivery, the last business day before its month. Pass it to `Fixing`.

    With a `formula`, as for `observation_dates`, it is the last before the months of its strike.

    Examples:
        >>> str(fixing_dates("2026-11-17")), str(fixing_dates("2026-11-17", formula="6-0-3"))
        ('2026-10-30', '2026-09-30')
    """
    resets = _resets(_days(dates, day_start), read_formula(formula), first_month)
    return _business_day_before(resets.astype("datetime64[D]"), holidays)


def observation_dates(
    dates: Dates,
    *,
    formula: str = MONTH_BEFORE,
    first_month: int | None = None,
    holidays: Holidays = (),
    day_start: dt.time | str | None = None,
) -> list[Shaped[np.ndarray, " observations"]]:
    """For each fixing of `fixing_dates`, the business days that it averages. Pass it to `Fixing`.

    Args:
        formula: the months that are averaged, those of the lag after them, and those for which the
            strike then holds, as in "6-0-3" or "3-1-1". The default is the month before.
        first_month: a month, from 1 to 12, in which a new strike starts. Strikes of three months
            go by calendar quarters without it, and longer ones need it.

    Examples:
        >>> [f"{x[0]} to {x[-1]}" for x in observation_dates("2026-11-17", formula="3-1-1")]
        ['2026-07-01 to 2026-09-30']
    """
    terms, closed, found = read_formula(formula), closed_days(holidays), []
    for reset in np.unique(_resets(_days(dates, day_start), terms, first_month)):
        stop = reset - terms.lag * MONTH
        days = np.arange(stop - terms.averaged * MONTH, stop, dtype="datetime64[D]")
        found.append(days[np.is_busday(days, holidays=closed)])
    return found


def read_formula(formula: object) -> Formula:
    parts = FORMULA.fullmatch(formula) if isinstance(formula, str) else None
    if parts is None:
        raise InputError(
            "formula: expected the months averaged, lagged and held, such as '6-0-3', "
            f"got {formula!r:.80}"
        )
    terms = Formula(*map(int, parts.groups()))
    if not terms.averaged or not terms.held or 12 % terms.held:
        raise InputError(
            f"formula: {formula!r} must average a month or more, and hold for 1, 2, 3, 4, 6 or 12"
        )
    return terms


def _resets(
    days: Shaped[np.ndarray, "..."], formula: Formula, first_month: int | None
) -> Shaped[np.ndarray, "..."]:
    """For each day, the first month of its strike."""
    if first_month is None and formula.held not in (1, 3):
        raise InputError(
            f"first_month: needed, because a strike of {formula.held} months may start in January, "
            "or in October as a gas year does; give 1 or 10, or another month"
        )
    first = whole_number("first_month", 1 if first_month is None else first_month, 1, 12)
    months = days.astype("datetime64[M]")
    return months - (months.astype(int) + 1 - first) % formula.held * MONTH


def _days(dates: Dates, day_start: dt.time | str | None) -> Shaped[np.ndarray, "..."]:
    return delivery_days(as_dates("dates", dates), as_day_start(day_start))


def _business_day_before(
    days: Shaped[np.ndarray, "..."], holidays: Holidays
) -> Shaped[np.ndarray, "..."]:
    return np.busday_offset(days - DAY, 0, roll="backward", holidays=closed_days(holidays))
