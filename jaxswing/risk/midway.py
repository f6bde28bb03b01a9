"""A problem on a later day, with the same shapes, so that a whole life shares its programs.

Past stages stay in the arrays, and are skipped as spare ones are. Amounts are still discounted to
the first day.
"""

import dataclasses
import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxswing.compiling import compiled
from jaxswing.contracts.cash import Cash, Observed, Payoffs, PerQuantity
from jaxswing.contracts.lattice import Lattice
from jaxswing.engine.dynamics import Continuation, PerState, State
from jaxswing.errors import CoarseGridError
from jaxswing.market.market import Prices
from jaxswing.models.base import AbstractFactorModel, Scalar
from jaxswing.models.gaussian import aged
from jaxswing.pricing.flows import Curves, unit_gains
from jaxswing.pricing.indices import Memory, mean_strikes
from jaxswing.pricing.payoffs import PerDate, certain
from jaxswing.pricing.premium import premium
from jaxswing.pricing.problem import Problem
from jaxswing.pricing.strategy import AbstractStrategy
from jaxswing.risk import triggers
from jaxswing.risk.first_order import Gradient
from jaxswing.shapes import AnyArray, EitherArray

Stage = Int[EitherArray, ""]


class Progress(NamedTuple):
    """What a holder has decided."""

    stages: int  # how many
    state: State  # before the next, on one path
    quantities: PerQuantity  # by stage, and 0 on those to come

    @staticmethod
    def at_start(cash: Cash, lattice: Lattice) -> "Progress":
        assert lattice.holder is not None
        none: AnyArray = np.zeros(len(cash.times), cash.times.dtype)
        shapes = eqx.filter_eval_shape(cash.prices, certain(cash, none, none, none), none)
        opening = np.asarray(lattice.holder.opening, none.dtype)[:, None]
        return Progress(0, opening, jax.tree.map(lambda _: none, shapes))

    def after(self, strategy: AbstractStrategy, price: float | None = None) -> "Progress":
        """The next stage's best action at a price for its delivery; by default the forward."""
        stage, dtype = self.stages, self.state.dtype
        price = usual_price(strategy, stage) if price is None else price
        found = _act(strategy, np.asarray(stage, np.int32), self.state, np.full(1, price, dtype))
        state, earned, is_allowed = jax.device_get(found)
        if not is_allowed.all():
            raise CoarseGridError

        def noted(every: AnyArray, own: AnyArray) -> AnyArray:
            return np.where(np.arange(len(every)) == stage, own, every)

        return Progress(stage + 1, state, jax.tree.map(noted, self.quantities, earned))


def usual_price(strategy: AbstractStrategy, stage: int) -> float:
    """The forward; or if the model has no factors, the median price."""
    if strategy.likely is None:
        return float(np.asarray(strategy.curves.forward)[stage])
    return float(np.median(np.asarray(strategy.likely.spots)[stage]))


def no_memory(strategy: AbstractStrategy, like: PerState) -> Memory:
    """That of indices that have observed just what was expected."""
    plan = strategy.cash.fixing
    return jnp.zeros((1 if plan is None else plan.memory_rows, len(like)), like.dtype)


@functools.partial(compiled, quickly=True)
def _act(
    strategy: AbstractStrategy, stage: Stage, state: State, price: PerState
) -> tuple[State, PerQuantity, Bool[Array, " 1"]]:
    model, values, memory = strategy.model, strategy.values, no_memory(strategy, price)
    if isinstance(model, AbstractFactorModel) or strategy.likely is not None:
        nodes, gains = triggers.at_spot(strategy, stage, price, memory)
    else:
        nodes, gains = triggers.at_state(strategy, stage, model.initial_state()[None], memory)
    later = values.at(stage)
    ahead = Continuation(values.continuation(stage, later), nodes), Continuation(later, nodes)
    after, trajectory = strategy.holder.act(stage, state, *ahead, gains)
    return after, trajectory.quantities, trajectory.is_allowed


def later(problem: Problem, years: float, progress: Progress) -> Problem:
    """A padded problem with a holder, so many years on. Its prices are the caller's to set."""
    model, cash, prices, lattice, method = problem
    holder, is_ahead = lattice.holder, np.arange(len(cash.times)) >= progress.stages
    assert holder is not None

    def sooner(times: AnyArray) -> AnyArray:
        return None if times is None else np.maximum(np.asarray(times) - float(years), 0)

    observed = cash.observed and cash.observed._replace(times=sooner(cash.observed.times))
    cash = cash._replace(
        times=sooner(cash.times), nomination=sooner(cash.nomination), observed=observed
    )
    holder = holder._replace(
        dynamics=dataclasses.replace(holder.dynamics, live=holder.dynamics.live & is_ahead),
        opening=progress.state[:, 0],
        hedge=holder.hedge * is_ahead,
    )
    rule = dataclasses.replace(lattice.rule, live=lattice.rule.live & is_ahead[None])
    lattice = lattice._replace(rule=rule, base=lattice.base * is_ahead, holder=holder)
    return Problem(aged(model, years), cash, prices, lattice, method)


