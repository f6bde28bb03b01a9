"""A desk's jobs on the winter of examples/winter.toml, in float64 with default settings.

python -m benchmarks.desk [backtests jobs]
"""

import functools
import sys

import jaxswing as js
from benchmarks.speed import Report, child_figures, run_parts
from benchmarks.timing import once
from jaxswing import desk
from tests.paths import EXAMPLES

MODELS = {"one factor": js.GaussianFactors(0.9, 4.0), "two factors": None}


def winter(name: str, kind: str = "swing") -> tuple:
    deal = desk.read_deal(EXAMPLES / "winter.toml")
    contract = deal.contract
    if kind == "store":
        terms = {"capacity": 307_000, "injection": 11_300, "withdrawal": 20_700}
        contract = js.Storage(contract.dates, valuation_date=deal.valuation_date, **terms)
    return contract, MODELS[name] or deal.model, deal.market


def child(name: str, kind: str) -> None:
    history = desk.read_history(EXAMPLES / "spot_winter.csv")
    run = functools.partial(js.backtest, *winter(name, kind), history, progress=False)
    print(*(once(run)[0] for _ in range(2)))


def backtests(report: Report) -> None:
    for kind in ("swing", "store"):
        for name in MODELS:
            first, again = child_figures("benchmarks.desk", name, kind)
            report.time(f"backtest of a {kind}, {name}, and {again:.1f} s compiled", first, 100)


def jobs(report: Report) -> None:
    contract, model, market = deal = winter("two factors")
    moved = js.Market(market.forward.on(contract.dates) * 1.02, 0.04)
    later = contract.remaining("2026-08-24", 0), model, moved
    greeks = js.greeks(*deal, progress=False)
    for name, work in {
        "price": functools.partial(js.price, *deal, progress=False),
        "fair strike": functools.partial(js.fair_strike, *deal, progress=False),
        "four volume slopes": functools.partial(js.volume_slopes, *deal, progress=False),
        "hedge, from the Greeks": functools.partial(greeks.hedge, ["Nov-26", "Dec-26", "Q1-27"]),
        "explain": functools.partial(js.explain, deal, later, progress=False),
    }.items():
        first, again = (once(work)[0] for _ in range(2))
        report.time(f"{name}, and {first:.1f} s the first time", again)


PARTS = backtests, jobs

if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        child(*sys.argv[2:])
    else:
        sys.exit(0 if run_parts(PARTS, sys.argv[1:]) else 1)
