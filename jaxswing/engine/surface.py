"""The premium of every pair of whole total bounds.

One sweep prices a diagonal, on which maximum − minimum is fixed. With m units left to take, bounds
beyond m are slack and so equal each other. The dates therefore go in stages, and each stage sweeps
only the diagonals and levels that still differ.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxswing.engine.chain import AbstractChain
from jaxswing.engine.induction import chain_between, induct
from jaxswing.engine.rule import Gains, Rule

# Each stage is compiled on its own, so short contracts get fewer.
UNITS_PER_STAGE = 60
MAX_STAGES = 6

# [maximum − minimum, units left − maximum, node]
Table = Float[Array, "diagonals levels nodes"]


def vertex_values(
    chain: AbstractChain, gains: Gains, up: Int[np.ndarray, " dates"]
) -> Float[Array, "minimum maximum"]:
    """Entry [i, j] is the premium of taking from i to j units. Below the diagonal it is [j, j]."""
    left = np.append(np.cumsum(up[::-1])[::-1], 0)
    stages = int(np.clip(left[0] // UNITS_PER_STAGE, 1, min(MAX_STAGES, len(up))))
    # Cost grows with the square of the units left, so the early stages are the short ones.
    edges = np.unique(np.round(len(up) * (1 - np.linspace(1, 0, stages + 1) ** 0.75)).astype(int))
    table = jnp.zeros((1, 1, gains.up.shape[1]), gains.up.dtype)
    for first, stop in reversed(list(itertools.pairwise(edges))):
        part = chain_between(chain, first, stop)
        table = _stage(part, Gains(gains.up[first:stop]), left[first : stop + 1], table)
    minimum, maximum = np.indices((left[0] + 1,) * 2)
    return table[np.maximum(maximum - minimum, 0), left[0] - maximum, 0]


def _stage(
    chain: AbstractChain, gains: Gains, left: Int[np.ndarray, " edges"], later: Table
) -> Table:
    now, then = int(left[0]), int(left[-1])
    up = jnp.asarray(-np.diff(left), jnp.int32)
    max_up = max(int(-np.diff(left).min()), 1)

    def diagonal(width: Int[Array, ""]) -> Float[Array, "levels nodes"]:
        rights = now - jnp.arange(now + 1)
        maximum = jnp.minimum(rights, then)
        minimum = jnp.clip(rights - width, 0, maximum)
        low = (now - width - left[1:]).astype(jnp.int32)
        rule = Rule(up, 0 * up, low, jnp.full_like(up, now), None, (now + 1,), max_up, 0)
        return induct(chain, gains, rule, later[maximum - minimum, then - maximum].T).T

    return jax.lax.map(jax.checkpoint(diagonal), jnp.arange(now + 1))
