"""Levenberg-Marquardt steps within a box, as an optax transformation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxswing.numerics import matmul
from jaxswing.progress import track

Point = Float[Array, " parameters"]
Limits = Float[Array, "2 parameters"]

FIRST_RADIUS = 1.0
MAX_RADIUS = 2.0
# Each step tries all of these dampings, as shares of the largest curvature.
DAMPINGS = np.logspace(-14, 12, 157)


class Linearised(NamedTuple):
    """An objective whose change is about that of |errors + jacobian · step|² / 2."""

    value: Float[Any, ""]
    errors: Float[Any, " errors"]
    jacobian: Float[Any, "errors parameters"]


class State(NamedTuple):
    best: Point
    at_best: Linearised
    radius: Float[Array, ""]
    promised: Float[Array, ""]  # the fall in value that the proposed step should bring
    held: Bool[Array, " parameters"]  # pressed against a limit
    finished: Bool[Array, ""]  # no step is worth trying
    stationary: Bool[Array, ""]  # the slope is nil within the tolerance

    @property
    def converged(self) -> bool:
        return bool(self.finished) and bool(self.stationary)


def levenberg_marquardt(limits: Limits, tolerance: Float[Array, ""]) -> Any:
    """A trust-region method. `update` takes the objective's `Linearised` for the gradient.

    That must have one more row than there are parameters, as `_condensed` leaves it.
    The state keeps the best point so far. An update moves from the last trial to the next.
    """
    import optax

    def init(point: Point) -> State:
        size, one, no = point.size, np.ones((), point.dtype), np.False_
        zeros = np.zeros((size + 1, size), point.dtype)
        unknown = jax.device_put([np.inf * one, zeros[:, 0], zeros])
        rest = jax.device_put([FIRST_RADIUS * one, one, np.zeros(size, bool), no, no])
        return State(point, Linearised(*unknown), *rest)

    def update(trial: Linearised, state: State, point: Point) -> tuple[Point, State]:
        usable = jnp.isfinite(trial.value) & jnp.isfinite(trial.jacobian).all()
        ratio = jnp.where(usable, (state.at_best.value - trial.value) / state.promised, -1.0)
        best, here = jax.tree.map(
            lambda new, old: jnp.where(ratio > 0, new, old), (point, trial), state[:2]
        )
        length = jnp.linalg.norm(point - state.best)
        wider = jnp.clip(2 * length, state.radius, MAX_RADIUS)
        radius = jnp.where(ratio < 0.25, length / 3, jnp.where(ratio > 0.7, wider, state.radius))
        gradient = matmul(here.errors, here.jacobian)
        held = ((best <= limits[0]) & (gradient > 0)) | ((best >= limits[1]) & (gradient < 0))
        following, promised, steepest = _best_trial(best, here, held, radius, limits)
        eps = jnp.finfo(point.dtype).eps
        finished = (jnp.abs(following - best).max() <= tolerance) | (
            promised <= 10 * eps * jnp.abs(here.value)
        )
        share = jnp.maximum(1e-3, 30 * jnp.sqrt(eps))
        allowed = steepest * (share * jnp.linalg.norm(here.errors) + 10 * tolerance * steepest)
        stationary = jnp.linalg.norm(jnp.where(held, 0.0, gradient)) <= allowed
        return following - point, State(best, here, radius, promised, held, finished, stationary)

    return optax.GradientTransformation(init, update)  # type: ignore[arg-type]


def _best_trial(
    point: Point, here: Linearised, held: Array, radius: Array, limits: Limits
) -> tuple[Point, Array, Array]:
    """The damped step that promises most once cut to the box, and the largest singular value."""
    left, singular, right = jnp.linalg.svd(jnp.where(held, 0.0, here.jacobian), full_matrices=False)
    # Directions that only rounding errors see stay where they started.
    seen = singular > singular[0] * max(1e-8, 10 * float(jnp.finfo(point.dtype).eps))
    dampings = jnp.asarray(DAMPINGS, point.dtype)[:, None] * singular[0] ** 2
    gains = jnp.where(seen, singular / (singular**2 + dampings), 0.0)
    steps = -jnp.where(held, 0.0, matmul(gains * matmul(here.errors, left), right))
    trials = jnp.clip(point + steps, limits[0], limits[1])
    changes = matmul(trials - point, here.jacobian.T)
    falls = -(changes * (here.errors + changes / 2)).sum(axis=1)
    falls = jnp.where(jnp.linalg.norm(trials - point, axis=1) <= radius, falls, 0.0)
    return trials[jnp.argmax(falls)], falls.max(), singular[0]


@jax.jit
def _step(
    point: Point, trial: Linearised, state: State, limits: Limits, tolerance: Array
) -> tuple[Point, State]:
    import optax

    update, state = levenberg_marquardt(limits, tolerance).update(trial, state, point)
    # Adding an update rounds, and a limit must be met exactly to hold its parameter.
    point = optax.apply_updates(point, update)
    near = jnp.abs(point - limits) <= 32 * jnp.finfo(point.dtype).eps
    return jnp.where(near[0], limits[0], jnp.where(near[1], limits[1], point)), state


def minimise(
    objective: Callable[[Point], Linearised],
    start: Float[np.ndarray, " parameters"],
    limits: Float[np.ndarray, "2 parameters"],
    *,
    max_steps: int,
    tolerance: float | None,
    progress: bool | None,
    label: str,
) -> tuple[State, int]:
    """The last state, and how many times the objective was evaluated.

    The loop is Python's, so that it can show progress and be interrupted.
    """
    dtype = jnp.result_type(float)
    if tolerance is None:
        tolerance = 1e-8 if dtype == np.float64 else 1e-4
    point, *settings = jax.device_put([np.asarray(x, dtype) for x in (start, limits, tolerance)])
    state, count = levenberg_marquardt(*settings).init(point), 0
    for count in track(range(1, max_steps + 1), label, show=progress):  # noqa: B007
        point, state = _step(point, _condensed(objective(point), dtype), state, *settings)
        if state.finished:
            break
    return state, count


def _condensed(full: Linearised, dtype: Any) -> Linearised:
    """The same objective in one more row than parameters, so its size never costs a compilation."""
    rows = np.column_stack([np.asarray(full.jacobian, float), np.asarray(full.errors, float)])
    upper: Any = np.linalg.qr(np.pad(rows, [(0, rows.shape[1]), (0, 0)]), mode="r")
    parts = full.value, upper[:, -1], upper[:, :-1]
    return Linearised(*jax.device_put([np.asarray(part, dtype) for part in parts]))
