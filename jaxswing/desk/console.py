"""What the commands share: checks of output paths, and progress on a terminal."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import jax

from jaxswing import progress
from jaxswing.errors import InputError

TABLES = (".csv", ".xlsx", ".json")
PICTURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
# JAX reports the start and the end of tracing, lowering and compiling under this prefix.
_COMPILING = "/jax/core/compile/"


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
    if not progress.on_terminal():
        yield
        return
    with progress.status() as status:
        status.add(label)
        try:
            yield
        finally:
            status.remove(label)


@contextmanager
def compilation_notice() -> Iterator[None]:
    """On a terminal, say so whenever the block waits for JAX to trace or compile a program."""
    if not progress.on_terminal():
        yield
        return

    def begin(event: str, value: float, **_: object) -> None:
        if event.startswith(_COMPILING):
            status.add("compiling")

    def end(event: str, duration_secs: float, **_: object) -> None:
        if event.startswith(_COMPILING):
            status.remove("compiling")

    with progress.status() as status:
        jax.monitoring.register_scalar_listener(begin)
        jax.monitoring.register_event_duration_secs_listener(end)
        try:
            yield
        finally:
            jax.monitoring.unregister_scalar_listener(begin)
            jax.monitoring.unregister_event_duration_listener(end)
