"""What a unit earns, as known when its volume is decided. This all runs compiled.

A volume nominated before delivery earns the forward price of that moment. One that is decided
before its strike is fixed pays the strike that is expected then.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxswing.contracts.cash import Cash, Payoffs
from jaxswing.engine.chain import AbstractChain
from jaxswing.methods.base import AbstractTree
from jaxswing.methods.product.fixing_tree import FixingTree
from jaxswing.methods.product.index_levels import Law
from jaxswing.methods.product.tree import ProductGrid
from jaxswing.models.base import AbstractFactorModel, AbstractModel, Multipliers, Scalar, States
from jaxswing.pricing import indices
from jaxswing.pricing.indices import Paths, Terms, mean_strikes

PerDate = Float[Array, " dates"]
PerNode = Float[Array, "dates nodes"]


def net_and_spot(
    model: AbstractModel, cash: Cash, net_at: Callable[[Array], Array], strike: Array
) -> tuple[Array, Array | None]:
    """The price less the strike, from `net_at(strike)`; and the price, if the tariff reads it."""
    if not cash.tariff.READS_SPOT:
        return net_at(strike), None
    # An indexed strike that is shifted to 0 stays at 0.
    shift = model.shift if isinstance(model, AbstractFactorModel) else 0.0
    return net_at(strike), net_at(jnp.zeros_like(strike) - shift) - shift


def net_from(
    model: AbstractFactorModel, cash: Cash, multipliers: Multipliers, forward: Array, strike: Array
) -> Array:
    """`payoff_from`. A `Fixing` observes a second commodity, and does not follow it."""
    if cash.fixing is not None:
        multipliers = multipliers[0], jnp.ones_like(multipliers[0])
    return model.payoff_from(multipliers, forward, strike)


def on_tree(
    tree: AbstractTree, cash: Cash, forward: PerDate, *, in_turn: bool = False
) -> tuple[AbstractChain, Payoffs]:
    """The chain to sweep, and the payoffs on it.

    With `in_turn`, fixings never overlap. That chain is for a `ValueFunction` alone.
    """
    if cash.nomination is None:
        net_at, mean = (
            functools.partial(tree.payoffs, forward),
            tree.mean_payoffs(forward, cash.strike),
        )
        return tree, _payoffs(tree.model, cash, forward, net_at, mean)
    assert isinstance(tree, ProductGrid), "for_timing() refuses other trees"
    model, plan, stages = tree.model, cash.fixing, jnp.arange(len(forward), dtype=jnp.int32)
    chain: ProductGrid | FixingTree = tree
    index: PerNode | float = 0.0
    if plan is not None and plan.carried is not None:
        chain = _fixing_tree(tree, cash, forward, in_turn)
        # On a fork's dates, the old index is left to the branches.
        is_remembered = plan.held if in_turn else plan.held & ~plan.carried.overlaps
        index = jnp.where(is_remembered[:, None], chain.surprises, 0.0)
    payoffs = _nominated(model, chain.forward_multipliers(stages, cash.times), cash, forward)
    if plan is None:
        return chain, payoffs

    def at_nodes(terms: Terms, time: Scalar, stage: Int[Array, ""]) -> Array:
        seen = functools.partial(chain.forward_multipliers, jnp.full_like(plan.members, stage))
        return indices.surprise(cash, terms, time, seen)

    index += indices.still_ahead(model, cash, forward, at_nodes, stages)
    return chain, _less_index(payoffs, cash, forward, index)


def on_paths(model: AbstractModel, cash: Cash, forward: PerDate, paths: Paths) -> Payoffs:
    if cash.nomination is None:
        net_at = functools.partial(jax.vmap(model.payoff), cash.times, paths, forward)
        return _payoffs(model, cash, forward, net_at, forward - cash.strike)
    assert isinstance(model, AbstractFactorModel)
    multipliers = jax.vmap(model.multipliers, out_axes=1)(cash.decided, paths, cash.times)
    payoffs = _nominated(model, multipliers, cash, forward)
    if cash.fixing is None:
        return payoffs
    memory = indices.remembered(cash.fixing, indices.readings_on(model, cash, forward, paths))
    read = functools.partial(indices.at_states, model, cash)
    index = memory[:, 0] + indices.still_ahead(model, cash, forward, read, paths)
    return _less_index(payoffs, cash, forward, index)._replace(memory=memory)


def on_curves(
    model: AbstractFactorModel,
    cash: Cash,
    forward: PerDate,
    multipliers: Multipliers,
    surprise: PerNode | float = 0.0,
) -> Payoffs:
    """The payoffs if the forwards' multipliers, and the indices' surprises, were sure to stay."""
    payoffs = _nominated(model, multipliers, cash, forward)
    return payoffs if cash.fixing is None else _less_index(payoffs, cash, forward, surprise)


def certain(cash: Cash, net: PerDate, spot: PerDate, strike: PerDate) -> Payoffs:
    """The payoffs if each date were sure to have these prices."""
    fixed = None if cash.fixing is None else strike[:, None]
    return Payoffs(net[:, None], net, fixed, spot=spot[:, None])


def _fixing_tree(tree: ProductGrid, cash: Cash, forward: PerDate, in_turn: bool) -> FixingTree:
    model, carried, order = tree.model, indices.plan_of(cash).carried, int(in_turn)
    assert carried is not None
    terms = indices.terms_of(model, cash, forward, carried.fixings)
    laws = jax.vmap(Law.of, (None, 0, 0, 0))(model, cash.decided[carried.fixings.stage], *terms[:2])
    stages = carried.taken_up[:, order]

    def surprise_at(number: Int[Array, ""], states: States) -> Float[Array, " count"]:
        own = jax.tree.map(lambda x: x[number], terms)
        return indices.at_states(model, cash, own, cash.decided[stages[number]], states)

    return FixingTree(tree, laws, stages, carried.row[:, order], surprise_at, carried.itinerary)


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


def _nominated(
    model: AbstractFactorModel, multipliers: Multipliers, cash: Cash, forward: PerDate
) -> Payoffs:
    def net_at(strike: PerDate) -> PerNode:
        return net_from(model, cash, multipliers, forward[:, None], strike[:, None])

    return _payoffs(model, cash, forward, net_at, forward - mean_strikes(cash, forward))


def _less_index(
    payoffs: Payoffs, cash: Cash, forward: PerDate, surprise: PerNode | float
) -> Payoffs:
    """`payoffs`, which are net of the spread, less the rest of the strike."""
    assert cash.slope is not None
    strike = mean_strikes(cash, forward)[:, None] + cash.slope[:, None] * surprise
    strike = jnp.broadcast_to(strike, payoffs.net.shape)
    return payoffs._replace(net=payoffs.net - (strike - cash.strike[:, None]), strike=strike)
