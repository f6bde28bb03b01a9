"""The chosen parameters of a model, as coordinates in a box of valid models.

Only some entries of a larger correlation matrix, or an index's correlations, have no such box.
There an invalid model evaluates to NaN, and the optimiser refuses the step.

A step of 0.01 in a coordinate changes its parameter by about 1%, or a correlation or a
factor's own scale by 0.01.
"""

import difflib
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxswing.errors import InputError
from jaxswing.models.base import AbstractFactorModel, AbstractModel
from jaxswing.models.gaussian import DeliveryScale, gaussian_part
from jaxswing.models.indexed import IndexedStrike
from jaxswing.models.process import Process
from jaxswing.models.spikes import MAX_INTENSITY, Spikes
from jaxswing.numerics import matmul

Point = Float[Array, " parameters"]

# The tree and the partial correlations both lose their derivatives at exactly ±1.
MOST_CORRELATION = 1 - 1e-6
# Where a volatility or a jump is 0 the slope can be 0 too, so a fit starts a little inside.
LEAST_START = 0.02


class Range(NamedTuple):
    """A parameter's limits. Its coordinate is log(value + offset), or else value / unit."""

    low: float
    high: float
    offset: float | None
    unit: float = 1.0


RANGES = {
    "sigma": Range(1e-6, 100.0, 0.0),
    "alpha": Range(0.0, 1e4, 0.1),
    "correlation": Range(-MOST_CORRELATION, MOST_CORRELATION, None),
    "shift": Range(0.0, 1e6, 1.0),
    "scales": Range(1e-6, 100.0, 0.0),
    "intensity": Range(1e-6, 0.999 * MAX_INTENSITY, 0.0),
    "mean_size": Range(1e-6, 0.99, 0.0),
    "decay": Range(0.0, 1e5, 0.1),
    "index_correlation": Range(-MOST_CORRELATION, MOST_CORRELATION, None),
}
# The range of a scale that has a column for each factor.
SIGNED = Range(-100.0, 100.0, None)
SCALES = "delivery_scale.scales"
# A name such as scales[:,2] or scales[3:9,2].
_SPAN = r"(?:\d{1,18}|\d{0,18}:\d{0,18})"
_SLICED = re.compile(rf"(.+)\[({_SPAN}(?:,{_SPAN})*)\]")
TABLES: dict[type, str] = {
    DeliveryScale: "delivery_scale.",
    Spikes: "spikes.",
    IndexedStrike: "index.",
}


class Slot(NamedTuple):
    """One number in a model: its leaf, its place in the leaf, and its name."""

    leaf: int
    place: tuple[int, ...]
    name: str
    range: Range
    twins: tuple[tuple[int, ...], ...]  # other places with the same value


