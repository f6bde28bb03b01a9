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
from jaxtyping import Array, Float

from jaxswing.engine.chain import Values
from jaxswing.trees.stencil import rolled, take_rows

# As a node's gain changes sign, δ passes to its other neighbour, and the premium must not jump.
# So if the change on that side is smaller, by a share r, the correction starts lower by δ·r / 12,
# and makes that up by u = 1 / (EASE + steepness·r). A small r is the usual case, and gentle.
EASE, STEEPNESS = 2.0, (3.0, 28.0)
# Where exercising and waiting nearly tie, each date's correction amplifies the derivatives of the
# next, and only the diffusion between dates damps them. So strength × (EASE + steepness) is at most
# this many times the step's variance in squared spacings: its "breadth".
SLOPE_PER_BREADTH = 40.0

Sizes = tuple[int, ...]
Setting = Float[Array, "*dates 2"]  # the correction's strength, from 0 to 1, and its steepness


def kink_setting(breadth: Float[Array, " dates"]) -> Setting:
    slope = SLOPE_PER_BREADTH * breadth
    strength = jnp.minimum(slope / (EASE + STEEPNESS[0]), 1)
    return jnp.stack([strength, jnp.clip(slope - EASE, *STEEPNESS)], axis=-1)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def kink_correction(gain: Values, setting: Setting, sizes: Sizes) -> Values:
    """δ·ψ(|gain| / δ), times the strength.

    The nodes' leading axes have these sizes. Other axes are not corrected.
    """
    size, beyond, gap, change = _cell(gain, _neighbours(gain, sizes))
    # Each quotient is used once. Otherwise XLA splits the formula into several passes.
    ramp = _most(1 - (EASE * change + setting[1] * gap) * size / change**2, 0.0)
    return (beyond * (2 * (beyond / change) ** 2 - 1) - gap * ramp) * (setting[0] / 12)


@kink_correction.defjvp
def _kink_jvp(sizes: Sizes, primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    """The exact derivative, in fewer passes than autodiff makes."""
    (gain, setting), (moved, reset) = primals, tangents
    # The `cond` also makes XLA store the slopes, and not recompute them for each neighbour.
    by_gain, by_lowest, by_highest, by_setting, lowest, highest = jax.lax.cond(
        setting[0] > 0, lambda: _slopes(gain, setting, sizes), lambda: (0 * gain,) * 6
    )
    tangent = by_gain * moved + by_setting * jnp.where(setting[0] < 1, reset[0], reset[1])
    for index, stride in enumerate(_strides(len(gain), sizes)):
        slope = jnp.where(lowest == index, by_lowest, 0) + jnp.where(
            highest == index, by_highest, 0
        )
        tangent += slope * rolled(moved.reshape(len(gain), -1), stride).reshape(gain.shape)
    return kink_correction(gain, setting, sizes), tangent


def _slopes(gain: Values, setting: Setting, sizes: Sizes) -> tuple[Values, ...]:
    """The slopes in the gain, its lowest and highest neighbour and the setting; and who those are.

    At an edge, where the missing neighbour is the node itself, that one's slope is 0. Of the
    setting, only the strength varies while that is below 1, and only the steepness afterwards.
    """
    strength, steepness = setting
    neighbours = _neighbours(gain, sizes)
    _, beyond, gap, change = _cell(gain, neighbours)
    v, r = beyond / change, gap / change  # v = 1 − u
    pace = EASE + steepness * r
    lowered = (r > 0) & (pace * (1 - v) < 1)
    by_r = 1 - (pace + steepness * r) * (1 - v)
    # Twelve times the slopes in |gain|, in δ, and in the change on the other side.
    by_size = jnp.where(v > 0, 1 - 6 * v * v, 0.0) + jnp.where(lowered, r * pace, 0.0)
    by_change = jnp.where(v > 0, v * v * (6 - 4 * v) - 1, 0.0)
    by_change -= jnp.where(lowered, r + by_r * (1 - r), 0.0)
    by_other = jnp.where(lowered & (r < 1), by_r, 0.0)
    by_lowest = -jnp.where(gain > 0, by_change, by_other)
    by_highest = jnp.where(gain > 0, by_other, by_change)
    by_gain = jnp.where(gain > 0, by_size - by_other + by_change, by_other - by_change - by_size)
    by_strength = beyond * (2 * v * v - 1) - jnp.where(lowered, gap * (1 - pace * (1 - v)), 0.0)
    by_steepness = jnp.where(lowered, gap * r * (1 - v), 0.0)
    return (
        *(_weakened(slope * (1 / 12), strength) for slope in (by_gain, by_lowest, by_highest)),
        jnp.where(strength < 1, by_strength, by_steepness) * (1 / 12),
        _first(neighbours, jnp.less),
        _first(neighbours, jnp.greater),
    )


@jax.custom_jvp
def _weakened(slope: Values, strength: Float[Array, ""]) -> Values:
    """slope × strength, whose change with the slope stays whole: gamma needs all the curvature."""
    return slope * strength


_weakened.defjvps(lambda moved, *_: moved, lambda stronger, _, slope, __: slope * stronger)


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


def _neighbours(gain: Values, sizes: Sizes) -> list[Values]:
    """The gain of the node before and after on each axis. At an edge it is the node's own."""
    shape, own = (*sizes, len(gain) // math.prod(sizes)), np.arange(len(gain))
    indices = np.indices(shape).reshape(len(shape), -1)
    inside = [indices[axis] != edge for axis, size in enumerate(sizes) for edge in (0, size - 1)]
    steps = zip(_strides(len(gain), sizes), inside, strict=True)
    return [take_rows(gain, own + stride * has_one, axis=0) for stride, has_one in steps]


def _strides(nodes: int, sizes: Sizes) -> list[int]:
    return [side * nodes // count for count in np.cumprod(sizes).tolist() for side in (-1, 1)]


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
