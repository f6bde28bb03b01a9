"""What an agreement's quantities earn: each date's volume, and what a year's end settles."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxswing.contracts.cash import AbstractTariff, Cash, Payoffs, PerDate, PerQuantity
from jaxswing.shapes import AnyArray


class AgreementTariff(AbstractTariff):
    """A unit of shortfall pays a share of the year's mean strike, and make-up refunds it."""

    BY_DATE: ClassVar[dict[str, float | None]] = {
        "share": None,
        "year": None,
        "weight": 0.0,
        "earlier": None,
    }

    share: AnyArray
    year: AnyArray  # the number of each date's year
    weight: AnyArray  # of each date's strike in that year's mean
    earlier: AnyArray  # the part of the mean that is due to dates now past
    slots: int = eqx.field(static=True)  # of make-up; the draws on them are counted, and not priced

    def prices(self, payoffs: Payoffs, discount: PerDate, cash: Cash) -> PerQuantity:
        if (strike := payoffs.strike) is None:
            sums = jax.ops.segment_sum(cash.strike * self.weight, self.year, len(self.year))
            strike = (sums[self.year] + self.earlier)[:, None]
        refund, none = (self.share * discount)[:, None] * strike, jnp.zeros_like(discount)[:, None]
        return PerQuantity(
            (payoffs.net * discount[:, None],), (-refund, refund, *[none] * (1 + self.slots))
        )

    def is_valid(self) -> Bool[Array, " dates"]:
        return self.share >= 0
