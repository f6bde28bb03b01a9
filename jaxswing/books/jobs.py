"""A book as a list of single sweeps."""

from typing import NamedTuple

import numpy as np

from jaxswing.contracts.base import AbstractContract
from jaxswing.engine.chain import Itinerary
from jaxswing.errors import InputError
from jaxswing.market.market import Market
from jaxswing.methods.base import AbstractMethod
from jaxswing.models.base import AbstractModel
from jaxswing.pricing.cost import GREEKS, PRICE
from jaxswing.pricing.padding import Size
from jaxswing.pricing.problem import Problem, make_problem

Deal = tuple[AbstractContract, AbstractModel, Market]


class Job(NamedTuple):
    """A premium is the sum of its sweeps, so sweeps can go to any device in any order."""

    deal: int
    problem: Problem
    size: Size

    @property
    def tree(self) -> tuple[int, bytes]:
        """Under one method, this is equal for jobs that can share a tree."""
        return id(self.problem.model), np.asarray(self.problem.cash.decided).tobytes()

    @property
    def itinerary(self) -> Itinerary | None:
        return self.problem.cash.fixing and self.problem.cash.fixing.itinerary


def make_jobs(
    deals: list[Deal], names: list[str], method: AbstractMethod | None, *, gradient: bool = False
) -> list[Job]:
    """Check every deal before any is priced."""
    jobs = []
    for index, deal in enumerate(deals):
        try:
            problem = make_problem(*deal, method, task=GREEKS if gradient else PRICE)
        except InputError as error:
            raise type(error)(f"{names[index]}: {error}") from None
        size = problem.size
        jobs += [Job(index, sweep, size) for sweep in problem.split()]
    return jobs
