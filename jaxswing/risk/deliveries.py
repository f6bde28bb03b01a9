"""Every forward price that a premium depends on, in one list, and how the model moves them."""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxswing.contracts.base import AbstractContract
from jaxswing.errors import InputError
from jaxswing.models.base import AbstractFactorModel, AbstractModel
from jaxswing.models.indexed import has_index
from jaxswing.pricing.padding import padded_model
from jaxswing.pricing.problem import Problem
from jaxswing.risk.first_order import Gradient, by_point
from jaxswing.shapes import lengthened, padded_dates

PerDelivery = Float[np.ndarray, " deliveries"]


class Deliveries(NamedTuple):
    """The contract's dates, and then the schedule's `points`.

    If the strike is itself a second commodity, its dates stand in the place of the points.
    """

    contract: AbstractContract
    times: PerDelivery
    of_index: Bool[np.ndarray, " deliveries"]  # whether the price is the second commodity's

    @staticmethod
    def of(contract: AbstractContract, model: AbstractModel) -> "Deliveries":
        times = contract.calendar.host_times(contract.times)
        others, of_index = times[:0], True
        if (points := contract.observed_points) is not None:
            others, of_index = points.times, points.field == "index"
        elif has_index(model) and (contract.schedule is None or contract.schedule.index is None):
            others = times
        kinds = np.repeat([False, of_index], [len(times), len(others)])
        return Deliveries(contract, np.append(times, others), kinds)

    @property
    def has_strikes(self) -> bool:
        return self.contract.observed_points is None and bool(self.of_index.any())

    def prices(self, problem: Problem) -> PerDelivery:
        stages, found = self.contract.stages, np.zeros(len(self.times))
        if (points := self.contract.observed_points) is not None:
            assert problem.cash.observed is not None
            found[points.of_legs] = np.asarray(problem.cash.observed.forward)[: len(points.of_legs)]
        elif self.has_strikes:
            strike = np.broadcast_to(problem.cash.strike, problem.cash.times.shape)
            found[len(stages) :] = strike[stages]
        found[: len(stages)] = np.asarray(problem.prices.forward)[stages]
        return found

    def priced(self, problem: Problem, prices: PerDelivery) -> Problem:
        """The problem with these prices in the place of its own."""
        cash, (own, others) = problem.cash, np.split(prices, [self.contract.terms.dates])
        if (points := self.contract.observed_points) is not None:
            assert cash.observed is not None
            legs = lengthened(prices[points.of_legs], len(cash.observed.forward))
            cash = cash._replace(
                observed=cash.observed._replace(forward=legs.astype(cash.times.dtype))
            )
        elif self.has_strikes:
            cash = cash._replace(strike=self.by_stage(problem, others))
        return problem._replace(
            cash=cash, prices=problem.prices._replace(forward=self.by_stage(problem, own))
        )

    def by_stage(self, problem: Problem, values: Float[np.ndarray, " dates"]) -> PerDelivery:
        schedule, times = self.contract.schedule, problem.cash.times
        values = values if schedule is None else schedule.by_stage(values)
        return lengthened(values, len(times)).astype(times.dtype)

    def deltas(self, found: Gradient) -> PerDelivery:
        deltas, strikes = by_point(found, self.contract), np.asarray(found[1][1].strike)
        return np.append(deltas, strikes[self.contract.stages] if self.has_strikes else ())


class Motion(NamedTuple):
    """How the logs of some forward prices, each plus the shift, move with the model's state."""

    times: PerDelivery
    loadings: Float[np.ndarray, "deliveries dim"]  # at delivery
    speeds: Float[np.ndarray, " dim"]
    noise: Float[np.ndarray, "dim dim"]
    shift: float

    @staticmethod
    def of(
        model: AbstractModel, times: PerDelivery, of_index: Bool[np.ndarray, " deliveries"]
    ) -> "Motion":
        model = require_curves("model", model)
        padded = lengthened(times, padded_dates(len(times))).astype(model.shift.dtype)
        both, speeds, noise = (np.asarray(x, float) for x in _motion(padded_model(model), padded))
        loadings = both[np.arange(len(times)), of_index.astype(int)]
        return Motion(times, loadings, speeds, noise, float(model.shift))

    def exposures(self, now: float) -> Float[np.ndarray, "deliveries dim"]:
        """The weight of the state at a time in each log price. A past delivery has its last."""
        return self.loadings * np.exp(-np.outer(np.maximum(self.times - now, 0.0), self.speeds))

    def covariance(self, span: float) -> Float[np.ndarray, "dim dim"]:
        """That of the noise which a span of time adds to the state."""
        fading = np.maximum(np.add.outer(self.speeds, self.speeds), 1e-12)
        return self.noise * -np.expm1(-fading * span) / fading


@eqx.filter_jit
def _motion(model: AbstractFactorModel, times: Array) -> tuple[Array, ...]:
    return jax.vmap(model.exposures)(times, times), *model.motion


def require_curves(field: str, model: AbstractModel) -> AbstractFactorModel:
    if not isinstance(model, AbstractFactorModel):
        raise InputError(
            f"{field}: needs a factor model, which says how forward curves move, and the model is "
            f"{type(model).__name__}"
        )
    return model
