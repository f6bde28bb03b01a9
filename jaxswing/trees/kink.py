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
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxswing.engine.chain import Values

# As a node's gain changes sign, δ passes to its other neighbour, and the premium must not jump.
# So if the change on that side is smaller, by a share r, the correction starts lower by δ·r / 12,
# and makes that up by u = 1 / (EASE + STEEPEN·r). A small r is the usual case, and gentle.
EASE, STEEPEN = 2.0, 28.0

Sizes = tuple[int, ...]


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def kink_correction(gain: Values, sizes: Sizes) -> Values:
    """δ·ψ(|gain| / δ), for nodes whose leading axes have these sizes. Others are not corrected."""
    size, beyond, gap, change = _cell(*_neighbours(gain, sizes))
    # Each quotient is used once. Otherwise XLA splits the formula into several passes.
    ramp = _most(1 - (EASE * change + STEEPEN * gap) * size / change**2, 0.0)
    return (beyond * (2 * (beyond / change) ** 2 - 1) - gap * ramp) * (1 / 12)


@kink_correction.defjvp
def _kink_jvp(sizes: Sizes, primals: tuple[Values], tangents: tuple[Values]) -> tuple:
    """The exact derivative. Its reverse form is written out, as that is the one to keep fast."""
    gain, neighbours = _neighbours(primals[0], sizes)
    _, beyond, gap, change = _cell(gain, neighbours)
    v, r = beyond / change, gap / change  # v = 1 − u
    pace = EASE + STEEPEN * r
    lowered = (r > 0) & (pace * (1 - v) < 1)
    by_r = 1 - (pace + STEEPEN * r) * (1 - v)
    # Twelve times the slopes in |gain|, in δ, and in the change on the other side.
    by_size = jnp.where(v > 0, 1 - 6 * v * v, 0.0) + jnp.where(lowered, r * pace, 0.0)
    by_change = jnp.where(v > 0, v * v * (6 - 4 * v) - 1, 0.0)
    by_change -= jnp.where(lowered, r + by_r * (1 - r), 0.0)
    by_other = jnp.where(lowered & (r < 1), by_r, 0.0)
    by_lowest = -jnp.where(gain > 0, by_change, by_other) * (1 / 12)
    by_highest = jnp.where(gain > 0, by_other, by_change) * (1 / 12)
    by_gain = jnp.where(gain > 0, by_size, -by_size) * (1 / 12) - by_lowest - by_highest
    extremes = (
        (by_lowest, _first(neighbours, jnp.less)),
        (by_highest, _first(neighbours, jnp.greater)),
    )

    def pull_back(cotangent: Values) -> Values:
        total = by_gain * cotangent
        for slope, source in extremes:
            sent, sources = (_shifts(x, sizes)[1] for x in (slope * cotangent, source))
            for index in range(len(sent)):
                # Neighbours come in opposite pairs.
                total += jnp.where(sources[index] == index ^ 1, sent[index], 0.0)
        return total

    (tangent,) = jax.linear_transpose(pull_back, gain)(tangents[0])
    return kink_correction(primals[0], sizes), tangent


def _cell(gain: Values, neighbours: list[Values]) -> tuple[Values, ...]:
    """|gain|; δ − |gain|, which is 0 if the boundary is past the neighbours; δ·r; and δ."""
    lowest, highest = (functools.reduce(pick, neighbours) for pick in (_least, _most))
    size = jnp.abs(gain)
    beyond = _most(jnp.where(gain > 0, -lowest, highest), 0.0)
    other = _most(jnp.where(gain > 0, highest, -lowest) - size, 0.0)
    change = size + beyond
    # The floor's cube is still a normal number, as second derivatives need.
    floor = float(jnp.finfo(gain.dtype).tiny) ** (1 / 3)
    return size, beyond, _most(change - other, 0.0), _most(change, floor)


def _neighbours(gain: Values, sizes: Sizes) -> tuple[Values, list[Values]]:
    """The gain, and that of the node before and after on each axis. At an edge it is its own."""
    gain, shifted = _shifts(gain, sizes)
    shape = (*sizes, len(gain) // math.prod(sizes))
    indices = np.indices(shape).reshape(len(shape), -1, *[1] * (gain.ndim - 1))
    inside = [indices[axis] != edge for axis, size in enumerate(sizes) for edge in (0, size - 1)]
    return gain, [jnp.where(*pair, gain) for pair in zip(inside, shifted, strict=True)]


def _shifts(values: Values, sizes: Sizes) -> tuple[Values, list[Values]]:
    # Slices of one larger buffer vectorise on CPU, where pads inside the formula do not.
    nodes, margin = len(values), len(values) // sizes[0]
    room = jnp.zeros((nodes + 2 * margin, *values.shape[1:]), values.dtype)
    room = jax.lax.dynamic_update_slice_in_dim(room, values, margin, axis=0)
    strides = [side * nodes // count for count in np.cumprod(sizes).tolist() for side in (-1, 1)]
    own, *others = (room[margin + stride : margin + stride + nodes] for stride in (0, *strides))
    return own, others


def _first(neighbours: list[Values], beats: Callable) -> Values:
    """The index of the first neighbour that no other beats."""
    source, best = jnp.zeros_like(neighbours[0]), neighbours[0]
    for index, neighbour in enumerate(neighbours[1:], 1):
        wins = beats(neighbour, best)
        source, best = jnp.where(wins, index, source), jnp.where(wins, neighbour, best)
    return source


# `jnp.minimum` and `jnp.maximum` take twice as long on CPU, for the sake of NaN.
def _least(one: Values, other: Values | float) -> Values:
    return jnp.where(one < other, one, other)


def _most(one: Values, other: Values | float) -> Values:
    return jnp.where(one > other, one, other)
