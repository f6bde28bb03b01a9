"""A few trial paths, which find the date on which a user's process fails."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxswing.errors import InputError
from jaxswing.methods.base import Times
from jaxswing.models.base import AbstractModel, States

_TRIAL_PATHS = 256


def check_paths(model: AbstractModel, times: Times) -> None:
    """Raise if a few trial paths of a concrete model meet a NaN or an infinity."""
    with jax.core.eval_context():
        finite = np.asarray(_trial(model, times))
    if not finite.all():
        date, part = np.argwhere(~finite)[0]
        raise InputError(
            f"model: its {('step', 'spot or payoff')[part]} gave NaN or infinity on the date "
            f"times[{date}] = {np.asarray(times)[date]:.10g}"
        )


@eqx.filter_jit
def _trial(model: AbstractModel, times: Times) -> Bool[Array, "dates 2"]:
    # The market is not known here, so a payoff is at fault only if it fails for all these prices.
    forwards, strikes = jnp.array([[1.0, 100.0, 50.0], [1.0, 50.0, 100.0]], times.dtype)

    def advance(states: States, date: tuple) -> tuple[States, Array]:
        key, start, end = date
        states = model.advance(key, states, start, end)
        payoffs = jax.vmap(model.payoff, (None, None, 0, 0))(end, states, forwards, strikes)
        return states, jnp.stack([jnp.isfinite(states).all(), jnp.isfinite(payoffs).any(0).all()])

    first = jnp.broadcast_to(model.initial_state(), (_TRIAL_PATHS, model.dim))
    keys = jax.random.split(jax.random.key(0), len(times))
    return jax.lax.scan(advance, first, (keys, jnp.pad(times[:-1], (1, 0)), times))[1]
