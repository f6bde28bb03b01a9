"""The forward curve that a holder believes in, as spot prices and curves come in one by one."""

import numpy as np
from jaxtyping import Bool, Float

from jaxswing.market.timeline import SECOND
from jaxswing.risk.deliveries import Motion, PerDelivery


class Belief:
    """Each forward is the model's mean price for its delivery, given the prices seen so far.

    One price does not fix several factors, so a Kalman filter keeps what is unknown of them. It
    treats spikes as Gaussian noise of the same variance.
    """

    def __init__(self, motion: Motion, prices: PerDelivery):
        self.motion, self.prices, self.now = motion, prices.copy(), 0.0
        self.is_open = np.ones(len(prices), bool)  # until the delivery's spot price is seen
        self.unknown: Float[np.ndarray, "dim dim"] = np.zeros_like(motion.noise)

    def wait_until(self, time: float) -> None:
        decay = np.exp(-self.motion.speeds * (time - self.now))
        self.unknown = self.unknown * np.outer(decay, decay) + self.motion.covariance(
            time - self.now
        )
        self.now = time

    def see_spot(self, delivery: int, price: float) -> None:
        exposures, shift = self.motion.exposures(self.now), self.motion.shift
        with_spot = self.unknown @ exposures[delivery]
        if (variance := exposures[delivery] @ with_spot) > 0:
            surprise = np.log((price + shift) / (self.prices[delivery] + shift)) + variance / 2
            slopes = exposures @ with_spot / variance
            growth = np.exp(slopes * surprise - slopes**2 * variance / 2)
            self.prices = np.where(
                self.is_open, (self.prices + shift) * growth - shift, self.prices
            )
            self.unknown = self.unknown - np.outer(with_spot, with_spot) / variance
        self.prices[delivery], self.is_open[delivery] = price, False

    def see_curve(self, prices: PerDelivery, factors: Bool[np.ndarray, " dim"]) -> None:
        """NaN is no price. The curve leaves nothing unknown of these factors."""
        self.prices = np.where(self.is_ahead & ~np.isnan(prices), prices, self.prices)
        self.unknown = self.unknown * np.outer(~factors, ~factors)

    @property
    def is_ahead(self) -> Bool[np.ndarray, " deliveries"]:
        return self.motion.times > self.now + SECOND
