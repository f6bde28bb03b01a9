"""Groups of axes. The product tree multiplies groups that are independent of each other."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxswing.models.base import States
from jaxswing.trees.base import Date
from jaxswing.trees.transitions import AbstractRows

Rows = tuple[AbstractRows, ...]  # one for each axis
Weights = Float[Array, "dates nodes"]


def follow(
    rows_into: Callable[[Any], Rows], dates: PyTree, sizes: tuple[int, ...], dtype: Any
) -> tuple[Rows, Weights]:
    """The rows that each entry of `dates` gives, and the weights that they carry forward."""

    # Date by date, the intermediate arrays stay in cache and a gradient does not keep them.
    @jax.checkpoint
    def forward(weights: Array, date: Any) -> tuple[Array, tuple[Rows, Array]]:
        rows = rows_into(date)
        for a in reversed(range(len(sizes))):
            weights = rows[a].spread(weights.reshape(math.prod(sizes[:a]), sizes[a], -1)).ravel()
        return weights, (rows, weights)

    return jax.lax.scan(forward, jnp.zeros(math.prod(sizes), dtype).at[0].set(1.0), dates)[1]


class AbstractAxes(eqx.Module):
    """The axes of some consecutive entries of a model's state, one axis per entry."""

    @property
    @abstractmethod
    def sizes(self) -> tuple[int, ...]:
        """The number of points on each axis."""

    @abstractmethod
    def transitions(self) -> tuple[Rows, Weights]:
        """Each axis's rows into each date, and the weights of the group's nodes that follow.

        Into date 0, all rows are the same.
        """

    @abstractmethod
    def states(self, date: Date) -> Float[Array, "nodes dim"]:
        """The state at each node of the group. The last axis varies fastest."""

    @abstractmethod
    def brackets(
        self, date: Date, states: States
    ) -> list[tuple[Int[Array, " count"], Float[Array, " count"]]]:
        """For each axis, the point left of each state, and the share of the point after it."""

    @abstractmethod
    def expected_shares(
        self, date: Date, earlier: States, key: PRNGKeyArray
    ) -> list[Float[Array, "count size"]]:
        """For each axis, the mean interpolation weights given the states of the date before.

        They must have no bias under the model, and the axes must be independent.
        """
