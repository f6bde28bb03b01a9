"""The terms of a store whose moves depend on its inventory, or whose value need not be concave."""

import dataclasses

import numpy as np
from jaxtyping import Float

from jaxswing.contracts.lattice import PerDate
from jaxswing.contracts.volumes.bounds import Volumes


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Site(Volumes):
    """Each rate is a broken line through (knots, rates), and a repeated knot is a step."""

    knots: Float[np.ndarray, "dates 2 points"]  # for injection, and for withdrawal
    rates: Float[np.ndarray, "dates 2 points"]
    keep: PerDate  # 1 − loss
    reach: Float[np.ndarray, "2 dates+1"]  # the inventories that the terms so far allow
    max_injected: float

    @property
    def is_capped(self) -> bool:
        """Whether `max_injected` can bind."""
        return bool(self.max_injected < np.maximum(self.high, 0).sum() - self.tolerance)
