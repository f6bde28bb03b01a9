"""What the verbs need of a contract.

A contract has static *terms*, which say what it may do, and a *tariff*, which prices the quantities
that its actions earn. It also reads its state from the names that a user gives.
"""

import datetime as dt
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int, Shaped

from jaxswing.aliases import ContractState, Date, FixedValues, Numbers, ObservedPrices
from jaxswing.checks import host_floats, whole_number
from jaxswing.contracts.cash import AbstractTariff, Cash, PerQuantity
from jaxswing.contracts.fixing import Fixing, read_quotes, read_values
from jaxswing.contracts.inputs import from_date
from jaxswing.contracts.lattice import Lattice, Layout, PerDate
from jaxswing.contracts.schedule import Points, Schedule
from jaxswing.contracts.terms import AbstractTerms, lay_out
from jaxswing.errors import InputError
from jaxswing.market.calendar import as_date, is_dated, is_whole_day, since_midnight
from jaxswing.market.timeline import SECOND, Calendar, to_times
from jaxswing.shapes import AnyArray

KINDS = "a contract, such as a Swing"

Amounts = Float[np.ndarray, "..."]
Stages = Int[np.ndarray, " stages"]
Strike = Float[Array, "..."] | Fixing
# A state by the names of its parts, as a user gave it. Each product checks its own.
Named = dict[str, Any]


class GivenState(NamedTuple):
    """A user's state, in the parts that the contract's dynamics take."""

    parts: list[Amounts]  # they broadcast together; for several stages, each may have a row
    field: str  # the name under which its main figure was given
    offset: float = 0.0  # what that figure counts from before the valuation date


class Moved(NamedTuple):
    """Two lattices whose terms differ by `step`. None stands for the contract's own."""

    step: float
    before: Lattice | None
    after: Lattice


# The contract with so much added to a term, on a grid of that unit or else its default one.
Bump = Callable[[float, float | None], "AbstractContract"]
Snapped = tuple[Bump, float]  # for terms that are whole in this unit


class VolumeTerm(NamedTuple):
    """A limit on volumes that can be moved, such as a capacity."""

    size: float  # of which a step is a share
    moved: Bump
    along: Bump | None = None  # on a grid whose points move smoothly with the term
    can_jump: bool = False  # whether the premium can
    # For about this unit and a side, 1 or −1: nearby whole terms with the same slope, best first.
    snapped: Callable[[float, int], Iterator[Snapped]] | None = None


def other_deal(term: str) -> InputError:
    return InputError(
        f"after: the contract differs from the earlier day's in {term}, so it is another deal, or "
        "an amended one"
    )


class Gone(NamedTuple):
    """What is known of the dates between two valuations, apart from the later contract."""

    given: PerDate | None  # the volumes or actions, if the user says them
    usual: PerQuantity  # what the policy would have done
    is_level: bool  # whether a unit earns the same on each, so that only their sum matters


