"""The default tree for a contract that carries a fixed strike from its fixing to its last date.

The value bends where the price is near the strike, over the little that the price moves after a
fixing. Nodes and levels must resolve that, across all the prices at which a strike can be fixed.
"""

import contextlib

import numpy as np

from jaxswing.checks import is_traced
from jaxswing.contracts.schedule import Schedule
from jaxswing.errors import TooLargeError
from jaxswing.methods.base import AbstractMethod, Times
from jaxswing.methods.product import ProductTree
from jaxswing.methods.product.method import MAX_STRIKE_SIZE
from jaxswing.methods.product.strike_axis import strike_scores
from jaxswing.models.base import AbstractFactorModel, AbstractModel
from jaxswing.models.gaussian import gaussian_part

# The levels to try on a fine tree and then on the usual one, each with the most values that its
# sweep may have. The first that fits holds, and failing that the last.
FINE_LEVELS, USUAL_LEVELS = {65: 3e9, 49: 3e9, 33: 1e10}, {33: 1e10, 25: 1e10, 17: 1e10}
# Strikes that are fixed no further ahead than this many times their wait need no fine tree.
NEAR = 4.0
# Levels this far apart, in standard deviations of the price's move over the wait, cost 0.4%.
WIDEST_GAP = 0.8


def with_strike_levels(
    method: AbstractMethod, model: AbstractModel, schedule: Schedule, times: Times, states: int
) -> AbstractMethod:
    """The resolved method for a contract with nominations or fixings."""
    usual = method.for_timing(schedule.term, None).resolve(model, times, states)
    if schedule.carried_span is None:
        return usual
    assert isinstance(method, ProductTree) and isinstance(model, AbstractFactorModel)
    last, wait = schedule.carried_span
    choices = [(usual, *row) for row in USUAL_LEVELS.items()]
    if last > NEAR * wait:
        with contextlib.suppress(TooLargeError):
            fine = method.fine(model).for_timing(schedule.term, None).resolve(model, times, states)
            tree = max(usual, fine, key=lambda tree: tree.nodes)
            choices[:0] = [(tree, *row) for row in FINE_LEVELS.items()]

    def resolved(tree: AbstractMethod, levels: int) -> AbstractMethod:
        levels = method.strike_size or levels
        return tree.for_timing(schedule.term, levels).resolve(model, times, states)

    def affordable(tree: AbstractMethod, levels: int, most: float) -> bool:
        try:
            return resolved(tree, levels).nodes * len(times) * states <= most
        except TooLargeError:
            return False

    tree, levels, _ = next((choice for choice in choices if affordable(*choice)), choices[-1])
    if method.strike_size is None:
        _require_enough(levels, model, last, wait)
    return resolved(tree, levels)


def _require_enough(levels: int, model: AbstractFactorModel, last: float, wait: float) -> None:
    """Refuse default levels that lie too far apart. Traced input passes."""
    factors = gaussian_part(model)
    if factors is None or is_traced(factors):
        return
    sigma, alpha = np.asarray(factors.sigma, float), np.asarray(factors.alpha, float)
    correlation = np.where(np.eye(len(sigma), dtype=bool), 1.0, np.asarray(factors.correlation))
    speeds = np.maximum(alpha[:, None] + alpha[None], 1e-9)

    def variance(weights: np.ndarray, span: float) -> float:
        return float(weights @ (correlation * -np.expm1(-speeds * span) / speeds) @ weights)

    index, move = variance(sigma * np.exp(-alpha * wait), last), variance(sigma, wait)
    ratio = np.sqrt(max(index, 0.0) / move) if move > 0 else 0.0

    def is_enough(size: int) -> bool:
        return bool(ratio * np.diff(strike_scores(size)).min() <= WIDEST_GAP)

    if not is_enough(levels):
        sizes = range(levels, MAX_STRIKE_SIZE)
        needed = next((size for size in sizes if is_enough(size)), MAX_STRIKE_SIZE)
        raise TooLargeError(
            f"method: under this model the last fixed strike ranges {ratio:.1f} times as far as "
            f"the price then moves, so the {levels} strike levels that this contract gets by "
            f"default would be 0.4% off or more; use ProductTree(strike_size={needed}) or more, "
            "and check it with js.value"
        )
