"""The levels on which a tree remembers an index. Its *score* is its logarithm, standardised."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxswing.methods.product.axis import Axis, standard_axis
from jaxswing.methods.product.rows import rows
from jaxswing.methods.product.tree import ProductGrid
from jaxswing.models.base import AbstractFactorModel
from jaxswing.models.spikes import Spikes
from jaxswing.numerics import matmul, short_matmul

# The share of the spikes' variance that `Law.gaussian` leaves out. Below 1, that never vanishes.
SPIKE_SHARE = 0.9

PerFixing = Float[Array, "*fixings"]
PerLeg = Float[Array, " legs"]
Scores = Float[Array, "..."]


class Law(NamedTuple):
    """The lognormal law that is near to that of an index plus the shift, at its fixing.

    It only places the levels, and the tree works with the index itself. The methods are for one
    fixing.
    """

    time: PerFixing
    mean: PerFixing
    deviation: PerFixing  # of the logarithm
    gaussian: PerFixing  # about the share of its variance that is not due to spikes
    tail: PerFixing  # the mean size of a spike in the logarithm, weighted by the index
    exposure: Float[Array, "*fixings factors"]  # of the logarithm

    @staticmethod
    def of(
        model: AbstractFactorModel, time: PerFixing, deliveries: PerLeg, amounts: PerLeg
    ) -> "Law":
        mean = jnp.where(amounts.any(), amounts.sum(), 1.0)
        by_leg = jax.vmap(model.exposures, (None, 0))(time, jnp.maximum(deliveries, time))[:, 0]
        shares = (amounts / mean)[:, None]
        exposure = (shares * by_leg).sum(axis=0)
        # Legs whose exposures differ bend the logarithm, and that adds to its variance.
        apart = (by_leg - exposure[None])[:, : model.factors]
        covariance = model.diffusion.covariance(time)
        bend = short_matmul(matmul(apart.T, shares * apart), covariance)
        own = exposure[: model.factors]
        # The levels stay apart when the index is certain.
        least = float(jnp.finfo(mean.dtype).eps) ** 0.8
        variance = (
            jnp.maximum(matmul(matmul(own, covariance), own), 0.0)
            + (bend * bend.T).sum() / 2
            + least
        )
        spikes = size = jnp.zeros_like(mean)
        if isinstance(model, Spikes):
            half, whole = (model.cumulant(time, share * exposure[-1]) for share in (0.5, 1.0))
            spikes, size = jnp.maximum(4 * whole - 8 * half, 0.0), exposure[-1] * model.mean_size
        total = variance + spikes
        return Law(
            time,
            mean,
            jnp.sqrt(total),
            1 - SPIKE_SHARE * spikes / total,
            size / (1 - size),
            own,
        )

    def score(self, surprise: Float[Array, "..."]) -> Scores:
        growth = jnp.maximum(surprise / self.mean, float(jnp.finfo(surprise.dtype).eps) - 1)
        return jnp.log1p(growth) / self.deviation + self.deviation / 2

    def surprise(self, score: Scores) -> Float[Array, "..."]:
        return self.mean * jnp.expm1(self.deviation * (score - self.deviation / 2))

    def stretch(self, tree: ProductGrid) -> PerFixing:
        """Values weigh the law tilted by the index, so the levels must cover that law too."""
        return tree.spacing * (1 + self.deviation / (2 * float(level_axis(tree).points[-1])))

    def levels(self, tree: ProductGrid) -> Float[Array, " levels"]:
        points = jnp.asarray(level_axis(tree).points, self.mean.dtype)
        return self.deviation / 2 + self.stretch(tree) * points

    def weights(
        self, tree: ProductGrid, scores: Float[Array, "some count"]
    ) -> Float[Array, "some count levels"]:
        """The weights on the levels that interpolate values at these scores."""
        stretch, exact = self.stretch(tree), jnp.zeros((1, 1), scores.dtype)
        places = (scores - self.deviation / 2) / stretch
        return rows(level_axis(tree), places, exact, self.deviation * stretch)


def level_axis(tree: ProductGrid) -> Axis:
    assert tree.levels is not None
    return standard_axis(tree.levels, 0.0)
