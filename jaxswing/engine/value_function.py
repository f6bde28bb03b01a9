"""The values that the induction meets on every date, kept for a policy to read."""

import math
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxswing.engine.chain import AbstractChain, AbstractLayeredChain, Values
from jaxswing.engine.induction import Dates, by_layer, continuation, step_back
from jaxswing.engine.rule import AbstractRule, Gains
from jaxswing.numerics import only_if, shifted

# Past this size, only every so many dates are kept, and each use recomputes those between.
WHOLE_BYTES = 1e9

Date = Int[Array, ""]
BySweep = Float[Array, "sweeps nodes ..."]
Carry = TypeVar("Carry")


def stride_for(dates: int, date_bytes: int) -> int:
    """The distance between kept dates: 1, or the divisor of `dates` that needs least memory."""
    if dates * date_bytes <= WHOLE_BYTES:
        return 1
    divisors = (n for n in range(1, 4 * math.isqrt(dates)) if dates % n == 0)
    return min(divisors, key=lambda stride: held_dates(dates, stride))


def held_dates(dates: int, stride: int) -> int:
    """The number of dates whose values are in memory at once."""
    return dates // stride + 2 * stride


class ValueFunction(eqx.Module):
    """The values after each date's move and event, for every sweep. The chain may not fork."""

    chain: AbstractChain
    gains: Gains
    rule: AbstractRule  # with a first axis of sweeps
    kept: Float[Array, "blocks sweeps nodes ..."]  # after the last date of each block

    def __init__(self, chain: AbstractChain, gains: Gains, rule: AbstractRule, final: BySweep):
        self.chain, self.gains, self.rule, dates = chain, gains, rule, len(gains.up)
        stride = stride_for(dates, final.nbytes)

        def block_back(later: BySweep, last: Date) -> tuple[BySweep, BySweep]:
            def back(done: Date, values: BySweep) -> BySweep:
                date = last - done
                return each_sweep(chain, gains, rule, date, values, _back(chain, date))

            return jax.lax.fori_loop(0, stride, back, later), later

        lasts = jnp.arange(stride - 1, dates, stride)
        self.kept = jax.lax.scan(block_back, final, lasts, reverse=True)[1]

    @property
    def stride(self) -> int:
        return len(self.gains.up) // len(self.kept)

    def at(self, date: Date) -> BySweep:
        return self._block(date // self.stride)[date % self.stride]

    def continuation(self, date: Date, later: BySweep) -> BySweep:
        """The values that the date's move leads to."""
        if self.rule.has_event is None:
            return later
        return self.map(date, later, lambda values, on: continuation(values, on.gains, on.rule))

    def map(self, date: Date, values: BySweep, work: Callable[[Values, Dates], Array]) -> Array:
        return each_sweep(self.chain, self.gains, self.rule, date, values, work)

    def scan(
        self,
        step: Callable[[Carry, Date, BySweep], tuple[Carry, PyTree]],
        carry: Carry,
        *,
        reverse: bool = False,
    ) -> tuple[Carry, PyTree]:
        """`lax.scan` over the dates, each with its values."""

        def through(carry: Carry, first: Date | int, table: Array) -> tuple[Carry, PyTree]:
            dates = first + jnp.arange(len(table)), table
            return jax.lax.scan(lambda c, date: step(c, *date), carry, dates, reverse=reverse)

        if self.stride == 1:
            return through(carry, 0, self.kept)
        carry, found = jax.lax.scan(
            lambda carry, block: through(carry, block * self.stride, self._block(block)),
            carry,
            jnp.arange(len(self.kept)),
            reverse=reverse,
        )
        return carry, jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), found)

    def _block(self, block: Date) -> Float[Array, "stride sweeps nodes ..."]:
        if self.stride == 1:
            return self.kept[block][None]

        def back(later: BySweep, date: Date) -> tuple[BySweep, BySweep]:
            return self.map(date, later, _back(self.chain, date)), later

        dates = block * self.stride + jnp.arange(self.stride, dtype=block.dtype)
        return jax.lax.scan(back, self.kept[block], dates, reverse=True)[1]


