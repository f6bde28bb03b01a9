"""A fixed plan that is made again on each date's forward curve. This runs compiled.

The holder keeps the forwards that lock the plan's value in. So a path earns today's intrinsic
value, plus what each new plan gains over the old one on the new curve.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxswing.compiling import compiled
from jaxswing.contracts.cash import Cash
from jaxswing.contracts.lattice import Lattice
from jaxswing.engine.chain import Foresight
from jaxswing.engine.induction import continuation, final_values, step_back
from jaxswing.engine.moves import BandedRule
from jaxswing.engine.tables import BySweep, each_sweep
from jaxswing.market.market import Prices
from jaxswing.models.base import AbstractFactorModel
from jaxswing.pricing.flows import flows, unit_gains
from jaxswing.pricing.payoffs import Paths, Payoffs, PerDate, along_paths, on_curves
from jaxswing.pricing.sweep import Curves, inputs_valid
from jaxswing.risk.course import Course, act, earnings
from jaxswing.risk.terms import AbstractTerms, Outlook, PerPath, Position
from jaxswing.trees.base import Date


class Planner(NamedTuple):
    """A grid on which to solve the intrinsic problem, and the true terms that a plan keeps."""

    lattice: Lattice
    terms: AbstractTerms


@compiled
def replan(
    model: AbstractFactorModel,
    cash: Cash,
    prices: Prices,
    planner: Planner,
    finer: Planner | None,
    paths: Paths,
) -> tuple[PerPath, Course]:
    """What each path earns, hedged, and its course. `finer` also makes a plan on today's curve."""
    forward, discount = curves = Curves.of(prices, cash)
    dates, count, stop = len(forward), paths.shape[1], planner.lattice.rule.live[0].sum()

    def blank(planner: Planner, count: int) -> tuple[Payoffs, Course, Array]:
        """Today's payoffs, and room for a plan and for its values."""
        lattice, start = planner.lattice, planner.terms.start(count)
        payoffs = on_curves(model, cash, forward, jnp.ones((2, dates, count), forward.dtype))
        settled = None if cash.bill is None else jnp.zeros((dates, count, 4), forward.dtype)
        positions = jax.tree.map(lambda x: jnp.broadcast_to(x, (dates, *x.shape)), start)
        values = jnp.zeros((len(lattice.opening), count, *lattice.rule.shape), forward.dtype)
        table = jnp.zeros((dates, *_as_swept(values, lattice).shape), forward.dtype)
        return payoffs, Course(positions, jnp.zeros_like(payoffs.net), settled), table

    payoffs, plan, table = blank(planner, count)
    if finer is not None:
        today, first, room = blank(finer, 1)
        first = _best_plan(cash, discount, *finer, today, first, room, 0 * stop, stop)[0]
        plan = jax.tree.map(lambda one, every: jnp.broadcast_to(one, every.shape), first, plan)

    def roll(step: Date, state: tuple) -> tuple:
        """Step −1 plans on today's curve."""
        earned, payoffs, plan, table = state
        date = jnp.maximum(step, 0)
        seen = _seen(model, cash, forward, paths, date, payoffs)
        payoffs = jax.tree.map(lambda new, old: jnp.where(step < 0, old, new), seen, payoffs)
        new, table = _best_plan(cash, discount, *planner, payoffs, plan, table, date, stop)
        value, before = (earnings(x, payoffs, discount, cash, *planner).sum(0) for x in (new, plan))
        # On a grid the new plan may be a little worse than the old.
        better = (value > before) | ((step < 0) & (finer is None))
        earned += jnp.where(better, value, before) - jnp.where(step < 0, 0.0, before)
        return earned, payoffs, _where(better, new, plan), table

    start = jnp.zeros(count, forward.dtype), payoffs, plan, table
    earned, _, plan, _ = jax.lax.fori_loop(-1, stop, roll, start)
    return jnp.where(inputs_valid(model, cash, curves), earned, jnp.nan), plan


