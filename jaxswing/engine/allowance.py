"""Moves that use up an allowance, such as a cap on the total injected.

The state's second axis is what is left of the allowance, less what is needed from then on. A move
that needs a little more than is left is made in part, and a shorter move makes up the rest.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxswing.engine.band import BARRED, PerLevel, by_level
from jaxswing.engine.chain import Values
from jaxswing.numerics import greater
from jaxswing.shapes import EitherArray

# What a move spends is known to this share of a level. It is the same in every precision, since a
# move that spends a trace is barred where nothing is left.
SLACK = 2e-4

Flat = Float[Array, "nodes (levels+2)*size"]


class Allowance(eqx.Module):
    """Moves up draw on it. What the later terms need of it changes with the level."""

    needed_before: Float[EitherArray, "*dates levels"]
    needed_after: Float[EitherArray, "*dates levels"]
    spacing: Float[EitherArray, "*dates"]
    is_needed: bool = eqx.field(static=True)  # if not, only moves up change the state's axis
    per_cell: int = eqx.field(static=True)  # about how many of its levels span a cell of positions


class Emptying(NamedTuple):
    """A move from each level, where it ends on each of the allowance's last levels."""

    amount: Float[Array, "1 levels 1"]
    worth: Float[Array, "nodes levels last"]


def spent(
    volume: PerLevel, needed_before: PerLevel, needed_after: PerLevel, spacing: Array, size: int
) -> PerLevel:
    """The levels of the allowance that a move uses up. Near a whole number, it is that number."""
    amount = greater(greater(volume, 0.0) + needed_after - needed_before, 0.0) / spacing
    slack = greater(
        4 * float(jnp.finfo(amount.dtype).eps) * (size + needed_before / spacing), SLACK
    )
    return jnp.where(jnp.abs(amount - jnp.round(amount)) <= slack, jnp.round(amount), amount)


def is_affordable(
    amount: PerLevel | None, size: int, per_cell: int
) -> Bool[Array, "1 levels size"] | bool:
    """Made in part, a move is a lottery. That is near the truth if it is short by under a cell."""
    if amount is None:
        return True
    return jnp.arange(size, dtype=amount.dtype)[None, None] > amount[None, :, None] - per_cell


def flattened(values: Values) -> Flat:
    """The values in one row for each node, with a spare level at each end."""
    return jnp.pad(values.reshape(len(values), -1), [(0, 0), (values.shape[2],) * 2])


def after_spending(
    flat: Flat,
    offset: Int[Array, ""] | int,
    amount: PerLevel,
    cash: Values,
    shorter: Emptying,
    size: int,
) -> tuple[Values, Emptying]:
    """The worth of a move that ends `offset` levels on, and that move as it empties the allowance.

    Mixed with the `shorter` move, it can end exactly on one of the allowance's last levels.
    """
    steps = jnp.minimum(jnp.floor(amount), size - 1).astype(jnp.int32)
    near, far = (_skewed(size, flat, offset, steps + more) for more in (0, 1))
    last = shorter.worth.shape[2]
    emptied = flat.reshape(len(flat), -1, size)[:, 1:, :last]
    emptied = jax.lax.dynamic_slice_in_dim(emptied, offset, len(steps), 1)
    own = Emptying(by_level(amount, near), emptied + cash)
    left, share = jnp.arange(size, dtype=near.dtype)[None, None], own.amount % 1
    rise = jnp.where(shorter.worth > -BARRED, own.worth - shorter.worth, 0.0)
    slope = rise / greater(own.amount - shorter.amount, SLACK)
    best = jnp.where(left >= own.amount, near + share * (far - near) + cash, -BARRED)
    for kept in range(last):
        used = left - kept
        mixed = shorter.worth[..., kept, None] + (used - shorter.amount) * slope[..., kept, None]
        is_mixed = (used >= shorter.amount) & (used < own.amount)
        if kept:
            is_mixed &= used > own.amount - last
        best = jnp.where(is_mixed & (mixed > best), mixed, best)
    return best, own


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _skewed(size: int, flat: Flat, offset: Array, by: Int[Array, " levels"]) -> Values:
    """Each level's entries, moved up the last axis by its own count. The gap is left arbitrary."""
    starts = size * (jnp.arange(1, len(by) + 1, dtype=by.dtype) + jnp.int32(offset)) - by
    return jax.vmap(lambda start: jax.lax.dynamic_slice_in_dim(flat, start, size, 1), 0, 1)(starts)


def _skewed_backward(size: int, inputs: tuple, mass: Values) -> tuple[Flat, None, None]:
    # No gap is read, so moving the rows back again needs no scatter.
    flat, offset, by = inputs
    was_read = jnp.arange(size, dtype=by.dtype)[None, None] < size - by[None, :, None]
    back = jnp.where(was_read, _skewed.fun(size, flattened(mass), 0, -by), 0.0).reshape(
        len(mass), -1
    )
    start = size * (offset + 1)
    return jax.lax.dynamic_update_slice_in_dim(jnp.zeros_like(flat), back, start, 1), None, None


_skewed.defvjp(lambda *inputs: (_skewed.fun(*inputs), inputs[1:]), _skewed_backward)
