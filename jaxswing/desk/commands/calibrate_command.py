"""`jaxswing calibrate`: a model file from option quotes or from a spot history."""

import argparse
import contextlib
import dataclasses
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from jaxswing.aliases import Numbers
from jaxswing.calibration.expiry_rules import RULES, rule_name
from jaxswing.calibration.history import Estimate, estimate
from jaxswing.calibration.quote_fit import calibrate
from jaxswing.calibration.result import Calibration
from jaxswing.desk.commands.reader_options import reader_options
from jaxswing.desk.deals.deal_file import read_setting
from jaxswing.desk.deals.model_file import load_toml, read_model, write_model
from jaxswing.desk.deals.quote_file import option_quotes
from jaxswing.desk.files import read_curve, read_history, read_option_quotes, record_sources
from jaxswing.desk.reports import fit_plots
from jaxswing.errors import InputError
from jaxswing.market.calendar import as_date
from jaxswing.market.market import Market
from jaxswing.models.gaussian import GaussianFactors

# σ and α of a fit that is given no start.
STARTS: dict[int, tuple[Numbers, Numbers]] = {1: (0.6, 2.0), 2: ([0.3, 1.0], [0.3, 5.0])}
THREE_FACTORS: dict[str, Any] = {
    "spot_sigma": 0.9,
    "spot_alpha": 10.0,
    "level_sigma": 0.3,
    "seasonal_sigma": 0.2,
}
MARKET_FLAGS = ("curve", "curve_option", "valuation_date", "rate")
CONVENTION_FLAGS = ("strip", "expiry_rule", "margined")
QUOTE_FLAGS = (*MARKET_FLAGS, *CONVENTION_FLAGS, "deal", "start", "fit", "scale_cycle", "max_steps")
HISTORY_FLAGS = ("harmonics", "trend")
JOINT_FLAGS = ("history_option", "quote_error")
SHOWN_QUOTES = 40


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--quotes", metavar="FILE", help="European options to fit")
    add("--history", metavar="FILE", help="spot prices to estimate from, alone or with the quotes")
    add("-o", "--output", metavar="FILE", required=True, help="the model file to write (.toml)")
    add("--factors", type=int, choices=(1, 2, 3), help="default: 2 for quotes, 1 for a history")
    add("--shift", type=float, help="lets prices fall to minus this")
    add("--plot", metavar="FILE", help="draw the fit (.png, .svg or .pdf)")
    pairs: dict[str, Any] = {"action": "append", "metavar": "KEY=VALUE"}
    add("--option", **pairs, help="how to read the file, such as volatility_unit=percent")

    add = parser.add_argument_group("with --quotes").add_argument
    add("--deal", metavar="FILE", help="take the market and the starting model from a deal")
    add("--curve", metavar="FILE", help="the forward curve, if there is no --deal")
    add("--curve-option", **pairs, help="how to read the curve, such as date_order=dmy")
    add("--valuation-date", metavar="DATE", help="needed with --curve")
    add("--rate", type=float, help="continuously compounded (0.04 is 4%%); default: 0")
    either = argparse.BooleanOptionalAction
    add("--strip", action=either, help="several months are monthly options, or one on the average")
    add("--expiry-rule", metavar="RULE", help=f"when months expire: {', '.join(map(repr, RULES))}")
    add("--margined", action=either, help="premiums are futures-style, so not discounted")
    add("--start", metavar="FILE", help="a model file to start from")
    add("--fit", nargs="+", metavar="NAME", help="default: sigma alpha correlation")
    add("--scale-cycle", type=int, metavar="N", help="fitted scales repeat after N intervals")
    add("--max-steps", type=int, metavar="N", help="from each start; default: 200")

    add = parser.add_argument_group("with both").add_argument
    add("--history-option", **pairs, help="how to read the history; --option is for the quotes")
    add("--quote-error", type=float, metavar="X", help="a quote's likely error; default: 0.01")

    add = parser.add_argument_group("with --history alone").add_argument
    add("--harmonics", type=int, metavar="N", help="seasonal sine waves; default: 2")
    add("--trend", action="store_true", default=None, help="add a line to the log level")


def run(args: argparse.Namespace) -> int:
    """Write the model file and return 0, or leave it as it is and return 1."""
    by_quotes = args.quotes is not None
    if not by_quotes and args.history is None:
        raise InputError("--quotes: missing; give --quotes, --history or both")
    if not by_quotes or args.history is None:
        _refuse(args, JOINT_FLAGS, "quotes alone" if by_quotes else "history alone")
    if not by_quotes and args.factors == 3:
        raise InputError("--factors: a history alone determines at most 2; add --quotes")
    _refuse(args, HISTORY_FLAGS if by_quotes else QUOTE_FLAGS, "quotes" if by_quotes else "history")
    _check_outputs(args)
    with warnings.catch_warnings(), record_sources() as sources:
        # These come back as `problems` and `miss`.
        warnings.filterwarnings("ignore", "(calibrate|estimate): ", RuntimeWarning)
        result, today = _from_quotes(args) if by_quotes else _from_history(args)
    print("", *sources, sep="\n")
    if isinstance(result, Calibration) and result.converged and result.miss:
        print(f"warning: {result.miss}", file=sys.stderr)
    if result.problems:
        for problem in result.problems:
            print(f"{args.output} was not written, because {problem}", file=sys.stderr)
        return 1
    files = " and ".join(Path(name).name for name in (args.quotes, args.history) if name)
    notes = [f"From {files}", *map(str, sources), repr(result)]
    write_model(args.output, result.model, valuation_date=today, notes=notes)
    print(f"Wrote {args.output}")
    return 0


