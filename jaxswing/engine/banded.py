"""The banded step: one date's best move for values of any shape. It tries a band of levels.

The continuation value is linear between levels, and cash is linear in the volume on each side of
no move. So the best move is the idle one, a limit, or a stop on a level between them.
"""

import functools
import math
from abc import abstractmethod

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxswing.engine.allowance import Partial, Spending, best_spending, is_affordable
from jaxswing.engine.band import (
    Band,
    Ghosted,
    Live,
    PerLevel,
    band_max,
    band_sum,
    by_level,
)
from jaxswing.engine.bang_bang import better_units
from jaxswing.engine.blocks import Level, in_blocks
from jaxswing.engine.chain import AbstractChain, Values
from jaxswing.engine.choice import BARRED, rounding_of, split_cell
from jaxswing.engine.moves import (
    Bands,
    End,
    MoveRows,
    Moves,
    Way,
    clamped,
    last_units,
    move_rows,
)
from jaxswing.engine.rule import AbstractRule, Borrowed, Gains, Then
from jaxswing.numerics import greater, only_if, shifted, staged

STATE_SECONDS, MOVE_SECONDS = 4e-9, 5e-10

# The cash for each unit by which the position rises: in a move up, and in a move down.
Prices = list[Float[Array, "nodes 1 ..."]]


class BandedRule(AbstractRule):
    """Moves to any position within a few levels. Nothing is assumed of the values."""

    bands: eqx.AbstractVar[Bands]

    @abstractmethod
    def moves(self) -> Moves:
        """One date's moves."""

    def exercise(self, chain: AbstractChain, values: Values, gains: Gains, then: Then) -> Values:
        return _search(chain, values, gains, self, then)

    @property
    def moves_tried(self) -> int:
        return 1 + len(self.bands.limits) + sum(band.count for band in self.bands.stops if band)

    @property
    def seconds(self) -> float:
        return STATE_SECONDS + MOVE_SECONDS * self.moves_tried

    @property
    def takes_paths_last(self) -> bool:
        return len(self.shape) == 1


def _search(
    chain: AbstractChain, continuation: Values, gains: Gains, rule: BandedRule, then: Then
) -> Values:
    live, whole = rule.live, rule.bands.whole

    def decide(values: Values) -> Values:
        moves = rule.moves()
        positions, rows = move_rows(live, moves, rule.bands, values.shape[-1])
        prices = [gains.up] if gains.down is None else [gains.up, -gains.down]
        prices = [x.reshape(len(values), 1, *(-1,) * (values.ndim - 2)) for x in prices]
        partial = Partial() if moves.allowance is None else moves.allowance.partial
        edges = [jax.lax.dynamic_index_in_dim(values, edge, axis=1) for edge in moves.edges]

        def block(first: Level, read: Ghosted) -> Values:
            def cut(x: Array, more: int = 0) -> Array:
                size = read.shape[1] - whole.count + 1 + more
                return jax.lax.dynamic_slice_in_dim(x, first + whole.first, size, axis=-1)

            def unused(positions: PerLevel) -> Values:
                """The cash that the step counts, wrongly, for the positions past the room."""
                assert moves.room is not None
                return prices[0] * greater(positions[:, None] - moves.room[None], 0.0)[None]

            def inputs() -> tuple[Ghosted, Ghosted, MoveRows]:
                ghosted = clamped(read, first + whole.first, moves.edges, edges)
                there = cut(positions, whole.count - 1)
                ghosted = ghosted if moves.room is None else ghosted - unused(there)
                return ghosted, there, jax.tree.map(cut, rows)

            near = staged(live, inputs)
            best, start = _best(chain, live, rule.bands, partial, prices, *near), near[2].start
            if gains.borrowed is not None:
                more = _from_slices(chain, live, rule.bands, gains.up, gains.borrowed[0], *near)
                has_room = moves.room is None or (start[:, None] < moves.room[None])[None]
                best += more if has_room is True else jnp.where(has_room, more, 0.0)
            best = best if moves.room is None else best + unused(start)
            return then(best)

        return in_blocks(block, values, whole, moves.wanted)

    nodes, levels, *rest = continuation.shape
    values = continuation.reshape(nodes, levels, *(-1,) * (math.prod(rest) > 1))
    return only_if(live, decide, values).reshape(continuation.shape)


