"""One date's best move when the values may have any shape: every move in a band is tried.

The continuation value is linear between levels, and cash is linear in the volume on each side of
no move. So the best move is the idle one, a limit, or a stop on a level between them.
"""

import functools
from abc import abstractmethod
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxswing.engine.band import (
    BARRED,
    Band,
    Ghosted,
    Live,
    Rows,
    band_max,
    band_sum,
    by_level,
    skewed,
    with_ghosts,
)
from jaxswing.engine.chain import AbstractChain, Values
from jaxswing.engine.decision import rounding_of, split_cell
from jaxswing.engine.rule import AbstractRule, Gains
from jaxswing.numerics import greater, only_if, staged

PerLevel = Float[Array, " levels"]
# Ends of moves are stored in float32, so an allowance's levels are known to this share of one.
SPENDING_SLACK = 1e-5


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


class Allowance(NamedTuple):
    """Moves up draw on an allowance. The state's second axis is what is left of it, less what is
    needed from then on."""

    needed_before: PerLevel
    needed_after: PerLevel
    spacing: Float[Array, ""]


class Moves(NamedTuple):
    """The idle move is the allowed one nearest to doing nothing, and a limit is the furthest."""

    start: PerLevel  # the position from which each level's volume is counted
    positions: PerLevel  # of the levels after the move
    ends: Float[Array, "moves levels"]  # in levels from each: idle, the limit up, and that down
    edges: Int[Array, " 2"]  # the lowest and the highest feasible level after the move
    in_gap: Bool[Array, " levels"] | None  # the levels between them that are not feasible
    allowance: Allowance | None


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
    spent: PerLevel | None  # in levels of the allowance


class _Way(NamedTuple):
    """The moves in one direction."""

    limit: _End
    is_open: Bool[Array, " levels"]
    barred: Rows | None  # 0 on the offsets at which a move may stop


class _Rows(NamedTuple):
    start: PerLevel
    positions: Ghosted  # with one node, as is `needed`
    needed: Ghosted | None
    idle: _End
    ways: tuple[_Way, ...]


def search(chain: AbstractChain, continuation: Values, gains: Gains, rule: BandedRule) -> Values:
    """The value before one date's decision. `gains` and `rule` hold that date alone."""

    def decide(values: Values) -> Values:
        prices = (gains.up,) if gains.down is None else (gains.up, -gains.down)
        prices = tuple(price.reshape(-1, *(1,) * (values.ndim - 1)) for price in prices)
        return _best(chain, values, prices, rule)

    nodes, levels, *rest = continuation.shape
    values = continuation.reshape(nodes, levels, -1) if rest else continuation
    return only_if(rule.live, decide, values).reshape(continuation.shape)


def _best(
    chain: AbstractChain, values: Values, prices: tuple[Array, ...], rule: BandedRule
) -> Values:
    live, bands, moves = rule.live, rule.bands, rule.moves()
    whole = bands.whole
    rows = _rows(live, moves, bands)
    ghosted = staged(live, lambda: with_ghosts(whole, values, moves.edges))

    def worth(band: Band, end: _End, cash: Values) -> Values:
        return band_sum(live, band.part(ghosted, whole), end.weights) + cash

    def worths() -> tuple[Values, list[Values], Values | None]:
        forced = by_level(rows.idle.volume, values)
        idle = values
        if len(prices) > 1:
            idle = worth(bands.idle, rows.idle, forced * jnp.where(forced > 0, *prices))
        limits, stops, opens = [], [], [by_level(way.is_open, values) for way in rows.ways]
        for price, way, limit, stop in zip(prices, rows.ways, *bands[1:], strict=True):
            limits.append(worth(limit, way.limit, price * by_level(way.limit.volume, values)))
            if stop is not None:
                with_cash = stop.part(ghosted + price * by_level(rows.positions, values), whole)
                start = price * by_level(rows.start, values)
                if moves.allowance is None:
                    stops.append(band_max(live, with_cash, way.barred) - start)
                else:
                    stops.append((with_cash, start, stop, way.barred))
        if moves.allowance is None:
            best = functools.reduce(greater, stops) if stops else None
        else:
            idle, limits, best, opens = _within(moves.allowance, rows, whole, idle, limits, stops)
        return idle, [jnp.where(o, x - idle, 0.0) for o, x in zip(opens, limits, strict=True)], best

    idle, gains, stop = staged(live, worths)
    rounding = rounding_of(idle, gains[0])
    best = functools.reduce(greater, gains + ([] if stop is None else [stop - idle]))
    # Part of a cell may do better with another move. Wherever the changes of move fall, they bend
    # the value as much in all as one change from idle to each limit, which stands in.
    splits = [split_cell(chain, gain, rounding) for gain in gains]
    return sum(splits, idle + jnp.where(best > rounding, best, 0.0))


