"""The gas storage contract."""

import dataclasses
import datetime as dt
import functools
from collections.abc import Iterator, Mapping

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxswing.aliases import (
    Caps,
    ContractState,
    Date,
    InPeriod,
    Number,
    Numbers,
    PartialPair,
    Time,
    Times,
)
from jaxswing.checks import floats, is_traced, known_numbers, require, require_at_least
from jaxswing.contracts import inputs
from jaxswing.contracts.base import Gone, Snapped, VolumeTerm
from jaxswing.contracts.cash import Cash, PerQuantity
from jaxswing.contracts.schedule import Schedule, read_schedule
from jaxswing.contracts.storage.grid import StoreTerms
from jaxswing.contracts.storage.kinks import ratchet_steps
from jaxswing.contracts.storage.ratchets import Lines, Rates, read_rates
from jaxswing.contracts.storage.state import AbstractStore
from jaxswing.contracts.storage.stated import DIRECTIONS, StatedLimits, require_caps_can_be_kept
from jaxswing.contracts.storage.tariff import StoreTariff
from jaxswing.contracts.volumes.bounds import PerDate, Period
from jaxswing.contracts.volumes.periods import Form, read_periods
from jaxswing.contracts.volumes.terms import VolumeTerms
from jaxswing.contracts.volumes.to_date import Counted
from jaxswing.copies import replaced
from jaxswing.errors import InfeasibleError, InputError, warn
from jaxswing.market.timeline import SECOND, Calendar
from jaxswing.shapes import AnyArray, lengthened

CAPS = Form("max_injected", ("cap",))
COSTS = "injection_cost", "withdrawal_cost", "injection_fuel", "withdrawal_fuel", "holding_cost"


