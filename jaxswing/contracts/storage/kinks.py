"""The inventories at which a store's value bends, so that its grid can hold them.

The value bends at a limit on the inventory, and at a step of a ratchet. It then also bends at each
inventory from which some full moves lead exactly there. On a grid with those points, a full move
carries the bend from point to point. Without them every date would smooth it a little more.
"""

import numpy as np
from jaxtyping import Float

from jaxswing.contracts.storage.limits import StoreLimits
from jaxswing.contracts.storage.ratchets import piece_rates

# Bends are followed for this many of the commonest tables of rates, and of the commonest limits.
TABLES, LIMITS = 3, 4

Points = Float[np.ndarray, " points"]


def ratchet_steps(store: StoreLimits) -> tuple[Points, Points]:
    """The inventories at which a rate steps, and for each the side that has the smaller rate."""
    changes = np.diff(store.rates)
    is_step = (np.diff(store.knots) == 0) & (changes != 0)
    found = np.unique([store.knots[..., 1:][is_step], -np.sign(changes[is_step])], axis=1)
    return found[0], found[1]


def kinks(store: StoreLimits, low: float, high: float, most: int) -> Points:
    """Such inventories within a range, those of the commonest rates first, up to `most` of them."""
    floors, ceilings = (_commonest(x[:, None], LIMITS)[0] for x in (store.floor, store.ceiling))
    limits = np.append(store.floor[floors], store.ceiling[ceilings])
    found = limits[(limits >= low) & (limits <= high)]
    runs = []
    for way, side in ((1, 0), (-1, 1)):
        tables = np.hstack([store.knots[:, side], store.rates[:, side], store.keep[:, None]])
        for date, count in zip(*_commonest(tables, TABLES), strict=True):
            runs.append(
                (count, way, store.knots[date, side], store.rates[date, side], store.keep[date])
            )
    targets = np.unique(np.append(limits[np.isfinite(limits)], ratchet_steps(store)[0]))
    for count, way, knots, rates, keep in sorted(runs, key=lambda run: -run[0]):
        sources = _sources(targets, way, knots, rates, keep, count, (low, high), most - len(found))
        found = np.union1d(found, sources)
    return found


def _commonest(rows: Float[np.ndarray, "dates terms"], most: int) -> tuple[np.ndarray, np.ndarray]:
    """A date for each of the commonest rows, and how many dates have it."""
    _, dates, counts = np.unique(rows, axis=0, return_index=True, return_counts=True)
    order = np.argsort(-counts, kind="stable")[:most]
    return dates[order], counts[order]


def _sources(
    targets: Points,
    way: int,
    knots: Points,
    rates: Points,
    keep: float,
    moves: int,
    within: tuple[float, float],
    most: int,
) -> Points:
    """The inventories from which up to `moves` full moves end on a target; none if over `most`."""
    edges = np.unique(np.append(knots, [min(0.0, within[0], *targets), max(within[1], *targets)]))
    ends = np.stack([edges[:-1], edges[1:]])
    first, last = keep * ends + way * piece_rates(knots, rates, edges)
    found, count, widest = [np.empty(0)], 0, 2 * len(targets)
    for _ in range(moves if rates.max() > 0 else 0):
        share = (targets[:, None] - first) / np.where(last == first, np.nan, last - first)
        targets = (ends[0] + share * (ends[1] - ends[0]))[(share >= 0) & (share <= 1)][:widest]
        found.append(targets[(targets >= within[0]) & (targets <= within[1])])
        if (count := count + len(found[-1])) > most:
            return found[0]
        if not len(targets):
            break
    return np.concatenate(found)
