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
from jaxswing.contracts.holder import Trajectory
from jaxswing.contracts.lattice import Lattice
from jaxswing.contracts.terms import AbstractTerms, lay_out
from jaxswing.engine.dynamics import PerState
from jaxswing.errors import CoarseGridError, InputError, warn
from jaxswing.market.market import Market
from jaxswing.methods.base import require_memory
from jaxswing.methods.least_squares.method import LeastSquares
from jaxswing.methods.product import ProductTree
from jaxswing.models.base import AbstractFactorModel, AbstractModel
from jaxswing.pricing import cost
from jaxswing.pricing.padding import (
    held_lattice,
    padded_cash,
    padded_lattice,
    padded_model,
    rounded_size,
)
from jaxswing.pricing.payoffs import Paths
from jaxswing.pricing.problem import check_inputs, make_problem
from jaxswing.pricing.stages import in_stages
from jaxswing.pricing.strategy import AbstractStrategy
from jaxswing.progress import announce, duration, reporting, track
from jaxswing.risk.martingale import martingale_on
from jaxswing.risk.replanning import replan
from jaxswing.risk.simulation import (
    MAX_PATHS,
    compiled_sample,
    default_paths,
    random_key,
    standard_error,
)
from jaxswing.risk.solution import solve
from jaxswing.shapes import lengthened, padded_dates
from jaxswing.threads import in_threads

# The default paths, and the moves to try past which there are fewer.
PATHS, PATH_MOVES = 1_000, 1.2e11
# A chunk of paths holds about this many values, over all dates.
CHUNK_NUMBERS, CHUNK_PATHS = 20_000_000, 256
# The tree of the control variate, by factors, and its strike levels.
GUIDE_SIZES = {1: (32,), 2: (24, 12), 3: (12, 6, 5), 4: (12, 5, 4, 4), 5: (10, 4, 4, 3, 3)}
GUIDE_STRIKES = 8
GUIDE_PATHS = 1_024  # that a control variate learns on, if no tree can carry the strike
# Each chunk sweeps that tree. It may take these seconds, or this share of the chunk's own time.
GUIDE_SECONDS, GUIDE_SHARE = 1.0, 0.5


@dataclasses.dataclass(frozen=True)
class RollingIntrinsic:
    """A Monte Carlo mean and its standard error, in units of price × volume.

    `cash_flow` is each path's discounted cash, with every plan hedged. Its own mean is noisier.
    """

    mean: float
    error: float
    paths: int
    cash_flow: Float[np.ndarray, " paths"] = dataclasses.field(repr=False)


