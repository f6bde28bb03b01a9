"""Where a grid's moves end, counted in levels, and the bands of levels that hold those ends."""

import dataclasses
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxswing.contracts.grids.rule import GridRule
from jaxswing.engine.band import BLOCK, Band
from jaxswing.engine.moves import Bands
from jaxswing.shapes import padded_count

Intervals = Float[np.ndarray, "*dates 2 intervals"]
Rule = TypeVar("Rule", bound=GridRule)
Span = tuple[float, float]  # the lowest and the highest offset; infinite if there is none


class _Day(NamedTuple):
    reach: Float[np.ndarray, "moves levels"]
    edges: Int[np.ndarray, " 2"]
    spans: list[Span]  # of the idle move, the limits and the stops


def with_bands(
    rule: Rule,
    before: Intervals,
    like: GridRule | None,
    *,
    exact: bool,
    per_octave: int,
    least: int = 16,
) -> Rule:
    """The rule with the ends of its moves, its bands, and the spare levels that those read.

    `before` are the feasible positions before each date. The rule takes the bands and the size of
    `like` where they suffice. Unless it is `exact`, its bands also hold a grid half as fine.
    """
    dates, ways = len(rule.live), 1 + rule.two_way
    changes = np.any([(x[1:] != x[:-1]).any(axis=1) for x in (rule.before, rule.after)], axis=0)
    grids = np.cumsum(np.append(False, changes))
    terms = [grids, before, rule.feasible, *rule.range_terms]
    rows = np.hstack([x.reshape(dates, -1) for x in terms])
    _, unlike, kinds = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    reach, edges, spans = zip(*(_day(rule.on(k), before[k], ways) for k in unlike), strict=True)
    first, last = np.min(spans, axis=0)[:, 0], np.max(spans, axis=0)[:, 1]
    if like is not None:
        for k, band in enumerate([like.bands.idle, *like.bands.limits, *like.bands.stops]):
            if band is not None:
                first[k], last[k] = min(first[k], band.first), max(last[k], band.last)
    elif not exact:
        first = np.minimum(first, np.maximum(np.floor(first / 2) - 1, 0))
        last = np.maximum(last, np.minimum(np.ceil(last / 2) + 1, 0))
    idle, *others = map(_band, first, last)
    limits = tuple(band or Band(0, 1) for band in others[:ways])
    bands = Bands(idle or Band(0, 1), limits, tuple(others[ways:]))

    below, count = -bands.whole.first, rule.shape[0]
    size = padded_count(
        count + bands.whole.count - 1, least, 32 // least if count < 64 else per_octave
    )
    spare = below, max(size, 0 if like is None else like.shape[0]) - count - below

    def with_spare(points: Float[np.ndarray, "dates levels"]) -> Float[np.ndarray, "dates more"]:
        lowest, highest = points[:, :1], points[:, -1:]
        step = (highest - lowest + 1) / count
        ends = lowest + step * np.arange(-below, 0), highest + step * np.arange(1, spare[1] + 1)
        return np.hstack([ends[0], points, ends[1]])

    points = with_spare(rule.before)
    slack = rule.tolerance[:, None]
    wanted = (points < before[:, 0, :1] - slack), (points <= before[:, 1, -1:] + slack)
    return dataclasses.replace(
        rule,
        before=points,
        after=with_spare(rule.after),
        shape=(points.shape[1], *rule.shape[1:]),
        reach=np.pad(reach, [(0, 0), (0, 0), spare])[kinds],
        wanted=np.stack([wanted[0].sum(axis=1), wanted[1].sum(axis=1) - 1], 1).astype(np.int32),
        edges=(np.array(edges, np.int32) + below)[kinds],
        bands=bands,
    )


def _day(day: GridRule, before: Intervals, ways: int) -> _Day:
    level, (_, low, idle, high) = np.arange(len(day.after)), day.ends(day.before)
    edges = np.searchsorted(day.after, day.feasible[[0, 1], [0, -1]])
    positions = np.array([idle, high, low][: 1 + ways])
    ends = np.interp(positions, day.after, level)
    nearest = np.rint(ends).astype(int)
    ends = np.where(np.abs(day.after[nearest] - positions) <= day.slack, nearest, ends)
    is_live = np.any((before[0, :, None] <= day.before) & (day.before <= before[1, :, None]), 0)
    reach = np.where(is_live, ends - level, 0.0).astype(np.float32)
    # The levels past an edge repeat it, so a move that ends there may read any of them.
    firsts = np.where(ends >= edges[1], np.inf, np.floor(reach))
    lasts = np.where(ends <= edges[0], -np.inf, np.ceil(reach))
    spans = list(map(_span, firsts, lasts, [is_live, *(reach[1:] != reach[0])]))
    for limit in reach[1:]:
        first = np.floor(np.minimum(reach[0], limit)) + 1
        last = np.ceil(np.maximum(reach[0], limit)) - 1
        spans.append(_span(first, last, first <= last))
    return _Day(reach, edges, spans)


def _span(
    first: Float[np.ndarray, " levels"],
    last: Float[np.ndarray, " levels"],
    used: Bool[np.ndarray, " levels"],
) -> Span:
    return first[used].min(initial=np.inf), last[used].max(initial=-np.inf)


def _band(first: float, last: float) -> Band | None:
    """A band that holds these offsets. A wide one has one of a few sizes."""
    known = [int(x) for x in (first, last) if np.isfinite(x)]
    if not known:
        return None
    count = max(known[-1] - known[0], 0) + 1
    return Band(
        known[0], count if count <= BLOCK else BLOCK * padded_count(-(-count // BLOCK), 1, 4)
    )
