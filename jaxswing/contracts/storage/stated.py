"""A store's limits as its holder states them, and the checked terms that follow from them."""

import dataclasses
from collections.abc import Iterator
from typing import Self

import numpy as np
from jaxtyping import Float

from jaxswing.contracts import inputs
from jaxswing.contracts.concave.terms import ConcaveTerms
from jaxswing.contracts.static import StaticTerms
from jaxswing.contracts.storage import inventory
from jaxswing.contracts.storage.cycles import floors_for_caps, too_little
from jaxswing.contracts.storage.grid import StoreTerms
from jaxswing.contracts.storage.limits import injections
from jaxswing.contracts.storage.ratchets import rate_at
from jaxswing.contracts.storage.snapping import Amounts, snaps
from jaxswing.contracts.storage.usable import cut_rates, inventory_span
from jaxswing.contracts.terms import lay_out
from jaxswing.contracts.volumes.bounds import Conflict, PerDate, Period, blocks, first_conflict
from jaxswing.contracts.volumes.terms import VolumeTerms
from jaxswing.errors import InfeasibleError, InputError
from jaxswing.market.timeline import Calendar

DIRECTIONS = "injection", "withdrawal"
LEVELS = 3  # the first so many of `_amounts` are inventories

Table = Float[np.ndarray, "dates 2 points"]  # for injection, and for withdrawal


