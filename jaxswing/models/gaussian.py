"""The paper's Gaussian factor model of the forward curve."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxswing.aliases import Date, Matrix, Number, Numbers
from jaxswing.checks import floats, is_traced, require_at_least, require_increasing, require_kind
from jaxswing.copies import replaced
from jaxswing.errors import InputError, TooLargeError
from jaxswing.market.calendar import DAYS_PER_YEAR, as_date, year_fractions
from jaxswing.models.base import AbstractFactorModel, AbstractModel, Scalar
from jaxswing.models.diffusion import Diffusion, check_correlation, correlation_matrix
from jaxswing.shapes import lengthened, namespace, padded_count

MAX_FACTORS = 10
# Half a minute, in years: a date that float32 has rounded still falls in its own interval.
_ROUNDING = 1e-6

Model = TypeVar("Model", bound=AbstractModel)


class DeliveryScale(eqx.Module):
    """A multiplier of σ that depends on the delivery date, such as 1.3 in winter.

    `scales[i]` holds for deliveries from `times[i]` (years from valuation) up to the next time.
    The first scale also holds before the first time, and the last one for ever.

    Args:
        times: increasing years from valuation.
        scales: for each time, one number of 0 or more that multiplies every σ, or a row with a
            number of any sign for each factor. A factor whose column is positive in winter and
            negative in summer moves the spread between them.
        yearly: whether the scales repeat every 365 days, before and after. Then the times must
            span less than a year.

    >>> DeliveryScale([0.0, 0.5], [[1.0, -0.5], [1.0, 0.5]]).by_factor
    True
    """

    times: Float[Array, " intervals"]
    scales: Float[Array, " intervals"] | Float[Array, "intervals factors"]
    yearly: bool = eqx.field(static=True)

    def __init__(self, times: Numbers, scales: Matrix, *, yearly: bool = False):
        if not isinstance(yearly, bool | np.bool_):
            raise InputError(f"yearly: expected true or false, got {yearly!r:.80}")
        self.yearly = bool(yearly)
        self.times = floats("times", times, min_ndim=1)
        self.scales = floats("scales", scales, min_ndim=1, max_ndim=2)
        if len(self.scales) != self.times.size or not self.scales.size:
            each, found = "one", str(self.scales.size)
            if self.by_factor:
                each, found = "a row", f"shape {self.scales.shape}"
            raise InputError(
                f"scales: expected {each} for each of the {self.times.size} times (at least one), "
                f"got {found}"
            )
        require_increasing("times", self.times)
        if yearly and not is_traced(self.times) and (span := np.ptp(np.asarray(self.times))) >= 1:
            raise InputError(f"times: yearly ones must span less than a year, got {span:.6g}")
        if not self.by_factor:
            require_at_least("scales", self.scales, 0.0)

    @property
    def by_factor(self) -> bool:
        """Whether each factor has a column of its own."""
        return self.scales.ndim > self.times.ndim

    def padded(self) -> "DeliveryScale":
        """The same scales with spare intervals that never start, for a program to be shared."""
        count, scales = (
            padded_count(len(self.times), 32),
            namespace(self.scales).asarray(self.scales),
        )
        longer = lengthened(self.times, count, 1e9), lengthened(scales.T, count).T
        return jax.tree.unflatten(jax.tree.structure(self), longer)

    def at(self, delivery: Float[Array, "..."]) -> Float[Array, "..."]:
        """The scale of each delivery, or its row of scales."""
        delivery = delivery + _ROUNDING
        if self.yearly:
            delivery -= jnp.floor(delivery - self.times[0])
        return self.scales[jnp.searchsorted(self.times[1:], delivery, side="right")]

    def is_valid(self) -> Bool[Array, ""]:
        return jnp.all(jnp.isfinite(self.scales) if self.by_factor else self.scales >= 0)


class GaussianFactors(AbstractFactorModel):
    """S(t) = F(t) · exp(Σ σᵢ Xᵢ(t) − variance / 2), with dXᵢ = −αᵢ Xᵢ dt + dWᵢ and X(0) = 0.

    Args:
        sigma: the volatility of each factor, per square root of a year (0.7 is 70%).
        alpha: the speed of mean reversion of each factor, per year. 0 is a lognormal factor.
        correlation: of the Brownian motions; one number for every pair, or a matrix.
        delivery_scale: multiplies every σ, or each one, by a number that depends on the delivery
            date.
        shift: makes spot + shift lognormal and not the spot, so prices can fall to −shift.

    >>> GaussianFactors(sigma=[0.36, 1.11], alpha=[0.21, 5.4], correlation=-0.11).factors
    2
    """

    sigma: Float[Array, " factors"]
    alpha: Float[Array, " factors"]
    correlation: Float[Array, "..."]
    delivery_scale: DeliveryScale | None
    shift: Scalar

    def __init__(
        self,
        sigma: Numbers,
        alpha: Numbers,
        correlation: Matrix = 0.0,
        *,
        delivery_scale: DeliveryScale | None = None,
        shift: Number = 0.0,
    ):
        self.sigma = floats("sigma", sigma, min_ndim=1)
        self.alpha = floats("alpha", alpha, min_ndim=1)
        self.correlation = floats("correlation", correlation, max_ndim=2)
        self.delivery_scale = delivery_scale
        self.shift = floats("shift", shift, max_ndim=0)
        factors = self.sigma.size
        if factors == 0:
            raise InputError("sigma: expected at least one factor, got none")
        if factors > MAX_FACTORS:
            raise TooLargeError(f"sigma: the limit is {MAX_FACTORS} factors, got {factors}")
        if self.alpha.size != factors:
            raise InputError(
                f"alpha: expected one for each sigma ({factors}), got {self.alpha.size}"
            )
        require_at_least("sigma", self.sigma, 0.0)
        require_at_least("alpha", self.alpha, 0.0)
        require_at_least("shift", self.shift, 0.0)
        check_correlation("correlation", self.correlation, factors)
        if delivery_scale is not None:
            require_kind("delivery_scale", delivery_scale, DeliveryScale, "a DeliveryScale")
            if delivery_scale.by_factor and delivery_scale.scales.shape[-1] != factors:
                raise InputError(
                    f"delivery_scale.scales: expected a column for each sigma ({factors}), "
                    f"got shape {delivery_scale.scales.shape}"
                )

    @classmethod
    def three_factor(
        cls,
        valuation_date: Date,
        *,
        spot_sigma: Number,
        spot_alpha: Number,
        level_sigma: Number,
        seasonal_sigma: Number,
        peak: Date | None = None,
        correlation: Matrix = 0.0,
        shift: Number = 0.0,
    ) -> "GaussianFactors":
        """The usual model for storage. Its factors move the spot, the level and the seasons.

        Args:
            spot_sigma, spot_alpha: of the first factor, which reverts quickly.
            level_sigma: of the second, a Brownian motion that scales the whole curve.
            seasonal_sigma: of the third, a Brownian motion whose weight follows a cosine from 0.5
                at the `peak` to −0.5 half a year later. So it is the volatility of their ratio.
            peak: a date, in any nearby year. By default it is 1 February.

        >>> terms = dict(spot_sigma=0.85, spot_alpha=20, level_sigma=0.25, seasonal_sigma=0.2)
        >>> GaussianFactors.three_factor("2027-04-01", **terms).alpha.tolist()
        [20.0, 0.0, 0.0]
        """
        today = as_date("valuation_date", valuation_date)
        highest = as_date("peak", f"{today.item().year:04}-02-01" if peak is None else peak)
        given = {
            "spot_sigma": spot_sigma,
            "level_sigma": level_sigma,
            "seasonal_sigma": seasonal_sigma,
            "spot_alpha": spot_alpha,
        }
        for field, value in given.items():
            require_at_least(field, floats(field, value, max_ndim=0), 0.0)
        phases = np.arange(DAYS_PER_YEAR) / DAYS_PER_YEAR
        scales = np.ones((len(phases), 3))
        scales[:, 2] = 0.5 * np.cos(2 * np.pi * phases)
        first = year_fractions(highest.astype("datetime64[D]"), today) % 1 - 1
        return cls(
            [spot_sigma, level_sigma, seasonal_sigma],
            [spot_alpha, 0.0, 0.0],
            correlation,
            delivery_scale=DeliveryScale(first + phases, scales, yearly=True),
            shift=shift,
        )

    @property
    def factors(self) -> int:
        return self.sigma.shape[-1]

    @property
    def diffusion(self) -> Diffusion:
        return Diffusion(self.alpha, correlation_matrix(self.correlation, self.factors))

    def loadings(self, time: Scalar) -> Float[Array, "2 factors"]:
        scale = 1.0 if self.delivery_scale is None else self.delivery_scale.at(time)
        return jnp.stack([self.sigma * scale, jnp.zeros_like(self.sigma)])

    def is_valid(self) -> Bool[Array, ""]:
        valid = jnp.all(self.sigma >= 0) & (self.shift >= 0) & self.diffusion.is_valid()
        if self.delivery_scale is not None:
            valid &= self.delivery_scale.is_valid()
        return valid


def gaussian_part(model: AbstractModel) -> GaussianFactors | None:
    """The spot's factors, inside any spikes and index. A user's own model may have none."""
    parts = jax.tree.leaves(model, is_leaf=lambda part: isinstance(part, GaussianFactors))
    return next((part for part in parts if isinstance(part, GaussianFactors)), None)


def map_scales(change: Callable[[DeliveryScale], DeliveryScale], model: Model) -> Model:
    """The model, with its `DeliveryScale` changed if it has one."""

    def is_scale(node: object) -> bool:
        return isinstance(node, DeliveryScale)

    return jax.tree.map(lambda x: change(x) if is_scale(x) else x, model, is_leaf=is_scale)


def aged(model: Model, years: float) -> Model:
    """The same model, for a valuation so many years later. Its seasons keep their dates."""

    def earlier(scale: DeliveryScale) -> DeliveryScale:
        times = np.asarray(scale.times)
        return replaced(scale, times=(times - years).astype(times.dtype))

    return map_scales(earlier, model)
