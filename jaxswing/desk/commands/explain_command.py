"""`jaxswing explain`: why a deal or a book has changed in value between two days."""

import argparse
import functools
import json
import operator
from pathlib import Path
from typing import Any

from jaxswing.desk.commands.book_input import BAD_ROWS, Screened, add_book_arguments
from jaxswing.desk.commands.reader_options import reader_options
from jaxswing.desk.console import TABLES, check_output, stage
from jaxswing.desk.deals.deal_file import Deal, Holding, Setting, read_deal, read_setting
from jaxswing.desk.deals.toml_values import within
from jaxswing.desk.files import History, Source, read_history, record_sources, write_table
from jaxswing.desk.files.messages import listed
from jaxswing.desk.reports import report, text
from jaxswing.desk.units import Units
from jaxswing.errors import InputError
from jaxswing.market.calendar import as_date
from jaxswing.progress import track
from jaxswing.risk.between import elapsed_between
from jaxswing.risk.explain import Explanation, explain

FORMAT = 1
NOTHING = Explanation(0.0, 0.0, {"cash settled": 0.0, "rest": 0.0})


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("before", metavar="BEFORE.toml", help="the deal file of the earlier day")
    add("after", metavar="AFTER.toml", help="that of the later day")
    summary = "explain each day's table of deals, on the deal files' markets and models"
    add("--books", nargs=2, metavar=("BEFORE.csv", "AFTER.csv"), help=summary)
    add("--out", metavar="FILE", help="write a row for each deal (csv, xlsx, json)")
    add("--json", action="store_true", help="print the report as JSON")
    add("--taken", nargs="+", type=float, metavar="VOLUME", help="that of each date in between")
    add("--history", metavar="FILE", help="the spot prices of those dates")
    add("--option", action="append", metavar="KEY=VALUE", help="how to read the history")
    add_book_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    paths = arguments.before, arguments.after
    before, after = map(read_setting if arguments.books else read_deal, paths)
    if as_date("after", after.valuation_date) < as_date("before", before.valuation_date):
        raise InputError(
            f"{paths[1]}: valuation_date: {after.valuation_date} is before that of {paths[0]}, "
            f"{before.valuation_date}; give the earlier day first"
        )
    with within(f"{paths[1]}: "):
        units = before.units.joined(after.units, "the earlier day's")
    history = None
    with (
        record_sources() as sources,
        reader_options("--option", arguments.option, read_history) as options,
    ):
        if arguments.history is not None:
            history = read_history(arguments.history, **options)
    sources += [*before.sources, *after.sources]

    def check(sources: list[Source]) -> None:
        inputs = [*before.files, *after.files, *(Path(source.file) for source in sources)]
        check_output("--out", arguments.out, TABLES, inputs)

    check(sources)
    if arguments.books:
        if arguments.taken is not None:
            raise InputError("--taken: it is for one deal; in a book, list taken in a deal_file")
        old, new = (
            Screened.read(*x, arguments) for x in zip(arguments.books, (before, after), strict=True)
        )
        check(sources := [*old.sources, *new.sources, *sources])
        units = old.units.joined(new.units, "the earlier day's")
        found = _of_book(old, new, before, after, history)
        total = functools.reduce(operator.add, filter(None, found), NOTHING)
        columns, code = new.labelled(_columns([*found, total])), BAD_ROWS * bool(new.problems)
    else:
        assert isinstance(before, Deal) and isinstance(after, Deal)
        one, other = (
            Holding(x.contract, x.position, x.units, x.past_volumes) for x in (before, after)
        )
        with (
            stage("explaining"),
            within(f"{paths[1]}: ", after="contract", taken="--taken", history="--history"),
        ):
            total = _explained(one, other, before, after, history, arguments.taken)
        columns, code = {"deal": [after.name]} | _columns([total]), 0
    _print(total, before, after, units, sources, arguments.json)
    if arguments.out is not None:
        write_table(arguments.out, columns)
    return code


