"""The index of a `Fixing` on a contract's dates: what it observes, and what is known of that."""

import dataclasses
import functools
from typing import Self

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxswing.aliases import Numbers
from jaxswing.contracts.fixing import Fixing, Quote, Values, When
from jaxswing.contracts.lattice import PerDate
from jaxswing.contracts.static import StaticTerms
from jaxswing.errors import InputError
from jaxswing.market.timeline import SECOND, Calendar

PerObservation = Float[np.ndarray, " observations"]
Times = Float[np.ndarray, " count"]


@dataclasses.dataclass(frozen=True, eq=False)
class Index(StaticTerms):
    """Times are in years, and past ones are negative. NaN stands for a price that is not known.

    Dates that share a fixing are a *group*. The observations go by group, and then by time.
    """

    of: str
    fixings: PerDate
    values: PerDate  # the index itself, where it was given
    groups: Int[np.ndarray, " observations"]  # the first date of each observation's group
    times: PerObservation
    prices: PerObservation

    @staticmethod
    def read(fixing: Fixing, fixings: PerDate, stages: Times, calendar: Calendar) -> "Index":
        """The checked index. A time that is one of `stages` but for rounding becomes it."""
        fixings = _snapped(fixings, stages, calendar)
        groups = np.flatnonzero(np.diff(fixings, prepend=-np.inf))
        times = fixings[groups]
        if fixing.observations is not None:
            if len(fixing.observations) != len(groups):
                raise InputError(
                    f"observations: expected a list for each distinct fixing ({len(groups)}), "
                    f"got {len(fixing.observations)}"
                )
            pairs = zip(fixing.observations, times, strict=True)
            lists = [_not_after(given, time, calendar) for given, time in pairs]
            groups, times = np.repeat(groups, list(map(len, lists))), np.concatenate(lists)
            times = _snapped(times, np.union1d(stages, fixings), calendar)
        values, prices = np.full(len(fixings), np.nan), np.full(len(times), np.nan)
        index = Index(fixing.of, fixings, values, groups, times, prices)
        return index.told("values", fixing.values, fixing.observed, calendar)

    @functools.cached_property
    def weights(self) -> PerObservation:
        """Each observation's share of its group's mean."""
        return 1 / np.bincount(self.groups)[self.groups]

    @functools.cached_property
    def is_open(self) -> Bool[np.ndarray, " observations"]:
        """Whether an observation counts, and its price is not known."""
        return np.isnan(self.prices) & np.isnan(self.values[self.groups])

    @property
    def is_coming(self) -> Bool[np.ndarray, " observations"]:
        """Whether an open observation is after today. Today's has today's forward."""
        return self.is_open & (self.times > SECOND)

    @property
    def is_averaged(self) -> bool:
        """Whether anything is still to be observed but a forward at its own fixing."""
        is_plain = (self.weights == 1) & (self.times == self.fixings[self.groups])
        return bool(np.any(self.is_open & ~(is_plain & (self.of == "forward"))))

    @property
    def known(self) -> PerDate:
        """The part of each date's index that is known."""
        sums = np.bincount(self.groups, self.weights * np.nan_to_num(self.prices))
        by_date = sums[np.searchsorted(self.fixings, self.fixings)]
        return np.where(np.isnan(self.values), by_date, self.values)

    def from_date(self, first: int) -> Self:
        """The index of the dates from this one on."""
        kept = self.fixings[self.groups] >= self.fixings[first]
        groups = np.maximum(self.groups[kept] - first, 0)
        fixings, values = self.fixings[first:], self.values[first:]
        return type(self)(self.of, fixings, values, groups, self.times[kept], self.prices[kept])

    def told(
        self,
        field: str,
        values: Values,
        quotes: tuple[Quote, ...],
        calendar: Calendar,
        today: float = 0.0,
    ) -> Self:
        """The index once it is `today`. Raises unless all that is past by then is known."""
        index = self.with_quotes(quotes, calendar, today)
        is_past = index.times < today - SECOND
        lacking = np.unique(index.groups[index.is_open & is_past])
        known = index._with_values(field, values, index.fixings[lacking], calendar, today)
        index = dataclasses.replace(index, values=known)
        index.require_known(np.flatnonzero(is_past), calendar, field)
        return index

    def require_known(
        self, wanted: Int[np.ndarray, " count"], calendar: Calendar, field: str = "observed"
    ) -> None:
        """Raise for the first of these that is open. `field` takes a fixing's own value."""
        if not (missing := wanted[self.is_open[wanted]]).size:
            return
        first = missing[self.times[missing].argmin()]
        day, fixing = map(calendar.moment, (self.times[first], self.fixings[self.groups[first]]))
        if self.weights[first] == 1 and day == fixing:
            advice = f"so give it, as {field}={{{day!r}: ...}}"
            raise InputError(f"{field}: the fixing of {day} is past, {advice}")
        others = len(np.unique(self.times[missing])) - 1
        raise InputError(
            f"observed: the observation of {day}, for the fixing of {fixing}, is past, so give its "
            f"price, as observed={{{day!r}: ...}}"
            + f"; {others} more {'is' if others == 1 else 'are'} missing"
            * (others > 0)
        )

    def as_fixing(self, elapsed: float, spread: Numbers, slope: Numbers) -> Fixing:
        """The same index, in years from a later valuation."""
        fixings, times = self.fixings - elapsed, self.times - elapsed
        observed: dict[float, dict[float, float]] = {}
        for k in np.flatnonzero(~np.isnan(self.prices)):
            observed.setdefault(fixings[self.groups[k]], {})[times[k]] = self.prices[k]
        given = ~np.isnan(self.values)
        return Fixing(
            fixings,
            spread,
            observations=np.split(times, np.flatnonzero(np.diff(self.groups)) + 1),
            of=self.of,
            slope=slope,
            values=dict(zip(fixings[given], self.values[given], strict=True)),
            observed=observed,
        )

    def with_quotes(self, quotes: tuple[Quote, ...], calendar: Calendar, today: float) -> Self:
        prices, own = self.prices.copy(), self.fixings[self.groups]
        seen: dict[int, float] = {}
        for fixing, when, price in quotes:
            time = _past_time("observed", when, calendar, today)
            same = np.abs(self.times - time) <= calendar.rounding(time)
            if fixing is not None:
                same &= self._at_fixing(
                    "observed", calendar.years_to("observed", fixing)[0], own, calendar
                )
            elif self.of == "forward" and np.count_nonzero(same) > 1:
                first, second = (calendar.moment(x) for x in own[same][:2])
                raise InputError(
                    f"observed: on {calendar.moment(time)} the fixings of {first} and {second} "
                    "observe different forwards, so give the prices as {fixing: {date: price}}"
                )
            if any(seen.setdefault(int(k), price) != price for k in np.flatnonzero(same)):
                raise InputError(f"observed: {calendar.moment(time)} has two different prices")
            prices[same] = price
        return dataclasses.replace(self, prices=prices)

    def _with_values(
        self, field: str, values: Values, lacking: Times, calendar: Calendar, today: float
    ) -> PerDate:
        known, lacking = self.values.copy(), lacking[lacking < today - SECOND]
        if values and values[0][0] is None:
            if len(values) != len(lacking):
                raise InputError(
                    f"{field}: expected one for each past fixing that still sets a strike "
                    f"({len(lacking)}), got {len(values)}"
                )
            values = tuple(zip(lacking.tolist(), (value for _, value in values), strict=True))
        for when, value in values:
            time = _past_time(field, when, calendar, today)
            known[self._at_fixing(field, time, self.fixings, calendar)] = value
        return known

    def _at_fixing(
        self, field: str, time: float, fixings: Times, calendar: Calendar
    ) -> Bool[np.ndarray, " count"]:
        """Which of `fixings` are at this time. One before the first no longer sets a strike."""
        same = np.abs(fixings - time) <= calendar.rounding(time)
        if not same.any() and time > self.fixings[0]:
            raise InputError(f"{field}: the contract has no fixing on {calendar.moment(time)}")
        return same


