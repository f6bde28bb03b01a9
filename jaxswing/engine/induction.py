"""The one backward induction.

Values have the nodes on their first axis and the volume levels on the second. They are concave in
the level, so the best move is found unit by unit: take each unit whose gain exceeds the value of
the right that it uses up. With one unit a date this is the paper's bang-bang recursion.

Infeasible levels hold finite values that no feasible level reads.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxswing.engine.chain import AbstractChain, Values
from jaxswing.engine.rule import Gains, Rule

# Past this size, a gradient keeps only some dates' values and recomputes the others.
TAPE_BYTES = 150e6


def induct(chain: AbstractChain, gains: Gains, rule: Rule, final: Values) -> Values:
    """Carry the values `final`, which hold after the last date, to the date before the first."""
    scan = _scan_back if len(gains.up) * final.nbytes <= TAPE_BYTES else _long_scan_back
    return scan(chain, (chain.steps, gains, rule), final)


def tabulate(
    chain: AbstractChain, gains: Gains, rule: Rule, final: Values
) -> Float[Array, "dates nodes ..."]:
    """The continuation values that `induct` meets on each date."""

    def step(later: Values, date: Any) -> tuple[Values, Values]:
        return _step(chain, later, *date)

    return jax.lax.scan(step, final, (chain.steps, gains, rule), reverse=True)[1]


def chain_between(chain: AbstractChain, first: int, stop: int) -> AbstractChain:
    """The same chain, with the steps into some consecutive dates alone."""
    steps = jax.tree.map(lambda x: x[first:stop], chain.steps)
    return eqx.tree_at(lambda whole: whole.steps, chain, steps)


def final_values(per_level: Float[Array, " levels"], nodes: int, rule: Rule) -> Values:
    """A value for each closing level, in the shape that `induct` takes."""
    return jnp.broadcast_to(per_level, (nodes, *rule.shape))


def opening_values(values: Values, rule: Rule) -> Float[Array, "nodes levels"]:
    """The value of each opening level, from what `induct` returns."""
    return values if rule.period is None else values[:, 0]


def exercise(
    chain: AbstractChain, continuation: Values, step: Any, gains: Gains, rule: Rule
) -> Values:
    """The value before one date's decision. `step`, `gains` and `rule` hold that date alone."""

    below, above = _outside_band(rule)
    spread = (slice(None),) + (None,) * len(rule.shape)
    taken = gains.up[spread] + _shifted(continuation, 1)
    advantage = taken - continuation

    def unit_values(gain: Values, forced: Bool[Array, "..."], barred: Bool[Array, "..."]) -> Values:
        free = jnp.where(gain > 0, gain, 0.0) + chain.kink(step, gain)
        return jnp.where(barred, 0.0, jnp.where(forced, gain, free))

    if rule.max_up == 1 and rule.max_down == 0:
        above |= rule.up == 0
        # Choosing between two values, and not adding their difference, keeps large penalties exact.
        best = jnp.where(advantage > 0, taken, continuation) + chain.kink(step, advantage)
        best = jnp.where(above, continuation, jnp.where(below, taken, best))
        return _with_slope_of(continuation + unit_values(advantage, below, above), best)

    # Entry j stands for the unit between levels j and j + 1, whichever way it is crossed.
    values = continuation + _window_sum(
        unit_values(advantage, below, above), rule.up, rule.max_up, 1
    )
    if gains.down is not None:
        descent = gains.down[spread] + continuation - _shifted(continuation, 1)
        units = _shifted(unit_values(descent, above, below), -1)
        values += _window_sum(units, rule.down, rule.max_down, -1)
    return values


@jax.custom_jvp
def _with_slope_of(same: Values, values: Values) -> Values:
    """`values`, differentiated as `same`, which is equal but has a cheaper derivative."""
    return values


_with_slope_of.defjvp(lambda primals, tangents: (_with_slope_of(*primals), tangents[0]))


