"""The paths on which least squares learns a policy, and the new ones on which it is valued.

This all runs compiled.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxswing.contracts.cash import Cash
from jaxswing.contracts.lattice import Lattice
from jaxswing.market.market import Prices
from jaxswing.methods.least_squares.method import LeastSquares
from jaxswing.models.base import AbstractModel
from jaxswing.models.paths import GROUP
from jaxswing.models.paths import Paths as OwnPaths
from jaxswing.numerics import held
from jaxswing.pricing.flows import Curves
from jaxswing.pricing.learning import learn
from jaxswing.pricing.payoffs import Paths
from jaxswing.pricing.scenarios import Observer, sample_paths
from jaxswing.pricing.strategy import LearntStrategy

# New paths come in at least this many independent batches, of at most this many each.
LEAST_BATCHES, BATCH_PATHS = 32, 256
# The batches that are valued at once have at most so many numbers by date, and by state.
DATED_NUMBERS, STATE_NUMBERS = 4_000_000, 1_000_000
LEARNING, VALUING = 0, 1

Inputs = tuple[AbstractModel, Cash, Prices]
Rows = Int[Array, " paths"]


class Batch(NamedTuple):
    """Some paths: the key that simulates them, or their rows among the user's, with −1 for none."""

    key: PRNGKeyArray
    rows: Rows

    def paths(self, model: AbstractModel, cash: Cash) -> Paths:
        if isinstance(model, OwnPaths):
            return model.states(self.rows, len(cash.times))
        key = jax.random.fold_in(self.key, 0)
        return sample_paths(model, cash.decided, key, len(self.rows), paired=True)

    @property
    def draws(self) -> PRNGKeyArray:
        """The key of the fresh draws from which a martingale takes its means."""
        return jax.random.fold_in(self.key, 1)


def group_size(model: AbstractModel) -> int:
    """The number of neighbours in a batch that may depend on each other."""
    return GROUP if isinstance(model, OwnPaths) else 2


def lesson(model: AbstractModel, method: LeastSquares) -> Batch:
    """The paths to learn on, if none are kept back for a fold."""
    key, count = _key(method, LEARNING), method.sizes[0]
    if not isinstance(model, OwnPaths):
        return Batch(key, jnp.zeros(count + count % 2, int))
    count = count * method.folds // (method.folds - 1) + GROUP * method.folds
    return Batch(key, jax.random.permutation(key, model.count)[:count])


def learnt(
    inputs: Inputs, lattice: Lattice, method: LeastSquares, batch: Batch
) -> tuple[LearntStrategy, Float[Array, " paths"]]:
    """The strategy that these paths teach, and what each of them realises on the grid."""
    (model, cash, prices), lattice = held((inputs, lattice))
    curves, draws = Curves.of(prices, cash), None if isinstance(model, OwnPaths) else batch.draws
    observer, paths = Observer(model, cash, curves.forward), batch.paths(model, cash)
    values, realised = learn(observer, curves.discount, lattice, paths, method.sizes[2], draws)
    return LearntStrategy(model, cash, curves, lattice, values), realised


def over_batches(
    inputs: Inputs,
    lattice: Lattice,
    method: LeastSquares,
    work: Callable[[LearntStrategy, Batch], PyTree],
    strategy: LearntStrategy | None = None,
) -> PyTree:
    """`work` on each batch of new paths, with a strategy that has seen none of them.

    A `strategy` that is at hand is used for simulated paths. A user's paths need one for each fold.
    """
    model, dates, unit = inputs[0], len(inputs[1].times), group_size(inputs[0])
    groups = len(model.groups()) if isinstance(model, OwnPaths) else -(-method.sizes[1] // unit)
    size = max(min(BATCH_PATHS // unit, groups // LEAST_BATCHES), 1)
    batches = -(-groups // (size * method.folds))
    states = lattice.sweeps * math.prod(lattice.rule.shape)
    fits = max(min(DATED_NUMBERS // dates, STATE_NUMBERS // states) // (size * unit), 1)
    at_once = max(count for count in range(1, fits + 1) if batches % count == 0)
    keys = jax.random.split(_key(method, VALUING), batches)

    def valued(strategy: LearntStrategy, rows: Rows) -> PyTree:
        every = Batch(keys, rows.reshape(batches, -1))
        return jax.lax.map(lambda batch: work(strategy, batch), every, batch_size=at_once)

    if not isinstance(model, OwnPaths):
        strategy = strategy or learnt(inputs, lattice, method, lesson(model, method))[0]
        return valued(strategy, jnp.zeros(batches * size * unit, int))
    key, spare = _key(method, LEARNING), batches * size * method.folds - groups
    shuffled = jax.random.permutation(key, jnp.asarray(model.groups()))
    shuffled = jnp.pad(shuffled, [(0, spare), (0, 0)], constant_values=-1)
    folds = shuffled.reshape(-1, method.folds, GROUP).swapaxes(0, 1).reshape(method.folds, -1)

    def one_fold(fold: Int[Array, ""]) -> PyTree:
        others = jnp.roll(folds, -1 - fold, axis=0)[:-1].ravel()
        rows = others[jnp.flatnonzero(others >= 0, size=method.sizes[0])]
        return valued(learnt(inputs, lattice, method, Batch(key, rows))[0], folds[fold])

    found = jax.lax.map(one_fold, jnp.arange(method.folds))
    return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), found)


def _key(method: LeastSquares, use: int) -> PRNGKeyArray:
    # A stream of its own, so that `bounds` and `simulate` do not meet these paths under any seed.
    return jax.random.fold_in(jax.random.fold_in(jax.random.key(method.seed), 2**31 - 3), use)
