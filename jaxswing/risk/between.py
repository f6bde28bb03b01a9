"""What lies between two valuations of one deal: the time, and the dates that were delivered."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxswing.aliases import Numbers, PriceHistory
from jaxswing.checks import host_floats
from jaxswing.contracts.base import AbstractContract, Gone, other_deal
from jaxswing.errors import InputError
from jaxswing.market.timeline import SECOND
from jaxswing.models.base import AbstractModel
from jaxswing.pricing.problem import Problem
from jaxswing.risk.deliveries import Deliveries, PerDelivery
from jaxswing.risk.midway import Progress, later, stage_cash, worth
from jaxswing.risk.past_market import Series
from jaxswing.risk.solution import strategy_of


def elapsed_between(
    earlier: AbstractContract, remaining: AbstractContract, model: AbstractModel
) -> float:
    """The years between them. Raises unless the second is what remains of the first."""
    if type(earlier) is not type(remaining) or (earlier.dates is None) != (remaining.dates is None):
        raise other_deal("its kind")
    times, left = (x.calendar.host_times(x.times) for x in (earlier, remaining))
    elapsed = float(times[-1] - left[-1])
    if earlier.valuation_date is not None and remaining.valuation_date is not None:
        elapsed = float(earlier.calendar.years_to("after", remaining.valuation_date)[0])
    if elapsed < -SECOND:
        when = (
            ""
            if earlier.dates is None
            else f", {remaining.valuation_date} and not {earlier.valuation_date} or later"
        )
        raise InputError(
            f"after: it has the earlier valuation date{when}; give the earlier day first"
        )
    past, slack = len(times) - len(left), earlier.calendar.rounding(times[-1])
    is_tail = past >= 0 and np.abs(times[past:] - elapsed - left).max() <= slack
    if not is_tail or (
        past and times[past - 1] > elapsed + (1 / 365) * earlier.calendar.is_intraday + slack
    ):
        raise other_deal("its dates")
    moves_strike = Deliveries.of(earlier, model).has_strikes  # it is then a forward curve
    # What is nominated has become a term of its own.
    first = 0 if remaining.schedule is None else remaining.schedule.committed
    before, after = earlier.lasting_terms(past + first), remaining.lasting_terms(first)
    for name in before.keys() - ({"strike"} if moves_strike else set()):
        one, other = np.asarray(before[name], float), np.asarray(after[name], float)
        if one.shape != other.shape or not np.allclose(one, other, rtol=1e-6, atol=slack):
            raise other_deal(name)
    return max(elapsed, 0.0)


class Passed(NamedTuple):
    """Amounts are discounted to the earlier day."""

    cash: float  # of the dates that have passed, at the earlier day's prices
    surprise: float  # what their spot prices have added to that
    best: float | None  # the worth of the whole, had the policy been followed; None if it was


def delivered(
    problem: Problem,
    deliveries: Deliveries,
    remaining: AbstractContract,
    elapsed: float,
    taken: Numbers | None,
    history: PriceHistory | None,
) -> Passed:
    """`problem` is the earlier day's, padded and with a holder."""
    contract = deliveries.contract
    past = contract.terms.dates - remaining.terms.dates
    decided = past + (0 if remaining.schedule is None else remaining.schedule.committed)
    given = None if taken is None else np.atleast_1d(host_floats("taken", taken))
    if given is not None and given.shape != (past,):
        raise InputError(
            f"taken: expected one for each date that has passed ({past}), got {given.size}"
        )
    progress, stages = Progress.at_start(problem.cash, problem.lattice), contract.stages
    if decided:
        strategy = strategy_of(problem)
        while progress.stages <= stages[decided - 1]:
            progress = progress.after(strategy)
    prices = spot = deliveries.prices(problem)
    if history is not None and past:
        spot = _with_spot(deliveries, prices, past, Series("history", history, ()))
    net = spot[:past] - np.asarray(problem.cash.strike)[stages[:past]]
    usual = progress.quantities.on(stages[:past])
    actual = contract.delivered(remaining, Gone(given, usual, not past or bool(np.ptp(net) == 0)))

    def by_stage(amounts: Float[np.ndarray, " past"]) -> Float[np.ndarray, " stages"]:
        return np.bincount(stages[:past], amounts, len(problem.cash.times)).astype(
            problem.cash.times.dtype
        )

    marked, paid = (
        float(stage_cash(deliveries.priced(problem, x), jax.tree.map(by_stage, actual)).sum())
        for x in (prices, spot)
    )
    assert problem.lattice.holder is not None
    planned = problem.lattice.holder.dynamics.volume(progress.quantities.moves)[
        stages[past:decided]
    ]
    done = [*jax.tree.leaves(actual), remaining.volume_range[0][: decided - past]]
    pairs = zip(done, [*jax.tree.leaves(usual), planned], strict=True)
    is_best = all(np.allclose(*pair, rtol=0, atol=1e-6 * contract.turnover) for pair in pairs)
    best = None if is_best else worth(later(problem, elapsed, progress), progress)
    return Passed(marked, paid - marked, best)


def _with_spot(
    deliveries: Deliveries, prices: PerDelivery, past: int, series: Series
) -> PerDelivery:
    dates = deliveries.contract.dates
    if dates is None or series.is_daily == deliveries.contract.calendar.is_intraday:
        raise InputError("history: it needs a price for each of the contract's own days or hours")
    return np.append(series.on(dates[:past]), prices[past:])
