"""A swing with a total bound moved a little, for the premium's slope in that bound."""

import dataclasses

import numpy as np

from jaxswing.contracts.base import Moved
from jaxswing.contracts.concave.grain import Grain
from jaxswing.contracts.concave.layout import TiledLayout, tiled_layout
from jaxswing.contracts.lattice import Lattice
from jaxswing.contracts.terms import lay_out
from jaxswing.contracts.volumes.terms import VolumeTerms

# With a waiting period the premium is curved, so the step is at most this share of a unit.
SHORT_STEP = 0.01


def moved_totals(terms: VolumeTerms, total: tuple[float, float]) -> list[Moved | None]:
    """For the minimum and the maximum, if it is finite, a step that loosens it."""
    layout = lay_out(terms)
    levels = (np.array(total) - layout.lattice.base.sum()) / layout.unit
    edges = np.append(levels[np.isfinite(levels)], 0.0)

    def loosened(side: int, step: float) -> Lattice:
        low, high = step * (side == 0), step * (side == 1)
        moved = dataclasses.replace(
            terms,
            floor=terms.floor + low,
            ceiling=terms.ceiling + high,
            targets=(terms.targets[0] + low, terms.targets[1] + high),
            # The two ways of counting differ by the tree's error, which a short step magnifies.
            direction=int(np.sign(layout.lattice.unit)),
        )
        if isinstance(layout, TiledLayout):
            return tiled_layout(moved, Grain(layout.unit, layout.phases)).lattice
        return dataclasses.replace(moved, volume_steps=layout.steps).layout().lattice

    def moved(side: int) -> Moved:
        # The premium is affine as far as the next edge of a triangle, so a difference is exact.
        # A lattice that is not exact would round the other terms differently after a short step.
        unit, gaps = (-1, 1)[side] * layout.unit, (-1, 1)[side] * (edges - levels[side]) % 1
        is_exact = layout.exact and not (layout.is_searched and terms.tracked_periods())
        step = float(gaps[gaps > 1e-7].min(initial=1.0)) / 2 if is_exact else 1.0
        if not (is_exact and layout.is_searched):
            return Moved(step * unit, None, loosened(side, step * unit))
        # A moved bound adds points to the grid, so both premiums need them.
        step = min(step / 2, SHORT_STEP) * unit
        return Moved(step, loosened(side, step), loosened(side, 2 * step))

    return [moved(side) if np.isfinite(levels[side]) else None for side in (0, 1)]