class Parameters(eqx.Module):
    """Maps coordinates to models. Only the choice of parameters is static, not their values."""

    template: AbstractModel
    slots: tuple[Slot, ...] = eqx.field(static=True)
    # The leaf of a correlation matrix that is fitted whole, through its partial correlations.
    whole_matrix: int | None = eqx.field(static=True)
    # Each σ that was asked for and is not moved, because its whole column of scales is.
    kept: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        model: AbstractModel,
        fit: str | Sequence[str] | None,
        scale_cycle: int | None = None,
    ):
        known = _slots(model, scale_cycle)
        if fit is None:
            fit = [slot.name for slot in known if "." not in slot.name and slot.name != "shift"]
            fit = [slot.name for slot in known] if isinstance(model, Process) else fit
        chosen = _choose(known, [fit] if isinstance(fit, str) else fit)
        if scale_cycle is not None and not any(s.name.startswith(SCALES) for s in chosen):
            raise InputError(f"scale_cycle: has no meaning unless fit names some of {SCALES}")
        self.kept = _redundant_sigmas(model, chosen)
        self.template = model
        self.slots = tuple(s for s in known if s in chosen and s.name not in self.kept)
        entries = [slot for slot in known if slot.name.startswith("correlation[")]
        entries = [] if isinstance(model, Process) else entries
        whole = len(entries) > 1 and chosen.issuperset(entries)
        self.whole_matrix = entries[0].leaf if whole else None

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(slot.name for slot in self.slots)

    def limits(self) -> Float[np.ndarray, "2 parameters"]:
        return np.array([_coordinate(np.array(s.range[:2]), s.range) for s in self.slots]).T

    def start(self) -> Float[np.ndarray, " parameters"]:
        """The template's coordinates, moved off the places where a fit would stick."""
        leaves = [np.array(leaf, float) for leaf in jax.tree.leaves(self.template)]
        if self.whole_matrix is not None:
            leaves[self.whole_matrix] = _partial_correlations(leaves[self.whole_matrix])
        point, alike = [], _same_columns(self.template)
        for slot in self.slots:
            leaf = leaves[slot.leaf]
            if slot.name.startswith("alpha[") and alike.size:
                # Factors that start alike have the same slopes, and would never part.
                while ((leaf == leaf[slot.place]) & alike[slot.place]).sum() > 1:
                    leaf[slot.place] = 2 * leaf[slot.place] + 0.5
            least = LEAST_START if slot.range.offset == 0 else slot.range.low
            value = np.clip(leaf[slot.place], least, slot.range.high)
            if slot.range == SIGNED and abs(value) < LEAST_START:
                value = -LEAST_START if value < 0 else LEAST_START
            point.append(_coordinate(value, slot.range))
        return np.array(point)

    def model(self, point: Point) -> AbstractModel:
        leaves, structure = jax.tree.flatten(self.template)
        for k, (leaf, index, _, (low, _, offset, unit), twins) in enumerate(self.slots):
            value = point[k] * unit if offset is None else jnp.exp(point[k]) - offset
            # Undo rounding at the lower limit, but keep the slope that leads away from it.
            rounding = 4 * jnp.finfo(value.dtype).eps * (offset or 0.0)
            excess = jax.lax.stop_gradient(value - low)
            value = jnp.where(excess < rounding, value - jax.lax.stop_gradient(value) + low, value)
            for place in (index, *twins):
                leaves[leaf] = leaves[leaf].at[place].set(value)
        if self.whole_matrix is not None:
            leaves[self.whole_matrix] = _from_partial_correlations(leaves[self.whole_matrix])
        return jax.tree.unflatten(structure, leaves)

    @eqx.filter_jit
    def linearised(self, point: Point) -> tuple[AbstractModel, AbstractModel, Array]:
        """The model, its derivatives with the coordinates on a last axis, and if it is valid."""

        def both(point: Point) -> tuple[AbstractModel, AbstractModel]:
            model = self.model(point)
            return eqx.filter(model, eqx.is_inexact_array), model

        slopes, model = jax.jacfwd(both, has_aux=True)(point)
        return model, slopes, model.is_valid()

    def chosen(self, model: AbstractModel) -> Float[np.ndarray, "parameters ..."]:
        """The fitted parameters of a model, or of its derivatives."""
        leaves = jax.device_get(jax.tree.leaves(model))
        return np.array([leaves[slot.leaf][slot.place] for slot in self.slots], float)


def _coordinate(value: Float[np.ndarray, "*shape"], limits: Range) -> Float[np.ndarray, "*shape"]:
    return value / limits.unit if limits.offset is None else np.log(value + limits.offset)


def _slots(model: AbstractModel, scale_cycle: int | None) -> list[Slot]:
    """Every parameter that can be fitted, named as in a model file."""
    if isinstance(model, Process):
        return _own_slots(model)
    slots = []
    for leaf, (path, value) in enumerate(jax.tree.leaves_with_path(model)):
        *owners, key = (getattr(step, "name", "") for step in path)
        if key not in RANGES:
            continue
        owner: Any = model
        limits = SIGNED if key == "scales" and value.ndim == 2 else RANGES[key]
        for step in owners:
            owner = getattr(owner, step)
        table = TABLES.get(type(owner), "")
        # An index's `correlation` is with the spot, so it is no symmetric matrix.
        among_own = key == ("index_correlation" if table else "correlation")
        if among_own and value.ndim == 0:
            if (factors := owner.sigma.size) == 1:
                continue
            limits = limits._replace(low=limits.low / (factors - 1))
        mirrored = among_own and value.ndim == 2
        cycle = scale_cycle if key == "scales" else None
        for index in np.ndindex(value.shape):
            if (mirrored and index[0] >= index[1]) or (cycle and index[0] >= cycle):
                continue
            twins = [index[::-1]] if mirrored else []
            if cycle:
                twins = [(row, *index[1:]) for row in range(index[0] + cycle, len(value), cycle)]
            place = f"[{','.join(map(str, index))}]" if index else ""
            slots.append(Slot(leaf, index, f"{table}{key}{place}", limits, tuple(twins)))
    return slots


def _own_slots(model: Process) -> list[Slot]:
    """The numbers in `parameters`, by their keys. Each moves in units of its starting value."""
    slots = []
    for leaf, (path, value) in enumerate(jax.tree.leaves_with_path(model)):
        if getattr(path[0], "name", "") == "parameters":
            name = jax.tree_util.keystr(path[1:], simple=True, separator="/") or "parameters"
            for index, start in np.ndenumerate(np.asarray(value)):
                place = f"[{','.join(map(str, index))}]" if index else ""
                unit = abs(float(start)) or 1.0
                slots.append(
                    Slot(leaf, index, name + place, Range(-1e6 * unit, 1e6 * unit, None, unit), ())
                )
    if not slots:
        raise InputError("model: only the numbers in a Process's parameters= can be fitted")
    return slots


