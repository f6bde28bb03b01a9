"""Concave contracts as a mixture of whole ones on evenly spaced levels."""

import numpy as np
from jaxtyping import Float, Int

from jaxswing.contracts import tiling, units
from jaxswing.contracts.grain import Grain, choose_grain, other_grains, ranges_of
from jaxswing.contracts.lattice import Lattice, Layout, require_few_states
from jaxswing.contracts.recut import MOST_SLICES, recut
from jaxswing.contracts.volumes import (
    Volumes,
    bands,
    blocks,
    layers,
    period_entries,
    total_binds,
)
from jaxswing.engine.rule import PeriodRule, Rule

UNBOUNDED = 2**30

Offsets = Int[np.ndarray, "sweeps dates+1 axes"]


def tiled_layout(
    volumes: Volumes, grain: Grain | None = None, most_slices: int = MOST_SLICES
) -> Layout:
    base, direction, option = units.decompose(volumes)
    option, binding = tiling.without_slack(option), option.periods
    unit, phases, variant = grain or choose_grain(option)
    stops = tiling.run_stops(option)
    ranges = [recut(widths, unit, stops, most_slices) for widths in ranges_of(option)]
    loans = tuple(way.loans for way in ranges)
    slices = max(way.shares.shape[1] * way.shares.any() for way in loans)
    sweeps, pieces = tiling.tile(units.in_units(option, unit), ranges, phases, variant)
    spares = [max(p.opening for p in pieces if p.sweep == i) for i in range(len(sweeps))]
    rule, offsets = _rule(sweeps, spares, int(slices))

    levels = np.arange(rule.shape[-1])
    opening = np.zeros((len(sweeps), len(levels)))
    for piece in pieces:
        level = piece.opening - offsets[piece.sweep, 0, -1]
        opening[piece.sweep, level] += piece.stop - piece.start
    position = levels + offsets[:, -1, -1:]
    targets = np.array([sweep.targets for sweep in sweeps])
    outside = np.maximum(targets[:, :1] - position, 0), np.maximum(position - targets[:, 1:], 0)
    shortfall, excess = (unit * amounts for amounts in outside[::direction])

    move = np.full(option.dates, direction * unit)
    lattice = Lattice(rule, opening, shortfall, excess, base, move, move, loans if slices else ())
    steps = max(round(option.widest / unit), 1) if option.widest else 0
    return Layout(
        lattice,
        direction * unit,
        not phases,
        steps,
        tuple(pieces),
        offsets[:, :-1],
        binding,
        phases=phases,
    )


def tiled_probes(volumes: Volumes, layout: Layout) -> list[Layout]:
    """The same terms on other lattices that are no larger than this inexact one."""
    option = tiling.without_slack(units.decompose(volumes).option)
    grain, rule = Grain(abs(layout.unit), layout.phases), layout.lattice.rule
    assert isinstance(rule, Rule)
    others = other_grains(option, grain, bool(rule.slices))
    return [tiled_layout(volumes, other, rule.slices or MOST_SLICES) for other in others]


def _rule(sweeps: list[Volumes], spares: list[int], slices: int) -> tuple[Rule, Offsets]:
    """The rule, and what level 0 of each axis stands for, on each date and after the last."""
    found = [bands(sweep, spare) for sweep, spare in zip(sweeps, spares, strict=True)]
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
    else:
        closing = np.minimum(low.min(axis=1), 0)
        offsets = np.broadcast_to(closing[:, None, None], (len(sweeps), first.dates + 1, 1))
        sizes = ((np.maximum(high, spare) - closing[:, None]).max() + 1,)
    shape, origin = tuple(round(size) for size in sizes), offsets[:, :-1].sum(axis=2)
    require_few_states(shape)
    up, down = np.array([(sweep.high, -sweep.low) for sweep in sweeps]).swapaxes(0, 1)
    rule = Rule(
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
