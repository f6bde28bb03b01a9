"""A policy's results on many paths, computed in chunks."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxswing import aliases
from jaxswing.aliases import Position, Seed
from jaxswing.checks import host_floats, whole_number
from jaxswing.compiling import compiled
from jaxswing.contracts.base import AbstractContract
from jaxswing.contracts.holder import ByDate
from jaxswing.errors import InputError
from jaxswing.market.market import Market
from jaxswing.methods.base import require_memory
from jaxswing.methods.least_squares.method import LeastSquares
from jaxswing.positions import as_position
from jaxswing.pricing.payoffs import Paths
from jaxswing.pricing.problem import Problem
from jaxswing.pricing.sampling import Batch, over_batches
from jaxswing.pricing.scenarios import sample_paths
from jaxswing.pricing.strategy import AbstractStrategy, LearntStrategy
from jaxswing.progress import track
from jaxswing.risk.exposure import PathCurves, marks

MAX_PATHS, FEWEST_PATHS = 100_000_000, 100
# A chunk holds about this many numbers in each of its largest arrays.
CHUNK_NUMBERS = 2_000_000


class Results(NamedTuple):
    """A chunk's results on each stage. The paths are on the last axis."""

    volumes: ByDate
    cash_flows: ByDate
    states: Array  # of the contract
    actions: Array
    prices: ByDate | None = None  # these three only if they are asked for
    values: ByDate | None = None
    factors: Array | None = None  # the model's state


@dataclasses.dataclass(frozen=True)
class Simulation:
    """Cash is discounted to the valuation date, and includes penalties."""

    cash_flow: Float[np.ndarray, " paths"]
    total_volume: Float[np.ndarray, " paths"]
    mean_volume: Float[np.ndarray, " dates"]
    mean_cash_flow: Float[np.ndarray, " dates"]
    volumes: Float[np.ndarray, "paths dates"] | None = None  # only with keep_paths=True
    cash_flows: Float[np.ndarray, "paths dates"] | None = None
    # With keep_paths=True, what the contract records before each date, if it has such a state.
    banks: Float[np.ndarray, "paths dates 2"] | None = None  # make-up, and carry-forward
    states: Int[np.ndarray, "paths dates"] | None = None  # of a contract from tables
    actions: Int[np.ndarray, "paths dates"] | None = None
    inventories: Float[np.ndarray, "paths dates"] | None = None  # of a store, after each date
    # With keep_values=True: the price for each date, and the value of all that is undelivered,
    # as known when the date is decided and in that moment's money.
    prices: Float[np.ndarray, "paths dates"] | None = None
    values: Float[np.ndarray, "paths dates"] | None = None
    _curves: PathCurves | None = dataclasses.field(default=None, repr=False)

    def forward_curves(self, date: int | aliases.Date) -> Float[np.ndarray, "paths later"]:
        """On each path, the forwards for this date and every later one, as seen at its decision."""
        if self._curves is None:
            raise InputError("forward_curves: they need simulate(keep_values=True)")
        return self._curves.on(self._curves.contract.date_number(date))

    def exposure(
        self, level: float | None = None, *, position: Position = "long"
    ) -> Float[np.ndarray, " dates"]:
        """On each date, what a default of the other party would cost: the value, where above 0.

        Args:
            level: gives that quantile over the paths, such as 0.95, and not the mean.
        """
        if self.values is None:
            raise InputError("exposure: it needs simulate(keep_values=True)")
        owed = np.maximum(as_position("position", position) * self.values, 0.0)
        if level is None:
            return owed.mean(axis=0)
        if (share := host_floats("level", level)).ndim or not 0 <= share <= 1:
            raise InputError(f"level: expected a share such as 0.95, got {level!r:.80}")
        return np.quantile(owed, float(share), axis=0)

    @property
    def mean(self) -> float:
        return float(self.cash_flow.mean())

    @property
    def standard_error(self) -> float:
        return standard_error(self.cash_flow)


def standard_error(samples: Float[np.ndarray, " paths"]) -> float:
    return float(samples.std(ddof=1) / np.sqrt(len(samples))) if len(samples) > 1 else np.nan


