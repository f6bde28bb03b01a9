"""Times in years, and the dates that they came from."""

import dataclasses
import datetime as dt
from collections.abc import Sized

import numpy as np
from jaxtyping import Array, Float, Shaped

from jaxswing.aliases import Date, Times
from jaxswing.checks import floats, host_floats, require_at_least
from jaxswing.errors import InputError, TooLargeError
from jaxswing.market.calendar import (
    DAYS_PER_YEAR,
    SECONDS_PER_DAY,
    as_date,
    as_dates,
    delivery_days,
    is_dated,
    year_fractions,
)

MAX_DATES = 100_000
SECOND = 3e-8  # in years, nearly: times closer than this differ by rounding alone


@dataclasses.dataclass(frozen=True)
class Calendar:
    """A valuation date and the dates behind some times, where known, in a hashable form."""

    valuation_date: np.datetime64 | None = None
    packed_dates: bytes | None = None
    day_start: dt.time = dt.time()

    @property
    def dates(self) -> Shaped[np.ndarray, " dates"] | None:
        if self.packed_dates is None:
            return None
        return _as_days_if_whole(np.frombuffer(self.packed_dates, "datetime64[s]"))

    @property
    def days(self) -> Shaped[np.ndarray, " dates"] | None:
        """The delivery day of each date, which for an hour depends on `day_start`."""
        dates = self.dates
        return None if dates is None else delivery_days(dates, self.day_start)

    @property
    def is_intraday(self) -> bool:
        """Whether the dates are hours or shorter, and not whole days."""
        dates = self.dates
        return dates is not None and dates.dtype != "datetime64[D]"

    def name(self, index: int) -> str:
        """A date as error messages call it."""
        dates = self.dates
        return f"date {index}" if dates is None else str(dates[index])

    def moment(self, years: float) -> str | float:
        """Any time as error messages call it: a date, if there is a valuation date."""
        if self.valuation_date is None or abs(years) > 1_000:
            return float(f"{years:.6g}")
        return str(self.dates_at(years))

    def dates_at(self, years: Float[np.ndarray, "..."] | float) -> Shaped[np.ndarray, "..."]:
        """The dates of some times, as days if all are whole. It needs a valuation date."""
        seconds = np.rint(np.multiply(years, DAYS_PER_YEAR * SECONDS_PER_DAY)).astype(np.int64)
        return _as_days_if_whole(np.asarray(self.valuation_date + seconds.astype("m8[s]")))

    def years_to(self, field: str, value: object) -> Float[np.ndarray, " count"]:
        """Years from valuation to some times or dates, which may be past."""
        if not is_dated(value):
            return host_floats(field, value).ravel()
        if self.valuation_date is None:
            raise InputError(f"valuation_date: needed because {field} holds dates and not years")
        return year_fractions(as_dates(field, value), self.valuation_date).ravel()

    def rounding(self, times: Float[np.ndarray, "..."] | float) -> Float[np.ndarray, "..."]:
        """How far off these times can be. Those given in years may have been through float32."""
        return SECOND + 2e-7 * np.abs(times) * (self.packed_dates is None)

    def host_times(self, times: Float[Array, " dates"]) -> Float[np.ndarray, " dates"]:
        """A contract's own times, from its dates if it has them, so that no precision is lost."""
        return self.years_to("times", times if self.packed_dates is None else self.dates)


def to_times(
    field: str, value: Times, valuation_date: Date | None
) -> tuple[Float[Array, " dates"], Calendar]:
    """Years from valuation, from years or from dates."""
    today: np.datetime64 | None = None
    if valuation_date is not None:
        today = _as_days_if_whole(as_date("valuation_date", valuation_date)).flat[0]
    packed = None
    if isinstance(value, Sized) and getattr(value, "ndim", 1) != 0 and len(value) > MAX_DATES:
        raise TooLargeError(f"{field}: the limit is {MAX_DATES:,} dates, got {len(value):,}")
    if is_dated(value):
        if today is None:
            raise InputError(f"valuation_date: needed because {field} holds dates and not years")
        dates = np.atleast_1d(as_dates(field, value))
        if (dates < today).any():
            first = _as_days_if_whole(dates).min()
            raise InputError(f"{field}: {first} is before the valuation date, {today}")
        value, packed = year_fractions(dates, today), dates.tobytes()
    times = floats(field, value, min_ndim=1)
    if not times.size:
        raise InputError(f"{field}: expected at least one date, got none")
    require_at_least(field, times, 0.0, advice="times are years from valuation")
    return times, Calendar(today, packed)


def _as_days_if_whole(dates: Shaped[np.ndarray, "..."]) -> Shaped[np.ndarray, "..."]:
    days = np.asarray(dates.astype("datetime64[D]"))
    return days if (days == dates).all() else np.asarray(dates)
