"""The two ways to count a running total: from the valuation date, and from the contract's start."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxswing.aliases import Numbers
from jaxswing.checks import host_floats
from jaxswing.errors import InputError, warn


class Counted(NamedTuple):
    """A running total from the valuation date, and how its caller counts it."""

    amount: Float[np.ndarray, "..."]
    field: str
    offset: float  # what the caller's figure has on top of `amount`


def counted(
    field: str, since_valuation: Numbers | None, to_date: Numbers | None, before: float | None
) -> Counted | None:
    """`field` or `field`_to_date, whichever is given. `before` came before the valuation date."""
    other = f"{field}_to_date"
    if to_date is not None:
        if since_valuation is not None:
            raise InputError(f"{other}: give either {field} or {other}, not both")
        return Counted(host_floats(other, to_date) - (before or 0.0), other, before or 0.0)
    if since_valuation is None:
        return None
    amount = host_floats(field, since_valuation)
    # A figure below what came before cannot have been meant to include it.
    if before and amount.size and np.all(amount / before >= 1 - 1e-9):
        warn(
            f"{field}: it counts from the valuation date, so it leaves out the {before:.10g} "
            f"{field} before then; for the figure since the contract began, give {other}="
        )
    return Counted(amount, field, 0.0)
