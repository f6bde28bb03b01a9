"""What swings and supply agreements share: a strike, and a range of volumes on each date."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxswing.aliases import FixedValues, InPeriod, Numbers, ObservedPrices, Pair, Time
from jaxswing.checks import is_traced, require, require_at_least
from jaxswing.contracts import inputs
from jaxswing.contracts.base import AbstractContract, Named, VolumeTerm
from jaxswing.contracts.cash import PerQuantity
from jaxswing.contracts.fixing import Fixing
from jaxswing.contracts.schedule import Schedule
from jaxswing.contracts.volumes.bounds import PerDate, Period, Range
from jaxswing.contracts.volumes.contract import AbstractVolumeContract
from jaxswing.contracts.volumes.periods import later_periods
from jaxswing.errors import InfeasibleError
from jaxswing.market.calendar import PERIODS
from jaxswing.market.timeline import Calendar
from jaxswing.shapes import AnyArray

SIDES = "min", "max"

# A contract like its own, with these ranges of the dates and these periods, on a grid of that unit.
Rebuilt = Callable[[Range, tuple[Period, ...], float | None], AbstractContract]


class AbstractPurchase(AbstractVolumeContract):
    """A right to trade at a strike."""

    strike: eqx.AbstractVar[Float[Array, "..."] | Fixing]
    take_or_pay: eqx.AbstractVar[Float[Array, "..."] | None]

    @property
    def per_date(self) -> tuple[PerDate, PerDate]:
        """The minimum and the maximum of each date, as they were given."""
        return self.stated_range

    @property
    def firm_volume(self) -> PerDate:
        return np.where(np.isfinite(self.per_date[0]), self.per_date[0], self.terms.low)

    def trigger_state(self, given: Named, means: PerQuantity) -> Named:
        return given if "taken_to_date" in given else {"taken": self.trigger_levels} | given

    def finite_range(self, caller: str, *, maximum: bool = True) -> tuple[PerDate, PerDate]:
        """`per_date`, for a caller that ignores the totals, which alone limit an infinite one."""
        low, high = self.per_date
        for ends in (low, high)[: 1 + maximum]:
            rule = f"must be finite for {caller}(), which ignores the bounds on totals"
            require("per_date", ends, np.isfinite(ends), rule)
        return low, high

    def lasting_terms(self, first: int) -> dict[str, AnyArray]:
        return super().lasting_terms(first) | {"per_date": self.terms.stated[:, first:]}

    def allows_strike(self, strike: AnyArray) -> AnyArray:
        is_free = isinstance(self.strike, Fixing) or self.take_or_pay is None
        return is_free or strike.mean() >= 0

    def _daily_and_period_terms(self, rebuilt: Rebuilt, can_jump: bool) -> dict[str, VolumeTerm]:
        """A date with a fixed volume, such as an outage, stays as it is, unless all are fixed."""
        stated, periods, found = self.terms.stated, self.terms.periods, {}
        is_free = stated[1] > stated[0]
        if not is_free.any():
            is_free = np.arange(len(is_free)) >= (self.schedule.committed if self.schedule else 0)

        def by_date(side: int, step: float, unit: float | None) -> AbstractContract:
            moved = stated.copy()
            moved[side] += step * is_free
            if (moved[0] > moved[1]).any() or (step < 0 == side and not stated[0, is_free].any()):
                raise InfeasibleError("per_date: the minimum is below 0, or above the maximum")
            return rebuilt(moved, periods, unit)

        def by_period(kind: str, side: int, step: float, unit: float | None) -> AbstractContract:
            low, high = step * np.eye(2)[side]
            moved = tuple(
                p._replace(low=p.low + low, high=p.high + high) if _kind(p) == kind else p
                for p in periods
            )
            if any(period.low > period.high for period in moved):
                raise InfeasibleError("periods: a minimum is above its maximum")
            return rebuilt(stated, moved, unit)

        size = self.terms.widest or float(np.abs(self.volume_range).max())
        for side, end in enumerate(SIDES):
            if np.isfinite(stated[side, is_free]).any():
                move = functools.partial(by_date, side)
                found[f"per_date_{end}"] = VolumeTerm(size, move, can_jump=can_jump)
        for kind, (side, end) in itertools.product(
            dict.fromkeys(map(_kind, periods)), enumerate(SIDES)
        ):
            if own := [p for p in periods if _kind(p) == kind and np.isfinite(p[2 + side])]:
                move = functools.partial(by_period, kind, side)
                dates = min(period.stop - period.first for period in own)
                found[f"{kind}_{end}"] = VolumeTerm(size * dates / 2, move, can_jump=can_jump)
        return found

    def _later_purchase(
        self, date: Time, fixings: FixedValues | None, observed: ObservedPrices | None
    ) -> tuple[int, dict[str, Any]]:
        """How many dates precede `date`, and the arguments of the contract from then on."""
        past, elapsed, arguments = self._later_dates(date)
        return past, arguments | {
            "strike": self._later_strike(self.strike, past, elapsed, fixings, observed),
            "per_date": tuple(self.terms.stated[:, past:]),
            "volume_steps": self.terms.volume_steps,
        }

    def _later_periods(
        self, past: int, so_far: float, known: dict[int, float], given: InPeriod
    ) -> tuple[Period, ...]:
        """As `later_periods`, once the position is `so_far`."""
        periods, used = later_periods(self.terms, past, known, given)
        for first, volume in used.items():
            self._require_reachable("taken − taken_in_period", so_far - volume, first)
        return periods

    def _require_share_of_strike(self) -> None:
        if not isinstance(self.strike, Fixing) and not is_traced(self.strike):
            advice = "take_or_pay is a share of it"
            require_at_least("strike", np.asarray(self.strike).mean(), 0.0, advice=advice)


def _kind(period: Period) -> str:
    return str(period.key) if period.key in PERIODS else "periods"


def read_per_date(
    per_date: Pair,
    dates: int,
    calendar: Calendar,
    schedule: Schedule | None,
    nominated: Numbers | None,
) -> tuple[PerDate, PerDate]:
    """The least and the most volume of each date. Both are the volume already nominated, if any."""
    low, high = (
        inputs.volume_per_date("per_date", v, dates, infinite=True)
        for v in inputs.pair("per_date", per_date)
    )
    require("per_date", low, low < np.inf, "the minimum must be below infinity")
    require("per_date", high, high > -np.inf, "the maximum must be above minus infinity")
    if (crossed := np.flatnonzero(low > high)).size:
        k = crossed[0]
        raise InfeasibleError(
            f"per_date: on {calendar.name(k)} the minimum {low[k]:.10g} "
            f"is above the maximum {high[k]:.10g}"
        )
    for k, volume in enumerate(inputs.committed_volumes(nominated, schedule, low, high, calendar)):
        tolerance = 1e-11 * max(abs(volume), 1.0)
        inputs.require_within(
            "nominated", volume, low[k], high[k], f"on {calendar.name(k)}", tolerance
        )
        low[k] = high[k] = volume
    return low, high
