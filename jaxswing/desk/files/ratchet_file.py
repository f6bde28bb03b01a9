"""A store's rates by inventory, from files."""

import datetime as dt
import itertools
from typing import NamedTuple, TypeAlias

from jaxswing.aliases import FilePath
from jaxswing.checks import require_at_least
from jaxswing.contracts.inputs import one_volume
from jaxswing.contracts.storage.ratchets import KINDS, Ratchets
from jaxswing.contracts.storage.rate_dates import FromDates
from jaxswing.desk.files.layout.header import read_table
from jaxswing.desk.files.layout.table import Row, Selection, Table
from jaxswing.desk.files.messages import advise, choice, listed
from jaxswing.desk.files.roles.ratchet_columns import (
    DIRECTIONS,
    HEADINGS,
    RatchetColumns,
    headed_rows_filled,
    ratchet_columns,
)
from jaxswing.desk.files.roles.rows import market_rows
from jaxswing.desk.files.sources import record
from jaxswing.desk.files.values.bands import lowest_first
from jaxswing.desk.files.values.volumes import (
    UNITS,
    Scale,
    read_volumes,
    require_same_unit,
    with_units,
)
from jaxswing.errors import InputError, warn
from jaxswing.market.delivery import words

Tables: TypeAlias = Ratchets | dict[dt.date, Ratchets]
"""One table, or several by the day from which each holds."""

ByRow: TypeAlias = dict[int, float]


class StoreRatchets(NamedTuple):
    """The `injection` and `withdrawal` of a `Storage`. One that the file lacks is None."""

    injection: Tables | None = None
    withdrawal: Tables | None = None


def read_ratchets(
    path: FilePath,
    *,
    kind: str | None = None,
    direction: str | None = None,
    capacity: float | None = None,
    full_injection: float | None = None,
    full_withdrawal: float | None = None,
    inventory_unit: str | None = None,
    rate_unit: str | None = None,
    inventory_column: str | None = None,
    injection_column: str | None = None,
    withdrawal_column: str | None = None,
    from_column: str | None = None,
    select: Selection | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    sheet: str | None = None,
    header_row: int | None = None,
) -> StoreRatchets:
    """The ratchets in a CSV, xlsx or JSON file: an inventory and its rates in each row.

    With a column of dates such as "From", the rows of each date are the table from that day on.
    The options that are not listed here are those of `read_curve`.

    Args:
        kind: "step" or "linear". It is needed unless a column says it.
        direction: "injection" or "withdrawal", to read that one alone.
        capacity: what an inventory of 100% is.
        full_injection: what an injection rate of 100% is.
        full_withdrawal: what a withdrawal rate of 100% is.
        inventory_unit: "volume", "percent" or "fraction". It is needed if no figure is above 100,
            and neither the heading nor the cells say it.
        rate_unit: the same for the rates.

    Examples:
        >>> tables = read_ratchets("examples/ratchets.csv", kind="step", capacity=1_000_000)
        >>> tables.injection.at([0, 900_000]).tolist()
        [10000.0, 4000.0]
    """
    choice("kind", kind, KINDS)
    choice("direction", direction, tuple(DIRECTIONS))
    choice("inventory_unit", inventory_unit, UNITS)
    choice("rate_unit", rate_unit, UNITS)
    fulls = {"injection": full_injection, "withdrawal": full_withdrawal}
    table = read_table(
        path,
        encoding=encoding,
        delimiter=delimiter,
        sheet=sheet,
        header_row=header_row,
        decimal=decimal,
        date_order=date_order,
        expect=HEADINGS,
    )
    table = market_rows(headed_rows_filled(with_units(table), select), select)
    given = {"inventory": inventory_column, "from": from_column}
    given |= {"injection": injection_column, "withdrawal": withdrawal_column}
    columns = ratchet_columns(table, given, direction)
    if columns.band_end is not None:
        by_day = [*_by_day(table, columns).values()]
        if all(_kind(table, rows, columns, kind) == "step" for rows in by_day):
            table = lowest_first(table, columns.inventory, columns.band_end, by_day)
        elif inventory_column is None or columns.band_end == columns.inventory:
            raise InputError(
                f"{table.source}: column {columns.band_end!r} makes each row a band, and a linear "
                f"table has points; {advise('kind', 'step')}"
                + f", or {advise('inventory_column')}"
                * (columns.band_end != columns.inventory)
            )
    scale = _scale("inventory_unit", inventory_unit, "capacity", capacity)
    levels = read_volumes(table, columns.inventory, scale)
    for row in table.rows:
        if row.number not in levels:
            raise table.error(row, columns.inventory, "the inventory is missing")
    days, found, skipped = _by_day(table, columns), {}, set()
    for name, column in columns.rates.items():
        if rate_unit is None:
            require_same_unit(table, columns.inventory, column)
        scale = _scale("rate_unit", rate_unit, f"full_{name}", fulls[name])
        rates = read_volumes(table, column, scale)
        if empty := sorted(levels.keys() - rates.keys()):
            warn(f"{table.source}: the {name} table has no point in rows {listed(empty)}")
            skipped.update(empty)
        tables = {
            day: _ratchets(table, rows, columns, column, levels, rates, kind)
            for day, rows in days.items()
        }
        found[name] = tables.get(None) or FromDates(
            (day, tables[day]) for day in sorted(filter(None, days))
        )
    roles = {"inventory": columns.inventory, **columns.rates}
    record("ratchets", table, roles | {"start": columns.start, "kind": columns.kind}, skipped)
    return StoreRatchets(**found)


