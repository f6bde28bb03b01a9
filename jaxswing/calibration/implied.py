"""Black volatilities of time values.

This runs in NumPy: compiling it into every fit would take longer than running it, and float64
keeps the digits that far strikes need.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

PerOption = Float[np.ndarray, " options"]

# Implied standard deviations are sought in this range.
DEVIATIONS = (1e-7, 12.0)
HALVINGS = 58


class Black(NamedTuple):
    """Options on the side that is out of the money, whose value is all time value."""

    forward: PerOption
    strike: PerOption
    expiry: PerOption

    @property
    def sign(self) -> PerOption:
        return np.where(self.strike >= self.forward, 1.0, -1.0)

    def time_value(self, volatility: PerOption) -> PerOption:
        from scipy.special import ndtr  # Slow to import, and pricing never needs it.

        sign, d1 = self.sign, self._d1(volatility)
        d2 = d1 - volatility * np.sqrt(self.expiry)
        return sign * (self.forward * ndtr(sign * d1) - self.strike * ndtr(sign * d2))

    def vega(self, volatility: PerOption) -> PerOption:
        density = np.exp(-(self._d1(volatility) ** 2) / 2) / np.sqrt(2 * np.pi)
        return self.forward * np.sqrt(self.expiry) * density

    def implied(self, time_value: PerOption) -> PerOption:
        low, high = (deviation / np.sqrt(self.expiry) for deviation in DEVIATIONS)
        for _ in range(HALVINGS):
            middle = np.sqrt(low * high)
            short = self.time_value(middle) < time_value
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return np.where(np.isnan(time_value), np.nan, high)

    def _d1(self, volatility: PerOption) -> PerOption:
        deviation = volatility * np.sqrt(self.expiry)
        return np.log(self.forward / self.strike) / deviation + deviation / 2
