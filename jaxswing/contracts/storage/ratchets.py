"""Injection and withdrawal rates that depend on the inventory."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from jaxswing.aliases import Date, Matrix, Number, Numbers
from jaxswing.checks import require, require_at_least, require_per_date
from jaxswing.contracts.inputs import volume_per_date, volume_terms
from jaxswing.contracts.static import StaticTerms
from jaxswing.contracts.storage.rate_dates import entry_by_date
from jaxswing.contracts.volumes.bounds import PerDate
from jaxswing.errors import InputError, TooLargeError
from jaxswing.market.timeline import Calendar
from jaxswing.shapes import AnyArray, lengthened, namespace

KINDS = "step", "linear"
MAX_POINTS = 200


@dataclasses.dataclass(frozen=True, eq=False, init=False)
class Ratchets(StaticTerms):
    """A table of rates by inventory. The rate of a date is read at the inventory before it.

    Args:
        inventory: increasing inventories. Those below 0 are for gas on loan.
        rate: the most that a date can inject, or withdraw, at each. Either list may instead have
            one row for each date.
        kind: "linear" interpolates, and is flat past its ends. "step" holds each rate from its
            inventory up to the next, and exactly on a breakpoint the larger rate applies.

    >>> Ratchets([0, 40, 75], [5, 3, 1], kind="step").at([10, 40, 50]).tolist()
    [5.0, 5.0, 3.0]
    """

    inventory: Float[np.ndarray, "*dates points"]
    rate: Float[np.ndarray, "*dates points"]
    kind: str

    def __init__(self, inventory: Matrix, rate: Matrix, kind: str | None = None):
        levels = volume_terms("inventory", inventory)
        rates = volume_terms("rate", rate, infinite=True)
        for field, given in (("inventory", levels), ("rate", rates)):
            if given.ndim not in (1, 2) or not given.size:
                raise InputError(
                    f"{field}: expected a list, or one row for each date, got shape {given.shape}"
                )
        require_at_least("rate", rates, 0.0)
        if levels.shape[-1] > MAX_POINTS:
            raise TooLargeError(
                f"inventory: the limit is {MAX_POINTS} points, got {levels.shape[-1]:,}"
            )
        shared = min(levels.ndim, rates.ndim)
        if levels.shape[-shared:] != rates.shape[-shared:]:
            raise InputError(
                f"rate: expected one for each inventory, shape {levels.shape}, got {rates.shape}"
            )
        rising = np.diff(levels, prepend=-np.inf) > 0
        require("inventory", levels, rising, "must increase, so sort the table by inventory")
        if not isinstance(kind, str) or kind not in KINDS:
            raise InputError(f"kind: expected 'step' or 'linear', got {kind!r:.80}")
        if kind == "linear":
            advice = "no line leads to it; use kind='step', or a large number"
            require("rate", rates, np.isfinite(rates), "must be finite in a linear table", advice)
        for field, value in (("inventory", levels), ("rate", rates), ("kind", kind)):
            object.__setattr__(self, field, value)

    def at(self, inventory: Numbers) -> Float[np.ndarray, "..."]:
        """The rate at these inventories. A table by date gives a row for each date."""
        levels = volume_terms("inventory", inventory)
        knots, rates = np.broadcast_arrays(self.inventory, self.rate)

        def read(knots: np.ndarray, rates: np.ndarray) -> np.ndarray:
            if self.kind == "linear":
                return np.interp(levels, knots, rates)
            below, above = (np.searchsorted(knots[1:], levels, side) for side in ("left", "right"))
            return np.maximum(rates[below], rates[above])

        found = list(map(read, np.atleast_2d(knots), np.atleast_2d(rates)))
        return np.reshape(found, knots.shape[:-1] + levels.shape)[()]

    def _line(self) -> "Lines":
        knots, rates = np.broadcast_arrays(self.inventory, self.rate)
        if self.kind == "linear":
            return Lines(knots, rates, np.full(knots.shape[:-1], -np.inf))
        twice = np.repeat(knots, 2, axis=-1)[..., 1:], np.repeat(rates, 2, axis=-1)[..., :-1]
        return Lines(*twice, knots[..., 0])


class Lines(NamedTuple):
    """Each date's rates as a broken line, in which a repeated knot is a step."""

    knots: Float[np.ndarray, "*dates points"]
    rates: Float[np.ndarray, "*dates points"]
    start: Float[np.ndarray, "*dates"]  # below this inventory the table says nothing


