"""Bounds on the volume of months, quarters or any other runs of dates."""

import datetime as dt
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxswing.aliases import InPeriod
from jaxswing.checks import host_floats, require_at_least
from jaxswing.contracts.inputs import bounds_pair, one_volume, require_within
from jaxswing.contracts.volumes.bounds import Period, Volumes, layers, nesting
from jaxswing.errors import InfeasibleError, InputError
from jaxswing.market.calendar import PERIODS, as_date, is_dated, is_whole_day, period_labels
from jaxswing.market.delivery import parse_delivery
from jaxswing.market.timeline import Calendar

DAYS = dict(zip(PERIODS, (1, 7, 30, 91, 182, 365), strict=True))


class Form(NamedTuple):
    """An argument that goes by period, and what it gives for each."""

    field: str
    bounds: tuple[str, ...]

    def read(self, field: str, given: object) -> tuple[float, float]:
        if len(self.bounds) == 2:
            return bounds_pair(field, given)
        cap = one_volume(field, given, absent=np.inf)
        require_at_least(field, cap, 0.0)
        return 0.0, cap

    @property
    def row(self) -> str:
        return f"(start, end, {', '.join(self.bounds)})"


BOUNDS = Form("periods", ("minimum", "maximum"))


def read_periods(
    terms: Any, times: Any, calendar: Calendar, form: Form = BOUNDS
) -> tuple[Period, ...]:
    """Periods in date order, each before those inside it, from any form that `Swing` accepts."""
    if terms is None:
        return ()
    if isinstance(terms, Mapping):
        periods = _named(terms, calendar, form)
    elif isinstance(terms, Sequence | np.ndarray) and not isinstance(terms, str):
        periods = [_listed(i, term, times, calendar, form) for i, term in enumerate(terms)]
    else:
        raise InputError(
            "periods: expected {'month': (minimum, maximum)} or a list of "
            f"(start, end, minimum, maximum), got {terms!r:.80}"
        )
    periods.sort(key=lambda period: (period.first, -period.stop))
    around: list[Period] = []
    for period in periods:
        around = [outer for outer in around if outer.stop > period.first]
        if around and around[-1].stop < period.stop:
            raise InputError(
                f"{form.field}: {around[-1].name} and {period.name} share "
                f"{calendar.name(period.first)}, but neither holds the other; periods may nest, "
                "and may not cross"
            )
        around.append(period)
    return tuple(periods)


def require_feasible_periods(volumes: Volumes) -> None:
    depths = nesting(volumes.periods, volumes.dates)
    for depth, (inner, periods) in enumerate(zip(layers(volumes), depths, strict=False)):
        before = None
        for period in periods:
            first, stop, low, high, name, _ = period
            inside = slice(*np.searchsorted(inner.stops, [first, stop], "right"))
            least, most = inner.low[inside].sum(), inner.high[inside].sum()
            others = f"its {stop - first} dates{' and their periods' if depth else ''}"
            if before is not None and before[:2] == period[:2]:
                least, most = max(least, before.low), min(most, before.high)
                others += f" and the bounds of {before.name}"
            if low > most + volumes.tolerance:
                raise InfeasibleError(
                    f"periods: the minimum of {name} is {low:.10g}, "
                    f"but {others} allow at most {most:.10g}"
                )
            if high < least - volumes.tolerance:
                raise InfeasibleError(
                    f"periods: the maximum of {name} is {high:.10g}, "
                    f"but {others} require at least {least:.10g}"
                )
            before = period._replace(low=max(low, least), high=min(high, most))


def volumes_so_far(
    given: InPeriod, under_way: list[Period], field: str = "taken_in_period"
) -> dict[int, Float[np.ndarray, "..."]]:
    """What the user says of the periods under way, by the first date of each."""
    firsts = {period.first: period for period in under_way}
    names = " and ".join(period.name for period in firsts.values())
    example = "{" + ", ".join(f"{period.key!r}: ..." for period in firsts.values()) + "}"
    if not firsts:
        return {}
    if given is None:
        advice = f"are under way; give {example}" if len(firsts) > 1 else "is under way"
        raise InputError(f"{field}: needed, because {names} {advice}")
    if not isinstance(given, Mapping):
        if len(firsts) > 1:
            raise InputError(f"{field}: {names} are under way, so give {example}")
        return {first: host_floats(field, given) for first in firsts}
    by_text, found = {str(key): amount for key, amount in given.items()}, {}
    for first in firsts:
        keys = [str(x) for p in under_way if p.first == first for x in (p.name, p.key)]
        if not (known := [key for key in keys if key in by_text]):
            raise InputError(f"{field}: {firsts[first].name} is missing; give {example}")
        found[first] = host_floats(f"{field}[{known[0]!r}]", by_text[known[0]])
    return found


