"""The inventories that a store can reach, and those from which it can still meet its terms.

Between two knots both rates are linear, so these sets follow exactly, piece by piece. The second
can have gaps: just below a step in the withdrawal rate it may be too late to empty the store, while
just above it is not.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxswing.contracts.storage.limits import StoreLimits
from jaxswing.contracts.storage.ratchets import piece_rates
from jaxswing.contracts.volumes.bounds import Conflict

Interval = tuple[float, float]


class Piece(NamedTuple):
    """Inventories before a date, and at both ends the least and the most after it."""

    before: Interval
    least: Interval
    most: Interval


def reachable(store: StoreLimits) -> Float[np.ndarray, "2 dates+1"] | Conflict:
    """The range of the inventory before each date and after the last, or the first limit missed."""
    found, slack = [(store.opening, store.opening)], store.tolerance
    tables, used = _tables(store)

    @functools.cache  # the range of a fast store soon stops changing
    def moved(table: int, held: Interval) -> Interval:
        low, high = math.inf, -math.inf
        for before, least, most in tables[table]:
            if before[0] <= held[1] + slack and before[1] >= held[0] - slack:
                for x in held:
                    low = min(low, _along(before, least, x))
                    high = max(high, _along(before, most, x))
        return low, high

    terms = zip(used, store.floor.tolist(), store.ceiling.tolist(), strict=True)
    for date, (table, floor, ceiling) in enumerate(terms):
        low, high = moved(table, found[-1])
        if floor > high + slack:
            return Conflict(date, True, floor, high)
        if ceiling < low - slack:
            return Conflict(date, False, ceiling, low)
        found.append((min(max(low, floor), ceiling), max(min(high, ceiling), floor)))
    return np.array(found).T


def feasible(
    store: StoreLimits, least_before: Callable[[int, list[list[Interval]]], float] | None = None
) -> list[list[Interval]]:
    """The reachable inventories that keep every later term in reach, before each date and after.

    `least_before` is given each date and the sets found so far, and may raise that date's floor.
    """
    reach, slack = store.reach.T.tolist(), store.tolerance
    tables, used = _tables(store)

    @functools.cache
    def earlier(table: int, low: float, high: float, *later: Interval) -> list[Interval]:
        parts = []
        for piece, (first, last) in itertools.product(tables[table], later):
            down = _at_most(piece.before, (piece.least[0] - last, piece.least[1] - last), slack)
            up = _at_most(piece.before, (first - piece.most[0], first - piece.most[1]), slack)
            start, end = max(down[0], up[0], low), min(down[1], up[1], high)
            if start <= end + slack:
                parts.append((min(start, high), max(end, min(start, high))))
        merged: list[Interval] = []
        for start, end in sorted(parts):
            if merged and start <= merged[-1][1] + slack:
                merged[-1] = merged[-1][0], max(merged[-1][1], end)
            else:
                merged.append((start, end))
        return merged

    found: list[list[Interval]] = [[(reach[-1][0], reach[-1][1])]]
    for date in reversed(range(store.dates)):
        found.append(list(earlier(used[date], *reach[date], *found[-1])))
        if least_before is not None:
            least = least_before(date, found)
            found[-1] = [(min(max(a, least), b), b) for a, b in found[-1] if b >= least - slack]
    return found[::-1]


def idle_injection(store: StoreLimits, dates: int) -> float:
    """What the first dates inject if the holder moves only as far as the later terms force.

    Without ratchets no plan injects less. With them, an earlier move to a faster rate may.
    """
    held, total, slack = store.opening, 0.0, store.tolerance
    tables, used = _tables(store)
    later = feasible(store)[1 : 1 + dates]
    for table, keep, parts in zip(used, store.keep.tolist(), later, strict=False):
        pieces = [p for p in tables[table] if p.before[0] - slack <= held <= p.before[1] + slack]
        low = min(_along(piece.before, piece.least, held) for piece in pieces)
        high = max(_along(piece.before, piece.most, held) for piece in pieces)
        idle = held * keep
        ends = [
            min(max(idle, first, low), last, high)
            for first, last in parts
            if first <= high + slack and last >= low - slack
        ]
        if not ends:  # rounding has led out of the feasible set
            return math.inf
        held = min((abs(end - idle), end) for end in ends)[1]
        total += max(held - idle, 0.0)
    return total


def _tables(store: StoreLimits) -> tuple[list[list[Piece]], list[int]]:
    """The pieces of each distinct table of rates, and the table of each date."""
    filled = max(store.opening, 0.0) + np.maximum(store.high, 0).sum()
    top = max(float(min(store.ceiling.max(), filled)), store.opening, 0.0) + 1
    bottom = (
        min(
            max(store.floor.min(), min(store.opening, 0.0) + np.minimum(store.low, 0).sum()),
            store.opening,
            0.0,
        )
        - 1
    )
    terms = np.column_stack([x.reshape(len(x), -1) for x in (store.knots, store.rates, store.keep)])
    rows = terms.view(np.dtype((np.void, terms[0].nbytes))).ravel()
    _, firsts, used = np.unique(rows, return_index=True, return_inverse=True)
    knots, rates, keep = store.knots[firsts], store.rates[firsts], store.keep[firsts, None, None]

    beyond = np.broadcast_to([bottom, top], (len(firsts), 2))
    edges = np.sort(np.clip(np.hstack([knots.reshape(len(firsts), -1), beyond]), bottom, top))
    ends = np.stack([edges[:, :-1], edges[:, 1:]], axis=2)
    sides = (piece_rates(knots[:, side], rates[:, side], edges) for side in (0, 1))
    up, down = (np.moveaxis(x, 0, 2) for x in sides)
    wide = ends[..., 1] > ends[..., 0]
    columns = (map(tuple, x[wide].tolist()) for x in (ends, keep * ends - down, keep * ends + up))
    pieces = map(Piece, *columns)
    return [list(itertools.islice(pieces, n)) for n in wide.sum(axis=1).tolist()], used.tolist()


def _along(ends: Interval, values: Interval, x: float) -> float:
    share = min(max((x - ends[0]) / (ends[1] - ends[0]), 0.0), 1.0)
    return values[0] + share * (values[1] - values[0])


def _at_most(ends: Interval, values: Interval, slack: float) -> Interval:
    """Where a line through these values is at most 0."""
    first, last = values[0] <= slack, values[1] <= slack
    if first == last:
        return ends if first else (np.inf, -np.inf)
    root = _along(values, ends, 0.0)
    return (ends[0], root) if first else (root, ends[1])
