"""Distortion of normal grids against those of quantize.maths-fi.com, and the time to build them.

Run `python benchmarks/grids.py`. It starts from an empty cache, and exits with 1 on a miss.
"""

import os
import sys
import tempfile
import time

import numpy as np
from scipy.spatial import KDTree

from jaxswing.quantization import Grid, optimal_grid

# Keyed by (size, dim). The timed case is first, so that its time includes the imports.
PUBLISHED = {
    (500, 2): 0.008006,
    (200, 2): 0.019732,
    (50, 2): 0.075216,
    (100, 3): 0.229389,
    (500, 3): 0.082035,
}
TOLERANCE = 0.01
SECONDS = {(500, 2): 60.0}


def remeasure(grid: Grid, count: int = 2_000_000, spread: float = 1.4) -> tuple[float, float]:
    """The distortion and its standard error, by importance sampling that uses no jaxswing code."""
    normal = np.random.default_rng(1).standard_normal((count, grid.dim))
    ratios = spread**grid.dim * np.exp((1 - spread**2) * np.sum(normal**2, axis=1) / 2)
    terms = ratios * KDTree(grid.points).query(spread * normal)[0] ** 2
    return terms.mean(), terms.std() / count**0.5


def main() -> int:
    missed = False
    print("dim  size  published  reported  remeasured  std error  excess  seconds")
    for (size, dim), published in PUBLISHED.items():
        start = time.perf_counter()
        grid = optimal_grid(size, dim)
        seconds = time.perf_counter() - start
        distortion, error = remeasure(grid)
        excess = distortion / published - 1
        worst = max(distortion, grid.distortion) / published - 1
        met = worst <= TOLERANCE and seconds < SECONDS.get((size, dim), np.inf)
        missed |= not met
        print(
            f"{dim:3} {size:5} {published:10.6f} {grid.distortion:9.6f} {distortion:11.6f} "
            f"{error:10.6f} {excess:+7.2%} {seconds:8.1f}  {'ok' if met else 'MISS'}"
        )
    return int(missed)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.environ["JAXSWING_CACHE"] = folder
        sys.exit(main())
