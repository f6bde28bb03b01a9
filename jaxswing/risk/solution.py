"""A contract's strategy, and the volumes and cash that it expects."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxswing.checks import is_traced
from jaxswing.contracts.base import AbstractContract
from jaxswing.contracts.cash import PerQuantity
from jaxswing.contracts.terms import AbstractTerms, lay_out
from jaxswing.engine.value_function import held_dates, stride_for
from jaxswing.errors import InputError
from jaxswing.market.market import Market
from jaxswing.methods.base import AbstractMethod, require_memory
from jaxswing.models.base import AbstractModel
from jaxswing.pricing.flows import flows
from jaxswing.pricing.padding import with_spare_sweep
from jaxswing.pricing.payoffs import PerDate, on_tree
from jaxswing.pricing.premium import Curves, inputs_valid, option_values, swap_value
from jaxswing.pricing.problem import Problem, make_problem, require_room
from jaxswing.risk.strategy import Strategy
from jaxswing.risk.trajectory import Holder

# A table of up to this many values gets a spare sweep, so that whole and fractional totals share
# their programs.
SMALL_TABLE = 12_000_000


class Expected(NamedTuple):
    """Means on the tree, for each stage."""

    quantities: PerQuantity
    cash: PerDate  # discounted


def solve(
    contract: AbstractContract,
    model: AbstractModel,
    market: Market,
    method: AbstractMethod | None,
    terms: AbstractTerms | None = None,
) -> Strategy:
    """The strategy, if there is memory for it. `terms` replace `stage_terms`."""
    if is_traced((contract, model, market)):
        raise InputError("policy: works on plain numbers, so use price() inside jit, vmap or grad")
    terms = terms or contract.stage_terms
    problem = make_problem(contract, model, market, method, terms=terms)
    problem = problem._replace(method=problem.method.combination(model)[-1][1])
    size, nodes, sweeps = problem.size, problem.method.nodes, problem.lattice.sweeps
    states, is_searched = sweeps * size.states, lay_out(terms).is_searched
    stride = stride_for(size.dates, nodes * states * problem.cash.times.dtype.itemsize)
    what = f"a policy of {len(contract.times):,} dates, {nodes:,} nodes and {states:,} states"
    # The values are copied once while they are made.
    numbers = 2 * held_dates(size.dates, stride) * nodes * states
    require_memory("method", what, numbers, "use a smaller tree")
    require_room(problem, True, "use a smaller tree or fewer volume_steps")
    problem = problem.padded()
    if sweeps == 1 and size.dates * nodes * states <= SMALL_TABLE and not is_searched:
        problem = problem._replace(lattice=with_spare_sweep(problem.lattice))
    strategy, valid = _solve(problem, Holder.of(contract, terms, problem.lattice))
    if not np.asarray(valid):
        raise InputError("model: a parameter is out of range, or prices overflow")
    return strategy


@eqx.filter_jit
def _solve(problem: Problem, holder: Holder) -> tuple[Strategy, Bool[Array, ""]]:
    model, cash, prices, lattice, method = problem
    curves = Curves.of(prices, cash)
    strategy = Strategy(method.build(model, cash.decided), cash, curves, lattice, holder)
    finite = jnp.all(jnp.isfinite(strategy.values.kept[0]))
    return strategy, finite & inputs_valid(model, cash, curves)


@eqx.filter_jit
def expectations(strategy: Strategy) -> tuple[Array, Expected]:
    """The premium, and what it expects.

    A quantity's mean is the premium's slope in its price. A date's cash is the slope in a factor
    on its discount.
    """
    cash, lattice, discount = strategy.cash, strategy.lattice, strategy.curves.discount
    chain, payoffs = on_tree(strategy.tree, cash, strategy.curves.forward)

    def premium(bonus: Expected) -> Array:
        scaled = discount * (1 + bonus.cash)
        option = option_values(chain, flows(payoffs, scaled, cash, lattice, bonus[0]), lattice)
        swap = swap_value(payoffs.mean, scaled, cash, lattice.base)
        return option + swap + (bonus.quantities.moves[0] * lattice.base).sum()

    none = jnp.zeros_like(discount)
    prices = jax.tree.map(lambda _: none, cash.prices(payoffs, discount))
    return jax.value_and_grad(premium)(Expected(prices, none))