class Storage(AbstractStore):
    """The right to buy at the spot price into a store, and to sell out of it.

    With inventory I before a date and a move x, which is positive for injection, the inventory
    after it is I × (1 − loss) + x. Every rate, inventory limit, cost, fuel and loss is one number
    or one per date. A rate or a capacity with no limit is `inf`.

    Args:
        times: increasing decision times in years from valuation, or dates.
        capacity: the most inventory after a date's move.
        injection: the most that a date can add, or `Ratchets`. To change it by date, give a list
            with an entry for each date, or a dict with keys such as "from 2026-10-01",
            "on 2026-10-12" and "default".
        withdrawal: the most that a date can remove, as a positive number, in the same forms.
        opening: the inventory before the first date. Its cost is not part of the value.
        closing: the inventory after the last date, or a range (minimum, maximum). By default it
            equals `opening`.
        minimum: the least inventory after a date's move. An inventory below 0 is gas on loan.
        injection_cost: paid on each unit injected. Any cost may be negative, as a rebate.
        withdrawal_cost: paid on each unit withdrawn.
        injection_fuel: injecting x buys x × (1 + fuel).
        withdrawal_fuel: withdrawing x sells x × (1 − fuel).
        loss: the share of the inventory that is lost on each date.
        holding_cost: paid on each unit in store after each date.
        closing_price: received on each unit left after the last date, and paid with that date.
        max_injected: a cycle limit: a cap on the total injected over the contract; or in each
            period, as in {"day": 1} or a list of (start, end, cap). Periods may nest.
        nomination, nominated, payment, valuation_date, day_start, volume_steps: as for `Swing`.
    """

    times: Float[Array, " dates"]
    injection_cost: Float[Array, "..."]
    withdrawal_cost: Float[Array, "..."]
    injection_fuel: Float[Array, "..."]
    withdrawal_fuel: Float[Array, "..."]
    holding_cost: Float[Array, "..."]
    closing_price: Float[Array, ""]
    payment: Float[Array, " dates"] | None
    limits: StatedLimits = eqx.field(static=True, repr=False)
    terms: VolumeTerms = eqx.field(static=True, repr=False)
    calendar: Calendar = eqx.field(static=True, repr=False)
    schedule: Schedule | None = eqx.field(static=True, repr=False)
    injected_to_date: float = eqx.field(static=True, repr=False)  # as `remaining` was told

    def __init__(
        self,
        times: Times,
        *,
        capacity: Numbers,
        injection: Rates,
        withdrawal: Rates,
        opening: Number = 0.0,
        closing: Number | PartialPair | None = None,
        minimum: Numbers = 0.0,
        injection_cost: Numbers = 0.0,
        withdrawal_cost: Numbers = 0.0,
        injection_fuel: Numbers = 0.0,
        withdrawal_fuel: Numbers = 0.0,
        loss: Numbers = 0.0,
        holding_cost: Numbers = 0.0,
        closing_price: Number = 0.0,
        max_injected: Caps | None = None,
        nomination: Times | None = None,
        nominated: Numbers | None = None,
        payment: Times | None = None,
        valuation_date: Date | None = None,
        day_start: dt.time | str | None = None,
        volume_steps: int | None = None,
    ):
        self.times, self.payment, self.calendar = inputs.timing(
            times, payment, valuation_date, day_start
        )
        self.schedule, dates = read_schedule(self.times, self.calendar, nomination), len(self.times)

        def amounts(field: str, value: Numbers, infinite: bool = False) -> PerDate:
            require_at_least(field, inputs.volume_terms(field, value, infinite=infinite), 0.0)
            return inputs.volume_per_date(field, value, dates, infinite=infinite)

        def fuel(field: str, value: Numbers) -> Float[Array, "..."]:
            require_at_least(
                field, shares := inputs.price_per_date(field, _share(field, value), dates), 0.0
            )
            return shares

        self.injection_cost = inputs.price_per_date("injection_cost", injection_cost, dates)
        self.withdrawal_cost = inputs.price_per_date("withdrawal_cost", withdrawal_cost, dates)
        self.holding_cost = inputs.price_per_date("holding_cost", holding_cost, dates)
        self.injection_fuel = fuel("injection_fuel", injection_fuel)
        self.withdrawal_fuel = fuel("withdrawal_fuel", withdrawal_fuel)
        self.closing_price = floats("closing_price", closing_price, max_ndim=0)
        keep = 1 - amounts("loss", _share("loss", loss))
        caps, start = self._caps(max_injected), inputs.one_volume("opening", opening)
        floor = inputs.volume_per_date("minimum", minimum, dates)
        ceiling = amounts("capacity", capacity, True)
        if np.asarray(minimum).ndim == 0:
            require_at_least(
                "opening", start, min(floor[0], 0.0), advice="a loan needs a minimum below 0"
            )
        if np.asarray(capacity).ndim == 0 and start > ceiling[0] * (1 + 1e-11):
            raise InfeasibleError(f"opening: {start:.10g} is above the capacity, {ceiling[0]:.10g}")
        ends: AnyArray = start if closing is None else closing
        is_range = isinstance(ends, list | tuple) or np.ndim(ends)
        ends = inputs.bounds_pair("closing", ends if is_range else (ends,) * 2)
        lines = [
            read_rates(field, given, self.times, self.calendar)
            for field, given in zip(DIRECTIONS, (injection, withdrawal), strict=True)
        ]
        points = max(line.knots.shape[1] for line in lines)
        knots, rates = (np.stack([lengthened(x[i], points) for x in lines], axis=1) for i in (0, 1))
        least, most = -rates[:, 1].max(axis=1), rates[:, 0].max(axis=1)
        moves = inputs.committed_volumes(nominated, self.schedule, least, most, self.calendar)
        starts = np.stack([line.start for line in lines], axis=1)
        starts[starts <= min(floor.min(), start)] = -np.inf  # such a table covers every inventory
        self.limits = StatedLimits(
            floor, ceiling, start, ends, knots, rates, starts, keep, caps, moves
        )
        terms = self.limits.terms(self.calendar, searched=self._may_be_convex())
        terms = dataclasses.replace(terms, volume_steps=inputs.volume_steps_or_none(volume_steps))
        if isinstance(terms, StoreTerms):
            require_caps_can_be_kept(terms)
        self.terms, self.injected_to_date = terms, 0.0
        self._warn_of_loans(keep)

    @property
    def cash_terms(self) -> Cash:
        tariff = StoreTariff(
            **{name: getattr(self, name) for name in (*COSTS, "closing_price")},
            keep=np.ones(()) if self._store is None else self._store.keep,
            opening=np.array(self.terms.opening),
            is_concave=self._store is None,
        )
        return self._cash(np.zeros(()), tariff)

    @property
    def nominal_volume(self) -> tuple[float, str]:
        return float(np.ptp(self.terms.entry_range())) or self.terms.widest, "usable capacity"

    def searched(self) -> "Storage":
        terms = self.limits.terms(self.calendar, searched=True)
        return replaced(
            self, terms=dataclasses.replace(terms, volume_steps=self.terms.volume_steps)
        )

    def volume_terms(self) -> dict[str, VolumeTerm]:
        stated = self.limits

        def moved(
            name: str, searched: bool, step: float, unit: float | None, start: StatedLimits = stated
        ) -> Storage:
            limits = start.moved(name, step)
            terms = limits.terms(self.calendar, searched=searched).with_unit(unit)
            return replaced(self, limits=limits, terms=terms)

        def snapped(name: str, unit: float, side: int) -> Iterator[Snapped]:
            for limits, own in stated.snapped(name, unit, side):
                yield functools.partial(moved, name, self._store is not None, start=limits), own

        # The searched grid holds the inventories at which the value bends, and they move with the
        # terms. But the levels of a cap miss those bends.
        is_along = self._store is None or not self._store.cycles
        has_steps = self._store is not None and bool(ratchet_steps(self._store)[0].size)
        # With a loss or sloped ratchets no grid is exact, and at a step the premium can jump.
        is_linear = bool(np.all(stated.keep == 1) and np.all(stated.rates == stated.rates[..., :1]))
        return {
            name: VolumeTerm(
                size,
                functools.partial(moved, name, self._store is not None),
                functools.partial(moved, name, True) if is_along else None,
                has_steps,
                functools.partial(snapped, name) if is_linear else None,
            )
            for name, size in stated.sizes().items()
        }

    def lasting_terms(self, first: int) -> dict[str, AnyArray]:
        stated, dates = self.limits, self.terms.dates
        by_date = {"capacity": stated.capacity, "minimum": stated.minimum, "loss": stated.keep}
        by_date |= {name: np.broadcast_to(getattr(self, name), dates) for name in COSTS}
        for way, name in enumerate(DIRECTIONS):
            by_date[name] = np.stack([stated.knots[:, way], stated.rates[:, way]], axis=1)
        caps = [cap.high - cap.low for cap in stated.caps if cap.stop > first]
        return (
            super().lasting_terms(first)
            | {name: x[first:] for name, x in by_date.items()}
            | {"closing": stated.closing, "closing_price": self.closing_price, "max_injected": caps}
        )

    def delivered(self, later: "Storage", gone: Gone) -> PerQuantity:
        keep = self.limits.keep[: len(gone.usual.moves[0])]
        kept = np.cumprod(np.append(1.0, keep))
        total = later.terms.opening - self.terms.opening * kept[-1]
        volumes = self._volumes_gone(gone, kept[-1] / kept[1:], total)
        held = kept[1:] * (self.terms.opening + np.cumsum(volumes / kept[1:]))
        return gone.usual._replace(moves=(volumes.clip(0.0), (-volumes).clip(0.0), held))

    def remaining(
        self,
        date: Time,
        inventory: ContractState,
        *,
        injected: Number | None = None,
        injected_to_date: Number | None = None,
        injected_in_period: InPeriod = None,
        nominated: Numbers | None = None,
    ) -> "Storage":
        """The rest of the contract, valued on `date`, before that date's decision.

        Args:
            inventory: that before `date`, or the whole state by name, as in {"inventory": 40}.
            injected: the total injected on this store's earlier dates, if it has a `max_injected`.
            injected_to_date: in place of `injected`, the total since the contract began. The two
                differ if this is itself what remains of a store.
            injected_in_period: with caps by period, what the period under way has injected. For
                nested periods give each, as in {"day": 0.5, "month": 12}.
            nominated: the moves already nominated for `date` and after.
        """
        past, _, timing = self._later_dates(date)
        given = self.named_state(
            "inventory",
            inventory,
            injected=injected,
            injected_to_date=injected_to_date,
            injected_in_period=injected_in_period,
        )
        volumes = self.terms
        held = inputs.one_volume("inventory", given[self._inventory_field(given)])
        self._require_reachable("inventory", held, past)
        low, high = volumes.nearest_feasible(past, held)
        when = "by now to meet the later inventory limits"
        inputs.require_within("inventory", held, low, high, when, volumes.tolerance)
        stated, start = self.limits, np.full(volumes.dates - past, -np.inf)
        rates = [Lines(stated.knots[past:, i], stated.rates[past:, i], start) for i in (0, 1)]
        if nominated is None and (known := stated.nominated[past:]).size:
            is_past = timing["nomination"] < -SECOND
            nominated = known if np.count_nonzero(is_past) == len(known) else None
        total = self._injected(given)
        so_far = 0.0 if total is None else inputs.one_volume(total.field, total.amount)
        later = Storage(
            capacity=stated.capacity[past:],
            injection=rates[0],
            withdrawal=rates[1],
            opening=held,
            closing=stated.closing,
            minimum=stated.minimum[past:],
            loss=1 - stated.keep[past:],
            closing_price=self.closing_price,
            max_injected=self._later_caps(past, total, given.get("injected_in_period")),
            nominated=nominated,
            volume_steps=volumes.volume_steps,
            **{name: inputs.from_date(getattr(self, name), past) for name in COSTS},
            **timing,
        )
        object.__setattr__(later, "injected_to_date", self.injected_to_date + so_far)
        return later

    def _later_caps(
        self, past: int, total: Counted | None, in_period: InPeriod
    ) -> tuple[Period, ...]:
        if (store := self._store) is None or not store.caps:
            if in_period is not None:
                raise InputError("injected_in_period: the contract has no max_injected")
            return ()
        needed = tuple(cap for cap in store.caps if not cap.name or cap in store.injections.periods)
        used = self._used(needed, np.array([past]), total, in_period)
        amounts = {
            cap: min(inputs.one_volume("injected_in_period", x), cap.high)
            for cap, x in used.items()
        }
        return tuple(
            cap.after(past, amounts.get(cap, 0.0)) for cap in store.caps if cap.stop > past
        )

    def _caps(self, given: Caps | None) -> tuple[Period, ...]:
        if isinstance(given, Mapping | list | tuple) or getattr(given, "shape", None):
            caps = read_periods(given, self.times, self.calendar, CAPS)
        else:
            caps = (Period(0, len(self.times), *CAPS.read("max_injected", given)),)
        return tuple(cap for cap in caps if cap.high < np.inf)

    def _may_be_convex(self) -> bool:
        """Whether injecting and withdrawing at once could pay. Then every move must be tried.

        It does with a rebate, and with fuel at a negative price.
        """
        fuels = self.injection_fuel, self.withdrawal_fuel
        up, down = map(known_numbers, (self.injection_cost, self.withdrawal_cost))
        burns = is_traced(fuels) or any(np.asarray(fuel).any() for fuel in fuels)
        return burns or up is None or down is None or bool(np.any(up + down < 0))

    def _warn_of_loans(self, keep: PerDate) -> None:
        """Real contracts differ on how these terms treat a loan, so the reading is pointed out."""
        floor, holding = self.terms.floor, known_numbers(self.holding_cost)
        if holding is not None and np.any((floor < 0) & (holding > 0)):
            warn("holding_cost: it is paid on the inventory with its sign, so gas on loan earns it")
        if np.any((np.append(self.terms.opening, floor[:-1]) < 0) & (keep < 1)):
            warn("loss: it is a share of the inventory with its sign, so it also shrinks a loan")


def _share(field: str, value: Numbers) -> Numbers:
    if not is_traced(value):
        shares = inputs.volume_terms(field, value)
        require(field, shares, shares < 1, "must be below 1", "it is a share, so 1.5% is 0.015")
    return value
