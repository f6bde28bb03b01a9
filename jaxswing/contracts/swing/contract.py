"""The swing (take-or-pay) contract."""

import dataclasses
import datetime as dt
import functools
from typing import Any, ClassVar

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
from jaxswing.checks import floats, host_floats, require, require_at_least, whole_number
from jaxswing.contracts import inputs
from jaxswing.contracts.base import (
    Amounts,
    GivenState,
    Gone,
    Moved,
    Named,
    Stages,
    VolumeTerm,
    other_deal,
)
from jaxswing.contracts.cash import Cash, PerQuantity
from jaxswing.contracts.concave.terms import ConcaveTerms
from jaxswing.contracts.fixing import Fixing
from jaxswing.contracts.schedule import Schedule, read_schedule
from jaxswing.contracts.swing.tariff import SwingTariff
from jaxswing.contracts.swing.totals import moved_totals
from jaxswing.contracts.swing.waiting import (
    MAX_WAITING,
    WaitingTerms,
    after_takes,
    require_minimums,
)
from jaxswing.contracts.volumes.bounds import (
    PerDate,
    Period,
    Range,
    Volumes,
    blocks,
    first_conflict,
)
from jaxswing.contracts.volumes.contract import ROUNDED, running_sums
from jaxswing.contracts.volumes.periods import (
    read_periods,
    require_feasible_periods,
)
from jaxswing.contracts.volumes.purchase import SIDES, AbstractPurchase, read_per_date
from jaxswing.contracts.volumes.terms import VolumeTerms
from jaxswing.contracts.volumes.to_date import counted
from jaxswing.contracts.volumes.usable import FirmSum, cut_purchase
from jaxswing.copies import replaced
from jaxswing.errors import InfeasibleError, InputError
from jaxswing.market.timeline import Calendar
from jaxswing.shapes import AnyArray, namespace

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

    STATE: ClassVar[tuple[str, ...]] = "taken", "taken_to_date", "taken_in_period", "waiting_left"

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
    def waiting(self) -> int:
        """The number of dates that allow the minimum alone, after one that took more."""
        return self.terms.waiting if isinstance(self.terms, WaitingTerms) else 0

    @property
    def total(self) -> tuple[float, float]:
        """The total bounds, firm or not. A missing one is infinite."""
        volumes = self.terms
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
    def cash_terms(self) -> Cash:
        shortfall, excess, share = (
            np.zeros(()) if x is None else x for x in (*self.penalty, self.take_or_pay)
        )
        weight = np.array(1 / len(self.times))
        return self._cash(
            self.strike, SwingTariff(np.array(SIGNS[self.side]), shortfall, excess, share, weight)
        )

    def read_state(self, stages: Stages, given: Named) -> GivenState:
        taken = self._taken_so_far(given)
        sums = running_sums(self.stage_terms, stages, taken, given.get("taken_in_period"))
        left = self._waiting_left(given, is_first=stages[-1] == self.stages[0])
        return GivenState([*sums, left] if self.waiting else sums, taken.field, taken.offset)

    def trigger_state(self, given: Named, means: PerQuantity) -> Named:
        return ({"waiting_left": 0} if self.waiting else {}) | super().trigger_state(given, means)

    def expectations(self, means: PerQuantity) -> dict[str, AnyArray]:
        found = super().expectations(means)
        return found | {"taken_to_date": found["taken"] + self.taken_to_date}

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

    def lasting_terms(self, first: int) -> dict[str, AnyArray]:
        cash, found = self.cash_terms, super().lasting_terms(first)
        assert isinstance(tariff := cash.tariff, SwingTariff)
        # `remaining` turns a share of a known strike into a penalty.
        share = tariff.share * (1.0 if cash.slope is not None else np.mean(cash.strike))
        found["per_date"] = found["per_date"][:, self.waiting :]
        penalty = np.array([tariff.shortfall + share, tariff.excess])
        return found | {"side": tariff.side, "penalty": penalty, "waiting": self.waiting}

    def delivered(self, later: "Swing", gone: Gone) -> PerQuantity:
        """The totals say what was taken, and so does the later contract's record, if it has one."""
        is_bounded = np.isfinite(self.total)
        if (is_bounded != np.isfinite(later.total)).any():
            raise other_deal("total")
        falls = list(np.array(self.total)[is_bounded] - np.array(later.total)[is_bounded])
        falls += [later.taken_to_date - self.taken_to_date] * (later.taken_before is not None)
        if falls and np.ptp(falls) > ROUNDED * self.terms.widest + self.terms.tolerance:
            raise other_deal("total")
        weights = np.full(len(gone.usual.moves[0]), float(bool(falls)))
        return gone.usual._replace(moves=(self._volumes_gone(gone, weights, (*falls, 0.0)[0]),))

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
        least, most = _total_range(terms["per_date"], periods)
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

    def _waiting_left(self, given: Named, *, is_first: bool) -> Amounts:
        field = "waiting_left"
        if field in given and not self.waiting:
            raise InputError(f"{field}: the contract has no waiting")
        if field not in given and self.waiting and not is_first:
            raise InputError(f"{field}: needed, because the contract has a waiting period")
        left = host_floats(field, given.get(field, 0))
        is_valid = np.isin(left, np.arange(1 + self.waiting))
        require(field, left, is_valid, f"must be a whole number from 0 to {self.waiting}")
        return left

    def _other_breach(self, sums: Amounts, when: str) -> InputError:
        if not self.waiting:
            return super()._other_breach(sums, when)
        periods = ", with that taken_in_period," * (len(sums) > 1)
        return InfeasibleError(
            f"waiting_left: {sums[-1]:.10g} taken {when}{periods} cannot meet the later terms "
            f"with this wait and waiting={self.waiting}"
        )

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


def swing_terms(
    low: PerDate,
    high: PerDate,
    total: PartialPair | None,
    soft: tuple[bool, bool],
    periods: tuple[Period, ...],
    calendar: Calendar,
) -> ConcaveTerms:
    """Checked volume terms. `soft` says which of the total bounds has a penalty."""
    dates = len(low)
    least, most = inputs.bounds_pair("total", (None, None) if total is None else total)
    floor, ceiling = np.full(dates, -np.inf), np.full(dates, np.inf)
    floor[-1], ceiling[-1] = -np.inf if soft[0] else least, np.inf if soft[1] else most
    targets = least if soft[0] else -np.inf, most if soft[1] else np.inf
    volumes = ConcaveTerms(low, high, floor, ceiling, targets, periods)
    firm = FirmSum(0, dates, floor[-1], ceiling[-1])
    volumes = cut_purchase(volumes, calendar, [firm], spare=True)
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
    shortfall, excess = inputs.pair("penalty", penalty, "(shortfall, excess)")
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
