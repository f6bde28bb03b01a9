"""Fitting a model to option and swing quotes."""

import functools
import warnings
from collections.abc import Callable, Iterable, Sequence

import jax
import numpy as np

from jaxswing.aliases import PriceHistory
from jaxswing.calibration.diagnostics import diagnose
from jaxswing.calibration.least_squares import Descent, minimise
from jaxswing.calibration.parameters import LEAST_START, Parameters
from jaxswing.calibration.past_prices import PastPrices
from jaxswing.calibration.problem import MAX_QUOTES, Problem
from jaxswing.calibration.quotes import OptionQuote, Quote, SwingQuote
from jaxswing.calibration.result import POINT, Calibration
from jaxswing.calibration.signs import descend_by_sides, signed, with_flips
from jaxswing.checks import host_floats, is_traced, require_kind, whole_number
from jaxswing.errors import InputError, TooLargeError
from jaxswing.market.calendar import as_date
from jaxswing.market.market import Market
from jaxswing.methods.base import AbstractMethod
from jaxswing.models.base import AbstractModel
from jaxswing.models.paths import Paths

# A premium by least squares jumps a little whenever a path changes its mind.
SAMPLED_TOLERANCE = 1e-3
RESTARTS = 8


def calibrate(
    model: AbstractModel,
    quotes: Iterable[Quote],
    market: Market,
    *,
    fit: str | Sequence[str] | None = None,
    scale_cycle: int | None = None,
    history: PriceHistory | None = None,
    quote_error: float | None = None,
    method: AbstractMethod | None = None,
    restarts: int | None = None,
    max_steps: int = 200,
    tolerance: float | None = None,
    progress: bool | None = None,
) -> Calibration:
    """Fit a model to quotes by weighted least squares, starting from `model`.

    An option's error is measured in implied volatility, and a contract's as a share of its
    flexible volume's forward value. It warns if the fit fails, leaves a parameter undetermined or
    misses the quotes by volatility points, and of options on several months that may be strips.

    Args:
        quotes: `OptionQuote`s, `SwingQuote`s or both.
        fit: the parameters to move, such as ["sigma", "alpha[1]"]. The others keep their values.
            By default sigma, alpha and correlation. "scales[:,2]" is one factor's column of a
            `DeliveryScale`, which keeps its signs unless the quotes ask for others. A
            `Process` has the keys of its `parameters`, and by default all are fitted.
        scale_cycle: fitted scales repeat after this many intervals, such as 12 for one value a
            calendar month. By default each interval has its own.
        history: spot prices up to the valuation date. The fit is then the most likely model
            given both them and the quotes.
        quote_error: with a history, the standard deviation of a quote's error. The smaller it is,
            the more the quotes count. By default 0.01, which is a volatility point.
        method: for `SwingQuote`s, as for `price`.
        restarts: further starts to try, against local minima, unless the fit is exact. By default
            8, or 0 if there are `SwingQuote`s.
        max_steps: the most evaluations of the quotes from one start.
        tolerance: stop when no parameter moves by more than this share. By default 1e-8,
            1e-5 if there are `SwingQuote`s, 1e-4 in float32, and 1e-3 by `LeastSquares`.
        progress: whether to count steps on stderr. By default, on a terminal.
    """
    require_kind("model", model, AbstractModel, "a model such as GaussianFactors")
    if isinstance(model, Paths):
        raise InputError("model: Paths are prices alone, with no parameters to fit")
    listed = _listed(quotes)
    require_kind("market", market, Market, "a Market")
    if is_traced((model, market)):
        raise InputError(
            "model: calibrate cannot run under jit, vmap or grad; "
            "its result has sensitivities() for derivatives in the quotes"
        )
    max_steps = whole_number("max_steps", max_steps, 1)
    tolerance = None if tolerance is None else _share("tolerance", tolerance)
    if scale_cycle is not None:
        scale_cycle = whole_number("scale_cycle", scale_cycle, 1)
    parameters, past = Parameters(model, fit, scale_cycle), None
    if history is not None:
        past = PastPrices.of(history, parameters, _valuation_date(listed, market))
    elif quote_error is not None:
        raise InputError("quote_error: it weighs the quotes against a history, and there is none")
    noise = POINT if quote_error is None else _share("quote_error", quote_error)
    problem = Problem(parameters, listed, market, method, past, noise)
    _warn_of_possible_strips(problem)
    if restarts is None:
        restarts = 0 if problem.contracts else RESTARTS
    if tolerance is None and problem.contracts:
        # A tree is less exact than this, and each step costs a price.
        tolerance = 1e-5 if jax.tree.leaves(model)[0].dtype == np.float64 else 1e-4
        tolerance = SAMPLED_TOLERANCE if problem.is_sampled else tolerance
    descend = functools.partial(
        minimise,
        problem.linearised,
        max_steps=max_steps,
        tolerance=tolerance,
        progress=progress,
    )
    descent = _search(problem, descend, whole_number("restarts", restarts, 0))
    result = diagnose(problem, descent)
    # A fit that did not converge has been warned of, and its errors say little.
    misses = [result.miss] if result.converged and result.miss else []
    for sentence in (*result.problems, *misses):
        warnings.warn(f"calibrate: {sentence}", RuntimeWarning, stacklevel=2)
    return result


