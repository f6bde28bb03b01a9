"""One date's best move when the values may have any shape: every move in a band is tried.

The continuation value is linear between levels, and cash is linear in the volume on each side of
no move. So the best move is the idle one, a limit, or a stop on a level between them.
"""

import functools
import math
from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxswing.engine.allowance import Allowance, after_spending, flattened, spent
from jaxswing.engine.band import (
    BARRED,
    Band,
    Ghosted,
    Live,
    PerLevel,
    Rows,
    band_max,
    band_sum,
    by_level,
)
from jaxswing.engine.blocks import Level, in_blocks
from jaxswing.engine.chain import AbstractChain, Values
from jaxswing.engine.decision import better_units, rounding_of, split_cell
from jaxswing.engine.rule import AbstractRule, Borrowed, Gains
from jaxswing.numerics import greater, only_if, shifted, staged

Prices = tuple[
    Float[Array, "nodes 1 ..."], ...
]  # the cash for each unit by which the position rises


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
    allowance: Allowance | None
    recut: Float[Array, " 2"] | None  # if `Gains.borrowed` has slices: their unit, and a full move


class BandedRule(AbstractRule):
    """Moves to any position within a few levels. Nothing is assumed of the values."""

    bands: eqx.AbstractVar[Bands]

    @abstractmethod
    def moves(self) -> Moves:
        """One date's moves."""


class _End(NamedTuple):
    """One move from each level."""

    weights: Rows
    volume: PerLevel
    spent: PerLevel | None  # in levels of the allowance, if the move can use any


class _Way(NamedTuple):
    """The moves in one direction."""

    limit: _End
    is_open: Bool[Array, " levels"]
    barred: Rows | None  # 0 on the offsets at which a move may stop
    spent: Rows | None


class _Rows(NamedTuple):
    """What moves weigh, move and spend, whatever the node. The levels are on the last axis."""

    start: PerLevel
    idle: _End
    ways: tuple[_Way, ...]
    # The volume of a recut move's first unit, and the weights on its last unit if the move is full.
    units: tuple[PerLevel, Rows] | None


def search(
    chain: AbstractChain,
    continuation: Values,
    gains: Gains,
    rule: BandedRule,
    then: Callable[[Values], Values],
) -> Values:
    """`then` of the values before one date's decision. `gains` and `rule` hold that date alone."""
    live, whole = rule.live, rule.bands.whole

    def decide(values: Values) -> Values:
        moves = rule.moves()
        positions, rows = _rows(live, moves, rule.bands, values.shape[-1])
        prices = (gains.up,) if gains.down is None else (gains.up, -gains.down)
        prices = tuple(price.reshape(-1, *(1,) * (values.ndim - 1)) for price in prices)
        edges = [jax.lax.dynamic_index_in_dim(values, edge, axis=1) for edge in moves.edges]

        def block(first: Level, read: Ghosted) -> Values:
            def cut(x: Array, more: int = 0) -> Array:
                size = read.shape[1] - whole.count + 1 + more
                return jax.lax.dynamic_slice_in_dim(x, first + whole.first, size, axis=-1)

            def inputs() -> tuple[Ghosted, Ghosted, _Rows]:
                ghosted = _clamped(read, first + whole.first, moves.edges, edges)
                return ghosted, cut(positions, whole.count - 1), jax.tree.map(cut, rows)

            near = staged(live, inputs)
            best = _best(chain, live, rule.bands, prices, *near)
            if gains.borrowed is not None:
                best += _from_loans(chain, live, rule.bands, gains.up, gains.borrowed[0], *near)
            return then(best)

        return in_blocks(block, values, whole, moves.wanted)

    nodes, levels, *rest = continuation.shape
    values = continuation.reshape(nodes, levels, *(-1,) * (math.prod(rest) > 1))
    return only_if(live, decide, values).reshape(continuation.shape)


def _clamped(values: Ghosted, first: Level | int, edges: Array, there: list[Values]) -> Ghosted:
    """Levels past an edge repeat it, so that a move cut short by it needs no wider band."""
    levels = by_level(first + jnp.arange(values.shape[1], dtype=edges.dtype), values)
    return jnp.where(levels < edges[0], there[0], jnp.where(levels > edges[1], there[1], values))


