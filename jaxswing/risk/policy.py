"""The exercise policy that earns the premium."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from jaxswing import aliases
from jaxswing.aliases import ContractState, Number, Numbers, Seed, StatePart
from jaxswing.checks import host_floats, whole_number
from jaxswing.contracts.base import AbstractContract, GivenState, Named
from jaxswing.engine.dynamics import Choice, Continuation, State
from jaxswing.errors import CoarseGridError, InputError
from jaxswing.market.curve import ForwardCurve
from jaxswing.market.market import Market
from jaxswing.methods.base import AbstractMethod, require_memory
from jaxswing.models.base import AbstractModel, States
from jaxswing.models.paths import Paths
from jaxswing.pricing.cost import POLICY
from jaxswing.pricing.indices import Memory
from jaxswing.pricing.problem import Problem, announce_task, make_problem, terms_for
from jaxswing.pricing.strategy import AbstractStrategy
from jaxswing.progress import reporting
from jaxswing.risk import simulation, triggers
from jaxswing.risk.curve_state import state_from
from jaxswing.risk.expected import Expectations
from jaxswing.risk.exposure import require_values
from jaxswing.risk.factors import require_factors
from jaxswing.risk.nomination import Nomination, nominations
from jaxswing.risk.observed import Quoted, memory_of_strikes, require_spot, seen_in
from jaxswing.risk.simulation import MAX_PATHS, Simulation
from jaxswing.risk.solution import expectations, solve
from jaxswing.shapes import AnyArray, lengthened, padded_count


@dataclasses.dataclass(frozen=True, eq=False)
class Policy(Expectations):
    """The best decisions that the method has found.

    Its methods take the contract's state, as `remaining` does. That is one figure, such as the
    inventory, or a mapping such as {"taken_to_date": 40, "taken_in_period": 5}. Each name is also
    a keyword. With nominations, a date's decision and prices are those at its nomination.
    """

    strategy: AbstractStrategy = dataclasses.field(repr=False)
    problem: Problem = dataclasses.field(repr=False)
    market: Market = dataclasses.field(repr=False)

    @property
    def today(self) -> list[Nomination]:
        """The volumes to nominate on the day of valuation, each with its trigger price."""
        return nominations(self.contract, self.strategy)

    def state_from(
        self,
        date: int | aliases.Date,
        *,
        curve: ForwardCurve | Numbers,
        spot: Number | None = None,
        index: Number | None = None,
    ) -> Float[np.ndarray, " dim"]:
        """The model's state that `decide` finds from these prices."""
        inputs = self.strategy, self.contract, self.market, self.contract.date_number(date)
        return state_from(*inputs, spot, curve, index)[0]

    def decide(
        self,
        date: int | aliases.Date,
        taken: ContractState | None = None,
        *,
        spot: Numbers | None = None,
        state: aliases.Matrix | None = None,
        strike: Numbers | None = None,
        features: aliases.Matrix | None = None,
        observed: aliases.ObservedPrices | None = None,
        curve: ForwardCurve | Numbers | None = None,
        index: Number | None = None,
        **named: StatePart,
    ) -> Float[np.ndarray, "..."]:
        """The volume to take on a date, given as a date or by its index. Arrays broadcast.

        Args:
            taken: the contract's state before `date`.
            spot: the price. It is enough for a one-factor model, and for a date that is today.
            curve: the forward curve at the decision, or its price for this date and each later
                one. The state is found from it and from `spot`, which by default is the curve's.
            index: with `curve`, the price of the second commodity of an `IndexedStrike`.
            state: the model's state, along the last axis, in place of those prices.
            strike: the date's strike, if a `Fixing` has set it since valuation, or if it is one
                of the `Paths`.
            features: their values on the date, if the `Paths` have any; several on a last axis.
            observed: for an averaged strike, the prices that its index has observed since
                valuation, as for `Fixing`. Those of the date itself and later are not read.
            named: parts of the contract's state.
        """
        shape, best = self._best(
            date, taken, named, Quoted(spot, state, strike, features, observed, curve, index)
        )
        return self.strategy.holder.dynamics.volume(best.quantities).reshape(shape)[()]

    def action(
        self,
        date: int | aliases.Date,
        taken: ContractState | None = None,
        *,
        spot: Numbers | None = None,
        state: aliases.Matrix | None = None,
        strike: Numbers | None = None,
        features: aliases.Matrix | None = None,
        observed: aliases.ObservedPrices | None = None,
        curve: ForwardCurve | Numbers | None = None,
        index: Number | None = None,
    ) -> Int[np.ndarray, "..."]:
        """The number of the best action, for a contract from tables. See `decide`."""
        shape, best = self._best(
            date, taken, {}, Quoted(spot, state, strike, features, observed, curve, index)
        )
        return self.contract.numbered_actions(np.asarray(best.action, int).reshape(shape)[()])

    def settle(
        self,
        date: int | aliases.Date,
        taken: ContractState | None = None,
        *,
        spot: Numbers | None = None,
        state: aliases.Matrix | None = None,
        strike: Numbers | None = None,
        features: aliases.Matrix | None = None,
        observed: aliases.ObservedPrices | None = None,
        curve: ForwardCurve | Numbers | None = None,
        index: Number | None = None,
        **named: StatePart,
    ) -> tuple[Float[np.ndarray, "..."], ...]:
        """The best settlement after a date's move, such as at a year's end. See `decide`.

        The state includes that date's volume. The result names what is settled.
        """
        k, contract = self.contract.date_number(date), self.contract
        given = contract.read_event_state(k, contract.named_state("taken", taken, **named))
        shape, *situation = self._situation(
            k, given, Quoted(spot, state, strike, features, observed, curve, index)
        )
        found = _settle(self.strategy, *situation).quantities
        return contract.settlement([np.asarray(x).reshape(shape)[()] for x in found])

    @property
    def times(self) -> Float[np.ndarray, " stages"]:
        """The times of the states in `sample` and `simulate`.

        There is one for each date's decision, and one for each observation of an index between two.
        """
        return np.asarray(self.strategy.cash.decided)[: self.contract.stages[-1] + 1]

    @property
    def volume_levels(self) -> Float[np.ndarray, " levels"]:
        """The values of `taken` that `trigger_prices` uses by default."""
        return self.contract.trigger_levels

    def trigger_prices(
        self,
        taken: ContractState | None = None,
        *,
        withdraw: bool = False,
        strike: Numbers | None = None,
        **named: StatePart,
    ) -> Float[np.ndarray, "dates levels"]:
        """For each date and each state, the spot price past which to move more than one must.

        A buyer takes above the trigger, and a seller sells below it. A two-way contract buys below
        it, and with `withdraw=True` sells above it. A forced or barred move has an infinite
        trigger, and a state that the terms rule out has NaN. With several factors, the trigger
        is for their most likely values at that price, with no spike. The other arguments are as
        for `decide`. By default, the strike and the rest of the state follow their expected paths.
        """
        require_spot("trigger_prices", self.strategy)
        if strike is not None and isinstance(self.strategy.model, Paths):
            raise InputError("strike: on Paths, triggers are for the likely strike at each price")
        contract, stages = self.contract, self.contract.stages
        if withdraw and not contract.two_way:
            raise InputError(f"withdraw: a {type(contract).__name__} moves volume one way only")
        given = contract.trigger_state(
            contract.named_state("taken", taken, **named), self.means.quantities
        )
        try:
            parts, field, _ = contract.read_state(stages, given)
            memory = memory_of_strikes(self.strategy, stages[:, None], strike)
            rows = np.broadcast_arrays(np.empty((len(stages), 1)), *memory, *parts)
        except InputError:
            raise
        except ValueError:
            rows, field = (), next(reversed(given))
        if not rows or rows[0].ndim > 2 or not rows[0].size:
            raise InputError(
                f"{field}: expected a list, or one row per date ({len(stages)}), "
                f"got shape {np.shape(given[field])}"
            )
        columns, every = rows[0].shape[1], np.arange(len(self.strategy.cash.times))
        source = np.minimum(np.searchsorted(stages, every), len(stages) - 1)
        padded = lengthened(np.stack(rows[1:], axis=1)[source], padded_count(columns, 32, 2))
        tolerance, direction = np.array(1e-11 * contract.turnover), -1 if withdraw else 1
        remembered, states = np.split(padded, [len(memory)], axis=1)
        found = triggers.trigger_prices(self.strategy, states, remembered, tolerance, direction)
        return np.asarray(found)[stages, :columns]

    def sample(self, *, key: Seed = 0, paths: int = 1_000) -> Float[np.ndarray, "paths dates dim"]:
        """The exact simulations of the model's state that `simulate` uses for this key.

        On `Paths` they are the first of those: the spot, then any strike, then the features.
        """
        paths = whole_number("paths", paths, 1, MAX_PATHS)
        dates, model = len(self.times), self.strategy.model
        if isinstance(model, Paths):
            return np.asarray(model.states(np.arange(min(paths, model.count)), dates)).swapaxes(
                0, 1
            )
        numbers = paths * dates * self.strategy.model.dim
        require_memory("paths", f"{paths:,} paths", numbers, "simulate() does not keep them")
        firsts = range(0, paths, simulation.chunk_size(self.strategy))
        chunks = map(simulation.sampler(self.strategy, key), firsts)
        return np.concatenate([np.asarray(x)[:dates] for x in chunks], axis=1)[:, :paths].transpose(
            1, 0, 2
        )

    def simulate(
        self,
        *,
        key: Seed = 0,
        paths: int = 10_000,
        states: aliases.Matrix | None = None,
        keep_paths: bool = False,
        keep_values: bool = False,
        progress: bool | None = None,
    ) -> Simulation:
        """Follow the policy on exact simulations, or on your own `states` [paths, dates, dim].

        On `Paths` it follows those, each with the policy of a fold that has not seen it.

        Args:
            keep_paths: also return every path's volume and cash flow on every date.
            keep_values: those, and its prices, forward curves and remaining values, from which
                the exposure follows. The work grows with the square of the number of dates.
            progress: whether to report progress. By default, only on a terminal.
        """
        dates, dim, contract = len(self.times), self.strategy.model.dim, self.contract
        size = simulation.chunk_size(self.strategy)
        kept_for = "keep_values" if keep_values else "keep_paths" if keep_paths else None
        if keep_values := bool(keep_values):
            require_values(self.strategy)

        def follow(chunk: AnyArray) -> simulation.Results:
            return simulation.follow(self.strategy, chunk, keep_values)

        def run(results_at: Callable[[int], simulation.Results], count: int) -> Simulation:
            return simulation.simulate(
                self.strategy, results_at, contract, self.market, count, kept_for, progress
            )

        if states is None:
            paths = whole_number("paths", paths, 1, MAX_PATHS)
            if isinstance(model := self.strategy.model, Paths):
                return run(
                    simulation.by_folds(self.problem, size, keep_values), min(paths, model.count)
                )
            chunk_at = simulation.sampler(self.strategy, key)
            return run(lambda first: follow(chunk_at(first)), paths)
        given: AnyArray = states if hasattr(states, "shape") else host_floats("states", states)
        if given.shape[1:] not in ((dates, dim), (dates,) if dim == 1 else None) or not len(given):
            raise InputError(f"states: expected shape (paths, {dates}, {dim}), got {given.shape}")

        def own_chunk(first: int) -> AnyArray:
            field = f"states[{first}:]" if first else "states"
            chunk = host_floats(field, given[first : first + size]).reshape(-1, dates, dim)
            require_factors(field, self.strategy, chunk)
            spare = [(0, size - len(chunk)), (0, len(self.strategy.cash.times) - dates), (0, 0)]
            return np.pad(chunk, spare).transpose(1, 0, 2)

        return run(lambda first: follow(own_chunk(first)), len(given))

    def _best(
        self, date: int | aliases.Date, taken: ContractState | None, named: Named, seen: Quoted
    ) -> tuple[tuple[int, ...], Choice]:
        k, contract = self.contract.date_number(date), self.contract
        named = contract.named_state("taken", taken, **named)
        given = contract.read_state(contract.stages[[k]], named)
        shape, stage, columns, *prices = self._situation(k, given, seen)
        best = jax.device_get(_decide(self.strategy, stage, columns, *prices))
        if not best.is_allowed.all():
            first = columns[:, best.is_allowed.argmin()]
            raise contract.breach(k, given._replace(parts=list(first)))
        return shape, best

    def _situation(
        self, k: int, given: GivenState, quoted: Quoted
    ) -> tuple[tuple[int, ...], AnyArray, State, AnyArray, AnyArray, bool]:
        """The shape that the arguments broadcast to, and then the arguments of a decision."""
        stage, price = self.contract.stages[k], None
        if quoted.curve is not None:
            if quoted.state is not None:
                raise InputError("state: give either this or curve=")
            prices = quoted.spot, quoted.curve, quoted.index_price
            found, price = state_from(self.strategy, self.contract, self.market, k, *prices)
            quoted = quoted._replace(spot=None, state=found)
        elif quoted.index_price is not None:
            raise InputError("index: it goes with curve=")
        seen, memory, is_spot = seen_in(self.strategy, self.contract, k, quoted)
        if price is not None and np.asarray(self.strategy.cash.decided)[stage] == 0:
            seen, is_spot = np.array([price]), True  # today's state is known, whatever the price
        columns = [*memory, *given.parts]
        try:
            shape = np.broadcast_shapes(seen.shape[:-1], *map(np.shape, columns))
        except ValueError:
            raise InputError(
                f"{given.field}: its shape, {np.shape(given.parts[0])}, and those of the other "
                "arguments do not broadcast"
            ) from None
        flat: AnyArray = np.stack([np.broadcast_to(x, shape).ravel() for x in columns])
        rows = np.broadcast_to(seen, (*shape, seen.shape[-1])).reshape(-1, seen.shape[-1])
        remembered, state = np.split(flat, [len(memory)])
        return shape, np.asarray(stage, np.int32), state, rows, remembered, is_spot


