"""The state that goes with a spot price, read off some paths, for a model that has no factors."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxswing.engine.dynamics import PerState
from jaxswing.models.base import States
from jaxswing.pricing.payoffs import Paths
from jaxswing.pricing.scenarios import Observer

BINS, MOST_PATHS = 64, 4_096
# A price fixes the state if reading it off misses by less than this share of the state's spread.
EXACT_SHARE = 0.03


class Likely(NamedTuple):
    """Rising prices, and the mean state at each. The methods are for one date."""

    spots: Float[Array, "dates knots"]
    states: Float[Array, "dates knots dim"]
    is_exact: Bool[Array, " dates"]

    @staticmethod
    def of(observer: Observer, paths: Paths) -> "Likely":
        def one_date(date: tuple[Array, ...]) -> Likely:
            time, forward, states = date
            spots = observer.model.payoff(time, states, forward, jnp.zeros_like(forward))
            both = jnp.column_stack([spots, states])[jnp.argsort(spots)]
            bins = min(BINS, len(both))
            means = both[: len(both) // bins * bins].reshape(bins, -1, both.shape[1]).mean(axis=1)
            knots = jnp.concatenate([both[:1], means, both[-1:]])
            found = Likely(knots[:, 0], knots[:, 1:], jnp.ones((), bool))
            misses = jnp.abs(found.at(spots) - states).mean(axis=0)
            rounding = 1e3 * float(jnp.finfo(spots.dtype).eps) * jnp.abs(states[0])
            return found._replace(
                is_exact=jnp.all(misses <= EXACT_SHARE * states.std(0) + rounding)
            )

        return jax.lax.map(one_date, (observer.cash.times, observer.forward, paths[:, :MOST_PATHS]))

    def at(self, spot: PerState) -> States:
        """Past the prices of the paths, the state stays at its last."""
        return jax.vmap(lambda row: jnp.interp(spot, self.spots, row), 1, 1)(self.states)

    def price(self, score: PerState) -> PerState:
        """Prices of either sign, which at a score of ±8 lie far beyond those of the paths."""
        middle = self.spots[len(self.spots) // 2]
        spread = jnp.maximum(self.spots[-1] - self.spots[0], jnp.abs(middle))
        return middle + jnp.where(spread > 0, spread, 1.0) * jnp.sinh(score / 2) / 4
