"""Whole amounts at which a store's premium has the same slope as at its untidy ones.

With constant rates and no loss, the premium is piecewise linear in the limits. It bends where
some full moves and caps add up to gaps between inventory limits, as when two full withdrawals
empty a full store. So a slope depends only on which side of each such *relation* the limits lie,
and a small exact grid can keep those sides.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

DRAWN_RELATIONS, KEPT_RELATIONS, ROUNDINGS = 40_000, 2_000, 4_000
MOST_AMOUNTS = 12  # with more, there are too many relations to draw
MOST_GAPS = 4  # in one relation
DECAY = 4  # relations get more numerous with their length, and each bends the premium less
HEED = 30.0  # how much more a relation weighs, once a rounding has crossed it
TRACE = 1e-9

PerAmount = Float[np.ndarray, " amounts"]
Relations = Float[np.ndarray, "relations amounts"]


class Amounts(NamedTuple):
    """A store's distinct limits."""

    values: PerAmount
    direction: PerAmount  # 1 for those that the slope moves, and else 0
    is_level: Bool[np.ndarray, " amounts"]  # whether it is an inventory, and not a move or a cap


def snaps(amounts: Amounts, unit: float, side: int) -> Iterator[tuple[PerAmount, float]]:
    """Whole values and their unit, which is 1 to 2 times this one. The best come first.

    Their slope is taken over one unit along the direction. At a corner it is that above if `side`
    is 1, and that below if it is −1. Where no rounding keeps every relation, each heeds those that
    the ones before it have crossed. There are none for many amounts, or with no finite move.
    """
    random, (values, direction, is_level) = np.random.default_rng(0), amounts
    if len(values) > MOST_AMOUNTS or not values[~is_level].any():
        return
    relations = _relations(amounts, 2 * unit, random)
    missed = relations @ values
    is_tie = np.abs(missed) <= TRACE * np.abs(values).max()
    relations *= np.sign(np.where(is_tie, side, missed))[:, None]
    change, weights = relations @ direction, np.abs(relations).sum(axis=1) ** -DECAY

    units = unit * random.uniform(1, 2, ROUNDINGS)
    scaled = values / units[:, None] - direction / 2
    whole = np.rint(random.normal(scaled, random.uniform(0.2, 1.0, (ROUNDINGS, 1))))
    # No amount changes its sign, and one that moves does not become 0.
    whole = np.maximum(whole * np.sign(values), direction) * np.sign(values)
    # The part of the step that lies on the wrong side of each relation.
    crossed = np.clip(-(whole @ relations.T + np.minimum(change, 0)), 0, np.abs(change))
    moved, is_left = np.abs(whole - scaled).sum(axis=1) * units, np.ones(ROUNDINGS, bool)
    while is_left.any():
        best = np.lexsort([moved, crossed @ weights, ~is_left])[0]
        yield whole[best] * units[best], float(units[best])
        is_left &= (whole != whole[best]).any(axis=1)
        weights = weights * np.where(crossed[best] > 0, HEED, 1.0)


def _relations(amounts: Amounts, reach: float, random: np.random.Generator) -> Relations:
    """The shortest that grow along the direction, and that moving each amount so far may cross."""
    values, direction, is_level = amounts
    levels, moves = np.flatnonzero(is_level), np.flatnonzero(~is_level & (values != 0))
    found, rows = np.zeros((DRAWN_RELATIONS, len(values))), np.arange(DRAWN_RELATIONS)
    gaps = random.integers(MOST_GAPS + 1, size=len(rows))
    for gap in range(MOST_GAPS):
        for sign in (1, -1):
            found[rows, random.choice(levels, len(rows))] += sign * (gap < gaps)
    sizes = np.abs(values[moves])
    counts = random.choice(np.append(sizes, np.ptp(values[levels])), len(rows))[:, None] / sizes
    is_used = random.random(counts.shape) < 2 / max(len(moves), 3)
    found[:, moves] = np.rint(random.laplace(0, np.maximum(counts, 0.7))) * is_used
    # One move then brings each relation as near to holding as it can.
    last = random.choice(moves, len(rows))
    found[rows, last] -= np.floor(found @ values / values[last] + random.random(len(rows)))
    found *= np.sign(found @ direction)[:, None]
    found = np.unique(found[np.abs(found @ values) < reach * np.abs(found).sum(axis=1)], axis=0)
    return found[np.argsort(np.abs(found).sum(axis=1), kind="stable")[:KEPT_RELATIONS]]
