"""Simulated bounds on the model's true premium, which hold however coarse the tree is.

Charging the martingale of `luck` to a holder who sees the whole path in advance gives the upper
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
from jaxswing.contracts.lattice import Lattice
from jaxswing.contracts.layout import lay_out
from jaxswing.engine.chain import AbstractChain, Values
from jaxswing.engine.induction import (
    final_values,
    opening_values,
    step_back,
)
from jaxswing.engine.tables import BySweep, Tables, each_sweep
from jaxswing.errors import InputError
from jaxswing.market.market import Market
from jaxswing.models.base import AbstractModel
from jaxswing.pricing.cost import BOUNDS
from jaxswing.pricing.flows import flows
from jaxswing.pricing.padding import padded_lattice, rounded_size
from jaxswing.pricing.problem import announce_task, pose
from jaxswing.pricing.valuation import grid_error
from jaxswing.progress import reporting, track
from jaxswing.risk.course import sample_paths
from jaxswing.risk.luck import Luck
from jaxswing.risk.simulation import MAX_PATHS, default_paths, random_key, standard_error
from jaxswing.risk.solution import solve
from jaxswing.risk.strategy import Strategy, tabulate
from jaxswing.risk.terms import PerPath
from jaxswing.trees.base import AbstractMethod, Date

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
    grid_error: float = 0.0  # by how much each is widened, for grids of inventories and banks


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
    key = random_key(key)
    paths = None if paths is None else whole_number("paths", paths, 2, MAX_PATHS)
    problem = pose(contract, model, market, method)
    volumes = contract.step_volumes
    usual = default_paths(PATHS, PATH_VALUES / (volumes.dates * problem.size.states))
    task = BOUNDS._replace(paths=paths or usual)
    announce_task(task, pose(contract, model, market, method, task=task), volumes, progress)
    # A rounded lattice may forbid what the contract allows, and then it bounds nothing.
    relaxes = not (volumes.is_searched or lay_out(volumes).exact)
    strategy = solve(contract, model, market, method, tables=1 + 2 * relaxes)
    lattice, relaxed, dates = strategy.lattice, None, len(strategy.cash.times)
    if relaxes:
        lattice = lay_out(volumes, outwards=True).lattice
        lattice = padded_lattice(lattice, rounded_size(lattice.rule)._replace(dates=dates))
        relaxed = _tabulate(strategy.tree, strategy.cash, strategy.curves, lattice)
    states = math.prod(lattice.rule.shape)
    paths = paths or default_paths(PATHS, PATH_VALUES / (volumes.dates * states))
    count = int(np.clip(CHUNK_NUMBERS // max(dates * strategy.tree.nodes, 6 * states), 8, 500))
    samples = np.empty((2, paths))
    for first in track(range(0, paths, count), "bounds", show=progress):
        chunk = _chunk(strategy, lattice, relaxed, jax.random.fold_in(key, first), count)
        samples[:, first : first + count] = np.asarray(chunk)[:, : paths - first]
    lower, upper = samples
    allowance = 0.0
    if volumes.is_searched:
        # No grid relaxes a ratchet or a bank without doing so by far more than its own error. And
        # the policy, which is not held to the grid, can earn more than the grid's premium.
        coarse = functools.partial(pose, contract, model, market, problem.method.probes()[0])
        allowance = grid_error(lambda terms: coarse(volumes=terms), volumes)
    low, high = float(lower.mean()) - allowance, float(upper.mean()) + allowance
    forward = np.asarray(strategy.curves.forward)
    rounding = 64 * np.finfo(forward.dtype).eps * (volumes.turnover * np.abs(forward).max())
    if low - high > CROSSING_ERRORS * standard_error(lower - upper) + rounding:
        raise InputError(
            f"volume_steps: the lower bound, {low:.10g}, is above the upper one, {high:.10g}, so "
            f"{lay_out(volumes).steps} steps are too few for these volumes and the premium cannot "
            "be trusted either; use more"
        )
    errors = standard_error(lower), standard_error(upper)
    return Bounds(min(low, high), max(low, high), *errors, paths, allowance)


class _Foresight(AbstractChain):
    """Each node is a whole path, known in advance, and pays the martingale's increment."""

    steps: None = None

    def expect(self, step: Values, values: Values) -> Values:
        return values - step


_tabulate = eqx.filter_jit(tabulate)


@eqx.filter_jit
def _chunk(
    strategy: Strategy, lattice: Lattice, relaxed: Tables | None, key: PRNGKeyArray, size: int
) -> Float[Array, "2 paths"]:
    """`lattice` is that of the upper bound. `relaxed` are its tables, if not the strategy's own."""
    tree, cash, discount = strategy.tree, strategy.cash, strategy.curves.discount
    path_key, inner_key = jax.random.split(key)
    paths = sample_paths(tree.model, cash.decided, path_key, size)
    luck = Luck(strategy, paths, inner_key)
    payoffs = luck.payoffs
    course, earned = strategy.run(paths, payoffs)
    gains, closing = flows(strategy.gains(payoffs), payoffs, discount, cash, lattice)

    def foresee(best: BySweep, date: Date, later: BySweep) -> tuple[BySweep, PerPath | None]:
        moved, chain = luck.increments(relaxed or strategy.tables, date, later), _Foresight()
        best = each_sweep(
            chain,
            gains,
            lattice.rule,
            date,
            jnp.stack([best, moved], axis=1),
            lambda both, on: step_back(chain, both[0], on._replace(steps=both[1])),
        )
        return best, None if relaxed else luck.held(date, moved, course.position)

    final = jnp.stack([final_values(values, size, lattice.rule) for values in closing])
    best, controls = (relaxed or strategy.tables).scan(foresee, final, reverse=True)
    if relaxed:
        controls = luck.along(course.position)
    unit_swap = (cash.sign * discount)[:, None] * payoffs.net
    upper = (jax.vmap(opening_values)(best) * lattice.opening[:, None]).sum(axis=(0, 2))
    upper += (unit_swap * lattice.base[:, None]).sum(axis=0)
    lower = (earned - controls).sum(axis=0)
    return jnp.stack([lower, upper]) - luck.of_swap()[None]
