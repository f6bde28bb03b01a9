"""The one backward induction.

From the last date to the first: V = expectation of the best move on the continuation value C,
where C is the later V, or the best action of the date's event on it.
"""

import functools
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from jaxswing.engine.chain import AbstractChain, Values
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
    fork: Int[Array, " dates"] | None = None  # the fork that follows the date, from 1; 0 for none


def induct(chain: AbstractChain, gains: Gains, rule: AbstractRule, final: Values) -> Values:
    """Carry the values `final`, which hold after the last date, to the date before the first."""
    dates, forked = Dates(chain.transitions, gains, rule), None
    if (forks := chain.forks) is not None:
        forked = _only_where(forks.inside, jax.tree.map(lambda x: x[forks.dates], dates))
        dates = _only_where(forks.outside, dates)._replace(fork=forks.after)
    scan = _scan_back if _depth(len(gains.up), final.nbytes) == 1 else _long_scan_back
    return scan(chain, forked, dates, final)


def step_back(chain: AbstractChain, later: Values, date: Dates) -> Values:
    """One date back: the values seen from the date before."""
    transition, gains, rule, _ = date
    expect = functools.partial(chain.expect, transition)
    return rule.exercise(chain, continuation(later, gains, rule), gains, expect)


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


def _step(chain: AbstractChain, forked: Dates | None, later: Values, date: Dates) -> Values:
    if forked is not None:
        assert date.fork is not None
        fork = date.fork
        later = only_if(fork > 0, lambda values: _fork(chain, forked, fork - 1, values), later)
    return step_back(chain, later, date)


def _fork(chain: AbstractChain, forked: Dates, fork: Int[Array, ""], later: Values) -> Values:
    """Sweep a fork's dates once for each branch, and join the results."""
    dates = jax.tree.map(lambda x: x[fork], forked)
    first = jax.tree.map(lambda x: x[0], dates.transition)

    @jax.checkpoint
    def share(branch: Int[Array, ""]) -> Values:
        return chain.joined(
            first, _scan_back(chain, None, dates, chain.branch(later, branch)), branch
        )

    def add(total: Values, branch: Int[Array, ""]) -> tuple[Values, None]:
        return total + share(branch), None

    return jax.lax.scan(add, jnp.zeros_like(later), jnp.arange(chain.branches))[0]


def _scan_back(
    chain: AbstractChain, forked: Dates | None, dates: Dates, final: Values, depth: int = 1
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
    chain: AbstractChain, forked: Dates | None, dates: Dates, final: Values
) -> Values:
    return _scan_back(chain, forked, dates, final, _depth(len(dates.rule.live), final.nbytes))


# Blocks copy their inputs and take longer to compile, so only derivatives use them.
_long_scan_back = eqx.filter_custom_jvp(_scan_back)
_long_scan_back.def_jvp(functools.partial(eqx.filter_jvp, _scan_back_in_blocks))
