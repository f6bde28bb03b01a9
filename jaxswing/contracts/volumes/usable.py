"""Ranges cut to what the other terms allow, so that no grid or tolerance follows a "no limit".

Any range between the usable one and the stated one gives the same contract. A cut range is a whole
number of the widest range that can bind, so the terms keep whatever common unit they had.
"""

import dataclasses
import math
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float

from jaxswing.contracts.volumes.bounds import Cut, PerDate, Range, Volumes, blocks
from jaxswing.errors import InputError
from jaxswing.market.timeline import Calendar

# A grid follows a multiple of the widest range that can bind, if that is less than this share of
# the usable one.
LEAST_SHARE = 1 / 2_000
# A total's slope is read a little outside the total, where a cut range must still not bind.
MARGIN = 1e-9
MAX_PASSES = 4

Amounts = Float[np.ndarray, "..."]
Terms = TypeVar("Terms", bound=Volumes)


class FirmSum(NamedTuple):
    """Firm bounds on the volume of the dates first, ..., stop − 1."""

    first: int
    stop: int
    low: float
    high: float


def cut_purchase(
    volumes: Terms, calendar: Calendar, totals: list[FirmSum], *, spare: bool
) -> Terms:
    """The terms with no date's range far past what it can use. `totals` cover all the dates.

    With `spare`, the ranges stay slack even if the totals are loosened a little.
    """
    periods = sorted(volumes.periods, key=lambda period: period.stop - period.first)
    sums = [*(FirmSum(*period[:4]) for period in periods), *totals]
    stated = np.stack([volumes.low, volumes.high])
    least, most = _usable(stated, sums)
    for side, usable in (("minimum", least), ("maximum", most)):
        if (free := np.flatnonzero(np.isinf(usable))).size:
            raise InputError(
                f"per_date: the {side} on {calendar.name(free[0])} is infinite, and no firm "
                "total, period or annual bound limits it, so the volume has no end"
            )
    slack = np.stack([least > volumes.low, most < volumes.high])
    if not slack.any():
        return volumes
    # Each range is cut from an end that was stated, if one is near, and so keeps its unit.
    is_near = volumes.high <= most + (most - least).max()
    origin = np.where(slack[0], np.where(is_near, volumes.high, np.clip(0, least, most)), least)
    down, up = np.maximum([origin - least, most - origin], 0.0)
    room, widths = float((down + up).max()), volumes.high - volumes.low
    binding = widths[~slack.any(axis=0)].max(initial=0.0) or _period_width(volumes, origin, room)
    if binding:
        widest = grid_range(binding, room, LEAST_SHARE)
    else:
        size = room * (2 if spare else 1) or float(np.abs(origin).max()) or 1.0
        widest = min(size, widths[widths > 0].min(initial=np.inf))
    margin = MARGIN if spare else -MARGIN
    low = np.maximum(volumes.low, origin - whole_multiple(down, widest, margin))
    high = np.minimum(volumes.high, origin + whole_multiple(up, widest, margin))
    if np.array_equal([low, high], stated):
        return volumes
    cut = dataclasses.replace(volumes, low=low, high=high)
    runs = blocks(cut)
    most = np.add.reduceat(runs.high, np.searchsorted(runs.firsts, [x.first for x in totals]))
    net = np.minimum(most, [total.high for total in totals]).sum()
    return dataclasses.replace(cut, cut=Cut(stated, widest, turnover(low, high, abs(net))))


def _usable(stated: Range, sums: list[FirmSum]) -> Range:
    """Bounds on each date's volume that follow from the sums. A minimum of 0 or more is kept."""
    found = stated.copy()
    for _ in range(MAX_PASSES):
        before, needed = found.copy(), np.full(found.shape[1], -np.inf)
        for first, stop, low, high in sums:
            (least, most), need = found[:, first:stop], needed[first:stop]
            # Leaving room for the minimums inside lets an error blame the terms that conflict.
            np.maximum(need, low, out=need)
            if high < np.inf:
                np.minimum(most, np.maximum(high - _others(least), need), out=most)
            if low > -np.inf and least.min() < 0:
                np.maximum(least, np.minimum(low - _others(most), 0.0), out=least)
        if np.array_equal(found[0], before[0]):
            break
    return np.clip(found, *stated)


def _others(amounts: Amounts) -> Amounts:
    """The sum of all but each. It subtracts nothing, so a huge amount costs no precision."""
    before = np.cumsum(np.append(0.0, amounts[:-1]))
    return before + np.cumsum(np.append(0.0, amounts[:0:-1]))[::-1]


def _period_width(volumes: Volumes, origin: PerDate, room: float) -> float:
    """The largest period bound that is within `room` of the dates' own volumes."""
    widths = np.abs(
        [np.subtract(p[2:4], origin[p.first : p.stop].sum()) for p in volumes.periods]
    ).ravel()
    return float(widths[widths <= room * (1 + MARGIN)].max(initial=0.0))


def grid_range(binding: float, usable: float, share: float) -> float:
    return float(binding * max(math.ceil(share * usable / binding), 1))


def whole_multiple(amounts: Amounts, unit: float, margin: float) -> Amounts:
    return unit * np.maximum(np.ceil(amounts / unit + margin), 1)


def turnover(low: PerDate, high: PerDate, net: float) -> float:
    """The most that can move in all. Sums of the ranges are rounded too, so it is never tiny."""
    returned = min(np.maximum(-low, 0).sum(), np.maximum(high, 0).sum())
    ranges = np.maximum(np.abs(low), np.abs(high)).sum()
    return float(np.clip(net + 2 * returned, ranges / 1_000, ranges))
