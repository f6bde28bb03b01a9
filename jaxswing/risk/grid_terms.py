"""One date's best volume on a grid, at any state and any position: every move is tried."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxswing.checks import on_device
from jaxswing.contracts.banks import ORDER, Settlement, bank_stencil
from jaxswing.contracts.grid_moves import Options, corners, most_stops, options, place
from jaxswing.contracts.grid_rule import GridRule
from jaxswing.contracts.lattice import Lattice, Layout
from jaxswing.contracts.volumes import Volumes, entry_range
from jaxswing.engine.band import BARRED
from jaxswing.engine.decision import rounding_of
from jaxswing.engine.rule import Gains
from jaxswing.numerics import staged
from jaxswing.risk.terms import (
    AbstractTerms,
    Outlook,
    PerDate,
    PerPath,
    Position,
    Settled,
    Shares,
    by_date,
    rounding,
)
from jaxswing.shapes import lengthened
from jaxswing.trees.base import Date

ONLY_SWEEP = np.zeros(1, np.int32)

States = Int[Array, "count paths"]
Weights = Float[Array, "count paths"]


class GridTerms(AbstractTerms):
    """The extra state is what is left of a cap on injection, or the two banks."""

    rule: GridRule  # with the true rates, where the layout has rounded them
    low: PerDate
    high: PerDate
    base: PerDate
    origin: PerDate  # the position before each date that is 0 on the grid
    unit: Float[Array, ""]
    rest: PerDate  # the most that a date and the later ones of its year can move
    entry: Float[Array, "2 dates"]
    opening: Position
    targets: Float[Array, " 2"]
    tolerance: Float[Array, ""]

    def __init__(self, volumes: Volumes, layout: Layout, padded: Lattice):
        rule, dates = jax.tree.map(lambda x: x[0], padded.rule), len(padded.base)
        entry, origin, extra = entry_range(volumes), rule.origin, []
        rest = np.zeros(volumes.dates)
        if volumes.years:
            widths = lengthened(volumes.high - volumes.low, dates, 0)
            rule = dataclasses.replace(rule, rates=np.stack([widths, 0 * widths], 1)[:, :, None])
            origin, extra = entry[0], list(volumes.banks)
            for first, stop, *_ in volumes.years:
                rest[first:stop] = np.cumsum(widths[first:stop][::-1])[::-1]
        elif volumes.site is not None and rule.cycle is not None:
            extra = [volumes.site.max_injected]
        self.rule, self.base = jax.device_put(rule), on_device(padded.base)
        self.low, self.high = by_date(volumes.low, dates, 0), by_date(volumes.high, dates, 0)
        self.unit, self.rest = on_device(layout.unit), by_date(rest, dates)
        self.origin, self.entry = by_date(origin, dates), by_date(entry, dates)
        self.opening = Position(on_device([volumes.opening]), on_device(np.reshape(extra, (-1, 1))))
        self.targets, self.tolerance = on_device(volumes.targets), rounding(volumes)

    @property
    def reads(self) -> int:
        banks = math.prod(min(size, ORDER) for size in self.rule.shape[1:])
        return (most_stops(self.rule) + 6) * (2 if self.rule.cycle is not None else banks)

    def feasible(self, date: Date, position: Position) -> tuple[PerPath, PerPath]:
        rule, now, allowance = self._on(date, position)
        start, low, _, high = rule.ends(now, allowance)
        return low - start + self.base[date], high - start + self.base[date]

    def reachable(self, date: Date, position: Position) -> Bool[Array, " paths"]:
        (least, most), (low, high) = self.feasible(date, position), self.entry[:, date]
        gaps = [least - most, low - position.now, position.now - high, *-position.extra]
        allowed = jnp.stack([moves.barred.min(axis=0) for moves in self._moves(date, position)])
        return jnp.all(jnp.stack(gaps) <= self.tolerance, axis=0) & (allowed.min(axis=0) == 0)

    def best_volume(
        self, date: Date, continuation: Outlook, gains: Gains, position: Position
    ) -> PerPath:
        volumes, worths = [], []
        for volume, ends, weights, barred in self._moves(date, position):
            flat = (x.reshape(-1, len(position.now)) for x in (ends, weights))
            shares = self._with_banks(date, position, *flat)
            values = continuation.at(shares.sweeps, shares.states) * shares.weights
            worth = values[0].reshape(len(position.now), len(volume), -1).sum(axis=2).T
            worth += gains.up[None] * jnp.maximum(volume, 0.0) - BARRED * barred
            if gains.down is not None:
                worth += gains.down[None] * jnp.maximum(-volume, 0.0)
            volumes.append(volume)
            worths.append(worth)
        worth, moves = staged(
            self.rule.live[date], lambda: (jnp.concatenate(worths), jnp.concatenate(volumes))
        )
        # The idle move comes first, and wins a tie.
        top, order = worth.max(axis=0, keepdims=True), jnp.arange(len(worth))[:, None]
        best = jnp.where(worth >= top - rounding_of(top, top), order, len(worth) - 1).min(axis=0)
        move = jnp.take_along_axis(moves, best[None], axis=0)[0]
        volume = jnp.clip(self.base[date] + move, self.low[date], self.high[date])
        return jnp.where(self.rule.live[date], volume, 0.0)

    def advance(
        self, date: Date, later: Outlook, gains: Gains, position: Position, volume: PerPath
    ) -> tuple[Position, Settled | None]:
        rule = self._on(date, position)[0]
        now = position.now * jnp.where(rule.live, 1 - rule.loss, 1.0) + volume
        if rule.year_end is None:
            allowance = jnp.maximum(position.extra - jnp.maximum(volume, 0.0)[None], 0.0)
            return Position(now, allowance), None

        def settle() -> tuple[Position, Settled]:
            settled = self.settle(date, later, gains, Position(now, position.extra))
            return Position(0 * now, settled.applied_to(position.extra)), jnp.stack(settled, axis=1)

        waiting = Position(now, position.extra), jnp.zeros((len(now), 4), now.dtype)
        return jax.lax.cond(rule.live & rule.year_end.due, settle, lambda: waiting)

    def settle(self, date: Date, later: Outlook, gains: Gains, position: Position) -> Settlement:
        """The best use of the banks at a year's end. `position` includes the last date's volume."""
        rule, taken, _ = self._on(date, position)
        assert rule.year_end is not None and gains.event is not None
        pairs = np.arange(math.prod(rule.shape[1:]), dtype=np.int32)
        opening = later.at(
            jnp.asarray(ONLY_SWEEP), jnp.broadcast_to(pairs, (1, len(taken), len(pairs)))
        )[0]
        return rule.year_end.best(opening, taken - self.base[date], position.extra, gains.event)

    def value_shares(self, date: Date, position: Position) -> Shares:
        rule, now, allowance = self._on(date, position)
        needed = None if rule.cycle is None else rule.cycle.needed_before
        ends, weights, _ = corners(rule, place(rule, rule.before, now), needed, allowance)
        return self._with_banks(date, position, jnp.stack(ends), jnp.stack(weights))

    def _on(self, date: Date, position: Position) -> tuple[GridRule, PerPath, PerPath | None]:
        """The date's rule, the position on its grid, and what is left of a cap."""
        allowance = None if self.rule.cycle is None else position.extra[0]
        rule = jax.tree.map(lambda x: x[date], self.rule)
        return rule, position.now - self.origin[date], allowance

    def _moves(self, date: Date, position: Position) -> list[Options]:
        return options(*self._on(date, position))

    def _with_banks(self, date: Date, position: Position, ends: States, weights: Weights) -> Shares:
        """Each of these states of the moves, with the levels of the banks around the position's."""
        ends, weights = ends.T, weights.T
        if self.rule.year_end is not None:
            rule, now, _ = self._on(date, position)
            assert rule.year_end is not None
            pairs, shares = bank_stencil(rule.year_end.this_year, position.extra)
            shift = rule.year_end.kink_shift(pairs, now, self.rest[date], position.extra)
            low, high = (place(rule, rule.after, end) for end in rule.ends(now)[1::2])
            following = self.rule.wanted[jnp.minimum(date + 1, len(self.base) - 1), 1]
            last = jnp.where(rule.year_end.due, rule.edges[1], following)
            room = -low.left[:, None], jnp.maximum(last - high.right, 0)[:, None]
            levels = jnp.clip(jnp.round(shift / self.unit).astype(jnp.int32), *room)
            levels = jnp.minimum(ends[:, :, None] + levels[:, None], last)
            ends = levels * math.prod(rule.shape[1:]) + pairs[:, None]
            weights = weights[:, :, None] * shares[:, None]
        shape = 1, len(position.now), -1
        return Shares(jnp.asarray(ONLY_SWEEP), ends.reshape(shape), weights.reshape(shape))
