"""One sweep of one contract, padded on the host to the shape of its group."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Shaped

from jaxswing.contracts.base import AbstractContract, Cash
from jaxswing.contracts.lattice import Lattice
from jaxswing.engine.rule import PeriodRule, Rule
from jaxswing.errors import InputError
from jaxswing.market.curve import ForwardCurve
from jaxswing.market.market import Market
from jaxswing.models.base import AbstractModel
from jaxswing.pricing.prepare import prepare
from jaxswing.trees.base import AbstractMethod

Deal = tuple[AbstractContract, AbstractModel, Market]


class Size(NamedTuple):
    """What padding can raise without changing a premium."""

    dates: int
    levels: tuple[int, ...]
    max_up: int
    max_down: int


class Job(NamedTuple):
    """A premium is the sum of its sweeps, so sweeps can go to any device in any order."""

    deal: int
    sweep: int
    model: AbstractModel
    method: AbstractMethod
    cash: Cash
    market: Market
    lattice: Lattice

    @property
    def size(self) -> Size:
        rule = self.lattice.rule
        return Size(len(self.cash.times), rule.shape, rule.max_up, rule.max_down)

    @property
    def tree(self) -> tuple[int, bytes]:
        """Under one method, this is equal for jobs that can share a tree."""
        return id(self.model), np.asarray(self.cash.times).tobytes()


def make_jobs(deals: list[Deal], names: list[str], method: AbstractMethod | None) -> list[Job]:
    """Check every deal before any is priced."""
    jobs = []
    for index, (contract, model, market) in enumerate(deals):
        try:
            layout, resolved = prepare(contract, model, market, method)
        except InputError as error:
            raise type(error)(f"{names[index]}: {error}") from None
        cash, market = jax.tree.map(np.asarray, (contract.cash, market))
        jobs += [
            Job(index, sweep, model, resolved, cash, market, layout.lattice)
            for sweep in range(len(layout.lattice.opening))
        ]
    return jobs


def padded(job: Job, size: Size) -> tuple[Cash, Market, Lattice]:
    """Spare dates repeat the last one and allow no move. Spare levels are never reached."""
    dates, cash, market, lattice = job.size.dates, job.cash, job.market, job.lattice

    def longer(values: Any, fill: Any = None) -> Shaped[Any, "... dates"]:
        values = np.broadcast_to(values, (dates,))
        spare = np.full(size.dates - dates, values[-1] if fill is None else fill, values.dtype)
        return np.concatenate([values, spare])

    def own(per_sweep: Any, fill: Any = None) -> Shaped[Any, "... dates"]:
        return longer(per_sweep[job.sweep], fill)[None]

    def wider(per_level: np.ndarray) -> np.ndarray:
        spare = np.zeros(size.levels[-1] - per_level.shape[1])
        return np.concatenate([per_level[job.sweep], spare])[None]

    rule, period = lattice.rule, lattice.rule.period
    if period is not None:
        period = PeriodRule(
            own(period.low), own(period.high), own(period.closes, False), own(period.shift)
        )
    rule = Rule(
        own(rule.up, 0), own(rule.down, 0), own(rule.low), own(rule.high), period, *size[1:]
    )
    lattice = Lattice(
        rule,
        wider(lattice.opening),
        wider(lattice.shortfall),
        wider(lattice.excess),
        longer(lattice.base * (job.sweep == 0), 0),
        longer(lattice.up_volume),
        longer(lattice.down_volume),
    )
    cash = Cash(
        longer(cash.times),
        longer(cash.payment),
        longer(cash.strike, np.mean(cash.strike)),  # take-or-pay refers to the mean strike
        cash.sign,
        longer(cash.up_cost),
        longer(cash.down_cost),
        cash.shortfall,
        cash.excess,
        cash.strike_share,
    )
    if not isinstance(market.forward, ForwardCurve):
        market = eqx.tree_at(lambda m: m.forward, market, longer(market.forward))
    return cash, market, lattice


def unpadded(gradient: np.ndarray, original: Any) -> np.ndarray:
    """A gradient in the shape of the input that `padded` lengthened."""
    if gradient.shape == np.shape(original):
        return gradient
    if not np.ndim(original):
        return gradient.sum()
    dates = len(original)
    # Spare entries were the mean of the strikes, or else have no effect.
    return gradient[:dates] + gradient[dates:].sum() / dates
