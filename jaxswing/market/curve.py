"""A dated forward curve, linear in the quotes of traded products."""

import datetime as dt
import math
import warnings
from collections.abc import Hashable, Iterable
from typing import Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from jaxswing import checks
from jaxswing.aliases import Date, Dates, Holidays, Number, Numbers, PeakHours, ShapeWeights
from jaxswing.errors import InputError, TooLargeError
from jaxswing.market import calendar, clock, intraday, lookup, shaped, shaping
from jaxswing.market.delivery import DAY
from jaxswing.market.intraday import MAX_INTERVALS, Interval
from jaxswing.market.loads import Block, Load, Peak, as_peak
from jaxswing.market.products import Product, read_products, zone_of
from jaxswing.market.profile import Profile, read_profile
from jaxswing.market.timeline import Calendar
from jaxswing.shapes import namespace

MAX_PRODUCTS = 5_000
MAX_YEARS = 100
_ASK_FOR_PEAK = 'set the curve\'s peak to the market\'s peak hours, such as ("08:00", "20:00")'


class Quotes(Protocol):
    """Prices by delivery: a mapping or a pandas Series."""

    def items(self) -> Iterable[tuple[Hashable, Number]]: ...

    def __len__(self) -> int: ...


class ForwardCurve(eqx.Module):
    """A price for each delivery day or hour, which averages back to the quotes.

    Where finer products already fix a product's average they win, and `residuals` holds the
    difference. `quotes` is the only leaf, so a gradient has one delta per product.

    Args:
        quotes: a mapping or a pandas Series from a delivery to its price. A delivery is a spelling
            such as "Oct-26" or "Q4 2026", a date, a pandas Period, a pair (first day, last day),
            or the start of an hour, a half hour or a quarter of an hour. A spelling may name its
            load, as in "Oct-26 Peak" or "Q4-26 Off-peak", and is otherwise base.
        valuation_date: the date from which times are counted.
        smooth: whether the daily prices follow a spline. By default they are piecewise flat.
        day_start: when a delivery day starts. With "06:00", the hour from 05:00 belongs to the
            day before.
        timezone: the market's zone, in which to read the starts of hours. With `peak`, or a
            `shape` by the hour, it gives each product its true hours where the clocks change.
        peak: when peak hours start and end on weekdays, such as ("08:00", "20:00"). A third
            entry such as "Mon-Sat" gives other days. The curve is then hourly.
        shape: weights that share out each product's price, and keep its average. Keys are periods
            ("Jan-27", or "Jan" of every year) and kinds of day ("weekday", "Sat", "holiday").
            Each has one weight, or 24, 48 or 96 for the hours, or a further mapping.
        holidays: days with no peak hours, which a `shape` takes for Sundays by default.

    Examples:
        >>> curve = ForwardCurve({"Oct-26": 2.5, "Nov-26": 3.0}, "2026-08-21")
        >>> curve.on(["2026-10-31", "2026-11-01"]).tolist()
        [2.5, 3.0]
        >>> halves = {"2026-10-01T08:00": 60.0, "2026-10-01T08:30": 70.0}
        >>> float(ForwardCurve(halves, "2026-08-21").on("2026-10-01T08:30"))
        70.0
        >>> loads = {"Feb-27 Base": 70.0, "Feb-27 Peak": 88.0}
        >>> power = ForwardCurve(loads, "2026-08-21", peak=("08:00", "20:00"))
        >>> [round(price) for price in power.on(["2027-02-01T03:00", "2027-02-01T12:00"]).tolist()]
        [60, 88]
    """

    quotes: Float[Array, " products"]
    products: tuple[str, ...] = eqx.field(static=True)
    deliveries: tuple[Product, ...] = eqx.field(static=True, repr=False)
    smooth: bool = eqx.field(static=True)
    day_start: dt.time = eqx.field(static=True, repr=False)
    _valued_at: dt.datetime = eqx.field(static=True, repr=False)
    _first_day: dt.date = eqx.field(static=True, repr=False)
    _layout: intraday.Layout = eqx.field(static=True, repr=False)
    _terms: shaped.Terms | None = eqx.field(static=True, repr=False)

    def __init__(
        self,
        quotes: Quotes,
        valuation_date: Date,
        *,
        smooth: bool = False,
        day_start: dt.time | str | None = None,
        timezone: str | None = None,
        peak: PeakHours | Peak | None = None,
        shape: ShapeWeights | None = None,
        holidays: Holidays = (),
    ) -> None:
        if not hasattr(quotes, "items") or not len(quotes):
            raise InputError(
                f"quotes: expected prices by delivery, like {{'Oct-26': 2.8}}, got {quotes!r:.80}"
            )
        if len(quotes) > MAX_INTERVALS:
            raise TooLargeError(f"quotes: the limit is {MAX_INTERVALS:,}, got {len(quotes):,}")
        if not isinstance(smooth, bool | np.bool_):
            raise InputError(f"smooth: expected true or false, got {smooth!r:.80}")
        self.smooth, self.day_start = bool(smooth), clock.as_day_start(day_start)
        self._valued_at = calendar.as_date("valuation_date", valuation_date).item()
        keys, prices = zip(*quotes.items(), strict=True)
        today = self._valued_at.date()
        if timezone is None and (peak is not None or shape is not None):
            timezone = zone_of([*keys, *getattr(shape, "keys", tuple)()])
        labels = read_products(keys, today, timezone)
        self.products, self.deliveries = tuple(labels.values()), tuple(labels)
        self.quotes = checks.floats("quotes", list(map(_price, self.products, prices)))
        self._first_day, self._layout = _lay_out(self.deliveries, self.day_start, self.smooth)
        profile = None if shape is None else read_profile(shape, today, timezone)
        hours = None if peak is None else as_peak(peak)
        self._terms = _terms(labels, self._first_day, hours, profile, timezone, holidays)
        try:
            self._shape()  # Refuse a bad curve now, and not at its first use.
        except intraday.PartialDayError as error:
            raise InputError(
                f"quotes: only some hours of {self._first_day + error.args[0] * DAY} are quoted, "
                "and a longer product covers it too; quote all its hours or none, or check "
                "day_start and timezone"
            ) from None

    @property
    def valuation_date(self) -> np.datetime64:
        """The date from which times are counted."""
        return np.datetime64(self._valued_at, "D" if self._valued_at.time() == dt.time() else "s")

    @property
    def residuals(self) -> Float[Array, " products"]:
        """Each quote less the curve's average over its delivery: zero unless finer quotes won."""
        return checks.on_device(self._apply(self._shape().residuals))

    def at(self, times: Numbers) -> Float[Array, "..."]:
        """The price of each of one contract's times, in years from valuation. NaN in a gap.

        The times show how long each delivery lasts. If all are at the start of a day they are
        days, if all are on the hour they are hours, and each gets the curve's mean over that span.
        """
        if checks.is_traced(times):
            return self._prices(self._pieces(jnp.asarray(times, dtype=jnp.result_type(float))))
        self._check_peak_hours(times := checks.host_floats("times", times))
        return self._prices(self._pieces(times))

    def on(self, dates: Dates) -> Float[Array, "..."]:
        """The price on each date, as for `at`. A date with no quote is an error."""
        moments = calendar.as_dates("dates", dates)
        times = calendar.year_fractions(moments, self._valued_at)
        # One date cannot show its length by its neighbours, but it can by its spelling.
        days = None if moments.ndim or calendar.is_whole_day(dates) else False
        return self._prices(self._covered(times, days))

    def check_covers(self, times: Numbers) -> None:
        """Raise an error that names the gap if a time has no quote. Traced times pass."""
        if not checks.is_traced(times):
            self._covered(checks.host_floats("times", times))

    def check_day_start(self, contract: Calendar) -> None:
        """Raise if a contract and the curve would put an hour in different days."""
        hourly_curve = bool(self._shape().windows) and contract.day_start != dt.time()
        if (contract.is_intraday or hourly_curve) and contract.day_start != self.day_start:
            raise InputError(
                f"day_start: the contract's days start at {contract.day_start:%H:%M}, but the "
                f"forward curve's at {self.day_start:%H:%M}; give both the same day_start"
            )

    def are_peak(self, hours: Shaped[np.ndarray, " hours"]) -> Bool[np.ndarray, " hours"] | None:
        """Which of these starts of hours are peak. None if the curve has no peak hours."""
        if not (self._terms and self._terms.peak and self._terms.peak.known):
            return None
        days, seconds = calendar.delivery_days(hours, self.day_start), hours.astype(np.int64)
        is_open = ~np.isin(days, np.array(self._terms.holidays, "datetime64[D]"))
        return self._terms.peak.holds(days, seconds % calendar.SECONDS_PER_DAY) & is_open

    def quote_deltas(
        self, times: Float[np.ndarray, " dates"], deltas: Float[np.ndarray, " dates"]
    ) -> Float[np.ndarray, " products"]:
        """Deltas to the prices at `times`, as deltas to the quotes: the transpose of `at`."""
        maps = self._maps()
        found = np.bincount(self._covered(np.asarray(times, float)), deltas, maps[-1].height)
        widths = [len(self.products), *(weights.height for weights in maps[:-1])]
        for weights, width in zip(maps[::-1], widths[::-1], strict=True):
            found = np.bincount(weights.columns, weights.values * found[weights.rows], width)
        return found

    def _shape(self) -> intraday.Shape:
        if self._terms is None:
            return intraday.shape(self._layout)
        return shaped.shape(self._layout, self._terms)

    def _maps(self) -> tuple[shaping.Weights, ...]:
        """The steps from the quotes to the price of each piece."""
        return *self._shape().stages, self._shape().prices

    def _check_peak_hours(self, times: Float[np.ndarray, "..."]) -> None:
        """Peak quotes with no hours given price in silence only what is surely peak."""
        if self._terms and self._terms.peak and not self._terms.peak.known:
            weekdays, hours = lookup.readings(self._axis(), times)
            cause = "forward: the curve has peak quotes alone, and is asked for"
            if ((hours < 6) | (hours >= 23)).any():
                raise InputError(f"{cause} night hours; add base quotes, and {_ASK_FOR_PEAK}")
            if (weekdays > 4).any() or ((hours < 8) | (hours >= 20)).any():
                doubt = "weekends or for hours outside 08:00 to 20:00, which may be off-peak"
                warnings.warn(f"{cause} {doubt}; {_ASK_FOR_PEAK}", stacklevel=2)

    def _gap_advice(self) -> str | None:
        if not any(isinstance(product, Block) for product in self.deliveries):
            return None
        return (
            "a peak or off-peak quote prices its own hours alone, so add a base quote, or check "
            "the peak, timezone and day_start of both"
        )

    def _axis(self) -> lookup.Axis:
        today, time = self._valued_at.date(), self._valued_at.time()
        seconds = int(clock.since_midnight(time).astype(int))
        return lookup.Axis(self._first_day, today, seconds, self._layout.day_start)

    def _pieces(self, times: lookup.Times) -> lookup.Pieces:
        return lookup.pieces(self._shape(), self._axis(), times)

    def _covered(
        self, times: Float[np.ndarray, "..."], days: bool | None = None
    ) -> Int[np.ndarray, "..."]:
        pieces = np.asarray(lookup.pieces(self._shape(), self._axis(), times, days))
        if (pieces < 0).any():
            advice = self._gap_advice()
            raise lookup.gap_error(self._shape(), self._axis(), times, pieces < 0, advice)
        self._check_peak_hours(times)
        return pieces

    def _prices(self, pieces: lookup.Pieces) -> Float[Array, "..."]:
        xp = namespace(self.quotes, pieces)
        prices = xp.asarray(self._apply(*self._maps()), jnp.result_type(float))[pieces]
        # A product, so that derivatives are NaN too.
        return checks.on_device(prices * xp.where(pieces >= 0, 1.0, np.nan).astype(prices.dtype))

    def _apply(self, *maps: shaping.Weights) -> Float[Array | np.ndarray, " rows"]:
        if np.shape(self.quotes) != (len(self.products),):
            raise InputError(
                f"quotes: expected one per product ({len(self.products)}), "
                f"got {np.shape(self.quotes)}"
            )
        found: Float[Array | np.ndarray, " rows"] = self.quotes
        for rows, columns, values, height in maps:
            if checks.is_traced(found):
                terms = values.astype(found.dtype) * found[columns]
                found = jax.ops.segment_sum(terms, rows, height, indices_are_sorted=True)
            else:
                # Plain numbers stay on the host, where no shape needs a compilation.
                found = np.bincount(rows, values * np.asarray(found)[columns], height)
        return found


