"""Conversion and eager validation of numeric input.

Concrete input is checked on the host, which keeps callbacks out of compiled programs. Traced
input cannot be checked there, so the compiled code turns an invalid value into NaN.
"""

import os
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxswing.errors import InputError, TooLargeError

# Traced lists up to this long, such as a model's factors, are stacked entry by entry.
MAX_SELECTED = 10


def is_traced(value: Any) -> bool:
    """Whether any part of `value` belongs to a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def known_numbers(value: Float[Array, "..."]) -> Float[np.ndarray, "..."] | None:
    """An array's numbers on the host. `grad` leaves them known, but `jit` and `vmap` do not."""
    known = value.to_concrete_value() if isinstance(value, jax.core.Tracer) else value
    return None if known is None else np.asarray(known)


def host_floats(field: str, value: Any, *, infinite: bool = False) -> Float[np.ndarray, "..."]:
    """`value` as float64 on the host, with no NaN and, unless allowed, no infinity."""
    if is_traced(value):
        raise InputError(f"{field}: must be a concrete number, but it is traced by jit or grad")
    try:
        raw = np.asarray(value)
        if raw.dtype.kind in "bcmMSU" or value is None:
            raise TypeError
        numbers = raw.astype(np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{field}: expected numbers, got {value!r:.80}") from None
    except OverflowError:
        raise InputError(f"{field}: the number is too large") from None
    valid = ~np.isnan(numbers) if infinite else np.isfinite(numbers)
    require(field, numbers, valid, "must be a number" if infinite else "must be finite")
    return numbers


def on_device(numbers: Any) -> Float[Array, "..."]:
    """Host numbers as a JAX array in the caller's precision. Traced ones pass."""
    if is_traced(numbers):
        return numbers
    # Stay concrete inside a caller's jit, so that later checks can still read the numbers.
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.asarray(numbers, jnp.result_type(float)))


def floats(field: str, value: Any, *, min_ndim: int = 0, max_ndim: int = 1) -> Float[Array, "..."]:
    """`value` as a JAX array in the caller's precision, checked if it is concrete."""
    if is_traced(value):
        array = _stacked(value)
        array = array.reshape((1,) * (min_ndim - array.ndim) + array.shape)
    else:
        array = on_device(np.array(host_floats(field, value), ndmin=min_ndim))
    if array.ndim > max_ndim:
        wanted = ("one number", "one number or a flat list", "at most a matrix")[max_ndim]
        raise InputError(f"{field}: expected {wanted}, got shape {array.shape}")
    return array


def _stacked(value: Any) -> Float[Array, "..."]:
    """`jnp.array` of nested lists, with no concatenation: a sharded `vmap` refuses mixed ones."""
    dtype = jnp.result_type(float)
    if not isinstance(value, list | tuple) or not is_traced(value) or len(value) > MAX_SELECTED:
        return jnp.asarray(value, dtype)
    entries = [_stacked(entry) for entry in value]
    if len({entry.shape for entry in entries}) > 1:
        return jnp.asarray(value, dtype)  # which raises
    place = np.arange(len(entries)).reshape(-1, *(1,) * entries[0].ndim)
    array = jnp.zeros((len(entries), *entries[0].shape), dtype)
    for index, entry in enumerate(entries):
        array = jnp.where(place == index, entry[None], array)
    return array


def require(
    field: str, values: Any, valid: Bool[np.ndarray, "..."], rule: str, advice: str = ""
) -> None:
    """Raise for the first entry of `values` that is not `valid`."""
    valid = np.asarray(valid)
    if valid.all():
        return
    index = np.unravel_index(np.argmin(valid), valid.shape)
    where = f"[{', '.join(str(i) for i in index)}]" if valid.size > 1 else ""
    found = np.broadcast_to(np.asarray(values), valid.shape)[index]
    raise InputError(f"{field}{where}: {rule}, got {found:.10g}{advice and f' ({advice})'}")


def require_at_least(
    field: str, values: Any, least: float, *, strict: bool = False, advice: str = ""
) -> None:
    """Check a lower limit on concrete values; traced values pass."""
    if not is_traced(values):
        values = np.asarray(values)
        rule = f"must be {'above' if strict else 'at least'} {least:g}"
        require(field, values, values > least if strict else values >= least, rule, advice)


def require_per_date(field: str, values: Any, dates: int) -> None:
    """Check that `values` is one number or has one entry for each date."""
    shape = np.shape(values)
    if shape not in ((), (dates,)):
        raise InputError(
            f"{field}: expected one number or one per date ({dates}), got {int(np.prod(shape))}"
        )


def require_increasing(field: str, values: Any) -> None:
    """Check that concrete values rise strictly; traced values pass."""
    if is_traced(values):
        return
    values = np.asarray(values)
    falls = np.flatnonzero(np.diff(values) <= 0)
    if falls.size:
        k = falls[0]
        raise InputError(
            f"{field}: must increase, but {field}[{k}] is {values[k]:.10g} "
            f"and {field}[{k + 1}] is {values[k + 1]:.10g}"
        )


def require_kind(field: str, value: Any, kind: type, example: str) -> None:
    """Check the type of an argument, which catches arguments given in the wrong order."""
    if not isinstance(value, kind):
        raise InputError(f"{field}: expected {example}, got {type(value).__name__}")


def whole_number(field: str, value: Any, least: int, most: int | None = None) -> int:
    """`value` as an int between `least` and `most`."""
    if isinstance(value, bool | np.timedelta64) or not isinstance(value, int | np.integer):
        raise InputError(f"{field}: expected a whole number, got {value!r:.80}")
    if value < least:
        raise InputError(f"{field}: must be at least {least}, got {value}")
    if most is not None and value > most:
        raise TooLargeError(f"{field}: the limit is {most:,}, got {value:,}")
    return int(value)


def nan_unless(valid: Bool[Array, "..."], values: Float[Array, "..."]) -> Float[Array, "..."]:
    """`values`, or NaN if any check failed. The product spoils derivatives too."""
    return values * jnp.where(jnp.all(valid), 1.0, jnp.nan).astype(values.dtype)


def limit_from_environment(variable: str, default: float, unit: str) -> float:
    given = os.environ.get(variable, "").strip()
    with suppress(ValueError):
        if (limit := float(given or default)) > 0:
            return limit
    raise InputError(f"{variable}: expected a number of {unit} above 0, got {given!r:.40}")
