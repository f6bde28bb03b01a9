"""What every contract on volumes has in common: its state is a position, and sums by period."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jaxswing.aliases import InPeriod
from jaxswing.checks import host_floats
from jaxswing.contracts.base import AbstractContract, Amounts, GivenState, Gone, Named, Stages
from jaxswing.contracts.inputs import require_within
from jaxswing.contracts.lattice import PerDate
from jaxswing.contracts.volumes.periods import volumes_so_far
from jaxswing.contracts.volumes.terms import VolumeTerms
from jaxswing.contracts.volumes.to_date import Counted, counted
from jaxswing.errors import InfeasibleError, InputError
from jaxswing.shapes import AnyArray

# A user's volumes may be rounded by this share of a date's range.
ROUNDED = 1e-3


class AbstractVolumeContract(AbstractContract):
    """A right to move volume on given dates."""

    terms: eqx.AbstractVar[VolumeTerms]

    @property
    def stage_terms(self) -> VolumeTerms:
        terms = super().stage_terms
        assert isinstance(terms, VolumeTerms)
        return terms

    @property
    def volume_range(self) -> tuple[PerDate, PerDate]:
        return self.terms.low, self.terms.high

    @property
    def turnover(self) -> float:
        return self.terms.turnover

    @property
    def trigger_levels(self) -> Float[np.ndarray, " levels"]:
        return self.stage_terms.trigger_levels()

    @property
    def stated_range(self) -> tuple[PerDate, PerDate]:
        low, high = self.terms.stated
        return low, high

    def breach(self, date: int, given: GivenState) -> InputError:
        terms, when = self.stage_terms, f"before {self.calendar.name(date)}"
        sums = np.cumsum(given.parts[: 1 + len(terms.period_openings())])
        now, offset = sums[-1], given.offset
        low, high = terms.nearest_feasible(self.stages[date], now)
        if (gap := max(low - now, now - high)) > terms.tolerance:
            return InfeasibleError(
                f"{given.field}: the contract is breached by {gap:.10g}: {when} the terms require "
                f"{low + offset:.10g} to {high + offset:.10g}, got {now + offset:.10g}"
            )
        return self._other_breach(sums + offset * (np.arange(len(sums)) == len(sums) - 1), when)

    def lasting_terms(self, first: int) -> dict[str, AnyArray]:
        periods = [p for p in self.terms.periods if p.first > first]
        spans = [(p.first - first, p.stop - first, p.low, p.high) for p in periods]
        return super().lasting_terms(first) | {"periods": np.array(spans)}

    def _volumes_gone(self, gone: Gone, weights: PerDate, total: float) -> PerDate:
        """The volumes of the first dates, whose weighted sum the later contract shows as `total`.

        The policy's stand if they have that sum. Other volumes must be given, unless the sum
        leaves no choice, or the choice does not change the cash.
        """
        (low, high), moves = (x[: len(weights)] for x in self.volume_range), gone.usual.moves
        slack, name = ROUNDED * (self.terms.widest or self.turnover), self.calendar.name
        dates = " to ".join(dict.fromkeys(map(name, (0, len(weights) - 1)))) if len(weights) else ""
        if (volumes := gone.given) is None:
            volumes = moves[0] - (moves[1] if self.two_way else 0.0)
        for k, volume in enumerate(volumes):
            require_within("taken", volume, low[k], high[k], f"on {name(k)}", slack)
        gap = total - weights @ volumes
        room = ((high if gap > 0 else low) - volumes) * (weights > 0) * (gone.given is None)
        if abs(gap) > slack + abs(weights @ room):
            source = "the terms allow" if gone.given is None else "these come to"
            raise InputError(
                f"taken: the later contract shows {total:.10g} as moved in between, but {source} "
                f"{weights @ (volumes + room):.10g}"
            )
        has_choice = slack < abs(gap) < abs(weights @ room) - slack and (high > low).sum() > 1
        is_unseen = ((high > low) & (weights == 0)).any()
        if gone.given is None and (is_unseen or (has_choice and not gone.is_level)):
            raise InputError(
                f"taken: needed, because the two contracts do not show each volume of {dates}"
            )
        return volumes + room * np.clip(gap / (weights @ room or np.inf), 0.0, 1.0)

    def _other_breach(self, sums: Amounts, when: str) -> InputError:
        """The error for a feasible position, the last of `sums`, in a state that is not."""
        return InfeasibleError(
            f"taken_in_period: {' and '.join(f'{x:.10g}' for x in sums[:-1])} of {sums[-1]:.10g} "
            f"taken {when} cannot meet the period's terms"
        )

    def _taken_so_far(self, given: Named) -> Counted:
        found = counted("taken", given.get("taken"), given.get("taken_to_date"), self.taken_before)
        if found is None:
            raise InputError("taken: missing; give taken_to_date")
        return found

    def _require_reachable(
        self, field: str, position: float, past: int, offset: float = 0.0
    ) -> None:
        """Raise if the terms of the first `past` dates cannot have led to this position."""
        (low, high), when = self.terms.entry_range()[:, past] + offset, f"after {past} dates"
        require_within(field, position + offset, low, high, when, self.terms.tolerance)


def running_sums(
    terms: VolumeTerms,
    stages: Stages,
    taken: Counted,
    given: InPeriod,
    starts: Stages | None = None,
) -> list[Amounts]:
    """The parts of `SumLimits`, from the position and the volume of each period under way.

    If the position starts again from 0 now and then, `starts` has when it last did, for each stage.
    """
    began, periods, rows = terms.period_openings(), terms.tracked_periods(), []
    now = np.atleast_1d(taken.amount) if len(stages) > 1 else taken.amount
    if not len(began):
        return [now]
    if given is not None:
        field = "taken_in_period"
        given = jax.tree.map(lambda x: host_floats(field, x), given, is_leaf=_is_amounts)
    tables = [x for x in jax.tree.leaves([now, given]) if x.ndim > 1 and len(stages) > 1]
    if any(x.ndim > 2 or len(x) not in (1, len(stages)) for x in tables):
        raise InputError(f"taken: expected a list, or one row per date ({len(stages)})")
    moves = np.append(0, np.cumsum((terms.low != 0) | (terms.high != 0)))
    for row, stage in enumerate(stages):
        # An observation's own stage moves nothing, so a period with no other has yet to open.
        under_way = [
            p for p in periods if p.first < stage < p.stop and moves[stage] > moves[p.first]
        ]
        # What the first period has had follows from `now`, so among several it may be left out.
        # Counted to date, the caller's figure has what came before valuation, and is not read.
        start = 0 if starts is None else starts[row]
        later = [p for p in under_way if p.first > start]
        under_way = later if later or taken.field != "taken" or starts is not None else under_way

        def own(amounts: Amounts, row: int = row) -> Amounts:
            by_stage = len(stages) > 1 and amounts.ndim == 2
            return amounts[row if len(amounts) > 1 else 0] if by_stage else amounts

        used = {start: own(now) - terms.opening * (start == 0)}
        used |= volumes_so_far(jax.tree.map(own, given), under_way)
        rows.append([used.get(first, np.zeros(())) for first in began[:, stage]])
    sums = rows[0]
    if len(stages) > 1:
        columns = np.broadcast_shapes(now.shape[-1:], *(x.shape for row in rows for x in row))
        sums = list(
            np.array([[np.broadcast_to(x, columns) for x in r] for r in rows]).swapaxes(0, 1)
        )
    return [outer - inner for inner, outer in zip([0.0, *sums], [*sums, now], strict=True)]


def _is_amounts(given: object) -> bool:
    return not isinstance(given, dict)
