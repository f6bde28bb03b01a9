"""The terms of a store whose moves depend on its inventory, or whose value need not be concave."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Float

from jaxswing.contracts.lattice import PerDate
from jaxswing.contracts.volumes.bounds import Blocks, Period, Volumes, binding_periods, layers


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class StoreLimits(Volumes):
    """Each rate is a broken line through (knots, rates), and a repeated knot is a step."""

    knots: Float[np.ndarray, "dates 2 points"]  # for injection, and for withdrawal
    rates: Float[np.ndarray, "dates 2 points"]
    keep: PerDate  # 1 − loss
    reach: Float[np.ndarray, "2 dates+1"]  # the inventories that the terms so far allow
    # Bounds on what each period injects from valuation on. So a period that opened before then has
    # a `low` below 0, by what it had injected.
    caps: tuple[Period, ...]

    @functools.cached_property
    def injections(self) -> Volumes:
        """The bounds on what is injected, with only the caps that can bind."""
        every = injections(np.maximum(self.high, 0), self.caps)
        return dataclasses.replace(every, periods=binding_periods(every))

    @functools.cached_property
    def cycles(self) -> list[Blocks]:
        """For each depth of caps, the runs of dates and the most that each can inject."""
        return layers(self.injections)[1:]

    @property
    def renews(self) -> bool:
        """Whether some cap that can bind starts after the first date."""
        return any(cap.first for cap in self.injections.periods)


def injections(rates: PerDate, caps: tuple[Period, ...]) -> Volumes:
    free = np.full(len(rates), np.inf)
    return Volumes(np.zeros(len(rates)), rates, -free, free, periods=caps)
