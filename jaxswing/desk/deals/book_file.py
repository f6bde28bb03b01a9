"""A table of deals, one to a row. A row means what the same keys mean in a deal file."""

import datetime as dt
import functools
import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jaxswing.aliases import Date, FilePath
from jaxswing.desk.deals import toml_values as values
from jaxswing.desk.deals.book_columns import HEADINGS, TERMS, term_columns
from jaxswing.desk.deals.contract_table import contract_from_table
from jaxswing.desk.deals.deal_file import HOLDING_KEYS, Holding, read_holding
from jaxswing.desk.deals.under_way import Contract
from jaxswing.desk.files import Row, Table, read_table
from jaxswing.desk.files.sources import record
from jaxswing.desk.units import Units
from jaxswing.errors import InputError
from jaxswing.market.delivery import words
from jaxswing.positions import as_position

# The columns that may name a deal, from the likeliest.
NAMES = "id", "deal_id", "trade_id", "deal", "name"


@dataclass(frozen=True)
class Book:
    """The rows of deals, and the heading of each term. A bad row shows when it is asked for."""

    table: Table
    columns: dict[str, str]

    @property
    def labels(self) -> list[str]:
        """The headings of the columns that are no terms of a contract, or its position."""
        terms = {heading for name, heading in self.columns.items() if name not in Units._fields}
        return [heading for heading in self.table.columns if heading not in terms]

    @functools.cached_property
    def _names(self) -> dict[int, str | None]:
        headings = {words(heading).replace(" ", "_"): heading for heading in self.table.columns}
        column = next(
            (headings[name] for name in NAMES if name in headings), self.columns.get("deal_file")
        )
        return {row.number: column and self.table.text(row, column) for row in self.table.rows}

    def name_of(self, number: int) -> str | None:
        """What tells a row's deal from the others, if any column does."""
        return self._names[number]

    def holding(self, row: Row, valuation_date: Date) -> Holding:
        """The deal in a row. An empty cell or a dash leaves its term out."""
        if row.problem:
            raise InputError(row.problem)
        texts = {name: self.table.text(row, heading) for name, heading in self.columns.items()}
        texts = {name: text for name, text in texts.items() if (text or "").strip("-–—−")}
        given, position = [name for name in texts if name not in HOLDING_KEYS], None
        if "position" in texts:
            position = self._position(row, str(texts["position"]))
        units = Units.of(texts.get("currency"), texts.get("unit"))
        if "deal_file" not in given:
            found = Holding(self._contract(row, given, valuation_date), position, units)
        else:
            found = self._from_file(row, given, valuation_date)
            if None not in (position, found.position) and position != found.position:
                raise InputError(
                    f"position: it is {position:g}, but the deal_file's is {found.position:g}"
                )
            position = found.position if position is None else position
            found = found._replace(
                position=position, units=found.units.joined(units, "the deal_file's")
            )
        if found.position is None and "position" in self.columns:
            raise InputError("position: missing; write long, short or a signed number")
        return found

    def contract(self, row: Row, valuation_date: Date) -> Contract:
        return self.holding(row, valuation_date).contract

    def _position(self, row: Row, text: str) -> float:
        number = None
        with suppress(InputError):
            number = self.table.number(row, self.columns["position"])
        return as_position("position", text if number is None else number)

    def _contract(self, row: Row, given: list[str], valuation_date: Date) -> Contract:
        terms: dict[str, Any] = {}
        for name in given:
            *outer, key = TERMS[name].keys
            if outer and outer[0] in given:
                raise InputError(f"{name}: give either this or {outer[0]}")
            inner = terms
            for table_name in outer:
                inner = inner.setdefault(table_name, {})
            inner[key] = self._value(row, name)
        if terms.get("type") != "storage":
            for side in ("minimum", "maximum"):
                if side not in terms.get("per_date", ()):
                    raise InputError(f"per_date_{side[:3]}: missing")
        return contract_from_table(terms, valuation_date, Path(self.table.file).parent)

    def _from_file(self, row: Row, given: list[str], valuation_date: Date) -> Holding:
        if others := [name for name in given if name != "deal_file"]:
            raise InputError(f"{others[0]}: a row with a deal_file takes all its terms from it")
        folder, name = Path(self.table.file).parent, self.table.text(row, self.columns["deal_file"])
        with values.within("deal_file: "):
            return read_holding(values.beside(folder, "path", name), valuation_date)

    def _value(self, row: Row, name: str) -> str | float | dt.date:
        kind, heading = TERMS[name].kind, self.columns[name]
        if kind in (str, dt.time):
            text = str(row.cells[heading])
            if name == "frequency":
                return words(text).replace(" ", "-")
            is_verbatim = name in ("timezone", "day_start", "peak", "observed_file")
            return text if is_verbatim else words(text)
        found = (self.table.moment if kind is dt.date else self.table.number)(row, heading)
        if found is None:
            # A failed look-up, such as #N/A, must not pass for a contract without the term.
            cause = "is no value; leave the cell empty if the term is absent"
            raise self.table.error(row, heading, f"{row.cells[heading]!r} {cause}")
        if isinstance(found, dt.datetime):
            return found.date() if found.time() == dt.time() else found
        return int(found) if kind is int and found.is_integer() else found


def read_book(path: FilePath, *, keep: Collection[str] = (), **options: Any) -> Book:
    """The deals in a file. `keep` names columns that are labels; `options` are `read_table`'s."""
    table = read_table(path, **options, expect=HEADINGS, keep_broken=True)
    columns = term_columns(table, keep)
    table = table.keep(row for row in table.rows if not _is_total(row, columns))
    record("deals", table, columns)
    return Book(table, columns)


def _is_total(row: Row, columns: dict[str, str]) -> bool:
    """Whether the row is a spreadsheet's sum of the deals above it."""
    first = next((words(str(cell)) for cell in row.cells.values() if cell is not None), "")
    is_deal = any(
        row.cells[columns[name]] is not None for name in ("end", "deal_file") if name in columns
    )
    return not is_deal and bool(re.fullmatch(r"((grand|sub) ?)?totals?|sum|summe", first))
