"""The Greeks of a book, netted by position."""

import dataclasses
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from jaxswing.checks import require_kind
from jaxswing.errors import InputError
from jaxswing.pricing.discrete import Refused
from jaxswing.risk.greeks import Greeks
from jaxswing.risk.hedge import Hedge, hedge
from jaxswing.shapes import AnyArray

Label = TypeVar("Label", bound=Hashable)


def _total(name: str) -> Any:
    def add_up(book: "BookGreeks") -> Any:
        def net(*figures: AnyArray | Refused) -> AnyArray | Refused:
            refused = [figure for figure in figures if isinstance(figure, Refused)]
            if refused:
                return refused[0]
            return np.sum(
                [p * np.asarray(x) for p, x in zip(book.positions, figures, strict=True)], 0
            )

        parts = [getattr(one, name) for one in book.contracts]
        forms = {(jax.tree.structure(p), *map(np.shape, jax.tree.leaves(p))) for p in parts}
        if len(forms) > 1:
            raise InputError(f"{name}: differs in form between contracts, so see .contracts")
        return jax.tree.map(net, *parts) if parts else 0.0

    return property(
        add_up, doc=f"The sum of `Greeks.{name}` over the book, each times its position."
    )


@dataclasses.dataclass(frozen=True)
class BookGreeks:
    """The `Greeks` of each contract, which are its holder's, and their totals by position."""

    contracts: list[Greeks]
    positions: tuple[float, ...] = ()  # by default all are long

    def __post_init__(self) -> None:
        object.__setattr__(self, "positions", self.positions or (1.0,) * len(self.contracts))

    @property
    def premium(self) -> float:
        """The sum of the holders' values, whatever the positions."""
        return np.sum([np.asarray(one.premium) for one in self.contracts])

    position_value = _total("premium")
    vega = _total("vega")
    alpha = _total("alpha")
    correlation = _total("correlation")
    rate = _total("rate")
    theta = _total("theta")
    model = _total("model")
    market = _total("market")

    def bucket_delta(self, by: str = "month") -> dict[str, float]:
        """The book's deltas by "week", "month", "quarter", "season" or "year"."""
        return self._summed(Greeks.bucket_delta, by)

    def index_delta(self, by: str = "month") -> dict[str, float]:
        """The same for the second commodity that strikes observe."""
        return self._summed(Greeks.index_delta, by)

    def product_delta(self, curve: str = "forward") -> dict[str, float]:
        """The deltas by quoted product of the market's "forward" curve, or of its "index"."""
        return self._netted(one.product_delta(curve) for one in self.contracts)

    def hedge(
        self, products: Sequence[str], *, index_products: Sequence[str] = (), days: int = 1
    ) -> Hedge:
        """`Greeks.hedge` for the whole book, which needs one model and one market."""
        held = list(zip(self.positions, self.contracts, strict=True))
        return hedge(held, products, index_products, days)

    def _summed(
        self, deltas: Callable[[Greeks, str], dict[Hashable, float]], by: str
    ) -> dict[str, float]:
        require_kind("by", by, str, "a period such as 'month'")
        totals = self._netted(deltas(one, by) for one in self.contracts)
        # Counted labels, as in "month 10", sort by their number.
        return dict(
            sorted(totals.items(), key=lambda item: (" " in item[0] and len(item[0]), item))
        )

    def _netted(self, by_contract: Iterable[Mapping[Label, float]]) -> dict[str, float]:
        totals: dict[str, float] = {}
        for position, deltas in zip(self.positions, by_contract, strict=True):
            for label, delta in deltas.items():
                totals[str(label)] = totals.get(str(label), 0.0) + position * delta
        return totals
