"""The optimal grids of the default sizes, which ship with the package to spare a first call optax.

`make grids` optimises them again.
"""

import functools
import json
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxswing.quantization import optimal_grid

FILE = Path(__file__).with_name("grids.json")


@functools.cache
def grids() -> dict[int, list[float]]:
    return {int(size): points for size, points in json.loads(FILE.read_text()).items()}


def optimal_points(size: int) -> Float[np.ndarray, " size"]:
    """An optimal grid of N(0, 1)."""
    return np.array(grids()[size] if size in grids() else optimal_grid(size).points, float).ravel()


def write(sizes: Iterable[int]) -> None:
    lines = (f'"{n}": {np.ravel(optimal_grid(n).points).tolist()}' for n in sizes)
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
