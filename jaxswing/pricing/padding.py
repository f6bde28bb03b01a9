"""Spare dates and levels. A spare date repeats the last one and is skipped, and no path reaches a
spare level."""

import dataclasses
import math
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np

from jaxswing.contracts.agenda import Strikes
from jaxswing.contracts.cash import Bill, Cash, StoreCash
from jaxswing.contracts.lattice import BY_SWEEP, Lattice
from jaxswing.contracts.recut import Loans, no_loans
from jaxswing.engine.rule import AbstractRule, Rule
from jaxswing.models.base import AbstractModel
from jaxswing.models.gaussian import DeliveryScale
from jaxswing.shapes import AnyArray, date_rung, folded, lengthened, level_rung, namespace, rung

# On a tree of up to this many nodes, all contracts of up to 32 levels share a program.
SMALL_TREE = 3_000

Model = TypeVar("Model", bound=AbstractModel)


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
    dates = date_rung(rule.live.shape[-1]) if spare_dates else rule.live.shape[-1]
    if not isinstance(rule, Rule):
        return Size(dates, rule.shape, 0, 0)  # a grid's layout has rounded its levels
    if rule.period is not None:
        inner = (rung(size, 4, 4) if size > 1 else 1 for size in rule.shape[:-1])
        levels = *inner, level_rung(rule.shape[-1], 8) if rule.shape[-1] > 1 else 1
    else:
        least = 8 if nodes > SMALL_TREE else 16 if rule.shape[0] > 32 else 32
        levels = (level_rung(rule.shape[0], least),)
    return Size(dates, levels, rule.max_up, rule.max_down, rule.slices)


def padded_lattice(lattice: Lattice, size: Size) -> Lattice:
    rule = jax.tree.map(lambda x: lengthened(x, size.dates, axis=1), lattice.rule)
    changes = {"live": lengthened(lattice.rule.live, size.dates, False)}
    if isinstance(rule, Rule):
        changes |= {"shape": size.levels, "max_up": size.max_up, "max_down": size.max_down}
        changes["slices"] = size.slices
    per_level = [lengthened(x, size.levels[-1], 0) for x in lattice[1:4]]
    per_date = [lengthened(x, size.dates, 0) for x in lattice[4:7]]
    loans = lattice.loans
    if size.slices and not loans:
        loans = (no_loans(size.dates, size.slices),) * (1 + rule.two_way)
    loans = tuple(_padded_loans(way, size) for way in loans)
    return Lattice._make([dataclasses.replace(rule, **changes), *per_level, *per_date, loans])


def padded_like(lattice: Lattice, other: Lattice) -> Lattice:
    """`lattice`, padded so that it shares the program of `other` unless it is the larger."""
    rule, model = lattice.rule, other.rule
    if not (isinstance(rule, Rule) and isinstance(model, Rule)):
        return lattice
    counts = ((x.max_up, x.max_down, x.slices) for x in (rule, model))
    levels = tuple(map(max, rule.shape, model.shape))
    return padded_lattice(lattice, Size(rule.live.shape[-1], levels, *map(max, *counts)))


def _padded_loans(loans: Loans, size: Size) -> Loans:
    shares = lengthened(loans.shares, max(size.slices, loans.shares.shape[1]), 0)
    return Loans._make(lengthened(x, size.dates, 0, axis=0) for x in (shares, *loans[1:]))


def with_spare_sweep(lattice: Lattice) -> Lattice:
    """A second sweep, all of whose dates are spare."""
    by_sweep = {name: getattr(lattice, name) for name in BY_SWEEP}
    return lattice._replace(
        **jax.tree.map(lambda x: np.concatenate([x, np.zeros_like(x)]), by_sweep)
    )


def padded_cash(cash: Cash, dates: int) -> Cash:
    """Terms with an amount for every date, and a plain price for the shortfall if it has one."""

    def per_date(amounts: AnyArray, fill: float | None = None) -> AnyArray:
        xp = namespace(amounts)
        amounts = xp.broadcast_to(xp.asarray(amounts, cash.times.dtype), cash.times.shape)
        return lengthened(amounts, dates, fill)

    store, bill = cash.store, cash.bill
    if store is not None:
        store = StoreCash._make([*map(per_date, store[:4], (None, None, 0.0, 1.0)), *store[4:]])
    if bill is not None:
        year = lengthened(bill.year, dates)
        bill = Bill(per_date(bill.share), year, per_date(bill.weight, 0.0), per_date(bill.earlier))
    if cash.fixing is None:
        cash = cash._replace(shortfall=cash.shortfall_price, strike_share=np.zeros(()))
    return cash._replace(
        times=lengthened(cash.times, dates),
        payment=lengthened(cash.payment, dates),
        strike=per_date(cash.strike),
        up_cost=per_date(cash.up_cost),
        down_cost=per_date(cash.down_cost),
        store=store,
        bill=bill,
        nomination=None if cash.nomination is None else per_date(cash.nomination),
        fixing=None if cash.fixing is None else _padded_strikes(cash.fixing, dates),
    )


def _padded_strikes(plan: Strikes, dates: int) -> Strikes:
    fills = {"weight": 0, "watched": -1, "due": False}
    longer = {
        name: lengthened(values, dates, fills.get(name), axis=0)
        for name, values in plan._asdict().items()
        if name not in ("members", "overlaps")
    }
    if (forks := plan.overlaps) is not None:
        outside, after = lengthened(forks.outside, dates, True), lengthened(forks.after, dates, 0)
        longer["overlaps"] = forks._replace(outside=outside, after=after)
    return plan._replace(**longer)


def strike_gradient(gradient: Cash, cash: Cash) -> AnyArray:
    """From a gradient in padded cash terms, that in the strike of each date."""
    dates, xp = len(cash.times), namespace(gradient, cash)
    share = 0.0 if cash.fixing is not None else xp.asarray(cash.strike_share)
    return folded(gradient.strike, dates) + gradient.shortfall * share / dates


def padded_model(model: Model) -> Model:
    """Spare intervals of a `DeliveryScale` never start."""

    def is_scale(node: object) -> bool:
        return isinstance(node, DeliveryScale)

    return jax.tree.map(lambda x: x.padded() if is_scale(x) else x, model, is_leaf=is_scale)


def unpadded_model(gradient: AbstractModel, model: AbstractModel) -> AbstractModel:
    """A gradient in a padded model, in the shapes of the model itself."""

    def cut(found: AnyArray, own: AnyArray) -> AnyArray:
        return found if found.shape == np.shape(own) else found[: len(own)]

    return jax.tree.map(cut, gradient, eqx.filter(model, eqx.is_inexact_array))
