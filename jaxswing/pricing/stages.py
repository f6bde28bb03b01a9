"""A contract's cash terms and prices by stage, with the forwards that its index observes."""

import numpy as np

from jaxswing.checks import is_traced
from jaxswing.contracts.base import AbstractContract
from jaxswing.contracts.cash import Cash, Observed
from jaxswing.errors import InputError
from jaxswing.market.market import Market, Prices
from jaxswing.models.base import AbstractModel
from jaxswing.shapes import lengthened, namespace


def in_stages(
    contract: AbstractContract, model: AbstractModel | None, market: Market, prices: Prices
) -> tuple[Cash, Prices]:
    """`prices` are those of the contract's dates. A `model` checks what the index observes."""
    cash, schedule = contract.cash_terms, contract.schedule
    if schedule is None:
        return cash, prices
    dtype, observed = cash.times.dtype, None
    if (points := schedule.points) is not None:
        assert schedule.strikes is not None
        others = market.observed(points.field, points.times, contract.calendar)
        if model is not None and len(points.times) and not is_traced(others):
            lowest = np.argmin(np.asarray(others))
            try:
                model.check_forward(np.asarray(others)[lowest])
            except InputError as error:
                field = f"{points.field} for {contract.calendar.moment(points.times[lowest])}"
                raise InputError(str(error).replace("forward", field, 1)) from None
        xp, count = namespace(prices.forward, others), len(schedule.strikes.legs.group)
        forward = xp.concatenate([xp.asarray(x, dtype) for x in (prices.forward, others)])
        times = np.append(schedule.deliveries, points.times).astype(dtype)
        observed = Observed(*(lengthened(x[points.of_legs], count) for x in (times, forward)))
    decided = schedule.times.astype(dtype)
    cash = cash.redated(schedule.by_stage)._replace(
        last=np.array(len(decided) - 1, np.int32),
        observed=observed,
        nomination=decided,
        fixing=schedule.strikes,
    )
    return cash, prices._replace(forward=schedule.by_stage(prices.forward))
