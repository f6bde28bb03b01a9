"""The exercise policy that earns the premium."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxswing.checks import host_floats, is_traced, require, require_kind, whole_number
from jaxswing.contracts.base import AbstractContract, Cash
from jaxswing.contracts.lattice import Lattice, lay_out
from jaxswing.contracts.volumes import entry_range
from jaxswing.errors import InfeasibleError, InputError
from jaxswing.market.calendar import as_date, is_dated
from jaxswing.market.market import Market
from jaxswing.models.base import AbstractFactorModel, AbstractModel, States
from jaxswing.pricing import sweep
from jaxswing.pricing.prepare import prepare
from jaxswing.risk import simulation, triggers
from jaxswing.risk.decisions import PerPath, Position, Terms
from jaxswing.risk.simulation import MAX_PATHS, Simulation
from jaxswing.risk.strategy import Strategy
from jaxswing.trees.base import AbstractMethod, Date, require_memory

MAX_TRIGGER_COLUMNS = 400

PerDate = Float[np.ndarray, " dates"]


@dataclasses.dataclass(frozen=True, eq=False)
class Policy:
    """The best decisions on the tree. `taken` is the volume so far, or a store's inventory."""

    contract: AbstractContract = dataclasses.field(repr=False)
    premium: float
    expected_volume: PerDate
    expected_cash_flow: PerDate  # discounted, so it sums to the premium; the last has penalties
    strategy: Strategy = dataclasses.field(repr=False)

    def decide(
        self,
        date: Any,
        taken: Any,
        *,
        spot: Any = None,
        state: Any = None,
        taken_in_period: Any = None,
    ) -> Float[np.ndarray, "..."]:
        """The volume to take on a date, given as a date or by its index. Arrays broadcast.

        Args:
            spot: the price. It is enough for a one-factor model, and for a date that is today.
            state: the model's state, along the last axis. Give this or `spot`.
            taken_in_period: the part of `taken` in the period under way, if one is.
        """
        k, model = self._index(date), self.strategy.tree.model
        if (spot is None) == (state is None):
            raise InputError("spot: give either spot= or state=")
        if state is None:
            shift = float(self._factor_model("spot").shift)
            if model.dim > 1 and np.asarray(self.contract.times)[k] > 0:
                raise InputError(
                    f"spot: one price does not fix the {model.dim} factors; give them as state="
                )
            seen = host_floats("spot", spot)
            require("spot", seen, seen > -shift, f"must be above {0.0 - shift:g}")
            seen = seen[..., None]
        else:
            seen = self._states("state", host_floats("state", state))
        now, opened = self._position(taken, taken_in_period, slice(k, k + 1))
        shape = np.broadcast_shapes(now.shape, seen.shape[:-1])
        position = jax.tree.map(lambda x: np.broadcast_to(x, shape).ravel(), Position(now, opened))
        rows: Any = np.broadcast_to(seen, (*shape, seen.shape[-1])).reshape(-1, seen.shape[-1])
        volume, reachable = _decide(self.strategy, jax.device_put(k), rows, position, state is None)
        if not np.all(reachable):
            self._refuse(k, *(float(x[np.argmin(reachable)]) for x in position))
        return np.asarray(volume).reshape(shape)[()]

    @property
    def volume_levels(self) -> Float[np.ndarray, " levels"]:
        """The values of `taken` that `trigger_prices` uses by default."""
        volumes = self.contract.volumes
        reach, band = entry_range(volumes), np.asarray(self.strategy.terms.band, float)
        low = min(max(band[0].min(), reach[0].min()), volumes.opening)
        high = max(min(band[1].max(), reach[1].max()), volumes.opening)
        unit = abs(lay_out(volumes).unit)
        step = unit * max(1, math.ceil((high - low) / unit / MAX_TRIGGER_COLUMNS))
        first, last = (low - volumes.opening) / step, (high - volumes.opening) / step
        return volumes.opening + step * np.arange(math.ceil(first - 1e-6), last + 1e-6)

    def trigger_prices(
        self, taken: Any = None, *, taken_in_period: Any = None, withdraw: bool = False
    ) -> Float[np.ndarray, "dates levels"]:
        """For each date and each `taken`, the spot price past which to take more than one must.

        A buyer takes above the trigger; a seller sells and a store injects below it. With
        `withdraw=True`, a store withdraws above it. A forced or barred move has an infinite
        trigger, and a `taken` that the terms rule out has NaN. With several factors, the trigger
        is for their most likely values at that price, with no spike.
        """
        self._factor_model("trigger_prices")
        two_way, dates = self.contract.volumes.two_way, self.contract.volumes.dates
        if withdraw and not two_way:
            raise InputError("withdraw: only a Storage withdraws")
        taken = self.volume_levels if taken is None else np.atleast_1d(taken)
        now, opened = self._position(taken, taken_in_period, slice(None))
        if now.ndim > 2 or (now.ndim == 2 and len(now) not in (1, dates)):
            raise InputError(
                f"taken: expected a list, or one row per date ({dates}), got shape {now.shape}"
            )
        positions = jax.tree.map(
            lambda x: np.broadcast_to(x, (dates, x.shape[-1])), Position(now, opened)
        )
        direction = -1 if withdraw else 1
        return np.asarray(triggers.trigger_prices(self.strategy, positions, two_way, direction))

    def sample(self, *, key: Any = 0, paths: int = 1_000) -> Float[np.ndarray, "paths dates dim"]:
        """The exact simulations of the model's state that `simulate` uses for this key."""
        paths = whole_number("paths", paths, 1, MAX_PATHS)
        numbers = paths * self.contract.volumes.dates * self.strategy.tree.model.dim
        require_memory("paths", f"{paths:,} paths", numbers, "simulate() does not keep them")
        firsts = range(0, paths, simulation.chunk_size(self.strategy))
        chunks = map(simulation.sampler(self.strategy, key), firsts)
        return np.concatenate(list(chunks), axis=1)[:, :paths].transpose(1, 0, 2)

    def simulate(
        self,
        *,
        key: Any = 0,
        paths: int = 10_000,
        states: Any = None,
        keep_paths: bool = False,
        progress: bool | None = None,
    ) -> Simulation:
        """Follow the policy on exact simulations, or on your own `states` [paths, dates, dim].

        Args:
            keep_paths: also return every path's volume and cash flow on every date.
            progress: whether to report progress. By default, only on a terminal.
        """
        if states is None:
            paths = whole_number("paths", paths, 1, MAX_PATHS)
            chunk_at = simulation.sampler(self.strategy, key)
            return simulation.simulate(self.strategy, chunk_at, paths, keep_paths, progress)
        given = states if hasattr(states, "shape") else host_floats("states", states)
        dates, dim = self.contract.volumes.dates, self.strategy.tree.model.dim
        if given.shape[1:] not in ((dates, dim), (dates,) if dim == 1 else None) or not len(given):
            raise InputError(f"states: expected shape (paths, {dates}, {dim}), got {given.shape}")
        size = simulation.chunk_size(self.strategy)

        def own_chunk(first: int) -> Any:
            field = f"states[{first}:]" if first else "states"
            chunk = host_floats(field, given[first : first + size]).reshape(-1, dates, dim)
            return np.pad(chunk, [(0, size - len(chunk)), (0, 0), (0, 0)]).transpose(1, 0, 2)

        return simulation.simulate(self.strategy, own_chunk, len(given), keep_paths, progress)

    def _index(self, date: Any) -> int:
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

    def _position(self, taken: Any, in_period: Any, dates: slice) -> tuple[Any, Any]:
        now, terms = host_floats("taken", taken), self.strategy.terms
        under_way = np.asarray(terms.in_period)[dates] & ~np.asarray(terms.period_opens)[dates]
        if not under_way.any():
            return now, now
        if in_period is None:
            raise InputError("taken_in_period: needed, because a period with bounds is under way")
        used = host_floats("taken_in_period", in_period)
        if len(under_way) > 1:
            used = used * under_way[:, None]
        now, used = np.broadcast_arrays(now, used)
        return now, now - used

    def _refuse(self, k: int, now: float, opened: float) -> None:
        volumes, terms = self.contract.volumes, self.strategy.terms
        past_low, past_high = entry_range(volumes)[:, k]
        band_low, band_high = np.asarray(terms.band, float)[:, k]
        low = max(past_low, band_low - volumes.high[k])
        high = min(past_high, band_high - volumes.low[k])
        when = f"before {self.contract.calendar.name(k)}"
        if (gap := max(low - now, now - high)) > float(terms.tolerance):
            raise InfeasibleError(
                f"taken: the contract is breached by {gap:.10g}: {when} the terms require "
                f"{low:.10g} to {high:.10g}, got {now:.10g}"
            )
        raise InfeasibleError(
            f"taken_in_period: {now - opened:.10g} of {now:.10g} taken {when} "
            "cannot meet the period's terms"
        )


