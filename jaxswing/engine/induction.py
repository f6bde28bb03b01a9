"""The one backward induction.

From the last date to the first: V = expectation of the best move on the continuation value C,
where C is the later V, or the best action of the date's event on it.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from jaxswing.engine.chain import AbstractChain, AbstractLayeredChain, Values
from jaxswing.engine.rule import AbstractRule, Gains
from jaxswing.numerics import only_if

# Past this size, a gradient keeps only some dates' values and recomputes the others. It nests its
# blocks of dates deeper, at one more sweep each, if what it keeps still exceeds the second size.
TAPE_BYTES, KEPT_BYTES = 400e6, 1e9
MAX_DEPTH = 4


class Dates(NamedTuple):
    """What the induction reads on each date, or on one."""

    transition: PyTree  # the chain's
    gains: Gains
    rule: AbstractRule
    renewal: Int[Array, " dates"] | None = None  # the chain's that follows the date
    fork: Int[Array, " dates"] | None = None  # the fork that follows the date, from 1; 0 for none


Forked = tuple[Dates, Gains]  # with a first axis of forks


def induct(
    chain: AbstractChain,
    gains: Gains,
    rule: AbstractRule,
    final: Values,
    slopes: Gains | None = None,
) -> Values:
    """Carry the values `final`, which hold after the last date, to the date before the first.

    If the chain forks, `slopes` are those of the gains in a fork's extra state.
    """
    dates, forked = Dates(chain.transitions, gains, rule), None
    if isinstance(chain, AbstractLayeredChain):
        dates = dates._replace(renewal=chain.renewals)
    if isinstance(chain, AbstractLayeredChain) and (forks := chain.forks) is not None:
        inside, slopes = jax.tree.map(
            lambda x: x[forks.dates], (dates._replace(renewal=None), slopes)
        )
        forked = _only_where(forks.inside, inside), slopes
        dates = _only_where(forks.outside, dates)._replace(fork=forks.after)
    scan = _scan_back if _depth(len(gains.up), final.nbytes) == 1 else _long_scan_back
    return scan(chain, forked, dates, final)


def step_back(chain: AbstractChain, later: Values, date: Dates) -> Values:
    """One date back: the values seen from the date before, but for a renewal between them."""
    transition, gains, rule, *_ = date

    def back(later: Values, gains: Gains) -> Values:
        expect = functools.partial(chain.expect, transition)
        return rule.exercise(chain, continuation(later, gains, rule), gains, expect)

    if not isinstance(chain, AbstractLayeredChain):
        return back(later, gains)
    transition = chain.prepared(transition)
    return by_layer(chain, back, later, gains)


def by_layer(
    chain: AbstractChain, work: Callable[[Values, Gains], Values], values: Values, gains: Gains
) -> Values:
    """`work` on one layer at a time, so that its arrays stay in cache."""
    if not isinstance(chain, AbstractLayeredChain):
        return work(values, gains)
    nodes = len(values) // chain.layers

    @jax.checkpoint
    def one(layer: tuple[Values, Int[Array, ""]]) -> Values:
        def own(x: Array) -> Array:
            if x.shape[-1] == 1:
                return x
            return jax.lax.dynamic_slice_in_dim(x, layer[1] * nodes, nodes, x.ndim - 1)

        return work(layer[0], gains.of_nodes(own))

    layers = values.reshape(chain.layers, nodes, *values.shape[1:]), jnp.arange(chain.layers)
    return jax.lax.map(one, layers).reshape(values.shape)


def continuation(later: Values, gains: Gains, rule: AbstractRule) -> Values:
    """The values that one date's move leads to: those before its event, if it has one."""
    if rule.has_event is None:
        return later
    event = jax.checkpoint(lambda values: rule.before_event(values, gains))
    return only_if(rule.live & rule.has_event, event, later)


