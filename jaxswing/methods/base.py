"""What pricing needs from a tree, and from the method that builds one."""

from abc import abstractmethod
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxswing.checks import limit_from_environment
from jaxswing.contracts.schedule import Schedule
from jaxswing.engine.chain import AbstractChain
from jaxswing.errors import InputError, TooLargeError
from jaxswing.models.base import AbstractModel, States

MEMORY_VARIABLE, DEFAULT_GB = "JAXSWING_MAX_MEMORY_GB", 4.0
INNER_SAMPLES = 64

Date = Int[Array, ""]
Times = Float[Array, " dates"]
Located = tuple[Int[Array, "count corners"], Float[Array, "count corners"]]


class AbstractTree(AbstractChain):
    """A chain that approximates a model on given dates."""

    model: eqx.AbstractVar[AbstractModel]
    times: eqx.AbstractVar[Times]

    @property
    @abstractmethod
    def nodes(self) -> int:
        """The number of nodes on a date."""

    @abstractmethod
    def mean_payoffs(self, forward: Times, strike: Times) -> Times:
        """The mean of `payoffs` on each date."""

    @abstractmethod
    def payoffs(self, forward: Times, strike: Times) -> Float[Array, "dates nodes"]:
        """Spot minus strike at each node."""

    @abstractmethod
    def states(self, date: Date) -> Float[Array, "nodes dim"]:
        """The model's state at each node of a date."""

    @abstractmethod
    def locate(self, date: Date, states: States) -> Located:
        """The nodes, and their shares, that interpolate a date's values at any states."""

    def shares(self, date: Date, states: States) -> Float[Array, "count nodes"]:
        """Interpolation weights as a matrix, whose mean `expected_shares` knows."""
        return as_matrix(self.locate(date, states), self.nodes)

    def expected_shares(
        self, date: Date, earlier: States, key: PRNGKeyArray
    ) -> Float[Array, "count nodes"]:
        """The mean of `shares` under the model itself, given the states of the date before.

        The dual bound is valid as long as this has no bias, so fresh samples will do.
        """
        start = jnp.where(date > 0, self.times[date - 1], 0.0)

        def add(total: Array, key: PRNGKeyArray) -> tuple[Array, None]:
            later = self.model.advance(key, earlier, start, self.times[date])
            nodes, shares = self.locate(date, later)
            return total.at[jnp.arange(len(earlier))[:, None], nodes].add(shares), None

        empty = jnp.zeros((len(earlier), self.nodes), earlier.dtype)
        return jax.lax.scan(add, empty, jax.random.split(key, INNER_SAMPLES))[0] / INNER_SAMPLES


def as_matrix(located: Located, nodes: int) -> Float[Array, "count nodes"]:
    columns, shares = located
    empty = jnp.zeros((len(shares), nodes), shares.dtype)
    return empty.at[jnp.arange(len(shares))[:, None], columns].add(shares)


class AbstractMethod(eqx.Module):
    """A recipe for a tree, or for the paths that stand in for its nodes."""

    NODES: ClassVar[str] = "nodes"  # what a message calls them

    @abstractmethod
    def resolve(
        self, model: AbstractModel, times: Times, states: int | None = None
    ) -> "AbstractMethod":
        """Check the method against a model and dates, and fill in its defaults.

        `states` is the contract's number of volume states, if there is a contract.
        This runs outside the compiled program. The other members may assume that it has run.
        """

    @property
    @abstractmethod
    def nodes(self) -> int:
        """The number of nodes on a date."""

    @abstractmethod
    def build(self, model: AbstractModel, times: Times) -> AbstractTree:
        """The tree. This runs inside the compiled program."""

    @abstractmethod
    def scaled(self, factor: float) -> "AbstractMethod":
        """The same method with `factor` times as many nodes along each dimension."""

    def for_timing(self, schedule: Schedule | None) -> "AbstractMethod":
        """The method for a contract with these nominations and fixings, if it has any."""
        if schedule is not None:
            raise InputError(
                f"{schedule.term}: needs the forward curve at each node, which only a "
                f"ProductTree of a factor model has, and the method is a {type(self).__name__}"
            )
        return self

    def rough(self, model: AbstractModel, grade: int) -> "AbstractMethod":
        """The method with smaller defaults, for a contract whose own grids limit its accuracy.

        Those of `grade` 1 are smaller than those of grade 0.
        """
        return self

    def probes(self) -> tuple["AbstractMethod", "AbstractMethod"]:
        """The two methods that `error` compares with."""
        return self.scaled(2 / 3), self.scaled(3 / 2)

    def as_data(self) -> "AbstractMethod":
        """The same method, with arrays for the settings that need no program of their own."""
        return self

    @abstractmethod
    def error(self, premium: float, first: float, second: float, /) -> float:
        """A cautious estimate of the premium's error, from the premiums of the two `probes`."""

    def combination(self, model: AbstractModel) -> list[tuple[float, "AbstractMethod"]]:
        """The trees whose weighted premiums make the price. Policies use the last."""
        return [(1.0, self)]

    def derivative_obstacle(self, model: AbstractModel) -> str | None:
        """Why the premium has no derivative in the model's parameters or the dates, if so."""
        return None

    @property
    def smooth(self) -> bool:
        """Whether deltas change smoothly, on a scale below the spacing of the nodes."""
        return False

    @property
    def takes_spare_dates(self) -> bool:
        """Whether repeats of the last date leave the tree as it is."""
        return False


def room_for_numbers() -> float:
    """The floats that the memory limit has room for."""
    limit = limit_from_environment(MEMORY_VARIABLE, DEFAULT_GB, "GB")
    return 1e9 * limit / jnp.result_type(float).itemsize


def require_memory(field: str, what: str, numbers: float, advice: str) -> None:
    """Refuse work that would hold more floats than the memory limit has room for."""
    if numbers > (room := room_for_numbers()):
        needed, limit = (x * jnp.result_type(float).itemsize / 1e9 for x in (numbers, room))
        raise TooLargeError(
            f"{field}: {what} would need {needed:,.1f} GB, and the limit is {limit:g} GB; "
            f"{advice}, or raise the limit with {MEMORY_VARIABLE}"
        )
