"""Sensitivities of the premium."""

from collections.abc import Hashable, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxswing.aliases import Buckets, Position
from jaxswing.checks import is_traced, on_device, require_kind
from jaxswing.contracts.base import AbstractContract
from jaxswing.contracts.lattice import Lattice
from jaxswing.errors import InputError
from jaxswing.market.curve import ForwardCurve
from jaxswing.market.market import Market
from jaxswing.methods.base import AbstractMethod
from jaxswing.models.base import AbstractModel
from jaxswing.models.gaussian import GaussianFactors
from jaxswing.positions import as_position
from jaxswing.pricing.cost import GREEKS
from jaxswing.pricing.discrete import Moved, Refused, discrete_inputs, name_of, refusal
from jaxswing.pricing.padding import padded_like
from jaxswing.pricing.price import premium_of
from jaxswing.pricing.problem import Problem, announce_task, make_problem, terms_for
from jaxswing.progress import reporting
from jaxswing.risk.buckets import curve_buckets
from jaxswing.risk.first_order import (
    FirstOrder,
    Gradient,
    PerDate,
    Scalar,
    gradient_of,
    in_own_shapes,
    without_discrete,
)
from jaxswing.risk.gamma import delta_change, gamma
from jaxswing.risk.hedge import Hedge, hedge
from jaxswing.risk.standard_errors import StandardErrors
from jaxswing.shapes import AnyArray, namespace

Figure = TypeVar("Figure")


