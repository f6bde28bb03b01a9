"""From payoffs on a chain to a premium. Everything here runs inside a compiled program."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxswing.checks import nan_unless
from jaxswing.contracts.cash import Cash, Payoffs
from jaxswing.contracts.lattice import Lattice, opening_value
from jaxswing.engine.chain import AbstractChain
from jaxswing.engine.choice import DEAD_END
from jaxswing.engine.induction import induct
from jaxswing.engine.rule import AbstractRule
from jaxswing.market.market import Prices
from jaxswing.methods.base import AbstractMethod, AbstractTree
from jaxswing.methods.least_squares.method import LeastSquares
from jaxswing.models.base import AbstractModel
from jaxswing.pricing.estimate import estimate
from jaxswing.pricing.flows import Curves, Flows, flows, inputs_valid
from jaxswing.pricing.payoffs import PerDate, on_tree
from jaxswing.shapes import AnyArray

Scalar = Float[Array, ""]


def swap_value(mean_payoffs: PerDate, discount: PerDate, cash: Cash, volume: AnyArray) -> Scalar:
    """The value of fixed volumes."""
    return cash.tariff.sign * (mean_payoffs * discount * volume).sum()


def option_values(chain: AbstractChain, cash_flows: Flows, lattice: Lattice) -> Scalar:
    """The value of the moves and the closing state, before the first date."""
    value = _by_reverse_pass((chain, cash_flows, lattice))
    return nan_unless(value > DEAD_END, value) if lattice.rule.has_dead_ends else value


def _swept(inputs: tuple[AbstractChain, Flows, Lattice]) -> Scalar:
    chain, (gains, final, per_index), lattice = inputs

    def one_sweep(sweep: tuple[AbstractRule, Array, tuple[Array, ...]]) -> Array:
        rule, final, opening = sweep
        final = jnp.broadcast_to(final, (gains.up.shape[1], *rule.shape))
        return opening_value(induct(chain, gains, rule, final, per_index)[:1], opening)[0]

    sweeps = lattice.rule, final, lattice.opening
    if lattice.sweeps == 1:
        return one_sweep(jax.tree.map(lambda x: x[0], sweeps))
    return jax.lax.map(one_sweep, sweeps).sum(axis=0)


_by_reverse_pass = eqx.filter_custom_jvp(_swept)


@_by_reverse_pass.def_jvp
def _slope(primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
    """The engine has reverse derivatives alone. For one number, they give forward mode too."""
    (inputs,), (moves,) = primals, tangents
    is_moved = jax.tree.map(lambda x: x is not None, moves, is_leaf=lambda x: x is None)
    moved, fixed = eqx.partition(inputs, is_moved, is_leaf=lambda x: x is None)
    value, slopes = jax.value_and_grad(lambda x: _swept(eqx.combine(x, fixed)))(moved)
    terms = zip(jax.tree.leaves(slopes), jax.tree.leaves(moves), strict=True)
    return value, sum(((slope * move).sum() for slope, move in terms), jnp.zeros_like(value))


def chain_premium(
    chain: AbstractChain, payoffs: Payoffs, discount: PerDate, cash: Cash, lattice: Lattice
) -> Scalar:
    option = option_values(chain, flows(payoffs, discount, cash, lattice), lattice)
    return swap_value(payoffs.mean, discount, cash, lattice.base) + option


def tree_premium(tree: AbstractTree, cash: Cash, curves: Curves, lattice: Lattice) -> Scalar:
    premium = chain_premium(*on_tree(tree, cash, curves.forward), curves.discount, cash, lattice)
    return nan_unless(inputs_valid(tree.model, cash, curves), premium)


def premium(
    model: AbstractModel, cash: Cash, prices: Prices, lattice: Lattice, method: AbstractMethod
) -> Scalar:
    """The premium by a resolved method."""
    if isinstance(method, LeastSquares):
        return estimate((model, cash, prices), lattice, method).premium
    return trees_premium(weighted_trees(model, cash.decided, method), cash, prices, lattice)


def weighted_trees(
    model: AbstractModel, times: PerDate, method: AbstractMethod
) -> list[tuple[float, AbstractTree]]:
    return [(weight, part.build(model, times)) for weight, part in method.combination(model)]


def trees_premium(
    trees: list[tuple[float, AbstractTree]], cash: Cash, prices: Prices, lattice: Lattice
) -> Float[Array, ""]:
    curves = Curves.of(prices, cash)
    parts = [weight * tree_premium(tree, cash, curves, lattice) for weight, tree in trees]
    return sum(parts[1:], parts[0])
