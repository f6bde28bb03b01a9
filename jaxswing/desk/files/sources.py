"""Which file, sheet, columns and rows a reader used."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from jaxswing.desk.files.layout.table import Table

Runs = tuple[tuple[int, int], ...]

_SHOWN_RUNS = 8
_records: ContextVar[tuple[list["Source"], ...]] = ContextVar("records", default=())


@dataclass(frozen=True)
class Source:
    """What was read from one file.

    Attributes:
        content: "curve", "shape", "history", "options", "ratchets", "deals", "paths",
            "strike paths" or "features".
        file: the path that was opened.
        sheet: the sheet of a workbook or the key in a JSON file, or None.
        columns: the heading that was read for each role, such as "price".
        rows: the first and the last row of each run of rows that was used.
        skipped_rows: the same for the rows that were left out because they have no price or rate.
    """

    content: str
    file: str
    sheet: str | None
    columns: dict[str, str]
    rows: Runs
    skipped_rows: Runs = ()

    def __str__(self) -> str:
        sheet = "" if self.sheet is None else f", sheet {self.sheet!r}"
        columns = ", ".join(f"{role} from {heading!r}" for role, heading in self.columns.items())
        lacking = "a rate is empty" if self.content == "ratchets" else "no price"
        skipped = f"; {lacking} in {_spelled(self.skipped_rows)}" if self.skipped_rows else ""
        roles = f"; {columns}" if columns else ""
        return f"{self.content}: {self.file}{sheet}, {_spelled(self.rows)}{roles}{skipped}"


@contextmanager
def record_sources() -> Iterator[list[Source]]:
    """Collect a `Source` for each file that is read inside the block.

    Examples:
        >>> from jaxswing.desk.files import read_curve
        >>> with record_sources() as sources:
        ...     curve = read_curve("examples/clean.csv", "2026-08-21")
        >>> print(sources[0])
        curve: examples/clean.csv, rows 2-13; delivery from 'delivery', price from 'price'
    """
    found: list[Source] = []
    token = _records.set((*_records.get(), found))
    try:
        yield found
    finally:
        _records.reset(token)


def record(
    content: str, table: Table, columns: Mapping[str, str | None], skipped: Iterable[int] = ()
) -> Source:
    """Note that the rows of `table` were used."""
    headings = {role: table.origin(name) for role, name in columns.items() if name is not None}
    rows = _runs(row.number for row in table.rows)
    return note(Source(content, table.file, table.sheet, headings, rows, _runs(skipped)))


def note(source: Source) -> Source:
    for found in _records.get():
        found.append(source)
    return source


def _runs(numbers: Iterable[int]) -> Runs:
    held = set(numbers)
    firsts = sorted(number for number in held if number - 1 not in held)
    return tuple(zip(firsts, sorted(n for n in held if n + 1 not in held), strict=True))


def _spelled(runs: Runs) -> str:
    count = sum(last - first + 1 for first, last in runs)
    if len(runs) > _SHOWN_RUNS:
        return f"{count:,} of rows {runs[0][0]}-{runs[-1][1]}"
    parts = (f"{first}" if first == last else f"{first}-{last}" for first, last in runs)
    return f"{'row' if count == 1 else 'rows'} {', '.join(parts)}"
