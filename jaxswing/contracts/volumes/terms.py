"""What the terms of every contract on volumes have in common."""

import dataclasses
import math
from typing import Self

import numpy as np
from jaxtyping import Float, Int

from jaxswing.contracts.inputs import MAX_STEPS
from jaxswing.contracts.schedule import Schedule
from jaxswing.contracts.terms import AbstractTerms, lay_out
from jaxswing.contracts.volumes.bounds import (
    Period,
    Range,
    Volumes,
    binding_periods,
    corridor,
    entry_range,
    feasible_range,
    openings,
)

MAX_TRIGGER_LEVELS = 400
REPLANNING_STEPS = 3
STEADY_PHASES = 8  # with fewer, the rounding of period bounds swamps a difference of premiums


class VolumeTerms(Volumes, AbstractTerms):
    def in_stages(self, schedule: Schedule) -> Self:
        fills = {"low": 0.0, "high": 0.0, "floor": -np.inf, "ceiling": np.inf}
        by_stage = {name: schedule.by_stage(getattr(self, name), x) for name, x in fills.items()}
        return dataclasses.replace(self, periods=schedule.spans(self.periods), **by_stage)

    def settings(self) -> dict[str, tuple[int, int]]:
        steps = lay_out(self).steps
        return {"volume_steps": (steps, 1)} if steps > 1 else {}

    def finer(self) -> Self | None:
        layout = lay_out(self)
        steps = layout.steps * (1 if layout.exact else 2)
        return None if steps > MAX_STEPS else dataclasses.replace(self, volume_steps=steps)

    def with_unit(self, unit: float | None) -> Self:
        """The terms on a grid of about this unit, for a difference. With None, on their own."""
        if unit is None:
            return dataclasses.replace(self, volume_steps=None)
        steps = max(round(self.widest / unit), 1)
        return dataclasses.replace(self, volume_steps=steps, least_phases=STEADY_PHASES)

    def for_replanning(self) -> Self:
        ranges = np.abs([self.low, self.high] if self.two_way else [self.high - self.low])
        # Steps divide the widest range, and the slower way must still have one.
        ratio = self.widest / min(filter(None, ranges.max(axis=1)), default=1.0)
        steps = max(REPLANNING_STEPS, math.ceil(ratio))
        if self.volume_steps is not None or steps >= lay_out(self).steps:
            return self
        return dataclasses.replace(self, volume_steps=steps)

    def opening_state(self) -> Float[np.ndarray, " parts"]:
        return np.append(np.zeros(len(self.period_openings())), self.opening)

    def tracked_periods(self) -> tuple[Period, ...]:
        """The periods whose volume is part of the state: those that can bind."""
        return binding_periods(self)

    def period_openings(self) -> Int[np.ndarray, "depth dates"]:
        return openings(dataclasses.replace(self, periods=self.tracked_periods()))

    def entry_range(self) -> Range:
        return entry_range(self)

    def feasible_range(self) -> Range:
        return feasible_range(self)

    def nearest_feasible(self, date: int, position: float) -> tuple[float, float]:
        """The interval of feasible positions before a date that is nearest to this one."""
        low, high = self.feasible_range()[:, date]
        return low, high

    def trigger_levels(self) -> Float[np.ndarray, " levels"]:
        """Evenly spaced positions, through the opening one, that span those of all dates."""
        layout, (low, high) = lay_out(self), self.entry_range()
        span = self.feasible_range() if layout.is_searched else corridor(self)
        low = min(max(span[0].min(), low.min()), self.opening)
        high = max(min(span[1].max(), high.max()), self.opening)
        step = layout.unit * max(1, math.ceil((high - low) / layout.unit / MAX_TRIGGER_LEVELS))
        first, last = (low - self.opening) / step, (high - self.opening) / step
        return self.opening + step * np.arange(math.ceil(first - 1e-6), last + 1e-6)