class Greeks(eqx.Module):
    """The premium and its derivatives, each per 1.0 of the input: divide a vega by 100 for a point.

    First-order figures are ready. The gammas and `total_slopes` are computed when asked for.
    """

    first_order: FirstOrder
    inputs: tuple[AbstractContract, AbstractModel, Market, AbstractMethod] = eqx.field(repr=False)
    progress: bool | None = eqx.field(default=None, static=True, repr=False)
    batches: Gradient | None = eqx.field(default=None, repr=False)
    discrete: Moved | None = eqx.field(default=None, repr=False)

    @property
    def premium(self) -> Scalar:
        return self.first_order.premium

    @property
    def delta(self) -> PerDate:
        """Per unit of each date's forward price. It is a discounted volume."""
        return self.first_order.delta

    @property
    def strike(self) -> Float[Array, "..."]:
        """Per unit of the strike, or of a `Fixing`'s spread, in its own shape."""
        return jnp.asarray(self.first_order.strike)

    @property
    def rate(self) -> Scalar:
        """Per 1.0 added to every continuously compounded zero rate."""
        return self.first_order.rate

    @property
    def market(self) -> Market:
        """In the shape of the market: `.forward.quotes` per product, `.rate.rates` per pillar."""
        return self.first_order.market

    @property
    def model(self) -> PyTree:
        """In the shape of the model, such as `.intensity` for `Spikes`.

        By `LeastSquares`, the entry of a parameter that moves a discrete draw raises if it is used.
        """
        found = self._available("model", self.first_order.model)
        if self.discrete is None or is_traced(self.discrete):
            return found
        return jax.tree.map_with_path(
            lambda path, x, flag: Refused(name_of(path)) if flag else x, found, self.discrete.model
        )

    @property
    def theta(self) -> Scalar:
        """Per year that passes, with forwards and rates unchanged. Today's date stays today."""
        if self.discrete is not None and not is_traced(self.discrete) and self.discrete.times:
            raise refusal("theta")
        return self._available("theta", self.first_order.theta)

    @property
    def vega(self) -> Float[Array, " factors"]:
        """Per 1.0 of each σ."""
        return self._gaussian("vega").sigma

    @property
    def alpha(self) -> Float[Array, " factors"]:
        """Per 1.0 of each α."""
        return self._gaussian("alpha").alpha

    @property
    def correlation(self) -> Float[Array, "..."]:
        """Per 1.0 of the correlation. In a matrix, [i, j] is for moving both ρᵢⱼ and ρⱼᵢ."""
        gradient = self._gaussian("correlation").correlation
        if gradient.ndim < 2:
            return gradient
        matrix = namespace(gradient).asarray(gradient)
        return on_device((matrix + matrix.T) * (1 - np.eye(len(matrix), dtype=matrix.dtype)))

    @property
    @reporting
    def gamma(self) -> Scalar:
        """The second derivative for the same shift of every forward."""
        return on_device(gamma(self._problem_for("gamma", 1), self.inputs[0], self.premium))

    @property
    def standard_errors(self) -> StandardErrors:
        """By `LeastSquares`, the standard errors of the first-order figures, by their names."""
        if self.batches is None:
            raise InputError("standard_errors: only LeastSquares has them; see js.value for a tree")
        contract, _, market, _ = self.inputs
        problem, batches = make_problem(*self.inputs), self.batches

        def one(batch: int) -> Greeks:
            found = jax.tree.map(lambda x: x[batch], batches)
            first_order = in_own_shapes(found, problem, contract, market)
            return Greeks(first_order, self.inputs, discrete=self.discrete)

        return StandardErrors([one(batch) for batch in range(len(batches[0]))])

    def bucket_delta(self, by: Buckets = "month") -> dict[Hashable, float]:
        """Deltas summed by "week", "month", "quarter", "season", "year" or one label per date.

        They include those of the spot prices that a `Fixing` observes on other dates.
        """
        return self._summed(by, "forward")

    def index_delta(self, by: str = "month") -> dict[Hashable, float]:
        """The same for the second commodity that a `Fixing` observes, by the period observed."""
        require_kind("by", by, str, "a period such as 'month'")
        return self._summed(by, "index")

    def product_delta(self, curve: str = "forward") -> dict[str, float]:
        """The deltas by quoted product of the market's "forward" curve, or of its "index"."""
        if curve not in ("forward", "index"):
            raise InputError(f"curve: expected 'forward' or 'index', got {curve!r:.80}")
        if not isinstance(found := getattr(self.market, curve), ForwardCurve):
            which = " as its index" * (curve == "index")
            raise InputError(f"by: deltas by product need a market with a ForwardCurve{which}")
        return dict(zip(found.products, np.asarray(found.quotes).tolist(), strict=True))

    def hedge(
        self,
        products: Sequence[str],
        *,
        position: Position = "long",
        index_products: Sequence[str] = (),
        days: int = 1,
    ) -> Hedge:
        """The volumes of these products that leave the least variance under the model.

        Args:
            products: names such as "Nov-26", "Q1-27" and "Sum 27". They may overlap.
            index_products: the same for the second commodity that a `Fixing` observes.
            days: the horizon of the variance, up to 31.
        """
        return hedge([(as_position("position", position), self)], products, index_products, days)

    def _summed(self, by: Buckets, field: str) -> dict[Hashable, float]:
        others = self.first_order.observed
        delta = np.append(self.delta, () if others is None else others)
        groups = curve_buckets(self.inputs[0], by, field)
        return {label: float(delta @ on) for label, on in groups.items()}

    @reporting
    def bucket_gamma(self, by: Buckets = "month") -> dict[Hashable, dict[Hashable, float]]:
        """[a][b] is the change of bucket b's delta per unit shift of bucket a's forwards."""
        contract = self.inputs[0]
        groups = curve_buckets(contract, by, "forward")
        problem = self._problem_for("the gammas", len(groups))
        changes = {a: np.asarray(delta_change(problem, contract, on)) for a, on in groups.items()}
        return {a: {b: float(changes[a] @ on) for b, on in groups.items()} for a in groups}

    @property
    def total_slopes(self) -> tuple[Scalar, Scalar]:
        """Per unit of volume added to the total minimum, and to the total maximum.

        On an edge of the paper's triangles, each is the slope on the side that loosens its bound.
        """
        moves, problem = (
            self.inputs[0].moved_totals(),
            make_problem(*self.inputs, terms=self.inputs[0].stage_terms).on_grid(),
        )

        def premium(lattice: Lattice | None) -> AnyArray:
            found = self.premium
            if lattice is None and self.batches is not None:
                found = premium_of(problem)
            elif lattice is not None:
                found = premium_of(problem._replace(lattice=padded_like(lattice, problem.lattice)))
            return namespace(found).asarray(found)

        def slope(step: float, before: Lattice | None, after: Lattice) -> Scalar:
            return on_device((premium(after) - premium(before)) / step)

        minimum, maximum = (on_device(0.0) if moved is None else slope(*moved) for moved in moves)
        return minimum, maximum

    def _problem_for(self, name: str, directions: int) -> Problem:
        task = GREEKS._replace(name=name, prices=2 * directions * GREEKS.prices)
        problem = make_problem(*self.inputs, task=task)
        announce_task(task, problem, self.inputs[0].stage_terms, self.progress)
        return problem

    def _available(self, name: str, figure: Figure | None) -> Figure:
        if figure is None:
            _, model, _, method = self.inputs
            raise InputError(f"{name}: not available, because {method.derivative_obstacle(model)}")
        return figure

    def _gaussian(self, name: str) -> GaussianFactors:
        model = self._available(name, self.first_order.model)
        while hasattr(model, "model"):
            model = model.model
        if not isinstance(model, GaussianFactors):
            raise InputError(
                f"{name}: a {type(model).__name__} has no Gaussian factors; see .model"
            )
        return model


@reporting
def greeks(
    contract: AbstractContract,
    model: AbstractModel,
    market: Market,
    *,
    method: AbstractMethod | None = None,
    progress: bool | None = None,
) -> Greeks:
    """The premium and all its first-order sensitivities, from one reverse pass."""
    problem = make_problem(contract, model, market, method, task=GREEKS)
    announce_task(GREEKS, problem, terms_for(contract, model, method), progress)
    return greeks_of(problem, contract, model, market, progress)


def greeks_of(
    problem: Problem,
    contract: AbstractContract,
    model: AbstractModel,
    market: Market,
    progress: bool | None = None,
) -> Greeks:
    flags = discrete_inputs(problem)
    for name in ("forward", "strike") if flags is not None and not is_traced(flags) else ():
        if getattr(flags, name):
            raise refusal(name)
    mean, batches = gradient_of(problem)
    found = in_own_shapes(without_discrete(mean, flags), problem, contract, market)
    inputs = contract, model, market, problem.method
    return Greeks(found, inputs, progress, without_discrete(batches, flags), flags)
