"""`jaxswing surface`: a deal's premium for all total bounds."""

import argparse

from jaxswing.contracts.fixing import Fixing
from jaxswing.contracts.swing.contract import Swing
from jaxswing.contracts.swing.surface import surface
from jaxswing.desk.console import PICTURES, TABLES, check_output, stage
from jaxswing.desk.deals.deal_file import read_deal
from jaxswing.desk.files import write_table
from jaxswing.errors import InputError
from jaxswing.pricing.valuation import value


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("deal", metavar="DEAL.toml", help="the deal file")
    add("--plot", metavar="FILE", help="draw the surface (png, svg, pdf)")
    add("--out", metavar="FILE", help="write the premium at every vertex (csv, xlsx, json)")


def run(arguments: argparse.Namespace) -> int:
    if arguments.plot is None and arguments.out is None:
        raise InputError("surface: give --plot FILE, --out FILE or both")
    deal = read_deal(arguments.deal)
    check_output("--plot", arguments.plot, PICTURES)
    check_output("--out", arguments.out, TABLES, deal.files)
    contract, method = deal.contract, deal.method
    if not isinstance(contract, Swing):
        kind = "storage" if contract.two_way else "an agreement"
        raise InputError(f"contract.type: a surface is over a swing's totals, and {kind} has none")
    if isinstance(contract.strike, Fixing):
        raise InputError("contract.strike: a surface is for a known strike, and this is a fixing")
    with stage("surface"):
        inputs = contract, deal.model, deal.market
        if deal.tolerance is not None:
            method = value(*inputs, method=method, tolerance=deal.tolerance).method
        found = surface(*inputs, method=method)
        premium = float(found(*contract.total))
    least, most = found.totals[[0, -1]]
    print(f"{deal.name}: {len(found.totals):,} totals from {least:,.10g} to {most:,.10g}")
    print(f"premium at the deal's own bounds: {premium:,.9g}", *deal.sources, sep="\n")
    with stage("writing"):
        if arguments.out is not None:
            from jaxswing.desk.reports.tables import table

            write_table(arguments.out, table(found))
        if arguments.plot is not None:
            from jaxswing.desk.reports.figures import save_figure, with_footnote
            from jaxswing.desk.reports.surface_plot import plot_surface

            figure = plot_surface(
                found, total=contract.total, title=deal.name, **deal.units._asdict()
            )
            save_figure(with_footnote(figure, deal.sources), arguments.plot)
    return 0
