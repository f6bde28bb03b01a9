"""The swing (take-or-pay) contract."""

import dataclasses
import datetime as dt
import functools
from typing import Any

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
    PartialPair,
    Periods,
    Time,
    Times,
)
from jaxswing.checks import floats, require, require_at_least, whole_number
from jaxswing.contracts import inputs
from jaxswing.contracts.base import Moved, VolumeTerm
from jaxswing.contracts.cash import Cash
from jaxswing.contracts.fixing import Fixing
from jaxswing.contracts.schedule import Schedule, read_schedule
from jaxswing.contracts.swing.limits import swing_terms, total_range
from jaxswing.contracts.swing.state import AbstractSwing
from jaxswing.contracts.swing.tariff import SwingTariff
from jaxswing.contracts.swing.totals import moved_totals
from jaxswing.contracts.swing.waiting import (
    MAX_WAITING,
    WaitingTerms,
    after_takes,
    require_minimums,
)
from jaxswing.contracts.volumes.bounds import PerDate, Period, Range, blocks
from jaxswing.contracts.volumes.periods import read_periods
from jaxswing.contracts.volumes.purchase import SIDES, read_per_date
from jaxswing.contracts.volumes.terms import VolumeTerms
from jaxswing.contracts.volumes.to_date import counted
from jaxswing.copies import replaced
from jaxswing.errors import InputError
from jaxswing.market.timeline import Calendar
from jaxswing.shapes import namespace

Price = Float[Array, ""] | None
SIGNS = {"buy": 1.0, "sell": -1.0}


