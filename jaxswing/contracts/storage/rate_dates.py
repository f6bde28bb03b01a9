"""Which entry of a mapping of rates holds on each date."""

import datetime as dt
from collections.abc import Iterable

import numpy as np
from jaxtyping import Bool, Int

from jaxswing.aliases import Date
from jaxswing.contracts.volumes.bounds import PerDate
from jaxswing.errors import InputError, warn
from jaxswing.market.calendar import as_date, is_dated, is_whole_day, since_midnight
from jaxswing.market.delivery import parse_delivery
from jaxswing.market.timeline import SECOND, Calendar

Flags = Bool[np.ndarray, " dates"]


class FromDates(dict):
    """Entries by the date from which each holds. Unlike a plain dict, it has only that reading."""


def split_key(key: object) -> tuple[str, object]:
    """A key's "from" or "on", or else "", and the date that follows."""
    word, _, rest = key.strip().partition(" ") if isinstance(key, str) else ("", "", "")
    return (word.lower(), rest.strip()) if word.lower() in ("from", "on") else ("", key)


def entry_by_date(
    field: str, given: Iterable[Date | float], times: PerDate, calendar: Calendar
) -> Int[np.ndarray, " dates"]:
    """The place among the keys of each date's entry: its "on", or else the latest "from"."""
    keys, held = list(given), np.full(len(times), -1)
    words, dates = zip(*map(split_key, keys), strict=True) if keys else ((), ())
    names = [f"{field}[{key!r}]" for key in keys]
    starts = {
        place: _start(names[place], word, date, calendar)
        for place, (word, date) in enumerate(zip(words, dates, strict=True))
        if word != "on"
    }
    if len(set(starts.values())) < len(starts):
        raise InputError(f"{field}: two tables start on the same date")
    order = sorted(starts, key=starts.__getitem__)
    for place in order:
        held[times + SECOND >= starts[place]] = place
    for place in (place for place, word in enumerate(words) if word == "on"):
        inside = _on(names[place], str(dates[place]), calendar)
        if rivals := [other for other in held[inside] if other >= 0 and words[other] == "on"]:
            raise InputError(f"{field}: {keys[rivals[0]]} and {keys[place]} share a date")
        held[inside] = place
    if (held < 0).any():
        first = int(held.argmin())
        which = ", the first date" * (first == 0)
        raise InputError(f"{field}: no rate holds on {calendar.name(first)}{which}")
    # The earliest entry can only mean "from", and so can a time in years.
    bare = [place for place in order[1:] if not words[place] and is_dated(keys[place])]
    for place in [] if isinstance(given, FromDates) or calendar.days is None else bare:
        moment = as_date(field, keys[place])
        if moment == (day := moment.astype("M8[D]")) and np.any(
            (held == place) & (calendar.days > day)
        ):
            warn(
                f"{field}: {day} is read as from that day on, but in a deal file it is that day "
                f"alone; write 'from {day}' or 'on {day}'"
            )
            break
    return held


def _start(name: str, word: str, date: object, calendar: Calendar) -> float:
    if isinstance(date, str) and date == "default":
        return -np.inf
    if word and is_whole_day(date):
        opens = calendar.day_start if calendar.is_intraday else dt.time()
        date = as_date(name, date) + since_midnight(opens)
    return float(calendar.years_to(name, date)[0])


def _on(name: str, period: str, calendar: Calendar) -> Flags:
    if (days := calendar.days) is None:
        raise InputError(f"{name}: needs a contract with dates, and this has times in years")
    try:
        first, last = np.array(parse_delivery(period, near=days[0].item()), "M8[D]")
    except InputError as error:
        raise InputError(f"{name}: {str(error).partition(': ')[2]}") from None
    if not (inside := (days >= first) & (days <= last)).any():
        raise InputError(f"{name}: holds none of the contract's dates ({days[0]} to {days[-1]})")
    return inside
