"""The swing (take-or-pay) contract."""

import dataclasses
import datetime as dt
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxswing.aliases import (
    Date,
    FixedValues,
    InPeriod,
    Number,
    Numbers,
    Pair,
    PartialPair,
    Periods,
    Time,
    Times,
)
from jaxswing.checks import floats, is_traced, require_at_least
from jaxswing.contracts import base
from jaxswing.contracts.agenda import Agenda, read_agenda
from jaxswing.contracts.cash import Cash
from jaxswing.contracts.fixing import Fixing
from jaxswing.contracts.period_bounds import read_periods, require_feasible_periods, volumes_so_far
from jaxswing.contracts.purchase import AbstractPurchase, read_per_date, read_strike
from jaxswing.contracts.to_date import counted
from jaxswing.contracts.usable import cut_purchase
from jaxswing.contracts.volumes import PerDate, Period, Volumes, blocks, first_conflict
from jaxswing.errors import InfeasibleError, InputError
from jaxswing.market.timeline import Calendar

Price = Float[Array, ""] | None
SIGNS = {"buy": 1.0, "sell": -1.0}


class Swing(AbstractPurchase):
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
    volumes: Volumes = eqx.field(static=True, repr=False)
    calendar: Calendar = eqx.field(static=True, repr=False)
    agenda: Agenda | None = eqx.field(static=True, repr=False)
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
        nomination: Times | None = None,
        nominated: Numbers | None = None,
        payment: Times | None = None,
        valuation_date: Date | None = None,
        day_start: dt.time | str | None = None,
        volume_steps: int | None = None,
    ):
        self.times, self.payment, self.calendar = base.timing(
            times, payment, valuation_date, day_start
        )
        self.strike = read_strike(strike, len(self.times))
        self.agenda = read_agenda(self.times, self.calendar, nomination, strike)
        if not isinstance(side, str) or side not in SIGNS:
            raise InputError(f"side: expected 'buy' or 'sell', got {side!r:.80}")
        self.side, self._taken = side, None
        self.penalty = read_penalty(penalty)
        self.take_or_pay = _price("take_or_pay", take_or_pay)
        if self.take_or_pay is not None:
            if self.penalty[0] is not None:
                raise InputError("take_or_pay: the shortfall already has a penalty; give only one")
            if not isinstance(self.strike, Fixing) and not is_traced(self.strike):
                advice = "take_or_pay is a share of it"
                require_at_least("strike", np.asarray(self.strike).mean(), 0.0, advice=advice)
        soft = (
            self.penalty[0] is not None or self.take_or_pay is not None,
            self.penalty[1] is not None,
        )
        found = read_periods(periods, self.times, self.calendar)
        ranges = read_per_date(per_date, len(self.times), self.calendar, self.agenda, nominated)
        self.volumes = swing_volumes(*ranges, total, soft, found, self.calendar)
        steps = base.volume_steps_or_none(volume_steps)
        self.volumes = dataclasses.replace(self.volumes, steps=steps)

    @property
    def total(self) -> tuple[float, float]:
        """The total bounds, firm or not. A missing one is infinite."""
        volumes = self.volumes
        return (
            float(max(volumes.floor[-1], volumes.targets[0])),
            float(min(volumes.ceiling[-1], volumes.targets[1])),
        )

    @property
    def taken_to_date(self) -> float:
        """The volume taken before the valuation date, as `remaining` was told."""
        return self._taken or 0.0

    @property
    def taken_before(self) -> float | None:
        return self._taken

    @property
    def cash(self) -> Cash:
        return self._cash(SIGNS[self.side], *self.penalty, self.take_or_pay)

    def remaining(
        self,
        date: Time,
        taken: Numbers | None = None,
        *,
        taken_to_date: Number | None = None,
        taken_in_period: InPeriod = None,
        fixings: FixedValues | None = None,
        nominated: Numbers | None = None,
    ) -> "Swing":
        """The rest of the contract, valued on `date`, before that date's decision.

        Args:
            date: the new valuation date; years from the old one if the contract has no dates.
            taken: the volume of this contract's earlier dates, or a list with each one's volume.
            taken_to_date: in place of `taken`, the volume since the contract began. The two differ
                if this is itself what remains of a contract.
            taken_in_period: the part of `taken` in the period under way, if `taken` is a number.
                For nested periods give each, as in {"month": 5, "quarter": 40}.
            fixings: the index of each past fixing that still sets a strike, as for `Fixing`.
            nominated: the volumes already nominated for delivery on `date` and after.
        """
        past, terms = self._later_purchase(date, fixings)
        if taken is not None:
            taken = base.volume_terms("taken", taken)
        if taken_to_date is not None:
            taken_to_date = base.one_volume("taken_to_date", taken_to_date)
        # A list has one volume for each date, and so only one reading.
        before = None if getattr(taken, "ndim", 0) else self._taken
        if (given := counted("taken", taken, taken_to_date, before)) is None:
            raise InputError("taken: missing; give taken or taken_to_date")
        volumes, (history, field, offset) = self.volumes, given
        if history.ndim:
            self._check_history(history, past)
        so_far = float(history.sum())
        periods = self._later_periods(past, history, taken_in_period)
        low, high = self.total
        least, most = _total_range(terms["per_date"], periods)
        when = "by now to keep the total within its bounds"
        firm = volumes.floor[-1] - most + offset, volumes.ceiling[-1] - least + offset
        base.require_within(field, so_far + offset, *firm, when, volumes.tolerance)
        self._require_reachable(field, so_far, past, offset)
        (shortfall, excess), share = self.penalty, self.take_or_pay
        if share is not None and not isinstance(self.strike, Fixing):
            # The share refers to the mean strike of the whole contract, so fix it now.
            shortfall, share = self.cash.shortfall_price, None
        later = Swing(
            total=(low - so_far, high - so_far),
            side=self.side,
            penalty=(shortfall, excess),
            take_or_pay=share,
            periods=periods,
            nominated=nominated,
            **terms,
        )
        # The constructor has no such argument, because its totals are those still to come.
        object.__setattr__(later, "_taken", self.taken_to_date + so_far)
        return later

    def _check_history(self, history: PerDate, past: int) -> None:
        volumes, stated = self.volumes, self.volumes.stated
        if history.shape != (past,):
            raise InputError(
                f"taken: expected one number or one per past date ({past}), got {history.size}"
            )
        for k, volume in enumerate(history):
            when = f"on {self.calendar.name(k)}"
            low, high = stated[:, k]
            base.require_within("taken", volume, low, high, when, volumes.tolerance)
        for first, stop, low, high, name, _ in volumes.periods:
            if stop <= past:
                amount = history[first:stop].sum()
                base.require_within("taken", amount, low, high, f"in {name}", volumes.tolerance)

    def _later_periods(
        self, past: int, history: PerDate, in_period: InPeriod
    ) -> tuple[Period, ...]:
        volumes, periods = self.volumes, []
        unknown = [p for p in volumes.periods if 0 < p.first < past < p.stop and not history.ndim]
        given = volumes_so_far(in_period, unknown)
        for period in volumes.periods:
            first, stop, low, high, name, _ = period
            used = 0.0
            if first < past < stop:
                if first in given:
                    used = base.one_volume("taken_in_period", given[first])
                    self._require_reachable("taken − taken_in_period", history - used, first)
                else:
                    used = float(history[first:].sum() if history.ndim else history)
                before, after = (
                    x.sum(axis=1)
                    for x in np.split(volumes.stated[:, first:stop], [past - first], 1)
                )
                least, most = max(low - after[1], before[0]), min(high - after[0], before[1])
                when = f"so far in {name}"
                base.require_within("taken_in_period", used, least, most, when, volumes.tolerance)
            if stop > past:
                first, stop = max(first - past, 0), stop - past
                periods.append(Period(first, stop, low - used, high - used, name, period.key))
        return tuple(periods)