@reporting
def policy(
    contract: AbstractContract,
    model: AbstractModel,
    market: Market,
    *,
    method: AbstractMethod | None = None,
    progress: bool | None = None,
) -> Policy:
    """Solve the contract and keep the continuation values of every date."""
    problem = make_problem(contract, model, market, method, task=POLICY)
    announce_task(POLICY, problem, terms_for(contract, model, method), progress)
    strategy = solve(contract, model, market, method)
    premium, means = jax.tree.map(np.asarray, expectations(strategy, problem))
    if np.isnan(premium) and strategy.lattice.rule.has_dead_ends:
        raise CoarseGridError
    means = jax.tree.map(lambda x: x[contract.stages], means)
    return Policy(contract, float(premium), means, strategy, problem, market)


def _observe(
    strategy: AbstractStrategy, date: AnyArray, seen: States, memory: Memory, is_spot: bool
) -> triggers.Observation:
    if is_spot:
        return triggers.at_spot(strategy, date, seen[:, 0], memory)
    return triggers.at_state(strategy, date, seen, memory)


@eqx.filter_jit
def _decide(strategy: AbstractStrategy, date: AnyArray, state: State, *seen: AnyArray) -> Choice:
    (nodes, gains), values = _observe(strategy, date, *seen), strategy.values
    day, moved = strategy.holder.dynamics.on(date), values.continuation(date, values.at(date))
    best = day.best_move(state, Continuation(moved, nodes), gains.moves)
    return best._replace(is_allowed=best.is_allowed & day.is_possible(state))


@eqx.filter_jit
def _settle(strategy: AbstractStrategy, date: AnyArray, state: State, *seen: AnyArray) -> Choice:
    (nodes, gains), day = _observe(strategy, date, *seen), strategy.holder.dynamics.on(date)
    return day.best_event(state, Continuation(strategy.values.at(date), nodes), gains.event)
