"""A contract, a model and a market as the arrays that a compiled program takes.

Dates and curves are resolved here, on the host, so that no program depends on them.
"""

import functools
import itertools
import math
from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np

from jaxswing.checks import is_traced, require_kind
from jaxswing.contracts.base import KINDS, AbstractContract
from jaxswing.contracts.cash import Cash
from jaxswing.contracts.lattice import Lattice, Layout
from jaxswing.contracts.terms import AbstractTerms
from jaxswing.engine.bang_bang import BangBangRule
from jaxswing.engine.scan import taped_dates
from jaxswing.errors import CoarseGridError, InputError, TooLargeError
from jaxswing.market.curve import ForwardCurve
from jaxswing.market.market import Market, Prices
from jaxswing.methods.base import AbstractMethod, require_memory
from jaxswing.methods.least_squares.method import LeastSquares
from jaxswing.methods.product import ProductTree
from jaxswing.models.base import AbstractFactorModel, AbstractModel
from jaxswing.models.indexed import has_index
from jaxswing.models.paths import Paths
from jaxswing.pricing import cost
from jaxswing.pricing.cost import PRICE, Task, Work
from jaxswing.pricing.padding import (
    Size,
    held_lattice,
    padded_cash,
    padded_lattice,
    padded_model,
    rounded_size,
)
from jaxswing.pricing.stages import in_stages
from jaxswing.progress import announce, duration
from jaxswing.shapes import lengthened, padded_dates
from jaxswing.threads import in_threads

# The arrays of values that one step of the induction holds at once, and one step of its gradient.
WORKING_COPIES, GRADIENT_COPIES = 6, 16
# The arrays by date and path that least squares holds, beside those of the states.
PATH_COPIES = 6
TABLES = 1.5  # of its regressions, of which the martingale's is in single precision
# Sweeps of up to this many values, over all dates, are small enough to run side by side.
SHARED_VALUES = 50_000_000
# A refusal tries trees with these shares of the nodes along each axis.
SMALLER_TREES = 0.7, 0.5, 0.35, 0.25
# A grid that is not exact gets a smaller tree by default, if a price would take longer than this:
# a search, and a recut lattice on one factor and on several.
SEARCHED_SECONDS, RECUT_SECONDS = 0.25, (0.6, 30.0)
FEW_DATES = 100

Result = TypeVar("Result")


class Problem(NamedTuple):
    """The arguments of every compiled program. Its dates are the contract's stages."""

    model: AbstractModel
    cash: Cash
    prices: Prices
    lattice: Lattice
    method: AbstractMethod

    @property
    def size(self) -> Size:
        """The size to which `padded` rounds up."""
        nodes, spare_dates = self.method.nodes, self.method.takes_spare_dates
        return rounded_size(self.lattice.rule, nodes=nodes, spare_dates=spare_dates)

    @property
    def form(self) -> Hashable:
        """Problems that differ in this cannot share a program, however they are padded."""
        rule, plan = self.lattice.rule, self.cash.fixing
        cash = jax.tree.structure(self.cash), plan and plan.form
        if isinstance(rule, BangBangRule):
            return cash, len(rule.shape), rule.two_way, rule.counts_volume
        slices = [transfers.shares.shape[1] for transfers in self.lattice.transfers]
        return (
            cash,
            jax.tree.structure(rule),
            *(x.shape[2:] for x in jax.tree.leaves(rule)),
            *slices,
        )

    @property
    def threads(self) -> int | None:
        """How many sweeps like this one may run at once: 1, or None for one on each core."""
        size = self.size
        small = size.dates * self.method.nodes * size.states <= SHARED_VALUES
        return None if small and self.method.takes_spare_dates else 1

    @property
    def work(self) -> Work:
        return Work.of(self.cash, self.lattice, self.method)

    @property
    def is_sampled(self) -> bool:
        return isinstance(self.method, LeastSquares)

    def on_grid(self) -> "Problem":
        """The problem for comparing lattices, which values the grid and not a policy."""
        return self._replace(lattice=self.lattice._replace(holder=None))

    def padded(self, size: Size | None = None) -> "Problem":
        """The same problem with spare dates and levels, which leave its premium as it is."""
        size = size or self.size
        return Problem(
            padded_model(self.model) if self.method.takes_spare_dates else self.model,
            padded_cash(self.cash, size.dates),
            self.prices._replace(forward=lengthened(self.prices.forward, size.dates)),
            padded_lattice(self.lattice, size),
            self.method.as_data(),
        )

    def split(self) -> list["Problem"]:
        """Problems of one sweep each, whose premiums add up to this one's. Paths need them all."""
        if self.is_sampled:
            return [self]
        return [self._replace(lattice=lattice) for lattice in self.lattice.split()]