def swing_volumes(
    low: PerDate,
    high: PerDate,
    total: PartialPair | None,
    soft: tuple[bool, bool],
    periods: tuple[Period, ...],
    calendar: Calendar,
) -> Volumes:
    """Checked volume terms. `soft` says which of the total bounds has a penalty."""
    dates = len(low)
    least, most = base.bounds_pair("total", (None, None) if total is None else total)
    floor, ceiling = np.full(dates, -np.inf), np.full(dates, np.inf)
    floor[-1], ceiling[-1] = -np.inf if soft[0] else least, np.inf if soft[1] else most
    targets = least if soft[0] else -np.inf, most if soft[1] else np.inf
    volumes = cut_purchase(Volumes(low, high, floor, ceiling, targets, periods), calendar)
    require_feasible_periods(volumes)
    if (conflict := first_conflict(volumes)) is not None:
        terms = f"the {dates} dates{' and their periods' if periods else ''}"
        bound, limit = (
            ("minimum", "allow at most") if conflict.too_little else ("maximum", "require at least")
        )
        raise InfeasibleError(
            f"total: the {bound} is {conflict.bound:.10g}, "
            f"but {terms} {limit} {conflict.nearest:.10g}"
        )
    return volumes


def read_penalty(penalty: PartialPair | None) -> tuple[Price, Price]:
    if penalty is None:
        return None, None
    shortfall, excess = base.pair("penalty", penalty, "(shortfall, excess)")
    return _price("penalty", shortfall), _price("penalty", excess)


def _price(field: str, value: Any) -> Price:
    """A penalty per unit. None and infinity both keep a bound firm."""
    if value is None or (isinstance(value, float | np.floating) and value == np.inf):
        return None
    price = floats(field, value, max_ndim=0)
    require_at_least(field, price, 0.0)
    return price


def _total_range(
    ranges: tuple[PerDate, PerDate], periods: tuple[Period, ...]
) -> tuple[float, float]:
    free = np.full(len(ranges[0]), np.inf)
    runs = blocks(Volumes(*ranges, -free, free, periods=periods))
    return runs.low.sum(), runs.high.sum()
