"""The functions on which values are regressed, chosen from the paths themselves.

The regressors are turned into uncorrelated coordinates, in the order in which they tell of later
prices. Each is squeezed into (−1, 1), so that no far path can swing a fit. The basis is Chebyshev
polynomials of those, with the highest degrees in the first, and the payoff, which has the tails.
"""

import functools
import math
import operator
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxswing.numerics import matmul

# A coordinate this many standard deviations out is squeezed to 0.71.
WIDTH = 4.0
# What a degree costs in the first coordinate, the second and so on, and in the payoff. The basis
# has every term of the first degree, and then the cheapest.
COSTS, PAYOFF_COST = (1.0, 1.5, 2.2, 3.0), 3.0
MOST_DEGREE = 14
# Later payoffs are averaged with these weights from one date to the next.
HORIZONS = 0.8, 0.97, 1.0
# The weight of their size, which stochastic volatility predicts, against that of their level.
SIZE_WEIGHT = 0.5

Degrees = tuple[int, ...]
Points = Float[Array, "*points"]


class Seen(NamedTuple):
    """What is known on a date, at some points."""

    regressors: Float[Array, "regressors *points"]
    payoff: Points


class Basis(eqx.Module):
    """The arrays have a first axis of dates, or hold one date. The functions are for one date."""

    centre: Float[Array, "dates regressors"]
    rotation: Float[Array, "dates regressors regressors"]  # a row for each coordinate
    payoff: Float[Array, "dates 2"]  # its mean, and the inverse of its spread
    size: int = eqx.field(static=True)

    @staticmethod
    def of(seen: Seen, live: Bool[Array, " dates"], size: int) -> "Basis":
        """The basis for these paths. `seen` has a first axis of dates."""
        surprise = seen.payoff - seen.payoff.mean(axis=1, keepdims=True)

        def back(later: Array, date: tuple[Seen, Array, Array]) -> tuple[Array, tuple]:
            now, surprise, is_live = date
            decay = jnp.asarray(HORIZONS, surprise.dtype)[:, None, None]
            news = jnp.stack([surprise, SIZE_WEIGHT * jnp.abs(surprise), jnp.ones_like(surprise)])
            sums = decay * later + jnp.where(is_live, news, 0.0)[None]
            means = sums[:, :2] / jnp.maximum(sums[:, 2:], 1.0)
            return sums, _coordinates(now, jax.lax.collapse(means, 0, 2))

        none = jnp.zeros((len(HORIZONS), 3, surprise.shape[1]), surprise.dtype)
        centre, rotation, payoff = jax.lax.scan(back, none, (seen, surprise, live), reverse=True)[1]
        return Basis(centre, rotation, payoff, size)

    def on(self, date: Int[Array, ""]) -> Self:
        return jax.tree.map(lambda x: x[date], self)

    def functions(self, seen: Seen) -> list[Points]:
        """Each function at each point. The first is 1."""
        moved = [x - centre for x, centre in zip(seen.regressors, self.centre, strict=True)]
        terms, powers = degrees(len(moved), self.size), []
        for row, most in zip(self.rotation, np.max(terms, axis=0)[:-1], strict=True):
            z = functools.reduce(operator.add, map(operator.mul, row, moved))
            found = [jnp.ones_like(z), z * jax.lax.rsqrt(WIDTH**2 + z * z)]
            while len(found) <= most:
                found.append(2 * found[1] * found[-1] - found[-2])
            powers.append(found)
        one = jnp.ones_like(seen.payoff)
        powers.append([one, (seen.payoff - self.payoff[0]) * self.payoff[1]])
        factors = ([x[n] for x, n in zip(powers, term, strict=True) if n] for term in terms)
        return [functools.reduce(operator.mul, some or [one]) for some in factors]


@functools.cache
def degrees(regressors: int, size: int) -> tuple[Degrees, ...]:
    """For each function, its degree in each coordinate, and then in the payoff."""
    costs = [COSTS[min(k, len(COSTS) - 1)] for k in range(regressors)]
    costs.append(PAYOFF_COST)
    most = [MOST_DEGREE] * regressors + [1]

    def cost(term: Degrees) -> tuple[bool, float, Degrees]:
        return sum(term) > 1, sum(map(operator.mul, costs, term)), term[::-1]

    chosen: list[Degrees] = []
    frontier = {(0,) * len(costs)}
    while frontier and len(chosen) < size:
        chosen.append(term := min(frontier, key=cost))
        frontier.remove(term)
        higher = ((*term[:k], n + 1, *term[k + 1 :]) for k, n in enumerate(term) if n < most[k])
        frontier.update(set(higher) - set(chosen))
    return tuple(chosen)


def _coordinates(seen: Seen, targets: Float[Array, "targets paths"]) -> tuple[Array, ...]:
    """One date's arrays of a `Basis`."""
    count, noise = len(seen.payoff), float(jnp.finfo(targets.dtype).eps) ** 0.5
    centre, inverse = _standard(seen.regressors)
    standard = (seen.regressors - centre[:, None]) * inverse[:, None]
    rotation = jnp.eye(len(centre), dtype=centre.dtype)
    if len(centre) > 1:
        variances, axes = jnp.linalg.eigh(matmul(standard, standard.T) / count)
        varies = variances > noise
        rotation = jnp.where(varies, jax.lax.rsqrt(variances.clip(noise)), 0.0)[:, None] * axes.T
        slopes = matmul(matmul(rotation, standard), targets.T) / count
        telling = matmul(slopes, slopes.T)
        # A coordinate that does not vary goes last, even after those that tell nothing.
        telling /= jnp.trace(telling) + float(jnp.finfo(centre.dtype).tiny)
        telling += jnp.diag(jnp.where(varies, 0.0, -jnp.ones_like(variances)))
        rotation = matmul(jnp.linalg.eigh(telling)[1].T[::-1], rotation)
        spread = _spread(matmul(rotation, standard))
        rotation *= jnp.where(spread > noise, 1 / spread.clip(noise), 0.0)[:, None]
    return centre, rotation * inverse[None], jnp.concatenate(_standard(seen.payoff[None]))


def _standard(rows: Float[Array, "rows paths"]) -> tuple[Array, Array]:
    """Each row's mean, and the inverse of its spread. That is 0 if it differs by rounding alone."""
    centre = rows[:, 0] + (rows - rows[:, :1]).mean(axis=1)
    spread = _spread(rows - centre[:, None])
    varies = spread > 64 * float(jnp.finfo(rows.dtype).eps) * jnp.abs(centre)
    return centre, jnp.where(varies, 1 / jnp.where(varies, spread, 1.0), 0.0)


def _spread(moved: Float[Array, "rows paths"]) -> Float[Array, " rows"]:
    """For a normal law, the standard deviation. Spikes inflate it far less."""
    return math.sqrt(math.pi / 2) * jnp.abs(moved).mean(axis=1)
