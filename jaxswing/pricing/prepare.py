"""The checks and choices that precede a compiled program."""

from jaxswing.checks import is_traced, require_kind
from jaxswing.contracts.base import AbstractContract
from jaxswing.contracts.lattice import Layout, lay_out
from jaxswing.market.curve import ForwardCurve
from jaxswing.market.market import Market
from jaxswing.models.base import AbstractModel
from jaxswing.trees.base import AbstractMethod, require_memory
from jaxswing.trees.product import ProductTree

# The arrays of values that one step of the induction holds at once.
WORKING_COPIES = 6


def check_inputs(contract: AbstractContract, model: AbstractModel, market: Market) -> None:
    """Raise unless the three fit together."""
    require_kind("contract", contract, AbstractContract, "a Swing or a Storage")
    require_kind("model", model, AbstractModel, "a model such as GaussianFactors")
    require_kind("market", market, Market, "a Market")
    market.check(contract.times, contract.valuation_date)
    if not isinstance(market.forward, ForwardCurve):
        model.check_forward(market.forward)
    elif not is_traced((market.forward, contract.times)):
        model.check_forward(market.forwards(contract.times))


def chosen(method: AbstractMethod | None) -> AbstractMethod:
    """The caller's method, or the default."""
    method = ProductTree() if method is None else method
    require_kind("method", method, AbstractMethod, "a method such as ProductTree(sizes=(64,))")
    return method


def prepare(
    contract: AbstractContract,
    model: AbstractModel,
    market: Market,
    method: AbstractMethod | None,
) -> tuple[Layout, AbstractMethod]:
    """The contract's lattice and the resolved method, once the inputs have passed their checks."""
    check_inputs(contract, model, market)
    layout = lay_out(contract.volumes)
    states = layout.states
    method = chosen(method).resolve(model, contract.times, states)
    require_memory(
        "method",
        f"{method.nodes:,} nodes with {states:,} volume states",
        WORKING_COPIES * method.nodes * states,
        "use a smaller tree or fewer volume_steps",
    )
    return layout, method
