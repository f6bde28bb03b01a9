"""An agreement's years and banks, read from its arguments and checked."""

import numpy as np
from jaxtyping import Array, Float

from jaxswing.aliases import Numbers, Times
from jaxswing.checks import require_at_least
from jaxswing.contracts import inputs
from jaxswing.contracts.agreement.grid import AgreementTerms
from jaxswing.contracts.agreement.years import needs_ages, require_ages
from jaxswing.contracts.volumes.bounds import blocks
from jaxswing.contracts.volumes.periods import require_feasible_periods
from jaxswing.contracts.volumes.usable import FirmSum, cut_purchase
from jaxswing.errors import InfeasibleError, InputError, TooLargeError
from jaxswing.market.calendar import as_dates, is_dated
from jaxswing.market.timeline import Calendar
from jaxswing.shapes import AnyArray

MAX_YEARS = 40


def year_stops(
    year_ends: Times | None, times: Float[Array, " dates"], calendar: Calendar
) -> np.ndarray:
    """The number of dates up to the end of each year."""
    dates = len(times)
    if year_ends is None:
        return np.array([dates])
    ends = calendar.years_to("year_ends", year_ends)
    if not ends.size:
        raise InputError("year_ends: expected at least one, got none")
    if ends.size > MAX_YEARS:
        raise TooLargeError(f"year_ends: the limit is {MAX_YEARS} years, got {ends.size:,}")
    if (falls := np.flatnonzero(np.diff(ends) <= 0)).size:
        earlier, later = (calendar.moment(end) for end in ends[falls[0] : falls[0] + 2])
        raise InputError(f"year_ends: must increase, but {earlier} is followed by {later}")
    grace = calendar.rounding(ends)
    stops = np.searchsorted(calendar.host_times(times), ends + grace, "right")
    if calendar.days is not None and is_dated(year_ends):
        # An end with no time of day includes all of that day's hours.
        moments = np.atleast_1d(as_dates("year_ends", year_ends))
        by_day = np.searchsorted(calendar.days, moments.astype("M8[D]"), "right")
        stops = np.where(moments == moments.astype("M8[D]"), by_day, stops)
    if (empty := np.flatnonzero(np.diff(stops, prepend=0) == 0)).size:
        raise InputError(
            f"year_ends: the year that ends on {calendar.moment(ends[empty[0]])} has no dates"
        )
    if stops[-1] < dates:
        raise InputError(
            f"year_ends: the last is {calendar.moment(ends[-1])}, "
            f"so {calendar.name(stops[-1])} is in no year"
        )
    return stops


def checked(volumes: AgreementTerms, calendar: Calendar) -> AgreementTerms:
    opening = volumes.opening
    firm = [FirmSum(*y[:2], -np.inf, y.most - opening * (y.first == 0)) for y in volumes.years]
    volumes = cut_purchase(volumes, calendar, firm, spare=False)
    require_feasible_periods(volumes)
    _require_feasible(volumes, calendar)
    return volumes


def require_periods_in_years(terms: AgreementTerms, calendar: Calendar) -> None:
    year = terms.year_of
    for period in terms.periods:
        if year[period.first] != year[period.stop - 1]:
            end = calendar.name(terms.years[year[period.first]].stop - 1)
            raise InputError(
                f"periods: {period.name} runs past the year that ends on {end}; each period "
                "must lie inside one contract year"
            )


def _require_feasible(volumes: AgreementTerms, calendar: Calendar) -> None:
    least = [blocks(year).low.sum() for year in volumes.by_year()]
    dates = "the dates and their periods" if volumes.periods else "the dates"
    for number, (year, required) in enumerate(zip(volumes.years, least, strict=True), 1):
        name = f"year {number}, which ends on {calendar.name(year.stop - 1)}"
        if year.bill > year.most + volumes.tolerance:
            raise InfeasibleError(
                f"annual: in {name}, the minimum bill {year.bill:.10g} "
                f"is above the maximum {year.most:.10g}"
            )
        if required > year.most + volumes.tolerance:
            raise InfeasibleError(
                f"annual: in {name}, the maximum is {year.most:.10g}, "
                f"but {dates} require at least {required:.10g}"
            )
    year, when = volumes.years[0], "by now to keep the year within its maximum"
    most = year.most - least[0]
    inputs.require_within(
        "taken", volumes.opening, min(0.0, volumes.low.min()), most, when, volumes.tolerance
    )


def require_per_year(field: str, values: AnyArray, years: int) -> None:
    if np.shape(values) not in ((), (years,)):
        raise InputError(
            f"{field}: expected one number or one per year ({years}), got {np.size(values)}"
        )


def read_shortfalls(given: Numbers, expiry: int | None, years: int) -> tuple[float, ...]:
    """What is left of each earlier year's shortfall, from the make-up in `banks`."""
    amounts = inputs.volume_terms("banks", given)
    require_at_least("banks", amounts, 0.0)
    if expiry is None or amounts.ndim != 1:
        amounts = np.array([inputs.one_volume("banks", amounts)])
        if amounts.any() and min(expiry or 1, years) > 1:
            raise needs_ages("banks", expiry)
    else:
        require_ages("banks", amounts, expiry)
    return tuple(amounts.tolist()) or (0.0,)
