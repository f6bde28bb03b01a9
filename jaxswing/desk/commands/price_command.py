"""`jaxswing price`: a deal's valuation, and on request its Greeks, bounds, policy and plots."""

import argparse
import dataclasses
import json
import sys
import warnings
from typing import Any

import numpy as np

from jaxswing.checks import require_at_least, whole_number
from jaxswing.contracts.fixing import Fixing
from jaxswing.desk.console import PICTURES, TABLES, check_output, stage
from jaxswing.desk.deals.deal_file import Deal, read_deal, read_deal_on
from jaxswing.desk.deals.toml_values import within
from jaxswing.desk.files import write_table
from jaxswing.desk.reports import report, text
from jaxswing.desk.reports.agreement_report import agreement_fields, agreement_text, years_of
from jaxswing.desk.reports.nominations import nomination_fields, nomination_text, today_of
from jaxswing.errors import TooLargeError
from jaxswing.methods.base import AbstractMethod
from jaxswing.pricing.fair_strike import fair_strike
from jaxswing.pricing.valuation import value
from jaxswing.risk.bounds import bounds
from jaxswing.risk.greeks import Greeks, greeks
from jaxswing.risk.policy import Policy, policy
from jaxswing.risk.rolling import rolling_intrinsic
from jaxswing.risk.simulation import MAX_PATHS
from jaxswing.risk.volume_slopes import volume_slopes

FORMAT = 1
PLOT_PATHS = 2_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("deal", metavar="DEAL.toml", help="the deal file")
    add(
        "--spot-paths",
        metavar="FILE",
        help="price on these paths, and not the model (csv, xlsx, npy)",
    )
    add("--json", action="store_true", help="print the report as JSON")
    add("--greeks", action="store_true", help="add the premium's sensitivities")
    add("--hedge", nargs="+", metavar="PRODUCT", help="add the best hedge in these, such as Q1-27")
    fair = "add the strike at which the deal is worth this (0)"
    add("--fair-strike", nargs="?", const=0.0, type=float, metavar="PREMIUM", help=fair)
    add("--slopes", action="store_true", help="add what one more unit of each volume term adds")
    add("--bounds", action="store_true", help="add simulated bounds on the true premium")
    add("--rolling", action="store_true", help="add the rolling intrinsic value")
    add("--plot", metavar="FILE", help="draw the policy, deltas and cash flow (png, svg, pdf)")
    add("--out", metavar="FILE", help="write each date's volume and cash flow (csv, xlsx, json)")
    add("--tolerance", type=float, metavar="X", help="the largest relative error, such as 1e-4")
    add("--paths", type=int, metavar="N", help="for --bounds, --plot (2000) and --rolling (1000)")
    add("--seed", type=int, default=0, metavar="N", help="chooses those paths (0)")


