"""Simulated prices from a file: a row for each path, and a column for each date."""

import collections
import datetime as dt
import io
import itertools
import math
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxswing.aliases import FilePath
from jaxswing.desk.files import cell_contents as cells
from jaxswing.desk.files.cell_contents import Cell, Line
from jaxswing.desk.files.formats.sheets import read_bytes
from jaxswing.desk.files.layout.conventions import decimal_marks
from jaxswing.desk.files.layout.header import read_lines
from jaxswing.desk.files.layout.table import Row, Table
from jaxswing.desk.files.messages import advise
from jaxswing.desk.files.sources import Source, note
from jaxswing.errors import InputError, TooLargeError
from jaxswing.models.paths import MAX_NUMBERS, Paths

# The decimal mark is settled on this many cells.
SAMPLE_CELLS = 5_000
# A first row that rises all along at least this many columns, as few others do, holds their times.
RISING_COLUMNS, RISING_SHARE = 8, 0.05


class Prices(NamedTuple):
    """One file's numbers, and the dates of their columns if it gives them."""

    values: Float[np.ndarray, "paths dates ..."]
    dates: list[dt.datetime] | None


def read_paths(
    spot: FilePath,
    *,
    strike: FilePath | None = None,
    features: FilePath | Sequence[FilePath] = (),
    transpose: bool = False,
    decimal: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    sheet: str | None = None,
) -> Paths:
    """The `Paths` in CSV, xlsx or `.npy` files. The other options are those of `read_table`.

    A table may have a row of headings and a column of the paths' names. If the headings are dates,
    each contract takes the columns of its own.

    Args:
        spot: a file with a row for each path, and a column for each date.
        strike: a file of the same shape, if the strike is an index.
        features: a file for each feature. An `.npy` file may hold several, on a last axis.
        transpose: whether the files have a column for each path, and a row for each date.

    Examples:
        >>> read_paths("examples/spot_paths.csv").spot.shape
        (400, 12)
    """
    if not isinstance(transpose, bool):
        raise InputError(f"transpose: expected true or false, got {transpose!r:.80}")

    def read(content: str, path: FilePath, most_axes: int = 2) -> Prices:
        if read_bytes(path, 6, whole=False) == b"\x93NUMPY":
            values = _array(path, most_axes)
            note(Source(content, str(path), None, {}, ((1, len(values)),)))
            return Prices(values.swapaxes(0, 1) if transpose else values, None)
        options = decimal, date_order, encoding, delimiter, sheet
        return _tabled(content, *read_lines(path, *options), transpose)

    listed = list(features) if isinstance(features, list | tuple) else [features]
    first = read("paths", spot)
    others = [] if strike is None else [(strike, read("strike paths", strike))]
    others += [(path, read("features", path, 3)) for path in listed]  # type: ignore[arg-type,misc]
    for path, (values, dates) in others:
        if values.shape[:2] != first.values.shape:
            raise InputError(
                f"{path}: expected the shape of {spot}, {first.values.shape}, got {values.shape}"
            )
        if None not in (dates, first.dates) and dates != first.dates:
            raise InputError(f"{path}: its dates are not those of {spot}")
    tables = [prices.values for _, prices in others]
    strikes = None if strike is None else tables.pop(0)
    try:
        stacked = np.dstack(tables) if tables else None
        return Paths(first.values, strikes, stacked, dates=first.dates)
    except InputError as error:
        raise type(error)(f"{spot}: {error}") from None


def _array(path: FilePath, most_axes: int) -> Float[np.ndarray, "paths dates ..."]:
    file = io.BytesIO(read_bytes(path, 8 * MAX_NUMBERS + 4_096))
    try:
        values = np.load(file, allow_pickle=False)
    except (ValueError, EOFError, SyntaxError, MemoryError) as error:
        raise InputError(f"{path}: not a readable .npy file of numbers ({error})") from None
    if values.dtype.kind not in "fiu" or not 2 <= values.ndim <= most_axes:
        raise InputError(
            f"{path}: expected real numbers of shape (paths, dates), got {values.dtype} of shape "
            f"{values.shape}"
        )
    if values.size > MAX_NUMBERS:
        raise TooLargeError(f"{path}: the limit is {MAX_NUMBERS:,} numbers, got {values.size:,}")
    if not (finite := np.isfinite(values)).all():
        place = tuple(map(int, np.unravel_index(finite.argmin(), values.shape)))
        raise InputError(f"{path}: entry {list(place)} is {values[place]}, and must be finite")
    return values


def _tabled(content: str, empty: Table, lines: list[Line], transpose: bool) -> Prices:
    lines = _without_remarks(empty.source, lines)
    width = max(max(k for k, x in enumerate(row) if x is not None) for _, row in lines) + 1
    indent = min(next(k for k, x in enumerate(row) if x is not None) for _, row in lines)
    grid = [(row + [None] * width)[indent:width] for _, row in lines]
    top = int(_are_names(grid[0][1:] or grid[0], [row[1:] for row in grid[1:]]))
    columns = list(map(list, zip(*grid[top:], strict=True)))
    left = int(len(columns) > 1 and _are_names(columns[0], columns[1:]))
    if top and not left and len(columns) > 1 and _is_dated(grid[0][1:]):
        left = int(not _is_dated(grid[0][:1]))
    if len(grid) == top:
        raise InputError(f"{empty.source}: the file holds headings, and no prices")
    across, down = grid[0][left:] * top, columns[0] * left
    if not _is_dated(of_dates := down if transpose else across):
        if _is_dated(across if transpose else down):
            way = "column" if transpose else "row"
            raise InputError(
                f"{empty.source}: the table is transposed, with a {way} for each date; "
                f"{advise('transpose', not transpose)}"
            )
        of_dates = []
    numbers = [number for number, _ in lines[top:]]
    _require_alike(empty.source, across if transpose else down)
    values = _numbers(empty, numbers, indent + left, [row[left:] for row in grid[top:]])
    note(Source(content, empty.file, empty.sheet, {}, ((numbers[0], numbers[-1]),)))
    places = numbers if transpose else [lines[0][0]] * len(of_dates)
    return Prices(values.T if transpose else values, _dates(empty, places, of_dates) or None)


