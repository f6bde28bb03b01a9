"""Contracts on any finite Markov chain."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxswing.aliases import Matrix, Numbers
from jaxswing.checks import floats, is_traced, nan_unless, require
from jaxswing.contracts.base import AbstractContract
from jaxswing.contracts.cash import Cash, Payoffs
from jaxswing.contracts.lattice import Lattice
from jaxswing.engine.chain import MatrixChain
from jaxswing.errors import InputError
from jaxswing.methods.base import require_memory
from jaxswing.numerics import matmul
from jaxswing.pricing.padding import padded_cash, padded_lattice, rounded_size
from jaxswing.pricing.payoffs import PerNode
from jaxswing.pricing.premium import chain_premium
from jaxswing.shapes import AnyArray, namespace

ROW_SUM_TOLERANCE = 1e-6


def premium_on_chain(
    contract: AbstractContract, gains: AnyArray, transitions: AnyArray
) -> Float[Array, ""]:
    """The premium on a chain from `read_chain`, whose gains are spot prices."""
    if contract.schedule is not None:
        raise InputError(
            f"{contract.schedule.term}: needs forward prices, which a chain of spot prices lacks"
        )
    if contract.terms.dates != len(gains):
        raise InputError(
            f"payoffs: expected one entry for each of the contract's {contract.terms.dates} "
            f"dates, got {len(gains)}"
        )
    lattice = contract.layout(contract.terms.exact_if_possible()).lattice
    lattice = padded_lattice(lattice, rounded_size(lattice.rule))
    return _premium(gains, transitions, padded_cash(contract.cash_terms, len(gains)), lattice)


@jax.jit
def _premium(
    payoffs: PerNode, matrices: Float[Array, "dates nodes nodes"], cash: Cash, lattice: Lattice
) -> Float[Array, ""]:
    def forward(weights: Array, matrix: Array) -> tuple[Array, Array]:
        return (matmul(weights, matrix),) * 2

    weights = jax.lax.scan(forward, matrices[0, 0], matrices)[1]
    net = payoffs - jnp.reshape(cash.strike, (-1, 1))
    stochastic = jnp.all(matrices >= 0) & jnp.all(
        jnp.abs(matrices.sum(axis=2) - 1) <= ROW_SUM_TOLERANCE
    )
    on_chain = Payoffs(net, (weights * net).sum(axis=1), spot=payoffs)
    premium = chain_premium(
        MatrixChain(matrices), on_chain, jnp.ones_like(cash.times), cash, lattice
    )
    return nan_unless(stochastic & cash.is_valid(), premium)


def read_chain(
    payoffs: Sequence[Numbers], transitions: Sequence[Matrix]
) -> tuple[AnyArray, AnyArray]:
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
    matrices = [to_first]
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
        matrices.append(xp.concatenate([rows, to_first[shape[0] :]]))
    return xp.stack([xp.pad(xp.asarray(g), (0, nodes - g.size)) for g in gains]), xp.stack(matrices)
