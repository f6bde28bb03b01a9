"""From workbooks and JSON documents to named sheets of rows."""

import datetime as dt
import io
import json
import re
import warnings
import zipfile
from collections import Counter
from typing import Any

from jaxswing.desk.files.cells import Line, Month, Percentage
from jaxswing.errors import InputError, TooLargeError

MAX_ROWS = 200_000
MAX_CELLS = 5_000_000
MAX_UNPACKED_BYTES = 100_000_000


def workbook_sheets(name: str, data: bytes, *, hidden: bool) -> dict[str, list[Line]]:
    """The sheets of an xlsx file, with the values that its formulas last had."""
    import openpyxl

    try:
        unpacked = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
        if unpacked > MAX_UNPACKED_BYTES:
            raise TooLargeError(
                f"{name}: the limit is {MAX_UNPACKED_BYTES:,} bytes unpacked, got {unpacked:,}"
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions that we do not read
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=cached)
                for cached in (True, False)
            )
            return {
                sheet.title: _sheet_lines(name, sheet, formulas[sheet.title])
                for sheet in values.worksheets
                if hidden or sheet.sheet_state == "visible"
            }
    except InputError:
        raise
    except Exception as error:  # A damaged workbook fails in zip, zlib, XML or openpyxl.
        raise InputError(f"{name}: not a readable xlsx workbook ({error})") from None


def _sheet_lines(name: str, values: Any, formulas: Any) -> list[Line]:
    # Some programs record a wrong size, which would cut rows off.
    values.reset_dimensions()
    formulas.reset_dimensions()
    lines, count = [], 0
    for number, (row, source) in enumerate(zip(values.rows, formulas.rows, strict=True), 1):
        count += len(row)
        line = [_value(cell, formula) for cell, formula in zip(row, source, strict=True)]
        if any(cell is not None for cell in line):
            lines.append((number, line))
        if len(lines) > MAX_ROWS or count > MAX_CELLS:
            raise TooLargeError(f"{name}: the limit is {MAX_ROWS:,} rows and {MAX_CELLS:,} cells")
    return lines


def _value(cell: Any, formula: Any) -> Any:
    value = cell.value
    if value is None:
        # A formula that was never calculated must not pass for a missing price.
        unsaved = formula.data_type == "f" and cell.data_type == "n"
        return f"{formula.value} (no saved value: open and save the workbook)" if unsaved else None
    shown = re.sub(r'"[^"]*"|\[[^]]*]|\\.', "", cell.number_format or "").lower()
    if isinstance(value, int | float) and "%" in shown:
        return Percentage(value)
    if isinstance(value, dt.datetime) and value.day == 1 and "m" in shown and "d" not in shown:
        return Month(value.year, value.month, 1)
    return value


def json_sheets(name: str, text: str) -> dict[str, list[Line]]:
    """The tables in a JSON or JSON Lines document, by key. Records are numbered from 1."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(found := dict(pairs)) < len(pairs):
            key = Counter(key for key, _ in pairs).most_common(1)[0][0]
            raise InputError(f"{name}: the key {key!r} appears twice in one object")
        return found

    decoder, documents, position = json.JSONDecoder(object_pairs_hook=unique), [], 0
    content = re.compile(r"\S")
    try:
        while start := content.search(text, position):
            document, position = decoder.raw_decode(text, start.start())
            documents.append(document)
        return _tables(name, documents[0] if len(documents) == 1 else documents, "")
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name}: not valid JSON ({error})") from None


def _tables(name: str, node: Any, key: str) -> dict[str, list[Line]]:
    if isinstance(node, list) and node:
        if all(isinstance(item, dict) for item in node):
            names = list(dict.fromkeys(field for item in node for field in item))
            if len(names) * len(node) > MAX_CELLS:
                raise TooLargeError(f"{name}: the limit is {MAX_CELLS:,} cells")
            return {key: _numbered(names, [[item.get(n) for n in names] for item in node])}
        if all(isinstance(item, list) for item in node):
            return {key: _numbered([], node)}
        if any(isinstance(item, dict | list) for item in node):
            raise InputError(f"{name}: the list {key} mixes records with other values")
    if not isinstance(node, dict) or not node:
        return {}
    parts = list(node.values())
    heads, data = node.get("columns") or node.get("column_names"), node.get("data")
    if isinstance(heads, list) and isinstance(data, list):
        return {key: _numbered(heads, [row if isinstance(row, list) else [row] for row in data])}
    if _is_flat(node):
        return {key: _numbered([], [list(pair) for pair in node.items()])}
    if all(isinstance(part, list) and _is_flat(part) for part in parts):
        if len({len(part) for part in parts}) > 1:
            raise InputError(f"{name}: the columns {', '.join(node)} differ in length")
        return {key: _numbered(list(node), [list(row) for row in zip(*parts, strict=True)])}
    if all(isinstance(part, dict) and _is_flat(part) for part in parts):
        # pandas writes {column: {row: cell}} or {row: {column: cell}}. Row keys have digits.
        if all(re.search(r"\d", row) for row in node):
            return _tables(name, [{"index": row} | part for row, part in node.items()], key)
        if all(part.keys() == parts[0].keys() for part in parts):
            rows = [[row, *(part[row] for part in parts)] for row in parts[0]]
            return {key: _numbered(["index", *node], rows)}
    found: dict[str, list[Line]] = {}
    for child, part in node.items():
        found |= _tables(name, part, f"{key}.{child}" if key else child)
    return found


def _is_flat(node: Any) -> bool:
    items = node.values() if isinstance(node, dict) else node
    return not any(isinstance(item, dict | list) for item in items)


def _numbered(names: list[Any], rows: list[list[Any]]) -> list[Line]:
    return [
        (number, [json.dumps(cell) if isinstance(cell, dict | list) else cell for cell in row])
        for number, row in enumerate([names, *rows])
    ]
