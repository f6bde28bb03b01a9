"""`jaxswing book`: a table of deals in, and a table of results out."""

import argparse
import math
import sys
import warnings
from pathlib import Path
from typing import Any

from jaxswing.books.book import greeks_book, price_book
from jaxswing.contracts.base import AbstractContract
from jaxswing.desk.console import TABLES, check_output
from jaxswing.desk.deals.book_file import Book, read_book
from jaxswing.desk.deals.deal_file import Setting, read_setting
from jaxswing.desk.files import Table, record_sources, write_table
from jaxswing.desk.files.messages import FLAGS, advice_as
from jaxswing.desk.reports import report
from jaxswing.errors import InputError
from jaxswing.pricing.price import price
from jaxswing.pricing.problem import make_problem
from jaxswing.progress import track

BAD_ROWS = 1
FILE_OPTIONS = ("sheet", "header_row", "decimal", "date_order", "encoding", "delimiter")
# Beside a deal's terms, "strike" and "rate" would read as inputs.
RENAMED = {"strike": "strike_delta", "rate": "rate_delta"}
MONTHLY = "delta ", "index_delta "

Result = dict[str, Any]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("deals", metavar="DEALS.csv", help="one deal to a row (csv, xlsx, json)")
    summary = "a deal file with the valuation date, market and model; its contract is not used"
    add("--market", "--deal", required=True, metavar="DEAL.toml", help=summary)
    add("--out", required=True, metavar="FILE", help="the results (csv, xlsx, json)")
    add("--greeks", action="store_true", help="add first-order sensitivities and monthly deltas")
    add("--keep", action="append", default=[], metavar="COLUMN", help="a column that is a label")
    files = parser.add_argument_group("if the table is ambiguous")
    for name in FILE_OPTIONS:
        kind = int if name == "header_row" else str
        files.add_argument(f"--{name.replace('_', '-')}", type=kind)


def run(arguments: argparse.Namespace) -> int:
    setting = read_setting(arguments.market)
    check_output("--out", arguments.out, TABLES, [Path(arguments.deals), *setting.files])
    options = {name: getattr(arguments, name) for name in FILE_OPTIONS}
    with advice_as(FLAGS), record_sources() as sources:
        book = read_book(arguments.deals, keep=arguments.keep, **options)
        contracts, results = _screen(book, setting)
    # Rows with a deal file may have read tables of their own.
    check_output("--out", arguments.out, TABLES, [Path(source.file) for source in sources])
    if setting.tolerance is not None:
        warnings.warn("method.tolerance: not used for a book; set sizes instead", stacklevel=2)

    results |= _price(book.table, contracts, setting, arguments.greeks)

    written = _columns(book, results)
    write_table(arguments.out, written)

    premiums = [premium for premium in written["premium"] if premium is not None]
    print(
        f"priced {len(premiums):,} of {len(results):,} deals, with a total premium of "
        f"{math.fsum(premiums):,.2f}; the results are in {arguments.out}"
    )
    print(*sources, *setting.sources, sep="\n")
    return 0 if len(premiums) == len(results) else BAD_ROWS


def _screen(book: Book, setting: Setting) -> tuple[dict[int, AbstractContract], dict[int, Result]]:
    """The contracts that can be priced and the refusals of the others, by the number of the row."""
    results: dict[int, Result] = {}
    contracts: dict[int, AbstractContract] = {}
    for row in track(book.table.rows, "reading deals"):
        try:
            contract = book.contract(row, setting.valuation_date)
            setting.check_day_start(contract)
            make_problem(contract, setting.model, setting.market, setting.method)
            contracts[row.number] = contract
        except InputError as error:
            results[row.number] = _refusal(book.table, row.number, error)
    return contracts, results


def _columns(book: Book, results: dict[int, Result]) -> dict[str, list[Any]]:
    """The table of results: the row's number, its labels, its figures and its problem."""
    rows = book.table.rows
    figures = list(dict.fromkeys(name for result in results.values() for name in result))
    months = sorted(name for name in figures if name.startswith(MONTHLY))
    names = ["premium", *(n for n in figures if n not in ("premium", "problem", *months)), *months]
    written: dict[str, list[Any]] = {"row": [row.number for row in rows]}
    for heading in book.labels:
        name = heading
        while name in written or name in (*names, "problem"):
            name += " (input)"
        written[name] = [row.cells[heading] for row in rows]
    for name in (*names, "problem"):
        written[name] = [_entry(results[row.number], name) for row in rows]
    return written


def _price(
    table: Table, contracts: dict[int, AbstractContract], setting: Setting, with_greeks: bool
) -> dict[int, Result]:
    if not contracts:
        return {}
    inputs = list(contracts.values()), setting.model, setting.market
    try:
        if with_greeks:
            found = [_greeks(one) for one in greeks_book(*inputs, method=setting.method).contracts]
        else:
            found = [{"premium": p} for p in price_book(*inputs, method=setting.method).tolist()]
    except InputError as error:
        # The screening missed something. Halving finds the row, and keeps the others.
        items = list(contracts.items())
        if len(items) == 1:
            return {items[0][0]: _refusal(table, items[0][0], error)}
        first, second = dict(items[: len(items) // 2]), dict(items[len(items) // 2 :])
        return _price(table, first, setting, with_greeks) | _price(
            table, second, setting, with_greeks
        )
    return {
        number: result
        if math.isfinite(result["premium"])
        else _refusal(table, number, _why_not_finite(contract, setting))
        for (number, contract), result in zip(contracts.items(), found, strict=True)
    }


def _why_not_finite(contract: AbstractContract, setting: Setting) -> InputError:
    """A book gives NaN where the price of one deal names the cause."""
    try:
        price(contract, setting.model, setting.market, method=setting.method, progress=False)
    except InputError as error:
        return error
    return InputError("model: the premium is not finite; prices overflow")


def _greeks(greeks: Any) -> Result:
    figures = report.flat(report.sensitivities(greeks, repricing=False))
    return {
        "premium": float(greeks.premium),
        **{RENAMED.get(name, name): figure for name, figure in figures.items()},
        **{f"delta {month}": delta for month, delta in greeks.bucket_delta("month").items()},
        **{f"index_delta {month}": delta for month, delta in greeks.index_delta("month").items()},
    }


def _entry(result: Result, name: str) -> Any:
    """A priced deal has no delta outside its own months, which is 0 and not unknown."""
    return result.get(name, 0.0 if "premium" in result and name.startswith(MONTHLY) else None)


def _refusal(table: Table, number: int, error: InputError) -> Result:
    """Report a bad row now, so that a long run can be stopped and put right."""
    place = f"{table.source}, row {number}"
    problem = str(error).removeprefix(f"{place}, ").removeprefix("contracts[0]: ")
    print(f"{place}: {problem}", file=sys.stderr)
    return {"problem": problem}
