"""A policy learnt by least squares. This all runs compiled.

Realised cash is noisy, and nearly all of its noise is the change of the value from one date to
the next. So on a model that can be simulated, each date takes off the fitted value less its mean
over fresh draws from the date before. That has the mean 0, whatever the fit.
"""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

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

Table = Float[Array, "dates sweeps functions ..."]
Fits = tuple[Coefficients, Coefficients | None, Coefficients | None]  # as in `Regressions`


class Regressions(eqx.Module):
    """The coefficients of each date's values, which a policy reads as it does a tree's."""

    basis: Basis
    later: Table  # after the date's move and event
    moved: Table | None  # between those, if there are events
    before: Table | None  # before the move, for the martingale

    stride = 1

    def at(self, date: Date) -> BySweep:
        return self.later[date]

    def continuation(self, date: Date, later: BySweep) -> BySweep:
        return later if self.moved is None else self.moved[date]

    def scan(
        self,
        step: Callable[[Carry, Date, BySweep], tuple[Carry, PyTree]],
        carry: Carry,
        *,
        reverse: bool = False,
    ) -> tuple[Carry, PyTree]:
        dates = jnp.arange(len(self.later), dtype=jnp.int32), self.later
        return jax.lax.scan(lambda c, date: step(c, *date), carry, dates, reverse=reverse)


def swap_cash(
    observer: Observer, discount: PerDate, lattice: Lattice, payoffs: Payoffs
) -> tuple[Array, Array]:
    """The swap's cash: what the regressions carry, and the rest, whose mean is known to be 0."""
    per_payoff = (observer.cash.tariff.sign * discount * lattice.base)[:, None]
    if not isinstance(observer.model, AbstractFactorModel):
        return per_payoff * payoffs.net, jnp.zeros_like(per_payoff)
    mean = payoffs.mean[:, None]
    return per_payoff * mean, per_payoff * (payoffs.net - mean)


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
    seen = jax.vmap(observer.seen)(dates, paths, payoffs.strike)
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

    def earlier(done: Date, state: tuple[BySweep, Fits]) -> tuple[BySweep, Fits]:
        cash, fits = one_date(state[0], last - done)
        return cash, jax.tree.map(lambda table, fit: table.at[last - done].set(fit), state[1], fits)

    final = jnp.broadcast_to(found.final, (lattice.sweeps, paths.shape[1], *rules.shape))
    shapes = jax.eval_shape(one_date, final, last)[1]
    tables = jax.tree.map(lambda x: jnp.zeros((len(dates), *x.shape), x.dtype), shapes)
    cash, tables = jax.lax.fori_loop(0 * last, last + 1, earlier, (final, tables))
    # Every sweep carries the whole swap, and their weights add up to 1.
    return Regressions(bases, *tables), jax.vmap(opening_value)(cash, lattice.opening).sum(axis=0)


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

    def move(values: Values) -> Values:
        return rule.exercise(Foresight(), values, gains, lambda same: same)

    if rule.has_event is not None:
        cash, moved = jax.lax.cond(rule.has_event, through_event, lambda: (cash, later))
    value, cash = realise(move, regression.at_paths(moved), cash)
    cash, before = cash + swap, None
    if surprise is not None:
        before = fit(value) + fit(swap)
        before = jnp.where(before[:1] > DEAD_END, before, 0.0)
        cash -= apply_matrix(surprise, before)
    return cash, (later, None if rule.has_event is None else moved, before)
