"""A premium with its parts and an estimate of its numerical error."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxswing.checks import host_floats, is_traced, require_at_least
from jaxswing.contracts.base import AbstractContract
from jaxswing.contracts.terms import AbstractTerms, lay_out, probes
from jaxswing.engine.chain import certain_chain
from jaxswing.engine.dynamics import AbstractDynamics
from jaxswing.errors import CoarseGridError, InputError, TooLargeError
from jaxswing.market.market import Market
from jaxswing.methods.base import AbstractMethod
from jaxswing.methods.least_squares.method import LeastSquares
from jaxswing.models.base import AbstractFactorModel, AbstractModel
from jaxswing.models.paths import Paths
from jaxswing.pricing.cost import VALUE
from jaxswing.pricing.flows import Curves
from jaxswing.pricing.indices import mean_strikes
from jaxswing.pricing.padding import padded_like
from jaxswing.pricing.payoffs import PerDate, certain, on_paths
from jaxswing.pricing.premium import chain_premium
from jaxswing.pricing.price import estimate_of, premium_of
from jaxswing.pricing.problem import Problem, announce_task, make_problem, summed, terms_for
from jaxswing.pricing.sampling import lesson
from jaxswing.progress import reporting
from jaxswing.threads import in_threads

MAX_REFINEMENTS, GROWTH = 6, 1.5
STANDARD_ERRORS = 3


@dataclasses.dataclass(frozen=True)
class Valuation:
    """premium = swap + option = intrinsic + extrinsic, all in units of price × volume."""

    premium: float
    error: float  # a cautious estimate of |premium − the model's true premium|
    swap: float  # the value of each date's minimum volume; 0 if it has none
    option: float
    intrinsic: float  # the value of the best fixed schedule on today's forward curve
    extrinsic: float
    volume_error: float  # the part of `error` due to the contract's own grids; 0 if exact
    volume_steps: int
    method: AbstractMethod  # with its sizes filled in, so that `price` can repeat the result
    standard_error: float = 0.0  # by `LeastSquares`; `error` includes three times this

    def __str__(self) -> str:
        amounts = {
            name: getattr(self, name) for name in ("swap", "option", "intrinsic", "extrinsic")
        }
        decimals = min(max(6 - math.floor(math.log10(abs(self.premium) or 1.0)), 2), 10)
        lines = [f"{'premium':<11}{self.premium:>18,.{decimals}f} ± {self.error:,.{decimals}f}"]
        lines += [f"  {name:<9}{amount:>z18,.{decimals}f}" for name, amount in amounts.items()]
        if self.standard_error:
            lines[0] += f" (standard error {self.standard_error:,.{decimals}f})"
        return "\n".join(lines)


@reporting
def value(
    contract: AbstractContract,
    model: AbstractModel,
    market: Market,
    *,
    method: AbstractMethod | None = None,
    tolerance: float | None = None,
    progress: bool | None = None,
) -> Valuation:
    """The premium of `price`, with its parts and an estimate of its error.

    On a tree, that comes from two coarser or finer trees. By `LeastSquares`, it is three standard
    errors, and the gap to a policy that has learnt on a quarter of the paths.

    Args:
        tolerance: the largest acceptable error, relative to the premium. The tree or the paths,
            and any volume grid, grow until the estimate meets it.
    """
    if is_traced((contract, model, market)):
        raise InputError("value: reports plain numbers, so use price() inside jit, vmap or grad")
    if tolerance is not None:
        if (given := host_floats("tolerance", tolerance)).ndim:
            raise InputError(f"tolerance: expected one number, got shape {given.shape}")
        tolerance = float(given)
        require_at_least("tolerance", tolerance, 0.0, strict=True)

    def with_method(method: AbstractMethod | None, terms: AbstractTerms) -> Problem:
        return make_problem(contract, model, market, method, terms=terms)

    def if_it_fits(method: AbstractMethod, terms: AbstractTerms) -> Problem | None:
        try:
            return make_problem(contract, model, market, method, terms=terms, task=VALUE)
        except TooLargeError:
            return None

    problem = make_problem(contract, model, market, method, task=VALUE)
    terms = terms_for(contract, model, method)
    for _ in range(MAX_REFINEMENTS + 1):
        announce_task(VALUE, problem, terms, progress)
        first, second = problem.method.probes()
        coarse = with_method(first, terms)
        fine = None if second is problem.method else if_it_fits(second, terms)
        # One price can test both the second tree and a grid. A tolerance needs them apart, to know
        # which to refine.
        shared = fine.method if fine and tolerance is None and probes(terms) else None
        problems = [problem, coarse] + ([fine] if fine and not shared else [])
        # Most of a first call is compilation, and that of the intrinsic value runs beside it.
        tasks: list[Callable[[], PyTree]] = [functools.partial(estimate_of, p) for p in problems]
        tasks.insert(1, functools.partial(_certain_parts, problem, contract))
        found = list(in_threads(operator.call, tasks, problem.threads))
        swap, intrinsic, turnover = found.pop(1)
        premium, *trees = (float(one.premium) for one in found)
        noise = float(found[0].standard_error or 0.0)
        if not math.isfinite(premium):
            raise InputError(
                "model: the premium is not finite; a parameter is out of range, or prices overflow"
            )
        rounding = 8 * float(jnp.finfo(jnp.result_type(float)).eps) * turnover
        tree_error = problem.method.error(premium, trees[0], premium if shared else trees[-1])
        tree_error += STANDARD_ERRORS * noise
        volume_error = grid_error(problem, terms, premium, shared)
        error = tree_error + volume_error + rounding
        allowed = math.inf if tolerance is None else tolerance * max(abs(premium), 1e-6 * turnover)
        steps, finer = lay_out(terms).steps, None
        if error <= allowed:
            split = swap, premium - swap, intrinsic, premium - intrinsic
            return Valuation(premium, error, *split, volume_error, steps, problem.method, noise)
        if volume_error > tree_error and (refined := terms.finer()) is not None:
            terms = refined
            finer = if_it_fits(problem.method, terms)
        elif rounding < allowed and not isinstance(model, Paths):
            finer = if_it_fits(problem.method.scaled(GROWTH), terms)
        if finer is None:
            break
        problem = finer
    raise TooLargeError(
        f"tolerance: {tolerance:g} is out of reach in {jnp.result_type(float)} within the size "
        f"limits; the best found was {premium:.10g} ± {error:.2g}"
    )


def grid_error(
    problem: Problem,
    terms: AbstractTerms,
    premium: float | None = None,
    tree: AbstractMethod | None = None,
) -> float:
    """A cautious estimate of what the contract's own grids change in a premium.

    With a `tree`, the first probe is priced on it, and so tests that tree as well. A `premium` by
    least squares is what a policy earns, and is compared with other policies where that matters.
    """
    if problem.is_sampled and (premium is None or not terms.policy_errs_most):
        problem, premium = problem.on_grid(), None
    error, method = 0.0, tree or problem.method
    for lattices in probes(terms):
        premium, others = float(premium_of(problem)) if premium is None else premium, []
        for lattice in lattices:
            lattice = padded_like(lattice, problem.lattice)
            if (holder := problem.lattice.holder) is not None:
                dynamics = lattice.rule.on(0)
                assert isinstance(dynamics, AbstractDynamics)
                lattice = lattice._replace(holder=holder._replace(dynamics=dynamics))
            others.append(problem._replace(lattice=lattice, method=method))
            method = problem.method
        found = [x for x in in_threads(_if_feasible, others, problem.threads) if x is not None]
        if not found:
            raise InputError(
                "volume_steps: the grids that check this one cannot meet the terms, so its error "
                "is unknown and may be large. Raise volume_steps"
            )
        error += terms.caution * max(abs(premium - probe) for probe in found)
    return error


def _if_feasible(problem: Problem) -> float | None:
    try:
        return float(premium_of(problem))
    except CoarseGridError:
        return None


def _certain_parts(problem: Problem, contract: AbstractContract) -> tuple[float, float, float]:
    """The swap, the intrinsic value, and the size of the sums that rounding acts on."""
    intrinsic, unit_values, unit_sizes = map(np.asarray, summed(_on_forwards, problem.on_grid()))
    most = np.abs(contract.volume_range).max(axis=0)
    most *= contract.turnover / (most.sum() or 1.0)
    swap, turnover = (
        float(x[contract.stages] @ volume) / len(problem.split())  # each part adds its own
        for x, volume in ((unit_values, contract.firm_volume), (unit_sizes, most))
    )
    return swap, float(intrinsic), turnover


def _sample_means(problem: Problem, method: LeastSquares) -> tuple[PerDate, PerDate]:
    """The means of the payoff and of the price, over all of a user's paths or a simulation."""
    model, cash, forward = problem.model, problem.cash, problem.prices.forward
    batch = lesson(model, method)
    if isinstance(model, Paths):
        batch = batch._replace(rows=jnp.arange(model.count))
    payoffs = on_paths(model, cash, forward, batch.paths(model, cash))
    return payoffs.net.mean(axis=1), forward if payoffs.spot is None else payoffs.spot.mean(axis=1)


@eqx.filter_jit
def _on_forwards(problem: Problem) -> tuple[Float[Array, "..."], ...]:
    """The intrinsic value; and on each date, what a unit earns and the prices that make that up."""
    model, cash, prices, lattice, method = problem
    forward, discount = Curves.of(prices, cash)
    strike = mean_strikes(cash, forward)
    mean, spot = forward - strike, forward
    if isinstance(method, LeastSquares) and not isinstance(model, AbstractFactorModel):
        mean, spot = _sample_means(problem, method)
    elif not isinstance(model, AbstractFactorModel):
        tree = method.combination(model)[-1][1].build(model, cash.times)
        mean, spot = (tree.mean_payoffs(forward, x) for x in (strike, 0 * strike))
    payoffs = certain(cash, mean, spot, strike)
    return (
        chain_premium(certain_chain(len(mean), mean.dtype), payoffs, discount, cash, lattice),
        cash.tariff.sign * discount * mean,
        jnp.abs(mean) + jnp.abs(forward) + jnp.abs(strike),
    )
