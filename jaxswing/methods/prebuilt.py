"""A tree built once, and used for any contract on the same dates."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxswing.aliases import Numbers
from jaxswing.checks import is_traced, nan_unless, require, require_kind
from jaxswing.contracts.base import AbstractContract
from jaxswing.contracts.inputs import timing
from jaxswing.contracts.terms import lay_out
from jaxswing.errors import InputError
from jaxswing.methods.base import AbstractMethod, AbstractTree, Times
from jaxswing.methods.product import ProductTree
from jaxswing.methods.voronoi.guards import refuse_derivatives
from jaxswing.models.base import AbstractModel, States

ERROR_PATHS = 2**13

_FIXED = "a built tree is fixed, so it has no derivative in the model's parameters or in the dates"
_REBUILD = "call build_tree again"


class BuiltTree(AbstractMethod):
    """What `build_tree` returns. Pass it as `method=`.

    Attributes:
        quantization_errors: for each date, the root mean square distance from the model's state
            to its node, measured on 8,192 fresh paths. With extrapolation, on the finer tree.
    """

    method: AbstractMethod
    trees: tuple[AbstractTree, ...] = eqx.field(repr=False)
    coefficients: tuple[float, ...] = eqx.field(static=True, repr=False)
    quantization_errors: Float[Array, " dates"]

    @property
    def total_quantization_error(self) -> Float[Array, ""]:
        """Σ ‖Yₖ − Ŷₖ‖₂. On a Voronoi tree, the paper bounds the error by a constant times this."""
        return self.quantization_errors.sum()

    @property
    def model(self) -> AbstractModel:
        return self.trees[-1].model

    @property
    def times(self) -> Times:
        return self.trees[-1].times

    def resolve(self, model: AbstractModel, times: Times, states: int | None = None) -> "BuiltTree":
        if times.shape != self.times.shape:
            raise InputError(
                f"method: the tree was built for {len(self.times)} dates, and the contract has "
                f"{len(times)}; {_REBUILD}"
            )
        if not is_traced((times, self.times)):
            same = np.asarray(_same_times(np.asarray(times), np.asarray(self.times)))
            require("times", times, same, "must be the date that the tree was built for", _REBUILD)
        (given, structure), (built, built_structure) = (
            jax.tree.flatten_with_path(m) for m in (model, self.model)
        )
        if structure != built_structure:  # type: ignore[operator]
            raise InputError(f"model: the tree was built for another model; {_REBUILD}")
        for (path, new), (_, old) in zip(given, built, strict=True):
            if np.shape(new) != np.shape(old) or not (is_traced((new, old)) or _same(new, old)):
                raise InputError(
                    f"model: the tree was built for another model, with a different "
                    f"{jax.tree_util.keystr(path).lstrip('.')}; {_REBUILD}"
                )
        return self

    @property
    def nodes(self) -> int:
        return self.trees[-1].nodes

    def build(self, model: AbstractModel, times: Times) -> AbstractTree:
        tree = self.trees[-1]
        refusal = f"method: {_FIXED}; pass ProductTree or VoronoiTree as the method"
        model, times, built = refuse_derivatives((model, times, (tree.model, tree.times)), refusal)
        arrays = (jax.tree.leaves(eqx.filter(m, eqx.is_array)) for m in (model, built[0]))
        checks = [_same_times(times, built[1]), *(a == b for a, b in zip(*arrays, strict=True))]
        valid = jnp.stack([check.all() for check in checks])

        # Every result reads the model or the times, so the transitions need not be copied.
        def spoil(leaf: Any) -> Any:
            return nan_unless(valid, leaf) if eqx.is_inexact_array(leaf) else leaf

        spoiled = jax.tree.map(spoil, (tree.model, tree.times))
        return eqx.tree_at(lambda tree: (tree.model, tree.times), tree, spoiled)

    def combination(self, model: AbstractModel) -> list[tuple[float, AbstractMethod]]:
        methods = [method for _, method in self.method.combination(model)]
        return [
            (coefficient, BuiltTree(method, (tree,), (1.0,), self.quantization_errors))
            for coefficient, method, tree in zip(
                self.coefficients, methods, self.trees, strict=True
            )
        ]

    def scaled(self, factor: float) -> AbstractMethod:
        return self.method.scaled(factor)

    def probes(self) -> tuple[AbstractMethod, AbstractMethod]:
        return self.method.probes()

    def error(self, premium: float, first: float, second: float, /) -> float:
        return self.method.error(premium, first, second)

    def derivative_obstacle(self, model: AbstractModel) -> str:
        return _FIXED

    @property
    def smooth(self) -> bool:
        return self.method.smooth


def build_tree(
    contract_or_times: AbstractContract | Numbers,
    model: AbstractModel,
    *,
    method: AbstractMethod | None = None,
) -> BuiltTree:
    """A tree to pass as `method=`, for any contract on these dates and any market.

    Other dates or another model raise an error, or give NaN if they are traced. Derivatives in
    the forward, the strike and the rate work, and those in the model or the dates raise.

    Args:
        contract_or_times: a contract, or its exercise times in years from valuation.
        method: `ProductTree` (the default) or `VoronoiTree`.
    """
    if isinstance(contract_or_times, AbstractContract):
        if (schedule := contract_or_times.schedule) is not None:
            raise InputError(f"{schedule.term}: a built tree cannot serve it; use a ProductTree")
        times, states = contract_or_times.times, lay_out(contract_or_times.terms).states
    else:
        times, states = timing(contract_or_times, None, None)[0], None
    require_kind("model", model, AbstractModel, "a model such as GaussianFactors")
    method = ProductTree() if method is None else method
    require_kind("method", method, AbstractMethod, "a method such as VoronoiTree(size=500)")
    method = method.resolve(model, times, states)
    return method if isinstance(method, BuiltTree) else _build(model, times, method)


@eqx.filter_jit
def _build(model: AbstractModel, times: Times, method: AbstractMethod) -> BuiltTree:
    coefficients, parts = zip(*method.combination(model), strict=True)
    trees = tuple(part.build(model, times) for part in parts)
    errors = nan_unless(model.is_valid(), _quantization_errors(trees[-1]))
    return BuiltTree(method, trees, coefficients, errors)


def _quantization_errors(tree: AbstractTree) -> Float[Array, " dates"]:
    """Fresh paths, because a grid flatters the paths that it was fitted to."""
    model, times = tree.model, tree.times

    def advance(states: States, date: tuple) -> tuple[States, Array]:
        index, key, start = date
        states = model.advance(key, states, start, times[index])
        nodes, shares = tree.locate(index, states)
        closest = jnp.take_along_axis(nodes, shares.argmax(axis=1)[:, None], axis=1)[:, 0]
        return states, jnp.sqrt(((states - tree.states(index)[closest]) ** 2).sum(axis=1).mean())

    keys = jax.random.split(jax.random.fold_in(jax.random.key(0), 2**31 - 1), len(times))
    first = jnp.broadcast_to(model.initial_state(), (ERROR_PATHS, model.dim))
    dates = jnp.arange(len(times)), keys, jnp.pad(times[:-1], (1, 0))
    errors = jax.lax.scan(advance, first, dates)[1]
    return refuse_derivatives(errors, f"model: {_FIXED}")


def _same_times(times: Any, built: Any) -> Bool[Array, " dates"]:
    """Equal up to the rounding that separates 7 / 365 from 7 × (1 / 365)."""
    return abs(times - built) <= 4 * np.finfo(built.dtype).eps * built


def _same(new: Any, old: Any) -> bool:
    return np.array_equal(new, old) if eqx.is_array(new) else new == old
