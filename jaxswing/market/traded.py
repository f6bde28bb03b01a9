"""Traded products by name, and when each delivers."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Shaped

from jaxswing.errors import InputError, TooLargeError
from jaxswing.market import calendar
from jaxswing.market.curve import ForwardCurve
from jaxswing.market.intraday import Interval
from jaxswing.market.loads import Block, Load
from jaxswing.market.market import Curve
from jaxswing.market.products import read_products
from jaxswing.market.timeline import Calendar

MAX_PRODUCTS = 500
HOUR = np.timedelta64(3_600, "s")

Moments = Shaped[np.ndarray, " count"]


class Traded(NamedTuple):
    """A product that delivers the same volume on each of its days or hours."""

    name: str
    moments: Moments  # those after valuation

    @staticmethod
    def read(
        field: str, names: Sequence[str], curve: Curve, clock: Calendar, by_hour: bool
    ) -> list["Traded"]:
        """`clock` has the valuation date, and when days start. Peak hours are the curve's."""
        names = list(names) if np.iterable(names) and not isinstance(names, str) else [str(names)]
        if not all(isinstance(name, str) for name in names):
            raise InputError(
                f"{field}: expected names such as ['Nov-26', 'Q1-27'], got {names!r:.80}"
            )
        if len(names) > MAX_PRODUCTS:
            raise TooLargeError(f"{field}: the limit is {MAX_PRODUCTS}, got {len(names):,}")
        assert clock.valuation_date is not None
        today, found = clock.valuation_date.astype("datetime64[D]").item(), []
        try:
            products = read_products(names, today, None)
        except InputError as error:
            cause = (
                str(error)
                .removeprefix("quotes: ")
                .removesuffix(", and a curve takes one price for each")
            )
            raise InputError(f"{field}: {cause}") from None
        for product, name in products.items():
            if isinstance(product, Interval):
                raise InputError(f"{field}: {name!r} is an hour; name a day or a longer product")
            moments = calendar.schedule(product.start, product.end)
            if by_hour:
                moments = hours_of(moments, clock)
            if isinstance(product, Block):
                is_peak = _are_peak(field, name, moments, curve, by_hour)
                moments = moments[is_peak == (product.load == Load.PEAK)]
            if not (moments := moments[moments > clock.valuation_date]).size:
                raise InputError(f"{field}: {name!r} delivers nothing after {clock.valuation_date}")
            found.append(Traded(name, moments))
        return found

    def forwards(self, field: str, curve: Curve) -> Float[np.ndarray, " count"]:
        if not isinstance(curve, ForwardCurve):
            if curve is None or np.ndim(curve):
                raise InputError(
                    f"{field}: their prices need a ForwardCurve in the market, or one price"
                )
            return np.full(len(self.moments), float(curve))
        try:
            return np.asarray(curve.on(self.moments), float)
        except InputError as error:
            raise InputError(
                f"{field}: for {self.name!r}, {str(error).partition(': ')[2]}"
            ) from None


def hours_of(days: Moments, clock: Calendar) -> Moments:
    """24 for each day. The hour that a change of the clocks adds or takes away is left out."""
    starts = days.astype("datetime64[s]") + calendar.since_midnight(clock.day_start)
    return (starts[:, None] + HOUR * np.arange(24)).ravel()


def _are_peak(
    field: str, name: str, hours: Moments, curve: Curve, by_hour: bool
) -> Bool[np.ndarray, " count"]:
    if not by_hour:
        raise InputError(f"{field}: {name!r} delivers by the hour, and the contracts by the day")
    found = curve.are_peak(hours) if isinstance(curve, ForwardCurve) else None
    if found is None:
        raise InputError(f"{field}: {name!r} needs a forward curve that has peak hours")
    return found