@reporting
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
        progress: as for `price`.
    """
    if is_traced((contract, model, market)):
        raise InputError("rolling_intrinsic: works on plain numbers, not inside jit, vmap or grad")
    key, prices = random_key(key), check_inputs(contract, model, market)
    require_kind("model", model, AbstractFactorModel, "a factor model, which has forward curves")
    assert isinstance(model, AbstractFactorModel)
    (cash, prices), terms = in_stages(contract, model, market, prices), contract.stage_terms
    dates = padded_dates(terms.dates)
    planned = terms.for_replanning() if PATHS * _work(terms)[1] > PATH_MOVES else terms
    states, moves = _work(planned)
    paths = default_paths(PATHS, PATH_MOVES / moves) if paths is None else paths
    paths = whole_number("paths", paths, 2, MAX_PATHS)
    count = 2 ** int(math.log2(np.clip(CHUNK_NUMBERS // (dates * states), 2, CHUNK_PATHS)))
    what = f"rolling {terms.dates:,} dates with {states:,} volume states"
    require_memory("contract", what, 4 * count * dates * states, "use fewer volume_steps")

    rule = lay_out(planned).lattice.rule
    per_path = moves / rule.moves_tried * rule.seconds
    _announce_paths(planned, paths, per_path, progress)
    guide, cause = _guide(contract, model, market, planned, count, count * per_path)
    prices = prices._replace(forward=lengthened(prices.forward, dates))
    padded, cash = padded_model(model), padded_cash(cash, dates)
    planners = _planner(contract, planned), None if planned is terms else _planner(contract, terms)

    def chunk(first: int) -> Float[np.ndarray, "2 paths"]:
        path_key, inner_key = jax.random.split(jax.random.fold_in(key, first))
        simulated = compiled_sample(padded, cash.decided, path_key, count)
        hedged, trajectory = replan(padded, cash, prices, *planners, simulated)
        steady = hedged if guide is None else _controlled(guide, simulated, trajectory, inner_key)
        return np.array([hedged, steady], float)

    firsts = range(0, paths, count)
    done = in_threads(chunk, firsts)
    samples = np.hstack([next(done) for _ in track(firsts, "rolling", show=progress)])[:, :paths]
    if not np.isfinite(samples).all():
        if rule.has_dead_ends:
            raise CoarseGridError
        raise InputError("model: a parameter is out of range, or prices overflow")
    if guide is None:
        warn(f"rolling_intrinsic: has no control variate, so its error is much larger; {cause}")
    best = min(samples, key=standard_error)
    return RollingIntrinsic(float(best.mean()), standard_error(best), paths, samples[0])


def _work(terms: AbstractTerms) -> tuple[int, float]:
    """The volume states, and the moves that one path tries."""
    lattice = lay_out(terms).lattice
    states = lattice.sweeps * rounded_size(lattice.rule).states
    return states, terms.dates**2 / 2 * states * lattice.rule.moves_tried


def _announce_paths(
    planned: AbstractTerms, paths: int, per_path: float, progress: bool | None
) -> None:
    """Announce the work, or refuse it if it would take hours."""
    name, rule = "the rolling intrinsic value", lay_out(planned).lattice.rule
    size = (
        f"{paths:,} paths that plan {planned.dates:,} dates again on each date, with "
        f"{_work(planned)[0]:,} volume states × {rule.moves_tried} moves"
    )
    if (seconds := paths * per_path) > cost.most_seconds():
        fewer = int(cost.most_seconds() / per_path)
        advice = f"use paths={fewer} (about {duration(fewer * per_path)})"
        advice = advice if fewer >= 2 else "even 2 paths are too many, so use fewer dates"
        raise cost.too_long("paths", f"{name}, on {size},", seconds, advice)
    announce(name, seconds, lambda: f"{size}. {cost.any_of(['fewer paths'], planned)}", progress)


def _planner(contract: AbstractContract, terms: AbstractTerms) -> Lattice:
    lattice = held_lattice(contract, terms)
    return padded_lattice(lattice, rounded_size(lattice.rule, spare_dates=True))


def _guide(
    contract: AbstractContract,
    model: AbstractFactorModel,
    market: Market,
    planned: AbstractTerms,
    count: int,
    chunk_seconds: float,
) -> tuple[AbstractStrategy | None, str]:
    """The best strategy on a small tree, made smaller still if it is slow or does not fit.

    Any tree and grid give a control variate with a mean of 0. Coarser ones only leave more noise.
    If there can be none, the text says why.
    """
    cause = f"a ProductTree takes up to {max(GUIDE_SIZES)} factors"
    if contract.schedule is not None and contract.schedule.tree_obstacle is not None:
        try:
            return solve(contract, model, market, LeastSquares(GUIDE_PATHS)), ""
        except InputError as error:
            return None, str(error)
    if model.factors in GUIDE_SIZES:
        tree = ProductTree(sizes=GUIDE_SIZES[model.factors], strike_size=GUIDE_STRIKES)
        affordable = max(GUIDE_SECONDS, GUIDE_SHARE * chunk_seconds)
        choices = [(tree, terms, affordable) for terms in (contract.stage_terms, planned)]
        # Past this, the noise grows faster than the time falls, so only the limits push further.
        grids = [planned, *(grid for _, grid in planned.coarser())]
        choices += [(tree.scaled(0.75), terms, math.inf) for terms in grids]
        choices.append((tree.scaled(0.0), grids[-1], math.inf))
        for method, terms, most in choices:
            try:
                problem = make_problem(contract, model, market, method, terms=terms)
                weights = 2 * count * problem.size.dates * problem.method.nodes
                require_memory("method", "its weights", weights, "use fewer dates")
                if problem.work.seconds() <= most:
                    return solve(contract, model, market, method, terms), ""
            except InputError as error:  # the tree's own limits, which the paths do not share
                cause = str(error)
    return None, cause


@eqx.filter_jit
def _controlled(
    guide: AbstractStrategy, paths: Paths, trajectory: Trajectory, key: PRNGKeyArray
) -> PerState:
    """The cash of the same moves with no hedge, which has the same mean, less the martingale."""
    martingale = martingale_on(guide, paths, key)
    cash = trajectory.earnings(martingale.payoffs, guide.curves.discount, guide.cash)
    return (cash - martingale.along(trajectory.state)).sum(axis=0) - martingale.of_swap()
