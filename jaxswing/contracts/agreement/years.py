"""The terms of a supply agreement, year by year. The position is the volume of the year so far."""

import bisect
import dataclasses
import functools
import itertools
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from jaxswing.contracts.base import Amounts
from jaxswing.contracts.schedule import Schedule
from jaxswing.contracts.volumes.bounds import Range, Volumes, entry_range, feasible_range, nesting
from jaxswing.contracts.volumes.terms import VolumeTerms
from jaxswing.errors import InputError


class Year(NamedTuple):
    """The annual terms, for the dates first, ..., stop − 1."""

    first: int
    stop: int
    bill: float
    most: float
    make_up: float  # the most that the year may draw from each bank
    carry_forward: float
    base: float  # volume above this goes to the carry-forward bank


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class AnnualTerms(VolumeTerms):
    years: tuple[Year, ...]
    # Before the first date: what is left of each earlier year's shortfall, up to the last year's,
    # and the carry-forward bank.
    shortfalls: tuple[float, ...]
    carried: float
    expiry: int | None
    bank_levels: int | None
    sum_levels: int | None = None  # of each sum of periods, for each level of a bank

    @property
    def year_of(self) -> Int[np.ndarray, " dates"]:
        lengths = [year.stop - year.first for year in self.years]
        return np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)

    def by_year(self) -> list[Volumes]:
        """Each year's firm bounds."""
        found, tracked = [], self.tracked_periods()
        for first, stop, _, most, *_ in self.years:
            dates, free = slice(first, stop), np.full(stop - first, np.inf)
            year = Volumes(
                low=self.low[dates],
                high=self.high[dates],
                floor=-free,
                ceiling=np.append(free[1:], most),
                periods=tuple(p.after(first, 0.0) for p in tracked if first <= p.first < stop),
                opening=self.opening * (first == 0),
                depth=len(nesting(tracked, self.dates)),
            )
            found.append(year)
        return found

    def last_use(self, year: int) -> int:
        """The last year that can draw on the shortfall of this one. The first year is 0."""
        last = len(self.years) - 1
        return last if self.expiry is None else min(year + self.expiry, last)

    @functools.cached_property
    def slot_years(self) -> list[list[int]]:
        """For each year, the `last_use` of each slot of make-up that it opens with."""
        earlier = [age for age in range(-len(self.shortfalls), 0) if self.shortfalls[age]]
        every = [{self.last_use(x) for x in (*earlier, *range(y))} for y in range(len(self.years))]
        return [
            sorted(x for x in ends if x >= y) or [self.last_use(-1)] for y, ends in enumerate(every)
        ]

    @property
    def slots(self) -> int:
        return max(map(len, self.slot_years))

    @property
    def ageing(self) -> Float[np.ndarray, "years slots slots+1"]:
        """1 where a slot, or in the last column the new shortfall, goes into a slot of next year.

        After the last year, one slot holds all that is left.
        """
        found = np.zeros((len(self.years), self.slots, self.slots + 1))
        found[-1, 0] = 1
        for year, (now, then) in enumerate(itertools.pairwise(self.slot_years)):
            for slot, end in [*enumerate(now), (self.slots, self.last_use(year))]:
                if end > year and end in then:
                    found[year, then.index(end), slot] = 1
        return found

    def in_slots(self, field: str, year: int, make_up: Amounts) -> list[Amounts]:
        """A user's make-up before a year's end. With an expiry, a list has one entry a year."""
        ends, slots = self.slot_years[year], [np.zeros(())] * self.slots
        if self.expiry is None or not make_up.ndim:
            if len(ends) > 1 and make_up.any():
                raise needs_ages(field, self.expiry)
            return [make_up, *slots[1:]]
        require_ages(field, make_up, self.expiry)
        for age, amount in enumerate(make_up, -len(make_up)):
            slot = min(bisect.bisect_left(ends, self.last_use(year + age)), len(ends) - 1)
            slots[slot] = slots[slot] + amount
        return slots

    @property
    def banks(self) -> list[Amounts]:
        """The slots of make-up, and then the carry-forward bank, before the first date."""
        held = np.array(self.shortfalls if self.expiry else sum(self.shortfalls))
        return [*self.in_slots("banks", 0, held), np.array(self.carried)]

    def in_stages(self, schedule: Schedule) -> Self:
        return dataclasses.replace(super().in_stages(schedule), years=schedule.spans(self.years))

    def opening_state(self) -> Float[np.ndarray, " parts"]:
        return np.append(super().opening_state(), self.banks)

    def entry_range(self) -> Range:
        return np.hstack([np.minimum(entry_range(x), x.ceiling[-1]) for x in self.by_year()])

    def feasible_range(self) -> Range:
        return np.hstack([feasible_range(year) for year in self.by_year()])


def needs_ages(field: str, expiry: int | None) -> InputError:
    return InputError(
        f"{field}: with make_up_expiry={expiry}, give the make-up as a list of what is left of "
        "each year's shortfall, from the oldest to last year's"
    )


def require_ages(field: str, shortfalls: Amounts, expiry: int) -> None:
    if shortfalls[:-expiry].any():
        raise InputError(
            f"{field}: it lists {len(shortfalls)} years' shortfalls, but with "
            f"make_up_expiry={expiry} all but the last {expiry} have lapsed"
        )
