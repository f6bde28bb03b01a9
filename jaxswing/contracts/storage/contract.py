"""The gas storage contract."""

import dataclasses
import datetime as dt
from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxswing.aliases import ContractState, Date, Number, Numbers, PartialPair, Time, Times
from jaxswing.checks import floats, host_floats, is_traced, require, require_at_least
from jaxswing.contracts import inputs
from jaxswing.contracts.base import Amounts, GivenState, Named, Stages
from jaxswing.contracts.cash import Cash, PerQuantity
from jaxswing.contracts.concave.terms import ConcaveTerms
from jaxswing.contracts.schedule import Schedule, read_schedule
from jaxswing.contracts.storage import inventory
from jaxswing.contracts.storage.grid import StoreTerms
from jaxswing.contracts.storage.ratchets import Lines, Rates, rate_at, read_rates
from jaxswing.contracts.storage.tariff import StoreTariff
from jaxswing.contracts.storage.usable import cut_rates, inventory_span
from jaxswing.contracts.terms import lay_out
from jaxswing.contracts.volumes.bounds import Conflict, PerDate, first_conflict
from jaxswing.contracts.volumes.contract import AbstractVolumeContract
from jaxswing.contracts.volumes.terms import VolumeTerms
from jaxswing.contracts.volumes.to_date import Counted, counted
from jaxswing.errors import InfeasibleError, InputError
from jaxswing.market.timeline import Calendar
from jaxswing.shapes import AnyArray, lengthened

DIRECTIONS = "injection", "withdrawal"
COSTS = "injection_cost", "withdrawal_cost", "injection_fuel", "withdrawal_fuel", "holding_cost"


