"""`jaxswing backtest`: a deal's policy and delta hedge, run over a history."""

import argparse
import json
from pathlib import Path

from jaxswing.desk.commands.reader_options import reader_options
from jaxswing.desk.console import PICTURES, TABLES, check_output, stage
from jaxswing.desk.deals.deal_file import read_deal
from jaxswing.desk.deals.toml_values import within
from jaxswing.desk.files import read_curve, read_curves, read_history, record_sources, write_table
from jaxswing.desk.reports import report, text
from jaxswing.market.calendar import PERIODS
from jaxswing.risk.backtest import backtest

FORMAT = 1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("deal", metavar="DEAL.toml", help="the deal file, on the day when the backtest starts")
    add("--history", required=True, metavar="FILE", help="the spot prices")
    add(
        "--curves",
        nargs="+",
        default=[],
        metavar="FILE",
        help="later forward curves, by trade date",
    )
    add("--index", metavar="FILE", help="the spot prices of a strike's second commodity")
    add("--holidays", nargs="+", default=[], metavar="DATE", help="days with the price before")
    add("--by", choices=PERIODS, default="month", help="the forwards to hedge with (month)")
    add("--json", action="store_true", help="print the report as JSON")
    add("--out", metavar="FILE", help="write a row for each day (csv, xlsx, json)")
    add("--plot", metavar="FILE", help="draw the prices, volumes and result (png, svg, pdf)")
    for flag, files in (
        ("option", "history"),
        ("curve-option", "curves"),
        ("index-option", "index"),
    ):
        add(f"--{flag}", action="append", metavar="KEY=VALUE", help=f"how to read the {files}")


def run(arguments: argparse.Namespace) -> int:
    deal, index = read_deal(arguments.deal), None
    names = arguments.history, arguments.index, *arguments.curves
    check_output("--out", arguments.out, TABLES, [*deal.files, *map(Path, filter(None, names))])
    check_output("--plot", arguments.plot, PICTURES)
    with record_sources() as sources:
        with reader_options("--option", arguments.option, read_history) as options:
            history = read_history(arguments.history, **options)
        if arguments.index is not None:
            with reader_options("--index-option", arguments.index_option, read_history) as options:
                index = read_history(arguments.index, **options)
    with reader_options("--curve-option", arguments.curve_option, read_curve) as options:
        options.setdefault("day_start", deal.contract.day_start)
        curves = [curve for name in arguments.curves for curve in read_curves(name, **options)]
    flags = {name: f"--{name}" for name in ("curves", "index", "holidays")}
    with stage("backtest"), within("", history=arguments.history, **flags):
        found = backtest(
            deal.contract,
            deal.model,
            deal.market,
            history,
            curves=sorted(curves, key=lambda curve: curve.valuation_date),
            index=index,
            holidays=arguments.holidays,
            by=arguments.by,
            method=deal.method,
        )
    first, last, notes = found.days[0], found.days[-1], [*deal.sources, *sources]
    if arguments.json:
        fields = {
            "format": FORMAT,
            "name": deal.name,
            "first_date": str(first),
            "last_date": str(last),
        }
        fields |= {"position": deal.position, **deal.units._asdict()}
        fields |= {name: getattr(found, name) for name in ("premium", "cash", "hedge", "error")}
        print(
            json.dumps(
                report.plain(fields | {"position_error": deal.position * found.error}), indent=2
            ),
            flush=True,
        )
    else:
        used = sum(first < curve.valuation_date <= last for curve in curves)
        marks = (
            f"{used:,} later curves" if used else "the model's curves, as no later one was given"
        )
        lines = [f"{deal.name}: from {first} to {last}, hedged by {arguments.by} on {marks}"]
        lines += [*map(str, notes), *text.units_line(deal.units), "", str(found)]
        if deal.position != 1:
            times = f"({deal.position:g} times the holder's error)"
            lines.append(f"{'position':<9}{deal.position * found.error:>z18,.2f} {times}")
        print(*lines, sep="\n", flush=True)
    if arguments.out is not None:
        from jaxswing.desk.reports.tables import table

        write_table(arguments.out, table(found))
    if arguments.plot is not None:
        from jaxswing.desk.reports.figures import save_figure, with_footnote
        from jaxswing.desk.reports.life_plots import plot_backtest

        figure = plot_backtest(found, title=deal.name, **deal.units._asdict())
        save_figure(with_footnote(figure, notes), arguments.plot)
    return 0
