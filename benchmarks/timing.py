"""Clocks for the benchmarks."""

import statistics
import time
from collections.abc import Callable
from typing import Any

import jax

jax.config.update("jax_enable_x64", True)


def once(work: Callable[[], Any]) -> tuple[float, Any]:
    """Seconds and result."""
    start = time.perf_counter()
    result = jax.block_until_ready(work())
    return time.perf_counter() - start, result


def warm(work: Callable[[], Any], *, budget: float = 3.0) -> float:
    """The median seconds of about `budget` seconds' worth of calls, after one that compiles."""
    once(work)
    times = [once(work)[0]]
    times += [once(work)[0] for _ in range(min(int(budget / times[0]), 60))]
    return statistics.median(times)


def yardstick() -> float:
    """Y: QuantLib's FdSimpleBSSwingEngine on the lognormal year, the fastest of three runs."""
    from tests.quantlib import lognormal_swing  # kept out of the processes whose memory is measured

    return min(
        once(lambda: lognormal_swing(365, (217, 317), time_steps=365, grid=200))[0]
        for _ in range(3)
    )
