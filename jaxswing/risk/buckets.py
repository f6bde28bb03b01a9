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


Members = dict[Hashable, Float[np.ndarray, " count"]]


def buckets(contract: AbstractContract, by: Buckets) -> Members:
    """For each bucket, in order of first appearance, 1 on its dates and 0 on the others."""
    labels = _labels(contract, by, np.zeros(0))
    return _members(labels, labels)


def curve_buckets(contract: AbstractContract, by: Buckets, field: str) -> Members:
    """The same for one of the market's curves, on the dates and then on the schedule's `points`."""
    points, dates = contract.observed_points, contract.terms.dates
    times = np.zeros(0) if points is None else points.times
    is_observed = points is not None and points.field == field and bool(times.size)
    if is_observed and not isinstance(by, str):
        raise InputError(
            "by: the strike observes prices on other dates than the contract's, which one label "
            "per date leaves out; give a period such as 'month'"
        )
    labels = _labels(contract, by, times if is_observed else times[:0])
    labels += [None] * (dates + len(times) - len(labels))
    counts = np.repeat([field == "forward", is_observed], [dates, len(times)])
    moments = np.append(contract.calendar.host_times(contract.times), times)
    in_order = [labels[k] for k in np.argsort(moments, kind="stable") if counts[k]]
    return {label: on * counts for label, on in _members(labels, in_order).items()}


def _members(labels: list[Hashable], in_order: list[Hashable]) -> Members:
    numbers = {label: number for number, label in enumerate(dict.fromkeys(in_order))}
    members = np.array([numbers.get(label, -1) for label in labels])
    return {label: (members == number).astype(float) for label, number in numbers.items()}


def _labels(
    contract: AbstractContract, by: Buckets, others: Float[np.ndarray, " count"]
) -> list[Hashable]:
    """Those of the contract's dates, and then of other times."""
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
        days = delivery_days(contract.calendar.dates_at(others), contract.day_start)
        labels = period_labels(np.append(np.asarray(contract.calendar.days), days), by)
    elif by in _PER_YEAR:
        times = np.append(host_floats("times", contract.times), others)
        counts = np.floor(times * _PER_YEAR[by] + 1e-4)
        labels = [f"{by} {count + 1:.0f}" for count in counts]
    else:
        raise InputError(
            f"by: a contract with times in years takes one of {', '.join(_PER_YEAR)}, got {by!r}"
        )
    return labels
