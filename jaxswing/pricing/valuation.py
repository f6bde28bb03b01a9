"""A premium with its parts and an estimate of its numerical error."""

import dataclasses
import functools
import math
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxswing.checks import host_floats, is_traced, require_at_least
from jaxswing.contracts.base import AbstractContract, Cash
from jaxswing.contracts.lattice import Lattice, lay_out
from jaxswing.contracts.units import MAX_STEPS
from jaxswing.contracts.volumes import PerDate, Volumes
from jaxswing.engine.chain import certain_chain
from jaxswing.errors import InputError, TooLargeError
from jaxswing.market.market import Market
from jaxswing.models.base import AbstractFactorModel, AbstractModel
from jaxswing.pricing import sweep
from jaxswing.pricing.prepare import prepare
from jaxswing.pricing.price import compiled_premium
from jaxswing.trees.base import AbstractMethod

MAX_REFINEMENTS = 6


@dataclasses.dataclass(frozen=True)
class Valuation:
    """premium = swap + option = intrinsic + extrinsic, all in units of price × volume."""

    premium: float
    error: float  # a cautious estimate of |premium − the model's true premium|
    swap: float  # the value of each date's minimum volume; 0 for storage
    option: float
    intrinsic: float  # the value of the best fixed schedule on today's forward curve
    extrinsic: float
    volume_error: float  # the part of `error` due to a volume grid; 0 on an exact lattice
    volume_steps: int
    method: AbstractMethod  # with its sizes filled in, so that `price` can repeat the result

    def __str__(self) -> str:
        amounts = {
            name: getattr(self, name) for name in ("swap", "option", "intrinsic", "extrinsic")
        }
        decimals = min(max(6 - math.floor(math.log10(abs(self.premium) or 1.0)), 2), 10)
        lines = [f"{'premium':<11}{self.premium:>18,.{decimals}f} ± {self.error:,.{decimals}f}"]
        lines += [f"  {name:<9}{amount:>z18,.{decimals}f}" for name, amount in amounts.items()]
        return "\n".join(lines)


def value(
    contract: AbstractContract,
    model: AbstractModel,
    market: Market,
    *,
    method: AbstractMethod | None = None,
    tolerance: float | None = None,
) -> Valuation:
    """The premium of `price`, with its parts and an error estimate from a coarser and a finer tree.

    Args:
        tolerance: the largest acceptable error, relative to the premium. The tree, and the volume
            grid if there is one, grow until the estimate meets it.
    """
    if is_traced((contract, model, market)):
        raise InputError("value: reports plain numbers, so use price() inside jit, vmap or grad")
    if tolerance is not None:
        tolerance = float(host_floats("tolerance", tolerance))
        require_at_least("tolerance", tolerance, 0.0, strict=True)
    layout, method = prepare(contract, model, market, method)
    volumes = contract.volumes

    @functools.cache
    def premium_at(refinements: int, volumes: Volumes) -> float:
        scaled = method.scaled(1.5**refinements) if refinements else method
        _, resolved = prepare(contract, model, market, scaled)
        lattice = lay_out(volumes).lattice
        return float(compiled_premium(model, contract.cash, market, lattice, resolved))

    minimum = np.zeros(volumes.dates) if volumes.two_way else volumes.low
    most = np.maximum(np.abs(volumes.low), np.abs(volumes.high))
    parts = _certain_parts(model, contract.cash, market, layout.lattice, method, minimum, most)
    swap, intrinsic, turnover = map(float, parts)
    rounding = 8 * float(jnp.finfo(jnp.result_type(float)).eps) * turnover

    level = 0
    for _ in range(MAX_REFINEMENTS + 1):
        premium, coarser = premium_at(level, volumes), premium_at(level - 1, volumes)
        if not math.isfinite(premium):
            raise InputError(
                "model: the premium is not finite; a parameter is out of range, or prices overflow"
            )
        try:
            finer, can_refine = premium_at(level + 1, volumes), True
        except TooLargeError:
            finer, can_refine = coarser, False
        used = method.scaled(1.5**level).resolve(model, contract.times) if level else method
        tree_error = used.error(premium, coarser, finer)
        volume_error = _volume_error(functools.partial(premium_at, level - 1), volumes)
        error = tree_error + volume_error + rounding
        allowed = math.inf if tolerance is None else tolerance * max(abs(premium), 1e-6 * turnover)
        steps = lay_out(volumes).steps
        if error <= allowed:
            split = swap, premium - swap, intrinsic, premium - intrinsic
            return Valuation(premium, error, *split, volume_error, steps, used)
        if volume_error > tree_error and 2 * steps <= MAX_STEPS:
            volumes = dataclasses.replace(volumes, steps=2 * steps)
        elif can_refine and rounding < allowed:
            level += 1
        else:
            break
    raise TooLargeError(
        f"tolerance: {tolerance:g} is out of reach in {jnp.result_type(float)} within the size "
        f"limits; the best found was {premium:.10g} ± {error:.2g}"
    )


def _volume_error(premium_of: Callable[[Volumes], float], volumes: Volumes) -> float:
    """Rounding errors are erratic, so compare with several unrelated grids."""
    layout = lay_out(volumes)
    if layout.exact:
        return 0.0
    premium, steps = premium_of(volumes), layout.steps
    others = {steps + 1, steps * 4 // 3 + 2, steps * 2 + 1}
    return 3 * max(abs(premium - premium_of(dataclasses.replace(volumes, steps=n))) for n in others)


@eqx.filter_jit
def _certain_parts(
    model: AbstractModel,
    cash: Cash,
    market: Market,
    lattice: Lattice,
    method: AbstractMethod,
    minimum: PerDate,
    most: PerDate,
) -> tuple[Float[Array, ""], ...]:
    """The swap, the intrinsic value, and the size of the sums that rounding acts on."""
    curves = sweep.Curves.of(market, cash)
    if isinstance(model, AbstractFactorModel):
        mean = curves.forward - cash.strike
    else:
        tree = method.combination(model)[-1][1].build(model, cash.times)
        mean = (tree.weights * sweep.tree_payoffs(tree, cash, curves)).sum(axis=1)
    flows = sweep.flows(mean[:, None], curves.discount, cash, lattice)
    chain = certain_chain(len(mean), mean.dtype)
    return (
        cash.sign * (minimum * curves.discount * mean).sum(),
        sweep.chain_premium(chain, jnp.ones_like(flows.swap), flows, lattice),
        (most * (jnp.abs(mean) + jnp.abs(curves.forward) + jnp.abs(cash.strike))).sum(),
    )
