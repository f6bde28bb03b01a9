"""What a store's quantities earn: gas injected, withdrawn and held, and that left at the end."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxswing.contracts.cash import AbstractTariff, Cash, Payoffs, PerDate, PerQuantity
from jaxswing.shapes import AnyArray


class StoreTariff(AbstractTariff):
    BY_DATE: ClassVar[dict[str, float | None]] = {
        **dict.fromkeys(["injection_cost", "withdrawal_cost", "injection_fuel", "withdrawal_fuel"]),
        "holding_cost": 0.0,
        "keep": 1.0,
    }
    HAS_STRIKE: ClassVar[bool] = False

    injection_cost: AnyArray
    withdrawal_cost: AnyArray
    injection_fuel: AnyArray
    withdrawal_fuel: AnyArray
    holding_cost: AnyArray
    closing_price: AnyArray
    keep: AnyArray  # 1 − loss
    opening: AnyArray
    is_concave: bool = eqx.field(static=True)  # whether the induction takes it to be

    @property
    def sign(self) -> float:
        return -1.0

    def prices(self, payoffs: Payoffs, discount: PerDate, cash: Cash) -> PerQuantity:
        spot, paid = payoffs.net, -discount[:, None]
        injected = paid * (spot * (1 + self.injection_fuel)[:, None] + self.injection_cost[:, None])
        withdrawn = paid * (
            self.withdrawal_cost[:, None] - spot * (1 - self.withdrawal_fuel)[:, None]
        )
        moves = injected, withdrawn, paid * self.holding_cost[:, None]
        return PerQuantity(moves, (), (-paid * self.closing_price,))

    def for_induction(self, prices: PerQuantity, cash: Cash) -> tuple[PerQuantity, AnyArray]:
        """The inventory is linear in the moves, so what it earns later goes with each move."""
        (injected, withdrawn, held), (closing,) = prices.moves, prices.closing

        def back(later: Array, date: tuple[Array, Array]) -> tuple[Array, Array]:
            return (later + date[0]) * date[1], later + date[0]

        dates = held[:, 0], self.keep
        first, kept = jax.lax.scan(back, closing[cash.last, 0], dates, reverse=True)
        moves = injected + kept[:, None], withdrawn - kept[:, None]
        return PerQuantity(moves), self.opening * first

    def is_valid(self) -> Bool[Array, " dates"]:
        fuel = jnp.stack([self.injection_fuel, self.withdrawal_fuel])
        valid = jnp.all((fuel >= 0) & (fuel < 1))
        # A round trip that pays would break the concavity.
        return (
            valid & (self.injection_cost + self.withdrawal_cost >= 0) if self.is_concave else valid
        )