def run(arguments: argparse.Namespace) -> int:
    given = arguments.spot_paths
    deal = read_deal(arguments.deal) if given is None else read_deal_on(arguments.deal, given)
    check_output("--plot", arguments.plot, PICTURES)
    check_output("--out", arguments.out, TABLES, deal.files)
    if arguments.paths is not None:
        whole_number("--paths", arguments.paths, 2, MAX_PATHS)
    whole_number("--seed", arguments.seed, 0, 2**32 - 1)
    tolerance = deal.tolerance
    if arguments.tolerance is not None:
        require_at_least("--tolerance", tolerance := arguments.tolerance, 0.0, strict=True)

    inputs = deal.contract, deal.model, deal.market
    with stage("pricing"):
        valuation = value(*inputs, method=deal.method, tolerance=tolerance)
    fields = _heading(deal) | report.valuation_fields(valuation)
    fields["position_value"] = deal.position * valuation.premium
    method, risk, hedge = valuation.method, None, None
    fields |= _bid(arguments, deal, method)
    if arguments.greeks or arguments.hedge or arguments.plot is not None:
        with stage("sensitivities"):
            risk = greeks(*inputs, method=method)
            if arguments.greeks:
                fields["greeks"] = report.greeks_fields(risk)
            if arguments.hedge:
                with within("", products="--hedge"):
                    hedge = risk.hedge(arguments.hedge, position=deal.position)
                fields["hedge"] = report.hedge_fields(hedge)
    simulated = {"key": arguments.seed, "paths": arguments.paths}
    if arguments.rolling:
        with stage("rolling intrinsic"):
            rolled = rolling_intrinsic(*inputs, **simulated)
        figures = {"mean": rolled.mean, "error": rolled.error, "paths": rolled.paths}
        fields["rolling_intrinsic"] = figures | {"seed": arguments.seed}
    if arguments.bounds:
        with stage("bounds"):
            found = bounds(*inputs, **simulated, method=method)
        fields["bounds"] = dataclasses.asdict(found) | {"seed": arguments.seed}
    best = None
    if years_of(deal.contract):
        best = _agreement_policy(deal, method)
        fields["agreement"] = None if best is None else agreement_fields(best)
    with stage("nomination"):
        due = best.today if best else today_of(deal.contract, deal, method, deal.name)
    fields = report.plain(fields | {"nominations": nomination_fields(deal.contract, due)})
    # The report goes out first, so that a failure in the files below does not cost it.
    print(json.dumps(fields, indent=2) if arguments.json else text.as_text(fields, valuation, deal))
    if not arguments.json:
        # An agreement's own text says when it decides next.
        shows_today = due is not None and (due or best is None)
        parts = (
            hedge and text.hedge_text(hedge, deal.units),
            shows_today and nomination_text(deal.contract, due or [], deal.units, deal.position),
            best and agreement_text(best),
        )
        print(*filter(None, parts), sep="\n", end="\n" * any(parts))
    sys.stdout.flush()
    if arguments.plot is not None or arguments.out is not None:
        with stage("policy"):
            _write_files(arguments, deal, best or policy(*inputs, method=method), risk)
    return 0


def _bid(arguments: argparse.Namespace, deal: Deal, method: AbstractMethod) -> dict[str, Any]:
    inputs, fields = (deal.contract, deal.model, deal.market), {}
    if (premium := arguments.fair_strike) is not None:
        with stage("fair strike"), within("", premium="--fair-strike", fair_strike="--fair-strike"):
            found = float(fair_strike(*inputs, premium, method=method))
        term = "spread" if isinstance(getattr(deal.contract, "strike", None), Fixing) else "strike"
        term = f"addition to each {term}" if np.ndim(deal.contract.cash_terms.strike) else term
        fields["fair_strike"] = {"term": term, "value": found, "premium": premium}
    if arguments.slopes:
        with stage("volume slopes"):
            fields["volume_slopes"] = report.slope_fields(
                volume_slopes(*inputs, method=deal.method)
            )
    return fields


def _agreement_policy(deal: Deal, method: AbstractMethod) -> Policy | None:
    """A policy needs more memory than a price, and the premium must not be lost for want of it."""
    try:
        with stage("policy"):
            return policy(deal.contract, deal.model, deal.market, method=method)
    except TooLargeError as error:
        warnings.warn(f"the report has no volumes or banks: {error}", stacklevel=2)
        return None


def _heading(deal: Deal) -> dict[str, Any]:
    name, count = deal.contract.calendar.name, deal.contract.terms.dates
    return {
        "format": FORMAT,
        "name": deal.name,
        "valuation_date": str(deal.contract.valuation_date),
        "position": deal.position,
        **deal.units._asdict(),
        "first_date": name(0),
        "last_date": name(count - 1),
        "dates": count,
        "sources": [dataclasses.asdict(source) for source in deal.sources],
    }


def _write_files(
    arguments: argparse.Namespace, deal: Deal, best: Policy, risk: Greeks | None
) -> None:
    if arguments.out is not None:
        from jaxswing.desk.reports.tables import table

        frame = table(best)
        if risk is not None and arguments.greeks:
            frame["delta"] = table(risk, by="date")["delta"]
        write_table(arguments.out, frame)
    if arguments.plot is not None and risk is not None:
        from jaxswing.desk.reports.figures import save_figure, with_footnote
        from jaxswing.desk.reports.policy_plots import plot_report

        paths = best.simulate(
            key=arguments.seed, paths=arguments.paths or PLOT_PATHS, progress=False
        )
        figure = plot_report(best, risk, paths, title=deal.name, **deal.units._asdict())
        save_figure(with_footnote(figure, deal.sources), arguments.plot)
