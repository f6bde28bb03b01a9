"""Work on one block of levels at a time, so that it stays in cache and skips unreachable levels."""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from jaxswing.engine.band import Band, Ghosted, by_level
from jaxswing.engine.chain import Values

# A block holds about this many values. Up to three times as many are left in one piece.
BLOCK_VALUES = 24_000

Level = Int[Array, ""]
# From a block's first level, and the values that its band reads, its new values.
Work = Callable[[Level, Ghosted], Values]


def block_size(values: Values, band: Band) -> int:
    """The levels in a block. `values` has ghost levels at each end, which are in none."""
    levels, per_level = values.shape[1] - band.count + 1, values.size // values.shape[1]
    if values.size <= 3 * BLOCK_VALUES or jax.default_backend() != "cpu":
        return levels
    # The innermost loop must be long, and with no other state it is that over the levels.
    size = max(BLOCK_VALUES // per_level, 3 * (band.count - 1), 256 if values.ndim == 2 else 4)
    return math.ceil(levels / math.ceil(levels / size))


def in_blocks(work: Work, values: Values, band: Band, wanted: Int[Array, " 2"]) -> Values:
    """`work` on the levels from `wanted[0]` to `wanted[1]`. The others are left arbitrary."""
    size, first = block_size(values, band), jnp.asarray(-band.first, wanted.dtype)
    if size + band.count - 1 == values.shape[1]:
        found = work(first, values)
        return jax.lax.dynamic_update_slice_in_dim(jnp.zeros_like(values), found, -band.first, 1)
    pure = eqx.filter_closure_convert(work, first, values[:, : size + band.count - 1])
    return _looped((pure, values), band, size, wanted)


def _over_blocks(
    step: Callable[[PyTree, Level, Level, Ghosted], PyTree],
    carry: PyTree,
    values: Values,
    band: Band,
    size: int,
    wanted: Int[Array, " 2"],
) -> PyTree:
    """The last block may have to start early, so `step` is also told its first new level."""

    def one(index: Level, carry: PyTree) -> PyTree:
        new = wanted[0] + index * size
        first = jnp.minimum(new, values.shape[1] - band.last - size)
        read = jax.lax.dynamic_slice_in_dim(values, first + band.first, size + band.count - 1, 1)
        return step(carry, first, new, read)

    return jax.lax.fori_loop(0 * wanted[0], (wanted[1] - wanted[0]) // size + 1, one, carry)


@eqx.filter_custom_vjp
def _looped(inputs: tuple[Work, Values], band: Band, size: int, wanted: Array) -> Values:
    work, values = inputs

    def write(found: Values, first: Level, _: Level, read: Ghosted) -> Values:
        return jax.lax.dynamic_update_slice_in_dim(found, work(first, read), first, 1)

    return _over_blocks(write, jnp.zeros_like(values), values, band, size, wanted)


@_looped.def_fwd
def _looped_forward(_: PyTree, *inputs: PyTree) -> tuple[Values, None]:
    return _looped.fn(*inputs), None


@_looped.def_bwd
def _looped_backward(
    _: None, mass: Values, is_moved: PyTree, inputs: tuple, band: Band, size: int, wanted: Array
) -> PyTree:
    """Autodiff cannot reverse a loop of unknown length, and would copy all values in each turn."""
    moved, fixed = eqx.partition(inputs[0], is_moved[0])

    def add(totals: tuple, first: Level, new: Level, read: Ghosted) -> tuple:
        own = jax.lax.dynamic_slice_in_dim(mass, first, size, 1)
        own = jnp.where(by_level(first + jnp.arange(size, dtype=new.dtype), own) >= new, own, 0.0)
        pull = jax.vjp(lambda x, read: eqx.combine(x, fixed)(first, read), moved, read)[1]
        (by_work, by_read), start = pull(own), first + band.first
        by_read += jax.lax.dynamic_slice_in_dim(totals[1], start, read.shape[1], 1)
        by_values = jax.lax.dynamic_update_slice_in_dim(totals[1], by_read, start, 1)
        return jax.tree.map(jnp.add, totals[0], by_work), by_values

    zeros = jax.tree.map(jnp.zeros_like, (moved, inputs[1]))
    by_work, by_values = _over_blocks(add, zeros, inputs[1], band, size, wanted)
    return by_work, by_values if is_moved[1] else None
