"""The user's own simulated prices, in place of a model."""

import collections
import datetime as dt
import math
from typing import NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Shaped

from jaxswing.aliases import Dates, Matrix, Table
from jaxswing.checks import host_floats, is_traced, on_device
from jaxswing.copies import replaced
from jaxswing.errors import InputError, TooLargeError, warn
from jaxswing.market.calendar import as_dates
from jaxswing.models.base import AbstractModel, PerDate, Scalar, States
from jaxswing.numerics import held
from jaxswing.shapes import AnyArray, namespace

LEAST_PATHS, FEW_PATHS, MAX_FEATURES, MAX_NUMBERS = 32, 200, 10, 200_000_000
# Paths stay together in fours: neighbours, and those half the table on. Antithetic pairs are
# usually laid out in one of those two ways, and a path's mirror image tells its future.
GROUP = 4
# A date's mean is far from its forward if it is off by this many standard errors, and this share.
FAR_ERRORS, FAR_SHARE = 5.0, 0.01


class Paths(AbstractModel):
    """Your own simulated prices, with no model. `LeastSquares` prices contracts on them.

    The prices are taken as they are, and the market gives the discounting. A delta scales a date's
    prices in proportion to its forward. No path is valued by a policy that has learnt from it.

    Args:
        spot: a row for each path, and a column for each of the contract's dates.
        strike: the strike on each path, in the same shape, if it is an index. It replaces the
            contract's own, which is then the index's forward curve.
        features: whatever else is known on each date, and tells of later prices, such as a forward
            price or a volatility. It has the same shape, or a last axis of up to 10 features.
        dates: the date of each column. Each contract then takes the columns of its own dates, so
            that one set of paths serves a book.

    >>> Paths(np.full((1000, 31), 20.0)).spot.shape
    (1000, 31)
    """

    spot: Float[Array, "paths dates"]
    strike: Float[Array, "paths dates"] | None
    features: Float[Array, "paths dates features"] | None
    dates: tuple[dt.datetime, ...] | None = eqx.field(static=True, repr=False)
    # Each date's time, and the forward and the strike for which the prices stand as they are.
    anchors: Float[Array, "3 dates"] | None = eqx.field(repr=False)

    def __init__(
        self,
        spot: Matrix,
        strike: Matrix | None = None,
        features: Table | None = None,
        *,
        dates: Dates | None = None,
    ):
        self.spot, self.anchors = _table("spot", spot), None
        if self.spot.ndim != 2 or not self.spot.shape[1]:
            raise InputError(f"spot: expected shape (paths, dates), got {self.spot.shape}")
        if self.count < LEAST_PATHS:
            raise InputError(
                f"spot: expected a row for each of at least {LEAST_PATHS} paths, and a column for "
                f"each date, got shape {self.spot.shape}; if each column is a path, transpose it"
            )
        self.strike = None if strike is None else self._like_spot("strike", strike, 2)
        self.features = None
        if features is not None:
            self.features = self._like_spot("features", features, 3).reshape(*self.spot.shape, -1)
            if (count := self.features.shape[2]) > MAX_FEATURES:
                raise TooLargeError(f"features: the limit is {MAX_FEATURES}, got {count}")
        self.dates = None
        if dates is not None:
            self.dates = tuple(as_dates("dates", dates).astype("datetime64[s]").ravel().tolist())
            if len(self.dates) != self.spot.shape[1]:
                hint = "; spot has a row for each, so transpose it" * (
                    len(self.dates) == self.count
                )
                raise InputError(
                    f"dates: expected one for each column ({self.spot.shape[1]:,}), got "
                    f"{len(self.dates):,}{hint}"
                )
            (date, times), *_ = collections.Counter(self.dates).most_common(1)
            if times > 1:
                raise InputError(f"dates: {date} has {times} columns")

    def _like_spot(self, field: str, given: Table, most_axes: int) -> Float[Array, "..."]:
        found, shape = _table(field, given), self.spot.shape
        if found.shape[:2] != shape or found.ndim > most_axes or not found.size:
            more = ", or that and a last axis of features" * (most_axes > 2)
            hint = "; transpose it" * (found.shape == shape[::-1])
            raise InputError(
                f"{field}: expected the shape of spot, {shape}{more}, got {found.shape}{hint}"
            )
        return found

    @property
    def count(self) -> int:
        return len(self.spot)

    @property
    def dim(self) -> int:
        features = 0 if self.features is None else self.features.shape[2]
        return 1 + (self.strike is not None) + features

    def states(self, rows: AnyArray, dates: int) -> Float[Array, "dates count dim"]:
        """The spot, any strike and the features of some paths. Spare dates repeat the last."""
        parts = (x[rows] for x in (self.spot, self.strike, self.features) if x is not None)
        found = jnp.concatenate([x.reshape(*x.shape[:2], -1) for x in parts], axis=2).swapaxes(0, 1)
        return jnp.pad(found, [(0, dates - len(found)), (0, 0), (0, 0)], "edge")

    def groups(self) -> Int[np.ndarray, "groups 4"]:
        """The rows that stay together. −1 fills the last groups."""
        half = -(-self.count // 2)
        first = np.arange(half + half % 2, dtype=np.int32).reshape(-1, 2)
        rows = np.hstack([first, first + half])
        return np.where((np.hstack([first, first]) < half) & (rows < self.count), rows, -1)

    def outside_a_fold(self, folds: int) -> int:
        """The fewest paths that any of these folds leaves to learn on."""
        return self.count - GROUP * -(-len(self.groups()) // folds)

    def on_dates(self, dates: Shaped[np.ndarray, " dates"] | None, forward: PerDate) -> "Paths":
        """The columns of a contract's dates, checked against the forwards."""
        own = replaced(self, dates=None)
        if self.dates is not None and dates is not None:
            known = {date: column for column, date in enumerate(self.dates)}
            wanted = dates.astype("datetime64[s]").tolist()
            if missing := [k for k, date in enumerate(wanted) if date not in known]:
                raise InputError(
                    f"dates: the paths have no column for {dates[missing[0]]}, which is one of "
                    f"{len(missing):,} that the contract needs; they run from {min(known)} to "
                    f"{max(known)}"
                )
            columns, xp = np.array([known[date] for date in wanted]), namespace(self)
            own = jax.tree.map(lambda table: xp.asarray(table)[:, columns], own)
        own._check_dates(len(forward), forward)
        return own

    def anchored(
        self, times: PerDate, forward: PerDate, strike: AnyArray | None
    ) -> tuple["Paths", AnyArray]:
        """The paths as they stand for these curves, and the strike's curve.

        A contract with no strike has None. One whose strike is 0 takes the paths' mean.
        """
        own, xp = self, namespace(self, times, forward, strike)
        _warn_if_far("spot", self.spot, forward, "the market's forward")
        curve = xp.broadcast_to(xp.asarray(0 * forward if strike is None else strike), len(times))
        if strike is None:
            own = replaced(self, strike=None)
        elif self.strike is not None:
            mean = held(xp.asarray(self.strike).mean(axis=0))
            strike = curve = curve + xp.where(curve == 0, xp.where(mean == 0, 1, mean), 0)
            _warn_if_far("strike", self.strike, curve, "the contract's strike, which they replace")
        if self.count < FEW_PATHS:
            warn(
                f"spot: on {self.count} paths the premium is noisy, and low by what a poor policy "
                "loses. js.value estimates both"
            )
        anchors = xp.stack([xp.asarray(times), xp.asarray(forward), curve])
        return replaced(own, anchors=held(anchors)), strike

    def _check_dates(self, dates: int, forward: PerDate) -> None:
        if self.spot.shape[1] != dates:
            hint = "; it has a row for each date, so transpose it" * (self.count == dates)
            raise InputError(
                f"spot: expected a column for each of the contract's {dates:,} dates, got shape "
                f"{self.spot.shape}{hint}"
            )
        if self.count == dates and not is_traced((self.spot, forward)):
            off = [np.abs(np.mean(np.asarray(self.spot), k) - forward).mean() for k in (0, 1)]
            if off[1] < off[0] / 2:
                raise InputError(
                    "spot: the table is square, and the means of its rows follow the forwards "
                    "better than those of its columns; each row must be a path, so transpose it"
                )

    def initial_state(self) -> Float[Array, " dim"]:
        return jnp.zeros(self.dim, self.spot.dtype)

    def advance(self, key: PRNGKeyArray, states: States, start: Scalar, end: Scalar) -> NoReturn:
        raise InputError("model: this needs new paths, and Paths cannot be simulated again")

    def payoff(
        self, time: Scalar, states: States, forward: Scalar, strike: Scalar
    ) -> Float[Array, " count"]:
        assert self.anchors is not None, "anchored() fills these in"
        date = jnp.minimum(jnp.sum(self.anchors[0] < time), self.anchors.shape[1] - 1)

        def scaled(prices: Array, level: Scalar, anchor: Scalar) -> Array:
            """Prices around a forward of 0 have no scale, so they shift."""
            share = jnp.where(anchor == 0, 1.0, prices / jnp.where(anchor == 0, 1.0, anchor))
            return prices + (level - anchor) * share

        paid = (
            strike if self.strike is None else scaled(states[:, 1], strike, self.anchors[2, date])
        )
        return scaled(states[:, 0], forward, self.anchors[1, date]) - paid

    def is_valid(self) -> Bool[Array, ""]:
        return jnp.all(jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(self)]))


def _table(field: str, given: Table) -> Float[Array, "..."]:
    if math.prod(shape := getattr(given, "shape", ())) > MAX_NUMBERS:
        raise TooLargeError(f"{field}: the limit is {MAX_NUMBERS:,} numbers, got shape {shape}")
    return jnp.asarray(given, float) if is_traced(given) else on_device(host_floats(field, given))


def _warn_if_far(
    field: str, prices: Float[Array, "paths dates"], curve: AnyArray, name: str
) -> None:
    if is_traced((prices, curve)):
        return
    table, curve = np.asarray(prices), np.asarray(curve)
    means, errors = table.mean(axis=0), table.std(axis=0) / np.sqrt(len(table))
    allowed = np.maximum(FAR_ERRORS * errors, FAR_SHARE * np.abs(curve))
    off = np.abs(means - curve)
    off = np.where(off > allowed, off, 0.0)
    if off.any():
        worst = off.argmax()
        warn(
            f"{field}: on {np.count_nonzero(off):,} of {len(off):,} dates the paths' mean is far "
            f"from {name}; in column {worst} it is {means[worst]:.6g} against {curve[worst]:.6g}. "
            "The paths are taken as they are, so check their dates and their units"
        )
