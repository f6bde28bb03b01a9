"""Speed and memory, in float64 with default settings, on whatever device JAX finds.

python -m benchmarks.speed [price greeks first live book command terms surface peak long]
"""

import os
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxswing as js
from benchmarks.timing import once, warm, yardstick
from jaxswing.numerics import matmul
from jaxswing.pricing.problem import make_problem
from tests.cases import compilations, days, reference
from tests.paths import EXAMPLES, ROOT

ONE, TWO = "one-factor year, whole rights", "two-factor year, whole rights"
MODEL, MARKET = js.GaussianFactors(0.7, 4.0), js.Market(20.0)


class Report:
    """Times are in Q, the time of QuantLib at its best in the same run."""

    def __init__(self) -> None:
        self.met, self.q = True, 0.0
        print(f"{jax.devices()[0].device_kind}, jax {jax.__version__}")

    def measure_q(self) -> None:
        self.q = yardstick()
        self.line("Q", self.q, "s")

    def line(self, work: str, found: float, unit: str, most: float | None = None) -> None:
        verdict = "" if most is None else f"at most {most:<9.4g}{'' if found <= most else 'MISSED'}"
        print(f"{work:<64}{found:>9.4g} {unit:<16}{verdict}", flush=True)
        self.met &= most is None or found <= most

    def time(self, work: str, seconds: float, most_q: float | None = None) -> None:
        q = seconds / self.q
        unit = f"s = {q:.3g} Q" if q >= 0.5 else f"s = Q/{1 / q:.3g}"
        self.line(work, seconds, unit, most_q and most_q * self.q)


def long_case(dates: int) -> tuple:
    """The year's contract on ten years of days, or on one year of hours."""
    times = days(dates) / (24 if dates == 8760 else 1)
    total = round(dates * 217 / 365), round(dates * 317 / 365)
    return js.Swing(times, 20.0, (0, 1), total), MODEL, MARKET


def random_book(count: int) -> list[js.Swing]:
    rng = np.random.default_rng(0)
    totals = np.sort(rng.integers(0, 366, (count, 2)))
    return [js.Swing(days(365), rng.uniform(16, 24), (0, 1), total) for total in totals]


def in_new_process(case: str, work: str) -> list[float]:
    """Seconds of the first call and of later ones, and the process's peak memory in GB."""
    return child_figures("benchmarks.speed", case, work)


def child_figures(module: str, *arguments: str) -> list[float]:
    """The numbers that a module's `--child` prints, in a new process with an empty cache."""
    command = [sys.executable, "-m", module, "--child", *arguments]
    with tempfile.TemporaryDirectory() as cache:
        settings = os.environ | {"JAXSWING_CACHE": cache}
        return list(map(float, subprocess.check_output(command, cwd=ROOT, env=settings).split()))


def child(case: str, work: str) -> None:
    if work == "price_book":
        small, deal = (random_book(200), MODEL, MARKET), (random_book(int(case)), MODEL, MARKET)
    else:
        small = deal = long_case(int(case)) if case.isdigit() else reference(case)
    first, later = (once(lambda d=d: getattr(js, work)(*d))[0] for d in (small, deal))
    print(first, later, peak_memory())


def peak_memory() -> float:
    """In GB."""
    status = Path("/proc/self/status")
    if status.exists():  # ru_maxrss would include the parent's memory at the fork
        peak = 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    else:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    on_device = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use", 0)
    return max(peak, on_device) / 1e9


def price_time(deal: tuple) -> float:
    return warm(lambda: js.price(*deal), budget=1.5)


def price(report: Report) -> None:
    year, few = reference(ONE)[0], js.Swing(days(365), 20.0, (0, 1), (0, 40))
    fast = js.GaussianFactors(0.7, 20.0)
    report.time("one-factor year", price_time(reference(ONE)), 1 / 28)
    report.time("one-factor year, α = 20", price_time((year, fast, MARKET)), 1 / 28)
    report.time("one-factor year, 40 rights", price_time((few, MODEL, MARKET)), 1 / 28)
    report.time("two-factor year", price_time(reference(TWO)), 1 / 3)


def greeks(report: Report) -> None:
    for name, most in ((ONE, 1 / 7), (TWO, 2)):
        contract, model, _ = reference(name)
        deal = contract, model, js.Market(np.full(365, 20.0))
        report.time(f"Greeks, {name}", warm(lambda d=deal: js.greeks(*d)), most)
    first, _, memory = in_new_process(TWO, "greeks")
    report.time(f"Greeks, {TWO}: first call", first)
    report.line(f"Greeks, {TWO}: memory", memory, "GB", 2.0)


def first(report: Report) -> None:
    for name, work, most in ((ONE, "price", 5), (TWO, "price", None), (ONE, "greeks", None)):
        seconds = statistics.median(in_new_process(name, work)[0] for _ in range(3 if most else 1))
        report.time(f"first {work} in a new process, {name}", seconds, most)


