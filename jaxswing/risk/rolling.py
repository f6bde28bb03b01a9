"""The rolling intrinsic value: trade the best fixed plan, and change it whenever that pays."""

import dataclasses
import math

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxswing.aliases import Seed
from jaxswing.checks import is_traced, require_kind, whole_number
from jaxswing.contracts.base import AbstractContract
from jaxswing.contracts.grid_moves import most_stops
from jaxswing.contracts.grid_rule import GridRule
from jaxswing.contracts.layout import lay_out
from jaxswing.contracts.volumes import Volumes
from jaxswing.errors import InputError, TooLargeError
from jaxswing.market.market import Market
from jaxswing.models.base import AbstractFactorModel, AbstractModel
from jaxswing.pricing.padding import padded_cash, padded_lattice, padded_model, rounded_size
from jaxswing.pricing.payoffs import Paths
from jaxswing.pricing.problem import MAX_VALUES, check_inputs, in_steps, pose
from jaxswing.progress import track
from jaxswing.risk.course import Course, earnings
from jaxswing.risk.luck import Luck
from jaxswing.risk.replanning import Planner, replan
from jaxswing.risk.simulation import (
    MAX_PATHS,
    compiled_sample,
    default_paths,
    random_key,
    standard_error,
)
from jaxswing.risk.solution import solve, terms_of
from jaxswing.risk.strategy import Strategy
from jaxswing.risk.terms import PerPath
from jaxswing.shapes import date_rung, lengthened
from jaxswing.threads import in_threads
from jaxswing.trees.base import require_memory
from jaxswing.trees.product import ProductTree

# The default paths, and the moves to try past which there are fewer.
PATHS, PATH_MOVES = 1_000, 5e9
# If those paths would pass those moves, later plans are made with this many volume steps.
FEW_STEPS = 3
# A chunk of paths holds about this many values, over all dates.
CHUNK_NUMBERS, CHUNK_PATHS = 20_000_000, 64
# The tree that takes the luck out of the mean, by factors; its strike levels; and its most values.
GUIDE_SIZES, GUIDE_STRIKES, GUIDE_VALUES = {1: (32,), 2: (24, 12), 3: (16, 8, 6)}, 17, 1e8


@dataclasses.dataclass(frozen=True)
class RollingIntrinsic:
    """A Monte Carlo mean and its standard error, in units of price × volume.

    `cash_flow` is each path's discounted cash, with every plan hedged. Its own mean is noisier.
    """

    mean: float
    error: float
    paths: int
    cash_flow: Float[np.ndarray, " paths"] = dataclasses.field(repr=False)


def rolling_intrinsic(
    contract: AbstractContract,
    model: AbstractModel,
    market: Market,
    key: Seed = 0,
    *,
    paths: int | None = None,
    progress: bool | None = None,
) -> RollingIntrinsic:
    """The value of solving the intrinsic problem again on each date's curve, and acting on it.

    It lies between the intrinsic value and the premium. Its work grows with the square of the
    number of dates.

    Args:
        key: a JAX random key, or a seed.
        paths: by default 1,000, or for a large contract as few as 100.
        progress: whether to report progress. By default, only on a terminal.
    """
    if is_traced((contract, model, market)):
        raise InputError("rolling_intrinsic: works on plain numbers, not inside jit, vmap or grad")
    key, prices = random_key(key), check_inputs(contract, model, market)
    require_kind("model", model, AbstractFactorModel, "a factor model, which has forward curves")
    assert isinstance(model, AbstractFactorModel)
    cash, volumes = contract.cash, contract.step_volumes
    if contract.agenda is not None:
        cash, prices = in_steps(contract.agenda, cash, prices)
    dates, planned = date_rung(volumes.dates), volumes
    is_fine = volumes.steps is None and lay_out(volumes).steps > FEW_STEPS
    if is_fine and PATHS * _work(volumes)[1] > PATH_MOVES:
        planned = dataclasses.replace(volumes, steps=FEW_STEPS)
    states, moves = _work(planned)
    paths = default_paths(PATHS, PATH_MOVES / moves) if paths is None else paths
    paths = whole_number("paths", paths, 2, MAX_PATHS)
    if (values := paths * states * volumes.dates**2 / 2) > MAX_VALUES:
        raise TooLargeError(
            f"paths: {paths:,} paths that each solve {volumes.dates:,} dates again and again, with "
            f"{states:,} volume states, make {values:.1e} values, and the limit is "
            f"{MAX_VALUES:.0e}; use fewer paths or fewer volume_steps"
        )
    count = 2 ** int(math.log2(np.clip(CHUNK_NUMBERS // (dates * states), 2, CHUNK_PATHS)))
    what = f"rolling {volumes.dates:,} dates with {states:,} volume states"
    require_memory("contract", what, 4 * count * dates * states, "use fewer volume_steps")

    guide = _guide(contract, model, market)
    prices = prices._replace(forward=lengthened(prices.forward, dates))
    padded, cash = padded_model(model), padded_cash(cash, dates)
    planners = _planner(planned), None if planned is volumes else _planner(volumes)

    def chunk(first: int) -> Float[np.ndarray, "2 paths"]:
        path_key, inner_key = jax.random.split(jax.random.fold_in(key, first))
        simulated = compiled_sample(padded, cash.decided, path_key, count)
        hedged, course = replan(padded, cash, prices, *planners, simulated)
        steady = hedged if guide is None else _less_luck(guide, simulated, course, inner_key)
        return np.array([hedged, steady], float)

    firsts = range(0, paths, count)
    done = in_threads(chunk, firsts)
    samples = np.hstack([next(done) for _ in track(firsts, "rolling", show=progress)])[:, :paths]
    if not np.isfinite(samples).all():
        raise InputError("model: a parameter is out of range, or prices overflow")
    best = min(samples, key=standard_error)
    return RollingIntrinsic(float(best.mean()), standard_error(best), paths, samples[0])


def _work(volumes: Volumes) -> tuple[int, float]:
    """The volume states, and the moves that one path tries."""
    lattice = lay_out(volumes).lattice
    states = len(lattice.opening) * rounded_size(lattice.rule).states
    tries = 3 + most_stops(lattice.rule) if isinstance(lattice.rule, GridRule) else 1
    return states, volumes.dates**2 / 2 * states * tries


def _planner(volumes: Volumes) -> Planner:
    lattice = lay_out(volumes).lattice
    lattice = padded_lattice(lattice, rounded_size(lattice.rule, spare_dates=True))
    return Planner(lattice, terms_of(volumes, lattice))


def _guide(
    contract: AbstractContract, model: AbstractFactorModel, market: Market
) -> Strategy | None:
    """The best strategy on a small tree, if that is cheap."""
    if model.factors not in GUIDE_SIZES:
        return None
    method = ProductTree(sizes=GUIDE_SIZES[model.factors], strike_size=GUIDE_STRIKES)
    try:
        problem = pose(contract, model, market, method)
        size = problem.size
        if size.dates * size.states * problem.method.nodes > GUIDE_VALUES:
            return None
        return solve(contract, model, market, method, tables=1)
    except InputError:  # the tree's own limits, which the paths do not share
        return None


@eqx.filter_jit
def _less_luck(guide: Strategy, paths: Paths, course: Course, key: PRNGKeyArray) -> PerPath:
    """Unhedged, the same moves have the same mean, and nearly all of their noise is luck."""
    luck, discount = Luck(guide, paths, key), guide.curves.discount
    cash = earnings(course, luck.payoffs, discount, guide.cash, guide.lattice, guide.terms)
    return (cash - luck.along(course.position)).sum(axis=0) - luck.of_swap()
