"""The premium of one contract."""

import equinox as eqx
from jaxtyping import Array, Float

from jaxswing.contracts.base import AbstractContract, Cash
from jaxswing.contracts.lattice import Lattice
from jaxswing.market.market import Market
from jaxswing.models.base import AbstractModel
from jaxswing.pricing import sweep
from jaxswing.pricing.prepare import prepare
from jaxswing.trees.base import AbstractMethod


def price(
    contract: AbstractContract,
    model: AbstractModel,
    market: Market,
    *,
    method: AbstractMethod | None = None,
) -> Float[Array, ""]:
    """The value today of the contract under its best exercise, in units of price × volume.

    It works under `jit`, `vmap`, `grad` and `jacfwd`. Traced input that is out of range gives
    NaN, where concrete input would raise. `value` adds an error estimate and takes a tolerance.

    Args:
        method: `ProductTree` (the default), `VoronoiTree`, or a tree from `build_tree`.
    """
    layout, method = prepare(contract, model, market, method)
    return compiled_premium(model, contract.cash, market, layout.lattice, method)


@eqx.filter_jit
def compiled_premium(
    model: AbstractModel, cash: Cash, market: Market, lattice: Lattice, method: AbstractMethod
) -> Float[Array, ""]:
    return sweep.premium(model, cash, sweep.Curves.of(market, cash), lattice, method)
