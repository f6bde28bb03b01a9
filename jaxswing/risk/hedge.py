"""The volumes of some traded products that leave a position the least variance under its model."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Shaped

from jaxswing.checks import whole_number
from jaxswing.errors import InputError
from jaxswing.market.calendar import DAYS_PER_YEAR, delivery_days, period_labels
from jaxswing.market.market import Market
from jaxswing.market.timeline import SECOND, Calendar
from jaxswing.market.traded import Traded, hours_of
from jaxswing.models.base import AbstractModel
from jaxswing.models.indexed import has_index
from jaxswing.pricing.problem import make_problem
from jaxswing.risk.deliveries import Deliveries, Motion, PerDelivery, require_curves
from jaxswing.risk.first_order import gradient_of

if TYPE_CHECKING:
    from jaxswing.risk.greeks import Greeks

MAX_DAYS = 31
# A few factors leave many hedges with the same variance. So each day or hour also gets noise of its
# own, this share of the usual, which picks the hedge that matches the deltas best.
OWN_NOISE = 1e-3
BUMP = 1.0  # in standard deviations of the move, for the gamma
FIELDS = "products", "index_products"

Moments = Shaped[np.ndarray, " deliveries"]


@dataclasses.dataclass(frozen=True)
class Hedge:
    """Risks are standard deviations of the change in value over the horizon, in price × volume."""

    volumes: dict[str, float]  # to buy of each product, over all its delivery; a sale is negative
    prices: dict[str, float]
    unhedged: float
    delta_risk: float  # what the products cannot offset of the deltas
    gamma_risk: float  # what the deltas' own change adds, which no forward offsets
    open_deltas: dict[str, float]  # by month, with the hedge in place

    @property
    def remaining(self) -> float:
        """The risk with the hedge in place."""
        return float(np.hypot(self.delta_risk, self.gamma_risk))

    def __str__(self) -> str:
        width = max(map(len, [*self.volumes, "risk, unhedged"]))
        lines = [
            f"{name:<{width}} {'buy' if volume > 0 else 'sell':>4} {abs(volume):>16,.2f} "
            f"at {self.prices[name]:.4f}"
            for name, volume in self.volumes.items()
        ]
        risks = {"risk, unhedged": self.unhedged, "risk, hedged": self.remaining}
        lines += [f"{name:<{width + 5}} {risk:>16,.2f}" for name, risk in risks.items()]
        return "\n".join(lines) + f" (delta {self.delta_risk:,.2f}, gamma {self.gamma_risk:,.2f})"


class Holding(NamedTuple):
    """Deltas in some deliveries: those of a contract, or of one unit of a product."""

    moments: Moments
    of_index: Bool[np.ndarray, " deliveries"]
    prices: PerDelivery
    deltas: PerDelivery


def hedge(
    held: Sequence[tuple[float, "Greeks"]],
    products: Sequence[str],
    index_products: Sequence[str],
    days: int,
) -> Hedge:
    """`held` has each contract's position and Greeks."""
    days = whole_number("days", days, 1, MAX_DAYS)
    model, market, clock, by_hour = _shared([greeks for _, greeks in held])
    named = [
        (of_index, product, product.forwards(field, curve))
        for of_index, field, names, curve in zip(
            (False, True),
            FIELDS,
            (products, index_products),
            (market.forward, market.index),
            strict=True,
        )
        for product in Traded.read(field, names, curve, clock, by_hour and not of_index)
    ]
    if not named:
        raise InputError("products: expected at least one, such as 'Q1-27'")
    if any(of_index for of_index, *_ in named) and not has_index(model):
        raise InputError("index_products: the model has no second commodity")
    units = [
        Holding(
            x.moments, np.full(len(prices), of_index), prices, np.full(len(prices), 1 / len(prices))
        )
        for of_index, x, prices in named
    ]
    risks = [_risks(position, greeks, days) for position, greeks in held]
    parts = (_in_hours(holding, clock) if by_hour else holding for holding, _ in risks)
    own = Holding(*map(np.concatenate, zip(*parts, strict=True)))
    target, *columns = (_shocks(model, clock, x, days).ravel() for x in (own, *units))
    slots, shares = _by_slot([own, *units], clock, by_hour)
    matrix = np.transpose(columns)
    usual = (
        np.linalg.norm(matrix, axis=0).max() / np.linalg.norm(shares[:, 1:], axis=0).max() or 1.0
    )
    system = np.vstack([np.column_stack([target, matrix]), OWN_NOISE * usual * shares])
    volumes = np.linalg.lstsq(system[:, 1:], -system[:, 0], rcond=1e-9)[0]

    # A forward is convex in the factors too, so the products change the second derivatives.
    bend, *bends = (_convexity(model, clock, x, days) for x in (own, *units))
    bend += sum(curvature for _, curvature in risks)
    before, gamma = (
        float(np.linalg.norm(x + x.T) / 8**0.5)
        for x in (bend, bend + np.tensordot(volumes, bends, 1))
    )
    names = ["index " * of_index + product.name for of_index, product, _ in named]
    left = shares @ np.append(1.0, volumes)
    return Hedge(
        dict(zip(names, volumes.tolist(), strict=True)),
        {name: float(unit.prices.mean()) for name, unit in zip(names, units, strict=True)},
        float(np.hypot(np.linalg.norm(target), before)),
        float(np.linalg.norm(target + matrix @ volumes)),
        gamma,
        {label: float(left[slots == label].sum()) for label in sorted(set(slots.tolist()))},
    )


