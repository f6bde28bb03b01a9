"""The default method: a product of one-dimensional optimal grids."""

import math
from collections.abc import Sequence

import equinox as eqx
import numpy as np

from jaxswing.checks import whole_number
from jaxswing.errors import InputError
from jaxswing.models.base import AbstractFactorModel, AbstractModel
from jaxswing.models.spikes import Spikes
from jaxswing.trees.axes import AbstractAxes
from jaxswing.trees.base import AbstractMethod, Times, require_memory
from jaxswing.trees.gaussian_axes import GaussianAxes
from jaxswing.trees.jump_axis import JumpAxis, require_reach
from jaxswing.trees.product_grid import ProductGrid

MAX_GAUSSIAN_FACTORS = 3
MIN_SIZE, MAX_SIZE = 3, 2_000
MIN_JUMP_SIZE, MAX_JUMP_SIZE = 6, 256

# For each number of factors: (up to this many dates, sizes). A short contract has fewer dates over
# which errors average out, and it can afford more nodes.
Sizes = list[tuple[float, tuple[int, ...]]]
DEFAULT_SIZES: dict[int, Sizes] = {
    1: [(40, (192,)), (130, (112,)), (300, (72,)), (math.inf, (56,))],
    2: [(40, (64, 48)), (130, (48, 32)), (math.inf, (30, 24))],
    3: [(40, (32, 20, 16)), (math.inf, (20, 16, 14))],
}
# A few rights among many dates are the hardest to price, and the cheapest to sweep.
FEW_STATES = {1: 64, 2: 32, 3: 0}
FEW_STATES_SIZES: dict[int, Sizes] = {
    1: [(40, (192,)), (130, (112,)), (math.inf, (96,))],
    2: [(40, (64, 48)), (800, (48, 40)), (math.inf, (40, 30))],
}
# For each number of Gaussian factors.
DEFAULT_JUMP_SIZES = {1: 32, 2: 24, 3: 16}


class ProductTree(AbstractMethod):
    """A tree for up to three Gaussian factors, with or without spikes.

    Args:
        sizes: the number of nodes for each Gaussian factor. The largest size goes to the factor
            that needs it most, so their order does not matter. The default depends only on the
            numbers of factors, dates and volume states.
        jump_size: the number of nodes for the jump factor of `Spikes`. Other models ignore it.
    """

    sizes: tuple[int, ...] | None = eqx.field(static=True)
    jump_size: int | None = eqx.field(static=True)

    def __init__(self, *, sizes: int | Sequence[int] | None = None, jump_size: int | None = None):
        if jump_size is not None:
            jump_size = whole_number("jump_size", jump_size, MIN_JUMP_SIZE, MAX_JUMP_SIZE)
        self.jump_size = jump_size
        if sizes is None:
            self.sizes = None
        else:
            listed = list(sizes) if isinstance(sizes, Sequence | np.ndarray) else [sizes]
            self.sizes = tuple(whole_number("sizes", n, MIN_SIZE, MAX_SIZE) for n in listed)

    def resolve(
        self, model: AbstractModel, times: Times, states: int | None = None
    ) -> "ProductTree":
        factors = model.factors if isinstance(model, AbstractFactorModel) else 0
        if not 1 <= factors <= MAX_GAUSSIAN_FACTORS:
            found = f"{factors} factors" if factors else f"a {type(model).__name__}"
            raise InputError(
                f"method: ProductTree takes 1 to {MAX_GAUSSIAN_FACTORS} Gaussian factors, and the "
                f"model is {found}; use method=VoronoiTree(size=...)"
            )
        dates = len(times)
        sizes = self.sizes
        if sizes is None:
            few = states is not None and states <= FEW_STATES[factors]
            few &= factors == 1 or not isinstance(model, Spikes)
            table = (FEW_STATES_SIZES if few else DEFAULT_SIZES)[factors]
            sizes = next(sizes for most, sizes in table if dates <= most)
        if len(sizes) != factors:
            raise InputError(
                f"sizes: expected one for each Gaussian factor ({factors}), got {len(sizes)}"
            )
        sizes = tuple(sorted(sizes, reverse=True))
        entries = sum(math.prod(sizes[: a + 1]) * size for a, size in enumerate(sizes))
        jump_size, shape = None, sizes
        if isinstance(model, Spikes):
            jump_size = self.jump_size or DEFAULT_JUMP_SIZES[factors]
            require_reach(model, times, jump_size)
            entries, shape = entries + jump_size**2, (*sizes, jump_size)
        require_memory(
            "sizes",
            f"a tree of {' × '.join(map(str, shape))} nodes on {dates:,} dates",
            dates * (entries + 6 * math.prod(shape)),
            "use smaller sizes",
        )
        return ProductTree(sizes=sizes, jump_size=jump_size)

    @property
    def _sizes(self) -> tuple[int, ...]:
        assert self.sizes is not None, "resolve() fills in the sizes"
        return self.sizes

    @property
    def nodes(self) -> int:
        return math.prod(self._sizes) * (self.jump_size or 1)

    @property
    def smooth(self) -> bool:
        return True

    def build(self, model: AbstractModel, times: Times) -> ProductGrid:
        assert isinstance(model, AbstractFactorModel), "resolve() checks the model"
        groups: tuple[AbstractAxes, ...] = (GaussianAxes(model, times, self._sizes),)
        if isinstance(model, Spikes):
            assert self.jump_size is not None, "resolve() fills in the sizes"
            groups += (JumpAxis(model, times, self.jump_size),)
        return ProductGrid(model, times, groups)

    def scaled(self, factor: float) -> "ProductTree":
        sizes = [max(MIN_SIZE, round(size * factor)) for size in self._sizes]
        jump_size = self.jump_size and max(MIN_JUMP_SIZE, round(self.jump_size * factor))
        return ProductTree(sizes=sizes, jump_size=jump_size)

    def error(self, premium: float, coarser: float, finer: float) -> float:
        # Errors oscillate, so two trees can agree by chance. The coarser one guards against that,
        # and so does a floor at the size of that oscillation.
        floor = min(4e-5, 0.4 / max(self._sizes) ** 2) * abs(premium)
        return 2 * abs(premium - finer) + 0.5 * abs(premium - coarser) + floor
