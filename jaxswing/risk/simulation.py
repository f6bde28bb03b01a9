"""A policy's results on many paths, computed in chunks."""

import dataclasses
import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxswing.aliases import Seed
from jaxswing.checks import whole_number
from jaxswing.compiling import compiled
from jaxswing.contracts.base import AbstractContract
from jaxswing.contracts.holder import ByDate
from jaxswing.errors import InputError
from jaxswing.methods.base import require_memory
from jaxswing.methods.least_squares.method import LeastSquares
from jaxswing.pricing.payoffs import Paths
from jaxswing.pricing.problem import Problem
from jaxswing.pricing.sampling import Batch, over_batches
from jaxswing.pricing.scenarios import sample_paths
from jaxswing.pricing.strategy import AbstractStrategy, LearntStrategy
from jaxswing.progress import track

MAX_PATHS, FEWEST_PATHS = 100_000_000, 100
# A chunk holds about this many numbers in each of its largest arrays.
CHUNK_NUMBERS = 2_000_000

# The volume, the cash, the state and the action of each date. The paths are on the last axis.
Results = tuple[ByDate, ByDate, Array, Array]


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
    paths: int,
    keep_paths: bool,
    progress: bool | None,
) -> Simulation:
    """`results_at` gives the results of the chunk that starts at a path."""
    size, stages, dates = chunk_size(strategy), contract.stages, contract.terms.dates
    if keep_paths:
        what, rows = f"{paths:,} paths of {dates:,} dates", 2 + len(strategy.holder.opening)
        require_memory("keep_paths", what, rows * paths * dates, "use fewer paths")
    totals, sums = np.empty((2, paths)), np.zeros((2, dates))
    kept: dict[str, np.ndarray] = {}
    for first in track(range(0, paths, size), "simulating", show=progress):
        *found, states, actions = results_at(first)
        results = np.array(found, float)[:, stages, : paths - first]
        totals[:, first : first + size] = results.sum(axis=1)
        sums += results.sum(axis=2)
        if keep_paths:
            visited = (
                np.asarray(x, float)[stages, ..., : paths - first] for x in (states, actions)
            )
            records = {"volumes": results[0].T, "cash_flows": results[1].T}
            for name, record in (records | contract.path_records(*visited)).items():
                room = kept.setdefault(name, np.empty((paths, *record.shape[1:]), record.dtype))
                room[first : first + size] = record
    return Simulation(totals[1], totals[0], sums[0] / paths, sums[1] / paths, **kept)


compiled_sample = eqx.filter_jit(sample_paths)


@eqx.filter_jit
def follow(strategy: AbstractStrategy, paths: Paths) -> Results:
    trajectory, cash = strategy.run(paths, strategy.payoffs(paths))
    return strategy.holder.dynamics.volume(trajectory.quantities.moves), cash, *trajectory[:2]


def by_folds(problem: Problem, size: int) -> Callable[[int], Results]:
    """Chunks of results on a user's own paths, each under a policy that has not seen it."""
    rows, found = jax.device_get(_on_folds(problem.padded()))
    order = np.argsort(rows.ravel())[np.count_nonzero(rows < 0) :]
    joined = [np.concatenate(part, axis=-1) for part in found]
    return lambda first: tuple(part[..., order[first : first + size]] for part in joined)  # type: ignore[return-value]


@functools.partial(compiled, quickly=True)
def _on_folds(problem: Problem) -> tuple[Int[Array, "batches paths"], Results]:
    assert isinstance(problem.method, LeastSquares)

    def work(strategy: LearntStrategy, batch: Batch) -> tuple[Array, Results]:
        return batch.rows, follow(strategy, batch.paths(problem.model, problem.cash))

    return over_batches(problem[:3], problem.lattice, problem.method, work)
