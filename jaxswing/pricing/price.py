"""The premium of one contract."""

from jaxtyping import Array, Float

from jaxswing.compiling import compiled
from jaxswing.contracts.base import AbstractContract
from jaxswing.market.market import Market
from jaxswing.methods.base import AbstractMethod
from jaxswing.models.base import AbstractModel
from jaxswing.pricing.cost import PRICE
from jaxswing.pricing.premium import premium
from jaxswing.pricing.problem import Problem, announce_task, make_problem, summed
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
        method: `ProductTree` (the default), `VoronoiTree`, or a tree from `build_tree`.
        progress: whether long work says what it is, and shows its progress. By default it does so
            once for the same work, through the logger "jaxswing".
    """
    problem = make_problem(contract, model, market, method)
    announce_task(PRICE, problem, contract.stage_terms, progress)
    return premium_of(problem)


def premium_of(problem: Problem) -> Float[Array, ""]:
    return summed(_premium, problem)


@compiled
def _premium(problem: Problem) -> Float[Array, ""]:
    return premium(*problem)
