"""Sums and maxima over the levels near each level, with derivatives that are as fast.

XLA vectorises a loop on CPU only if it holds no gather and no pad. So a move of k levels is a
static slice of values that have ghost levels at both ends, and what differs by level is a row of
weights. Autodiff would turn each slice into a pad, so the reverse derivatives are written out: each
level collects from the levels that read it.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxswing.engine.chain import Values
from jaxswing.numerics import greater, staged

# A wider band is read in a loop, this many offsets at a time.
BLOCK = 12

Live = Bool[Array, ""]
PerLevel = Float[Array, " levels"]
Rows = Float[Array, "offsets levels"]
Ghosted = Float[Array, "nodes levels+offsets-1 ..."]


class Band(NamedTuple):
    """From each level, the `count` levels that start `first` away."""

    first: int
    count: int  # type: ignore[assignment]

    @property
    def last(self) -> int:
        return self.first + self.count - 1

    def offsets(self, like: Array) -> Float[Array, "offsets 1"]:
        return self.first + jnp.arange(self.count, dtype=like.dtype)[:, None]

    def part(self, values: Ghosted, whole: "Band") -> Ghosted:
        """What this band reads, of the values that a wider one does."""
        return values[:, self.first - whole.first : values.shape[1] + self.last - whole.last]


def by_level(row: Float[Array, " levels"], like: Values) -> Array:
    return row.reshape(1, -1, *(1,) * (like.ndim - 2))


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def band_sum(skip: int, live: Live, values: Ghosted, weights: Rows) -> Values:
    """For each level l, the sum over k of weights[k, l] × values[:, skip + l + k]."""

    def add(total: Values | None, _: Array, values: Ghosted, weights: Rows) -> Values:
        return _folded(
            jnp.add, [by_level(row, x) * x for x, row in _slices(values, weights)], total
        )

    return _over_blocks(live, add, values[:, skip:], weights)


def _band_sum_backward(skip: int, inputs: tuple, mass: Values) -> tuple[None, Ghosted, None]:
    live, values, weights = inputs
    count, width = len(weights), values.shape[1]

    def transposed() -> tuple[Ghosted, Rows]:
        # Reading the padded rows one entry short moves row k along by k.
        moved = jnp.pad(weights, [(0, 0), (skip, width + 1 - skip - weights.shape[1])])
        moved = moved.ravel()[: count * width].reshape(count, width)
        return _senders(mass, skip, count, width), moved[::-1]

    return None, band_sum.fun(0, live, *staged(live, transposed)), None


band_sum.defvjp(lambda *inputs: (band_sum.fun(*inputs), inputs[1:]), _band_sum_backward)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def band_max(skip: int, live: Live, values: Ghosted, barred: Rows) -> Values:
    """For each level l, the greatest over k of values[:, skip + l + k] − barred[k, l]."""

    def better(best: Values | None, _: Array, values: Ghosted, barred: Rows) -> Values:
        return _folded(greater, [x - by_level(row, x) for x, row in _slices(values, barred)], best)

    return _over_blocks(live, better, values[:, skip:], barred)


def _band_max_forward(skip: int, live: Live, values: Ghosted, barred: Rows) -> tuple[Values, tuple]:
    # Compared with its own terms, the maximum must not be worked out again with other rounding.
    values = staged(live, lambda: values)
    best = band_max.fun(skip, live, values, barred)
    return best, (live, values, barred, best)


def _band_max_backward(skip: int, inputs: tuple, mass: Values) -> tuple[None, Ghosted, None]:
    live, values, barred, best = inputs
    count, width = len(barred), values.shape[1]

    def choose(choice: Values | None, first: Array, values: Ghosted, barred: Rows) -> Values:
        choice = jnp.zeros_like(best) if choice is None else choice
        for k, (x, row) in enumerate(_slices(values, barred)):
            choice = jnp.where(x - by_level(row, x) >= best, first + k, choice)
        return choice

    def collect(total: Ghosted | None, first: Array, senders: tuple, rows: Rows) -> Ghosted:
        choices, masses = ([x for x, _ in _slices(sent, rows)] for sent in senders)
        terms = [
            jnp.where(x == count - 1 - first - k, masses[k], 0.0) for k, x in enumerate(choices)
        ]
        return _folded(jnp.add, terms, total)

    choice = staged(live, lambda: _over_blocks(live, choose, values[:, skip:], barred))
    senders = staged(live, lambda: [_senders(x, skip, count, width) for x in (choice, mass)])
    return None, _over_blocks(live, collect, senders, jnp.zeros((count, width), mass.dtype)), None


band_max.defvjp(_band_max_forward, _band_max_backward)


def _senders(values: Values, skip: int, count: int, width: int) -> Ghosted:
    """Values by level, placed so that the band of each of `width` entries is its readers."""
    ends = skip + count - 1, width - skip - values.shape[1]
    return jnp.pad(values, [(0, 0), ends] + [(0, 0)] * (values.ndim - 2))


def _folded(join: Callable[..., Values], terms: list[Values], so_far: Values | None) -> Values:
    return functools.reduce(join, terms if so_far is None else [*terms, so_far])


def _slices(values: Ghosted, rows: Rows) -> list[tuple[Values, Float[Array, " levels"]]]:
    return [(values[:, k : k + len(row)], row) for k, row in enumerate(rows)]


def _over_blocks(live: Live, work: Callable[..., Values], values: PyTree, rows: Rows) -> Values:
    """Fold `work` over the offsets. A band wider than a block is a whole number of blocks."""
    count, levels = rows.shape
    if count <= BLOCK:
        return work(None, 0, values, rows)

    def block(first: Int[Array, ""] | int) -> tuple:
        cut = jax.lax.dynamic_slice_in_dim
        some = jax.tree.map(lambda x: cut(x, first, levels + BLOCK - 1, axis=1), values)
        return jnp.asarray(first, rows.dtype), some, cut(rows, first, BLOCK)

    def more(found: Values, first: Int[Array, ""]) -> tuple[Values, None]:
        return work(found, *staged(live, lambda: block(first))), None

    return jax.lax.scan(more, work(None, *block(0)), jnp.arange(BLOCK, count, BLOCK))[0]