def _from_quotes(args: argparse.Namespace) -> tuple[Calibration, Any]:
    start: Any = None
    if args.deal is not None:
        _refuse(args, MARKET_FLAGS, "deal")
        setting = read_setting(args.deal)
        market, today, start = setting.market, setting.valuation_date, setting.model
    elif args.curve is None or args.valuation_date is None:
        raise InputError("--quotes: needs a market; give --deal, or --curve and --valuation-date")
    else:
        if not abs(args.rate or 0) < 1:
            raise InputError(f"--rate: expected a fraction (0.04 is 4% a year), got {args.rate:g}")
        today = as_date("--valuation-date", args.valuation_date).item()
        with reader_options("--curve-option", args.curve_option, read_curve) as options:
            market = Market(read_curve(args.curve, today, **options), args.rate or 0.0)
    if args.start is not None:
        _refuse(args, ("factors", "shift"), "start")
        start = read_model(args.start, valuation_date=today)
    elif args.factors == 3:
        start = GaussianFactors.three_factor(today, **THREE_FACTORS, shift=args.shift or 0.0)
        args.fit = args.fit or ["sigma", "alpha[0]"]
    elif start is None or args.factors is not None:
        start = GaussianFactors(*STARTS[args.factors or 2], shift=args.shift or 0.0)
    else:
        _refuse(args, ("shift",), "deal")
    with reader_options("--option", args.option, read_option_quotes) as options:
        conventions = _given(args, CONVENTION_FLAGS)
        _refuse(args, tuple(key for key in conventions if key in options), "option of that name")
        if args.expiry_rule is not None:
            rule_name("--expiry-rule", args.expiry_rule)
        quotes = option_quotes(args.quotes, **options, **conventions)
    quotes = [dataclasses.replace(quote, valuation_date=today) for quote in quotes]
    settings = _given(args, ("fit", "scale_cycle", "max_steps", "quote_error"))
    if args.history is not None:
        with reader_options("--history-option", args.history_option, read_history) as options:
            dates, prices, _ = read_history(args.history, **options)
        # A file's later rows would let the fit see ahead.
        is_past = dates.astype("datetime64[D]") <= as_date("valuation_date", today)
        settings["history"] = dates[is_past], prices[is_past]
    fit = calibrate(start, quotes, market, **settings)
    print(fit, "", *_residuals(fit), sep="\n")
    if args.plot is not None:
        fit_plots.plot_fit(fit, args.plot)
    return fit, today


def _from_history(args: argparse.Namespace) -> tuple[Estimate, None]:
    with reader_options("--option", args.option, read_history) as options:
        history = read_history(args.history, **options)
    found = estimate(*history[:2], **_given(args, ("factors", "shift", *HISTORY_FLAGS)))
    print(found)
    if history.skipped_rows:
        print(
            f"Rows with no price: {len(history.skipped_rows)}, from row {history.skipped_rows[0]}"
        )
    if args.plot is not None:
        fit_plots.plot_history(found, *history[:2], args.plot)
    return found, None


def _residuals(fit: Calibration) -> list[str]:
    """A table of the quotes, or of the worst ones if they are many."""
    shown = np.sort(np.argsort(-np.abs(fit.errors))[:SHOWN_QUOTES])
    title = "quote" if len(shown) == len(fit.quotes) else f"the {len(shown)} worst quotes"
    width = max(len(title), *(len(fit.quotes[k].name) for k in shown))
    lines = [f"{title:<{width}} {'quoted':>9} {'model':>9} {'vol points':>11}"]
    for k in shown:
        quote, error = fit.quotes[k], 100 * fit.errors[k]
        lines.append(
            f"{quote.name:<{width}} {quote.quoted:9.4f} {fit.fitted[k]:9.4f} {error:+11.2f}"
        )
    return lines


def _given(args: argparse.Namespace, flags: tuple[str, ...]) -> dict[str, Any]:
    return {flag: getattr(args, flag) for flag in flags if getattr(args, flag) is not None}


def _refuse(args: argparse.Namespace, flags: tuple[str, ...], other: str) -> None:
    for flag in _given(args, flags):
        raise InputError(f"--{flag.replace('_', '-')}: has no meaning with --{other}")


def _check_outputs(args: argparse.Namespace) -> None:
    """Find out before the fit, and not after it, that its result has nowhere to go."""
    output = Path(args.output).expanduser()
    if output.suffix.lower() != ".toml":
        raise InputError(f"--output: a model file's name must end in .toml, got {args.output!r}")
    if args.plot is not None:
        fit_plots.check_plot_path(args.plot)
    for flag, path in _given(args, ("output", "plot")).items():
        if not (folder := Path(path).expanduser().parent).is_dir():
            raise InputError(f"--{flag}: there is no folder {folder}")
    if output.is_file():
        content = {}
        with contextlib.suppress(InputError):
            content = load_toml(output)
        if {"contract", "market"} & set(content):
            raise InputError(f"--output: {output} is a deal; write the model to a file of its own")