def _best(
    chain: AbstractChain,
    live: Live,
    bands: Bands,
    prices: Prices,
    ghosted: Ghosted,
    positions: PerLevel,
    rows: _Rows,
) -> Values:
    whole, size = bands.whole, ghosted.shape[-1]

    def row(x: PerLevel) -> Array:
        return by_level(x, ghosted)

    def worth(band: Band, end: _End, cash: Values, rest: Values) -> Values:
        def there() -> Values:
            return band_sum(band.first - whole.first, live, ghosted, end.weights)

        if end.spent is None:
            return there() + cash
        return after_spending(flattened(staged(live, there)), 0, end.spent, cash, rest, size)

    def best_stop(band: Band, way: _Way, price: Values, rest: Values) -> Values:
        def with_cash() -> Ghosted:
            return ghosted + price * row(positions)

        cash = -price * row(rows.start)
        if way.spent is None:
            return band_max(band.first - whole.first, live, with_cash(), way.barred) + cash
        flat = flattened(staged(live, with_cash))

        @jax.checkpoint
        def better(best: Values, stop: tuple[Level, PerLevel, PerLevel]) -> tuple[Values, None]:
            found = after_spending(flat, stop[0], stop[1], cash, rest, size)
            return greater(found - row(stop[2]), best), None

        offsets = band.first - whole.first + jnp.arange(band.count, dtype=jnp.int32)
        none = jnp.full((len(ghosted), len(rows.start), size), -BARRED, ghosted.dtype)
        return jax.lax.scan(better, none, (offsets, way.spent, way.barred))[0]

    def worths() -> tuple[Values, list[Values], list[Values]]:
        forced = row(rows.idle.volume)
        cash = prices[0] * greater(forced, 0.0) - prices[-1] * greater(-forced, 0.0)
        idle = worth(bands.idle, rows.idle, cash, jnp.full_like(cash, -BARRED))
        rest, limits, stops = idle[..., :1], [], []
        for price, way, limit, stop in zip(prices, rows.ways, *bands[1:], strict=True):
            found = worth(limit, way.limit, price * row(way.limit.volume), rest)
            limits.append((row(way.is_open), found))
            stops += [] if stop is None else [best_stop(stop, way, price, rest)]
        if rows.idle.spent is not None:
            # Where even idling needs more of the allowance than is left, the best move stands in.
            can_idle = idle > -BARRED / 2
            others = stops + [jnp.where(is_open, x, -BARRED) for is_open, x in limits]
            idle = jnp.where(can_idle, idle, functools.reduce(greater, others))
            limits = [(is_open & can_idle & (x > -BARRED / 2), x) for is_open, x in limits]
        gains = [is_open.astype(x.dtype) * (x - idle) for is_open, x in limits]
        return idle, gains, stops

    idle, gains, stops = staged(live, worths)
    rounding = rounding_of(idle, gains[0])
    # Part of a cell may do better with another move. Wherever the changes of move fall, they bend
    # the value as much in all as one change from idle to each limit, which stands in.
    splits = [split_cell(chain, gain, rounding) for gain in gains]
    return sum(splits, idle + _greatest(gains + [stop - idle for stop in stops], rounding))


@jax.custom_jvp
def _greatest(gains: list[Values], rounding: Values) -> Values:
    """The greatest gain, or 0 if that is a tie with idling."""
    best = functools.reduce(greater, gains)
    return jnp.where(best > rounding, best, 0.0)


@_greatest.defjvp
def _greatest_jvp(primals: tuple, tangents: tuple) -> tuple[Values, Values]:
    """Autodiff would keep the choices as flags, and loops that read those do not vectorise."""
    best, choice = primals[1], jnp.full_like(primals[1], -1)
    for k, gain in enumerate(primals[0]):
        best, choice = greater(gain, best), jnp.where(gain > best, k, choice)
    chosen = [greater(1 - jnp.abs(choice - k), 0.0) * x for k, x in enumerate(tangents[0])]
    return jnp.where(choice < 0, 0.0, best), functools.reduce(jnp.add, chosen)


