"""The volumes that a holder has to decide today, and the prices at which they would change."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from jaxswing.contracts.base import AbstractContract
from jaxswing.engine.dynamics import State
from jaxswing.market.calendar import delivery_days
from jaxswing.market.timeline import SECOND
from jaxswing.models.base import AbstractFactorModel
from jaxswing.pricing.strategy import AbstractStrategy
from jaxswing.risk.midway import Progress, Stage, no_memory, usual_price
from jaxswing.risk.triggers import trigger_on
from jaxswing.shapes import AnyArray


class Nomination(NamedTuple):
    """One delivery's best volume, if the earlier ones are followed and prices stay on the curve.

    The triggers are as in `Policy.trigger_prices`, and NaN where there is none.
    """

    date: str
    volume: float
    price: float  # at which the volume is best
    trigger: float
    withdraw_trigger: float  # of a two-way contract


def due_today(contract: AbstractContract) -> Int[np.ndarray, " count"]:
    """The dates whose volumes are decided on the day of valuation."""
    calendar, times = contract.calendar, contract.nomination
    times = calendar.host_times(contract.times) if times is None else times
    is_today = times < 1 / 365 - SECOND
    if calendar.is_intraday and contract.nomination is None:
        # The small hours belong to the gas day before, and a bare date stands for its whole day.
        assert calendar.days is not None and calendar.valuation_date is not None
        is_today = calendar.days <= delivery_days(
            np.asarray(calendar.valuation_date), calendar.day_start
        )
    elif calendar.valuation_date is not None:
        days = calendar.dates_at(times).astype("datetime64[D]")
        is_today = days == calendar.valuation_date.astype("datetime64[D]")
    return np.flatnonzero(is_today & (times >= -SECOND))


def nominations(contract: AbstractContract, strategy: AbstractStrategy) -> list[Nomination]:
    dates, found = due_today(contract), []
    progress = Progress.at_start(strategy.cash, strategy.lattice)
    has_price = isinstance(strategy.model, AbstractFactorModel) or strategy.likely is not None
    tolerance = np.array(1e-11 * contract.turnover)
    for date, stage in zip(dates.tolist(), contract.stages[dates].tolist(), strict=True):
        while progress.stages < stage:
            progress = progress.after(strategy)
        triggers = [np.nan, np.nan]
        for way in range((1 + contract.two_way) * has_price):
            terms = np.asarray(stage, np.int32), progress.state, tolerance, 1 - 2 * way
            triggers[way] = float(_trigger(strategy, *terms))
        progress = progress.after(strategy)
        volume = strategy.holder.dynamics.volume(progress.quantities.moves)[stage]
        price = usual_price(strategy, stage)
        found.append(
            Nomination(contract.calendar.name(date), float(volume) + 0.0, price, *triggers)
        )
    return found


@eqx.filter_jit
def _trigger(
    strategy: AbstractStrategy, stage: Stage, state: State, tolerance: AnyArray, direction: int
) -> Float[Array, ""]:
    later, memory = strategy.values.at(stage), no_memory(strategy, state[0])
    return trigger_on(strategy, stage, later, state, memory, tolerance, direction)[0]
