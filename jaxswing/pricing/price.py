"""The premium of one contract."""

import functools

from jaxtyping import Array, Float

from jaxswing.compiling import compiled
from jaxswing.contracts.base import AbstractContract
from jaxswing.market.market import Market
from jaxswing.methods.base import AbstractMethod
from jaxswing.methods.least_squares.method import LeastSquares
from jaxswing.models.base import AbstractModel
from jaxswing.pricing.cost import PRICE
from jaxswing.pricing.discrete import guarded
from jaxswing.pricing.estimate import Estimate, estimate
from jaxswing.pricing.premium import premium
from jaxswing.pricing.problem import Problem, announce_task, make_problem, summed, terms_for
from jaxswing.progress import reporting


@reporting
def price(
    contract: AbstractContract,
    model: AbstractModel,
    market: Market,
    *,
    method: AbstractMethod | None = None,
    progress: bool | None = None,
) -> Float[Array, ""]:
    """The value today of the contract under its best exercise, in units of price × volume.

    It works under `jit`, `vmap`, `grad` and `jacfwd`. Traced input that is out of range gives
    NaN, where concrete input would raise. `value` adds an error estimate and takes a tolerance.

    Args:
        method: `ProductTree`, `LeastSquares`, `VoronoiTree`, or a tree from `build_tree`. The
            default is `ProductTree` if it takes the model, and else `LeastSquares`.
        progress: whether long work says what it is, and shows its progress. By default it does so
            once for the same work, through the logger "jaxswing".
    """
    problem = make_problem(contract, model, market, method)
    announce_task(PRICE, problem, terms_for(contract, model, method), progress)
    return guarded(premium_of(problem), problem)


def premium_of(problem: Problem) -> Float[Array, ""]:
    return estimate_of(problem).premium


def estimate_of(problem: Problem) -> Estimate:
    return summed(_by_least_squares if problem.is_sampled else _on_tree, problem)


@compiled
def _on_tree(problem: Problem) -> Estimate:
    return Estimate(premium(*problem), None)


@functools.partial(compiled, quickly=True)
def _by_least_squares(problem: Problem) -> Estimate:
    assert isinstance(problem.method, LeastSquares)
    return estimate(problem[:3], problem.lattice, problem.method)
