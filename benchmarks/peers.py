"""jaxswing and its peers on the same contracts in one process: error against time.

python -m benchmarks.peers [--plot peers.png]

Each peer runs over a range of settings. The table and the plot keep those that no other setting of
the same peer beats on both time and error.
"""

import argparse
import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxswing as js
from benchmarks.least_squares import least_squares
from benchmarks.timing import once, warm
from jaxswing.pricing.problem import make_problem
from tests.cases import REFERENCES, reference
from tests.quantlib import declined, lognormal_swing, mean_reverting_swing

LOGNORMAL, ONE, TWO = (
    "lognormal year",
    "one-factor year, whole rights",
    "two-factor year, whole rights",
)
SEEDS = 2


class Point(NamedTuple):
    pricer: str
    settings: str
    seconds: float
    premiums: list[float]  # one for each seed
    compile_seconds: float | None = None

    def error(self, name: str) -> float:
        """Relative; the root mean square over seeds."""
        return float(
            np.sqrt(np.mean((np.divide(self.premiums, REFERENCES[name]["premium"]) - 1) ** 2))
        )


def ours(name: str) -> Iterator[Point]:
    deal = reference(name)
    default = make_problem(*deal, None).method
    for factor in (0.5, 0.75, 1.0, 1.5):
        method = default.scaled(factor)
        jax.clear_caches()
        first, premium = once(lambda m=method: js.price(*deal, method=m))
        seconds = warm(lambda m=method: js.price(*deal, method=m), budget=1.0)
        settings = " × ".join(map(str, method.sizes)) + " nodes" + " (default)" * (factor == 1)
        yield Point("jaxswing", settings, seconds, [float(premium)], first - seconds)


def quantlib_lognormal(name: str) -> Iterator[Point]:
    # The engine adds a step at every exercise date, so one time step is enough. The put on the
    # dates declined has fewer rights and a bounded payoff, and at the money its swap is worth 0.
    rights = declined(365, REFERENCES[name]["total"])
    for grid in (25, 50, 70, 100, 200):
        work = functools.partial(lognormal_swing, 365, rights, time_steps=1, grid=grid, put=True)
        seconds = warm(work, budget=1.0)
        yield Point("FdSimpleBSSwingEngine", f"put, tGrid 1, xGrid {grid}", seconds, [work()])


def quantlib_mean_reverting(name: str) -> Iterator[Point]:
    case = REFERENCES[name]
    (sigma,), (alpha,), days = case["sigma"], case["alpha"], np.array(case["days"])
    flat_forward = sigma**2 * np.expm1(-2 * alpha * days / 365) / (4 * alpha)
    rights = declined(len(days), case["total"])
    for grid in (25, 50, 100, 200):
        # Jumps too rare and too small to matter, on a tiny grid.
        terms = days, rights, sigma, alpha, (1e-9, 1e-6, 1.0), (1, grid, 3)
        seconds, premium = once(
            lambda t=terms: mean_reverting_swing(*t, shape=flat_forward, put=True)
        )
        yield Point(
            "FdSimpleExtOUJumpSwingEngine", f"put, tGrid 1, xGrid {grid}", seconds, [premium]
        )


def stopt(name: str) -> Iterator[Point]:
    for paths, cells in ((1_000, 1), (3_000, 2), (10_000, 3)):
        runs = [
            once(lambda a=(paths, cells, seed): least_squares(REFERENCES[name], *a))
            for seed in range(SEEDS)
        ]
        seconds, premiums = zip(*runs, strict=True)
        settings = f"{paths:,} paths, {cells} cell{'s' * (cells > 1)}"
        yield Point("least squares on StOpt", settings, min(seconds), list(premiums))


def best(points: list[Point], name: str) -> list[Point]:
    kept: list[Point] = []
    for point in sorted(points, key=lambda point: point.seconds):
        if not kept or point.error(name) < kept[-1].error(name) or point.pricer == "jaxswing":
            kept.append(point)
    return kept


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", default="peers.png")
    path = parser.parse_args(arguments).plot
    contests = {LOGNORMAL: [quantlib_lognormal], ONE: [quantlib_mean_reverting], TWO: []}
    figure = Figure(figsize=(12, 4.2), layout="constrained")
    print("| contract | pricer | settings | seconds | relative error | compile seconds |")
    print("| --- " * 6 + "|")
    lines = {}
    for axes, (name, engines) in zip(
        figure.subplots(1, 3, sharey=True), contests.items(), strict=True
    ):
        for pricer in (ours, *engines, stopt):
            points = best(list(pricer(name)), name)
            for point in points:
                compiling = "" if point.compile_seconds is None else f"{point.compile_seconds:.1f}"
                print(
                    f"| {name} | {point.pricer} | {point.settings} | {point.seconds:.3g} "
                    f"| {point.error(name):.1e} | {compiling} |",
                    flush=True,
                )
            label = points[0].pricer
            colour = lines[label].get_color() if label in lines else f"C{len(lines)}"
            x, y = [p.seconds for p in points], [p.error(name) for p in points]
            (lines[label],) = axes.loglog(x, y, "o-", color=colour)
            if pricer is ours:
                cold = [p.seconds + (p.compile_seconds or 0) for p in points]
                (first_call,) = axes.loglog(cold, y, "x", color=colour)
        axes.axhline(1e-4, color="grey", linestyle=":")
        axes.set(title=name, xlabel="seconds")
    figure.axes[0].set_ylabel("relative error (dotted: 1e-4)")
    lines["jaxswing, with compilation"] = first_call
    figure.legend(lines.values(), lines.keys(), loc="outside lower center", ncols=len(lines))
    figure.savefig(path, dpi=90)
    print(f"wrote {path}")


if __name__ == "__main__":
    main()
