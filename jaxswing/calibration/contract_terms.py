"""Quoted contracts, stacked so that those on the same dates share a tree and a program."""

import collections
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxswing.calibration.quotes import SwingQuote
from jaxswing.contracts.cash import Cash
from jaxswing.contracts.lattice import Lattice
from jaxswing.errors import InputError
from jaxswing.market.market import Market, Prices
from jaxswing.methods.base import AbstractMethod
from jaxswing.methods.least_squares.method import LeastSquares
from jaxswing.models.base import AbstractModel
from jaxswing.pricing.premium import premium, trees_premium, weighted_trees
from jaxswing.pricing.problem import Problem, make_problem


class Contract(NamedTuple):
    """One contract, in numbers. `notional` is the forward value of its flexible volume."""

    problem: Problem
    notional: float

    @classmethod
    def of(
        cls,
        quote: SwingQuote,
        model: AbstractModel,
        market: Market,
        method: AbstractMethod | None,
    ) -> "Contract":
        contract = quote.contract
        problem = make_problem(contract, model, market, method)
        if (obstacle := problem.method.derivative_obstacle(model)) is not None:
            raise InputError(f"method: a fit needs the premium's derivatives, but {obstacle}")
        prices = np.asarray(problem.prices.forward, float)[contract.stages]
        prices = np.abs(prices + float(getattr(model, "shift", 0.0)))
        notional = (np.ptp(contract.volume_range, axis=0) * prices).sum()
        if not 0 < notional < np.inf:
            raise InputError(
                "contract: has no flexible volume, so its premium says nothing of a model"
            )
        return cls(problem, notional)


class Sweeps(eqx.Module):
    """Backward sweeps on one tree. All but `method` have a first axis of sweeps."""

    cash: Cash
    prices: Prices
    lattice: Lattice
    method: AbstractMethod

    def evaluate(self, model: AbstractModel) -> Float[Array, " sweeps"]:
        terms = self.cash, self.prices, self.lattice
        if isinstance(self.method, LeastSquares):
            return jax.lax.map(
                lambda one: premium(model, one[0], one[1], one[2], self.method), terms
            )
        trees = weighted_trees(model, self.cash.decided[0], self.method)
        return jax.lax.map(lambda one: trees_premium(trees, *one), terms)


def stacked(contracts: list[Contract]) -> list[tuple[Int[np.ndarray, " sweeps"], Sweeps]]:
    """Stacks of sweeps, each with the positions of the contracts that its premiums add up to."""
    groups: dict[tuple, list[tuple[int, Problem]]] = collections.defaultdict(list)
    for position, (problem, _) in enumerate(contracts):
        size, times = problem.size, np.asarray(problem.cash.decided).tobytes()
        kind = size.levels[:-1], size[2:], problem.form, jax.tree.structure(problem.method)
        groups[times, kind] += [(position, one) for one in problem.split()]
    stacks = []
    for members in groups.values():
        size = max(problem.size for _, problem in members)
        rows = [(position, *problem.padded(size)[1:4]) for position, problem in members]
        method = members[0][1].method
        # A tree that takes spare dates is quick to build, so its sweeps go one by one, and their
        # number is no part of the program.
        for some in [[row] for row in rows] if method.takes_spare_dates else [rows]:
            owners, cash, prices, lattice = jax.tree.map(lambda *leaves: np.stack(leaves), *some)
            stacks.append((owners, Sweeps(cash, prices, lattice, method)))
    return stacks
