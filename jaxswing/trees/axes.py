"""Groups of axes. The product tree multiplies groups that are independent of each other."""

from abc import abstractmethod

import equinox as eqx
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxswing.models.base import States
from jaxswing.trees.base import Date

# One array per axis. A row may depend on the earlier axes of the first group ("parents").
Rows = tuple[Float[Array, "dates parents size size"], ...]


class AbstractAxes(eqx.Module):
    """The axes of some consecutive entries of a model's state, one axis per entry."""

    @property
    @abstractmethod
    def sizes(self) -> tuple[int, ...]:
        """The number of points on each axis."""

    @abstractmethod
    def rows(self) -> Rows:
        """The transition of each axis into each date. Into date 0, all rows are the same."""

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
