"""Fractional terms as a mixture of whole contracts.

Round every bound b to floor(b + θ). The premium is the mean over θ in [0, 1) of the premiums of
these whole contracts. For the two totals of a swing, that is the paper's affine interpolation on
triangles; it also holds with penalties, whole period bounds and storage, because every constraint
bounds a difference of two positions.

Fractional period bounds and the leftovers of recut ranges are mixed in the same way. Each is then
right on average, so the error is of second order. To keep the sweeps few, θ has only a few
*phases*, and the terms first move to the nearest mean that those can make. That move is an error of
first order. Periods have many terms to move, so their phases have unequal shares, like the digits
of a number: three of 16, 4 and 1 parts make every multiple of 1 / 21.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxswing.contracts.volumes.bounds import (
    Period,
    Volumes,
    first_conflict,
    layers,
    nesting,
    reach,
)
from jaxswing.contracts.volumes.recut import TRACE, Recut

# An irrational step, by which each variant of a tiling rounds differently.
GOLDEN = 0.381966
# A period's bound within this many units of the next one above is rounded as a distance from it.
NEAR = 4

Amounts = Float[np.ndarray, " count"]
ByPhase = Float[np.ndarray, "phases count"]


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


def parts(option: Volumes, phases: int) -> Float[np.ndarray, " phases"]:
    """The phases' shares, in whole parts. The more unequal, the further the last ones stray."""
    ratio = 1.0 if not option.periods else 4.0 if phases <= 4 else 2.0
    return ratio ** np.arange(max(phases, 1))[::-1]


def tile(
    option: Volumes, ranges: list[Recut], phases: int, variant: int = 0
) -> tuple[list[Volumes], list[Piece]]:
    """The whole contracts to sweep, and the share of each.

    `option` is in units and has no slack. `ranges` are its moves up, and any down. With no `phases`
    only the bounds on the position may be fractional, and the mixture is exact.
    """
    shares, bounds = parts(option, phases), position_bounds(option)
    anchor, tip = bounds[-1] if bounds.size else 0.0, (0.5 + TRACE + GOLDEN * variant) % 1
    count, ends = shares.sum(), np.cumsum(shares) / shares.sum()
    edges = np.concatenate([[0.0], cuts(anchor - ends if phases else bounds), [1.0]])

    def rounded(amounts: Amounts) -> ByPhase:
        if option.periods:
            return _in_parts(amounts, shares, variant)
        return (np.floor(amounts * count + tip) + np.arange(count)[:, None]) // count

    def whole_bounds(amounts: Amounts, theta: float, phase: int) -> Amounts:
        if not phases:
            return np.floor(amounts + theta)
        if not option.periods:
            return np.floor(anchor + np.floor((amounts - anchor) * count + tip) / count + theta)
        gaps = amounts - anchor
        for index in np.flatnonzero(np.isfinite(gaps)):
            gaps[index] = np.sign(gaps[index]) * rounded(abs(gaps[[index]]))[phase, 0]
        return np.floor(anchor + theta) + gaps

    by_phase = _whole_runs(option, ranges, rounded)
    sweeps: list[Volumes] = []
    pieces: list[Piece] = []
    for start, stop in zip(edges[-2::-1], edges[:0:-1], strict=True):
        theta = (start + stop) / 2
        phase = int(np.searchsorted(ends, (theta + anchor) % 1))
        # Equal phases round a leftover up when they round up a bound of the same fraction.
        turn = 0 if option.periods else int(np.floor(anchor * count + 0.5 + TRACE))
        low, high = whole_bounds(np.array(option.targets), theta, phase)
        whole = dataclasses.replace(
            by_phase[(phase - turn) % len(shares)],
            floor=whole_bounds(option.floor, theta, phase),
            ceiling=whole_bounds(option.ceiling, theta, phase),
            targets=(low, high),
        )
        pieces.append(Piece(start, stop, *_place(_within_reach(whole), sweeps)))
    return sweeps, pieces[::-1]


def _in_parts(amounts: Amounts, shares: Float[np.ndarray, " phases"], variant: int) -> ByPhase:
    """Whole amounts, none negative, whose means by `shares` are within a part of `amounts`.

    Each phase rounds the mean that is left to it and the later ones. Each amount passes its
    rounding on to the next, so that their sums stay close in every phase.
    """

    def passed_on(amounts: Amounts, tip: float) -> Amounts:
        return np.diff(np.floor(np.cumsum(amounts) + tip), prepend=0.0)

    # The variants round up and down, so that one of them moves each sum that is not exact.
    tip, found = (0.5 + TRACE, 0.999, 0.001)[variant], []
    left = passed_on(np.maximum(amounts, 0.0) * shares.sum(), tip)
    for phase, share in enumerate(shares):
        nearest = passed_on(left / shares[phase:].sum(), (tip + 1) / 3)
        found.append(np.minimum(nearest, left // share))
        left -= share * found[-1]
    return np.array(found)


def _whole_runs(
    option: Volumes, ranges: list[Recut], rounded: Callable[[Amounts], ByPhase]
) -> list[Volumes]:
    """For each phase, the terms with whole ranges and whole period bounds."""

    def below(amounts: Amounts, cap: Amounts, caps: ByPhase) -> ByPhase:
        """Bounds that stay below `caps`, which are the phases' whole values of `cap`."""
        binds = np.isfinite(amounts)
        near = binds & (cap - amounts < np.minimum(amounts, NEAR))
        apart = np.maximum(caps - rounded(np.where(near, cap - amounts, 0.0)), 0.0)
        alone = rounded(np.where(binds & ~near, amounts, 0.0))
        return np.where(near, apart, np.where(binds, alone, amounts))

    # A date can also give up units, but for the one that holds its transfers.
    spare = [np.maximum(way.whole[way.first] - 1, 0) * (way.leftover > 0) for way in ranges]
    leftovers = [rounded(way.leftover + x) - x for way, x in zip(ranges, spare, strict=True)]
    moves = np.zeros((2, len(leftovers[0]), option.dates))
    for units, way, leftover in zip(moves, ranges, leftovers, strict=False):
        units += way.whole
        units[:, way.first] += leftover
    periods: list[list[Period]] = [[] for _ in moves[0]]
    summed = np.cumsum(np.pad([option.high, *moves[0]], [(0, 0), (1, 0)]), axis=1)
    for same in nesting(option.periods, option.dates)[::-1]:
        firsts, stops, low, high = map(np.array, zip(*(p[:4] for p in same), strict=True))
        room = summed[:, stops] - summed[:, firsts]
        highs = below(high, room[0], room[1:])
        lows = below(low, np.minimum(high, room[0]), np.minimum(highs, room[1:]))
        for found, least, most in zip(periods, np.minimum(lows, highs), highs, strict=True):
            found += map(Period, firsts.tolist(), stops.tolist(), least, most)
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
