"""When a contract's volumes are decided and its strikes are fixed.

The induction goes through *stages*: one for each date, at the time of its decision, and one with no
volume for each fixing that falls between two decisions.
"""

import dataclasses
import functools
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxswing.aliases import Times
from jaxswing.checks import require_per_date
from jaxswing.contracts.fixing import Fixing, with_values
from jaxswing.contracts.lattice import PerDate
from jaxswing.contracts.static import StaticTerms
from jaxswing.engine.chain import Forks
from jaxswing.errors import InputError
from jaxswing.market.timeline import SECOND, Calendar
from jaxswing.shapes import AnyArray, EitherArray, namespace, padded_count

Indices = Int[np.ndarray, " count"]
Run = TypeVar("Run", bound=Any)


class Strikes(NamedTuple):
    """How each stage's index comes about. Stages that share a fixing are a group.

    The last axis of `watched` and `due` has two orders. The first is exact. In the second, which
    a policy's values follow, a fixing waits until the strike before it has been paid.
    """

    group: Int[EitherArray, " stages"]  # the first stage of the group
    weight: Float[EitherArray, " stages"]  # of the stage's forward in its group's index
    known: Float[EitherArray, " stages"]  # the index of a past fixing, and else 0
    uncertain: Bool[EitherArray, " stages"]
    held: Bool[EitherArray, " stages"]  # whether it was fixed before the stage, and so is a state
    fixed_on: Int[EitherArray, " stages"]  # the last stage that can change it
    watched: Int[
        EitherArray, "stages 2"
    ]  # the group whose index the stage needs at its nodes, or −1
    due: Bool[EitherArray, "stages 2"]  # whether the stage before fixed a strike
    members: Int[EitherArray, " longest"]  # 0, 1, 2 and so on, past the longest group
    overlaps: Forks | None


@dataclasses.dataclass(frozen=True, eq=False)
class Schedule(StaticTerms):
    """Times in years, one per date. Past ones are negative."""

    deliveries: PerDate
    nominations: PerDate | None
    fixings: PerDate | None
    known: PerDate | None  # the index of each date whose fixing is past, and else NaN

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
    def _carried(self) -> Bool[np.ndarray, " dates"]:
        if self.fixings is None:
            return np.zeros(len(self.deliveries), bool)
        return (self.fixings > SECOND) & (self.fixings < self.decisions - SECOND)

    @functools.cached_property
    def _between(self) -> PerDate:
        """The times of the fixings that need a stage of their own."""
        times = np.unique(self.fixings[self._carried] if self.fixings is not None else [])
        following = self.decisions[np.searchsorted(self.decisions, times - SECOND)]
        return times[following > times + SECOND]

    @functools.cached_property
    def rows(self) -> Indices:
        """The stage of each date."""
        return np.arange(len(self.decisions)) + np.searchsorted(self._between, self.decisions)

    @functools.cached_property
    def source(self) -> Indices:
        """The date of each stage. A fixing's own stage copies the terms of the date after it."""
        return np.searchsorted(self.rows, np.arange(self.rows[-1] + 1))

    @functools.cached_property
    def times(self) -> Float[np.ndarray, " stages"]:
        return np.sort(np.concatenate([self.decisions, self._between]))

    @functools.cached_property
    def is_date(self) -> Bool[np.ndarray, " stages"]:
        return np.diff(self.source, append=len(self.rows)) > 0

    @property
    def carried_span(self) -> tuple[float, float] | None:
        """The last fixing of a strike that has to be carried, and the mean wait for a decision."""
        if self.fixings is None or not self._carried.any():
            return None
        fixings, decisions = self.fixings[self._carried], self.decisions[self._carried]
        return float(fixings.max()), float((decisions - fixings).mean())

    def by_stage(self, values: AnyArray, fill: float | None = None) -> AnyArray:
        """Values by date, as those of the stages. A fixing's own has `fill`, if that is given."""
        xp = namespace(values)
        found = xp.asarray(values)[self.source] if np.ndim(values) else values
        return found if fill is None or self.is_date.all() else xp.where(self.is_date, found, fill)

    def spans(self, runs: tuple[Run, ...]) -> tuple[Run, ...]:
        """Runs of dates, each with a `first` and a `stop`, as runs of stages."""
        stops = np.append(0, self.rows + 1).tolist()
        return tuple(run._replace(first=stops[run.first], stop=stops[run.stop]) for run in runs)

    @functools.cached_property
    def strikes(self) -> Strikes | None:
        if self.fixings is None or self.known is None:
            return None
        fixings, known, count = self.fixings[self.source], self.known[self.source], len(self.source)
        group, stop = (np.searchsorted(fixings, fixings, side) for side in ("left", "right"))
        floating = np.isnan(known)
        weight = (self.is_date & floating) / np.bincount(group, self.is_date)[group]
        uncertain = floating & (fixings > SECOND)
        fixed_on = np.minimum(np.searchsorted(self.times, fixings + SECOND, "right"), stop) - 1
        fixed_on = np.maximum(fixed_on, 0)
        held = uncertain & (np.arange(count) > fixed_on)
        watched = np.where(uncertain & ~held, group, -1)[:, None].repeat(2, axis=1)
        due, runs, paid_until = np.zeros((count, 2), bool), [], -1
        for first in np.unique(group[held]):
            stage = fixed_on[first]
            late = max(stage, paid_until)
            watched[stage, 0] = watched[late, 1] = first
            due[stage + 1, 0], due[late + 1, 1] = late == stage, True
            runs += [(stage, late)] * int(late > stage)
            paid_until = stop[first] - 1
        return Strikes(
            group=group.astype(np.int32),
            weight=weight,
            known=np.nan_to_num(known),
            uncertain=uncertain,
            held=held,
            fixed_on=fixed_on.astype(np.int32),
            watched=watched.astype(np.int32),
            due=due,
            members=np.arange(padded_count(int((stop - group).max()), 32), dtype=np.int32),
            overlaps=_forks(runs, count),
        )


