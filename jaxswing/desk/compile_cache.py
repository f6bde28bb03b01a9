"""JAX's store of compiled programs, for the command line. It only ever saves time."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

from jaxswing.quantization.cache import cache_directory

MAX_BYTES = 500_000_000

_FAILURE = r"Error (reading|writing) persistent compilation cache entry for '(.*?)'"


@contextmanager
def compile_cache() -> Iterator[None]:
    """Keep every program that the block compiles, and load those that earlier runs kept."""
    folder, show = cache_directory() / "programs", warnings.showwarning

    def forget_damage(message: Any, *details: Any) -> None:
        failure = re.match(_FAILURE, str(message))
        if failure is None:
            show(message, *details)
        elif failure[1] == "reading":
            # JAX never overwrites an entry, so a damaged one would be compiled on every run.
            with suppress(OSError):
                for entry in folder.iterdir():
                    if entry.name.startswith(f"{failure[2]}-"):
                        entry.unlink(missing_ok=True)

    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        yield
        return
    settings = {
        "jax_compilation_cache_dir": str(folder),
        "jax_persistent_cache_min_compile_time_secs": 0.0,
        "jax_persistent_cache_min_entry_size_bytes": -1,
        # XLA's own caches go in the same folder, and do not forgive a read-only one.
        "jax_persistent_cache_enable_xla_caches": "none",
        # On some processors XLA logs a false alarm about CPU features for each program it loads.
        "jax_logging_level": "CRITICAL",
    }
    before = {name: getattr(jax.config, name) for name in settings}
    _apply(settings)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("always", _FAILURE)
            warnings.showwarning = forget_damage  # type: ignore[assignment]
            yield
    finally:
        _apply(before)
        _trim(folder)


def _apply(settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


def _trim(folder: Path) -> None:
    """Drop the oldest programs once the folder passes its limit."""
    with suppress(OSError):
        entries = [(entry.stat(), entry) for entry in folder.glob("*-cache")]
        room = MAX_BYTES
        for status, entry in sorted(entries, key=lambda item: -item[0].st_mtime):
            room -= status.st_size
            if room < 0:
                entry.unlink(missing_ok=True)
