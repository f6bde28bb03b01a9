"""A history, played one moment at a time. What it shows at a moment owes nothing to later ones."""

import numpy as np
from jaxtyping import Bool, Float

from jaxswing.aliases import Holidays, PriceHistory
from jaxswing.errors import InputError
from jaxswing.market.calendar import delivery_days
from jaxswing.market.curve import ForwardCurve
from jaxswing.market.market import Curve, Market
from jaxswing.market.timeline import SECOND
from jaxswing.models.base import AbstractModel
from jaxswing.models.indexed import has_index
from jaxswing.risk.belief import Belief
from jaxswing.risk.deliveries import Deliveries, Motion, PerDelivery
from jaxswing.risk.past_market import Curves, Series, curves_by_time, quoted

FIELDS = "history", "index"

PerDate = Float[np.ndarray, " dates"]


class Replay:
    """It follows the contract's deliveries, and any other that has a spot and a forward price."""

    def __init__(
        self,
        deliveries: Deliveries,
        prices: PerDelivery,
        model: AbstractModel,
        market: Market,
        history: PriceHistory,
        curves: Curves | None,
        index: PriceHistory | None,
        holidays: Holidays,
    ):
        contract, self.count = deliveries.contract, len(prices)
        self.calendar, self.schedule = contract.calendar, contract.schedule
        series = _series(deliveries, model, history, index, holidays)
        self.curves = curves_by_time(curves, self.calendar)
        times, self.of_index, self.spots = (
            deliveries.times,
            deliveries.of_index,
            np.empty(self.count),
        )
        for of_index, one in series.items():
            is_own = self.of_index == of_index
            self.spots[is_own] = one.on(self._dates(times[is_own], one))
        end = times.max()
        for of_index, one in series.items():
            more = self._others(
                one,
                times[self.of_index == of_index],
                end,
                market.index if of_index else market.forward,
            )
            times, prices, self.spots = (
                np.append(*x) for x in zip((times, prices, self.spots), more, strict=True)
            )
            self.of_index = np.append(self.of_index, np.full(len(more[0]), of_index))
        self.belief = Belief(Motion.of(model, times, self.of_index), prices)
        self._require_above_shift(self.spots, "", self.calendar.dates_at(times))

        self.index = index_of = self.schedule and self.schedule.index
        self.readings = None if not index_of or index_of.of != "forward" else index_of.prices.copy()
        every = [0.0, *times, *(x for x in self.curves if 0 < x <= end)]
        every += [] if self.schedule is None else [*self.schedule.times]
        every += [] if not index_of else [*index_of.times[index_of.is_coming]]
        moments = np.unique(every)
        moments = moments[np.diff(moments, prepend=-1.0) > SECOND]
        stamps = self.calendar.dates_at(moments)
        days = delivery_days(stamps, contract.day_start)
        self.days, firsts = np.unique(days, return_index=True)
        self.moments = np.split(moments, firsts[1:])

    @property
    def now(self) -> float:
        return self.belief.now

    @property
    def prices(self) -> PerDelivery:
        """The forwards of the contract's later deliveries, and the spot prices of the others."""
        return self.belief.prices[: self.count].copy()

    def advance(self, moment: float) -> None:
        belief, times = self.belief, self.belief.motion.times
        belief.wait_until(moment)
        for delivery in np.flatnonzero(np.abs(times - moment) <= SECOND).tolist():
            belief.see_spot(delivery, self.spots[delivery])
        for time in (time for time in self.curves if time > 0 and abs(time - moment) <= SECOND):
            for of_index, curve in self.curves[time].items():
                is_own = self.of_index == of_index
                prices = quoted(curve, times - time, is_own & belief.is_ahead)
                self._require_above_shift(
                    prices, f"curves[{curve.valuation_date}]", self.calendar.dates_at(times)
                )
                belief.see_curve(prices, belief.motion.loadings[is_own].any(axis=0))
        if self.index and self.readings is not None:
            is_now = self.index.is_open & (np.abs(self.index.times - moment) <= SECOND)
            self.readings[is_now] = self._group_means()[self.index.groups[is_now]]

    def fixed_already(self) -> tuple[PerDate, PerDate]:
        """What an index on forwards has observed since valuation, by the date that pays it.

        The first array is how far that takes the index from today's forwards. The second is the
        share of the index that it makes up.
        """
        if not self.index or self.readings is None:
            return np.zeros(1), np.zeros(1)
        groups, fixings = self.index.groups, self.index.fixings
        weights = self.index.weights * (self.index.is_open & ~np.isnan(self.readings))
        gaps = np.nan_to_num(self.readings - self._group_means()[groups])
        own = np.searchsorted(fixings, fixings)
        return np.bincount(groups, weights * gaps)[own], np.bincount(groups, weights)[own]

    def _group_means(self) -> PerDate:
        assert self.index
        group = np.unique(self.index.fixings, return_inverse=True)[1]
        return (np.bincount(group, self.prices[: len(group)]) / np.bincount(group))[group]

    def _dates(self, times: PerDelivery, series: Series) -> np.ndarray:
        dates = self.calendar.dates_at(times)
        return delivery_days(dates, self.calendar.day_start) if series.is_daily else dates

    def _others(
        self, series: Series, own: PerDelivery, end: float, curve: Curve
    ) -> tuple[PerDelivery, ...]:
        """The times, forwards and spot prices of other deliveries, which tell of the curve too."""
        times = self.calendar.years_to(series.field, series.dates)
        wanted = (times > SECOND) & (times < end) & ~np.isin(series.dates, self._dates(own, series))
        if isinstance(curve, ForwardCurve):
            forward = quoted(curve, times, wanted)
        else:
            is_flat = curve is not None and not curve.ndim
            forward = np.where(wanted, np.asarray(curve) if is_flat else np.nan, np.nan)
        return tuple(x[~np.isnan(forward)] for x in (times, forward, series.prices))

    def _require_above_shift(self, prices: PerDelivery, field: str, dates: np.ndarray) -> None:
        is_low: Bool[np.ndarray, " deliveries"] = prices <= -self.belief.motion.shift
        for k in np.flatnonzero(is_low)[:1]:
            raise InputError(
                f"{field or FIELDS[int(self.of_index[k])]}: the price for {dates[k]} is "
                f"{prices[k]:g}; a model with a larger shift= allows lower prices"
            )


def _series(
    deliveries: Deliveries,
    model: AbstractModel,
    history: PriceHistory,
    index: PriceHistory | None,
    holidays: Holidays,
) -> dict[bool, Series]:
    contract, spot = deliveries.contract, Series("history", history, holidays)
    if spot.is_daily == contract.calendar.is_intraday:
        kinds = ("days", "hours") if spot.is_daily else ("hours", "days")
        raise InputError(
            f"history: it has prices for {kinds[0]}, and the contract delivers in {kinds[1]}"
        )
    if contract.schedule is not None and contract.schedule.observes_days:
        raise InputError(
            "observations: the mean of a day's hours is not known at its start, so a backtest "
            "would see ahead; observe the hours themselves"
        )
    if index is None and deliveries.of_index.any():
        raise InputError(
            "index: missing; the strike follows a second commodity, so give its prices"
        )
    if index is not None and not has_index(model):
        raise InputError("index: the model has no second commodity")
    return {False: spot} | ({} if index is None else {True: Series("index", index, holidays)})
