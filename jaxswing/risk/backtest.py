"""The policy and its delta hedge, run over a real history one day at a time."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, PyTree, Shaped

from jaxswing.aliases import Holidays, PriceHistory
from jaxswing.checks import is_traced, require_kind
from jaxswing.contracts.base import AbstractContract
from jaxswing.errors import InputError
from jaxswing.market.calendar import delivery_days, period_labels
from jaxswing.market.market import Market
from jaxswing.market.timeline import SECOND
from jaxswing.methods.base import AbstractMethod
from jaxswing.models.base import AbstractModel
from jaxswing.pricing import cost
from jaxswing.pricing.price import premium_of
from jaxswing.pricing.problem import Problem, announce_task, make_problem, terms_for
from jaxswing.progress import reporting, track
from jaxswing.risk.daily import daily_settings
from jaxswing.risk.deliveries import Deliveries, PerDelivery, require_curves
from jaxswing.risk.midway import Progress, later, worth_and_slopes
from jaxswing.risk.past_market import Curves
from jaxswing.risk.replay import Replay
from jaxswing.risk.solution import held_problem, strategy_of
from jaxswing.threads import in_threads

PerDay = Float[np.ndarray, " days"]


@dataclasses.dataclass(frozen=True, eq=False)
class Backtest:
    """The holder's results. Every amount is discounted to the valuation date."""

    premium: float  # on the valuation date
    days: Shaped[np.ndarray, " days"] = dataclasses.field(repr=False)
    spots: PerDay = dataclasses.field(repr=False)  # the mean over the day's deliveries, or NaN
    volumes: PerDay = dataclasses.field(repr=False)  # delivered
    cash_flows: PerDay = dataclasses.field(repr=False)  # of those deliveries
    values: PerDay = dataclasses.field(repr=False)  # of what remains after them
    hedge_gains: PerDay = dataclasses.field(repr=False)  # of the forwards held since the day before
    deltas: dict[str, PerDay] = dataclasses.field(repr=False)  # the forwards held short overnight

    @property
    def cash(self) -> float:
        return float(self.cash_flows.sum())

    @property
    def hedge(self) -> float:
        return float(self.hedge_gains.sum())

    @property
    def error(self) -> float:
        """What a holder who paid the premium and hedged has gained."""
        return self.cash + self.hedge - self.premium

    @property
    def errors(self) -> PerDay:
        """The same up to each day, with what remains at its value."""
        return np.cumsum(self.cash_flows + self.hedge_gains) + self.values - self.premium

    def __str__(self) -> str:
        names = "cash", "hedge", "premium", "error"
        return "\n".join(f"{name:<9}{getattr(self, name):>z18,.2f}" for name in names)


class Close(NamedTuple):
    """The end of a day."""

    time: float
    prices: PerDelivery  # those of past deliveries are the spot prices
    problem: Problem
    progress: Progress
    fixed: Float[np.ndarray, " dates"]  # the share of each date's own index that is past


@reporting
def backtest(
    contract: AbstractContract,
    model: AbstractModel,
    market: Market,
    history: PriceHistory,
    *,
    curves: Curves | None = None,
    index: PriceHistory | None = None,
    holidays: Holidays = (),
    by: str = "month",
    method: AbstractMethod | None = None,
    progress: bool | None = None,
) -> Backtest:
    """Solve the contract again on each day of a history, follow the policy, and sell its deltas.

    Each day sees the prices up to its own. The model and the rates stay as they are.

    Args:
        history: the spot prices, from the contract's first date or earlier, to its last.
        curves: forward curves of later days. Without one, the model moves the last curve as the
            spot prices since then suggest.
        index: the spot prices of the second commodity, if the model has one.
        holidays: days on which the market was closed. Like a weekend, each has the price before.
        by: the forwards to hedge with: "day", "week", "month", "quarter", "season" or "year". One
            that is under way trades for its remaining dates.
        method: for the premium, and for every day. By default the days have a smaller one.
    """
    if is_traced((contract, model, market)):
        raise InputError("backtest: works on plain numbers, not inside jit, vmap or grad")
    first = make_problem(contract, model, market, method)
    require_curves("backtest", model)
    require_kind("by", by, str, "a period such as 'month'")
    if contract.dates is None:
        raise InputError("contract: a backtest needs dates, and these are times in years")
    terms = terms_for(contract, model, method)
    if method is None:
        contract, method, terms = daily_settings(contract, model, market, first)
    problem = held_problem(contract, model, market, method, terms)
    deliveries = Deliveries.of(contract, model)
    replay = Replay(
        deliveries, deliveries.prices(problem), model, market, history, curves, index, holidays
    )
    days = delivery_days(contract.calendar.dates_at(deliveries.times), contract.day_start)
    kinds = zip(deliveries.of_index, period_labels(days, by), strict=True)
    labels = np.array(["index " * bool(of_index) + label for of_index, label in kinds])

    # A day solves the dates that remain twice, and once with a gradient.
    task = cost.Task("the backtest", len(replay.days) * cost.POLICY.prices / 2, gradient=True)
    if (seconds := problem.work.seconds(task)) > cost.most_seconds():
        raise cost.too_long(
            "method", f"a backtest of {len(replay.days):,} days", seconds, "use a smaller one"
        )
    announce_task(task, problem, terms, progress)
    start = Progress.at_start(problem.cash, problem.lattice)
    # The three programs compile side by side. The premium can take longest, so it starts first.
    tasks: list[Callable[[], PyTree]] = [
        functools.partial(premium_of, first),
        lambda: worth_and_slopes(
            later(deliveries.priced(problem, replay.prices), 0.0, start), start
        ),
        lambda: list(_decisions(problem, deliveries, replay, start)),
    ]
    premium, _, closes = in_threads(operator.call, tasks, problem.threads)
    marked = in_threads(functools.partial(_marked, deliveries), closes, problem.threads)
    totals, paid, deltas = map(
        np.array, zip(*(next(marked) for _ in track(closes, "hedging", show=progress)), strict=True)
    )
    return _accounts(float(premium), replay.days, deliveries, labels, closes, totals, paid, deltas)


