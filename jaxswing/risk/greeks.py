"""Sensitivities of the premium."""

import dataclasses
from collections.abc import Hashable
from typing import TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxswing.aliases import Buckets
from jaxswing.checks import on_device, require_kind
from jaxswing.contracts.base import AbstractContract
from jaxswing.contracts.grain import Grain
from jaxswing.contracts.layout import lay_out
from jaxswing.contracts.swing import Swing
from jaxswing.contracts.tiled_lattice import tiled_layout
from jaxswing.errors import InputError
from jaxswing.market.market import Market
from jaxswing.models.base import AbstractModel
from jaxswing.models.gaussian import GaussianFactors
from jaxswing.pricing.cost import GREEKS
from jaxswing.pricing.padding import padded_like
from jaxswing.pricing.price import premium_of
from jaxswing.pricing.problem import Problem, announce_task, pose, summed
from jaxswing.progress import reporting
from jaxswing.risk.buckets import buckets
from jaxswing.risk.first_order import FirstOrder, PerDate, Scalar, compiled_gradient, in_own_shapes
from jaxswing.risk.gamma import delta_change, gamma
from jaxswing.shapes import namespace
from jaxswing.trees.base import AbstractMethod

Figure = TypeVar("Figure")


class Greeks(eqx.Module):
    """The premium and its derivatives, each per 1.0 of the input: divide a vega by 100 for a point.

    First-order figures are ready. The gammas and `total_slopes` are computed when asked for.
    """

    first_order: FirstOrder
    inputs: tuple[AbstractContract, AbstractModel, Market, AbstractMethod] = eqx.field(repr=False)
    progress: bool | None = eqx.field(default=None, static=True, repr=False)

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
        """In the shape of the model, such as `.intensity` for `Spikes`."""
        return self._available("model", self.first_order.model)

    @property
    def theta(self) -> Scalar:
        """Per year that passes, with forwards and rates unchanged. Today's date stays today."""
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
        return on_device(gamma(self._posed_for("gamma", 1), self.inputs[0], self.premium))

    def bucket_delta(self, by: Buckets = "month") -> dict[Hashable, float]:
        """Deltas summed by "week", "month", "quarter", "season", "year" or one label per date."""
        delta = np.asarray(self.delta)
        return {label: float(delta @ on) for label, on in buckets(self.inputs[0], by).items()}

    @reporting
    def bucket_gamma(self, by: Buckets = "month") -> dict[Hashable, dict[Hashable, float]]:
        """[a][b] is the change of bucket b's delta per unit shift of bucket a's forwards."""
        contract = self.inputs[0]
        groups = buckets(contract, by)
        problem = self._posed_for("the gammas", len(groups))
        changes = {a: np.asarray(delta_change(problem, contract, on)) for a, on in groups.items()}
        return {a: {b: float(changes[a] @ on) for b, on in groups.items()} for a in groups}

    @property
    def total_slopes(self) -> tuple[Scalar, Scalar]:
        """Per unit of volume added to the total minimum, and to the total maximum.

        On an edge of the paper's triangles, each is the slope on the side that loosens its bound.
        """
        contract, model, market, method = self.inputs
        require_kind("total_slopes", contract, Swing, "a Swing")
        assert isinstance(contract, Swing)
        volumes, layout = contract.step_volumes, lay_out(contract.step_volumes)
        levels = (np.array(contract.total) - layout.lattice.base.sum()) / abs(layout.unit)
        slopes = []
        for side, outwards in enumerate((-1, 1)):
            if not np.isfinite(levels[side]):
                slopes.append(on_device(0.0))
                continue
            # The premium is affine as far as the next edge, so a difference is exact.
            edges = np.append(levels[np.isfinite(levels)], 0.0)
            gaps = outwards * (edges - levels[side]) % 1
            step = outwards * gaps[gaps > 1e-7].min(initial=1.0) / 2 * abs(layout.unit)
            if not layout.exact:
                # A shorter step would change how the lattice rounds the other terms.
                step = outwards * abs(layout.unit)
            low, high = step * (side == 0), step * (side == 1)
            moved = dataclasses.replace(
                volumes,
                floor=volumes.floor + low,
                ceiling=volumes.ceiling + high,
                targets=(volumes.targets[0] + low, volumes.targets[1] + high),
                # The two ways of counting differ by the tree's error, which a short step magnifies.
                direction=int(np.sign(layout.unit)),
            )
            lattice = tiled_layout(moved, Grain(abs(layout.unit), layout.phases)).lattice
            problem = pose(contract, model, market, method)
            premium = premium_of(problem._replace(lattice=padded_like(lattice, problem.lattice)))
            xp = namespace(premium)
            slopes.append(on_device((xp.asarray(premium) - xp.asarray(self.premium)) / float(step)))
        return slopes[0], slopes[1]

    def _posed_for(self, name: str, directions: int) -> Problem:
        task = GREEKS._replace(name=name, prices=2 * directions * GREEKS.prices)
        problem = pose(*self.inputs, task=task)
        announce_task(task, problem, self.inputs[0].step_volumes, self.progress)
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
    problem = pose(contract, model, market, method, task=GREEKS)
    announce_task(GREEKS, problem, contract.step_volumes, progress)
    found = in_own_shapes(summed(compiled_gradient, problem), problem, contract, market)
    return Greeks(found, (contract, model, market, problem.method), progress)