def default_paths(usual: int, affordable: float) -> int:
    return int(np.clip(affordable // FEWEST_PATHS * FEWEST_PATHS, FEWEST_PATHS, usual))


def random_key(key: Seed) -> PRNGKeyArray:
    """A JAX key, from a key or a seed."""
    if isinstance(key, int | np.integer):
        return jax.random.key(whole_number("key", key, 0, 2**32 - 1))
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and key.shape == ():
        return key
    if dtype == np.uint32 and key.shape == (2,):
        return jax.random.wrap_key_data(key)
    raise InputError(f"key: expected jax.random.key(...) or a whole number, got {key!r:.80}")


def chunk_size(strategy: AbstractStrategy) -> int:
    """It depends on shapes alone, so a key gives the same first paths whatever their number."""
    dim, dates = strategy.model.dim, len(strategy.cash.times)
    # Values that are not kept whole are worked out again for each chunk, so chunks are larger.
    numbers = CHUNK_NUMBERS * (1 if strategy.values.stride == 1 else 4)
    return int(np.clip(numbers // max(dates * dim, strategy.reads), 16, 4096))


def sampler(strategy: AbstractStrategy, key: Seed) -> Callable[[int], Paths]:
    """The chunk of simulated paths that starts at a given path."""
    key, size = random_key(key), chunk_size(strategy)
    model, times = strategy.model, strategy.cash.decided
    return lambda first: compiled_sample(model, times, jax.random.fold_in(key, first), size)


def simulate(
    strategy: AbstractStrategy,
    results_at: Callable[[int], Results],
    contract: AbstractContract,
    market: Market,
    paths: int,
    kept_for: str | None,
    progress: bool | None,
) -> Simulation:
    """`results_at` gives the chunk that starts at a path. `kept_for` names the caller's option."""
    size, stages, dates = chunk_size(strategy), contract.stages, contract.terms.dates
    if kept_for:
        what, rows = f"{paths:,} paths of {dates:,} dates", 2 + len(strategy.holder.opening)
        rows += (2 + strategy.model.dim) * (kept_for == "keep_values")
        require_memory(kept_for, what, rows * paths * dates, "use fewer paths")
    totals, sums = np.empty((2, paths)), np.zeros((2, dates))
    kept: dict[str, np.ndarray] = {}
    for first in track(range(0, paths, size), "simulating", show=progress):
        found = jax.tree.map(
            lambda x, count=paths - first: np.asarray(x, float)[stages, ..., :count],
            results_at(first),
        )
        results = np.array(found[:2])
        totals[:, first : first + size] = results.sum(axis=1)
        sums += results.sum(axis=2)
        for name, record in _records(found, contract).items() if kept_for else ():
            room = kept.setdefault(name, np.empty((paths, *record.shape[1:]), record.dtype))
            room[first : first + size] = record
    curves = None
    if "factors" in kept:
        cash = strategy.cash
        times, forward = (
            np.array([cash.decided, cash.times])[:, stages],
            np.asarray(strategy.curves.forward),
        )
        curves = PathCurves(contract, strategy.model, times, forward[stages], kept.pop("factors"))
        kept["values"] /= np.asarray(market.discounts(times[0]))
    return Simulation(
        totals[1], totals[0], sums[0] / paths, sums[1] / paths, **kept, _curves=curves
    )


def _records(found: Results, contract: AbstractContract) -> dict[str, np.ndarray]:
    """What is kept of each path, with the paths first."""
    own = {name: x for name, x in found._asdict().items() if x is not None}
    states, actions = own.pop("states"), own.pop("actions")
    records = {name: np.moveaxis(x, -1, 0) for name, x in own.items()}
    return records | contract.path_records(states, actions, own["volumes"])


compiled_sample = eqx.filter_jit(sample_paths)


@eqx.filter_jit
def follow(strategy: AbstractStrategy, paths: Paths, with_values: bool) -> Results:
    payoffs = strategy.payoffs(paths)
    trajectory, cash = strategy.run(paths, payoffs)
    found = Results(
        strategy.holder.dynamics.volume(trajectory.quantities.moves), cash, *trajectory[:2]
    )
    if not with_values:
        return found
    return Results(*found[:4], *marks(strategy, paths, payoffs, trajectory), paths.swapaxes(1, 2))


def by_folds(problem: Problem, size: int, with_values: bool) -> Callable[[int], Results]:
    """Chunks of results on a user's own paths, each under a policy that has not seen it."""
    rows, found = jax.device_get(_on_folds(problem.padded(), with_values))
    order = np.argsort(rows.ravel())[np.count_nonzero(rows < 0) :]
    joined = jax.tree.map(lambda part: np.concatenate(part, axis=-1), found)
    return lambda first: jax.tree.map(lambda part: part[..., order[first : first + size]], joined)


@functools.partial(compiled, quickly=True)
def _on_folds(problem: Problem, with_values: bool) -> tuple[Int[Array, "batches paths"], Results]:
    assert isinstance(problem.method, LeastSquares)

    def work(strategy: LearntStrategy, batch: Batch) -> tuple[Array, Results]:
        return batch.rows, follow(strategy, batch.paths(problem.model, problem.cash), with_values)

    return over_batches(problem[:3], problem.lattice, problem.method, work)