def check_inputs(contract: AbstractContract, model: AbstractModel, market: Market) -> Prices:
    """The market on the contract's dates. Raises unless the three fit together."""
    require_kind("contract", contract, AbstractContract, KINDS)
    require_kind("model", model, AbstractModel, "a model such as GaussianFactors")
    require_kind("market", market, Market, "a Market")
    prices = market.resolve(contract.times, contract.calendar)
    model.check_forward(
        prices.forward if isinstance(market.forward, ForwardCurve) else market.forward
    )
    schedule = contract.schedule
    if isinstance(model, Paths):
        model.on_dates(contract.dates, prices.forward)
    index = schedule and schedule.index
    if index and has_index(model) and index.of != "index":
        raise InputError(
            "model: an IndexedStrike and a Fixing both set the strike; give only one, or observe "
            "the second commodity with of='index'"
        )
    if index and index.of == "index" and not has_index(model):
        raise InputError(
            "model: of='index' observes the second commodity of an IndexedStrike, and the model "
            f"is {type(model).__name__}"
        )
    return prices


def chosen(
    method: AbstractMethod | None, contract: AbstractContract, model: AbstractModel
) -> AbstractMethod:
    """The caller's method, or the default for the contract and the model."""
    if method is None:
        needs_paths = contract.schedule is not None and contract.schedule.tree_obstacle
        return ProductTree() if ProductTree.takes(model) and not needs_paths else LeastSquares()
    require_kind("method", method, AbstractMethod, "a method such as ProductTree(sizes=(64,))")
    return method


def terms_for(
    contract: AbstractContract, model: AbstractModel, method: AbstractMethod | None
) -> AbstractTerms:
    """The contract's terms by stage, on the grids that the method gives them by default."""
    terms = contract.stage_terms
    if not isinstance(chosen(method, contract, model), LeastSquares):
        return terms
    fits = contract.layout(terms).states <= LeastSquares.most_states(model, terms.dates)
    return terms if fits else terms.for_regression()


def make_problem(
    contract: AbstractContract,
    model: AbstractModel,
    market: Market,
    method: AbstractMethod | None,
    *,
    terms: AbstractTerms | None = None,
    task: Task = PRICE,
) -> Problem:
    """The problem, once the inputs have passed their checks. `terms` replace `terms_for`.

    A task that would take too much memory or time is refused, with settings under which it fits.
    """
    prices = check_inputs(contract, model, market)
    terms = terms or terms_for(contract, model, method)
    make = functools.partial(_problem, contract, model, *in_stages(contract, model, market, prices))
    problem = make(method, terms)
    with suppress(TooLargeError):
        return _within_limits(problem, task, "")
    return _within_limits(problem, task, _what_fits(make, problem.method, terms, task))


def announce_task(
    task: Task, problem: Problem, terms: AbstractTerms | None, progress: bool | None
) -> None:
    """Give notice of the task, if it is long. `terms` are those whose grids it sweeps."""
    work = problem.work

    def details() -> str:
        return f"{work.describe(task)}. {cost.cheaper(work, task, terms)}".strip()

    announce(task.name, work.seconds(task), details, progress, traced=is_traced(problem))


def _problem(
    contract: AbstractContract,
    model: AbstractModel,
    cash: Cash,
    prices: Prices,
    method: AbstractMethod | None,
    terms: AbstractTerms,
) -> Problem:
    layout = contract.layout(terms)
    method = chosen(method, contract, model).for_timing(contract.schedule)
    if isinstance(method, LeastSquares):
        return _sampled(
            contract, Problem(model, cash, prices, held_lattice(contract, terms), method)
        )
    if isinstance(model, Paths):
        raise InputError(f"method: Paths need LeastSquares, got {type(method).__name__}")
    if layout.is_rounded and (layout.is_searched or cash.fixing is None):
        method = _affordable(method, model, cash, layout)
    method = method.resolve(model, cash.decided, layout.states)
    return Problem(model, cash, prices, layout.lattice, method)


def _sampled(contract: AbstractContract, problem: Problem) -> Problem:
    """A problem for least squares, with its method resolved."""
    (model, cash, prices, lattice, method), schedule = problem, contract.schedule
    if schedule is not None and not isinstance(model, AbstractFactorModel):
        raise InputError(
            f"{schedule.term}: needs the forward curve on each path, which only a factor model "
            f"gives, and the model is {type(model).__name__}"
        )
    if isinstance(model, Paths):
        strike = cash.strike if cash.tariff.HAS_STRIKE else None
        model = model.on_dates(contract.dates, prices.forward)
        model, strike = model.anchored(cash.times, prices.forward, strike)
        cash = cash if strike is None else cash._replace(strike=strike)
    states = lattice.sweeps * math.prod(lattice.rule.shape)
    return Problem(model, cash, prices, lattice, method.resolve(model, cash.decided, states))


