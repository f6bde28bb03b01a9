"""Which columns of a ratchet table hold the inventory, the rates, the first day and the kind."""

from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

from jaxswing.contracts.storage.ratchets import KINDS
from jaxswing.desk.files import cell_contents as cells
from jaxswing.desk.files.band_cells import find_band
from jaxswing.desk.files.layout.table import Row, Selection, Table
from jaxswing.desk.files.messages import advise, listed
from jaxswing.desk.files.roles import headings
from jaxswing.desk.files.roles.headings import holding, named, pick, vocabulary
from jaxswing.errors import InputError, warn
from jaxswing.market.delivery import words

DIRECTIONS = {
    "injection": vocabulary("injection injections inject inj mdiq einspeicherung einspeicherrate"),
    "withdrawal": vocabulary(
        "withdrawal withdrawals withdraw wd wdr wth mdwq deliverability ausspeicherung "
        "ausspeicherrate soutirage"
    ),
}
_INVENTORY = vocabulary("inventory inv level fill full fullness stock balance fullstand")
_RATE = vocabulary("rate rates")
_FROM = headings.START | vocabulary("effective valid ab since")
_LOWER = headings.START | vocabulary("lower min minimum above low bottom")
_UPPER = headings.END | vocabulary("upper max maximum up upto below under high top")
# Figures that a table may give for each direction, and that are not its fastest rate.
_OTHER = vocabulary("cost costs fee fees charge tariff price fuel loss min minimum days")
_NOTES = vocabulary("note notes comment comments remark remarks source bemerkung")
HEADINGS = _INVENTORY.union(_RATE, {"from"}, *DIRECTIONS.values())


class RatchetColumns(NamedTuple):
    inventory: str
    rates: dict[str, str]  # by direction
    start: str | None  # the first day of each table
    kind: str | None
    band_end: str | None  # the other end of each band; the inventory itself if a cell has both


def headed_rows_filled(table: Table, select: Selection | None) -> Table:
    """The table with a date or a label that heads several rows in each of them."""
    filled = headings.filled(table, table.columns)
    dated = [column for column in filled if _holds_dates(table, column)]
    figures = holding(table, filled, lambda cell: cells.is_number(cell) or find_band(cell))
    points = [row for row in table.rows if _has_figures(row, dated)]
    undated = [row for row in points if all(row.cells[c] is None for c in dated)]
    chosen = [table.column(name) for name in select] if isinstance(select, Mapping) else []

    def heads(column: str) -> bool:
        # A mark on some rows repeats itself, and a merged cell does not.
        texts = [row.cells[column] for row in table.rows if row.cells[column] is not None]
        merged = column in chosen and all(a != b for a, b in pairwise(texts))
        return merged or bool(dated and undated and all(r.cells[column] is None for r in undated))

    columns = [column for column in filled if column in dated or column not in figures]
    if not points or not (columns := list(filter(heads, columns))):
        return table
    for column in columns:
        table = table.filled_down(column)
    # A date may have a row to itself.
    return table.keep(row for row in table.rows if _has_figures(row, dated))


def _has_figures(row: Row, dated: list[str]) -> bool:
    return any(cells.is_number(cell) for column, cell in row.cells.items() if column not in dated)


