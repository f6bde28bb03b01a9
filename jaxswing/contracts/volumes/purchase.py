"""What swings and supply agreements share: a strike, and a range of volumes on each date."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxswing.aliases import FixedValues, InPeriod, Numbers, ObservedPrices, Pair, Time
from jaxswing.checks import is_traced, require, require_at_least
from jaxswing.contracts import inputs
from jaxswing.contracts.base import Named
from jaxswing.contracts.cash import PerQuantity
from jaxswing.contracts.fixing import Fixing
from jaxswing.contracts.schedule import Schedule
from jaxswing.contracts.volumes.bounds import PerDate, Period
from jaxswing.contracts.volumes.contract import AbstractVolumeContract
from jaxswing.contracts.volumes.periods import later_periods
from jaxswing.errors import InfeasibleError
from jaxswing.market.timeline import Calendar


class AbstractPurchase(AbstractVolumeContract):
    """A right to trade at a strike."""

    strike: eqx.AbstractVar[Float[Array, "..."] | Fixing]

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