def _past_time(field: str, when: When | None, calendar: Calendar, today: float) -> float:
    time = float(calendar.years_to(field, when)[0])
    if time > today + calendar.rounding(time):
        raise InputError(f"{field}: {calendar.moment(time)} is still to come, so it has no value")
    return time


def _not_after(given: tuple[When, ...], fixing: float, calendar: Calendar) -> Times:
    times = np.sort(calendar.years_to("observations", list(given)))
    if (late := times[times > fixing + calendar.rounding(fixing)]).size:
        raise InputError(
            f"observations: {calendar.moment(late[0])} is after its fixing, "
            f"{calendar.moment(fixing)}"
        )
    if (twice := times[1:][np.diff(times) <= SECOND]).size:
        raise InputError(
            f"observations: {calendar.moment(twice[0])} is listed twice for the fixing of "
            f"{calendar.moment(fixing)}"
        )
    return np.minimum(times, fixing)


def _snapped(times: Times, onto: Times, calendar: Calendar) -> Times:
    """`times`, in which those that differ from `onto`, or each other, by rounding become one."""
    distinct = np.unique(times)
    distinct = distinct[np.diff(distinct, prepend=-np.inf) > SECOND]
    times = distinct[np.searchsorted(distinct, times, "right") - 1]
    nearest = onto[np.searchsorted((onto[1:] + onto[:-1]) / 2, times)]
    return np.where(np.abs(nearest - times) <= calendar.rounding(times), nearest, times)
