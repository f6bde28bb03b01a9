"""A tree whose nodes stand for Voronoi cells, however the cells were made."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxswing.engine.chain import Values, apply_matrix
from jaxswing.methods.base import AbstractTree, Date, Times
from jaxswing.models.base import AbstractFactorModel, AbstractModel, States
from jaxswing.numerics import matmul
from jaxswing.quantization import nearest

# The site of a spare node. Nothing is nearest to it, and its square fits in float32.
FAR = 1e15

Sites = Float[Array, "nodes dim"]
Step = Float[Array, "nodes nodes"]


class Cells(NamedTuple):
    """Each date's cells, which are Voronoi cells in that date's standard coordinates."""

    states: Float[Array, "dates nodes dim"]  # the mean state in each cell
    sites: Float[Array, "dates nodes dim"]
    centres: Float[Array, "dates dim"]
    to_standard: Float[Array, "dates dim dim"]  # applies to a state less the centre


class VoronoiGrid(AbstractTree):
    """The tree that `VoronoiTree` builds. Spare nodes have no weight."""

    model: AbstractModel
    times: Times
    cells: Cells
    transitions: Float[Array, "dates nodes nodes"]
    weights: Float[Array, "dates nodes"]
    multipliers: Float[Array, "2 dates nodes"] | None

    def __init__(
        self,
        model: AbstractModel,
        times: Times,
        cells: Cells,
        steps: Float[Array, "dates nodes nodes"],
    ):
        self.model, self.times, self.cells, self.transitions = model, times, cells, steps
        root = jnp.zeros(steps.shape[1], steps.dtype).at[0].set(1.0)
        self.weights = jax.lax.scan(lambda row, step: (matmul(row, step),) * 2, root, steps)[1]
        self.multipliers = None
        if isinstance(model, AbstractFactorModel):
            raw = jax.vmap(model.multipliers, out_axes=1)(times, cells.states)
            # The tree's mean spot is then the forward itself, so swaps and parities are exact.
            self.multipliers = raw / (raw * self.weights[None]).sum(axis=2, keepdims=True)

    @property
    def nodes(self) -> int:
        return self.weights.shape[-1]

    def mean_payoffs(self, forward: Times, strike: Times) -> Times:
        return (self.weights * self.payoffs(forward, strike)).sum(axis=1)

    def expect(self, step: Step, values: Values) -> Values:
        return apply_matrix(step, values)

    def payoffs(self, forward: Times, strike: Times) -> Float[Array, "dates nodes"]:
        if self.multipliers is not None and isinstance(self.model, AbstractFactorModel):
            return self.model.payoff_from(self.multipliers, forward[:, None], strike[:, None])
        return jax.vmap(self.model.payoff)(self.times, self.cells.states, forward, strike)

    def states(self, date: Date) -> Float[Array, "nodes dim"]:
        return self.cells.states[date]

    def locate(
        self, date: Date, states: States
    ) -> tuple[Int[Array, "count 1"], Float[Array, "count 1"]]:
        standard = matmul(states - self.cells.centres[date][None], self.cells.to_standard[date].T)
        nodes = cell_of(self.cells.sites[date], standard)[:, None]
        return nodes, jnp.ones(nodes.shape, states.dtype)


def cell_of(sites: Sites, standard: States) -> Int[Array, " count"]:
    """The nearest site. The search is most of a tree's cost, and float32 is enough for it."""
    return nearest(sites.astype(jnp.float32), standard.astype(jnp.float32))


def count_moves(
    origins: Int[Array, " count"],
    targets: Int[Array, " count"],
    masses: Float[Array, " count"],
    nodes: int,
) -> Step:
    """The mass that goes from each cell to each cell of the next date."""
    pairs = origins * nodes + targets.astype(origins.dtype)
    return jax.ops.segment_sum(masses, pairs, nodes**2).reshape(nodes, nodes)


def conditional(
    moves: Step, marginal: Float[Array, " nodes"], informative: Bool[Array, ""] | bool = True
) -> Step:
    """Rows that sum to 1. Where the origin is empty or tells nothing, the row is `marginal`."""
    totals = moves.sum(axis=1, keepdims=True)
    known = informative & (totals > 0)
    return jnp.where(known, moves / jnp.where(known, totals, 1.0), marginal[None])
