"""The rolling intrinsic value: trade the best fixed plan, and change it whenever that pays."""

import copy
import dataclasses
import math

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxswing.aliases import Seed
from jaxswing.checks import is_traced, require_kind, whole_number
from jaxswing.contracts.base import AbstractContract
from jaxswing.contracts.layout import lay_out
from jaxswing.contracts.volumes import Volumes
from jaxswing.errors import InputError, warn
from jaxswing.market.market import Market
from jaxswing.models.base import AbstractFactorModel, AbstractModel
from jaxswing.pricing import cost
from jaxswing.pricing.padding import padded_cash, padded_lattice, padded_model, rounded_size
from jaxswing.pricing.payoffs import Paths
from jaxswing.pricing.problem import check_inputs, in_steps, pose
from jaxswing.progress import announce, duration, reporting, track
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
PATHS, PATH_MOVES = 1_000, 1.2e11
# If those paths would pass those moves, later plans are made with this many volume steps.
FEW_STEPS = 3
# A chunk of paths holds about this many values, over all dates.
CHUNK_NUMBERS, CHUNK_PATHS = 20_000_000, 256
# The tree that takes the luck out of the mean, by factors, and its strike levels.
GUIDE_SIZES = {1: (32,), 2: (24, 12), 3: (12, 6, 5), 4: (12, 5, 4, 4), 5: (10, 4, 4, 3, 3)}
GUIDE_STRIKES = 17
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
    cash, volumes = contract.cash, contract.step_volumes
    if contract.agenda is not None:
        cash, prices = in_steps(contract.agenda, cash, prices)
    dates, planned = date_rung(volumes.dates), volumes
    if volumes.steps is None and PATHS * _work(volumes)[1] > PATH_MOVES:
        ranges = np.abs(
            [volumes.low, volumes.high] if volumes.two_way else [volumes.high - volumes.low]
        )
        # Steps divide the widest range, and the slower way must still have one.
        ratio = volumes.widest / min(filter(None, ranges.max(axis=1)), default=1.0)
        if (steps := max(FEW_STEPS, math.ceil(ratio))) < lay_out(volumes).steps:
            planned = dataclasses.replace(volumes, steps=steps)
    states, moves = _work(planned)
    paths = default_paths(PATHS, PATH_MOVES / moves) if paths is None else paths
    paths = whole_number("paths", paths, 2, MAX_PATHS)
    count = 2 ** int(math.log2(np.clip(CHUNK_NUMBERS // (dates * states), 2, CHUNK_PATHS)))
    what = f"rolling {volumes.dates:,} dates with {states:,} volume states"
    require_memory("contract", what, 4 * count * dates * states, "use fewer volume_steps")

    rule = lay_out(planned).lattice.rule
    per_path = moves / cost.moves(rule) * cost.decision(rule)
    _give_notice(planned, paths, per_path, progress)
    guide, cause = _guide(contract, model, market, planned, count, count * per_path)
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
    if guide is None:
        warn(f"rolling_intrinsic: has no control variate, so its error is much larger; {cause}")
    best = min(samples, key=standard_error)
    return RollingIntrinsic(float(best.mean()), standard_error(best), paths, samples[0])


def _work(volumes: Volumes) -> tuple[int, float]:
    """The volume states, and the moves that one path tries."""
    lattice = lay_out(volumes).lattice
    states = len(lattice.opening) * rounded_size(lattice.rule).states
    return states, volumes.dates**2 / 2 * states * cost.moves(lattice.rule)


def _give_notice(planned: Volumes, paths: int, per_path: float, progress: bool | None) -> None:
    """Announce the work, or refuse it if it would take hours."""
    name, rule = "the rolling intrinsic value", lay_out(planned).lattice.rule
    size = (
        f"{paths:,} paths that plan {planned.dates:,} dates again on each date, with "
        f"{_work(planned)[0]:,} volume states × {cost.moves(rule)} moves"
    )
    if (seconds := paths * per_path) > cost.most_seconds():
        fewer = int(cost.most_seconds() / per_path)
        advice = f"use paths={fewer} (about {duration(fewer * per_path)})"
        advice = advice if fewer >= 2 else "even 2 paths are too many, so use fewer dates"
        raise cost.too_long("paths", f"{name}, on {size},", seconds, advice)
    announce(name, seconds, lambda: f"{size}. {cost.any_of(['fewer paths'], planned)}", progress)


def _planner(volumes: Volumes) -> Planner:
    lattice = lay_out(volumes).lattice
    lattice = padded_lattice(lattice, rounded_size(lattice.rule, spare_dates=True))
    return Planner(lattice, terms_of(volumes, lattice))


def _guide(
    contract: AbstractContract,
    model: AbstractFactorModel,
    market: Market,
    planned: Volumes,
    count: int,
    chunk_seconds: float,
) -> tuple[Strategy | None, str]:
    """The best strategy on a small tree, made smaller still if it is slow or does not fit.

    Any tree and grid give a control variate with a mean of 0. Coarser ones only leave more noise.
    If there can be none, the text says why.
    """
    cause = f"a ProductTree takes up to {max(GUIDE_SIZES)} factors"
    if model.factors in GUIDE_SIZES:
        tree = ProductTree(sizes=GUIDE_SIZES[model.factors], strike_size=GUIDE_STRIKES)
        affordable = max(GUIDE_SECONDS, GUIDE_SHARE * chunk_seconds)
        choices = [(tree, terms, affordable) for terms in (contract.step_volumes, planned)]
        # Past this, the noise grows faster than the time falls, so only the limits push further.
        grids = [planned, *(terms for _, terms in cost.coarser_grids(planned))]
        choices += [(tree.scaled(0.75), terms, math.inf) for terms in grids]
        choices.append((tree.scaled(0.0), grids[-1], math.inf))
        for method, terms, most in choices:
            try:
                problem = pose(contract, model, market, method, volumes=terms)
                weights = 2 * count * problem.size.dates * problem.method.nodes
                require_memory("method", "its weights", weights, "use fewer dates")
                if problem.work.seconds() <= most:
                    return solve(_on_grid(contract, terms), model, market, method, 1), ""
            except InputError as error:  # the tree's own limits, which the paths do not share
                cause = str(error)
    return None, cause


def _on_grid(contract: AbstractContract, terms: Volumes) -> AbstractContract:
    """The contract with the grid settings of these terms."""
    moved, steps, levels = copy.copy(contract), terms.steps, terms.bank_levels
    volumes = dataclasses.replace(contract.volumes, steps=steps, bank_levels=levels)
    object.__setattr__(moved, "volumes", volumes)
    return moved


@eqx.filter_jit
def _less_luck(guide: Strategy, paths: Paths, course: Course, key: PRNGKeyArray) -> PerPath:
    """Unhedged, the same moves have the same mean, and nearly all of their noise is luck."""
    luck, discount = Luck(guide, paths, key), guide.curves.discount
    cash = earnings(course, luck.payoffs, discount, guide.cash, guide.lattice, guide.terms)
    return (cash - luck.along(course.position)).sum(axis=0) - luck.of_swap()
