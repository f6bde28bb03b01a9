"""The paper's decomposition, and the unit of volume that terms have in common.

A contract is a swap on a base volume plus an option on whole units away from that base.
"""

import dataclasses
import math
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxswing.contracts.inputs import MAX_STEPS
from jaxswing.contracts.volumes.bounds import (
    PerDate,
    Period,
    Volumes,
    blocks,
    corridor,
    layers,
    period_entries,
    total_binds,
)


class Decomposition(NamedTuple):
    """Each date's volume is base + direction × a move that `option` allows, from position 0."""

    base: PerDate
    direction: int
    option: Volumes


def decompose(volumes: Volumes) -> Decomposition:
    """Count either volume taken or volume declined, whichever needs fewer levels."""
    if volumes.two_way:
        return _relative_to(volumes, np.zeros(volumes.dates), 1)
    choices = _relative_to(volumes, volumes.low, 1), _relative_to(volumes, volumes.high, -1)
    if volumes.direction is not None:
        return choices[volumes.direction < 0]
    # The margin keeps the choice independent of rounding, and so of the unit of volume.
    taken, declined = (math.prod(extent(choice.option)) for choice in choices)
    return choices[bool(declined < taken * (1 - 1e-9))]


def exact_steps(option: Volumes) -> int | None:
    """The steps in the widest range that make every range and period bound whole, if any do.

    They are the caller's own, or else the fewest.
    """
    amounts = np.unique(np.abs(np.concatenate([x for runs in layers(option) for x in runs[1:]])))
    amounts, widest, steps = amounts[amounts > option.tolerance], option.widest, option.volume_steps
    if not amounts.size:
        return 1
    if steps is None:
        return common_steps(amounts, widest, MAX_STEPS)
    return steps if are_multiples(amounts, widest / steps, 1e-10 * widest) else None


def in_units(option: Volumes, unit: float) -> Volumes:
    return dataclasses.replace(
        option,
        low=option.low / unit,
        high=option.high / unit,
        floor=option.floor / unit,
        ceiling=option.ceiling / unit,
        targets=(option.targets[0] / unit, option.targets[1] / unit),
        periods=tuple(p._replace(low=p.low / unit, high=p.high / unit) for p in option.periods),
        cut=None,
    )


def _relative_to(volumes: Volumes, base: PerDate, direction: int) -> Decomposition:
    def measured(low: Any, high: Any, origin: Any) -> tuple:
        return tuple(direction * np.subtract(end, origin) for end in (low, high)[::direction])

    position = volumes.opening + np.cumsum(base)
    low, high = measured(volumes.low, volumes.high, base)
    floor, ceiling = measured(volumes.floor, volumes.ceiling, position)
    periods = tuple(
        Period(p.first, p.stop, *measured(p.low, p.high, base[p.first : p.stop].sum()))
        for p in volumes.periods
    )
    targets = measured(*volumes.targets, position[-1])
    option = dataclasses.replace(
        volumes,
        low=low,
        high=high,
        floor=floor,
        ceiling=ceiling,
        targets=targets,
        periods=periods,
        opening=0.0,
    )
    return Decomposition(base, direction, _without_slack_periods(option, volumes.tolerance))


def _without_slack_periods(option: Volumes, tolerance: float) -> Volumes:
    """Drop the periods that cannot bind, and cut a maximum that is past the total's."""
    total, binding = option.ceiling[-1], []
    for p in option.periods:
        if total + tolerance < min(p.high, option.high[p.first : p.stop].sum()):
            past_total = option.widest * (math.floor(total / option.widest) + 1)
            p = p._replace(high=min(p.high, past_total) if p.low > tolerance else np.inf)
        if p.low > tolerance or p.high < option.high[p.first : p.stop].sum() - tolerance:
            binding.append(p)
    return dataclasses.replace(option, periods=tuple(binding))


def extent(option: Volumes) -> tuple[float, ...]:
    """The volume that each axis of the lattice spans."""
    band = corridor(option)
    if not option.periods:
        return (max(band.high.max(), 0.0) - min(band.low.min(), 0.0),)
    widths = (band.high - band.low)[blocks(option).stops - 1].max() * total_binds(option)
    between = np.diff(period_entries(option)[1:], axis=1).max(axis=(1, 2), initial=0.0)
    # A trace of width keeps the product informative when the totals are pinned.
    trace = 1e-11 * option.high.max()
    return band.periods[0, 1].max(), *(between + trace), widths + trace


def are_multiples(amounts: Float[np.ndarray, "..."], unit: float, tolerance: float) -> bool:
    return bool(np.all(np.abs(amounts - np.round(amounts / unit) * unit) <= tolerance))


def common_steps(amounts: Float[np.ndarray, "..."], widest: float, most: int) -> int | None:
    """The fewest steps in `widest` of which all amounts are multiples, if it is at most `most`."""
    steps = 1
    for ratio in np.unique(np.abs(amounts)) / widest:
        steps = math.lcm(steps, Fraction(ratio).limit_denominator(most).denominator)
        if steps > most:
            return None
    return steps if are_multiples(amounts, widest / steps, 1e-10 * widest) else None
