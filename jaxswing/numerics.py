"""Array operations that several packages need in one careful form."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

Result = TypeVar("Result")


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


def in_precision(tolerance: Float[Array, "..."]) -> Float[Array, "..."]:
    """A tolerance of 1e-11 of some amount, widened to what the array's precision can tell apart."""
    return tolerance * max(1.0, 4e11 * float(np.finfo(tolerance.dtype).eps))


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
    terms = [left[:, k, None] * right[None, k] for k in range(len(right))]
    return sum(terms[1:], terms[0])


def diagonal(matrix: Float[Array, "few few"]) -> Float[Array, " few"]:
    """`jnp.diagonal` is a gather, which takes a kernel of its own to compile."""
    return jnp.stack([matrix[k, k] for k in range(len(matrix))])


def shifted(values: Float[Array, "..."], by: int, axis: int) -> Float[Array, "..."]:
    """Entry i is values[i + by] along an axis, with zeros past either end."""
    # `.at[].set` followed by a reshape is miscompiled (xla#49176), so shift with a pad.
    by = max(-values.shape[axis], min(by, values.shape[axis]))
    padding = [(-by, by, 0) if other == axis else (0, 0, 0) for other in range(values.ndim)]
    return jax.lax.pad(values, np.zeros((), values.dtype), padding)


def take(values: Array, indices: Int[Array | np.ndarray, " count"], axis: int = 0) -> Array:
    """A gather with none of the index checks that would keep it from vectorising."""
    place = (slice(None),) * axis + (indices.astype(np.int32),)
    return values.at[place].get(mode="promise_in_bounds", wrap_negative_indices=False)


# `jnp.minimum` and `jnp.maximum` take twice as long on CPU, for the sake of NaN.
def lesser(one: Float[Array, "..."], other: Float[Array, "..."] | float) -> Float[Array, "..."]:
    return jnp.where(one < other, one, other)


def greater(one: Float[Array, "..."], other: Float[Array, "..."] | float) -> Float[Array, "..."]:
    return jnp.where(one > other, one, other)


def staged(wanted: Bool[Array, ""], work: Callable[[], Result]) -> Result:
    """`work()`, or zeros if it is not wanted.

    XLA fuses nothing across a condition, so the result is worked out once and then read. Fused into
    each of its readers, a gather would be repeated, and would stop them vectorising.
    """
    once = jax.jit(lambda: work())  # traced once, for its shapes and for the branch
    return jax.lax.cond(wanted, once, lambda: jax.tree.map(jnp.zeros_like, jax.eval_shape(once)))


def held(values: Result) -> Result:
    """The same values, with no derivative."""
    return jax.tree.map(
        lambda x: jax.lax.stop_gradient(x) if isinstance(x, jax.core.Tracer) else x, values
    )


def only_if(
    wanted: Bool[Array, ""], change: Callable[..., Array], values: Array, *more: Array
) -> Array:
    """`change(values, *more)` if it is wanted, and else `values`, at no more than a copy's cost."""
    # If one branch returned its input, XLA would make the other pay for a copy too.
    zero = wanted.astype(values.dtype)
    return jax.lax.cond(wanted, change, lambda same, *_: same + zero, values, *more)