def _scale(unit_option: str, unit: str | None, option: str, whole: float | None) -> Scale:
    if whole is not None:
        require_at_least(option, whole := one_volume(option, whole), 0.0)
    return Scale(unit_option, unit, option, whole)


def _by_day(table: Table, columns: RatchetColumns) -> dict[dt.date | None, list[Row]]:
    days: dict[dt.date | None, list[Row]] = {}
    for row in table.rows:
        day = None if columns.start is None else table.date(row, columns.start)
        if columns.start is not None and day is None:
            raise table.error(
                row, columns.start, "the date is missing; give it in the first row of each table"
            )
        days.setdefault(day, []).append(row)
    return days


def _ratchets(
    table: Table,
    rows: list[Row],
    columns: RatchetColumns,
    column: str,
    levels: ByRow,
    rates: ByRow,
    kind: str | None,
) -> Ratchets:
    """One table, from the rows that have a rate in `column`."""
    kind = _kind(table, rows, columns, kind)
    points = [row for row in rows if row.number in rates]
    if not points:
        raise table.error(rows[0], column, "the table that starts here has no rate; 0 is none")
    # A line is the same from either end. Steps that fall may be meant to hold downwards.
    if kind == "linear" and levels[points[0].number] > levels[points[-1].number]:
        points.reverse()
    for before, row in itertools.pairwise(points):
        if levels[row.number] <= levels[before.number]:
            cause = (
                f"{row.cells[columns.inventory]} is not above {before.cells[columns.inventory]} "
                f"in row {before.number}; give each inventory once, from the lowest up"
            )
            raise table.error(row, columns.inventory, cause)
    inventory, rate = ([by_row[row.number] for row in points] for by_row in (levels, rates))
    try:
        return Ratchets(inventory, rate, kind)
    except InputError as error:
        raise type(error)(f"{table.source}: {error}") from None


def _kind(table: Table, rows: list[Row], columns: RatchetColumns, kind: str | None) -> str:
    for row in rows:
        if columns.kind is not None and (text := table.text(row, columns.kind)) is not None:
            kind = kind or (words(text) if words(text) in KINDS else None)
            if words(text) != kind:
                expected = kind or "step or linear"
                raise table.error(row, columns.kind, f"expected {expected}, got {text!r:.80}")
    if kind is None:
        raise InputError(
            f"{table.source}: a rate may hold up to the next inventory, or change evenly towards "
            f"it; {advise('kind', *KINDS)}"
        )
    return kind
