"""Quoted contracts, stacked so that those on the same dates share a tree and a program."""

import collections
import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxswing.calibration.quotes import SwingQuote
from jaxswing.contracts.base import Cash
from jaxswing.contracts.lattice import Lattice
from jaxswing.errors import InputError
from jaxswing.market.market import Market
from jaxswing.models.base import AbstractFactorModel
from jaxswing.pricing import sweep
from jaxswing.pricing.prepare import prepare
from jaxswing.trees.base import AbstractMethod

_PER_LEVEL = ("opening", "shortfall", "excess")


class Contract(NamedTuple):
    """One contract, in numbers. `notional` is the forward value of its flexible volume."""

    cash: Cash
    lattice: Lattice
    method: AbstractMethod
    notional: float

    @classmethod
    def of(
        cls,
        quote: SwingQuote,
        model: AbstractFactorModel,
        market: Market,
        method: AbstractMethod | None,
    ) -> "Contract":
        contract = quote.contract
        layout, method = prepare(contract, model, market, method)
        if (obstacle := method.derivative_obstacle(model)) is not None:
            raise InputError(f"method: a fit needs the premium's derivatives, but {obstacle}")
        prices = np.asarray(market.forwards(contract.times), float) + float(model.shift)
        notional = ((contract.volumes.high - contract.volumes.low) * prices).sum()
        if not 0 < notional < np.inf:
            raise InputError(
                "contract: has no flexible volume, so its premium says nothing of a model"
            )
        return cls(contract.cash, layout.lattice, method, notional)


class Sweeps(eqx.Module):
    """Backward sweeps on one tree. `cash` and `lattice` have a first axis of sweeps."""

    cash: Cash
    lattice: Lattice
    market: Market
    method: AbstractMethod

    def evaluate(self, model: AbstractFactorModel) -> Float[Array, " sweeps"]:
        trees = sweep.weighted_trees(model, self.cash.times[0], self.method)

        def premium(terms: tuple[Cash, Lattice]) -> Array:
            cash, lattice = terms
            return sweep.trees_premium(trees, cash, sweep.Curves.of(self.market, cash), lattice)

        return jax.lax.map(premium, (self.cash, self.lattice))


def stacked(
    contracts: list[Contract], market: Market
) -> list[tuple[Int[np.ndarray, " sweeps"], Sweeps]]:
    """Stacks of sweeps, each with the positions of the contracts that its premiums add up to."""
    groups = collections.defaultdict(list)
    for position, contract in enumerate(contracts):
        rule, times = contract.lattice.rule, np.asarray(contract.cash.times).tobytes()
        kind = rule.shape if rule.period is not None else None, rule.max_up, rule.max_down
        groups[times, kind].append(position)
    stacks = []
    for members in groups.values():
        levels = max(contracts[k].lattice.rule.shape[-1] for k in members)
        rows = [
            (k, _per_date(contracts[k].cash), _one_sweep(contracts[k].lattice, index, levels))
            for k in members
            for index in range(len(contracts[k].lattice.opening))
        ]
        owners, cash, lattice = jax.tree.map(lambda *leaves: np.stack(leaves), *rows)
        stacks.append((owners, Sweeps(cash, lattice, market, contracts[members[0]].method)))
    return stacks


def _per_date(cash: Cash) -> Cash:
    spread: dict[str, Any] = {
        name: np.broadcast_to(getattr(cash, name), cash.times.shape)
        for name in ("strike", "up_cost", "down_cost")
    }
    return dataclasses.replace(cash, **spread)


def _one_sweep(lattice: Lattice, index: int, levels: int) -> Lattice:
    """One of a lattice's sweeps, with spare levels on top. The first also carries the swap."""
    rule = jax.tree.map(lambda leaf: leaf[index : index + 1], lattice.rule)
    spare = [(0, 0), (0, levels - rule.shape[-1])]
    wider: dict[str, Any] = {
        name: np.pad(getattr(lattice, name)[index : index + 1], spare) for name in _PER_LEVEL
    }
    rule = dataclasses.replace(rule, shape=(*rule.shape[:-1], levels))
    return dataclasses.replace(lattice, rule=rule, base=lattice.base * (index == 0), **wider)
