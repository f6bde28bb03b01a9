"""Contracts on any finite Markov chain."""

from collections.abc import Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxswing.aliases import Matrix, Numbers, Pair, PartialPair, Periods
from jaxswing.checks import floats, is_traced, nan_unless, require, require_kind
from jaxswing.contracts.base import KINDS, AbstractContract
from jaxswing.contracts.cash import Cash
from jaxswing.contracts.lattice import Lattice
from jaxswing.contracts.layout import exact_if_possible, lay_out
from jaxswing.contracts.swing import Swing
from jaxswing.engine.chain import MatrixChain
from jaxswing.errors import InputError
from jaxswing.numerics import matmul
from jaxswing.pricing import sweep
from jaxswing.pricing.padding import padded_cash, padded_lattice, rounded_size
from jaxswing.pricing.payoffs import Payoffs, PerNode
from jaxswing.shapes import AnyArray, namespace
from jaxswing.trees.base import require_memory

ROW_SUM_TOLERANCE = 1e-6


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
    gains, steps = _padded(payoffs, transitions)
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
    if contract.agenda is not None:
        raise InputError(
            f"{contract.agenda.term}: needs forward prices, which a chain of spot prices lacks"
        )
    if contract.volumes.dates != len(gains):
        raise InputError(
            f"payoffs: expected one entry for each of the contract's {contract.volumes.dates} "
            f"dates, got {len(gains)}"
        )
    lattice = lay_out(exact_if_possible(contract.volumes)).lattice
    return _premium(
        gains,
        steps,
        padded_cash(contract.cash, len(gains)),
        padded_lattice(lattice, rounded_size(lattice.rule)),
    )


@jax.jit
def _premium(
    payoffs: PerNode, steps: Float[Array, "dates nodes nodes"], cash: Cash, lattice: Lattice
) -> Float[Array, ""]:
    def forward(weights: Array, step: Array) -> tuple[Array, Array]:
        return (matmul(weights, step),) * 2

    weights = jax.lax.scan(forward, steps[0, 0], steps)[1]
    net = payoffs - jnp.reshape(cash.strike, (-1, 1))
    stochastic = jnp.all(steps >= 0) & jnp.all(jnp.abs(steps.sum(axis=2) - 1) <= ROW_SUM_TOLERANCE)
    on_chain = Payoffs(net, (weights * net).sum(axis=1))
    premium = sweep.chain_premium(
        MatrixChain(steps), on_chain, jnp.ones_like(cash.times), cash, lattice
    )
    return nan_unless(stochastic & cash.is_valid(), premium)


def _padded(payoffs: Sequence[Numbers], transitions: Sequence[Matrix]) -> tuple[AnyArray, AnyArray]:
    """Arrays with the same number of nodes on every date. Spare nodes lead to node 0."""
    if not hasattr(payoffs, "__len__") or not len(payoffs):
        raise InputError(f"payoffs: expected a list with one entry per date, got {payoffs!r:.80}")
    if not hasattr(transitions, "__len__") or len(transitions) != len(payoffs) - 1:
        found = len(transitions) if hasattr(transitions, "__len__") else repr(transitions)
        raise InputError(
            f"transitions: expected {len(payoffs) - 1} for {len(payoffs)} dates, got {found}"
        )
    gains = [floats(f"payoffs[{k}]", gain, min_ndim=1) for k, gain in enumerate(payoffs)]
    if gains[0].size != 1:
        raise InputError(f"payoffs[0]: date 0 must have one node, got {gains[0].size}")
    nodes = max(gain.size for gain in gains)
    what = f"{len(gains):,} dates of {nodes:,} nodes"
    require_memory("transitions", what, len(gains) * nodes**2, "use fewer nodes")
    xp = namespace(payoffs, transitions)
    to_first = np.zeros((nodes, nodes))
    to_first[:, 0] = 1
    steps = [to_first]
    for k, given in enumerate(transitions):
        field, shape = f"transitions[{k}]", (gains[k].size, gains[k + 1].size)
        matrix = floats(field, given, min_ndim=2, max_ndim=2)
        if matrix.shape != shape:
            raise InputError(f"{field}: expected shape {shape} from payoffs, got {matrix.shape}")
        if not is_traced(matrix):
            require(field, matrix, np.asarray(matrix) >= 0, "must be at least 0")
            sums = np.asarray(matrix).sum(axis=1)
            require(field, sums, np.abs(sums - 1) <= ROW_SUM_TOLERANCE, "a row must sum to 1")
        rows = xp.pad(xp.asarray(matrix), [(0, 0), (0, nodes - shape[1])])
        steps.append(xp.concatenate([rows, to_first[shape[0] :]]))
    return xp.stack([xp.pad(xp.asarray(g), (0, nodes - g.size)) for g in gains]), xp.stack(steps)
