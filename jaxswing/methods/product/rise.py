"""How much a gain rises across each node's cell, judged from the neighbouring nodes.

Along an axis, the rise is the geometric mean of the changes to the two neighbours. It is 0 at an
extremum, and at most twice the smaller change, so it never carries the gain past a neighbour's.
A cell is then only ever split next to a change of sign, and noise in a tie cannot feed on itself.
"""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from jaxswing.engine.chain import Values
from jaxswing.numerics import greater, lesser, take

# For each axis whose cells have a width: its size, and the share of the spacing that they span.
Cells = tuple[tuple[int, float], ...]
Rows = Int[np.ndarray, " rows"]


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
    """The same derivative as autodiff's, arranged so that its transpose only slices arrays.

    Gathers and slices are fast on CPU. The scatters and pads that they transpose into are not.
    """
    nodes = len(primals[0])
    margin = _stride(nodes, cells, 0)

    def padded(values: Values, before: int, after: int) -> Values:
        padding = [(before, after, 0)] + [(0, 0, 0)] * (values.ndim - 1)
        return jax.lax.pad(values, np.zeros((), values.dtype), padding)

    @jax.checkpoint  # the slopes are quicker made again than kept
    def tangent(gain: Values, moved: Values) -> Values:
        terms = []
        for axis, (_, spread) in enumerate(cells):
            # A row for the change from each node to the next. Past an end it is 0, as are its
            # slopes, so it does no harm that the first rows wrap around.
            stride = _stride(nodes, cells, axis)
            rows = np.arange(-stride, nodes) % nodes
            near = [take(gain, _along(rows, nodes, cells, axis, k)) for k in range(-1, 3)]
            before, change, after = (high - low for low, high in itertools.pairwise(near))
            step = jax.lax.optimization_barrier(padded(moved, 0, stride) - padded(moved, stride, 0))
            terms += [
                padded(spread**2 * _slope(change, before) * step, margin - stride, margin),
                padded(spread**2 * _slope(change, after) * step, margin, margin - stride),
            ]
        return jax.lax.optimization_barrier(sum(terms[1:], terms[0]))[margin : margin + nodes]

    return squared_rise(primals[0], cells), tangent(primals[0], tangents[0])


def _slope(change: Values, other: Values) -> Values:
    """The derivative of one axis's square in `change`."""
    product, square = change * other, change**2
    capped = jnp.where(square < other**2, 8 * change, 0.0)
    slope = jnp.where(product < 4 * lesser(square, other**2), other, capped)
    return jnp.where(product > 0, slope, 0.0)


def _changes(gain: Values, cells: Cells, axis: int) -> tuple[Values, Values]:
    """From the node before, and to the node after. Past an end of the axis, the change is 0."""
    before, after = (_along(np.arange(len(gain)), len(gain), cells, axis, k) for k in (-1, 1))
    return gain - take(gain, before), take(gain, after) - gain


def _along(rows: Rows, nodes: int, cells: Cells, axis: int, steps: int) -> Rows:
    """The nodes that lie so many steps along an axis, or at its end."""
    stride, size = _stride(nodes, cells, axis), cells[axis][0]
    place = rows // stride % size
    return rows + stride * (np.clip(place + steps, 0, size - 1) - place)


def _stride(nodes: int, cells: Cells, axis: int) -> int:
    return nodes // math.prod(size for size, _ in cells[: axis + 1])
