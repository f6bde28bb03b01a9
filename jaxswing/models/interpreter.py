"""Runs a user's traced function with three changes that least squares and its Greeks need.

Random bits can be inverted, which gives the antithetic path. Inverted bits are as random as the
others, so any sampler keeps its law, while u becomes 1 − u and a normal changes sign.

A square root has the derivative 0 at 0, so that a variance that is floored at 0 gives no NaN.

Whatever is compared or rounded is added to a *probe*. Autodiff misses the jumps that those
operations make, so a parameter with any effect on the probe has no pathwise derivative.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

# These may jump although their results are real. A loop of unknown length stops on a comparison,
# and a callback may hold any.
DISCRETE = {"sign", "floor", "ceil", "round", "rem", "while", "pure_callback", "stop_gradient"}
# The first is true on every valid path, and the second is a draw that has a derivative.
SMOOTH = {"is_finite", "random_gamma"}
CALLS = {"jit", "pjit", "closed_call", "core_call", "checkpoint", "remat", "remat2"}

Flag = Bool[Array, ""]
Probe = Float[Array, ""]
Results = tuple[list[Array], Probe]


def interpret(
    jaxpr: Jaxpr, constants: Sequence[ArrayLike], inputs: Sequence[ArrayLike], mirror: Flag | None
) -> Results:
    """The outputs and the probe. Where `mirror` holds, the random bits are inverted."""
    known: dict[Var, ArrayLike] = dict(zip(jaxpr.constvars, constants, strict=True))
    known |= zip(jaxpr.invars, inputs, strict=True)
    probe = jnp.zeros((), float)

    def read(atom: Var | Literal) -> Array:
        return atom.val if isinstance(atom, Literal) else known[atom]  # type: ignore[return-value]

    for equation in jaxpr.eqns:
        outputs, more = _apply(equation, [read(atom) for atom in equation.invars], mirror)
        known |= zip(equation.outvars, outputs, strict=True)
        probe += more
    return [read(atom) for atom in jaxpr.outvars], probe


def _call(program: PyTree, inputs: Sequence[Array], mirror: Flag | None) -> Results:
    """`program` has constants in some versions of JAX, and in some operations."""
    inner, constants = getattr(program, "jaxpr", program), getattr(program, "consts", [])
    return interpret(inner, constants, inputs, mirror)


def _apply(equation: JaxprEqn, inputs: list[Array], mirror: Flag | None) -> Results:
    name, options, probe = equation.primitive.name, equation.params, jnp.zeros((), float)
    if name in CALLS:
        return _call(options.get("jaxpr", options.get("call_jaxpr")), inputs, mirror)
    if name == "cond":
        branches = [lambda *x, one=one: _call(one, x, mirror) for one in options["branches"]]
        return jax.lax.switch(inputs[0], branches, *inputs[1:])
    if name == "scan":
        return _scan(equation, inputs, mirror)
    if name == "sqrt" and _is_real(inputs[0]):
        is_zero = inputs[0] == 0
        return [jnp.where(is_zero, 0.0, jnp.sqrt(jnp.where(is_zero, 1.0, inputs[0])))], probe
    if _may_jump(equation):
        for place, value in enumerate(inputs):
            if _is_real(value):
                # Unequal weights keep the two sides of a comparison from cancelling.
                probe += (place + 2) ** 0.5 * jnp.sum(value).astype(float)
                inputs[place] = value if name == "rem" else jax.lax.stop_gradient(value)
    found = equation.primitive.bind(*inputs, **equation.primitive.get_bind_params(options))
    outputs = list(found) if equation.primitive.multiple_results else [found]
    if name == "random_bits" and mirror is not None:
        outputs = [jnp.where(mirror, ~outputs[0], outputs[0])]
    return outputs, probe


def _may_jump(equation: JaxprEqn) -> bool:
    """Any draw, count or truth value may. Their names differ between versions of JAX."""
    name, results = equation.primitive.name, (result.aval for result in equation.outvars)
    is_discrete = name in DISCRETE or name.startswith("random_") or not all(map(_is_real, results))
    return is_discrete and name not in SMOOTH


def _scan(equation: JaxprEqn, inputs: list[Array], mirror: Flag | None) -> Results:
    options, body = equation.params, getattr(equation.params["jaxpr"], "jaxpr", None)
    body = body or options["jaxpr"]

    def unstacked(outer: Sequence[Var | Literal], inner: Sequence[Var | Literal]) -> int:
        return sum(a.aval.shape == b.aval.shape for a, b in zip(outer, inner, strict=True))  # type: ignore[attr-defined]

    # JAX's versions give these counts in different forms, so they are read from the shapes.
    carried = unstacked(equation.outvars, body.outvars)
    fixed = unstacked(equation.invars, body.invars) - carried

    def step(carry: list[Array], sliced: list[Array]) -> tuple[list[Array], PyTree]:
        outputs, probe = _call(options["jaxpr"], [*inputs[:fixed], *carry, *sliced], mirror)
        return outputs[:carried], (outputs[carried:], probe)

    first, sliced = inputs[fixed : fixed + carried], inputs[fixed + carried :]
    last, (stacked, probes) = jax.lax.scan(
        step, first, sliced, length=options["length"], reverse=options["reverse"]
    )
    return [*last, *stacked], probes.sum()


def _is_real(value: object) -> bool:
    dtype = value.dtype if hasattr(value, "dtype") else jnp.result_type(value)  # type: ignore[arg-type]
    return jnp.issubdtype(dtype, jnp.floating)
