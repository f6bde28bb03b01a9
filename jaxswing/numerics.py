"""Array operations that several packages need in one careful form."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def matmul(left: Float[Array, "..."], right: Float[Array, "..."]) -> Float[Array, "..."]:
    """A product at full precision: the default is TF32 on GPU and bfloat16 on TPU."""
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)


@jax.custom_jvp
def transit(rows: Float[Array, "*batch n m"], values: Float[Array, "*batch m k"]) -> Array:
    """`matmul`, for the induction's inner loop, with a faster reverse derivative."""
    return matmul(rows, values)


def _transit_by_values(tangent: Array, _: Array, rows: Array, values: Array) -> Array:
    # XLA's fast CPU kernel takes no transposed left operand, so the transpose is made for real.
    columns = jax.lax.optimization_barrier(jnp.swapaxes(rows, -1, -2))
    return jnp.einsum("...mn,...mk->...nk", columns, tangent, precision="highest")


transit.defjvps(lambda tangent, _, rows, values: matmul(tangent, values), _transit_by_values)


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


def short_matmul(left: Float[Array, "n few"], right: Float[Array, "few m"]) -> Float[Array, "n m"]:
    """`matmul` over a few terms, such as factors. As a sum, it fuses with its neighbours."""
    terms = [left[:, k, None] * right[k] for k in range(len(right))]
    return sum(terms[1:], terms[0])


def diagonal(matrix: Float[Array, "few few"]) -> Float[Array, " few"]:
    """`jnp.diagonal` is a gather, which takes a kernel of its own to compile."""
    return jnp.stack([matrix[k, k] for k in range(len(matrix))])
