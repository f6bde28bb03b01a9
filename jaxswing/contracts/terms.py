"""The terms that decide what a contract may do, and so the shape of its grid."""

import dataclasses
import functools
import weakref
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Self

from jaxswing.contracts.lattice import Lattice, Layout, PerDate
from jaxswing.contracts.schedule import Schedule
from jaxswing.contracts.static import StaticTerms
from jaxswing.engine.dynamics import AbstractDynamics, PerState


class AbstractTerms(StaticTerms, ABC):
    """Frozen dataclasses that are static under JAX transformations. Settings are fields of them."""

    @property
    @abstractmethod
    def dates(self) -> int: ...

    @abstractmethod
    def in_stages(self, schedule: Schedule) -> Self:
        """The terms with a date for each stage. A fixing's own stage changes nothing."""

    @abstractmethod
    def layout(self) -> Layout:
        """The terms on a grid. `lay_out` keeps the result."""

    @abstractmethod
    def opening_state(self) -> PerState:
        """The parts of the state before the first date."""

    def dynamics(self, layout: Layout, shape: tuple[int, ...]) -> AbstractDynamics:
        """The true terms, for values of this shape. By default the rule has them."""
        rule = layout.lattice.rule.on(0)
        assert isinstance(rule, AbstractDynamics)
        return rule

    def other_layouts(self, layout: Layout) -> list[list[Layout]]:
        """For each grid that is not exact, some others that run in the layout's program."""
        return []

    @property
    def caution(self) -> float:
        """A grid's error is taken to be this many times the largest change on those others."""
        return 2.5

    @property
    def policy_errs_most(self) -> bool:
        """Whether a policy loses more by reading between levels than the levels' values do."""
        return False

    def settings(self) -> dict[str, tuple[int, int]]:
        """The settings that make the grid coarser: what each is now, and the least it can be."""
        return {}

    def finer(self) -> Self | None:
        """The terms on finer grids, unless those pass a limit."""
        return None

    def exact_if_possible(self) -> Self:
        """The terms on an exact grid, if that is slow but within reach."""
        return self

    def for_replanning(self) -> Self:
        """The terms on a grid that is coarse enough to be solved again on every date."""
        return self

    def likely_volume(self) -> PerDate | None:
        """A guess at each date's volume, if it is far from the lattice's swap. It cuts noise."""
        return None

    def for_regression(self) -> Self:
        """The terms on the coarsest default grids that still teach a good policy."""
        return self

    def coarser(self) -> Iterator[tuple[dict[str, int], Self]]:
        """Ever lower settings, each with the terms that they give."""
        limits = self.settings()
        now = {name: setting for name, (setting, _) in limits.items()}
        while now != (lower := {name: max(n // 2, limits[name][1]) for name, n in now.items()}):
            now = lower
            yield now, dataclasses.replace(self, **now)


def lay_out(terms: AbstractTerms) -> Layout:
    if terms not in _KEPT:
        _KEPT[terms] = _lay_out(terms)
    return _KEPT[terms]


# A layout lasts as long as its contract, so that a book is laid out once for all its scenarios.
_KEPT: weakref.WeakKeyDictionary[AbstractTerms, Layout] = weakref.WeakKeyDictionary()


# This one serves loops that build the same contract anew each time.
@functools.lru_cache(maxsize=64)
def _lay_out(terms: AbstractTerms) -> Layout:
    return terms.layout()


@functools.lru_cache(maxsize=16)
def probes(terms: AbstractTerms) -> list[list[Lattice]]:
    """The lattices of `other_layouts`."""
    return [[other.lattice for other in grid] for grid in terms.other_layouts(lay_out(terms))]