Rates: TypeAlias = (
    Numbers
    | Ratchets
    | Sequence[Number | Ratchets]
    | Mapping[Date, Number | Ratchets]
    | Mapping[str, Number | Ratchets]
    | Mapping[float, Number | Ratchets]
)
"""A rate or `Ratchets`: one, one for each date, or by keys such as "from 2026-10-12"."""


def read_rates(field: str, given: Rates | Lines, times: AnyArray, calendar: Calendar) -> Lines:
    """The rates of every date, from any form that `Storage` accepts."""
    dates = len(times)
    if isinstance(given, Lines):
        return given
    if isinstance(given, Ratchets):
        lines = given._line()
        if lines.start.ndim:
            require_per_date(field, lines.start, dates)
            return lines
        return Lines(*(np.broadcast_to(x, (dates, *x.shape)) for x in lines))
    if isinstance(given, Mapping):
        held = entry_by_date(field, given, calendar.host_times(times), calendar)
        return _stacked(field, list(given.values()), held)
    listed = (
        list(given)
        if isinstance(given, Sequence | np.ndarray) and np.ndim(np.array(given, object))
        else []
    )
    if any(isinstance(entry, Ratchets) for entry in listed):
        require_per_date(field, np.empty(len(listed)), dates)
        # An hourly list repeats a few tables, so each is read once.
        _, firsts, held = np.unique(list(map(id, listed)), return_index=True, return_inverse=True)
        return _stacked(field, [listed[k] for k in firsts], held)
    require_at_least(field, volume_terms(field, given, infinite=True), 0.0)
    return flat(volume_per_date(field, given, dates, infinite=True))


def flat(rates: PerDate) -> Lines:
    return Lines(np.zeros((len(rates), 1)), rates[:, None], np.full(len(rates), -np.inf))


def rate_at(knots: AnyArray, rates: AnyArray, inventory: AnyArray, tolerance: AnyArray) -> AnyArray:
    """A line's rate at each inventory. Within `tolerance` of a step, the larger rate applies.

    Any leading axes are for several lines, each with its own inventories.
    """
    xp = namespace(knots, inventory)
    widths, changes = xp.diff(knots)[..., None], xp.diff(rates)[..., None]
    past = inventory[..., None, :] - knots[..., :-1, None]
    stepped = xp.where(changes > 0, past >= -tolerance, past > tolerance).astype(past.dtype)
    along = xp.where(widths > 0, xp.clip(past / xp.where(widths > 0, widths, 1), 0, 1), stepped)
    return rates[..., :1] + (changes * along).sum(axis=-2)


def piece_rates(knots: np.ndarray, rates: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The rate at the start and at the end of each piece between `edges`, seen from inside it."""
    # The rate may step at an edge, so it is read at the thirds of the piece and then extended.
    start, end = edges[..., :-1], edges[..., 1:]
    near, far = (
        rate_at(knots, rates, (2 * a + b) / 3, 0.0) for a, b in ((start, end), (end, start))
    )
    return np.stack([2 * near - far, 2 * far - near])


def _stacked(field: str, tables: list[Number | Ratchets], held: np.ndarray) -> Lines:
    lines = []
    for table in tables:
        line = table._line() if isinstance(table, Ratchets) else None
        if line is None:
            rate = volume_terms(field, table, infinite=True)
            require_at_least(field, rate, 0.0)
            line = Lines(np.zeros(1), rate[None], np.full(rate.shape, -np.inf))
        if line.start.ndim:
            raise InputError(f"{field}: each entry must be one rate or one table, not one per date")
        lines.append(line)
    points = max(len(line.knots) for line in lines)
    knots, rates = (np.array([lengthened(line[i], points) for line in lines]) for i in (0, 1))
    return Lines(knots[held], rates[held], np.array([line.start for line in lines])[held])
