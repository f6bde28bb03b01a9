"""The levels of an agreement's banks, and the terms of each year's end on them."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxswing.contracts.agreement.banks import YearEnd
from jaxswing.contracts.agreement.years import AnnualTerms
from jaxswing.contracts.grids.purchase import Axis, Points, kink_grid
from jaxswing.contracts.grids.rule import distinct
from jaxswing.contracts.volumes.bounds import blocks
from jaxswing.shapes import padded_count

DRAWS = 6

PerYear = Float[np.ndarray, " years"]


class Annual(NamedTuple):
    """Each year's terms, for the volume above `origin`."""

    origin: PerYear  # what the year's dates require, and what is already taken
    bill: PerYear
    base: PerYear
    most: PerYear  # that can be taken
    limits: Float[np.ndarray, "2 years"]  # the most that can be drawn from each bank
    # The most in each slot and in the carry-forward bank, when the year opens, that can be there
    # and can be of use.
    tops: Float[np.ndarray, "slots+1 years"]

    @staticmethod
    def of(terms: AnnualTerms) -> "Annual":
        _, _, bill, most, make_up, carry, base = np.array(terms.years).T
        sums = [(x.low.sum(), *np.sum(blocks(x)[1:], axis=1)) for x in terms.by_year()]
        required, least, allowed = np.transpose(sums)
        origin = required + terms.opening * (np.arange(len(bill)) == 0)
        bill, most = bill - origin, np.maximum(np.minimum(most - origin, allowed - required), 0.0)
        # Volumes below the bill earn no carry-forward, and none lie above the most.
        base = np.clip(base - origin, bill, np.maximum(most, bill))
        short, excess = np.maximum([bill - (least - required), most - base], 0.0)
        limits = np.minimum([make_up, carry], [np.maximum(most - bill, 0.0), short])
        there, useful = np.zeros((2, 1 + terms.slots, len(bill)))
        held = np.array(terms.banks)
        for year, (ageing, ends) in enumerate(zip(terms.ageing, terms.slot_years, strict=True)):
            there[:, year], useful[-1, year] = held, limits[1, year:].sum()
            useful[: len(ends), year] = [limits[0, year : end + 1].sum() for end in ends]
            held = np.append(ageing @ np.append(held[:-1], short[year]), held[-1] + excess[year])
        limits = np.minimum(limits, [there[:-1].sum(axis=0), there[-1]])
        return Annual(origin, bill, base, most, limits, np.minimum(there, useful))

    @property
    def bank_axes(self) -> int:
        """The number of slots and banks that are a state."""
        return int(self.tops[:, 1:].any(axis=1).sum())

    def whole_levels(self, unit: float) -> np.ndarray:
        """The levels that each slot and bank needs if it has every multiple of the unit."""
        return np.rint(self.tops[:, 1:].max(axis=1, initial=0.0) / unit).astype(int) + 1

    def totals(self, year: int, unit: float, slack: float, through: bool, shift: float) -> Points:
        """A grid of the year's volume that follows the kinks of the year's end."""
        _, bill, base, most, (make_up, carry), _ = (x[..., year] for x in self)
        kinks = [bill - carry, bill, bill + make_up] + [base] * int(self.tops[-1, year + 1 :].any())
        edges = np.array([0.0, most, *(x for x in kinks if 0 < x < most)])
        return kink_grid(edges, unit, slack, through, shift)


def year_end(
    terms: AnnualTerms,
    annual: Annual,
    totals: list[Points],
    unit: float,
    size: int,
    exact: bool,
    like: YearEnd | None,
) -> YearEnd:
    """The year's end of each date, with at most `size` levels an axis, padded to match `like`."""
    year, years, this_year, next_year = terms.year_of, len(totals), [], []
    for axis, tops in enumerate(annual.tops):
        is_carried = axis == terms.slots
        levels, limit = [tops[:1]], annual.limits[int(is_carried)].max()
        for y in range(1, years):
            stops = (totals[y] - annual.bill[y]) * (-1 if is_carried else 1)
            levels.append(_bank_levels(tops[y], limit, stops, unit, size, exact))
        levels.append(np.zeros(1))  # the banks lapse
        width = 0 if like is None else like.this_year[axis].points.shape[-1]
        this_year.append(Axis.of(levels, year, width))
        next_year.append(Axis.of(levels, year + 1, width))

    widest = math.ceil(annual.limits.max() / unit - 1e-9) + 1
    is_complete = exact and annual.whole_levels(unit).max() <= size
    draws = widest if is_complete else min(widest, DRAWS) if exact else DRAWS
    draws = (padded_count(draws, 2, 2) if annual.bank_axes else 2) if like is None else like.draws
    strides = unit * np.ceil(annual.limits / unit / (draws - 1) - 1e-9)
    return YearEnd(
        due=np.diff(year, append=years) > 0,
        origin=annual.origin[year],
        bill=annual.bill[year],
        base=annual.base[year],
        limits=annual.limits.T[year],
        strides=strides.T[year],
        ageing=terms.ageing[year],
        this_year=tuple(this_year),
        next_year=tuple(next_year),
        draws=draws,
    )


def _bank_levels(
    top: float, limit: float, stops: Points, unit: float, size: int, exact: bool
) -> Points:
    """Levels that lie closer near 0, where a bank's value bends most.

    `stops` are the draws that a year can end on. A level elsewhere could not be used to the full.
    """
    if top <= 0:
        return np.zeros(1)
    if exact and top / unit < size - 0.5:
        return unit * np.arange(round(top / unit) + 1.0)
    levels = limit * np.expm1(np.linspace(0, 1, size) * math.log1p(top / limit))
    nearest = stops[np.abs(levels[:, None] - stops).argmin(axis=1)]
    levels = np.where(np.abs(nearest - levels) <= unit / 2, nearest, levels)
    return distinct(
        np.concatenate([[0.0, top], levels[(levels > 0) & (levels < top)][: size - 2]]), 1e-6 * unit
    )
