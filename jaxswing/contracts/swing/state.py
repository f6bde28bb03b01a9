"""A swing's state by name, and what two days' contracts say was taken in between."""

from typing import ClassVar

import equinox as eqx
import numpy as np

from jaxswing.checks import host_floats, require
from jaxswing.contracts.base import Amounts, GivenState, Gone, Named, Stages, other_deal
from jaxswing.contracts.cash import PerQuantity
from jaxswing.contracts.swing.tariff import SwingTariff
from jaxswing.contracts.swing.waiting import WaitingTerms
from jaxswing.contracts.volumes.contract import ROUNDED, running_sums
from jaxswing.contracts.volumes.purchase import AbstractPurchase
from jaxswing.errors import InfeasibleError, InputError
from jaxswing.shapes import AnyArray


class AbstractSwing(AbstractPurchase):
    STATE: ClassVar[tuple[str, ...]] = "taken", "taken_to_date", "taken_in_period", "waiting_left"

    _taken: eqx.AbstractVar[float | None]

    @property
    def waiting(self) -> int:
        """The number of dates that allow the minimum alone, after one that took more."""
        return self.terms.waiting if isinstance(self.terms, WaitingTerms) else 0

    @property
    def total(self) -> tuple[float, float]:
        """The total bounds, firm or not. A missing one is infinite."""
        volumes = self.terms
        return (
            float(max(volumes.floor[-1], volumes.targets[0])),
            float(min(volumes.ceiling[-1], volumes.targets[1])),
        )

    @property
    def taken_to_date(self) -> float:
        """The volume taken before the valuation date, as `remaining` was told."""
        return self._taken or 0.0

    @property
    def taken_before(self) -> float | None:
        return self._taken

    def read_state(self, stages: Stages, given: Named) -> GivenState:
        taken = self._taken_so_far(given)
        sums = running_sums(self.stage_terms, stages, taken, given.get("taken_in_period"))
        left = self._waiting_left(given, is_first=stages[-1] == self.stages[0])
        return GivenState([*sums, left] if self.waiting else sums, taken.field, taken.offset)

    def trigger_state(self, given: Named, means: PerQuantity) -> Named:
        return ({"waiting_left": 0} if self.waiting else {}) | super().trigger_state(given, means)

    def expectations(self, means: PerQuantity) -> dict[str, AnyArray]:
        found = super().expectations(means)
        return found | {"taken_to_date": found["taken"] + self.taken_to_date}

    def lasting_terms(self, first: int) -> dict[str, AnyArray]:
        cash, found = self.cash_terms, super().lasting_terms(first)
        assert isinstance(tariff := cash.tariff, SwingTariff)
        # `remaining` turns a share of a known strike into a penalty.
        share = tariff.share * (1.0 if cash.slope is not None else np.mean(cash.strike))
        found["per_date"] = found["per_date"][:, self.waiting :]
        penalty = np.array([tariff.shortfall + share, tariff.excess])
        return found | {"side": tariff.side, "penalty": penalty, "waiting": self.waiting}

    def delivered(self, later: "AbstractSwing", gone: Gone) -> PerQuantity:
        """The totals say what was taken, and so does the later contract's record, if it has one."""
        is_bounded = np.isfinite(self.total)
        if (is_bounded != np.isfinite(later.total)).any():
            raise other_deal("total")
        falls = list(np.array(self.total)[is_bounded] - np.array(later.total)[is_bounded])
        falls += [later.taken_to_date - self.taken_to_date] * (later.taken_before is not None)
        if falls and np.ptp(falls) > ROUNDED * self.terms.widest + self.terms.tolerance:
            raise other_deal("total")
        weights = np.full(len(gone.usual.moves[0]), float(bool(falls)))
        return gone.usual._replace(moves=(self._volumes_gone(gone, weights, (*falls, 0.0)[0]),))

    def _waiting_left(self, given: Named, *, is_first: bool) -> Amounts:
        field = "waiting_left"
        if field in given and not self.waiting:
            raise InputError(f"{field}: the contract has no waiting")
        if field not in given and self.waiting and not is_first:
            raise InputError(f"{field}: needed, because the contract has a waiting period")
        left = host_floats(field, given.get(field, 0))
        is_valid = np.isin(left, np.arange(1 + self.waiting))
        require(field, left, is_valid, f"must be a whole number from 0 to {self.waiting}")
        return left

    def _other_breach(self, sums: Amounts, when: str) -> InputError:
        if not self.waiting:
            return super()._other_breach(sums, when)
        periods = ", with that taken_in_period," * (len(sums) > 1)
        return InfeasibleError(
            f"waiting_left: {sums[-1]:.10g} taken {when}{periods} cannot meet the later terms "
            f"with this wait and waiting={self.waiting}"
        )
