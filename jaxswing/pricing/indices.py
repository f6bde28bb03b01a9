"""The index of a `Fixing`, on paths and at nodes. This all runs compiled.

An index is its mean plus its *surprise*. On a stage, that is what earlier stages have observed,
the *memory*, plus the expectation of what is still to be observed.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxswing.contracts.cash import Cash, PerDate
from jaxswing.contracts.strikes import Readings, Strikes
from jaxswing.models.base import AbstractFactorModel, Multipliers, Scalar, States

# Readings are taken together until they have this many legs.
LEGS_AT_ONCE = 32

Memory = Float[Array, "*dates indices count"]
PerLeg = Float[Array, " legs"]
Paths = Float[Array, "dates paths dim"]
# The multipliers of some deliveries' forwards, as seen on one stage, at each node or path.
Seen = Callable[[PerLeg], Multipliers]


class Terms(NamedTuple):
    """The legs of one reading. Each adds its amount times the surprise of its multiplier."""

    deliveries: PerLeg
    amounts: PerLeg
    weights: PerLeg


def plan_of(cash: Cash) -> Strikes:
    assert cash.fixing is not None
    return cash.fixing


def group_means(cash: Cash, prices: Float[Array, "legs ..."]) -> Float[Array, "dates ..."]:
    """For each stage, the weighted sum over the legs of its index."""
    plan = plan_of(cash)
    weighted = prices * plan.legs.weight.reshape(-1, *(1,) * (prices.ndim - 1))
    return jax.ops.segment_sum(weighted, plan.legs.group, len(plan.group))[plan.group]


def mean_strikes(cash: Cash, forward: PerDate) -> PerDate:
    if cash.fixing is None:
        return cash.strike
    index = cash.fixing.known + group_means(cash, _legs(cash, forward)[1])
    return cash.slope * index + cash.strike


def terms_of(model: AbstractFactorModel, cash: Cash, forward: PerDate, readings: Readings) -> Terms:
    """The terms of one reading, or with a first axis, of several."""
    plan, (deliveries, prices) = plan_of(cash), _legs(cash, forward)
    first, stop, share = (x[..., None] for x in readings[1:])
    legs = first + plan.members.reshape(*(1,) * (first.ndim - 1), -1)
    inside, legs = legs < stop, jnp.maximum(jnp.minimum(legs, stop - 1), first)
    weights = jnp.where(inside, share * plan.legs.weight[legs], 0.0)
    return Terms(deliveries[legs], weights * (prices[legs] + model.shift), weights)


def surprise(cash: Cash, terms: Terms, time: Scalar, seen: Seen) -> Float[Array, " count"]:
    """One reading, less its mean."""
    moves = _moves(cash, seen(jnp.maximum(terms.deliveries, time)))
    return (terms.amounts[:, None] * moves).sum(axis=0)


def at_states(
    model: AbstractFactorModel, cash: Cash, terms: Terms, time: Scalar, states: States
) -> Float[Array, " count"]:
    """`surprise`, at some states of the model."""
    multipliers = jax.vmap(model.multipliers, (None, None, 0), out_axes=1)
    return surprise(cash, terms, time, lambda deliveries: multipliers(time, states, deliveries))


def still_ahead(
    model: AbstractFactorModel,
    cash: Cash,
    forward: PerDate,
    read: Callable[..., Float[Array, " count"]],
    by_stage: Array,
) -> Float[Array, "dates count"] | float:
    """Each stage's `read(terms, time, by_stage)` of what its index has yet to observe."""
    if (ahead := plan_of(cash).ahead) is None:
        return 0.0

    def from_legs(reading: Readings, *own: Array) -> Array:
        return read(terms_of(model, cash, forward, reading), *own)

    stages = ahead, cash.decided, by_stage
    none = jnp.zeros_like(jax.eval_shape(from_legs, *jax.tree.map(lambda x: x[0], stages)))

    @jax.checkpoint
    def one_stage(stage: tuple[Readings, Array, Array]) -> Array:
        return jax.lax.cond(stage[0].share > 0, from_legs, lambda *_: none, *stage)

    return jax.lax.map(one_stage, stages)


def readings_on(
    model: AbstractFactorModel, cash: Cash, forward: PerDate, paths: Paths
) -> Float[Array, "readings paths"]:
    """The surprises that stages observe for later ones."""
    plan = plan_of(cash)

    @jax.checkpoint
    def read(reading: tuple[Terms, Scalar, States]) -> Float[Array, " paths"]:
        return at_states(model, cash, *reading)

    terms, stages = terms_of(model, cash, forward, plan.observed), plan.observed.stage
    size = max(LEGS_AT_ONCE // len(plan.members), 1)
    return jax.lax.map(read, (terms, cash.decided[stages], paths[stages]), batch_size=size)


def expected_on(
    model: AbstractFactorModel,
    cash: Cash,
    forward: PerDate,
    stage: Int[Array, ""],
    states: States,
    readings: Float[Array, "readings paths"],
) -> Float[Array, "dates paths"]:
    """The surprise of the index of this stage and of every later one, as expected on this one."""
    plan, (deliveries, prices), time = plan_of(cash), _legs(cash, forward), cash.decided[stage]
    is_behind, first, stop = plan.observed.stage < stage, *plan.observed[1:3]
    share = jnp.where(is_behind, plan.observed.share, 0.0)
    read = jnp.zeros_like(prices).at[first].add(share).at[stop].add(-share, mode="drop").cumsum()
    seen = jax.vmap(model.multipliers, (None, None, 0), out_axes=1)
    moves = _moves(cash, seen(time, states, jnp.maximum(deliveries, time)))
    ahead = group_means(cash, ((plan.legs.coming - read) * (prices + model.shift))[:, None] * moves)
    behind = jnp.where(is_behind[:, None], readings, 0.0)
    return ahead + jax.ops.segment_sum(behind, plan.legs.group[first], len(ahead))[plan.group]


def memory_from(
    model: AbstractFactorModel, cash: Cash, forward: PerDate, prices: Float[Array, " readings"]
) -> Memory:
    """The memory on one path, on which the readings have observed these prices, or NaN."""
    terms = terms_of(model, cash, forward, plan_of(cash).observed)
    surprises = (terms.weights * (prices[:, None] + model.shift) - terms.amounts).sum(axis=1)
    return remembered(plan_of(cash), jnp.where(jnp.isnan(prices), 0.0, surprises)[:, None])


def remembered(plan: Strikes, surprises: Float[Array, "readings count"]) -> Memory:
    """The memory of each stage, from the surprises of the readings."""

    def add(total: Array, more: Array) -> tuple[Array, Array]:
        return total + more, total

    total, sums = jax.lax.scan(add, jnp.zeros_like(surprises[0]), surprises)
    sums = jnp.concatenate([sums, total[None]])
    by_group, rows = sums[plan.behind[..., 1]] - sums[plan.behind[..., 0]], plan.memory_rows
    later = by_group[:, rows - 1 :].sum(axis=1, keepdims=True)
    return jnp.concatenate([by_group[:, : rows - 1], later], axis=1)


def _moves(cash: Cash, multipliers: Multipliers) -> Array:
    """The multipliers of the commodity that is observed, less 1."""
    if cash.observed is None:
        return multipliers[0] - 1
    return jnp.where(plan_of(cash).legs.of_index, multipliers[1], multipliers[0]) - 1


def _legs(cash: Cash, forward: PerDate) -> tuple[PerLeg, PerLeg]:
    """The delivery of each leg, and today's forward for it."""
    if cash.observed is not None:
        return cash.observed
    stages = plan_of(cash).legs.stage
    return cash.times[stages], forward[stages]
