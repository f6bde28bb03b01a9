"""A Markov process that the user defines by sampling it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jax.extend.random import define_prng_impl
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree, UInt32

from jaxswing.checks import floats, is_traced
from jaxswing.errors import InputError
from jaxswing.models.base import AbstractModel, Scalar, States

_SIGNATURES = {
    "step": "key, state, start, end",
    "spot": "time, state, forward",
    "payoff": "time, state, forward, strike",
}


class Process(AbstractModel):
    """Your own Markov process, priced with `method=VoronoiTree(...)`.

    The functions describe one path and are written with `jax.numpy`. Times are years from
    valuation. `forward` and `strike` are the market's forward and the contract's strike for the
    date, and the functions may ignore them: nothing makes the mean spot equal the forward.

    Args:
        initial: the state on the valuation date; one number, or a flat list of up to 10.
        step: `step(key, state, start, end)` samples the state at `end`, given that at `start`.
            It leads from each exercise date to the next, and first from 0.
        spot: `spot(time, state, forward)` is the spot price. A unit earns it less the strike.
        payoff: in place of `spot`, `payoff(time, state, forward, strike)` is what a buyer earns
            on one unit, before discounting.
        parameters: numbers in any pytree, such as a dict. If given, it is the last argument of
            each function, and new values do not recompile.

    >>> def step(key, state, start, end):
    ...     return state + jnp.sqrt(end - start) * jax.random.normal(key)
    >>> Process(0.0, step, spot=lambda time, state, forward: forward + 5 * state).dim
    1
    """

    initial: Float[Array, "..."]
    parameters: PyTree[Float[Array, "..."]]
    _step: "_Function"
    _gain: "_Function"
    _can_mirror: bool = eqx.field(static=True)

    def __init__(
        self,
        initial: Any,
        step: Callable,
        *,
        spot: Callable | None = None,
        payoff: Callable | None = None,
        parameters: Any = None,
    ):
        self.initial = floats("initial", initial)
        if self.initial.size == 0:
            raise InputError("initial: expected at least one number, got none")
        if (spot is None) == (payoff is None):
            found = "neither" if spot is None else "both"
            raise InputError(f"spot: give either spot= or payoff=, got {found}")
        self.parameters = jax.tree.map_with_path(_parameter, parameters)
        state = jax.ShapeDtypeStruct(self.initial.shape, self.initial.dtype)
        number = jax.ShapeDtypeStruct((), self.initial.dtype)

        def traced_step(mirrored: bool) -> _Function:
            key = jax.eval_shape(lambda: _path_keys(jax.random.key(0), 1, mirrored)[0])
            return _Function("step", step, (key, state, number, number), self.parameters, state)

        try:
            self._step, self._can_mirror = traced_step(True), True
        except NotImplementedError:  # jax.random.poisson takes only JAX's own kind of key.
            self._step, self._can_mirror = traced_step(False), False
        name, gain = ("payoff", payoff) if spot is None else ("spot", spot)
        prices = (number, number) if spot is None else (number,)
        self._gain = _Function(name, gain, (number, state, *prices), self.parameters, number)

    @property
    def dim(self) -> int:
        return self.initial.size

    def initial_state(self) -> Float[Array, " dim"]:
        return self.initial.ravel()

    def advance(self, key: PRNGKeyArray, states: States, start: Scalar, end: Scalar) -> States:
        return self._advance(_path_keys(key, len(states), self._can_mirror), states, start, end)

    def advance_in_pairs(
        self, key: PRNGKeyArray, states: States, start: Scalar, end: Scalar
    ) -> States:
        """`advance` with antithetic neighbours, whose means carry far less sampling noise."""
        keys = _path_keys(key, len(states), self._can_mirror, paired=True)
        return self._advance(keys, states, start, end)

    def _advance(self, keys: PRNGKeyArray, states: States, start: Scalar, end: Scalar) -> States:
        def one_path(key: PRNGKeyArray, state: Array) -> Array:
            return self._step(key, state.reshape(self.initial.shape), start, end, self.parameters)

        later = jax.vmap(one_path)(keys, states)
        # A first date of 0 is the valuation date, whatever `step` makes of an empty interval.
        return jnp.where(end > start, later.reshape(states.shape), states)

    def payoff(
        self, time: Scalar, states: States, forward: Scalar, strike: Scalar
    ) -> Float[Array, " count"]:
        def one_path(state: Array) -> Scalar:
            if self._gain.program.name == "spot":
                return self._gain(time, state, forward, self.parameters) - strike
            return self._gain(time, state, forward, strike, self.parameters)

        return jax.vmap(one_path)(states.reshape(len(states), *self.initial.shape))

    def is_valid(self) -> Bool[Array, ""]:
        numbers = jax.tree.leaves((self.initial, self.parameters))
        return jnp.all(jnp.stack([jnp.isfinite(array).all() for array in numbers]))


@dataclass(frozen=True)
class _Program:
    """The code of a function. Two that are equal share one compilation."""

    name: str
    listing: str = field(repr=False)
    unlisted: tuple[Any, ...] = field(repr=False)
    jaxpr: Any = field(repr=False, compare=False)


class _Function(eqx.Module):
    """A user's function, traced once, with the arrays that it captured held as leaves.

    As leaves they are seen when differentiated, and a global that has changed since an earlier
    `Process` was made cannot be served by that one's compiled program.
    """

    program: _Program = eqx.field(static=True)
    captured: list[Array]

    def __init__(
        self,
        name: str,
        function: Any,
        arguments: tuple,
        parameters: Any,
        wanted: jax.ShapeDtypeStruct,
    ):
        signature = f"{name}({_SIGNATURES[name]}{'' if parameters is None else ', parameters'})"
        if not callable(function):
            raise InputError(f"{name}: expected a function {signature}, got {function!r:.80}")

        def checked(*given: Any) -> Array:
            result = function(*(given[:-1] if parameters is None else given))
            return _checked_result(name, result, wanted)

        try:
            traced = jax.make_jaxpr(checked)(*arguments, parameters)
        except (TypeError, IndexError) as error:
            # JAX's errors for NumPy calls and for `if` on a traced value are of these types too.
            raise InputError(
                f"{name}: could not be traced as {signature} with a state of shape "
                f"{arguments[1].shape}; it must be written with jax.numpy, for one path "
                f"({type(error).__name__}: {str(error).partition(chr(10))[0]:.200})"
            ) from error
        self.program = _Program(
            name, str(traced.jaxpr), tuple(_unlisted(traced.jaxpr)), traced.jaxpr
        )
        with jax.ensure_compile_time_eval():
            self.captured = [jnp.array(constant) for constant in traced.consts]

    def __call__(self, *arguments: Any) -> Array:
        jaxpr = self.program.jaxpr
        # A traced program no longer promotes types as the function itself would.
        inputs = [
            value if _is_key(value) else jnp.asarray(value, slot.aval.dtype)
            for value, slot in zip(jax.tree.leaves(arguments), jaxpr.invars, strict=True)
        ]
        return jax.core.eval_jaxpr(jaxpr, self.captured, *inputs)[0]


def _unlisted(jaxpr: Any) -> Iterator[Any]:
    """What a listing leaves out: the values of literals and of nested programs' constants."""
    atoms = [*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars)]
    values = [atom.val for atom in atoms if isinstance(atom, Literal)]
    for equation in jaxpr.eqns:
        yield equation.params.get("callback")
        for nested in jax.tree.leaves(equation.params):
            if isinstance(nested, ClosedJaxpr | Jaxpr):
                values += getattr(nested, "consts", [])
                yield from _unlisted(getattr(nested, "jaxpr", nested))
    for value in values:
        yield id(value) if is_traced(value) or _is_key(value) else np.asarray(value).tobytes()


