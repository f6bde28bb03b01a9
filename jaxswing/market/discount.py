"""A discount curve."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxswing.checks import floats, is_traced, require_at_least, require_increasing
from jaxswing.errors import InputError
from jaxswing.market.timeline import Calendar, to_times


class DiscountCurve(eqx.Module):
    """Zero rates at pillars, with a constant forward rate between neighbouring pillars.

    Before the first pillar and after the last, the zero rate stays flat.

    Args:
        times: the pillars, as years from valuation or as dates.
        rates: continuously compounded zero rates, Actual/365. Give these or `factors`.
        factors: discount factors.
        valuation_date: needed when `times` are dates.
    """

    times: Float[Array, " pillars"]
    rates: Float[Array, " pillars"]
    calendar: Calendar = eqx.field(static=True, repr=False)

    def __init__(
        self, times: Any, rates: Any = None, *, factors: Any = None, valuation_date: Any = None
    ):
        self.times, self.calendar = to_times("times", times, valuation_date)
        require_increasing("times", self.times)
        if (rates is None) == (factors is None):
            raise InputError("rates: give either rates or factors")
        field, given = ("rates", rates) if factors is None else ("factors", factors)
        values = floats(field, given, min_ndim=1)
        if values.shape != self.times.shape:
            raise InputError(
                f"{field}: expected one for each of the {self.times.size} times, got {values.size}"
            )
        if factors is not None:
            require_at_least("factors", values, 0.0, strict=True)
            require_at_least("times", self.times, 0.0, strict=True, advice="leave today's 1 out")
            xp = jnp if is_traced((values, self.times)) else np
            values = floats("factors", -xp.log(xp.asarray(values)) / xp.asarray(self.times))
        self.rates = values

    def zero_rates(self, times: Float[Array, "..."]) -> Float[Array, "..."]:
        """The continuously compounded rate from valuation to each time."""
        if self.times.shape == (1,):
            return jnp.broadcast_to(self.rates[0], times.shape)
        inside = jnp.clip(times, self.times[0], self.times[-1])
        accrued = jnp.interp(inside, self.times, self.rates * self.times)
        return jnp.where(inside > 0, accrued / jnp.where(inside > 0, inside, 1.0), self.rates[0])
