"""A correction of max(gain, 0) for an exercise boundary that falls between nodes.

A sum over nodes integrates a smooth function very well, and a kink only to second order, with an
error that depends on where the kink falls. Adding δ·ψ(|gain| / δ), where δ is the change of the
gain from node to node, rounds the kink over one spacing. The rounded kink's curvature sums to the
same amount wherever it falls, and ψ has no area and no second moment, so it adds no bias. It also
gives the premium a true second derivative.

With several axes, δ is that of the steepest one: each line of nodes along it is then summed well.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxswing.engine.chain import Values


def kink_correction(gain: Values, sizes: tuple[int, ...], strength: Float[Array, ""]) -> Values:
    """δ·ψ(|gain| / δ) on a product of axes with these sizes. A strength of 0 turns it off."""
    nodes, margin = len(gain), math.prod(sizes[1:])
    # Slices of one larger buffer vectorise on CPU, where pads inside the formula do not.
    room = jnp.zeros((nodes + 2 * margin, *gain.shape[1:]), gain.dtype)
    room = jax.lax.dynamic_update_slice_in_dim(room, gain, margin, axis=0)
    steepest = None
    for axis, index in enumerate(np.indices(sizes).reshape(len(sizes), nodes)):
        stride = math.prod(sizes[axis + 1 :])
        after, before = (room[margin + s : margin + s + nodes] for s in (stride, -stride))
        half = np.where((index > 0) & (index < sizes[axis] - 1), 0.5, 0.0).astype(gain.dtype)
        change = (after - before) * (half * strength).reshape(-1, *[1] * (gain.ndim - 1))
        if steepest is not None:
            change = jnp.where(jnp.abs(change) > jnp.abs(steepest), change, steepest)
        steepest = change
    return _rounding(room[margin : margin + nodes], steepest)


def _distance(gain: Values, change: Values) -> tuple[Values, Values]:
    """Whether the boundary is within one spacing, and if so how far, from 0 to 1."""
    near = jnp.abs(gain) < jnp.abs(change)
    return near, jnp.where(gain > 0, gain, -gain) / jnp.where(near, jnp.abs(change), 1.0)


@jax.custom_jvp
def _rounding(gain: Values, change: Values) -> Values:
    near, u = _distance(gain, change)
    psi = (1 - u) ** 2 * (1 / 12 + u * (-1 / 3 + u * (-7 / 6 + u * (7 / 3))))
    return jnp.where(near, jnp.abs(change) * psi, 0.0)


@_rounding.defjvp
def _rounding_jvp(primals: tuple[Values, Values], tangents: tuple[Values, Values]) -> tuple:
    """The exact derivative, as two polynomials. Autodiff would spend four divisions on it."""
    gain, change = primals
    near, u = _distance(gain, change)
    u = jnp.where(near, u, 1.0)
    slope = (1 - u) * (-1 / 2 + u * (-4 / 3 + u * (35 / 3 - u * (35 / 3))))  # ψ′
    rest = (1 - u) * (1 / 12 + u * (1 / 12 + u * (1 / 2 + u * (-49 / 6 + u * (28 / 3)))))  # ψ − uψ′
    by_gain, by_change = jnp.where(gain > 0, slope, -slope), jnp.where(change > 0, rest, -rest)
    return _rounding(gain, change), by_gain * tangents[0] + by_change * tangents[1]
