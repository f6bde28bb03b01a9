"""Cash is quantities times prices. A contract's tariff gives the price of each quantity."""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxswing.contracts.strikes import Strikes
from jaxswing.numerics import shifted
from jaxswing.shapes import AnyArray, EitherArray

PerDate = Float[Array, " dates"]
PerNode = Float[Array, "dates #nodes"]


class Payoffs(NamedTuple):
    """Undiscounted prices, at each node or on each path."""

    net: PerNode  # the price less the strike
    mean: PerDate  # of `net`
    strike: PerNode | None = None  # if it is a fixing's
    level: PerDate | None = None  # to which the price's surprises are in proportion, if known
    spot: PerNode | None = None  # the price alone, if the tariff reads it
    # On paths, what earlier stages have observed of the indices, less its mean.
    memory: Float[Array, "dates indices paths"] | None = None

    def memory_on(self, date: Int[Array, ""]) -> Float[Array, "indices paths"] | None:
        return None if self.memory is None else self.memory[date]


class PerQuantity(NamedTuple):
    """A price or an amount, by date, for each quantity that a contract earns."""

    moves: tuple[AnyArray, ...]
    event: tuple[AnyArray, ...] = ()
    closing: tuple[AnyArray, ...] = ()  # these count on the last date alone

    def on(self, dates: AnyArray) -> "PerQuantity":
        return jax.tree.map(lambda x: x[dates], self)


class AbstractTariff(eqx.Module):
    """A contract's cash terms, other than its strike. They are data, and may be traced."""

    # The fields that go by date, and what each is on a date added to the contract's own. With
    # None, that date copies its neighbour.
    BY_DATE: ClassVar[dict[str, float | None]] = {}
    HAS_STRIKE: ClassVar[bool] = True
    READS_SPOT: ClassVar[bool] = False  # whether it needs more than the price less the strike

    @property
    def sign(self) -> AnyArray:
        """1 if a unit of volume earns the price, and −1 if it pays it."""
        return 1.0

    @abstractmethod
    def prices(self, payoffs: Payoffs, discount: PerDate, cash: "Cash") -> PerQuantity:
        """The discounted cash from one unit of each quantity."""

    def for_induction(self, prices: PerQuantity, cash: "Cash") -> tuple[PerQuantity, AnyArray]:
        """Prices for fewer quantities, and a sum, that give every plan the same value."""
        return prices, 0.0

    @abstractmethod
    def is_valid(self) -> Bool[Array, "..."]:
        """Whether the terms are in range. Traced ones were not checked when they were made."""


class Observed(NamedTuple):
    """The legs of an index that are no dates of the contract, and today's forward for each."""

    times: Float[EitherArray, " legs"]
    forward: Float[EitherArray, " legs"]


class Cash(NamedTuple):
    """A tariff, with the dates and the strike. Amounts are one number or one per date."""

    times: PerDate  # of delivery
    payment: PerDate
    strike: AnyArray  # with `fixing`, the spread
    tariff: AbstractTariff
    last: Int[EitherArray, ""]  # the place of the last date; spare ones may follow it
    slope: AnyArray | None = None  # of a `Fixing`
    observed: Observed | None = None
    nomination: AnyArray | None = None  # the times of the stages, if they are earlier
    fixing: Strikes | None = None

    @property
    def decided(self) -> PerDate:
        """The times of the tree."""
        return self.times if self.nomination is None else self.nomination

    @property
    def clocks(self) -> list[AnyArray]:
        """Every array of times, all of which shorten as time passes."""
        times = self.times, self.payment, self.nomination, self.observed and self.observed.times
        return [x for x in times if x is not None]

    def prices(self, payoffs: Payoffs, discount: PerDate) -> PerQuantity:
        return self.tariff.prices(payoffs, discount, self)

    def earned(self, quantities: PerQuantity, payoffs: Payoffs, discount: PerDate) -> PerNode:
        """Each date's discounted cash: quantities times prices."""
        moves, event, closing = jax.tree.map(
            jnp.multiply, quantities, self.prices(payoffs, discount)
        )
        is_last = (jnp.arange(len(discount), dtype=jnp.int32) == self.last)[:, None]
        return sum([*moves[1:], *event, *(jnp.where(is_last, x, 0.0) for x in closing)], moves[0])

    def redated(self, change: Callable[[AnyArray, float | None], AnyArray]) -> "Cash":
        """The terms with `change(values, fill)` in place of each that goes by date."""
        fills = self.tariff.BY_DATE.items()
        names = "times", "payment", "strike", "slope", "nomination"
        terms = {name: change(getattr(self.tariff, name), fill) for name, fill in fills}
        own = {name: change(x, None) for name in names if (x := getattr(self, name)) is not None}
        return self._replace(tariff=dataclasses.replace(self.tariff, **terms), **own)

    def is_valid(self) -> Bool[Array, " dates"]:
        in_order = self.times >= shifted(self.times, -1, axis=0)
        valid = self.tariff.is_valid() & in_order & jnp.isfinite(self.strike)
        return valid if self.slope is None else valid & (self.slope > 0)
