"""Correlated Ornstein-Uhlenbeck factors of unit volatility: dX = -αX dt + dW, X(0) = 0."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxswing.checks import is_traced, require
from jaxswing.errors import InputError
from jaxswing.numerics import diagonal, matmul, mean_decay, safe_sqrt, short_matmul

Matrix = Float[Array, "dim dim"]


class Diffusion(eqx.Module):
    """The law of the factors. Volatilities are left to the model, so that σ = 0 is harmless."""

    alpha: Float[Array, " dim"]
    correlation: Matrix

    @property
    def dim(self) -> int:
        return self.alpha.shape[0]

    def decay(self, span: Float[Array, ""]) -> Float[Array, " dim"]:
        """The share of each factor that is left after `span` years."""
        return jnp.exp(-self.alpha * span)

    def covariance(self, span: Float[Array, ""]) -> Matrix:
        """The covariance of the noise that `span` years add."""
        return self.correlation * span * mean_decay((self.alpha[:, None] + self.alpha[None]) * span)

    def advance(
        self,
        key: PRNGKeyArray,
        states: Float[Array, "count dim"],
        span: Float[Array, ""],
        *,
        paired: bool = False,
    ) -> Float[Array, "count dim"]:
        """Sample the factors `span` years later, exactly. Pairs of neighbours are antithetic."""
        lower, variances = decompose(self.covariance(span))
        noise = jax.random.normal(key, (len(states) // (1 + paired), self.dim), states.dtype)
        noise = matmul(noise * safe_sqrt(variances)[None], lower.T)
        if paired:
            noise = jnp.stack([noise, -noise], axis=1).reshape(states.shape)
        return states * self.decay(span)[None] + noise

    def is_valid(self) -> Bool[Array, ""]:
        matrix = jax.lax.stop_gradient(self.correlation)
        slack = _slack(matrix.dtype)
        identity = jnp.eye(self.dim, dtype=matrix.dtype)
        _, pivots = decompose(matrix + slack * identity)
        return (
            jnp.all((self.alpha >= 0) & jnp.isfinite(self.alpha))
            & jnp.all(pivots > 0)
            & jnp.all(jnp.abs(diagonal(matrix) - 1) <= slack)
        )


def decompose(covariance: Matrix) -> tuple[Matrix, Float[Array, " dim"]]:
    """L with a unit diagonal and d such that covariance = L diag(d) Lᵀ.

    Unlike a library Cholesky factor it exists for a singular matrix, as at |ρ| = 1,
    and it calls no LAPACK routine, so it lowers for every platform.
    """
    dim = covariance.shape[0]
    index = np.arange(dim)
    noise = 8 * jnp.finfo(covariance.dtype).eps * diagonal(covariance)
    rest, columns, pivots = covariance, [], []
    for j in range(dim):
        pivot = rest[j, j]
        usable = pivot > noise[j]
        below = jnp.where(usable & (index > j), rest[:, j] / jnp.where(usable, pivot, 1.0), 0.0)
        rest = rest - pivot * below[:, None] * below[None]
        columns.append(jnp.where(index == j, 1.0, below))
        pivots.append(pivot)
    return jnp.stack(columns, axis=1), jnp.stack(pivots)


def invert_unit_lower(lower: Matrix) -> Matrix:
    """The inverse of a lower triangular matrix with a unit diagonal: its series is finite."""
    identity = inverse = jnp.eye(lower.shape[0], dtype=lower.dtype)
    for _ in range(lower.shape[0] - 1):
        inverse = identity + short_matmul(identity - lower, inverse)
    return inverse


def correlation_matrix(correlation: Float[Array, "..."], dim: int) -> Matrix:
    """A full matrix from one number for every pair, or from a matrix."""
    if correlation.ndim == 0:
        return jnp.where(jnp.eye(dim, dtype=bool), 1.0, correlation)
    return (correlation + correlation.T) / 2


def check_correlation(field: str, correlation: Any, dim: int) -> None:
    """Raise unless `correlation` is one number or a matrix that `dim` factors can have."""
    if correlation.shape not in ((), (dim, dim)):
        raise InputError(
            f"{field}: expected one number or a {dim} × {dim} matrix, got shape {correlation.shape}"
        )
    if is_traced(correlation):
        return
    given, slack = np.asarray(correlation, dtype=float), _slack(correlation.dtype)
    require(field, given, np.abs(given) <= 1 + slack, "must be between -1 and 1")
    identity = np.eye(dim, dtype=bool)
    matrix = np.where(identity, 1.0, given) if given.ndim == 0 else given
    require(field, matrix, ~identity | (np.abs(matrix - 1) <= slack), "must be 1 on the diagonal")
    require(field, matrix, np.abs(matrix - matrix.T) <= slack, "must equal its mirror entry")
    smallest = np.linalg.eigvalsh(matrix)[0]
    if smallest < -slack:
        raise InputError(
            f"{field}: no {dim} factors can have these correlations, because the matrix is not "
            f"positive semi-definite (its smallest eigenvalue is {smallest:.4g})"
        )


def _slack(dtype: Any) -> float:
    return max(1e-10, 64 * float(jnp.finfo(dtype).eps))