@dataclasses.dataclass(frozen=True, eq=False)
class StatedLimits(StaticTerms):
    """The terms cut rates that cannot be used, and raise floors. These are as they were given."""

    minimum: PerDate
    capacity: PerDate
    opening: float
    closing: tuple[float, float]
    knots: Table
    rates: Table
    starts: Float[np.ndarray, "dates 2"]  # below these inventories the tables say nothing
    keep: PerDate  # 1 − loss
    caps: tuple[Period, ...]
    nominated: Float[np.ndarray, " committed"]

    def sizes(self) -> dict[str, float]:
        """The largest finite amount of each limit that there is."""
        given = {
            "capacity": self.capacity,
            "minimum": np.abs(self.minimum),
            **dict(zip(DIRECTIONS, self.rates.swapaxes(0, 1), strict=True)),
            "max_injected": np.array([cap.high for cap in self.caps]),
        }
        found = {name: float(x[np.isfinite(x)].max(initial=0.0)) for name, x in given.items()}
        return {name: size for name, size in found.items() if size}

    def moved(self, name: str, step: float) -> Self:
        """`step` more of one limit, on every date and at every inventory where it is not 0."""
        if name == "max_injected":
            caps = tuple(cap._replace(high=max(cap.high + step, 0.0)) for cap in self.caps)
            return dataclasses.replace(self, caps=caps)
        if name in DIRECTIONS:
            is_moved = (self.rates > 0) & (np.arange(2) == DIRECTIONS.index(name))[:, None]
            return dataclasses.replace(self, rates=np.maximum(self.rates + step * is_moved, 0.0))
        amounts = getattr(self, name)
        return dataclasses.replace(self, **{name: amounts + step * (amounts != 0)})

    def snapped(self, name: str, unit: float, side: int) -> Iterator[tuple[Self, float]]:
        """Limits in whole units, from which one more unit has the slope of these. See `snaps`."""
        own = self._amounts()
        sizes = [x.size for x in own]
        values, moved = (np.concatenate(x, None) for x in (own, self.moved(name, unit)._amounts()))
        is_finite = np.isfinite(values)
        columns = values, moved != values, np.repeat(np.arange(len(own)) < LEVELS, sizes)
        distinct, places = np.unique(np.array(columns)[:, is_finite], axis=1, return_inverse=True)
        for whole, step in snaps(Amounts(distinct[0], distinct[1], distinct[2] > 0), unit, side):
            values[is_finite] = whole[places.ravel()]
            minimum, capacity, ends, rates, highs, nominated = np.split(
                values.copy(), np.cumsum(sizes)[:-1]
            )
            opening, least, most = ends.tolist()
            caps = (cap._replace(high=x) for cap, x in zip(self.caps, highs.tolist(), strict=True))
            limits = dataclasses.replace(
                self,
                minimum=minimum,
                capacity=capacity,
                opening=opening,
                closing=(least, most),
                knots=0 * self.knots,
                rates=rates.reshape(self.rates.shape),
                starts=np.full_like(self.starts, -np.inf),
                caps=tuple(caps),
                nominated=nominated,
            )
            yield limits, step

    def _amounts(self) -> list[Float[np.ndarray, "..."]]:
        ends, highs = [self.opening, *self.closing], [cap.high for cap in self.caps]
        found = self.minimum, self.capacity, ends, self.rates, highs, self.nominated
        return [np.asarray(x, float) for x in found]

    def terms(self, calendar: Calendar, *, searched: bool) -> VolumeTerms:
        """Unless they must be `searched`, plain limits take the bang-bang step."""
        (floor, ceiling), keep, caps = self._closed(calendar), self.keep, self.caps
        most = blocks(injections(self.rates[:, 0].max(axis=1), caps)).high.sum() if caps else np.inf
        span = inventory_span(self.rates, np.stack([floor, ceiling]), keep, self.opening, most)
        knots, rates, cut = cut_rates(self.knots, self.rates.copy(), span)
        self._commit(knots, rates, calendar)
        low, high = -rates[:, 1].max(axis=1), rates[:, 0].max(axis=1)
        plain = ConcaveTerms(low, high, floor, ceiling, opening=self.opening, two_way=True, cut=cut)
        if not (
            searched or caps or (rates < 0).any() or (keep < 1).any() or np.ptp(rates, axis=2).any()
        ):
            if (conflict := first_conflict(plain)) is not None:
                raise self._out_of_reach(conflict, calendar)
            return plain
        store = StoreTerms(
            **plain.linear, knots=knots, rates=rates, keep=keep, reach=np.empty((2, 0)), caps=caps
        )
        store = self._with_reach(store, calendar)
        if store.renews:
            raised = dataclasses.replace(store, floor=floors_for_caps(store))
            store = self._with_reach(raised, calendar)
        self._require_rates_cover(store, calendar)
        return store

    def _closed(self, calendar: Calendar) -> tuple[PerDate, PerDate]:
        """The limits on the inventory, with the last date's narrowed to the closing range."""
        floor, ceiling, (least, most) = self.minimum.copy(), self.capacity.copy(), self.closing
        if (crossed := np.flatnonzero(floor > ceiling)).size:
            k = crossed[0]
            raise InfeasibleError(
                f"minimum: on {calendar.name(k)} it is {floor[k]:.10g}, "
                f"above the capacity of {ceiling[k]:.10g}"
            )
        if least > ceiling[-1] or most < floor[-1]:
            raise InfeasibleError(
                f"closing: {least if least > ceiling[-1] else most:.10g} is outside the inventory "
                f"limits of the last date, {floor[-1]:.10g} to {ceiling[-1]:.10g}"
            )
        floor[-1], ceiling[-1] = max(floor[-1], least), min(ceiling[-1], most)
        return floor, ceiling

    def _commit(self, knots: Table, rates: Table, calendar: Calendar) -> None:
        """Set both rates to each move that is already nominated."""
        held = self.opening
        for k, move in enumerate(self.nominated):
            slack = 1e-9 * (abs(held) + abs(move))
            up, down = (
                rate_at(knots[k, i], rates[k, i], np.array([held]), slack)[0] for i in (0, 1)
            )
            inputs.require_within("nominated", move, -down, up, f"on {calendar.name(k)}", slack)
            rates[k], held = [[move], [-move]], held * self.keep[k] + move

    def _with_reach(self, store: StoreTerms, calendar: Calendar) -> StoreTerms:
        if isinstance(found := inventory.reachable(store), Conflict):
            raise self._out_of_reach(found, calendar)
        return dataclasses.replace(store, reach=found)

    def _out_of_reach(self, conflict: Conflict, calendar: Calendar) -> InputError:
        loses = bool((self.keep < 1).any())
        field, need, limit = (
            ("minimum", "at least", f"injection{', net of the losses,' * loses} can bring it up to")
            if conflict.too_little
            else ("capacity", "at most", "withdrawal can bring it down to")
        )
        is_closing = conflict.date == len(self.keep) - 1 and conflict.bound in self.closing
        return InfeasibleError(
            f"{'closing' if is_closing else field}: on {calendar.name(conflict.date)} the "
            f"inventory must be {need} {conflict.bound:.10g}, but {limit} {conflict.nearest:.10g} "
            f"only, which misses by {abs(conflict.bound - conflict.nearest):.10g}"
        )

    def _require_rates_cover(self, store: StoreTerms, calendar: Calendar) -> None:
        lowest = store.reach[0, :-1]
        for field, start in zip(DIRECTIONS, self.starts.T, strict=True):
            if (below := np.flatnonzero(lowest < start - store.tolerance)).size:
                k = below[0]
                raise InputError(
                    f"{field}: the steps start at {start[k]:.10g}, but before "
                    f"{calendar.name(k)} the inventory can be {lowest[k]:.10g}; "
                    "add a row for that inventory"
                )


def require_caps_can_be_kept(store: StoreTerms) -> None:
    """Later periods open with enough, by their floors. The first opens with what it is given."""
    if store.renews and max(map(len, inventory.feasible(store))) > 1:
        lay_out(store)  # the floors say nothing of gaps, and this searches every plan
    for cap in (cap for cap in store.injections.periods if not cap.first):
        if (needed := inventory.idle_injection(store, cap.stop)) <= cap.high + store.tolerance:
            continue
        if not np.ptp(store.rates, axis=2).any() and needed < np.inf:
            raise too_little(cap, needed)
        lay_out(store)  # which searches every plan, and raises if none keeps the cap
