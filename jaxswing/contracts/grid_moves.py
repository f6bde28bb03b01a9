"""A grid's moves from real positions, as a policy tries them on paths."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxswing.contracts.grid_rule import GridRule, Positions
from jaxswing.shapes import EitherArray, namespace

Indices = Int[EitherArray, "... count"]


class Place(NamedTuple):
    """Where positions lie on a grid."""

    left: Indices
    right: Indices
    share: Positions  # of the right point


class Options(NamedTuple):
    """Some moves from each position. The value where one ends is a weighted sum over states."""

    volume: Float[EitherArray, "moves count"]
    ends: Int[EitherArray, "moves corners count"]
    weights: Float[EitherArray, "moves corners count"]
    barred: Float[EitherArray, "moves count"]  # 0 if it is allowed, and more the worse it is


def place(rule: GridRule, grid: Positions, positions: Positions) -> Place:
    xp, last, slack = namespace(grid, positions), len(grid) - 1, rule.slack
    if xp is np:
        passed = np.searchsorted(grid, positions + slack, "right")
    else:
        # Unrolled, the search would be fused into each reader of its result, and so repeated.
        method = "compare_all" if last < 32 else "scan"
        passed = jnp.searchsorted(grid, positions + slack, "right", method=method)
    left = xp.clip(passed.astype(np.int32) - 1, 0, last)
    right = xp.minimum(left + 1, last)
    past, width = positions - grid[left], grid[right] - grid[left]
    inside = (past > slack) & (width > 0)
    return Place(left, right, xp.where(inside, past / xp.where(inside, width, 1), 0))


def corners(
    rule: GridRule, at: Place, needed: Positions | None, allowance: Positions | None
) -> tuple[list[Indices], list[Positions], Positions]:
    """The states around places, their weights, and by how much the cap is out of reach."""
    xp, ends, weights = namespace(at), [at.left, at.right], [1 - at.share, at.share]
    if at.right is at.left:
        ends, weights = ends[:1], weights[:1]
    if rule.cycle is None or needed is None or allowance is None:
        return ends, weights, xp.zeros_like(at.share)
    size, spacing = rule.shape[1], rule.cycle.spacing
    slack = allowance - sum(needed[end] * w for end, w in zip(ends, weights, strict=True))
    missing = xp.maximum(-slack - 4 * rule.slack, 0)
    level = xp.clip(slack / spacing, 0, size - 1)
    lower = xp.minimum(xp.floor(level), size - 2)
    index, upper = lower.astype(np.int32), level - lower
    ends = [end * size + index + side for end in ends for side in (0, 1)]
    weights = [weight * side for weight in weights for side in (1 - upper, upper)]
    return ends, weights, missing / (missing + spacing)


def most_stops(rule: GridRule) -> int:
    """The most points between the limits of a move from any position."""
    return rule.bands.whole.count


def options(rule: GridRule, now: Positions, allowance: Positions | None) -> list[Options]:
    """The idle move and the limits, and then the stops on points between them."""
    xp, (start, low, idle, high) = namespace(now, rule.after), rule.ends(now, allowance)
    needed = None if rule.cycle is None else rule.cycle.needed_after

    def to(end: Positions, at: Place) -> Options:
        volume = end - start[None]
        left = None if allowance is None else allowance[None] - xp.maximum(volume, 0)
        ends, weights, barred = corners(rule, at, needed, left)
        return Options(volume, xp.stack(ends, axis=1), xp.stack(weights, axis=1), barred)

    limits = xp.stack([idle, high, low])
    at = place(rule, rule.after, limits)
    points = at.left[2:] + np.arange(1, most_stops(rule) + 1, dtype=np.int32)[:, None]
    points = xp.minimum(points, len(rule.after) - 1)
    ends = rule.after[points]
    stops = to(ends, Place(points, points, xp.zeros_like(ends)))
    allowed = (ends < high[None] - rule.slack) & rule.is_feasible(ends)
    return [to(limits, at), stops._replace(barred=xp.where(allowed, stops.barred, 2))]
