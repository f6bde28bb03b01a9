"""The unit and the phases of a tiled lattice: the cheapest whose expected error is small enough.

The choice sees the volumes alone. Many units are tried, because some leave the other terms nearly
whole, and then one sweep does.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxswing.contracts.concave import tiling
from jaxswing.contracts.lattice import MAX_STATES
from jaxswing.contracts.volumes.bounds import PerDate, Volumes, blocks, nesting, reach
from jaxswing.contracts.volumes.units import MAX_STEPS, common_steps, exact_steps, extent
from jaxswing.errors import TooLargeError
from jaxswing.shapes import padded_levels

# Work is in (date, volume state) pairs of a bang-bang sweep, and errors are relative. A modest
# amount of work is spent to reach the aim, and much more to stay within the limit.
AIM, LIMIT, MODEST_WORK = 1.4e-4, 4e-4, 3.2e6
WORK_PER_ERROR, WORK_PAST_LIMIT, MODEST_WEIGHT = 6e9, 1e11, 0.1
# An exact lattice is used if it takes little work, or at most so many times that of a recut one.
CHEAP, EXACT_PREFERENCE = 1e6, 2.0
MAX_FRACTIONS = 12  # of the position's bounds, on an exact lattice; each takes a sweep
PHASES = np.array([1, 2, 3, 4, 5, 6, 8, 12, 16, 24, 32])
OVERHEAD = 64  # what a date costs whatever its size, in volume states
TRIED_UNITS, SAMPLE, COMMON_RANGES = 800, 64, 2
# The weights of the expected errors, fitted on the tuning seed of benchmarks/untidy_swings.py.
MOVED, MIXED_BOUNDS, BORROWED, FEW_DATES, COARSE, SHARED_SLICE = 1.0, 0.1, 0.45, 0.6, 0.15, 0.02
BORROWED_IN_PERIODS = 0.2
# The units of the probes lie in these ranges, as multiples of the lattice's own.
PROBE_UNITS = (1.3, 1.9), (2.0, 3.0)

Units = Float[np.ndarray, " units"]
Table = Float[np.ndarray, "units phases"]


class Grain(NamedTuple):
    unit: float
    phases: int  # 0 if the lattice is exact
    variant: int = 0  # of the rounding to those phases


def ranges_of(option: Volumes) -> list[PerDate]:
    """Each date's largest move up, and for a two-way contract its largest move down."""
    return [option.high, -option.low][: 1 + option.two_way]


def choose_grain(option: Volumes) -> Grain:
    """`option` has no slack."""
    widest, steps = option.widest, exact_steps(option)
    if max(x.max() for x in ranges_of(option)) <= option.tolerance:
        return Grain(widest if widest > option.tolerance else 1.0, 0)
    if option.volume_steps is not None:
        _require_room(option, option.volume_steps)
    exact, exact_work = Grain(widest / (steps or 1), 0), np.inf
    if steps is not None:
        bounds = tiling.position_bounds(option) / exact.unit
        if (sweeps := len(tiling.cuts(bounds - bounds[-1:])) + 1) <= MAX_FRACTIONS:
            exact_work = sweeps * _work(option, np.array([exact.unit]), np.array([False]))[0]
    if exact_work <= (CHEAP if steps != 1 and option.volume_steps is None else np.finfo(float).max):
        return exact
    units = (
        _tried_units(option)
        if option.volume_steps is None
        else np.array([widest / option.volume_steps])
    )
    scores = _scores(option, units)
    if option.periods:
        scores[:, option.least_phases > PHASES] = np.inf
    is_cheap = _score(exact_work / EXACT_PREFERENCE, 0.0) <= scores.min()
    return exact if is_cheap else _best(units, scores)


def other_grains(option: Volumes, grain: Grain, borrows: bool) -> list[Grain]:
    """Grains that take no more work than this one, and whose errors differ from its own."""
    found = []
    for variant, (least, most) in enumerate(PROBE_UNITS, 1):
        other = grain
        if borrows:
            units = _fitting(option, grain.unit * np.geomspace(least, most, SAMPLE))
            other = _best(units, _scores(option, units)[:, grain.phases >= PHASES])
        found.append(other._replace(variant=0 if borrows else variant))
    return found


def _best(units: Units, scores: Table) -> Grain:
    unit, phases = np.unravel_index(scores.argmin(), scores.shape)
    return Grain(float(units[unit]), int(PHASES[phases]))


