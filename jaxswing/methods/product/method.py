"""The default method: a product of one-dimensional optimal grids."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax
import numpy as np

from jaxswing.checks import whole_number
from jaxswing.contracts.schedule import Schedule
from jaxswing.errors import InputError
from jaxswing.methods.base import AbstractMethod, Times, require_memory
from jaxswing.methods.product.crossing import point_sizes
from jaxswing.methods.product.gaussian_axes import GaussianAxes
from jaxswing.methods.product.jump_axis import JumpAxis, require_reach
from jaxswing.methods.product.tree import ProductGrid
from jaxswing.models.base import AbstractFactorModel, AbstractModel
from jaxswing.models.spikes import Spikes
from jaxswing.shapes import AnyArray, padded_dates

MAX_GAUSSIAN_FACTORS = 5
MIN_SIZE, MAX_SIZE = 3, 2_000
MIN_JUMP_SIZE, MAX_JUMP_SIZE = 6, 256
MIN_STRIKE_SIZE, MAX_STRIKE_SIZE = 5, 256

# For each number of factors, rows of (most dates, most volume states, sizes); the first that fits
# holds. Errors average out over many dates and many states, and few of either are cheap to sweep.
ANY = math.inf
Table = dict[int, list[tuple[float, float, tuple[int, ...]]]]
DEFAULT_SIZES: Table = {
    1: [
        (64, ANY, (128,)),
        (ANY, 32, (96,)),
        (256, ANY, (64,)),
        (384, 96, (48,)),
        (384, ANY, (36,)),
        (ANY, ANY, (56,)),
    ],
    2: [
        (64, ANY, (63, 39)),
        (128, ANY, (47, 32)),
        (ANY, 32, (75, 30)),
        (384, 192, (31, 18)),
        (ANY, ANY, (37, 26)),
    ],
    3: [(64, ANY, (36, 20, 16)), (ANY, ANY, (28, 16, 12))],
    4: [(64, ANY, (28, 14, 10, 8)), (ANY, ANY, (24, 12, 8, 6))],
    5: [(64, ANY, (24, 12, 8, 6, 6)), (ANY, ANY, (24, 10, 6, 6, 5))],
}
ROUGH_SIZES = {1: (32,), 2: (24, 12), 3: (20, 10, 8)}, {1: (20,), 2: (20, 10), 3: (16, 7, 5)}
# The same table for a contract that carries a fixed index, and that index's levels.
CARRYING_SIZES: Table = {
    1: [(64, ANY, (96,)), (ANY, ANY, (48,))],
    2: [(64, ANY, (48, 32)), (ANY, ANY, (32, 16))],
    3: [(ANY, ANY, (24, 16, 12))],
    4: [(ANY, ANY, (20, 12, 8, 6))],
    5: [(ANY, ANY, (20, 10, 6, 6, 5))],
}
STRIKE_SIZE = 10
COMMON_STATES = 150
# For each number of Gaussian factors.
DEFAULT_JUMP_SIZES = {1: 32, 2: 24, 3: 16, 4: 16, 5: 16}
# `value` compares with trees whose nodes lie this many times as far apart. The narrower one is the
# coarser in the tails, where a contract far out of the money has its boundary.
PROBES = 2.0, 0.85


def default_axis_sizes() -> list[int]:
    usual, carrying = (
        [row[2] for rows in table.values() for row in rows]
        for table in (DEFAULT_SIZES, CARRYING_SIZES)
    )
    rough = [sizes for table in ROUGH_SIZES for sizes in table.values()]
    every = [*usual, *carrying, *rough, *map(point_sizes, carrying + rough), (STRIKE_SIZE,)]
    return sorted({size for sizes in every for size in sizes})


class ProductTree(AbstractMethod):
    """A tree for up to five Gaussian factors, with or without spikes.

    Args:
        sizes: the number of nodes for each Gaussian factor. The largest size goes to the factor
            that needs it most, so their order does not matter. The default depends only on the
            numbers of factors, dates and volume states.
        jump_size: the number of nodes for the jump factor of `Spikes`. Other models ignore it.
        strike_size: the number of levels of the index of a `Fixing`. Other contracts ignore it.
    """

    sizes: tuple[int, ...] | None = eqx.field(static=True)
    jump_size: int | None = eqx.field(static=True)
    strike_size: int | None = eqx.field(static=True)
    # Multiplies the distances between nodes. As data, it lets the probes share one program.
    spacing: AnyArray = eqx.field(repr=False)

    def __init__(
        self,
        *,
        sizes: int | Sequence[int] | None = None,
        jump_size: int | None = None,
        strike_size: int | None = None,
    ):
        if strike_size is not None:
            strike_size = whole_number("strike_size", strike_size, MIN_STRIKE_SIZE, MAX_STRIKE_SIZE)
        self.strike_size = strike_size
        if jump_size is not None:
            jump_size = whole_number("jump_size", jump_size, MIN_JUMP_SIZE, MAX_JUMP_SIZE)
        self.jump_size, self.spacing = jump_size, 1.0
        if sizes is None:
            self.sizes = None
        else:
            listed = list(sizes) if isinstance(sizes, Sequence | np.ndarray) else [sizes]
            self.sizes = tuple(whole_number("sizes", n, MIN_SIZE, MAX_SIZE) for n in listed)

    @staticmethod
    def takes(model: AbstractModel) -> bool:
        return isinstance(model, AbstractFactorModel) and model.factors <= MAX_GAUSSIAN_FACTORS

    def resolve(
        self, model: AbstractModel, times: Times, states: int | None = None
    ) -> "ProductTree":
        factors = model.factors if isinstance(model, AbstractFactorModel) else 0
        if not self.takes(model):
            found = f"{factors} factors" if factors else f"a {type(model).__name__}"
            raise InputError(
                f"method: ProductTree takes 1 to {MAX_GAUSSIAN_FACTORS} Gaussian factors, and the "
                f"model is {found}; use method=LeastSquares()"
            )
        dates = len(times)
        sizes = self.sizes
        if sizes is None:
            table = CARRYING_SIZES if self.strike_size else DEFAULT_SIZES
            rows = [row for row in table[factors] if dates <= row[0]]
            # A surface has every number of states, and spikes multiply several factors' nodes.
            if states is None or (factors > 1 and isinstance(model, Spikes)):
                states = COMMON_STATES
            sizes = next(row[2] for row in rows if states <= row[1])
        if len(sizes) != factors:
            raise InputError(
                f"sizes: expected one for each Gaussian factor ({factors}), got {len(sizes)}"
            )
        sizes = tuple(sorted(sizes, reverse=True))
        jump_size, shape = None, sizes
        if isinstance(model, Spikes):
            jump_size = self.jump_size or DEFAULT_JUMP_SIZES[factors]
            require_reach(model, times, jump_size)
            shape = (*sizes, jump_size)
        # Prices and jumps are held for every date, and the Gaussian rows for one.
        rows_of_a_date = max(math.prod(sizes[: m + 1]) * size for m, size in enumerate(sizes))
        prices = math.prod(shape) * (6 + 4 * (self.strike_size or 0))
        require_memory(
            "sizes",
            f"a tree of {' × '.join(map(str, shape))} nodes on {dates:,} dates",
            padded_dates(dates) * (prices + (jump_size or 0) ** 2) + 8 * rows_of_a_date,
            "use smaller sizes, or fewer factors",
        )
        return self._with(sizes=sizes, jump_size=jump_size)

    def for_timing(self, schedule: Schedule | None) -> "ProductTree":
        levels = None
        if schedule is not None and schedule.remembered.size:
            levels = self.strike_size or STRIKE_SIZE
        if schedule is not None and schedule.tree_obstacle is not None:
            raise InputError(f"{schedule.tree_obstacle}; use method=LeastSquares()")
        return self if levels == self.strike_size else self._with(strike_size=levels)

    def rough(self, model: AbstractModel, grade: int) -> "ProductTree":
        return self._with(sizes=self.sizes or ROUGH_SIZES[grade].get(getattr(model, "factors", 0)))

    def _with(self, **changes: tuple[int, ...] | int | None) -> "ProductTree":
        sizes = {"sizes": self.sizes, "jump_size": self.jump_size, "strike_size": self.strike_size}
        return ProductTree(**(sizes | changes))._spaced(self.spacing)  # type: ignore[arg-type]

    @property
    def _sizes(self) -> tuple[int, ...]:
        assert self.sizes is not None, "resolve() fills in the sizes"
        return self.sizes

    @property
    def nodes(self) -> int:
        return math.prod(self._sizes) * (self.jump_size or 1) * (self.strike_size or 1)

    @property
    def smooth(self) -> bool:
        return True

    @property
    def takes_spare_dates(self) -> bool:
        return True

    def build(self, model: AbstractModel, times: Times) -> ProductGrid:
        assert isinstance(model, AbstractFactorModel), "resolve() checks the model"
        jumps = None
        if isinstance(model, Spikes):
            assert self.jump_size is not None, "resolve() fills in the sizes"
            jumps = JumpAxis(model, times, self.jump_size)
        axes = GaussianAxes(model, times, self._sizes, self.spacing)
        return ProductGrid(model, times, axes, jumps, self.spacing, self.strike_size)

    def scaled(self, factor: float) -> "ProductTree":
        sizes = [max(MIN_SIZE, round(size * factor)) for size in self._sizes]
        jump_size = self.jump_size and max(MIN_JUMP_SIZE, round(self.jump_size * factor))
        strikes = self.strike_size and max(MIN_STRIKE_SIZE, round(self.strike_size * factor))
        return ProductTree(sizes=sizes, jump_size=jump_size, strike_size=strikes)

    def probes(self) -> tuple["ProductTree", "ProductTree"]:
        # A jump axis cannot be spread out, so it has to lose or gain nodes.
        wide, narrow = (self.scaled(1 / x) if self.jump_size else self._spaced(x) for x in PROBES)
        return wide, narrow

    def as_data(self) -> "ProductTree":
        return self._spaced(
            np.asarray(self.spacing) if isinstance(self.spacing, float) else self.spacing
        )

    def _spaced(self, spacing: AnyArray) -> "ProductTree":
        return jax.tree.unflatten(jax.tree.structure(self), [spacing])

    def error(self, premium: float, first: float, second: float, /) -> float:
        # Errors oscillate, so two trees can agree by chance. The widest one guards against that,
        # and so does a floor at the size of that oscillation.
        floor = min(4e-5, 0.4 / max(self._sizes) ** 2) * abs(premium)
        return 2 * abs(premium - second) + 0.5 * abs(premium - first) + floor
