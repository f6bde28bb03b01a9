"""A strike that is fixed on an index before delivery, as a user states it."""

import datetime as dt
from collections.abc import Iterable, Mapping, Sized
from typing import NamedTuple, cast

import equinox as eqx
from jaxtyping import Array, Float

from jaxswing.aliases import FixedValues, Numbers, ObservedPrices, Times
from jaxswing.checks import floats, host_floats, require_at_least
from jaxswing.errors import InputError, TooLargeError
from jaxswing.market.calendar import as_dates, is_dated

OBSERVABLES = "forward", "spot", "index"
MAX_OBSERVATIONS = 100_000

When = float | dt.datetime
Values = tuple[tuple[When | None, float], ...]


class Quote(NamedTuple):
    """A price that was observed: for one fixing, or with None for all that observe it then."""

    fixing: When | None
    when: When
    price: float


class Fixing(eqx.Module):
    """A strike that is set by an index: slope × the mean of the observed prices + spread.

    By default it is a month-ahead strike: the dates that share a fixing pay the mean of their
    forwards as seen at that time. `fixing_dates` and `observation_dates` give the usual calendars.

    Args:
        times: for each date of the contract, the time or date of its fixing. They may not
            decrease, and none may be after its delivery.
        spread, slope: each is one number, or one per date. The slope is above 0.
        observations: a list of times or dates for each distinct fixing, in order, none later than
            its fixing. Lists may overlap. By default the one observation is the fixing.
        of: what is observed. "forward" is the mean forward of the dates that share the fixing,
            and "spot" the spot price. "index" is the second commodity of an `IndexedStrike`, whose
            forward curve is `Market(index=...)`.
        values: the mean, without the slope and the spread, at each fixing that is past:
            {date: value}, or a list in their order. Such a fixing needs no `observed`.
        observed: the price at each observation that is past, as {date: price}. Other past dates
            are ignored. Where fixings observe different forwards on one date, give
            {fixing: {date: price}}.

    >>> float(Fixing(["2026-09-30", "2026-09-30"], spread=0.25).spread)
    0.25
    """

    spread: Float[Array, "..."]
    slope: Float[Array, "..."]
    times: tuple[When, ...] = eqx.field(static=True, repr=False)
    observations: tuple[tuple[When, ...], ...] | None = eqx.field(static=True, repr=False)
    of: str = eqx.field(static=True)
    values: Values = eqx.field(static=True)
    observed: tuple[Quote, ...] = eqx.field(static=True, repr=False)

    def __init__(
        self,
        times: Times,
        spread: Numbers = 0.0,
        *,
        observations: Iterable[Times] | None = None,
        of: str = "forward",
        slope: Numbers = 1.0,
        values: FixedValues | None = None,
        observed: ObservedPrices | None = None,
    ):
        self.times, self.spread = _moments("fixing", times), floats("spread", spread)
        self.slope = floats("slope", slope)
        require_at_least("slope", self.slope, 0.0, strict=True)
        if not isinstance(of, str) or of not in OBSERVABLES:
            raise InputError(f"of: expected 'forward', 'spot' or 'index', got {of!r:.80}")
        self.of, self.observations = of, _read_observations(observations)
        self.values, self.observed = read_values("values", values), read_quotes(observed)


def read_values(field: str, values: FixedValues | None) -> Values:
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


def read_quotes(observed: ObservedPrices | None, fixing: When | None = None) -> tuple[Quote, ...]:
    if observed is None:
        return ()
    if not hasattr(observed, "items"):
        raise InputError(f"observed: expected prices by date, got {observed!r:.80}")
    if len(observed) > MAX_OBSERVATIONS:
        raise TooLargeError(f"observed: the limit is {MAX_OBSERVATIONS:,}, got {len(observed):,}")
    quotes: list[Quote] = []
    for key, given in observed.items():
        when = _moments("observed", key)[0]
        if hasattr(given, "items") and fixing is None:
            quotes += read_quotes(cast(ObservedPrices, given), when)
            continue
        if (price := host_floats(f"observed[{key}]", given)).ndim:
            raise InputError(f"observed[{key}]: expected one price, got shape {price.shape}")
        quotes.append(Quote(fixing, when, float(price)))
    return tuple(quotes)


def _read_observations(given: Iterable[Times] | None) -> tuple[tuple[When, ...], ...] | None:
    if given is None:
        return None
    expected = "observations: expected a list of times or dates for each fixing"
    if isinstance(given, str | Mapping) or not isinstance(given, Iterable):
        raise InputError(f"{expected}, got {given!r:.80}")
    found, count = [], 0
    for number, times in enumerate(given):
        # A flat list might be one fixing's observations, or one for each fixing.
        is_list = isinstance(times, Sized) and getattr(times, "ndim", None) != 0
        if isinstance(times, str) or not is_list:
            raise InputError(f"{expected}, but observations[{number}] is {times!r:.80}")
        if not len(times):  # type: ignore[arg-type]
            raise InputError(f"{expected}, but observations[{number}] is empty")
        if (count := count + len(times)) > MAX_OBSERVATIONS:  # type: ignore[arg-type]
            raise TooLargeError(f"observations: the limit is {MAX_OBSERVATIONS:,} in all")
        found.append(_moments(f"observations[{number}]", times))
    return tuple(found)


def _moments(field: str, value: object) -> tuple[When, ...]:
    found = as_dates(field, value) if is_dated(value) else host_floats(field, value)
    if found.ndim > 1:
        raise InputError(f"{field}: expected a flat list, got shape {found.shape}")
    return tuple(found.ravel().tolist())
