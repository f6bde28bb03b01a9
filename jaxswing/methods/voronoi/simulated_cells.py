"""Cells for any model that can be sampled: each date's grid is fitted to simulated paths.

A date starts from the grid of the date before, improved by one step of Lloyd's iteration. That
costs one search a date, and paths that barely move stay in their cells, where a new grid would
scatter them and add to the bias. A grid is fitted afresh only when the law has changed shape.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxswing.checks import nan_unless
from jaxswing.methods.base import Times
from jaxswing.methods.voronoi.cell_chain import (
    FAR,
    Cells,
    Sites,
    Step,
    cell_of,
    conditional,
    count_moves,
)
from jaxswing.methods.voronoi.guards import refuse_derivatives
from jaxswing.models.base import AbstractModel, Scalar, States
from jaxswing.models.process import Process
from jaxswing.quantization import fit_grid

_FITTING_PATHS = 64  # for each node
# A grid is kept while its distortion stays within this factor, and this share of its cells is used.
_DRIFT, _USED = 1.25, 0.9
_STREAM = 2**31 - 2


class Partition(NamedTuple):
    """Paths sorted into cells."""

    sites: Sites
    cells: Int[Array, " paths"]
    counts: Float[Array, " nodes"]
    distortion: Scalar


class Carry(NamedTuple):
    """What one date hands to the next."""

    paths: States
    cells: Int[Array, " paths"]
    sites: Sites
    used: Bool[Array, " nodes"]
    level: Scalar  # the distortion at the last fit, adjusted for the size


def simulated_cells(
    model: AbstractModel,
    times: Times,
    sizes: tuple[int, ...],
    paths: int,
    seed: int,
    refusal: str,
) -> tuple[Cells, Float[Array, "dates nodes nodes"]]:
    """The cells of each date and the transitions into them. Derivatives raise `refusal`."""
    nodes, dim, dtype = max(sizes), model.dim, times.dtype
    sample = model.advance_in_pairs if isinstance(model, Process) else model.advance

    def advance(carry: Carry, date: tuple) -> tuple[Carry, tuple[Cells, Step]]:
        key, start, end, size = date
        # This guard catches what a model's methods read from outside its own fields.
        states = refuse_derivatives(sample(key, carry.paths, start, end), refusal)
        centre, shrink = _location_and_scale(states)
        standard = (states - centre) * shrink
        wanted, adjustment = jnp.arange(nodes) < size, size.astype(dtype) ** (2 / dim)

        kept = _partition(
            jnp.where(carry.used[:, None], carry.sites, standard[:nodes]), wanted, standard
        )
        level = kept.distortion * adjustment
        keep = (level < _DRIFT * carry.level) & (carry.level < _DRIFT * level)
        keep &= (kept.counts > 0).sum().astype(dtype) >= _USED * size.astype(dtype)
        few = standard[: _FITTING_PATHS * nodes]
        found = jax.lax.cond(
            keep, lambda: kept, lambda: _partition(fit_grid(few, nodes), wanted, standard)
        )

        used = found.counts > 0
        sums = jax.ops.segment_sum(states - centre, found.cells, nodes)
        offsets = sums / jnp.maximum(found.counts, 1)[:, None]
        # Spare nodes copy a state that occurs, so that a payoff is defined there too.
        means = jnp.where(used[:, None], centre + offsets, centre + offsets[found.cells[:1]])
        moves = count_moves(carry.cells, found.cells, jnp.ones(paths, dtype), nodes)
        step = nan_unless(jnp.isfinite(states), conditional(moves, found.counts / paths))
        cells = Cells(
            means, jnp.where(used[:, None], found.sites, FAR), centre[0], jnp.diag(shrink[0])
        )
        level = jnp.where(keep, carry.level, found.distortion * adjustment)
        return Carry(states, found.cells, offsets * shrink, used, level), (cells, step)

    first = Carry(
        jnp.broadcast_to(model.initial_state(), (paths, dim)),
        jnp.zeros(paths, jnp.int32),
        jnp.zeros((nodes, dim), dtype),
        jnp.zeros(nodes, bool),
        jnp.zeros((), dtype),
    )
    # A stream apart from that of key(seed), so that bounds are not tested on the tree's own paths.
    key = jax.random.fold_in(jax.random.key(np.uint32(seed)), _STREAM)
    keys, starts = jax.random.split(key, len(times)), jnp.pad(times[:-1], (1, 0))
    return jax.lax.scan(advance, first, (keys, starts, times, jnp.asarray(sizes)))[1]


def _location_and_scale(states: States) -> tuple[Float[Array, "1 dim"], Float[Array, "1 dim"]]:
    """The mean of each coordinate and the inverse of its deviation, which is 0 for a constant."""
    offsets = states - states[:1]
    centre, deviation = states[:1] + offsets.mean(axis=0)[None], offsets.std(axis=0)[None]
    varies = deviation > 8 * jnp.finfo(states.dtype).eps * jnp.abs(centre)
    return centre, jnp.where(varies, 1 / jnp.where(varies, deviation, 1.0), 0.0)


def _partition(sites: Sites, wanted: Bool[Array, " nodes"], standard: States) -> Partition:
    sites = jnp.where(wanted[:, None], sites, FAR)
    cells = cell_of(sites, standard)
    counts = jax.ops.segment_sum(jnp.ones_like(standard[:, 0]), cells, len(sites))
    return Partition(sites, cells, counts, ((standard - sites[cells]) ** 2).sum(axis=1).mean())
