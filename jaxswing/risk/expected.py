"""The paths that the best decisions follow on average."""

import dataclasses
from typing import ClassVar

from jaxswing.contracts.base import AbstractContract
from jaxswing.contracts.lattice import PerDate
from jaxswing.risk.solution import Expected
from jaxswing.shapes import AnyArray


def _figure(name: str, meaning: str) -> AnyArray:
    def read(self: "Expectations") -> AnyArray:
        if name not in (found := self.expected):
            raise self.contract.lacks(f"expected_{name}")
        return found[name]

    return property(read, doc=meaning)


@dataclasses.dataclass(frozen=True, eq=False)
class Expectations:
    """Means on the tree, with no simulation; or by `LeastSquares`, over its new paths."""

    contract: AbstractContract = dataclasses.field(repr=False)
    premium: float
    means: Expected = dataclasses.field(repr=False)  # by date

    @property
    def expected(self) -> dict[str, AnyArray]:
        """Every mean that the contract has, by name. `expected_volume` is `expected["volume"]`."""
        return self.contract.expectations(self.means.quantities) | {
            "cash_flow": self.means.cash.copy()
        }

    expected_volume: ClassVar[PerDate] = _figure("volume", "The volume of each date.")
    expected_cash_flow: ClassVar[PerDate] = _figure(
        "cash_flow", "Discounted, so it sums to the premium."
    )
    expected_taken: ClassVar[PerDate] = _figure("taken", "`taken` after each date's move.")
    expected_taken_to_date: ClassVar[PerDate] = _figure(
        "taken_to_date", "`taken_to_date` after each date's move."
    )
    expected_inventory: ClassVar[PerDate] = _figure(
        "inventory", "A store's inventory after each date."
    )
    expected_settlement = _figure(
        "settlement", "For each year of an agreement, the mean of `settle`."
    )
    expected_banks = _figure("banks", "An agreement's banks after each year's end.")
