"""What a contract says of its moves on a grid, and the rows of weights that follow from that."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxswing.engine.allowance import Allowance, spent
from jaxswing.engine.band import (
    Band,
    Ghosted,
    Live,
    PerLevel,
    Rows,
    band_sum,
    by_level,
)
from jaxswing.engine.blocks import Level
from jaxswing.engine.chain import Values
from jaxswing.engine.choice import BARRED
from jaxswing.numerics import greater, staged


class Bands(NamedTuple):
    """The levels that each kind of move reads. The pairs are for up, and for down if there is."""

    idle: Band
    limits: tuple[Band, ...]
    stops: tuple[Band | None, ...]

    @property
    def whole(self) -> Band:
        every = [Band(0, 1), self.idle, *self.limits, *filter(None, self.stops)]
        first = min(band.first for band in every)
        return Band(first, max(band.last for band in every) - first + 1)


class Moves(NamedTuple):
    """The idle move is the allowed one nearest to doing nothing, and a limit is the furthest.

    The state has enough spare levels at each end for the bands of the others.
    """

    start: PerLevel  # the position from which each level's volume is counted
    positions: PerLevel  # of the levels after the move
    ends: Float[Array, "moves levels"]  # in levels from each: idle, the limit up, and that down
    wanted: Int[Array, " 2"]  # the lowest and the highest level that can be reached before the move
    edges: Int[Array, " 2"]  # the lowest and the highest that is feasible after it
    in_gap: Bool[Array, " levels"] | None  # the levels between those that are not feasible
    allowance: Allowance | None = None
    recut: Float[Array, " 2"] | None = None  # for borrowed slices: their unit, and a full move
    # For each extra state, a position past which moves up go on, but with no volume.
    room: Float[Array, " extra"] | None = None


class End(NamedTuple):
    """Where one move from each level ends."""

    weights: Rows
    volume: PerLevel
    spent: PerLevel | None  # in levels of the allowance, if the move can use any


class Way(NamedTuple):
    """The moves in one direction."""

    limit: End
    is_open: Bool[Array, " levels"]
    barred: Rows | None  # 0 on the offsets at which a move may stop
    spent: Rows | None


class MoveRows(NamedTuple):
    """What moves weigh, move and spend, whatever the node. The levels are on the last axis."""

    start: PerLevel
    idle: End
    ways: tuple[Way, ...]
    # The volume of a recut move's first unit, and the weights on its last unit if the move is full.
    units: tuple[PerLevel, Rows] | None


def clamped(values: Ghosted, first: Level | int, edges: Array, there: list[Values]) -> Ghosted:
    """Levels past an edge repeat it, so that a move cut short by it needs no wider band."""
    levels = by_level(first + jnp.arange(values.shape[1], dtype=edges.dtype), values)
    return jnp.where(levels < edges[0], there[0], jnp.where(levels > edges[1], there[1], values))


def last_units(bands: Bands) -> Band:
    """The levels on which the last unit of a full move up starts."""
    return bands.limits[0]._replace(first=max(bands.limits[0].first - 1, 0))


def move_rows(live: Live, moves: Moves, bands: Bands, size: int) -> tuple[PerLevel, MoveRows]:
    """The positions that the bands read, and the rows of the levels that are not spare."""
    whole, allowance, dtype = bands.whole, moves.allowance, moves.start.dtype

    def flat(row: PerLevel) -> Ghosted:
        there = [jax.lax.dynamic_index_in_dim(row, edge)[None] for edge in moves.edges]
        return clamped(row[None], 0, moves.edges, there)

    def inner(rows: Array) -> Array:
        return rows[..., -whole.first : rows.shape[-1] - whole.last]

    def inputs() -> tuple:
        needed = None if allowance is None else flat(allowance.needed_after)
        return inner(moves.start), inner(moves.ends).astype(dtype), flat(moves.positions), needed

    start, ends, positions, needed = staged(live, inputs)

    def by_offset(band: Band, row: Ghosted) -> Rows:
        return band.part(row, whole)[0][np.arange(band.count)[:, None] + np.arange(len(start))]

    def spending(sign: int, volume: Array, later: Callable[[Ghosted], Array]) -> Array | None:
        if allowance is None or needed is None or not (sign > 0 or allowance.is_needed):
            return None
        before = jnp.broadcast_to(inner(allowance.needed_before), volume.shape)
        return spent(volume, before, later(needed), allowance.spacing, size)

    def end(sign: int, band: Band, offset: PerLevel) -> End:
        weights = _weights(band, offset)

        def read(row: Ghosted) -> PerLevel:
            return band_sum(band.first - whole.first, live, row, weights)[0]

        volume = read(positions) - start
        return End(weights, volume, spending(sign, volume, read))

    def way(sign: int, offset: PerLevel, limit: Band, stop: Band | None) -> Way:
        found = Way(end(sign, limit, offset), sign * (offset - ends[0]) > 0, None, None)
        if stop is None:
            return found
        offsets = sign * stop.offsets(start)
        allowed = (offsets > sign * ends[:1]) & (offsets < sign * offset[None])
        if moves.in_gap is not None:
            allowed &= ~by_offset(stop, moves.in_gap[None])
        volume = by_offset(stop, positions) - start[None]
        return found._replace(
            barred=jnp.where(allowed, 0.0, jnp.asarray(BARRED, dtype)),
            spent=spending(sign, volume, functools.partial(by_offset, stop)),
        )

    def rows() -> MoveRows:
        ways, units = tuple(map(way, (1, -1), ends[1:], bands.limits, bands.stops)), None
        if moves.recut is not None:
            (unit, full), moved = moves.recut, jnp.where(ways[0].is_open, ways[0].limit.volume, 0)
            unit = jnp.minimum(moved, unit)
            last = jnp.where(moved > full - unit / 2, unit, 0)[None]
            units = unit, last * _weights(last_units(bands), ends[1] - 1)
        return MoveRows(start, end(0, bands.idle, ends[0]), ways, units)

    return positions[0], staged(live, rows)


def _weights(band: Band, offset: PerLevel) -> Rows:
    """An offset that falls short of its band is at an edge, which the band reads further on."""
    offset = jnp.clip(offset, band.first, band.last)
    return greater(1 - jnp.abs(offset[None] - band.offsets(offset)), 0.0)
