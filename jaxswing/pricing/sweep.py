"""From payoffs on a chain to a premium. Everything here runs inside a compiled program."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxswing.checks import nan_unless
from jaxswing.contracts.base import Cash
from jaxswing.contracts.lattice import Lattice
from jaxswing.engine.chain import AbstractChain
from jaxswing.engine.induction import final_values, induct, opening_values
from jaxswing.engine.rule import Gains, Rule
from jaxswing.market.market import Market
from jaxswing.models.base import AbstractModel
from jaxswing.trees.base import AbstractMethod, AbstractTree

PerDate = Float[Array, " dates"]
PerNode = Float[Array, "dates nodes"]


class Curves(NamedTuple):
    """The market, read off at a contract's dates."""

    forward: PerDate
    discount: PerDate

    @classmethod
    def of(cls, market: Market, cash: Cash) -> "Curves":
        return cls(market.forwards(cash.times), market.discounts(cash.payment))


class Flows(NamedTuple):
    """The discounted cash of a lattice's swap, of its moves and of its closing levels."""

    swap: Float[Array, "dates nodes"]
    gains: Gains
    final: Float[Array, "sweeps levels"]


def flows(payoffs: PerNode, discount: PerDate, cash: Cash, lattice: Lattice) -> Flows:
    earned = payoffs * (cash.sign * discount)[:, None]
    gains = Gains(earned * lattice.up_volume[:, None])
    if lattice.rule.max_down:
        gains = Gains(
            gains.up - (cash.up_cost * discount * lattice.up_volume)[:, None],
            -(earned + (cash.down_cost * discount)[:, None]) * lattice.down_volume[:, None],
        )
    penalties = cash.shortfall_price * lattice.shortfall + cash.excess * lattice.excess
    return Flows(earned * lattice.base[:, None], gains, -discount[-1] * penalties)


def option_values(
    chain: AbstractChain, cash_flows: Flows, lattice: Lattice
) -> Float[Array, " nodes"]:
    """The value of the moves and penalties, seen from each node before the first date."""
    nodes = cash_flows.swap.shape[1]

    def one_sweep(sweep: tuple[Rule, Array, Array]) -> Array:
        rule, final, opening = sweep
        values = induct(chain, cash_flows.gains, rule, final_values(final, nodes, rule))
        return (opening_values(values, rule) * opening).sum(axis=1)

    sweeps = (lattice.rule, cash_flows.final, lattice.opening)
    if len(lattice.opening) == 1:
        return one_sweep(jax.tree.map(lambda x: x[0], sweeps))
    return jax.lax.map(one_sweep, sweeps).sum(axis=0)


def chain_premium(
    chain: AbstractChain, weights: PerNode, cash_flows: Flows, lattice: Lattice
) -> Float[Array, ""]:
    return (weights * cash_flows.swap).sum() + option_values(chain, cash_flows, lattice)[0]


def tree_payoffs(tree: AbstractTree, cash: Cash, curves: Curves) -> PerNode:
    return tree.payoffs(curves.forward, jnp.broadcast_to(cash.strike, curves.forward.shape))


def tree_premium(
    tree: AbstractTree, cash: Cash, curves: Curves, lattice: Lattice
) -> Float[Array, ""]:
    cash_flows = flows(tree_payoffs(tree, cash, curves), curves.discount, cash, lattice)
    premium = chain_premium(tree, tree.weights, cash_flows, lattice)
    return nan_unless(inputs_valid(tree.model, cash, curves), premium)


def premium(
    model: AbstractModel, cash: Cash, curves: Curves, lattice: Lattice, method: AbstractMethod
) -> Float[Array, ""]:
    """The premium by a resolved method."""
    return trees_premium(weighted_trees(model, cash.times, method), cash, curves, lattice)


def weighted_trees(
    model: AbstractModel, times: PerDate, method: AbstractMethod
) -> list[tuple[float, AbstractTree]]:
    return [(weight, part.build(model, times)) for weight, part in method.combination(model)]


def trees_premium(
    trees: list[tuple[float, AbstractTree]], cash: Cash, curves: Curves, lattice: Lattice
) -> Float[Array, ""]:
    parts = [weight * tree_premium(tree, cash, curves, lattice) for weight, tree in trees]
    return sum(parts[1:], parts[0])


def inputs_valid(model: AbstractModel, cash: Cash, curves: Curves) -> Bool[Array, ""]:
    return model.is_valid() & cash.is_valid() & model.allows_forward(curves.forward)
