"""The backward induction on paths: a regression decides, and each path keeps the cash it realises.

This is the method of Longstaff and Schwartz (2001), for all the states of a contract at once.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import jax.scipy.linalg
from jaxtyping import Array, Float

from jaxswing.engine.chain import Values, apply_matrix
from jaxswing.numerics import matmul

# In units of one path's weight.
RIDGE = 1e-3

Coefficients = Float[Array, "functions ..."]


class Regression(NamedTuple):
    """Least squares on one date's basis functions, the first of which is 1."""

    functions: Float[Array, "paths functions"]
    solver: Float[Array, "functions paths"]

    @staticmethod
    def on(functions: Float[Array, "functions paths"]) -> "Regression":
        """A slight ridge allows functions that repeat, as they do while a price is certain."""
        size, paths = functions.shape
        means = functions[1:].mean(axis=1)
        moved = functions[1:] - means[:, None]
        ridge = max(RIDGE / paths, 100 * float(jnp.finfo(means.dtype).eps))
        identity = jnp.eye(size - 1, dtype=means.dtype)
        gram = matmul(moved, moved.T) / paths
        gram += ridge * jnp.maximum(gram, 1.0) * identity
        slopes = matmul(jax.scipy.linalg.solve(gram, identity, assume_a="pos"), moved) / paths
        level = 1 / paths - matmul(means[None], slopes)
        return Regression(functions.T, jnp.concatenate([level, slopes]))

    def fit(self, values: Values, *, exact_level: bool = False) -> Coefficients:
        """With `exact_level`, values that all paths share stay exact, however large they are."""
        if not exact_level:
            return apply_matrix(self.solver, values)
        slopes = apply_matrix(self.solver, values - values[:1])
        return jnp.concatenate([slopes[:1] + values[:1], slopes[1:]])

    def at_paths(self, coefficients: Coefficients) -> Values:
        return apply_matrix(self.functions, coefficients)


def realise(
    best: Callable[[Values], Values], fitted: Values, cash: Values
) -> tuple[Values, Values]:
    """`best(fitted)`; and what its choices realise, on paths whose later cash is `cash`.

    A Bellman step is linear in its values for as long as its choices stay the same. So a short
    step from `fitted` towards `cash` gives that line, and no rule has to report its choices.
    """
    share = float(jnp.finfo(cash.dtype).eps) ** (1 / 3)
    value = best(fitted)
    return value, value + (best(fitted + share * (cash - fitted)) - value) * (1 / share)
