"""Groups of dates, for sums of deltas."""

from collections.abc import Hashable

import numpy as np
from jaxtyping import Float

from jaxswing.aliases import Buckets
from jaxswing.checks import host_floats
from jaxswing.contracts.base import AbstractContract
from jaxswing.errors import InputError
from jaxswing.market.calendar import period_labels

_PER_YEAR = {"day": 365, "week": 365 / 7, "month": 12, "quarter": 4, "year": 1}


def buckets(contract: AbstractContract, by: Buckets) -> dict[Hashable, Float[np.ndarray, " dates"]]:
    """For each bucket, in order of first appearance, 1 on its dates and 0 on the others."""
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
        labels = period_labels(contract.calendar.days, by)
    elif by in _PER_YEAR:
        counts = np.floor(host_floats("times", contract.times) * _PER_YEAR[by] + 1e-4)
        labels = [f"{by} {count + 1:.0f}" for count in counts]
    else:
        raise InputError(
            f"by: a contract with times in years takes one of {', '.join(_PER_YEAR)}, got {by!r}"
        )
    numbers = {label: number for number, label in enumerate(dict.fromkeys(labels))}
    members = np.array([numbers[label] for label in labels])
    return {label: (members == number).astype(float) for label, number in numbers.items()}
