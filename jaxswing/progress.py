"""What long work says of itself: a notice before it starts, and its progress.

Notices go to the logger "jaxswing", as warnings, so they reach stderr unless logging is set up
otherwise. Progress is one line on a terminal, and elsewhere a log record now and then.
"""

import functools
import logging
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import ParamSpec, TypeVar

import jax

Item = TypeVar("Item")
Result = TypeVar("Result")
Arguments = ParamSpec("Arguments")

QUIET_SECONDS = 1.0
# Work that should take less than this gets no notice.
LONG_SECONDS = 10.0
# Off a terminal, the wait for a record doubles from the first of these up to the second.
RECORD_SECONDS = 15.0, 300.0
# Without a size of its own, tqdm draws nothing on a terminal that reports none.
LINE = {"leave": False, "ncols": 79, "nrows": 20}

logger = logging.getLogger("jaxswing")
_said: set[str] = set()
_open_status: ContextVar["Status | None"] = ContextVar("status", default=None)
_open_call: ContextVar[ExitStack | None] = ContextVar("call", default=None)
_is_watched: ContextVar[bool] = ContextVar("watched", default=False)


def on_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


def duration(seconds: float) -> str:
    """A time to two figures, in the unit that suits it."""
    units = ("days", 86_400), ("hours", 3_600), ("min", 60)
    name, unit = next((x for x in units if seconds >= 2 * x[1]), ("s", 1))
    return f"{float(f'{seconds / unit:.2g}'):,g} {name}"


def reporting(verb: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Let a function `announce` its work. The progress then lasts until its result is ready."""

    @functools.wraps(verb)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with ExitStack() as stack:
            stack.callback(_open_call.reset, _open_call.set(stack))
            result = verb(*args, **kwargs)
            # JAX returns before it has finished. Quick work is left to run behind the caller.
            return jax.block_until_ready(result) if _is_watched.get() else result

    return call


def announce(
    name: str,
    seconds: float,
    details: Callable[[], str],
    show: bool | None,
    *,
    traced: bool = False,
) -> None:
    """If the work is long, say so, and report its progress until the `reporting` call ends.

    The same notice is given once, so that a loop does not repeat it, unless `show` is True.
    """
    if seconds < LONG_SECONDS or not (show is None or show) or _is_silenced():
        return
    after = " each time it runs" if traced else ""
    notice = f"jaxswing: {name} should take about {duration(seconds)}{after}: {details()}"
    is_news = bool(show) or notice not in _said
    _said.add(notice)
    enclosing, call = _open_status.get(), _open_call.get()
    if is_news:
        (enclosing.say if enclosing else logger.warning)(notice)
    if call is not None and not traced and (is_news or on_terminal()):
        call.callback(_is_watched.reset, _is_watched.set(True))
        call.enter_context(call.enter_context(status()).expecting(name, seconds))


def track(
    items: Sequence[Item], label: str, *, show: bool | None = None
) -> Generator[Item, None, None]:
    """Yield `items` and report on stderr how many are done.

    With `show=None` the report appears on a terminal, once the loop has lasted a second. Within
    work that already reports its progress, the count joins that report.
    """
    if (show is None or show) and (line := _open_status.get()) is not None:
        try:
            for done, item in enumerate(items):
                line.count(f"{label} {done}/{len(items)}")
                yield item
        finally:
            line.count("")
        return
    if not (on_terminal() and not _is_silenced() if show is None else show):
        yield from items
        return
    from tqdm import tqdm  # Slow to import, and batch runs never need it.

    # No time remaining is shown: the first item pays for compilation, and some loops end early.
    layout = "{desc}: {n_fmt}/{total_fmt}, {elapsed_s:.0f} s"
    timing = {"mininterval": 0.0} if show else {"delay": QUIET_SECONDS}
    with tqdm(items, label, miniters=1, bar_format=layout, **LINE, **timing) as counted:
        yield from counted


class Status:
    """What is under way and the seconds so far, reported by a thread.

    A terminal's line is erased as soon as nothing is under way, so it never mixes with a report.
    """

    def __init__(self) -> None:
        self._new_line = None
        if on_terminal():
            # Imported here and not in the thread, where it would crawl while the main one traces.
            from tqdm import tqdm

            self._new_line = functools.partial(tqdm, bar_format="{desc}", **LINE)
        self._line: tqdm | None = None
        self._labels: list[str] = []
        self._count, self._expected, self._start = "", "", time.monotonic()
        self._lock = threading.Lock()

    def add(self, label: str) -> None:
        with self._lock:
            self._labels.append(label)

    def remove(self, label: str) -> None:
        with self._lock:
            if label in self._labels:
                self._labels.remove(label)
            if not self._labels:
                self._erase()

    def count(self, text: str) -> None:
        with self._lock:
            self._count = text
            if not (text or self._labels):
                self._erase()

    def say(self, notice: str) -> None:
        with self._lock:
            self._erase()
            logger.warning(notice)

    @contextmanager
    def expecting(self, name: str, seconds: float) -> Iterator[None]:
        """Count the time afresh, against an estimate. Work that has a label already keeps it."""
        label, before = "" if self._labels else name, (self._expected, self._start)
        self._expected, self._start = f" of about {duration(seconds)}", time.monotonic()
        self.add(label)
        try:
            yield
        finally:
            self.remove(label)
            self._expected, self._start = before

    def report_until(self, finished: threading.Event) -> None:
        wait = QUIET_SECONDS if self._new_line else RECORD_SECONDS[0]
        while not finished.wait(wait):
            with self._lock:
                what = ", ".join(filter(None, dict.fromkeys([*self._labels, self._count])))
                text = f"{what}: {time.monotonic() - self._start:.0f} s{self._expected}"
                if self._new_line is None:
                    logger.warning(f"jaxswing: {text}")
                elif self._line is not None:
                    self._line.set_description_str(text)
                elif what:
                    self._line = self._new_line(desc=text)
            wait = QUIET_SECONDS / 5 if self._new_line else min(2 * wait, RECORD_SECONDS[1])

    def _erase(self) -> None:
        if self._line is not None:
            self._line.close()
            self._line = None


@contextmanager
def status() -> Iterator[Status]:
    """The status of the enclosing block, or else a new one."""
    if (found := _open_status.get()) is not None:
        yield found
        return
    found, finished = Status(), threading.Event()
    token = _open_status.set(found)
    clock = threading.Thread(target=found.report_until, args=(finished,), daemon=True)
    clock.start()
    try:
        yield found
    finally:
        finished.set()
        clock.join()
        _open_status.reset(token)


def _is_silenced() -> bool:
    return not logger.isEnabledFor(logging.WARNING)
