"""The entry point: checks, the choice of optimiser, and caching."""

from functools import lru_cache

from jaxswing.checks import whole_number
from jaxswing.quantization.cache import cached
from jaxswing.quantization.grid import Grid

MAX_SIZE = 5000


def optimal_grid(size: int, dim: int = 1) -> Grid:
    """The `size` points that minimise E|X - X̂|² for a standard normal X."""
    whole_number("dim", dim, 1, 1)
    return _exact_grid(whole_number("size", size, 1, MAX_SIZE))


@lru_cache(maxsize=256)
def _exact_grid(size: int) -> Grid:
    def build() -> Grid:
        # Imported late, so that a cache hit does not pay for optax.
        from jaxswing.quantization.normal import normal_grid

        return normal_grid(size)

    return cached("normal", size, 1, 2.0, build)
