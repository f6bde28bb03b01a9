"""Whether a contract is held or sold, and how many times."""

import numpy as np

from jaxswing.aliases import Position
from jaxswing.errors import InputError

SIDES = {"long": 1.0, "short": -1.0}


def as_position(field: str, given: Position) -> float:
    if isinstance(given, str) and given.strip().lower() in SIDES:
        return SIDES[given.strip().lower()]
    is_number = isinstance(given, int | float | np.integer | np.floating)
    if isinstance(given, str | bool) or not is_number or not abs(given) < 1e100:
        raise InputError(f'{field}: expected "long", "short" or a signed number, got {given!r:.80}')
    return float(given)
