"""`LeastSquares` with its defaults: its errors, its times, and its peers on StOpt.

python -m benchmarks.monte_carlo [accuracy scatter speed peers own_paths]
"""

import sys
import warnings
from collections.abc import Callable

import jax
import numpy as np

import jaxswing as js
from benchmarks import real_terms, storage_peer
from benchmarks.speed import ONE, Report, child_figures, peak_memory, run_parts
from benchmarks.timing import once, warm
from jaxswing.pricing.problem import make_problem
from jaxswing.risk.buckets import buckets
from tests.cases import REFERENCES, reference
from tests.least_squares.helpers import estimate
from tests.real_terms import TERMS, real

METHOD, SEEDS, PEER_SEEDS = js.LeastSquares(), 50, 16
PEER_PATHS = (1_000, 2_500), (4_000, 10_000)  # to learn on, and to value on
# Exercising now and later tie exactly, so only the sum of the deltas is defined.
TIED = {"lognormal year"}


def accuracy(report: Report) -> None:
    cases = [(name, reference(name), case["premium"], 0.5) for name, case in REFERENCES.items()]
    cases += [(name, real(name), case["premium"], 1.0) for name, case in TERMS.items()]
    for name, deal, premium, most in cases:
        if not np.any(deal[1].sigma):
            continue
        found, exact = js.greeks(*deal, method=METHOD, progress=False), js.greeks(*deal)
        off, error = found.premium / premium - 1, found.standard_errors.premium / premium
        most = 2.0 if "out of the money" in name else most
        report.line(f"{name}: {off:+.3%} ± {error:.3%}", 100 * abs(off), "%", most)
        ranges, misses = np.ptp(deal[0].volume_range, axis=0), np.asarray(found.delta - exact.delta)
        worst = max(abs(misses @ on) / (ranges @ on) for on in buckets(deal[0], "month").values())
        report.line(
            "  worst monthly delta", 100 * worst, "% of the range", None if name in TIED else 2
        )
        report.line("  total delta", 100 * abs(misses.sum()) / ranges.sum(), "% of the range", 2)
        bounds = js.bounds(*deal, method=METHOD, progress=False)
        outside = max(
            (bounds.lower - premium) / bounds.lower_error,
            (premium - bounds.upper) / bounds.upper_error,
            0.0,
        )
        width = (bounds.upper - bounds.lower) / premium
        report.line(f"  bounds {width:.2%} wide: outside them by", outside, "standard errors", 3)
        jax.clear_caches()


def scatter(report: Report) -> None:
    for name in (ONE, "two-factor quarter"):
        runs = [js.greeks(*reference(name), method=js.LeastSquares(seed=k)) for k in range(SEEDS)]
        errors = [one.standard_errors for one in runs]
        off = np.mean([one.premium for one in runs]) / REFERENCES[name]["premium"] - 1
        report.line(f"{name}: mean error over {SEEDS} seeds", 100 * off, "%")
        found = np.array([estimate(*reference(name), method=one.inputs[3]) for one in runs])
        ratio = found[:, 0].std(ddof=1) / found[:, 1].mean()
        report.line(
            f"  premium: scatter is {ratio:.2f} of the stated error", abs(ratio - 1), "", 0.25
        )
        for figure, read in {
            "vega": lambda x: x.vega,
            "alpha": lambda x: x.alpha,
            "monthly deltas": lambda x: list(x.bucket_delta("month").values()),
        }.items():
            ratios = np.std(list(map(read, runs)), axis=0, ddof=1) / np.mean(
                list(map(read, errors)), 0
            )
            report.line(f"  {figure}: scatter over the stated error", ratios.mean(), "")


def speed(report: Report) -> None:
    first, price, memory = child_figures("benchmarks.monte_carlo", "price", "1")
    report.time("one-factor year: first price", first)
    report.time("one-factor year: price", price, 15)
    report.line("one-factor year: memory", memory, "GB", 1)
    first, greeks, memory_of_greeks = child_figures("benchmarks.monte_carlo", "greeks", "1")
    report.time("one-factor year: first Greeks", first)
    report.line("one-factor year: Greeks", greeks / price, "prices", 3)
    report.line("one-factor year: memory of Greeks", memory_of_greeks, "GB", 1)
    for factor in (5, 10):
        _, more, larger = child_figures("benchmarks.monte_carlo", "price", str(factor))
        report.line(f"{factor} times the paths: time", more / price, "prices", 1.25 * factor)
        report.line(f"{factor} times the paths: memory", larger, "GB", factor * memory)


