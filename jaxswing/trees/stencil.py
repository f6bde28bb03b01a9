"""Products with a banded matrix, as JAX primitives.

XLA vectorises a sum of gathered rows, and that is several times faster than a dense product. But
JAX transposes a gather into a scatter, which is slow, and `custom_vjp` would cost forward mode.
The operations here are linear in each argument and transpose into each other, so derivatives of
any order, in either mode, gather too.

Row numbers wrap around. Callers give no weight to the rows that do.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float, Int

Offsets = tuple[int, ...]
Diagonals = Float[Array, "*batch offsets rows"]
Table = Float[Array, "*batch rows columns"]


def band_product(diagonals: Diagonals, values: Table, offsets: Offsets) -> Table:
    """Row i is the sum over j of diagonals[j, i] × values[i + offsets[j]]."""
    return _band_p.bind(diagonals, values, offsets=offsets)


def band_transposed(diagonals: Diagonals, values: Table, offsets: Offsets) -> Table:
    """The product with the transpose of that matrix."""
    return _transposed_p.bind(diagonals, values, offsets=offsets)


def rolled(values: Table, offset: int) -> Table:
    """Row i is values[i + offset]."""
    return _roll_p.bind(values, offset=offset)


def take_rows(values: Array, rows: Int[np.ndarray, "..."], axis: int = -2) -> Array:
    """A gather with none of the index checks that would keep it from vectorising."""
    index = (slice(None),) * (axis % values.ndim) + (rows.astype(np.int32),)
    return jnp.asarray(values).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _overlaps(left: Table, right: Table, offsets: Offsets) -> Diagonals:
    """Entry [j, i] is the dot product of left[i] and right[i + offsets[j]]."""
    return _overlap_p.bind(left, right, offsets=offsets)


def _roll(values: Table, *, offset: int) -> Table:
    return take_rows(values, np.roll(np.arange(values.shape[-2]), -offset))


def _band(diagonals: Diagonals, values: Table, *, offsets: Offsets) -> Table:
    terms = [diagonals[..., j, :, None] * _roll(values, offset=by) for j, by in enumerate(offsets)]
    return sum(terms[1:], terms[0])


def _overlap(left: Table, right: Table, *, offsets: Offsets) -> Diagonals:
    if left.shape[-1] == 1:
        rows = (np.arange(left.shape[-2]) + np.c_[list(offsets)]) % left.shape[-2]
        return (left[..., None, :, :] * take_rows(right, rows))[..., 0]
    # One reduction with many results reads its operands once. Separate sums store every product.
    sums = jax.lax.reduce(
        [left * _roll(right, offset=by) for by in offsets],
        [np.zeros((), left.dtype)] * len(offsets),
        lambda these, those: list(map(jnp.add, these, those)),
        (left.ndim - 1,),
    )
    return jnp.stack(sums, axis=-2)


def _transposed(diagonals: Diagonals, values: Table, *, offsets: Offsets) -> Table:
    count, rows = diagonals.shape[-2:]
    sources = np.arange(count)[:, None] * rows + (np.arange(rows) - np.c_[list(offsets)]) % rows
    moved = take_rows(diagonals.reshape(*diagonals.shape[:-2], -1), sources, axis=-1)
    return _band(moved, values, offsets=tuple(-by for by in offsets))


def _primitive(name: str, compute: Callable[..., Array], shape: Callable[..., tuple]) -> Primitive:
    """An operation on arrays that share their leading axes, so that `vmap` only adds one."""

    def batched(operands: list[Array], axes: list[int | None], **static: Any) -> tuple[Array, int]:
        pairs = list(zip(operands, axes, strict=True))
        size = next(x.shape[axis] for x, axis in pairs if axis is not None)
        stacked = (
            jnp.broadcast_to(x, (size, *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0)
            for x, axis in pairs
        )
        return primitive.bind(*stacked, **static), 0

    primitive = Primitive(name)
    primitive.def_impl(compute)
    primitive.def_abstract_eval(
        lambda *operands, **static: operands[-1].update(shape=shape(operands[-1].shape, **static))
    )
    mlir.register_lowering(primitive, mlir.lower_fun(compute, multiple_results=False))
    batching.primitive_batchers[primitive] = batched
    return primitive


_roll_p = _primitive("roll_rows", _roll, lambda shape, offset: shape)
_band_p = _primitive("band_product", _band, lambda shape, offsets: shape)
_transposed_p = _primitive("band_transposed", _transposed, lambda shape, offsets: shape)
_overlap_p = _primitive(
    "band_overlaps", _overlap, lambda shape, offsets: (*shape[:-2], len(offsets), shape[-2])
)

ad.deflinear2(_roll_p, lambda cotangent, _, offset: [rolled(cotangent, -offset)])
ad.defbilinear(
    _band_p,
    lambda cotangent, _, values, offsets: _overlaps(cotangent, values, offsets),
    lambda cotangent, diagonals, _, offsets: band_transposed(diagonals, cotangent, offsets),
)
ad.defbilinear(
    _transposed_p,
    lambda cotangent, _, values, offsets: _overlaps(values, cotangent, offsets),
    lambda cotangent, diagonals, _, offsets: band_product(diagonals, cotangent, offsets),
)
ad.defbilinear(
    _overlap_p,
    lambda cotangent, _, right, offsets: band_product(cotangent, right, offsets),
    lambda cotangent, left, _, offsets: band_transposed(cotangent, left, offsets),
)
