"""Differences of premiums in a limit on volumes, on ever finer grids.

A plain bump lays the contract out on another grid, and the two grids' errors swamp the difference.
So both premiums are taken on grids whose errors cancel: exact ones, if need be of nearby terms;
ones whose points move with the term; or ones of the same unit, and a step of whole units.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from jaxswing.contracts.base import AbstractContract, VolumeTerm
from jaxswing.contracts.inputs import MAX_STEPS
from jaxswing.contracts.lattice import Layout
from jaxswing.contracts.terms import AbstractTerms
from jaxswing.contracts.volumes.terms import VolumeTerms
from jaxswing.errors import InfeasibleError, InputError, TooLargeError
from jaxswing.market.market import Market
from jaxswing.methods.base import AbstractMethod
from jaxswing.models.base import AbstractModel
from jaxswing.pricing.padding import padded_like
from jaxswing.pricing.price import premium_of
from jaxswing.pricing.problem import Problem, make_problem, terms_for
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
# Grids get no finer once a price takes the first time. If no way settles, each gets the second.
QUICK_SECONDS, PATIENT_SECONDS = 5.0, 45.0
# Grids start with these steps, if that is quick. Those that follow the terms need fewer.
FIRST_STEPS, FIRST_STEPS_ALONG, FIRST_STEPS_SNAPPED = 32, 4, 12
SNAPS_TRIED, SNAPPED_SECONDS = 8, 120.0  # the time of an exact grid is overestimated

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
    error: float  # of either, from the finest grids that were tried
    step: float  # 0, unless the slopes are means over so many units to each side

    @property
    def is_corner(self) -> bool:
        """Whether the sides differ by more than their errors and a hundredth."""
        size = max(abs(self.above), abs(self.below))
        return not abs(self.above - self.below) <= 2 * self.error + DOUBTFUL * size


UNKNOWN = Slope(math.nan, math.nan, math.inf, 0.0)


class Sides(NamedTuple):
    """The slopes on one grid."""

    above: float
    below: float
    across: float  # from the furthest step below to that above
    premium: float

    def beside(self, coarser: "Sides | None") -> Slope:
        """The slope, with the error that a coarser grid shows."""
        errors = [math.inf] if coarser is None else np.abs(np.subtract(self[:2], coarser[:2]))
        return Slope(self.above, self.below, float(np.nanmax([*errors, 0.0])), 0.0)

    def size(self, term: VolumeTerm) -> float:
        return float(np.nanmax([*np.abs(self[:2]), NEGLIGIBLE * abs(self.premium) / term.size]))


# A slope, and the size against which its error is judged.
Found = tuple[Slope, float]


class Bumps(NamedTuple):
    model: AbstractModel
    market: Market
    method: AbstractMethod
    known: dict[AbstractTerms, float]  # the premiums so far
    seconds: float = QUICK_SECONDS

    def snapped(self, term: VolumeTerm) -> Found:
        """On ever finer exact grids, of nearby terms that have the same slope."""
        slope, size, earlier, unit = UNKNOWN, 0.0, None, _widest(term) / FIRST_STEPS_SNAPPED
        while slope.error > AGREED * size:
            # No other way is as good, so once these grids have begun they get the time to settle.
            seconds = SNAPPED_SECONDS if earlier and slope.error > DOUBTFUL * size else self.seconds
            grids = self._snapped_sides(term, unit, seconds)
            if (found := next(grids, None)) is None:
                break
            slope, size = found.beside(earlier), found.size(term)
            if slope.error <= DOUBTFUL * size and (rival := next(grids, None)):
                # Two units may both cross a bend that is very near. The rival crosses others.
                slope = max(slope, found.beside(rival), key=lambda slope: slope.error)
            earlier, unit = found, unit / 2
        return slope, size

    def _snapped_sides(self, term: VolumeTerm, unit: float, seconds: float) -> Iterator[Sides]:
        sides = [side for side in (1, -1) if _moved(term, side * SHORT * term.size, None)]
        for pairs in zip(*(self._snapped_pairs(term, unit, side) for side in sides), strict=False):
            if any(self._takes(pair[1]) > seconds for pair in pairs):
                return
            premiums = self._premiums([contract for pair in pairs for contract in pair[:2]])
            slopes = np.diff(premiums)[::2] / [pair[2] for pair in pairs]
            found = dict(zip(sides, slopes.tolist(), strict=True))
            yield Sides(found.get(1, math.nan), found.get(-1, math.nan), math.nan, premiums[0])

    def _snapped_pairs(
        self, term: VolumeTerm, unit: float, side: int
    ) -> Iterator[tuple[AbstractContract, AbstractContract, float]]:
        """Two contracts on one exact grid, and the unit that lies between them."""
        assert term.snapped is not None
        for moved, own in itertools.islice(term.snapped(unit, side), SNAPS_TRIED):
            with suppress(InputError):  # rounding can put a limit out of reach, or pass a size
                low, high = (moved(step, own) for step in (0.0, own))
                if not (self.is_rounded(low) or self.is_rounded(high)):
                    yield low, high, own

    def refined(
        self, term: VolumeTerm, step: float | None = None, *, may_average: bool = True
    ) -> Found:
        """On ever finer grids. Without a `step`, the term moves by about each grid's unit."""
        earlier, slope, size = None, UNKNOWN, 0.0
        for level, unit in enumerate(self._units(term, FIRST_STEPS)):
            own, weights = (step, ACROSS) if step else (self._step(term, unit, level), CURVED)
            found = self.sides(term, unit, own, weights)
            slope, size = found.beside(earlier), found.size(term)
            slope = slope._replace(step=step or 0.0)
            # Where the grids' noise hides any corner, the mean over both sides is steadier.
            if may_average and earlier and slope.error > AGREED * size and not slope.is_corner:
                across = abs(found.across - earlier.across)
                if across < slope.error and not self.is_exact(term, own, unit):
                    slope = Slope(found.across, found.across, across, max(weights) * own)
            if slope.error <= self._aim * size:
                break
            earlier = found
        return slope, size

    def along(self, term: VolumeTerm) -> Found:
        """By a short step, on ever finer grids whose points move with the term."""
        earlier, slope, size = None, UNKNOWN, 0.0
        for unit in self._units(term, FIRST_STEPS_ALONG):
            found = self.sides(term, unit, SHORT * term.size, BESIDE)
            slope, size = found.beside(earlier), found.size(term)
            if slope.error <= self._aim * size:
                break
            earlier = found
        # The bends that a grid misses make its premium ripple, and two grids can ripple alike. But
        # the premium is concave, so the slope lies between the means over a long step.
        long = self.sides(term, unit, LONG * term.size, ACROSS)
        outside = long.above - found.across, found.across - long.below
        # Bends that coincide lose value on both sides, which would pass for a corner.
        gap = abs(slope.above - slope.below) / 2
        return slope._replace(error=float(np.nanmax([slope.error, gap, *outside]))), size

    @property
    def _aim(self) -> float:
        return AGREED if self.seconds <= QUICK_SECONDS else DOUBTFUL

    def _step(self, term: VolumeTerm, unit: float, level: int) -> float:
        """A whole unit, unless that is long."""
        is_short = unit <= EXACT_LONGEST * term.size and self.is_exact(term, unit, unit)
        return unit if is_short else min(unit, LONGEST * term.size / 2**level)

    def is_rounded(self, contract: AbstractContract) -> bool:
        return self._layout(contract).is_rounded

    def is_exact(self, term: VolumeTerm, step: float, unit: float | None) -> bool:
        moved = (_moved(term, step * k, unit) for k in (1, 2, -1, -2))
        return not any(self.is_rounded(contract) for contract in moved if contract)

    def _takes(self, contract: AbstractContract) -> float:
        """The seconds for a price."""
        with suppress(TooLargeError):
            return self._problem(contract).work.seconds()
        return math.inf

    def _units(self, term: VolumeTerm, least: int) -> Iterator[float]:
        """Ever finer units: at least two, and then those that are quick."""
        steps, widest = self._layout(term.moved(0.0, None)).steps, _widest(term)
        while steps < least:
            steps *= 2  # which keeps an exact grid exact

        def takes(steps: int) -> float:
            fits = 2 * steps <= MAX_STEPS
            return self._takes(term.moved(0.0, widest / steps)) if fits else math.inf

        while steps > 1 and takes(2 * steps) > QUICK_SECONDS:
            steps //= 2
        yield widest / steps
        yield widest / (steps := 2 * steps)
        while takes(steps := 2 * steps) <= self.seconds:
            yield widest / steps

    def sides(self, term: VolumeTerm, unit: float | None, step: float, weights: Weights) -> Sides:
        counts = {sign * k for k in weights for sign in (1, -1)}
        moved = {k: contract for k in counts if (contract := _moved(term, k * step, unit))}
        premiums = dict(zip(moved, self._premiums(list(moved.values())), strict=True))
        above, below = (
            sign * sum(weight * premiums.get(sign * k, math.nan) for k, weight in weights.items())
            for sign in (1, -1)
        )
        far = max(weights)
        across = (premiums.get(far, math.nan) - premiums.get(-far, math.nan)) / (2 * far)
        slopes = [change / step + 0.0 for change in (above, below, across)]
        return Sides._make([*slopes, next(iter(premiums.values()), 0.0)])

    def _premiums(self, contracts: list[AbstractContract]) -> list[float]:
        """They are padded alike, to share a program."""
        new = {x.terms: self._problem(x) for x in contracts if x.terms not in self.known}
        lattices = [problem.lattice for problem in new.values()]
        alike = [
            problem._replace(lattice=functools.reduce(padded_like, lattices, problem.lattice))
            for problem in new.values()
        ]
        found = in_threads(lambda x: float(premium_of(x)), alike, alike[0].threads if alike else 1)
        self.known.update(zip(new, found, strict=True))
        return [self.known[contract.terms] for contract in contracts]

    def _problem(self, contract: AbstractContract) -> Problem:
        return make_problem(contract, self.model, self.market, self.method).on_grid()

    def _layout(self, contract: AbstractContract) -> Layout:
        return contract.layout(terms_for(contract, self.model, self.method))


def _moved(term: VolumeTerm, step: float, unit: float | None) -> AbstractContract | None:
    """None, if the terms cannot be met there."""
    with suppress(InfeasibleError):
        return term.moved(step, unit)
    return None


def _widest(term: VolumeTerm) -> float:
    terms = term.moved(0.0, None).terms
    assert isinstance(terms, VolumeTerms)
    return terms.widest or 1.0
