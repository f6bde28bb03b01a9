"""The default tree on seeded random contracts, against closed forms and a much finer tree.

python -m benchmarks.accuracy [--factors 1 2 3 4 5] [--dates 365] [--seed 1] [--repeat 1] [--each]

Prints the worst relative error by number of dates, and how often the error estimate covers the
true error. Exits with 1 on a miss.
"""

import argparse
import sys
from typing import NamedTuple

import jax
import numpy as np
from scipy.stats import norm

import jaxswing as js
from jaxswing.pricing.problem import make_problem
from jaxswing.threads import in_threads

jax.config.update("jax_enable_x64", True)

# For each number of factors: {dates: contracts}. Long ones cost much more.
COUNTS = {
    1: {1: 30, 31: 60, 120: 40, 250: 40, 365: 80, 730: 12, 1830: 6},
    2: {1: 10, 31: 30, 120: 16, 365: 24},
    3: {7: 10, 31: 20, 120: 4},
    4: {30: 12},
    5: {30: 8},
}
# How much finer the tree is that stands for the truth. More factors get strips alone.
FINER = {1: 3.0, 2: 2.0, 3: 1.6}
LIMITS = {1: 1e-4, 2: 1e-4, 3: 2e-4, 4: 5e-4, 5: 5e-4}
FAR_LIMIT, RATE = 1e-3, 0.03


class Draw(NamedTuple):
    deal: tuple[js.Swing, js.GaussianFactors, js.Market]
    far: bool  # whether the strike is more than a standard deviation out of the money
    strip: float | None  # Black's premium, if no total binds
    forced: float  # the losses that the minimum forces on today's curve


def random_times(rng: np.random.Generator, dates: int) -> np.ndarray:
    gap = rng.choice([1 / 24, 1, 1, 1, 7, 30] if dates <= 60 else [1 / 24, 1, 1, 1, 1, 1.4])
    days = rng.choice([0, 1, 40, 700]) + (dates == 1) + gap * np.arange(dates)
    days[(dates + 1) // 2 :] += 183 * (rng.random() < 0.2)  # a summer between two winters
    return days / 365


def random_factors(rng: np.random.Generator, factors: int) -> tuple[np.ndarray, ...]:
    alpha = np.where(rng.random(factors) < 0.2, 0.0, 10 ** rng.uniform(-1, 2, factors))
    kind = rng.choice(["any", "any", "any", "similar speeds", "dominant slow", "tiny fast"])
    if kind == "similar speeds":
        alpha = alpha[0] * rng.uniform(0.7, 1.3, factors)
    sigma = rng.uniform(0.3, 1.0, factors) * np.sqrt(1 + alpha)
    sigma[alpha.argmin()] *= 4 if kind == "dominant slow" else 1
    sigma[alpha.argmax()] *= 0.05 if kind == "tiny fast" else 1
    loadings = rng.normal(size=(factors, factors + 1))
    loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
    return sigma, alpha, loadings @ loadings.T


def random_draw(rng: np.random.Generator, factors: int, dates: int) -> Draw:
    times, (sigma, alpha, correlation) = random_times(rng, dates), random_factors(rng, factors)
    speed = np.maximum(alpha[:, None] + alpha, 1e-9)
    variances = correlation * -np.expm1(-speed * times[:, None, None]) / speed @ sigma @ sigma
    scale = min(np.exp(rng.uniform(np.log(0.02), np.log(3.0))), 2.5) / variances.max()
    model = js.GaussianFactors(sigma * np.sqrt(scale), alpha, correlation)
    deviations, typical = np.sqrt(scale * variances + 1e-300), np.sqrt(scale * variances.mean())

    far, sign = rng.random() < 0.2, rng.choice([1, 1, -1])
    forward = 20 * np.exp(rng.uniform(0, 0.3) * typical * np.sin(6.3 * times))
    distance = rng.uniform(1.0, 2.5) if far else rng.uniform(-1.0, 1.0)
    strike = np.exp(np.log(forward).mean() + sign * distance * typical)
    low, high = np.sort(np.round(rng.uniform(0, dates, 2)))
    if far or rng.random() < 0.25:
        low, high = 0, rng.choice([1, 5, high])
    if factors not in FINER or rng.random() < 0.2:
        low, high = 0, dates
    high, discount, strip = max(high, 1), np.exp(-RATE * times), None
    if low == 0 and high >= dates:
        d = sign * (np.log(forward / strike) / deviations + np.outer([0.5, -0.5], deviations))
        strip = sign * discount @ (forward * norm.cdf(d[0]) - strike * norm.cdf(d[1]))
    contract = js.Swing(times, strike, (0, 1), (low, high), side="buy" if sign > 0 else "sell")
    gains = np.sort(sign * discount * (forward - strike))[::-1]
    return Draw((contract, model, js.Market(forward, RATE)), far, strip, gains[: int(low)].sum())


def measure(draw: Draw) -> tuple[float, bool]:
    """The default tree's relative error, and whether its estimate covers it."""
    method = make_problem(*draw.deal, None).method
    found, true = js.value(*draw.deal), draw.strip
    if true is None:
        true = float(js.price(*draw.deal, method=method.scaled(FINER[len(method.sizes)])))
    # A premium can cross zero, where no method has a small relative error. So where forced losses
    # nearly cancel the option, the error is relative to the option's value.
    error = abs(found.premium - true)
    return error / max(abs(true), true - min(draw.forced, 0.0)), error <= found.error


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--factors", type=int, nargs="+", default=list(COUNTS))
    parser.add_argument("--dates", type=int, nargs="+", help="only these lengths")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--repeat", type=int, default=1, help="multiplies the number of contracts")
    parser.add_argument("--each", action="store_true", help="print every miss")
    options, missed = parser.parse_args(), False
    print("| factors | dates | contracts | median | worst | worst far | over the aim | covered |")
    print("| --- " * 8 + "|")
    for factors in options.factors:
        for dates, count in COUNTS[factors].items():
            if options.dates and dates not in options.dates:
                continue
            rng = np.random.default_rng([options.seed, factors, dates])
            draws = [random_draw(rng, factors, dates) for _ in range(count * options.repeat)]
            errors, covered = map(np.array, zip(*in_threads(measure, draws), strict=True))
            far = np.array([draw.far for draw in draws])
            over = errors > np.where(far, FAR_LIMIT, LIMITS[factors])
            missed |= over.any() or not covered.all()
            worst = [f"{errors[kind].max():.1e}" if kind.any() else "" for kind in (~far, far)]
            print(
                f"| {factors} | {dates:,} | {len(draws)} | {np.median(errors):.1e} "
                f"| {worst[0]} | {worst[1]} | {over.sum()} | {covered.sum()} |",
                flush=True,
            )
            for index in np.flatnonzero((over | ~covered) & options.each):
                contract, model, _ = draws[index].deal
                ends = 365 * np.asarray(contract.times)[[0, -1]]
                terms = model.sigma, model.alpha, model.correlation[0, -1], ends, contract.total
                print(f"  {index}: {errors[index]:.1e}", covered[index], far[index], *terms)
            jax.clear_caches()
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
