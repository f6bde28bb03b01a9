"""A policy learnt by least squares. This all runs compiled.

Realised cash is noisy, and nearly all of its noise is the change of the value from one date to
the next. So on a model that can be simulated, each date takes off the fitted value less its mean
over fresh draws from the date before. That has the mean 0, whatever the fit.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxswing.contracts.cash import Payoffs
from jaxswing.contracts.lattice import Lattice, opening_value
from jaxswing.engine.chain import Foresight, Values, apply_matrix
from jaxswing.engine.choice import DEAD_END
from jaxswing.engine.regression import Coefficients, Regression, realise
from jaxswing.engine.rule import AbstractRule, Gains
from jaxswing.engine.value_function import BySweep, Carry, Date
from jaxswing.methods.least_squares.basis import Basis
from jaxswing.models.base import AbstractFactorModel
from jaxswing.numerics import staged
from jaxswing.pricing.flows import flows
from jaxswing.pricing.payoffs import Paths, PerDate
from jaxswing.pricing.scenarios import Observer

# The antithetic pairs of fresh draws for each path and date.
PAIRS = 3
# A date's step takes the paths in blocks of about so many values, which stay in the CPU's cache.
BLOCK_VALUES, LEAST_BLOCK = 2**17, 32

Table = Float[Array, "dates sweeps functions ..."]
Stepped = tuple[Values, Coefficients]  # the cash, and the fit of the values before the move


class Fits(NamedTuple):
    """One date's rows of the tables of `Regressions`, or the tables."""

    moved: Coefficients
    settled: Coefficients | None
    before: Coefficients | None


class Regressions(eqx.Module):
    """The coefficients of each date's values, which a policy reads as it does a tree's."""

    basis: Basis
    moved: Table  # after the date's move
    settled: Table | None  # after its event too, with a row for each of `events`
    before: Table | None  # before the move, for the martingale, which needs few digits
    events: Int[Array, " events"]

    stride = 1

    def at(self, date: Date) -> BySweep:
        """The values after the date's event. Without one, they are not read."""
        if self.settled is None:
            return self.moved[date]
        return self.settled[jnp.minimum((self.events < date).sum(), len(self.events) - 1)]

    def continuation(self, date: Date, later: BySweep) -> BySweep:
        return self.moved[date]

    def scan(
        self,
        step: Callable[[Carry, Date, BySweep], tuple[Carry, PyTree]],
        carry: Carry,
        *,
        reverse: bool = False,
    ) -> tuple[Carry, PyTree]:
        dates = jnp.arange(len(self.moved), dtype=jnp.int32)
        return jax.lax.scan(lambda c, k: step(c, k, self.at(k)), carry, dates, reverse=reverse)


def swap_cash(
    observer: Observer, discount: PerDate, lattice: Lattice, payoffs: Payoffs
) -> tuple[Array, Array]:
    """The swap's cash: what the regressions carry, and the hedge's surprises, whose mean is 0."""
    per_unit = (observer.cash.tariff.sign * discount)[:, None]
    swap = per_unit * lattice.base[:, None] * payoffs.net
    if not isinstance(observer.model, AbstractFactorModel):
        return swap, jnp.zeros_like(per_unit)
    hedge = lattice.base if lattice.holder is None else lattice.holder.hedge
    surprises = per_unit * hedge[:, None] * (payoffs.net - payoffs.mean[:, None])
    return swap - surprises, surprises


