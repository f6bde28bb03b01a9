"""Price spikes: the model of Hambly, Howison and Kluge."""

from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, PRNGKeyArray

from jaxswing.aliases import Number
from jaxswing.checks import floats, is_traced, nan_unless, require, require_at_least
from jaxswing.errors import InputError
from jaxswing.models.base import AbstractFactorModel, Multipliers, PerDate, Scalar, States
from jaxswing.models.diffusion import Diffusion
from jaxswing.models.gaussian import GaussianFactors
from jaxswing.models.indexed import IndexedStrike
from jaxswing.models.spikes_fourier import option_with_jumps
from jaxswing.numerics import mean_decay

MAX_INTENSITY = 1_000.0


class Spikes(AbstractFactorModel):
    """Multiplies a Gaussian model's spot by exp(Y(t)) / E exp(Y(t)), with dY = −βY dt + J dN.

    N is a Poisson process, the jumps J are exponential, and Y(0) = 0. Y is the last entry of the
    state, and is independent of the Gaussian factors.

    Args:
        model: `GaussianFactors` or `IndexedStrike`. An index does not jump.
        intensity: the mean number of jumps a year.
        mean_size: the mean jump of the log price, below 1.
        decay: β, per year. A spike halves in 0.69 / β years.

    >>> Spikes(GaussianFactors(0.7, 4.0), intensity=6.0, mean_size=0.3, decay=150.0).dim
    2
    """

    MAY_JUMP: ClassVar[bool] = True

    model: GaussianFactors | IndexedStrike
    intensity: Scalar
    mean_size: Scalar
    decay: Scalar

    def __init__(
        self,
        model: GaussianFactors | IndexedStrike,
        *,
        intensity: Number,
        mean_size: Number,
        decay: Number,
    ):
        if not isinstance(model, GaussianFactors | IndexedStrike):
            raise InputError(
                f"model: expected GaussianFactors or IndexedStrike, got {type(model).__name__}"
            )
        self.model = model
        self.intensity = floats("intensity", intensity, max_ndim=0)
        self.mean_size = floats("mean_size", mean_size, max_ndim=0)
        self.decay = floats("decay", decay, max_ndim=0)
        for field in ("intensity", "mean_size", "decay"):
            require_at_least(field, getattr(self, field), 0.0)
        if not is_traced(self.intensity):
            rate = np.asarray(self.intensity)
            require("intensity", rate, rate <= MAX_INTENSITY, f"must be at most {MAX_INTENSITY:g}")
        if not is_traced(self.mean_size):
            size = np.asarray(self.mean_size)
            require("mean_size", size, size < 1, "must be below 1", "the spot has no finite mean")

    @property  # type: ignore[misc]
    def shift(self) -> Scalar:  # type: ignore[override]
        return self.model.shift

    @property
    def factors(self) -> int:
        return self.model.factors

    @property
    def dim(self) -> int:
        return self.factors + 1

    @property
    def diffusion(self) -> Diffusion:
        return self.model.diffusion

    def loadings(self, time: Scalar) -> Float[Array, "2 factors"]:
        return self.model.loadings(time)

    def cumulant(self, time: Scalar, power: Inexact[Array, "..."] | float) -> Inexact[Array, "..."]:
        """log E exp(θY(t)) = (λ/β) log((1 − θμ exp(−βt)) / (1 − θμ)), for θ = `power`."""
        # The Fourier integral asks for complex powers.
        mean_size, fading, arrivals = (
            jnp.asarray(real, jnp.result_type(complex if jnp.iscomplexobj(power) else float))
            for real in (self.mean_size, self.decay * time, self.intensity * time)
        )
        size = power * mean_size
        growth = size / (1 - size) * mean_decay(fading)
        # The logarithm is log(1 + x). Its series cancels the 1/β.
        x = growth * fading
        small = jnp.abs(x) < 0.05
        near, series = jnp.where(small, x, 0.0), jnp.zeros_like(x)
        for order in range(10, 0, -1):
            series = 1 / order - near * series
        direct = jnp.log((1 - size * jnp.exp(-fading)) / (1 - size)) / jnp.where(small, 1.0, x)
        return arrivals * growth * jnp.where(small, series, direct)

    def sample_jumps(self, key: PRNGKeyArray, spans: Float[Array, "..."]) -> Float[Array, "..."]:
        """Sample Y after each of these spans from Y = 0, one arrival at a time.

        Its derivatives hold the arrivals where they are.
        """
        valid = self._jumps_valid() & jnp.all(jnp.isfinite(spans))
        # An infinite rate would never leave the loop. With rate 0 the first age is out of reach.
        rate, decay, spans = jax.lax.stop_gradient(
            (jnp.where(valid, self.intensity, 0.0), self.decay, spans)
        )

        def arrive(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            key, age, total, slope = carry
            key, draw = jax.random.split(key)
            wait, size = jax.random.exponential(draw, (2, *spans.shape), spans.dtype)
            age = age + wait / rate
            left = jnp.where(age < spans, size * jnp.exp(-decay * age), 0.0)
            return key, age, total + left, slope - jnp.minimum(age, spans) * left

        start = key, *[jnp.zeros_like(spans)] * 3
        total, slope = jax.lax.while_loop(lambda c: jnp.any(c[1] < spans), arrive, start)[2:]
        # A loop of unknown length has no reverse derivative, so that in β is carried along.
        return nan_unless(valid, self.mean_size * (total + (self.decay - decay) * slope))

    def advance(self, key: PRNGKeyArray, states: States, start: Scalar, end: Scalar) -> States:
        return self._with_jumps(self.model.advance, key, states, start, end)

    def advance_in_pairs(
        self, key: PRNGKeyArray, states: States, start: Scalar, end: Scalar
    ) -> States:
        return self._with_jumps(self.model.advance_in_pairs, key, states, start, end)

    def probe(self, times: PerDate, forward: PerDate, strike: PerDate) -> Scalar:
        return self.intensity + times.sum()

    def _with_jumps(
        self,
        diffuse: Callable[..., States],
        key: PRNGKeyArray,
        states: States,
        start: Scalar,
        end: Scalar,
    ) -> States:
        gaussian_key, jump_key = jax.random.split(key)
        gaussian = diffuse(gaussian_key, states[:, :-1], start, end)
        spans = jnp.full_like(states[:, -1:], end - start)
        spike = states[:, -1:] * jnp.exp(-self.decay * spans) + self.sample_jumps(jump_key, spans)
        return jnp.concatenate([gaussian, spike], axis=1)

    def exposures(self, time: Scalar, delivery: Scalar) -> Float[Array, "2 dim"]:
        left = jnp.exp(-self.decay * (delivery - time))
        spike = jnp.stack([left, jnp.zeros_like(left)])[:, None]
        return jnp.concatenate([self.model.exposures(time, delivery), spike], axis=1)

    @property
    def motion(self) -> tuple[Float[Array, " dim"], Float[Array, "dim dim"]]:
        (speeds, noise), jumps = self.model.motion, 2 * self.intensity * self.mean_size**2
        return jnp.append(speeds, self.decay), jnp.pad(noise, (0, 1)).at[-1, -1].set(jumps)

    def log_mean(self, time: Scalar, exposure: Float[Array, " dim"]) -> Scalar:
        return self.model.log_mean(time, exposure[:-1]) + self.cumulant(time, exposure[-1])

    def payoff_from(
        self, multipliers: Multipliers, forward: Float[Array, "..."], strike: Scalar
    ) -> Float[Array, "..."]:
        return self.model.payoff_from(multipliers, forward, strike)

    def option_value(
        self,
        time: Scalar,
        forward: Scalar,
        strike: Scalar,
        sign: Scalar,
        delivery: Scalar | None = None,
    ) -> Scalar:
        """E max(sign · payoff, 0), by a Fourier integral."""
        spikes = self
        if delivery is not None:
            # A forward sees the same jumps, but faded.
            faded = self.mean_size * self.exposures(time, delivery)[0, -1]
            spikes = eqx.tree_at(lambda spikes: spikes.mean_size, self, faded)
        return option_with_jumps(
            forward + self.shift,
            strike + self.shift,
            self.spread_variance(time, delivery),
            sign,
            lambda power: spikes.cumulant(time, power),
        )

    def _jumps_valid(self) -> Bool[Array, ""]:
        return (
            (self.intensity >= 0)
            & (self.intensity <= MAX_INTENSITY)
            & (self.mean_size >= 0)
            & (self.mean_size < 1)
            & (self.decay >= 0)
            & jnp.isfinite(self.decay)
        )

    def is_valid(self) -> Bool[Array, ""]:
        return self.model.is_valid() & self._jumps_valid()
