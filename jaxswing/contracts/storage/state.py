"""A store's state by name, and the figures that a policy expects of it."""

import itertools
from collections.abc import Mapping
from typing import ClassVar

import equinox as eqx
import numpy as np

from jaxswing.aliases import InPeriod
from jaxswing.checks import host_floats
from jaxswing.contracts.base import Amounts, GivenState, Named, Stages
from jaxswing.contracts.cash import PerQuantity
from jaxswing.contracts.inputs import require_within
from jaxswing.contracts.storage.grid import StoreTerms
from jaxswing.contracts.volumes.bounds import Period, nesting
from jaxswing.contracts.volumes.contract import AbstractVolumeContract
from jaxswing.contracts.volumes.periods import volumes_so_far
from jaxswing.contracts.volumes.to_date import Counted, counted
from jaxswing.errors import InfeasibleError, InputError
from jaxswing.shapes import AnyArray

IN_PERIOD = "injected_in_period"
INJECTED = "injected", "injected_to_date", IN_PERIOD


class AbstractStore(AbstractVolumeContract):
    # A policy's `taken` is the inventory, and it accepts `taken_in_period` for any contract.
    STATE: ClassVar[tuple[str, ...]] = ("inventory", *INJECTED, "taken", "taken_in_period")

    injected_to_date: eqx.AbstractVar[float]

    @property
    def two_way(self) -> bool:
        return True

    @property
    def _store(self) -> StoreTerms | None:
        return self.terms if isinstance(self.terms, StoreTerms) else None

    def read_state(self, stages: Stages, given: Named) -> GivenState:
        field, store = self._inventory_field(given), self._store
        if (named := given.keys() & INJECTED) and (store is None or not store.caps):
            raise InputError(
                f"{min(named).removesuffix('_to_date')}: the contract has no max_injected"
            )
        held = host_floats(field, given[field])
        if store is None or "usual_left" in given:
            return GivenState([held, *given.get("usual_left", ())], field)
        caps, left = store.injections.periods, []
        used, rows = (
            self._used(caps, stages, self._injected(given), given.get(IN_PERIOD)),
            stages[:, None] if stages[1:].size else stages[0],
        )
        for runs, same in zip(store.cycles, nesting(caps, store.dates), strict=True):
            room = runs.high[runs.by_date[rows]]
            for cap in filter(used.__contains__, same):
                inside = (cap.first + bool(cap.name) <= rows) & (rows < cap.stop)
                room = np.where(inside, np.minimum(room, cap.high - used[cap]), room)
            left.append(room)
        return GivenState([held, *left], field)

    def trigger_state(self, given: Named, means: PerQuantity) -> Named:
        usual: Named = {} if "inventory" in given else {"taken": self.trigger_levels}
        if self._store is not None and not given.keys() & INJECTED:
            up = np.maximum(means.moves[0], 0.0)
            so_far = np.cumsum(up) - up
            usual["usual_left"] = [
                (runs.high[run] - (so_far - so_far[runs.firsts[run]])).clip(0.0)[:, None]
                for runs, run in ((runs, runs.by_date) for runs in self._store.cycles)
            ]
        return usual | given

    def expectations(self, means: PerQuantity) -> dict[str, AnyArray]:
        held = np.clip(means.moves[2], self.terms.floor, self.terms.ceiling)
        return super().expectations(means) | {"taken": held, "inventory": held}

    def path_records(
        self, states: np.ndarray, actions: np.ndarray, volumes: np.ndarray
    ) -> dict[str, np.ndarray]:
        keep = 1.0 if self._store is None else self._store.keep[:, None]
        return {"inventories": (states[:, 0] * keep + volumes).T}

    def _inventory_field(self, given: Named) -> str:
        fields = [name for name in ("inventory", "taken") if name in given]
        if len(fields) != 1:
            raise InputError(
                f"taken: {'not wanted as well' if fields else 'missing'}; give the inventory"
            )
        return fields[0]

    def _injected(self, given: Named) -> Counted | None:
        amounts = given.get("injected"), given.get("injected_to_date")
        return counted("injected", *amounts, self.injected_to_date)

    def _used(
        self, caps: tuple[Period, ...], stages: Stages, total: Counted | None, in_period: InPeriod
    ) -> dict[Period, Amounts]:
        """What each of these caps has had since valuation, if it is under way on some stage.

        A cap with no name is that on the whole contract.
        """
        found = {}
        under_way = [cap for cap in caps if cap.first < stages[-1] and stages[0] < cap.stop]
        under_way += [cap for cap in caps if not cap.name and total and cap not in under_way]
        asked = [cap for cap in under_way if cap.first or total is None]
        differ = len({(cap.first, cap.low) for cap in asked}) > 1
        overlap = any(a.stop > b.first for a, b in itertools.pairwise(asked))
        if differ and overlap and not isinstance(in_period, Mapping):
            keys = ", ".join(f"{key!r}: ..." for key in dict.fromkeys(cap.key for cap in asked))
            raise InputError(f"{IN_PERIOD}: several periods are under way, so give {{{keys}}}")
        for cap in under_way:
            if total is not None and not cap.first:
                amount, field, offset = total
            elif cap.name:
                amount = volumes_so_far(in_period, [cap], IN_PERIOD)[cap.first] + cap.low
                field, offset = IN_PERIOD, 0.0 - cap.low
            else:
                raise InputError("injected: needed, because the store has a max_injected")
            # A table of triggers spans periods with other caps, and has NaN where one is passed.
            most = np.inf if cap.name and len(stages) > 1 else offset + cap.high
            when = f"in {cap.name or 'all'}"
            for end in (amount.min(initial=0.0), amount.max(initial=0.0)):
                require_within(field, end + offset, offset, most, when, self.terms.tolerance)
            found[cap] = amount
        return found

    def _other_breach(self, sums: Amounts, when: str) -> InputError:
        return InfeasibleError(
            f"injected: with {sums[-1]:.10g} in store {when}, too little of max_injected is left "
            "to meet the later inventory limits"
        )
