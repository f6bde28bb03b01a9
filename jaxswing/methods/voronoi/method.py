"""The options of the paper's tree, its extrapolation and its error estimate."""

import math
from collections.abc import Sequence
from typing import TypeGuard

import equinox as eqx
import jax
import numpy as np

from jaxswing.checks import is_traced, whole_number
from jaxswing.copies import replaced
from jaxswing.errors import InputError, TooLargeError
from jaxswing.methods.base import AbstractMethod, Times, require_memory
from jaxswing.methods.trial import check_paths
from jaxswing.methods.voronoi.cell_chain import VoronoiGrid
from jaxswing.methods.voronoi.gaussian_cells import gaussian_cells
from jaxswing.methods.voronoi.guards import refuse_derivatives
from jaxswing.methods.voronoi.simulated_cells import simulated_cells
from jaxswing.models.base import AbstractFactorModel, AbstractModel
from jaxswing.quantization.grid import MAX_DIM, MAX_SIZE

# Default paths for each node. Simulated paths are noisier than the Gaussian quasi-random ones.
GAUSSIAN_PATHS, SIMULATED_PATHS = 128, 512
LEAST_PATHS_PER_NODE, MAX_PATHS = 16, 2**24
# The cost grows like the size squared, so in any dimension `scaled(3/2)` at most doubles it.
_MOST_GROWTH = math.log(2) / math.log(1.5)
_LEAST_NODES_PER_AXIS = 4


