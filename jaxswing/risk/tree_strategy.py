"""The strategy of a tree. This all runs compiled."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxswing.contracts.cash import Cash
from jaxswing.contracts.lattice import Lattice
from jaxswing.engine.dynamics import PerState
from jaxswing.engine.value_function import ValueFunction
from jaxswing.interpolation import Stencil
from jaxswing.methods.base import AbstractTree, Date, Located
from jaxswing.methods.product.strike_axis import ORDERS, between
from jaxswing.models.base import AbstractModel, States
from jaxswing.pricing.flows import Curves, flows
from jaxswing.pricing.payoffs import index_levels, on_tree
from jaxswing.pricing.strategy import AbstractStrategy


class TreeStrategy(AbstractStrategy):
    """Its values are those of a backward induction, interpolated between the nodes."""

    tree: AbstractTree
    cash: Cash
    curves: Curves
    lattice: Lattice
    values: ValueFunction
    strikes: Float[Array, "dates levels"] | None  # the levels of a strike that is carried
    likely: None

    def __init__(self, tree: AbstractTree, cash: Cash, curves: Curves, lattice: Lattice):
        self.tree, self.cash, self.curves = tree, cash, curves
        self.lattice, self.strikes, self.likely = lattice, None, None
        if (scores := getattr(tree, "strike_scores", None)) is not None:
            index = index_levels(tree.model, cash, curves.forward, scores)  # type: ignore[arg-type]
            self.strikes = index + cash.strike[:, None]
        chain, payoffs = on_tree(tree, cash, curves.forward, in_turn=True)
        found = flows(payoffs, curves.discount, cash, lattice)
        self.values = ValueFunction(chain, found.gains, lattice.rule, found.final_values(lattice))

    @property  # type: ignore[misc]
    def model(self) -> AbstractModel:  # type: ignore[override]
        return self.tree.model

    @property
    def reads(self) -> int:
        corners = min(2**self.model.dim, 16) * (1 if self.strikes is None else ORDERS[-1])
        return self.holder.dynamics.reads * corners

    def strike_stencil(self, date: Date, strike: PerState | None) -> Stencil | None:
        """Where each path's strike lies among the levels that carry it, if there are any."""
        if self.strikes is None or self.cash.fixing is None or strike is None:
            return None
        # A strike that is not carried has the same values on every level.
        levels = self.strikes[date]
        return between(levels, jnp.where(self.cash.fixing.held[date], strike, levels[0]))

    def locate(self, date: Date, states: States, strike: PerState | None) -> Located:
        nodes, shares = self.tree.locate(date, states)
        if (stencil := self.strike_stencil(date, strike)) is None or self.strikes is None:
            return nodes, shares
        nodes = nodes[:, :, None] * self.strikes.shape[1] + stencil[0][:, None]
        shares = shares[:, :, None] * stencil[1][:, None]
        return nodes.reshape(len(states), -1), shares.reshape(len(states), -1)
