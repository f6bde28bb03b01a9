"""A file's sheets, whatever its format. The content decides the format, and not the name."""

import os
from pathlib import Path
from typing import NamedTuple

from jaxswing.aliases import FilePath
from jaxswing.desk.files.cell_contents import Line
from jaxswing.desk.files.formats import limits
from jaxswing.desk.files.formats.decoding import decode
from jaxswing.desk.files.formats.delimited import csv_lines
from jaxswing.desk.files.formats.json_records import json_sheets
from jaxswing.desk.files.formats.workbook import workbook_sheets
from jaxswing.errors import InputError, TooLargeError


class Sheets(NamedTuple):
    """Rows by the name of their sheet, which is "" in a file that has no sheets."""

    lines: dict[str, list[Line]]
    point_by_default: bool  # whether 2.798 is a decimal unless the file shows otherwise
    nested: bool = False  # whether the sheet "a.b" lies inside "a", as in JSON


def read_sheets(
    path: FilePath, *, encoding: str | None, delimiter: str | None, hidden: bool
) -> Sheets:
    name, data = str(path), read_bytes(path, limits.MAX_BYTES)
    if data.startswith(b"PK\x03\x04"):
        return Sheets(workbook_sheets(name, data, hidden=hidden), False)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name}: an xls or password-protected workbook; save it as plain xlsx")
    text = decode(name, data, encoding)
    start = "".join(text[:200].split())
    if Path(path).suffix.lower() in (".json", ".jsonl") or start.startswith(("{", "[{", "[[")):
        return Sheets(json_sheets(name, text), True, nested=True)
    if start.lower().startswith(("<!doctype", "<html", "<?xml", "<table")):
        raise InputError(f"{name}: a web page or XML, not a table; save it as CSV or xlsx")
    limits.require_size(name, max(text.count("\n"), text.count("\r")))
    lines, delimiter = csv_lines(name, text, delimiter)
    return Sheets({"": lines}, delimiter == ",")


def read_bytes(path: FilePath, most: int, *, whole: bool = True) -> bytes:
    """The `whole` file, if it is within the limit; or else its first bytes."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path: expected the name of a file, got {path!r:.80}")
    try:
        with open(os.path.expanduser(path), "rb") as file:
            data = file.read(most + whole)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read ({getattr(error, 'strerror', error)})") from None
    if len(data) > most:
        raise TooLargeError(f"{path}: the limit is {most:,} bytes; keep only what is needed")
    return data
