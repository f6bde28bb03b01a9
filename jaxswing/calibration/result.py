"""A fitted model, how well the quotes determine it, and how it moves with them."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxswing.aliases import Numbers
from jaxswing.calibration.problem import PerQuote, Problem
from jaxswing.calibration.quotes import OptionQuote, Quote
from jaxswing.errors import InputError
from jaxswing.models.base import AbstractModel

# A fit misses if its rms error is above one volatility point, or any error is above two.
POINT = 0.01


class Sensitivities(NamedTuple):
    """Derivatives through the fit. The last axis has one entry for each quote."""

    per_quote: Float[np.ndarray, "... quotes"]  # in the quote as it was given
    vega: Float[np.ndarray, "... quotes"]  # in an option's volatility; 0 for contracts
    units: Float[np.ndarray, "... quotes"]  # in the premium: the amount to sell as a hedge


class Solution(NamedTuple):
    """Where the optimiser stopped, in its own coordinates."""

    problem: Problem
    point: Float[np.ndarray, " parameters"]
    free: Bool[np.ndarray, " parameters"]
    jacobian: Float[np.ndarray, "quotes parameters"]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """The result of `calibrate`. Arrays have one entry for each quote, in the order given."""

    model: AbstractModel
    parameters: dict[str, float]  # the fitted ones
    standard_errors: dict[str, float]  # from the scatter of the errors; NaN if it cannot tell
    quotes: tuple[Quote, ...]
    fitted: PerQuote  # the model's premium or volatility, whichever was quoted
    residuals: PerQuote  # fitted − quoted
    levels: PerQuote  # the quote as a volatility, or for a contract as a share of notional
    errors: PerQuote  # the residual on that scale, which is what the fit minimises
    rms_error: float  # weighted
    converged: bool
    steps: int  # evaluations of all the quotes and their derivatives
    undetermined: tuple[str, ...]
    at_limit: tuple[str, ...]
    kept: tuple[str, ...]  # each σ that was not moved, because its whole column of scales was
    problems: tuple[str, ...]  # sentences on non-convergence and undetermined parameters
    _solution: Solution

    @property
    def miss(self) -> str | None:
        """A sentence if the rms error is above a point, or a weighted quote's is above two."""
        sizes = np.abs(self.errors) * [quote.weight > 0 for quote in self.quotes]
        if self.rms_error <= POINT and sizes.max() <= 2 * POINT:
            return None
        count, worst = np.count_nonzero(sizes > POINT), self.quotes[sizes.argmax()]
        unit = " volatility points" if isinstance(worst, OptionQuote) else "% of its notional"
        return (
            f"the fit misses {count} of {len(sizes)} quotes by more than a point, and the worst "
            f"({worst.name}) by {100 * sizes.max():.1f}{unit}; check the quotes' forwards, strip "
            "and margined, fit more parameters, or give stale quotes a weight of 0"
        )

    def __repr__(self) -> str:
        outcome = "converged" if self.converged else "NOT converged"
        lines = [
            f"Fit to {len(self.quotes)} quotes: {outcome} after {self.steps} steps, "
            f"rms error {self.rms_error:.3g}"
        ]
        width = max(map(len, self.parameters))
        for name, value in self.parameters.items():
            error = self.standard_errors[name]
            note = f"± {error:.2g}" if np.isfinite(error) else ""
            note = "at its limit" if name in self.at_limit else note
            note = "undetermined" if name in self.undetermined else note
            lines.append(f"  {name:<{width}} {value:>10.5g}  {note}".rstrip())
        lines += [f"  {name} is kept: its column of scales is fitted instead" for name in self.kept]
        if self.miss is not None:
            lines.append(f"  {self.miss.rpartition('; ')[0]}")
        return "\n".join(lines)

    def sensitivities(self, function: Callable[[AbstractModel], Numbers]) -> Sensitivities:
        """How `function(model)` moves with each quote when the model is refitted.

        `function` returns a number or an array, as `lambda m: price(contract, m, market)` does.
        Forwards and strikes stay as they are, and a parameter at its limit stays there.
        """
        if self.problems:
            raise InputError(f"sensitivities: there are none, because {self.problems[0]}")
        if not callable(function):
            found = type(function).__name__
            raise InputError(f"function: expected a function of the model, got {found}")
        problem, point, free, _ = self._solution
        slopes = jax.jacfwd(lambda u: _real(function(problem.parameters.model(u))))(
            jnp.asarray(point)
        )
        if not np.isfinite(slopes).all():
            raise InputError("function: its derivatives at the fitted model are not finite")
        per_level = np.asarray(slopes, float)[..., free] @ self._response
        # An option with no vega in floating point has no premium to hedge with.
        with np.errstate(divide="ignore", invalid="ignore"):
            units = per_level / problem.premiums(problem.targets)[1]
        by_premium = np.array([quote.premium is not None for quote in self.quotes])
        vega = np.where(problem.is_option, per_level, 0.0)
        return Sensitivities(np.where(by_premium, units, per_level), vega, units)

    @functools.cached_property
    def _response(self) -> Float[np.ndarray, "free quotes"]:
        """d coordinates / d levels. The gradient JᵀWe stays 0, so this is Hessian⁻¹ JᵀW."""
        problem, point, free, jacobian = self._solution
        pull = (jacobian.T * problem.weights)[free]
        hessian = pull @ jacobian[:, free]
        # The rest of the Hessian is Σ weight · error · curvature. A second autodiff pass through
        # a tree would miss the curvature in its kinks, so difference the exact Jacobians.
        fine = point.dtype == np.float64 and not problem.contracts
        limits, weighted = problem.parameters.limits(), problem.weights * self.errors
        for row, move in enumerate(np.eye(len(point))[free] * (1e-4 if fine else 1e-2)):
            up, down = np.clip(point + move, *limits), np.clip(point - move, *limits)
            change = problem.levels(up)[1] - problem.levels(down)[1]
            above, below = (x.errors @ x.jacobian for x in map(problem.history, (up, down)))
            bend = weighted @ change + problem.quote_error**2 * (above - below)
            hessian[row] += bend[free] / (up - down).sum()
        hessian = (hessian + hessian.T) / 2
        if not (np.isfinite(hessian).all() and (np.linalg.eigvalsh(hessian) > 0).all()):
            raise InputError(
                "sensitivities: there are none, because the fit is not at a strict minimum; "
                "try another start, or fit fewer parameters"
            )
        return np.linalg.solve(hessian, pull)


def _real(value: Numbers) -> Float[Array, "..."]:
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        if not jnp.iscomplexobj(array := jnp.asarray(value)):
            return array.astype(jnp.result_type(float))
    raise InputError(
        f"function: must return real numbers, as price does, but gave {type(value).__name__}"
    )