def _share(field: str, value: float) -> float:
    given = host_floats(field, value)
    if given.ndim or not 0 < given < 1:
        raise InputError(f"{field}: must be a number between 0 and 1, got {value!r:.80}")
    return float(given)


def _valuation_date(quotes: Sequence[Quote], market: Market) -> np.datetime64 | None:
    owners = market.forward, *(getattr(quote, "contract", quote) for quote in quotes)
    dates = (getattr(owner, "valuation_date", None) for owner in owners)
    return next(
        (as_date("valuation_date", date).flat[0] for date in dates if date is not None), None
    )


def _warn_of_possible_strips(problem: Problem) -> None:
    terms = problem.options.terms if problem.options else []
    if unsaid := [term.quote.name for term in terms if term.may_be_strip]:
        more = f" (and {len(unsaid) - 1} more)" * (len(unsaid) > 1)
        warnings.warn(
            f"calibrate: {unsaid[0]}{more} delivers in several months, and is read as one option "
            "on their average, but exchanges such as ICE list strips of monthly options. Say "
            "which it is: strip=True with each month's expiry or a rule such as 'ICE TTF', or "
            "strip=False. A file takes a column 'strip', and the command --strip with "
            "--expiry-rule, or --no-strip",
            stacklevel=3,
        )


def _listed(quotes: Quote | Iterable[Quote]) -> tuple[Quote, ...]:
    if isinstance(quotes, OptionQuote | SwingQuote):
        return (quotes,)
    if isinstance(quotes, str | dict) or not np.iterable(quotes):
        raise InputError(f"quotes: expected a list of quotes, got {type(quotes).__name__}")
    listed = tuple(quotes)
    if not listed:
        raise InputError("quotes: expected at least one quote, got none")
    if len(listed) > MAX_QUOTES:
        raise TooLargeError(f"quotes: the limit is {MAX_QUOTES:,} quotes, got {len(listed):,}")
    for k, quote in enumerate(listed):
        if not isinstance(quote, OptionQuote | SwingQuote):
            found = type(quote).__name__
            raise InputError(f"quotes[{k}]: expected an OptionQuote or a SwingQuote, got {found}")
    return listed


def _search(problem: Problem, descend: Callable[..., Descent], restarts: int) -> Descent:
    """The best of several descents, with the steps of them all.

    Two factors can have a false minimum at a correlation of 1, where their cross term imitates
    the fast factor.
    """
    parameters, random = problem.parameters, np.random.default_rng(0)
    start, limits = parameters.start(), parameters.limits()
    is_linear = np.array([slot.range.offset is None for slot in parameters.slots])

    def score(descent: Descent) -> float:
        return descent.value + (0 if descent.converged else 0.01 * problem.misfit(descent.value))

    best = descend_by_sides(problem, descend, start, "calibrating")
    steps = best.steps
    for restart in range(restarts):
        if problem.is_exact(score(best)) or np.isinf(score(best)):
            break
        centre, move = start if restart % 2 else best.best, random.uniform(-1, 1, len(start))
        other = np.where(is_linear, 0.8 * move, centre + move)
        # Scales take the caller's signs, or noise in the quotes would choose among them.
        resized = np.copysign(np.maximum(np.abs(centre), LEAST_START) * np.exp(move), start)
        other = np.where(signed(problem), resized, other)
        # A parameter that no quote sees keeps the caller's value.
        other = np.where(best.jacobian.any(axis=0), other, start)
        descent = descend_by_sides(
            problem, descend, np.clip(other, *limits), f"restart {restart + 1}"
        )
        steps += descent.steps
        # The margin keeps the caller's order of the factors when the minimum is the same.
        if score(descent) < score(best) - 0.001 * problem.misfit(score(best)):
            best = descent
    best = best._replace(steps=steps)
    return with_flips(problem, descend, best) if restarts else best
