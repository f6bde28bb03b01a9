"""A store's rates, cut to what its inventory limits let them use."""

import itertools
import math

import numpy as np
from jaxtyping import Float

from jaxswing.contracts.lattice import PerDate
from jaxswing.contracts.volumes.bounds import Cut, Range
from jaxswing.contracts.volumes.usable import MARGIN, Amounts, grid_range, turnover, whole_multiple
from jaxswing.errors import InputError

# As for a purchase's ranges. A search tries every move from every level, so it can afford fewer.
LEAST_SHARE = 1 / 100


def cut_rates(
    knots: Float[np.ndarray, "dates 2 points"],
    rates: Float[np.ndarray, "dates 2 points"],
    span: float,
) -> tuple[Float[np.ndarray, "dates 2 more"], Float[np.ndarray, "dates 2 more"], Cut | None]:
    """A store's rates, with none far past the `span` of its inventories."""
    if rates.max() <= span:
        return knots, rates, None
    binding = rates[rates <= span].max(initial=0.0)
    widest = grid_range(binding, span, LEAST_SHARE) if binding else span or 1.0
    top = float(whole_multiple(np.array(span), widest, -MARGIN))
    if rates.max() <= top:
        return knots, rates, None
    stated = np.stack([-rates[:, 1].max(axis=1), rates[:, 0].max(axis=1)])
    knots, rates = _with_crossings(knots, rates, top)
    rates = np.minimum(rates, top)
    low, high = np.clip(stated, -top, top)
    return knots, rates, Cut(stated, widest, turnover(low, high, span))


def inventory_span(
    rates: Float[np.ndarray, "dates 2 points"],
    limits: Range,
    keep: PerDate,
    opening: float,
    max_injected: float,
) -> float:
    """A bound on any one move of a store: its highest inventory less its lowest."""
    (up, down), (floor, ceiling) = rates.max(axis=2).T.tolist(), limits
    # A loss takes a loan towards 0, so the highest inventory is counted from there.
    lowest, opening = min(floor.min(), opening), max(opening, 0.0)
    highest = np.minimum(ceiling, opening + max_injected).tolist()
    filled = itertools.accumulate(
        zip(highest, up, strict=True), lambda held, on: min(on[0], held + on[1]), initial=opening
    )
    highest = list(filled)[1:]
    # What cannot be withdrawn in time cannot be held.
    for date, share in reversed(list(enumerate(keep.tolist()))[1:]):
        highest[date - 1] = min(highest[date - 1], (highest[date] + down[date]) / share)
    if math.isinf(top := max(*highest, floor.max(), opening)):
        raise InputError(
            "capacity: it is infinite, and so is the injection, and no other term limits the "
            "inventory"
        )
    return float(top - min(keep.min() * lowest, lowest))


def _with_crossings(knots: Amounts, rates: Amounts, top: float) -> tuple[Amounts, Amounts]:
    """The same lines, with a knot wherever a slope passes `top`."""
    (left, right), (near, far) = ((x[..., :-1], x[..., 1:]) for x in (knots, rates))
    crosses = (right > left) & ((near > top) != (far > top))
    if not crosses.any():
        return knots, rates
    start, end = np.where(crosses, near, top), np.where(crosses, far, top + 1)
    crossing = left + (right - left) * ((top - start) / (end - start))
    places = np.arange(1, knots.shape[-1])
    return (
        np.insert(knots, places, np.minimum(crossing, right), axis=-1),
        np.insert(rates, places, np.where(crosses, top, near), axis=-1),
    )
