"""A correction of max(gain, 0) for an exercise boundary that falls between nodes.

A sum over nodes integrates a smooth function very well, and a kink only to second order, with an
error that depends on where the kink falls. The Euler-Maclaurin formula gives that error. Adding
δ·ψ(|gain| / δ) at the two nodes around the boundary cancels it, where δ is the change of the gain
between them and ψ(u) = (1 − u)(1 − 4u + 2u²) / 12. As ψ″ = 1 − u, the kink's curvature is shared
linearly between those nodes, which gives the premium a true second derivative.

With several axes, δ is that of the steepest one: each line of nodes along it is then summed well.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxswing.engine.chain import Values

# As a node's gain changes sign, δ moves to its other neighbour. So that the premium does not jump,
# δ is at most the change away from the boundary plus this many times the gain.
EASING = 20.0

Sizes = tuple[int, ...]


def kink_correction(gain: Values, sizes: Sizes, strength: Float[Array, ""]) -> Values:
    """δ·ψ(|gain| / δ) on a product of axes with these sizes. A strength of 0 turns it off."""
    return strength * _rounding(gain, sizes)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _rounding(gain: Values, sizes: Sizes) -> Values:
    gain, neighbours = _neighbours(gain, sizes)
    overshoot, v, _ = _cell(gain, neighbours)
    return overshoot * (v * v * (1 / 6) - 1 / 12)


@_rounding.defjvp
def _rounding_jvp(sizes: Sizes, primals: tuple[Values], tangents: tuple[Values]) -> tuple:
    """The exact derivative. Its reverse form is written out, as that is the one to keep fast."""
    gain, neighbours = _neighbours(primals[0], sizes)
    _, v, eased = _cell(gain, neighbours)
    by_size = jnp.where(v > 0, 1 / 12 - v * v / 2, 0.0)  # ψ′
    by_change = jnp.where(v > 0, v * v * (1 / 2 - v * (1 / 3)) - 1 / 12, 0.0)  # ψ − uψ′
    by_size = jnp.where(eased, by_size + EASING * by_change, by_size)
    # δ comes from the lowest neighbour or from the highest, unless the node is itself that extreme.
    sign = jnp.where((gain > 0) != eased, 1.0, -1.0).astype(gain.dtype)
    source, extreme = jnp.full_like(gain, -1), sign * gain
    for index, neighbour in enumerate(neighbours):
        source = jnp.where(sign * neighbour < extreme, index, source)
        extreme = _least(sign * neighbour, extreme)
    by_gain = jnp.where(gain > 0, by_size, -by_size) + jnp.where(source < 0, 0.0, sign * by_change)

    def pull_back(cotangent: Values) -> Values:
        total = by_gain * cotangent
        sent, sources = (_shifts(x, sizes)[1] for x in (sign * by_change * cotangent, source))
        for index in range(len(sent)):
            # Neighbours come in opposite pairs.
            total -= jnp.where(sources[index] == index ^ 1, sent[index], 0.0)
        return total

    return _rounding(primals[0], sizes), jax.linear_transpose(pull_back, gain)(tangents[0])[0]


def _cell(gain: Values, neighbours: list[Values]) -> tuple[Values, Values, Bool[Array, "..."]]:
    """δ − |gain| and 1 − u, both 0 far from the boundary, and whether δ is eased."""
    lowest, highest = (functools.reduce(pick, neighbours) for pick in (_least, _most))
    size = jnp.abs(gain)
    towards = jnp.where(gain > 0, -lowest, highest) + size
    limit = _most(jnp.where(gain > 0, highest, -lowest) - size, 0.0) + EASING * size
    change = _least(limit, towards)
    overshoot = _most(change - size, 0.0)
    return (
        overshoot,
        overshoot / _most(change, math.sqrt(jnp.finfo(gain.dtype).tiny)),
        limit < towards,
    )


def _neighbours(gain: Values, sizes: Sizes) -> tuple[Values, list[Values]]:
    """The gain, and that of the node before and after on each axis. At an edge it is its own."""
    gain, shifted = _shifts(gain, sizes)
    indices = np.indices(sizes).reshape(len(sizes), -1, *[1] * (gain.ndim - 1))
    inside = [index != edge for index, n in zip(indices, sizes, strict=True) for edge in (0, n - 1)]
    return gain, [jnp.where(*pair, gain) for pair in zip(inside, shifted, strict=True)]


def _shifts(values: Values, sizes: Sizes) -> tuple[Values, list[Values]]:
    # Slices of one larger buffer vectorise on CPU, where pads inside the formula do not.
    nodes, margin = len(values), math.prod(sizes[1:])
    room = jnp.zeros((nodes + 2 * margin, *values.shape[1:]), values.dtype)
    room = jax.lax.dynamic_update_slice_in_dim(room, values, margin, axis=0)
    strides = [side * math.prod(sizes[a + 1 :]) for a in range(len(sizes)) for side in (-1, 1)]
    own, *others = (room[margin + stride : margin + stride + nodes] for stride in (0, *strides))
    return own, others


# `jnp.minimum` and `jnp.maximum` take twice as long on CPU, for the sake of NaN.
def _least(one: Values, other: Values | float) -> Values:
    return jnp.where(one < other, one, other)


def _most(one: Values, other: Values | float) -> Values:
    return jnp.where(one > other, one, other)
