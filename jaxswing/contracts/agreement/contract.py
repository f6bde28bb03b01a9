"""The long-term supply agreement, with a minimum bill and banks."""

import dataclasses
import datetime as dt
import functools

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxswing.aliases import (
    ContractState,
    Date,
    FixedValues,
    InPeriod,
    Number,
    Numbers,
    ObservedPrices,
    Pair,
    Periods,
    Time,
    Times,
)
from jaxswing.checks import floats, require, require_at_least, whole_number
from jaxswing.contracts import inputs
from jaxswing.contracts.agreement.grid import MAX_BANK_LEVELS, AgreementTerms
from jaxswing.contracts.agreement.reading import (
    MAX_YEARS,
    checked,
    read_shortfalls,
    require_per_year,
    require_periods_in_years,
    year_stops,
)
from jaxswing.contracts.agreement.state import ANNUAL_TERMS, AbstractAgreement
from jaxswing.contracts.agreement.tariff import AgreementTariff
from jaxswing.contracts.agreement.years import Year
from jaxswing.contracts.base import VolumeTerm
from jaxswing.contracts.cash import Cash
from jaxswing.contracts.fixing import Fixing
from jaxswing.contracts.schedule import Schedule, read_schedule
from jaxswing.contracts.volumes.bounds import Period, Range, blocks
from jaxswing.contracts.volumes.periods import read_periods
from jaxswing.contracts.volumes.purchase import read_per_date
from jaxswing.copies import replaced
from jaxswing.errors import InfeasibleError, InputError
from jaxswing.market.timeline import Calendar
from jaxswing.shapes import namespace

PerYear = Float[np.ndarray, " years"]


