"""Simulated bounds on the model's true premium, which hold however coarse the method is.

Charging the martingale to a holder who sees the whole path in advance gives the upper
bound (information relaxation). Subtracting it from the policy's cash leaves the lower bound's mean
alone and removes most of its noise.
"""

import dataclasses
import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxswing.aliases import Seed
from jaxswing.checks import whole_number
from jaxswing.contracts.base import AbstractContract
from jaxswing.contracts.lattice import opening_value
from jaxswing.contracts.terms import lay_out
from jaxswing.engine.chain import Foresight
from jaxswing.engine.dynamics import PerState
from jaxswing.engine.induction import step_back
from jaxswing.engine.value_function import BySweep, each_sweep
from jaxswing.errors import InputError
from jaxswing.market.market import Market
from jaxswing.methods.base import AbstractMethod, Date
from jaxswing.methods.least_squares.method import LeastSquares
from jaxswing.models.base import AbstractModel
from jaxswing.models.paths import Paths
from jaxswing.pricing.cost import BOUNDS
from jaxswing.pricing.flows import flows
from jaxswing.pricing.problem import announce_task, make_problem, terms_for
from jaxswing.pricing.scenarios import sample_paths
from jaxswing.pricing.strategy import AbstractStrategy
from jaxswing.pricing.valuation import grid_error
from jaxswing.progress import reporting, track
from jaxswing.risk.martingale import DUAL_PAIRS, martingale_on
from jaxswing.risk.simulation import MAX_PATHS, default_paths, random_key, standard_error
from jaxswing.risk.solution import solve

PATHS, PATH_VALUES = 2_000, 1e10
# A chunk holds about this many interpolation weights, or values of (path, volume state).
CHUNK_NUMBERS = 16_000_000
# Bounds that nearly meet may cross by chance, by up to this many standard errors of their gap.
CROSSING_ERRORS = 4


@dataclasses.dataclass(frozen=True)
class Bounds:
    """Monte Carlo means that bracket the premium, and their standard errors."""

    lower: float
    upper: float
    lower_error: float
    upper_error: float
    paths: int
    grid_error: float = 0.0  # by how much `upper` is raised, for the contract's own grids


@reporting
def bounds(
    contract: AbstractContract,
    model: AbstractModel,
    market: Market,
    *,
    key: Seed = 0,
    paths: int | None = None,
    method: AbstractMethod | None = None,
    progress: bool | None = None,
) -> Bounds:
    """A lower bound from the policy and a dual upper bound, on exact simulations of the model.

    Bounds that cross by more than chance prove the volume grid wrong, and raise an `InputError`.

    Args:
        key: a JAX random key, or a seed.
        paths: by default 2,000, or for a contract with very many volume states as few as 100.
        progress: as for `price`.
    """
    if isinstance(model, Paths):
        raise InputError(
            "model: an upper bound needs fresh draws from each date, and Paths cannot be simulated "
            "again. js.value gives what the policy earns, which is a lower bound, and its error"
        )
    key = random_key(key)
    paths = None if paths is None else whole_number("paths", paths, 2, MAX_PATHS)
    problem = make_problem(contract, model, market, method)
    terms = terms_for(contract, model, method)
    usual = default_paths(PATHS, PATH_VALUES / (terms.dates * problem.size.states))
    task = BOUNDS._replace(paths=paths or usual)
    announce_task(task, make_problem(contract, model, market, method, task=task), terms, progress)
    strategy = solve(contract, model, market, method)
    lattice, dates = strategy.lattice, len(strategy.cash.times)
    states = math.prod(lattice.rule.shape)
    paths = paths or default_paths(PATHS, PATH_VALUES / (terms.dates * states))
    if isinstance(problem.method, LeastSquares):
        weights = max(dates, 2 * DUAL_PAIRS * problem.method.sizes[2]) * 8
    else:
        weights = dates * problem.method.combination(model)[-1][1].nodes
    count = int(np.clip(CHUNK_NUMBERS // max(weights, 6 * states), 8, 500))
    samples = np.empty((2, paths))
    for first in track(range(0, paths, count), "bounds", show=progress):
        chunk = _chunk(strategy, jax.random.fold_in(key, first), count)
        samples[:, first : first + count] = np.asarray(chunk)[:, : paths - first]
    lower, upper = samples
    # The policy keeps the true terms, but the holder with foresight is held to the grid.
    allowance = grid_error(problem, terms)
    low, high = float(lower.mean()), float(upper.mean()) + allowance
    forward = np.asarray(strategy.curves.forward)
    rounding = (
        64 * np.finfo(forward.dtype).eps * (contract.turnover * np.abs(forward).max() + abs(low))
    )
    if low - high > CROSSING_ERRORS * standard_error(lower - upper) + rounding:
        raise InputError(
            f"volume_steps: the lower bound, {low:.10g}, is above the upper one, {high:.10g}, so "
            f"{lay_out(terms).steps} steps are too few for these volumes and the premium cannot "
            "be trusted either; use more"
        )
    errors = standard_error(lower), standard_error(upper)
    return Bounds(min(low, high), max(low, high), *errors, paths, allowance)


@eqx.filter_jit
def _chunk(strategy: AbstractStrategy, key: PRNGKeyArray, size: int) -> Float[Array, "2 paths"]:
    lattice = strategy.lattice
    cash, discount = strategy.cash, strategy.curves.discount
    path_key, inner_key = jax.random.split(key)
    paths = sample_paths(strategy.model, cash.decided, path_key, size)
    martingale = martingale_on(strategy, paths, inner_key)
    payoffs = martingale.payoffs
    trajectory, earned = strategy.run(paths, payoffs)
    found = flows(payoffs, discount, cash, lattice)

    def foresee(best: BySweep, date: Date, later: BySweep) -> tuple[BySweep, PerState]:
        moved, chain = martingale.increments(date, later), Foresight()
        back = functools.partial(step_back, chain)
        best = each_sweep(chain, found.gains, lattice.rule, date, best, back) - moved
        return best, martingale.held(date, moved, trajectory.state[date])

    best, controls = strategy.values.scan(foresee, found.final_values(lattice), reverse=True)
    swap = (cash.tariff.sign * discount * lattice.base)[:, None] * payoffs.net
    upper = jax.vmap(opening_value)(best, lattice.opening).sum(axis=0) + swap.sum(axis=0)
    return jnp.stack([(earned - controls).sum(axis=0), upper]) - martingale.of_swap()[None]
