"""The values that a method has found, and their use on paths. This all runs compiled."""

from abc import abstractmethod

import equinox as eqx
import jax.numpy as jnp

from jaxswing.contracts.cash import Cash, Payoffs, PerQuantity
from jaxswing.contracts.holder import ByDate, Holder, Trajectory
from jaxswing.contracts.lattice import Lattice
from jaxswing.engine.dynamics import Continuation, Nodes, State
from jaxswing.engine.value_function import BySweep, Date, ValueFunction
from jaxswing.models.base import AbstractModel, States
from jaxswing.numerics import staged
from jaxswing.pricing.flows import Curves, unit_gains
from jaxswing.pricing.indices import Memory
from jaxswing.pricing.learning import Regressions
from jaxswing.pricing.likely import Likely
from jaxswing.pricing.payoffs import Paths, on_paths
from jaxswing.pricing.scenarios import Observer


class AbstractStrategy(eqx.Module):
    """Everything that a decision needs."""

    model: eqx.AbstractVar[AbstractModel]
    cash: eqx.AbstractVar[Cash]
    curves: eqx.AbstractVar[Curves]
    lattice: eqx.AbstractVar[Lattice]
    values: eqx.AbstractVar[ValueFunction | Regressions]
    likely: eqx.AbstractVar[Likely | None]

    @abstractmethod
    def locate(self, date: Date, states: States, memory: Memory | None) -> Nodes:
        """The weights that turn a date's values into those at these states."""

    @property
    @abstractmethod
    def reads(self) -> int:
        """About how many numbers one path's decision holds."""

    @property
    def holder(self) -> Holder:
        assert self.lattice.holder is not None
        return self.lattice.holder

    def payoffs(self, paths: Paths) -> Payoffs:
        return on_paths(self.model, self.cash, self.curves.forward, paths)

    def gains(self, payoffs: Payoffs) -> PerQuantity:
        return unit_gains(payoffs, self.curves.discount, self.cash)[0]

    def run(self, paths: Paths, payoffs: Payoffs) -> tuple[Trajectory, ByDate]:
        """The best trajectory on each path, and its discounted cash."""
        gains = self.gains(payoffs)

        def act(state: State, date: Date, later: BySweep) -> tuple[State, Trajectory]:
            nodes = self.locate(date, paths[date], payoffs.memory_on(date))
            moved = Continuation(self.values.continuation(date, later), nodes)
            return self.holder.act(date, state, moved, Continuation(later, nodes), gains.on(date))

        trajectory = self.values.scan(act, self.holder.start(paths.shape[1]))[1]
        return trajectory, trajectory.earnings(payoffs, self.curves.discount, self.cash)


class LearntStrategy(AbstractStrategy):
    """Its values are regressions, and their nodes are basis functions."""

    model: AbstractModel
    cash: Cash
    curves: Curves
    lattice: Lattice
    values: Regressions
    likely: Likely | None = None  # for a policy, if the model has a spot price and no factors

    @property
    def observer(self) -> Observer:
        return Observer(self.model, self.cash, self.curves.forward)

    @property
    def reads(self) -> int:
        return self.values.moved[0].size // self.values.basis.size + self.holder.dynamics.reads

    def locate(self, date: Date, states: States, memory: Memory | None) -> Nodes:
        live, basis = self.holder.dynamics.live[date], self.values.basis.on(date)
        seen = staged(live, lambda: self.observer.seen(date, states, memory))
        return None, staged(live, lambda: jnp.stack(basis.functions(seen))).T
