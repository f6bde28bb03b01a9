"""The default tree against a much finer one, on seeded random contracts.

python -m benchmarks.accuracy [--factors 1 2 3] [--seed 0] [--repeat 1] [--each]

Prints the worst relative error by number of dates, and how often the error estimate covers the
true error. Exits with 1 on a miss.
"""

import argparse
import sys

import jax
import numpy as np

import jaxswing as js
from jaxswing.pricing.prepare import prepare
from jaxswing.trees.base import MAX_BYTES

jax.config.update("jax_enable_x64", True)

# For each number of factors: {dates: contracts}. Long ones cost much more.
COUNTS = {
    1: {1: 30, 7: 30, 31: 40, 120: 40, 250: 40, 365: 60, 730: 12, 1830: 6},
    2: {1: 10, 31: 20, 120: 12, 365: 16},
    3: {7: 8, 31: 8, 120: 4},
}
FINER = {1: 3.0, 2: 2.0, 3: 1.7}
LIMITS = {1: 2e-4, 2: 2e-4, 3: 1e-3}
FAR_LIMIT = 1e-3


def random_deal(rng: np.random.Generator, factors: int, dates: int) -> tuple[tuple, bool]:
    """A contract, model and market, and whether the contract is far out of the money."""
    gap = rng.choice([1, 1, 1, 7, 30] if dates <= 60 else [1, 1, 1, 1.4])
    times = (rng.choice([0, 1, 40, 700]) + (dates == 1) + gap * np.arange(dates)) / 365
    alpha = np.where(rng.random(factors) < 0.2, 0.0, 10 ** rng.uniform(-1, 2, factors))
    sigma = rng.uniform(0.3, 1.0, factors) * np.sqrt(1 + alpha)
    loadings = rng.normal(size=(factors, factors + 1))
    loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
    correlation = loadings @ loadings.T
    variances = _variances(times, sigma, alpha, correlation)
    scale = min(np.exp(rng.uniform(np.log(0.02), np.log(3.0))), 2.5) / variances.max()
    model = js.GaussianFactors(sigma * np.sqrt(scale), alpha, correlation)

    far, sign = rng.random() < 0.2, rng.choice([1, 1, -1])
    deviations = rng.uniform(1.5, 2.5) if far else rng.uniform(-1.0, 0.7)
    strike = 20 * np.exp(sign * deviations * np.sqrt(scale * variances.mean()))
    forward = 20 * np.exp(
        rng.uniform(0, 0.3) * np.sqrt(scale * variances.mean()) * np.sin(6.3 * times)
    )
    low, high = np.sort(np.round(rng.uniform(0, dates, 2)))
    if far or rng.random() < 0.25:
        low, high = 0, rng.choice([1, 5, high])
    side = "buy" if sign > 0 else "sell"
    contract = js.Swing(times, strike, (0, 1), (low, max(high, 1)), side=side)
    return (contract, model, js.Market(forward, 0.03)), far


def _variances(
    times: np.ndarray, sigma: np.ndarray, alpha: np.ndarray, rho: np.ndarray
) -> np.ndarray:
    speed = np.maximum(alpha[:, None] + alpha, 1e-9)
    growth = -np.expm1(-speed * times[:, None, None]) / speed
    return (np.outer(sigma, sigma) * rho * growth).sum(axis=(1, 2))


def premiums(deals: list[tuple], method: js.ProductTree) -> np.ndarray:
    return np.asarray(js.price_book(*zip(*deals, strict=True), method=method))


def measure(deals: list[tuple], finest: float) -> tuple[np.ndarray, np.ndarray]:
    """The default tree's relative errors, and whether its estimates cover them."""
    methods = [prepare(*deal, None)[1] for deal in deals]
    errors, covered = np.zeros(len(deals)), np.zeros(len(deals), bool)
    for sizes in {method.sizes for method in methods}:
        members = [index for index, method in enumerate(methods) if method.sizes == sizes]
        some, method = [deals[index] for index in members], methods[members[0]]
        # Large defaults leave less room below the limit on memory.
        room = (0.8 * MAX_BYTES / 8 / len(some[0][0].times) / np.prod(sizes) / sizes[-1]) ** (
            1 / (len(sizes) + 1)
        )
        found, coarser, finer, true = (
            premiums(some, method.scaled(min(by, room))) for by in (1, 1 / 1.5, 1.5, finest)
        )
        estimates = np.array(list(map(method.error, found, coarser, finer)))
        errors[members] = np.abs(found - true) / scale_of(some, true)
        covered[members] = np.abs(found - true) <= estimates + 1e-12 * np.abs(true)
    return errors, covered


def scale_of(deals: list[tuple], true: np.ndarray) -> np.ndarray:
    """The premium, unless forced losses nearly cancel the option: then the option's value.

    A premium can cross zero, where no method has a small relative error.
    """
    forced = []
    for contract, _, market in deals:
        gains = (1 if contract.side == "buy" else -1) * np.asarray(market.forward - contract.strike)
        discounted = np.sort(gains * np.exp(-0.03 * np.asarray(contract.times)))[::-1]
        forced.append(min(discounted[: int(contract.total[0])].sum(), 0.0))
    return np.maximum(np.abs(true), true - np.array(forced))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--factors", type=int, nargs="+", default=list(COUNTS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--repeat", type=int, default=1, help="multiplies the number of contracts")
    parser.add_argument("--each", action="store_true", help="print every miss")
    options, missed = parser.parse_args(), False
    print("| factors | dates | contracts | median | worst | far out of the money | covered |")
    print("| --- " * 7 + "|")
    for factors in options.factors:
        for dates, count in COUNTS[factors].items():
            rng = np.random.default_rng([options.seed, factors, dates])
            drawn = [random_deal(rng, factors, dates) for _ in range(count * options.repeat)]
            deals, far = [deal for deal, _ in drawn], np.array([far for _, far in drawn])
            errors, covered = measure(deals, FINER[factors])
            misses = (errors > np.where(far, FAR_LIMIT, LIMITS[factors])) | ~covered
            missed |= misses.any()
            worst = [f"{errors[kind].max():.1e}" if kind.any() else "" for kind in (~far, far)]
            print(
                f"| {factors} | {dates:,} | {len(deals)} | {np.median(errors):.1e} "
                f"| {worst[0]} | {worst[1]} | {covered.sum()} |",
                flush=True,
            )
            for index in np.flatnonzero(misses & options.each):
                contract, model, _ = deals[index]
                print(f"  {errors[index]:.1e}", model.sigma, model.alpha, contract.total)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