class VoronoiTree(AbstractMethod):
    """The paper's tree, for any model with a state of up to 10 numbers.

    Each date has an optimised grid, and the chain moves between its Voronoi cells with the model's
    own probabilities. The error falls like size^(−2/dim). At daily steps the premium is biased
    high, so prefer `ProductTree` where it applies.

    Args:
        size: the number of nodes, up to 5,000; one number, or one per date.
        extrapolate: whether to cancel the leading error with a second, coarser tree
            (Richardson-Romberg). True gives it half the nodes, and a number is its largest size.
        paths: the samples on which each date's transitions are counted. The default is 128 for
            each node with Gaussian factors and 512 otherwise, and twice that with extrapolation.
        seed: chooses the samples.
    """

    size: int | tuple[int, ...] = eqx.field(static=True)
    extrapolate: int = eqx.field(static=True)  # the coarser size, or False
    paths: int | None = eqx.field(static=True)
    seed: int = eqx.field(static=True)
    dim: int | None = eqx.field(static=True, repr=False)

    def __init__(
        self,
        size: int | Sequence[int] = 500,
        *,
        extrapolate: bool | int = False,
        paths: int | None = None,
        seed: int = 0,
    ):
        if isinstance(size, list | tuple | range | np.ndarray | jax.Array) and not is_traced(size):
            size = np.asarray(size, dtype=object).tolist()
        if isinstance(size, list) and size:
            self.size = tuple(
                whole_number(f"size[{k}]", n, 1, MAX_SIZE) for k, n in enumerate(size)
            )
        else:
            self.size = whole_number("size", size, 1, MAX_SIZE)
        nodes = int(np.max(self.size))
        if isinstance(extrapolate, bool | np.bool_):
            self.extrapolate = max(1, nodes // 2) if extrapolate else False
        else:
            self.extrapolate = whole_number("extrapolate", extrapolate, 1)
        if self.extrapolate >= nodes:
            raise InputError(
                f"extrapolate: the coarser size must be below size = {nodes}, "
                f"got {self.extrapolate}"
            )
        least = LEAST_PATHS_PER_NODE * nodes
        self.paths = None if paths is None else whole_number("paths", paths, least, MAX_PATHS)
        self.seed = whole_number("seed", seed, 0, 2**32 - 1)
        self.dim = None

    def resolve(
        self, model: AbstractModel, times: Times, states: int | None = None
    ) -> "VoronoiTree":
        dates = len(times)
        if model.dim > MAX_DIM:
            raise TooLargeError(
                f"model: VoronoiTree takes a state of up to {MAX_DIM} numbers, got {model.dim}"
            )
        if isinstance(self.size, tuple) and len(self.size) != dates:
            raise InputError(
                f"size: expected one number or one per date ({dates}), got {len(self.size)}"
            )
        paths = self.paths or self._default_paths(model)
        # Every date's transitions are held at once, with one date's work on the paths.
        entries = sum(n * (n + 2 * model.dim + 3) for n in (self.nodes, self.extrapolate))
        per_path = 6 * model.dim + 4 + len(np.unique(self.size))
        per_path += dates // 4 if _is_gaussian(model) else 0  # a gradient keeps each pair's cell
        numbers = (dates + 2) * entries + paths * per_path
        what = f"a tree of {self.nodes:,} nodes on {dates:,} dates with {paths:,} paths"
        require_memory("size", what, numbers, "use a smaller size or fewer paths")
        if not isinstance(model, AbstractFactorModel) and not is_traced((model, times)):
            check_paths(model, times)
        return replaced(self, dim=model.dim, paths=paths)

    @property
    def nodes(self) -> int:
        return max(self.size) if isinstance(self.size, tuple) else self.size

    def build(self, model: AbstractModel, times: Times) -> VoronoiGrid:
        sizes = self.size if isinstance(self.size, tuple) else (self.size,) * len(times)
        if _is_gaussian(model):
            cells, steps = gaussian_cells(model.diffusion, times, sizes, self._paths, self.seed)
        else:
            refusal = (
                f"model: {self.derivative_obstacle(model)}; derivatives in the forward, the "
                "strike and the rate are available"
            )
            model, times = refuse_derivatives((model, times), refusal)
            cells, steps = simulated_cells(model, times, sizes, self._paths, self.seed, refusal)
        return VoronoiGrid(model, times, cells, steps)

    def derivative_obstacle(self, model: AbstractModel) -> str | None:
        if _is_gaussian(model):
            return None
        return (
            f"VoronoiTree counts the transitions of a {type(model).__name__} on simulated paths, "
            "and counts have no derivative in the model's parameters or in the dates"
        )

    def combination(self, model: AbstractModel) -> list[tuple[float, AbstractMethod]]:
        if not self.extrapolate:
            return [(1.0, self)]
        # Both trees use the same samples, so that their shared noise is not magnified.
        fine = replaced(self, extrapolate=False)
        coarse = replaced(fine, size=self._sizes_up_to(self.extrapolate))
        weight = 1 / (1 - (self.extrapolate / self.nodes) ** (2 / model.dim))
        return [(1 - weight, coarse), (weight, fine)]

    def scaled(self, factor: float) -> "VoronoiTree":
        nodes = max(round(self.nodes * self._growth(factor)), 2 if self.extrapolate else 1)
        ratio = nodes / self.nodes
        coarse = self.extrapolate and min(max(1, round(self.extrapolate * ratio)), nodes - 1)
        # New samples let `error` see the sampling noise too.
        tree = VoronoiTree(
            self._sizes_up_to(nodes),
            extrapolate=coarse,
            paths=min(max(round(self._paths * ratio), LEAST_PATHS_PER_NODE * nodes), MAX_PATHS),
            seed=(self.seed + nodes) % 2**32,
        )
        return replaced(tree, dim=self.dim)

    def error(self, premium: float, coarser: float, finer: float) -> float:
        # On so coarse a grid the error may still grow with the size, and neighbours prove nothing.
        if self.nodes < _LEAST_NODES_PER_AXIS**self._dim:
            return math.inf
        # While a step's noise is smaller than a cell, the error falls only at the rate of the
        # paper's a priori bound, size^(−1/dim). Each neighbour gives an estimate at that rate.
        ratio = self._growth(3 / 2) ** (1 / self._dim)
        return max(abs(premium - coarser), abs(premium - finer) * ratio) / (ratio - 1)

    @property
    def _dim(self) -> int:
        assert self.dim is not None, "resolve() fills in the dimension"
        return self.dim

    @property
    def _paths(self) -> int:
        assert self.paths is not None, "resolve() fills in the paths"
        return self.paths

    def _default_paths(self, model: AbstractModel) -> int:
        # Sobol points are best balanced in powers of two, and extrapolation magnifies noise.
        nodes = 1 << (max(self.nodes, 256) - 1).bit_length()
        per_node = GAUSSIAN_PATHS if _is_gaussian(model) else SIMULATED_PATHS
        return nodes * per_node * (2 if self.extrapolate else 1)

    def _growth(self, factor: float) -> float:
        return factor ** min(self._dim, _MOST_GROWTH)

    def _sizes_up_to(self, nodes: int) -> int | tuple[int, ...]:
        if isinstance(self.size, tuple):
            return tuple(max(1, round(size * nodes / self.nodes)) for size in self.size)
        return nodes


def _is_gaussian(model: AbstractModel) -> TypeGuard[AbstractFactorModel]:
    return isinstance(model, AbstractFactorModel) and model.dim == model.factors
