"""Moves that use up an allowance, such as a cap on the sum of all moves up.

The state's second axis is what is left of the allowance, less what is needed from then on. A move
that needs a little more than is left is made in part, and a shorter move makes up the rest.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxswing.engine.band import Live, PerLevel, by_level
from jaxswing.engine.chain import Values
from jaxswing.engine.choice import BARRED
from jaxswing.numerics import greater, staged, take
from jaxswing.shapes import EitherArray

# What a move spends is known to this share of a level. It is the same in every precision, since a
# move that spends a trace is barred where nothing is left.
SLACK = 2e-4

Flat = Float[Array, "nodes (levels+2)*size"]


class Partial(NamedTuple):
    """How a move that needs more than is left is made in part, in levels of the allowance."""

    short_by: int = 1  # the most that it may lack: about a cell of positions
    ends: int = 1  # it may end on this many of the lowest


class Allowance(eqx.Module):
    """Moves up draw on it. What the later terms need of it changes with the level."""

    needed_before: Float[EitherArray, "*dates levels"]
    needed_after: Float[EitherArray, "*dates levels"]
    spacing: Float[EitherArray, "*dates"]
    is_needed: bool = eqx.field(static=True)  # if not, only moves up change the state's axis
    partial: Partial = eqx.field(static=True)


class Spending(NamedTuple):
    """Moves from each level, from the shortest to the longest; or one of them."""

    offset: Int[Array, "*moves"]  # the levels from the first that is read to where the move ends
    amount: Float[Array, "*moves levels"]  # in levels of the allowance
    barred: Float[Array, "*moves levels"]


class Mixture(NamedTuple):
    """A move mixed with the one before it, so as to end on one of the allowance's last levels."""

    shorter: Float[Array, "*moves levels"]  # what the move before spends
    worth: Float[Array, "*moves last nodes levels"]  # and what it is worth, if it ends there
    slope: Float[Array, "*moves last nodes levels"]  # for each level that is spent beyond that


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
    amount: PerLevel | None, size: int, short_by: int
) -> Bool[Array, "1 levels size"] | bool:
    """A move made in part is a mixture of two moves, which is accurate within a cell alone."""
    if amount is None:
        return True
    return jnp.arange(size, dtype=amount.dtype)[None, None] > amount[None, :, None] - short_by


def best_spending(
    live: Live, values: Values, moves: Spending, idle: Values, partial: Partial | None = None
) -> Values:
    """The worth of the best of these moves. `idle` is that of the move before the first.

    With no `partial`, a move that the allowance cuts short is made in part however short it is.
    """
    emptied, before = (
        jnp.moveaxis(x[..., : partial.ends if partial else 1], 2, 0) for x in (values, idle)
    )

    def mix(shorter: tuple[PerLevel, Array], move: Spending) -> tuple[tuple, Mixture]:
        amount, worth = shorter
        own = jax.lax.dynamic_slice_in_dim(emptied, move.offset, len(amount), 2)
        rise = jnp.where(worth > -BARRED, own - worth, 0.0)
        slope = rise / greater(move.amount - amount, SLACK)[None, None]
        is_barred = move.barred > 0
        own = jnp.where(is_barred[None, None], worth, own)
        return (jnp.where(is_barred, amount, move.amount), own), Mixture(amount, worth, slope)

    mixtures = jax.lax.scan(mix, (jnp.zeros_like(moves.amount[0]), before), moves)[1]
    return _best(partial.short_by if partial else None, live, values, moves, mixtures)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _best(
    short_by: int | None, live: Live, values: Values, moves: Spending, mixtures: Mixture
) -> Values:
    return _best_and_choice(short_by, values, moves, mixtures)[0]