def later_periods(
    volumes: Volumes, past: int, known: dict[int, float], given: InPeriod
) -> tuple[tuple[Period, ...], dict[int, float]]:
    """The periods after the first `past` dates, and the volume so far of those under way.

    Those volumes go by the period's first date. They are `known`, or else `given` by the user.
    """
    under_way = [p for p in volumes.periods if p.first < past < p.stop]
    asked = volumes_so_far(given, [p for p in under_way if p.first not in known])
    used = known | {first: one_volume("taken_in_period", x) for first, x in asked.items()}
    for first, stop, low, high, name, _ in under_way:
        dates = np.split(volumes.stated[:, first:stop], [past - first], axis=1)
        before, after = (x.sum(axis=1) for x in dates)
        least, most = max(low - after[1], before[0]), min(high - after[0], before[1])
        when = f"so far in {name}"
        require_within("taken_in_period", used[first], least, most, when, volumes.tolerance)
    periods = tuple(p.after(past, used.get(p.first, 0.0)) for p in volumes.periods if p.stop > past)
    return periods, {first: used[first] for first in asked}


def _named(terms: Mapping, calendar: Calendar, form: Form) -> list[Period]:
    """{"month": bounds} bounds every month, and {"2027-01": bounds} overrides one of them."""
    days = calendar.days
    if days is None:
        raise InputError(
            f"{form.field}: names such as 'month' need a contract with dates; with times in "
            f"years, give a list of {form.row}"
        )
    general: list[Period] = []
    specific: list[tuple[Period, int]] = []
    for key, bounds in terms.items():
        low, high = form.read(f"{form.field}[{key!r}]", bounds)
        if key in PERIODS:
            labels, firsts, counts = np.unique(
                period_labels(days, key), return_index=True, return_counts=True
            )
            general += [
                Period(int(first), int(first + count), low, high, str(label), key)
                for label, first, count in zip(labels, firsts, counts, strict=True)
            ]
        else:
            try:
                start, end = parse_delivery(str(key), near=days[0].item())
            except InputError as error:
                names = ", ".join(PERIODS)
                raise InputError(f"{form.field}: {error}; or use one of {names}") from None
            inside = (days >= np.datetime64(start)) & (days <= np.datetime64(end))
            specific.append(
                (_covering(form, inside, low, high, str(key), str(key)), (end - start).days)
            )
    for period, length in specific:
        # A part quarter may be a single month. Then the key of the same kind is the one meant.
        same = [other for other in general if other[:2] == period[:2]]
        if same:
            general.remove(min(same, key=lambda other: abs(DAYS[str(other.key)] - length)))
    return [period for period, _ in specific] + general


def _listed(index: int, term: Any, times: Any, calendar: Calendar, form: Form) -> Period:
    field = f"{form.field}[{index}]"
    if isinstance(term, Period):
        return term
    try:
        start, end, *bounds = term
    except (TypeError, ValueError):
        bounds = []
    if len(bounds) != len(form.bounds):
        raise InputError(f"{field}: expected {form.row}, got {term!r:.80}")
    low, high = form.read(field, bounds if bounds[1:] else bounds[0])
    if is_dated(start) or is_dated(end):
        dates, days = calendar.dates, calendar.days
        if dates is None or days is None:
            raise InputError(f"{field}: the contract has times in years, so give years here too")
        first, last = as_date(field, start), as_date(field, end)
        # An end with no time of day includes all of that day's hours.
        begun = (days if _is_day(start, calendar) else dates) >= first
        unfinished = (days if _is_day(end, calendar) else dates) <= last
        return _covering(form, begun & unfinished, low, high, f"{start} to {end}", index)
    years: Float[np.ndarray, " dates"] = host_floats("times", times)
    first, last = host_floats(field, [start, end])
    inside = (years >= first - 1e-6) & (years <= last + 1e-6)
    return _covering(form, inside, low, high, f"period {index} ({first:.6g} to {last:.6g})", index)


def _is_day(end: Any, calendar: Calendar) -> bool:
    """Whether one end of a period is a delivery day, and not an hour."""
    if isinstance(end, str) and calendar.day_start != dt.time():
        return is_whole_day(end)
    return as_date("periods", end).item().time() == dt.time()  # as pandas writes a day


def _covering(
    form: Form,
    inside: Bool[np.ndarray, " dates"],
    low: float,
    high: float,
    name: str,
    key: str | int,
) -> Period:
    if not inside.any():
        raise InputError(f"{form.field}: {name} holds none of the contract's dates")
    first = int(inside.argmax())
    return Period(first, first + int(inside.sum()), low, high, name, key)
