"""The terms, the actions and the tariff of a contract from tables. Its state is a row's number."""

import dataclasses
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxswing.contracts.cash import AbstractTariff, Cash, Payoffs, PerDate, PerQuantity
from jaxswing.contracts.lattice import Layout, single_sweep
from jaxswing.contracts.schedule import Schedule
from jaxswing.contracts.terms import AbstractTerms
from jaxswing.engine.chain import AbstractChain, Values
from jaxswing.engine.dynamics import AbstractDynamics, Actions, PerState, Shares, State
from jaxswing.engine.rule import AbstractRule, Flags, Gains, Then
from jaxswing.engine.table import SECONDS_PER_ACTION, best_actions
from jaxswing.interpolation import Corners
from jaxswing.numerics import only_if
from jaxswing.shapes import EitherArray

Table = Float[EitherArray, "dates actions states"]


class TableRule(AbstractRule, AbstractDynamics):
    """The contract fills in `quantities` and `final`, which are data."""

    live: Flags
    next_state: Int[EitherArray, "dates actions states"]
    shape: tuple[int, ...] = eqx.field(static=True)
    quantities: tuple[Table, ...] = ()  # the volume, the fuel and the cash
    final: Float[EitherArray, "dates states"] = None

    @property
    def moves_tried(self) -> int:
        return self.next_state.shape[-2]

    @property
    def reads(self) -> int:
        return self.moves_tried

    @property
    def seconds(self) -> float:
        return SECONDS_PER_ACTION * self.moves_tried

    @property
    def has_dead_ends(self) -> bool:
        return True

    def exercise(self, chain: AbstractChain, values: Values, gains: Gains, then: Then) -> Values:
        def best(values: Values) -> Values:
            return then(best_actions(chain, values, gains.moves, self._actions(slice(None))))

        return only_if(self.live, best, values)

    def actions(self, state: State) -> Actions:
        return self._actions(state[0].astype(jnp.int32))

    def closing(self, state: State) -> tuple[PerState, ...]:
        return (self.final[state[0].astype(jnp.int32)],)

    def locate(self, state: State) -> Shares:
        return Shares.of(Corners(state.astype(jnp.int32), jnp.ones_like(state)))

    def is_possible(self, state: State) -> Bool[Array, " count"]:
        return self.actions(state).barred.min(axis=0) == 0

    def idle(self, state: State) -> tuple[PerState, PerState]:
        (volume, *_), _, _, barred = self.actions(state)
        rest = jnp.where(self.next_state < 0, jnp.inf, self.quantities[0]).min()
        return jnp.where(barred > 0, jnp.inf, volume).min(axis=0), rest

    def _actions(self, rows: Int[Array, " count"] | slice) -> Actions:
        after, dtype = self.next_state[:, rows], self.final.dtype
        ends = Corners(jnp.maximum(after, 0)[None], jnp.ones((1, *after.shape), dtype))
        quantities = tuple(table[:, rows] for table in self.quantities)
        return Actions(quantities, ends.states.astype(dtype), ends, (after < 0).astype(dtype))


@dataclasses.dataclass(frozen=True, eq=False)
class TableTerms(AbstractTerms):
    next_state: Int[np.ndarray, "dates states actions"]
    initial: int
    shape: tuple[int, ...]  # of `next_state`, since terms compare by its bytes alone

    @property
    def dates(self) -> int:
        return len(self.next_state)

    def in_stages(self, schedule: Schedule) -> Self:
        table = self.next_state[schedule.source]
        table[~schedule.is_date] = -1
        table[~schedule.is_date, :, 0] = np.arange(table.shape[1])
        return dataclasses.replace(self, next_state=table, shape=table.shape)

    def opening_state(self) -> Float[np.ndarray, " parts"]:
        return np.array([float(self.initial)])

    def layout(self) -> Layout:
        rule = TableRule(
            live=np.ones(self.dates, bool),
            next_state=self.next_state.swapaxes(1, 2),
            shape=self.shape[1:2],
        )
        return Layout(single_sweep(rule, [self.initial], np.zeros(self.dates)), 1.0, True, 0)


class TableTariff(AbstractTariff):
    """Volume earns the spot price, fuel pays the strike, and cash is what it says."""

    READS_SPOT: ClassVar[bool] = True

    def prices(self, payoffs: Payoffs, discount: PerDate, cash: Cash) -> PerQuantity:
        assert payoffs.spot is not None
        paid = discount[:, None]
        moves = paid * payoffs.spot, paid * (payoffs.net - payoffs.spot), paid
        return PerQuantity(moves, (), (paid,))

    def is_valid(self) -> Bool[Array, ""]:
        return jnp.ones((), bool)
