"""Fractional terms as a mixture of whole contracts.

Round every bound b to floor(b + θ). The premium is the mean over θ in [0, 1) of the premiums of
these whole contracts. For the two totals of a swing, that is the paper's affine interpolation on
triangles; it also holds with penalties, whole period bounds and storage, because every constraint
bounds a difference of two positions.

Fractional period bounds and the leftovers of recut ranges are mixed in the same way. Each is then
right on average, so the error is of second order. To keep the sweeps few, θ has only a few
*phases*, and the terms first move to the nearest multiple of 1 / phases.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxswing.contracts.recut import TRACE, Recut
from jaxswing.contracts.volumes import (
    Period,
    Volumes,
    first_conflict,
    layers,
    nesting,
    reach,
)

# An irrational step, by which each variant of a tiling rounds and staggers differently.
GOLDEN = 0.381966

Amounts = Float[np.ndarray, " count"]


class Piece(NamedTuple):
    """The values of θ in [start, stop), the sweep that prices them, and their opening level."""

    start: float
    stop: float
    sweep: int
    opening: int


def without_slack(option: Volumes) -> Volumes:
    """The same terms with one period for each span, and every bound that cannot bind infinite."""
    every, slack, periods = layers(option), option.tolerance, []
    for inner, same in zip(every, nesting(option.periods, option.dates), strict=False):
        for span in sorted({period[:2] for period in same}):
            inside = slice(*np.searchsorted(inner.stops, span, "right"))
            lows, highs = zip(*(p[2:4] for p in same if p[:2] == span), strict=True)
            low = max(lows) if max(lows) > inner.low[inside].sum() + slack else -np.inf
            high = min(highs) if min(highs) < inner.high[inside].sum() - slack else np.inf
            periods.append(Period(*span, low, high))
    runs = every[-1]
    least, most = (np.cumsum(moved)[runs.by_date] for moved in (runs.low, runs.high))
    low, high = reach(option, runs)
    return dataclasses.replace(
        option,
        floor=np.where(option.floor > least + slack, option.floor, -np.inf),
        ceiling=np.where(option.ceiling < most - slack, option.ceiling, np.inf),
        targets=(
            option.targets[0] if option.targets[0] > low[-1] else -np.inf,
            option.targets[1] if option.targets[1] < high[-1] else np.inf,
        ),
        periods=tuple(periods),
    )


def run_stops(option: Volumes) -> Int[np.ndarray, " runs"]:
    """The ends of the runs of dates that lie in the same periods."""
    return np.unique([0, option.dates, *(end for p in option.periods for end in p[:2])])[1:]


def position_bounds(option: Volumes) -> Amounts:
    """The finite bounds and targets. The last is the *anchor*, which is never moved."""
    bounds = _bounds(option)
    return bounds[np.isfinite(bounds)]


def cuts(bounds: Amounts) -> Amounts:
    """The values of θ at which some bound changes, apart by more than rounding."""
    found = np.sort(-bounds % 1)
    return found[(np.diff(found, prepend=0.0) > TRACE) & (found < 1 - TRACE)]


def tile(
    option: Volumes, ranges: list[Recut], phases: int, variant: int = 0
) -> tuple[list[Volumes], list[Piece]]:
    """The whole contracts to sweep, and the share of each.

    `option` is in units and has no slack. `ranges` are its moves up, and any down. With no `phases`
    only the bounds on the position may be fractional, and the mixture is exact.
    """
    count, bounds = max(phases, 1), position_bounds(option)
    anchor, tip = bounds[-1] if bounds.size else 0.0, (0.5 + TRACE + GOLDEN * variant) % 1
    if phases:
        bounds = anchor + np.arange(phases) / phases
    edges = np.concatenate([[0.0], cuts(bounds), [1.0]])

    def whole_bounds(amounts: Amounts, theta: float) -> Amounts:
        if phases:
            amounts = anchor + np.floor((amounts - anchor) * phases + tip) / phases
        return np.floor(amounts + theta)

    by_phase = _whole_runs(option, ranges, count, tip, variant)
    sweeps: list[Volumes] = []
    pieces: list[Piece] = []
    for start, stop in zip(edges[-2::-1], edges[:0:-1], strict=True):
        theta = (start + stop) / 2
        phase = int(np.floor((theta + anchor) * count) - np.floor(anchor * count + 0.5 + TRACE))
        low, high = whole_bounds(np.array(option.targets), theta)
        whole = dataclasses.replace(
            by_phase[phase % count],
            floor=whole_bounds(option.floor, theta),
            ceiling=whole_bounds(option.ceiling, theta),
            targets=(low, high),
        )
        pieces.append(Piece(start, stop, *_place(_within_reach(whole), sweeps)))
    return sweeps, pieces[::-1]


def _whole_runs(
    option: Volumes, ranges: list[Recut], phases: int, tip: float, variant: int
) -> list[Volumes]:
    """For each phase, the terms with whole ranges and whole period bounds."""

    def rounded(amounts: Amounts, turns: Amounts) -> Float[np.ndarray, "phases count"]:
        return np.floor((amounts + (np.arange(phases)[:, None] + turns) % phases) / phases)

    def counted(amounts: Amounts) -> Amounts:
        """In steps of 1 / phases. Each passes its rounding on, so that their sums stay close."""
        finite = np.isfinite(amounts)
        sums = np.floor(np.cumsum(np.where(finite, amounts, 0.0)) * phases + tip)
        return np.where(finite, np.diff(sums, prepend=0.0), amounts)

    periods: list[list[Period]] = [[] for _ in range(phases)]
    turn_by_date = np.zeros(option.dates)
    for same in nesting(option.periods, option.dates)[::-1]:
        firsts, stops, low, high = zip(*(period[:4] for period in same), strict=True)
        ends = np.array([counted(np.array(low)), counted(np.array(high))])
        # Periods take turns to round up. Their minimums matter most, as they can use up the total.
        steps = np.nan_to_num(ends, posinf=0.0, neginf=0.0) % phases
        steps = steps[0] if steps[0].any() else steps[1]
        turns = np.cumsum(steps) - steps
        turns += np.floor(np.arange(len(same)) ** 2 * GOLDEN * variant % 1 * phases)
        lows, highs = rounded(ends.min(axis=0), turns), rounded(ends[1], turns)
        for found, least, most in zip(periods, lows, highs, strict=True):
            found += map(Period, firsts, stops, least, most)
        for first, stop, turn in zip(firsts, stops, turns, strict=True):
            turn_by_date[first:stop] = turn
    moves = np.zeros((2, phases, option.dates))
    for units, way in zip(moves, ranges, strict=False):
        units += way.whole
        units[:, way.first] += rounded(counted(way.leftover), turn_by_date[way.first])
    return [
        dataclasses.replace(option, low=-down, high=up, periods=tuple(bounded))
        for up, down, bounded in zip(*moves, periods, strict=True)
    ]


def _place(whole: Volumes, sweeps: list[Volumes]) -> tuple[int, int]:
    """The sweep and the opening level that price a whole contract. A new sweep is appended."""
    for index, sweep in enumerate(sweeps):
        if sweep.periods == whole.periods and np.array_equal(
            [sweep.low, sweep.high], [whole.low, whole.high]
        ):
            # Lowering every bound by one is the same as opening one level higher.
            for opening in (0, 1):
                if np.array_equal(_bounds(whole) + opening, _bounds(sweep)):
                    return index, opening
    sweeps.append(whole)
    return len(sweeps) - 1, 0


def _bounds(option: Volumes) -> Float[np.ndarray, " bounds"]:
    return np.concatenate([option.targets, option.floor, option.ceiling])


def _within_reach(option: Volumes) -> Volumes:
    """Pull in any bound that rounding has put out of reach."""
    while (conflict := first_conflict(option)) is not None:
        floor, ceiling = option.floor.copy(), option.ceiling.copy()
        floor[conflict.date] = min(floor[conflict.date], conflict.nearest)
        ceiling[conflict.date] = max(ceiling[conflict.date], conflict.nearest)
        option = dataclasses.replace(option, floor=floor, ceiling=ceiling)
    return option