def swing_as_store(case: dict) -> storage_peer.Terms:
    """StOpt's best form for a swing: the store's peer hedges, which removes much of the noise."""
    times, (least, most) = np.array(case["days"]) / 365, case["total"]
    return {
        "times": times,
        "forward": np.full(len(times), case["forward"]),
        "capacity": most,
        "opening": most,
        "closing": (0, most - least),
        "injection": np.array([[0, most], [0.0, 0.0]]),
        "withdrawal": np.array([[0, most], [1.0, 1.0]]),
        "injection_cost": 0.0,
        "withdrawal_cost": case["strike"],
        "sigma": np.array(case["sigma"]),
        "alpha": np.array(case["alpha"]),
    }


def peers(report: Report) -> None:
    """Each error is a root mean square over seeds, so it has both the bias and the noise."""

    def run(label: str, premium: float, work: Callable[[int], float]) -> tuple[float, float]:
        seconds, found = zip(*(once(lambda k=k: work(k)) for k in range(PEER_SEEDS)), strict=True)
        error = float(np.sqrt(np.mean((np.array(found) / premium - 1) ** 2)))
        report.time(f"  {label}: error {error:.1e}", float(np.median(seconds)))
        return float(np.median(seconds)), error

    def contest(deal: tuple, premium: float, terms: storage_peer.Terms) -> None:
        usual = make_problem(*deal, METHOD).method.paths
        ours = [
            run(
                f"jaxswing, {n:,} paths",
                premium,
                lambda k, n=n: float(js.price(*deal, method=js.LeastSquares(n, k), progress=False)),
            )
            for n in (usual // 4, usual // 2, usual, 2 * usual)
        ]
        for paths, new in PEER_PATHS:
            settings = terms | {"paths": paths, "forward_paths": new, "levels": 40}
            seconds, error = run(
                f"StOpt, {paths:,} and {new:,} paths",
                premium,
                lambda k, s=settings: storage_peer.storage_peer(**s, seed=k)[0],
            )
            needed = min((time for time, own in ours if own <= error), default=np.inf)
            report.line("    our time for an error as small, over theirs", needed / seconds, "", 1)

    print(ONE)
    contest(reference(ONE), REFERENCES[ONE]["premium"], swing_as_store(REFERENCES[ONE]))
    print("the store on three factors")
    deal, terms = real_terms.DEALS["on three factors"](), storage_peer.ratchet_store()
    premium = js.value(*deal, tolerance=3e-4, progress=False).premium
    contest(deal, premium, terms | storage_peer.models(terms["times"])["three"])


def own_paths(report: Report) -> None:
    """What a policy loses is measured against the tree's, on 20,000 other paths."""
    for name, deal in ((ONE, reference(ONE)), ("slow store", real("slow store, one factor"))):
        (contract, model, market), exact = deal, js.policy(*deal)
        forward = np.asarray(market.resolve(contract.times, contract.calendar).forward)

        def spots(states: np.ndarray, d: tuple = (contract.times, forward, model)) -> np.ndarray:
            return np.asarray(jax.vmap(d[2].payoff, (0, 1, 0, None), 1)(d[0], states, d[1], 0.0))

        states = exact.sample(key=1, paths=20_000)
        best, others = exact.simulate(states=states).mean, spots(states)
        for count in (100, 300, 1_000, 3_000, 10_000):
            paths = js.Paths(spots(exact.sample(key=2, paths=count)))
            with warnings.catch_warnings(action="ignore"):
                policy = js.policy(contract, paths, market, progress=False)
                error = estimate(contract, paths, market, method=None)[1] / exact.premium
            loss = (best - policy.simulate(states=others).mean) / exact.premium
            report.line(f"{name}, {count:,} paths: ± {error:.2%}, and a loss of", 100 * loss, "%")


def child(verb: str, factor: str) -> None:
    deal = reference(ONE)
    method = js.LeastSquares(int(factor) * make_problem(*deal, METHOD).method.paths)

    def work() -> object:
        return getattr(js, verb)(*deal, method=method, progress=False)

    print(once(work)[0], warm(work, budget=10.0), peak_memory())


PARTS = (accuracy, scatter, speed, peers, own_paths)

if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        child(*sys.argv[2:])
    else:
        sys.exit(0 if run_parts(PARTS, sys.argv[1:]) else 1)
