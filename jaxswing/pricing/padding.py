"""Spare dates and levels. A spare date repeats the last one and is skipped, and no path reaches a
spare level."""

import dataclasses
import math
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np

from jaxswing.contracts.base import AbstractContract
from jaxswing.contracts.cash import Cash
from jaxswing.contracts.holder import Holder
from jaxswing.contracts.lattice import BY_SWEEP, Lattice, Transfers
from jaxswing.contracts.terms import AbstractTerms
from jaxswing.engine.bang_bang import BangBangRule
from jaxswing.engine.rule import AbstractDated, AbstractRule
from jaxswing.models.base import AbstractModel
from jaxswing.models.gaussian import DeliveryScale, Model, map_scales
from jaxswing.shapes import (
    AnyArray,
    lengthened,
    namespace,
    padded_count,
    padded_dates,
    padded_levels,
)

# On a tree of up to this many nodes, all contracts of up to 32 levels share a program.
SMALL_TREE = 3_000
LEAST_EVENTS = 32

Dated = TypeVar("Dated", bound=AbstractDated)


class Size(NamedTuple):
    """What padding can raise without changing a premium."""

    dates: int
    levels: tuple[int, ...]
    max_up: int
    max_down: int
    slices: int = 0

    @property
    def states(self) -> int:
        return math.prod(self.levels)


def rounded_size(rule: AbstractRule, *, nodes: float = math.inf, spare_dates: bool = False) -> Size:
    dates = padded_dates(rule.live.shape[-1]) if spare_dates else rule.live.shape[-1]
    if not isinstance(rule, BangBangRule):
        return Size(dates, rule.shape, 0, 0)  # a grid's layout has rounded its levels
    if rule.period is not None:
        inner = (padded_count(size, 4, 4) if size > 1 else 1 for size in rule.shape[:-1])
        levels = *inner, padded_levels(rule.shape[-1], 8) if rule.shape[-1] > 1 else 1
    elif not rule.counts_volume:
        levels = rule.shape
    else:
        least = 8 if nodes > SMALL_TREE else 16 if rule.shape[0] > 32 else 32
        levels = (padded_levels(rule.shape[0], least),)
    return Size(dates, levels, rule.max_up, rule.max_down, rule.slices)


def with_spare_dates(terms: Dated, dates: int, axis: int = 0) -> Dated:
    longer = jax.tree.map(lambda x: lengthened(x, dates, axis=axis), terms)
    return dataclasses.replace(longer, live=lengthened(terms.live, dates, False))


def padded_lattice(lattice: Lattice, size: Size) -> Lattice:
    rule, opening, closing, base, unit, transfers, holder = lattice
    # A layout is kept, and JAX remembers the precision in which it first saw a NumPy array.
    opening, closing, unit = jax.tree.map(lambda x: x.copy(), (opening, closing, unit))
    rule = with_spare_dates(rule, size.dates, axis=1)
    if isinstance(rule, BangBangRule):
        rule = dataclasses.replace(
            rule, shape=size.levels, max_up=size.max_up, max_down=size.max_down, slices=size.slices
        )
        opening = tuple(lengthened(*axis, 0) for axis in zip(opening, size.levels, strict=True))
        closing = tuple(lengthened(quantity, size.levels[-1], 0) for quantity in closing)
    if size.slices and not transfers:
        transfers = (Transfers.none(size.dates, size.slices),) * (1 + rule.two_way)
    transfers = tuple(_padded_transfers(way, size) for way in transfers)
    if holder is not None:
        dynamics = dataclasses.replace(holder.dynamics, shape=rule.shape)  # type: ignore[call-arg]
        dynamics, hedge = (
            with_spare_dates(dynamics, size.dates),
            lengthened(holder.hedge, size.dates, 0),
        )
        holder = Holder(dynamics, holder.opening.copy(), holder.events, hedge)
    return Lattice(rule, opening, closing, lengthened(base, size.dates, 0), unit, transfers, holder)


def held_lattice(contract: AbstractContract, terms: AbstractTerms) -> Lattice:
    """The lattice of these terms, with a holder who keeps them."""
    layout = contract.layout(terms)
    dynamics = terms.dynamics(layout, layout.lattice.rule.shape)
    events, due = np.zeros(0, np.int32), layout.lattice.rule.has_event
    if due is not None:
        found = np.flatnonzero(due.any(axis=0))
        events = np.full(padded_count(len(found), LEAST_EVENTS), np.iinfo(np.int32).max, np.int32)
        events[: len(found)] = found
    hedge = layout.lattice.base if (likely := terms.likely_volume()) is None else likely
    return layout.lattice._replace(holder=Holder(dynamics, terms.opening_state(), events, hedge))


def padded_like(lattice: Lattice, other: Lattice) -> Lattice:
    """`lattice`, padded so that it shares the program of `other` unless it is the larger."""
    rule, model = lattice.rule, other.rule
    if not (isinstance(rule, BangBangRule) and isinstance(model, BangBangRule)):
        return lattice
    if rule.counts_volume != model.counts_volume:
        return lattice
    counts = ((x.max_up, x.max_down, x.slices) for x in (rule, model))
    levels = tuple(map(max, rule.shape, model.shape))
    return padded_lattice(lattice, Size(rule.live.shape[-1], levels, *map(max, *counts)))


def _padded_transfers(transfers: Transfers, size: Size) -> Transfers:
    shares = lengthened(transfers.shares, max(size.slices, transfers.shares.shape[1]), 0)
    return Transfers._make(lengthened(x, size.dates, 0, axis=0) for x in (shares, *transfers[1:]))


def with_spare_sweep(lattice: Lattice) -> Lattice:
    """A second sweep, all of whose dates are spare."""
    by_sweep = {name: getattr(lattice, name) for name in BY_SWEEP}
    return lattice._replace(
        **jax.tree.map(lambda x: np.concatenate([x, np.zeros_like(x)]), by_sweep)
    )


def padded_cash(cash: Cash, dates: int) -> Cash:
    """Terms with an amount for every date."""

    def per_date(amounts: AnyArray, fill: float | None) -> AnyArray:
        xp = namespace(amounts)
        amounts = xp.asarray(amounts)
        amounts = amounts.astype(cash.times.dtype) if amounts.dtype.kind == "f" else amounts
        return lengthened(xp.broadcast_to(amounts, cash.times.shape), dates, fill)

    fixing = None if cash.fixing is None else cash.fixing.padded(dates)
    return cash.redated(per_date)._replace(fixing=fixing)


def padded_model(model: Model) -> Model:
    """Spare intervals of a `DeliveryScale` never start."""
    return map_scales(DeliveryScale.padded, model)


def unpadded_model(gradient: AbstractModel, model: AbstractModel) -> AbstractModel:
    """A gradient in a padded model, in the shapes of the model itself."""

    def cut(found: AnyArray, own: AnyArray) -> AnyArray:
        return found if found.shape == np.shape(own) else found[: len(own)]

    return jax.tree.map(cut, gradient, eqx.filter(model, eqx.is_inexact_array))
