"""A contract's terms as arrays for the backward induction."""

import dataclasses
import math
import operator
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxswing.engine.bang_bang import BangBangRule
from jaxswing.engine.rule import AbstractRule
from jaxswing.errors import TooLargeError
from jaxswing.shapes import EitherArray

if TYPE_CHECKING:
    from jaxswing.contracts.holder import Holder

MAX_STATES = 2_000_000
BY_SWEEP = "rule", "opening", "closing"

PerDate = Float[np.ndarray, " dates"]


class Transfers(NamedTuple):
    """The volume that dates hold for others, after a recut. A date lends to at most two."""

    shares: Float[EitherArray, "dates slices"]  # of one unit; a date's add up to at most 1
    borrower: Int[EitherArray, "dates 2"]  # the dates that hold some of this one's volume
    slot: Int[EitherArray, "dates 2"]  # in which of their slices
    weight: Float[EitherArray, "dates 2"]  # and how much of that slice it is

    @staticmethod
    def none(dates: int, slices: int) -> "Transfers":
        nowhere = np.zeros((dates, 2), np.int32)
        return Transfers(np.zeros((dates, slices)), nowhere, nowhere, np.zeros((dates, 2)))


class Lattice(NamedTuple):
    """Contracts on grids, whose premiums add up to the real one's. Each takes one *sweep*.

    The fields of `BY_SWEEP` have a first axis of sweeps.
    """

    rule: AbstractRule
    opening: tuple[Float[EitherArray, "sweeps levels"], ...]  # for each axis, its levels' weights
    closing: tuple[Float[EitherArray, "sweeps *#shape"], ...]  # each quantity earned at the end
    base: PerDate  # the volume of the swap, which the moves add to
    unit: Float[EitherArray, ""]  # the volume of a move of one; negative if levels count refusals
    transfers: tuple[Transfers, ...] = ()  # if the ranges were recut: for moves up, and any down
    holder: "Holder | None" = None  # the true terms, for a method that values a policy on paths

    @property
    def sweeps(self) -> int:
        return len(self.rule.live)

    def split(self) -> list["Lattice"]:
        """Lattices of one sweep each. The first also carries the swap."""
        if self.sweeps == 1:
            return [self]
        by_sweep = {name: getattr(self, name) for name in BY_SWEEP}
        return [
            self._replace(
                base=self.base * (index == 0),
                **jax.tree.map(operator.itemgetter(slice(index, index + 1)), by_sweep),
            )
            for index in range(self.sweeps)
        ]


@dataclasses.dataclass(frozen=True)
class Layout:
    """A lattice, and how fine it is."""

    lattice: Lattice
    unit: float  # the usual distance between levels
    exact: bool  # whether the levels lose nothing
    steps: int  # the moves that span the widest date
    extra_levels: int | None = None  # of the other axes, if values are interpolated along them

    @property
    def is_rounded(self) -> bool:
        return not self.exact or self.extra_levels is not None

    @property
    def is_searched(self) -> bool:
        """Whether every move is tried, because the value need not be concave."""
        return not isinstance(self.lattice.rule, BangBangRule)

    @property
    def states(self) -> int:
        """The number of states that a sweep holds for each node."""
        return math.prod(self.lattice.rule.shape)


def opening_value(
    values: Float[Array, "nodes ..."], opening: tuple[Float[Array, "*levels"], ...]
) -> Float[Array, " nodes"]:
    """One sweep's part of the premium, from its values before the first date.

    Each array of weights takes up as many of the last axes as it has.
    """
    for weights in opening[::-1]:
        kept = values.ndim - weights.ndim
        values = values * weights.reshape(*(1,) * kept, *weights.shape)
        values = values.sum(axis=tuple(range(kept, values.ndim)))
    return values


def require_few_states(shape: tuple[int, ...], advice: str = "use fewer steps") -> None:
    if np.prod(shape, dtype=float) > MAX_STATES:
        raise TooLargeError(
            f"volume_steps: these terms need {' × '.join(f'{n:,}' for n in shape)} volume states, "
            f"and the limit is {MAX_STATES:,}; {advice}"
        )


def single_sweep(
    rule: AbstractRule, levels: list[float], base: PerDate, closing: tuple[EitherArray, ...] = ()
) -> Lattice:
    """The lattice of one rule whose moves are volumes. It opens at these levels, or between two."""
    sizes = zip(rule.shape, levels, strict=True)
    opening = tuple(np.maximum(1 - np.abs(np.arange(size) - level), 0.0) for size, level in sizes)
    rule, opening, closing = jax.tree.map(lambda x: x[None], (rule, opening, closing))
    return Lattice(rule, opening, closing, base, np.ones(()))