def _tried_units(option: Volumes) -> Units:
    """Units across the whole range, and those of which all ranges up, or down, are multiples.

    With periods it also helps if the most common ranges are.
    """
    widest, ranges = option.widest, ranges_of(option)
    finest = max(widest / MAX_STEPS, min(_stake(option) / 20_000, widest / 4))
    found = [_fitting(option, np.geomspace(finest, 4 * widest, TRIED_UNITS))]
    groups = [*ranges, np.concatenate(ranges)][: 2 * len(ranges) - 1]
    if option.periods:
        sizes, repeats = np.unique(option.high[option.high > option.tolerance], return_counts=True)
        groups += list(sizes[np.argsort(-repeats, kind="stable")[:COMMON_RANGES], None])
    for widths in groups:
        if widths.any() and (steps := common_steps(widths, widths.max(), MAX_STEPS)):
            counts = np.unique(np.rint(np.geomspace(1, MAX_STEPS, TRIED_UNITS // 2)))
            units = widths.max() / steps / counts
            found.append(units[units >= finest])
    return np.concatenate(found)


def _fitting(option: Volumes, units: Units) -> Units:
    """The nearest units that divide all the ranges' sum, which then leaves nothing over."""
    total = next(x.sum() for x in ranges_of(option) if x.any())
    counts = np.unique(np.floor(total / units + 1e-6))
    return total / counts[counts > 0] if counts.any() else units


def _scores(option: Volumes, units: Units) -> Table:
    borrows = np.array([_is_fractional(np.unique(x), units) for x in ranges_of(option)])
    work = _work(option, units, borrows.max(axis=0))[:, None] * PHASES
    return _score(work, _expected_error(option, units, borrows))


def _score(work: Table | float, error: Table | float) -> Table:
    """Work and error as one number to minimise. An error below the aim adds at most 10%."""
    work = MODEST_WEIGHT * work + np.maximum(work - MODEST_WORK, 0)
    work *= 1 + 0.1 * np.minimum(error / AIM, 1)
    past = np.maximum(error - LIMIT, 0)
    return work + WORK_PER_ERROR * np.maximum(error, AIM) + WORK_PAST_LIMIT * past


def _expected_error(
    option: Volumes, units: Units, borrows: Bool[np.ndarray, "ways units"]
) -> Table:
    firsts = np.append(0, tiling.run_stops(option)[:-1])
    ends = [np.array([p[2:4] for p in same]) for same in nesting(option.periods, option.dates)]
    by_run = [np.add.reduceat(widths, firsts) for widths in ranges_of(option)]
    by_run += [side[np.isfinite(side)] for both in ends for side in both.T]
    sums, bounds = np.concatenate([np.cumsum(x) for x in by_run]), tiling.position_bounds(option)
    gaps = np.unique(bounds - bounds[-1:])

    # In units: what the terms move by to reach a phase, and what mixing periods' bounds loses.
    # Few of a store's many limits bind at once.
    parts = np.array([tiling.parts(option, phases).sum() for phases in PHASES])
    moved = _off_grid(sums, units, parts) ** 2
    moved += _off_grid(gaps, units, parts) ** 2 * min(4 / max(len(gaps), 1), 1)
    error = MOVED * np.sqrt(moved)
    if option.periods:
        error += MIXED_BOUNDS * _is_fractional(sums, units)[:, None]
    # Borrowed volume is decided a date early or late, and a unit of mixed prices is less flexible.
    # Very narrow dates also have to share their slices.
    lost, shared = np.zeros((2, len(units)))
    for widths, is_recut in zip(ranges_of(option), borrows, strict=True):
        if (widths := np.sort(widths[widths > 0])).size:
            once = BORROWED + FEW_DATES / len(widths) ** 0.5
            lost += is_recut * (BORROWED_IN_PERIODS if option.periods else once)
            coarse = COARSE * units / widths.mean()
            if option.periods:
                # Each run loses as much, on those of its dates that are not whole.
                steps = widths[:: -(-len(widths) // SAMPLE), None] / units
                coarse *= len(firsts) * np.mean(np.abs(steps - np.rint(steps)) > 1e-6, axis=0)
            lost += is_recut * coarse
            below = np.append(0.0, np.cumsum(widths))[np.searchsorted(widths, units / 4)]
            shared += SHARED_SLICE * below / widths.sum()
    return (error + lost[:, None]) * (units / _stake(option))[:, None] + shared[:, None]


def _is_fractional(
    amounts: Float[np.ndarray, " count"], units: Units
) -> Bool[np.ndarray, " units"]:
    return _off_grid(amounts, units, np.ones(1))[:, 0] > 1e-6


def _off_grid(amounts: Float[np.ndarray, " count"], units: Units, phases: np.ndarray) -> Table:
    """The root of the summed squares of the amounts' distances from a multiple of 1 / phases."""
    stride = -(-max(len(amounts), 1) // SAMPLE)
    steps = (phases / units[:, None])[:, :, None] * amounts[::stride]
    return np.sqrt(stride * ((steps - np.rint(steps)) ** 2).sum(axis=2)) / phases


def _stake(option: Volumes) -> float:
    """The volume on which the premium is earned."""
    span = reach(option, blocks(option))[1].max() if option.periods else extent(option)[0]
    return max(float(span), 1e-6 * option.widest)


def _states(option: Volumes, units: Units) -> Units:
    spans = [span for span in extent(option) if span > option.tolerance]
    return np.prod(np.divide.outer(spans, units) + 2, axis=0)


def _work(option: Volumes, units: Units, borrows: Bool[np.ndarray, " units"]) -> Units:
    """That of one sweep. It is infinite if the states are too many."""
    digits = np.ceil(np.log2(np.maximum(option.widest / units, 1)) - 1e-6)
    passes = (1 + 0.4 * digits + (1 + option.two_way) * borrows) * (1 + option.two_way)
    states = _states(option, units)
    swept = states if option.periods else np.array([padded_levels(n, 16) for n in states])
    return np.where(states <= MAX_STATES, option.dates * (swept + OVERHEAD) * passes, np.inf)


def _require_room(option: Volumes, steps: int) -> None:
    states = _states(option, option.widest / np.arange(1, steps + 1))
    if states[-1] > MAX_STATES:
        most = int(np.sum(states <= MAX_STATES))
        raise TooLargeError(
            f"volume_steps: {steps:,} steps need {states[-1]:,.0f} volume states, and the limit is "
            f"{MAX_STATES:,}; leave it out" + (f", or use at most {most:,}" if most else "")
        )
