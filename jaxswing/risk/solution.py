"""A contract's strategy, and the volumes and cash that it expects."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxswing.checks import is_traced
from jaxswing.contracts.base import AbstractContract
from jaxswing.contracts.lattice import Lattice
from jaxswing.contracts.layout import lay_out
from jaxswing.contracts.volumes import Volumes
from jaxswing.engine.rule import Gains
from jaxswing.engine.tables import held_dates, stride_for
from jaxswing.errors import InputError
from jaxswing.market.market import Market
from jaxswing.models.base import AbstractModel
from jaxswing.pricing import sweep
from jaxswing.pricing.flows import flows
from jaxswing.pricing.padding import with_spare_sweep
from jaxswing.pricing.payoffs import PerDate, on_tree
from jaxswing.pricing.problem import Problem, pose, require_room
from jaxswing.risk.grid_terms import GridTerms
from jaxswing.risk.lattice_terms import LatticeTerms
from jaxswing.risk.strategy import Strategy
from jaxswing.risk.terms import AbstractTerms
from jaxswing.trees.base import AbstractMethod, require_memory

# A table of up to this many values gets a spare sweep, so that whole and fractional totals share
# their programs.
SMALL_TABLE = 12_000_000


class Expected(NamedTuple):
    """Means on the tree, for each step."""

    up: PerDate  # the volume taken, or injected
    down: PerDate
    settled: Float[Array, "dates amounts"]
    cash: PerDate  # discounted


def solve(
    contract: AbstractContract,
    model: AbstractModel,
    market: Market,
    method: AbstractMethod | None,
    tables: int,
) -> Strategy:
    """The strategy, if there is memory for this many tables of its size."""
    if is_traced((contract, model, market)):
        raise InputError("policy: works on plain numbers, so use price() inside jit, vmap or grad")
    problem = pose(contract, model, market, method)
    problem = problem._replace(method=problem.method.combination(model)[-1][1])
    size, nodes, sweeps = problem.size, problem.method.nodes, len(problem.lattice.opening)
    states, volumes = sweeps * size.states, contract.step_volumes
    stride = stride_for(size.dates, nodes * states * problem.cash.times.dtype.itemsize)
    what = f"a policy of {len(contract.times):,} dates, {nodes:,} nodes and {states:,} states"
    # One more table is in the making.
    numbers = (tables + 1) * held_dates(size.dates, stride) * nodes * states
    require_memory("method", what, numbers, "use a smaller tree")
    require_room(problem, True, "use a smaller tree or fewer volume_steps")
    problem = problem.padded()
    if sweeps == 1 and size.dates * nodes * states <= SMALL_TABLE and not volumes.is_searched:
        problem = problem._replace(lattice=with_spare_sweep(problem.lattice))
    strategy, valid = _solve(problem, terms_of(volumes, problem.lattice))
    if not np.asarray(valid):
        raise InputError("model: a parameter is out of range, or prices overflow")
    return strategy


def terms_of(volumes: Volumes, padded: Lattice) -> AbstractTerms:
    if volumes.is_searched:
        return GridTerms(volumes, lay_out(volumes), padded)
    return LatticeTerms(volumes, lay_out(volumes), padded)


@eqx.filter_jit
def _solve(problem: Problem, terms: AbstractTerms) -> tuple[Strategy, Bool[Array, ""]]:
    model, cash, prices, lattice, method = problem
    curves = sweep.Curves.of(prices, cash)
    strategy = Strategy(method.build(model, cash.decided), cash, curves, lattice, terms)
    finite = jnp.all(jnp.isfinite(strategy.tables.kept[0]))
    return strategy, finite & sweep.inputs_valid(model, cash, curves)


@eqx.filter_jit
def expectations(strategy: Strategy) -> tuple[Array, Expected]:
    """The premium, and what it expects.

    A volume is the premium's slope in a bonus on it, and a date's cash that in its discount.
    """
    cash, lattice, discount = strategy.cash, strategy.lattice, strategy.curves.discount
    chain, payoffs = on_tree(strategy.tree, cash, strategy.curves.forward)

    def premium(bonus: Expected) -> Array:
        scaled = discount * (1 + bonus.cash)
        up, down, event, _ = sweep.unit_gains(payoffs, scaled, cash)
        gains = Gains(
            up + bonus.up[:, None],
            None if down is None else down + bonus.down[:, None],
            None if event is None else event + bonus.settled[:, None],
        )
        found = flows(gains, payoffs, scaled, cash, lattice, (bonus.up, bonus.down))
        option = sweep.option_values(chain, found, lattice)
        swap = sweep.swap_value(payoffs.mean, scaled, cash, lattice.base)
        return option + swap + (bonus.up * lattice.base).sum()

    none = jnp.zeros_like(discount)
    return jax.value_and_grad(premium)(Expected(none, none, jnp.stack([none] * 4, axis=1), none))
