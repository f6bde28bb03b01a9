"""Array operations that several packages need in one careful form."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def matmul(left: Float[Array, "..."], right: Float[Array, "..."]) -> Float[Array, "..."]:
    """A product at full precision: the default is TF32 on GPU and bfloat16 on TPU."""
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)


def mean_decay(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """(1 - exp(-x)) / x, with the right value and derivatives at and near 0."""
    small = jnp.abs(x) < 1e-2
    safe, near = jnp.where(small, 1.0, x), jnp.where(small, x, 0.0)
    series = jnp.ones_like(x)
    for order in range(7, 1, -1):
        series = 1 - near / order * series
    return jnp.where(small, series, -jnp.expm1(-safe) / safe)


def safe_sqrt(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """The square root, with derivative 0 and not NaN at 0."""
    empty = x <= 0
    return jnp.where(empty, 0.0, jnp.sqrt(jnp.where(empty, 1.0, x)))
