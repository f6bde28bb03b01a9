"""A store's actions. Its state is the inventory, and then what is left of a cycle limit."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxswing.contracts.grids.rule import GridRule, Positions
from jaxswing.contracts.storage.ratchets import rate_at
from jaxswing.contracts.volumes.sums import traded
from jaxswing.engine.allowance import Allowance
from jaxswing.engine.banded import MOVE_SECONDS
from jaxswing.engine.dynamics import Actions, PerState, Shares, State
from jaxswing.engine.moves import Moves
from jaxswing.interpolation import Corners
from jaxswing.numerics import in_precision
from jaxswing.shapes import EitherArray

# A move that uses up a cycle limit takes as long as this many more that do not.
CAPPED_MOVES = 2


class StoreRule(GridRule):
    """The grid's positions are inventories less `origin`."""

    knots: Float[EitherArray, "dates 2 points"]  # as in `Site`
    rates: Float[EitherArray, "dates 2 points"]
    loss: Float[EitherArray, " dates"]
    origin: Float[EitherArray, " dates"]
    cycle: Allowance | None = None

    @property
    def two_way(self) -> bool:
        return True

    @property
    def range_terms(self) -> tuple[EitherArray, ...]:
        return self.knots, self.rates, self.loss

    @property
    def reads(self) -> int:
        return (self.bands.whole.count + 3) * 2 ** len(self.shape)

    @property
    def seconds(self) -> float:
        capped = CAPPED_MOVES * self.moves_tried * (self.cycle is not None)
        return super().seconds + MOVE_SECONDS * capped

    @property
    def compiles_quickly(self) -> bool:
        return self.cycle is None  # with one, the quick code runs twice as long

    def ranges(self, now: Positions) -> tuple[Positions, Positions, Positions]:
        up, down = (rate_at(self.knots[i], self.rates[i], now, self.slack) for i in (0, 1))
        return now - (now + self.origin) * self.loss, up, down

    def moves(self) -> Moves:
        return super().moves()._replace(allowance=self.cycle)

    def actions(self, state: State) -> Actions:
        now, left = state[0] - self.origin, state[1:]
        (start, up, down), ends = self.ranges(now), self.ends(now, left.min(0, initial=jnp.inf))
        there, corners, barred = self.candidates(ends)
        volume = jnp.clip(there - start[None], -down[None], up[None])
        held = (state[0] * (1 - self.loss))[None] + volume
        left = jnp.maximum(left[:, None] - volume.clip(0.0)[None], 0.0)
        if self.cycle is not None:
            corners, missing = self._with_cycle(corners, self.cycle.needed_after, left[0])
            barred = jnp.maximum(barred, missing)
        after = jnp.concatenate([held[None], left])
        return Actions(traded(volume, held, True), after, corners, barred)

    def closing(self, state: State) -> tuple[PerState, ...]:
        return (state[0],)

    def locate(self, state: State) -> Shares:
        corners = self.place(self.before, state[0] - self.origin)
        if self.cycle is not None:
            corners = self._with_cycle(corners, self.cycle.needed_before, state[1])[0]
        return Shares.of(corners)

    def is_possible(self, state: State) -> Bool[Array, " count"]:
        now, (lowest, highest) = state[0] - self.origin, self.before[self.wanted]
        ends = self.ends(now, state[1:].min(0, initial=jnp.inf))
        gaps = jnp.stack([ends.low - ends.high, lowest - now, now - highest, *-state[1:]])
        is_open = self.actions(state).barred.min(axis=0) == 0
        return jnp.all(gaps <= in_precision(self.tolerance), axis=0) & is_open

    def idle(self, state: State) -> tuple[PerState, PerState]:
        ends = self.ends(state[0] - self.origin, state[1:].min(0, initial=jnp.inf))
        return jnp.clip(0.0, ends.low - ends.start, ends.high - ends.start), jnp.zeros_like(
            self.loss
        )

    def _with_cycle(
        self, corners: Corners, needed: Positions, left: Positions
    ) -> tuple[Corners, Positions]:
        """The corners with an axis for the limit's slack, and by how much it is out of reach."""
        assert self.cycle is not None
        size, spacing = self.shape[1], self.cycle.spacing
        slack = left - (needed[corners.states] * corners.weights).sum(axis=0)
        missing, level = (-slack - 4 * self.slack).clip(0.0), jnp.clip(slack / spacing, 0, size - 1)
        lower = jnp.minimum(jnp.floor(level), size - 2)
        sides = jnp.stack([lower, lower + 1]).astype(np.int32)
        axis = Corners(sides, jnp.stack([1 - (level - lower), level - lower]))
        return corners.by(axis, size), missing / (missing + spacing)
