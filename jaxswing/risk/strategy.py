"""The value function of a backward induction, and its use on paths. This all runs compiled."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxswing.contracts.cash import Cash, Payoffs, PerQuantity
from jaxswing.contracts.lattice import Lattice
from jaxswing.engine.dynamics import Continuation, PerState, State
from jaxswing.engine.value_function import BySweep, ValueFunction
from jaxswing.interpolation import Stencil
from jaxswing.methods.base import AbstractTree, Date, Located
from jaxswing.methods.product.strike_axis import between
from jaxswing.models.base import States
from jaxswing.pricing.flows import flows, unit_gains
from jaxswing.pricing.payoffs import Paths, index_levels, on_paths, on_tree
from jaxswing.pricing.premium import Curves
from jaxswing.risk.trajectory import ByDate, Holder, Trajectory


class Strategy(eqx.Module):
    """Everything that a decision needs."""

    tree: AbstractTree
    cash: Cash
    curves: Curves
    lattice: Lattice
    holder: Holder
    values: ValueFunction
    strikes: Float[Array, "dates levels"] | None  # the levels of a strike that is carried

    def __init__(
        self, tree: AbstractTree, cash: Cash, curves: Curves, lattice: Lattice, holder: Holder
    ):
        self.tree, self.cash, self.curves = tree, cash, curves
        self.lattice, self.holder, self.strikes = lattice, holder, None
        if (scores := getattr(tree, "strike_scores", None)) is not None:
            index = index_levels(tree.model, cash, curves.forward, scores)  # type: ignore[arg-type]
            self.strikes = index + cash.strike[:, None]
        chain, payoffs = on_tree(tree, cash, curves.forward, in_turn=True)
        found = flows(payoffs, curves.discount, cash, lattice)
        self.values = ValueFunction(chain, found.gains, lattice.rule, found.final_values(lattice))

    def payoffs(self, paths: Paths) -> Payoffs:
        return on_paths(self.tree.model, self.cash, self.curves.forward, paths)

    def gains(self, payoffs: Payoffs) -> PerQuantity:
        return unit_gains(payoffs, self.curves.discount, self.cash)[0]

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

    def run(self, paths: Paths, payoffs: Payoffs) -> tuple[Trajectory, ByDate]:
        """The best trajectory on each path, and its discounted cash."""
        gains = self.gains(payoffs)

        def act(state: State, date: Date, later: BySweep) -> tuple[State, Trajectory]:
            strike = None if payoffs.strike is None else payoffs.strike[date]
            nodes = self.locate(date, paths[date], strike)
            moved = Continuation(self.values.continuation(date, later), nodes)
            return self.holder.act(date, state, moved, Continuation(later, nodes), gains)

        trajectory = self.values.scan(act, self.holder.start(paths.shape[1]))[1]
        return trajectory, trajectory.earnings(payoffs, self.curves.discount, self.cash)
