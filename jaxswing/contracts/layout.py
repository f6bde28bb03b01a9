"""The choice of a layout for a contract's volumes, and of others to check it against."""

import dataclasses
import functools
import math
import weakref

from jaxswing.contracts.agreement_grid import MAX_BANK_LEVELS, agreement_layout, agreement_probes
from jaxswing.contracts.lattice import MAX_STATES, Lattice, Layout
from jaxswing.contracts.store_grid import store_layout
from jaxswing.contracts.tiled_lattice import tiled_layout, tiled_probes
from jaxswing.contracts.units import MAX_STEPS, decompose, exact_steps, extent
from jaxswing.contracts.volumes import Volumes

# The most (date, volume state) pairs of a lattice that is exact at any cost.
EXACT_CELLS = 30e6


def lay_out(volumes: Volumes) -> Layout:
    """The layout of these terms."""
    if volumes not in _KEPT:
        _KEPT[volumes] = _lay_out(volumes)
    return _KEPT[volumes]


# A layout lasts as long as its contract, so that a book is laid out once for all its scenarios.
_KEPT: weakref.WeakKeyDictionary[Volumes, Layout] = weakref.WeakKeyDictionary()


# This one serves loops that build the same contract anew each time.
@functools.lru_cache(maxsize=64)
def _lay_out(volumes: Volumes) -> Layout:
    if volumes.site is not None:
        return store_layout(volumes)
    return agreement_layout(volumes) if volumes.years else tiled_layout(volumes)


@functools.lru_cache(maxsize=16)
def probes(volumes: Volumes) -> list[list[Lattice]]:
    """For each grid that is not exact, some others that run in the layout's compiled program."""
    layout = lay_out(volumes)
    if volumes.years:
        grids = [[other] for other in agreement_probes(volumes, layout)]
    elif layout.exact:
        grids = []
    elif volumes.site is not None:
        grids = [[store_layout(volumes, layout)]]
    else:
        grids = [tiled_probes(volumes, layout)]
    return [[other.lattice for other in grid] for grid in grids if grid]


def exact_if_possible(volumes: Volumes) -> Volumes:
    """The terms with the steps of their exact lattice, if it is only dear and not out of reach."""
    if volumes.is_searched or volumes.steps is not None or lay_out(volumes).exact:
        return volumes
    option = decompose(volumes).option
    if (steps := exact_steps(option)) is None:
        return volumes
    states = math.prod(span * steps / option.widest + 2 for span in extent(option))
    fits = states <= min(MAX_STATES, EXACT_CELLS / option.dates)
    exact = dataclasses.replace(volumes, steps=steps)
    return exact if fits and lay_out(exact).exact else volumes


def finer_grids(volumes: Volumes) -> Volumes | None:
    """The terms on finer grids, unless those pass a limit."""
    layout = lay_out(volumes)
    steps = layout.steps * (1 if layout.exact else 2)
    levels = volumes.bank_levels if layout.bank_levels is None else layout.bank_levels * 3 // 2
    if steps > MAX_STEPS or (levels or 0) > MAX_BANK_LEVELS:
        return None
    return dataclasses.replace(volumes, steps=steps, bank_levels=levels)
