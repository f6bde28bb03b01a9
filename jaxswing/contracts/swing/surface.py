"""The premium as a function of the total bounds."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxswing.aliases import Numbers
from jaxswing.checks import host_floats, is_traced, nan_unless, on_device, require_kind
from jaxswing.contracts.fixing import Fixing
from jaxswing.contracts.swing.contract import Swing
from jaxswing.contracts.swing.diagonals import TRACED_STRETCHES, vertex_values
from jaxswing.contracts.volumes.units import exact_steps
from jaxswing.engine.rule import Gains
from jaxswing.errors import InfeasibleError, InputError, TooLargeError
from jaxswing.market.market import Market
from jaxswing.methods.base import AbstractMethod, AbstractTree, require_memory
from jaxswing.models.base import AbstractModel
from jaxswing.pricing.cost import Task
from jaxswing.pricing.flows import Curves, inputs_valid
from jaxswing.pricing.payoffs import on_tree
from jaxswing.pricing.problem import Problem, announce_task, check_inputs, chosen, make_problem
from jaxswing.progress import reporting
from jaxswing.shapes import AnyArray, namespace

MAX_UNITS = 2_000


class Surface(eqx.Module):
    """Call it with (minimum, maximum) total volumes, as numbers or arrays, to get premiums.

    `premiums[i, j]` belongs to the bounds (`totals[i]`, `totals[j]`), and is NaN for i > j.
    Between these vertices the premium is affine on the paper's triangles.
    """

    counted: Float[Array, "minimum maximum"]  # the premiums on lattices of the volume taken
    # Where `price` counts the volume declined instead, it has the swap on the flexible volume in
    # closed form. That differs from the tree's by this much, which is part of the tree's error.
    parity: Float[Array, ""]
    origin: float = eqx.field(static=True)
    unit: float = eqx.field(static=True)

    @property
    def totals(self) -> Float[np.ndarray, " minimum"]:
        return self.origin + self.unit * np.arange(self.counted.shape[-1])

    @property
    def vertices(self) -> Float[Array, "minimum maximum"]:
        """`premiums`, with [j, j] in place of NaN."""
        minimum, maximum = np.indices(self.counted.shape[-2:])
        return self._as_priced(self.counted, np.minimum(minimum, maximum), maximum)

    @property
    def premiums(self) -> Float[Array, "minimum maximum"]:
        ordered = np.triu(np.ones(self.counted.shape, bool))
        return on_device(namespace(self.vertices).where(ordered, self.vertices, np.nan))

    def __call__(self, minimum: Numbers, maximum: Numbers) -> Float[Array, "..."]:
        last = self.counted.shape[-1] - 1
        slack = 8 * float(jnp.finfo(self.counted.dtype).eps) * float(np.abs(self.totals).max())
        if not is_traced((minimum, maximum)):
            minimum, maximum = self._checked(minimum, maximum, slack)
        xp = namespace(self.counted, minimum, maximum)
        corner = xp.asarray(self.counted)
        minimum, maximum = xp.broadcast_arrays(
            *(xp.asarray(x, corner.dtype) for x in (minimum, maximum))
        )
        most = float(self.totals[-1])
        feasible = xp.maximum(minimum, self.origin) <= xp.minimum(maximum, most) + slack
        x, y = (xp.clip((total - self.origin) / self.unit, 0, last) for total in (minimum, maximum))
        units = x, y
        low_x, low_y = (xp.minimum(xp.floor(z), max(last - 1, 0)) for z in (x, y))
        x, y, i, j = x - low_x, y - low_y, low_x.astype(int), low_y.astype(int)
        next_i, next_j = xp.minimum(i + 1, last), xp.minimum(j + 1, last)
        low, high = corner[i, j], corner[next_i, next_j]
        upper = low + y * (corner[i, next_j] - low) + x * (high - corner[i, next_j])
        lower = low + x * (corner[next_i, j] - low) + y * (high - corner[next_i, j])
        found = xp.where((y >= x) | (i >= j), upper, lower) * xp.where(feasible, 1.0, np.nan)
        return self._as_priced(found, *units)

    def _as_priced(self, counted: AnyArray, minimum: AnyArray, maximum: AnyArray) -> Array:
        xp, last = namespace(counted, minimum, maximum), self.counted.shape[-1] - 1
        parity = xp.asarray(self.parity).reshape(self.parity.shape + (1, 1) * self.parity.ndim)
        declines = xp.broadcast_to(minimum + maximum > last * (1 + 1e-9), counted.shape)
        return on_device(xp.asarray(counted) + xp.where(declines, parity, 0))

    def _checked(
        self, minimum: Numbers, maximum: Numbers, slack: float
    ) -> tuple[np.ndarray, np.ndarray]:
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


@reporting
def surface(
    contract: Swing,
    model: AbstractModel,
    market: Market,
    *,
    method: AbstractMethod | None = None,
    progress: bool | None = None,
) -> Surface:
    """The premium of the contract for all firm total bounds. Its own `total` plays no part."""
    require_kind("contract", contract, Swing, "a Swing")
    low, high = contract.finite_range("surface")
    volumes = dataclasses.replace(contract.terms, low=low, high=high, cut=None)
    if volumes.periods or any(p is not None for p in (*contract.penalty, contract.take_or_pay)):
        field = "periods" if volumes.periods else "penalty"
        raise InputError(f"{field}: a surface is for firm totals alone; price() takes this term")
    if contract.waiting:
        raise InputError("waiting: a surface is for firm totals alone; price() takes this term")
    if isinstance(contract.strike, Fixing):
        raise InputError("strike: a surface is for a known strike; price() takes a Fixing")
    check_inputs(contract, model, market)
    method = (
        chosen(method, contract, model).for_timing(contract.schedule).resolve(model, contract.times)
    )
    widths = volumes.high - volumes.low
    free = np.full(volumes.dates, np.inf)
    option = dataclasses.replace(volumes, low=0 * widths, high=widths, floor=-free, ceiling=free)
    steps = exact_steps(option)
    unit, exact = (option.widest or 1.0) / (steps or 1), steps is not None
    up = np.rint(widths / unit).astype(int)
    if not exact or up.sum() > MAX_UNITS:
        made = f"these make {up.sum():,}" if exact else "these have no such unit"
        raise TooLargeError(
            f"per_date: a surface needs ranges that add up to at most {MAX_UNITS:,} whole units, "
            f"and {made}; price() has no such limit"
        )
    what = f"a surface of {up.sum():,} units on {method.nodes:,} nodes"
    # Two triangles are held at once. A gradient also keeps them for each stretch of dates.
    triangles = 4 * TRACED_STRETCHES if is_traced((contract, model, market)) else 2
    numbers = triangles * method.nodes * (up.sum() + 2) ** 2 / 2
    require_memory("method", what, numbers, "use a smaller tree")
    # The contract's own totals play no part, so they must not shape a program either.
    fixed = dataclasses.replace(
        volumes, high=volumes.low, floor=-free, ceiling=free, volume_steps=None
    )
    # Over the dates, the triangle of bounds has a third of its final size on average.
    task = Task("a surface", int(up.max()).bit_length(), states=int(up.sum() + 2) ** 2 // 6 + 1)
    problem = make_problem(contract, model, market, method, terms=fixed, task=task)
    announce_task(task, problem, None, progress)
    problem = problem.padded()
    counted = parity = np.zeros((), contract.times.dtype)
    for weight, part in method.combination(model):
        terms = _terms(problem._replace(method=part), np.asarray(unit, counted.dtype))
        found = vertex_values(*terms[:2], up)
        swap, unit_swaps = map(namespace(terms).asarray, terms[2:])
        flexible = (unit_swaps[: len(up)] * up.astype(counted.dtype)).sum()
        counted = counted + weight * (found + swap)
        parity = parity + weight * (flexible - found[-1, -1])
    return Surface(on_device(counted), on_device(parity), float(volumes.low.sum()), unit)


@eqx.filter_jit
def _terms(problem: Problem, unit: AnyArray) -> tuple[AbstractTree, Gains, Array, Array]:
    """The tree, a unit's gains on it, the value of the minimum volumes, and a unit's by date."""
    model, cash, prices, lattice, method = problem
    tree, curves = method.build(model, cash.decided), Curves.of(prices, cash)
    payoffs, means = on_tree(tree, cash, curves.forward)[1][:2]
    scale = nan_unless(inputs_valid(tree.model, cash, curves), cash.tariff.sign * curves.discount)
    gains = Gains((payoffs * (unit * scale)[:, None],))
    return tree, gains, (means * scale * lattice.base).sum(), means * scale * unit
