"""The checks of a user's tables. Each error names the state and the action."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxswing.checks import is_traced, on_device
from jaxswing.errors import InfeasibleError, InputError, TooLargeError
from jaxswing.market.timeline import Calendar
from jaxswing.shapes import AnyArray

# Over all dates. Each of the four tables is held for every date.
MAX_ENTRIES = 30_000_000
SHOWN_STATES = 6

NextState = Int[np.ndarray, "dates states actions"]


def read_next_state(given: object, dates: int, calendar: Calendar) -> NextState:
    field = "next_state"
    if is_traced(given):
        raise InputError(f"{field}: it fixes the contract's shape, so it cannot be traced")
    table = _numbers(field, given)
    if table.ndim not in (2, 3) or not table.size or table.shape[:-2] not in ((), (dates,)):
        raise InputError(
            f"{field}: expected shape (states, actions), or ({dates} dates, states, actions), "
            f"got {table.shape}"
        )
    states, actions = table.shape[-2:]
    if dates * states * actions > MAX_ENTRIES:
        raise TooLargeError(
            f"{field}: {dates:,} dates × {states:,} states × {actions:,} actions are more than "
            f"the limit of {MAX_ENTRIES:,} entries"
        )
    is_state = (table == np.rint(table)) & (table >= -1) & (table < states)
    _require(field, table, is_state, f"must be 0 to {states - 1}, or -1 to bar it", calendar)
    return np.broadcast_to(table.astype(np.int32), (dates, states, actions))


def read_amounts(field: str, given: object, shape: tuple[int, ...], calendar: Calendar) -> Array:
    """One number, or a table in the shape of `next_state`, with or without its dates."""
    table = _numbers(field, given)
    if table.shape not in ((), shape[1:], shape):
        dates, states, actions = shape
        raise InputError(
            f"{field}: expected shape ({states} states, {actions} actions) as in next_state, or "
            f"({dates} dates, {states}, {actions}), got {table.shape}"
        )
    if not is_traced(table):
        _require(field, table, np.isfinite(table), "must be finite", calendar)
    return on_device(table)


def read_final(given: object, states: int, calendar: Calendar) -> Float[Array, "..."]:
    final = _numbers("final", given)
    if final.shape not in ((), (states,)):
        raise InputError(f"final: expected one for each state ({states}), got shape {final.shape}")
    if not is_traced(final):
        _require("final", final, final < np.inf, "must be finite, or -inf to bar it", calendar)
    return on_device(final)


def read_states(field: str, given: object, states: int) -> Float[np.ndarray, "..."]:
    if is_traced(given):
        raise InputError(f"{field}: must be a concrete number, but it is traced by jit or grad")
    found = _numbers(field, given)
    if (wrong := found[(found != np.rint(found)) | (found < 0) | (found >= states)]).size:
        raise InputError(f"{field}: the states are 0 to {states - 1}, got {wrong[0]:.10g}")
    return found


def require_way_to_end(
    field: str, table: NextState, initial: int, final: AnyArray, calendar: Calendar, past: int = 0
) -> None:
    """Raise unless some actions lead from `initial`, after `past` dates, to an allowed end."""
    reached, how = np.array([initial]), ""
    for date, day in enumerate(table[past:], past):
        rows, actions = np.nonzero(day[reached] >= 0)
        if not rows.size:
            raise InfeasibleError(
                f"{field}: there is no way to the end from state {initial}. On "
                f"{calendar.name(date)} the contract must be in {_listed(reached)}{how}, where "
                "every action is barred"
            )
        ends, firsts = np.unique(day[reached[rows], actions], return_index=True)
        how = (
            f" (action {actions[firsts[0]]} of state {reached[rows[firsts[0]]]} leads to {ends[0]})"
        )
        reached = ends
    if not is_traced(final) and np.isinf(np.broadcast_to(final, table.shape[1])[reached]).all():
        raise InfeasibleError(
            f"{'final' if field == 'next_state' else field}: there is no way to the end from state "
            f"{initial}. The contract must end in {_listed(reached)}{how}, which final bars"
        )


def _listed(states: Int[np.ndarray, " count"]) -> str:
    more = f" or {len(states) - SHOWN_STATES} others" * (len(states) > SHOWN_STATES)
    return "state " + " or ".join(map(str, states[:SHOWN_STATES])) + more


def _numbers(field: str, given: object) -> AnyArray:
    _require_even_rows(field, given)
    if is_traced(given):
        return jnp.asarray(given, jnp.result_type(float))
    try:
        table = np.asarray(given)
    except ValueError:
        table = np.asarray(None)
    if table.dtype.kind not in "iuf":
        raise InputError(f"{field}: expected numbers, got {given!r:.80}")
    return table.astype(np.float64)


def _require_even_rows(field: str, given: object) -> None:
    """Lists of unequal length would otherwise fail in NumPy, which names no row."""
    if not isinstance(given, list | tuple) or not given or not all(map(_is_list, given)):
        return
    by_date = len(given[0]) and _is_list(given[0][0])
    first = given[0] if by_date else given
    for date, table in enumerate(given if by_date else [given]):
        when = f"on date {date}, " if by_date else ""
        if len(table) != len(first):
            raise InputError(
                f"{field}: {when}there are {len(table)} states, and at first {len(first)}"
            )
        for state, row in enumerate(table):
            if (count := len(row) if _is_list(row) else 1) != len(first[0]):
                raise InputError(
                    f"{field}: {when}state {state} has {count} actions, but state 0 has "
                    f"{len(first[0])}; give every state all actions, and bar some in next_state"
                )


def _is_list(given: object) -> bool:
    return isinstance(given, list | tuple) or getattr(given, "ndim", 0) > 0


def _require(
    field: str, table: np.ndarray, valid: Bool[np.ndarray, "..."], rule: str, calendar: Calendar
) -> None:
    if valid.all():
        return
    index = np.unravel_index(np.argmin(valid), valid.shape)
    places = [f"on {calendar.name(int(date))}" for date in index[:-2]]
    places += [f"{name} {k}" for name, k in zip(("state", "action"), index[-2:], strict=False)]
    where = f"{', '.join(places)}: " if places else ""
    raise InputError(f"{field}: {where}{rule}, got {table[index]:.10g}")
