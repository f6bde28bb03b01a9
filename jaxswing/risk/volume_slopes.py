"""What one more unit of each limit on volumes is worth.

A plain bump lays the contract out on another grid, and the two grids' errors swamp the difference.
So both premiums are taken on grids whose errors cancel: exact ones, ones whose points move with the
term, or ones of the same unit, between which the term moves by whole units.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from jaxswing.checks import host_floats, is_traced, require
from jaxswing.contracts.base import AbstractContract, VolumeTerm
from jaxswing.contracts.inputs import MAX_STEPS
from jaxswing.contracts.lattice import Layout
from jaxswing.contracts.volumes.terms import VolumeTerms
from jaxswing.errors import InfeasibleError, InputError, TooLargeError, warn
from jaxswing.market.market import Market
from jaxswing.methods.base import AbstractMethod
from jaxswing.models.base import AbstractModel
from jaxswing.pricing.cost import Task
from jaxswing.pricing.padding import padded_like
from jaxswing.pricing.price import premium_of
from jaxswing.pricing.problem import Problem, announce_task, make_problem, terms_for
from jaxswing.progress import reporting, track
from jaxswing.threads import in_threads

# As shares of a term: a step that no corner is likely to fall in, and one that averages over jumps.
SHORT, LONG = 1e-4, 0.01
# A unit is too long a step past this share. It halves with each finer grid.
LONGEST = 0.03
# Grids get finer until two agree within the first share. Past the second, there is a warning.
AGREED, DOUBTFUL = 0.005, 0.01
# A slope is as good as 0 if doubling the term at that rate would add this share of the premium.
NEGLIGIBLE = 0.01
# Grids get no finer once a price takes this long. They start with these steps, if that is quick:
# one of whole units, and one that moves with the term.
MOST_SECONDS, FIRST_STEPS = 5.0, (32, 4)
SMALLER_TREE = 0.7  # a slope needs fewer digits than a premium
PRICES_PER_TERM = 20.0

# The weight of the premium after so many steps, in a slope on one side.
Weights = dict[int, float]
ACROSS: Weights = {0: -1.0, 1: 1.0}
BESIDE: Weights = {1: -1.0, 2: 1.0}  # a tidy term has a grid unlike its neighbours'
CURVED: Weights = {0: -1.5, 1: 2.0, 2: -0.5}  # exact for a parabola


class Slope(NamedTuple):
    """The premium's change for each unit added to a term, on each side of it.

    A side is NaN if the terms cannot be met there.
    """

    above: float  # what one more unit adds
    below: float  # what the last unit has added
    error: float  # of either, from the two finest grids that were tried
    step: float  # if the premium can jump, the slopes are means over so many units; and else 0

    @property
    def is_corner(self) -> bool:
        """Whether the sides differ by more than their errors and a hundredth."""
        size = max(abs(self.above), abs(self.below))
        return not abs(self.above - self.below) <= 2 * self.error + DOUBTFUL * size


@reporting
def volume_slopes(
    contract: AbstractContract,
    model: AbstractModel,
    market: Market,
    terms: str | Sequence[str] | None = None,
    *,
    step: float | None = None,
    method: AbstractMethod | None = None,
    progress: bool | None = None,
) -> dict[str, Slope]:
    """What one more unit of each volume term is worth, added on every date or in every period.

    Args:
        terms: names as in a table of deals, such as "capacity" or "per_date_max". By default, every
            finite limit that the contract has.
        step: gives the mean slopes over this share of each term, such as 0.05.
    """
    if is_traced((contract, model, market)):
        raise InputError("volume_slopes: works on plain numbers, not inside jit, vmap or grad")
    problem, known = make_problem(contract, model, market, method), contract.volume_terms()
    names = list(known) if terms is None else [terms] if isinstance(terms, str) else list(terms)
    for name in names:
        if not isinstance(name, str) or name not in known:
            raise InputError(
                f"terms: the contract has no finite {name!r}; it has {', '.join(known)}"
            )
    if step is not None:
        given = host_floats("step", step)
        require(
            "step",
            given,
            (given >= SHORT) & (given <= 0.5) & (not given.ndim),
            f"must be a share of the term, from {SHORT} to 0.5",
        )
    task = Task("the volume slopes", PRICES_PER_TERM * len(names))
    announce_task(task, problem, terms_for(contract, model, method), progress)
    is_large = method is None and model.dim > 1 and not problem.is_sampled
    method = problem.method.scaled(SMALLER_TREE) if is_large else problem.method
    bumps = _Bumps(model, market, method)
    return {
        name: bumps.slope(name, known[name], step) for name in track(names, "slopes", show=progress)
    }


class _Bumps(NamedTuple):
    model: AbstractModel
    market: Market
    method: AbstractMethod

    def slope(self, name: str, term: VolumeTerm, share: float | None) -> Slope:
        share = LONG if share is None and term.can_jump else share
        span = 0.0 if share is None else float(share * term.size)
        own = (span, ACROSS) if span else (SHORT * term.size, BESIDE)
        if not term.has_grid_along and self._is_exact(term, own[0]):
            above, below, _ = self._sides(term, None, *own)
            return Slope(above, below, 0.0, span)
        found, error, size = np.full(2, np.nan), math.inf, 0.0
        for level, unit in enumerate(self._units(term)):
            by_units = min(unit, LONGEST * term.size / 2**level), CURVED
            *sides, premium = self._sides(
                term, unit, *(own if span or term.has_grid_along else by_units)
            )
            size = np.nanmax([*np.abs(sides), NEGLIGIBLE * abs(premium) / term.size])
            if not np.isnan(found).all() or np.isnan(sides).all():
                error = np.nanmax([*np.abs(found - sides), 0.0])
            found = np.array(sides)
            if error <= AGREED * size:
                break
        if not error <= DOUBTFUL * size:
            warn(
                f"volume_slopes: that of {name} may be off by {error:.2g}, because finer grids "
                "would take too long; a longer step= is steadier"
            )
        return Slope(float(found[0]), float(found[1]), float(error), span)

    def _is_exact(self, term: VolumeTerm, step: float) -> bool:
        for moved in (step * k for k in (1, 2, -1, -2)):
            with suppress(InfeasibleError):
                if self._layout(term.moved(moved, None)).is_rounded:
                    return False
        return True

    def _units(self, term: VolumeTerm) -> Iterator[float]:
        """Ever finer units: at least two, and then those that are quick."""
        contract = term.moved(0.0, None)
        assert isinstance(contract.terms, VolumeTerms)
        steps, widest = self._layout(contract).steps, contract.terms.widest or 1.0
        steps = max(steps, FIRST_STEPS[term.has_grid_along])

        def is_quick(steps: int) -> bool:
            try:
                problem = self._problem(term.moved(0.0, widest / steps))
            except TooLargeError:
                return False
            return 2 * steps <= MAX_STEPS and problem.work.seconds() <= MOST_SECONDS

        while steps > 1 and not is_quick(2 * steps):
            steps //= 2
        yield widest / steps
        yield widest / (steps := 2 * steps)
        while is_quick(steps := 2 * steps):
            yield widest / steps

    def _sides(
        self, term: VolumeTerm, unit: float | None, step: float, weights: Weights
    ) -> tuple[float, ...]:
        """The slopes above and below, and a premium."""
        problems = {}
        for count in {sign * k for k in weights for sign in (1, -1)}:
            with suppress(InfeasibleError):
                problems[count] = self._problem(term.moved(count * step, unit))
        lattices = [problem.lattice for problem in problems.values()]
        alike = [
            problem._replace(lattice=functools.reduce(padded_like, lattices, problem.lattice))
            for problem in problems.values()
        ]
        found = in_threads(lambda x: float(premium_of(x)), alike, alike[0].threads if alike else 1)
        premiums = dict(zip(problems, found, strict=True))
        above, below = (
            sign * sum(weight * premiums.get(sign * k, math.nan) for k, weight in weights.items())
            for sign in (1, -1)
        )
        return above / step + 0.0, below / step + 0.0, next(iter(premiums.values()), 0.0)

    def _problem(self, contract: AbstractContract) -> Problem:
        return make_problem(contract, self.model, self.market, self.method).on_grid()

    def _layout(self, contract: AbstractContract) -> Layout:
        return contract.layout(terms_for(contract, self.model, self.method))