class SupplyAgreement(AbstractAgreement):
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
        make_up_expiry: a year's shortfall can be drawn in this many later years, and then lapses.
            A draw takes the oldest first. By default it lasts to the end.
        carry_forward: (base, limit): volume above the base is banked, and a year can draw up to
            the limit. None is no such bank.
        periods: firm bounds on runs of dates inside the years, as for `Swing`.
        taken: for an agreement under way, the volume so far in the first year.
        banks: (make-up, carry-forward) before the first date. With `make_up_expiry`, the make-up
            is a list of what is left of each earlier year's shortfall, from the oldest.
        past_strikes: the strikes of the first year's earlier dates, which count in its mean.
        bank_levels: the levels of each bank's grid. By default the banks are exact if that is
            cheap, and have at most 12 levels if not.
        nomination, nominated, payment, valuation_date, day_start, volume_steps: as for `Swing`.

    >>> SupplyAgreement([0.5, 1.0, 1.5, 2.0], 20.0, (0, 1), (1, 2), [1, 2], make_up=1).years
    2
    """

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
        make_up_expiry: int | None = None,
        carry_forward: Pair | None = None,
        periods: Periods | None = None,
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
        dates, stops = len(self.times), year_stops(year_ends, self.times, self.calendar)
        self.strike = inputs.read_strike(strike, dates)
        self.schedule = read_schedule(self.times, self.calendar, nomination, strike)
        self.past_strikes = floats("past_strikes", past_strikes, min_ndim=1)
        self.take_or_pay = floats("take_or_pay", take_or_pay)
        require_per_year("take_or_pay", self.take_or_pay, len(stops))
        require_at_least("take_or_pay", self.take_or_pay, 0.0)
        self._require_share_of_strike()

        def per_year(field: str, value: Numbers | None, absent: float) -> PerYear:
            if isinstance(value, list | tuple):
                value = [absent if entry is None else entry for entry in value]
            terms = inputs.volume_terms(field, absent if value is None else value, infinite=True)
            require_per_year(field, terms, len(stops))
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
        if make_up_expiry is not None:
            make_up_expiry = whole_number("make_up_expiry", make_up_expiry, 1, MAX_YEARS)
            if make_up is None:
                raise InputError("make_up_expiry: the agreement has no make_up")
        shortfalls, held = inputs.pair("banks", banks, "(make-up, carry-forward)")
        held = inputs.one_volume("banks", held)
        require_at_least("banks", held, 0.0)
        if bank_levels is not None:
            bank_levels = whole_number("bank_levels", bank_levels, 2, MAX_BANK_LEVELS)
        volumes = AgreementTerms(
            *read_per_date(per_date, dates, self.calendar, self.schedule, nominated),
            np.full(dates, -np.inf),
            np.full(dates, np.inf),
            opening=opening,
            volume_steps=inputs.volume_steps_or_none(volume_steps),
            years=tuple(map(Year, *(column.tolist() for column in columns))),
            periods=read_periods(periods, self.times, self.calendar),
            shortfalls=read_shortfalls(shortfalls, make_up_expiry, len(stops)),
            carried=held,
            expiry=make_up_expiry,
            bank_levels=bank_levels,
        )
        require_periods_in_years(volumes, self.calendar)
        self.terms = checked(volumes, self.calendar)

    @property
    def annual(self) -> tuple[PerYear, PerYear]:
        """The minimum bill and the maximum of each year."""
        years = self.terms.years
        return np.array([year.bill for year in years]), np.array([year.most for year in years])

    @property
    def cash_terms(self) -> Cash:
        xp, year = namespace(self.take_or_pay, self.past_strikes), self.terms.year_of
        count = np.bincount(year)[year] + len(self.past_strikes) * (year == 0)
        weight = (1 / count).astype(self.times.dtype)
        share = xp.broadcast_to(xp.asarray(self.take_or_pay), (self.years,))[year]
        earlier = xp.asarray(self.past_strikes).sum() * (weight * (year == 0))
        return self._cash(
            self.strike, AgreementTariff(share, year, weight, earlier, self.terms.slots)
        )

    @property
    def pays_strike_both_ways(self) -> bool:
        return bool(self.terms.low.min() < 0) or any(self.terms.shortfalls)

    @property
    def nominal_volume(self) -> tuple[float, str]:
        years = self.terms.by_year()
        most = sum(min(blocks(x).high.sum(), x.ceiling[-1] - x.opening) for x in years)
        return float(most), "the greatest volume"

    def volume_terms(self) -> dict[str, VolumeTerm]:
        own = self.terms

        def rebuilt(
            ranges: Range,
            periods: tuple[Period, ...],
            unit: float | None,
            years: tuple[Year, ...] = own.years,
        ) -> SupplyAgreement:
            terms = dataclasses.replace(
                own, low=ranges[0], high=ranges[1], periods=periods, years=years, cut=None
            )
            return replaced(self, terms=checked(terms, self.calendar).with_unit(unit))

        def by_year(field: str, step: float, unit: float | None) -> SupplyAgreement:
            years = tuple(y._replace(**{field: getattr(y, field) + step}) for y in own.years)
            if min(getattr(year, field) for year in years) < 0:
                raise InfeasibleError(f"{field}: must be at least 0")
            return rebuilt(own.stated, own.periods, unit, years)

        found, size = self._daily_and_period_terms(rebuilt, False), self.turnover / self.years / 4
        carries = any(year.carry_forward for year in own.years)
        for name, field in ANNUAL_TERMS.items():
            amounts = np.array([getattr(year, field) for year in own.years])
            exists = carries if "carry" in name else field != "make_up" or amounts.any()
            if exists and np.isfinite(amounts).any():
                found[name] = VolumeTerm(size, functools.partial(by_year, field))
        return found

    def remaining(
        self,
        date: Time,
        taken: ContractState,
        make_up: Numbers | None = None,
        carry_forward: Number | None = None,
        *,
        taken_in_period: InPeriod = None,
        fixings: FixedValues | None = None,
        observed: ObservedPrices | None = None,
        nominated: Numbers | None = None,
    ) -> "SupplyAgreement":
        """The rest of the agreement, valued on `date`, before that date's decision.

        Args:
            taken: the volume so far in the contract year of `date`. It may also be the whole
                state by name, as in {"taken": 120, "make_up": 15}.
            make_up, carry_forward: what each bank holds. After the first year's end, each bank
                that the agreement has must be given. With `make_up_expiry`, `make_up` is a list of
                what is left of each earlier year's shortfall, from the oldest to last year's.
            taken_in_period, fixings, observed, nominated: as for `Swing.remaining`.
        """
        past, terms = self._later_purchase(date, fixings, observed)
        given = self.named_state(
            "taken",
            taken,
            make_up=make_up,
            carry_forward=carry_forward,
            taken_in_period=taken_in_period,
        )
        counted, volumes = self._taken_so_far(given), self.terms
        so_far, first = inputs.one_volume(counted.field, counted.amount), int(volumes.year_of[past])
        self._require_reachable(counted.field, so_far, past)
        years = volumes.years[first:]
        known = {years[0].first: so_far - volumes.opening * (first == 0)}
        periods = self._later_periods(past, so_far, known, given.get("taken_in_period"))
        xp = namespace(self.strike, self.past_strikes)
        strikes = xp.broadcast_to(xp.asarray(self.cash_terms.strike), self.times.shape)
        earlier = xp.asarray(self.past_strikes)[: 0 if first else None]
        _, stops, bill, most, drawn, limit, carry_base = map(list, zip(*years, strict=True))
        return SupplyAgreement(
            annual=(bill, most),
            year_ends=np.asarray(terms["times"])[np.array(stops) - past - 1],
            take_or_pay=inputs.from_date(self.take_or_pay, first),
            make_up=drawn,
            carry_forward=(carry_base, limit),
            taken=so_far,
            banks=self._later_banks(given, first),
            make_up_expiry=volumes.expiry,
            periods=periods,
            past_strikes=xp.concatenate([earlier, strikes[years[0].first : past]]),
            nominated=nominated,
            bank_levels=volumes.bank_levels,
            **terms,
        )
