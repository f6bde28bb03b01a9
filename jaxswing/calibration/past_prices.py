"""What a history of spot prices says of a model's parameters, in a fit to quotes."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxswing.aliases import PriceHistory
from jaxswing.calibration import kalman
from jaxswing.calibration.kalman import Design, Series
from jaxswing.calibration.least_squares import Coordinates, Linearised
from jaxswing.calibration.parameters import Parameters, Point
from jaxswing.calibration.seasons import observations
from jaxswing.errors import InputError
from jaxswing.market.calendar import is_dated, year_fractions
from jaxswing.market.history import read_prices
from jaxswing.models.base import AbstractFactorModel
from jaxswing.models.gaussian import GaussianFactors, gaussian_part
from jaxswing.models.indexed import IndexedStrike

HARMONICS = 2
# The factors are taken to have run for this many years before the first price.
AGE = 10.0


class PastPrices(NamedTuple):
    """The log price is a seasonal level plus the model's factors, with their own weights.

    The level's coefficients are factors that never move, so they are no parameters of the fit.
    """

    logs: Series
    times: Series  # from the valuation date
    gaps: Series
    design: Design

    @staticmethod
    def of(
        history: PriceHistory, parameters: Parameters, today: np.datetime64 | None
    ) -> "PastPrices":
        model, gaussian = parameters.template, gaussian_part(parameters.template)
        if gaussian is None or not isinstance(model, GaussianFactors | IndexedStrike):
            raise InputError(
                f"history: its likelihood is known for Gaussian factors, not {type(model).__name__}"
            )
        if "shift" in parameters.names:
            raise InputError("fit: shift cannot be fitted with a history; leave it out")
        dates, prices = read_prices("history", history)
        try:
            span = np.ptp(year_fractions(dates, dates[0]) if is_dated(dates) else dates)
            harmonics = HARMONICS if span >= 1 else 0
            seasons, years, logs = observations(dates, prices, float(model.shift), harmonics, False)
        except InputError as error:
            raise type(error)(f"history: {error}") from None
        times = (
            year_fractions(dates, dates[-1] if today is None else today)
            if is_dated(dates)
            else dates
        )
        if times[-1] > 1 / 365:
            raise InputError(
                f"history: it runs to {dates[-1]}, past the valuation date; cut it there"
                + " (times in years count from valuation, so they are negative)"
                * (not is_dated(dates))
            )
        if (scale := gaussian.delivery_scale) is not None:
            if is_dated(dates) and today is None:
                raise InputError(
                    "history: its dates have no place in the model's seasons, because no curve or "
                    "quote has a valuation_date"
                )
            if not scale.yearly and times[0] < float(scale.times[0]):
                raise InputError(
                    "history: it starts before the model's delivery_scale does; give the scale "
                    "earlier times, or yearly=True"
                )
        series = logs - logs.mean(), times, np.diff(years, prepend=years[0]), seasons.terms(years)
        return PastPrices(*(jnp.asarray(np.asarray(x, jnp.result_type(float))) for x in series))

    def linearised(self, parameters: Parameters, point: Coordinates) -> Linearised:
        """Minus the log likelihood, as for `kalman.scores`."""
        return kalman.on_host(_scores(self, parameters, jnp.asarray(point, self.logs.dtype)))

    def surprises(self, model: AbstractFactorModel) -> tuple[Series, Series]:
        diffusion, terms = model.diffusion, self.design.shape[1]
        still = [(0, 0), (0, terms), (0, terms)]
        steps = kalman.Steps(
            jnp.hstack([jax.vmap(diffusion.decay)(self.gaps), jnp.ones_like(self.design)]),
            jnp.pad(jax.vmap(diffusion.covariance)(self.gaps), still),
            jnp.hstack([jax.vmap(model.loadings)(self.times)[:, 0], self.design]),
        )
        aged = diffusion.covariance(jnp.full_like(self.gaps[0], AGE))
        first = jax.scipy.linalg.block_diag(aged, jnp.eye(terms, dtype=aged.dtype))
        return kalman.filtered(self.logs, steps, first)


@eqx.filter_jit
def _scores(past: PastPrices, parameters: Parameters, point: Point) -> kalman.Scores:
    def surprises(point: Point) -> tuple[Series, Series]:
        model = parameters.model(point)
        assert isinstance(model, AbstractFactorModel)
        return past.surprises(model)

    return kalman.scores(surprises, point, past.logs)
