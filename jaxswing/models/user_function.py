"""A function of a `Process` as its author gave it: what it takes, and what it must return."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array, Float, PyTree

from jaxswing.aliases import Numbers
from jaxswing.errors import InputError

PathFunction = Callable[..., Numbers]
Shape = tuple[int, ...]

KEY_KIND = "threefry2x32"
ARGUMENTS = {
    "step": ("key", "state", "start", "end"),
    "spot": ("time", "state", "forward"),
    "payoff": ("time", "state", "forward", "strike"),
}


@dataclass(frozen=True)
class UserFunction:
    """All that tracing needs. It holds shapes and no arrays, so it pickles if `function` does."""

    name: str
    function: PathFunction
    state: Shape
    parameters: PyTree[jax.ShapeDtypeStruct]  # None if the function takes none

    def trace(self) -> ClosedJaxpr:
        """The function's program in the caller's precision, with the parameters always last."""
        names = ARGUMENTS[self.name]
        signature = f"{self.name}({', '.join(names + ('parameters',) * self._has_parameters)})"
        if not callable(self.function):
            raise InputError(
                f"{self.name}: expected a function {signature}, got {self.function!r:.80}"
            )
        parameters = jax.tree.map(lambda leaf: _floats(leaf.shape), self.parameters)
        try:
            return jax.make_jaxpr(self._call)(*map(self._argument, names), parameters)
        except (TypeError, IndexError) as error:
            # JAX's errors for NumPy calls and for `if` on a traced value are of these types too.
            raise InputError(
                f"{self.name}: could not be traced as {signature} with a state of shape "
                f"{self.state}; it must be written with jax.numpy, for one path "
                f"({type(error).__name__}: {str(error).partition(chr(10))[0]:.200})"
            ) from error

    @property
    def _has_parameters(self) -> bool:
        return self.parameters is not None

    def _argument(self, name: str) -> jax.ShapeDtypeStruct:
        if name == "key":
            return jax.eval_shape(lambda: jax.random.key(0, impl=KEY_KIND))
        return _floats(self.state if name == "state" else ())

    def _call(self, *given: PyTree[Array]) -> Float[Array, "..."]:
        result = self.function(*(given if self._has_parameters else given[:-1]))
        name, wanted = self.name, _floats(self.state if self.name == "step" else ())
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


def _floats(shape: Shape) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, jnp.result_type(float))
