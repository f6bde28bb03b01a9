"""A tree that remembers an index from its fixing until its strike has been paid.

The factors are shear × score + move. The *move* is independent of the index's score: it is what
has changed since the fixing, and what the index did not tell of the factors then. The value is
smooth in the score, which so needs few levels. It bends along the move, whose axes have the scale
of the move alone.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxswing.engine.chain import AbstractLayeredChain, Itinerary, Values
from jaxswing.methods.base import Date, Located
from jaxswing.methods.product.crossing import Crossing
from jaxswing.methods.product.frames import Given
from jaxswing.methods.product.index_levels import Law, level_axis
from jaxswing.methods.product.tree import ProductGrid, Steps
from jaxswing.models.base import States
from jaxswing.models.diffusion import decompose, invert_unit_lower
from jaxswing.numerics import matmul, only_if, shifted, short_matmul

# With spikes, the move gets a standard deviation of this many times their mean size, on top.
TAIL = 1.5

PerPath = Float[Array, " count"]
Number = Int[Array, ""]
# The step of the move into a date, and whether it is taken; after a fixing, a crossing takes it.
Step = tuple[Steps, Bool[Array, "*dates"]]


class FixingTree(AbstractLayeredChain):
    """A layer of the move's nodes for each level of the score. Each fixing is a renewal."""

    moves: ProductGrid
    laws: Law  # of the index that each date remembers
    shear: Float[Array, "dates factors"]
    earlier_shear: Float[Array, "dates factors"]  # of the same score, on the date before
    crossings: Crossing
    transitions: Step
    renewals: Int[Array, " dates"]
    itinerary: Itinerary

    def __init__(
        self,
        tree: ProductGrid,
        laws: Law,
        dates: Int[Array, " fixings"],
        remembered: Int[Array, " dates"],
        surprise_at: Callable[[Number, States], PerPath],
        itinerary: Itinerary,
    ):
        """Each fixing is taken up after one of `dates`, on which `surprise_at` gives its index."""
        factors, times = tree.model.diffusion, tree.times
        self.laws = own = jax.tree.map(lambda x: x[remembered], laws)
        # The price follows the index one for one, even if a spike has raised the index.
        covariance = jax.vmap(factors.covariance)(own.time)
        shear = (covariance * own.exposure[:, None]).sum(axis=2) / (own.deviation * own.gaussian)[
            :, None
        ]
        self.shear, self.earlier_shear = (
            shear * jax.vmap(factors.decay)(now - own.time)
            for now in (times, shifted(times, -1, axis=0))
        )
        is_new = remembered != shifted(remembered, -1, axis=0)
        # The move then has to undo that spike, so it needs room for their long tail.
        share = 2 * own.gaussian - 1 - (TAIL * own.tail / own.deviation) ** 2
        self.moves = moves = tree.given(Given(self.shear, share, is_new))
        self.transitions, self.itinerary = (moves.transitions, ~is_new), itinerary
        self.renewals = shifted(jnp.where(is_new, remembered, 0), 1, axis=0)
        shears = jnp.stack([self.shear, shifted(self.shear, 1, axis=0)], axis=1)

        def crossing(number: Number, date: Date, law: Law) -> Crossing:
            both = jax.tree.map(lambda x: x[date], own), law
            return Crossing.of(
                moves, date, both, shears[date], functools.partial(surprise_at, number)
            )

        self.crossings = jax.vmap(crossing)(jnp.arange(len(dates)), dates, laws)

    @property
    def layers(self) -> int:
        return len(level_axis(self.moves).points)

    @property
    def surprises(self) -> Float[Array, "dates nodes"]:
        """The remembered index, less its mean."""
        found = jax.vmap(lambda law: law.surprise(law.levels(self.moves)))(self.laws)
        return jnp.repeat(found, self.moves.nodes, axis=1)

    def forward_multipliers(
        self, dates: Int[Array, " count"], deliveries: Float[Array, " count"]
    ) -> tuple[Float[Array, "count nodes"], ...]:
        """As for a `ProductGrid`."""
        moves, model, found = self.moves, self.moves.model, []
        exposures = jax.vmap(model.exposures, out_axes=1)(moves.times[dates], deliveries)
        scores = jax.vmap(lambda date: self._law(date).levels(moves))(dates)
        for exposure, own in zip(
            exposures, moves.forward_multipliers(dates, deliveries), strict=True
        ):
            slope = (exposure[:, : model.factors] * self.shear[dates]).sum(axis=1, keepdims=True)
            found.append(
                (jnp.exp(slope * scores)[:, :, None] * own[:, None]).reshape(len(dates), -1)
            )
        return tuple(found)

    def prepared(self, step: Step) -> PyTree:
        return self.moves.with_rows(step[0]), step[1]

    def expect(self, step: Step, values: Values) -> Values:
        return only_if(step[1], functools.partial(self.moves.expect, step[0]), values)

    def squared_rise(self, gain: Values) -> Values:
        return self.moves.squared_rise(gain)

    def renewal(self, number: Number) -> Callable[[Values], Values]:
        return jax.tree.map(lambda x: x[number], self.crossings).expectation(self.moves)

    def branches(self, number: Number) -> tuple[Float[Array, "branches nodes"], ...]:
        return jax.tree.map(lambda x: x[number], self.crossings).branches(self.moves)

    def branch_shares(
        self, number: Number, old: PerPath, new: PerPath
    ) -> Float[Array, "count branches"]:
        return jax.tree.map(lambda x: x[number], self.crossings).branch_shares(self.moves, old, new)

    def score_at(
        self, date: Date, states: States, surprise: PerPath, held: Bool[Array, ""]
    ) -> PerPath:
        """If the strike is not `held`, any score gives the same values, so take a likely one."""
        factors = self.moves.model.diffusion
        lower, variances = decompose(factors.covariance(self.moves.times[date]))
        inverse = invert_unit_lower(lower)
        along = short_matmul(inverse, self.shear[date][:, None])[:, 0]
        along = jnp.where(variances > 0, along / jnp.where(variances > 0, variances, 1.0), 0.0)
        likely = matmul(states[:, : factors.dim], matmul(along, inverse))
        return jnp.where(held, self._law(date).score(surprise), likely)

    def level_shares(self, date: Date, score: PerPath) -> Float[Array, "count levels"]:
        return self._law(date).weights(self.moves, score[None])[0]

    def locate(self, date: Date, states: States, score: PerPath) -> Located:
        nodes, shares = self.moves.locate(date, less_score(states, self.shear[date], score))
        firsts = self.moves.nodes * jnp.arange(self.layers, dtype=nodes.dtype)
        nodes = firsts[None, :, None] + nodes[:, None]
        shares = self.level_shares(date, score)[:, :, None] * shares[:, None]
        return nodes.reshape(len(states), -1), shares.reshape(len(states), -1)

    def _law(self, date: Date) -> Law:
        return jax.tree.map(lambda x: x[date], self.laws)


def less_score(states: States, shear: Float[Array, " factors"], score: PerPath) -> States:
    """The moves of these states."""
    return states - score[:, None] * jnp.pad(shear, (0, states.shape[1] - len(shear)))[None]