def learn(
    observer: Observer,
    discount: PerDate,
    lattice: Lattice,
    paths: Paths,
    size: int,
    key: PRNGKeyArray | None,
) -> tuple[Regressions, Float[Array, " paths"]]:
    """The regressions, and what each path realises on the grid. `key` makes the fresh draws."""
    payoffs, rules, last = observer.payoffs(paths), lattice.rule, observer.cash.last
    found = flows(payoffs, discount, observer.cash, lattice)
    swap = swap_cash(observer, discount, lattice, payoffs)[0]
    dates, spread = jnp.arange(len(paths), dtype=last.dtype), (1,) * len(rules.shape)
    seen = jax.vmap(observer.seen)(dates, paths, payoffs.memory)
    bases = Basis.of(seen, dates <= last, size)

    @jax.jit  # traced once, for its shapes and for the loop
    def one_date(cash: BySweep, date: Date) -> tuple[BySweep, Fits]:
        basis, gains, now = jax.tree.map(lambda x: x[date], (bases, found.gains, seen))
        surprise = None
        if key is None:
            functions = staged(date <= last, lambda: jnp.stack(basis.functions(now)))
        else:
            functions, surprise = observer.with_surprises(date, basis, paths, payoffs, key, PAIRS)
        paid = jnp.broadcast_to(swap[date], len(now.payoff)).reshape(-1, *spread)
        back = functools.partial(_step_back, Regression.on(functions), surprise, gains, paid)
        sweeps = cash, jax.tree.map(lambda x: x[:, date], rules)
        if len(cash) > 1:
            return jax.lax.map(lambda sweep: back(*sweep), sweeps)
        return jax.tree.map(lambda x: x[None], back(*jax.tree.map(lambda x: x[0], sweeps)))

    events = jnp.zeros(1, last.dtype) if lattice.holder is None else lattice.holder.events

    def earlier(done: Date, state: tuple[BySweep, Fits]) -> tuple[BySweep, Fits]:
        date = last - done
        cash, fits = one_date(state[0], date)
        # A date with no event writes past the end of `settled`, which drops it.
        event = jnp.where((events == date).any(), (events < date).sum(), len(events))
        rows = by_table(date, event)
        return cash, jax.tree.map(
            lambda x, k, fit: x.at[k].set(fit, mode="drop"), state[1], rows, fits
        )

    def by_table(for_dates: PyTree, for_events: PyTree) -> Fits:
        settled = None if shapes.settled is None else for_events
        return Fits(for_dates, settled, None if key is None else for_dates)

    final = jnp.broadcast_to(found.final, (lattice.sweeps, paths.shape[1], *rules.shape))
    shapes = jax.eval_shape(one_date, final, last)[1]
    lengths = by_table(len(dates), len(events))
    tables = jax.tree.map(lambda x, rows: jnp.zeros((rows, *x.shape), x.dtype), shapes, lengths)
    cash, (moved, settled, before) = jax.lax.fori_loop(0 * last, last + 1, earlier, (final, tables))
    # Every sweep carries the whole swap, and their weights add up to 1.
    realised = jax.vmap(opening_value)(cash, lattice.opening).sum(axis=0)
    return Regressions(bases, moved, settled, before, events), realised


def _step_back(
    regression: Regression,
    surprise: Float[Array, "paths functions"] | None,
    gains: Gains,
    swap: Values,
    cash: Values,
    rule: AbstractRule,
) -> tuple[Values, Fits]:
    """The cash that each path realises from before a date, given that from after it."""
    fit = functools.partial(regression.fit, exact_level=rule.has_dead_ends)
    later = moved = fit(cash)

    def through_event() -> tuple[Values, Coefficients]:
        best = functools.partial(rule.before_event, gains=gains)
        realised = realise(best, regression.at_paths(later), cash)[1]
        return realised, fit(realised)

    def one_block(block: Int[Array, ""], state: Stepped) -> Stepped:
        def part(x: Array, axis: int = 0) -> Array:
            if x.shape[axis] == 1:
                return x
            return jax.lax.dynamic_slice_in_dim(x, block * size, size, axis)

        def move(values: Values) -> Values:
            return rule.exercise(Foresight(), values, own, lambda same: same)

        own = gains.between(block * size, size)
        some = Regression(part(regression.functions), part(regression.solver, 1))
        value, realised = realise(move, some.at_paths(moved), part(state[0]))
        cash = jax.lax.dynamic_update_slice_in_dim(state[0], realised + part(swap), block * size, 0)
        return cash, state[1] + some.fit(value)

    if rule.has_event is not None:
        cash, moved = jax.lax.cond(rule.has_event, through_event, lambda: (cash, later))
    size = _block_size(len(cash), math.prod(rule.shape))
    cash, fitted = jax.lax.fori_loop(0, len(cash) // size, one_block, (cash, jnp.zeros_like(moved)))
    before = None
    if surprise is not None:
        before = fitted + fit(swap)
        before = jnp.where(before[:1] > DEAD_END, before, 0.0)
        cash -= apply_matrix(surprise, before)
        before = before.astype(jnp.float32)
    return cash, Fits(moved, None if rule.has_event is None else later, before)


def _block_size(paths: int, states: int) -> int:
    """A number that divides the paths. If none is near the best, they stay in one block."""
    best = max(BLOCK_VALUES // states, LEAST_BLOCK)
    return next((size for size in range(2 * best, best // 4, -1) if paths % size == 0), paths)
