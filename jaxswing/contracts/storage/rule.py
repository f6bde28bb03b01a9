"""A store's actions. Its state is the inventory, and then what is left of each cycle limit."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxswing.contracts.grids.rule import Ends, GridRule, Positions
from jaxswing.contracts.storage.ratchets import rate_at
from jaxswing.contracts.volumes.sums import traded
from jaxswing.engine.allowance import Allowance
from jaxswing.engine.banded import MOVE_SECONDS
from jaxswing.engine.chain import AbstractChain, Foresight, Values
from jaxswing.engine.dynamics import Actions, PerState, Shares, State
from jaxswing.engine.moves import Moves
from jaxswing.engine.rule import Flags, Gains
from jaxswing.engine.table import best_actions
from jaxswing.interpolation import Corners
from jaxswing.numerics import in_precision
from jaxswing.shapes import EitherArray

# A move that uses up a cycle limit takes as long as this many more that do not.
CAPPED_MOVES = 2


class Renewals(NamedTuple):
    """The limits that start again after a date. The last axis but one is for each limit."""

    due: Bool[EitherArray, "dates limits"]
    cap: Float[EitherArray, "dates limits"]  # of the period that opens
    needed: Float[EitherArray, "dates limits levels"]  # as `needed_before` on the next date


class StoreRule(GridRule):
    """The grid's positions are inventories less `origin`."""

    knots: Float[EitherArray, "dates 2 points"]  # as in `StoreLimits`
    rates: Float[EitherArray, "dates 2 points"]
    loss: Float[EitherArray, " dates"]
    origin: Float[EitherArray, " dates"]
    cycles: tuple[Allowance, ...] = ()  # from the innermost period out
    renewals: Renewals | None = None
    # Whether a period can open, under ratchets, with an inventory that its cap cannot serve.
    can_be_stranded: bool = eqx.field(static=True, default=False)

    @property
    def two_way(self) -> bool:
        return True

    @property
    def is_banded(self) -> bool:
        return len(self.cycles) <= 1 and not self.can_be_stranded

    @property
    def has_event(self) -> Flags | None:
        return None if self.renewals is None else self.renewals.due.any(axis=-1)

    @property
    def range_terms(self) -> tuple[EitherArray, ...]:
        return self.knots, self.rates, self.loss

    @property
    def reads(self) -> int:
        return (self.bands.whole.count + 3) * 2 ** len(self.shape)

    @property
    def seconds(self) -> float:
        return super().seconds + MOVE_SECONDS * CAPPED_MOVES * self.moves_tried * len(self.cycles)

    @property
    def compiles_quickly(self) -> bool:
        return not self.cycles  # with one, the quick code runs twice as long

    def ranges(self, now: Positions) -> tuple[Positions, Positions, Positions]:
        up, down = (rate_at(self.knots[i], self.rates[i], now, self.slack) for i in (0, 1))
        return now - (now + self.origin) * self.loss, up, down

    def moves(self) -> Moves:
        return super().moves()._replace(allowance=self.cycles[0] if self.cycles else None)

    def actions(self, state: State, on_grid: bool = False) -> Actions:
        start, up, down = self.ranges(state[0] - self.origin)
        there, corners, barred = self.candidates(self._ends(state), on_grid)
        volume = jnp.clip(there - start[None], -down[None], up[None])
        held = (state[0] * (1 - self.loss))[None] + volume
        left = jnp.maximum(state[1:, None] - volume.clip(0.0)[None], 0.0)
        corners, missing = self._with_cycles(corners, [x.needed_after for x in self.cycles], left)
        after = jnp.concatenate([held[None], left])
        return Actions(traded(volume, held, True), after, corners, jnp.maximum(barred, missing))

    def event_actions(self, state: State) -> Actions:
        assert self.renewals is not None
        due, cap, needed = self.renewals
        left = jnp.where(due[:, None], cap[:, None], state[1:])[:, None]
        levels = self.place(self.after, state[:1] - self.origin)
        corners, missing = self._with_cycles(levels, needed, left)
        after = jnp.concatenate([state[:1, None], left])
        return Actions((), after, corners, missing * float(self.can_be_stranded))

    def closing(self, state: State) -> tuple[PerState, ...]:
        return (state[0],)

    def locate(self, state: State) -> Shares:
        corners = self.place(self.before, state[0] - self.origin)
        needed = [cycle.needed_before for cycle in self.cycles]
        return Shares.of(self._with_cycles(corners, needed, state[1:])[0])

    def is_possible(self, state: State) -> Bool[Array, " count"]:
        now, (lowest, highest), ends = (
            state[0] - self.origin,
            self.before[self.wanted],
            self._ends(state),
        )
        gaps = jnp.stack([ends.low - ends.high, lowest - now, now - highest, *-state[1:]])
        is_open = self.actions(state).barred.min(axis=0) == 0
        return jnp.all(gaps <= in_precision(self.tolerance), axis=0) & is_open

    def idle(self, state: State) -> tuple[PerState, PerState]:
        start, low, _, high = self._ends(state)
        return jnp.clip(0.0, low - start, high - start), jnp.zeros_like(self.loss)

    def best_on_grid(self, chain: AbstractChain, values: Values, gains: Gains) -> Values:
        state = self._grid_states(self.before, [cycle.needed_before for cycle in self.cycles])
        actions, flat = self.actions(state, on_grid=True), values.reshape(len(values), -1)
        return best_actions(chain, flat, gains.moves, actions).reshape(values.shape)

    def before_event(self, later: Values, gains: Gains) -> Values:
        state = self._grid_states(self.after, [cycle.needed_after for cycle in self.cycles])
        flat = later.reshape(len(later), -1)
        return best_actions(Foresight(), flat, (), self.event_actions(state)).reshape(later.shape)

    def _ends(self, state: State) -> Ends:
        return self.ends(state[0] - self.origin, state[1:].min(axis=0, initial=jnp.inf))

    def _grid_states(self, points: Positions, needed: list[Positions]) -> State:
        """The axis of a limit is its slack: what is left of it, less what the later terms need."""
        level, *slacks = np.indices(self.shape).reshape(len(self.shape), -1)
        left = (
            need[level] + cycle.spacing * slack.astype(points.dtype)
            for cycle, need, slack in zip(self.cycles, needed, slacks, strict=True)
        )
        return jnp.stack([points[level] + self.origin, *left])

    def _with_cycles(
        self, levels: Corners, needed: Positions, left: Positions
    ) -> tuple[Corners, Positions]:
        """The corners with an axis for each limit's slack, and how far any is out of reach."""
        corners, missed = levels, jnp.zeros_like(levels.weights[0])
        for cycle, size, need, own in zip(self.cycles, self.shape[1:], needed, left, strict=True):
            slack = own - (need[levels.states] * levels.weights).sum(axis=0)
            level = jnp.clip(slack / cycle.spacing, 0, size - 1)
            lower = jnp.minimum(jnp.floor(level), size - 2)
            sides = jnp.stack([lower, lower + 1]).astype(np.int32)
            corners = corners.by(
                Corners(sides, jnp.stack([1 - (level - lower), level - lower])), size
            )
            missing = (-slack - 4 * self.slack).clip(0.0)
            missed = jnp.maximum(missed, missing / (missing + cycle.spacing))
        return corners, missed
