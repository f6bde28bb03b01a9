"""What a learnt strategy earns on new paths. This all runs compiled.

Derivatives hold each path's actions as they are. A best policy gains nothing to first order by
changing them, so that is the derivative of the premium.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxswing.checks import nan_unless
from jaxswing.contracts.holder import ByDate, Trajectory
from jaxswing.contracts.lattice import Lattice
from jaxswing.engine.choice import DEAD_END
from jaxswing.engine.dynamics import PerState
from jaxswing.methods.least_squares.basis import Seen
from jaxswing.methods.least_squares.method import LeastSquares
from jaxswing.models.base import Scalar
from jaxswing.numerics import held, staged
from jaxswing.pricing.flows import Curves, inputs_valid
from jaxswing.pricing.indices import Memory
from jaxswing.pricing.learning import swap_cash
from jaxswing.pricing.payoffs import Paths
from jaxswing.pricing.sampling import Batch, Inputs, group_size, learnt, lesson, over_batches
from jaxswing.pricing.scenarios import Observer
from jaxswing.pricing.strategy import LearntStrategy

# The antithetic pairs of fresh draws from which the martingale takes each date's mean.
PAIRS = 4


class Estimate(NamedTuple):
    premium: Scalar
    standard_error: Scalar | None  # of the mean over new paths, if there are any


class Earned(NamedTuple):
    """A batch's results. The paths are on the last axis."""

    total: PerState  # less the martingale; 0 where the batch has no path
    by_date: ByDate  # as it is paid
    trajectory: Trajectory


def earned(strategy: LearntStrategy, batch: Batch, inputs: Inputs) -> Earned:
    """`inputs` are those of the strategy, and only they have derivatives."""
    model, cash, prices = inputs
    curves, paths = Curves.of(prices, cash), batch.paths(model, cash)
    observer = Observer(model, cash, curves.forward)
    payoffs = observer.payoffs(paths)
    trajectory = strategy.run(*held((paths, payoffs)))[0]
    by_date = trajectory.earnings(payoffs, curves.discount, cash)
    total = (by_date - swap_cash(observer, curves.discount, strategy.lattice, payoffs)[1]).sum(0)
    if strategy.values.before is not None:
        # The martingale follows the model, which quietens those derivatives too. It would only
        # add noise to the derivatives in one date's forward or strike.
        dated = strategy.cash._replace(times=cash.times, nomination=cash.nomination)
        observer = Observer(model, dated, strategy.curves.forward)
        seen = paths, held(payoffs.memory), trajectory.state
        total -= _martingale(strategy, observer, *seen, batch.draws)
    valid = inputs_valid(model, cash, curves) & trajectory.is_allowed.all()
    return Earned(jnp.where(batch.rows >= 0, nan_unless(valid, total), 0.0), by_date, trajectory)


def estimate(inputs: Inputs, lattice: Lattice, method: LeastSquares) -> Estimate:
    """A lattice with no holder is valued on its grid, on the paths that it learnt from.

    That is for differences between lattices, in which the noise of those paths cancels.
    """
    model, cash, prices = inputs
    if lattice.holder is None:
        mean = learnt(inputs, lattice, method, lesson(model, method))[1].mean()
        valid = inputs_valid(model, cash, Curves.of(prices, cash)) & (mean > DEAD_END)
        return Estimate(nan_unless(valid, mean), None)

    def sums(strategy: LearntStrategy, batch: Batch) -> tuple[Array, ...]:
        total = eqx.filter_checkpoint(lambda x: earned(strategy, batch, x).total)(inputs)
        counted = (batch.rows >= 0).astype(total.dtype)
        return tuple(x.reshape(-1, group_size(model)).sum(axis=1) for x in (total, counted))

    totals, counts = over_batches(inputs, lattice, method, sums)
    mean, groups = totals.sum() / counts.sum(), (counts > 0).sum().astype(totals.dtype)
    squares = held(((totals - counts * mean) ** 2).sum())
    return Estimate(mean, jnp.sqrt(squares * groups / (groups - 1)) / counts.sum())


def batch_means(
    inputs: Inputs,
    lattice: Lattice,
    method: LeastSquares,
    sums: Callable[[LearntStrategy, Batch], PyTree],
    strategy: LearntStrategy | None = None,
) -> PyTree:
    """From sums over each batch's paths, independent figures whose plain mean is that by path."""

    def counted(strategy: LearntStrategy, batch: Batch) -> tuple[PyTree, Array]:
        return sums(strategy, batch), (batch.rows >= 0).sum().astype(inputs[1].times.dtype)

    found, counts = over_batches(inputs, lattice, method, counted, strategy)

    def evened(totals: Float[Array, "batches ..."]) -> Float[Array, "batches ..."]:
        mean = totals.sum(axis=0, keepdims=True) / counts.sum()
        return (
            mean + (totals - counts.reshape(-1, *(1,) * (totals.ndim - 1)) * mean) / counts.mean()
        )

    return jax.tree.map(evened, found)


def _martingale(
    strategy: LearntStrategy,
    observer: Observer,
    paths: Paths,
    memory: Memory | None,
    states: Float[Array, "dates parts paths"],
    key: PRNGKeyArray,
) -> PerState:
    """The sum over dates of the fitted value in each path's own state, less its mean."""
    values, dynamics = strategy.values, strategy.holder.dynamics

    @jax.checkpoint
    def add(total: PerState, on: tuple[Array, ...]) -> tuple[PerState, None]:
        date, earlier, now, remembered = on
        day, basis = dynamics.on(date), values.basis.on(date)

        def inputs() -> tuple[Array, Seen]:
            assert values.before is not None
            shares, table = day.locate(states[date]), values.before[date]
            table = table.reshape(*table.shape[:2], -1).swapaxes(1, 2)
            rows = table[shares.sweeps[:, None, None], shares.states].astype(total.dtype)
            others = observer.alternatives(date, earlier, key, PAIRS)
            seen = observer.seen_at(date, jnp.concatenate([now[None], others]), remembered)
            return (rows * shares.weights[..., None]).sum(axis=(0, 2)).T, seen

        def fitted() -> Float[Array, "draws paths"]:
            terms = [c[None] * x for c, x in zip(own, basis.functions(seen), strict=True)]
            return sum(terms[2:], terms[1])  # the constant would cancel

        own, seen = staged(day.live, inputs)
        value = staged(day.live, fitted)
        return total + value[0] - value[1:].mean(axis=0), None

    dates = jnp.arange(len(paths)), observer.earlier(paths), paths, memory
    return jax.lax.scan(add, jnp.zeros_like(paths[0, :, 0]), dates)[0]
