"""Finding the sheet that holds the table, and the row of its headings."""

import dataclasses
import re
from collections.abc import Collection

from jaxswing.aliases import FilePath
from jaxswing.desk.files import cell_contents as cells
from jaxswing.desk.files.cell_contents import Cell, Line
from jaxswing.desk.files.clock_names import is_clock_name
from jaxswing.desk.files.formats.limits import require_size
from jaxswing.desk.files.formats.sheets import read_sheets
from jaxswing.desk.files.hour_cells import are_hour_headings
from jaxswing.desk.files.layout.table import Row, Table
from jaxswing.desk.files.messages import advise, choice, listed
from jaxswing.errors import InputError
from jaxswing.market.delivery import DATE_ORDERS, words

MAX_TITLE_ROWS = 100


def read_table(
    path: FilePath,
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    sheet: str | None = None,
    header_row: int | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    expect: Collection[str] = (),
    keep_broken: bool = False,
) -> Table:
    """The table in a CSV, xlsx or JSON file, without its titles, comments and blank rows.

    A file with no headings gets "column 1", "column 2" and so on.

    Args:
        path: the file.
        encoding: such as "cp1251". By default it is detected.
        delimiter: one character. By default it is detected.
        sheet: the sheet of a workbook, or the key in a JSON file.
        header_row: the row of the headings, counted from 1.
        decimal: "." or ",".
        date_order: "dmy", "mdy" or "ymd".
        expect: lower-case words likely to be in the headings, to tell them from a title.
        keep_broken: whether a row with too many cells comes back with a `problem`. By default
            it is an error.

    Examples:
        >>> table = read_table("examples/clean.csv")
        >>> table.columns, table.number(table.rows[0], "price")
        (('delivery', 'price'), 2.798)
    """
    empty, lines = read_lines(path, decimal, date_order, encoding, delimiter, sheet, expect)
    columns, rows, units, notes = _columns_and_rows(empty.source, lines, header_row, expect)
    broken = [row for row in rows if row.problem]
    # If no row fits the headings, the fault is the whole file's.
    if broken and (not keep_broken or len(broken) == len(rows)):
        raise InputError(f"{empty.source}, row {broken[0].number}: {broken[0].problem}")
    said = (*notes, empty.sheet or "")
    return dataclasses.replace(empty, columns=columns, rows=rows, units=units, notes=said)


def read_lines(
    path: FilePath,
    decimal: str | None,
    date_order: str | None,
    encoding: str | None,
    delimiter: str | None,
    sheet: str | None,
    expect: Collection[str] = (),
) -> tuple[Table, list[Line]]:
    """An empty table with the file's name and conventions, and the filled rows of its sheet."""
    choice("decimal", decimal, (".", ","))
    choice("date_order", date_order, DATE_ORDERS)
    sheets = read_sheets(path, encoding=encoding, delimiter=delimiter, hidden=sheet is not None)
    name, found = str(path), {title: _filled(lines) for title, lines in sheets.lines.items()}
    if sheet is None and sheets.nested:
        found = _outermost(found, expect)
    title = _sheet(name, found, sheet, expect)
    name = f"{name}, sheet {title!r}" if len(found) > 1 else name
    conventions = decimal, date_order, sheets.point_by_default
    return Table(name, (), (), *conventions, str(path), title or None), found[title]


def _filled(lines: list[Line]) -> list[Line]:
    tidy = ((number, [cells.trimmed(cell) for cell in row]) for number, row in lines)
    return [(number, row) for number, row in tidy if _width(row)]


def _width(row: list[Cell]) -> int:
    return len(row) - row.count(None)


def _outermost(found: dict[str, list[Line]], expect: Collection[str]) -> dict[str, list[Line]]:
    """Records that are a table of the kind expected hide the tables inside them."""
    outer = [f"{key}." * bool(key) for key, lines in found.items() if _is_headed(lines, expect)]
    return {
        key: lines for key, lines in found.items() if not (key and key.startswith(tuple(outer)))
    }


def _sheet(
    name: str, found: dict[str, list[Line]], sheet: str | None, expect: Collection[str]
) -> str:
    if sheet is not None:
        titles = [
            title for title in found if title.strip().casefold() == str(sheet).strip().casefold()
        ]
        if not titles:
            held = f"it has {listed(found)}" if any(found) else "it is a single table"
            raise InputError(f"{name}: no sheet is named {sheet!r}; {held}")
        return titles[0]
    titles = [title for title, lines in found.items() if lines]
    if not titles:
        raise InputError(f"{name}: the file holds no table")
    if len(titles) > 1:
        # A page of notes is no rival to a table.
        titles = [title for title in titles if _is_table(found[title], expect)] or titles
    if len(titles) > 1:
        raise InputError(
            f"{name}: several sheets hold a table ({listed(titles)}); {advise('sheet', *titles)}"
        )
    return titles[0]


def _is_table(lines: list[Line], expect: Collection[str]) -> bool:
    top = [row for _, row in lines[:MAX_TITLE_ROWS] if _width(row) > 1]
    data = [sum(map(cells.is_data, row)) for row in top]
    return max(data, default=0) > (0 if _is_headed(lines, expect) else 1)


