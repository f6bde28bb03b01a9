"""The entry point: checks, the choice of optimiser, and caching.

The optimisers are imported only when they are needed, so a cache hit does not pay for optax.
"""

from functools import lru_cache

import jax

from jaxswing.checks import whole_number
from jaxswing.errors import InputError, TooLargeError
from jaxswing.progress import track
from jaxswing.quantization import cache
from jaxswing.quantization.grid import MAX_DIM, MAX_SIZE, Grid, one_number
from jaxswing.quantization.laws import NormalLaw, SampledLaw, Sampler, Schedule

MAX_POWER = 8


def optimal_grid(
    size: int,
    dim: int = 1,
    *,
    sampler: Sampler | None = None,
    power: float = 2,
    seed: int = 0,
    progress: bool | None = None,
) -> Grid:
    """The `size` points that minimise E|X - X̂|^power, with X̂ the point nearest to X.

    The quadratic grid of N(0, 1) is exact. Any other is a local minimum found by stochastic
    descent, with weights and distortion estimated on fresh samples. Grids are cached on disk.

    Args:
        size: the number of points, up to 5,000.
        dim: the dimension of X, up to 10.
        sampler: `sampler(key, count)` returns independent draws of X, of shape `(count, dim)`.
            By default X is standard normal.
        power: the exponent of the distortion, from 1 to 8.
        seed: chooses the samples, from 0 to 2³² - 1.
        progress: whether to report on stderr. By default, long runs on a terminal do.

    Example:
        >>> round(optimal_grid(10).distortion, 6)
        0.022937
    """
    size, dim = whole_number("size", size, 1, MAX_SIZE), whole_number("dim", dim, 1, MAX_DIM)
    seed, power = whole_number("seed", seed, 0, 2**32 - 1), one_number("power", power, 1)
    if power > MAX_POWER:
        raise TooLargeError(f"power: the limit is {MAX_POWER}, got {power:g}")
    if sampler is not None and not callable(sampler):
        raise InputError(f"sampler: expected a function of (key, count), got {sampler!r:.80}")
    # A grid is a constant, so it is computed at once even while a caller's jit is tracing.
    with jax.core.eval_context():
        if sampler is not None:
            return _sampler_grid(SampledLaw(sampler, dim, seed), size, dim, power, progress)
        return _normal_grid(size, dim, power, seed, progress)


@lru_cache(maxsize=256)
def _normal_grid(size: int, dim: int, power: float, seed: int, progress: bool | None) -> Grid:
    exact = dim == 1 and power == 2
    law = "normal" if exact else f"normal-s{seed}"
    if grid := cache.fetch(law, size, dim, power):
        return grid
    if exact:
        from jaxswing.quantization.normal import normal_grid

        grid = normal_grid(size)
    else:
        from jaxswing.quantization.sampled import sampled_grid

        draw = NormalLaw(dim, power, seed).draw
        grid = sampled_grid(draw, Schedule.of(size, plain=False), size, power, progress)
    cache.store(law, grid)
    return grid


def _sampler_grid(
    law: SampledLaw, size: int, dim: int, power: float, progress: bool | None
) -> Grid:
    # A function's name or code says nothing of the state that it reads. The grid depends only
    # on the samples, so a hash of every one of them is a key that cannot go stale.
    schedule = Schedule.of(size, plain=True)
    numbers = range(schedule.measure.stop)
    name = law.fingerprint(track(numbers, f"grid of {size} points, sampling", show=progress))
    if grid := cache.fetch(name, size, dim, power):
        return grid
    from jaxswing.quantization.sampled import sampled_grid

    grid = sampled_grid(law.draw, schedule, size, power, progress)
    if law.repeatable:
        cache.store(name, grid)
    return grid
