"""Fractional bounds on the position as a mixture of whole ones.

Round every bound b to floor(b + θ). The premium is the mean over θ in [0, 1) of the premiums of
these whole contracts. For the two totals of a swing, that is the paper's affine interpolation on
triangles; it also holds with penalties, period bounds and storage, because every constraint
bounds a difference of two positions.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxswing.contracts.volumes import Volumes, blocks, first_conflict, reach

MAX_FRACTIONS = 12


class Piece(NamedTuple):
    """The values of θ in [start, stop), the sweep that prices them, and their opening level."""

    start: float
    stop: float
    sweep: int
    opening: int


def tile(option: Volumes) -> tuple[list[Volumes], list[Piece]]:
    """The whole contracts to sweep, and the share of each. `option` has whole moves."""
    option = _without_slack(option)
    edges = np.concatenate([[0.0], _cuts(option), [1.0]])
    sweeps = [_rounded(option, theta) for theta in (edges[:-1] + edges[1:]) / 2]
    pieces = [Piece(edges[i], edges[i + 1], i, 0) for i in range(len(sweeps))]
    if len(sweeps) > 1 and np.array_equal(_bounds(sweeps[0]) + 1, _bounds(sweeps[-1])):
        # Lowering every bound by one is the same as opening one level higher.
        pieces = [pieces[0]._replace(sweep=len(sweeps) - 2, opening=1)] + [
            piece._replace(sweep=piece.sweep - 1) for piece in pieces[1:]
        ]
        sweeps = sweeps[1:]
    return sweeps, pieces


def has_many_fractions(option: Volumes) -> bool:
    return len(_cuts(_without_slack(option))) > MAX_FRACTIONS


def with_whole_bounds(option: Volumes, *, outwards: bool) -> Volumes:
    down, up = (np.floor, np.ceil) if outwards else (np.round, np.round)
    return dataclasses.replace(option, floor=down(option.floor), ceiling=up(option.ceiling))


def _bounds(option: Volumes) -> Float[np.ndarray, " bounds"]:
    return np.concatenate([option.floor, option.ceiling, option.targets])


def _cuts(option: Volumes) -> Float[np.ndarray, " cuts"]:
    """The values of θ at which some bound changes, apart by more than rounding."""
    bounds = _bounds(option)
    cuts = np.sort(-bounds[np.isfinite(bounds)] % 1)
    return cuts[(np.diff(cuts, prepend=0.0) > option.tolerance) & (cuts < 1 - option.tolerance)]


def _rounded(option: Volumes, theta: float) -> Volumes:
    low, high = np.floor(np.add(option.targets, theta))
    floor, ceiling = np.floor(option.floor + theta), np.floor(option.ceiling + theta)
    return dataclasses.replace(option, floor=floor, ceiling=ceiling, targets=(low, high))


def _without_slack(option: Volumes) -> Volumes:
    """Drop the bounds that cannot bind, and pull in any that rounding has put out of reach."""
    while (conflict := first_conflict(option)) is not None:
        floor, ceiling = option.floor.copy(), option.ceiling.copy()
        floor[conflict.date] = min(floor[conflict.date], conflict.nearest)
        ceiling[conflict.date] = max(ceiling[conflict.date], conflict.nearest)
        option = dataclasses.replace(option, floor=floor, ceiling=ceiling)
    least, most = np.cumsum(option.low), np.cumsum(option.high)
    low, high = reach(option, blocks(option))
    return dataclasses.replace(
        option,
        floor=np.where(option.floor > least + option.tolerance, option.floor, -np.inf),
        ceiling=np.where(option.ceiling < most - option.tolerance, option.ceiling, np.inf),
        targets=(
            option.targets[0] if option.targets[0] > low[-1] else -np.inf,
            option.targets[1] if option.targets[1] < high[-1] else np.inf,
        ),
    )
