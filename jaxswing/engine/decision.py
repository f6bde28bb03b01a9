"""One date's best move on a lattice, at every node and every volume level.

Values have the nodes on their first axis and the levels on the second. They are concave in the
level, so the best move is found unit by unit: take each unit whose gain exceeds the value of the
right that it uses up. With one unit a date this is the paper's bang-bang recursion.

Infeasible levels hold finite values that no feasible level reads.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from jaxswing.engine.chain import AbstractChain, Values
from jaxswing.engine.rule import Borrowed, Gains, Rule
from jaxswing.numerics import greater, only_if, shifted, staged

PerLevel = Float[Array, "1 ..."]
# What each unit adds at its date's own price, and what borrowed slices add to a first and last one.
Units = tuple[Values, Values | None, Values | None]


def take_units(chain: AbstractChain, continuation: Values, gains: Gains, rule: Rule) -> Values:
    """The value before one date's decision. `gains` and `rule` hold that date alone."""
    # Skipping closed dates also keeps XLA from fusing the decision with the shift before it and the
    # reshape after it, which would stop it vectorising on CPU.
    decide = functools.partial(_decide, chain, gains, rule)
    higher = shifted(continuation, 1, axis=1)
    return only_if(rule.live & (rule.up + rule.down > 0), decide, continuation, higher)


def _decide(
    chain: AbstractChain, gains: Gains, rule: Rule, continuation: Values, higher: Values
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


def _netted(gains: Gains, rule: Rule) -> tuple[Borrowed, Borrowed, Float[Array, " nodes"]]:
    """A store's slices, so that none gains from a round trip; and what those round trips gain.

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

    def mean(move: Values, gain: Values) -> Values:
        if square is None:
            # Choosing between two values, and not adding their difference, keeps penalties exact.
            return jnp.where(gain > hurdle, move, wait)
        return _cell_mean(move, wait, gain, square, hurdle)

    own = mean(move, gain)
    if borrowed is None:
        return own, None, None
    first = last = jnp.zeros_like(own)
    for share, lent in zip(*borrowed, strict=True):
        more = (lent - cash)[spread]
        added, early = mean(move + more, gain + more) - own, jnp.where(more > 0, share, 0)
        first, last = first + early * added, last + (share - early) * added
    return own, first, last


def rounding_of(values: Values, cash: Values) -> Values:
    """A gain up to this is a tie, and the holder waits.

    Left to the rounding, ties would make a policy of noise, whose derivatives are no volumes.
    """
    share = max(1e-12, 8 * float(jnp.finfo(values.dtype).eps))
    return share * jax.lax.stop_gradient(abs(values) + abs(cash))


def split_cell(chain: AbstractChain, gain: Values, hurdle: Values) -> Values | float:
    """What a cell gains if each part of it chooses for itself whether `gain` beats `hurdle`."""
    square = chain.squared_rise(gain)
    if square is None:
        return 0.0
    taken = jnp.where(gain > hurdle, gain, 0.0)
    return _cell_mean(gain, jnp.zeros_like(gain), gain, square, hurdle) - taken


@jax.custom_jvp
def _cell_mean(move: Values, wait: Values, gain: Values, square: Values, hurdle: Values) -> Values:
    """If the gain rises linearly across a cell and changes sign in it, part of the cell does better
    with the other choice. What that part adds is the area of a triangle."""
    rise = jnp.sqrt(square + float(jnp.finfo(gain.dtype).tiny) ** 0.5)
    height = greater(rise / 2 - jnp.abs(gain - hurdle), 0.0)
    return jnp.where(gain > hurdle, move, wait) + height * height * (0.5 / rise)


@_cell_mean.defjvp
def _cell_mean_jvp(primals: tuple[Values, ...], tangents: tuple[Values, ...]) -> tuple:
    """The exact derivative, in fewer passes than autodiff makes."""
    move, wait, gain, square, hurdle = primals
    rise = jnp.sqrt(square + float(jnp.finfo(gain.dtype).tiny) ** 0.5)
    other = greater(0.5 - jnp.abs(gain - hurdle) / rise, 0.0)  # the share with the other choice
    share = jnp.where(gain > hurdle, 1 - other, other)
    tangent = tangents[1] + share * tangents[2] + other * (1 - other) / (4 * rise) * tangents[3]
    return jnp.where(gain > hurdle, move, wait) + other * other * rise / 2, tangent


def _hurdle(rule: Rule, dtype: DTypeLike) -> PerLevel:
    """The gain that a move up must beat: −∞ where it is forced, ∞ where it is barred, or 0."""
    shape = (1, *rule.shape)
    total = jax.lax.broadcasted_iota(rule.low.dtype, shape, 1)
    forced = barred = jnp.zeros(shape, bool)
    if rule.period is not None:
        for axis, (low, high) in enumerate(zip(rule.period.low, rule.period.high, strict=True), 2):
            forced, barred = forced | (total < low), barred | (total >= high)
            total += jax.lax.broadcasted_iota(total.dtype, shape, axis)
    # A bound is one number, or one for each level.
    forced = forced | (total < jnp.broadcast_to(rule.low, shape))
    barred = barred | (total >= jnp.broadcast_to(rule.high, shape))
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
        total = jnp.where(is_set, units + shifted(total, reach, axis=1), total)
        return units + shifted(units, reach, axis=1), total

    digits = (most - 1).bit_length()
    for digit in range(digits):
        work = functools.partial(add, digit, units, total)
        units, total = staged(count > 0, work) if digit + 1 < digits else work()
    return total if first is None else total + first
