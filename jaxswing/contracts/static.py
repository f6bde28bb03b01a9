"""Terms that hold NumPy arrays, and are static under JAX transformations."""

import dataclasses
import functools
from collections.abc import Hashable

import numpy as np


@dataclasses.dataclass(frozen=True, eq=False)
class StaticTerms:
    """A base for frozen dataclasses that compare and hash by the contents of their arrays."""

    @functools.cached_property
    def _key(self) -> tuple[Hashable, ...]:
        values = (getattr(self, field.name) for field in dataclasses.fields(self))
        return tuple(v.tobytes() if isinstance(v, np.ndarray) else v for v in values)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, StaticTerms) and type(other) is type(self) and self._key == other._key
        )