def _same_columns(model: AbstractModel) -> Bool[np.ndarray, "factors factors"]:
    """Which of the spot's factors have the same scales."""
    if not isinstance(model, AbstractFactorModel):
        return np.zeros((0, 0), bool)
    gaussian = gaussian_part(model)
    if gaussian is None:
        return np.ones((model.factors,) * 2, bool)
    scale = gaussian.delivery_scale
    if scale is None or not scale.by_factor:
        return np.ones((gaussian.factors,) * 2, bool)
    scales = np.asarray(scale.scales)
    return (scales[:, :, None] == scales[:, None]).all(axis=0)


def _redundant_sigmas(model: AbstractModel, chosen: set[Slot]) -> tuple[str, ...]:
    """Quotes see only σ times its column, so one of them must hold a number that is not 0."""
    gaussian = gaussian_part(model)
    scale = None if gaussian is None else gaussian.delivery_scale
    if gaussian is None or scale is None or not scale.by_factor:
        return ()
    moves = np.zeros(scale.scales.shape, bool)
    for slot in chosen:
        for place in (slot.place, *slot.twins) if slot.range == SIGNED else ():
            moves[place] = True
    anchored = (~moves & (np.asarray(scale.scales) != 0)).any(axis=0)
    asked, kept = {slot.name for slot in chosen}, []
    for factor in np.flatnonzero(moves.any(axis=0)):
        name = f"sigma[{factor}]"
        if name in asked and anchored[factor]:
            continue
        if np.asarray(gaussian.sigma)[factor] == 0:
            raise InputError(
                f"fit: {name} is 0, so its column of scales has no effect; start it above 0"
            )
        kept += [name] * (name in asked)
    return tuple(kept)


def _matches(known: list[Slot], name: str) -> list[Slot]:
    """The slots that a name stands for. A table's name may be left out where that is clear."""
    if ":" in name and (sliced := _SLICED.fullmatch(name)):
        spans = sliced[2].split(",")
        return [
            slot
            for slot in _matches(known, sliced[1])
            if len(slot.place) == len(spans) and all(map(_within, slot.place, spans))
        ]
    prefixes = (f"{name}[", f"{name}.")
    for names in ([s.name for s in known], [s.name.split(".")[-1] for s in known]):
        found = [
            s for s, n in zip(known, names, strict=True) if n == name or n.startswith(prefixes)
        ]
        if found:
            return found
    return []


def _within(index: int, span: str) -> bool:
    """Whether `index` is the number, or lies in the slice, that `span` spells."""
    first, colon, stop = span.partition(":")
    if not colon:
        return index == int(first)
    return int(first or 0) <= index and (not stop or index < int(stop))


def _choose(known: list[Slot], fit: Sequence[str]) -> set[Slot]:
    if not isinstance(fit, Sequence | set) or not fit or not all(isinstance(n, str) for n in fit):
        raise InputError(f"fit: expected names such as ['sigma', 'alpha[1]'], got {fit!r:.80}")
    chosen = set()
    for name in fit:
        if not (found := _matches(known, "".join(name.split()))):
            names = [slot.name for slot in known]
            groups = list(dict.fromkeys(full.split("[")[0] for full in names))
            nearest = difflib.get_close_matches(name, groups + names, n=1)
            advice = f"did you mean {nearest[0]}?" if nearest else f"it has {', '.join(groups)}"
            signed = [slot.place for slot in known if slot.range == SIGNED]
            if signed and name.split("[")[0] in (SCALES, "scales"):
                row, column = signed[-1]
                advice = f"the last is scales[{row},{column}], and scales[:,{column}] is a column"
            raise InputError(f"fit: the model has no parameter {name!r}; {advice}")
        chosen.update(found)
    return chosen


def _partial_correlations(matrix: Float[np.ndarray, "dim dim"]) -> Float[np.ndarray, "dim dim"]:
    """Entry (i, j) is the correlation of factors i < j given the factors before i."""
    identity = np.eye(len(matrix))
    lower = np.linalg.cholesky(0.9999 * matrix + 0.0001 * identity)
    left = 1 - np.cumsum(lower**2, axis=1) + lower**2
    return (lower / np.sqrt(np.where(np.tri(len(matrix)), left, 1.0))).T


def _from_partial_correlations(partial: Float[Array, "dim dim"]) -> Float[Array, "dim dim"]:
    """Any entries between −1 and 1 give a positive definite matrix."""
    identity = jnp.eye(len(partial), dtype=partial.dtype)
    below = jnp.tril(partial, -1)
    kept = jnp.sqrt(1 - below**2)
    lower = (below + identity) * jnp.cumprod(kept, axis=1) / kept
    return jnp.where(identity == 1, 1.0, matmul(lower, lower.T))
