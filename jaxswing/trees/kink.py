"""A correction of max(gain, 0) for an exercise boundary that falls between nodes.

A sum over nodes integrates a smooth function very well, and a kink only to second order, with an
error that depends on where the kink falls. Adding δ·ψ(|gain| / δ), where δ is the change of the
gain from node to node, rounds the kink over one spacing. ψ has no area and no second moment, so
the rounding itself adds no bias. It also gives the premium a true second derivative.
"""

import jax
import jax.numpy as jnp

from jaxswing.engine.chain import Values


def kink_correction(gain: Values, sizes: tuple[int, ...]) -> Values:
    """δ·ψ(|gain| / δ), where the nodes' leading axes have these sizes."""
    grid = gain.reshape(*sizes, -1)
    changes = [_change_across(grid, axis) for axis in range(len(sizes))]
    tiny = float(jnp.finfo(gain.dtype).tiny) ** 0.25
    if len(changes) == 1:
        width = 0.5 * jnp.abs(changes[0]) + tiny
    else:
        width = 0.5 * jnp.sqrt(sum(change**2 for change in changes) + tiny**2)
    u = jnp.minimum(jnp.abs(grid) / width, 1.0)
    rounding = (1 - u) ** 2 * (1 / 12 + u * (-1 / 3 + u * (-7 / 6 + u * (7 / 3))))
    return (width * rounding).reshape(gain.shape)


def _change_across(grid: Values, axis: int) -> Values:
    """The next node's value minus the previous node's, and 0 at either end."""
    change = jax.lax.slice_in_dim(grid, 2, None, axis=axis) - jax.lax.slice_in_dim(
        grid, 0, -2, axis=axis
    )
    return jnp.pad(change, [(1, 1) if a == axis else (0, 0) for a in range(grid.ndim)])
