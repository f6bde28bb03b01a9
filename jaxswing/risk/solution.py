"""A contract's strategy, and the volumes and cash that it expects."""

import dataclasses
import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxswing.checks import is_traced
from jaxswing.compiling import compiled
from jaxswing.contracts.base import AbstractContract
from jaxswing.contracts.cash import PerQuantity
from jaxswing.contracts.terms import AbstractTerms
from jaxswing.engine.bang_bang import BangBangRule
from jaxswing.engine.value_function import held_dates, stride_for
from jaxswing.errors import InputError
from jaxswing.market.market import Market
from jaxswing.methods.base import AbstractMethod, require_memory
from jaxswing.methods.least_squares.method import LeastSquares
from jaxswing.models.base import AbstractFactorModel, AbstractModel
from jaxswing.numerics import matmul
from jaxswing.pricing.estimate import batch_means, earned
from jaxswing.pricing.flows import Curves, flows, inputs_valid
from jaxswing.pricing.likely import Likely
from jaxswing.pricing.padding import held_lattice, with_spare_sweep
from jaxswing.pricing.payoffs import PerDate, on_tree
from jaxswing.pricing.premium import option_values, swap_value
from jaxswing.pricing.problem import Problem, make_problem, require_room, terms_for
from jaxswing.pricing.sampling import Batch, learnt, lesson
from jaxswing.pricing.strategy import AbstractStrategy, LearntStrategy
from jaxswing.risk.tree_strategy import TreeStrategy

# A table of up to this many values gets a spare sweep, so that whole and fractional totals share
# their programs.
SMALL_TABLE = 12_000_000


class Expected(NamedTuple):
    """Means on the tree or over new paths, for each stage."""

    quantities: PerQuantity
    cash: PerDate  # discounted


def solve(
    contract: AbstractContract,
    model: AbstractModel,
    market: Market,
    method: AbstractMethod | None,
    terms: AbstractTerms | None = None,
) -> AbstractStrategy:
    """The strategy, if there is memory for it. `terms` replace `terms_for`."""
    problem = held_problem(contract, model, market, method, terms)
    size, lattice = problem.size, problem.lattice
    is_small = size.dates * problem.method.nodes * size.states <= SMALL_TABLE
    is_tiled = isinstance(lattice.rule, BangBangRule) and not problem.is_sampled
    if lattice.sweeps == 1 and is_small and is_tiled:
        problem = problem._replace(lattice=with_spare_sweep(lattice))
    return strategy_of(problem)


def held_problem(
    contract: AbstractContract,
    model: AbstractModel,
    market: Market,
    method: AbstractMethod | None,
    terms: AbstractTerms | None = None,
) -> Problem:
    """The padded problem, with a holder."""
    if is_traced((contract, model, market)):
        raise InputError("policy: works on plain numbers, so use price() inside jit, vmap or grad")
    terms = terms or terms_for(contract, model, method)
    problem = make_problem(contract, model, market, method, terms=terms)
    return (problem if problem.is_sampled else _for_tree(problem, contract, terms)).padded()


def strategy_of(problem: Problem) -> AbstractStrategy:
    strategy, valid = (_learn if problem.is_sampled else _solve)(problem)
    if not np.asarray(valid):
        raise InputError("model: a parameter is out of range, or prices overflow")
    return strategy


def _for_tree(problem: Problem, contract: AbstractContract, terms: AbstractTerms) -> Problem:
    method = problem.method.combination(problem.model)[-1][1]
    problem = problem._replace(method=method, lattice=held_lattice(contract, terms))
    size, nodes = problem.size, problem.method.nodes
    states = problem.lattice.sweeps * size.states
    stride = stride_for(size.dates, nodes * states * problem.cash.times.dtype.itemsize)
    what = f"a policy of {len(contract.times):,} dates, {nodes:,} nodes and {states:,} states"
    # The values are copied once while they are made.
    numbers = 2 * held_dates(size.dates, stride) * nodes * states
    require_memory("method", what, numbers, "use a smaller tree")
    require_room(problem, True, "use a smaller tree or fewer volume_steps")
    return problem


@eqx.filter_jit
def _solve(problem: Problem) -> tuple[AbstractStrategy, Bool[Array, ""]]:
    model, cash, prices, lattice, method = problem
    curves = Curves.of(prices, cash)
    strategy = TreeStrategy(method.build(model, cash.decided), cash, curves, lattice)
    finite = jnp.all(jnp.isfinite(strategy.values.kept[0]))
    return strategy, finite & inputs_valid(model, cash, curves)


@functools.partial(compiled, quickly=True)
def _learn(problem: Problem) -> tuple[AbstractStrategy, Bool[Array, ""]]:
    model, cash, _, lattice, method = problem
    assert isinstance(method, LeastSquares)
    batch = lesson(model, method)
    strategy, realised = learnt(problem[:3], lattice, method, batch)
    if model.has_spot and not isinstance(model, AbstractFactorModel):
        likely = Likely.of(strategy.observer, batch.paths(model, cash))
        strategy = dataclasses.replace(strategy, likely=likely)
    return strategy, jnp.isfinite(realised).all() & inputs_valid(model, cash, strategy.curves)


def expectations(strategy: AbstractStrategy, problem: Problem) -> tuple[Array, Expected]:
    """The premium, and what it expects."""
    if isinstance(strategy, LearntStrategy):
        return _on_new_paths(strategy, problem.padded())
    assert isinstance(strategy, TreeStrategy)
    return _on_tree(strategy)


@functools.partial(compiled, quickly=True)
def _on_new_paths(strategy: LearntStrategy, problem: Problem) -> tuple[Array, Expected]:
    assert isinstance(problem.method, LeastSquares)

    def sums(strategy: LearntStrategy, batch: Batch) -> tuple[Array, Array, Expected]:
        total, cash, trajectory = earned(strategy, batch, problem[:3])
        by_path = total, jnp.abs(cash), Expected(trajectory.quantities, cash)
        counted = (batch.rows >= 0).astype(total.dtype)
        return jax.tree.map(lambda x: matmul(x, counted), by_path)

    batches = batch_means(problem[:3], problem.lattice, problem.method, sums, strategy)
    premium, size, means = jax.tree.map(lambda x: x.mean(axis=0), batches)
    # The premium has lost noise that the dates have not. Each takes its share of the difference.
    share = size / jnp.maximum(size.sum(), float(jnp.finfo(size.dtype).tiny))
    return premium, means._replace(cash=means.cash + share * (premium - means.cash.sum()))


@eqx.filter_jit
def _on_tree(strategy: TreeStrategy) -> tuple[Array, Expected]:
    """A quantity's mean is the premium's slope in its price.

    A date's cash is the slope in a factor on its discount.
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