class Worth(NamedTuple):
    total: Scalar  # of the whole contract: the cash of past stages, and the value of the others
    cash: PerDate  # by stage, at the problem's prices


def _at_forwards(cash: Cash, prices: Prices) -> tuple[Payoffs, PerDate]:
    (forward, discount), strike = Curves.of(prices, cash), mean_strikes(cash, prices.forward)
    return certain(cash, forward - strike, forward, strike), discount


def stage_cash(problem: Problem, quantities: PerQuantity) -> Float[np.ndarray, " stages"]:
    """What these quantities earn at the problem's prices."""
    return np.asarray(_stage_cash(problem.cash, problem.prices, quantities))


@eqx.filter_jit
def _stage_cash(cash: Cash, prices: Prices, quantities: PerQuantity) -> PerDate:
    by_path = jax.tree.map(lambda x: x[:, None], quantities)
    return cash.earned(by_path, *_at_forwards(cash, prices))[:, 0]


def _worth(problem: Problem, stages: Stage, quantities: PerQuantity) -> Worth:
    model, cash, prices, lattice, method = problem
    paid, holder = _stage_cash(cash, prices, quantities), lattice.holder
    assert holder is not None
    so_far, is_over = paid.sum(), stages > cash.last
    if not problem.is_sampled:
        # A tree's values go with the prices of the induction, which may count cash early.
        gains = unit_gains(*_at_forwards(cash, prices), cash)[0]
        so_far = decided_cash(jax.tree.map(lambda x: x[:, None], quantities), gains).sum()
        shares = holder.dynamics.on(jnp.minimum(stages, cash.last)).locate(holder.start(1))
        weights = jnp.zeros((lattice.sweeps, np.prod(lattice.rule.shape)), paid.dtype)
        weights = weights.at[shares.sweeps[:, None, None], shares.states].add(shares.weights)
        lattice = lattice._replace(opening=(weights.reshape(-1, *lattice.rule.shape),))
    rest = premium(model, cash, prices, lattice, method)
    return Worth(jnp.where(is_over, paid.sum(), so_far + rest), paid)


def decided_cash(quantities: PerQuantity, gains: PerQuantity) -> Array:
    """The cash of moves and events at the prices of the induction."""
    pairs = (zip(*both, strict=False) for both in zip(quantities[:2], gains[:2], strict=True))
    first, *others = (amount * gain for pair in pairs for amount, gain in pair)
    return sum(others, first)


def _with_slopes(
    problem: Problem, stages: Stage, quantities: PerQuantity
) -> tuple[Gradient, PerDate]:
    cash, prices = problem.cash, problem.prices

    def at(forward: PerDate, strike: PerDate, legs: PerDate | None) -> Worth:
        observed = cash.observed and cash.observed._replace(forward=legs)
        moved = cash._replace(strike=strike, observed=observed), prices._replace(forward=forward)
        return _worth(problem._replace(cash=moved[0], prices=moved[1]), stages, quantities)

    inputs = prices.forward, cash.strike, cash.observed and cash.observed.forward
    (total, paid), (forward, strike, legs) = jax.value_and_grad(at, (0, 1, 2), has_aux=True)(
        *inputs
    )
    unused: AnyArray = None
    by_cash = Cash(
        unused, unused, strike, unused, unused, observed=cash.observed and Observed(unused, legs)
    )
    return (total, (None, by_cash, Prices(forward, unused))), paid


_programs = compiled(_worth, quickly=True), compiled(_with_slopes, quickly=True)


def worth(problem: Problem, progress: Progress) -> float:
    """In a `later` problem, the cash of what is decided plus the value of the rest."""
    found = _programs[0](problem, np.asarray(progress.stages, np.int32), progress.quantities)
    return _finite(float(found.total))


def worth_and_slopes(problem: Problem, progress: Progress) -> tuple[Gradient, AnyArray]:
    """`worth`, with its derivatives in the prices and the strikes alone; and each stage's cash."""
    found = _programs[1](problem, np.asarray(progress.stages, np.int32), progress.quantities)
    _finite(float(found[0][0]))
    return jax.device_get(found)


def _finite(total: float) -> float:
    if not np.isfinite(total):
        raise CoarseGridError
    return total