def _is_key(value: Any) -> bool:
    return jnp.issubdtype(jax.typeof(value).dtype, jax.dtypes.prng_key)


def _checked_result(name: str, result: Any, wanted: jax.ShapeDtypeStruct) -> Array:
    try:
        array = jnp.asarray(result)
    except (TypeError, ValueError):
        raise InputError(f"{name}: expected it to return numbers, got {result!r:.80}") from None
    if jnp.iscomplexobj(array):
        raise InputError(f"{name}: expected it to return real numbers, got {array.dtype}")
    # One number and a list of one are interchangeable.
    if array.shape != wanted.shape and not array.size == wanted.size == 1:
        meaning = f"the shape of initial, {wanted.shape}" if name == "step" else "one number"
        raise InputError(f"{name}: expected it to return {meaning}, got shape {array.shape}")
    return array.reshape(wanted.shape).astype(wanted.dtype)


def _parameter(path: Any, value: Any) -> Float[Array, "..."]:
    return floats(f"parameters{jax.tree_util.keystr(path)}", value, max_ndim=2)


def _path_keys(
    key: PRNGKeyArray, count: int, can_mirror: bool, *, paired: bool = False
) -> PRNGKeyArray:
    """A key for each path, of the kind that `step` was traced with, from a key of any kind."""
    words = jax.random.bits(key, (count, 2), jnp.uint32)
    if not can_mirror:
        return _plain(words)
    index = jnp.arange(count, dtype=jnp.uint32)
    flips = index % 2 if paired else jnp.zeros_like(index)
    return jax.random.wrap_key_data(jnp.column_stack([words[index - flips], flips]), impl=_MIRROR)


def _plain(words: UInt32[Array, "..."]) -> PRNGKeyArray:
    return jax.random.wrap_key_data(words[..., :2], impl="threefry2x32")


def _flagged(keys: PRNGKeyArray, flip: UInt32[Array, ""] | int) -> UInt32[Array, "... 3"]:
    flips = jnp.full((*keys.shape, 1), flip, jnp.uint32)
    return jnp.concatenate([jax.random.key_data(keys), flips], axis=-1)


def _mirrored_bits(words: UInt32[Array, " 3"], width: int, shape: Any) -> Array:
    bits = jax.random.bits(_plain(words), shape, jnp.dtype(f"uint{width}"))
    return jnp.where(words[2] == 1, ~bits, bits)


# Keys whose third word says whether to invert every random bit. Inverted bits are as random as
# the others, so any sampler keeps its law, while u becomes 1 − u and a normal changes sign.
_MIRROR = define_prng_impl(
    key_shape=(3,),
    seed=lambda seed: _flagged(jax.random.key(seed, impl="threefry2x32"), 0),
    split=lambda words, shape: _flagged(jax.random.split(_plain(words), shape), words[2]),
    fold_in=lambda words, data: _flagged(jax.random.fold_in(_plain(words), data), words[2]),
    random_bits=_mirrored_bits,
    name="jaxswing_mirror",
    tag="mirror",
)
