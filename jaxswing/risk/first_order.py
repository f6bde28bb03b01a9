"""The premium and its first derivatives, from one reverse pass."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxswing.compiling import compiled
from jaxswing.contracts.base import AbstractContract
from jaxswing.contracts.cash import Cash
from jaxswing.market.market import Deltas, Market, Prices
from jaxswing.methods.least_squares.method import LeastSquares
from jaxswing.models.base import AbstractModel
from jaxswing.pricing.discrete import Moved
from jaxswing.pricing.estimate import batch_means, earned
from jaxswing.pricing.padding import unpadded_model
from jaxswing.pricing.premium import premium
from jaxswing.pricing.problem import Problem, summed
from jaxswing.pricing.sampling import Batch, Inputs
from jaxswing.pricing.strategy import LearntStrategy
from jaxswing.shapes import AnyArray, folded, namespace

Scalar = Float[Array, ""]
PerDate = Float[Array, " dates"]
# The premium of a padded problem, and its derivatives in the model, the cash terms and the prices.
Gradient = tuple[Scalar, tuple[AbstractModel | None, Cash, Prices]]


class FirstOrder(eqx.Module):
    """What one reverse pass gives. `model` and `theta` are None where a method lacks them."""

    premium: Scalar
    delta: PerDate
    rate: Scalar
    theta: Scalar | None
    model: AbstractModel | None
    market: Market
    strike: Float[Array, "..."]
    observed: Float[Array, " points"] | None = None  # deltas at the schedule's `points`


def gradient(problem: Problem) -> Gradient:
    """The reverse pass itself. By least squares, the result has a first axis of batches."""
    model, cash, prices, lattice, method = problem
    complete = method.derivative_obstacle(model) is None

    def slopes(function: Callable[[Inputs], Scalar]) -> Gradient:
        def at(moved: Inputs) -> Scalar:
            if not complete:
                moved = model, moved[1]._replace(times=cash.times), moved[2]
            return function(moved)

        moved: PyTree = model if complete else None, *jax.tree.map(jnp.asarray, (cash, prices))
        return eqx.filter_value_and_grad(at)(moved)

    if not isinstance(method, LeastSquares):
        return slopes(lambda moved: premium(*moved, lattice, method))

    def sums(strategy: LearntStrategy, batch: Batch) -> Gradient:
        return slopes(lambda moved: earned(strategy, batch, moved).total.sum())

    return batch_means(problem[:3], lattice, method, sums)


_quick_to_compile, _quick_to_run = compiled(gradient, quickly=True), compiled(gradient)


def gradient_of(problem: Problem) -> tuple[Gradient, Gradient | None]:
    """The gradient; and by least squares, those of the batches whose mean it is."""
    quickly = problem.is_sampled or problem.lattice.rule.compiles_quickly
    found = summed(_quick_to_compile if quickly else _quick_to_run, problem)
    if not problem.is_sampled:
        return found, None
    found = jax.tree.map(namespace(found).asarray, found)
    return jax.tree.map(lambda x: x.mean(axis=0), found), found


def without_discrete(found: PyTree, flags: Moved | None) -> PyTree:
    """A gradient, with NaN for the inputs that move a discrete draw."""
    if found is None or flags is None:
        return found
    xp, (value, (model, cash, prices)) = namespace(found, flags), found

    def spoiled(slope: AnyArray, flag: AnyArray) -> AnyArray:
        return xp.where(flag, xp.nan, slope)

    cash = cash._replace(
        times=spoiled(cash.times, flags.times), strike=spoiled(cash.strike, flags.strike)
    )
    prices = prices._replace(forward=spoiled(prices.forward, flags.forward))
    return value, (jax.tree.map(spoiled, model, flags.model), cash, prices)


def by_point(found: Gradient, contract: AbstractContract) -> AnyArray:
    """The deltas of the contract's dates, and then those of its schedule's `points`."""
    xp, (_, (_, by_cash, by_prices)) = namespace(found), found
    delta = xp.asarray(by_prices.forward)[contract.stages]
    if (points := contract.observed_points) is None:
        return delta
    assert by_cash.observed is not None
    legs, count = folded(by_cash.observed.forward, len(points.of_legs)), len(points.times)
    sums: AnyArray
    if xp is np:
        sums = np.bincount(points.of_legs, legs, len(delta) + count).astype(delta.dtype)
    else:
        sums = jax.ops.segment_sum(legs, points.of_legs, len(delta) + count)
    return sums + xp.pad(delta, (0, count))


def in_own_shapes(
    found: Gradient, problem: Problem, contract: AbstractContract, market: Market
) -> FirstOrder:
    """The gradient of a padded problem, in the shapes of the caller's own inputs."""
    xp, cash = namespace(found), problem.cash
    value, (by_model, by_cash, by_prices) = jax.tree.map(xp.asarray, found)
    delta, strike = by_prices.forward[contract.stages], by_cash.strike[contract.stages]
    curves, observed = [], None
    if (points := contract.observed_points) is not None:
        delta, observed = xp.split(by_point(found, contract), [len(delta)])
        curves.append(Deltas(points.field, points.times, observed))
    curves.append(Deltas("forward", contract.times, delta))
    by_market, rate = market.pulled_back(curves, by_prices.rate)
    theta: AnyArray = None
    if by_model is not None:
        by_model = unpadded_model(by_model, problem.model)
        theta = -sum(
            xp.where(xp.asarray(times) > 0, folded(slopes, len(times)), 0).sum()
            for times, slopes in zip(cash.clocks, by_cash.clocks, strict=True)
        )
    strike = strike if np.ndim(contract.cash_terms.strike) else strike.sum()
    if not cash.tariff.HAS_STRIKE:
        strike = xp.zeros_like(strike)  # its cash terms hold a 0 in the place of a strike
    first_order = FirstOrder(value, delta, rate, theta, by_model, by_market, strike, observed)
    return jax.device_put(first_order) if xp is np else first_order
