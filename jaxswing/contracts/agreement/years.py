"""The terms of a supply agreement, year by year. The position is the volume of the year so far."""

import dataclasses
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from jaxswing.contracts.schedule import Schedule
from jaxswing.contracts.volumes.bounds import Range, Volumes, entry_range, feasible_range
from jaxswing.contracts.volumes.terms import VolumeTerms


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
    banks: tuple[float, float]  # make-up and carry-forward, before the first date
    bank_levels: int | None

    @property
    def year_of(self) -> Int[np.ndarray, " dates"]:
        lengths = [year.stop - year.first for year in self.years]
        return np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)

    def by_year(self) -> list[Volumes]:
        """Each year's firm bounds."""
        found = []
        for first, stop, _, most, *_ in self.years:
            dates, free = slice(first, stop), np.full(stop - first, np.inf)
            bounds = self.low[dates], self.high[dates], -free, np.append(free[1:], most)
            found.append(Volumes(*bounds, opening=self.opening * (first == 0)))
        return found

    def in_stages(self, schedule: Schedule) -> Self:
        return dataclasses.replace(super().in_stages(schedule), years=schedule.spans(self.years))

    def opening_state(self) -> Float[np.ndarray, " parts"]:
        return np.append(super().opening_state(), self.banks)

    def entry_range(self) -> Range:
        return np.hstack([np.minimum(entry_range(x), x.ceiling[-1]) for x in self.by_year()])

    def feasible_range(self) -> Range:
        return np.hstack([feasible_range(year) for year in self.by_year()])
