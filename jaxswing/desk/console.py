"""What the commands share: checks of output paths, and progress on a terminal."""

import os
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from jaxswing.errors import InputError
from jaxswing.progress import QUIET_SECONDS

TABLES = (".csv", ".xlsx", ".json")
PICTURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")


def check_output(
    option: str, name: str | None, suffixes: Sequence[str], inputs: Sequence[Path] = ()
) -> None:
    """Refuse a path that could not be written, before any long work."""
    if name is None:
        return
    path = Path(os.path.realpath(os.path.expanduser(name)))
    cause: str | None
    if Path(name).suffix.lower() not in suffixes:
        cause = f"the name must end in {', '.join(suffixes[:-1])} or {suffixes[-1]}"
    elif not os.path.isdir(path.parent):
        cause = f"there is no folder {path.parent}"
    elif os.path.isdir(path):
        cause = "it is a folder"
    elif not os.path.exists(path):
        cause = None if os.access(path.parent, os.W_OK | os.X_OK) else "its folder is read-only"
    elif any(os.path.exists(source) and path.samefile(source) for source in inputs):
        cause = "it is one of the input files"
    elif not (os.access(path, os.W_OK) and os.access(path.parent, os.W_OK | os.X_OK)):
        cause = "it is read-only"
    else:
        cause = None
    if cause:
        raise InputError(f"{option}: cannot write {name}: {cause}")


@contextmanager
def stage(label: str) -> Iterator[None]:
    """On a terminal, show what is running and for how long. A compilation has no steps to count."""
    if sys.stderr is None or not sys.stderr.isatty():
        yield
        return
    start, finished = time.monotonic(), threading.Event()

    def tick() -> None:
        line = ""
        while not finished.wait(QUIET_SECONDS):
            line = f"{label}: {time.monotonic() - start:.0f} s"
            print(f"\r{line}", end="", file=sys.stderr, flush=True)
        if line:
            print(f"\r{'':<{len(line)}}\r", end="", file=sys.stderr, flush=True)

    clock = threading.Thread(target=tick, daemon=True)
    clock.start()
    try:
        yield
    finally:
        finished.set()
        clock.join()