def _step(
    chain: AbstractChain, later: Values, step: Any, gains: Gains, rule: Rule
) -> tuple[Values, Values]:
    """One date back: the values seen from the date before, and this date's continuation."""
    if rule.period is not None:
        later = jax.lax.cond(
            rule.period.closes, _close_period, lambda values, _: values, later, rule.period.shift
        )
    # Skipping closed dates also keeps XLA from fusing the decision with slices and reshapes, which
    # stops it vectorising on CPU. If that branch returned its input, the other would pay a copy.
    values = jax.lax.cond(
        rule.up + rule.down > 0,
        jax.checkpoint(lambda values: exercise(chain, values, step, gains, rule)),
        lambda values: values + rule.up.astype(values.dtype),
        later,
    )
    return chain.expect(step, values), later


def _close_period(values: Values, shift: Int[Array, ""]) -> Values:
    """What was gained within a period becomes part of the next period's opening level."""
    gained, openings = values.shape[1:]
    level = jnp.arange(gained)[:, None] + jnp.arange(openings) + shift
    return values[:, 0][:, jnp.clip(level, 0, openings - 1)]


def _outside_band(rule: Rule) -> tuple[Bool[Array, "..."], Bool[Array, "..."]]:
    """The levels from which a move up is forced, and those from which it is barred."""
    level = jnp.arange(rule.shape[0], dtype=rule.low.dtype)
    if rule.period is None:
        return level < rule.low, level >= rule.high
    gained = level[:, None]
    total = gained + jnp.arange(rule.shape[1], dtype=level.dtype)
    return (
        (total < rule.low) | (gained < rule.period.low),
        (total >= rule.high) | (gained >= rule.period.high),
    )


def _shifted(values: Values, by: int) -> Values:
    """values[:, level + by], with zeros past either end."""
    # `.at[].set` followed by a reshape is miscompiled (xla#49176), so shift with a pad.
    by = max(-values.shape[1], min(by, values.shape[1]))
    padding = [(0, 0, 0), (-by, by, 0)] + [(0, 0, 0)] * (values.ndim - 2)
    return jax.lax.pad(values, jnp.zeros((), values.dtype), padding)


def _window_sum(units: Values, count: Int[Array, ""], most: int, direction: int) -> Values:
    """The sum of `count` consecutive entries from each level on, one pass per binary digit."""
    total = jnp.zeros_like(units)
    for digit in range(most.bit_length()):
        reach = direction << digit
        total = jnp.where((count >> digit) & 1, units + _shifted(total, reach), total)
        units = units + _shifted(units, reach)
    return total


def _scan_back(chain: AbstractChain, dates: Any, final: Values) -> Values:
    return jax.lax.scan(_untaped_step(chain), final, dates, reverse=True)[0]


def _untaped_step(chain: AbstractChain) -> Callable[[Values, Any], tuple[Values, None]]:
    return jax.checkpoint(lambda later, date: (_step(chain, later, *date)[0], None))


def _scan_back_in_blocks(chain: AbstractChain, dates: Any, final: Values) -> Values:
    """The same scan, whose gradient needs memory for only some of the dates."""
    step = _untaped_step(chain)

    def scan(values: Values, part: Any) -> tuple[Values, None]:
        return jax.lax.scan(step, values, part, reverse=True)

    count = len(jax.tree.leaves(dates)[0])
    block = _block_length(count, final.nbytes)
    whole, values = count // block * block, final
    if whole < count:
        values, _ = scan(final, jax.tree.map(lambda x: x[whole:], dates))
    blocks = jax.tree.map(lambda x: x[:whole].reshape(-1, block, *x.shape[1:]), dates)
    return jax.lax.scan(jax.checkpoint(scan), values, blocks, reverse=True)[0]


def _block_length(dates: int, date_bytes: int) -> int:
    """About √dates. Dates left over need a scan of their own compiled, so a divisor is better."""
    root = math.isqrt(dates)
    divisor = max(length for length in range(1, root + 1) if dates % length == 0)
    kept = divisor + dates // divisor
    return divisor if kept <= max(TAPE_BYTES / date_bytes, 3 * root) else root


# Blocks copy their inputs and take longer to compile, so only derivatives use them.
_long_scan_back = eqx.filter_custom_jvp(_scan_back)
_long_scan_back.def_jvp(functools.partial(eqx.filter_jvp, _scan_back_in_blocks))
