"""A discount curve."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxswing.aliases import Date, Numbers, Times
from jaxswing.checks import floats, host_floats, is_traced, require_at_least, require_increasing
from jaxswing.errors import InputError
from jaxswing.market.timeline import Calendar, to_times
from jaxswing.shapes import lengthened, namespace, padded_count


class Pillars(NamedTuple):
    """A discount curve's numbers. Spare pillars repeat the last."""

    times: Float[Array, " pillars"]
    rates: Float[Array, " pillars"]

    def zero_rates(self, times: Float[Array, "..."]) -> Float[Array, "..."]:
        pillars, rates = jnp.asarray(self.times), jnp.asarray(self.rates)
        left = jnp.searchsorted(pillars[1:-1], times, side="right", method="compare_all")
        between = (times > pillars[0]) & (times < pillars[-1])
        start, stop = pillars[left], pillars[left + 1]
        # The accrued interest is linear in time, and the later pillar sets this share of it.
        share = (times - start) * stop / jnp.where(between, (stop - start) * times, 1.0)
        inside = rates[left] + share * (rates[left + 1] - rates[left])
        return jnp.where(between, inside, jnp.where(times <= pillars[0], rates[0], rates[-1]))


def as_times(times: Numbers) -> Float[Array, "..."]:
    """Years from valuation as an array, checked if they are concrete."""
    if is_traced(times) or isinstance(times, jax.Array):
        return jnp.asarray(times)
    return jnp.asarray(host_floats("times", times, infinite=True))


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
        self,
        times: Times,
        rates: Numbers | None = None,
        *,
        factors: Numbers | None = None,
        valuation_date: Date | None = None,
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
            xp = namespace(values, self.times)
            values = floats("factors", -xp.log(xp.asarray(values)) / xp.asarray(self.times))
        self.rates = values

    def zero_rates(self, times: Float[Array, "..."]) -> Float[Array, "..."]:
        """The continuously compounded rate from valuation to each time."""
        return self.pillars.zero_rates(as_times(times))

    @property
    def pillars(self) -> Pillars:
        """The numbers alone, padded so that curves of different lengths share a program."""
        count = padded_count(self.times.shape[-1], 32)
        return Pillars(lengthened(self.times, count), lengthened(self.rates, count))
