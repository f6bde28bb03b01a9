"""The long-term supply agreement, with a minimum bill and banks."""

import datetime as dt
from typing import ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxswing.aliases import ContractState, Date, FixedValues, Number, Numbers, Pair, Time, Times
from jaxswing.checks import floats, host_floats, require, require_at_least, whole_number
from jaxswing.contracts import inputs
from jaxswing.contracts.agreement.banks import Settlement
from jaxswing.contracts.agreement.grid import MAX_BANK_LEVELS, AgreementTerms
from jaxswing.contracts.agreement.tariff import AgreementTariff
from jaxswing.contracts.agreement.years import Year
from jaxswing.contracts.base import Amounts, GivenState, Named, Stages
from jaxswing.contracts.cash import Cash, PerQuantity
from jaxswing.contracts.fixing import Fixing
from jaxswing.contracts.schedule import Schedule, read_schedule
from jaxswing.contracts.volumes.purchase import AbstractPurchase, read_per_date
from jaxswing.contracts.volumes.usable import FirmSum, cut_purchase
from jaxswing.errors import InfeasibleError, InputError, TooLargeError
from jaxswing.market.calendar import as_dates, is_dated
from jaxswing.market.timeline import SECOND, Calendar
from jaxswing.shapes import AnyArray, namespace

MAX_YEARS = 40

PerYear = Float[np.ndarray, " years"]


class Banks(NamedTuple):
    """What each bank holds after each year's end."""

    make_up: PerYear
    carry_forward: PerYear