def policy(
    contract: AbstractContract,
    model: AbstractModel,
    market: Market,
    *,
    method: AbstractMethod | None = None,
) -> Policy:
    """Solve the contract and keep the continuation values of every date."""
    strategy = solve(contract, model, market, method)
    premium, volume, cash_flow = (np.asarray(x) for x in _expectations(strategy))
    volume = np.clip(volume, contract.volumes.low, contract.volumes.high)
    return Policy(contract, float(premium), volume, cash_flow, strategy)


def solve(
    contract: AbstractContract,
    model: AbstractModel,
    market: Market,
    method: AbstractMethod | None,
    tables: int = 1,
) -> Strategy:
    """The strategy, if there is memory for this many tables of its size."""
    if is_traced((contract, model, market)):
        raise InputError("policy: works on plain numbers, so use price() inside jit, vmap or grad")
    layout, method = prepare(contract, model, market, method)
    method = method.combination(model)[-1][1]
    rule = layout.lattice.rule
    states = len(rule.up) * math.prod(rule.shape)
    what = (
        f"a policy of {len(contract.times):,} dates, {method.nodes:,} nodes and {states:,} states"
    )
    numbers = tables * len(contract.times) * method.nodes * states
    require_memory("method", what, numbers, "use a smaller tree")
    terms = Terms(contract.volumes, layout)
    strategy, valid = _solve(model, contract.cash, market, layout.lattice, method, terms)
    if not valid:
        raise InputError("model: a parameter is out of range, or prices overflow")
    return strategy


