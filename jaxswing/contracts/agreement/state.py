"""An agreement's state by name, what a policy expects of it, and how two days' states differ."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxswing.aliases import Numbers
from jaxswing.checks import host_floats, require, require_at_least
from jaxswing.contracts import inputs
from jaxswing.contracts.agreement.banks import Settlement, banks_after
from jaxswing.contracts.agreement.grid import AgreementTerms
from jaxswing.contracts.agreement.years import require_ages
from jaxswing.contracts.base import Amounts, GivenState, Gone, Named, Stages, other_deal
from jaxswing.contracts.cash import PerQuantity
from jaxswing.contracts.volumes.bounds import blocks
from jaxswing.contracts.volumes.contract import ROUNDED, running_sums
from jaxswing.contracts.volumes.purchase import AbstractPurchase
from jaxswing.errors import InputError
from jaxswing.shapes import AnyArray

# The name of each annual term in a table of deals, and its field in a `Year`.
ANNUAL_TERMS = {
    "annual_min": "bill",
    "annual_max": "most",
    "make_up": "make_up",
    "carry_forward_base": "base",
    "carry_forward_limit": "carry_forward",
}

PerYear = Float[np.ndarray, " years"]


class Banks(NamedTuple):
    """What each bank holds after each year's end."""

    make_up: PerYear
    carry_forward: PerYear


