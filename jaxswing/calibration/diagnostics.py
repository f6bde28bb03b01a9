"""What the end of a descent says about the fit and about each parameter."""

import jax
import numpy as np
from jaxtyping import Float

from jaxswing.calibration.least_squares import Descent
from jaxswing.calibration.problem import Problem
from jaxswing.calibration.result import Calibration, Solution
from jaxswing.errors import InputError

# A parameter is undetermined if errors of this size in the quotes, a hundredth of a volatility
# point, could move it by as much as its own size.
QUOTE_PRECISION = 1e-4


def diagnose(problem: Problem, descent: Descent) -> Calibration:
    parameters, quotes, weights = problem.parameters, problem.quotes, problem.weights
    point = descent.best.astype(jax.tree.leaves(parameters.template)[0].dtype)
    levels, jacobian = problem.levels(point)
    if (broken := np.flatnonzero(~np.isfinite(levels + jacobian.sum(axis=1)))).size:
        raise InputError(
            f"model: the start gives no finite value or slope for quotes[{broken[0]}] "
            f"({quotes[broken[0]].name}); start from other parameters"
        )
    errors, free, used = levels - problem.targets, ~descent.held, weights > 0
    model, tangents, _ = parameters.linearised(jax.device_put(point))
    values, slopes = parameters.chosen(model), parameters.chosen(tangents)

    loose = np.zeros(len(free), bool)
    past = problem.history(point).jacobian
    inverse = _inverse_curvature(np.vstack([jacobian[used], QUOTE_PRECISION * past])[:, free])
    loose[free] = QUOTE_PRECISION**2 * np.diagonal(inverse) > 1
    spare, squares = used.sum() - free.sum(), weights @ errors**2
    inverse = _inverse_curvature(problem.linearised(point).jacobian[:, free])
    variances = ((slopes[:, free] @ inverse) * slopes[:, free]).sum(axis=1)
    scatter = squares / spare if spare > 0 else np.nan
    variances *= scatter if problem.past is None else problem.quote_error**2
    deviations = np.where(loose, np.inf, np.where(free, np.sqrt(variances), np.nan))

    names = np.array(parameters.names)
    problems = []
    if not descent.finished:
        problems.append(
            "the fit did not converge within max_steps; raise that, try another start, "
            "or fit fewer parameters"
        )
    elif not descent.stationary:
        problems.append(
            "the fit did not converge: no step improves it, yet it is not at a minimum; "
            "try another start, a finer tree, or fewer parameters"
        )
    converged = not problems
    if loose.any():
        problems.append(
            f"the quotes{' and the history' * (problem.past is not None)} don't determine "
            f"{', '.join(names[loose])}; add quotes with other "
            "expiries and deliveries, or leave parameters out of fit"
        )
    by_premium = np.array([quote.premium is not None for quote in quotes])
    fitted = np.where(by_premium, problem.premiums(levels)[0], levels)
    return Calibration(
        model=model,
        parameters=dict(zip(parameters.names, values.tolist(), strict=True)),
        standard_errors=dict(zip(parameters.names, deviations.tolist(), strict=True)),
        quotes=tuple(quotes),
        fitted=fitted,
        residuals=fitted - [quote.quoted for quote in quotes],
        levels=problem.targets.copy(),
        errors=errors,
        rms_error=float(np.sqrt(squares / weights.sum())),
        converged=converged,
        steps=descent.steps,
        undetermined=tuple(names[loose].tolist()),
        at_limit=tuple(names[~free].tolist()),
        kept=parameters.kept,
        problems=tuple(problems),
        _solution=Solution(problem, point, free, jacobian),
    )


def _inverse_curvature(
    jacobian: Float[np.ndarray, "quotes parameters"],
) -> Float[np.ndarray, "parameters parameters"]:
    """(JᵀJ)⁻¹, with a floor so that rounding does not spread one flat direction to all."""
    curvatures, directions = np.linalg.eigh(jacobian.T @ jacobian)
    return directions / np.maximum(curvatures, (QUOTE_PRECISION / 100) ** 2) @ directions.T
