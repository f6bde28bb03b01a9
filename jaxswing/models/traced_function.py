"""A user's function, traced once, so that it is compared and compiled by what it computes."""

import hashlib
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxswing.checks import is_traced
from jaxswing.errors import InputError
from jaxswing.models.interpreter import Flag, Probe, interpret
from jaxswing.models.user_function import UserFunction


@dataclass(frozen=True)
class Program:
    """The code of a function. Two that are equal share one compilation."""

    name: str
    listing: str = field(repr=False)
    unlisted: tuple[Hashable, ...] = field(repr=False)
    jaxpr: Jaxpr = field(repr=False, compare=False)
    source: UserFunction = field(repr=False, compare=False)
    x64: bool = field(repr=False, compare=False)

    @classmethod
    def of(cls, source: UserFunction, jaxpr: Jaxpr) -> "Program":
        return cls(source.name, str(jaxpr), tuple(_unlisted(jaxpr)), jaxpr, source, _is_x64())

    def __reduce__(self) -> tuple[Callable[..., "Program"], tuple[UserFunction, bool, str]]:
        # A jaxpr cannot be pickled, so the function is, and the reader traces it again.
        return _retrace, (self.source, self.x64, _digest(self.jaxpr))

    def __deepcopy__(self, memo: dict[int, object]) -> "Program":
        return self


class TracedFunction(eqx.Module):
    """A program, with the arrays that its function captured held as leaves.

    As leaves they are seen when differentiated, and a global that has changed since an earlier
    `Process` was made cannot be served by that one's compiled program.
    """

    program: Program = eqx.field(static=True)
    captured: list[Array]

    def __init__(self, source: UserFunction):
        traced = source.trace()
        self.program = Program.of(source, traced.jaxpr)
        with jax.ensure_compile_time_eval():
            self.captured = [jnp.array(constant) for constant in traced.consts]

    def __call__(
        self, *arguments: PyTree[ArrayLike], mirror: Flag | None = None
    ) -> tuple[Float[Array, "..."], Probe]:
        """The result, and the probe of `interpret`."""
        jaxpr = self.program.jaxpr
        # A traced program no longer promotes types as the function itself would.
        inputs = [
            value if _is_key(value) else jnp.asarray(value, slot.aval.dtype)  # type: ignore[attr-defined]
            for value, slot in zip(jax.tree.leaves(arguments), jaxpr.invars, strict=True)
        ]
        (result,), probe = interpret(jaxpr, self.captured, inputs, mirror)
        return result, probe


def _retrace(source: UserFunction, x64: bool, digest: str) -> Program:
    """Unpickle a program. Its function reads this process's globals, which may have changed."""
    with jax.enable_x64(x64):
        # Only the digest is kept: while a trace lives, JAX 0.12 reuses its NumPy constants in
        # their first precision.
        found = _digest(source.trace().jaxpr)
    if found != digest:
        raise InputError(
            f"{source.name}: no longer computes what it did when the Process was made; its code, "
            "a global that it reads or JAX's version differs (pass numbers as parameters=)"
        )
    return Program.of(source, source.trace().jaxpr)


def _with_nested(jaxpr: Jaxpr) -> Iterator[tuple[Jaxpr, list[ArrayLike]]]:
    """A program and those within it, each with the constants of the programs that it calls."""
    parameters = jax.tree.leaves([equation.params for equation in jaxpr.eqns])
    nested = [part for part in parameters if isinstance(part, ClosedJaxpr | Jaxpr)]
    yield jaxpr, [value for part in nested for value in getattr(part, "consts", [])]
    for part in nested:
        yield from _with_nested(part.jaxpr if isinstance(part, ClosedJaxpr) else part)


def _values(jaxpr: Jaxpr) -> Iterator[ArrayLike]:
    """The numbers that are written into a program."""
    for part, constants in _with_nested(jaxpr):
        atoms = [*part.outvars, *(atom for equation in part.eqns for atom in equation.invars)]
        yield from (atom.val for atom in atoms if isinstance(atom, Literal))
        yield from constants


def _unlisted(jaxpr: Jaxpr) -> Iterator[Hashable]:
    """What a listing leaves out: callbacks, and the exact values of the numbers."""
    for part, _ in _with_nested(jaxpr):
        yield from (equation.params.get("callback") for equation in part.eqns)
    for value in _values(jaxpr):
        yield id(value) if is_traced(value) or _is_key(value) else np.asarray(value).tobytes()


def _digest(jaxpr: Jaxpr) -> str:
    """A hash of the operations and numbers. Unlike a listing, it is the same in every process."""
    digest = hashlib.sha256()
    for part, _ in _with_nested(jaxpr):
        made = [variable for equation in part.eqns for variable in equation.outvars]
        places = {id(v): k for k, v in enumerate([*part.constvars, *part.invars, *made])}
        for equation in part.eqns:
            options = [x for x in jax.tree.leaves(equation.params) if isinstance(x, int | float)]
            inputs = [places.get(id(atom)) for atom in equation.invars]
            digest.update(repr((equation.primitive.name, options, inputs)).encode())
        digest.update(repr([places.get(id(atom)) for atom in part.outvars]).encode())
    for value in _values(jaxpr):
        digest.update(np.asarray(jax.random.key_data(value) if _is_key(value) else value).tobytes())
    return digest.hexdigest()


def _is_key(value: ArrayLike) -> bool:
    return jnp.issubdtype(jax.typeof(value).dtype, jax.dtypes.prng_key)


def _is_x64() -> bool:
    return jnp.result_type(float) == np.float64
