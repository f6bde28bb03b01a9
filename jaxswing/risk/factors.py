"""A check that a caller's states are the model's factors, and not prices."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxswing.errors import InputError
from jaxswing.methods.base import Times
from jaxswing.models.base import AbstractFactorModel
from jaxswing.numerics import diagonal
from jaxswing.pricing.strategy import AbstractStrategy

# In standard deviations: how far out most of the states may be, and all those of the first date.
# A stress or a real spike puts some states further out than that, and they pass.
MOSTLY, AT_FIRST = 8.0, 12.0


def require_factors(
    field: str,
    strategy: AbstractStrategy,
    states: Float[np.ndarray, "count dates dim"],
    first: int = 0,
) -> None:
    """Raise if states on consecutive dates, from `first` on, are too far out to be factors."""
    model, times = strategy.model, strategy.cash.decided
    if not isinstance(model, AbstractFactorModel) or not states.size:
        return
    deviations = np.asarray(_deviations(model, times))[first : first + states.shape[1]]
    distances = np.abs(states[..., : model.factors]) / deviations
    at_first = distances[:, 0].min(axis=0).max()
    mostly = np.median(distances, axis=(0, 1)).max() if states.shape[1] > 1 else 0.0
    if at_first > AT_FIRST or mostly > MOSTLY:
        raise InputError(
            f"{field}: these are {max(at_first, mostly):.3g} standard deviations out. States are "
            "the model's factors, which start at 0 and have unit volatility, and not prices; "
            "on one factor, the state is (log(spot / forward) + variance / 2) / sigma"
        )


@eqx.filter_jit
def _deviations(model: AbstractFactorModel, times: Times) -> Float[Array, "dates factors"]:
    """Today's states get a day's worth of room."""
    covariances = jax.vmap(model.diffusion.covariance)(jnp.maximum(times, 1 / 365))
    return jnp.sqrt(jax.vmap(diagonal)(covariances))
