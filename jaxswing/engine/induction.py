"""The one backward induction.

From the last date to the first: V = expectation of the best move on the continuation value C,
where C is the later V, or the best action of the date's event on it.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

from jaxswing.engine.chain import AbstractChain, AbstractLayeredChain, Runs, Values
from jaxswing.engine.rule import AbstractRule, Gains
from jaxswing.engine.scan import scan_back
from jaxswing.numerics import only_if

Number = Int[Array, ""]


class Dates(NamedTuple):
    """What the induction reads on each date, or on one."""

    transition: PyTree  # the chain's
    gains: Gains
    rule: AbstractRule

    def of(self, runs: Runs) -> "Dates":
        """The dates of these runs, with a first axis of runs."""
        found = jax.tree.map(lambda x: x[runs.dates], self)
        return eqx.tree_at(lambda dates: dates.rule.live, found, found.rule.live & runs.inside)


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
    dates = Dates(chain.transitions, gains, rule)
    if not isinstance(chain, AbstractLayeredChain):
        return _sweep(chain, dates, final)
    (runs, renewal, forks, fork), forked = chain.itinerary, None
    if forks is not None:
        forked = dates.of(forks), jax.tree.map(lambda x: x[forks.dates], slopes)
    terms = runs.inside[:, 0], renewal, fork
    return scan_back(_run_back, (chain, forked), dates.of(runs), terms, final)


def step_back(chain: AbstractChain, later: Values, date: Dates) -> Values:
    """One date back: the values seen from the date before. On a layered chain, one layer's."""
    transition, gains, rule = date
    expect = functools.partial(chain.expect, transition)
    return rule.exercise(chain, continuation(later, gains, rule), gains, expect)


def continuation(later: Values, gains: Gains, rule: AbstractRule) -> Values:
    """The values that one date's move leads to: those before its event, if it has one."""
    if rule.has_event is None:
        return later
    event = jax.checkpoint(lambda values: rule.before_event(values, gains))
    return only_if(rule.live & rule.has_event, event, later)


def by_layer(
    chain: AbstractChain, work: Callable[[Values, Gains], Values], values: Values, gains: Gains
) -> Values:
    """`work` on one layer at a time, so that its arrays stay in cache."""
    if not isinstance(chain, AbstractLayeredChain):
        return work(values, gains)
    nodes = len(values) // chain.layers

    @jax.checkpoint
    def one(layer: tuple[Values, Number]) -> Values:
        return work(layer[0], gains.between(layer[1] * nodes, nodes))

    layers = values.reshape(chain.layers, nodes, *values.shape[1:]), jnp.arange(chain.layers)
    return jax.lax.map(one, layers).reshape(values.shape)


def _sweep(chain: AbstractChain, dates: Dates, final: Values) -> Values:
    return scan_back(_date_back, chain, dates[:2], dates.rule, final)


def _date_back(chain: AbstractChain, later: Values, data: PyTree, rule: AbstractRule) -> Values:
    return step_back(chain, later, Dates(data[0], data[1], rule))


def _sweep_layers(chain: AbstractLayeredChain, dates: Dates, final: Values) -> Values:
    """`dates` have the transitions that `prepared` gives."""

    def one_layer(later: Values, gains: Gains) -> Values:
        return _sweep(chain, dates._replace(gains=gains), later)

    return by_layer(chain, one_layer, final, dates.gains)


def _prepared(chain: AbstractLayeredChain, dates: Dates) -> Dates:
    return dates._replace(transition=jax.vmap(chain.prepared)(dates.transition))


def _run_back(
    shared: tuple[AbstractLayeredChain, tuple[Dates, Gains] | None],
    later: Values,
    dates: Dates,
    terms: tuple[Bool[Array, ""], Number, Number],
) -> Values:
    """Back across the renewal that follows a run, if one does, and then through the run."""
    (chain, forked), (is_live, renewal, fork) = shared, terms
    renew = jax.checkpoint(functools.partial(_renew, chain, forked, renewal, fork))
    later = only_if(renewal > 0, renew, later)
    return only_if(is_live, lambda x: _sweep_layers(chain, _prepared(chain, dates), x), later)


def _renew(
    chain: AbstractLayeredChain,
    forked: tuple[Dates, Gains] | None,
    renewal: Number,
    fork: Number,
    later: Values,
) -> Values:
    """The values before a renewal. A fork's dates are swept once for each branch, and joined."""
    across = chain.renewal(renewal)
    if forked is None:
        return across(later)

    def joined() -> Values:
        dates, slopes = jax.tree.map(lambda x: x[fork - 1], forked)
        dates = _prepared(chain, dates)

        @jax.checkpoint
        def share(state: Array, weights: Array) -> Values:
            own = dates._replace(gains=dates.gains.plus(slopes, state))
            values = across(_sweep_layers(chain, own, later))
            return weights.reshape(-1, *(1,) * (later.ndim - 1)) * values

        def add(total: Values, branch: tuple[Array, ...]) -> tuple[Values, None]:
            return total + share(*branch), None

        return jax.lax.scan(add, jnp.zeros_like(later), chain.branches(renewal))[0]

    return jax.lax.cond(fork > 0, joined, lambda: across(later))
