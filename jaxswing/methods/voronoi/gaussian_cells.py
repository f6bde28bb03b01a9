"""Cells for Gaussian factors: the optimal grid of N(0, I), mapped to each date's law.

In standard coordinates the cells do not depend on the model, and one date leads to the next by
y = drift · x + noise · ε. Transitions are counted on quasi-random pairs (x, ε). Each pair carries
its likelihood ratio, whose value is 1 and whose derivatives are those of the transitions.
"""

from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, UInt32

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
from jaxswing.methods.voronoi.guards import nan_derivative_unless
from jaxswing.models.diffusion import Diffusion, Matrix, decompose, invert_unit_lower
from jaxswing.numerics import matmul, safe_sqrt
from jaxswing.quantization import optimal_grid

Samples = Float[Array, "count dim"]


class Root(NamedTuple):
    """A triangular square root of a covariance. Both matrices are 0 if the covariance is."""

    matrix: Matrix
    inverse: Matrix

    @classmethod
    def of(cls, covariance: Matrix) -> "Root":
        lower, variances = decompose(covariance)
        scales = safe_sqrt(variances)
        shrink = jnp.where(scales > 0, 1 / jnp.where(scales > 0, scales, 1.0), 0.0)
        return cls(lower * scales[None], shrink[:, None] * invert_unit_lower(lower))


class Move(NamedTuple):
    """One date's transition in standard coordinates."""

    drift: Matrix
    noise: Root
    informative: Bool[Array, ""]  # false if it starts from the one known state


