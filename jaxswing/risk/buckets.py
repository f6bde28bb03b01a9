"""Groups of dates, for sums of deltas."""

from collections.abc import Hashable

import numpy as np
from jaxtyping import Float

from jaxswing.aliases import Buckets
from jaxswing.checks import host_floats
from jaxswing.contracts.base import AbstractContract
from jaxswing.errors import InputError
from jaxswing.market.calendar import delivery_days, period_labels

_PER_YEAR = {"day": 365, "week": 365 / 7, "month": 12, "quarter": 4, "year": 1}


def buckets(
    contract: AbstractContract, by: Buckets, field: str = "forward"
) -> dict[Hashable, Float[np.ndarray, " points"]]:
    """For each bucket of one of the market's curves, 1 on its points and 0 on the others.

    The points are the contract's dates, and then the other deliveries that its index observes.
    """
    points, dates = contract.schedule and contract.schedule.points, contract.terms.dates
    times = np.zeros(0) if points is None else points.times
    counts = np.repeat([field == "forward", points and points.field == field], [dates, len(times)])
    counts = counts.astype(bool)
    if not isinstance(by, str) and counts[dates:].any():
        raise InputError(
            "by: the strike observes prices on other dates than the contract's, which one label "
            "per date leaves out; give a period such as 'month'"
        )
    labels = _labels(contract, by, times)
    moments = np.append(contract.calendar.host_times(contract.times), times)
    order = [k for k in np.argsort(moments, kind="stable") if counts[k]]
    numbers = {
        label: number for number, label in enumerate(dict.fromkeys(labels[k] for k in order))
    }
    members = np.array(
        [numbers.get(label, -1) for label in labels] + [-1] * (len(counts) - len(labels))
    )
    return {label: ((members == k) & counts).astype(float) for label, k in numbers.items()}


def _labels(
    contract: AbstractContract, by: Buckets, others: Float[np.ndarray, " count"]
) -> list[Hashable]:
    calendar = contract.calendar
    if not isinstance(by, str):
        given = np.asarray(by, dtype=object)
        labels = given.tolist()
        if given.shape != (contract.terms.dates,) or not all(
            isinstance(x, Hashable) for x in labels
        ):
            raise InputError(
                f"by: expected a period such as 'month', or one label per date "
                f"({contract.terms.dates}), got shape {given.shape}"
            )
    elif contract.dates is not None:
        days = delivery_days(calendar.dates_at(others), calendar.day_start)
        labels = period_labels(np.append(calendar.days, days), by)
    elif by in _PER_YEAR:
        counts = np.floor(
            np.append(host_floats("times", contract.times), others) * _PER_YEAR[by] + 1e-4
        )
        labels = [f"{by} {count + 1:.0f}" for count in counts]
    else:
        raise InputError(
            f"by: a contract with times in years takes one of {', '.join(_PER_YEAR)}, got {by!r}"
        )
    return labels
