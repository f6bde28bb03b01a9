"""The strategy of a tree. This all runs compiled."""

from jaxswing.contracts.cash import Cash
from jaxswing.contracts.lattice import Lattice
from jaxswing.engine.dynamics import PerState
from jaxswing.engine.value_function import ValueFunction
from jaxswing.methods.base import AbstractTree, Date, Located
from jaxswing.methods.product.fixing_tree import FixingTree
from jaxswing.models.base import AbstractModel, States
from jaxswing.pricing.flows import Curves, flows
from jaxswing.pricing.indices import Memory, plan_of
from jaxswing.pricing.payoffs import on_tree
from jaxswing.pricing.strategy import AbstractStrategy


class TreeStrategy(AbstractStrategy):
    """Its values are those of a backward induction, interpolated between the nodes."""

    tree: AbstractTree
    cash: Cash
    curves: Curves
    lattice: Lattice
    values: ValueFunction
    likely: None

    def __init__(self, tree: AbstractTree, cash: Cash, curves: Curves, lattice: Lattice):
        self.tree, self.cash, self.curves = tree, cash, curves
        self.lattice, self.likely = lattice, None
        chain, payoffs = on_tree(tree, cash, curves.forward, in_turn=True)
        found = flows(payoffs, curves.discount, cash, lattice)
        self.values = ValueFunction(chain, found.gains, lattice.rule, found.final_values(lattice))

    @property  # type: ignore[misc]
    def model(self) -> AbstractModel:  # type: ignore[override]
        return self.tree.model

    @property
    def carrying(self) -> FixingTree | None:
        """The chain of the values, if it remembers an index."""
        return chain if isinstance(chain := self.values.chain, FixingTree) else None

    @property
    def reads(self) -> int:
        levels = self.carrying and self.carrying.moves.levels
        return self.holder.dynamics.reads * min(2**self.model.dim, 16) * (levels or 1)

    def score(self, date: Date, states: States, memory: Memory | None) -> PerState:
        """The score of the index that the chain remembers on a date."""
        assert self.carrying is not None and memory is not None
        return self.carrying.score_at(date, states, memory[0], plan_of(self.cash).held[date])

    def locate(self, date: Date, states: States, memory: Memory | None) -> Located:
        if self.carrying is None:
            return self.tree.locate(date, states)
        return self.carrying.locate(date, states, self.score(date, states, memory))