class AbstractAgreement(AbstractPurchase):
    STATE: ClassVar[tuple[str, ...]] = (
        "taken",
        "taken_to_date",
        "taken_in_period",
        "banks",
        *Banks._fields,
    )

    terms: eqx.AbstractVar[AgreementTerms]
    take_or_pay: eqx.AbstractVar[Float[Array, "..."]]

    @property
    def years(self) -> int:
        return len(self.terms.years)

    @property
    def taken_to_date(self) -> float:
        """The volume of the first contract year that was taken before the valuation date."""
        return self.terms.opening

    def lasting_terms(self, first: int) -> dict[str, AnyArray]:
        year, found = (
            self.terms.year_of[min(first, self.terms.dates - 1)],
            super().lasting_terms(first),
        )
        years = self.terms.years[year:]
        found |= {name: [getattr(y, field) for y in years] for name, field in ANNUAL_TERMS.items()}
        return found | {
            "year_ends": [y.stop - first for y in years],
            "take_or_pay": np.broadcast_to(self.take_or_pay, self.years)[year:],
            "make_up_expiry": self.terms.expiry or 0,
        }

    def delivered(self, later: "AbstractAgreement", gone: Gone) -> PerQuantity:
        own, count, year = self.terms, len(gone.usual.moves[0]), self.terms.years[0]
        if (ends := self.years - later.years) > 1:
            raise InputError("after: two years' ends lie between the contracts; explain each apart")
        is_counted = np.arange(count) >= ends * year.stop
        total = later.terms.opening - own.opening * (not ends)
        volumes = self._volumes_gone(gone, 1.0 * is_counted, total)
        before, after = ((sum(x.shortfalls), x.carried) for x in (own, later.terms))
        falls, event = np.subtract(before, after), np.zeros((len(gone.usual.event), count))
        if ends:
            # The banks show what the buyer drew.
            over = own.opening + volumes[: year.stop].sum() - year.bill
            shortfall = max(-over - np.clip(falls[1], 0.0, year.carry_forward), 0.0)
            event[:2, year.stop - 1] = (
                shortfall,
                np.clip(falls[0], 0.0, min(max(over, 0.0), year.make_up)),
            )
        elif np.abs(falls).max() > ROUNDED * own.widest + own.tolerance:
            raise other_deal("banks")
        return gone.usual._replace(moves=(volumes,), event=tuple(event))

    def _later_banks(self, given: Named, year: int) -> tuple[Numbers, float]:
        """The argument `banks` of what remains from this year on."""
        terms, ((field, make_up), (name, carried)) = self.terms, self._given_banks(given, year)
        held = terms.carried if carried is None else inputs.one_volume(name, carried)
        if make_up is None:
            return (
                terms.shortfalls
                if terms.expiry and not year
                else sum(terms.shortfalls) * (not terms.expiry)
            ), held
        if terms.expiry is None:
            return inputs.one_volume(field, make_up), held
        if make_up.ndim:
            require_ages(field, make_up, terms.expiry)
            return make_up, held
        # One number will do if all that the bank can hold lapses in the same year.
        amount, end = terms.in_slots(field, year, make_up)[0], terms.slot_years[year][0]
        return np.pad([amount], (0, max(year - 1 - (end - terms.expiry), 0))), held

    def read_state(self, stages: Stages, given: Named) -> GivenState:
        terms, taken = self.stage_terms, self._taken_so_far(given)
        assert isinstance(terms, AgreementTerms)
        years = terms.year_of[stages]
        starts = np.array([year.first for year in terms.years])[years]
        sums = running_sums(terms, stages, taken, given.get("taken_in_period"), starts)
        return GivenState([*sums, *self._banks(given, years)], taken.field)

    def read_event_state(self, date: int, given: Named) -> GivenState:
        number, name, slack = self.terms.year_of[date], self.calendar.name, self.terms.tolerance
        if date != (last := self.terms.years[number].stop - 1):
            raise InputError(f"date: {name(date)} is no year's end; its year ends on {name(last)}")
        year, (total, field, _) = self.terms.by_year()[number], self._taken_so_far(given)
        least, most = year.opening + np.sum(blocks(year)[1:], axis=1)
        most = min(most, year.ceiling[-1])
        inside = (total >= least - slack) & (total <= most + slack)
        require(field, total, inside, f"the year allows {least:.10g} to {most:.10g}")
        sums = total, *[np.zeros(())] * year.depth
        return GivenState([*sums, *self._banks(given, np.array([number]))], field)

    def settlement(self, quantities: list[Amounts]) -> Settlement:
        return Settlement(*quantities[:4])

    def trigger_state(self, given: Named, means: PerQuantity) -> Named:
        usual = self._expected_banks(means)[:, self.terms.year_of, None]
        return {"usual_banks": usual} | super().trigger_state(given, means)

    def expectations(self, means: PerQuantity) -> dict[str, AnyArray]:
        volume, stops = super().expectations(means)["volume"], [y.stop for y in self.terms.years]
        taken = np.concatenate([np.cumsum(year) for year in np.split(volume, stops[:-1])])
        taken[: stops[0]] += self.terms.opening
        held = self._expected_banks(means)[:, 1:]
        return {
            "volume": volume,
            "taken": taken,
            "taken_to_date": taken,
            "settlement": Settlement(*self._by_year(means)[:4]),
            "banks": Banks(held[:-1].sum(axis=0), held[-1]),
        }

    def path_records(
        self, states: np.ndarray, actions: np.ndarray, volumes: np.ndarray
    ) -> dict[str, np.ndarray]:
        banks = states[:, -1 - self.terms.slots : -1].sum(axis=1), states[:, -1]
        return {"banks": np.transpose(banks)}

    def _by_year(self, means: PerQuantity) -> Float[np.ndarray, "quantities years"]:
        return np.maximum(means.event, 0.0)[:, [year.stop - 1 for year in self.terms.years]]

    def _expected_banks(self, means: PerQuantity) -> Float[np.ndarray, "slots+1 years+1"]:
        """Before the first year, and after each. The banks are linear in what is settled."""
        held = [self.terms.banks]
        for settled, ageing in zip(self._by_year(means).T, self.terms.ageing, strict=True):
            held.append(banks_after(held[-1], tuple(settled), ageing))
        return np.maximum(np.transpose(held), 0.0)

    def _given_banks(
        self, given: Named, year: int, both: str = ""
    ) -> list[tuple[str, Amounts | None]]:
        """Each bank's field and what the user says of it. Errors may ask for `both`."""
        fields, held = list(Banks._fields), [given.get(name) for name in Banks._fields]
        if "banks" in given:
            if given.keys() & fields:
                raise InputError("banks: give either banks, or make_up and carry_forward")
            fields = ["banks"] * 2
            held = list(inputs.pair("banks", given["banks"], "(make-up, carry-forward)"))
        found: list[tuple[str, Amounts | None]] = []
        for name, field, amount in zip(Banks._fields, fields, held, strict=True):
            is_needed = year and any(getattr(y, name) for y in self.terms.years[year:])
            if amount is not None:
                require_at_least(field, amount := host_floats(field, amount), 0.0)
            elif is_needed and "usual_banks" not in given:
                if both and all(x is None for x in held):
                    raise InputError(
                        f"{both}: needed after the first year, as (make-up, carry-forward)"
                    )
                raise InputError(f"{name}: give what the bank holds after the last year's end")
            found.append((field, amount))
        return found

    def _banks(self, given: Named, years: Stages) -> list[Amounts]:
        """The slots of make-up and the carry-forward bank, for dates in these years."""
        (field, make_up), (_, carried) = self._given_banks(given, years[-1], "banks")
        *slots, usual = given.get("usual_banks", self.terms.banks)
        if make_up is not None:
            slots = self.terms.in_slots(field, years[0], make_up)
            for year in np.unique(years)[1:] if self.terms.expiry else ():
                both = zip(self.terms.in_slots(field, year, make_up), slots, strict=True)
                slots = [np.where(years[:, None] == year, *slot) for slot in both]
        return [*slots, usual if carried is None else carried]
