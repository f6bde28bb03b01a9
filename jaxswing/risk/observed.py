"""What a user tells a policy of the market on a date, checked against the model."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxswing.aliases import Matrix, Number, Numbers, ObservedPrices
from jaxswing.checks import host_floats, require
from jaxswing.contracts.base import AbstractContract, Amounts, Stages
from jaxswing.contracts.fixing import read_quotes
from jaxswing.errors import InputError
from jaxswing.market.curve import ForwardCurve
from jaxswing.models.base import AbstractFactorModel
from jaxswing.models.paths import Paths
from jaxswing.pricing.indices import Memory, mean_strikes, memory_from
from jaxswing.pricing.strategy import AbstractStrategy
from jaxswing.risk.factors import require_factors
from jaxswing.shapes import lengthened

Rows = Float[np.ndarray, "... dim"]


class Quoted(NamedTuple):
    """The arguments of `Policy.decide` that describe the market."""

    spot: Numbers | None
    state: Matrix | None
    strike: Numbers | None
    features: Matrix | None
    observed: ObservedPrices | None
    curve: ForwardCurve | Numbers | None = None
    index_price: Number | None = None


def seen_in(
    strategy: AbstractStrategy, contract: AbstractContract, date: int, quoted: Quoted
) -> tuple[Rows, list[Amounts], bool]:
    """Spot prices or states, along a last axis; the rows of the memory; and if they are prices."""
    model, stage, (spot, state, _, features, *_) = strategy.model, contract.stages[date], quoted
    if (spot is None) == (state is None):
        raise InputError("spot: give either spot= or state=, or else curve=")
    if isinstance(model, Paths) and spot is not None and quoted.observed is None:
        return _own_state(model, quoted), [np.zeros(())], False
    if features is not None:
        raise InputError("features: only Paths have them, and they go with spot=")
    if state is None:
        seen = _spot(strategy, stage, host_floats("spot", spot))[..., None]
    else:
        seen = _with_last_axis("state", host_floats("state", state), model.dim)
        if quoted.curve is None:
            require_factors("state", strategy, seen.reshape(-1, 1, model.dim), stage)
    return seen, _memory(strategy, contract, date, quoted), state is None


def memory_of_strikes(
    strategy: AbstractStrategy, stages: Stages, strike: Numbers | None
) -> list[Amounts]:
    """The memory if these stages have this strike. What it leaves open is as expected."""
    plan, given = strategy.cash.fixing, host_floats("strike", 0.0 if strike is None else strike)
    if plan is None:
        return [0 * given]
    mean, slope, held = (
        np.asarray(x)[stages] for x in (_means(strategy), strategy.cash.slope, plan.held)
    )
    return [
        np.where(held & (strike is not None), (given - mean) / slope, 0.0),
        *np.zeros(plan.memory_rows - 1),
    ]


def _memory(
    strategy: AbstractStrategy, contract: AbstractContract, date: int, quoted: Quoted
) -> list[Amounts]:
    plan, schedule, stage = strategy.cash.fixing, contract.schedule, contract.stages[date]
    strike, name = quoted.strike, contract.calendar.name(date)
    if (
        schedule is not None
        and plan is not None
        and (schedule.tree_obstacle or quoted.observed is not None)
    ):
        if strike is not None:
            cause = (
                "observed= sets it"
                if quoted.observed is not None
                else "it says too little of this index"
            )
            raise InputError(f"strike: not wanted, because {cause}; give observed= alone")
        prices = schedule.observed_before(date, read_quotes(quoted.observed), contract.calendar)
        prices = lengthened(np.append(prices, np.nan), len(plan.observed.stage) + 1)[:-1]
        return list(np.asarray(_memory_from(strategy, prices))[stage, :, 0])
    if quoted.observed is not None:
        raise InputError("observed: the contract's strike is no Fixing")
    held = plan is not None and bool(np.asarray(plan.held)[stage])
    if held == (strike is None):
        reason = "needed, because an earlier" if held else "not wanted, because no future"
        raise InputError(f"strike: {reason} fixing sets it before the decision for {name}")
    return memory_of_strikes(strategy, stage, strike)


@eqx.filter_jit
def _means(strategy: AbstractStrategy) -> Array:
    return mean_strikes(strategy.cash, strategy.curves.forward)


@eqx.filter_jit
def _memory_from(strategy: AbstractStrategy, prices: Amounts) -> Memory:
    assert isinstance(strategy.model, AbstractFactorModel)
    return memory_from(strategy.model, strategy.cash, strategy.curves.forward, jnp.asarray(prices))


def require_spot(field: str, strategy: AbstractStrategy) -> None:
    if not isinstance(strategy.model, AbstractFactorModel) and strategy.likely is None:
        raise InputError(
            f"{field}: expected a factor model, or LeastSquares on a model with a spot price (for "
            f"other models, use decide with state=), got {type(strategy.model).__name__}"
        )


def _spot(
    strategy: AbstractStrategy, stage: int, spot: Float[np.ndarray, "..."]
) -> Float[np.ndarray, "..."]:
    require_spot("spot", strategy)
    if not isinstance(model := strategy.model, AbstractFactorModel):
        assert strategy.likely is not None
        if not np.asarray(strategy.likely.is_exact)[stage]:
            raise InputError("spot: one price does not fix the process's state; give it as state=")
        return spot
    if model.dim > 1 and np.asarray(strategy.cash.decided)[stage] > 0:
        raise InputError(
            f"spot: one price does not fix the {model.dim} factors; add the forward curve as "
            "curve=, or give them as state="
        )
    require("spot", spot, spot > -float(model.shift), f"must be above {0.0 - float(model.shift):g}")
    return spot


def _own_state(model: Paths, quoted: Quoted) -> Rows:
    parts = [host_floats("spot", quoted.spot)[..., None]]
    for field in ("strike", "features"):
        given, paths = getattr(quoted, field), getattr(model, field)
        if (given is None) != (paths is None):
            reason = "needed, because the" if given is None else "not wanted, because no such"
            raise InputError(f"{field}: {reason} paths were used to learn the policy")
        if given is not None:
            numbers = host_floats(field, given)
            is_table = paths.ndim == 3 and paths.shape[2] > 1
            parts.append(
                _with_last_axis(field, numbers, paths.shape[2]) if is_table else numbers[..., None]
            )
    try:
        shape = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
    except ValueError:
        raise InputError("spot: its shape and those of strike and features differ") from None
    return np.concatenate([np.broadcast_to(x, (*shape, x.shape[-1])) for x in parts], axis=-1)


def _with_last_axis(field: str, given: Float[np.ndarray, "..."], size: int) -> Rows:
    if size == 1 and given.shape[-1:] != (1,):
        return given[..., None]
    if given.shape[-1:] != (size,):
        raise InputError(f"{field}: expected {size} numbers on the last axis, got {given.shape}")
    return given
