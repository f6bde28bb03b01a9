"""Two days' prices for the same deliveries, and what their moves earn in each traded product."""

import numpy as np
from jaxtyping import Int

from jaxswing.contracts.base import other_deal
from jaxswing.market.calendar import delivery_days, period_labels
from jaxswing.market.curve import ForwardCurve
from jaxswing.market.delivery import Delivery
from jaxswing.market.intraday import Interval
from jaxswing.market.market import Curve, Market
from jaxswing.risk.deliveries import Deliveries, PerDelivery

CURVES = (False, "delta", "forward"), (True, "index_delta", "index")


def earlier_places(
    old: Deliveries, new: Deliveries, elapsed: float
) -> Int[np.ndarray, " deliveries"]:
    """Where each of the later day's deliveries is among the earlier day's."""
    places = np.zeros(len(new.times), int)
    for of_index in np.unique(new.of_index):
        own, wanted = np.flatnonzero(old.of_index == of_index), new.of_index == of_index
        own, times = own[np.argsort(old.times[own])], new.times[wanted] + elapsed
        if not own.size:
            raise other_deal("what its strike observes")
        middles = (old.times[own][1:] + old.times[own][:-1]) / 2
        places[wanted] = own[np.searchsorted(middles, times)]
        if (
            np.abs(old.times[places[wanted]] - times) > old.contract.calendar.rounding(times)
        ).any():
            raise other_deal("what its strike observes")
    return places


def by_product(
    new: Deliveries,
    deltas: PerDelivery,
    moves: PerDelivery,
    old_market: Market,
    market: Market,
) -> dict[str, float]:
    """Deltas times moves: by quote if both days have the same products, and else by delivery."""
    found: dict[str, float] = {}
    for of_index, title, field in CURVES:
        if not (own := new.of_index == of_index).any():
            continue
        before, after, amounts = (
            getattr(old_market, field),
            getattr(market, field),
            (deltas * moves)[own],
        )
        if new.has_strikes and of_index:
            before = after = None
        parts = _by_quote(before, after, new.times[own], deltas[own])
        if not parts or abs(sum(parts.values()) - amounts.sum()) > 1e-9 * np.abs(amounts).sum():
            labels = np.array(_labels(new, after, new.times[own]))
            parts = {
                label: amounts[labels == label].sum() for label in dict.fromkeys(labels.tolist())
            }
        found |= {f"{title} {label}": float(amount) for label, amount in parts.items()}
    return found


def _by_quote(
    before: Curve, after: Curve, times: PerDelivery, deltas: PerDelivery
) -> dict[str, float]:
    if not isinstance(before, ForwardCurve) or not isinstance(after, ForwardCurve):
        return {}
    if any(isinstance(product, Interval) for product in after.deliveries):
        return {}  # a row for each hour would hide the rest
    earlier = dict(zip(before.deliveries, np.asarray(before.quotes), strict=True))
    rows = (
        after.products,
        after.deliveries,
        np.asarray(after.quotes),
        after.quote_deltas(times, deltas),
    )
    return {
        name: delta * (quote - earlier.get(product, quote))
        for name, product, quote, delta in zip(*rows, strict=True)
    }


def _labels(new: Deliveries, curve: Curve, times: PerDelivery) -> list[str]:
    """The shortest product that delivers at each time, or else its month."""
    calendar = new.contract.calendar
    if calendar.dates is None:
        return [f"month {count + 1:.0f}" for count in np.floor(12 * times + 1e-4)]
    days = delivery_days(calendar.dates_at(times), calendar.day_start)
    labels = np.array(period_labels(days, "month"), object)
    if isinstance(curve, ForwardCurve):
        named = zip(curve.deliveries, curve.products, strict=True)
        whole = [(product, name) for product, name in named if type(product) is Delivery]
        for (start, end), name in sorted(whole, key=lambda item: item[0].start - item[0].end):
            labels[(days >= np.datetime64(start)) & (days <= np.datetime64(end))] = name
    return labels.tolist()