def live(report: Report) -> None:
    """A desk's mornings: the rest of a winter deal, a new curve, and the Greeks."""
    start, dates = np.datetime64("2026-11-01"), js.schedule("2026-11-01", "2027-03-31")
    signed = js.Swing(dates, 20.0, (0, 6), (400, 700), valuation_date=start)
    months = "Nov-26", "Dec-26", "Jan-27", "Feb-27", "Mar-27"

    def morning(day: int) -> js.Greeks:
        today = start + np.timedelta64(day, "D")
        quotes = {month: 20 + np.sin(day + k) for k, month in enumerate(months)}
        market = js.Market(js.ForwardCurve(quotes, today), 0.03)
        return js.greeks(signed.remaining(today, 3.7 * day), MODEL, market)

    seconds = [once(lambda d=day: morning(d))[0] for day in range(21)][1:]
    report.time("a live deal's Greeks: the median of 20 mornings", statistics.median(seconds), 0.5)
    report.time("a live deal's Greeks: all 20 mornings", sum(seconds), 40)


def book(report: Report) -> None:
    with compilations() as compiled:
        report.time("book of 1,000: first call", _book_time(1000))
    report.line("book of 1,000: programs", len(compiled), "", 10)
    report.time("book of 1,000: new contracts", _book_time(1000), 25)


def _book_time(count: int) -> float:
    contracts = random_book(count)
    return once(lambda: js.price_book(contracts, MODEL, MARKET))[0]


def large_book(report: Report) -> None:
    for count in (1_000, 10_000):
        _, seconds, memory = in_new_process(str(count), "price_book")
        report.time(f"book of {count:,}", seconds)
        report.line(f"book of {count:,}: memory", memory, "GB")


def command(report: Report) -> None:
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(EXAMPLES, folder, dirs_exist_ok=True)
        deal, settings = Path(folder, "deal.toml"), os.environ | {"JAXSWING_CACHE": f"{folder}/c"}

        def seconds(*arguments: str) -> float:
            line = [sys.executable, "-m", "jaxswing", *arguments, str(deal)]
            return once(lambda: subprocess.check_output(line, cwd=ROOT, env=settings))[0]

        report.time("jaxswing price, empty cache", seconds("price"), 25)
        deal.write_text(deal.read_text().replace("2026-08-21", "2026-08-22"))
        report.time("jaxswing price, the next day", seconds("price"), 10)
        report.time("jaxswing surface", seconds("surface", "--out", f"{folder}/surface.csv"), 80)


def terms(report: Report) -> None:
    plain, dates = price_time(reference(ONE)), js.schedule("2027-01-01", "2027-12-31")
    monthly = js.Swing(
        dates, 20.0, (0, 1), (217, 317), periods={"month": (12, 28)}, valuation_date=dates[0]
    )
    store = js.Storage(days(365), capacity=99, injection=1, withdrawal=2, injection_cost=0.05)
    for work, contract, most in (
        ("monthly and annual bounds", monthly, 50),
        ("storage", store, 10),
    ):
        report.line(work, price_time((contract, MODEL, MARKET)) / plain, "prices", most)


def surface(report: Report) -> None:
    deal = reference(ONE)
    report.time("one-factor surface: first call", once(lambda: js.surface(*deal))[0])
    report.time("one-factor surface, 67,161 pairs", once(lambda: js.surface(*deal))[0])


def peak(report: Report) -> None:
    square, multiply = jnp.ones((2000, 2000)), jax.jit(matmul)
    flops = 2 * 2000**3 / warm(lambda: multiply(square, square))
    report.line("matmul peak, all cores", flops / 1e9, "GFLOP/s")
    for name in (ONE, TWO):
        problem = make_problem(*reference(name), None)
        values = len(problem.cash.times) * problem.method.nodes * problem.size.states
        rate = 2 * sum(problem.method.sizes) * values / price_time(reference(name))
        report.line(f"{name}: its transitions' share of that", 100 * rate / flops, "%")


def long(report: Report) -> None:
    for dates in (3650, 8760):
        for work, most in (("price", None), ("greeks", 4.0)):
            _, seconds, memory = in_new_process(str(dates), work)
            report.time(f"{dates:,} dates: {work}", seconds)
            report.line(f"{dates:,} dates: {work}, memory", memory, "GB", most)


PARTS = price, greeks, first, live, book, command, terms, surface, peak, large_book, long


def run_parts(every: Sequence[Callable[[Report], None]], names: list[str]) -> bool:
    parts = {part.__name__: part for part in every}
    if unknown := set(names) - set(parts):
        sys.exit(f"unknown part {unknown.pop()!r}; choose from {', '.join(parts)}")
    report = Report()
    for name in names or parts:
        # A shared machine's speed drifts, so each part gets a Q of its own.
        report.measure_q()
        parts[name](report)
    return report.met


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        child(*sys.argv[2:])
    else:
        sys.exit(0 if run_parts(PARTS, sys.argv[1:]) else 1)