class Swing(AbstractSwing):
    """The right to buy (or sell) a flexible volume at the strike on each date.

    Args:
        times: increasing exercise times in years from valuation, or dates. The first may be today.
        strike: the price of one unit; one number, one per date, or a `Fixing`.
        per_date: (minimum, maximum) volume of a date; each one number or one per date.
        total: (minimum, maximum) volume over all dates. None, for either or both, is no bound.
        side: "buy" earns spot minus strike on each unit, and "sell" the opposite.
        penalty: (shortfall, excess) per unit outside `total`, paid with the last date. A side
            with a penalty is no longer firm; None keeps it firm.
        take_or_pay: the shortfall penalty as a share of the mean strike, such as 1.0. With a
            `Fixing`, it is a share of the last date's strike.
        periods: firm bounds on runs of dates, which may nest: {"month": (minimum, maximum)},
            {"Q1 2027": (minimum, maximum)}, or a list of (start, end, minimum, maximum) with both
            ends included.
        waiting: after a date on which more than the minimum is taken, this many dates allow the
            minimum alone.
        nomination: for each date, the time or date at which its volume is decided, on what is
            known then. They may not decrease, or be after delivery. By default, on delivery.
        nominated: the volumes of the first dates, if their nomination is before valuation.
        payment: when each date's volume is paid for, as times or dates. By default, on delivery.
        valuation_date: needed when `times` are dates. Years are Actual/365.
        day_start: when a delivery day starts, such as "06:00" for gas. It puts each hour of an
            hourly contract in its day, for `periods`, `remaining` and sums by month.
        volume_steps: the number of lattice steps in the widest date's range. By default it is
            the fewest that fit the terms exactly, if that is cheap, and else they are recut.

    >>> Swing([0.1, 0.2, 0.3], strike=20.0, per_date=(0, 6), total=(6, 12)).total
    (6.0, 12.0)
    """

    times: Float[Array, " dates"]
    strike: Float[Array, "..."] | Fixing
    penalty: tuple[Price, Price]
    take_or_pay: Price
    payment: Float[Array, " dates"] | None
    side: str = eqx.field(static=True)
    terms: VolumeTerms = eqx.field(static=True, repr=False)
    calendar: Calendar = eqx.field(static=True, repr=False)
    schedule: Schedule | None = eqx.field(static=True, repr=False)
    _taken: float | None = eqx.field(static=True, repr=False)

    def __init__(
        self,
        times: Times,
        strike: Numbers | Fixing,
        per_date: Pair,
        total: PartialPair | None = None,
        *,
        side: str = "buy",
        penalty: PartialPair | None = None,
        take_or_pay: Number | None = None,
        periods: Periods | None = None,
        waiting: int | None = None,
        nomination: Times | None = None,
        nominated: Numbers | None = None,
        payment: Times | None = None,
        valuation_date: Date | None = None,
        day_start: dt.time | str | None = None,
        volume_steps: int | None = None,
    ):
        self.times, self.payment, self.calendar = inputs.timing(
            times, payment, valuation_date, day_start
        )
        self.strike = inputs.read_strike(strike, len(self.times))
        self.schedule = read_schedule(self.times, self.calendar, nomination, strike)
        if not isinstance(side, str) or side not in SIGNS:
            raise InputError(f"side: expected 'buy' or 'sell', got {side!r:.80}")
        self.side, self._taken = side, None
        self.penalty = read_penalty(penalty)
        self.take_or_pay = _price("take_or_pay", take_or_pay)
        if self.take_or_pay is not None:
            if self.penalty[0] is not None:
                raise InputError("take_or_pay: the shortfall already has a penalty; give only one")
            self._require_share_of_strike()
        found = read_periods(periods, self.times, self.calendar)
        low, high = read_per_date(
            per_date, len(self.times), self.calendar, self.schedule, nominated
        )
        waiting = 0 if waiting is None else whole_number("waiting", waiting, 0, MAX_WAITING)
        if waiting and self.schedule is not None and (count := self.schedule.committed):
            stated = read_per_date(per_date, len(low), self.calendar, None, None)[0]
            slack = 1e-11 * np.abs(low[:count]).max()
            left = after_takes("nominated", low[:count], stated, slack, waiting, self.calendar)
            high[count : count + left] = low[count : count + left]
        terms = self._terms(low, high, total, found, waiting)
        self.terms = dataclasses.replace(
            terms, volume_steps=inputs.volume_steps_or_none(volume_steps)
        )

    def _terms(
        self,
        low: PerDate,
        high: PerDate,
        total: PartialPair | None,
        periods: tuple[Period, ...],
        waiting: int,
    ) -> VolumeTerms:
        soft = (
            self.penalty[0] is not None or self.take_or_pay is not None,
            self.penalty[1] is not None,
        )
        terms = swing_terms(low, high, total, soft, periods, self.calendar)
        if not waiting:
            return terms
        require("per_date", low, np.isfinite(low), "with waiting, the minimum must be finite")
        # A wait starts above the stated minimum, so that is never cut.
        linear = dataclasses.replace(terms, low=low).linear
        require_minimums(waits := WaitingTerms(**linear, waiting=waiting, counts=np.ones(len(low))))
        return waits

    @property
    def cash_terms(self) -> Cash:
        shortfall, excess, share = (
            np.zeros(()) if x is None else x for x in (*self.penalty, self.take_or_pay)
        )
        weight = np.array(1 / len(self.times))
        return self._cash(
            self.strike, SwingTariff(np.array(SIGNS[self.side]), shortfall, excess, share, weight)
        )

    def moved_totals(self) -> list[Moved | None]:
        return moved_totals(self.stage_terms, self.total)

    @property
    def pays_strike_both_ways(self) -> bool:
        is_charged = self.side == "sell" and self.take_or_pay is not None
        return is_charged or (self.terms.low.min() < 0 < self.terms.high.max())

    @property
    def nominal_volume(self) -> tuple[float, str]:
        most = min(blocks(self.terms).high.sum(), self.terms.ceiling[-1])
        return (float(most), "the greatest volume") if most > 0 else super().nominal_volume

    def volume_terms(self) -> dict[str, VolumeTerm]:
        def rebuilt(
            ranges: Range,
            periods: tuple[Period, ...],
            unit: float | None,
            total: PartialPair = self.total,
        ) -> Swing:
            terms = self._terms(ranges[0], ranges[1], total, periods, self.waiting)
            return replaced(self, terms=terms.with_unit(unit))

        def by_total(side: int, step: float, unit: float | None) -> Swing:
            total = self.total + step * np.eye(2)[side]
            return rebuilt(self.terms.stated, self.terms.periods, unit, tuple(total))

        found, size = self._daily_and_period_terms(rebuilt, self.waiting > 0), self.turnover / 4
        for side in np.flatnonzero(np.isfinite(self.total)).tolist():
            move = functools.partial(by_total, side)
            found[f"total_{SIDES[side]}"] = VolumeTerm(size, move, can_jump=self.waiting > 0)
        return found

    def remaining(
        self,
        date: Time,
        taken: ContractState | None = None,
        *,
        taken_to_date: Number | None = None,
        taken_in_period: InPeriod = None,
        waiting_left: int | None = None,
        fixings: FixedValues | None = None,
        observed: ObservedPrices | None = None,
        nominated: Numbers | None = None,
    ) -> "Swing":
        """The rest of the contract, valued on `date`, before that date's decision.

        Args:
            date: the new valuation date; years from the old one if the contract has no dates.
            taken: the volume of this contract's earlier dates, or a list with each one's volume.
                It may also be the whole state by name, as in {"taken_to_date": 40}.
            taken_to_date: in place of `taken`, the volume since the contract began. The two differ
                if this is itself what remains of a contract.
            taken_in_period: the part of `taken` in the period under way, if `taken` is a number.
                For nested periods give each, as in {"month": 5, "quarter": 40}.
            waiting_left: with `waiting`, how many dates from `date` on allow the minimum alone.
                A list in `taken` says that too.
            fixings: the index of each past fixing that still sets a strike, as for `Fixing`.
            observed: the prices that the index has observed since valuation, as for `Fixing`.
            nominated: the volumes already nominated for delivery on `date` and after.
        """
        past, terms = self._later_purchase(date, fixings, observed)
        state = self.named_state(
            "taken",
            taken,
            taken_to_date=taken_to_date,
            taken_in_period=taken_in_period,
            waiting_left=waiting_left,
        )
        if (taken := state.get("taken")) is not None:
            taken = inputs.volume_terms("taken", taken)
        if (taken_to_date := state.get("taken_to_date")) is not None:
            taken_to_date = inputs.one_volume("taken_to_date", taken_to_date)
        # A list has one volume for each date, and so only one reading.
        before = None if getattr(taken, "ndim", 0) else self._taken
        if (given := counted("taken", taken, taken_to_date, before)) is None:
            raise InputError("taken: missing; give taken or taken_to_date")
        volumes, (history, field, offset) = self.terms, given
        so_far = float(history.sum())
        known = {0: so_far}
        if history.ndim:
            self._check_history(history, past)
            known = {p.first: float(history[p.first :].sum()) for p in volumes.periods}
        periods = self._later_periods(past, so_far, known, state.get("taken_in_period"))
        if self.waiting and history.ndim and "waiting_left" not in state:
            state["waiting_left"] = after_takes(
                field, history, volumes.low, volumes.tolerance, self.waiting, self.calendar
            )
        left = int(inputs.one_volume("waiting_left", self._waiting_left(state, is_first=not past)))
        terms["per_date"][1][:left] = terms["per_date"][0][:left]
        low, high = self.total
        least, most = total_range(terms["per_date"], periods)
        when = "by now to keep the total within its bounds"
        firm = volumes.floor[-1] - most + offset, volumes.ceiling[-1] - least + offset
        inputs.require_within(field, so_far + offset, *firm, when, volumes.tolerance)
        self._require_reachable(field, so_far, past, offset)
        (shortfall, excess), share = self.penalty, self.take_or_pay
        if share is not None and not isinstance(self.strike, Fixing):
            # The share refers to the mean strike of the whole contract, so fix it now.
            xp = namespace(self.strike, share)
            shortfall, share = xp.asarray(self.strike).mean() * xp.asarray(share), None
        later = Swing(
            total=(low - so_far, high - so_far),
            side=self.side,
            penalty=(shortfall, excess),
            take_or_pay=share,
            periods=periods,
            waiting=self.waiting,
            nominated=nominated,
            **terms,
        )
        # The constructor has no such argument, because its totals are those still to come.
        object.__setattr__(later, "_taken", self.taken_to_date + so_far)
        return later

    def _check_history(self, history: PerDate, past: int) -> None:
        volumes, stated = self.terms, self.terms.stated
        if history.shape != (past,):
            raise InputError(
                f"taken: expected one number or one per past date ({past}), got {history.size}"
            )
        for k, volume in enumerate(history):
            when = f"on {self.calendar.name(k)}"
            low, high = stated[:, k]
            inputs.require_within("taken", volume, low, high, when, volumes.tolerance)
        for first, stop, low, high, name, _ in volumes.periods:
            if stop <= past:
                amount = history[first:stop].sum()
                inputs.require_within("taken", amount, low, high, f"in {name}", volumes.tolerance)


def read_penalty(penalty: PartialPair | None) -> tuple[Price, Price]:
    if penalty is None:
        return None, None
    shortfall, excess = inputs.pair("penalty", penalty, "(shortfall, excess)")
    return _price("penalty", shortfall), _price("penalty", excess)


def _price(field: str, value: Any) -> Price:
    """A penalty per unit. None and infinity both keep a bound firm."""
    if value is None or (isinstance(value, float | np.floating) and value == np.inf):
        return None
    price = floats(field, value, max_ndim=0)
    require_at_least(field, price, 0.0)
    return price
