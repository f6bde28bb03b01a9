"""The premium and its first derivatives, from one reverse pass."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxswing.compiling import compiled
from jaxswing.contracts.base import AbstractContract
from jaxswing.contracts.cash import Cash
from jaxswing.market.market import Market, Prices
from jaxswing.models.base import AbstractModel
from jaxswing.pricing.padding import unpadded_model
from jaxswing.pricing.premium import premium
from jaxswing.pricing.problem import Problem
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


def gradient(problem: Problem) -> Gradient:
    """The reverse pass itself."""
    model, cash, prices, lattice, method = problem
    complete = method.derivative_obstacle(model) is None

    def moved_premium(moved: tuple[AbstractModel, Cash, Prices]) -> Scalar:
        if not complete:
            moved = model, moved[1]._replace(times=cash.times), moved[2]
        return premium(*moved, lattice, method)

    moved: PyTree = model if complete else None, *jax.tree.map(jnp.asarray, (cash, prices))
    return eqx.filter_value_and_grad(moved_premium)(moved)


_quick_to_compile, _quick_to_run = compiled(gradient, quickly=True), compiled(gradient)


def compiled_gradient(problem: Problem) -> Gradient:
    return (_quick_to_compile if problem.lattice.rule.compiles_quickly else _quick_to_run)(problem)


def in_own_shapes(
    found: Gradient, problem: Problem, contract: AbstractContract, market: Market
) -> FirstOrder:
    """The gradient of a padded problem, in the shapes of the caller's own inputs."""
    xp, cash = namespace(found), problem.cash
    value, (by_model, by_cash, by_prices) = jax.tree.map(xp.asarray, found)
    delta, strike = by_prices.forward[contract.stages], by_cash.strike[contract.stages]
    by_market, rate = market.pulled_back(contract.times, by_prices._replace(forward=delta))
    theta: AnyArray = None
    if by_model is not None:
        by_model = unpadded_model(by_model, problem.model)
        theta = -sum(
            xp.where(xp.asarray(times) > 0, folded(getattr(by_cash, name), len(times)), 0).sum()
            for name in ("times", "payment", "nomination")
            if (times := getattr(cash, name)) is not None
        )
    strike = strike if np.ndim(cash.strike) else strike.sum()
    if not cash.tariff.HAS_STRIKE:
        strike = xp.zeros_like(strike)  # its cash terms hold a 0 in the place of a strike
    first_order = FirstOrder(value, delta, rate, theta, by_model, by_market, strike)
    return jax.device_put(first_order) if xp is np else first_order
