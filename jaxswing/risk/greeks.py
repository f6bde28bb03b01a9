"""Sensitivities of the premium."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxswing.checks import require_kind
from jaxswing.contracts.base import AbstractContract, Cash
from jaxswing.contracts.lattice import Lattice, lay_out
from jaxswing.contracts.swing import Swing
from jaxswing.errors import InputError
from jaxswing.market.market import Market
from jaxswing.models.base import AbstractModel
from jaxswing.models.gaussian import GaussianFactors
from jaxswing.pricing import sweep
from jaxswing.pricing.prepare import prepare
from jaxswing.pricing.price import compiled_premium
from jaxswing.risk.buckets import buckets
from jaxswing.trees.base import AbstractMethod

# On a tree with no second derivative, deltas are compared this far apart, relative to the forward.
GAMMA_BUMP = 0.02

Scalar = Float[Array, ""]
PerDate = Float[Array, " dates"]


class FirstOrder(eqx.Module):
    """What one reverse pass gives. `model` and `theta` are None where a method lacks them."""

    premium: Scalar
    delta: PerDate
    rate: Scalar
    theta: Scalar | None
    model: AbstractModel | None
    market: Market
    cash: Cash


class Greeks(eqx.Module):
    """The premium and its derivatives, each per 1.0 of the input: divide a vega by 100 for a point.

    First-order figures are ready. The gammas and `total_slopes` are computed when asked for.
    """

    first_order: FirstOrder
    inputs: tuple[AbstractContract, AbstractModel, Market, AbstractMethod] = eqx.field(repr=False)

    @property
    def premium(self) -> Scalar:
        return self.first_order.premium

    @property
    def delta(self) -> PerDate:
        """Per unit of each date's forward price. It is a discounted volume."""
        return self.first_order.delta

    @property
    def strike(self) -> Float[Array, "..."]:
        """Per unit of the strike, in the strike's own shape."""
        return jnp.asarray(self.first_order.cash.strike)

    @property
    def rate(self) -> Scalar:
        """Per 1.0 added to every continuously compounded zero rate."""
        return self.first_order.rate

    @property
    def market(self) -> Market:
        """In the shape of the market: `.forward.quotes` per product, `.rate.rates` per pillar."""
        return self.first_order.market

    @property
    def model(self) -> Any:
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
        return (gradient + gradient.T) * (1 - jnp.eye(len(gradient), dtype=gradient.dtype))

    @property
    def gamma(self) -> Scalar:
        """The second derivative for the same shift of every forward."""
        return self._delta_change(np.ones(self.delta.shape)).sum()

    def bucket_delta(self, by: Any = "month") -> dict[Any, float]:
        """Deltas summed by "week", "month", "quarter", "season", "year" or one label per date."""
        delta = np.asarray(self.delta)
        return {label: float(delta @ on) for label, on in buckets(self.inputs[0], by).items()}

    def bucket_gamma(self, by: Any = "month") -> dict[Any, dict[Any, float]]:
        """[a][b] is the change of bucket b's delta per unit shift of bucket a's forwards."""
        groups = buckets(self.inputs[0], by)
        changes = {a: np.asarray(self._delta_change(on)) for a, on in groups.items()}
        return {a: {b: float(changes[a] @ on) for b, on in groups.items()} for a in groups}

    @property
    def total_slopes(self) -> tuple[Scalar, Scalar]:
        """Per unit of volume added to the total minimum, and to the total maximum.

        On an edge of the paper's triangles, each is the slope on the side that loosens its bound.
        """
        contract, model, market, method = self.inputs
        require_kind("total_slopes", contract, Swing, "a Swing")
        assert isinstance(contract, Swing)
        volumes, layout = contract.volumes, lay_out(contract.volumes)
        levels = (np.array(contract.total) - layout.lattice.base.sum()) / abs(layout.unit)
        slopes = []
        for side, outwards in enumerate((-1, 1)):
            if not np.isfinite(levels[side]):
                slopes.append(jnp.zeros_like(self.premium))
                continue
            # The premium is affine as far as the next edge, so a difference is exact.
            edges = np.append(levels[np.isfinite(levels)], 0.0)
            gaps = outwards * (edges - levels[side]) % 1
            step = outwards * gaps[gaps > 1e-7].min(initial=1.0) / 2 * abs(layout.unit)
            low, high = step * (side == 0), step * (side == 1)
            moved = dataclasses.replace(
                volumes,
                floor=volumes.floor + low,
                ceiling=volumes.ceiling + high,
                targets=(volumes.targets[0] + low, volumes.targets[1] + high),
                steps=layout.steps or None,
            )
            premium = compiled_premium(model, contract.cash, market, lay_out(moved).lattice, method)
            slopes.append((premium - self.premium) / step)
        return slopes[0], slopes[1]

    def _delta_change(self, direction: Float[np.ndarray, " dates"]) -> PerDate:
        contract, model, market, method = self.inputs
        lattice = lay_out(contract.volumes).lattice
        return _delta_change(model, contract.cash, market, lattice, method, direction)

    def _available(self, name: str, figure: Any) -> Any:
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


def greeks(
    contract: AbstractContract,
    model: AbstractModel,
    market: Market,
    *,
    method: AbstractMethod | None = None,
) -> Greeks:
    """The premium and all its first-order sensitivities, from one reverse pass."""
    layout, method = prepare(contract, model, market, method)
    found = _first_order(model, contract.cash, market, layout.lattice, method)
    return Greeks(found, (contract, model, market, method))


def first_order(
    model: AbstractModel, cash: Cash, market: Market, lattice: Lattice, method: AbstractMethod
) -> FirstOrder:
    """The reverse pass itself, for a resolved method."""
    complete = method.derivative_obstacle(model) is None

    def premium(moved: tuple[Any, Cash, Market, PerDate, Scalar]) -> Scalar:
        moved_model, terms, prices, forward_shift, rate_shift = moved
        if not complete:
            moved_model, terms = model, eqx.tree_at(lambda c: c.times, terms, cash.times)
        forward, discount = sweep.Curves.of(prices, terms)
        discount *= jnp.exp(-rate_shift * terms.payment)
        curves = sweep.Curves(forward + forward_shift, discount)
        return sweep.premium(moved_model, terms, curves, lattice, method)

    shifts = jnp.zeros_like(cash.times), jnp.zeros((), cash.times.dtype)
    found, (by_model, by_cash, by_market, delta, rate) = eqx.filter_value_and_grad(premium)(
        (model if complete else None, cash, market, *shifts)
    )
    theta = -(by_cash.times * (cash.times > 0) + by_cash.payment * (cash.payment > 0)).sum()
    return FirstOrder(found, delta, rate, theta if complete else None, by_model, by_market, by_cash)


_first_order = eqx.filter_jit(first_order)


@eqx.filter_jit
def _delta_change(
    model: AbstractModel,
    cash: Cash,
    market: Market,
    lattice: Lattice,
    method: AbstractMethod,
    direction: Float[np.ndarray, " dates"],
) -> PerDate:
    forward, discount = sweep.Curves.of(market, cash)

    @jax.grad
    def delta(forward: PerDate) -> Scalar:
        return sweep.premium(model, cash, sweep.Curves(forward, discount), lattice, method)

    if method.smooth:
        return jax.jvp(delta, (forward,), (direction,))[1]
    bump = GAMMA_BUMP * jnp.mean(jnp.abs(forward) + getattr(model, "shift", 0.0))
    down, up = jax.lax.map(
        lambda side: delta(forward + side * bump * direction), jnp.array([-1, 1])
    )
    return (up - down) / (2 * bump)
