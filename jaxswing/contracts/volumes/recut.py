"""Ranges that share no unit, cut again into whole units.

Lay the dates' ranges end to end, and move each boundary to the nearest whole unit. A date then
holds a little of its neighbours' volume. That volume keeps its own price, so no cash is scaled and
every date keeps its delta.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxswing.contracts.lattice import Transfers
from jaxswing.contracts.volumes.bounds import PerDate

# A date has a slice for each date that it borrows from. Past the larger number, some share one.
FEW_SLICES, MOST_SLICES = 2, 4
TRACE = 1e-7  # of a unit: less than this is rounding


class Recut(NamedTuple):
    """A run's volume is its dates' whole units, and a leftover fraction on its `first` date."""

    whole: PerDate
    leftover: Float[np.ndarray, " runs"]
    first: Int[np.ndarray, " runs"]  # the first date of the run that is recut
    transfers: Transfers


def recut(
    widths: PerDate, unit: float, stops: Int[np.ndarray, " runs"], most_slices: int = MOST_SLICES
) -> Recut:
    """Whole units for each date. No volume leaves its run, and the runs end before `stops`.

    Units are counted back from each run's end, so that the line of forced exercise stays on the
    lattice. A date with no range gets none. Transfers cost a little in every run, so if there are
    several, a date whose range is whole keeps it and has no part in them.
    """
    whole, leftover, first = np.rint(widths / unit), np.zeros(len(stops)), np.append(0, stops[:-1])
    is_cut = np.abs(widths / unit - whole * (len(stops) > 1)) > TRACE
    lent, borrower = np.zeros((len(widths), 2)), np.zeros((len(widths), 2), np.int32)
    for run, (start, stop) in enumerate(zip(first.tolist(), stops, strict=True)):
        dates = start + np.flatnonzero(is_cut[start:stop])[::-1]
        if not dates.size:
            continue
        true = np.append(0.0, np.cumsum(widths[dates] / unit))
        true = np.where(np.abs(true - np.rint(true)) < TRACE, np.rint(true), true)
        # The nudge settles exact ties the same way in every unit of volume.
        cut = np.minimum(np.floor(true + 0.5 + TRACE), np.floor(true[-1]))
        whole[dates], leftover[run], first[run] = np.diff(cut), true[-1] % 1, dates[-1]
        cut[-1] = true[-1]
        lent[dates, 0] = np.minimum(true[1:], cut[:-1]) - true[:-1]
        lent[dates, 1] = true[1:] - np.maximum(true[:-1], cut[1:])
        holders = np.searchsorted(cut, true[:-1], "right"), np.searchsorted(cut, true[1:])
        borrower[dates] = dates[np.minimum(np.transpose(holders), len(dates)) - 1]
    transfers = _transfers(np.where(lent > TRACE, lent, 0.0), borrower, most_slices)
    # A date that holds only a leftover has a unit for that share of the time.
    alone = (whole[first] == 0) & (leftover > 0)
    transfers.shares[first[alone]] /= leftover[alone, None]
    return Recut(whole, leftover, first, transfers)


def _transfers(
    lent: Float[np.ndarray, "dates 2"], borrower: Int[np.ndarray, "dates 2"], most: int
) -> Transfers:
    source, side = np.nonzero(lent)
    order = np.argsort(borrower[source, side], kind="stable")
    transfer = source[order], side[order]
    holder = borrower[transfer]
    counts = np.bincount(holder, minlength=len(lent))
    slices = FEW_SLICES if counts.max() <= FEW_SLICES else most
    rank = np.arange(len(holder)) - np.searchsorted(holder, holder)
    shares, slot, weight = np.zeros((len(lent), slices)), 0 * borrower, 0 * lent
    slot[transfer] = rank * slices // counts[holder]
    np.add.at(shares, (holder, slot[transfer]), lent[transfer])
    weight[transfer] = lent[transfer] / shares[holder, slot[transfer]]
    return Transfers(shares, borrower, slot, weight)
