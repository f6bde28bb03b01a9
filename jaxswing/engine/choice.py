"""The choice between actions: ties, barred actions, and cells in which the best action changes."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxswing.engine.chain import AbstractChain, Values
from jaxswing.numerics import greater

# The cost of a barred action. It is finite, so that the least bad of them can still be told.
BARRED = 1e30
# A state that is worth less than this has no way to meet the terms.
DEAD_END = -1e20


def best_of(
    chain: AbstractChain, worth: Callable[[Int[Array, ""]], Values], actions: int, like: Values
) -> Values:
    """The greatest `worth(action)`, as a mean over each cell. The earlier action wins a tie."""

    @jax.checkpoint
    def better(best: Values, action: Int[Array, ""]) -> tuple[Values, None]:
        other = worth(action)
        is_dead = other <= DEAD_END
        both = ~(is_dead | (best <= DEAD_END))
        gain, tie = (jnp.where(both, x, 0.0) for x in (other - best, rounding_of(best, other)))
        found = best_in_cell(other, best, gain, chain.squared_rise(gain), tie)
        return jnp.where(both, found, jnp.where(is_dead, best, other)), None

    if actions == 1:
        only = worth(jnp.zeros((), int))
        return jnp.where(only <= DEAD_END, -BARRED, only)
    return jax.lax.scan(better, jnp.full_like(like, -BARRED), jnp.arange(actions))[0]


def best_in_cell(
    move: Values, wait: Values, gain: Values, square: Values | None, hurdle: Values
) -> Values:
    """`move` where its `gain` over `wait` beats `hurdle`. `square` is from `squared_rise`."""
    if square is None:
        # Choosing between two values, and not adding their difference, keeps penalties exact.
        return jnp.where(gain > hurdle, move, wait)
    return _cell_mean(move, wait, gain, square, hurdle)


def rounding_of(values: Values, cash: Values) -> Values:
    """A gain up to this is a tie, and the holder waits.

    If rounding settled ties, the policy would be random there, and so would the deltas.
    """
    share = max(1e-12, 8 * float(jnp.finfo(values.dtype).eps))
    return share * jax.lax.stop_gradient(abs(values) + abs(cash))


def split_cell(chain: AbstractChain, gain: Values, hurdle: Values) -> Values | float:
    """What a cell gains if each part of it chooses for itself whether `gain` beats `hurdle`."""
    square = chain.squared_rise(gain)
    if square is None:
        return 0.0
    taken = jnp.where(gain > hurdle, gain, 0.0)
    return _cell_mean(gain, jnp.zeros_like(gain), gain, square, hurdle) - taken


@jax.custom_jvp
def _cell_mean(move: Values, wait: Values, gain: Values, square: Values, hurdle: Values) -> Values:
    """The mean of the better choice, if the gain rises linearly across the cell.

    The part of the cell past the change of sign adds (rise / 2 − |gain|)² / (2 × rise).
    """
    rise = jnp.sqrt(square + float(jnp.finfo(gain.dtype).tiny) ** 0.5)
    height = greater(rise / 2 - jnp.abs(gain - hurdle), 0.0)
    return jnp.where(gain > hurdle, move, wait) + height * height * (0.5 / rise)


@_cell_mean.defjvp
def _cell_mean_jvp(primals: tuple[Values, ...], tangents: tuple[Values, ...]) -> tuple:
    """The exact derivative, in fewer passes than autodiff makes."""
    move, wait, gain, square, hurdle = primals
    rise = jnp.sqrt(square + float(jnp.finfo(gain.dtype).tiny) ** 0.5)
    other = greater(0.5 - jnp.abs(gain - hurdle) / rise, 0.0)  # the share with the other choice
    share = jnp.where(gain > hurdle, 1 - other, other)
    tangent = tangents[1] + share * tangents[2] + other * (1 - other) / (4 * rise) * tangents[3]
    return jnp.where(gain > hurdle, move, wait) + other * other * rise / 2, tangent
