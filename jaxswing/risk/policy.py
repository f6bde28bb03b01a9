"""The exercise policy that earns the premium."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxswing import aliases
from jaxswing.aliases import InPeriod, Numbers, Pair, Seed
from jaxswing.checks import host_floats, require, require_kind, whole_number
from jaxswing.contracts.banks import Settlement
from jaxswing.contracts.base import AbstractContract
from jaxswing.contracts.layout import lay_out
from jaxswing.contracts.to_date import Counted
from jaxswing.errors import InputError
from jaxswing.market.calendar import as_date, is_dated
from jaxswing.market.market import Market
from jaxswing.models.base import AbstractFactorModel, AbstractModel, States
from jaxswing.pricing.cost import POLICY
from jaxswing.pricing.payoffs import mean_strikes
from jaxswing.pricing.problem import announce_task, pose
from jaxswing.progress import reporting
from jaxswing.risk import simulation, triggers
from jaxswing.risk.expected import Expectations
from jaxswing.risk.grid_terms import GridTerms
from jaxswing.risk.positions import (
    Given,
    breach,
    extra_state,
    injected_so_far,
    levels_between,
    taken_so_far,
)
from jaxswing.risk.simulation import MAX_PATHS, Simulation
from jaxswing.risk.solution import expectations, solve
from jaxswing.risk.states import require_factors
from jaxswing.risk.strategy import Strategy
from jaxswing.risk.terms import Outlook, PerPath, Position
from jaxswing.shapes import AnyArray, lengthened, rung
from jaxswing.trees.base import AbstractMethod, require_memory


@dataclasses.dataclass(frozen=True, eq=False)
class Policy(Expectations):
    """The best decisions on the tree.

    `taken_to_date` is the volume since the contract began (in an agreement, this year). `taken`
    is a store's inventory; for a swing, it is the volume since the valuation date. With
    nominations, a date's decision, price and state are those of the time when it is nominated.
    """

    strategy: Strategy = dataclasses.field(repr=False)

    def decide(
        self,
        date: int | aliases.Date,
        taken: Numbers | None = None,
        *,
        taken_to_date: Numbers | None = None,
        spot: Numbers | None = None,
        state: aliases.Matrix | None = None,
        taken_in_period: InPeriod = None,
        injected: Numbers | None = None,
        injected_to_date: Numbers | None = None,
        banks: Pair | None = None,
        strike: Numbers | None = None,
    ) -> Float[np.ndarray, "..."]:
        """The volume to take on a date, given as a date or by its index. Arrays broadcast.

        Args:
            taken_to_date: the volume before `date`, as a deal file counts it. Give this or `taken`.
            spot: the price. It is enough for a one-factor model, and for a date that is today.
            state: the model's state, along the last axis. Give this or `spot`.
            taken_in_period: the part of that volume in the period under way, if one is. For nested
                periods give each, as in {"month": 5, "quarter": 40}.
            injected_to_date: the total injected since the contract began, for a store with
                `max_injected`. Give this, or as `injected` the total since the valuation date.
            banks: an agreement's (make-up, carry-forward), after its first year.
            strike: the date's strike, if a `Fixing` has set it since valuation.
        """
        k, so_far = self._index(date), self._required(taken, taken_to_date)
        used = injected_so_far(self.contract, injected, injected_to_date)
        given = Given(taken_in_period, used, banks)
        shape, step, position, *seen = self._situation(k, so_far, given, spot, state, strike)
        volume, reachable = map(np.asarray, _decide(self.strategy, step, position, *seen))
        if not reachable.all():
            first = reachable.argmin()
            so_far = so_far._replace(amount=np.asarray(position.now[first]))
            raise breach(self.contract, k, so_far, position.extra[:, first])
        return volume.reshape(shape)[()]

    def settle(
        self,
        date: int | aliases.Date,
        taken: Numbers | None = None,
        *,
        taken_to_date: Numbers | None = None,
        banks: Pair | None = None,
        spot: Numbers | None = None,
        state: aliases.Matrix | None = None,
        strike: Numbers | None = None,
    ) -> Settlement:
        """What to do with an agreement's banks at a year's end. See `decide`.

        The result has the `make_up` and the `carry_forward` to draw, the `shortfall` to pay for,
        and the `excess` that goes to the carry-forward bank.

        Args:
            date: the year's last date.
            taken, taken_to_date: the year's volume, with that of its last date.
            banks: (make-up, carry-forward) before the year's end.
        """
        k, years = self._index(date), self._years()
        year = next(year for year in years if k < year.stop)
        if k != year.stop - 1:
            name = self.contract.calendar.name
            raise InputError(
                f"date: {name(k)} is no year's end; its year ends on {name(year.stop - 1)}"
            )
        volumes, dates = self.contract.volumes, slice(year.first, year.stop)
        least, most = (
            x[dates].sum() + volumes.opening * (year.first == 0)
            for x in (volumes.low, volumes.high)
        )
        so_far = self._required(taken, taken_to_date)
        total, most = so_far.amount, min(most, year.most)
        inside = (total >= least - volumes.tolerance) & (total <= most + volumes.tolerance)
        require(so_far.field, total, inside, f"the year allows {least:.10g} to {most:.10g}")
        given = Given(None, None, banks)
        shape, step, position, *seen = self._situation(k, so_far, given, spot, state, strike)
        return Settlement(
            *(
                np.asarray(x).reshape(shape)[()]
                for x in _settle(self.strategy, step, position, *seen)
            )
        )

    @property
    def times(self) -> Float[np.ndarray, " steps"]:
        """The times of the states in `sample` and `simulate`.

        There is one for each date's decision, and one for each fixing between two decisions.
        """
        return np.asarray(self.strategy.cash.decided)[: self.contract.steps[-1] + 1]

    @property
    def volume_levels(self) -> Float[np.ndarray, " levels"]:
        """The values of `taken` that `trigger_prices` uses by default."""
        volumes = self.contract.step_volumes
        return levels_between(volumes, abs(lay_out(volumes).unit))

    def trigger_prices(
        self,
        taken: Numbers | None = None,
        *,
        taken_to_date: Numbers | None = None,
        taken_in_period: InPeriod = None,
        withdraw: bool = False,
        injected: Numbers | None = None,
        injected_to_date: Numbers | None = None,
        banks: Pair | None = None,
        strike: Numbers | None = None,
    ) -> Float[np.ndarray, "dates levels"]:
        """For each date and each volume, the spot price past which to take more than one must.

        A buyer takes above the trigger; a seller sells and a store injects below it. With
        `withdraw=True`, a store withdraws above it. A forced or barred move has an infinite
        trigger, and a volume that the terms rule out has NaN. With several factors, the trigger
        is for their most likely values at that price, with no spike. The other arguments are as
        for `decide`. By default, injections, banks and strikes follow their expected paths.
        """
        self._factor_model("trigger_prices")
        contract, steps = self.contract, self.contract.steps
        if withdraw and not contract.volumes.two_way:
            raise InputError("withdraw: only a Storage withdraws")
        so_far = taken_so_far(contract, taken, taken_to_date)
        so_far = so_far or Counted(self.volume_levels, "taken", 0.0)
        now = np.atleast_1d(so_far.amount)
        used = injected_so_far(contract, injected, injected_to_date)
        given = Given(taken_in_period, *self._expected_extra(used, banks))
        if strike is None:
            strike = np.asarray(_mean_strikes(self.strategy))[steps, None]
        try:
            rows = np.broadcast_arrays(
                np.empty((len(steps), 1)),
                now,
                host_floats("strike", strike),
                *extra_state(contract, steps, so_far._replace(amount=now), given),
            )[1:]
        except InputError:
            raise
        except ValueError:
            rows = ()
        if not rows or rows[0].ndim > 2 or not rows[0].size:
            raise InputError(
                f"{so_far.field}: expected a list, or one row per date ({len(steps)}), "
                f"got shape {now.shape}"
            )
        columns = rows[0].shape[1]
        source = np.minimum(
            np.searchsorted(steps, np.arange(len(self.strategy.cash.times))), len(steps) - 1
        )
        padded = lengthened(np.stack(rows, axis=1)[source], rung(columns, 32, 2))
        positions, direction = Position(padded[:, 0], padded[:, 2:]), -1 if withdraw else 1
        found = triggers.trigger_prices(self.strategy, positions, padded[:, 1], direction)
        return np.asarray(found)[steps, :columns]

    def sample(self, *, key: Seed = 0, paths: int = 1_000) -> Float[np.ndarray, "paths dates dim"]:
        """The exact simulations of the model's state that `simulate` uses for this key."""
        paths = whole_number("paths", paths, 1, MAX_PATHS)
        dates = len(self.times)
        numbers = paths * dates * self.strategy.tree.model.dim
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
        progress: bool | None = None,
    ) -> Simulation:
        """Follow the policy on exact simulations, or on your own `states` [paths, dates, dim].

        Args:
            keep_paths: also return every path's volume and cash flow on every date.
            progress: whether to report progress. By default, only on a terminal.
        """
        dates, dim, steps = len(self.times), self.strategy.tree.model.dim, self.contract.steps
        if states is None:
            paths = whole_number("paths", paths, 1, MAX_PATHS)
            chunk_at = simulation.sampler(self.strategy, key)
            return simulation.simulate(self.strategy, chunk_at, steps, paths, keep_paths, progress)
        given: AnyArray = states if hasattr(states, "shape") else host_floats("states", states)
        if given.shape[1:] not in ((dates, dim), (dates,) if dim == 1 else None) or not len(given):
            raise InputError(f"states: expected shape (paths, {dates}, {dim}), got {given.shape}")
        size = simulation.chunk_size(self.strategy)

        def own_chunk(first: int) -> AnyArray:
            field = f"states[{first}:]" if first else "states"
            chunk = host_floats(field, given[first : first + size]).reshape(-1, dates, dim)
            require_factors(field, self.strategy.tree, chunk)
            spare = [(0, size - len(chunk)), (0, len(self.strategy.cash.times) - dates), (0, 0)]
            return np.pad(chunk, spare).transpose(1, 0, 2)

        return simulation.simulate(
            self.strategy, own_chunk, steps, len(given), keep_paths, progress
        )

    def _required(self, taken: Numbers | None, to_date: Numbers | None) -> Counted:
        if (so_far := taken_so_far(self.contract, taken, to_date)) is None:
            wanted = "the inventory" if self.contract.volumes.two_way else "taken_to_date"
            raise InputError(f"taken: missing; give {wanted}")
        return so_far

    def _index(self, date: int | aliases.Date) -> int:
        dates, count = self.contract.dates, self.contract.volumes.dates
        if not is_dated(date):
            index = whole_number("date", date, 0)
            if index >= count:
                raise InputError(
                    f"date: the contract's {count} dates end at {count - 1}, got {date}"
                )
            return index
        if dates is None:
            raise InputError("date: the contract has times in years, so give the date's index")
        matches = np.flatnonzero(dates == as_date("date", date))
        if not matches.size:
            raise InputError(f"date: {date} is not an exercise date ({dates[0]} to {dates[-1]})")
        return int(matches[0])

    def _factor_model(self, field: str) -> AbstractFactorModel:
        model = self.strategy.tree.model
        advice = "a factor model (for other models, use decide with state=)"
        require_kind(field, model, AbstractFactorModel, advice)
        assert isinstance(model, AbstractFactorModel)
        return model

    def _states(self, field: str, states: np.ndarray) -> Float[np.ndarray, "... dim"]:
        dim = self.strategy.tree.model.dim
        if dim == 1 and states.shape[-1:] != (1,):
            return states[..., None]
        if states.shape[-1:] != (dim,):
            raise InputError(
                f"{field}: expected {dim} numbers on the last axis, got {states.shape}"
            )
        return states

    def _situation(
        self,
        k: int,
        taken: Counted,
        given: Given,
        spot: Numbers | None,
        state: aliases.Matrix | None,
        strike: Numbers | None,
    ) -> tuple[tuple[int, ...], AnyArray, Position, AnyArray, AnyArray, bool]:
        """The shape that the arguments broadcast to, and then the arguments of a decision."""
        step, model, plan = (
            self.contract.steps[k],
            self.strategy.tree.model,
            self.strategy.cash.fixing,
        )
        if (spot is None) == (state is None):
            raise InputError("spot: give either spot= or state=")
        if state is None:
            shift = float(self._factor_model("spot").shift)
            if model.dim > 1 and self.times[step] > 0:
                raise InputError(
                    f"spot: one price does not fix the {model.dim} factors; give them as state="
                )
            seen = host_floats("spot", spot)
            require("spot", seen, seen > -shift, f"must be above {0.0 - shift:g}")
            seen = seen[..., None]
        else:
            seen = self._states("state", host_floats("state", state))
            require_factors("state", self.strategy.tree, seen.reshape(-1, 1, model.dim), step)
        held, name = (
            plan is not None and bool(np.asarray(plan.held)[step]),
            self.contract.calendar.name(k),
        )
        if held == (strike is None):
            reason = "needed, because an earlier" if held else "not wanted, because no future"
            raise InputError(f"strike: {reason} fixing sets it before the decision for {name}")
        fixed = host_floats("strike", 0.0 if strike is None else strike)
        try:
            columns = [taken.amount, fixed]
            columns += extra_state(self.contract, np.array([step]), taken, given)
            shape = np.broadcast_shapes(seen.shape[:-1], *(x.shape for x in columns))
        except InputError:
            raise
        except ValueError:
            raise InputError(
                f"{taken.field}: its shape, {taken.amount.shape}, and those of the other arguments "
                "do not broadcast"
            ) from None
        flat: AnyArray = np.stack([np.broadcast_to(x, shape).ravel() for x in columns])
        rows = np.broadcast_to(seen, (*shape, seen.shape[-1])).reshape(-1, seen.shape[-1])
        position = Position(flat[0], flat[2:])
        return shape, np.asarray(step, np.int32), position, rows, flat[1], state is None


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
    problem = pose(contract, model, market, method, task=POLICY)
    announce_task(POLICY, problem, contract.step_volumes, progress)
    strategy = solve(contract, model, market, method, tables=1)
    premium, means = jax.tree.map(np.asarray, expectations(strategy))
    return Policy(contract, float(premium), means, strategy)


def _sight(
    strategy: Strategy, date: AnyArray, seen: States, strike: PerPath, is_spot: bool
) -> triggers.Sight:
    if is_spot:
        return triggers.at_spot(strategy, date, seen[:, 0], strike)
    return triggers.at_state(strategy, date, seen, strike)


@eqx.filter_jit
def _decide(
    strategy: Strategy, date: AnyArray, position: Position, *seen: AnyArray
) -> tuple[PerPath, Array]:
    (located, gains), tables, terms = _sight(strategy, date, *seen), strategy.tables, strategy.terms
    continuation = Outlook(tables.continuation(date, tables.at(date)), located)
    return terms.best_volume(date, continuation, gains, position), terms.reachable(date, position)


@eqx.filter_jit
def _settle(strategy: Strategy, date: AnyArray, position: Position, *seen: AnyArray) -> Settlement:
    assert isinstance(strategy.terms, GridTerms)
    located, gains = _sight(strategy, date, *seen)
    return strategy.terms.settle(date, Outlook(strategy.tables.at(date), located), gains, position)


@eqx.filter_jit
def _mean_strikes(strategy: Strategy) -> Array:
    return mean_strikes(strategy.cash, strategy.curves.forward)