@eqx.filter_jit
def _solve(
    model: AbstractModel,
    cash: Cash,
    market: Market,
    lattice: Lattice,
    method: AbstractMethod,
    terms: Terms,
) -> tuple[Strategy, Array]:
    curves = sweep.Curves.of(market, cash)
    strategy = Strategy(method.build(model, cash.times), cash, curves, lattice, terms)
    finite = jnp.all(jnp.isfinite(strategy.continuation[:, 0]))
    return strategy, finite & sweep.inputs_valid(model, cash, curves)


@eqx.filter_jit
def _expectations(strategy: Strategy) -> tuple[Array, Array, Array]:
    """A date's expected volume is the premium's slope in its payoff; its cash, in its discount."""
    tree, cash, lattice = strategy.tree, strategy.cash, strategy.lattice
    payoffs, discount = sweep.tree_payoffs(tree, cash, strategy.curves), strategy.curves.discount

    def premium(extra: Array, discount: Array) -> Array:
        flows = sweep.flows(payoffs + extra[:, None], discount, cash, lattice)
        return sweep.chain_premium(tree, tree.weights, flows, lattice)

    found, slopes = jax.value_and_grad(premium, (0, 1))(jnp.zeros_like(discount), discount)
    return found, slopes[0] * cash.sign / discount, slopes[1] * discount


@eqx.filter_jit
def _decide(
    strategy: Strategy, date: Date, seen: States, position: Position, is_spot: bool
) -> tuple[PerPath, Array]:
    if is_spot:
        states, payoff = triggers.at_spot(strategy, date, seen[:, 0])
    else:
        time, forward = strategy.cash.times[date], strategy.curves.forward[date]
        states, payoff = (
            seen,
            strategy.tree.model.payoff(time, seen, forward, strategy.strike[date]),
        )
    return strategy.volume(date, states, payoff, position), strategy.terms.reachable(date, position)
