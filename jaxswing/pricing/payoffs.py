"""What a unit earns, as known when its volume is decided. This all runs compiled.

A volume nominated before delivery earns the forward price of that moment. A fixed strike is the
mean of some forwards at its fixing, or, for a volume decided before that, at the decision.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxswing.contracts.cash import Cash, Payoffs
from jaxswing.contracts.schedule import Strikes
from jaxswing.engine.chain import AbstractChain
from jaxswing.methods.base import AbstractTree
from jaxswing.methods.product.strike_axis import Fixed, StrikeChain
from jaxswing.methods.product.tree import ProductGrid
from jaxswing.models.base import AbstractFactorModel, AbstractModel, Multipliers
from jaxswing.numerics import shifted

PerDate = Float[Array, " dates"]
PerNode = Float[Array, "dates nodes"]
Paths = Float[Array, "dates paths dim"]
# The multipliers of some deliveries' forwards, each as seen on a stage, at each node or path.
Forwards = Callable[[Int[Array, " count"], Float[Array, " count"]], Multipliers]


def net_and_spot(
    model: AbstractModel, cash: Cash, net_at: Callable[[Array], Array], strike: Array
) -> tuple[Array, Array | None]:
    """The price less the strike, from `net_at(strike)`; and the price, if the tariff reads it."""
    if not cash.tariff.READS_SPOT:
        return net_at(strike), None
    # An indexed strike that is shifted to 0 stays at 0.
    shift = model.shift if isinstance(model, AbstractFactorModel) else 0.0
    return net_at(strike), net_at(jnp.zeros_like(strike) - shift) - shift


def _payoffs(
    model: AbstractModel,
    cash: Cash,
    forward: PerDate,
    net_at: Callable[[Array], Array],
    mean: PerDate,
) -> Payoffs:
    net, spot = net_and_spot(model, cash, net_at, cash.strike)
    level = forward + model.shift if isinstance(model, AbstractFactorModel) else None
    return Payoffs(net, mean, level=level, spot=spot)


def mean_strikes(cash: Cash, forward: PerDate) -> PerDate:
    if cash.fixing is None:
        return cash.strike
    return cash.strike + cash.fixing.known + group_sums(cash.fixing, forward[:, None])[:, 0]


def on_tree(
    tree: AbstractTree, cash: Cash, forward: PerDate, *, in_turn: bool = False
) -> tuple[AbstractChain, Payoffs]:
    """The chain to sweep, and the payoffs on it. With `in_turn`, fixings never overlap."""
    if cash.nomination is None:
        net_at, mean = (
            functools.partial(tree.payoffs, forward),
            tree.mean_payoffs(forward, cash.strike),
        )
        return tree, _payoffs(tree.model, cash, forward, net_at, mean)
    assert isinstance(tree, ProductGrid), "for_timing() refuses other trees"
    model, plan, order = tree.model, cash.fixing, int(in_turn)
    payoffs = _nominated(model, tree.forward_multipliers, cash, forward)
    if plan is None:
        return tree, payoffs
    index = _watched(model, tree.forward_multipliers, cash, forward, order)
    if tree.strike_scores is None:
        return tree, _less_index(payoffs, cash, forward, index)
    levels = index_levels(model, cash, forward, tree.strike_scores)
    carried = levels[jnp.maximum(shifted(plan.watched[:, order], -1, axis=0), 0)]
    fixed = Fixed(plan.due[:, order], shifted(index, -1, axis=0), carried)
    index = jnp.where(plan.held[:, None, None], levels[:, None], index[:, :, None])
    net, spot = jax.tree.map(
        lambda x: jnp.repeat(x, levels.shape[1], 1), (payoffs.net, payoffs.spot)
    )
    payoffs = payoffs._replace(net=net, spot=spot)
    return (
        StrikeChain(tree, fixed, None if in_turn else plan.overlaps),
        _less_index(payoffs, cash, forward, index.reshape(len(index), -1)),
    )


def on_paths(model: AbstractModel, cash: Cash, forward: PerDate, paths: Paths) -> Payoffs:
    if cash.nomination is None:
        net_at = functools.partial(jax.vmap(model.payoff), cash.times, paths, forward)
        return _payoffs(model, cash, forward, net_at, forward - cash.strike)
    assert isinstance(model, AbstractFactorModel)
    forwards = functools.partial(along_paths, model, cash, paths)
    payoffs = _nominated(model, forwards, cash, forward)
    if cash.fixing is None:
        return payoffs
    settled = jnp.minimum(cash.fixing.fixed_on, jnp.arange(len(paths), dtype=jnp.int32))
    return _less_index(payoffs, cash, forward, _watched(model, forwards, cash, forward, 0)[settled])


def on_curves(
    model: AbstractFactorModel, cash: Cash, forward: PerDate, multipliers: Multipliers
) -> Payoffs:
    """The payoffs if the forwards, times these multipliers, were sure to be the prices."""
    payoffs = _nominated(model, lambda *_: multipliers, cash, forward)
    if cash.fixing is None:
        return payoffs
    prices = model.payoff_from(multipliers, forward[:, None], jnp.zeros((), forward.dtype))
    return _less_index(payoffs, cash, forward, group_sums(cash.fixing, prices))


def along_paths(
    model: AbstractFactorModel,
    cash: Cash,
    paths: Paths,
    stages: Int[Array, " count"],
    deliveries: Float[Array, " count"],
) -> Multipliers:
    return jax.vmap(model.multipliers, out_axes=1)(cash.decided[stages], paths[stages], deliveries)


def index_at(
    model: AbstractFactorModel,
    forwards: Forwards,
    cash: Cash,
    forward: PerDate,
    stage: Int[Array, ""],
    group: Int[Array, ""],
) -> Float[Array, " nodes"]:
    """The mean of a group's forwards, as seen on a stage."""
    plan = cash.fixing
    assert plan is not None
    members = jnp.minimum(group + plan.members, len(forward) - 1)
    inside = (plan.group[members] == group) & (members == group + plan.members)
    deliveries = jnp.maximum(cash.times[members], cash.decided[stage])
    multipliers = forwards(jnp.full_like(members, stage), deliveries)
    prices = model.payoff_from(multipliers, forward[members][:, None], jnp.zeros((), forward.dtype))
    return (prices * jnp.where(inside, plan.weight[members], 0.0)[:, None]).sum(axis=0)


