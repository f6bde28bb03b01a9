"""The prices, the forward curves and the contract's remaining value on simulated paths."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxswing.contracts.base import AbstractContract
from jaxswing.contracts.cash import Payoffs
from jaxswing.contracts.holder import ByDate, Trajectory
from jaxswing.engine.dynamics import Continuation, Nodes, PerState
from jaxswing.engine.value_function import BySweep, Date
from jaxswing.errors import InputError, warn
from jaxswing.market.timeline import SECOND
from jaxswing.methods.product.fixing_tree import FixingTree
from jaxswing.models.base import AbstractFactorModel, AbstractModel
from jaxswing.pricing.indices import at_states, expected_on, plan_of, readings_on, terms_of
from jaxswing.pricing.payoffs import Paths, on_curves
from jaxswing.pricing.strategy import AbstractStrategy, LearntStrategy
from jaxswing.risk.deliveries import require_curves
from jaxswing.risk.midway import decided_cash
from jaxswing.risk.tree_strategy import TreeStrategy
from jaxswing.shapes import AnyArray


def marks(
    strategy: AbstractStrategy, paths: Paths, payoffs: Payoffs, trajectory: Trajectory
) -> tuple[ByDate, ByDate]:
    """The price for each stage's delivery, and the discounted value of all that is undelivered.

    That value is the cash of the volumes decided so far, on the stage's curve, plus the values
    that the strategy holds for the state after them.
    """
    model, cash, (forward, discount) = strategy.model, strategy.cash, strategy.curves
    holder, stages, quantities = (
        strategy.holder,
        jnp.arange(len(paths), dtype=jnp.int32),
        trajectory.quantities,
    )
    is_learnt, has_curves = (
        isinstance(strategy, LearntStrategy),
        isinstance(model, AbstractFactorModel),
    )
    # Regressions carry the swap, less the surprises of the holder's hedge. A tree carries neither.
    fixed = cash.tariff.sign * discount * (holder.hedge if is_learnt else strategy.lattice.base)
    paid = trajectory.earnings(payoffs, discount, cash)
    early = decided_cash(quantities, strategy.gains(payoffs)) - paid
    early = jnp.cumsum(early, axis=0)  # what the induction's prices have counted ahead of time
    readings = None
    if isinstance(model, AbstractFactorModel) and cash.fixing is not None:
        readings = readings_on(model, cash, forward, paths)

    def on_curve(stage: Date) -> Payoffs:
        assert isinstance(model, AbstractFactorModel)
        time, seen = cash.decided[stage], jax.vmap(model.multipliers, (None, None, 0), out_axes=1)
        multipliers = seen(time, paths[stage], jnp.maximum(cash.times, time))
        index = (
            0.0
            if readings is None
            else expected_on(model, cash, forward, stage, paths[stage], readings)
        )
        return on_curves(model, cash, forward, multipliers, index)

    def worth_after(stage: Date, later: BySweep, nodes: Nodes) -> PerState:
        following = jnp.minimum(stage + 1, cash.last)
        shares = holder.dynamics.on(following).locate(trajectory.state[following])
        return Continuation(later, nodes).weighted(shares).sum(axis=(0, 2))

    def with_index(chain: FixingTree, stage: Date, later: BySweep) -> PerState:
        """A policy heeds a new strike only once the old one is paid, but a value must at once."""
        carried = plan_of(cash).carried
        assert (
            carried is not None and readings is not None and isinstance(model, AbstractFactorModel)
        )

        def at(stage: Date, later: BySweep, surprise: PerState) -> PerState:
            score = chain.score_at(stage, paths[stage], surprise, carried.row[stage, 1] > 0)
            return worth_after(stage, later, chain.locate(stage, paths[stage], score))

        def by_new_index() -> PerState:
            """The values assume that it is still to be fixed. The first to know it correct that."""
            terms = terms_of(
                model, cash, forward, jax.tree.map(lambda x: x[old + 1], carried.fixings)
            )
            assumed, first = (
                at_states(model, cash, terms, cash.decided[stage], paths[stage]),
                taken_up + 1,
            )
            values = strategy.values.at(first)
            return at(first, values, readings[old]) - at(first, values, assumed)

        old = carried.row[stage, 1]
        fixed, taken_up = carried.taken_up[old + 1]
        is_late = (fixed <= stage) & (fixed < taken_up) & (taken_up + 1 < cash.last)
        found = at(stage, later, readings[old - 1])
        return found + jax.lax.cond(is_late, by_new_index, lambda: 0 * found)

    def one_stage(_: None, stage: Date, later: BySweep) -> tuple[None, PerState]:
        stage = stage.astype(stages.dtype)
        if is_learnt and (has_event := holder.dynamics.has_event) is not None:
            later = jnp.where(has_event[stage], later, strategy.values.continuation(stage, later))
        if isinstance(strategy, TreeStrategy) and strategy.carrying is not None:
            ahead = with_index(strategy.carrying, stage, later)
        else:
            ahead = worth_after(
                stage, later, strategy.locate(stage, paths[stage], payoffs.memory_on(stage))
            )
        ahead = jnp.where(stage < cash.last, ahead + early[stage], 0.0)
        if not has_curves:
            return None, paid[stage] + ahead
        seen = on_curve(stage)
        is_open = (stages <= stage) & (cash.times >= cash.decided[stage] - SECOND)
        decided = cash.earned(quantities, seen, discount) * is_open[:, None].astype(paid.dtype)
        net = seen.net - seen.mean[:, None] if is_learnt else seen.net
        swap = jnp.where(stages > stage, fixed, 0.0)[:, None] * net
        return None, ahead + (decided + swap).sum(axis=0)

    none = jnp.zeros_like(cash.strike)
    if isinstance(model, AbstractFactorModel):
        multipliers = jax.vmap(model.multipliers)(cash.decided, paths, cash.times)[:, 0]
        prices = (forward + model.shift)[:, None] * multipliers - model.shift
    else:
        prices = jax.vmap(model.payoff)(cash.times, paths, forward, none)
    return prices, strategy.values.scan(one_stage, None)[1]


def require_values(strategy: AbstractStrategy) -> None:
    has_swap = bool(np.any(np.asarray(strategy.lattice.base)))
    has_curves = isinstance(strategy.model, AbstractFactorModel)
    if has_swap and not has_curves and not isinstance(strategy, LearntStrategy):
        raise InputError(
            "keep_values: a tree values the minimum volumes from forward curves, which this model "
            "lacks; use method=LeastSquares()"
        )
    if isinstance(strategy, TreeStrategy) and strategy.carrying is not None:
        carried = plan_of(strategy.cash).carried
        if carried is not None and np.any(carried.overlaps):
            warn(
                "keep_values: a strike is fixed while an earlier one is still paid, and a tree's "
                "values take it up late; until then they can be a few percent low"
            )


@dataclasses.dataclass(frozen=True, eq=False)
class PathCurves:
    """What it takes to give any date's forward curve on each path."""

    contract: AbstractContract
    model: AbstractModel
    times: Float[np.ndarray, "2 dates"]  # of each date's decision, and of its delivery
    forward: Float[np.ndarray, " dates"]
    states: Float[np.ndarray, "paths dates dim"]

    def on(self, date: int) -> Float[np.ndarray, "paths later"]:
        model = require_curves("forward_curves", self.model)
        found = _multipliers(model, self.times[0, date], self.states[:, date], self.times[1])
        shift = float(model.shift)
        return ((self.forward + shift) * np.asarray(found) - shift)[:, date:]


@eqx.filter_jit
def _multipliers(
    model: AbstractFactorModel, time: Array, states: AnyArray, deliveries: Array
) -> Array:
    seen = jax.vmap(model.multipliers, (None, None, 0), out_axes=2)
    return seen(time, states, jnp.maximum(deliveries, time))[0]
