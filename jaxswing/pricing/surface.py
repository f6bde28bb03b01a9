"""The premium as a function of the total bounds."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxswing.checks import host_floats, is_traced, nan_unless, require_kind
from jaxswing.contracts.base import Cash
from jaxswing.contracts.swing import Swing
from jaxswing.contracts.units import choose_unit
from jaxswing.contracts.volumes import PerDate
from jaxswing.engine.rule import Gains
from jaxswing.engine.surface import vertex_values
from jaxswing.errors import InfeasibleError, InputError, TooLargeError
from jaxswing.market.market import Market
from jaxswing.models.base import AbstractModel
from jaxswing.pricing import sweep
from jaxswing.pricing.prepare import check_inputs, chosen
from jaxswing.trees.base import AbstractMethod, require_memory

MAX_UNITS = 2_000


class Surface(eqx.Module):
    """Call it with (minimum, maximum) total volumes, as numbers or arrays, to get premiums.

    `premiums[i, j]` belongs to the bounds (`totals[i]`, `totals[j]`), and is NaN for i > j.
    Between these vertices the premium is affine on the paper's triangles.
    """

    vertices: Float[Array, "minimum maximum"]
    origin: float = eqx.field(static=True)
    unit: float = eqx.field(static=True)

    @property
    def totals(self) -> Float[np.ndarray, " minimum"]:
        return self.origin + self.unit * np.arange(self.vertices.shape[-1])

    @property
    def premiums(self) -> Float[Array, "minimum maximum"]:
        return jnp.where(np.triu(np.ones(self.vertices.shape[-2:], bool)), self.vertices, jnp.nan)

    def __call__(self, minimum: Any, maximum: Any) -> Float[Array, "..."]:
        last = self.vertices.shape[-1] - 1
        slack = 8 * float(jnp.finfo(self.vertices.dtype).eps) * np.abs(self.totals).max()
        if not is_traced((minimum, maximum)):
            minimum, maximum = self._checked(minimum, maximum, slack)
        minimum, maximum = jnp.broadcast_arrays(jnp.asarray(minimum), jnp.asarray(maximum))
        feasible = (
            jnp.maximum(minimum, self.origin) <= jnp.minimum(maximum, self.totals[-1]) + slack
        )
        x, y = (
            jnp.clip((total - self.origin) / self.unit, 0, last) for total in (minimum, maximum)
        )
        i, j = (jnp.minimum(jnp.floor(z), max(last - 1, 0)).astype(int) for z in (x, y))
        x, y, corner = x - i, y - j, self.vertices
        low, high = corner[i, j], corner[i + 1, j + 1]
        upper = low + y * (corner[i, j + 1] - low) + x * (high - corner[i, j + 1])
        lower = low + x * (corner[i + 1, j] - low) + y * (high - corner[i + 1, j])
        return jnp.where((y >= x) | (i >= j), upper, lower) * jnp.where(feasible, 1.0, jnp.nan)

    def _checked(self, minimum: Any, maximum: Any, slack: float) -> tuple[np.ndarray, np.ndarray]:
        low, high = np.broadcast_arrays(
            host_floats("minimum", minimum, infinite=True),
            host_floats("maximum", maximum, infinite=True),
        )
        least, most = self.totals[[0, -1]]
        broken = np.maximum(low, least) > np.minimum(high, most) + slack
        if broken.any():
            raise InfeasibleError(
                f"total: no volume lies between {low[broken][0]:.10g} and {high[broken][0]:.10g}; "
                f"the dates allow {least:.10g} to {most:.10g}"
            )
        return low, high


def surface(
    contract: Swing, model: AbstractModel, market: Market, *, method: AbstractMethod | None = None
) -> Surface:
    """The premium of the contract for all firm total bounds. Its own `total` plays no part."""
    require_kind("contract", contract, Swing, "a Swing")
    volumes = contract.volumes
    if volumes.periods or any(p is not None for p in (*contract.penalty, contract.take_or_pay)):
        field = "periods" if volumes.periods else "penalty"
        raise InputError(f"{field}: a surface is for firm totals alone; price() takes this term")
    check_inputs(contract, model, market)
    method = chosen(method).resolve(model, contract.times)
    widths = volumes.high - volumes.low
    free = np.full(volumes.dates, np.inf)
    option = dataclasses.replace(volumes, low=0 * widths, high=widths, floor=-free, ceiling=free)
    unit, exact = choose_unit(option, volumes.steps)
    up = np.rint(widths / unit).astype(int)
    if not exact or up.sum() > MAX_UNITS:
        found = f"these make {up.sum():,}" if exact else "these have no such unit"
        raise TooLargeError(
            f"per_date: a surface needs ranges that add up to at most {MAX_UNITS:,} whole units, "
            f"and {found}; price() has no such limit"
        )
    what = f"a surface of {up.sum():,} units on {method.nodes:,} nodes"
    require_memory("method", what, 2 * method.nodes * (up.sum() + 1) ** 2, "use a smaller tree")
    vertices = _vertices(
        model, contract.cash, market, method, volumes.low, np.asarray(unit), tuple(up.tolist())
    )
    return Surface(vertices, float(volumes.low.sum()), unit)


@eqx.filter_jit
def _vertices(
    model: AbstractModel,
    cash: Cash,
    market: Market,
    method: AbstractMethod,
    minimum: PerDate,
    unit: Float[np.ndarray, ""],
    up: tuple[int, ...],
) -> Float[Array, "minimum maximum"]:
    curves = sweep.Curves.of(market, cash)

    def on_tree(part: AbstractMethod) -> Array:
        tree = part.build(model, cash.times)
        earned = sweep.tree_payoffs(tree, cash, curves) * (cash.sign * curves.discount)[:, None]
        swap = (tree.weights * earned * minimum[:, None]).sum()
        return swap + vertex_values(tree, Gains(earned * unit), np.array(up))

    parts = [weight * on_tree(part) for weight, part in method.combination(model)]
    return nan_unless(sweep.inputs_valid(model, cash, curves), sum(parts[1:], parts[0]))