def _price(label: str, price: Number) -> Number:
    if isinstance(price, float) and math.isfinite(price):
        return price
    if not checks.is_traced(price):
        price = checks.host_floats(f"quotes[{label!r}]", price)
    if np.shape(price):
        raise InputError(f"quotes[{label!r}]: expected one price, got {np.shape(price)}")
    return price


def _terms(
    labels: dict[Product, str],
    first_day: dt.date,
    peak: Peak | None,
    profile: Profile | None,
    timezone: str | None,
    holidays: Holidays,
) -> shaped.Terms | None:
    """What peak hours and a shape add to a curve, if it has either."""
    longer = {p: label for p, label in labels.items() if not isinstance(p, Interval)}
    closed = tuple(np.unique(calendar.closed_days(holidays)).tolist())
    if peak is None and (blocks := [longer[p] for p in longer if isinstance(p, Block)]):
        raise InputError(f"peak: missing, and {blocks[0]!r} needs it; {_ASK_FOR_PEAK}")
    if peak is None and profile is None:
        if closed:
            raise InputError("holidays: they have no effect on a curve with no peak and no shape")
        return None
    hours = [p for p in labels if isinstance(p, Interval)] + (profile.intervals if profile else [])
    if timezone is None and len({start.utcoffset() for start, _ in hours} - {None}) > 1:
        raise InputError(
            "timezone: missing, and the hours have several offsets from UTC; set it to the "
            "market's, such as Europe/Berlin"
        )
    loads = [p.load if isinstance(p, Block) else Load.BASE for p in longer]
    if peak and not peak.known:
        # A weekend's quote keeps its own days.
        loads = [Load.PEAK if np.busday_count(p.start, p.end + DAY) else Load.BASE for p in longer]
    names = tuple(longer.values())
    return shaped.Terms(first_day, names, tuple(loads), peak, profile, timezone, closed)


def _lay_out(
    products: tuple[Product, ...], day_start: dt.time, smooth: bool
) -> tuple[dt.date, intraday.Layout]:
    """The curve's first day, and its products counted from then."""
    opens = dt.timedelta(hours=day_start.hour, minutes=day_start.minute)
    longer = {i: p for i, p in enumerate(products) if not isinstance(p, Interval)}
    shorter = {i: p for i, p in enumerate(products) if isinstance(p, Interval)}
    quoted_days = {(start - opens).date() for start, _ in shorter.values()}
    if longer and (count := len(longer) + len(quoted_days)) > MAX_PRODUCTS:
        raise TooLargeError(
            f"quotes: the limit is {MAX_PRODUCTS:,} products of a day or more, got {count:,}"
        )
    days = [*quoted_days, *(day for product in longer.values() for day in product[:2])]
    first, last = min(days), max(days)
    if last.year - first.year > MAX_YEARS:
        raise TooLargeError(f"quotes: the limit is {MAX_YEARS} years, got {first} to {last}")
    spans = tuple(((a - first).days, (b - first).days + 1) for a, b, *_ in longer.values())
    packed = intraday.pack(shorter, first)
    return first, intraday.Layout(spans, tuple(longer), packed, opens.seconds, smooth)
