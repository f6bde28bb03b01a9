"""An agreement's actions. Its state is the year's running sums, and then the banks."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxswing.contracts.agreement.banks import ORDER, YearEnd, bank_corners
from jaxswing.contracts.grids.purchase import PurchaseRule
from jaxswing.engine.chain import Values
from jaxswing.engine.dynamics import Actions, PerState, Shares, State
from jaxswing.engine.moves import Moves
from jaxswing.engine.rule import Flags, Gains
from jaxswing.interpolation import Corners
from jaxswing.numerics import take
from jaxswing.shapes import EitherArray


class AgreementRule(PurchaseRule):
    unit: Float[EitherArray, " dates"]
    is_recut: Flags | None
    year_end: YearEnd
    totals: Float[EitherArray, "dates points"] | None  # with periods, where a year's end is valued
    rest: Float[EitherArray, " dates"]  # the most that a date and the rest of its year can add
    required: Float[EitherArray, " dates"]  # the minimum volumes of the same dates
    is_sparse: bool = eqx.field(static=True)  # whether its one outer sum skips levels
    highest: Int[EitherArray, " dates"] = eqx.field(default=None)  # level with a value after it

    @property
    def is_banded(self) -> bool:
        return self.parts <= 2  # a period inside another is forced by more than its own volume

    @property
    def has_event(self) -> Flags:
        return self.year_end.due | (self.limits.closes > 0)

    @property
    def reads(self) -> int:
        return (self.bands.whole.count + 2) * 2 * math.prod(min(n, ORDER) for n in self.shape[1:])

    def moves(self) -> Moves:
        recut, room = None if self.is_recut is None else jnp.stack([self.unit, self.width]), None
        if self.outer:
            # The year's maximum leaves less room in a period that opened at a higher total.
            room = self.limits.sums[1, 1] - self.limits.entry[0, 0] - self.limits.low
            room = jnp.repeat(room - self.outer[0].points, math.prod(self.shape[2:]))
        return (
            super()
            .moves()
            ._replace(recut=recut, room=room if math.prod(self.shape[1:]) > 1 else None)
        )

    def before_event(self, later: Values, gains: Gains) -> Values:
        opening = self._by_sums(later)[:, 0]
        if (totals := self.totals) is None:
            return self.year_end.before(opening, self.after, gains.event).reshape(later.shape)

        def year_end() -> Values:
            values = self.year_end.before(opening, totals, gains.event)
            taken = self.grid_sums(True).sum(axis=0) - self.year_end.origin
            levels, shares = self.place(totals, taken)
            lower, upper = (shares[k, None, :, None] * take(values, levels[k], 1) for k in (0, 1))
            return (lower + upper).reshape(later.shape)

        return jax.lax.cond(
            self.year_end.due, year_end, lambda: PurchaseRule.before_event(self, later, gains)
        )

    def actions(self, state: State) -> Actions:
        actions = self.purchases(state)
        # A real volume may run a little ahead of the recut grid, or behind it.
        levels = actions.ends._replace(states=jnp.maximum(actions.ends.states, self.edges[0]))
        return actions._replace(ends=self._with_banks(levels, state))

    def event_actions(self, state: State) -> Actions:
        year_end, sums, banks = self.year_end, state[: self.parts], state[self.parts :]
        closed = jnp.concatenate([self.limits.closed(sums), banks])

        def draw(choice: Int[Array, ""]) -> Actions:
            settled, left = year_end.settled(choice, sums.sum(axis=0) - year_end.origin, banks)
            settled = tuple(jnp.where(year_end.due, x, 0.0) for x in settled)
            after = jnp.where(year_end.due, jnp.concatenate([0 * sums, left]), closed)
            return Actions(settled, after, bank_corners(year_end.next_year, left), 0 * sums[0])

        return jax.vmap(draw, out_axes=-2)(jnp.arange(year_end.draws + 1))

    def locate(self, state: State) -> Shares:
        return Shares.of(self._with_banks(self.levels_before(state), state))

    def _at_same_total(self, levels: Corners, state: State, opened: PerState) -> Corners:
        """The levels, combined with those of the year's total when the period `opened`.

        The value has a sharp kink where the bill goes out of reach. So each of those is read at
        the holder's own total, as far as the period leaves room, which keeps the kink sharp.
        """
        axis, ends = self.outer[0], self.move_ends(state)
        around = axis.around(opened, 2)
        gaps = (
            jnp.clip(opened, axis.points[0], axis.points[-1])[None] - axis.points[around.states]
        ) / self.unit
        lowest, highest = (self.place(self.after, ends[k]).states[k // 2] for k in (1, 3))
        room = (
            jnp.stack([self.highest - highest, lowest - self.edges[0]]).clip(0).astype(gaps.dtype)
        )
        share = (room / jnp.maximum(jnp.abs(gaps), 1e-3)).min(axis=0, keepdims=True).clip(max=1.0)
        shift = jnp.round(share * gaps).astype(jnp.int32)
        states = (levels.states[:, None] + shift[None, :, None]) * len(axis.points)
        states = jax.lax.collapse(states + around.states[None, :, None], 0, 2)
        return Corners(states, levels.by(around.for_each_action(), len(axis.points)).weights)

    def _with_banks(self, levels: Corners, state: State) -> Corners:
        """Each action's levels, combined with the levels of the other axes around the state's."""
        banks = bank_corners(self.year_end.this_year, state[self.parts :]).for_each_action()
        size = math.prod(self.shape[self.parts :])
        taken = state[: self.parts].sum(axis=0) + self.required - self.year_end.origin
        shift = self.year_end.kink_shift(banks.states[:, 0], taken, self.rest, state[self.parts :])
        if self.outer:
            levels = levels._replace(states=jnp.minimum(levels.states, self.highest))

            # The shift goes to the year's total, so that the period keeps its own bounds.
            def at_bank(bank: Corners, more: PerState) -> Corners:
                moved = state.at[self.parts - 1].add(more)
                sums = (
                    self._at_same_total(levels, state, moved[1])
                    if self.is_sparse
                    else self.with_outer(levels, moved, self.outer)
                )
                return sums.by(Corners(bank.states[None], bank.weights[None]), size)

            return Corners(*(jax.lax.collapse(x, 0, 2) for x in jax.vmap(at_bank)(banks, shift)))
        ends = self.move_ends(state)
        lowest, highest = (self.place(self.after, ends[k]).states[k // 2] for k in (1, 3))
        room = -lowest[None], jnp.maximum(self.highest - highest, 0)[None]
        shift = jnp.clip(jnp.round(shift / self.unit).astype(jnp.int32), *room)
        moved = jnp.minimum(levels.states[:, None] + shift[None, :, None], self.highest)
        states = jax.lax.collapse(moved * size + banks.states[None], 0, 2)
        return Corners(states, levels.by(banks, size).weights)