class AbstractContract(eqx.Module):
    """A right to act on given dates."""

    STATE: ClassVar[tuple[str, ...]]  # the names that a state may have

    times: eqx.AbstractVar[Float[Array, " dates"]]
    payment: eqx.AbstractVar[Float[Array, " dates"] | None]
    terms: eqx.AbstractVar[AbstractTerms]
    calendar: eqx.AbstractVar[Calendar]
    schedule: eqx.AbstractVar[Schedule | None]

    @property
    @abstractmethod
    def cash_terms(self) -> Cash:
        """The cash terms of each date. On plain numbers this compiles nothing."""

    @property
    @abstractmethod
    def volume_range(self) -> tuple[PerDate, PerDate]:
        """Finite bounds on each date's volume."""

    @property
    @abstractmethod
    def trigger_levels(self) -> Float[np.ndarray, " levels"]:
        """The main figures of the states for which a policy lists its triggers by default."""

    @abstractmethod
    def read_state(self, stages: Stages, given: Named) -> GivenState:
        """The checked state before one stage, or before each of several."""

    @abstractmethod
    def breach(self, date: int, given: GivenState) -> InputError:
        """Why one state cannot be, before a date."""

    def expectations(self, means: PerQuantity) -> dict[str, AnyArray]:
        """Named figures that follow from each date's mean quantities."""
        net = means.moves[0] - (means.moves[1] if self.two_way else 0.0)
        volume = np.clip(net, *self.volume_range)
        return {"volume": volume, "taken": np.cumsum(volume)}

    def trigger_state(self, given: Named, means: PerQuantity) -> Named:
        """`given`, with what a table of triggers assumes for the parts that it leaves out."""
        return given or {"taken": self.trigger_levels}

    def read_event_state(self, date: int, given: Named) -> GivenState:
        """The checked state after a date's move, if the holder then has a settlement to choose."""
        raise self.lacks("banks")

    def settlement(self, quantities: list[Amounts]) -> tuple[Amounts, ...]:
        """The quantities of such a choice, under their names."""
        raise NotImplementedError

    def numbered_actions(self, actions: Int[np.ndarray, "..."]) -> Int[np.ndarray, "..."]:
        """The user's own numbers for these actions."""
        raise InputError(f"action: a {type(self).__name__}'s decision is its volume; use decide")

    def path_records(
        self,
        states: Float[np.ndarray, "dates parts paths"],
        actions: Int[np.ndarray, "dates paths"],
        volumes: Float[np.ndarray, "dates paths"],
    ) -> dict[str, np.ndarray]:
        """What a simulation keeps of each path's states and actions, by name. Paths come first."""
        return {}

    def moved_totals(self) -> list[Moved | None]:
        """For the minimum and the maximum of the total volume, a small change of it."""
        raise self.lacks("total_slopes")

    def searched(self) -> Self:
        """The same contract, on a grid on which every move is tried if it has the choice."""
        return self

    def volume_terms(self) -> dict[str, VolumeTerm]:
        """The finite limits on volumes, by name."""
        raise InputError(
            f"volume_slopes: a {type(self).__name__} has no limits on volumes to move; "
            "differentiate price in its tables"
        )

    def lasting_terms(self, first: int) -> dict[str, AnyArray]:
        """The terms of the dates from this one on that `remaining` leaves as they are, by name."""
        cash, times = self.cash_terms, self.calendar.host_times(self.times)
        moments = {"payment": cash.payment, "nomination": self.nomination}
        moments["fixing"] = None if self.schedule is None else self.schedule.fixings
        leads = {
            name: 0 * times if x is None else np.asarray(x) - times for name, x in moments.items()
        }
        found = {"strike": cash.strike, "slope": 0.0 if cash.slope is None else cash.slope}
        return {
            name: np.broadcast_to(x, times.shape)[first:] for name, x in (found | leads).items()
        }

    @abstractmethod
    def delivered(self, later: Self, gone: Gone) -> PerQuantity:
        """The quantities of the dates that have passed, if `later` is what remains after them."""

    def allows_strike(self, strike: AnyArray) -> AnyArray:
        """Whether the terms make sense at this strike or spread, which may be traced."""
        return True

    def lacks(self, name: str) -> InputError:
        return InputError(f"{name}: a {type(self).__name__} has none")

    def layout(self, terms: AbstractTerms) -> Layout:
        """The layout of `stage_terms`, or of the same terms with other settings."""
        return lay_out(terms)

    @property
    def two_way(self) -> bool:
        """Whether the holder both buys and sells, so that the premium is earned on spreads."""
        return False

    @property
    def stated_range(self) -> tuple[PerDate, PerDate]:
        """The bounds on each date's volume as they were given, so perhaps infinite."""
        return self.volume_range

    @property
    def taken_before(self) -> float | None:
        """What `taken_to_date` has on top of `taken`, if the two can differ."""
        return None

    @property
    def pays_strike_both_ways(self) -> bool:
        """Whether a higher strike may favour the holder on some plans, and harm it on others."""
        return True

    @property
    def nominal_volume(self) -> tuple[float, str]:
        """The volume by which a trader would divide the premium, and its name."""
        return self.turnover, "the greatest volume"

    @property
    def firm_volume(self) -> PerDate:
        """The volume of each date that is reported as a swap."""
        return np.zeros(self.terms.dates)

    @property
    def turnover(self) -> float:
        """A bound on the volume that moves in all, up and down."""
        return float(np.abs(self.volume_range).max(axis=0).sum())

    @property
    def dates(self) -> Shaped[np.ndarray, " dates"] | None:
        """The exercise dates, if the contract was given dates and not years."""
        return self.calendar.dates

    @property
    def valuation_date(self) -> np.datetime64 | None:
        return self.calendar.valuation_date

    @property
    def day_start(self) -> dt.time:
        """When a delivery day starts, which decides the day and the month of an hourly date."""
        return self.calendar.day_start

    @property
    def nomination(self) -> PerDate | None:
        """When each date's volume is decided, in years from valuation, if before delivery."""
        return None if self.schedule is None else self.schedule.nominations

    @property
    def stages(self) -> Stages:
        """The stage of the induction at which each date is decided."""
        return np.arange(self.terms.dates) if self.schedule is None else self.schedule.rows

    @property
    def observed_points(self) -> Points | None:
        """Where on the market's curves the strike has yet to observe spot prices or an index."""
        return None if self.schedule is None else self.schedule.points

    @property
    def stage_terms(self) -> AbstractTerms:
        if self.schedule is None or self.schedule.is_date.all():
            return self.terms
        return self.terms.in_stages(self.schedule)

    def date_number(self, date: int | Date) -> int:
        """The place among the contract's dates of one that is given as a date, or by that place."""
        dates, count = self.dates, self.terms.dates
        if not is_dated(date):
            index = whole_number("date", date, 0)
            if index >= count:
                raise InputError(
                    f"date: the contract's {count} dates end at {count - 1}, got {date}"
                )
            return index
        if dates is None:
            raise InputError("date: the contract has times in years, so give the date's index")
        matches = np.flatnonzero(dates == as_date("date", date))
        if not matches.size:
            raise InputError(f"date: {date} is not an exercise date ({dates[0]} to {dates[-1]})")
        return int(matches[0])

    def named_state(self, field: str, state: ContractState | None, /, **named: object) -> Named:
        """One state by name, from a mapping or the figure of `field`, and from keywords."""
        found: Named = dict(state) if isinstance(state, Mapping) else {field: state}
        found = {name: part for name, part in found.items() if part is not None}
        for name, part in named.items():
            if part is not None and found.setdefault(name, part) is not part:
                raise InputError(f"{name}: given both in the state and as a keyword")
        if unknown := [name for name in found if name not in self.STATE]:
            raise InputError(
                f"{unknown[0]}: the state of a {type(self).__name__} has no such part; "
                f"it takes {', '.join(self.STATE)}"
            )
        return found

    def _cash(self, strike: Strike | Numbers, tariff: AbstractTariff) -> Cash:
        payment = self.times if self.payment is None else self.payment
        last = np.array(len(self.times) - 1, np.int32)
        if isinstance(strike, Fixing):
            return Cash(self.times, payment, strike.spread, tariff, last, strike.slope)
        return Cash(self.times, payment, strike, tariff, last)

    def _later_dates(self, date: Any) -> tuple[int, float, dict[str, Any]]:
        """The dates and the years that precede `date`, and the arguments that time the rest."""
        times = host_floats("times", self.times)
        if is_dated(date):
            if self.valuation_date is None:
                raise InputError("date: the contract has no valuation_date, so give it in years")
            to_times("date", date, self.valuation_date)
            elapsed = float(self.calendar.years_to("date", date)[0])
            today = as_date("date", date)
        elif self.dates is not None:
            raise InputError(f"date: the contract has dates, so give a date too, not {date!r:.40}")
        else:
            elapsed, today = float(to_times("date", date, None)[0][0]), None
        if self.dates is None or today is None:
            # A second's grace keeps today's exercise whatever the rounding of day / 365.
            past = int(np.searchsorted(times, elapsed - SECOND))
        else:
            # The small hours of a date belong to the gas day before it.
            by_day = self.calendar.is_intraday and is_whole_day(date)
            opens = since_midnight(self.day_start if by_day else dt.time())
            past = int(np.count_nonzero(self.dates < today + opens))
        if past == len(times):
            last = self.calendar.name(past - 1) if self.dates is not None else f"{times[-1]:.10g}"
            raise InputError(f"date: {date} is after the last exercise date, {last}")
        later = np.maximum(times[past:] - elapsed, 0.0) if self.dates is None else self.dates[past:]
        payment = None
        if self.payment is not None:
            payment = np.maximum(host_floats("payment", self.payment)[past:] - elapsed, 0.0)
        nomination = None if self.schedule is None else self.schedule.nominations
        return (
            past,
            elapsed,
            {
                "times": later,
                "valuation_date": today,
                "payment": payment,
                "day_start": None if self.dates is None else self.day_start,
                "nomination": None if nomination is None else nomination[past:] - elapsed,
            },
        )

    def _later_strike(
        self,
        strike: Strike,
        past: int,
        elapsed: float,
        fixings: FixedValues | None,
        observed: ObservedPrices | None,
    ) -> Strike:
        """The strike of the dates after the first `past`, once `elapsed` years have gone by."""
        if not isinstance(strike, Fixing):
            if fixings is not None or observed is not None:
                field = "observed" if fixings is None else "fixings"
                raise InputError(f"{field}: the contract's strike is no Fixing")
            return from_date(strike, past)
        assert self.schedule is not None and self.schedule.index is not None
        news = read_values("fixings", fixings), read_quotes(observed)
        index = self.schedule.index.from_date(past).told("fixings", *news, self.calendar, elapsed)
        return index.as_fixing(
            elapsed, *(from_date(x, past) for x in (strike.spread, strike.slope))
        )
