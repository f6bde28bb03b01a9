"""A strike that follows a second commodity."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxswing.aliases import Matrix, Numbers
from jaxswing.checks import floats, is_traced, require, require_kind
from jaxswing.errors import InputError, TooLargeError
from jaxswing.models.base import AbstractFactorModel, AbstractModel, Multipliers, Scalar
from jaxswing.models.diffusion import Diffusion, check_correlation, correlation_matrix
from jaxswing.models.gaussian import MAX_FACTORS, GaussianFactors


class IndexedStrike(AbstractFactorModel):
    """The strike paid is an index: I(t) = strike(t) · exp(Σ σⱼ Xⱼ(t) − variance / 2).

    The contract's `strike` is the index's forward curve. The state is the spot's factors, then
    the index's. If `model` has a shift, index + shift is lognormal, like spot + shift.

    Args:
        model: the spot.
        sigma: the volatility of each factor of the index, per square root of a year.
        alpha: the speed of mean reversion of each factor of the index, per year.
        correlation: between the Brownian motions of the spot and of the index. One number for
            every pair, or a matrix with a row for each factor of the spot and a column for each
            factor of the index. A single row or column may be a flat list.
        index_correlation: among the index's own factors; one number, or a matrix.

    >>> IndexedStrike(GaussianFactors(0.7, 4.0), sigma=0.3, alpha=0.5, correlation=0.6).factors
    2
    """

    model: GaussianFactors
    sigma: Float[Array, " index_factors"]
    alpha: Float[Array, " index_factors"]
    correlation: Float[Array, "..."]
    index_correlation: Float[Array, "..."]

    def __init__(
        self,
        model: GaussianFactors,
        *,
        sigma: Numbers,
        alpha: Numbers,
        correlation: Matrix,
        index_correlation: Matrix = 0.0,
    ):
        require_kind("model", model, GaussianFactors, "GaussianFactors (add Spikes last)")
        index = GaussianFactors(sigma, alpha)
        self.model, self.sigma, self.alpha = model, index.sigma, index.alpha
        self.correlation = floats("correlation", correlation, max_ndim=2)
        self.index_correlation = floats("index_correlation", index_correlation, max_ndim=2)
        if self.factors > MAX_FACTORS:
            raise TooLargeError(
                f"sigma: the limit is {MAX_FACTORS} factors for the spot and the index together, "
                f"got {self.factors}"
            )
        check_correlation("index_correlation", self.index_correlation, index.factors)
        self._check_correlation()

    def _check_correlation(self) -> None:
        rows, columns = self.model.factors, self.sigma.size
        shapes = [(), (rows, columns)] + [(rows * columns,)] * (min(rows, columns) == 1)
        if self.correlation.shape not in shapes:
            raise InputError(
                f"correlation: expected one number or a {rows} × {columns} matrix (factors of the "
                f"spot by factors of the index), got shape {self.correlation.shape}"
            )
        if not is_traced(self.correlation):
            given = np.asarray(self.correlation)
            require("correlation", given, np.abs(given) <= 1, "must be between -1 and 1")
        with jax.ensure_compile_time_eval():
            check_correlation("correlation", self._joint_correlation(), self.factors)

    def _joint_correlation(self) -> Float[Array, "factors factors"]:
        rows, columns = self.model.factors, self.sigma.shape[-1]
        across = jnp.broadcast_to(self.correlation.ravel(), rows * columns).reshape(rows, columns)
        spot = correlation_matrix(self.model.correlation, rows)
        index = correlation_matrix(self.index_correlation, columns)
        return jnp.block([[spot, across], [across.T, index]])

    @property  # type: ignore[misc]
    def shift(self) -> Scalar:  # type: ignore[override]
        return self.model.shift

    @property
    def factors(self) -> int:
        return self.model.factors + self.sigma.shape[-1]

    @property
    def diffusion(self) -> Diffusion:
        return Diffusion(jnp.concatenate([self.model.alpha, self.alpha]), self._joint_correlation())

    def loadings(self, time: Scalar) -> Float[Array, "2 factors"]:
        index = jnp.stack([jnp.zeros_like(self.sigma), self.sigma])
        return jnp.concatenate([self.model.loadings(time), index], axis=1)

    def payoff_from(
        self, multipliers: Multipliers, forward: Float[Array, "..."], strike: Scalar
    ) -> Float[Array, "..."]:
        # Shifting both prices keeps the payoff a difference of lognormals, as Margrabe needs.
        return (forward + self.shift) * multipliers[0] - (strike + self.shift) * multipliers[1]

    def is_valid(self) -> Bool[Array, ""]:
        return self.model.is_valid() & jnp.all(self.sigma >= 0) & self.diffusion.is_valid()


def has_index(model: AbstractModel) -> bool:
    """Whether the model has a second commodity, inside any spikes."""
    return any(isinstance(part, IndexedStrike) for part in (model, getattr(model, "model", None)))
