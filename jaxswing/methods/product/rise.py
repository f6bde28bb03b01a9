"""How much a gain rises across each node's cell, judged from the neighbouring nodes.

Along an axis, the rise is the geometric mean of the changes to the two neighbours. It is 0 at an
extremum, and at most twice the smaller change, so it never carries the gain past a neighbour's.
A cell is then only ever split next to a change of sign, and noise in a tie cannot feed on itself.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxswing.engine.chain import Values
from jaxswing.numerics import greater, lesser, take

# For each axis whose cells have a width: its size, and the share of the spacing that they span.
Cells = tuple[tuple[int, float], ...]


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def squared_rise(gain: Values, cells: Cells) -> Values:
    """The sum of the squared rises along the leading axes of the nodes."""
    squares = []
    for axis, (_, spread) in enumerate(cells):
        before, after = _changes(gain, cells, axis)
        square = greater(lesser(before * after, 4 * lesser(before**2, after**2)), 0.0)
        squares.append(square if spread == 1 else spread**2 * square)
    return sum(squares[1:], squares[0])


@squared_rise.defjvp
def _squared_rise_jvp(
    cells: Cells, primals: tuple[Values], tangents: tuple[Values]
) -> tuple[Values, Values]:
    """The same derivative as autodiff's, arranged so that its transpose only slices one array.

    Gathers and slices are fast on CPU. The scatters and pads that they transpose into are not.
    """
    (gain,), (moved,) = primals, tangents
    margin = _stride(len(gain), cells, 0)

    def placed(slope: Values, offset: int) -> Values:
        padding = [(margin + offset, margin - offset, 0)] + [(0, 0, 0)] * (gain.ndim - 1)
        return jax.lax.pad(slope * moved, np.zeros((), gain.dtype), padding)

    own, terms = jnp.zeros_like(gain), []
    for axis, (_, spread) in enumerate(cells):
        before, after = _changes(gain, cells, axis)
        by_before, by_after = (
            spread**2 * x for x in (_slope(before, after), _slope(after, before))
        )
        own += by_before - by_after
        # An end node has no slopes, so it does no harm that these rows wrap around.
        stride, rows = _stride(len(gain), cells, axis), np.arange(len(gain))
        terms.append(placed(-take(by_before, (rows + stride) % len(gain)), stride))
        terms.append(placed(take(by_after, (rows - stride) % len(gain)), -stride))
    tangent = jax.lax.optimization_barrier(sum(terms, placed(own, 0)))
    return squared_rise(gain, cells), tangent[margin : margin + len(gain)]


def _slope(change: Values, other: Values) -> Values:
    """The derivative of one axis's square in `change`."""
    product, square = change * other, change**2
    capped = jnp.where(square < other**2, 8 * change, 0.0)
    slope = jnp.where(product < 4 * lesser(square, other**2), other, capped)
    return jnp.where(product > 0, slope, 0.0)


def _changes(gain: Values, cells: Cells, axis: int) -> tuple[Values, Values]:
    """From the node before, and to the node after. Past an end of the axis, the change is 0."""
    rows, stride, size = np.arange(len(gain)), _stride(len(gain), cells, axis), cells[axis][0]
    place = rows // stride % size
    before, after = rows - stride * (place > 0), rows + stride * (place < size - 1)
    return gain - take(gain, before), take(gain, after) - gain


def _stride(nodes: int, cells: Cells, axis: int) -> int:
    return nodes // math.prod(size for size, _ in cells[: axis + 1])
