"""Compiled programs with the compiler's options that suit long sweeps."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax
import jaxlib
from jax.extend.core import get_opaque_trace_state

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# XLA leaves half of each AVX-512 register unused unless it is told. Other devices ignore these.
OPTIONS: dict[str, int | bool] = {"xla_cpu_prefer_vector_width": 512}
# The older code generator compiles in about two thirds of the time, and most of its code runs
# nearly as fast. Later versions lack it.
QUICKLY = {"xla_cpu_use_fusion_emitters": False} if jaxlib.__version__.startswith("0.10.") else {}


def compiled(
    function: Callable[Arguments, Result], *, quickly: bool = False
) -> Callable[Arguments, Result]:
    """`eqx.filter_jit`, with `OPTIONS` unless the call is part of a caller's own program.

    `quickly` is for a program that takes far longer to compile than to run.
    """
    options = OPTIONS | (QUICKLY if quickly else {})
    alone = eqx.filter_jit(function, compiler_options=options)  # type: ignore[call-overload]
    nested = eqx.filter_jit(function)

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with jax.core.eval_context():
            outermost = get_opaque_trace_state()
        return (alone if get_opaque_trace_state() == outermost else nested)(*arguments, **keywords)

    return call
