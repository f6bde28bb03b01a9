"""The sampling errors of Greeks, from their scatter over independent batches of paths."""

import dataclasses
from collections.abc import Hashable
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import PyTree

from jaxswing.aliases import Buckets
from jaxswing.pricing.discrete import Refused

if TYPE_CHECKING:
    from jaxswing.risk.greeks import Greeks


def scatter(figures: list[PyTree]) -> PyTree:
    """The standard error of the mean of independent figures."""

    def of_mean(*samples: PyTree) -> PyTree:
        if isinstance(samples[0], Refused):
            return samples[0]
        return np.std(samples, axis=0, ddof=1) / np.sqrt(len(samples))

    return jax.tree.map(of_mean, *figures)


def _error(name: str) -> PyTree:
    def read(errors: "StandardErrors") -> PyTree:
        return scatter([getattr(batch, name) for batch in errors.batches])

    return property(read, doc=f"The standard error of `Greeks.{name}`.")


@dataclasses.dataclass(frozen=True, eq=False)
class StandardErrors:
    """They are for the policy that was learnt, and leave out how far it is from the best."""

    batches: list["Greeks"] = dataclasses.field(repr=False)

    premium = _error("premium")
    delta = _error("delta")
    strike = _error("strike")
    rate = _error("rate")
    market = _error("market")
    model = _error("model")
    theta = _error("theta")
    vega = _error("vega")
    alpha = _error("alpha")
    correlation = _error("correlation")

    def bucket_delta(self, by: Buckets = "month") -> dict[Hashable, float]:
        return _by_bucket([batch.bucket_delta(by) for batch in self.batches])

    def index_delta(self, by: str = "month") -> dict[Hashable, float]:
        return _by_bucket([batch.index_delta(by) for batch in self.batches])


def _by_bucket(deltas: list[dict[Hashable, float]]) -> dict[Hashable, float]:
    errors = scatter([list(one.values()) for one in deltas])
    return dict(zip(deltas[0], map(float, errors), strict=True))
