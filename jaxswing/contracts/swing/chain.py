"""The premium on a Markov chain that the user gives, of a swing unless told otherwise."""

from collections.abc import Sequence
from typing import cast

import numpy as np
from jaxtyping import Array, Float

from jaxswing.aliases import Matrix, Numbers, Pair, PartialPair, Periods
from jaxswing.checks import require_kind
from jaxswing.contracts.base import KINDS, AbstractContract
from jaxswing.contracts.swing.contract import Swing
from jaxswing.errors import InputError
from jaxswing.pricing.chain import premium_on_chain, read_chain


def price_chain(
    payoffs: Sequence[Numbers],
    transitions: Sequence[Matrix],
    per_date: Pair | None = None,
    total: PartialPair | None = None,
    *,
    penalty: PartialPair | None = None,
    periods: Periods | None = None,
    volume_steps: int | None = None,
    contract: AbstractContract | None = None,
) -> Float[Array, ""]:
    """The premium on a chain that you give. It is exact: there is no tree to add an error.

    Args:
        payoffs: `payoffs[k]` is the discounted gain on one unit at each node of date k.
            Date 0 has one node.
        transitions: `transitions[k]` has a row for each node of date k, and a column for each
            node of date k + 1.
        per_date, total, penalty, periods, volume_steps: as for `Swing`; date k has the time k.
        contract: any contract, in place of those terms. `payoffs` are then spot prices, and
            nothing is discounted.
    """
    gains, matrices = read_chain(payoffs, transitions)
    if contract is None:
        contract = Swing(
            np.arange(len(gains)),
            0.0,
            cast(Pair, per_date),
            total,
            penalty=penalty,
            periods=periods,
            volume_steps=volume_steps,
        )
    elif any(term is not None for term in (per_date, total, penalty, periods, volume_steps)):
        raise InputError("contract: give either a contract or terms such as per_date, not both")
    require_kind("contract", contract, AbstractContract, KINDS)
    return premium_on_chain(contract, gains, matrices)
