"""The terms of a contract whose value is concave in its position."""

import dataclasses
import math
from typing import Self

from jaxswing.contracts.concave.dynamics import TiledDynamics
from jaxswing.contracts.concave.layout import TiledLayout, tiled_layout, tiled_probes
from jaxswing.contracts.lattice import MAX_STATES, Layout
from jaxswing.contracts.terms import lay_out
from jaxswing.contracts.volumes.bounds import Period
from jaxswing.contracts.volumes.terms import VolumeTerms
from jaxswing.contracts.volumes.units import decompose, exact_steps, extent

# The most (date, volume state) pairs of a lattice that is exact at any cost.
EXACT_CELLS = 30e6


class ConcaveTerms(VolumeTerms):
    """Linear bounds, with cash that is concave in the volumes. They take the bang-bang step."""

    def layout(self) -> TiledLayout:
        return tiled_layout(self)

    @property
    def tiled(self) -> TiledLayout:
        layout = lay_out(self)
        assert isinstance(layout, TiledLayout)
        return layout

    def other_layouts(self, layout: Layout) -> list[list[Layout]]:
        return [] if layout.exact else [tiled_probes(self, self.tiled)]

    def tracked_periods(self) -> tuple[Period, ...]:
        spans = {period[:2] for period in self.tiled.periods}
        return tuple(period for period in self.periods if period[:2] in spans)

    def dynamics(self, layout: Layout, shape: tuple[int, ...]) -> TiledDynamics:
        tracked = dataclasses.replace(self, periods=self.tracked_periods())
        return TiledDynamics.of(tracked, self.tiled, shape)

    def exact_if_possible(self) -> Self:
        option = decompose(self).option
        if self.volume_steps or self.tiled.exact or (steps := exact_steps(option)) is None:
            return self
        states = math.prod(span * steps / option.widest + 2 for span in extent(option))
        fits = states <= min(MAX_STATES, EXACT_CELLS / option.dates)
        exact = dataclasses.replace(self, volume_steps=steps)
        return exact if fits and exact.tiled.exact else self
