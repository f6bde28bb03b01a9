"""Month-ahead and averaged strikes, in float64 with default settings.

python -m benchmarks.fixings [strips year agreement averages oil_agreement]
"""

import functools
import statistics
import sys
from collections.abc import Callable

import numpy as np

import jaxswing as js
from benchmarks.speed import Report, run_parts
from benchmarks.timing import once
from tests import averaged
from tests.real_terms import MONTH_AHEAD_MODELS, VALUED, month_ahead_strip, month_ahead_year

MARKET = js.Market(20.0)
ONE, TWO = (js.GaussianFactors(*MONTH_AHEAD_MODELS[k]) for k in (0, 3))


def strips(report: Report) -> None:
    for given in MONTH_AHEAD_MODELS:
        found = js.price(month_ahead_year(), js.GaussianFactors(*given), MARKET, progress=False)
        error = float(found / month_ahead_strip(*given) - 1)
        report.line(f"no total, {given}: {error:.1e}", abs(error), "", 2e-4)


def year(report: Report) -> None:
    for name, model, most in (("one factor", ONE, 3), ("two factors", TWO, 30)):
        deal = month_ahead_year((217, 317)), model, MARKET
        verbs = [functools.partial(x, *deal, progress=False) for x in (js.price, js.greeks)]
        firsts = [once(verb)[0] for verb in verbs]
        rounds = [[once(verb)[0] for verb in verbs] for _ in range(7)]
        price, greeks = map(statistics.median, zip(*rounds, strict=True))
        report.measure_q()
        report.time(f"{name}: price, and {firsts[0]:.1f} s the first time", price, most)
        report.line(
            f"{name}: Greeks, and {firsts[1]:.0f} s the first time", greeks / price, "prices", 7
        )
        found = js.value(*deal, progress=False)
        report.line(f"{name}: stated error", found.error / found.premium, "")


def three_years(first: int, strike: Callable, **terms: object) -> js.SupplyAgreement:
    dates = js.schedule(f"{first}-10-01", f"{first + 3}-09-30")
    ends = [f"{first + k}-09-30" for k in (1, 2, 3)]
    return js.SupplyAgreement(dates, strike(dates), (0, 1), year_ends=ends, **terms)


def agreement(report: Report) -> None:
    terms = {"annual": (270, 365), "make_up": 70, "carry_forward": (300, 50)}
    contract = three_years(
        2026, lambda x: js.Fixing(js.fixing_dates(x)), valuation_date=VALUED, **terms
    )
    price = functools.partial(js.price, contract, ONE, MARKET, progress=False)
    first, seconds = (once(price)[0] for _ in range(2))
    report.measure_q()
    report.time(f"three years with both banks, and {first:.0f} s the first time", seconds, 150)
    seconds, found = once(lambda: js.value(contract, ONE, MARKET, progress=False))
    report.line(
        f"its stated error, on {found.premium:.1f}, in {seconds:.0f} s",
        found.error / found.premium,
        "",
    )


def averages(report: Report) -> None:
    for name, case in averaged.AVERAGED.items():
        found = js.price(*averaged.averaged_case(name), progress=False)
        report.line(name, 100 * abs(found / case["premium"] - 1), "%", 0.5)
    setting = averaged.OIL_LINKED, averaged.OIL_MARKET
    found = js.value(averaged.oil_year(), *setting, progress=False)
    mean, error = averaged.simulated_oil_year(400_000)
    gap = abs(found.premium - mean) / np.hypot(found.standard_error, error)
    name = f"6-0-3 strip, {found.premium:.1f} ± {found.standard_error:.1f}"
    name += f"; by plain simulation, {mean:.1f} ± {error:.1f}"
    report.line(name, gap, "errors", 3)
    deal = averaged.oil_year((217, 317)), *setting
    report.measure_q()
    for verb in (js.price, js.greeks):
        first, seconds = (once(lambda v=verb: v(*deal, progress=False))[0] for _ in range(2))
        report.time(f"6-0-3 year: {verb.__name__}, and {first:.0f} s the first time", seconds)
    bounds = js.bounds(*deal, progress=False)
    width = 100 * (bounds.upper / bounds.lower - 1)
    report.line(f"6-0-3 year: bounds, {bounds.lower:.1f} to {bounds.upper:.1f}", width, "%", 3)


def oil_agreement(report: Report) -> None:
    terms = {"annual": (270, 340), "make_up": 50, "periods": {"month": (12, 30)}}
    terms |= {"valuation_date": averaged.VALUED}
    deal = three_years(2027, averaged.formula_strike, **terms), averaged.OIL_LINKED
    first, found = once(lambda: js.price(*deal, averaged.OIL_MARKET, progress=False))
    report.line(f"three years on 6-0-3, {found:.0f}: first price", first, "s", 75)
    seconds, found = once(lambda: js.value(*deal, averaged.OIL_MARKET, progress=False))
    name = (
        f"its stated error, with a standard error of {found.standard_error:.1f}, in {seconds:.0f} s"
    )
    report.line(name, 100 * found.error / found.premium, "%")
    known = (
        three_years(2027, lambda _: 19.75, **terms),
        averaged.OIL_LINKED.model,
        averaged.OIL_MARKET,
    )
    tree, learnt = (js.price(*known, method=x, progress=False) for x in (None, js.LeastSquares()))
    report.line(
        "the same at a known strike: least squares below the tree", 100 * (1 - learnt / tree), "%"
    )


PARTS = strips, year, agreement, averages, oil_agreement

if __name__ == "__main__":
    sys.exit(0 if run_parts(PARTS, sys.argv[1:]) else 1)