def read_schedule(
    times: AnyArray, calendar: Calendar, nomination: Times | None, strike: object = None
) -> Schedule | None:
    """The checked schedule, or None if every date is decided on delivery at a known strike."""
    if nomination is None and not isinstance(strike, Fixing):
        return None
    deliveries, nominations, fixings, known = calendar.host_times(times), None, None, None
    if nomination is not None:
        nominations = _not_after("nomination", nomination, deliveries, calendar)
        nominations = None if np.array_equal(nominations, deliveries) else nominations
    if isinstance(strike, Fixing):
        fixings = _not_after("fixing", list(strike.times), deliveries, calendar)
        require_per_date("spread", strike.spread, len(deliveries))
        known = with_values(
            "values", np.full(len(fixings), np.nan), strike.values, fixings, calendar
        )
    if nominations is None and fixings is None:
        return None
    schedule = Schedule(deliveries, nominations, fixings, known)
    _require_two_strikes(schedule, calendar)
    return schedule


def _not_after(field: str, given: object, deliveries: PerDate, calendar: Calendar) -> PerDate:
    times = calendar.years_to(field, given)
    if times.shape != deliveries.shape:
        if times.size != 1:
            raise InputError(
                f"{field}: expected one time for each date ({len(deliveries)}), got {times.size}"
            )
        times = np.full(len(deliveries), times.item())
    # Times in years may have been through float32.
    grace = SECOND + 2e-7 * deliveries * (calendar.dates is None)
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


def _require_two_strikes(schedule: Schedule, calendar: Calendar) -> None:
    if schedule.fixings is None:
        return
    fixings, decisions = schedule.fixings[schedule._carried], schedule.decisions[schedule._carried]
    last = np.flatnonzero(np.diff(fixings, append=np.inf) > 0)
    if (three := np.flatnonzero(fixings[last[2:]] <= decisions[last[:-2]] + SECOND)).size:
        first, third = (calendar.moment(fixings[last[three[0] + k]]) for k in (0, 2))
        raise InputError(
            f"fixing: on {third} a third strike is fixed while that of {first} is still paid; at "
            "most two fixed strikes can be ahead at once"
        )


def _forks(runs: list[tuple[int, int]], count: int) -> Forks | None:
    """Each run is the stage of a fixing, and the last that pays the strike before it."""
    if not runs:
        return None
    fixed, last = np.pad(runs, [(0, padded_count(len(runs), 4) - len(runs)), (0, 0)]).T
    dates = fixed[:, None] + 1 + np.arange(padded_count(int((last - fixed).max()), 2))
    inside, after = dates <= last[:, None], np.zeros(count, np.int32)
    after[fixed[: len(runs)]] = 1 + np.arange(len(runs))
    outside = ~np.isin(np.arange(count), dates[inside])
    return Forks(np.minimum(dates, count - 1).astype(np.int32), inside, outside, after)
