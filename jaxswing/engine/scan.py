"""A scan from the last item to the first, whose gradient keeps few of the values on the way."""

import functools
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxswing.engine.chain import Values

# Past this size, a gradient keeps only some dates' values and recomputes the others. It nests its
# blocks of dates deeper, at one more sweep each, if what it keeps still exceeds the second size.
TAPE_BYTES, KEPT_BYTES = 400e6, 1e9
MAX_DEPTH = 4

# The values before an item, from what all items share, the later values, and the item's two parts.
Step = Callable[[PyTree, Values, PyTree, PyTree], Values]


def scan_back(step: Step, shared: PyTree, data: PyTree, terms: PyTree, final: Values) -> Values:
    """`data` and `terms` have a first axis of items. An item whose terms are all 0 does nothing."""
    scan = _scan if _depth(_count(terms), final.nbytes) == 1 else _long_scan
    return scan(step, shared, data, terms, final)


def taped_dates(dates: int, date_bytes: int) -> int:
    """The number of dates whose values a gradient holds at once."""
    depth = _depth(dates, date_bytes)
    return depth * _block_length(dates, depth)


def _scan(
    step: Step, shared: PyTree, data: PyTree, terms: PyTree, final: Values, depth: int = 1
) -> Values:
    """A scan over the items, or for a `depth` above 1, over blocks of them."""
    if depth == 1:
        back = functools.partial(step, shared)
    else:
        count = _count(terms)
        blocks = _block_length(count, depth)
        length = -(-count // blocks)

        def in_blocks(per_item: Array, mode: str) -> Array:
            spare = [(0, blocks * length - count)] + [(0, 0)] * (per_item.ndim - 1)
            return jnp.pad(per_item, spare, mode).reshape(blocks, length, *per_item.shape[1:])

        def back(later: Values, data: PyTree, terms: PyTree) -> Values:  # type: ignore[misc]
            return _scan(step, shared, data, terms, later, depth - 1)

        data = jax.tree.map(lambda x: in_blocks(x, "edge"), data)
        terms = jax.tree.map(lambda x: in_blocks(x, "constant"), terms)
    untaped = jax.checkpoint(lambda later, item: (back(later, *item), None))
    return jax.lax.scan(untaped, final, (data, terms), reverse=True)[0]


def _count(items: PyTree) -> int:
    return len(jax.tree.leaves(items)[0])


def _depth(dates: int, date_bytes: int) -> int:
    if dates * date_bytes <= TAPE_BYTES:
        return 1
    depths = range(2, MAX_DEPTH)
    fits = (d for d in depths if d * _block_length(dates, d) * date_bytes <= KEPT_BYTES)
    return next(fits, MAX_DEPTH)


def _block_length(dates: int, depth: int) -> int:
    return math.ceil(dates ** (1 / depth) - 1e-9)


def _scan_in_blocks(
    step: Step, shared: PyTree, data: PyTree, terms: PyTree, final: Values
) -> Values:
    return _scan(step, shared, data, terms, final, _depth(_count(terms), final.nbytes))


# Blocks copy their inputs and take longer to compile, so only derivatives use them.
_long_scan = eqx.filter_custom_jvp(_scan)
_long_scan.def_jvp(functools.partial(eqx.filter_jvp, _scan_in_blocks))