def _from_loans(
    chain: AbstractChain,
    live: Live,
    bands: Bands,
    cash: Float[Array, " nodes"],
    borrowed: Borrowed,
    ghosted: Ghosted,
    positions: PerLevel,
    rows: _Rows,
) -> Values:
    """What a recut move up gains because slices of one unit keep other dates' prices."""
    assert rows.units is not None

    def slopes() -> Ghosted:
        gaps = shifted(positions, 1, axis=0) - positions
        per_volume = jnp.where(gaps > 0, 1 / jnp.where(gaps > 0, gaps, 1), 0)
        return (shifted(ghosted, 1, axis=1) - ghosted) * by_level(per_volume, ghosted)

    slope, none = staged(live, slopes), jnp.zeros((1,) * ghosted.ndim, ghosted.dtype)
    first, last = staged(live, lambda: better_units(chain, cash, borrowed, slope, none, none)[1:])
    found = Band(0, 1).part(first, bands.whole) * by_level(rows.units[0], ghosted)
    return found + band_sum(_last_units(bands).first - bands.whole.first, live, last, rows.units[1])


def _last_units(bands: Bands) -> Band:
    return bands.limits[0]._replace(first=max(bands.limits[0].first - 1, 0))


def _rows(live: Live, moves: Moves, bands: Bands, size: int) -> tuple[PerLevel, _Rows]:
    """The positions that the bands read, and the rows of the levels that are not spare."""
    whole, allowance, dtype = bands.whole, moves.allowance, moves.start.dtype

    def clamped(row: PerLevel) -> Ghosted:
        there = [jax.lax.dynamic_index_in_dim(row, edge)[None] for edge in moves.edges]
        return _clamped(row[None], 0, moves.edges, there)

    def inner(rows: Array) -> Array:
        return rows[..., -whole.first : rows.shape[-1] - whole.last]

    def inputs() -> tuple:
        needed = None if allowance is None else clamped(allowance.needed_after)
        return inner(moves.start), inner(moves.ends).astype(dtype), clamped(moves.positions), needed

    start, ends, positions, needed = staged(live, inputs)

    def by_offset(band: Band, row: Ghosted) -> Rows:
        return band.part(row, whole)[0][np.arange(band.count)[:, None] + np.arange(len(start))]

    def spending(sign: int, volume: Array, later: Callable[[Ghosted], Array]) -> Array | None:
        if allowance is None or not (sign > 0 or allowance.is_needed):
            return None
        before = jnp.broadcast_to(inner(allowance.needed_before), volume.shape)
        return spent(volume, before, later(needed), allowance.spacing, size)

    def end(sign: int, band: Band, offset: PerLevel) -> _End:
        weights = _weights(band, offset)

        def read(row: Ghosted) -> PerLevel:
            return band_sum(band.first - whole.first, live, row, weights)[0]

        volume = read(positions) - start
        return _End(weights, volume, spending(sign, volume, read))

    def way(sign: int, offset: PerLevel, limit: Band, stop: Band | None) -> _Way:
        found = _Way(end(sign, limit, offset), sign * (offset - ends[0]) > 0, None, None)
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

    def rows() -> _Rows:
        ways, units = tuple(map(way, (1, -1), ends[1:], bands.limits, bands.stops)), None
        if moves.recut is not None:
            (unit, full), moved = moves.recut, jnp.where(ways[0].is_open, ways[0].limit.volume, 0)
            unit = jnp.minimum(moved, unit)
            last = jnp.where(moved > full - unit / 2, unit, 0)[None]
            units = unit, last * _weights(_last_units(bands), ends[1] - 1)
        return _Rows(start, end(0, bands.idle, ends[0]), ways, units)

    return positions[0], staged(live, rows)


def _weights(band: Band, offset: PerLevel) -> Rows:
    """An offset that falls short of its band is at an edge, which the band reads further on."""
    offset = jnp.clip(offset, band.first, band.last)
    return greater(1 - jnp.abs(offset[None] - band.offsets(offset)), 0.0)
