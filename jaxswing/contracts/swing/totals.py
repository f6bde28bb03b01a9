"""A swing with a total bound moved a little, for the premium's slope in that bound."""

import dataclasses

import numpy as np

from jaxswing.contracts.concave.grain import Grain
from jaxswing.contracts.concave.layout import TiledLayout, tiled_layout
from jaxswing.contracts.lattice import Lattice
from jaxswing.contracts.terms import lay_out
from jaxswing.contracts.volumes.terms import VolumeTerms


def moved_totals(
    terms: VolumeTerms, total: tuple[float, float]
) -> list[tuple[float, Lattice] | None]:
    """For the minimum and the maximum, if finite: a step that loosens it, and the new lattice."""
    layout = lay_out(terms)
    assert isinstance(layout, TiledLayout)
    levels = (np.array(total) - layout.lattice.base.sum()) / layout.unit
    edges = np.append(levels[np.isfinite(levels)], 0.0)

    def moved(side: int, outwards: int) -> tuple[float, Lattice]:
        # The premium is affine as far as the next edge of a triangle, so a difference is exact.
        # On a lattice that is not exact, a short step would change how the other terms are rounded.
        gaps = outwards * (edges - levels[side]) % 1
        step = (
            outwards * layout.unit * (gaps[gaps > 1e-7].min(initial=1.0) / 2 if layout.exact else 1)
        )
        low, high = step * (side == 0), step * (side == 1)
        loosened = dataclasses.replace(
            terms,
            floor=terms.floor + low,
            ceiling=terms.ceiling + high,
            targets=(terms.targets[0] + low, terms.targets[1] + high),
            # The two ways of counting differ by the tree's error, which a short step magnifies.
            direction=int(np.sign(layout.lattice.unit)),
        )
        return float(step), tiled_layout(loosened, Grain(layout.unit, layout.phases)).lattice

    return [
        moved(*bound) if np.isfinite(levels[bound[0]]) else None for bound in enumerate((-1, 1))
    ]
