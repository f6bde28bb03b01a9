"""European options on the average of daily forwards, and their Black volatilities.

At expiry τ the forward for day T has moved by exp(Σ σᵢ e^(−αᵢ(T − τ)) Xᵢ(τ)), so an average over
days is a sum of lognormals. Exercise is decided on the one Gaussian variable that drives the
average to first order, and the payoff under that rule is integrated exactly (Curran's lower
bound). That is exact for one factor and for one day; docs/calibration.md measures the rest.

A spike at expiry moves the average by the mean share of it that is left on the days of delivery.
That too is exact for one day.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from jaxswing.models.base import AbstractFactorModel, Scalar
from jaxswing.models.black import black
from jaxswing.models.spikes import Spikes
from jaxswing.models.spikes_fourier import option_with_jumps
from jaxswing.numerics import matmul

# Implied standard deviations are sought in this range.
DEVIATIONS = (1e-7, 12.0)
NEWTON_STEPS = 8
FAR = 35.0  # standard deviations beyond which the normal law has no mass in any precision

PerDay = Float[Array, "*options days"]
PerOption = Float[Array, "*options"]


class ForwardOptions(eqx.Module):
    """Options, padded to the same number of delivery days."""

    expiry: PerOption
    strike: PerOption
    displacement: PerOption  # added to the forward and the strike in Black's formula
    days: PerDay
    shares: PerDay  # of each day in the average; 0 for padding
    forwards: PerDay

    @property
    def forward(self) -> PerOption:
        return (self.shares * self.forwards).sum(axis=-1)

    @property
    def sign(self) -> PerOption:
        """The side that is out of the money. Its value is all time value, so no digit is lost."""
        return jnp.where(self.strike >= self.forward, 1.0, -1.0).astype(self.strike.dtype)

    def evaluate(self, model: AbstractFactorModel) -> PerOption:
        """The implied volatility of each option under the model."""
        values, rough = jax.vmap(_time_value, (None, 0))(model, self)
        # Far out of the money the value underflows, and would hide which way to move.
        floats = jnp.finfo(values.dtype)
        noise = 30 * floats.eps * jnp.abs(self.strike) if isinstance(model, Spikes) else 0.0
        vanishes = values < noise + floats.tiny**0.5
        implied = self.implied(jnp.where(vanishes, self.black(jnp.ones_like(values))[0], values))
        return jnp.where(vanishes, rough / jnp.sqrt(self.expiry), implied)

    def black(self, volatility: PerOption) -> tuple[PerOption, PerOption]:
        """The time value before discounting, and its derivative in the volatility."""
        forward, strike = self.forward + self.displacement, self.strike + self.displacement
        deviation = volatility * jnp.sqrt(self.expiry)
        d1 = jnp.log(forward / strike) / deviation + deviation / 2
        vega = forward * jnp.sqrt(self.expiry / (2 * jnp.pi)) * jnp.exp(-(d1**2) / 2)
        return black(forward, strike, deviation**2, self.sign), vega

    def implied(self, time_value: PerOption) -> PerOption:
        """The inverse of `black`, with its exact first derivative in `time_value`."""
        target = jax.lax.stop_gradient(time_value)

        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = jnp.sqrt(ends[0] * ends[1])
            short = self.black(middle)[0] < target
            return jnp.where(short, middle, ends[0]), jnp.where(short, ends[1], middle)

        ends = tuple(deviation / jnp.sqrt(self.expiry) for deviation in DEVIATIONS)
        volatility = jax.lax.fori_loop(0, jnp.finfo(target.dtype).nmant + 6, halve, ends)[1]
        return volatility + (time_value - target) / self.black(volatility)[1]


def _time_value(model: AbstractFactorModel, option: ForwardOptions) -> tuple[Scalar, Scalar]:
    """One option's time value, and the standard deviation of the average's log to first order."""
    lags = jnp.maximum(option.days - option.expiry, 0.0)
    factors = model.diffusion
    loadings = jax.vmap(model.loadings)(option.days)[:, 0] * jax.vmap(factors.decay)(lags)
    amounts = option.shares * (option.forwards + model.shift)
    driver = matmul(amounts, loadings) / amounts.sum()
    covariances = matmul(factors.covariance(option.expiry), driver)
    deviation = jnp.sqrt(jnp.maximum(matmul(driver, covariances), DEVIATIONS[0] ** 2))
    slopes = matmul(loadings, covariances) / deviation
    strike = option.strike + model.shift
    value = _conditional_value(amounts, slopes, deviation, strike, option.sign)
    if isinstance(model, Spikes):
        left = matmul(amounts, jnp.exp(-model.decay * lags)) / amounts.sum()
        terms = amounts.sum(), strike, deviation**2, option.sign
        with_jumps = option_with_jumps(
            *terms, lambda power: model.cumulant(option.expiry, left * power)
        )
        value += with_jumps - black(*terms)
    return value, deviation * amounts.sum() / (option.forward + option.displacement)


def _conditional_value(
    amounts: PerDay, slopes: PerDay, deviation: Scalar, strike: Scalar, sign: Scalar
) -> Scalar:
    """E max(sign · (Σ amount · exp(slope · Z − slope² / 2) − strike), 0) for a normal Z."""
    # The value is stationary in the exercise boundary, so the boundary needs no derivative.
    boundary = _boundary(*jax.lax.stop_gradient((amounts, slopes, deviation, strike)))
    received = (amounts * ndtr(sign * (slopes - boundary))).sum()
    return sign * (received - strike * ndtr(-sign * boundary))


def _boundary(amounts: PerDay, slopes: PerDay, deviation: Scalar, strike: Scalar) -> Scalar:
    """The Z at which the sum meets the strike. The sum's log is convex, so Newton's steps work."""
    logs = jnp.log(amounts / strike) - slopes**2 / 2

    def improve(_: Array, z: Scalar) -> Scalar:
        terms = logs + slopes * z
        slope = jnp.maximum((jax.nn.softmax(terms) * slopes).sum(), deviation / 100)
        return jnp.clip(z - jax.nn.logsumexp(terms) / slope, -FAR, FAR)

    return jax.lax.fori_loop(0, NEWTON_STEPS, improve, jnp.zeros_like(strike))
