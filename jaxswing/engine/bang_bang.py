"""The bang-bang step: one date's best move, for values that are concave in the level.

Then the best move is found unit by unit: take each unit whose gain exceeds the value of the right
that it uses up. With one unit a date this is the paper's recursion.

Infeasible levels hold finite values that no feasible level reads.
"""

import functools
import itertools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from jaxswing.engine.chain import AbstractChain, Values
from jaxswing.engine.choice import best_in_cell, rounding_of
from jaxswing.engine.rule import AbstractRule, Borrowed, Flags, Gains, Then
from jaxswing.numerics import greater, only_if, shifted, staged
from jaxswing.shapes import EitherArray

SECONDS_PER_PASS = 3e-9

PerDate = Int[EitherArray, " dates"]
PerLevel = Float[Array, "1 ..."]
# What each unit adds at its date's own price, and what borrowed slices add to a first and last one.
Units = tuple[Values, Values | None, Values | None]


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


class BangBangRule(AbstractRule):
    """Whole moves between evenly spaced levels. With one level, every move leads back to it."""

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
    def counts_volume(self) -> bool:
        """Whether the level matters. If not, spare levels would change the rule."""
        return self.shape != (1,)

    @property
    def has_event(self) -> Flags | None:
        return None if self.period is None else self.period.closes > 0

    @property
    def moves_tried(self) -> int:
        return max(self.max_up.bit_length() + self.max_down.bit_length(), 1)

    @property
    def seconds(self) -> float:
        return SECONDS_PER_PASS * (self.moves_tried + self.slices)

    @property
    def bounds(self) -> list[tuple[PerDate, PerDate]]:
        """The least and the most for the sum of the first axis, of the first two, and so on."""
        period, depths = self.period, range(len(self.shape) - 1)
        inner = [(period.low[..., k], period.high[..., k]) for k in depths] if period else []
        return [*inner, (self.low, self.high)]

    def exercise(self, chain: AbstractChain, values: Values, gains: Gains, then: Then) -> Values:
        # The condition also keeps XLA from fusing the decision with the shift before it and the
        # reshape after it, which would stop it vectorising on CPU.
        decide, is_open = functools.partial(_decide, chain, gains, self), self.up + self.down > 0
        values = only_if(self.live & is_open, decide, values, _moved(values, 1))
        return only_if(self.live, then, values)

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


def forced_and_barred(
    levels: Iterable[Int[Array, "..."]], bounds: list[tuple[PerDate, PerDate]]
) -> tuple[Bool[Array, "..."], Bool[Array, "..."]]:
    """Whether the bounds force a move up from these levels, and whether they bar one."""
    forced, barred = [], []
    for total, (low, high) in zip(itertools.accumulate(levels), bounds, strict=True):
        forced.append(total < jnp.broadcast_to(low, total.shape))
        barred.append(total >= jnp.broadcast_to(high, total.shape))
    return functools.reduce(jnp.logical_or, forced), functools.reduce(jnp.logical_or, barred)


def _decide(
    chain: AbstractChain, gains: Gains, rule: BangBangRule, continuation: Values, higher: Values
) -> Values:
    """Entry j stands for the unit between levels j and j + 1, whichever way it is crossed."""
    hurdle = _hurdle(rule, continuation.dtype)
    lent_up, lent_down = (*(gains.borrowed or ()), None, None)[:2]
    if rule.max_up == 1 and rule.max_down == 0:
        own, first, last = better_units(chain, gains.up, lent_up, higher, continuation, hurdle)
        return own if first is None or last is None else own + first + last

    base = continuation
    if lent_up is not None and lent_down is not None:
        lent_up, lent_down, netted = _netted(gains, rule)
        base += netted.reshape(-1, *(1,) * len(rule.shape))

    def up() -> Units:
        own, first, last = better_units(chain, gains.up, lent_up, higher, continuation, hurdle)
        return own - continuation, first, last

    def down() -> Units:
        assert gains.down is not None
        own, first, last = better_units(chain, gains.down, lent_down, continuation, higher, -hurdle)
        return own - higher, first, last

    values = base + _window_sum(up, rule.up, rule.max_up, 1)
    if gains.down is not None:
        values += shifted(_window_sum(down, rule.down, rule.max_down, -1), -1, axis=1)
    return values


