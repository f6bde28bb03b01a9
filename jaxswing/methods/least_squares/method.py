"""The options of least-squares Monte Carlo, and their defaults."""

import math
from typing import ClassVar, NoReturn

import equinox as eqx
import numpy as np

from jaxswing.checks import is_traced, whole_number
from jaxswing.contracts.schedule import Schedule
from jaxswing.copies import replaced
from jaxswing.errors import InputError
from jaxswing.methods.base import AbstractMethod, Times
from jaxswing.methods.trial import check_paths
from jaxswing.models.base import AbstractFactorModel, AbstractModel
from jaxswing.models.paths import Paths
from jaxswing.shapes import AnyArray, padded_dates, padded_levels

# The fewest paths are no more than a fold leaves of the smallest `Paths`.
LEAST_PATHS, MAX_PATHS, MAX_BASIS = 24, 10_000_000, 256
# By default, learning takes the most paths within these limits that sweep at most this many
# values. Simulating a path on a date costs as much as so many states.
DEFAULT_PATHS, DEFAULT_VALUES, PATH_STATES = (512, 8_192), 1e8, 64
VALUED_PER_PATH = 4
# A policy keeps the true terms, so it loses little on a coarse grid. A contract's default grids
# are lowered if a table of regressions would have more coefficients than this.
DEFAULT_COEFFICIENTS = 7e7
# The default number of basis functions for a state of one number, of two, and so on.
BASIS_SIZES = 14, 32, 48, 64
PATHS_PER_FUNCTION = 24
# A user's paths have no martingale to quieten them, so they support fewer functions.
MOST_OWN_PATHS, OWN_PATHS_PER_FUNCTION = 16_384, 200
# The folds for fewer than so many of a user's paths. More folds learn on more of them.
FOLDS = {2_000: 8, 8_000: 4, math.inf: 2}


class LeastSquares(AbstractMethod):
    """Least-squares Monte Carlo, for any contract under any model.

    It learns a policy by regression on some paths, and reports what that earns on others. So the
    premium has a standard error, and is a little low, by what the policy loses.

    Args:
        paths: the number to learn on. The default is 512 to 8,192, and fewer the larger the
            contract. With `Paths`, it is the most that any fold learns on.
        seed: chooses the paths, or with `Paths` the folds. A new one compiles nothing.
        valuation_paths: the number of new paths on which the policy is valued; by default four
            times `paths`. With `Paths`, every path is valued.
        basis_size: the number of basis functions. The default suits the model and the paths.

    >>> LeastSquares(paths=4_000, seed=1).paths
    4000
    """

    NODES: ClassVar[str] = "paths"

    paths: int | None = eqx.field(static=True)
    seed: AnyArray
    valuation_paths: int | None = eqx.field(static=True)
    basis_size: int | None = eqx.field(static=True)
    folds: int = eqx.field(static=True, repr=False)
    memory: int = eqx.field(static=True, repr=False)  # the regressors that a `Fixing` adds

    def __init__(
        self,
        paths: int | None = None,
        seed: int = 0,
        *,
        valuation_paths: int | None = None,
        basis_size: int | None = None,
    ):
        def count(field: str, given: int | None, least: int, most: int) -> int | None:
            return None if given is None else whole_number(field, given, least, most)

        self.paths = count("paths", paths, LEAST_PATHS, MAX_PATHS)
        self.valuation_paths = count("valuation_paths", valuation_paths, LEAST_PATHS, MAX_PATHS)
        self.basis_size = count("basis_size", basis_size, 2, MAX_BASIS)
        self.seed = seed if is_traced(seed) else whole_number("seed", seed, 0, 2**32 - 1)
        self.folds, self.memory = 1, 0

    def resolve(
        self, model: AbstractModel, times: Times, states: int | None = None
    ) -> "LeastSquares":
        regressors = model.dim + self.memory
        size = _usual_size(regressors)
        if isinstance(model, Paths):
            return self._for_own(model, size)
        if not isinstance(model, AbstractFactorModel) and not is_traced((model, times)):
            check_paths(model, times)
        values = padded_dates(len(times)) * (padded_levels(states or 1, 32) + PATH_STATES)
        affordable = 2 ** int(math.log2(max(min(regressors, 2) * DEFAULT_VALUES / values, 1)))
        paths = self.paths or int(np.clip(affordable, *DEFAULT_PATHS))
        return replaced(
            self,
            paths=paths,
            valuation_paths=self.valuation_paths or min(VALUED_PER_PATH * paths, MAX_PATHS),
            basis_size=self.basis_size
            or min(size, max(paths // PATHS_PER_FUNCTION, regressors + 3)),
            folds=1,
        )

    @staticmethod
    def most_states(model: AbstractModel, dates: int) -> int:
        """The states past which a contract's default grids are lowered."""
        return int(DEFAULT_COEFFICIENTS / (padded_dates(dates) * _usual_size(model.dim)))

    def _for_own(self, model: Paths, size: int) -> "LeastSquares":
        if self.valuation_paths not in (None, model.count):
            raise InputError(
                f"valuation_paths: all {model.count:,} of the Paths are valued, so leave it out"
            )
        folds = next(folds for fewer, folds in FOLDS.items() if model.count < fewer)
        paths = min(self.paths or MOST_OWN_PATHS, model.outside_a_fold(folds))
        size = min(size, model.dim + 2 + paths // OWN_PATHS_PER_FUNCTION)
        return replaced(
            self,
            paths=paths,
            valuation_paths=model.count,
            basis_size=self.basis_size or size,
            folds=folds,
        )

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The paths to learn on, those to value on, and the basis functions."""
        assert self.paths and self.valuation_paths and self.basis_size, "resolve() fills these in"
        return self.paths, self.valuation_paths, self.basis_size

    @property
    def nodes(self) -> int:
        return self.sizes[0]

    @property
    def takes_spare_dates(self) -> bool:
        return True

    def build(self, model: AbstractModel, times: Times) -> NoReturn:
        raise InputError("method: this needs a tree, and LeastSquares builds none")

    def for_timing(self, schedule: Schedule | None) -> "LeastSquares":
        plan = schedule and schedule.strikes
        return replaced(self, memory=plan.memory_rows if plan else 0)

    def scaled(self, factor: float) -> "LeastSquares":
        """`factor` divides the standard error, so the paths grow as its square."""
        paths, valued = (
            int(np.clip(round(count * factor**2), LEAST_PATHS, MAX_PATHS))
            for count in self.sizes[:2]
        )
        size = int(np.clip(round(self.sizes[2] * factor**0.5), 2, MAX_BASIS))
        return replaced(
            self,
            paths=paths,
            valuation_paths=valued if self.folds == 1 else self.valuation_paths,
            basis_size=size,
        )

    def probes(self) -> tuple["LeastSquares", "LeastSquares"]:
        """A poorer policy on the same new paths; and this one, since a better costs too much."""
        poorer = replaced(self.scaled(0.5), valuation_paths=self.valuation_paths)
        return poorer, self

    def error(self, premium: float, first: float, second: float, /) -> float:
        # A policy's loss falls about as 1 / paths, so the poorer one loses four times as much.
        return abs(premium - first)

    def as_data(self) -> "LeastSquares":
        return replaced(
            self, seed=np.array(self.seed, np.uint32) if isinstance(self.seed, int) else self.seed
        )

    def derivative_obstacle(self, model: AbstractModel) -> str | None:
        return "Paths are prices alone, with no parameters" if isinstance(model, Paths) else None


def _usual_size(regressors: int) -> int:
    return BASIS_SIZES[min(regressors, len(BASIS_SIZES)) - 1]
