"""A swing's bounds on volumes, as checked terms."""

import numpy as np

from jaxswing.aliases import PartialPair
from jaxswing.contracts import inputs
from jaxswing.contracts.concave.terms import ConcaveTerms
from jaxswing.contracts.volumes.bounds import PerDate, Period, Volumes, blocks, first_conflict
from jaxswing.contracts.volumes.periods import require_feasible_periods
from jaxswing.contracts.volumes.usable import FirmSum, cut_purchase
from jaxswing.errors import InfeasibleError
from jaxswing.market.timeline import Calendar


def swing_terms(
    low: PerDate,
    high: PerDate,
    total: PartialPair | None,
    soft: tuple[bool, bool],
    periods: tuple[Period, ...],
    calendar: Calendar,
) -> ConcaveTerms:
    """Checked volume terms. `soft` says which of the total bounds has a penalty."""
    dates = len(low)
    least, most = inputs.bounds_pair("total", (None, None) if total is None else total)
    floor, ceiling = np.full(dates, -np.inf), np.full(dates, np.inf)
    floor[-1], ceiling[-1] = -np.inf if soft[0] else least, np.inf if soft[1] else most
    targets = least if soft[0] else -np.inf, most if soft[1] else np.inf
    volumes = ConcaveTerms(low, high, floor, ceiling, targets, periods)
    firm = FirmSum(0, dates, floor[-1], ceiling[-1])
    volumes = cut_purchase(volumes, calendar, [firm], spare=True)
    require_feasible_periods(volumes)
    if (conflict := first_conflict(volumes)) is not None:
        terms = f"the {dates} dates{' and their periods' if periods else ''}"
        bound, limit = (
            ("minimum", "allow at most") if conflict.too_little else ("maximum", "require at least")
        )
        raise InfeasibleError(
            f"total: the {bound} is {conflict.bound:.10g}, "
            f"but {terms} {limit} {conflict.nearest:.10g}"
        )
    return volumes


def total_range(
    ranges: tuple[PerDate, PerDate], periods: tuple[Period, ...]
) -> tuple[float, float]:
    free = np.full(len(ranges[0]), np.inf)
    runs = blocks(Volumes(*ranges, -free, free, periods=periods))
    return runs.low.sum(), runs.high.sum()
