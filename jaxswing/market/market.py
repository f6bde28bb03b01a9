"""Forward prices and interest rates on the valuation date."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxswing.aliases import Number, Numbers
from jaxswing.checks import floats, host_floats, is_traced, on_device, require_per_date
from jaxswing.errors import InputError
from jaxswing.market.calendar import is_dated
from jaxswing.market.curve import ForwardCurve
from jaxswing.market.discount import DiscountCurve, Pillars, as_times
from jaxswing.market.timeline import Calendar
from jaxswing.shapes import AnyArray, folded, namespace

Rate = Float[Array, ""] | Pillars
Curve = Float[Array, "..."] | ForwardCurve | None  # a field of a `Market` that has forwards


class Prices(NamedTuple):
    """A market on a contract's dates. It has no calendar, so every day's has the same form."""

    forward: AnyArray  # one for each date
    rate: Rate


class Deltas(NamedTuple):
    """Derivatives in the prices that a field of a `Market` has at some times."""

    field: str
    times: AnyArray
    deltas: AnyArray


def discounts(rate: Rate, times: Float[Array, "..."]) -> Float[Array, "..."]:
    """The value today of 1 paid at each time."""
    return jnp.exp(-(rate.zero_rates(times) if isinstance(rate, Pillars) else rate) * times)


class Market(eqx.Module):
    """The forward price of each delivery, and the value today of a later payment.

    Args:
        forward: one price, one price per date of the contract, or a `ForwardCurve`.
        rate: a continuously compounded rate (0.04 is 4% a year), or a `DiscountCurve`.
        index: the forward of the second commodity that a `Fixing` observes with `of="index"`, such
            as oil: one price, or a `ForwardCurve`.
    """

    forward: Float[Array, "..."] | ForwardCurve
    rate: Float[Array, ""] | DiscountCurve
    index: Float[Array, ""] | ForwardCurve | None

    def __init__(
        self,
        forward: Numbers | ForwardCurve,
        rate: Number | DiscountCurve = 0.0,
        *,
        index: Number | ForwardCurve | None = None,
    ):
        self.forward = _curve("forward", forward, max_ndim=1)
        self.rate = rate if isinstance(rate, DiscountCurve) else floats("rate", rate, max_ndim=0)
        self.index = None if index is None else _curve("index", index, max_ndim=0)

    def forwards(self, times: Float[Array, " dates"]) -> Float[Array, " dates"]:
        """The forward price for delivery at each time."""
        if isinstance(self.forward, ForwardCurve):
            return self.forward.at(times)
        shape = np.shape(times if is_traced(times) else host_floats("times", times, infinite=True))
        if self.forward.ndim and (self.forward.size > 1 or not shape):
            require_per_date("forward", self.forward, shape[-1] if shape else 0)
        return on_device(namespace(self.forward).broadcast_to(self.forward, shape))

    def discounts(self, times: Float[Array, "..."]) -> Float[Array, "..."]:
        """The value today of 1 paid at each time."""
        return discounts(self._rate, as_times(times))

    def resolve(self, times: Float[Array, " dates"], calendar: Calendar) -> Prices:
        """The prices for a contract's dates. Raises unless there is one for each."""
        self._require_same_origin(calendar.valuation_date)
        if not isinstance(self.forward, ForwardCurve):
            require_per_date("forward", self.forward, len(times))
            return Prices(
                namespace(self.forward).broadcast_to(self.forward, times.shape), self._rate
            )
        self.forward.check_day_start(calendar)
        self.forward.check_covers(times)
        return Prices(self.forward.at(times), self._rate)

    def observed(
        self, field: str, times: Float[np.ndarray, " points"], calendar: Calendar
    ) -> AnyArray:
        """From `forward` or `index`, the prices of deliveries that are no dates of the contract."""
        curve = getattr(self, field)
        if not len(times):
            return np.zeros(0)
        if curve is None:
            raise InputError(
                "index: missing; the strike observes a second commodity, so the market needs its "
                "forward curve"
            )
        if isinstance(curve, ForwardCurve):
            try:
                curve.check_covers(times)
            except InputError as error:
                cause = str(error).partition(": ")[2]
                raise InputError(f"{field}: for the strike's observations, {cause}") from None
            return curve.at(times)
        if curve.ndim:
            raise InputError(
                f"forward: the strike observes the spot price on {calendar.moment(times[0])}, "
                "which is no date of the contract; give a ForwardCurve, or one price"
            )
        return namespace(curve).broadcast_to(curve, times.shape)

    def pulled_back(self, deltas: list[Deltas], rate: Rate) -> tuple["Market", AnyArray]:
        """Derivatives in the resolved prices as a `Market` of them, and that in a parallel rate."""

        def by_quote(field: str) -> list[AnyArray]:
            if (curve := getattr(self, field)) is None:
                return []
            parts = [_by_quote(curve, *x[1:]) for x in deltas if x.field == field and len(x.times)]
            return [sum(parts, _zeros_like(jax.tree.leaves(curve)[0]))]

        leaves = by_quote("forward")
        if isinstance(rate, Pillars):
            assert isinstance(self.rate, DiscountCurve)
            leaves += [folded(slope, len(self.rate.times)) for slope in rate]
        else:
            leaves.append(rate)
        market = jax.tree.unflatten(jax.tree.structure(self), leaves + by_quote("index"))
        return market, leaves[-1].sum()

    @property
    def _rate(self) -> Rate:
        return self.rate.pillars if isinstance(self.rate, DiscountCurve) else self.rate

    def _require_same_origin(self, valuation_date: np.datetime64 | None) -> None:
        origins = {"the contract": valuation_date}
        if isinstance(self.forward, ForwardCurve):
            origins["the forward curve"] = self.forward.valuation_date
        if isinstance(self.index, ForwardCurve):
            origins["the index's curve"] = self.index.valuation_date
        if isinstance(self.rate, DiscountCurve):
            origins["the discount curve"] = self.rate.calendar.valuation_date
        known = [(owner, date) for owner, date in origins.items() if date is not None]
        for owner, date in known[1:]:
            if date != known[0][1]:
                raise InputError(
                    f"valuation_date: {known[0][0]} has {known[0][1]}, but {owner} has {date}"
                )


def _curve(
    field: str, prices: Numbers | ForwardCurve, max_ndim: int
) -> Float[Array, "..."] | ForwardCurve:
    if isinstance(prices, ForwardCurve):
        return prices
    if isinstance(prices, dict) or is_dated(getattr(prices, "index", None)):
        raise InputError(
            f"{field}: prices by date or product need a valuation date; "
            "pass ForwardCurve(quotes, valuation_date)"
        )
    return floats(field, prices, max_ndim=max_ndim)


def _by_quote(
    curve: Float[Array, "..."] | ForwardCurve, times: AnyArray, deltas: AnyArray
) -> AnyArray:
    if not isinstance(curve, ForwardCurve):
        return deltas if curve.ndim else deltas.sum()
    if is_traced((times, deltas)):
        return jax.vjp(lambda c: c.at(times), curve)[1](deltas)[0].quotes
    return curve.quote_deltas(np.asarray(times), np.asarray(deltas))


def _zeros_like(values: AnyArray) -> Float[np.ndarray, "..."]:
    return np.zeros(values.shape, values.dtype)
