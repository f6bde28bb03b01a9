"""Bounds on running sums of volumes, at real states.

With periods to a depth d, the state has d + 1 parts. The first is the volume of the innermost
period so far. Each further part is what the next period out had when the one inside it opened, and
the last is the position when the outermost opened. So the first k parts add up to a period's
volume, and all of them to the position.
"""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxswing.contracts.volumes.bounds import Volumes, corridor, entry_range, openings
from jaxswing.engine.dynamics import PerState, State
from jaxswing.numerics import in_precision
from jaxswing.shapes import EitherArray


class SumLimits(NamedTuple):
    """The methods are for one date."""

    low: Float[EitherArray, " dates"]  # of the date's own volume
    high: Float[EitherArray, " dates"]
    sums: Float[EitherArray, "dates parts 2"]  # after the move, if all later terms are to be met
    entry: Float[EitherArray, "dates parts 2"]  # what the earlier terms allow each part to be
    closes: Int[EitherArray, " dates"]  # the number of periods that end with the date
    tolerance: Float[EitherArray, " dates"]

    @staticmethod
    def of(volumes: Volumes) -> "SumLimits":
        found, marks = corridor(volumes), [np.arange(volumes.dates), *openings(volumes)]
        ranges = np.stack([volumes.low, volumes.high])
        moved = np.cumsum(ranges, axis=1) - ranges
        entry = [moved[:, inner] - moved[:, outer] for inner, outer in itertools.pairwise(marks)]
        entry.append(entry_range(volumes)[:, marks[-1]])
        sums = np.stack([*found.periods, np.stack(found[:2])]).transpose(2, 0, 1)
        closes = (np.diff(marks, append=volumes.dates)[1:] > 0).sum(axis=0, dtype=np.int32)
        tolerance = np.full(volumes.dates, volumes.tolerance)
        return SumLimits(
            volumes.low, volumes.high, sums, np.stack(entry).transpose(2, 0, 1), closes, tolerance
        )

    @property
    def slack(self) -> Float[Array, ""]:
        return in_precision(self.tolerance)

    def feasible(self, state: State) -> tuple[PerState, PerState]:
        """The least and the most volume that keep every later term within reach."""
        room = self.sums[:, :, None] - jnp.cumsum(state, axis=0)[:, None]
        return jnp.maximum(room[:, 0].max(0), self.low), jnp.minimum(room[:, 1].min(0), self.high)

    def is_possible(self, state: State) -> Bool[Array, " count"]:
        (least, most), (low, high) = self.feasible(state), self.entry.T[:, :, None]
        gaps = jnp.concatenate([(least - most)[None], low - state, state - high])
        return jnp.all(gaps <= self.slack, axis=0)

    def closed(self, state: State) -> State:
        """The state once the date's periods have closed."""
        part = np.arange(len(state), dtype=np.int32)[:, None]
        merged = jnp.where(part == self.closes, jnp.cumsum(state, axis=0), state)
        return jnp.where(part < self.closes, 0.0, merged)


def traded(volume: EitherArray, position: EitherArray, two_way: bool) -> tuple[EitherArray, ...]:
    """The quantities of a move: its volume; or the move up, the move down and the position held."""
    return (volume.clip(0.0), (-volume).clip(0.0), position) if two_way else (volume,)


def outside(position: EitherArray, low: EitherArray, high: EitherArray) -> tuple[EitherArray, ...]:
    """The quantities of a closing position with targets: its shortfall, and its excess."""
    return (low - position).clip(0.0), (position - high).clip(0.0)
