"""What a user tells a policy of the market on a date, checked against the model."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxswing.aliases import Matrix, Numbers
from jaxswing.checks import host_floats, require
from jaxswing.errors import InputError
from jaxswing.models.base import AbstractFactorModel
from jaxswing.models.paths import Paths
from jaxswing.pricing.strategy import AbstractStrategy
from jaxswing.risk.factors import require_factors

Rows = Float[np.ndarray, "... dim"]


class Quoted(NamedTuple):
    """The arguments of `Policy.decide` that describe the market."""

    spot: Numbers | None
    state: Matrix | None
    strike: Numbers | None
    features: Matrix | None


def observed(
    strategy: AbstractStrategy, stage: int, name: str, quoted: Quoted
) -> tuple[Rows, Float[np.ndarray, "..."], bool]:
    """Spot prices or states, along a last axis; any fixed strike; and whether they are prices."""
    model, plan, (spot, state, strike, features) = strategy.model, strategy.cash.fixing, quoted
    if (spot is None) == (state is None):
        raise InputError("spot: give either spot= or state=")
    if isinstance(model, Paths) and spot is not None:
        return _own_state(model, quoted), np.zeros(()), False
    if features is not None:
        raise InputError("features: only Paths have them, and they go with spot=")
    if state is None:
        seen = _spot(strategy, stage, host_floats("spot", spot))[..., None]
    else:
        seen = _with_last_axis("state", host_floats("state", state), model.dim)
        require_factors("state", strategy, seen.reshape(-1, 1, model.dim), stage)
    held = plan is not None and bool(np.asarray(plan.held)[stage])
    if held == (strike is None):
        reason = "needed, because an earlier" if held else "not wanted, because no future"
        raise InputError(f"strike: {reason} fixing sets it before the decision for {name}")
    return seen, host_floats("strike", 0.0 if strike is None else strike), state is None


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
            f"spot: one price does not fix the {model.dim} factors; give them as state="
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
