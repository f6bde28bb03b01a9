"""The spot prices and forward curves of a backtest, checked against what the contract needs."""

from collections.abc import Iterable, Mapping
from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxswing.aliases import Holidays, PriceHistory
from jaxswing.errors import InputError, warn
from jaxswing.market.calendar import as_date, closed_days
from jaxswing.market.curve import ForwardCurve
from jaxswing.market.history import read_prices
from jaxswing.market.market import Market
from jaxswing.market.timeline import Calendar

# So many weekdays in a row with no price are taken for holidays.
MOST_HOLIDAYS = 2
SHOWN = 6

Moments = Shaped[np.ndarray, " count"]
Curves: TypeAlias = Iterable[ForwardCurve | Market] | Mapping[object, ForwardCurve | Market]
"""Forward curves, each of its own valuation date. A `Market` also brings the curve of an index."""


class Series:
    """One commodity's spot prices."""

    def __init__(self, field: str, history: PriceHistory, holidays: Holidays):
        self.field, self.holidays = field, closed_days(holidays)
        self.dates, self.prices = read_prices(field, history)
        if self.dates.dtype.kind != "M":
            raise InputError(f"{field}: expected dates, and not times in years")
        self.is_daily = self.dates.dtype == "datetime64[D]"

    def on(self, moments: Moments) -> Float[np.ndarray, " count"]:
        """A day on which the market was closed has the price before it. Any other gap raises."""
        moments = moments.astype(self.dates.dtype)
        places = np.searchsorted(self.dates, moments, "right") - 1
        if (places < 0).any():
            raise InputError(
                f"{self.field}: it starts on {self.dates[0]}, and a price is needed for "
                f"{moments.min()}"
            )
        is_missing, latest = self.dates[places] != moments, self.dates[places]
        is_gap = is_missing & ~self._were_closed(moments, places) if self.is_daily else is_missing
        if (gaps := np.flatnonzero(is_gap)).size:
            k = gaps[moments[gaps].argmin()]
            following = self.dates[places[k] + 1 :][:1]
            where = (
                f"between {latest[k]} and {following[0]}"
                if following.size
                else f"after {latest[k]}"
            )
            raise InputError(
                f"{self.field}: it has no price {where}, and one is needed for {moments[k]}; fill "
                "the gap, or list the days on which the market was closed as holidays"
            )
        if self.is_daily:
            self._warn_of(moments[is_missing & np.is_busday(moments, holidays=self.holidays)])
        return self.prices[places]

    def _were_closed(
        self, days: Moments, places: Int[np.ndarray, " count"]
    ) -> Bool[np.ndarray, " count"]:
        """Whether each day, if it has no price, may take the latest one, which is at `places`."""
        day, latest = np.timedelta64(1, "D"), self.dates[places]
        last = days.max(initial=self.dates[0])
        is_listed = np.isin(days, self.holidays) & (days - latest <= day)
        # Only what is past by then may tell whether this market trades at weekends.
        recent = self.dates[(self.dates <= last) & (self.dates > last - 366 * day)]
        if recent.size and np.is_busday(recent).mean() <= 0.9:
            return is_listed
        ends = np.append(self.dates[1:], last + day)[places]
        weekdays = np.busday_count(latest + day, ends, holidays=self.holidays)
        # Past the history's end, a missing weekday cannot pass for a holiday.
        is_short = weekdays <= np.where(days > self.dates[-1], 0, MOST_HOLIDAYS)
        return is_short | is_listed

    def _warn_of(self, days: Moments) -> None:
        if (days := np.unique(days)).size:
            listed = ", ".join(map(str, days[:SHOWN])) + f" and {len(days) - SHOWN} more" * (
                len(days) > SHOWN
            )
            warn(
                f"{self.field}: it has no price for {listed}, so each takes the one before it, as "
                "a holiday would; list them as holidays if they were"
            )


def curves_by_time(
    curves: Curves | None, calendar: Calendar
) -> dict[float, dict[bool, ForwardCurve]]:
    """By the years from valuation, and then by whether a curve is the second commodity's."""
    found: dict[float, dict[bool, ForwardCurve]] = {}
    if isinstance(curves, ForwardCurve | Market | str) or not isinstance(curves, Iterable | None):
        raise InputError(f"curves: expected a list of ForwardCurves, got {type(curves).__name__}")
    items = curves.items() if isinstance(curves, Mapping) else enumerate(curves or ())
    latest = None
    for key, given in items:
        both = (given.forward, given.index) if isinstance(given, Market) else (given, None)
        if not isinstance(curve := both[0], ForwardCurve):
            raise InputError(f"curves[{key}]: expected a ForwardCurve, got {type(curve).__name__}")
        date = curve.valuation_date
        if isinstance(curves, Mapping) and as_date("curves", key) != date:
            raise InputError(f"curves[{key}]: that curve's valuation date is {date}")
        if latest is not None and date <= latest:
            raise InputError(f"curves: the dates must increase, but {latest} is followed by {date}")
        if isinstance(both[1], ForwardCurve) and both[1].valuation_date != date:
            raise InputError(f"curves[{key}]: its index is of {both[1].valuation_date}, not {date}")
        curve.check_day_start(calendar)
        latest, time = date, float(calendar.years_to("curves", date)[0])
        found[time] = {bool(k): x for k, x in enumerate(both) if isinstance(x, ForwardCurve)}
    return found


def quoted(
    curve: ForwardCurve, times: Float[np.ndarray, " count"], wanted: Bool[np.ndarray, " count"]
) -> Float[np.ndarray, " count"]:
    """The curve's price at each wanted time from its own date, and NaN where it has none."""
    prices = np.full(len(times), np.nan)
    if wanted.any():
        prices[wanted] = np.asarray(curve.at(times[wanted]))
    return prices