def _is_headed(lines: list[Line], expect: Collection[str]) -> bool:
    return any(_hits(row, expect) > 1 for _, row in lines[:MAX_TITLE_ROWS])


def _hits(row: list[Cell], expect: Collection[str]) -> int:
    # "45% full" is a value, whatever its words.
    texts = (str(cell) for cell in row if cell and not re.match(r"[\d\W]*\d ?% full", str(cell)))
    return sum(any(word in expect for word in words(text).split()) for text in texts)


def _header(lines: list[Line], expect: Collection[str]) -> int | None:
    """The index of the row without data that has the most expected words, then the most cells."""
    best, best_score, data_since = None, (0, 1), False
    for index, (_, row) in enumerate(lines[:MAX_TITLE_ROWS]):
        hits = _hits(row, expect)
        data, settled = sum(map(cells.is_data, row)), best_score[0] > 1
        if data and not settled and are_hour_headings(row):
            return index
        if data and (settled or not _heads_prices(row, hits, lines[index + 1 : index + 4])):
            # One value is not yet the table: it may be a note such as "Trade date, 2026-08-21".
            if data > 1 and settled:
                break
            data_since |= data > 1
            continue
        if len(row) < 2 or (data_since and _run_of_data(lines[:index], _width(row))):
            continue
        score = (hits, _width(row))
        # A title with a comma in it can look just like the headings that follow.
        if score > best_score or (score == best_score and hits and not data_since):
            best, best_score, data_since = index, score, False
    return best


def _heads_prices(row: list[Cell], hits: int, below: list[Line]) -> bool:
    """Whether cells that look like data, such as "TTF V26" or a trade date, are headings."""
    if any(map(cells.is_number, row)):
        return False
    across = sum(map(cells.is_data, row)) > 1
    return hits > 1 or any(
        len(under) >= len(row)
        and all(cells.is_number(b) for a, b in zip(row, under, strict=False) if cells.is_data(a))
        and (across or not all(cells.is_blank(cell) or cells.is_data(cell) for cell in row))
        and (across or any(cells.is_dated(cell) and not cells.is_number(cell) for cell in under))
        for _, under in below
    )


def _run_of_data(lines: list[Line], width: int) -> bool:
    """Whether `lines` end in a table at least this wide, which makes the next row a footnote."""
    last = [row for _, row in lines[-2:]]
    return len(last) == 2 and all(sum(map(cells.is_data, row)) >= max(width, 2) for row in last)


def _is_units(row: list[Cell]) -> bool:
    unit = re.compile(r"\(\D+\)|\[\D+]|\D+/\D+")
    return all(
        cells.is_blank(cell) or unit.fullmatch(str(cell)) or is_clock_name(cell) for cell in row
    )


def _columns_and_rows(
    name: str, lines: list[Line], header_row: int | None, expect: Collection[str]
) -> tuple[tuple[str, ...], tuple[Row, ...], dict[str, str], list[str]]:
    numbers = [number for number, _ in lines]
    if header_row is None:
        index = _header(lines, expect)
    elif header_row in numbers:
        index = numbers.index(header_row)
    else:
        raise InputError(f"{name}: header_row is {header_row!r}, but there is no such filled row")
    headings = [] if index is None else lines[index][1]
    body = [
        (number, row)
        for number, row in lines[0 if index is None else index + 1 :]
        if row != headings and not (_width(row) == 1 and str(row[0]).startswith("#"))
    ]
    below = body.pop(0)[1] if body and _is_units(body[0][1]) else []
    if not body:
        raise InputError(f"{name}: there are no rows below the headings")
    width = len(headings) or max(len(row) for _, row in body)
    require_size(name, 0, width * len(body))
    columns: dict[str, None] = {}
    for position, heading in enumerate(headings or [None] * width, 1):
        label = (
            " ".join(str("" if heading is None else heading).lstrip("#").split())
            or f"column {position}"
        )
        columns[f"{label} ({position})" if label in columns else label] = None
    rows = []
    for number, row in body:
        problem = None
        if any(map(cells.is_data, row[width:])):
            # Any cell but the first may have slipped out of its column.
            row = row[:1]
            problem = (
                f"more cells than the {width} headings in row {numbers[index or 0]}; put quotes "
                f"around a number with a comma in it, or {advise('delimiter')}, or "
                f"{advise('header_row')}"
            )
        rows.append(Row(number, dict(zip(columns, row + [None] * width, strict=False)), problem))
    units = {column: str(cell) for column, cell in zip(columns, below, strict=False) if cell}
    around = [row for _, row in lines if str(row[0]).startswith("#") and _width(row) == 1]
    around += [row for _, row in lines[: index or 0]]
    around += [row for _, row in body[:2] + body[-10:] if not any(map(cells.is_data, row))]
    notes = [" ".join(str(cell) for cell in row if cell is not None) for row in around]
    return tuple(columns), tuple(rows), units, notes