def _seen(
    model: AbstractFactorModel, cash: Cash, forward: PerDate, paths: Paths, date: Date, old: Payoffs
) -> Payoffs:
    """The payoffs on a date's curve. Prices and strikes that are already set stay as they were."""
    steps, deliveries = jnp.arange(len(forward)), jnp.maximum(cash.times, cash.decided[date])
    multipliers = along_paths(model, cash, paths, jnp.full_like(steps, date), deliveries)
    new, ahead = on_curves(model, cash, forward, multipliers), (steps >= date)[:, None]
    if cash.fixing is None or new.strike is None:
        return new._replace(net=jnp.where(ahead, new.net, old.net))
    floating = ahead & (cash.fixing.fixed_on >= date.astype(jnp.int32))[:, None]
    strike = jnp.where(floating, new.strike, old.strike)  # type: ignore[arg-type]
    return new._replace(net=jnp.where(ahead, new.net + new.strike - strike, old.net), strike=strike)


def _best_plan(
    cash: Cash,
    discount: PerDate,
    lattice: Lattice,
    terms: AbstractTerms,
    payoffs: Payoffs,
    plan: Course,
    table: Float[Array, "dates sweeps ..."],
    first: Date,
    stop: Date,
) -> tuple[Course, Array]:
    """`plan`, with the best moves at these payoffs from `first` on. `table` is room to work in."""
    gains, chain, rule = unit_gains(payoffs, discount, cash), Foresight(), lattice.rule
    moved, closing = flows(gains, payoffs, discount, cash, lattice)
    if _has_paths_last(lattice):
        moved = jax.tree.map(lambda x: x[:, None], moved)

    def back(done: Date, state: tuple[BySweep, Array]) -> tuple[BySweep, Array]:
        date, (later, table) = stop - 1 - done, state
        earlier = each_sweep(chain, moved, rule, date, later, lambda v, on: step_back(chain, v, on))
        return earlier, table.at[date].set(later)

    final = jnp.stack([final_values(values, plan.volume.shape[1], rule) for values in closing])
    table = jax.lax.fori_loop(0, stop - first, back, (_as_swept(final, lattice), table))[1]

    def forth(date: Date, state: tuple[Position, Course]) -> tuple[Position, Course]:
        later = table[date, :, 0].swapaxes(1, 2) if _has_paths_last(lattice) else table[date]
        ahead = each_sweep(chain, moved, rule, date, later, lambda v, on: continuation(v, *on[1:3]))
        before, settled = Outlook.by_path(ahead), Outlook.by_path(later)
        after, today = act(terms, date, before, settled, gains, state[0])
        return after, jax.tree.map(lambda x, y: x.at[date].set(y), state[1], today)

    position = jax.tree.map(lambda x: x[first], plan.position)
    end, plan = jax.lax.fori_loop(first, stop, forth, (position, plan))
    spare = (jnp.arange(len(table)) >= stop)[:, None]
    positions = plan.position._replace(now=jnp.where(spare, end.now[None], plan.position.now))
    return plan._replace(position=positions), table


def _has_paths_last(lattice: Lattice) -> bool:
    """A search is faster along the paths than along the levels, as all share one row of weights."""
    return isinstance(lattice.rule, BandedRule) and len(lattice.rule.shape) == 1


def _as_swept(values: BySweep, lattice: Lattice) -> BySweep:
    return values.swapaxes(1, 2)[:, None] if _has_paths_last(lattice) else values


def _where(chosen: Array, one: Course, other: Course) -> Course:
    """Each path's course from one or the other."""
    now, volume = (
        jnp.where(chosen[None], *pair)
        for pair in ((one.position.now, other.position.now), (one.volume, other.volume))
    )
    extra = jnp.where(chosen[None, None], one.position.extra, other.position.extra)
    settled = jax.tree.map(
        lambda x, y: jnp.where(chosen[None, :, None], x, y), one.settled, other.settled
    )
    return Course(Position(now, extra), volume, settled)