def _explained(
    old: Holding,
    new: Holding,
    before: Setting,
    after: Setting,
    history: History | None,
    taken: list[float] | None = None,
) -> Explanation:
    if old.size != new.size:
        raise InputError(
            f"position: it was {old.size:g} and is {new.size:g}, which is a trade and no change "
            "in value; explain the position that was held overnight"
        )
    if taken is None and new.past_volumes is not None:
        passed = old.contract.terms.dates - new.contract.terms.dates
        taken = list(new.past_volumes[len(new.past_volumes) - passed :])
    days = ((x.contract, day.model, day.market) for x, day in ((old, before), (new, after)))
    return explain(*days, position=new.size, taken=taken, history=history, method=after.method)


def _of_book(
    old: Screened, new: Screened, before: Setting, after: Setting, history: History | None
) -> list[Explanation | None]:
    """For each row of the later table. A deal that cannot be explained becomes a bad row."""
    pairs, found = _pairs(old, new), {}
    for number, earlier in pairs.items():
        if number in new.holdings and earlier in old.holdings:
            contracts = old.holdings[earlier].contract, new.holdings[number].contract
            with within(f"{new.place(number)}: ", after="deal"):
                elapsed_between(*contracts, before.model)
    for number in track(list(new.holdings), "explaining"):
        try:
            if (earlier := pairs[number]) not in old.holdings:
                raise InputError(f"on the earlier day, {old.problems[earlier]}")
            found[number] = _explained(
                old.holdings[earlier], new.holdings[number], before, after, history
            )
        except InputError as error:
            new.refuse(number, error)
    return [found.get(row.number) for row in new.book.table.rows]


def _pairs(old: Screened, new: Screened) -> dict[int, int]:
    """The earlier row of each later one: by the deals' names, or if they have none, by order."""
    keyed: list[dict[str, int]] = [{}, {}]
    for deals, by_name in zip((old, new), keyed, strict=True):
        numbers = [row.number for row in deals.book.table.rows]
        names = [deals.book.name_of(number) for number in numbers]
        if not any(names):
            names = [f"deal {k + 1}" for k in range(len(numbers))]
        for name, number in zip(names, numbers, strict=True):
            if not name or by_name.setdefault(name, number) != number:
                cause = f"{name!r} names an earlier row too" if name else "its deal has no name"
                raise InputError(
                    f"{deals.place(number)}: {cause}, so the two days cannot be matched"
                )
    for deals, own, other in zip((old, new), keyed, keyed[::-1], strict=True):
        if alone := [name for name in own if name not in other]:
            raise InputError(
                f"{deals.book.table.source}: the other day's table lacks {listed(alone)}; both "
                "must hold the same deals, so leave out those that are new or have ended"
            )
    return {number: keyed[0][name] for name, number in keyed[1].items()}


def _columns(rows: list[Explanation | None]) -> dict[str, list[Any]]:
    """The last row has every part."""
    assert rows[-1] is not None
    figures = {
        name: [x and getattr(x, name) for x in rows]
        for name in ("before", "after", "change", "profit")
    }
    return figures | {name: [x and x.parts.get(name, 0.0) for x in rows] for name in rows[-1].parts}


def _print(
    total: Explanation,
    before: Setting,
    after: Setting,
    units: Units,
    sources: list[Source],
    as_json: bool,
) -> None:
    days = str(before.valuation_date), str(after.valuation_date)
    if not as_json:
        print(
            f"from {days[0]} to {days[1]}",
            *sources,
            *text.units_line(units),
            "",
            total,
            sep="\n",
            flush=True,
        )
        return
    fields = {"format": FORMAT, "before_date": days[0], "after_date": days[1], **units._asdict()}
    fields |= {
        name: getattr(total, name) for name in ("before", "after", "change", "profit", "parts")
    }
    print(json.dumps(report.plain(fields), indent=2), flush=True)
