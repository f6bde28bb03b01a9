"""Black's formula."""

import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

Number = Float[Array, "..."]


def black(forward: Number, strike: Number, variance: Number, sign: Number | float) -> Number:
    """E max(sign·(S − K), 0) for a lognormal S with this mean and this variance of its log.

    With no variance, or a strike that is not positive, it is the intrinsic value.
    """
    uncertain = (variance > 0) & (strike > 0)
    deviation = jnp.sqrt(jnp.where(uncertain, variance, 1.0))
    d1 = jnp.log(forward / jnp.where(uncertain, strike, forward)) / deviation + deviation / 2
    value = sign * (forward * ndtr(sign * d1) - strike * ndtr(sign * (d1 - deviation)))
    return jnp.where(uncertain, value, jnp.maximum(sign * (forward - strike), 0.0))
