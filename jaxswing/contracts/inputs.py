"""The checks that turn a contract's arguments into arrays."""

import dataclasses
import datetime as dt
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxswing.aliases import Numbers
from jaxswing.checks import (
    floats,
    host_floats,
    is_traced,
    require,
    require_increasing,
    require_per_date,
    whole_number,
)
from jaxswing.contracts.fixing import Fixing
from jaxswing.contracts.lattice import PerDate
from jaxswing.contracts.schedule import Schedule
from jaxswing.errors import InfeasibleError, InputError
from jaxswing.market.calendar import as_day_start, since_midnight
from jaxswing.market.timeline import Calendar, to_times
from jaxswing.shapes import namespace

# Sums of larger volumes may overflow. A larger limit is no limit.
LARGEST_VOLUME = 1e150
MAX_STEPS = 10_000


def require_within(
    field: str, amount: float, low: float, high: float, when: str, tolerance: float
) -> None:
    """Raise an error that says by how much the contract is already breached, if it is."""
    for limit, word, gap in ((low, "least", low - amount), (high, "most", amount - high)):
        if gap > tolerance:
            raise InfeasibleError(
                f"{field}: the contract is breached by {gap:.10g}: the terms require at {word} "
                f"{limit:.10g} {when}, got {amount:.10g}"
            )


def committed_volumes(
    nominated: Numbers | None,
    schedule: Schedule | None,
    low: PerDate,
    high: PerDate,
    calendar: Calendar,
) -> Float[np.ndarray, " committed"]:
    """The volumes of the first dates, whose nomination is past and whose delivery is not."""
    count = 0 if schedule is None else schedule.committed
    if nominated is None:
        if np.array_equal(low[:count], high[:count]):
            return low[:count]
        dates = calendar.name(0) + (f" to {calendar.name(count - 1)}" if count > 1 else "")
        raise InputError(
            f"nominated: the nomination for {dates} is past, so give the volume of each such "
            f"date ({count})"
        )
    volumes = np.atleast_1d(volume_terms("nominated", nominated))
    if volumes.shape != (count,):
        raise InputError(
            f"nominated: expected one volume for each date whose nomination is past ({count}), "
            f"got {volumes.size}"
        )
    return volumes


def timing(
    times: Any, payment: Any, valuation_date: Any, day_start: dt.time | str | None = None
) -> tuple[Float[Array, " dates"], Float[Array, " dates"] | None, Calendar]:
    """Checked exercise times, payment times and their calendar."""
    years, calendar = to_times("times", times, valuation_date)
    dates = calendar.dates
    if day_start is not None:
        if dates is None:
            raise InputError("day_start: needs a contract with dates, and this has times in years")
        calendar = dataclasses.replace(calendar, day_start=as_day_start(day_start))
    if dates is not None and (falls := np.flatnonzero(dates[1:] <= dates[:-1])).size:
        earlier, later = calendar.name(falls[0]), calendar.name(falls[0] + 1)
        raise InputError(f"times: must increase, but {earlier} is followed by {later}")
    require_increasing("times", years)
    if payment is None:
        return years, None, calendar
    paid, _ = to_times("payment", payment, valuation_date)
    if paid.shape == (1,):
        paid = floats(
            "payment", [paid[0] if is_traced(paid) else float(np.asarray(paid)[0])] * len(years)
        )
    require_per_date("payment", paid, len(years))
    if not is_traced((paid, years)):
        grace = 1 + since_midnight(calendar.day_start) / np.timedelta64(1, "D")
        on_time = np.asarray(paid) >= np.asarray(years) - grace / 365
        require("payment", paid, on_time, "must not be before the day of delivery")
    return years, paid, calendar


def price_per_date(field: str, value: Any, dates: int) -> Float[Array, "..."]:
    prices = floats(field, value)
    require_per_date(field, prices, dates)
    return prices


def read_strike(strike: Numbers | Fixing, dates: int) -> Float[Array, "..."] | Fixing:
    return strike if isinstance(strike, Fixing) else price_per_date("strike", strike, dates)


def volume_per_date(field: str, value: Any, dates: int, *, infinite: bool = False) -> PerDate:
    volumes = volume_terms(field, value, infinite=infinite)
    require_per_date(field, volumes, dates)
    return np.broadcast_to(volumes, (dates,)).copy()


def volume_terms(field: str, value: Any, *, infinite: bool = False) -> Float[np.ndarray, "..."]:
    if is_traced(value):
        raise InputError(
            f"{field}: volumes fix the size of the lattice, so they cannot be traced by jit, vmap "
            "or grad; surface() prices all total bounds at once, and greeks() has their slopes"
        )
    volumes = host_floats(field, value, infinite=infinite)
    is_usable = np.abs(volumes) <= LARGEST_VOLUME
    require(field, volumes, is_usable | infinite, f"must be at most {LARGEST_VOLUME:g} in size")
    return np.where(is_usable, volumes, np.copysign(np.inf, volumes))


def one_volume(field: str, value: Any, *, absent: float | None = None) -> float:
    """One number. If the bound is optional, None and the infinity `absent` mean no bound."""
    if value is None and absent is not None:
        return absent
    volume = volume_terms(field, value, infinite=absent is not None)
    if volume.ndim:
        raise InputError(f"{field}: expected one number, got shape {volume.shape}")
    require(field, volume, np.isfinite(volume) | (volume == absent), "must be finite")
    return float(volume)


def pair(field: str, value: Any, meaning: str = "(minimum, maximum)") -> tuple[Any, Any]:
    try:
        first, second = [] if isinstance(value, str | dict | set) else value
    except (TypeError, ValueError):
        raise InputError(f"{field}: expected a pair {meaning}, got {value!r:.80}") from None
    return first, second


def bounds_pair(field: str, value: Any) -> tuple[float, float]:
    """(minimum, maximum), where None means no bound."""
    least, most = pair(field, value)
    low, high = one_volume(field, least, absent=-np.inf), one_volume(field, most, absent=np.inf)
    if low - high > 1e-12 * abs(high):
        raise InfeasibleError(f"{field}: the minimum {low:.10g} is above the maximum {high:.10g}")
    return min(low, high), high


def volume_steps_or_none(value: Any) -> int | None:
    return None if value is None else whole_number("volume_steps", value, 1, MAX_STEPS)


def from_date(values: Any, past: int) -> Any:
    """What is left of one number or one per date."""
    return namespace(values).asarray(values)[past:] if np.ndim(values) else values
