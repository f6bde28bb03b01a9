"""The few sizes to which arrays are padded, so that one compiled program serves many contracts."""

from types import ModuleType
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Shaped

from jaxswing.checks import is_traced

# A NumPy array on the host, which becomes a JAX array inside a compiled program or a trace.
EitherArray: TypeAlias = Any
AnyArray = Shaped[EitherArray, "..."]


def padded_count(count: int, least: int, per_octave: int = 1) -> int:
    """`count` rounded up to a multiple of `least`, with at most `per_octave` sizes a doubling."""
    grain = max(least, (1 << max(int(count) - 1, 1).bit_length() - 1) // per_octave)
    return max(-(-int(count) // grain), 1) * grain


def padded_dates(dates: int) -> int:
    """32, 64, 128, 256, 384, 512, 768 and so on. Spare dates are skipped, so they cost little."""
    return padded_count(dates, 32, 1 if dates <= 256 else 2)


def padded_levels(levels: int, least: int) -> int:
    """Spare levels cost as much as real ones, so past 128 they add at most a quarter."""
    return padded_count(levels, least, 2 if levels <= 128 else 4)


def namespace(*values: object) -> ModuleType:
    """NumPy for plain numbers, because it compiles nothing, and JAX for traced ones."""
    return jnp if is_traced(values) else np


def lengthened(
    values: AnyArray, count: int, fill: AnyArray | float | None = None, *, axis: int = -1
) -> AnyArray:
    """`values` with `count` entries along an axis. New ones are `fill`, or repeat the last."""
    xp = namespace(values, fill)
    values = xp.asarray(values)
    axis, length = axis % values.ndim, values.shape[axis]
    last = values[(slice(None),) * axis + (slice(-1, None),)]
    spare = last if fill is None else xp.asarray(fill, values.dtype)
    if xp is jnp:
        # A sharded `vmap` cannot concatenate its own arrays with constants.
        place = np.arange(count).reshape([-1 if a == axis else 1 for a in range(values.ndim)])
        padding = [(0, (count - length) * (a == axis)) for a in range(values.ndim)]
        return jnp.where(place < length, jnp.pad(values, padding), spare)
    shape = (*values.shape[:axis], count - length, *values.shape[axis + 1 :])
    return xp.concatenate([values, xp.broadcast_to(spare, shape)], axis=axis)


def folded(values: AnyArray, count: int) -> AnyArray:
    """The transpose of `lengthened`: entries past `count` are added to the last that is kept."""
    xp = namespace(values)
    values = xp.asarray(values)
    last = values[..., count - 1 :].sum(axis=-1, keepdims=True)
    return xp.concatenate([values[..., : count - 1], last], axis=-1)