def _netted(gains: Gains, rule: BangBangRule) -> tuple[Borrowed, Borrowed, Float[Array, " nodes"]]:
    """The slices of both ways, with the gain of round trips taken out of them; and that gain.

    Moves up and down are chosen apart, which is right only if no price makes both pay. So a slice
    that buys below the date's selling price swaps prices with a slice of the sale.
    """
    assert gains.borrowed is not None and gains.down is not None
    kept, swapped, netted = [], [], jnp.zeros_like(gains.up)
    for (shares, lent), back, count in zip(
        gains.borrowed, (gains.down, gains.up), (rule.down, rule.up), strict=True
    ):
        trip = jnp.where(count > 0, greater(lent + back[None], 0.0), 0.0)
        kept.append(Borrowed(shares, lent - trip))
        swapped.append(Borrowed(shares, back[None] - trip))
        netted += (shares[:, None] * trip).sum(axis=0)
    up, down = jax.tree.map(lambda *both: jnp.concatenate(both), kept, swapped[::-1])
    return up, down, netted


def better_units(
    chain: AbstractChain,
    cash: Float[Array, " nodes"],
    borrowed: Borrowed | None,
    moved: Values,
    wait: Values,
    hurdle: PerLevel,
) -> Units:
    """The mean over each node's cell of the better of cash + moved, and wait.

    Then what borrowed slices add to that: those that gain more than `cash`, which a move takes
    first, and the others, which it takes last.
    """
    spread = (slice(None),) + (None,) * (wait.ndim - 1)
    hurdle = hurdle + rounding_of(wait, cash[spread])
    move = cash[spread] + moved
    gain = move - wait
    square = chain.squared_rise(gain)

    own = best_in_cell(move, wait, gain, square, hurdle)
    if borrowed is None:
        return own, None, None
    first = last = jnp.zeros_like(own)
    for share, lent in zip(*borrowed, strict=True):
        more = (lent - cash)[spread]
        added = best_in_cell(move + more, wait, gain + more, square, hurdle) - own
        early = jnp.where(more > 0, share, 0)
        first, last = first + early * added, last + (share - early) * added
    return own, first, last


def _moved(values: Values, levels: int) -> Values:
    """Each level's entry is that of so many levels up."""
    return values if values.shape[1:] == (1,) else shifted(values, levels, axis=1)


def _hurdle(rule: BangBangRule, dtype: DTypeLike) -> PerLevel:
    """The gain that a move up must beat: −∞ where it is forced, ∞ where it is barred, or 0."""
    shape = (1, *rule.shape)
    levels = (jax.lax.broadcasted_iota(rule.low.dtype, shape, k) for k in range(1, len(shape)))
    forced, barred = forced_and_barred(levels, rule.bounds)
    return jnp.where(barred, jnp.inf, jnp.where(forced, -jnp.inf, jnp.zeros(shape, dtype)))


def _window_sum(
    worth: Callable[[], Units], count: Int[Array, ""], most: int, direction: int
) -> Values:
    """The sum of `count` consecutive units from each level on, one pass per binary digit.

    Each pass is staged. Fused with the work before it, a shift would repeat that work unvectorised.
    """

    def start() -> tuple[Values, Values | None, Values | None]:
        units, first, last = worth()
        return units, first, None if last is None else units + last

    units, first, total = staged(count > 0, start)
    total = units if total is None else total

    def add(digit: int, units: Values, total: Values) -> tuple[Values, Values]:
        reach, is_set = direction << digit, ((count - 1) >> digit) & 1
        total = jnp.where(is_set, units + _moved(total, reach), total)
        return units + _moved(units, reach), total

    digits = (most - 1).bit_length()
    for digit in range(digits):
        work = functools.partial(add, digit, units, total)
        units, total = staged(count > 0, work) if digit + 1 < digits else work()
    return total if first is None else total + first
