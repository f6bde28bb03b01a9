"""When a contract's volumes are decided and its strikes are fixed.

The induction goes through *stages*: one for each date, at the time of its decision, and one with no
volume for each observation of an index that falls between two decisions.
"""

import dataclasses
import functools
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxswing.aliases import Times
from jaxswing.checks import require_per_date
from jaxswing.contracts.fixing import Fixing, Quote
from jaxswing.contracts.index import Index
from jaxswing.contracts.lattice import PerDate
from jaxswing.contracts.static import StaticTerms
from jaxswing.contracts.strikes import Strikes, plan_strikes
from jaxswing.errors import InputError
from jaxswing.market.timeline import SECOND, Calendar
from jaxswing.shapes import AnyArray, namespace

Indices = Int[np.ndarray, " count"]
Run = TypeVar("Run", bound=Any)


class Points(NamedTuple):
    """The deliveries whose prices an index has yet to observe, apart from the contract's dates."""

    field: str  # of the `Market` that has their forwards
    times: Float[np.ndarray, " points"]
    of_legs: Indices  # each leg's place among the contract's dates, followed by these


@dataclasses.dataclass(frozen=True, eq=False)
class Schedule(StaticTerms):
    """Times in years, one per date. Past ones are negative."""

    deliveries: PerDate
    nominations: PerDate | None
    index: Index | None
    observes_days: bool = False  # whether it observes whole days, and the contract has hours

    @property
    def fixings(self) -> PerDate | None:
        return None if self.index is None else self.index.fixings

    @property
    def term(self) -> str:
        """The name of the term that makes the schedule needed."""
        return "nomination" if self.fixings is None else "Fixing"

    @property
    def committed(self) -> int:
        """The number of dates that were nominated before today."""
        return 0 if self.nominations is None else int(np.sum(self.nominations < -SECOND))

    @functools.cached_property
    def decisions(self) -> PerDate:
        return np.maximum(self.deliveries if self.nominations is None else self.nominations, 0.0)

    @functools.cached_property
    def remembered(self) -> Indices:
        """The observations still to come whose price a later decision has to know."""
        if (index := self.index) is None:
            return np.zeros(0, int)
        return np.flatnonzero(
            index.is_coming & (index.times < self._last_decisions(index) - SECOND)
        )

    def _last_decisions(self, index: Index) -> Float[np.ndarray, " observations"]:
        """When the last date that pays each observation's strike is decided."""
        last = np.searchsorted(index.fixings, index.fixings[index.groups], "right") - 1
        return self.decisions[last]

    @functools.cached_property
    def tree_obstacle(self) -> str | None:
        """Why the strikes need more state than a tree has, if they do."""
        if (index := self.index) is None:
            return None
        times, last = index.times[self.remembered], self._last_decisions(index)[self.remembered]
        if index.is_averaged and index.is_coming.any():
            field = "observations" if index.of == "forward" or index.weights.min() < 1 else "of"
            return f"{field}: a tree carries only a forward that is observed once, at its fixing"
        if np.any(times[2:] <= last[:-2] + SECOND):
            return "fixing: three strikes are fixed ahead at once, and a tree carries at most two"
        return None

    @functools.cached_property
    def _between(self) -> PerDate:
        """The times of the observations that need a stage of their own."""
        times = np.unique([] if self.index is None else self.index.times[self.remembered])
        following = self.decisions[np.searchsorted(self.decisions, times - SECOND)]
        return times[following > times + SECOND]

    @functools.cached_property
    def rows(self) -> Indices:
        """The stage of each date."""
        return np.arange(len(self.decisions)) + np.searchsorted(self._between, self.decisions)

    @functools.cached_property
    def source(self) -> Indices:
        """The date of each stage. One with no date copies the terms of the next."""
        return np.searchsorted(self.rows, np.arange(self.rows[-1] + 1))

    @functools.cached_property
    def times(self) -> Float[np.ndarray, " stages"]:
        return np.sort(np.concatenate([self.decisions, self._between]))

    @functools.cached_property
    def is_date(self) -> Bool[np.ndarray, " stages"]:
        return np.diff(self.source, append=len(self.rows)) > 0

    def by_stage(self, values: AnyArray, fill: float | None = None) -> AnyArray:
        """Values by date, as those of the stages. One with no date has `fill`, if given."""
        xp = namespace(values)
        found = xp.asarray(values)[self.source] if np.ndim(values) else values
        return found if fill is None or self.is_date.all() else xp.where(self.is_date, found, fill)

    def spans(self, runs: tuple[Run, ...]) -> tuple[Run, ...]:
        """Runs of dates, each with a `first` and a `stop`, as runs of stages."""
        stops = np.append(0, self.rows + 1).tolist()
        return tuple(run._replace(first=stops[run.first], stop=stops[run.stop]) for run in runs)

    def observed_before(
        self, date: int, quotes: tuple[Quote, ...], calendar: Calendar
    ) -> Float[np.ndarray, " remembered"]:
        """The prices of `remembered`. Raises unless those that a date needs are given."""
        assert self.index is not None and self.strikes is not None
        index = self.index.with_quotes(quotes, calendar, np.inf)
        runs = self.strikes.behind[self.rows[date]]
        index.require_known(
            np.concatenate([self.remembered[slice(*run)] for run in runs]), calendar
        )
        return index.prices[self.remembered]

    @functools.cached_property
    def points(self) -> Points | None:
        if (index := self.index) is None or index.of == "forward" or not index.is_open.any():
            return None
        times, dates = index.times[index.is_open].clip(0.0), len(self.deliveries)
        own = np.searchsorted(self.deliveries, times).clip(max=dates - 1)
        is_own = (self.deliveries[own] == times) & (index.of == "spot" and not self.observes_days)
        others = np.unique(times[~is_own])
        places = np.where(is_own, own, dates + np.searchsorted(others, times))
        return Points("forward" if index.of == "spot" else "index", others, places)

    @functools.cached_property
    def strikes(self) -> Strikes | None:
        if self.index is None:
            return None
        stages = self.times, self.rows, self.remembered
        return plan_strikes(self.index, *stages, for_tree=self.tree_obstacle is None)