def _best_and_choice(
    short_by: int | None, values: Values, moves: Spending, mixtures: Mixture
) -> tuple[Values, Values]:
    """Each move has a number for when it is made whole, and then one for each of its mixtures."""
    (_, last, nodes, levels), size = mixtures.worth.shape, values.shape[2]
    flat, left = _flattened(values), jnp.arange(size, dtype=values.dtype)[None, None]

    def better(so_far: tuple[Values, Values], one: tuple) -> tuple[tuple, None]:
        number, move, mixture = one
        amount, shorter = by_level(move.amount, values), by_level(mixture.shorter, values)
        found = jnp.where(left >= amount, _skewed(flat, move, size), -BARRED)
        choice = jnp.full_like(found, number)
        for kept in range(last):
            used, (worth, slope) = left - kept, (x[kept, ..., None] for x in mixture[1:])
            mixed = worth + (used - shorter) * slope
            is_mixed = (used >= shorter) & (used < amount) & (mixed > found)
            if kept:
                is_mixed &= used > amount - last
            found = jnp.where(is_mixed, mixed, found)
            choice = jnp.where(is_mixed, number + 1 + kept, choice)
        if short_by is not None:
            found -= by_level(move.barred, values)
            found = jnp.where(is_affordable(move.amount, size, short_by), found, -BARRED)
        return (greater(found, so_far[0]), jnp.where(found > so_far[0], choice, so_far[1])), None

    none = jnp.full((nodes, levels, size), -BARRED, values.dtype)
    return jax.lax.scan(better, (none, none), (_numbers(mixtures), moves, mixtures))[0]


def _best_forward(
    short_by: int | None, live: Live, values: Values, moves: Spending, mixtures: Mixture
) -> tuple[Values, tuple]:
    best, choice = _best_and_choice(short_by, values, moves, mixtures)
    return best, (live, values, moves, mixtures, choice)


def _best_backward(_: int | None, inputs: tuple, mass: Values) -> tuple:
    """Autodiff would keep the values after each move, and make the choice again for each sum."""
    live, values, moves, mixtures, choice = inputs
    last, size = mixtures.worth.shape[1], values.shape[2]
    left = jnp.arange(size, dtype=mass.dtype)[None, None]

    def collect(total: Values, one: tuple) -> tuple[Values, Mixture]:
        number, move, shorter = one
        whole, *mixed = (jnp.where(choice == number + k, mass, 0.0) for k in range(last + 1))
        beyond = left - by_level(shorter, mass)
        by_worth = jnp.stack([x.sum(axis=2) for x in mixed])
        by_slope = jnp.stack([(x * (beyond - kept)).sum(axis=2) for kept, x in enumerate(mixed)])
        total += _unskewed(_flattened(staged(live, lambda: whole)), move, values)
        return total, Mixture(jnp.zeros_like(shorter), by_worth, by_slope)

    each = _numbers(mixtures), moves, mixtures.shorter
    by_values, by_mixtures = jax.lax.scan(collect, jnp.zeros_like(values), each)
    return None, by_values, None, by_mixtures


_best.defvjp(_best_forward, _best_backward)


def _numbers(mixtures: Mixture) -> Float[Array, " moves"]:
    moves, last = mixtures.worth.shape[:2]
    return (last + 1) * jnp.arange(moves, dtype=mixtures.worth.dtype)


def _flattened(values: Values) -> Flat:
    """The values in one row for each node, with a spare level at each end."""
    return jnp.pad(values.reshape(len(values), -1), [(0, 0), (values.shape[2],) * 2])


def _skewed(flat: Flat, move: Spending, size: int) -> Values:
    """The values that a move leads to. They are arbitrary where it spends more than is left."""
    levels = jnp.arange(len(move.amount), dtype=jnp.int32) + move.offset
    starts = size * (levels + 1) - _whole(move.amount, size)
    near, far = (_runs(flat, starts - more, size) for more in (0, 1))
    return near + by_level(move.amount % 1, near) * (far - near)


def _unskewed(mass: Flat, move: Spending, like: Values) -> Values:
    """The transpose of `_skewed`. Each level collects from its reader, as a scatter is slow."""
    size, readers = like.shape[2], jnp.arange(like.shape[1], dtype=jnp.int32) - move.offset
    nearest = jnp.clip(readers, 0, len(move.amount) - 1)
    amount, left = take(move.amount, nearest), jnp.arange(size, dtype=jnp.int32)[None, None]
    steps = jnp.where(readers == nearest, _whole(amount, size), size)

    def sent(more: int, share: PerLevel) -> Values:
        runs = _runs(mass, size * (nearest + 1) + steps + more, size) * by_level(share, like)
        return jnp.where(left < by_level(size - steps - more, like), runs, 0.0)

    return sent(0, 1 - amount % 1) + sent(1, amount % 1)


def _whole(amount: PerLevel, size: int) -> Int[Array, " levels"]:
    return jnp.minimum(jnp.floor(amount), size - 1).astype(jnp.int32)


def _runs(flat: Flat, starts: Int[Array, " levels"], size: int) -> Values:
    return jax.vmap(lambda start: jax.lax.dynamic_slice_in_dim(flat, start, size, 1), 0, 1)(starts)