def gaussian_cells(
    diffusion: Diffusion, times: Times, sizes: tuple[int, ...], paths: int, seed: int
) -> tuple[Cells, Float[Array, "dates nodes nodes"]]:
    """The cells of each date and the transitions into them."""
    dim, dtype = diffusion.dim, times.dtype
    distinct, grid_of = np.unique(sizes, return_inverse=True)
    points, sites, weights = (jnp.asarray(a, dtype) for a in _padded_grids(distinct.tolist(), dim))
    roots, moves = _moves(diffusion, times)

    # A random digital shift makes the Sobol points uniform, and new on each date.
    shifts = np.random.default_rng(seed).integers(
        2**32, size=(len(times) + 1, dim), dtype=np.uint32
    )
    digits = _sobol(paths // 2, 2 * dim)
    # Optimal sites are spread like this wider law, so it gives every cell about as many samples.
    variance = 1 + 2 / dim
    unit = _normals(digits[:, :dim] ^ shifts[:1], dtype)
    starts, masses = variance**0.5 * unit, jnp.exp((1 - variance) / 2 * (unit**2).sum(axis=1))
    origins = jax.lax.map(lambda grid: _cell_of(grid, starts), sites)
    # Each start is used with ε and −ε, which leaves no sampling error in the drift.
    starts, masses, origins = jnp.tile(starts, (2, 1)), jnp.tile(masses, 2), jnp.tile(origins, 2)

    # A gradient redraws each date's samples, and keeps only the result of the costly search.
    @partial(jax.checkpoint, policy=jax.checkpoint_policies.save_only_these_names("targets"))
    def transition(date: tuple[Move, Array, Array, Array]) -> Step:
        move, earlier, later, shift = date
        shocks = _normals(digits[:, dim:] ^ shift[None], dtype)
        ends, ratios = _sample(move, starts, jnp.concatenate([shocks, -shocks]))
        targets = checkpoint_name(_cell_of(sites[later], ends).astype(jnp.int16), "targets")
        counted = count_moves(origins[earlier], targets, masses * ratios, sites.shape[1])
        return conditional(counted, weights[later], move.informative)

    steps = jax.lax.map(transition, (moves, np.roll(grid_of, 1), grid_of, shifts[1:]))
    states = matmul(points[grid_of], roots.matrix.swapaxes(1, 2))
    return Cells(states, sites[grid_of], jnp.zeros_like(states[:, 0]), roots.inverse), steps


def _padded_grids(sizes: list[int], dim: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points, sites and weights of the standard grids, each padded to the largest."""
    points, weights = np.zeros((len(sizes), max(sizes), dim)), np.zeros((len(sizes), max(sizes)))
    sites = np.full_like(points, FAR)
    for row, size in enumerate(sizes):
        grid = optimal_grid(size, dim)
        points[row, :size] = sites[row, :size] = grid.points.reshape(size, dim)
        weights[row, :size] = grid.weights
    return points, sites, weights


def _moves(diffusion: Diffusion, times: Times) -> tuple[Root, Move]:
    """For each date, the root of its covariance and the move that leads to it."""
    starts = jnp.pad(times[:-1], (1, 0))
    # Singular correlations are moved just inside their range, so that standard coordinates exist.
    margin = max(1e-6, 1e3 * float(jnp.finfo(times.dtype).eps))
    regular = jnp.all(decompose(diffusion.correlation)[1] > margin)
    identity = jnp.eye(diffusion.dim, dtype=times.dtype)
    inside = jnp.where(regular, 0.0, margin) * (identity - diffusion.correlation)
    # Without noise in every direction there is no likelihood ratio.
    noisy = regular & jnp.all((times > starts) | (times == 0))
    alpha, correlation, starts, times = (
        nan_derivative_unless(noisy, array)
        for array in (diffusion.alpha, diffusion.correlation + inside, starts, times)
    )
    diffusion = Diffusion(alpha, correlation)

    def move(start: Array, end: Array) -> tuple[Root, Move]:
        roots = jax.vmap(lambda span: Root.of(diffusion.covariance(span)))(
            jnp.stack([start, end, end - start])
        )
        before, after, step = (Root(*pair) for pair in zip(*roots, strict=True))
        drift = matmul(after.inverse * diffusion.decay(end - start)[None], before.matrix)
        noise = Root(matmul(after.inverse, step.matrix), matmul(step.inverse, after.matrix))
        return after, Move(drift, noise, start > 0)

    return jax.vmap(move)(starts, times)


def _sample(move: Move, starts: Samples, shocks: Samples) -> tuple[Samples, Float[Array, " count"]]:
    """The ends of the pairs, held still, and the likelihood ratio of each pair."""
    fixed = jax.lax.stop_gradient(move)
    ends = matmul(starts, fixed.drift.T) + matmul(shocks, fixed.noise.matrix.T)
    # The shocks that would lead to the same ends under other parameters. Writing them as a change
    # avoids subtracting nearly equal positions. The density's constant cancels in each row.
    change = matmul(
        shocks, matmul(move.noise.inverse - fixed.noise.inverse, fixed.noise.matrix).T
    ) - matmul(starts, matmul(move.noise.inverse, move.drift - fixed.drift).T)
    return ends, jnp.exp(-(change * (shocks + change / 2)).sum(axis=1))


def _cell_of(sites: Sites, samples: Samples) -> Int[Array, " count"]:
    if sites.shape[1] > 1:
        return cell_of(sites, samples)
    return jnp.searchsorted((sites[1:, 0] + sites[:-1, 0]) / 2, samples[:, 0])


def _sobol(count: int, dim: int) -> UInt32[Array, "count dim"]:
    """The binary digits of Sobol points, made in the program so as not to be stored in it."""
    directions = _directions(max(1, (count - 1).bit_length()), dim)
    shifts = jnp.arange(len(directions), dtype=jnp.uint32)
    bits = (jnp.arange(count, dtype=jnp.uint32)[None] >> shifts[:, None]) & 1
    return jnp.bitwise_xor.reduce(bits[:, :, None] * directions[:, None, :], axis=0)


@cache
def _directions(bits: int, dim: int) -> UInt32[np.ndarray, "bits dim"]:
    from scipy.stats import qmc  # Slow to import, and no other method needs it.

    # In SciPy's Gray code order, point 2ᵏ − 1 is the k-th direction number.
    engine = qmc.Sobol(dim, scramble=False)
    points = [engine.reset().fast_forward(2 ** (k + 1) - 1).random(1)[0] for k in range(bits)]
    return (np.array(points) * 2**32).astype(np.uint32)


def _normals(digits: UInt32[Array, "count dim"], dtype: DTypeLike) -> Samples:
    """The normal quantiles of binary fractions. 23 digits keep float32 away from 0 and 1."""
    centred = ((digits >> 9).astype(jnp.float32) + 0.5) / 2**22 - 1
    return 2**0.5 * jax.lax.erf_inv(centred).astype(dtype)
