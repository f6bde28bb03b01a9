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

from jaxswing.checks import host_floats, is_traced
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
# A unit is too long a step past the first share, which halves with each finer grid. It may reach
# the second if that keeps the grids exact.
LONGEST, EXACT_LONGEST = 0.03, 0.13
# Grids get finer until two agree within the first share. Past the second, there is a warning.
AGREED, DOUBTFUL = 0.005, 0.01
# A slope is as good as 0 if doubling the term at that rate would add this share of the premium.
NEGLIGIBLE = 0.01
# Grids get no finer once a price takes this long. They start with these steps, if that is quick;
# one that moves with the term needs fewer.
MOST_SECONDS, FIRST_STEPS, FIRST_STEPS_ALONG = 5.0, 32, 4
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
    step: float  # 0, unless the slopes are means over so many units to each side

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
        if given.ndim or not SHORT <= given <= 0.5:
            raise InputError(f"step: must be a share of the term, {SHORT} to 0.5, got {step!r:.80}")
    elif problem.is_sampled or problem.cash.times.dtype == np.float32:
        step = LONG  # a shorter one would be lost in the noise
    task = Task("the volume slopes", PRICES_PER_TERM * len(names))
    announce_task(task, problem, terms_for(contract, model, method), progress)
    is_large = method is None and model.dim > 1 and not problem.is_sampled
    method = problem.method.scaled(SMALLER_TREE) if is_large else problem.method
    bumps = _Bumps(model, market, method)
    return {
        name: bumps.slope(name, known[name], step) for name in track(names, "slopes", show=progress)
    }


class Sides(NamedTuple):
    """The slopes on one grid."""

    above: float
    below: float
    across: float  # from two steps below to two above
    premium: float


class _Bumps(NamedTuple):
    model: AbstractModel
    market: Market
    method: AbstractMethod

    def slope(self, name: str, term: VolumeTerm, share: float | None) -> Slope:
        tried = []
        for found in self._attempts(term, LONG if share is None and term.can_jump else share):
            tried.append(found)
            slope, size = min(tried, key=lambda found: found[0].error)
            if slope.error <= DOUBTFUL * size:
                return slope
        warn(
            f"volume_slopes: that of {name} may be off by {slope.error:.2g}, because finer "
            "grids would take too long; a longer step= is steadier"
        )
        return slope

    def _attempts(self, term: VolumeTerm, share: float | None) -> Iterator[tuple[Slope, float]]:
        """Slopes, the most direct first, each with the size against which its error is judged."""
        span = 0.0 if share is None else float(share * term.size)
        step, weights = (span, ACROSS) if span else (SHORT * term.size, BESIDE)
        if self._is_exact(term, step, None):
            found = self._sides(term, None, step, weights)
            yield Slope(found.above, found.below, 0.0, span), 0.0
        along = term if term.along is None else term._replace(moved=term.along)
        if not span:
            if term.along is None or not self._layout(term.moved(0.0, None)).is_rounded:
                yield self._refined(term, None, FIRST_STEPS)
            else:
                # Where bends coincide, a short step parts them into more than any grid holds. That
                # loses value on both sides, so it would pass for a corner, or make one sharper.
                slope, size = self._refined(along, (step, weights), FIRST_STEPS_ALONG)
                gap = np.nan_to_num(abs(slope.above - slope.below))
                yield slope._replace(error=max(slope.error, float(gap) / 2)), size
        # The grids' noise weighs less in a long step.
        span = span or float(LONG * term.size)
        slope, size = self._refined(along, (span, ACROSS), FIRST_STEPS)
        yield slope._replace(step=span), size

    def _refined(
        self, term: VolumeTerm, own: tuple[float, Weights] | None, steps: int
    ) -> tuple[Slope, float]:
        """On ever finer grids. Without a step of its `own`, the term moves by each grid's unit."""
        earlier, slope, size = None, Slope(math.nan, math.nan, math.inf, 0.0), 0.0
        for level, unit in enumerate(self._units(term, steps)):
            step, weights = own or (self._step(term, unit, level), CURVED)
            found = self._sides(term, unit, step, weights)
            size = np.nanmax([*np.abs(found[:2]), NEGLIGIBLE * abs(found.premium) / term.size])
            if earlier is not None:
                *errors, across = np.abs(np.subtract(found[:3], earlier[:3]))
                slope = Slope(found.above, found.below, float(np.nanmax([*errors, 0.0])), 0.0)
                # Where the grids' noise hides any corner, the mean over both sides is steadier.
                is_noisy = not own and slope.error > AGREED * size and not slope.is_corner
                if is_noisy and across < slope.error and not self._is_exact(term, step, unit):
                    slope = Slope(found.across, found.across, float(across), 2 * step)
            if slope.error <= AGREED * size:
                break
            earlier = found
        return slope, size

    def _step(self, term: VolumeTerm, unit: float, level: int) -> float:
        """A whole unit, unless that is long."""
        is_short = unit <= EXACT_LONGEST * term.size and self._is_exact(term, unit, unit)
        return unit if is_short else min(unit, LONGEST * term.size / 2**level)

    def _is_exact(self, term: VolumeTerm, step: float, unit: float | None) -> bool:
        for moved in (step * k for k in (1, 2, -1, -2)):
            with suppress(InfeasibleError):
                if self._layout(term.moved(moved, unit)).is_rounded:
                    return False
        return True

    def _units(self, term: VolumeTerm, least: int) -> Iterator[float]:
        """Ever finer units: at least two, and then those that are quick."""
        contract = term.moved(0.0, None)
        assert isinstance(contract.terms, VolumeTerms)
        steps, widest = self._layout(contract).steps, contract.terms.widest or 1.0
        while steps < least:
            steps *= 2  # which keeps an exact grid exact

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

    def _sides(self, term: VolumeTerm, unit: float | None, step: float, weights: Weights) -> Sides:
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
        across = (premiums.get(2, math.nan) - premiums.get(-2, math.nan)) / 4
        slopes = [change / step + 0.0 for change in (above, below, across)]
        return Sides._make([*slopes, next(iter(premiums.values()), 0.0)])

    def _problem(self, contract: AbstractContract) -> Problem:
        return make_problem(contract, self.model, self.market, self.method).on_grid()

    def _layout(self, contract: AbstractContract) -> Layout:
        return contract.layout(terms_for(contract, self.model, self.method))
