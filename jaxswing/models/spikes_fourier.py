"""European options on a lognormal price times independent jumps.

E min(S, K) = K/(2πi) ∫ E (S/K)^θ / (θ(1 − θ)) dθ, along a line through θ = ½. With little Gaussian
variance the integrand oscillates there and hardly decays. All its singularities are real, so the
line can bend into a hyperbola, towards the side on which (S/K)^θ decays. The trapezoidal rule
then converges geometrically, whatever the variance.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Inexact

from jaxswing.models.base import Scalar
from jaxswing.models.black import black

# The Gaussian term decays for bends up to π/4. Half of that leaves the most room on both sides.
BEND = np.pi / 8
RADIUS = 0.7
STEP, POINTS = 0.1, 200

Cumulant = Callable[[Inexact[Array, "..."] | float], Inexact[Array, "..."]]


def option_with_jumps(
    forward: Scalar, strike: Scalar, variance: Scalar, sign: Scalar, cumulant: Cumulant
) -> Scalar:
    """E max(sign·(S − K), 0) for S = forward · exp(X + Y) / E exp(X + Y).

    X is normal with this variance, and `cumulant(θ)` is log E exp(θY), for Y ≥ 0.
    """
    positive = strike > 0
    moneyness = jnp.log(forward / jnp.where(positive, strike, forward)) - variance / 2
    # Calls and puts gain the same from the jumps. As a difference it is exactly 0 without them.
    gain = _capped_mean(moneyness, variance, lambda power: jnp.zeros_like(power)) - _capped_mean(
        moneyness - cumulant(1.0), variance, cumulant
    )
    return black(forward, strike, variance, sign) + jnp.where(positive, strike * gain, 0.0)


def _capped_mean(centre: Scalar, variance: Scalar, cumulant: Cumulant) -> Scalar:
    """E min(exp(centre + X + Y), 1)."""
    dtype = jnp.complex128 if centre.dtype == jnp.float64 else jnp.complex64
    left, right = (jnp.asarray(_contour(bend), dtype) for bend in (BEND, -BEND))
    power, weight = jnp.where(centre > 0, left, right)
    exponent = power * (centre.astype(dtype) + variance.astype(dtype) * power / 2)
    return (weight * jnp.exp(exponent + cumulant(power))).real.sum()


def _contour(bend: float) -> Complex[np.ndarray, "2 points"]:
    """The points of the hyperbola's upper half, and weights that count the lower half too."""
    angle = STEP * (np.arange(POINTS) + 0.5) + 1j * bend
    power = 0.5 + RADIUS * (np.sin(bend) + 1j * np.sinh(angle))
    return np.stack([power, STEP * RADIUS * np.cosh(angle) / (np.pi * power * (1 - power))])