def taped_dates(dates: int, date_bytes: int) -> int:
    """The number of dates whose values a gradient holds at once."""
    depth = _depth(dates, date_bytes)
    return depth * _block_length(dates, depth)


def _only_where(wanted: Array, dates: Dates) -> Dates:
    return eqx.tree_at(lambda dates: dates.rule.live, dates, dates.rule.live & wanted)


def _step(chain: AbstractChain, forked: Forked | None, later: Values, date: Dates) -> Values:
    if isinstance(chain, AbstractLayeredChain) and date.renewal is not None:
        renew = jax.checkpoint(functools.partial(_renew, chain, forked, date.renewal, date.fork))
        later = only_if(date.renewal > 0, renew, later)
    return step_back(chain, later, date)


def _renew(
    chain: AbstractLayeredChain,
    forked: Forked | None,
    renewal: Int[Array, ""],
    fork: Int[Array, ""] | None,
    later: Values,
) -> Values:
    """The values before a renewal. A fork's dates are swept once for each branch, and joined."""
    across = chain.renewal(renewal)
    if forked is None or fork is None:
        return across(later)
    dates, slopes = jax.tree.map(lambda x: x[fork - 1], forked)

    @jax.checkpoint
    def share(state: Array, weights: Array) -> Values:
        own = dates._replace(gains=dates.gains.plus(slopes, state))
        return weights.reshape(-1, *(1,) * (later.ndim - 1)) * across(
            _scan_back(chain, None, own, later)
        )

    def joined() -> Values:
        def add(total: Values, branch: tuple[Array, ...]) -> tuple[Values, None]:
            return total + share(*branch), None

        return jax.lax.scan(add, jnp.zeros_like(later), chain.branches(renewal))[0]

    return jax.lax.cond(fork > 0, joined, lambda: across(later))


def _scan_back(
    chain: AbstractChain, forked: Forked | None, dates: Dates, final: Values, depth: int = 1
) -> Values:
    """A scan over the dates, or for a `depth` above 1, over blocks of them."""
    if depth == 1:
        back = functools.partial(_step, chain, forked)
    else:
        count = len(dates.rule.live)
        blocks = _block_length(count, depth)
        length = -(-count // blocks)

        def in_blocks(per_date: Array, mode: str) -> Array:
            spare = [(0, blocks * length - count)] + [(0, 0)] * (per_date.ndim - 1)
            return jnp.pad(per_date, spare, mode).reshape(blocks, length, *per_date.shape[1:])

        def back(later: Values, block: Dates) -> Values:  # type: ignore[misc]
            return _scan_back(chain, forked, block, later, depth - 1)

        repeated = jax.tree.map(lambda x: in_blocks(x, "edge"), dates[:2])
        dates = Dates(*repeated, *jax.tree.map(lambda x: in_blocks(x, "constant"), dates[2:]))
    untaped = jax.checkpoint(lambda later, date: (back(later, date), None))
    return jax.lax.scan(untaped, final, dates, reverse=True)[0]


def _depth(dates: int, date_bytes: int) -> int:
    if dates * date_bytes <= TAPE_BYTES:
        return 1
    depths = range(2, MAX_DEPTH)
    fits = (d for d in depths if d * _block_length(dates, d) * date_bytes <= KEPT_BYTES)
    return next(fits, MAX_DEPTH)


def _block_length(dates: int, depth: int) -> int:
    return math.ceil(dates ** (1 / depth) - 1e-9)


def _scan_back_in_blocks(
    chain: AbstractChain, forked: Forked | None, dates: Dates, final: Values
) -> Values:
    return _scan_back(chain, forked, dates, final, _depth(len(dates.rule.live), final.nbytes))


# Blocks copy their inputs and take longer to compile, so only derivatives use them.
_long_scan_back = eqx.filter_custom_jvp(_scan_back)
_long_scan_back.def_jvp(functools.partial(eqx.filter_jvp, _scan_back_in_blocks))
