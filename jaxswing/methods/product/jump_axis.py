"""The product tree's axis for the spike factor Y.

Over a step Δ, Y becomes pY + Z with p = exp(−βΔ). Z is compound Poisson, with Lévy density
(λ/β)(exp(−z/μ) − exp(−z/(μp)))/z. So a transition is an interpolation at pY, times the exponential
of that density's jump operator. It holds for any number of jumps in a step and any step length.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxswing.checks import is_traced, nan_unless
from jaxswing.errors import InputError
from jaxswing.methods.base import Date, Times
from jaxswing.methods.product.jump_grid import JumpGrid, highest_level
from jaxswing.models.base import Scalar
from jaxswing.models.spikes import Spikes
from jaxswing.numerics import matmul, mean_decay

# The Lévy density is integrated on this many jump sizes, up to this many tilted mean sizes.
JUMPS, LARGEST_JUMP = 384, 24.0
# Past this βΔ, a longer step only adds jumps that have faded to nothing.
FADED = 20.0
SQUARINGS = 14
INNER_SAMPLES = 8

JumpRows = Float[Array, "*dates size size"]


def require_reach(model: Spikes, times: Times, size: int) -> None:
    """Refuse spikes that pile up further than the axis can follow. Traced input passes."""
    if is_traced((model.intensity, model.mean_size, model.decay, times)):
        return
    with jax.ensure_compile_time_eval():
        # The Gaussian part plays no part in this, and may be traced.
        pile = float(_pile(eqx.filter(model, is_traced, inverse=True), times[-1]))
    most = highest_level(times.dtype) / 2
    if pile > min(size, most):
        advice = f"use jump_size={2 * math.ceil(pile)}"
        if pile > most:
            advice = "use float64" if times.dtype == jnp.float32 else "check the spikes' parameters"
        raise InputError(
            f"model: spikes this frequent, large and slow to decay multiply the mean spot by "
            f"exp({pile:.3g}) before compensation, and a jump axis of {size} nodes in "
            f"{times.dtype} follows them up to exp({min(size, most):.3g}); {advice}"
        )


@jax.jit
def _pile(model: Spikes, horizon: Scalar) -> Scalar:
    return model.cumulant(horizon, 1.0)


class JumpAxis(eqx.Module):
    """One grid for every date."""

    model: Spikes
    spans: Times
    grid: JumpGrid
    in_reach: Bool[Array, ""]

    def __init__(self, model: Spikes, times: Times, size: int):
        self.model, self.spans = model, jnp.diff(times, prepend=0.0)
        self.grid = JumpGrid(model, times[-1], size)
        self.in_reach = _pile(model, times[-1]) <= min(size, highest_level(times.dtype) / 2)

    @property
    def size(self) -> int:
        return self.grid.size

    def transitions(self) -> tuple[JumpRows, Float[Array, "dates size"]]:
        """The rows into each date, and what each node multiplies the spot by, with a mean of 1."""
        model, points, size = self.model, self.grid.points, self.grid.size
        mean, levels = model.mean_size, self.grid.levels
        # A midpoint rule in the fourth root of the jump resolves the density's 1/z near 0.
        root = (np.arange(JUMPS) + 0.5) / JUMPS
        tilted = jnp.asarray(LARGEST_JUMP * root**4, points.dtype)
        widths = jnp.asarray(4 * LARGEST_JUMP * root**3 / JUMPS, points.dtype) / (1 - mean)
        relative = tilted / (1 - mean)
        jumps = (mean * relative)[:, None]
        # A factor exp(−z) moves from the density to the weights, so that neither overflows.
        moves = self.grid.weights(points[None] + jumps, levels[None])
        moves -= jnp.exp(-jumps)[..., None] * jnp.eye(size, dtype=points.dtype)[None, :, 1:]

        @jax.checkpoint
        def one_date(weights: Array, date: tuple[Scalar, ...]) -> tuple[Array, tuple[Array, ...]]:
            span, memory = date
            fading = model.decay * span
            capped = jnp.minimum(fading, FADED)
            count = model.intensity * span * FADED / jnp.maximum(fading, FADED)
            shape = mean_decay(-capped) * mean_decay(relative * jnp.expm1(capped))
            density = count * shape * jnp.exp(-tilted) * widths
            operator = matmul(density, moves.reshape(JUMPS, -1)).reshape(size, -1)
            faded = points * memory * jnp.exp(-fading)
            decayed = _summing_to(1.0, self.grid.weights(faded, faded + (levels - points)))
            change = _exp_minus_identity(_summing_to(0.0, operator))
            rows = _summing_to(1.0, (decayed + matmul(decayed, change))[:, 1:])
            weights = matmul(weights, rows)
            spikes = jnp.exp(levels) / (weights * jnp.exp(levels)).sum()
            return weights, (nan_unless(self.in_reach, rows), spikes)

        # Into date 0 every node stands for Y = 0.
        dates = self.spans, jnp.asarray(np.arange(len(self.spans)) > 0, points.dtype)
        rows, spikes = jax.lax.scan(one_date, jnp.eye(size, dtype=points.dtype)[0], dates)[1]
        return rows, spikes

    def bracket(self, y: Float[Array, " count"]) -> tuple[Int[Array, " count"], Array]:
        """The point left of each Y, and the share of the next: linear in exp(Y), as the spot is."""
        levels = self.grid.levels
        left = jnp.clip(self.grid.position(y).astype(jnp.int32), 0, _last_cell(levels))
        return left, jnp.expm1(y - levels[left]) / jnp.expm1(jnp.diff(levels))[left]

    def expected_shares(
        self, date: Date, earlier: Float[Array, " count"], key: PRNGKeyArray
    ) -> Float[Array, "count size"]:
        """The mean interpolation weights, with no bias, given Y on the date before."""
        # The case of no jump and the size of the latest jump are integrated exactly.
        # Only that jump's age, by strata, and the jumps before it are sampled.
        model, span, levels = self.model, self.spans[date], self.grid.levels
        age_key, jump_key = jax.random.split(key)
        decayed = earlier * jnp.exp(-model.decay * span)
        chance = -jnp.expm1(-model.intensity * span)
        uniform = jax.random.uniform(age_key, (INNER_SAMPLES, len(earlier)), earlier.dtype)
        rank = (jnp.arange(INNER_SAMPLES, dtype=earlier.dtype)[:, None] + uniform) / INNER_SAMPLES
        age = -jnp.log1p(-chance * rank) / jnp.where(chance > 0, model.intensity, 1.0)
        age = jnp.minimum(age, span)
        left = jnp.exp(-model.decay * age)
        before = decayed[None] + left * model.sample_jumps(jump_key, span - age)
        jumped = _passed(levels, before, model.mean_size * left).mean(axis=0)
        passed = (1 - chance) * _passed(levels, decayed, jnp.zeros_like(decayed)) + chance * jumped
        return -jnp.diff(passed, axis=1, prepend=1.0, append=0.0)


def _summing_to(total: float, others: Float[Array, "size size-1"]) -> Float[Array, "size size"]:
    """Rows completed by the weight of Y = 0."""
    return jnp.concatenate([total - others.sum(axis=1, keepdims=True), others], axis=1)


def _last_cell(levels: Float[Array, " size"]) -> Int[Array, ""]:
    """The last cell whose ends show different levels."""
    return (levels < levels[-1]).sum(dtype=jnp.int32) - 1


def _passed(
    levels: Float[Array, " size"], start: Float[Array, "..."], mean: Float[Array, "..."]
) -> Float[Array, "... size-1"]:
    """How much of each cell, in exp(Y), lies below start + an exponential jump, on average.

    The last cell has no end, so its share can exceed 1.
    """
    start, mean = start[..., None], jnp.maximum(mean, 1e-12)[..., None]
    cell, last = jnp.arange(len(levels) - 1, dtype=jnp.int32), _last_cell(levels)
    shape = (1,) * (start.ndim - 1) + (-1,)
    low, high = (
        levels[:-1].reshape(shape),
        jnp.where(cell < last, levels[1:], jnp.inf).reshape(shape),
    )
    sure = jnp.clip(start, low, high)
    tilted = mean / (1 - mean)
    reached = jnp.exp(sure - low - jnp.maximum(sure - start, 0.0) / mean)
    beyond = reached * tilted * -jnp.expm1((sure - high) / tilted)
    scale = jnp.where(cell <= last, 1 / jnp.expm1(jnp.diff(levels)), 0.0)
    return (jnp.expm1(sure - low) + beyond) * scale.reshape(shape)


def _exp_minus_identity(operator: Float[Array, "size size"]) -> Float[Array, "size size"]:
    """By scaling and squaring. Leaving the identity out keeps rare jumps exact in float32."""
    small = operator / 2**SQUARINGS
    series = small + matmul(small, small / 2 + matmul(small, small) / 6)
    return jax.lax.scan(lambda x, _: (2 * x + matmul(x, x), None), series, length=SQUARINGS)[0]
