"""About how long work takes, from its shapes alone, and the settings that would shorten it."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jaxswing.checks import limit_from_environment
from jaxswing.contracts.cash import Cash
from jaxswing.contracts.lattice import Lattice
from jaxswing.contracts.terms import AbstractTerms
from jaxswing.engine.rule import AbstractRule
from jaxswing.errors import TooLargeError
from jaxswing.methods.base import AbstractMethod
from jaxswing.methods.least_squares.method import LeastSquares
from jaxswing.methods.product import ProductTree
from jaxswing.methods.voronoi.method import VoronoiTree
from jaxswing.progress import duration

# Seconds of compiled work in float64, on the two cores of docs/performance.md.
PRODUCT_TERM = 6e-11  # each node that an expectation sums over
WEIGHT = 1e-8  # each entry of a date's transition matrices, to make it
SAMPLE = 1e-7  # each path and date on which a Voronoi tree counts its transitions
FUNCTION, DECISION = 8e-9, 3e-7  # by least squares, each basis function and decision of a path
CROSSING_DATES = 2  # the step across a fixing costs as much as so many dates
# A gradient costs this many prices.
GRADIENT_PRICES = 6.0

HOURS_VARIABLE, DEFAULT_HOURS = "JAXSWING_MAX_HOURS", 2.0


class Task(NamedTuple):
    """What a verb does with a problem."""

    name: str
    prices: float = 1.0  # its sweeps of the tree, as so many prices
    gradient: bool = False  # whether it holds a gradient's values
    paths: int = 0  # simulated paths, each of which is swept like a node
    states: int | None = None  # the volume states, if they are not the lattice's


PRICE, VALUE = Task("a price"), Task("a valuation", 5.0)
GREEKS = Task("the Greeks", GRADIENT_PRICES, gradient=True)
BOUNDS = Task("the bounds", 8.0, gradient=True)
POLICY = Task("a policy", 1 + GRADIENT_PRICES, gradient=True)


class Work(NamedTuple):
    """The sizes that set the time of a price."""

    sweeps: int
    dates: int
    states: int
    rule: AbstractRule
    method: AbstractMethod

    @classmethod
    def of(cls, cash: Cash, lattice: Lattice, method: AbstractMethod) -> "Work":
        dates, forks = len(cash.times), cash.fixing and cash.fixing.forks
        if forks and isinstance(method, ProductTree):
            # Each branch sweeps the dates on which two strikes are fixed, and crosses the fixing.
            swept = np.sum(forks.inside) + CROSSING_DATES * np.sum(forks.inside[:, 0])
            dates += int(swept) * (method.strike_size or 1)
        return cls(lattice.sweeps, dates, math.prod(lattice.rule.shape), lattice.rule, method)

    def seconds(self, task: Task = PRICE) -> float:
        if isinstance(self.method, LeastSquares):
            return self._sampled_seconds(self.method, task)
        terms, weights = transition(self.method)
        nodes, states = self.method.nodes, task.states or self.states
        tree = nodes * states * (self.rule.seconds + PRODUCT_TERM * terms) + WEIGHT * weights
        if isinstance(self.method, VoronoiTree):
            tree += SAMPLE * (self.method.paths or 0)
        # A path's decision is made on the tree's values and on its own.
        path = states * (2 * self.rule.seconds + PRODUCT_TERM * nodes)
        return self.sweeps * self.dates * (task.prices * tree + task.paths * path)

    def _sampled_seconds(self, method: LeastSquares, task: Task) -> float:
        (paths, valued, functions), states = method.sizes, self.sweeps * self.states
        product, drawn = PRODUCT_TERM * functions * states, FUNCTION * functions
        swept = 2 * self.rule.seconds * states + 2 * product + drawn
        once = method.folds * paths * swept + valued * (product + drawn + DECISION)
        # The Greeks learn once, and so do most other tasks.
        return self.dates * (task.prices**0.5 * once + task.paths * (swept + 4 * drawn))

    def describe(self, task: Task = PRICE) -> str:
        sizes = {
            "sweeps": self.sweeps,
            "dates": self.dates,
            self.method.NODES: self.method.nodes,
            "volume states": task.states or self.states,
            "moves": self.rule.moves_tried,
        }
        text = " × ".join(f"{size:,} {name}" for name, size in sizes.items() if size > 1)
        return f"{text}, on {task.paths:,} paths" if task.paths else text


def transition(method: AbstractMethod) -> tuple[int, int]:
    """The nodes that one expectation sums over, and the entries of a date's matrices."""
    if not isinstance(method, ProductTree) or method.sizes is None:
        return method.nodes, method.nodes**2
    axes = (*method.sizes, *filter(None, [method.jump_size]))
    return sum(axes), sum(math.prod(axes[: m + 1]) * size for m, size in enumerate(axes))


def most_seconds() -> float:
    return 3_600 * limit_from_environment(HOURS_VARIABLE, DEFAULT_HOURS, "hours")


def too_long(field: str, what: str, seconds: float, advice: str) -> TooLargeError:
    return TooLargeError(
        f"{field}: {what} would take about {duration(seconds)}, and the limit is "
        f"{duration(most_seconds())}; {advice}, or raise the limit with {HOURS_VARIABLE}"
    )


def as_argument(method: AbstractMethod) -> str:
    """A method, as a caller would pass it."""
    fields = ((f.name, getattr(method, f.name)) for f in dataclasses.fields(method) if f.repr)
    return f"method={type(method).__name__}({', '.join(f'{k}={v}' for k, v in fields if v)})"


def cheaper(work: Work, task: Task, terms: AbstractTerms | None) -> str:
    """A sentence on what would shorten the work. Other grids are not tried, for that is slow."""
    ways = ["fewer paths"] if task.paths else []
    smaller = work._replace(method=work.method.scaled(0.5))
    if (seconds := smaller.seconds(task)) < 0.8 * work.seconds(task):
        ways.append(f"{as_argument(smaller.method)} (about {duration(seconds)})")
    return any_of(ways, terms)


def any_of(ways: list[str], terms: AbstractTerms | None) -> str:
    if terms is not None:
        ways = ways + [f"{name} below {now}" for name, (now, _) in terms.settings().items()]
    return f"Cheaper, and less accurate: {', or '.join(ways)}." if ways else ""
