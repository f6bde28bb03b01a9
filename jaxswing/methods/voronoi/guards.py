"""Identity functions that keep an incomplete derivative from passing for a true one."""

from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float

from jaxswing.checks import nan_unless
from jaxswing.errors import InputError

Tree = TypeVar("Tree")


def refuse_derivatives(values: Tree, message: str) -> Tree:
    """`values`. Differentiating raises, but only if one of them depends on what is varied."""

    @jax.custom_jvp
    def identity(arrays: list[Array]) -> list[Array]:
        return arrays

    def refuse(
        primals: tuple[list[Array]], tangents: tuple[list[Array]]
    ) -> tuple[list[Array], list[Array]]:
        if not all(isinstance(tangent, SymbolicZero) for tangent in tangents[0]):
            raise InputError(message)
        return primals[0], tangents[0]

    identity.defjvp(refuse, symbolic_zeros=True)
    numbers, rest = eqx.partition(values, eqx.is_inexact_array)
    arrays, structure = jax.tree.flatten(numbers)
    return eqx.combine(jax.tree.unflatten(structure, identity(arrays)), rest)


@jax.custom_jvp
def nan_derivative_unless(
    valid: Bool[Array, ""], values: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """`values`, for an obstacle to derivatives that is known only at run time."""
    return jnp.asarray(values)


@nan_derivative_unless.defjvp
def _spoil(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return nan_derivative_unless(*primals), nan_unless(primals[0], tangents[1])
