"""Inputs that move a discrete draw, such as whether a jump happens.

Autodiff through a simulation misses what such an input changes, so its derivative is refused.
"""

from typing import NamedTuple, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxswing.checks import is_traced, nan_unless
from jaxswing.errors import InputError
from jaxswing.models.base import AbstractModel, Scalar
from jaxswing.numerics import held
from jaxswing.pricing.problem import Problem


class Moved(NamedTuple):
    """What a simulation reads; or for each of its arrays, whether it moves a discrete draw."""

    model: AbstractModel
    times: Array
    forward: Array
    strike: Array

    @staticmethod
    def of(problem: Problem) -> "Moved":
        return Moved(
            problem.model, problem.cash.decided, problem.prices.forward, problem.cash.strike
        )


class Refused:
    """Stands for a derivative that is not available. Using it as a number raises the reason."""

    def __init__(self, name: str):
        self.name = name

    def __repr__(self) -> str:
        return f"<{refusal(self.name)}>"

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise refusal(self.name)

    __array__ = __jax_array__ = __float__ = __bool__ = __getitem__ = __abs__ = __neg__ = _refuse
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = _refuse
    __truediv__ = __rtruediv__ = __lt__ = __le__ = __gt__ = __ge__ = _refuse


def refusal(name: str) -> InputError:
    return InputError(
        f"{name}: has no derivative by LeastSquares, because it moves a discrete draw or a "
        "comparison, whose jumps autodiff would miss. Bump it, and price again with the same seed"
    )


def name_of(path: jax.tree_util.KeyPath) -> str:
    name = jax.tree_util.keystr(path).lstrip(".").replace("model.", "")
    function = {"_step": "step", "_gain": "spot or payoff"}.get(name.partition(".")[0])
    return name if function is None else f"a value that {function} captures"


def discrete_inputs(problem: Problem) -> Moved | None:
    """A flag for each array of numbers. None if the method or the model has no such inputs."""
    if not _may_jump(problem):
        return None
    return _flags(held(Moved.of(problem.padded())))


def guarded(premium: Scalar, problem: Problem) -> Scalar:
    """The premium. Its derivative in a discrete input raises, or under `jit` it is NaN."""
    if not (_may_jump(problem) and is_traced(problem)):
        return premium
    return premium + _nothing(Moved.of(problem))


@eqx.filter_custom_jvp
def _nothing(moved: Moved) -> Scalar:
    return jnp.zeros((), moved.times.dtype)


@_nothing.def_jvp
def _nothing_or_refusal(primals: tuple[Moved], tangents: tuple[Moved]) -> tuple[Scalar, Scalar]:
    flags = dict(jax.tree.leaves_with_path(_flags(held(primals[0]))))
    slope = zero = jnp.zeros((), primals[0].times.dtype)
    for path, tangent in jax.tree.leaves_with_path(tangents[0]):
        if not is_traced(flags[path]) and flags[path]:
            raise refusal(name_of(path))
        slope += nan_unless(~flags[path], zero) * tangent.sum()
    return zero, slope


def _may_jump(problem: Problem) -> bool:
    return problem.is_sampled and problem.model.MAY_JUMP


@eqx.filter_jit
def _flags(moved: Moved) -> Moved:
    def probe(moved: Moved) -> Array:
        model, times, forward, strike = moved
        return model.probe(times, forward, jnp.broadcast_to(strike, times.shape))

    return jax.tree.map(lambda slope: jnp.any(slope != 0), eqx.filter_grad(probe)(moved))
