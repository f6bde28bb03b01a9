"""What one more unit of each limit on volumes is worth."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from jaxswing.checks import host_floats, is_traced
from jaxswing.contracts.base import AbstractContract, VolumeTerm
from jaxswing.errors import InputError, warn
from jaxswing.market.market import Market
from jaxswing.methods.base import AbstractMethod
from jaxswing.models.base import AbstractModel
from jaxswing.pricing.cost import Task
from jaxswing.pricing.problem import announce_task, make_problem, terms_for
from jaxswing.progress import reporting, track
from jaxswing.risk.bumps import (
    ACROSS,
    BESIDE,
    DOUBTFUL,
    LONG,
    PATIENT_SECONDS,
    SHORT,
    Bumps,
    Found,
    Slope,
)

SMALLER_TREE = 0.7  # a slope needs fewer digits than a premium
PRICES_PER_TERM = 20.0

Attempt = Callable[[Bumps], Found]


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
    bumps = Bumps(model, market, method, {})
    return {
        name: _slope(bumps, name, known[name], step)
        for name in track(names, "slopes", show=progress)
    }


def _slope(bumps: Bumps, name: str, term: VolumeTerm, share: float | None) -> Slope:
    tried: dict[Attempt, Found] = {}

    def results() -> Iterator[tuple[Attempt, Found]]:
        for attempt in _attempts(bumps, term, LONG if share is None and term.can_jump else share):
            yield attempt, attempt(bumps)
        for attempt in sorted(tried, key=lambda attempt: tried[attempt][0].error):
            yield attempt, attempt(bumps._replace(seconds=PATIENT_SECONDS))

    for attempt, (slope, size) in results():
        if slope.error <= DOUBTFUL * size:
            return slope
        tried[attempt] = slope, size
    slope = min((slope for slope, _ in tried.values()), key=lambda slope: slope.error)
    warn(
        f"volume_slopes: that of {name} may be off by {slope.error:.2g}, because finer grids would "
        "take too long; a longer step= is steadier"
    )
    return slope


def _attempts(bumps: Bumps, term: VolumeTerm, share: float | None) -> Iterator[Attempt]:
    """The ways to find a slope, the most direct first."""
    span = 0.0 if share is None else float(share * term.size)
    step, weights = (span, ACROSS) if span else (SHORT * term.size, BESIDE)
    along = term if term.along is None else term._replace(moved=term.along)

    def exactly(on: Bumps) -> Found:
        return Slope(*on.sides(term, None, step, weights)[:2], 0.0, span), 0.0

    if bumps.is_exact(term, step, None):
        yield exactly
    if not span:
        is_along = term.along is not None and bumps.is_rounded(term.moved(0.0, None))
        if is_along:
            yield lambda on: on.along(along)
        if term.snapped is not None and (is_along or term.along is None):
            yield lambda on: on.snapped(term)
        if not is_along:
            yield lambda on: on.refined(term)
    # The grids' noise weighs less in a long step.
    yield lambda on: on.refined(along, span or float(LONG * term.size), may_average=not span)
