"""The premium of every pair of whole total bounds.

One sweep prices a diagonal, on which maximum − minimum is fixed. With m units left to take, only
the pairs 0 ≤ minimum ≤ maximum ≤ m differ. So the dates go in stretches, and each stretch lays the
diagonals of that triangle end to end, and sweeps them in chunks of one width.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Int

from jaxswing.checks import is_traced
from jaxswing.engine.bang_bang import BangBangRule
from jaxswing.engine.chain import AbstractChain
from jaxswing.engine.induction import induct
from jaxswing.engine.rule import Gains
from jaxswing.shapes import AnyArray, namespace, padded_count
from jaxswing.threads import in_threads

STRETCH_UNITS = 16
# Under a JAX transformation each stretch is compiled on its own, so there are few.
TRACED_STRETCHES = 4
# A chunk of this many values stays in cache, and is worth the cost of a call.
CHUNK_NUMBERS = 140_000

Table = AnyArray  # pairs × nodes
Whole = Int[np.ndarray, "..."]


class Stretch(NamedTuple):
    """Some consecutive dates."""

    chain: AbstractChain
    gains: Gains
    rule: BangBangRule  # whose `low` is the least that a pair with no minimum would need


def vertex_values(chain: AbstractChain, gains: Gains, up: Int[np.ndarray, " dates"]) -> AnyArray:
    """Entry [i, j] is the premium of taking from i to j units. Below the diagonal it is [j, j]."""
    xp, nodes = namespace(chain, gains), gains.up.shape[1]
    left = np.append(np.cumsum(up[::-1])[::-1], 0)
    most = max(int(up.max()), 1)
    length = (
        -(-len(up) // TRACED_STRETCHES) if is_traced((chain, gains)) else -(-STRETCH_UNITS // most)
    )
    width = min(CHUNK_NUMBERS // nodes, int(left[0] + 2) ** 2)
    width = padded_count(max(width, 8 * length * most), 64)
    per_date = jax.tree.map(xp.asarray, (chain.transitions, gains))
    table = xp.zeros((1, nodes), gains.up.dtype)
    for first in reversed(range(0, len(up), length)):
        live = np.arange(first, first + length) < len(up)
        dates = np.minimum(np.arange(first, first + length), len(up) - 1)
        transitions, some = jax.tree.map(lambda x, dates=dates: x[dates], per_date)
        moves, low = (x.astype(np.int32) for x in (up[dates] * live, -left[dates + 1]))
        rule = BangBangRule(
            live=live,
            up=moves,
            down=0 * moves,
            low=low,
            high=0 * low,
            period=None,
            shape=(width,),
            max_up=most,
            max_down=0,
        )
        stretch = Stretch(
            eqx.tree_at(lambda whole: whole.transitions, chain, transitions), some, rule
        )
        table = _sweep_stretch(stretch, table, int(left[first]), int(left[dates[-1] + 1]))
    minimum, maximum = np.indices((left[0] + 1,) * 2)
    return table[_position(np.minimum(minimum, maximum), maximum, left[0]), 0]


def _position(minimum: Whole | int, maximum: Whole | int, units: int) -> Whole:
    """Where a table holds a pair: by diagonal, and then by falling maximum."""
    gap = np.subtract(maximum, minimum)
    return gap * (2 * units + 3 - gap) // 2 + units - maximum


def _sweep_stretch(stretch: Stretch, later: Table, now: int, then: int) -> Table:
    """The table with `now` units left, from that with `then`."""
    (width,), units = stretch.rule.shape, now - then
    # A level reads up to `units` levels above it, so diagonals and chunks run on by that many.
    lengths = np.minimum(now - np.arange(now + 1) + units, now) + 1
    gap = np.repeat(np.arange(now + 1), lengths)
    rights = now - (np.arange(len(gap)) - np.repeat(np.cumsum(lengths) - lengths, lengths))
    maximum = np.minimum(rights, then)
    source = _position(np.clip(rights - gap, 0, maximum), maximum, then)
    chunks = np.arange(0, len(gap), width - units)[:, None] + np.arange(width)
    wanted = (chunks < len(gap)) & (np.arange(width) < width - units)
    chunks = np.minimum(chunks, len(gap) - 1)
    wanted &= (rights >= gap)[chunks]
    bounds = (np.stack([rights - gap, rights])[:, chunks] + np.arange(width)).astype(np.int32)

    if is_traced((stretch, later)):
        chunk = jax.checkpoint(lambda terms: _sweep_chunk(stretch, later[terms[0]], *terms[1:]))
        return jax.lax.map(chunk, (source[chunks], *bounds))[wanted]
    table = np.empty((wanted.sum(), later.shape[1]), later.dtype)
    stops = np.cumsum(wanted.sum(axis=1))
    arrays, static = eqx.partition(
        stretch._replace(chain=_written_out(stretch.chain)), eqx.is_array
    )
    sweep = functools.partial(_compiled_chunk, eqx.combine(jax.device_put(arrays), static))

    def fill(index: int) -> None:
        found = np.asarray(sweep(later[source[chunks[index]]], *bounds[:, index]))[wanted[index]]
        table[stops[index] - len(found) : stops[index]] = found

    fill(0)  # alone, so that no two threads compile the program
    list(in_threads(fill, range(1, len(chunks))))
    return table


def _sweep_chunk(
    stretch: Stretch, final: Table, low: Int[Array, " width"], high: Int[Array, " width"]
) -> Table:
    """Each level has bounds of its own: its place, plus its minimum and its maximum."""
    rule = stretch.rule
    own = rule.low[:, None] + low[None], rule.high[:, None] + high[None]
    rule = eqx.tree_at(lambda rule: (rule.low, rule.high), rule, own)
    return induct(stretch.chain, stretch.gains, rule, final.T).T


_written_out = eqx.filter_jit(lambda chain: chain.written_out())
_compiled_chunk = eqx.filter_jit(_sweep_chunk)