def _affordable(
    method: AbstractMethod, model: AbstractModel, cash: Cash, layout: Layout
) -> AbstractMethod:
    """The method with the largest default sizes that are quick, on a grid that is not exact."""
    is_searched = layout.is_searched
    # Errors average out over many dates, and a search has the wider aim.
    roughest = 1 + (is_searched and len(cash.times) > FEW_DATES and cash.fixing is None)
    most, found = (SEARCHED_SECONDS if is_searched else RECUT_SECONDS[model.dim > 1]), method
    for grade in range(roughest):
        usual = found.resolve(model, cash.decided, layout.states)
        # Spare dates count, so that a live deal seldom changes its tree.
        work = Work.of(cash, layout.lattice, usual)._replace(dates=padded_dates(len(cash.times)))
        if work.seconds() > most:
            found = method.rough(model, grade)
    return found


def _within_limits(problem: Problem, task: Task, advice: str) -> Problem:
    require_room(problem, task.gradient, advice)
    if (seconds := problem.work.seconds(task)) > cost.most_seconds():
        what = f"{task.name} on {problem.work.describe(task)}"
        raise cost.too_long("method", what, seconds, advice)
    return problem


def _what_fits(
    make: Callable[[AbstractMethod, AbstractTerms], Problem],
    method: AbstractMethod,
    terms: AbstractTerms,
    task: Task,
) -> str:
    """The first settings that pass the limits, from the nearest to the caller's own."""
    trees = [method, *map(method.scaled, SMALLER_TREES)]
    grids = [({}, terms), *([] if task.states else terms.coarser())]
    paths = sorted({task.paths, *(min(task.paths, 10**k) for k in range(2, 8))}, reverse=True)
    # Fewer paths cost the least accuracy, and a tree of half the size less than a coarser grid.
    choices = itertools.chain(
        itertools.product(grids, trees[:3], paths), itertools.product(grids[-1:], trees[3:], paths)
    )
    for (settings, coarser), tree, count in choices:
        with suppress(InputError):
            lighter = task._replace(paths=count)
            found = _within_limits(make(tree, coarser), lighter, "")
            ways = [f"paths={count}"] * (count < task.paths)
            # The default tree can change with the grids, so it is named even if it stays.
            if tree is not method or (settings and isinstance(tree, ProductTree)):
                ways.append(cost.as_argument(tree))
            ways += [f"{name}={setting}" for name, setting in settings.items()]
            return f"use {' and '.join(ways)} (about {duration(found.work.seconds(lighter))})"
    return "no smaller tree or grid is enough, so use fewer dates"


def held_values(problem: Problem, gradient: bool) -> int:
    """The most values that a sweep holds at once, or that its gradient does."""
    size, copies = problem.size, WORKING_COPIES
    values = problem.method.nodes * size.states
    if isinstance(problem.method, LeastSquares):
        (paths, _, functions), lattice = problem.method.sizes, problem.lattice
        events = 0 if lattice.holder is None else len(lattice.holder.events)
        tables = (TABLES * size.dates + events) * functions * size.states
        on_paths = (PATH_COPIES + 3 * problem.model.dim) * paths
        return int(lattice.sweeps * (tables + copies * values) + size.dates * on_paths)
    if gradient:
        copies = GRADIENT_COPIES + taped_dates(
            size.dates, values * problem.cash.times.dtype.itemsize
        )
    return copies * values


def require_room(problem: Problem, gradient: bool, advice: str) -> None:
    """Refuse work that holds so many copies of a date's values that memory would run out."""
    work = "a gradient" if gradient else "a price"
    nodes = f"{problem.method.nodes:,} {problem.method.NODES}"
    what = f"{work} on {nodes} with {problem.size.states:,} volume states"
    require_memory("method", what, held_values(problem, gradient), advice)


def summed(program: Callable[[Problem], Result], problem: Problem) -> Result:
    """A compiled program's result, for one that adds up over sweeps.

    Plain numbers go one sweep at a time, so that the number of sweeps is no part of the program.
    """
    problem = problem.padded()
    if is_traced(problem):
        return _on_any_mesh(program, problem)
    if len(problems := problem.split()) == 1:
        found = program(problem)
        has_dead_ends = problem.lattice.rule.has_dead_ends and not is_traced(found)
        if has_dead_ends and np.isnan(jax.tree.leaves(found)[0]).any():
            raise CoarseGridError
        return found
    parts = list(in_threads(program, problems, problem.threads))
    return jax.device_put(jax.tree.map(lambda *leaves: np.sum(jax.device_get(leaves), 0), *parts))


def _on_any_mesh(program: Callable[[Problem], Result], problem: Problem) -> Result:
    """On a mesh with explicit axes, leave the sharding within a program to the compiler.

    Otherwise `vmap` refuses to join a sharded array to a constant.
    """
    arrays, static = eqx.partition(problem, eqx.is_array)
    meshes = (jax.typeof(x).sharding.mesh for x in jax.tree.leaves(arrays) if is_traced(x))
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return program(problem)
    with jax.sharding.use_abstract_mesh(mesh):
        inside = jax.sharding.auto_axes(
            lambda x: program(eqx.combine(x, static)), out_sharding=jax.P()
        )
        return inside(arrays)