def read_through_forks(
    chain: AbstractLayeredChain,
    gains: tuple[Gains, Gains],
    rule: AbstractRule,
    final: BySweep,
    read: Callable[[Date, Date, BySweep], Array],
) -> Array:
    """For each date, the sum of `read(date, branch, values)` over its branches, or of branch 0.

    A table of every branch would be large, so the values are read as the induction meets them.
    `gains` are the chain's own, and their slopes in a fork's extra state.
    """
    forks, renewals = chain.itinerary.forks, shifted(chain.renewals, -1, axis=0)
    assert forks is not None
    is_forked = jnp.zeros(len(renewals), bool).at[forks.dates].max(forks.inside)
    opened = jax.lax.cummax(renewals)[forks.dates[:, 0]]
    states, weights = jax.lax.map(chain.branches, opened)

    def one_date(later: Array, date: Date) -> tuple[Array, Array]:
        fork = jnp.argmax((forks.inside & (forks.dates == date)).any(axis=1))
        slopes = jax.tree.map(lambda x: x[date], gains[1])

        def one_branch(branch: Date, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
            state, values = jnp.where(is_forked[date], states[fork, branch], 0.0), so_far[0][branch]

            def back(values: Values, on: Dates) -> Values:
                return _back(chain, date)(values, on._replace(gains=on.gains.plus(slopes, state)))

            earlier = each_sweep(chain, gains[0], rule, date, values, back)
            return so_far[0].at[branch].set(earlier), so_far[1] + read(date, branch, values)

        def joined(values: Array) -> Array:
            shares = weights[fork].reshape(len(values), 1, -1, *(1,) * len(rule.shape))
            found = jnp.where(is_forked[date], (shares * values).sum(axis=0), values[0])
            return jnp.broadcast_to(found, values.shape)

        count = jnp.where(is_forked[date], len(later), 1).astype(date.dtype)
        none = jnp.zeros_like(jax.eval_shape(read, date, date, final))
        earlier, found = jax.lax.fori_loop(0 * count, count, one_branch, (later, none))
        return only_if(is_forked[date] != is_forked[date - 1], joined, earlier), found

    by_branch = jnp.broadcast_to(final, (states.shape[1], *final.shape))
    dates = jnp.arange(len(renewals), dtype=jnp.int32)
    return jax.lax.scan(one_date, by_branch, dates, reverse=True)[1]


def _back(chain: AbstractChain, date: Date) -> Callable[[Values, Dates], Values]:
    def back(later: Values, on: Dates) -> Values:
        if not isinstance(chain, AbstractLayeredChain):
            return step_back(chain, later, on)
        on = on._replace(transition=chain.prepared(on.transition))
        earlier = by_layer(
            chain, lambda x, gains: step_back(chain, x, on._replace(gains=gains)), later, on.gains
        )
        number = jnp.where(date > 0, chain.renewals[date - 1], 0)
        return only_if(number > 0, lambda values: chain.renewal(number)(values), earlier)

    return back


def each_sweep(
    chain: AbstractChain,
    gains: Gains,
    rule: AbstractRule,
    date: Date,
    values: BySweep,
    work: Callable[[Values, Dates], Array],
) -> Array:
    """`work` on each sweep's values, with that sweep's terms for the date."""
    transition, gains = jax.tree.map(lambda x: x[date], (chain.transitions, gains))
    rules = jax.tree.map(lambda x: x[:, date], rule)
    if len(values) == 1:
        return work(values[0], Dates(transition, gains, jax.tree.map(lambda x: x[0], rules)))[None]
    return jax.lax.map(lambda one: work(one[0], Dates(transition, gains, one[1])), (values, rules))
