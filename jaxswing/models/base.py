"""What trees, policies and bounds need from a model."""

from abc import abstractmethod
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxswing.checks import is_traced, require_at_least
from jaxswing.models.black import black
from jaxswing.models.diffusion import Diffusion
from jaxswing.numerics import short_matmul

Scalar = Float[Array, ""]
PerDate = Float[Array, " dates"]
States = Float[Array, "count dim"]
Multipliers = Float[Array, "2 ..."] | tuple[Float[Array, "..."], ...]  # of the spot and the strike


class AbstractModel(eqx.Module):
    """A Markov process that can be sampled exactly, and the prices that follow from its state."""

    MAY_JUMP: ClassVar[bool] = False  # whether it has a `probe`

    @property
    @abstractmethod
    def dim(self) -> int:
        """The length of the state."""

    @abstractmethod
    def initial_state(self) -> Float[Array, " dim"]:
        """The state on the valuation date."""

    @abstractmethod
    def advance(self, key: PRNGKeyArray, states: States, start: Scalar, end: Scalar) -> States:
        """Sample the states at time `end`, given the states at time `start`."""

    def advance_in_pairs(
        self, key: PRNGKeyArray, states: States, start: Scalar, end: Scalar
    ) -> States:
        """`advance`, where each odd path may draw the mirror image of the path before it."""
        return self.advance(key, states, start, end)

    def probe(self, times: PerDate, forward: PerDate, strike: PerDate) -> Scalar:
        """A number that moves with whatever moves a discrete draw, and with nothing else."""
        raise NotImplementedError

    @abstractmethod
    def payoff(
        self, time: Scalar, states: States, forward: Scalar, strike: Scalar
    ) -> Float[Array, " count"]:
        """What a buyer earns on one unit, before discounting: spot minus strike."""

    @abstractmethod
    def is_valid(self) -> Bool[Array, ""]:
        """Whether the parameters are in range. Traced parameters were not checked when made."""

    @property
    def has_spot(self) -> bool:
        """Whether the payoff is a spot price less the strike."""
        return True

    def check_forward(self, forward: Float[Array, "..."]) -> None:
        """Raise if the model cannot have these forwards. Traced forwards pass."""

    def allows_forward(self, forward: Float[Array, " dates"]) -> Bool[Array, " dates"]:
        """The traced form of `check_forward`."""
        return jnp.isfinite(forward)


class AbstractFactorModel(AbstractModel):
    """A model whose spot and strike are their forwards times a positive multiplier of mean 1.

    The state starts with the Gaussian factors of `diffusion`.
    """

    shift: eqx.AbstractVar[Scalar]

    @property
    @abstractmethod
    def diffusion(self) -> Diffusion:
        """The Gaussian factors."""

    @abstractmethod
    def loadings(self, time: Scalar) -> Float[Array, "2 factors"]:
        """The weight of each Gaussian factor in the log spot and in the log strike."""

    @property
    @abstractmethod
    def factors(self) -> int:
        """The number of Gaussian factors."""

    @property
    def dim(self) -> int:
        return self.factors

    def initial_state(self) -> Float[Array, " dim"]:
        return jnp.zeros(self.dim, self.shift.dtype)

    def advance(self, key: PRNGKeyArray, states: States, start: Scalar, end: Scalar) -> States:
        return self.diffusion.advance(key, states, end - start)

    def advance_in_pairs(
        self, key: PRNGKeyArray, states: States, start: Scalar, end: Scalar
    ) -> States:
        return self.diffusion.advance(key, states, end - start, paired=True)

    def log_covariance(self, time: Scalar, delivery: Scalar | None = None) -> Float[Array, "2 2"]:
        """The covariance of the Gaussian parts of the log spot and the log strike.

        With a later `delivery`, it is that of their forwards, as seen at `time`.
        """
        loadings = self.loadings(time) if delivery is None else self.exposures(time, delivery)
        loadings = loadings[:, : self.factors]
        return short_matmul(short_matmul(loadings, self.diffusion.covariance(time)), loadings.T)

    def spread_variance(self, time: Scalar, delivery: Scalar | None = None) -> Scalar:
        """The variance of the Gaussian part of log(spot / strike)."""
        covariance = self.log_covariance(time, delivery)
        return jnp.maximum(covariance[0, 0] + covariance[1, 1] - 2 * covariance[0, 1], 0.0)

    def exposures(self, time: Scalar, delivery: Scalar) -> Float[Array, "2 dim"]:
        """The weight of the state at `time` in the log forwards of the spot and of the strike."""
        return self.loadings(delivery) * self.diffusion.decay(delivery - time)[None]

    @property
    def motion(self) -> tuple[Float[Array, " dim"], Float[Array, "dim dim"]]:
        """The speed at which each part of the state fades, and the covariance of a year's noise."""
        return self.diffusion.alpha, self.diffusion.correlation

    def log_mean(self, time: Scalar, exposure: Float[Array, " dim"]) -> Scalar:
        """log E exp(exposure · state)."""
        row = exposure[None]
        return short_matmul(short_matmul(row, self.diffusion.covariance(time)), row.T)[0, 0] / 2

    def multipliers(
        self, time: Scalar, states: States, delivery: Scalar | None = None
    ) -> Float[Array, "2 count"]:
        """The multipliers of the spot and of the strike, or of their forwards for `delivery`."""
        exposures = self.exposures(time, time if delivery is None else delivery)
        means = jnp.stack([self.log_mean(time, exposure) for exposure in exposures])
        return jnp.exp(short_matmul(exposures, states.T) - means[:, None])

    def payoff_from(
        self, multipliers: Multipliers, forward: Float[Array, "..."], strike: Scalar
    ) -> Float[Array, "..."]:
        """Spot minus strike, given their multipliers."""
        return (forward + self.shift) * multipliers[0] - self.shift - strike * multipliers[1]

    def payoff(
        self, time: Scalar, states: States, forward: Scalar, strike: Scalar
    ) -> Float[Array, " count"]:
        return self.payoff_from(self.multipliers(time, states), forward, strike)

    def option_value(
        self,
        time: Scalar,
        forward: Scalar,
        strike: Scalar,
        sign: Scalar,
        delivery: Scalar | None = None,
    ) -> Scalar:
        """E max(sign · payoff, 0) in closed form: Black's formula, or Margrabe's."""
        variance = self.spread_variance(time, delivery)
        return black(forward + self.shift, strike + self.shift, variance, sign)

    def check_forward(self, forward: Float[Array, "..."]) -> None:
        if not is_traced(self.shift):
            least = 0.0 - float(self.shift)
            advice = "a model with a larger shift= allows lower prices"
            require_at_least("forward", forward, least, strict=True, advice=advice)

    def allows_forward(self, forward: Float[Array, " dates"]) -> Bool[Array, " dates"]:
        return (forward + self.shift > 0) & jnp.isfinite(forward)