class Storage(AbstractVolumeContract):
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

    # A policy's `taken` is the inventory, and it accepts `taken_in_period` for any contract.
    STATE: ClassVar[tuple[str, ...]] = (
        "inventory",
        "injected",
        "injected_to_date",
        "taken",
        "taken_in_period",
    )

    times: Float[Array, " dates"]
    injection_cost: Float[Array, "..."]
    withdrawal_cost: Float[Array, "..."]
    injection_fuel: Float[Array, "..."]
    withdrawal_fuel: Float[Array, "..."]
    holding_cost: Float[Array, "..."]
    closing_price: Float[Array, ""]
    payment: Float[Array, " dates"] | None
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
        max_injected: Number | None = None,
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

        def cost(field: str, value: Numbers) -> Float[Array, "..."]:
            costs = inputs.price_per_date(field, value, dates)
            require_at_least(field, costs, 0.0)
            return costs

        def amounts(field: str, value: Numbers, infinite: bool = False) -> PerDate:
            require_at_least(field, inputs.volume_terms(field, value, infinite=infinite), 0.0)
            return inputs.volume_per_date(field, value, dates, infinite=infinite)

        self.injection_cost = cost("injection_cost", injection_cost)
        self.withdrawal_cost = cost("withdrawal_cost", withdrawal_cost)
        self.injection_fuel = cost("injection_fuel", _share("injection_fuel", injection_fuel))
        self.withdrawal_fuel = cost("withdrawal_fuel", _share("withdrawal_fuel", withdrawal_fuel))
        self.holding_cost = cost("holding_cost", holding_cost)
        self.closing_price = floats("closing_price", closing_price, max_ndim=0)
        keep = 1 - amounts("loss", _share("loss", loss))
        cap = inputs.one_volume("max_injected", max_injected, absent=np.inf)
        require_at_least("max_injected", cap, 0.0)
        floor, ceiling = amounts("minimum", minimum), amounts("capacity", capacity, True)
        start = inputs.one_volume("opening", opening)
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
        volumes: VolumeTerms = ConcaveTerms(
            -rates[:, 1].max(axis=1),
            rates[:, 0].max(axis=1),
            floor,
            ceiling,
            opening=start,
            two_way=True,
            volume_steps=inputs.volume_steps_or_none(volume_steps),
            cut=cut,
        )
        fuels = self.injection_fuel, self.withdrawal_fuel
        # At a negative price, burning fuel pays, and the value is no longer concave.
        burns = is_traced(fuels) or any(np.asarray(fuel).any() for fuel in fuels)
        if burns or committed or np.ptp(rates, axis=2).any() or (keep < 1).any() or cap < np.inf:
            linear = {x.name: getattr(volumes, x.name) for x in dataclasses.fields(volumes)}
            site = StoreTerms(
                **linear,
                knots=knots,
                rates=rates,
                keep=keep,
                reach=np.empty((2, 0)),
                max_injected=cap,
            )
            found = inventory.reachable(site)
            if isinstance(found, Conflict):
                raise self._out_of_reach(found, ends, bool((keep < 1).any()))
            volumes = site = dataclasses.replace(site, reach=found)
            self._require_rates_cover(site, lines)
            _require_cap_can_be_kept(site)
        elif (conflict := first_conflict(volumes)) is not None:
            raise self._out_of_reach(conflict, ends, False)
        self.terms, self.injected_to_date = volumes, 0.0

    @property
    def cash(self) -> Cash:
        tariff = StoreTariff(
            **{name: getattr(self, name) for name in (*COSTS, "closing_price")},
            keep=np.ones(()) if self._site is None else self._site.keep,
            opening=np.array(self.terms.opening),
        )
        return self._cash(np.zeros(()), tariff)

    @property
    def two_way(self) -> bool:
        return True

    @property
    def _site(self) -> StoreTerms | None:
        return self.terms if isinstance(self.terms, StoreTerms) else None

    def read_state(self, stages: Stages, given: Named) -> GivenState:
        field, used = self._inventory_field(given), self._injected(given)
        parts, site = [host_floats(field, given[field])], self._site
        if used is not None and (site is None or site.max_injected == np.inf):
            raise InputError("injected: the contract has no max_injected")
        if site is not None and site.is_capped:
            parts.append(np.asarray(self._allowance(used, int(stages[-1]))))
        return GivenState(parts, field)

    def trigger_state(self, given: Named, means: PerQuantity) -> Named:
        usual: Named = {} if "inventory" in given else {"taken": self.trigger_levels}
        if self._site is not None and self._site.is_capped and not given.keys() & self.STATE[1:3]:
            up = np.maximum(means.moves[0], 0.0)
            so_far = np.minimum(np.cumsum(up) - up, self._site.max_injected)[:, None]
            usual["injected_to_date"] = so_far + self.injected_to_date
        return usual | given

    def expectations(self, means: PerQuantity) -> dict[str, AnyArray]:
        held = np.clip(means.moves[2], self.terms.floor, self.terms.ceiling)
        return super().expectations(means) | {"taken": held, "inventory": held}

    def remaining(
        self,
        date: Time,
        inventory: ContractState,
        *,
        injected: Number | None = None,
        injected_to_date: Number | None = None,
        nominated: Numbers | None = None,
    ) -> "Storage":
        """The rest of the contract, valued on `date`, before that date's decision.

        Args:
            inventory: that before `date`, or the whole state by name, as in {"inventory": 40}.
            injected: the total injected on this store's earlier dates, if it has a `max_injected`.
            injected_to_date: in place of `injected`, the total since the contract began. The two
                differ if this is itself what remains of a store.
            nominated: the moves already nominated for `date` and after.
        """
        past, _, timing = self._later_dates(date)
        given = self.named_state(
            "inventory", inventory, injected=injected, injected_to_date=injected_to_date
        )
        volumes, site = self.terms, self._site
        held = inputs.one_volume("inventory", given[self._inventory_field(given)])
        self._require_reachable("inventory", held, past)
        low, high = volumes.nearest_feasible(past, held)
        when = "by now to meet the later inventory limits"
        inputs.require_within("inventory", held, low, high, when, volumes.tolerance)
        rates: list[AnyArray] = [volumes.stated[1, past:], -volumes.stated[0, past:]]
        if site is not None:
            start = np.zeros(volumes.dates - past)
            rates = [Lines(site.knots[past:, i], site.rates[past:, i], start) for i in (0, 1)]
        used = self._injected(given)
        later = Storage(
            capacity=volumes.ceiling[past:],
            injection=rates[0],
            withdrawal=rates[1],
            opening=held,
            closing=(volumes.floor[-1], volumes.ceiling[-1]),
            minimum=volumes.floor[past:],
            loss=0.0 if site is None else 1 - site.keep[past:],
            closing_price=self.closing_price,
            max_injected=self._allowance(used, past),
            nominated=nominated,
            volume_steps=volumes.volume_steps,
            **{name: inputs.from_date(getattr(self, name), past) for name in COSTS},
            **timing,
        )
        so_far = 0.0 if used is None else inputs.one_volume(used.field, used.amount)
        object.__setattr__(later, "injected_to_date", self.injected_to_date + so_far)
        return later

    def _inventory_field(self, given: Named) -> str:
        fields = [name for name in ("inventory", "taken") if name in given]
        if len(fields) != 1:
            raise InputError(
                f"taken: {'not wanted as well' if fields else 'missing'}; give the inventory"
            )
        return fields[0]

    def _injected(self, given: Named) -> Counted | None:
        amounts = given.get("injected"), given.get("injected_to_date")
        return counted("injected", *amounts, self.injected_to_date)

    def _other_breach(self, sums: Amounts, when: str) -> InputError:
        return InfeasibleError(
            f"injected: with {sums[-1]:.10g} in store {when}, too little of max_injected is left "
            "to meet the later inventory limits"
        )

    def _allowance(self, injected: Counted | None, past: int) -> AnyArray | None:
        """What is left of `max_injected` after `past` dates that injected this much."""
        if (site := self._site) is None or site.max_injected == np.inf:
            return None
        if injected is None and past:
            raise InputError("injected: needed, because the store has a max_injected")
        used, field, offset = injected or Counted(np.zeros(()), "injected", 0.0)
        most, slack = offset + site.max_injected, self.terms.tolerance
        for amount in (used.min(initial=0.0), used.max(initial=0.0)):
            inputs.require_within(field, amount + offset, offset, most, "in all", slack)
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
        least, most = inputs.bounds_pair("closing", closing if is_range else (closing,) * 2)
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
        moves = inputs.committed_volumes(nominated, self.schedule, least, most, self.calendar)
        for k, move in enumerate(moves):
            slack = 1e-9 * (abs(held) + abs(move))
            up, down = (
                rate_at(knots[k, i], rates[k, i], np.array([held]), slack)[0] for i in (0, 1)
            )
            inputs.require_within(
                "nominated", move, -down, up, f"on {self.calendar.name(k)}", slack
            )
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

    def _require_rates_cover(self, site: StoreTerms, lines: list[Lines]) -> None:
        lowest = site.reach[0, :-1]
        for field, line in zip(DIRECTIONS, lines, strict=True):
            if (below := np.flatnonzero(lowest < line.start - site.tolerance)).size:
                k = below[0]
                raise InputError(
                    f"{field}: the steps start at {line.start[k]:.10g}, but before "
                    f"{self.calendar.name(k)} the inventory can be {lowest[k]:.10g}; "
                    "add a row for that inventory"
                )


def _require_cap_can_be_kept(site: StoreTerms) -> None:
    if site.max_injected == np.inf:
        return
    needed = inventory.idle_injection(site)
    if needed <= site.max_injected + site.tolerance:
        return
    if np.ptp(site.rates, axis=2).any() or needed == np.inf:
        lay_out(site)  # which searches every plan, and raises if none keeps the cap
        return
    raise InfeasibleError(
        f"max_injected: it is {site.max_injected:.10g}, but the inventory limits and the "
        f"closing level need at least {needed:.10g} to be injected"
    )


def _share(field: str, value: Numbers) -> Numbers:
    if not is_traced(value):
        shares = inputs.volume_terms(field, value)
        require(field, shares, shares < 1, "must be below 1", "it is a share, so 1.5% is 0.015")
    return value
