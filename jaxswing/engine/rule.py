"""The engine's view of a contract: the states, the moves between them, and what they earn.

Values have the nodes on their first axis, and the contract's state on the others. Moves go along
the first of those. The rest is extra state, such as a bank or the volume at which a period opened:
it is carried along from date to date, and an *event* rewrites it.
"""

from abc import abstractmethod
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxswing.engine.chain import Values
from jaxswing.shapes import EitherArray

PerDate = Int[EitherArray, " dates"]
Flags = Bool[EitherArray, " dates"]


class Borrowed(NamedTuple):
    """Slices of one of a date's units that belong to other dates, and keep those dates' prices."""

    shares: Float[Array, "dates slices"]  # of that unit; the rest of it is the date's own
    gains: Float[Array, "dates slices nodes"]  # of a whole move at each slice's price


class Gains(NamedTuple):
    """The discounted cash from a move of one up, and of one down, at each node."""

    up: Float[Array, "dates nodes"]
    down: Float[Array, "dates nodes"] | None = None
    event: Float[Array, "dates #nodes amounts"] | None = None  # per unit that an event settles
    borrowed: tuple[Borrowed, ...] | None = None  # for moves up, and for any down


class AbstractRule(eqx.Module):
    """What each date allows. Only the shapes are static, so terms change freely."""

    live: eqx.AbstractVar[Flags]  # False on dates to skip, such as the spare ones of padding
    shape: eqx.AbstractVar[tuple[int, ...]]

    @property
    @abstractmethod
    def two_way(self) -> bool:
        """Whether there are moves down, with gains of their own."""

    @property
    def opening(self) -> Int[Array, ""] | int:
        """The level of the first axis on which the contract opens, if there are more axes."""
        return 0

    @property
    @abstractmethod
    def has_event(self) -> Flags | None:
        """Whether an event follows the date's move. None if the contract has no events."""

    @abstractmethod
    def before_event(self, later: Values, gains: Gains) -> Values:
        """One date's values before its event, from those after it."""


class PeriodRule(NamedTuple):
    """Bounds on the volume of periods, which may nest. Depth 0 is the innermost.

    The first axis of the state is the level gained within the innermost period. Each further axis
    holds what the next period out had gained when the one inside it opened, and the last holds the
    level at which the outermost opened. So the axes up to a depth add up to that period's volume.
    """

    low: Int[EitherArray, "dates depth"]  # the least and the most for that sum, after each date
    high: Int[EitherArray, "dates depth"]
    closes: PerDate  # the number of periods that end with the date
    shift: PerDate  # added to their sum, it is the level on the first axis that stays open


class Rule(AbstractRule):
    """Whole moves between evenly spaced levels, for values that are concave in the level."""

    live: Flags
    up: PerDate  # the largest move up, and down
    down: PerDate
    low: PerDate  # after each date the sum of all axes must lie in [low, high]
    high: PerDate
    period: PeriodRule | None
    shape: tuple[int, ...] = eqx.field(static=True)
    max_up: int = eqx.field(static=True)
    max_down: int = eqx.field(static=True)
    slices: int = eqx.field(static=True, default=0)  # of `Gains.borrowed`

    @property
    def two_way(self) -> bool:
        return self.max_down > 0

    @property
    def has_event(self) -> Flags | None:
        return None if self.period is None else self.period.closes > 0

    def before_event(self, later: Values, gains: Gains) -> Values:
        assert self.period is not None
        closes, shift = self.period.closes, self.period.shift
        total = jax.lax.broadcasted_iota(shift.dtype, self.shape, 0)
        state = jnp.zeros_like(total)
        for axis, size in list(enumerate(self.shape))[1:]:
            own = jax.lax.broadcasted_iota(shift.dtype, self.shape, axis)
            total += own
            level = jnp.where(axis == closes, jnp.clip(total + shift, 0, size - 1), own)
            state = state * size + jnp.where(axis < closes, 0, level)
        return later[:, 0].reshape(len(later), -1)[:, state]
