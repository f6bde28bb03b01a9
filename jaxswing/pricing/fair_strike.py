"""The strike at which a contract is worth a given premium.

The premium is convex in an amount added to every strike, because each policy's value is linear in
it. A secant search therefore needs a few prices and no gradient.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxswing.aliases import Number
from jaxswing.checks import floats, is_traced, nan_unless, on_device
from jaxswing.contracts.base import AbstractContract
from jaxswing.errors import InputError
from jaxswing.market.market import Market
from jaxswing.methods.base import AbstractMethod
from jaxswing.models.base import AbstractModel
from jaxswing.models.paths import Paths
from jaxswing.numerics import held
from jaxswing.pricing.cost import Task
from jaxswing.pricing.discrete import guarded
from jaxswing.pricing.price import premium_of
from jaxswing.pricing.problem import Problem, announce_task, make_problem, terms_for
from jaxswing.progress import reporting
from jaxswing.shapes import AnyArray, namespace

SEARCH = Task("a fair strike", 6.0)
MAX_PRICES = 40
# The search stops at a step of this share of the price level. By least squares, the premium jumps
# a little whenever a path changes its mind.
STEP, SAMPLED_STEP = 1e-8, 1e-5
# The longest step, and how far out a second solution is sought, in multiples of the price level.
LONGEST, FAR = 4.0, 100.0
# Below this share of the greatest volume, a slope is taken for 0.
FLAT = 1e-6


class Search(NamedTuple):
    """The two latest shifts of the strike that were priced, and the next."""

    shifts: AnyArray
    misses: AnyArray  # the premium less its target, at the first two
    slope: AnyArray
    prices: AnyArray  # how many have been worked out


@reporting
def fair_strike(
    contract: AbstractContract,
    model: AbstractModel,
    market: Market,
    premium: Number = 0.0,
    *,
    method: AbstractMethod | None = None,
    progress: bool | None = None,
) -> Float[Array, ""]:
    """The strike at which the contract is worth `premium` to its holder.

    For a `Fixing` it is the spread, and for strikes or spreads by date, the amount to add to each.
    It works under `jit`, `vmap` and `grad`, where a premium that no strike gives is NaN.
    """
    problem = make_problem(contract, model, market, method, task=SEARCH)
    if not problem.cash.tariff.HAS_STRIKE:
        raise InputError(f"fair_strike: a {type(contract).__name__} has no strike; bid its premium")
    if isinstance(model, Paths) and model.strike is not None:
        raise InputError("fair_strike: these Paths bring their own strikes")
    announce_task(SEARCH, problem, terms_for(contract, model, method), progress)
    target, own = floats("premium", premium, max_ndim=0), contract.cash_terms.strike
    if not is_traced((problem, target)):
        shift, is_found = _root(problem, contract, np.asarray(target))
        found = shift + (0.0 if np.ndim(own) else np.asarray(own))
        if not is_found:
            raise InputError(
                f"premium: no one strike makes the contract worth {float(target):.10g}. A holder "
                "who need take nothing never loses, so ask for a premium above that of doing "
                "nothing; and one who trades both ways may have two such strikes"
            )
        if not contract.allows_strike(np.asarray(own) + shift):
            raise InputError(
                f"premium: {float(target):.10g} needs a strike below 0, and a shortfall pays a "
                "share of the strike"
            )
        return on_device(found)
    shift, is_found = _root(held(problem), contract, held(target))
    slope = jax.grad(lambda x: premium_of(_shifted(held(problem), x)))(shift)
    # One Newton step of length 0 carries the derivatives of the implicit function.
    moved = _shifted(problem, shift)
    miss = guarded(premium_of(moved), moved) - target
    shift -= (miss - held(miss)) / slope
    is_found &= contract.allows_strike(own + shift)
    return nan_unless(is_found, shift + (0.0 if np.ndim(own) else own))


def _shifted(problem: Problem, shift: AnyArray) -> Problem:
    strike = namespace(problem.cash.strike, shift).asarray(problem.cash.strike) + shift
    return problem._replace(cash=problem.cash._replace(strike=strike))


def _root(
    problem: Problem, contract: AbstractContract, target: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """The amount to add to the strikes, and whether it is the only one that gives the target."""
    xp, dtype = namespace(problem, target), problem.cash.times.dtype
    forward, strike = xp.asarray(problem.prices.forward), xp.asarray(problem.cash.strike)
    level = xp.abs(forward).mean() + xp.abs(strike).mean() + float(np.finfo(dtype).tiny) ** 0.25
    most, side = contract.turnover, xp.asarray(problem.cash.tariff.sign, dtype)
    least = max(SAMPLED_STEP if problem.is_sampled else STEP, 10 * float(np.finfo(dtype).eps))

    def miss_at(shift: AnyArray) -> AnyArray:
        return xp.asarray(premium_of(_shifted(problem, shift))) - target

    def is_open(search: Search) -> AnyArray:
        is_moving = xp.abs(search.shifts[2] - search.shifts[1]) > least * level
        return is_moving & (xp.abs(search.slope) > FLAT * most) & (search.prices < MAX_PRICES)

    def step(search: Search) -> Search:
        (first, second, now), (earlier, later) = search.shifts, search.misses
        miss = miss_at(now)
        slope = xp.where(search.prices > 0, (miss - later) / (now - second), search.slope)
        # With three prices, the slope is that of their parabola, halfway to the secant's root.
        bend = (slope - (later - earlier) / (second - first)) / (now - first)
        safe = xp.where(slope == 0, 1.0, slope)
        bent = slope + bend * (now - second - miss / safe)
        is_better = (search.prices > 1) & (bent / safe > 0.5) & (bent / safe < 2)
        move = xp.clip(miss / xp.where(is_better, bent, safe), -LONGEST * level, LONGEST * level)
        shifts = xp.stack([second, now, now - move])
        return Search(shifts, xp.stack([later, miss]), slope, search.prices + 1)

    # A plain strike starts at the money, so the contract's own may be a mere placeholder.
    is_plain = problem.cash.fixing is None and not problem.cash.tariff.READS_SPOT
    start = (forward - strike).mean() if is_plain else 0 * level
    shifts = xp.stack([start - 2 * level, start - level, start])
    first = Search(shifts, 0 * shifts[:2], -side * most / 2, np.zeros((), np.int32))
    found = _loop(is_open, step, first)
    # A flat premium may be the target itself, but then it is so at many strikes.
    is_found = (xp.abs(found.slope) > FLAT * most) & (found.prices < MAX_PRICES)
    if contract.pays_strike_both_ways:
        is_found &= miss_at(start + FAR * level) * miss_at(start - FAR * level) < 0
    return found.shifts[2], is_found


def _loop(
    is_open: Callable[[Search], AnyArray], step: Callable[[Search], Search], search: Search
) -> Search:
    """A loop of Python's on plain numbers, so that the program of `price` serves."""
    search = step(search)
    if is_traced(search):
        return jax.lax.while_loop(is_open, step, jax.tree.map(jnp.asarray, search))
    while is_open(search):
        search = step(search)
    if not np.isfinite(search.misses).all():
        raise InputError("model: the premium is not finite; prices overflow")
    return search
