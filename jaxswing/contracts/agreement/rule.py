"""An agreement's actions. Its state is the year's volume so far, and then the banks."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxswing.contracts.agreement.banks import ORDER, YearEnd, bank_corners
from jaxswing.contracts.grids.rule import Ends, GridRule, Positions
from jaxswing.contracts.volumes.sums import SumLimits
from jaxswing.engine.chain import Values
from jaxswing.engine.dynamics import Actions, PerState, Shares, State
from jaxswing.engine.moves import Moves
from jaxswing.engine.rule import Flags, Gains
from jaxswing.interpolation import Corners
from jaxswing.shapes import EitherArray


class AgreementRule(GridRule):
    """The grid's positions are the year's volume above what its dates so far require."""

    limits: SumLimits
    width: Float[EitherArray, " dates"]  # of the date's range, after any recut
    unit: Float[EitherArray, " dates"]
    is_recut: Flags | None
    year_end: YearEnd
    rest: Float[
        EitherArray, " dates"
    ]  # the most that a date and the later ones of its year can add
    highest: Int[EitherArray, " dates"] = eqx.field(default=None)  # level with a value after it

    @property
    def has_event(self) -> Flags:
        return self.year_end.due

    @property
    def range_terms(self) -> tuple[EitherArray, ...]:
        return (self.width,)

    @property
    def reads(self) -> int:
        return (self.bands.whole.count + 2) * 2 * math.prod(min(n, ORDER) for n in self.shape[1:])

    def ranges(self, now: Positions) -> tuple[Positions, Positions, Positions]:
        return now, self.width, 0 * self.width

    def moves(self) -> Moves:
        recut = None if self.is_recut is None else jnp.stack([self.unit, self.width])
        return super().moves()._replace(recut=recut)

    def before_event(self, later: Values, gains: Gains) -> Values:
        return self.year_end.before(later, self.after, gains.event)

    def actions(self, state: State) -> Actions:
        ends = self._ends(state)
        (there, corners, barred), (least, most) = self.candidates(ends), self._range(state)
        stops = jnp.clip(self.limits.low + there[2:] - ends.start[None], least[None], most[None])
        volume = jnp.concatenate([least[None], most[None], stops])
        after = jnp.repeat(state[:, None], len(volume), axis=1).at[0].add(volume)
        return Actions((volume,), after, self._with_banks(corners, state), barred)

    def event_actions(self, state: State) -> Actions:
        taken, banks, year_end = self._net(state) - self.limits.low, state[1:], self.year_end

        def draw(choice: Int[Array, ""]) -> Actions:
            settled = year_end.settlement(choice, taken, banks)
            left, none = settled.applied_to(banks), jnp.zeros_like(taken)
            after = jnp.concatenate([none[None], left])
            return Actions(tuple(settled), after, bank_corners(year_end.next_year, left), none)

        return jax.vmap(draw, out_axes=-2)(jnp.arange(year_end.draws + 1))

    def locate(self, state: State) -> Shares:
        levels = jax.tree.map(lambda x: x[:, None], self.place(self.before, self._net(state)))
        return Shares.of(self._with_banks(levels, state))

    def is_possible(self, state: State) -> Bool[Array, " count"]:
        return self.limits.is_possible(state[:1])

    def idle(self, state: State) -> tuple[PerState, PerState]:
        return self._range(state)[0], self.limits.low

    def _net(self, state: State) -> PerState:
        return state[0] - self.limits.entry[0, 0]

    def _range(self, state: State) -> tuple[PerState, PerState]:
        least, most = self.limits.feasible(state[:1])
        return least, jnp.maximum(least, most)

    def _ends(self, state: State) -> Ends:
        now = self._net(state)
        low, high = (now + (volume - self.limits.low) for volume in self._range(state))
        return Ends(now, low, low, high)

    def _with_banks(self, levels: Corners, state: State) -> Corners:
        """Each action's levels, combined with the levels of the banks around the state's."""
        ends, banks = self._ends(state), bank_corners(self.year_end.this_year, state[1:])
        shift = self.year_end.kink_shift(banks.states, ends.start, self.rest, state[1:])
        lowest, highest = (self.place(self.after, ends[k]).states[k // 2] for k in (1, 3))
        room = -lowest[None], jnp.maximum(self.highest - highest, 0)[None]
        shift = jnp.clip(jnp.round(shift / self.unit).astype(jnp.int32), *room)
        moved = jnp.minimum(levels.states[:, None] + shift[None, :, None], self.highest)
        states = moved * math.prod(self.shape[1:]) + banks.states[None, :, None]
        weights = levels.weights[:, None] * banks.weights[None, :, None]
        return Corners(*(jax.lax.collapse(x, 0, 2) for x in (states, weights)))
