"""Fitting a model to option and swing quotes."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jaxswing.calibration.least_squares import State, minimise
from jaxswing.calibration.parameters import Parameters
from jaxswing.calibration.problem import Problem, with_jacobian
from jaxswing.calibration.quotes import OptionQuote, Quote, SwingQuote
from jaxswing.calibration.result import Calibration, Solution
from jaxswing.checks import host_floats, is_traced, require_kind, whole_number
from jaxswing.errors import InputError, TooLargeError
from jaxswing.market.market import Market
from jaxswing.models.base import AbstractFactorModel
from jaxswing.trees.base import AbstractMethod

MAX_QUOTES = 5_000
# A parameter is undetermined if errors of this size in the quotes, a hundredth of a volatility
# point, could move it by as much as its own size.
QUOTE_PRECISION = 1e-4


def calibrate(
    model: AbstractFactorModel,
    quotes: Iterable[Quote],
    market: Market,
    *,
    fit: str | Sequence[str] | None = None,
    method: AbstractMethod | None = None,
    max_steps: int = 200,
    tolerance: float | None = None,
    progress: bool | None = None,
) -> Calibration:
    """Fit a model to quotes by weighted least squares, starting from `model`.

    An option's error is measured in implied volatility, and a contract's as a share of its
    flexible volume's forward value. It warns if the fit fails or leaves a parameter undetermined.

    Args:
        quotes: `OptionQuote`s, `SwingQuote`s or both.
        fit: the parameters to move, such as ["sigma", "alpha[1]"]. The others keep their values.
            By default sigma, alpha and correlation.
        method: the tree for `SwingQuote`s, as for `price`.
        max_steps: the most evaluations of the quotes.
        tolerance: stop when no parameter moves by more than this share. By default 1e-8,
            or 1e-4 in float32.
        progress: whether to count steps on stderr. By default, on a terminal.
    """
    require_kind("model", model, AbstractFactorModel, "a model such as GaussianFactors")
    listed = _listed(quotes)
    require_kind("market", market, Market, "a Market")
    if is_traced((model, market)):
        raise InputError(
            "model: calibrate cannot run under jit, vmap or grad; "
            "its result has sensitivities() for derivatives in the quotes"
        )
    max_steps = whole_number("max_steps", max_steps, 1)
    if tolerance is not None:
        given = host_floats("tolerance", tolerance)
        if given.ndim or not 0 < given < 1:
            raise InputError(f"tolerance: must be a number between 0 and 1, got {tolerance!r:.80}")
    parameters = Parameters(model, fit)
    problem = Problem(parameters, listed, market, method)
    state, steps = minimise(
        problem.linearised,
        parameters.start(),
        parameters.limits(),
        max_steps=max_steps,
        tolerance=tolerance,
        progress=progress,
        label="calibrating",
    )
    result = _result(problem, state, steps)
    for sentence in result.problems:
        warnings.warn(f"calibrate: {sentence}", RuntimeWarning, stacklevel=2)
    return result


def _listed(quotes: Any) -> tuple[Quote, ...]:
    if isinstance(quotes, OptionQuote | SwingQuote):
        return (quotes,)
    if isinstance(quotes, str | dict) or not isinstance(quotes, Iterable):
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


_build = eqx.filter_jit(Parameters.model)


def _result(problem: Problem, state: State, steps: int) -> Calibration:
    parameters, quotes, weights = problem.parameters, problem.quotes, problem.weights
    levels, jacobian = problem.levels(state.best)
    if (broken := np.flatnonzero(~np.isfinite(levels + jacobian.sum(axis=1)))).size:
        raise InputError(
            f"model: the start gives no finite value or slope for quotes[{broken[0]}] "
            f"({quotes[broken[0]].name}); start from other parameters"
        )
    errors, free, used = levels - problem.targets, ~np.asarray(state.held), weights > 0
    values, slopes = jax.device_get(with_jacobian(parameters, parameters, state.best))

    loose = np.zeros(len(free), bool)
    inverse = _inverse_curvature(jacobian[used][:, free])
    loose[free] = QUOTE_PRECISION**2 * np.diagonal(inverse) > 1
    spare, squares = used.sum() - free.sum(), weights @ errors**2
    inverse = _inverse_curvature(np.sqrt(weights)[:, None] * jacobian[:, free])
    variances = ((slopes[:, free] @ inverse) * slopes[:, free]).sum(axis=1)
    variances *= squares / spare if spare > 0 else np.nan
    deviations = np.where(loose, np.inf, np.where(free, np.sqrt(variances), np.nan))

    names = np.array(parameters.names)
    problems = []
    if not state.finished:
        problems.append(
            f"the fit did not converge in {steps} steps; raise max_steps, try another start, "
            "or fit fewer parameters"
        )
    elif not state.stationary:
        problems.append(
            "the fit did not converge: no step improves it, yet it is not at a minimum; "
            "try another start, a finer tree, or fewer parameters"
        )
    converged = not problems
    if loose.any():
        problems.append(
            f"the quotes don't determine {', '.join(names[loose])}; add quotes with other "
            "expiries and deliveries, or leave parameters out of fit"
        )
    by_premium = np.array([quote.premium is not None for quote in quotes])
    fitted = np.where(by_premium, problem.premiums(levels)[0], levels)
    return Calibration(
        model=_build(parameters, state.best),
        parameters=dict(zip(parameters.names, values.tolist(), strict=True)),
        standard_errors=dict(zip(parameters.names, deviations.tolist(), strict=True)),
        quotes=tuple(quotes),
        fitted=fitted,
        residuals=fitted - [quote.quoted for quote in quotes],
        levels=problem.targets.copy(),
        errors=errors,
        rms_error=float(np.sqrt(squares / weights.sum())),
        converged=converged,
        steps=steps,
        undetermined=tuple(names[loose].tolist()),
        at_limit=tuple(names[~free].tolist()),
        problems=tuple(problems),
        _solution=Solution(problem, np.asarray(state.best), free, jacobian),
    )


def _inverse_curvature(
    jacobian: Float[np.ndarray, "quotes parameters"],
) -> Float[np.ndarray, "parameters parameters"]:
    """(JᵀJ)⁻¹, with a floor so that rounding does not spread one flat direction to all."""
    curvatures, directions = np.linalg.eigh(jacobian.T @ jacobian)
    return directions / np.maximum(curvatures, (QUOTE_PRECISION / 100) ** 2) @ directions.T
