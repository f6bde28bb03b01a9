"""What a swing's quantities earn: each date's volume, and the total's shortfall and excess."""

from typing import ClassVar

from jaxtyping import Array, Bool

from jaxswing.contracts.cash import AbstractTariff, Cash, Payoffs, PerDate, PerQuantity
from jaxswing.shapes import AnyArray


class SwingTariff(AbstractTariff):
    BY_DATE: ClassVar[dict[str, float | None]] = {"weight": 0.0}

    side: AnyArray  # 1 for a buyer, and −1 for a seller
    shortfall: AnyArray  # the penalties, for each unit outside the targets
    excess: AnyArray
    share: AnyArray  # a shortfall also pays this share of the mean strike, or of the last fixed
    weight: AnyArray  # of each date's strike in that mean

    @property
    def sign(self) -> AnyArray:
        return self.side

    def prices(self, payoffs: Payoffs, discount: PerDate, cash: Cash) -> PerQuantity:
        strike = (self.weight * cash.strike).sum() if payoffs.strike is None else payoffs.strike
        paid = -discount[:, None]
        closing = paid * (self.shortfall + self.share * strike), paid * self.excess
        return PerQuantity((payoffs.net * (self.sign * discount)[:, None],), (), closing)

    def is_valid(self) -> Bool[Array, ""]:
        # A negative penalty would break the concavity that the induction relies on.
        return (self.shortfall >= 0) & (self.excess >= 0) & (self.share >= 0)