def _decisions(
    problem: Problem, deliveries: Deliveries, replay: Replay, progress: Progress
) -> Iterator[Close]:
    contract = deliveries.contract
    schedule, dates = contract.schedule, np.arange(contract.terms.dates)
    times = deliveries.times[dates] if schedule is None else schedule.times
    source = dates if schedule is None else schedule.source

    def now() -> Problem:
        moved = deliveries.priced(problem, replay.prices)
        if (more := replay.fixed_already()[0]).any():
            strike = moved.cash.strike + moved.cash.slope * deliveries.by_stage(problem, more)
            moved = moved._replace(cash=moved.cash._replace(strike=strike))
        return later(moved, replay.now, progress)

    for moments in replay.moments:
        strategy = None
        for moment in moments:
            replay.advance(moment)
            while progress.stages < len(times) and times[progress.stages] <= moment + SECOND:
                strategy = strategy or strategy_of(now())
                progress = progress.after(strategy, replay.prices[source[progress.stages]])
        yield Close(replay.now, replay.prices, now(), progress, replay.fixed_already()[1])


def _marked(deliveries: Deliveries, close: Close) -> tuple[float, PerDelivery, PerDelivery]:
    """The worth of the whole contract, each date's cash, and the deltas of later deliveries."""
    contract, (found, paid) = deliveries.contract, worth_and_slopes(close.problem, close.progress)
    deltas, stages = deliveries.deltas(found), contract.stages
    if close.fixed.any():
        # What an index has observed no longer moves with the forwards that it was read from.
        assert contract.schedule is not None and contract.schedule.fixings is not None
        group = np.unique(contract.schedule.fixings, return_inverse=True)[1]
        by_index = (found[1][1].strike * close.problem.cash.slope)[stages]
        deltas[: len(stages)] -= (
            close.fixed * (np.bincount(group, by_index) / np.bincount(group))[group]
        )
    return float(found[0]), paid[stages], deltas * (deliveries.times > close.time + SECOND)


def _accounts(
    premium: float,
    days: Shaped[np.ndarray, " days"],
    deliveries: Deliveries,
    labels: Shaped[np.ndarray, " deliveries"],
    closes: list[Close],
    totals: PerDay,
    paid: Float[np.ndarray, "days dates"],
    deltas: Float[np.ndarray, "days deliveries"],
) -> Backtest:
    contract, last = deliveries.contract, closes[-1]
    times, prices = (np.array([close[k] for close in closes]) for k in (0, 1))
    dates, is_ahead = contract.terms.dates, deliveries.times > times[:, None] + SECOND
    day: Int[np.ndarray, " dates"] = is_ahead[:, :dates].sum(axis=0)
    assert last.problem.lattice.holder is not None
    volumes = last.problem.lattice.holder.dynamics.volume(last.progress.quantities.moves)

    def by_day(amounts: PerDelivery) -> PerDay:
        return np.bincount(day, amounts, len(days))

    held, gains, moves = {}, np.zeros(len(days)), np.diff(prices, axis=0)
    for label in dict.fromkeys(labels.tolist()):
        is_open = is_ahead[:-1] & (labels == label)
        held[label] = deltas @ (labels == label)
        gains[1:] -= held[label][:-1] * (moves * is_open).sum(1) / is_open.sum(1).clip(1)
    counts, cash = by_day(np.ones(dates)), by_day(paid[-1])
    spots = np.where(counts > 0, by_day(last.prices[:dates]) / counts.clip(1), np.nan)
    values = totals - (paid * ~is_ahead[:, :dates]).sum(axis=1)
    values[-1] = 0.0
    return Backtest(
        premium, days, spots, by_day(volumes[contract.stages]), cash, values, gains, held
    )
