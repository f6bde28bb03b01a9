"""A correction of max(gain, 0) for an exercise boundary that falls between nodes.

A sum over nodes integrates a smooth function very well, and a kink only to second order, with an
error that depends on where the kink falls. The Euler-Maclaurin formula gives that error. Adding
δ·ψ(|gain| / δ) at the two nodes around the boundary cancels it, where δ is the change of the gain
between them and ψ(u) = (1 − u)(1 − 4u + 2u²) / 12. As ψ″ = 1 − u, the kink's curvature is shared
linearly between those nodes, which gives the premium a true second derivative.

With several axes, δ is that of the steepest one: each line of nodes along it is then summed well.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxswing.engine.chain import Values

# As a node's gain changes sign, δ moves to its other neighbour. So that the premium does not jump,
# δ is at most the smaller of the two changes plus this many times the gain.
EASING = 20.0


def kink_correction(gain: Values, sizes: tuple[int, ...], strength: Float[Array, ""]) -> Values:
    """δ·ψ(|gain| / δ) on a product of axes with these sizes. A strength of 0 turns it off."""
    nodes, margin = len(gain), math.prod(sizes[1:])
    # Slices of one larger buffer vectorise on CPU, where pads inside the formula do not.
    room = jnp.zeros((nodes + 2 * margin, *gain.shape[1:]), gain.dtype)
    room = jax.lax.dynamic_update_slice_in_dim(room, gain, margin, axis=0)
    gain = lowest = highest = room[margin : margin + nodes]
    for axis, index in enumerate(np.indices(sizes).reshape(len(sizes), nodes)):
        stride = math.prod(sizes[axis + 1 :])
        for start, inside in ((-stride, index > 0), (stride, index < sizes[axis] - 1)):
            inside = inside.reshape(-1, *[1] * (gain.ndim - 1))
            neighbour = jnp.where(inside, room[margin + start : margin + start + nodes], gain)
            lowest = jnp.where(neighbour < lowest, neighbour, lowest)
            highest = jnp.where(neighbour > highest, neighbour, highest)
    return strength * _rounding(gain, gain - lowest, highest - gain)


def _cell(gain: Values, fall: Values, rise: Values) -> tuple[Values, Values, Bool[Array, "..."]]:
    """δ, the distance u to the boundary (1 if it is past the neighbours), and whether δ is eased."""
    size = jnp.where(gain > 0, gain, -gain)
    towards = jnp.where(gain > 0, fall, rise)
    limit = jnp.where(gain > 0, rise, fall) + EASING * size
    change = jnp.where(limit < towards, limit, towards)
    near = size < change
    return change, jnp.where(near, size, 1.0) / jnp.where(near, change, 1.0), limit < towards


@jax.custom_jvp
def _rounding(gain: Values, fall: Values, rise: Values) -> Values:
    change, u, _ = _cell(gain, fall, rise)
    return change * (1 - u) * (1 / 12 + u * (u * (1 / 6) - 1 / 3))


@_rounding.defjvp
def _rounding_jvp(primals: tuple[Values, ...], tangents: tuple[Values, ...]) -> tuple:
    """The exact derivative, as two polynomials. Autodiff would spend several divisions on it."""
    gain = primals[0]
    _, u, eased = _cell(*primals)
    by_size = jnp.where(u < 1, u * (1 - u / 2) - 5 / 12, 0.0)  # ψ′
    by_change = jnp.where(u < 1, 1 / 12 + u * u * (u * (1 / 3) - 1 / 2), 0.0)  # ψ − uψ′
    by_size = jnp.where(eased, by_size + EASING * by_change, by_size)
    uses_fall = (gain > 0) != eased
    return _rounding(*primals), (
        jnp.where(gain > 0, by_size, -by_size) * tangents[0]
        + by_change * jnp.where(uses_fall, tangents[1], tangents[2])
    )
