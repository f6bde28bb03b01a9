"""A one-line progress report for long loops, shown only on a terminal."""

import sys
import time
from collections.abc import Iterator, Sequence
from typing import TypeVar

Item = TypeVar("Item")

QUIET_SECONDS = 1.0


def track(items: Sequence[Item], label: str, *, show: bool | None = None) -> Iterator[Item]:
    """Yield `items` and report on stderr how many are done.

    With `show=None` the report appears on a terminal, once the loop has lasted a second.
    """
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    start, width = time.monotonic(), 0
    try:
        for done, item in enumerate(items):
            elapsed = time.monotonic() - start
            if show or (show is None and on_terminal and elapsed >= QUIET_SECONDS):
                line = f"{label}: {done}/{len(items)}, {elapsed:.0f} s"
                width = max(width, len(line))
                print(f"\r{line:<{width}}", end="", file=sys.stderr, flush=True)
            yield item
    finally:
        if width:
            print(f"\r{'':<{width}}\r", end="", file=sys.stderr, flush=True)