def _best(
    chain: AbstractChain,
    live: Live,
    bands: Bands,
    partial: Partial,
    prices: Prices,
    ghosted: Ghosted,
    positions: PerLevel,
    rows: MoveRows,
) -> Values:
    whole, size = bands.whole, ghosted.shape[-1]

    def row(x: PerLevel) -> Array:
        return by_level(x, ghosted)

    def worth(band: Band, end: End, cash: Values, idle: Values) -> Values:
        def there() -> Values:
            return band_sum(band.first - whole.first, live, ghosted, end.weights)

        if end.spent is None:
            return there() + cash
        move = Spending(jnp.zeros(1, jnp.int32), end.spent[None], jnp.zeros_like(end.spent)[None])
        return best_spending(live, staged(live, there), move, idle - cash) + cash

    def best_stop(band: Band, way: Way, price: Values, idle: Values) -> Values:
        def with_cash() -> Ghosted:
            return ghosted + price * row(positions)

        cash = -price * row(rows.start)
        assert way.barred is not None
        if way.spent is None:
            return band_max(band.first - whole.first, live, with_cash(), way.barred) + cash
        offsets = band.first - whole.first + jnp.arange(band.count, dtype=jnp.int32)
        order = slice(None, None, 1 if way is rows.ways[0] else -1)
        stops = Spending(offsets[order], way.spent[order], way.barred[order])
        return best_spending(live, staged(live, with_cash), stops, idle - cash, partial) + cash

    affordable = [is_affordable(way.limit.spent, size, partial.short_by) for way in rows.ways]

    def worths() -> tuple[Values, list[Values], list[Values]]:
        forced = row(rows.idle.volume)
        cash = prices[0] * greater(forced, 0.0) - prices[-1] * greater(-forced, 0.0)
        idle = worth(bands.idle, rows.idle, cash, jnp.full_like(cash, -BARRED))
        limits, stops = [], []
        for price, way, limit, stop in zip(prices, rows.ways, *bands[1:], strict=True):
            found = worth(limit, way.limit, price * row(way.limit.volume), idle)
            limits.append((row(way.is_open), found))
            stops += [] if stop is None else [best_stop(stop, way, price, idle)]
        if rows.idle.spent is not None:
            # Where even idling needs more of the allowance than is left, the best move stands in.
            can_idle = idle > -BARRED / 2
            pairs = zip(limits, affordable, strict=True)
            others = stops + [jnp.where(can & is_open, x, -BARRED) for (is_open, x), can in pairs]
            idle = jnp.where(can_idle, idle, functools.reduce(greater, others))
            limits = [(is_open & can_idle & (x > -BARRED / 2), x) for is_open, x in limits]
        gains = [is_open.astype(x.dtype) * (x - idle) for is_open, x in limits]
        return idle, gains, stops

    idle, gains, stops = staged(live, worths)
    rounding = rounding_of(idle, gains[0])
    # Part of a cell may do better with another move. The changes from stop to stop add up to one
    # change from idle to the limit, so the correction for that one change is used for them all.
    splits = sum(split_cell(chain, gain, rounding) for gain in gains)
    gains = [x * jnp.asarray(can, x.dtype) for x, can in zip(gains, affordable, strict=True)]
    return idle + _greatest(gains + [stop - idle for stop in stops], rounding) + splits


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


def _from_slices(
    chain: AbstractChain,
    live: Live,
    bands: Bands,
    cash: Float[Array, " nodes"],
    borrowed: Borrowed,
    ghosted: Ghosted,
    positions: PerLevel,
    rows: MoveRows,
) -> Values:
    """What a recut move up gains because slices of one unit keep other dates' prices."""
    assert rows.units is not None

    def slopes() -> Ghosted:
        gaps = shifted(positions, 1, axis=0) - positions
        per_volume = jnp.where(gaps > 0, 1 / jnp.where(gaps > 0, gaps, 1), 0)
        return (shifted(ghosted, 1, axis=1) - ghosted) * by_level(per_volume, ghosted)

    slope, none = staged(live, slopes), jnp.zeros((1,) * ghosted.ndim, ghosted.dtype)
    first, last = staged(live, lambda: better_units(chain, cash, borrowed, slope, none, none)[1:])
    assert first is not None and last is not None
    found = Band(0, 1).part(first, bands.whole) * by_level(rows.units[0], ghosted)
    return found + band_sum(last_units(bands).first - bands.whole.first, live, last, rows.units[1])