def index_levels(
    model: AbstractFactorModel, cash: Cash, forward: PerDate, scores: Float[Array, " levels"]
) -> Float[Array, "dates levels"]:
    """For each stage, the levels on which its index is carried. They follow its law."""
    plan = cash.fixing
    assert plan is not None
    times, prices = cash.decided[plan.fixed_on], (forward + model.shift)[:, None]
    exposures = jax.vmap(model.exposures)(times, jnp.maximum(cash.times, times))[:, 0]
    mean = jnp.where(plan.uncertain[:, None], group_sums(plan, prices), prices)
    exposure = group_sums(plan, prices * exposures) / mean
    half, whole = (jax.vmap(model.log_mean)(times, share * exposure) for share in (0.5, 1.0))
    # The levels stay apart when the index is certain.
    least = float(jnp.finfo(forward.dtype).eps) ** 0.8
    variance = jnp.maximum(4 * whole - 8 * half, least)[:, None]
    return mean * jnp.exp(jnp.sqrt(variance) * scores[None]) - model.shift


def group_sums(plan: Strikes, values: PerNode) -> PerNode:
    """For each stage, the weighted sum over the stages that share its fixing."""
    sums = jax.ops.segment_sum(plan.weight[:, None] * values, plan.group, len(values))
    return sums[plan.group]


def _nominated(
    model: AbstractFactorModel, forwards: Forwards, cash: Cash, forward: PerDate
) -> Payoffs:
    multipliers = forwards(jnp.arange(len(forward), dtype=jnp.int32), cash.times)

    def net_at(strike: PerDate) -> PerNode:
        return model.payoff_from(multipliers, forward[:, None], strike[:, None])

    return _payoffs(model, cash, forward, net_at, forward - mean_strikes(cash, forward))


def _watched(
    model: AbstractFactorModel, forwards: Forwards, cash: Cash, forward: PerDate, order: int
) -> PerNode:
    """The index that each stage needs at its nodes, and 0 if it needs none."""
    assert cash.fixing is not None
    index = functools.partial(index_at, model, forwards, cash, forward)
    stages, groups = jnp.arange(len(forward), dtype=jnp.int32), cash.fixing.watched[:, order]
    none = jnp.zeros_like(jax.eval_shape(index, stages[0], groups[0]))

    @jax.checkpoint
    def one_stage(watch: tuple[Array, Array]) -> Array:
        return jax.lax.cond(watch[1] >= 0, index, lambda *_: none, *watch)

    return jax.lax.map(one_stage, (stages, groups))


def _less_index(payoffs: Payoffs, cash: Cash, forward: PerDate, index: PerNode) -> Payoffs:
    """`payoffs`, which are net of the spread, less the index. A certain one replaces `index`."""
    assert cash.fixing is not None
    certain = mean_strikes(cash, forward) - cash.strike
    index = jnp.where(cash.fixing.uncertain[:, None], index, certain[:, None])
    return payoffs._replace(net=payoffs.net - index, strike=index + cash.strike[:, None])
