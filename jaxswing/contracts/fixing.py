"""A strike that is fixed on an index before delivery."""

import datetime as dt
from collections.abc import Mapping

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxswing.aliases import FixedValues, Numbers, Times
from jaxswing.checks import floats, host_floats
from jaxswing.contracts.lattice import PerDate
from jaxswing.errors import InputError
from jaxswing.market.calendar import as_dates, is_dated
from jaxswing.market.timeline import SECOND, Calendar

When = float | dt.datetime


class Fixing(eqx.Module):
    """A month-ahead index, to pass as a strike.

    The dates that share a fixing pay the mean of their forwards as seen at that time, plus the
    spread. `fixing_dates` gives the usual calendar.

    Args:
        times: for each date of the contract, the time or date of its fixing. They may not
            decrease, and none may be after its delivery.
        spread: added to the index; one number or one per date.
        values: the index, without the spread, at each fixing that is past: {date: value}, or a
            list in their order.

    >>> float(Fixing(["2026-09-30", "2026-09-30"], spread=0.25).spread)
    0.25
    """

    spread: Float[Array, "..."]
    times: tuple[When, ...] = eqx.field(static=True, repr=False)
    values: tuple[tuple[When | None, float], ...] = eqx.field(static=True)

    def __init__(self, times: Times, spread: Numbers = 0.0, *, values: FixedValues | None = None):
        self.times, self.spread = _moments("fixing", times), floats("spread", spread)
        self.values = read_values("values", values)


def read_values(field: str, values: FixedValues | None) -> tuple[tuple[When | None, float], ...]:
    if values is None:
        return ()
    if not isinstance(values, Mapping):
        if is_dated(getattr(values, "index", None)):
            return read_values(field, dict(values))  # type: ignore[arg-type]
        return tuple((None, value) for value in host_floats(field, values).ravel().tolist())
    keys = [_moments(field, key)[0] for key in values]
    found = host_floats(field, list(values.values()))
    if found.ndim != 1:
        raise InputError(f"{field}: expected one number for each fixing")
    return tuple(zip(keys, found.tolist(), strict=True))


def with_values(
    field: str,
    known: PerDate,
    values: tuple[tuple[When | None, float], ...],
    fixings: PerDate,
    calendar: Calendar,
    today: float = 0.0,
) -> PerDate:
    """`known`, with the index of each date whose fixing is before `today`. NaN stands for none."""
    known, past = known.copy(), fixings < today - SECOND
    if values and values[0][0] is None:
        missing = np.unique(fixings[past & np.isnan(known)])
        if len(values) != len(missing):
            raise InputError(
                f"{field}: expected one for each past fixing that still sets a strike "
                f"({len(missing)}), got {len(values)}"
            )
        values = tuple(zip(missing.tolist(), (value for _, value in values), strict=True))
    for when, value in values:
        time = calendar.years_to(field, when)[0]
        same = np.abs(fixings - time) <= SECOND
        if time > today + SECOND:
            raise InputError(
                f"{field}: {calendar.moment(time)} is still to come, so it has no value"
            )
        if not same.any() and time > fixings[0]:
            raise InputError(f"{field}: the contract has no fixing on {calendar.moment(time)}")
        known[same] = value
    if (unknown := np.flatnonzero(past & np.isnan(known))).size:
        day = calendar.moment(fixings[unknown[0]])
        raise InputError(
            f"{field}: the fixing of {day} is past, so give it, as {field}={{{day!r}: ...}}"
        )
    return known


def _moments(field: str, value: object) -> tuple[When, ...]:
    found = as_dates(field, value) if is_dated(value) else host_floats(field, value)
    if found.ndim > 1:
        raise InputError(f"{field}: expected a flat list, got shape {found.shape}")
    return tuple(found.ravel().tolist())
