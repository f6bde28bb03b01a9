"""A Markov process that the user defines by sampling it."""

from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxswing.aliases import Matrix, Numbers
from jaxswing.checks import floats
from jaxswing.errors import InputError
from jaxswing.models.base import AbstractModel, PerDate, Scalar, States
from jaxswing.models.traced_function import TracedFunction
from jaxswing.models.user_function import KEY_KIND, PathFunction, UserFunction

PROBE_PATHS = 64

Probes = Float[Array, " count"]


class Process(AbstractModel):
    """Your own Markov process, priced by `LeastSquares` unless you name another method.

    The functions describe one path and are written with `jax.numpy`. Times are years from
    valuation. `forward` and `strike` are the market's forward and the contract's strike for the
    date, and the functions may ignore them: nothing makes the mean spot equal the forward.
    It can be pickled if its functions can, as those at the top level of a module can.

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

    MAY_JUMP: ClassVar[bool] = True

    initial: Float[Array, "..."]
    parameters: PyTree[Float[Array, "..."]]
    _step: TracedFunction
    _gain: TracedFunction

    def __init__(
        self,
        initial: Numbers,
        step: PathFunction,
        *,
        spot: PathFunction | None = None,
        payoff: PathFunction | None = None,
        parameters: PyTree[Matrix] = None,
    ):
        self.initial = floats("initial", initial)
        if self.initial.size == 0:
            raise InputError("initial: expected at least one number, got none")
        gain = payoff if spot is None else spot
        if gain is None or not (spot is None or payoff is None):
            found = "neither" if gain is None else "both"
            raise InputError(f"spot: give either spot= or payoff=, got {found}")
        self.parameters = jax.tree.map_with_path(_parameter, parameters)
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), self.parameters)
        described = partial(UserFunction, state=self.initial.shape, parameters=shapes)
        self._step = TracedFunction(described("step", step))
        self._gain = TracedFunction(described("spot" if payoff is None else "payoff", gain))

    @property
    def dim(self) -> int:
        return self.initial.size

    @property
    def has_spot(self) -> bool:
        return self._gain.program.name == "spot"

    def initial_state(self) -> Float[Array, " dim"]:
        return self.initial.ravel()

    def advance(self, key: PRNGKeyArray, states: States, start: Scalar, end: Scalar) -> States:
        return self._advance(key, states, start, end, paired=False)[0]

    def advance_in_pairs(
        self, key: PRNGKeyArray, states: States, start: Scalar, end: Scalar
    ) -> States:
        return self._advance(key, states, start, end, paired=True)[0]

    def payoff(
        self, time: Scalar, states: States, forward: Scalar, strike: Scalar
    ) -> Float[Array, " count"]:
        return self._payoff(time, states, forward, strike)[0]

    def probe(self, times: PerDate, forward: PerDate, strike: PerDate) -> Scalar:
        def one_date(states: States, date: tuple[Array, ...]) -> tuple[States, Scalar]:
            key, start, end, *prices = date
            states, probes = self._advance(key, states, start, end, paired=False)
            return states, (probes + self._payoff(end, states, *prices)[1]).sum()

        first = jnp.broadcast_to(self.initial_state(), (PROBE_PATHS, self.dim))
        keys, starts = jax.random.split(jax.random.key(0), len(times)), jnp.pad(times[:-1], (1, 0))
        return jax.lax.scan(one_date, first, (keys, starts, times, forward, strike))[1].sum()

    def _advance(
        self, key: PRNGKeyArray, states: States, start: Scalar, end: Scalar, *, paired: bool
    ) -> tuple[States, Probes]:
        count, moves = len(states), end > start
        words = jax.random.bits(key, (count, 2), jnp.uint32)
        # A first date of 0 is the valuation date, and a spare date repeats the last. `step` need
        # not make sense of an empty interval, nor have a derivative there.
        end = jnp.where(moves, end, start + 1 / 365)

        def one_path(words: Array, state: Array, mirror: Array | None = None) -> tuple[Array, ...]:
            key = jax.random.wrap_key_data(words, impl=KEY_KIND)
            state = state.reshape(self.initial.shape)
            return self._step(key, state, start, end, self.parameters, mirror=mirror)

        if paired:
            pairs = jnp.pad(states, [(0, count % 2), (0, 0)], "edge").reshape(-1, 2, self.dim)
            both = jax.vmap(jax.vmap(one_path, (None, 0, 0)), (0, 0, None))
            found = both(words[::2], pairs, jnp.array([False, True]))
            later, probes = (jax.lax.collapse(x, 0, 2)[:count] for x in found)
        else:
            later, probes = jax.vmap(one_path)(words, states)
        return jnp.where(moves, later.reshape(states.shape), states), probes

    def _payoff(
        self, time: Scalar, states: States, forward: Scalar, strike: Scalar
    ) -> tuple[Float[Array, " count"], Probes]:
        def one_path(state: Array) -> tuple[Scalar, Scalar]:
            if not self.has_spot:
                return self._gain(time, state, forward, strike, self.parameters)
            spot, probe = self._gain(time, state, forward, self.parameters)
            return spot - strike, probe

        return jax.vmap(one_path)(states.reshape(len(states), *self.initial.shape))

    def is_valid(self) -> Bool[Array, ""]:
        numbers = jax.tree.leaves((self.initial, self.parameters))
        return jnp.all(jnp.stack([jnp.isfinite(array).all() for array in numbers]))


def _parameter(path: jax.tree_util.KeyPath, value: Matrix) -> Float[Array, "..."]:
    return floats(f"parameters{jax.tree_util.keystr(path)}", value, max_ndim=2)
