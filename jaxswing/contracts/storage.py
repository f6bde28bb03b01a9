"""The gas storage contract."""

import dataclasses
import datetime as dt

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxswing.aliases import Date, Number, Numbers, PartialPair, Time, Times
from jaxswing.checks import floats, is_traced, require, require_at_least
from jaxswing.contracts import base, inventory
from jaxswing.contracts.agenda import Agenda, read_agenda
from jaxswing.contracts.base import AbstractContract
from jaxswing.contracts.cash import Cash, StoreCash
from jaxswing.contracts.layout import lay_out
from jaxswing.contracts.ratchets import Lines, Rates, rate_at, read_rates
from jaxswing.contracts.to_date import Counted, counted
from jaxswing.contracts.usable import cut_rates, inventory_span
from jaxswing.contracts.volumes import Conflict, PerDate, Site, Volumes, bands, first_conflict
from jaxswing.errors import InfeasibleError, InputError
from jaxswing.market.timeline import Calendar
from jaxswing.shapes import AnyArray, lengthened

DIRECTIONS = "injection", "withdrawal"


class Storage(AbstractContract):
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
        minimum: the least inventory after a date's move.
        injection_cost: paid on each unit injected.
        withdrawal_cost: paid on each unit withdrawn.
        injection_fuel: injecting x buys x × (1 + fuel).
        withdrawal_fuel: withdrawing x sells x × (1 − fuel).
        loss: the share of the inventory that is lost on each date.
        holding_cost: paid on each unit in store after each date.
        closing_price: received on each unit left after the last date, and paid with that date.
        max_injected: a cap on the total injected over the contract: a cycle limit.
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
    volumes: Volumes = eqx.field(static=True, repr=False)
    calendar: Calendar = eqx.field(static=True, repr=False)
    agenda: Agenda | None = eqx.field(static=True, repr=False)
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
        max_injected: Number | None = None,
        nomination: Times | None = None,
        nominated: Numbers | None = None,
        payment: Times | None = None,
        valuation_date: Date | None = None,
        day_start: dt.time | str | None = None,
        volume_steps: int | None = None,
    ):
        self.times, self.payment, self.calendar = base.timing(
            times, payment, valuation_date, day_start
        )
        self.agenda, dates = read_agenda(self.times, self.calendar, nomination), len(self.times)

        def cost(field: str, value: Numbers) -> Float[Array, "..."]:
            costs = base.price_per_date(field, value, dates)
            require_at_least(field, costs, 0.0)
            return costs

        def amounts(field: str, value: Numbers, infinite: bool = False) -> PerDate:
            require_at_least(field, base.volume_terms(field, value, infinite=infinite), 0.0)
            return base.volume_per_date(field, value, dates, infinite=infinite)

        self.injection_cost = cost("injection_cost", injection_cost)
        self.withdrawal_cost = cost("withdrawal_cost", withdrawal_cost)
        self.injection_fuel = cost("injection_fuel", _share("injection_fuel", injection_fuel))
        self.withdrawal_fuel = cost("withdrawal_fuel", _share("withdrawal_fuel", withdrawal_fuel))
        self.holding_cost = cost("holding_cost", holding_cost)
        self.closing_price = floats("closing_price", closing_price, max_ndim=0)
        keep = 1 - amounts("loss", _share("loss", loss))
        cap = base.one_volume("max_injected", max_injected, absent=np.inf)
        require_at_least("max_injected", cap, 0.0)
        floor, ceiling = amounts("minimum", minimum), amounts("capacity", capacity, True)
        start = base.one_volume("opening", opening)
        require_at_least("opening", start, 0.0)
        if np.asarray(capacity).ndim == 0 and start > ceiling[0] * (1 + 1e-11):
            raise InfeasibleError(f"opening: {start:.10g} is above the capacity, {ceiling[0]:.10g}")
        ends = self._close(floor, ceiling, start if closing is None else closing)

        lines = [
            read_rates(field, given, self.times, self.calendar)
            for field, given in zip(DIRECTIONS, (injection, withdrawal), strict=True)
        ]
        points = max(line.knots.shape[1] for line in lines)
        knots, rates = (np.stack([lengthened(x[i], points) for x in lines], axis=1) for i in (0, 1))
        span = inventory_span(rates, np.stack([floor, ceiling]), keep, start, cap)
        knots, rates, cut = cut_rates(knots, rates, span)
        committed = self._commit(knots, rates, keep, start, nominated)
        volumes = Volumes(
            -rates[:, 1].max(axis=1),
            rates[:, 0].max(axis=1),
            floor,
            ceiling,
            opening=start,
            two_way=True,
            steps=base.volume_steps_or_none(volume_steps),
            cut=cut,
        )
        fuels = self.injection_fuel, self.withdrawal_fuel
        # At a negative price, burning fuel pays, and the value is no longer concave.
        burns = is_traced(fuels) or any(np.asarray(fuel).any() for fuel in fuels)
        if burns or committed or np.ptp(rates, axis=2).any() or (keep < 1).any() or cap < np.inf:
            site = Site(knots, rates, keep, np.empty((2, 0)), cap)
            found = inventory.reachable(volumes, site)
            if isinstance(found, Conflict):
                raise self._out_of_reach(found, ends, bool((keep < 1).any()))
            volumes = dataclasses.replace(volumes, site=dataclasses.replace(site, reach=found))
        elif (conflict := first_conflict(volumes)) is not None:
            raise self._out_of_reach(conflict, ends, False)
        self.volumes, self.injected_to_date = volumes, 0.0
        self._require_rates_cover(lines)
        self._require_cap_can_be_kept()

    @property
    def cash(self) -> Cash:
        zero, payment = np.zeros(()), self.times if self.payment is None else self.payment
        costs, site = (self.injection_cost, self.withdrawal_cost), self.volumes.site
        store = StoreCash(
            self.injection_fuel,
            self.withdrawal_fuel,
            self.holding_cost,
            np.ones(()) if site is None else site.keep,
            self.closing_price,
            np.array(self.volumes.opening),
        )
        return Cash(self.times, payment, zero, np.array(-1.0), *costs, zero, zero, zero, store)

    def remaining(
        self,
        date: Time,
        inventory: Number,
        *,
        injected: Number | None = None,
        injected_to_date: Number | None = None,
        nominated: Numbers | None = None,
    ) -> "Storage":
        """The rest of the contract, valued on `date`, before that date's decision.

        Args:
            injected: the total injected on this store's earlier dates, if it has a `max_injected`.
            injected_to_date: in place of `injected`, the total since the contract began. The two
                differ if this is itself what remains of a store.
            nominated: the moves already nominated for `date` and after.
        """
        past, _, timing = self._later_dates(date)
        volumes, site, held = (
            self.volumes,
            self.volumes.site,
            base.one_volume("inventory", inventory),
        )
        self._require_reachable("inventory", held, past)
        self._require_in_time(held, past)
        rates: list[AnyArray] = [volumes.stated[1, past:], -volumes.stated[0, past:]]
        if site is not None:
            start = np.zeros(volumes.dates - past)
            rates = [Lines(site.knots[past:, i], site.rates[past:, i], start) for i in (0, 1)]
        costs = (
            "injection_cost",
            "withdrawal_cost",
            "injection_fuel",
            "withdrawal_fuel",
            "holding_cost",
        )
        used = counted("injected", injected, injected_to_date, self.injected_to_date)
        later = Storage(
            capacity=volumes.ceiling[past:],
            injection=rates[0],
            withdrawal=rates[1],
            opening=held,
            closing=(volumes.floor[-1], volumes.ceiling[-1]),
            minimum=volumes.floor[past:],
            loss=0.0 if site is None else 1 - site.keep[past:],
            closing_price=self.closing_price,
            max_injected=self.allowance(used, past),
            nominated=nominated,
            **{name: base.from_date(getattr(self, name), past) for name in costs},
            **timing,
        )
        so_far = 0.0 if used is None else base.one_volume(used.field, used.amount)
        object.__setattr__(later, "injected_to_date", self.injected_to_date + so_far)
        return later

    def allowance(self, injected: Numbers | Counted | None, past: int) -> AnyArray | None:
        """What is left of `max_injected` after `past` dates that injected this much."""
        site = self.volumes.site
        if site is None or site.max_injected == np.inf:
            return None
        if injected is None and past:
            raise InputError("injected: needed, because the store has a max_injected")
        if not isinstance(injected, Counted):
            given = base.volume_terms("injected", 0.0 if injected is None else injected)
            injected = Counted(given, "injected", 0.0)
        used, field, offset = injected
        most, slack = offset + site.max_injected, self.volumes.tolerance
        for amount in (used.min(initial=0.0), used.max(initial=0.0)):
            base.require_within(field, amount + offset, offset, most, "in all", slack)
        return np.maximum(site.max_injected - used, 0.0)

    def _close(self, floor: PerDate, ceiling: PerDate, closing: AnyArray) -> tuple[float, float]:
        """Narrow the last date's limits to the closing range, and return that range."""
        if (crossed := np.flatnonzero(floor > ceiling)).size:
            k = crossed[0]
            raise InfeasibleError(
                f"minimum: on {self.calendar.name(k)} it is {floor[k]:.10g}, "
                f"above the capacity of {ceiling[k]:.10g}"
            )
        is_range = isinstance(closing, list | tuple) or np.ndim(closing)
        least, most = base.bounds_pair("closing", closing if is_range else (closing,) * 2)
        if least > ceiling[-1] or most < floor[-1]:
            raise InfeasibleError(
                f"closing: {least if least > ceiling[-1] else most:.10g} is outside the inventory "
                f"limits of the last date, {floor[-1]:.10g} to {ceiling[-1]:.10g}"
            )
        floor[-1], ceiling[-1] = max(floor[-1], least), min(ceiling[-1], most)
        return least, most

    def _commit(
        self,
        knots: np.ndarray,
        rates: np.ndarray,
        keep: PerDate,
        held: float,
        nominated: Numbers | None,
    ) -> bool:
        """Set both rates to each move that is already nominated, and say whether there is one."""
        least, most = -rates[:, 1].max(axis=1), rates[:, 0].max(axis=1)
        moves = base.committed_volumes(nominated, self.agenda, least, most, self.calendar)
        for k, move in enumerate(moves):
            slack = 1e-9 * (abs(held) + abs(move))
            up, down = (
                rate_at(knots[k, i], rates[k, i], np.array([held]), slack)[0] for i in (0, 1)
            )
            base.require_within("nominated", move, -down, up, f"on {self.calendar.name(k)}", slack)
            rates[k], held = [[move], [-move]], held * keep[k] + move
        return bool(np.any(rates < 0))

    def _out_of_reach(
        self, conflict: Conflict, ends: tuple[float, float], loses: bool
    ) -> InputError:
        field, need, limit = (
            ("minimum", "at least", f"injection{', net of the losses,' * loses} can bring it up to")
            if conflict.too_little
            else ("capacity", "at most", "withdrawal can bring it down to")
        )
        is_closing = conflict.date == len(self.times) - 1 and conflict.bound in ends
        return InfeasibleError(
            f"{'closing' if is_closing else field}: on {self.calendar.name(conflict.date)} the "
            f"inventory must be {need} {conflict.bound:.10g}, but {limit} {conflict.nearest:.10g} "
            f"only, which misses by {abs(conflict.bound - conflict.nearest):.10g}"
        )

    def _require_rates_cover(self, lines: list[Lines]) -> None:
        if self.volumes.site is None:
            return
        lowest = self.volumes.site.reach[0, :-1]
        for field, line in zip(DIRECTIONS, lines, strict=True):
            if (below := np.flatnonzero(lowest < line.start - self.volumes.tolerance)).size:
                k = below[0]
                raise InputError(
                    f"{field}: the steps start at {line.start[k]:.10g}, but before "
                    f"{self.calendar.name(k)} the inventory can be {lowest[k]:.10g}; "
                    "add a row for that inventory"
                )

    def _require_cap_can_be_kept(self) -> None:
        volumes, site = self.volumes, self.volumes.site
        if site is None or site.max_injected == np.inf:
            return
        needed = inventory.idle_injection(volumes, site)
        if needed <= site.max_injected + volumes.tolerance:
            return
        if np.ptp(site.rates, axis=2).any() or needed == np.inf:
            lay_out(volumes)  # which searches every plan, and raises if none keeps the cap
            return
        raise InfeasibleError(
            f"max_injected: it is {site.max_injected:.10g}, but the inventory limits and the "
            f"closing level need at least {needed:.10g} to be injected"
        )

    def _require_in_time(self, held: float, past: int) -> None:
        """Raise if the later inventory limits are out of reach from this inventory."""
        volumes = self.volumes
        if volumes.site is not None:
            parts = inventory.feasible(volumes, volumes.site)[past]
            low, high = min(parts, key=lambda part: max(part[0] - held, held - part[1]))
        elif past:
            low, high = (ends[past - 1] for ends in bands(volumes)[:2])
        else:
            return
        when = "by now to meet the later inventory limits"
        base.require_within("inventory", held, low, high, when, volumes.tolerance)


def _share(field: str, value: Numbers) -> Numbers:
    if not is_traced(value):
        shares = base.volume_terms(field, value)
        require(field, shares, shares < 1, "must be below 1", "it is a share, so 1.5% is 0.015")
    return value
