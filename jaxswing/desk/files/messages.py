"""The parts of messages, and advice that can be pasted where the options are typed."""

import json
import shlex
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from jaxswing.errors import InputError

Value = str | int | dict[str, str] | None  # None stands for a value that only the user knows


class Syntax(NamedTuple):
    """How a reader's options are written in one place."""

    spell: Callable[[str, Value], str]
    place: str = ""


def _quoted(value: Value) -> str:
    return json.dumps(value, ensure_ascii=False)


def _python(option: str, value: Value) -> str:
    if isinstance(value, bool):
        return f"{option}={value}"
    return option if value is None else f"{option}={_quoted(value)}"


def _toml(option: str, value: Value) -> str:
    if isinstance(value, dict):
        pairs = ", ".join(f"{_quoted(key)} = {_quoted(item)}" for key, item in value.items())
        return f"{option} = {{ {pairs} }}"
    return option if value is None else f"{option} = {_quoted(value)}"


def _flag(option: str, value: Value) -> str:
    flag = f"--{option.replace('_', '-')}"
    return flag if value is None else f"{flag} {shlex.quote(str(value))}"


def in_table(key: str, file: str, file_key: str = "file") -> Syntax:
    """Keys of an inline TOML table that names a file."""
    return Syntax(_toml, f" in {key} = {{ {file_key} = {_quoted(file)}, … }}")


def after_flag(flag: str) -> Syntax:
    """Pairs on the command line, as in --option select.Hub=TTF."""

    def spell(option: str, value: Value) -> str:
        pairs = value.items() if isinstance(value, dict) else [(None, value)]
        return " ".join(
            f"{flag} {option}=…"
            if item is None
            else f"{flag} {shlex.quote(f'{option}.{key}={item}' if key else f'{option}={item}')}"
            for key, item in pairs
        )

    return Syntax(spell)


KEYWORDS, FLAGS = Syntax(_python), Syntax(_flag)
_syntax = ContextVar("syntax", default=KEYWORDS)


@contextmanager
def advice_as(syntax: Syntax) -> Iterator[None]:
    """Spell the advice of the readers called inside in this way."""
    token = _syntax.set(syntax)
    try:
        yield
    finally:
        _syntax.reset(token)


def advise(option: str, *values: Value, **together: Value) -> str:
    """The advice to set `option` to one of `values`, along with any other options."""
    spell, place = _syntax.get()
    also = "".join(f" and {spell(name, value)}" for name, value in together.items())
    return f"set {' or '.join(spell(option, v) for v in values[:6] or [None])}{also}{place}"


def advise_timezone() -> str:
    return f"{advise('timezone', 'Europe/Berlin')}, or whichever zone is the market's"


def listed(values: Iterable[object], most: int = 6) -> str:
    """The first few distinct `values`."""
    distinct = list(dict.fromkeys(values))
    more = f" and {len(distinct) - most} more" if len(distinct) > most else ""
    return ", ".join(f"{str(value)!r:.60}" for value in distinct[:most]) + more


def choice(option: str, value: object, allowed: tuple[str, ...]) -> None:
    """Check an option that is None or one of a few words."""
    if value is not None and value not in allowed:
        raise InputError(f"{option}: expected one of {listed(allowed)}, got {value!r:.80}")
