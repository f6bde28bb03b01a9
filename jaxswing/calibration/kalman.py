"""The exact likelihood of a weighted sum of Gaussian factors, seen at any times."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxswing.calibration.least_squares import Coordinates, Linearised
from jaxswing.calibration.parameters import Point
from jaxswing.numerics import matmul

Series = Float[Array, " observations"]
Design = Float[Array, "observations terms"]
Scores = tuple[Float[Array, ""], Float[Array, " errors"], Float[Array, "errors parameters"]]


class Steps(NamedTuple):
    """How the factors move up to each observation, and their weights in it."""

    decays: Float[Array, "observations factors"]
    noises: Float[Array, "observations factors factors"]
    weights: Float[Array, "observations factors"]


def filtered(
    seen: Series, steps: Steps, first: Float[Array, "factors factors"]
) -> tuple[Series, Series]:
    """Each observation less its forecast from the earlier ones, and the log of that one's variance.

    The factors start with a mean of 0 and the covariance `first`.
    """

    def observe(belief: tuple[Array, Array], now: tuple[Array, Steps]) -> tuple[tuple, tuple]:
        decay, noise, weight = now[1]
        mean, covariance = belief[0] * decay, belief[1] * jnp.outer(decay, decay) + noise
        with_sum = (covariance * weight[None]).sum(axis=1)
        surprise, variance = now[0] - (weight * mean).sum(), (weight * with_sum).sum()
        gain = with_sum / variance
        belief = mean + gain * surprise, covariance - jnp.outer(gain, with_sum)
        return belief, (surprise, jnp.log(variance))

    return jax.lax.scan(observe, (jnp.zeros_like(first[0]), first), (seen, steps))[1]


def surprises(point: Point, logs: Series, gaps: Series, design: Design) -> tuple[Series, Series]:
    """`filtered`, for independent factors that start in their stationary law.

    `point` holds log σ and log α for each factor, then the coefficients of the seasonal level.
    `gaps` are the years since the previous price.
    """
    split = len(point) - design.shape[1]
    sigma, alpha = jnp.exp(point[:split]).reshape(2, -1)
    stationary = sigma**2 / (2 * alpha)
    decays = jnp.exp(-jnp.outer(gaps, alpha))
    noises = -stationary[None] * jnp.expm1(-2 * jnp.outer(gaps, alpha))
    steps = Steps(decays, jax.vmap(jnp.diag)(noises), jnp.ones_like(decays))
    return filtered(logs - matmul(design, point[split:]), steps, jnp.diag(stationary))


def linearised(point: Coordinates, logs: Series, gaps: Series, design: Design) -> Linearised:
    """`scores` for the parameters of `surprises`."""
    return on_host(_scoring(point.astype(logs.dtype), logs, gaps, design))


def on_host(found: Scores) -> Linearised:
    return Linearised(float(found[0]), *(np.asarray(x, float) for x in found[1:]))


@jax.jit
def _scoring(point: Point, logs: Series, gaps: Series, design: Design) -> Scores:
    return scores(lambda point: surprises(point, logs, gaps, design), point, logs)


def scores(
    surprises_at: Callable[[Point], tuple[Series, Series]], point: Point, logs: Series
) -> Scores:
    """Minus the log likelihood, up to a constant, in the form of a least-squares problem.

    JᵀJ is the Fisher information and Jᵀe the gradient, so the optimiser's steps are Fisher
    scoring. The first half of the errors are the standardised surprises.
    """
    slopes, (surprise, log_variance) = jax.jacfwd(
        lambda point: (surprises_at(point),) * 2, has_aux=True
    )(point)
    scale = jnp.exp(-log_variance / 2)
    standard = surprise * scale
    return (
        # Measuring variances against a typical one keeps the sum small, which float32 needs.
        (standard**2 + log_variance - jnp.log(typical_variance(logs))).sum() / 2,
        jnp.concatenate([standard, (1 - standard**2) / 2**0.5]),
        jnp.concatenate([slopes[0] * scale[:, None], slopes[1] / 2**0.5]),
    )


def typical_variance(logs: Series) -> Float[Array, ""]:
    return jnp.mean((logs[1:] - logs[:-1]) ** 2)