def _without_remarks(source: str, lines: list[Line]) -> list[Line]:
    """Titles and footnotes are short rows that start with text. A short row of numbers stays."""
    filled = [[cell for cell in row if cell is not None] for _, row in lines]
    widest = max(map(len, filled))

    def is_remark(row: Sequence[Cell]) -> bool:
        is_short = 2 * len(row) <= widest or str(row[0]).startswith("#")
        return is_short and not cells.is_data(row[0]) and not any(map(cells.is_number, row[2:]))

    inside = [place for place, row in enumerate(filled) if not is_remark(row)]
    if not inside:
        raise InputError(f"{source}: the file holds no prices")
    return lines[inside[0] : inside[-1] + 1]


def _are_names(row: list[Cell], others: list[list[Cell]]) -> bool:
    """Whether these cells name their columns or rows: as dates, as text, or by counting."""
    if all(isinstance(x, str) and not cells.is_number(x) and not cells.is_blank(x) for x in row):
        return True
    if _is_dated(row):
        return True

    def steps(line: list[Cell]) -> Float[np.ndarray, " steps"]:
        found = (cells.number(x, "," if "," in str(x) else ".") for x in line)
        return np.diff([math.nan if x is None else x for x in found])

    own = steps(row)
    counts = len(own) and (own == 1).all() and cells.number(row[0], ".") in (0, 1, 2)
    if not (counts or (len(row) >= RISING_COLUMNS and (own > 0).all())):
        return False
    like = [(steps(line) == 1 if counts else steps(line) > 0).all() for line in others[:100]]
    return bool(like) and np.mean(like) <= RISING_SHARE


def _require_alike(source: str, names: list[Cell]) -> None:
    """A row called "mean" among "path 1" and "path 2" is no path."""
    stems = [re.sub(r"[\d.]", "", str(name)) for name in names]
    for usual, count in collections.Counter(stems).most_common(1):
        if 0.8 * len(stems) <= count < len(stems):
            odd = next(name for name, stem in zip(names, stems, strict=True) if stem != usual)
            raise InputError(
                f"{source}: {odd!r:.40} is not named like the paths, so it may be a summary; "
                "remove it, or name it like them"
            )


def _is_dated(row: list[Cell]) -> bool:
    return bool(row) and all(cells.is_moment(x) for x in row[:3] + row[-1:])


def _dates(empty: Table, places: list[int], given: list[Cell]) -> list[dt.datetime]:
    rows = tuple(Row(place, {"date": cell}) for place, cell in zip(places, given, strict=False))
    table = Table(empty.source, ("date",), rows, date_order=empty.date_order)
    found = []
    for row in rows:
        if (moment := table.moment(row, "date")) is None:
            raise table.error(row, "date", "a date is missing")
        if moment.tzinfo is not None:
            cause = "write the times on the contract's own clock, with no offset from UTC"
            raise table.error(row, "date", cause)
        found.append(moment)
    return found


def _numbers(
    empty: Table, numbers: list[int], first_column: int, rows: list[list[Cell]]
) -> Float[np.ndarray, "rows columns"]:
    """`Table.number` would take minutes over millions of cells."""
    sample = set(itertools.islice(itertools.chain(*rows), SAMPLE_CELLS))
    marks = [empty.decimal] if empty.decimal else decimal_marks(sample, (), empty.point_by_default)
    texts = "".join(x for x in sample if isinstance(x, str))
    proven = [mark for mark in marks if all(cells.number(x, mark) is not None for x in sample)]
    marks = proven if len(proven) == 1 and proven[0] in texts else marks

    def one(number: int, column: int, cell: Cell) -> float:
        if len(readings := {cells.number(cell, mark) for mark in marks} - {None}) == 1:
            return readings.pop()  # type: ignore[return-value]
        cause = (
            "a price is missing" if cells.is_blank(cell) else f"expected a number, got {cell!s:.80}"
        )
        if readings:
            cause = f"{cell!r} can be read in two ways; {advise('decimal', '.', ',')}"
        raise InputError(
            f"{empty.source}, row {number}, column {first_column + column + 1}: {cause}"
        )

    found = np.empty((len(rows), len(rows[0])))
    for place, (number, row) in enumerate(zip(numbers, rows, strict=True)):
        with suppress(TypeError, ValueError):
            text = ";".join(row) if marks == ["."] else ""  # type: ignore[arg-type]
            if re.fullmatch(r"[\d.eE+;-]+", text, re.ASCII):
                found[place] = np.array(row, float)
                if np.isfinite(found[place]).all():
                    continue
        found[place] = [one(number, column, cell) for column, cell in enumerate(row)]
    return found
