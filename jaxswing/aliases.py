"""Names for the kinds of argument that the public functions accept.

They say what a caller may pass. Each function checks its input, and turns it into arrays.
"""

import datetime as dt
import os
from collections.abc import Collection, Mapping, Sequence
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

Number: TypeAlias = float | np.number | np.ndarray | jax.Array
"""One number, which `jit`, `grad` or `vmap` may be tracing."""

Numbers: TypeAlias = Number | Sequence[Number]
"""One number, or one for each date, factor or quote."""

Matrix: TypeAlias = Numbers | Sequence[Sequence[Number]]
"""Numbers on up to two axes, such as a correlation matrix or volatilities by date and factor."""

Table: TypeAlias = Matrix | Sequence[Matrix]
"""Numbers by state and action, or by date, state and action."""

Pair: TypeAlias = tuple[Numbers, Numbers] | Sequence[Numbers]
"""Two terms that go together, such as (minimum, maximum) or (shortfall, excess)."""

PartialPair: TypeAlias = tuple[Number | None, Number | None] | Sequence[Number | None]
"""Two numbers that go together, either of which may be None: an absent bound or penalty."""

Date: TypeAlias = str | dt.date | np.datetime64
"""A day or a moment: ISO text, a date, a datetime, a pandas timestamp or a `datetime64`."""

Dates: TypeAlias = Date | Sequence[Date] | np.ndarray
"""One date, or several."""

Time: TypeAlias = Date | Number
"""A date, or years from the valuation date."""

Times: TypeAlias = Dates | Numbers
"""Dates, or years from the valuation date."""

Periods: TypeAlias = Mapping[str, PartialPair] | Sequence[Sequence[Time | str | None]]
"""Bounds by name, as in {"month": (12, 28)}, or a list of (start, end, minimum, maximum)."""

Caps: TypeAlias = Number | Mapping[str, Number | None] | Sequence[Sequence[Time | str | None]]
"""One cap on a total, caps by name, as in {"day": 1}, or a list of (start, end, cap)."""

InPeriod: TypeAlias = Numbers | Mapping[str, Numbers] | Mapping[int, Numbers] | None
"""The volume so far in the period under way, or by period, as in {"month": 5, "quarter": 40}."""

StatePart: TypeAlias = InPeriod | Pair | Matrix
"""One part of a contract's state, such as the volume so far."""

ContractState: TypeAlias = Numbers | Mapping[str, StatePart]
"""Where a contract stands: its main figure, or parts by name, as in {"inventory": 40}."""

FixedValues: TypeAlias = (
    Numbers | Mapping[str, float] | Mapping[float, float] | Mapping[dt.date, float]
)
"""What past fixings were: by the date or time of each, or as a list in their order."""

ObservedPrices: TypeAlias = (
    Mapping[str, float | FixedValues]
    | Mapping[float, float | FixedValues]
    | Mapping[dt.date, float | FixedValues]
)
"""The prices that an index has observed: {date: price}, or {fixing: {date: price}}."""

PriceHistory: TypeAlias = (
    tuple[Times, Numbers]
    | tuple[Times, Numbers, object]
    | Mapping[str, float]
    | Mapping[dt.date, float]
)
"""Past prices: (dates, prices), a mapping or a pandas Series, or what `read_history` returns."""

Position: TypeAlias = str | float
"""How many of a contract are held: "long" is 1, and "short" is −1."""

Buckets: TypeAlias = str | Sequence[str] | np.ndarray
"""How to group dates: a period such as "month", or one label for each date."""

Key: TypeAlias = PRNGKeyArray
"""A key from `jax.random.key` or `jax.random.PRNGKey`."""

Seed: TypeAlias = int | Key
"""A random key, or a whole number to make one from."""

FilePath: TypeAlias = str | os.PathLike[str]
"""The name of a file."""

PeakHours: TypeAlias = str | Sequence[str | dt.time]
"""When peak hours start and end, as ("08:00", "20:00") or "08:00-20:00". "Mon-Sat" may follow."""

Holidays: TypeAlias = Dates | Collection[Date]
"""Days that are no working days."""

ShapeWeights: TypeAlias = Numbers | Mapping[str, "ShapeWeights"] | Mapping[dt.date, "ShapeWeights"]
"""Weights for the hours of a day, or by period or kind of day, as in {"weekend": 0.8}."""
