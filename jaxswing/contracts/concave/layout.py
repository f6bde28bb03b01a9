"""Concave contracts as a mixture of whole ones on evenly spaced levels."""

import dataclasses

import numpy as np
from jaxtyping import Float, Int

from jaxswing.contracts.concave import tiling
from jaxswing.contracts.concave.grain import Grain, choose_grain, other_grains, ranges_of
from jaxswing.contracts.lattice import Lattice, Layout, require_few_states
from jaxswing.contracts.volumes import units
from jaxswing.contracts.volumes.bounds import (
    Period,
    Volumes,
    blocks,
    corridor,
    layers,
    period_entries,
    total_binds,
)
from jaxswing.contracts.volumes.recut import MOST_SLICES, recut
from jaxswing.contracts.volumes.sums import outside
from jaxswing.engine.bang_bang import BangBangRule, PeriodRule

UNBOUNDED = 2**30

Offsets = Int[np.ndarray, "sweeps dates+1 axes"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class TiledLayout(Layout):
    """A position x is at y = (x − opening − base so far) / lattice.unit.

    For θ in a piece, its level is floor(y + θ) + piece.opening − offsets[piece.sweep, date, −1].
    """

    pieces: tuple[tiling.Piece, ...]
    offsets: Int[np.ndarray, "sweeps dates axes"]  # of each axis that periods open
    periods: tuple[Period, ...]  # those that can bind
    phases: int  # of a tiling that is not exact


def tiled_layout(
    volumes: Volumes, grain: Grain | None = None, most_slices: int = MOST_SLICES
) -> TiledLayout:
    base, direction, option = units.decompose(volumes)
    option, binding = tiling.without_slack(option), option.periods
    unit, phases, variant = grain or choose_grain(option)
    stops = tiling.run_stops(option)
    ranges = [recut(widths, unit, stops, most_slices) for widths in ranges_of(option)]
    transfers = tuple(way.transfers for way in ranges)
    slices = max(way.shares.shape[1] * way.shares.any() for way in transfers)
    sweeps, pieces = tiling.tile(units.in_units(option, unit), ranges, phases, variant)
    spares = [max(p.opening for p in pieces if p.sweep == i) for i in range(len(sweeps))]
    rule, offsets = _rule(sweeps, spares, int(slices))

    levels = np.arange(rule.shape[-1])
    opening = np.zeros((len(sweeps), len(levels)))
    for piece in pieces:
        level = piece.opening - offsets[piece.sweep, 0, -1]
        opening[piece.sweep, level] += piece.stop - piece.start
    inner = [np.eye(1, size).repeat(len(sweeps), axis=0) for size in rule.shape[:-1]]
    targets = np.array([sweep.targets for sweep in sweeps])
    missed = outside(levels + offsets[:, -1, -1:], targets[:, :1], targets[:, 1:])[::direction]
    closing = tuple(unit * x.reshape(len(sweeps), *(1,) * len(inner), -1) for x in missed)
    lattice = Lattice(
        rule,
        (*inner, opening),
        () if option.two_way else closing,
        base,
        np.array(direction * unit),
        transfers if slices else (),
    )
    steps = max(round(option.widest / unit), 1) if option.widest else 0
    return TiledLayout(
        lattice,
        unit,
        not phases,
        steps,
        pieces=tuple(pieces),
        offsets=offsets[:, :-1],
        periods=binding,
        phases=phases,
    )


def tiled_probes(volumes: Volumes, layout: TiledLayout) -> list[Layout]:
    """The same terms on other lattices that are no larger than this inexact one."""
    option = tiling.without_slack(units.decompose(volumes).option)
    grain, rule = Grain(layout.unit, layout.phases), layout.lattice.rule
    assert isinstance(rule, BangBangRule)
    others = other_grains(option, grain, bool(rule.slices))
    return [tiled_layout(volumes, other, rule.slices or MOST_SLICES) for other in others]


def _rule(sweeps: list[Volumes], spares: list[int], slices: int) -> tuple[BangBangRule, Offsets]:
    """The rule, and what level 0 of each axis stands for, on each date and after the last."""
    found = [corridor(sweep, spare) for sweep, spare in zip(sweeps, spares, strict=True)]
    low, high = (np.array([band[side] for band in found]) for side in (0, 1))
    first, spare, period = sweeps[0], np.array(spares)[:, None], None
    if first.periods:
        runs = blocks(first)
        ends, block = runs.stops - 1, np.append(runs.by_date, len(runs.stops))
        openings = max((high - low)[:, ends].max(), spare.max()) + 1
        opens = np.concatenate([0 * spare, low[:, ends]], axis=1)[:, block]
        if not any(spares) and not any(map(total_binds, sweeps)):
            # Then every period has the same value whatever the level at which it opens.
            openings, low, high = 1, 0 * low - UNBOUNDED, 0 * low + UNBOUNDED
        entries = np.pad([period_entries(x)[1:] for x in sweeps], [(0, 0)] * 3 + [(0, 1)])
        offsets = np.concatenate([entries[:, :, 0].swapaxes(1, 2), opens[:, :, None]], axis=2)
        within = np.array([band.periods for band in found])
        period = _period_rule(first, within, offsets)
        widths = np.diff(entries, axis=2).max(axis=(0, 2, 3), initial=0.0)
        sizes = within[:, 0, 1].max() + 1, *(widths + 1), openings
    elif not any(spares) and all(map(_is_free, sweeps)):
        offsets, sizes = np.zeros((len(sweeps), first.dates + 1, 1)), (1,)
        low, high = 0 * low - UNBOUNDED, 0 * low + UNBOUNDED
    else:
        closing = np.minimum(low.min(axis=1), 0)
        offsets = np.broadcast_to(closing[:, None, None], (len(sweeps), first.dates + 1, 1))
        sizes = ((np.maximum(high, spare) - closing[:, None]).max() + 1,)
    shape, origin = tuple(round(size) for size in sizes), offsets[:, :-1].sum(axis=2)
    require_few_states(shape)
    up, down = np.array([(sweep.high, -sweep.low) for sweep in sweeps]).swapaxes(0, 1)
    rule = BangBangRule(
        live=np.ones(low.shape, bool),
        up=_whole(up),
        down=_whole(down),
        low=_whole(low - origin),
        high=_whole(high - origin),
        period=period,
        shape=shape,
        max_up=_power_of_two(up.max()),
        max_down=_power_of_two(down.max()) if first.two_way else 0,
        slices=slices,
    )
    return rule, _whole(offsets)


def _is_free(volumes: Volumes) -> bool:
    """Whether nothing depends on the position. The terms have no slack and no periods."""
    bounds = np.concatenate([volumes.floor, volumes.ceiling, volumes.targets])
    return not volumes.two_way and not np.isfinite(bounds).any()


def _period_rule(
    volumes: Volumes, band: Float[np.ndarray, "sweeps depth 2 dates"], offsets: Offsets
) -> PeriodRule:
    dates = np.arange(volumes.dates)
    closes = np.sum([np.isin(dates + 1, runs.stops) for runs in layers(volumes)[1:]], axis=0)
    summed = np.cumsum(offsets, axis=2)
    origin = (summed - offsets)[:, :-1]
    shift = summed[:, dates, closes - 1] - offsets[:, dates + 1, closes - 1]
    low, high = (_whole(band[:, :, side].swapaxes(1, 2) - origin) for side in (0, 1))
    return PeriodRule(low, high, _whole(np.broadcast_to(closes, shift.shape)), _whole(shift))


def _whole(values: Float[np.ndarray, "..."]) -> Int[np.ndarray, "..."]:
    return np.rint(values).astype(np.int32)


def _power_of_two(moves: float) -> int:
    """The induction only cares how many binary digits count the units after a move's first."""
    return 1 << max(int(moves) - 1, 0).bit_length()
