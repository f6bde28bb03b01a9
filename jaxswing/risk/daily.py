"""The method and the grid on which a backtest solves each day."""

from jaxswing.contracts.base import AbstractContract
from jaxswing.contracts.terms import AbstractTerms
from jaxswing.market.market import Market
from jaxswing.methods.base import AbstractMethod
from jaxswing.methods.product import ProductTree
from jaxswing.models.base import AbstractModel
from jaxswing.pricing.problem import Problem, make_problem, terms_for
from jaxswing.risk.deliveries import require_curves

# A day's policy and deltas need fewer digits than a premium, so their tree has this many nodes
# along each axis, by the number of factors. Paths shrink as for an error twice as large.
SIZES = {1: (32,), 2: (16, 10), 3: (14, 7, 5), 4: (12, 6, 4, 4), 5: (10, 5, 4, 4, 3)}
FEWER_PATHS = 0.5
SLOW_SECONDS = 0.03  # for a price
SMALLER_TREE = 0.6  # of those sizes, for a slow day on several factors


def daily_settings(
    contract: AbstractContract, model: AbstractModel, market: Market, first: Problem
) -> tuple[AbstractContract, AbstractMethod, AbstractTerms]:
    """`first` is the premium's problem. On any grid, the policy keeps the true terms."""
    factors = require_curves("backtest", model).factors
    method = (
        first.method.scaled(FEWER_PATHS) if first.is_sampled else ProductTree(sizes=SIZES[factors])
    )

    def seconds(contract: AbstractContract, terms: AbstractTerms) -> float:
        return make_problem(contract, model, market, method, terms=terms).work.seconds()

    def coarser(contract: AbstractContract) -> tuple[AbstractContract, AbstractTerms]:
        """The finest grid that is not slow, or else the coarsest."""
        own = terms_for(contract, model, None)
        found = own.for_replanning()
        if found is own or seconds(contract, own) <= SLOW_SECONDS:
            return contract, own
        while (finer := found.finer()) and finer != found:
            if seconds(contract, finer) > SLOW_SECONDS:
                break
            found = finer
        return contract, found

    contract, terms = found = coarser(contract)
    if first.is_sampled or seconds(*found) <= SLOW_SECONDS:
        return contract, method, terms
    contract, terms = min(found, coarser(contract.searched()), key=lambda x: seconds(*x))
    return contract, method.scaled(SMALLER_TREE) if factors > 1 else method, terms
