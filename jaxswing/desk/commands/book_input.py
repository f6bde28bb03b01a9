"""What the commands on a table of deals share: its options, its good rows, and its labels."""

import argparse
import sys
from typing import Any, NamedTuple

from jaxswing.desk.deals.book_file import Book, read_book
from jaxswing.desk.deals.deal_file import Holding, Setting
from jaxswing.desk.files import Source, record_sources
from jaxswing.desk.files.messages import FLAGS, advice_as
from jaxswing.desk.units import Units
from jaxswing.errors import InputError
from jaxswing.pricing.problem import make_problem
from jaxswing.progress import track

BAD_ROWS = 1
FILE_OPTIONS = ("sheet", "header_row", "decimal", "date_order", "encoding", "delimiter")


def add_book_arguments(parser: argparse.ArgumentParser) -> None:
    summary = "a column that is a label"
    parser.add_argument("--keep", action="append", default=[], metavar="COLUMN", help=summary)
    files = parser.add_argument_group("if the table is ambiguous")
    for name in FILE_OPTIONS:
        files.add_argument(f"--{name.replace('_', '-')}", type=int if name == "header_row" else str)


class Screened(NamedTuple):
    """The deals that can be priced and the problems of the others, by the number of the row."""

    book: Book
    holdings: dict[int, Holding]
    problems: dict[int, str]
    units: Units
    sources: list[Source]

    @staticmethod
    def read(path: str, setting: Setting, arguments: argparse.Namespace) -> "Screened":
        options, units = {name: getattr(arguments, name) for name in FILE_OPTIONS}, setting.units
        with advice_as(FLAGS), record_sources() as sources:
            found = Screened(
                read_book(path, keep=arguments.keep, **options), {}, {}, units, sources
            )
            for row in track(found.book.table.rows, "reading deals"):
                try:
                    holding = found.book.holding(row, setting.valuation_date)
                    setting.check_day_start(holding.contract)
                    make_problem(holding.contract, setting.model, setting.market, setting.method)
                    setting.units.joined(holding.units, "the market's")
                    found.holdings[row.number] = holding
                except InputError as error:
                    found.refuse(row.number, error)
        for number, holding in found.holdings.items():
            try:
                units = units.joined(holding.units, "that of an earlier row")
            except InputError as error:
                raise InputError(f"{found.place(number)}: {error}") from None
        return found._replace(units=units)

    def place(self, number: int) -> str:
        return f"{self.book.table.source}, row {number}"

    def refuse(self, number: int, error: InputError) -> None:
        """Report a bad row now, so that a long run can be stopped and put right."""
        problem = str(error).removeprefix(f"{self.place(number)}, ").removeprefix("contracts[0]: ")
        print(f"{self.place(number)}: {problem}", file=sys.stderr)
        self.holdings.pop(number, None)
        self.problems[number] = problem

    def labelled(self, figures: dict[str, list[Any]]) -> dict[str, list[Any]]:
        """Each row's number, labels, figures and problem. A further figure is the total's."""
        rows = self.book.table.rows
        totals = len(next(iter(figures.values()))) - len(rows)
        written: dict[str, list[Any]] = {
            "row": [*(row.number for row in rows), *["total"] * totals]
        }
        for heading in self.book.labels:
            name = heading
            while name in written or name in (*figures, "problem"):
                name += " (input)"
            written[name] = [*(row.cells[heading] for row in rows), *[None] * totals]
        bad = len(self.problems)
        left_out = [f"leaves out {bad:,} bad row{'s' * (bad > 1)}" if bad else None] * totals
        return (
            written
            | figures
            | {"problem": [*(self.problems.get(row.number) for row in rows), *left_out]}
        )
