"""The bang-bang step at real states, for a contract on a tiled lattice.

The whole contracts of the tiling cut the volume axis into interleaved cells, and each cell has the
marginal value of one of them. The best move takes the reachable cells that gain more than they
use up. That is the mean of the whole contracts' decisions, so it earns their mean premium.
"""

import itertools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxswing.contracts.concave.layout import TiledLayout
from jaxswing.contracts.volumes.bounds import Volumes, openings
from jaxswing.contracts.volumes.sums import SumLimits, outside, traded
from jaxswing.engine.bang_bang import BangBangRule, forced_and_barred
from jaxswing.engine.choice import rounding_of
from jaxswing.engine.dynamics import AbstractDynamics, Choice, Continuation, PerState, Shares, State
from jaxswing.engine.rule import Flags, PerNode
from jaxswing.shapes import EitherArray

# Spare pieces have no width, and let nearby totals share a program.
LEAST_PIECES = 3

Levels = Int[Array, "pieces paths count"]


class TiledDynamics(AbstractDynamics):
    """The state is that of `SumLimits`, and y is a position counted in levels."""

    live: Flags
    limits: SumLimits
    targets: Float[EitherArray, "dates 2"] | None  # None for a two-way contract
    origins: Float[EitherArray, "dates parts"]  # where y = 0: now, and when each period opened
    unit: Float[EitherArray, " dates"]
    reach: Float[EitherArray, "dates 2"]  # the most by which y can fall, and rise
    thetas: Float[EitherArray, "dates pieces 2"]
    sweeps: Int[EitherArray, "dates pieces"]
    lift: Int[EitherArray, "dates parts pieces"]  # added to a whole count, it is a level
    bounds: Int[EitherArray, "dates parts 2 pieces"]  # those of each piece's rule
    window: tuple[int, int] = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)

    @staticmethod
    def of(volumes: Volumes, layout: TiledLayout, shape: tuple[int, ...]) -> "TiledDynamics":
        rule, _, _, base, unit, *_ = layout.lattice
        assert isinstance(rule, BangBangRule)
        origin = volumes.opening + np.cumsum(base) - base
        ends = (np.stack([volumes.low, volumes.high]) - base) / unit
        reach = np.stack([-ends.min(axis=0), ends.max(axis=0)], axis=1)
        spare = max(LEAST_PIECES - len(layout.pieces), 0)
        pieces = [*layout.pieces, *[layout.pieces[-1]._replace(start=1.0)] * spare]
        sweeps = np.array([piece.sweep for piece in pieces], np.int32)
        lift = -layout.offsets[sweeps].transpose(1, 2, 0)
        lift[:, -1] += np.array([piece.opening for piece in pieces], np.int32)

        def every_date(values: EitherArray) -> np.ndarray:
            return np.broadcast_to(values, (volumes.dates, *np.shape(values)))

        return TiledDynamics(
            live=every_date(True),
            limits=SumLimits.of(volumes),
            targets=None if volumes.two_way else every_date(volumes.targets),
            origins=np.column_stack([origin, *origin[openings(volumes)]]),
            unit=every_date(unit),
            reach=reach,
            thetas=every_date([piece[:2] for piece in pieces]),
            sweeps=every_date(sweeps),
            lift=np.pad(lift, [(0, 0), (len(shape) - lift.shape[1], 0), (0, 0)]),
            bounds=np.moveaxis(np.array(rule.bounds)[:, :, sweeps], 3, 0),
            window=tuple(np.ceil(reach.max(axis=0) - 1e-9).astype(int).tolist()),
            shape=shape,
        )

    @property
    def two_way(self) -> bool:
        return self.targets is None

    @property
    def reads(self) -> int:
        return self.sweeps.shape[-1] * (sum(self.window) + 2)

    def is_possible(self, state: State) -> Bool[Array, " count"]:
        return self.limits.is_possible(state)

    def idle(self, state: State) -> tuple[PerState, PerState]:
        rest = jnp.zeros_like(self.unit) if self.two_way else self.limits.low
        return jnp.clip(rest, *self.limits.feasible(state)), rest

    def closing(self, state: State) -> tuple[PerState, ...]:
        position = state.sum(axis=0)
        return (position,) if self.targets is None else outside(position, *self.targets)

    def best_move(self, state: State, values: Continuation, gains: tuple[PerNode, ...]) -> Choice:
        limits, (y, *opened) = self.limits, self._heights(state)
        window = np.arange(-self.window[0], self.window[1] + 2, dtype=np.int32)
        whole = jnp.floor(y).astype(jnp.int32) + window[None]
        levels = self._levels(whole, opened)
        worth = values.at(self.sweeps, self._flat(levels))
        bounds = [(low, high) for low, high in self.bounds[..., None, None]]
        forced, barred = forced_and_barred((x[..., :-1] for x in levels), bounds)

        # The cell between levels j and j + 1 of a piece, measured from y.
        thetas = self.thetas[:, ::-1].T[:, :, None, None]
        cell = (whole[:, 1:].astype(y.dtype) - y)[None, None] - thetas

        def covered(wanted: Array, start: Array | float, stop: Array | float) -> PerState:
            lengths = jnp.clip(cell[1], start, stop) - jnp.clip(cell[0], start, stop)
            return jnp.where(wanted, lengths, 0.0).sum(axis=(0, 2))

        def pays(gain: PerNode, moved: Array, wait: Array) -> Array:
            cash = self.unit * gain[None, :, None]
            return cash + moved - wait > rounding_of(wait, cash)

        (fall, rise), lower, higher = self.reach, worth[..., :-1], worth[..., 1:]
        move = covered(~barred & (forced | pays(gains[0], higher, lower)), 0.0, rise)
        if self.two_way:
            move -= covered(~forced & (barred | pays(gains[1], lower, higher)), -fall, 0.0)
        base = jnp.where(self.unit > 0, limits.low + fall * self.unit, limits.high)
        volume = jnp.clip(base + move * self.unit, *limits.feasible(state))
        for end in (base, limits.low, limits.high):
            volume = jnp.where(jnp.abs(volume - end) <= limits.slack, end, volume)
        volume = jnp.clip(volume, limits.low, limits.high)
        after = limits.closed(jnp.concatenate([state[:1] + volume[None], state[1:]]))
        quantities = traded(volume, after[0], self.two_way)
        return Choice(jnp.zeros(len(y), jnp.int32), quantities, after, jnp.ones(len(y), bool))

    def locate(self, state: State) -> Shares:
        y, *opened = self._heights(state)
        whole = jnp.floor(y).astype(jnp.int32) + np.arange(2, dtype=np.int32)[None]
        start, stop = self.thetas.T[:, :, None, None]
        upper = jnp.clip(stop + y[None] % 1 - 1, 0, stop - start)
        weights = jnp.concatenate([stop - start - upper, upper], axis=2)
        return Shares(self.sweeps, self._flat(self._levels(whole, opened)), weights)

    def _heights(self, state: State) -> Float[Array, "parts paths 1"]:
        """y now, and when each period opened."""
        positions = jnp.cumsum(state[::-1], axis=0)[::-1]
        return ((positions - self.origins[:, None]) / self.unit)[:, :, None]

    def _levels(self, whole: Int[Array, "paths count"], opened: list[Array]) -> list[Levels]:
        """Each piece's level on each axis of the grid, for these values of floor(y + θ)."""
        theta = self.thetas.mean(axis=1)[:, None, None]
        marks = [whole[None], *(jnp.floor(y[None] + theta).astype(jnp.int32) for y in opened)]
        levels = [inner - outer for inner, outer in itertools.pairwise(marks)] + marks[-1:]
        return jnp.broadcast_arrays(*map(jnp.add, levels, self.lift[:, :, None, None]))

    def _flat(self, levels: list[Levels]) -> Levels:
        return jnp.ravel_multi_index(tuple(levels), self.shape, mode="clip")
