"""Decisions as a function of the price."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxswing.contracts.cash import Payoffs, PerQuantity
from jaxswing.engine.dynamics import Continuation, Nodes, PerState, State
from jaxswing.engine.value_function import BySweep
from jaxswing.methods.base import Date
from jaxswing.models.base import AbstractFactorModel, States
from jaxswing.numerics import in_precision, matmul
from jaxswing.pricing.indices import Memory, at_states, mean_strikes, terms_of
from jaxswing.pricing.likely import Likely
from jaxswing.pricing.payoffs import net_and_spot, net_from
from jaxswing.pricing.strategy import AbstractStrategy
from jaxswing.shapes import AnyArray, EitherArray

# Triggers are sought within this many units of log price around the forward.
LOG_RANGE = 8.0
BISECTIONS = 36
# Beyond this many standard deviations the tree knows nothing, so the factors stop there.
REACH = 5.0


class Observation(NamedTuple):
    """What a holder sees on one date."""

    nodes: Nodes
    gains: PerQuantity


def at_spot(strategy: AbstractStrategy, date: Date, spot: PerState, memory: Memory) -> Observation:
    """At the most likely state with no spike, given the price for the date's delivery."""
    model, cash = strategy.model, strategy.cash
    if not isinstance(model, AbstractFactorModel):
        states = _likely(strategy, date).at(spot)
        at = functools.partial(
            model.payoff, cash.times[date], states, strategy.curves.forward[date]
        )
        more = spot - at(jnp.zeros_like(cash.strike[date]))
        return _observe(strategy, date, states, lambda paid: at(paid) + more, memory)
    time, delivery, forward = cash.decided[date], cash.times[date], strategy.curves.forward[date]
    variance = model.log_covariance(time, delivery)[0, 0]
    exposure = model.exposures(time, delivery)[0, : model.factors]
    direction = matmul(model.diffusion.covariance(time), exposure)
    direction = jnp.pad(direction, (0, model.dim - model.factors))
    wanted = (spot + model.shift) / (forward + model.shift)
    surprise = jnp.log(
        wanted / model.multipliers(time, model.initial_state()[None], delivery)[0, 0]
    )
    limit = REACH * jnp.sqrt(variance) + variance
    amount = jnp.clip(surprise, -limit, limit) / jnp.where(variance > 0, variance, 1.0)
    states = amount[:, None] * direction[None]
    multipliers = jnp.stack([wanted, model.multipliers(time, states, delivery)[1]])
    net_at = functools.partial(net_from, model, cash, multipliers, forward)
    return _observe(strategy, date, states, net_at, memory)


def at_state(strategy: AbstractStrategy, date: Date, states: States, memory: Memory) -> Observation:
    model, cash, forward = strategy.model, strategy.cash, strategy.curves.forward[date]
    if cash.nomination is None:
        net_at = functools.partial(model.payoff, cash.times[date], states, forward)
    else:
        assert isinstance(model, AbstractFactorModel)
        multipliers = model.multipliers(cash.decided[date], states, cash.times[date])
        net_at = functools.partial(net_from, model, cash, multipliers, forward)
    return _observe(strategy, date, states, net_at, memory)


def _likely(strategy: AbstractStrategy, date: Date) -> Likely:
    assert strategy.likely is not None
    return jax.tree.map(lambda x: x[date], strategy.likely)


def _observe(
    strategy: AbstractStrategy,
    date: Date,
    states: States,
    net_at: Callable[[Array], PerState],
    memory: Memory,
) -> Observation:
    model, cash, forward = strategy.model, strategy.cash, strategy.curves.forward
    (net, spot), strike = net_and_spot(model, cash, net_at, cash.strike[date]), None
    if (plan := cash.fixing) is not None:
        assert isinstance(model, AbstractFactorModel) and cash.slope is not None
        index = memory[0]
        if plan.ahead is not None:
            reading = jax.tree.map(lambda x: x[date], plan.ahead)
            terms = terms_of(model, cash, forward, reading)
            index += at_states(model, cash, terms, cash.decided[date], states)
        strike = mean_strikes(cash, forward)[date] + cash.slope[date] * index
        net += cash.strike[date] - strike
    # This prices every date at today's payoffs. The compiler drops the rows that are not read.
    net, row, spot = jax.tree.map(lambda x: x[None], (net, strike, spot))
    gains = strategy.gains(Payoffs(net, forward, row, spot=spot))
    nodes = strategy.locate(date, states, None if plan is None else memory)
    return Observation(nodes, gains.on(date))


@eqx.filter_jit
def trigger_prices(
    strategy: AbstractStrategy,
    states: Float[EitherArray, "dates parts positions"],
    memory: Float[EitherArray, "dates indices positions"],
    tolerance: AnyArray,
    direction: int,
) -> Float[Array, "dates positions"]:
    """`trigger_on`, for every date."""

    def one_date(_: None, date: Date, later: BySweep) -> tuple[None, PerState]:
        terms = states[date], memory[date], tolerance, direction
        return None, trigger_on(strategy, date, later, *terms)

    return strategy.values.scan(one_date, None)[1]


def trigger_on(
    strategy: AbstractStrategy,
    date: Date,
    later: BySweep,
    state: State,
    memory: Memory,
    tolerance: AnyArray,
    direction: int,
) -> PerState:
    """The price at which the volume starts to leave its idle level in `direction`."""
    model, slack, day = strategy.model, in_precision(tolerance), strategy.holder.dynamics.on(date)
    # 1 if a higher price favours the move, and −1 if a lower one does.
    favour = strategy.cash.tariff.sign * direction
    continuation, (idle, rest) = strategy.values.continuation(date, later), day.idle(state)

    def spot(log: PerState) -> PerState:
        if not isinstance(model, AbstractFactorModel):
            return _likely(strategy, date).price(favour * log)
        shifted = strategy.curves.forward[date] + model.shift
        return shifted * jnp.exp(favour * log) - model.shift

    def narrow(_: int, ends: tuple[Array, ...]) -> tuple[Array, ...]:
        middle = (ends[0] + ends[1]) / 2
        nodes, gains = at_spot(strategy, date, spot(middle), memory)
        best = day.best_move(state, Continuation(continuation, nodes), gains.moves)
        volume = day.volume(best.quantities)
        moves: Bool[Array, " positions"] = direction * (volume - idle) > slack
        low, high = jnp.where(moves, ends[0], middle), jnp.where(moves, middle, ends[1])
        return low, high, ends[2] & best.is_allowed

    widest = jnp.full_like(idle, LOG_RANGE)
    start = -widest, widest, day.is_possible(state)
    idles, moves, is_possible = jax.lax.fori_loop(0, BISECTIONS, narrow, start)
    forced = (moves == widest) & (direction * (idle - rest) > slack)
    trigger = jnp.where(moves == widest, favour * jnp.inf, spot((idles + moves) / 2))
    trigger = jnp.where(forced | (idles == -widest), -favour * jnp.inf, trigger)
    return jnp.where(is_possible, trigger, jnp.nan)
