"""A contract of the user's own."""

import dataclasses
import datetime as dt
from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxswing.aliases import (
    ContractState,
    Date,
    FixedValues,
    Numbers,
    ObservedPrices,
    Table,
    Time,
    Times,
)
from jaxswing.contracts import inputs
from jaxswing.contracts.base import AbstractContract, GivenState, Gone, Named, Stages
from jaxswing.contracts.cash import Cash, PerQuantity
from jaxswing.contracts.custom import tables
from jaxswing.contracts.custom.rule import TableRule, TableTariff, TableTerms
from jaxswing.contracts.fixing import Fixing
from jaxswing.contracts.lattice import Layout, PerDate
from jaxswing.contracts.schedule import Schedule, read_schedule
from jaxswing.contracts.terms import AbstractTerms, lay_out
from jaxswing.engine.choice import BARRED
from jaxswing.errors import InfeasibleError, InputError
from jaxswing.market.timeline import Calendar
from jaxswing.shapes import AnyArray, namespace

AMOUNTS = "volume", "fuel", "cash"
MAX_WAYS = 10_000


class CustomContract(AbstractContract):
    """Any contract with finitely many states, from tables.

    On each date the holder picks an action, earns volume × spot − fuel × strike + cash, and moves
    to `next_state`. The four tables have the shape (states, actions), or (dates, states, actions).
    `volume`, `fuel`, `cash` and `final` are data: `jax.grad` passes through them, and new ones
    compile nothing. Each of them may also be one number.

    Args:
        times: increasing decision times in years from valuation, or dates.
        next_state: the state that each action leads to. −1 bars the action.
        volume: what the action sells at the spot price.
        fuel: what it buys at the strike. By default it equals `volume`.
        cash: any other payment to the holder, such as −400 for a start.
        strike: one number, one per date, or a `Fixing`. Under `IndexedStrike` it is the forward
            of the index, so a plant earns the spark spread.
        initial: the state before the first date.
        final: for each state, the value of ending there, paid with the last date. −∞ bars it.
        nominated: the actions of the first dates, if their nomination is before valuation.
        nomination, payment, valuation_date, day_start: as for `Swing`.

    >>> once = CustomContract([0.1, 0.2], next_state=[[0, 1], [1, -1]], volume=[[0, 1], [0, 0]])
    >>> once.next_state.shape
    (2, 2, 2)
    """

    # A policy's `taken` is the state too.
    STATE: ClassVar[tuple[str, ...]] = "state", "taken"

    times: Float[Array, " dates"]
    volume: Float[Array, "..."]
    fuel: Float[Array, "..."] | None  # None if it is the volume
    cash: Float[Array, "..."]
    final: Float[Array, "..."]
    strike: Float[Array, "..."] | Fixing
    payment: Float[Array, " dates"] | None
    terms: TableTerms = eqx.field(static=True, repr=False)
    calendar: Calendar = eqx.field(static=True, repr=False)
    schedule: Schedule | None = eqx.field(static=True, repr=False)

    def __init__(
        self,
        times: Times,
        *,
        next_state: Table,
        volume: Table,
        fuel: Table | None = None,
        cash: Table = 0.0,
        strike: Numbers | Fixing = 0.0,
        initial: int = 0,
        final: Numbers = 0.0,
        nomination: Times | None = None,
        nominated: Numbers | None = None,
        payment: Times | None = None,
        valuation_date: Date | None = None,
        day_start: dt.time | str | None = None,
    ):
        self.times, self.payment, calendar = inputs.timing(
            times, payment, valuation_date, day_start
        )
        self.calendar, self.strike = calendar, inputs.read_strike(strike, len(self.times))
        self.schedule = read_schedule(self.times, calendar, nomination, strike)
        table = tables.read_next_state(next_state, len(self.times), calendar)
        self.volume = tables.read_amounts("volume", volume, table.shape, calendar)
        self.fuel = (
            None if fuel is None else tables.read_amounts("fuel", fuel, table.shape, calendar)
        )
        self.cash = tables.read_amounts("cash", cash, table.shape, calendar)
        self.final = tables.read_final(final, table.shape[1], calendar)
        first = _one_state("initial", initial, table.shape[1])
        table = self._committed(table, first, nominated)
        tables.require_way_to_end("next_state", table, first, self.final, calendar)
        self.terms = TableTerms(table, first, table.shape)

    @property
    def next_state(self) -> tables.NextState:
        """The table of every date."""
        return self.terms.next_state

    @property
    def initial(self) -> int:
        return self.terms.initial

    @property
    def cash_terms(self) -> Cash:
        return self._cash(self.strike, TableTariff())

    @property
    def volume_range(self) -> tuple[PerDate, PerDate]:
        volume = np.ma.array(
            np.broadcast_to(self.volume, self.terms.shape), mask=self.next_state < 0
        )
        return volume.min(axis=(1, 2)).data.astype(float), volume.max(axis=(1, 2)).data.astype(
            float
        )

    @property
    def trigger_levels(self) -> Float[np.ndarray, " levels"]:
        return np.arange(self.terms.shape[1], dtype=float)

    def layout(self, terms: AbstractTerms) -> Layout:
        layout, schedule = lay_out(terms), self.schedule
        given = self.volume, self.volume if self.fuel is None else self.fuel, self.cash
        xp, (lattice, states) = namespace(given, self.final), (layout.lattice, self.terms.shape[1])
        amounts = [xp.broadcast_to(xp.asarray(x), self.terms.shape).swapaxes(1, 2) for x in given]
        if schedule is not None:
            is_date = schedule.is_date[:, None, None]
            amounts = [xp.where(is_date, x[schedule.source], 0) for x in amounts]
        final = xp.broadcast_to(xp.asarray(self.final), (1, states))
        # Traced tables were not checked when they were made.
        is_valid = xp.stack(
            [*(xp.isfinite(xp.asarray(x)).all() for x in given), (final < np.inf).all()]
        )
        opening = xp.where(is_valid.all(), lattice.opening[0], np.nan)
        final = xp.where(final == -np.inf, -BARRED, final)
        assert isinstance(lattice.rule, TableRule)
        rule = dataclasses.replace(
            lattice.rule,
            quantities=tuple(x[None] for x in amounts),
            final=xp.broadcast_to(final[None], (1, terms.dates, states)),
        )
        lattice = lattice._replace(rule=rule, opening=(opening,), closing=(final,))
        return dataclasses.replace(layout, lattice=lattice)

    def read_state(self, stages: Stages, given: Named) -> GivenState:
        if len(given) != 1:
            raise InputError(f"state: {'given twice' if given else 'missing'}; give its number")
        ((field, state),) = given.items()
        return GivenState([tables.read_states("state", state, self.terms.shape[1])], field)

    def breach(self, date: int, given: GivenState) -> InputError:
        state = int(given.parts[0])
        tables.require_way_to_end("state", self.next_state, state, self.final, self.calendar, date)
        return InputError("model: a parameter is out of range, or prices overflow")

    def expectations(self, means: PerQuantity) -> dict[str, AnyArray]:
        return super().expectations(means) | {"fuel": means.moves[1], "cash": means.moves[2]}

    def numbered_actions(self, actions: np.ndarray) -> np.ndarray:
        return actions

    def path_records(
        self, states: np.ndarray, actions: np.ndarray, volumes: np.ndarray
    ) -> dict[str, np.ndarray]:
        return {"states": states[:, 0].T.astype(int), "actions": actions.T.astype(int)}

    def lasting_terms(self, first: int) -> dict[str, AnyArray]:
        found = {"next_state": self.next_state} | dict(zip(AMOUNTS, self._amounts, strict=True))
        found = {name: table[first:] for name, table in found.items()}
        return super().lasting_terms(first) | found | {"final": self.final}

    def delivered(self, later: "CustomContract", gone: Gone) -> PerQuantity:
        """Without the user's actions, those that lead to the later state must all earn the same."""
        amounts, usual = np.stack(self._amounts, axis=-1), np.transpose(gone.usual.moves)
        # For each state and the quantities that led to it, whether they are the policy's.
        ways: dict[tuple[int, tuple], bool] = {(self.initial, ()): True}
        for date in range(len(usual)):
            rows = self.next_state[date]
            ways = {
                (int(rows[state, action]), (*earned, tuple(amounts[date, state, action]))): is_usual
                and np.allclose(amounts[date, state, action], usual[date])
                for (state, earned), is_usual in ways.items()
                for action in np.flatnonzero(rows[state] >= 0)
                if gone.given is None or action == gone.given[date]
            }
            if len(ways) > MAX_WAYS:
                ways = {way: True for way, is_usual in ways.items() if is_usual}
        found = {
            earned: is_usual for (state, earned), is_usual in ways.items() if state == later.initial
        }
        if not found and gone.given is not None:
            raise InputError(
                f"taken: these actions do not lead to the later state, {later.initial}"
            )
        if len(found) != 1 and not any(found.values()):
            raise InputError("taken: needed, because the two states do not show each date's action")
        earned = max(found, key=found.__getitem__)
        return gone.usual._replace(moves=tuple(np.reshape(earned, (-1, len(AMOUNTS))).T))

    @property
    def _amounts(self) -> list[np.ndarray]:
        given = self.volume, self.volume if self.fuel is None else self.fuel, self.cash
        return [np.broadcast_to(table, self.terms.shape) for table in given]

    def remaining(
        self,
        date: Time,
        state: ContractState,
        *,
        fixings: FixedValues | None = None,
        observed: ObservedPrices | None = None,
        nominated: Numbers | None = None,
    ) -> "CustomContract":
        """The rest of the contract, valued on `date`, before that date's decision.

        Args:
            state: the state's number then, or {"state": number}.
            fixings, observed: as for `Swing.remaining`.
            nominated: the actions already nominated for `date` and after.
        """
        past, elapsed, timing = self._later_dates(date)
        given = self.read_state(self.stages[[past]], self.named_state("state", state)).parts[0]
        now = _one_state("state", given, self.terms.shape[1])
        tables.require_way_to_end("state", self.next_state, now, self.final, self.calendar, past)
        amounts = {name: getattr(self, name) for name in AMOUNTS}
        later = {k: inputs.from_date(x, past) for k, x in amounts.items() if np.ndim(x) == 3}
        return CustomContract(
            next_state=self.next_state[past:],
            strike=self._later_strike(self.strike, past, elapsed, fixings, observed),
            initial=now,
            final=self.final,
            nominated=nominated,
            **amounts | later,
            **timing,
        )

    def _committed(
        self, table: tables.NextState, state: int, nominated: Numbers | None
    ) -> tables.NextState:
        """The table with every action barred but the nominated one, where that is past."""
        count = 0 if self.schedule is None else self.schedule.committed
        if not count and nominated is None:
            return table
        given = np.ravel(inputs.volume_terms("nominated", () if nominated is None else nominated))
        table, choices = table.copy(), np.arange(table.shape[2])
        if nominated is not None and len(given) != count:
            raise InputError(
                f"nominated: expected one action for each date whose nomination is past ({count}), "
                f"got {len(given)}"
            )
        for date in range(count):
            name, allowed = self.calendar.name(date), choices[table[date, state] >= 0]
            if nominated is None and len(allowed) != 1:
                raise InputError(
                    f"nominated: the nomination for {name} is past, so give its action"
                )
            if (action := allowed[0] if nominated is None else given[date]) not in allowed:
                raise InfeasibleError(
                    f"nominated: on {name}, state {state} does not allow action {action:.10g}"
                )
            table[date][:, choices != action] = -1
            state = table[date, state, int(action)]
        return table


def _one_state(field: str, given: object, states: int) -> int:
    if (found := tables.read_states(field, given, states)).ndim:
        raise InputError(f"{field}: expected one state, got shape {found.shape}")
    return int(found)