def _shared(every: list["Greeks"]) -> tuple[AbstractModel, Market, Calendar, bool]:
    """The one model and market, the clock, and whether any contract delivers by the hour."""
    if not every:
        raise InputError("hedge: the book has no contracts")
    contracts, (_, model, market, _) = [greeks.inputs[0] for greeks in every], every[0].inputs
    require_curves("hedge", model)
    if any(contract.dates is None for contract in contracts):
        raise InputError("hedge: products have dates, so the contracts need dates too, not years")
    for greeks in every[1:]:
        others = greeks.inputs[1:3]
        if (others[0] is not model or others[1] is not market) and not eqx.tree_equal(
            others, (model, market)
        ):
            raise InputError(
                "hedge: the contracts differ in their model or market; hedge each part"
            )
    if len({str(contract.valuation_date) for contract in contracts}) > 1:
        raise InputError("hedge: the contracts differ in their valuation_date")
    hourly = [contract for contract in contracts if contract.calendar.is_intraday]
    clock = Calendar(contracts[0].valuation_date, day_start=(hourly or contracts)[0].day_start)
    return model, market, clock, bool(hourly)


def _risks(
    position: float, greeks: "Greeks", days: int
) -> tuple[Holding, Float[np.ndarray, "dim dim"]]:
    """A contract's deltas; and its second derivatives in independent moves of unit variance."""
    contract, model = greeks.inputs[:2]
    problem, deliveries = make_problem(*greeks.inputs).padded(), Deliveries.of(contract, model)
    prices, motion = deliveries.prices(problem), Motion.of(model, *deliveries[1:])
    is_ahead = deliveries.times > SECOND

    def deltas(moved: PerDelivery) -> PerDelivery:
        return (
            position
            * is_ahead
            * deliveries.deltas(gradient_of(deliveries.priced(problem, moved))[0])
        )

    logs = _log_moves(model, motion, days)
    level, rows = prices + motion.shift, []
    for log in logs.T:
        up, down = (deltas(level * np.exp(sign * BUMP * log) - motion.shift) for sign in (1, -1))
        rows.append((up - down) / (2 * BUMP) * level @ logs)
    moments = contract.calendar.dates_at(deliveries.times)
    moments = moments.astype("datetime64[s]" if contract.calendar.is_intraday else "datetime64[D]")
    holding = Holding(moments, deliveries.of_index, prices, deltas(prices))
    return holding, np.array(rows)


def _log_moves(
    model: AbstractModel, motion: Motion, days: int
) -> Float[np.ndarray, "deliveries factors"]:
    """What independent moves of unit variance add to the log prices over the whole horizon."""
    # Spikes are rare and large, so no second derivative describes them.
    factors, horizon = require_curves("hedge", model).factors, days / DAYS_PER_YEAR
    root = _root(motion.covariance(horizon)[:factors, :factors])
    alive = np.clip(motion.times / horizon, 0.0, 1.0)
    return alive[:, None] * motion.exposures(horizon)[:, :factors] @ root


def _convexity(
    model: AbstractModel, clock: Calendar, holding: Holding, days: int
) -> Float[np.ndarray, "factors factors"]:
    motion = Motion.of(model, clock.years_to("dates", holding.moments), holding.of_index)
    logs = _log_moves(model, motion, days)
    return logs.T * holding.deltas * (holding.prices + motion.shift) @ logs


def _in_hours(holding: Holding, clock: Calendar) -> Holding:
    """A daily contract's deltas, spread evenly over the hours of each day."""
    if holding.moments.dtype != "datetime64[D]":
        return holding
    is_kept = np.repeat(~holding.of_index, 24) | (np.arange(24 * len(holding.deltas)) % 24 == 0)
    deltas = holding.deltas / np.where(holding.of_index, 1, 24)
    spread = (np.repeat(x, 24) for x in (holding.of_index, holding.prices, deltas))
    return Holding(*(x[is_kept] for x in (hours_of(holding.moments, clock), *spread)))


def _root(covariance: Float[np.ndarray, "dim dim"]) -> Float[np.ndarray, "dim dim"]:
    variances, axes = np.linalg.eigh(covariance)
    return axes * np.sqrt(np.maximum(variances, 0.0))


def _shocks(
    model: AbstractModel, clock: Calendar, holding: Holding, days: int
) -> Float[np.ndarray, "days dim"]:
    """The change in value from each day's independent moves of unit variance."""
    motion, day = (
        Motion.of(model, clock.years_to("dates", holding.moments), holding.of_index),
        1 / DAYS_PER_YEAR,
    )
    amounts, root = holding.deltas * (holding.prices + motion.shift), _root(motion.covariance(day))
    # A price stops moving at its delivery.
    alive = np.clip(motion.times / day - np.arange(days)[:, None], 0.0, 1.0)
    return np.array(
        [amounts * alive[k] @ motion.exposures((k + 1) * day) @ root for k in range(days)]
    )


def _by_slot(
    holdings: list[Holding], clock: Calendar, by_hour: bool
) -> tuple[Shaped[np.ndarray, " slots"], Float[np.ndarray, "slots holdings"]]:
    """The month of each day or hour that any holding has, and each holding's delta in it."""
    keys, amounts, owners = [], [], []
    for number, (moments, of_index, _, deltas) in enumerate(holdings):
        keys.append(2 * moments.astype("datetime64[h]").astype(np.int64) + of_index)
        amounts.append(deltas)
        owners.append(np.full(len(deltas), number))
    slots, places = np.unique(np.concatenate(keys), return_inverse=True)
    table = np.zeros((len(slots), len(holdings)))
    np.add.at(table, (places, np.concatenate(owners)), np.concatenate(amounts))
    starts = (slots // 2).astype("datetime64[h]")
    days = np.where(
        by_hour & (slots % 2 == 0),
        delivery_days(starts, clock.day_start),
        starts.astype("datetime64[D]"),
    )
    months = zip(slots % 2, period_labels(days, "month"), strict=True)
    return np.array(["index " * int(of_index) + month for of_index, month in months]), table
