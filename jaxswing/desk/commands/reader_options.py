"""A reader's options on the command line."""

import contextlib
import inspect
from collections.abc import Callable, Iterator
from typing import Any

from jaxswing.desk.deals.model_file import check_keys
from jaxswing.desk.files.messages import advice_as, after_flag
from jaxswing.errors import InputError


@contextlib.contextmanager
def reader_options(
    flag: str, pairs: list[str] | None, reader: Callable
) -> Iterator[dict[str, Any]]:
    """A reader's keyword arguments, from KEY=VALUE. select.COLUMN=VALUE chooses rows.

    Inside the block, the reader spells its advice with this flag.
    """
    parameters = inspect.signature(reader).parameters.values()
    allowed = [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]
    options: dict[str, Any] = {}
    for pair in pairs or ():
        key, equals, value = pair.partition("=")
        if not equals or key == "select":
            raise InputError(f"{flag}: expected KEY=VALUE or select.COLUMN=VALUE, got {pair!r}")
        if key.startswith("select."):
            options.setdefault("select", {}).setdefault(key.removeprefix("select."), []).append(
                value
            )
        elif key == "header_row" and value.isdecimal():
            options[key] = int(value)
        else:
            options[key] = {"true": True, "false": False}.get(value.lower(), value)
    check_keys(options, allowed, flag)
    with advice_as(after_flag(flag)):
        yield options