def ratchet_columns(
    table: Table, given: Mapping[str, str | None], direction: str | None
) -> RatchetColumns:
    """`given` has the headings that the user named, by role."""
    chosen = [table.column(name) for name in given.values() if name is not None]
    free = [column for column in headings.filled(table, table.columns) if column not in chosen]
    dated = [column for column in free if _holds_dates(table, column)]
    numeric = [column for column in holding(table, free, cells.is_number) if column not in dated]

    def headed(wanted: frozenset[str], unwanted: frozenset[str]) -> list[str]:
        return [column for column in named(table, wanted, unwanted) if column in numeric]

    rates = _rates(table, given, direction, numeric)
    no_level = _RATE.union(_OTHER - _LOWER, *DIRECTIONS.values())
    ends = [column for column in headed(_UPPER, no_level) if column not in rates.values()]
    levels = headed(_INVENTORY, _UPPER | _RATE), headed(_LOWER, _UPPER | no_level)
    banded = [c for c in holding(table, table.columns, find_band) if not _holds_dates(table, c)]
    in_cells = [c for c in banded if c in free and c not in named(table, no_level | {"day"})]
    likely = [column for column in in_cells if column in named(table, _INVENTORY | _LOWER)]
    inventory = pick(table, "inventory", given["inventory"], *levels, likely, in_cells)
    if inventory is None and ends:
        raise InputError(
            f"{table.source}: column {ends[0]!r} holds the top of each band, and a rate holds from "
            "its inventory up; add a column with the inventory at which each band starts"
        )
    if inventory is None:
        raise headings.not_found(table, "inventory", [c for c in free if c not in rates.values()])
    if len({inventory, *rates.values()}) <= len(rates):
        shared = listed([inventory, *rates.values()])
        raise InputError(f"{table.source}: the inventory and each rate need a column: got {shared}")
    kinds = holding(table, free, lambda cell: words(str(cell)) in KINDS)
    if len(kinds) > 1:
        raise InputError(f"{table.source}: columns {listed(kinds)} each give a kind; keep one")
    start = _start(table, given["from"], dated)
    _require_one_table(
        table, [c for c in free if c not in (*numeric, *dated, *kinds, *banded)], start
    )
    if inventory not in named(table, _LOWER):
        # Beside a plain "Inventory", "Max pressure" is no band's end.
        tops = named(table, headings.END | _INVENTORY | {"upper", "upto"})
        ends = [column for column in ends if column in tops and given["inventory"] is None]
    ends.sort(key=lambda column: column not in named(table, headings.END))
    bands = [band for row in table.rows if (band := find_band(row.cells[inventory]))]
    if bands and (not ends or any(band.end for band in bands)):
        ends = [inventory]
    return RatchetColumns(
        inventory, rates, start, kinds[0] if kinds else None, next(iter(ends), None)
    )


def _holds_dates(table: Table, column: str) -> bool:
    filled = [row.cells[column] for row in table.rows if row.cells[column] is not None]
    # 2000-2001 may be a gas year, but not below 0-2000.
    if any(find_band(cell) and not cells.is_dated(cell) for cell in filled):
        return False
    if holding(table, [column], lambda cell: cells.is_dated(cell) and not cells.is_number(cell)):
        return True
    # 20270401 is a date only under a heading that names no volume.
    volumes = named(table, _INVENTORY.union(_RATE, *DIRECTIONS.values()))
    return column not in volumes and all(map(cells.is_moment, filled))


def _rates(
    table: Table, given: Mapping[str, str | None], direction: str | None, numeric: list[str]
) -> dict[str, str]:
    either, found = frozenset().union(*DIRECTIONS.values()), {}
    plain = [column for column in named(table, _RATE, either | _OTHER) if column in numeric]
    for name in [direction] if direction else DIRECTIONS:
        own = named(table, DIRECTIONS[name], _OTHER | (either - DIRECTIONS[name]))
        levels = named(table, _INVENTORY, _RATE)
        # A rate with no number in it must fail on its cell, and not pass for an absent one.
        own = [c for c in headings.filled(table, own) if c not in (*levels, *given.values())]
        unnamed = plain if direction and not named(table, either) else []
        if (column := pick(table, name, given[name], own, unnamed)) is not None:
            found[name] = column
    if not found and plain and direction is None:
        raise InputError(
            f"{table.source}: column {plain[0]!r} may be injection or withdrawal; "
            f"{advise('injection_column', plain[0])}, or {advise('withdrawal_column', plain[0])}"
        )
    if not found:
        raise headings.not_found(table, direction or "injection", numeric)
    return found


def _start(table: Table, given: str | None, dated: list[str]) -> str | None:
    starts = [column for column in named(table, _FROM, headings.END) if column in dated]
    start = pick(table, "from", given, starts)
    for column in dated:
        if start is None and len({row.cells[column] for row in table.rows}) > 1:
            raise InputError(
                f"{table.source}: column {column!r} holds several dates; if each is the first day "
                f"of a table, {advise('from_column', column)}"
            )
        if column != start and column in named(table, headings.END | headings.EXPIRY):
            warn(f"{table.source}: column {column!r} is not read; a table holds until the next")
    return start


def _require_one_table(table: Table, texts: list[str], start: str | None) -> None:
    """Refuse to merge the rows of two stores or directions, even if their inventories differ."""
    days = [start and row.cells[start] for row in table.rows]
    for column in (column for column in texts if column not in named(table, _NOTES)):
        names = [table.text(row, column) or "" for row in table.rows]
        mixed = len(set(zip(days, names, strict=True))) > len(set(days))
        repeated = len(set(zip(days, names, strict=True))) < len(names) and all(names)
        directed = any(set(words(" ".join(names)).split()) & own for own in DIRECTIONS.values())
        if mixed and (repeated or directed):
            raise InputError(
                f"{table.source}: column {column!r} may sort the rows into several tables "
                f"({listed(names)}); to choose one, {advise('select', {column: names[0]})}"
            )
