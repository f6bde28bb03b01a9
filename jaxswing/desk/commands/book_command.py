"""`jaxswing book`: a table of deals in, and a table of results out."""

import argparse
import math
import sys
import warnings
from pathlib import Path

from jaxswing.books.book import greeks_book, price_book
from jaxswing.books.totals import BookGreeks
from jaxswing.contracts.base import AbstractContract
from jaxswing.desk.commands.book_input import BAD_ROWS, Screened, add_book_arguments
from jaxswing.desk.console import TABLES, check_output
from jaxswing.desk.deals.deal_file import Setting, read_setting
from jaxswing.desk.deals.toml_values import within
from jaxswing.desk.files import write_table
from jaxswing.desk.reports import book_rows, text
from jaxswing.desk.reports.book_rows import BY_PRODUCT, MONTHLY, NOMINATED, Row
from jaxswing.desk.reports.nominations import nomination_lines, today_of
from jaxswing.desk.units import labelled
from jaxswing.errors import InputError
from jaxswing.pricing.price import price
from jaxswing.progress import track
from jaxswing.risk.greeks import Greeks


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("deals", metavar="DEALS.csv", help="one deal to a row (csv, xlsx, json)")
    summary = "a deal file with the valuation date, market and model; its contract is not used"
    add("--market", "--deal", required=True, metavar="DEAL.toml", help=summary)
    add("--out", required=True, metavar="FILE", help="the results (csv, xlsx, json)")
    add("--greeks", action="store_true", help="add first-order sensitivities and deltas")
    add("--hedge", nargs="+", metavar="PRODUCT", help="print the best hedge in these products")
    summary = "end the results with a row of totals; by default, if the deals have positions"
    add("--totals", action=argparse.BooleanOptionalAction, help=summary)
    add_book_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    setting = read_setting(arguments.market)
    check_output("--out", arguments.out, TABLES, [Path(arguments.deals), *setting.files])
    deals = Screened.read(arguments.deals, setting, arguments)
    # Rows with a deal file may have read tables of their own.
    check_output("--out", arguments.out, TABLES, [Path(source.file) for source in deals.sources])
    if setting.tolerance is not None:
        warnings.warn("method.tolerance: not used for a book; set sizes instead", stacklevel=2)

    priced = _price(deals, list(deals.holdings), setting, arguments.greeks or bool(arguments.hedge))
    results = {}
    for number, found in priced.items():
        size = deals.holdings[number].size
        if isinstance(found, Greeks) and arguments.greeks:
            results[number] = book_rows.figures(size, found)
        else:
            results[number] = book_rows.valued(size, _premium(found))
    due = _nominate(deals, setting, results)
    rows = [results.get(row.number, {}) for row in deals.book.table.rows]
    total, has_total = book_rows.total(rows), arguments.totals
    if has_total is None:
        has_total = any(holding.position is not None for holding in deals.holdings.values())
    write_table(arguments.out, deals.labelled(book_rows.as_columns(rows + [total] * has_total)))

    print(
        f"priced {len(results):,} of {len(rows):,} deals, with a total premium of "
        f"{total['position_value']:,.2f}; the results are in {arguments.out}"
    )
    print(*deals.sources, *setting.sources, *text.units_line(deals.units), sep="\n")
    for line in (*_total_lines(total, deals), *due):
        print(line)
    if arguments.hedge:
        # The results go out first, so that a failure here does not cost them.
        sys.stdout.flush()
        every = [one for one in priced.values() if isinstance(one, Greeks)]
        book = BookGreeks(every, tuple(deals.holdings[number].size for number in priced))
        with within("", products="--hedge"):
            print(text.hedge_text(book.hedge(arguments.hedge), deals.units))
    return BAD_ROWS if deals.problems else 0


def _price(
    deals: Screened, numbers: list[int], setting: Setting, with_greeks: bool
) -> dict[int, Greeks | float]:
    if not numbers:
        return {}
    contracts = [deals.holdings[number].contract for number in numbers]
    inputs = contracts, setting.model, setting.market
    try:
        if with_greeks:
            found = greeks_book(*inputs, method=setting.method).contracts
        else:
            found = price_book(*inputs, method=setting.method).tolist()
    except InputError as error:
        # The screening missed something. Halving finds the row, and keeps the others.
        if len(numbers) == 1:
            deals.refuse(numbers[0], error)
            return {}
        halves = numbers[: len(numbers) // 2], numbers[len(numbers) // 2 :]
        first, second = (_price(deals, half, setting, with_greeks) for half in halves)
        return first | second
    for number, contract, one in zip(numbers, contracts, found, strict=True):
        if not math.isfinite(_premium(one)):
            deals.refuse(number, _why_not_finite(contract, setting))
    return {k: one for k, one in zip(numbers, found, strict=True) if k in deals.holdings}


def _premium(found: Greeks | float) -> float:
    return float(found.premium) if isinstance(found, Greeks) else found


def _why_not_finite(contract: AbstractContract, setting: Setting) -> InputError:
    """A book gives NaN where the price of one deal names the cause."""
    try:
        price(contract, setting.model, setting.market, method=setting.method, progress=False)
    except InputError as error:
        return error
    return InputError("model: the premium is not finite; prices overflow")


def _nominate(deals: Screened, setting: Setting, results: dict[int, Row]) -> list[str]:
    """Add today's nominations to the results, and give their text."""
    lines = []
    for number in track(list(results), "nominating"):
        holding, name = deals.holdings[number], deals.book.name_of(number) or f"row {number}"
        due = today_of(holding.contract, setting, setting.method, deals.place(number)) or []
        for one in due:
            figures = zip(
                NOMINATED, (one.volume, *one[-2:])[: 2 + holding.contract.two_way], strict=False
            )
            results[number] |= {title + one.date: figure for title, figure in figures}
        name += " (the holder's best)" * (holding.size < 0)
        lines += [f"  {name}: {x}" for x in nomination_lines(holding.contract, due, deals.units)]
    return ["", labelled("nominate today", deals.units.unit), *lines] * bool(lines)


def _total_lines(total: Row, deals: Screened) -> list[str]:
    inputs = {column: name for name, column in book_rows.RENAMED.items()}
    single = {
        inputs.get(k, k): x for k, x in total.items() if " " not in k and k != "position_value"
    }
    lines = ["", "sensitivities, netted by position"] * bool(single)
    lines += text.sensitivity_lines(single, deals.units, {})
    for title, by_product, by_month in zip(
        ("delta", "index delta"), BY_PRODUCT, MONTHLY, strict=True
    ):
        has_products = any(name.startswith(by_product) for name in total)
        prefix, by = (by_product, "product") if has_products else (by_month, "month")
        deltas = {k.removeprefix(prefix): x for k, x in total.items() if k.startswith(prefix)}
        unit = deals.units.unit if title == "delta" else None
        lines += text.product_lines(
            labelled(f"{title} by {by}", unit),
            deltas if has_products else dict(sorted(deltas.items())),
        )
    return lines
