"""Past prices, as a user gives them."""

from collections.abc import Mapping, Sized
from contextlib import suppress
from typing import cast

import numpy as np
from jaxtyping import Float, Shaped

from jaxswing.aliases import PriceHistory
from jaxswing.checks import host_floats
from jaxswing.errors import InputError, TooLargeError
from jaxswing.market.calendar import as_dates, is_dated

MAX_PRICES = 1_000_000


def read_prices(
    field: str, history: PriceHistory
) -> tuple[Shaped[np.ndarray, " count"], Float[np.ndarray, " count"]]:
    """The increasing dates or times that have a price, and those prices. NaN is no price."""
    if hasattr(history, "items"):
        items = list(cast(Mapping[object, float], history).items())
        when, given = [key for key, _ in items], [price for _, price in items]
    elif isinstance(history, tuple | list) and len(history) in (2, 3):
        when, given = cast(tuple[list[object], list[float]], history[:2])
    else:
        raise InputError(
            f"{field}: expected (dates, prices), prices by date, or what read_history returns, "
            f"got {history!r:.80}"
        )
    if isinstance(given, Sized) and getattr(given, "ndim", None) != 0 and len(given) > MAX_PRICES:
        raise TooLargeError(f"{field}: the limit is {MAX_PRICES:,} prices, got {len(given):,}")
    dated, prices = is_dated(when), None
    times = as_dates(field, when) if dated else host_floats(field, when)
    if dated and (times == times.astype("datetime64[D]")).all():
        times = times.astype("datetime64[D]")
    with suppress(TypeError, ValueError):
        prices = np.asarray(given).astype(float, casting="same_kind")
    if prices is None or times.ndim != 1 or prices.shape != times.shape or np.isinf(prices).any():
        raise InputError(f"{field}: expected a finite number for each of its {times.size} dates")
    if (falls := np.flatnonzero(times[1:] <= times[:-1])).size:
        raise InputError(
            f"{field}: the dates must increase, but {times[falls[0]]} is followed by "
            f"{times[falls[0] + 1]}"
        )
    if np.isnan(prices).all():
        raise InputError(f"{field}: it has no prices")
    return times[~np.isnan(prices)], prices[~np.isnan(prices)]
