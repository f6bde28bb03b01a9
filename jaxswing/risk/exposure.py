"""The prices, the forward curves and the contract's remaining value on simulated paths."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxswing.contracts.base import AbstractContract
from jaxswing.contracts.cash import Payoffs
from jaxswing.contracts.holder import ByDate, Trajectory
from jaxswing.engine.dynamics import Continuation, Nodes, PerState
from jaxswing.engine.value_function import BySweep, Date, read_through_forks
from jaxswing.errors import InputError
from jaxswing.market.timeline import SECOND
from jaxswing.methods.product.fixing_tree import FixingTree
from jaxswing.models.base import AbstractFactorModel, AbstractModel
from jaxswing.pricing.flows import flows
from jaxswing.pricing.indices import expected_on, plan_of, readings_on
from jaxswing.pricing.payoffs import Paths, on_curves, on_tree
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

    def one_stage(inputs: tuple[Date, PerState]) -> PerState:
        stage, ahead = inputs
        ahead = jnp.where(stage < cash.last, ahead + early[stage], 0.0)
        if not has_curves:
            return paid[stage] + ahead
        seen = on_curve(stage)
        is_open = (stages <= stage) & (cash.times >= cash.decided[stage] - SECOND)
        decided = cash.earned(quantities, seen, discount) * is_open[:, None].astype(paid.dtype)
        net = seen.net - seen.mean[:, None] if is_learnt else seen.net
        swap = jnp.where(stages > stage, fixed, 0.0)[:, None] * net
        return ahead + (decided + swap).sum(axis=0)

    none = jnp.zeros_like(cash.strike)
    if isinstance(model, AbstractFactorModel):
        multipliers = jax.vmap(model.multipliers)(cash.decided, paths, cash.times)[:, 0]
        prices = (forward + model.shift)[:, None] * multipliers - model.shift
    else:
        prices = jax.vmap(model.payoff)(cash.times, paths, forward, none)
    ahead = _values_ahead(strategy, paths, payoffs, trajectory, readings)
    return prices, jax.lax.map(one_stage, (stages, ahead))


def _values_ahead(
    strategy: AbstractStrategy,
    paths: Paths,
    payoffs: Payoffs,
    trajectory: Trajectory,
    readings: Float[Array, "readings paths"] | None,
) -> ByDate:
    """The induction's value of the state that each stage leaves."""
    cash, dynamics = strategy.cash, strategy.holder.dynamics

    def worth(stage: Date, later: BySweep, nodes: Nodes) -> PerState:
        following = jnp.minimum(stage + 1, cash.last)
        shares = dynamics.on(following).locate(trajectory.state[following])
        return Continuation(later, nodes).weighted(shares).sum(axis=(0, 2))

    def plain(_: None, stage: Date, later: BySweep) -> tuple[None, PerState]:
        stage = stage.astype(jnp.int32)
        if isinstance(strategy, LearntStrategy) and (has_event := dynamics.has_event) is not None:
            later = jnp.where(has_event[stage], later, strategy.values.continuation(stage, later))
        nodes = strategy.locate(stage, paths[stage], payoffs.memory_on(stage))
        return None, worth(stage, later, nodes)

    if not isinstance(strategy, TreeStrategy) or strategy.carrying is None:
        return strategy.values.scan(plain, None)[1]
    carried, lattice = plan_of(cash).carried, strategy.lattice
    assert carried is not None and readings is not None
    rows = carried.row[:, 0]

    def with_index(chain: FixingTree, stage: Date, later: BySweep) -> PerState:
        """A decision needs the stage's own index alone, but a value needs the latest."""
        score = chain.score_at(stage, paths[stage], readings[rows[stage] - 1], rows[stage] > 0)
        return worth(stage.astype(jnp.int32), later, chain.locate(stage, paths[stage], score))

    if plan_of(cash).forks is None:
        own = functools.partial(with_index, strategy.carrying)
        return strategy.values.scan(lambda _, *date: (None, own(*date)), None)[1]

    # The strategy's own values take a new strike up only once the old one is paid.
    chain, on_nodes = on_tree(strategy.tree, cash, strategy.curves.forward)
    found = flows(on_nodes, strategy.curves.discount, cash, lattice)
    assert isinstance(chain, FixingTree) and found.per_index is not None

    def in_branch(stage: Date, branch: Date, later: BySweep) -> PerState:
        row = rows[stage]
        shares = chain.branch_shares(row, readings[row - 2], readings[row - 1])[:, branch]
        return jnp.where(carried.overlaps[stage], shares, 1.0) * with_index(chain, stage, later)

    gains, final = (found.gains, found.per_index), found.final_values(lattice)
    return read_through_forks(chain, gains, lattice.rule, final, in_branch)


def require_values(strategy: AbstractStrategy) -> None:
    has_swap = bool(np.any(np.asarray(strategy.lattice.base)))
    has_curves = isinstance(strategy.model, AbstractFactorModel)
    if has_swap and not has_curves and not isinstance(strategy, LearntStrategy):
        raise InputError(
            "keep_values: a tree values the minimum volumes from forward curves, which this model "
            "lacks; use method=LeastSquares()"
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