def _rows(live: Live, moves: Moves, bands: Bands) -> _Rows:
    """What a date's moves weigh, move and spend, whatever the node."""
    whole, allowance, dtype = bands.whole, moves.allowance, moves.start.dtype
    by_end = bands.idle, *bands.limits

    def ghosted(row: PerLevel) -> Ghosted:
        return with_ghosts(whole, row[None], moves.edges)

    def inputs() -> tuple:
        needed = None if allowance is None else ghosted(allowance.needed_after)
        in_gap = None if moves.in_gap is None else ghosted(moves.in_gap.astype(dtype))
        return moves.start, moves.ends.astype(dtype), ghosted(moves.positions), needed, in_gap

    start, ends, positions, needed, in_gap = staged(live, inputs)

    def end(band: Band, offset: PerLevel) -> _End:
        # An offset short of its band is at an edge, which the band reads as a ghost.
        offset = jnp.clip(offset, band.first, band.last)
        weights = greater(1 - jnp.abs(offset[None] - band.offsets(start)), 0.0)
        volume = band_sum(live, band.part(positions, whole), weights)[0] - start
        if allowance is None:
            return _End(weights, volume, None)
        later = band_sum(live, band.part(needed, whole), weights)[0]
        return _End(weights, volume, _spent(allowance, volume, later))

    def way(sign: int, limit: _End, offset: PerLevel, band: Band | None) -> _Way:
        is_open = sign * (offset - ends[0]) > 0
        if band is None:
            return _Way(limit, is_open, None)
        offsets = sign * band.offsets(start)
        allowed = (offsets > sign * ends[:1]) & (offsets < sign * offset[None])
        if in_gap is not None:
            gaps = band.part(in_gap, whole)[0]
            allowed &= gaps[np.arange(band.count)[:, None] + np.arange(len(start))] == 0
        return _Way(limit, is_open, jnp.where(allowed, 0.0, jnp.asarray(BARRED, dtype)))

    def rows() -> tuple[_End, tuple[_Way, ...]]:
        idle, *limits = map(end, by_end, ends)
        return idle, tuple(map(way, (1, -1), limits, ends[1:], bands.stops))

    return _Rows(start, positions, needed, *staged(live, rows))


def _spent(allowance: Allowance, volume: PerLevel, needed: PerLevel) -> PerLevel:
    return greater(greater(volume, 0.0) + needed - allowance.needed_before, 0.0) / allowance.spacing


def _within(
    allowance: Allowance, rows: _Rows, whole: Band, idle: Values, limits: list[Values], stops: list
) -> tuple[Values, list[Values], Values, list[Array]]:
    """The same worths when moves use up an allowance, and where each limit is open.

    A move that needs more than is left is made in part, and the idle move makes up the rest. Where
    that too needs more than is left, the best other move stands in for it.
    """
    _, levels, size = idle.shape
    left = jnp.arange(size, dtype=idle.dtype)[None, None]
    slack = max(SPENDING_SLACK, 8 * (levels + size) * float(jnp.finfo(idle.dtype).eps))
    idling = by_level(rows.idle.spent, idle)
    rest = jnp.where(idling <= slack, idle[:, :, :1], -BARRED)

    def spend(worth: Values, amount: PerLevel) -> Values:
        steps = jnp.floor(amount + slack)
        share = by_level(jnp.where(amount - steps > slack, amount - steps, 0.0), worth)
        near, far = (skewed(worth, steps.astype(jnp.int32) + more) for more in (0, 1))
        amount = by_level(amount, worth)
        in_part = rest + left / greater(amount, slack) * (worth[:, :, :1] - rest)
        return jnp.where(left >= amount - slack, near + share * (far - near), in_part)

    best = idle = spend(idle, rows.idle.spent)
    limits = [spend(x, way.limit.spent) for x, way in zip(limits, rows.ways, strict=True)]
    opens = [by_level(way.is_open, idle) for way in rows.ways]
    for is_open, limit in zip(opens, limits, strict=True):
        best = greater(jnp.where(is_open, limit, -BARRED), best)
    for with_cash, start, band, barred in stops:
        read = with_cash, band.part(rows.positions, whole), band.part(rows.needed, whole)

        def better(best: Values, row: tuple, read: tuple = read, start: Values = start) -> tuple:
            there, end, needed = (jax.lax.dynamic_slice_in_dim(x, row[0], levels, 1) for x in read)
            worth = spend(there - start, _spent(allowance, end[0] - rows.start, needed[0]))
            return greater(worth - by_level(row[1], best), best), None

        best = jax.lax.scan(jax.checkpoint(better), best, (jnp.arange(band.count), barred))[0]
    can_idle = left >= idling - slack
    return jnp.where(can_idle, idle, best), limits, best, [can_idle & x for x in opens]
