"""Second derivatives in the forwards, from gradients on both sides of them.

The premium ripples from node to node of a tree, which a second derivative would magnify. So the
forwards move far enough to carry the boundary between two decisions across a cell.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxswing.contracts.base import AbstractContract
from jaxswing.models.base import AbstractFactorModel, AbstractModel
from jaxswing.pricing.problem import Problem
from jaxswing.risk.first_order import PerDate, Scalar, by_point, gradient_of
from jaxswing.shapes import AnyArray, lengthened, namespace

# About a cell, in standard deviations of the price. A tree with a plain maximum needs more, as a
# share of the price itself.
DEVIATIONS, SHARE = 0.09, 0.02
# A two-way contract's spreads move by this many of those bumps, but by no more than this
# share of themselves.
SPREAD_BUMPS, SPREAD_SHARE = 2.0, 0.25

Direction = Float[np.ndarray, " points"]  # the dates, and then what an index observes on others


class Side(NamedTuple):
    """The results with the forwards moved one way."""

    shift: AnyArray
    premium: AnyArray
    delta: AnyArray


def gamma(problem: Problem, contract: AbstractContract, premium: Scalar) -> AnyArray:
    """The second derivative for the same shift of every forward."""
    points = contract.observed_points
    every = np.ones(contract.terms.dates)
    if points is not None:
        every = np.append(every, np.full(len(points.times), points.field == "forward"))
    if not contract.two_way:
        return (
            delta_change(problem, contract, every) * every.astype(problem.cash.times.dtype)
        ).sum()
    # With trades both ways, gamma is a small difference of large terms. Premiums ripple less.
    bump, up, down = _sides(problem, contract, every)
    premium = namespace(premium).asarray(premium)
    return ((up.premium - premium) / up.shift - (down.premium - premium) / down.shift) / bump


def delta_change(problem: Problem, contract: AbstractContract, direction: Direction) -> AnyArray:
    """The slope of every delta as the forwards move along `direction`."""
    bump, up, down = _sides(problem, contract, direction)
    return (up.delta - down.delta) / (2 * bump)


def _sides(
    problem: Problem, contract: AbstractContract, direction: Direction
) -> tuple[AnyArray, Side, Side]:
    xp, stages = namespace(problem), contract.stages
    model, cash, prices, _, method = problem.padded()
    by_stage: AnyArray = np.zeros(len(cash.times), cash.times.dtype)
    own, others = np.split(direction.astype(by_stage.dtype), [len(stages)])
    # A bucket of observed prices alone has no spread of its own, so it takes the dates' bump.
    by_stage[stages] = own if own.any() else 1.0
    cancels = contract.two_way and bool(own.all())
    found = _bump(model, cash.times, prices.forward, by_stage, method.smooth, cancels)
    bump, share, moves = map(xp.asarray, found)
    moves = moves * float(own.any())

    def side(sign: int) -> Side:
        # The value of spreads, per unit of the price level, is smooth in 1 / level. These two
        # shifts are equal steps in that.
        shift = sign * bump / (1 - sign * share)
        forward = xp.asarray(problem.prices.forward) + shift * moves[: stages[-1] + 1]
        moved = problem._replace(prices=problem.prices._replace(forward=forward))
        if (observed := problem.cash.observed) is not None:
            assert contract.schedule is not None and contract.schedule.points is not None
            legs = xp.concatenate([moves[stages], others])[contract.schedule.points.of_legs]
            forward = observed.forward + shift * lengthened(legs, len(observed.forward))
            cash = problem.cash._replace(observed=observed._replace(forward=forward))
            moved = moved._replace(cash=cash)
        found = gradient_of(moved)[0]
        return Side(shift, xp.asarray(found[0]), by_point(found, contract))

    return bump, side(1), side(-1)


@eqx.filter_jit
def _bump(
    model: AbstractModel,
    times: PerDate,
    forward: PerDate,
    direction: PerDate,
    smooth: bool,
    cancels: bool,
) -> tuple[Scalar, Scalar, PerDate]:
    """How far to move the forwards, that as a share of the price level, and which of them."""
    price, moving = jnp.abs(forward + getattr(model, "shift", 0.0)), direction
    bump = SHARE * jnp.mean(price)
    if smooth and isinstance(model, AbstractFactorModel):
        deviation = jnp.sqrt(jax.vmap(model.spread_variance)(times))
        # A price that is certain, such as today's, has a kink and no curvature.
        moving = jnp.where(deviation > 0, direction, 0)
        spread = DEVIATIONS * price * jnp.where(deviation > 0, jnp.minimum(deviation, 1), 1)
        # The harmonic mean, because the dates of least spread have the most gamma.
        mean = moving.sum() / jnp.where(moving.any(), (moving / spread).sum(), 1)
        bump = jnp.where(moving.any(), jnp.minimum(mean, price.min() / 2), 1)
    if not cancels:
        return bump, jnp.zeros_like(bump), moving
    # Scaling every price changes no decision on spreads. A shift acts only through the prices'
    # ratios, so it has to be longer. Today's price moves too, or its spreads would dominate.
    level = direction.sum() / (direction / price).sum()
    longer = SPREAD_BUMPS * bump / (1 - price.min() / price.max())
    longer = jnp.minimum(longer, jnp.minimum(SPREAD_SHARE * level, price.min() / 2))
    # A price at or near 0 leaves no room for that.
    room = longer > bump
    share = jnp.where(room, longer / level, 0)
    return jnp.where(room, longer, bump), share, jnp.where(moving.any(), direction, 0)
