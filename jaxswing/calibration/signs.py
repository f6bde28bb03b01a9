"""Descents over scales that may have either sign.

An option on one interval sees only the square of an independent factor's scale, and no quote sees
the sign of a whole column. A free descent would leave such signs to chance, and would stall at 0,
where a square has no slope. So 0 is a limit, which a scale crosses only if the quotes push it over.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool

from jaxswing.calibration.diagnostics import QUOTE_PRECISION
from jaxswing.calibration.least_squares import Coordinates, Descent
from jaxswing.calibration.parameters import LEAST_START, SIGNED
from jaxswing.calibration.problem import Problem

# A scale below this that no quote responds to any more has arrived at 0.
NEAR_ZERO = 1e-3
# Another sign must fit better by this many standard errors, so that noise does not choose it.
CLEARLY = 3.0
MAX_FLIPS = 72


def signed(problem: Problem) -> Bool[np.ndarray, " parameters"]:
    return np.array([slot.range == SIGNED for slot in problem.parameters.slots])


def descend_by_sides(
    problem: Problem, descend: Callable[..., Descent], start: Coordinates, label: str
) -> Descent:
    """Descend with the signs of `start`, and again while it pays to change some of them."""
    is_signed = signed(problem)

    def on_its_side(point: Coordinates) -> Descent:
        limits = problem.parameters.limits()
        limits[0, is_signed & (point > 0)] = limits[1, is_signed & (point < 0)] = 0.0
        found = descend(point, limits=limits, label=label)
        flat = np.linalg.norm(found.jacobian, axis=0) < QUOTE_PRECISION
        arrived = is_signed & flat & (np.abs(found.best) < NEAR_ZERO)
        return found._replace(best=np.where(arrived, 0.0, found.best), held=found.held | arrived)

    best = on_its_side(start)
    steps = best.steps
    for _ in range(is_signed.sum()):
        felt = np.linalg.norm(best.jacobian, axis=0) >= QUOTE_PRECISION
        if not (pushed := is_signed & felt & (best.best == 0)).any():
            break
        crossed = np.where(pushed, -np.copysign(LEAST_START, start), best.best)
        # A scale that stays at 0 needs a slope to start from.
        start = np.where(is_signed & (crossed == 0), np.copysign(LEAST_START, start), crossed)
        other = on_its_side(start)
        steps += other.steps
        if not other.value < best.value:
            break
        best = other
    return best._replace(steps=steps)


def with_flips(problem: Problem, descend: Callable[..., Descent], best: Descent) -> Descent:
    """`best`, with each scale's sign changed where that fits clearly better.

    A variance is a parabola in a scale, so the other sign can hold a minimum that no descent finds.
    """
    places, steps = np.flatnonzero(signed(problem)), best.steps
    spare = np.count_nonzero(problem.weights) - len(best.best)
    if spare <= 0 or not np.isfinite(best.value):
        return best
    untried, near_zero = len(places), np.copysign(LEAST_START, problem.parameters.start())
    for place in np.resize(places, MAX_FLIPS if len(places) else 0):
        if not untried or problem.is_exact(best.value):
            break
        untried -= 1
        start = np.where(signed(problem) & (best.best == 0), near_zero, best.best)
        levels = problem.levels(start)[0]
        start[place] *= -1
        steps += 2
        if np.abs(problem.levels(start)[0] - levels).max() < QUOTE_PRECISION:
            continue
        other = descend_by_sides(problem, descend, start, "trying signs")
        steps += other.steps
        if (
            other.converged
            and best.value - other.value > CLEARLY**2 * problem.misfit(other.value) / spare
        ):
            best, untried = other, len(places) - 1
    return best._replace(steps=steps)
