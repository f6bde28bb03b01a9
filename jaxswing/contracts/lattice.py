"""Volume terms as arrays for the backward induction."""

import math
import operator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxswing.contracts import tiling
from jaxswing.contracts.recut import Loans
from jaxswing.contracts.volumes import PerDate, Period
from jaxswing.engine.rule import AbstractRule
from jaxswing.errors import TooLargeError

MAX_STATES = 2_000_000
BY_SWEEP = "rule", "opening", "shortfall", "excess"

PerLevel = Float[np.ndarray, "sweeps levels"]


class Lattice(NamedTuple):
    """Whole contracts whose mixture is the real one. `rule` has a first axis of sweeps."""

    rule: AbstractRule
    opening: PerLevel  # the weight of each opening level in the premium
    shortfall: PerLevel  # the volume that pays a penalty, at each closing level
    excess: PerLevel
    base: PerDate  # the volume of the swap
    up_volume: PerDate  # the volume of a move of one; negative if levels count refusals
    down_volume: PerDate
    loans: tuple[Loans, ...] = ()  # if the ranges were recut: for moves up, and for any down

    def sweeps(self) -> list["Lattice"]:
        """Lattices of one sweep each. The first also carries the swap."""
        if len(self.opening) == 1:
            return [self]
        by_sweep = {name: getattr(self, name) for name in BY_SWEEP}
        return [
            self._replace(
                base=self.base * (index == 0),
                **jax.tree.map(operator.itemgetter(slice(index, index + 1)), by_sweep),
            )
            for index in range(len(self.opening))
        ]


class Layout(NamedTuple):
    """A lattice, and how real positions map to its levels.

    On a tiled lattice, a position x is at y = (x − opening − base so far) / unit. For θ in a piece
    it has the level floor(y + θ) + piece.opening − offsets[piece.sweep, date, −1].
    """

    lattice: Lattice
    unit: float  # signed like `up_volume`
    exact: bool  # whether the positions are
    steps: int  # the moves that span the widest date
    pieces: tuple[tiling.Piece, ...] = ()
    offsets: Int[np.ndarray, "sweeps dates axes"] | None = None  # of each axis that periods open
    periods: tuple[Period, ...] = ()  # those that can bind
    bank_levels: int | None = None  # if the banks are on a grid that is not exact
    phases: int = 0  # of a tiling that is not exact

    @property
    def is_rounded(self) -> bool:
        return not self.exact or self.bank_levels is not None

    @property
    def states(self) -> int:
        """The number of volume states that a sweep holds for each node."""
        return math.prod(self.lattice.rule.shape)


def require_few_states(shape: tuple[int, ...], advice: str = "use fewer steps") -> None:
    if np.prod(shape, dtype=float) > MAX_STATES:
        raise TooLargeError(
            f"volume_steps: these terms need {' × '.join(f'{n:,}' for n in shape)} volume states, "
            f"and the limit is {MAX_STATES:,}; {advice}"
        )


def single_sweep(
    rule: AbstractRule, opening: Float[np.ndarray, " levels"], base: PerDate, volume: PerDate
) -> Lattice:
    """The lattice of one rule with no penalties."""
    rule, none = jax.tree.map(lambda x: x[None], rule), np.zeros((1, len(opening)))
    return Lattice(rule, opening[None], none, none, base, volume, volume)
