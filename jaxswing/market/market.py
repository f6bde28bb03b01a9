"""Forward prices and interest rates on the valuation date."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxswing.checks import floats, require_per_date
from jaxswing.errors import InputError
from jaxswing.market.calendar import is_dated
from jaxswing.market.curve import ForwardCurve
from jaxswing.market.discount import DiscountCurve


class Market(eqx.Module):
    """The forward price of each delivery, and the value today of a later payment.

    Args:
        forward: one price, one price per date of the contract, or a `ForwardCurve`.
        rate: a continuously compounded rate (0.04 is 4% a year), or a `DiscountCurve`.
    """

    forward: Float[Array, "..."] | ForwardCurve
    rate: Float[Array, ""] | DiscountCurve

    def __init__(self, forward: Any, rate: Any = 0.0):
        if isinstance(forward, dict) or is_dated(getattr(forward, "index", None)):
            raise InputError(
                "forward: prices by date or product need a valuation date; "
                "pass ForwardCurve(quotes, valuation_date)"
            )
        self.forward = forward if isinstance(forward, ForwardCurve) else floats("forward", forward)
        self.rate = rate if isinstance(rate, DiscountCurve) else floats("rate", rate, max_ndim=0)

    def forwards(self, times: Float[Array, " dates"]) -> Float[Array, " dates"]:
        """The forward price for delivery at each time."""
        if isinstance(self.forward, ForwardCurve):
            return self.forward.at(times)
        return jnp.broadcast_to(self.forward, times.shape)

    def discounts(self, times: Float[Array, "..."]) -> Float[Array, "..."]:
        """The value today of 1 paid at each time."""
        rate = self.rate.zero_rates(times) if isinstance(self.rate, DiscountCurve) else self.rate
        return jnp.exp(-rate * times)

    def check(self, times: Float[Array, " dates"], valuation_date: np.datetime64 | None) -> None:
        """Raise unless the market has a price for each time, counted from the same date."""
        origins = {"the contract": valuation_date}
        if isinstance(self.forward, ForwardCurve):
            origins["the forward curve"] = self.forward.valuation_date
        if isinstance(self.rate, DiscountCurve):
            origins["the discount curve"] = self.rate.calendar.valuation_date
        known = [(owner, date) for owner, date in origins.items() if date is not None]
        for owner, date in known[1:]:
            if date != known[0][1]:
                raise InputError(
                    f"valuation_date: {known[0][0]} has {known[0][1]}, but {owner} has {date}"
                )
        if isinstance(self.forward, ForwardCurve):
            self.forward.check_covers(times)
        else:
            require_per_date("forward", self.forward, len(times))