class SupplyAgreement(AbstractPurchase):
    """The right to buy at the strike over several years, each with a minimum bill.

    With Q taken in a year and a minimum bill MB, the buyer chooses at its end
    c ≤ min(C, limit, MB − Q) from the carry-forward bank C, and m ≤ min(M, `make_up`, Q − MB) from
    the make-up bank M. The shortfall is s = MB − c − Q, if that is positive, and the buyer receives
    `take_or_pay` × strike × (m − s). Then M gains s − m, and C gains what Q exceeds both MB + m and
    the base by, less c. The banks lapse at the end.

    Every annual term is one number, or one for each year.

    Args:
        times, strike, per_date: as for `Swing`.
        annual: (minimum bill, maximum) of a year. The maximum is firm, and None is no maximum.
        year_ends: the last date of each contract year. By default there is one year.
        take_or_pay: the share of the strike that a shortfall pays. The strike is the mean over the
            year's dates, or with a `Fixing`, that of its last date.
        make_up: the most that a year can draw from the make-up bank. None is no such bank.
        carry_forward: (base, limit): volume above the base is banked, and a year can draw up to
            the limit. None is no such bank.
        taken: for an agreement under way, the volume so far in the first year.
        banks: (make-up, carry-forward) before the first date.
        past_strikes: the strikes of the first year's earlier dates, which count in its mean.
        bank_levels: the levels of each bank's grid. By default the banks are exact if that is
            cheap, and have 8 or 12 levels if not.
        nomination, nominated, payment, valuation_date, day_start, volume_steps: as for `Swing`.

    >>> SupplyAgreement([0.5, 1.0, 1.5, 2.0], 20.0, (0, 1), (1, 2), [1, 2], make_up=1).years
    2
    """

    STATE: ClassVar[tuple[str, ...]] = (
        "taken",
        "taken_to_date",
        "taken_in_period",
        "banks",
        *Banks._fields,
    )

    times: Float[Array, " dates"]
    strike: Float[Array, "..."] | Fixing
    take_or_pay: Float[Array, "..."]
    past_strikes: Float[Array, " past"]
    payment: Float[Array, " dates"] | None
    terms: AgreementTerms = eqx.field(static=True, repr=False)
    calendar: Calendar = eqx.field(static=True, repr=False)
    schedule: Schedule | None = eqx.field(static=True, repr=False)

    def __init__(
        self,
        times: Times,
        strike: Numbers | Fixing,
        per_date: Pair,
        annual: tuple[Numbers | None, Numbers | None] | Pair,
        year_ends: Times | None = None,
        *,
        take_or_pay: Numbers = 1.0,
        make_up: Numbers | None = None,
        carry_forward: Pair | None = None,
        taken: Number = 0.0,
        banks: Pair = (0.0, 0.0),
        past_strikes: Numbers = (),
        nomination: Times | None = None,
        nominated: Numbers | None = None,
        payment: Times | None = None,
        valuation_date: Date | None = None,
        day_start: dt.time | str | None = None,
        volume_steps: int | None = None,
        bank_levels: int | None = None,
    ):
        self.times, self.payment, self.calendar = inputs.timing(
            times, payment, valuation_date, day_start
        )
        dates, stops = len(self.times), self._year_stops(year_ends)
        self.strike = inputs.read_strike(strike, dates)
        self.schedule = read_schedule(self.times, self.calendar, nomination, strike)
        self.past_strikes = floats("past_strikes", past_strikes, min_ndim=1)
        self.take_or_pay = floats("take_or_pay", take_or_pay)
        _require_per_year("take_or_pay", self.take_or_pay, len(stops))
        require_at_least("take_or_pay", self.take_or_pay, 0.0)
        self._require_share_of_strike()

        def per_year(field: str, value: Numbers | None, absent: float) -> PerYear:
            if isinstance(value, list | tuple):
                value = [absent if entry is None else entry for entry in value]
            terms = inputs.volume_terms(field, absent if value is None else value, infinite=True)
            _require_per_year(field, terms, len(stops))
            require_at_least(field, terms, 0.0)
            return np.broadcast_to(terms, stops.shape)

        bounds = inputs.pair("annual", annual, "(minimum bill, maximum)")
        bill, most = per_year("annual", bounds[0], 0.0), per_year("annual", bounds[1], np.inf)
        require("annual", bill, np.isfinite(bill), "the minimum bill must be finite")
        carried = (None, 0.0) if carry_forward is None else carry_forward
        carried = inputs.pair("carry_forward", carried, "(base, limit)")
        columns = (
            np.append(0, stops[:-1]),
            stops,
            bill,
            most,
            per_year("make_up", make_up, 0.0),
            per_year("carry_forward", carried[1], np.inf),
            per_year("carry_forward", carried[0], np.inf if carry_forward is None else 0.0),
        )
        opening = inputs.one_volume("taken", taken)
        held = [
            inputs.one_volume("banks", x)
            for x in inputs.pair("banks", banks, "(make-up, carry-forward)")
        ]
        require_at_least("banks", np.array(held), 0.0)
        if bank_levels is not None:
            bank_levels = whole_number("bank_levels", bank_levels, 2, MAX_BANK_LEVELS)
        volumes = AgreementTerms(
            *read_per_date(per_date, dates, self.calendar, self.schedule, nominated),
            np.full(dates, -np.inf),
            np.full(dates, np.inf),
            opening=opening,
            volume_steps=inputs.volume_steps_or_none(volume_steps),
            years=tuple(map(Year, *(column.tolist() for column in columns))),
            banks=(held[0], held[1]),
            bank_levels=bank_levels,
        )
        firm = [FirmSum(*y[:2], -np.inf, y.most - opening * (y.first == 0)) for y in volumes.years]
        self.terms = cut_purchase(volumes, self.calendar, firm, spare=False)
        self._require_feasible()

    @property
    def years(self) -> int:
        return len(self.terms.years)

    @property
    def taken_to_date(self) -> float:
        """The volume of the first contract year that was taken before the valuation date."""
        return self.terms.opening

    @property
    def annual(self) -> tuple[PerYear, PerYear]:
        """The minimum bill and the maximum of each year."""
        years = self.terms.years
        return np.array([year.bill for year in years]), np.array([year.most for year in years])

    @property
    def cash(self) -> Cash:
        xp, year = namespace(self.take_or_pay, self.past_strikes), self.terms.year_of
        count = np.bincount(year)[year] + len(self.past_strikes) * (year == 0)
        weight = (1 / count).astype(self.times.dtype)
        share = xp.broadcast_to(xp.asarray(self.take_or_pay), (self.years,))[year]
        earlier = xp.asarray(self.past_strikes).sum() * (weight * (year == 0))
        return self._cash(self.strike, AgreementTariff(share, year, weight, earlier))

    def read_state(self, stages: Stages, given: Named) -> GivenState:
        taken, year = self._taken_so_far(given), self.terms.year_of[self.stages == stages[-1]][0]
        return GivenState([taken.amount, *self._banks(given, year, "banks")], taken.field)

    def read_event_state(self, date: int, given: Named) -> GivenState:
        number, name, slack = self.terms.year_of[date], self.calendar.name, self.terms.tolerance
        if date != (last := self.terms.years[number].stop - 1):
            raise InputError(f"date: {name(date)} is no year's end; its year ends on {name(last)}")
        year, state = self.terms.by_year()[number], self.read_state(self.stages[[date]], given)
        least, most = year.opening + year.low.sum(), year.opening + year.high.sum()
        total, most = state.parts[0], min(most, year.ceiling[-1])
        inside = (total >= least - slack) & (total <= most + slack)
        require(state.field, total, inside, f"the year allows {least:.10g} to {most:.10g}")
        return state

    def settlement(self, quantities: list[Amounts]) -> Settlement:
        return Settlement(*quantities)

    def trigger_state(self, given: Named, means: PerQuantity) -> Named:
        before = np.column_stack([self.terms.banks, self.expectations(means)["banks"]])
        usual = dict(zip(Banks._fields, before[:, self.terms.year_of, None], strict=True))
        return ({} if "banks" in given else usual) | super().trigger_state(given, means)

    def expectations(self, means: PerQuantity) -> dict[str, AnyArray]:
        volume, stops = super().expectations(means)["volume"], [y.stop for y in self.terms.years]
        taken = np.concatenate([np.cumsum(year) for year in np.split(volume, stops[:-1])])
        taken[: stops[0]] += self.terms.opening
        settled = Settlement(*np.maximum(means.event, 0.0)[:, np.array(stops) - 1])
        moved = np.cumsum(settled.applied_to(np.zeros((2, 1))), axis=1)
        banks = Banks(*np.maximum(moved + np.array(self.terms.banks)[:, None], 0.0))
        so_far = {"volume": volume, "taken": taken, "taken_to_date": taken}
        return so_far | {"settlement": settled, "banks": banks}

    def path_records(self, states: Float[np.ndarray, "dates parts paths"]) -> dict[str, np.ndarray]:
        return {"banks": np.moveaxis(states[:, 1:], 2, 0)}

    def remaining(
        self,
        date: Time,
        taken: ContractState,
        make_up: Number | None = None,
        carry_forward: Number | None = None,
        *,
        fixings: FixedValues | None = None,
        nominated: Numbers | None = None,
    ) -> "SupplyAgreement":
        """The rest of the agreement, valued on `date`, before that date's decision.

        Args:
            taken: the volume so far in the contract year of `date`. It may also be the whole
                state by name, as in {"taken": 120, "make_up": 15}.
            make_up, carry_forward: what each bank holds. After the first year's end, each bank
                that the agreement has must be given.
            fixings, nominated: as for `Swing.remaining`.
        """
        past, terms = self._later_purchase(date, fixings)
        given = self.named_state("taken", taken, make_up=make_up, carry_forward=carry_forward)
        counted, volumes = self._taken_so_far(given), self.terms
        so_far, first = inputs.one_volume(counted.field, counted.amount), int(volumes.year_of[past])
        self._require_reachable(counted.field, so_far, past)
        years, held = volumes.years[first:], self._banks(given, first)
        banks = list(map(inputs.one_volume, Banks._fields, held))
        xp = namespace(self.strike, self.past_strikes)
        strikes = xp.broadcast_to(xp.asarray(self.cash.strike), self.times.shape)
        earlier = xp.asarray(self.past_strikes)[: 0 if first else None]
        _, stops, bill, most, drawn, limit, carry_base = map(list, zip(*years, strict=True))
        return SupplyAgreement(
            annual=(bill, most),
            year_ends=np.asarray(terms["times"])[np.array(stops) - past - 1],
            take_or_pay=inputs.from_date(self.take_or_pay, first),
            make_up=drawn,
            carry_forward=(carry_base, limit),
            taken=so_far,
            banks=banks,
            past_strikes=xp.concatenate([earlier, strikes[years[0].first : past]]),
            nominated=nominated,
            bank_levels=volumes.bank_levels,
            **terms,
        )

    def _banks(self, given: Named, year: int, both: str = "") -> list[Amounts]:
        """What each bank holds in a year. `both` is the field to ask for if neither is given."""
        fields, held = list(Banks._fields), [given.get(name) for name in Banks._fields]
        if "banks" in given:
            if given.keys() & fields:
                raise InputError("banks: give either banks, or make_up and carry_forward")
            fields = ["banks"] * 2
            held = list(inputs.pair("banks", given["banks"], "(make-up, carry-forward)"))
        found = []
        for name, field, amount, first in zip(
            Banks._fields, fields, held, self.terms.banks, strict=True
        ):
            if amount is None and year and any(getattr(y, name) for y in self.terms.years[year:]):
                if both and all(x is None for x in held):
                    raise InputError(
                        f"{both}: needed after the first year, as (make-up, carry-forward)"
                    )
                raise InputError(f"{name}: give what the bank holds after the last year's end")
            found.append(host_floats(field, first if amount is None else amount))
            require_at_least(field, found[-1], 0.0)
        return found

    def _year_stops(self, year_ends: Times | None) -> np.ndarray:
        """The number of dates up to the end of each year."""
        calendar, dates = self.calendar, len(self.times)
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
        grace = SECOND + 2e-7 * np.abs(ends) * (calendar.dates is None)
        stops = np.searchsorted(calendar.host_times(self.times), ends + grace, "right")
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

    def _require_feasible(self) -> None:
        volumes = self.terms
        for number, year in enumerate(volumes.years, 1):
            name = f"year {number}, which ends on {self.calendar.name(year.stop - 1)}"
            if year.bill > year.most + volumes.tolerance:
                raise InfeasibleError(
                    f"annual: in {name}, the minimum bill {year.bill:.10g} "
                    f"is above the maximum {year.most:.10g}"
                )
            required = volumes.low[year.first : year.stop].sum()
            if required > year.most + volumes.tolerance:
                raise InfeasibleError(
                    f"annual: in {name}, the maximum is {year.most:.10g}, "
                    f"but the dates require at least {required:.10g}"
                )
        year, when = volumes.years[0], "by now to keep the year within its maximum"
        most = year.most - volumes.low[: year.stop].sum()
        inputs.require_within(
            "taken", volumes.opening, min(0.0, volumes.low.min()), most, when, volumes.tolerance
        )


def _require_per_year(field: str, values: AnyArray, years: int) -> None:
    if np.shape(values) not in ((), (years,)):
        raise InputError(
            f"{field}: expected one number or one per year ({years}), got {np.size(values)}"
        )