def read_schedule(
    times: AnyArray, calendar: Calendar, nomination: Times | None, strike: object = None
) -> Schedule | None:
    """The checked schedule, or None if every date is decided on delivery at a known strike."""
    if nomination is None and not isinstance(strike, Fixing):
        return None
    deliveries, nominations, index = calendar.host_times(times), None, None
    if nomination is not None:
        nominations = _not_after("nomination", nomination, deliveries, calendar)
        nominations = None if np.array_equal(nominations, deliveries) else nominations
    if isinstance(strike, Fixing):
        fixings = _not_after("fixing", list(strike.times), deliveries, calendar)
        require_per_date("spread", strike.spread, len(deliveries))
        require_per_date("slope", strike.slope, len(deliveries))
        stages = deliveries if nominations is None else np.union1d(deliveries, nominations)
        index = Index.read(strike, fixings, stages, calendar)
    if nominations is None and index is None:
        return None
    observes_days = False
    if index is not None and index.of == "spot" and calendar.is_intraday:
        observes_days = calendar.dates_at(index.times).dtype == "datetime64[D]"
    return Schedule(deliveries, nominations, index, observes_days)


def _not_after(field: str, given: object, deliveries: PerDate, calendar: Calendar) -> PerDate:
    times = calendar.years_to(field, given)
    if times.shape != deliveries.shape:
        if times.size != 1:
            raise InputError(
                f"{field}: expected one time for each date ({len(deliveries)}), got {times.size}"
            )
        times = np.full(len(deliveries), times.item())
    grace = calendar.rounding(deliveries)
    if (late := np.flatnonzero(times > deliveries + grace)).size:
        raise InputError(
            f"{field}: for {calendar.name(late[0])} it is {calendar.moment(times[late[0]])}, "
            f"which is after delivery, {calendar.moment(deliveries[late[0]])}"
        )
    if (falls := np.flatnonzero(np.diff(times) < -SECOND)).size:
        earlier, later = (calendar.moment(time) for time in times[falls[0] : falls[0] + 2])
        raise InputError(f"{field}: must not decrease, but {earlier} is followed by {later}")
    # Times that differ by rounding alone become one.
    times = times[
        np.maximum.accumulate(np.arange(len(times)) * (np.diff(times, prepend=-np.inf) > SECOND))
    ]
    return np.where(times >= deliveries - grace, deliveries, times)
