"""A fixed plan that is made again on each date's forward curve. This runs compiled.

The holder keeps the forwards that lock the plan's value in. So a path earns today's intrinsic
value, plus what each new plan gains over the old one on the new curve.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxswing.compiling import compiled
from jaxswing.contracts.cash import Cash, Payoffs
from jaxswing.contracts.holder import Trajectory
from jaxswing.contracts.lattice import Lattice
from jaxswing.engine.chain import Foresight
from jaxswing.engine.dynamics import Continuation, PerState, State
from jaxswing.engine.induction import continuation, step_back
from jaxswing.engine.value_function import BySweep, each_sweep
from jaxswing.market.market import Prices
from jaxswing.methods.base import Date
from jaxswing.models.base import AbstractFactorModel, States
from jaxswing.pricing.flows import Curves, flows, inputs_valid, unit_gains
from jaxswing.pricing.indices import expected_on, readings_on
from jaxswing.pricing.payoffs import Paths, PerDate, on_curves


@compiled
def replan(
    model: AbstractFactorModel,
    cash: Cash,
    prices: Prices,
    planner: Lattice,
    finer: Lattice | None,
    paths: Paths,
) -> tuple[PerState, Trajectory]:
    """What each path earns, hedged, and its trajectory.

    Plans are made on the grid of `planner`, and keep the true terms of its holder. `finer` also
    plans on today's curve.
    """
    forward, discount = curves = Curves.of(prices, cash)
    dates, count, stop = len(forward), paths.shape[1], cash.last + 1

    def blank(lattice: Lattice, count: int) -> tuple[Payoffs, Trajectory, Array]:
        """Today's payoffs, and room for a plan and for its values."""
        assert lattice.holder is not None
        start = lattice.holder.start(count)
        payoffs = on_curves(model, cash, forward, jnp.ones((2, dates, count), forward.dtype))
        none = jnp.zeros_like(payoffs.net)
        quantities = jax.tree.map(lambda _: none, cash.prices(payoffs, discount))
        states = jnp.broadcast_to(start, (dates, *start.shape))
        values = jnp.zeros((lattice.sweeps, count, *lattice.rule.shape), forward.dtype)
        table = jnp.zeros((dates, *_as_swept(values, lattice).shape), forward.dtype)
        plan = Trajectory(states, none.astype(jnp.int32), quantities, jnp.ones(none.shape, bool))
        return payoffs, plan, table

    readings = None if cash.fixing is None else readings_on(model, cash, forward, paths)
    payoffs, plan, table = blank(planner, count)
    if finer is not None:
        today, first, room = blank(finer, 1)
        first = _best_plan(cash, discount, finer, today, first, room, 0 * stop, stop)[0]
        plan = jax.tree.map(lambda one, every: jnp.broadcast_to(one, every.shape), first, plan)

    def roll(stage: Date, state: tuple) -> tuple:
        """Stage −1 plans on today's curve."""
        earned, payoffs, plan, table = state
        date = jnp.maximum(stage, 0)
        seen = _seen(model, cash, forward, paths[date], readings, date, payoffs)
        payoffs = jax.tree.map(lambda new, old: jnp.where(stage < 0, old, new), seen, payoffs)
        new, table = _best_plan(cash, discount, planner, payoffs, plan, table, date, stop)
        value, before = (x.earnings(payoffs, discount, cash).sum(0) for x in (new, plan))
        if planner.rule.has_dead_ends:
            # A coarse grid may find no plan. Then the old one stands, and today's gives NaN.
            value = jnp.where(new.is_allowed[date], value, jnp.nan)
            earned = jnp.where(
                (stage < 0) & ~(new.is_allowed & plan.is_allowed)[0], jnp.nan, earned
            )
        # On a grid the new plan may be a little worse than the old.
        better = (value > before) | ((stage < 0) & (finer is None))
        earned += jnp.where(better, value, before) - jnp.where(stage < 0, 0.0, before)
        plan = jax.tree.map(
            lambda x, y: jnp.where(jnp.broadcast_to(better, x.shape), x, y), new, plan
        )
        return earned, payoffs, plan, table

    start = jnp.zeros(count, forward.dtype), payoffs, plan, table
    earned, _, plan, _ = jax.lax.fori_loop(jnp.int32(-1), stop, roll, start)
    return jnp.where(inputs_valid(model, cash, curves), earned, jnp.nan), plan


def _seen(
    model: AbstractFactorModel,
    cash: Cash,
    forward: PerDate,
    states: States,
    readings: Float[Array, "readings paths"] | None,
    date: Date,
    old: Payoffs,
) -> Payoffs:
    """The payoffs on a date's curve. Those of earlier dates stay as they were."""
    time, seen = cash.decided[date], jax.vmap(model.multipliers, (None, None, 0), out_axes=1)
    multipliers = seen(time, states, jnp.maximum(cash.times, time))
    index = 0.0 if readings is None else expected_on(model, cash, forward, date, states, readings)
    new = on_curves(model, cash, forward, multipliers, index)
    ahead = (jnp.arange(len(forward), dtype=jnp.int32) >= date)[:, None]
    return jax.tree.map(lambda x, y: jnp.where(ahead, x, y) if x.ndim == 2 else x, new, old)


def _best_plan(
    cash: Cash,
    discount: PerDate,
    lattice: Lattice,
    payoffs: Payoffs,
    plan: Trajectory,
    table: Float[Array, "dates sweeps ..."],
    first: Date,
    stop: Date,
) -> tuple[Trajectory, Array]:
    """`plan`, with the best moves at these payoffs from `first` on. `table` is room to work in."""
    gains, chain, rule = unit_gains(payoffs, discount, cash)[0], Foresight(), lattice.rule
    found, holder = flows(payoffs, discount, cash, lattice), lattice.holder
    assert holder is not None
    moved, final = found.gains, found.final_values(lattice)
    if lattice.rule.takes_paths_last:
        moved = jax.tree.map(lambda x: x[:, None], moved)

    def back(done: Date, state: tuple[BySweep, Array]) -> tuple[BySweep, Array]:
        date, (later, table) = stop - 1 - done, state
        earlier = each_sweep(chain, moved, rule, date, later, lambda v, on: step_back(chain, v, on))
        return earlier, table.at[date].set(later)

    table = jax.lax.fori_loop(0 * stop, stop - first, back, (_as_swept(final, lattice), table))[1]

    def forth(date: Date, state: tuple[State, Trajectory]) -> tuple[State, Trajectory]:
        later = table[date, :, 0].swapaxes(1, 2) if lattice.rule.takes_paths_last else table[date]
        ahead = each_sweep(chain, moved, rule, date, later, lambda v, on: continuation(v, *on[1:3]))
        values = Continuation.by_path(ahead), Continuation.by_path(later)
        after, today = holder.act(date, state[0], *values, gains.on(date))
        return after, jax.tree.map(lambda x, y: x.at[date].set(y), state[1], today)

    return jax.lax.fori_loop(first, stop, forth, (plan.state[first], plan))[1], table


def _as_swept(values: BySweep, lattice: Lattice) -> BySweep:
    return values.swapaxes(1, 2)[:, None] if lattice.rule.takes_paths_last else values
