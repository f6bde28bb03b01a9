"""The martingale of the dual bound, which is also the control variate of simulated cash.

Its increment on a date is V(state) − E[V(state) | the date before], where V is a tree's values,
interpolated, or a regression. The mean is under the model itself, so the increment's mean is 0
however poor V is.
"""

from abc import abstractmethod

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxswing.contracts.cash import Payoffs
from jaxswing.contracts.holder import ByDate
from jaxswing.engine.chain import Values, apply_matrix
from jaxswing.engine.dynamics import Continuation, PerState, State
from jaxswing.engine.induction import Dates, by_layer, continuation
from jaxswing.engine.rule import Gains
from jaxswing.engine.value_function import BySweep
from jaxswing.methods.base import Date
from jaxswing.methods.product.fixing_tree import less_score
from jaxswing.models.base import AbstractFactorModel
from jaxswing.pricing.learning import swap_cash
from jaxswing.pricing.payoffs import Paths, on_tree
from jaxswing.pricing.strategy import AbstractStrategy, LearntStrategy
from jaxswing.risk.tree_strategy import TreeStrategy

# The antithetic pairs of fresh draws behind each mean. Their noise raises the upper bound.
DUAL_PAIRS = 32

Surprises = Float[Array, "dates paths nodes"]


class AbstractMartingale(eqx.Module):
    """The martingale on some paths."""

    strategy: eqx.AbstractVar[AbstractStrategy]
    payoffs: eqx.AbstractVar[Payoffs]

    @abstractmethod
    def increments(self, date: Date, later: BySweep) -> BySweep:
        """On each path, and in each state before the date's move."""

    @abstractmethod
    def of_swap(self) -> PerState:
        """The martingale of the swap's cash, unless the increments have it."""

    def held(self, date: Date, increments: BySweep, state: State) -> PerState:
        """A date's increments in the state that each path is in."""
        day = self.strategy.holder.dynamics.on(date)
        return Continuation.by_path(increments).weighted(day.locate(state)).sum(axis=(0, 2))

    def along(self, states: Float[Array, "dates parts paths"]) -> ByDate:
        """The increments for a holder who goes through these states, without those of the swap."""

        def one_date(_: None, date: Date, later: BySweep) -> tuple[None, PerState]:
            return None, self.held(date, self.increments(date, later), states[date])

        return self.strategy.values.scan(one_date, None)[1]


class LearntMartingale(AbstractMartingale):
    strategy: LearntStrategy
    payoffs: Payoffs
    paths: Paths
    key: PRNGKeyArray

    def increments(self, date: Date, later: BySweep) -> BySweep:
        observer, values = self.strategy.observer, self.strategy.values
        assert values.before is not None
        basis, drawn = values.basis.on(date), (self.paths, self.payoffs, self.key)
        surprises = observer.with_surprises(date, basis, *drawn, DUAL_PAIRS)[1]
        return jax.vmap(apply_matrix, (None, 0))(
            surprises, values.before[date].astype(surprises.dtype)
        )

    def of_swap(self) -> PerState:
        strategy = self.strategy
        parts = swap_cash(
            strategy.observer, strategy.curves.discount, strategy.lattice, self.payoffs
        )
        return parts[1].sum(axis=0)


def martingale_on(
    strategy: AbstractStrategy, paths: Paths, key: PRNGKeyArray
) -> AbstractMartingale:
    if isinstance(strategy, LearntStrategy):
        return LearntMartingale(strategy, strategy.payoffs(paths), paths, key)
    assert isinstance(strategy, TreeStrategy)
    return TreeMartingale(strategy, paths, key)


class TreeMartingale(AbstractMartingale):
    strategy: TreeStrategy
    payoffs: Payoffs
    surprises: Surprises
    scores: ByDate | None  # of an index that the tree remembers

    def __init__(self, strategy: TreeStrategy, paths: Paths, key: PRNGKeyArray):
        self.strategy, self.payoffs = strategy, strategy.payoffs(paths)
        self.surprises, self.scores = _surprises(strategy, paths, self.payoffs, key)

    def increments(self, date: Date, later: BySweep) -> BySweep:
        weights, function = self._on_nodes(date), self.strategy.values

        def one_sweep(values: Values, on: Dates) -> Values:
            def before(values: Values, gains: Gains) -> Values:
                moved = continuation(values, gains, on.rule)
                return on.rule.exercise(function.chain, moved, gains, lambda same: same)

            return apply_matrix(weights, by_layer(function.chain, before, values, on.gains))

        return function.map(date, later, one_sweep)

    def of_swap(self) -> PerState:
        strategy, payoffs = self.strategy, self.payoffs
        tree, cash, curves = strategy.tree, strategy.cash, strategy.curves
        per_payoff = cash.tariff.sign * curves.discount * strategy.lattice.base
        if isinstance(tree.model, AbstractFactorModel):
            return (per_payoff[:, None] * (payoffs.net - payoffs.mean[:, None])).sum(axis=0)

        def back(later: Array, date: tuple[PyTree, Array, Array]) -> tuple[Array, PerState]:
            transition, swap, surprise = date
            now = later + swap[:, None]
            return tree.expect(transition, now), apply_matrix(surprise, now)[:, 0]

        swap = on_tree(tree, cash, curves.forward)[1].net * per_payoff[:, None]
        dates, none = (tree.transitions, swap, self.surprises), jnp.zeros_like(swap[0])[:, None]
        return jax.lax.scan(back, none, dates, reverse=True)[1].sum(axis=0)

    def _on_nodes(self, date: Date) -> Float[Array, "paths nodes"]:
        """A date's surprises, at the levels of an index that is known by then."""
        surprise = self.surprises[date]
        if (chain := self.strategy.carrying) is None or self.scores is None:
            return surprise
        levels = chain.level_shares(date, self.scores[date])
        return (levels[:, :, None] * surprise[:, None]).reshape(len(surprise), -1)


def _surprises(
    strategy: TreeStrategy, paths: Paths, payoffs: Payoffs, key: PRNGKeyArray
) -> tuple[Surprises, ByDate | None]:
    """Each path's interpolation weights, less their mean given the date before; and its scores."""
    chain = strategy.carrying
    tree = strategy.tree if chain is None else chain.moves

    def one_date(date: Date) -> tuple[Float[Array, "paths nodes"], PerState | None]:
        now, score = paths[date], None
        earlier = jnp.where(date > 0, paths[date - 1], tree.model.initial_state()[None])
        if chain is not None:
            score = strategy.score(date, earlier, payoffs.memory_on(date))
            now = less_score(now, chain.shear[date], score)
            earlier = less_score(earlier, chain.earlier_shear[date], score)
        expected = tree.expected_shares(date, earlier, jax.random.fold_in(key, date))
        # A date that is today brings no news, and nor does a spare one.
        is_news = jnp.diff(tree.times, prepend=0.0)[date] > 0
        return jnp.where(is_news, tree.shares(date, now) - expected, 0.0), score

    return jax.lax.map(one_date, jnp.arange(len(paths)))
