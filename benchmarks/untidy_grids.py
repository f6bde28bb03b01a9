"""Random stores and agreements whose volumes share no unit, against much finer grids.

python -m benchmarks.untidy_grids [--seed 2] [--count 25] [--kinds store cycle agreement banks]

The defaults were chosen on seeds 0 and 1.
"""

import argparse
import sys
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

import jaxswing as js
from jaxswing.contracts.base import AbstractContract
from jaxswing.contracts.terms import lay_out

PerDate = Float[np.ndarray, " dates"]
Maker = Callable[..., AbstractContract]

LIMITS = {"store": 1e-3, "cycle": 1e-3, "agreement": 5e-4, "banks": 5e-4}
# How many times finer the judge's grid of volumes is, and its levels for each bank.
FINER, BANK_LEVELS = {"store": 6, "cycle": 3, "agreement": 6, "banks": 3}, 17
LARGE_TREE = 48  # the judge's tree has twice the default's nodes, and at least these
STRIKE, RATE = 20.0, 0.03


class Draw(NamedTuple):
    make: Maker  # takes the settings of the grids
    model: js.GaussianFactors
    market: js.Market
    forced: float  # the losses that the terms force, as a negative number
    name: str


def random_market(rng: np.random.Generator, times: PerDate) -> tuple[js.GaussianFactors, PerDate]:
    """Monthly prices, a third of them with daily noise, and a quarter with no volatility."""
    month = np.ceil(12 * times - 1e-9).astype(int)
    season = rng.uniform(0.03, 0.2) * np.cos(2 * np.pi * (month / 12 + rng.uniform(0.1, 0.4)))
    noise = 0.02 * rng.normal(size=month.max() + 1)[month]
    noise += 0.03 * rng.normal(size=len(times)) * (rng.random() < 1 / 3)
    alpha = float(rng.choice([0.5, 4.0, 20.0]))
    sigma = rng.uniform(0.25, 0.6) * (1 + alpha / 10) * (rng.random() < 0.75)
    return js.GaussianFactors(sigma, alpha), STRIKE * np.exp(season + noise)


def random_store(rng: np.random.Generator, capped: bool) -> Draw:
    dates = int(rng.choice([12, 52, 120] if capped else [12, 52, 120, 365]))
    times = np.arange(1, dates + 1) / (dates if dates < 100 else 365)
    capacity, kind = 1e3 * rng.uniform(1, 900), str(rng.choice(["flat", "linear", "step"]))
    rate = capacity / max(rng.uniform(0.08, 0.35) * dates, 1.5)

    def rates(fastest: float, way: int) -> js.Ratchets | float:
        knots = capacity * np.append(0, np.sort(rng.uniform(0.15, 0.9, rng.integers(1, 3))))
        shares = np.sort(rng.uniform(0.45, 1.0, len(knots)))[::way]
        return fastest if kind == "flat" else js.Ratchets(knots, fastest * shares, kind=kind)

    opening = capacity * rng.uniform(0, 0.4) * rng.integers(2)
    terms = {
        "capacity": capacity,
        "injection": rates(rate, -1),
        "withdrawal": rates(rate * rng.uniform(0.8, 2.2), 1),
        "opening": opening,
        "closing": opening * rng.integers(2),
        "injection_fuel": rng.uniform(0.002, 0.02),
        "withdrawal_cost": 0.03,
        "loss": rng.uniform(0, 0.03) / dates * rng.integers(2),
        "max_injected": capacity * rng.uniform(0.4, 1.3) if capped else None,
    }
    model, forward = random_market(rng, times)
    forward *= np.exp(0.1 * times / times[-1])
    name = f"{dates} dates, {kind} rates{', a loss' * bool(terms['loss'])}"

    def make(**grids: int) -> js.Storage:
        return js.Storage(times, **terms, **grids)

    return Draw(make, model, js.Market(forward, RATE), 0.0, name)


def random_agreement(rng: np.random.Generator, banks: bool) -> Draw:
    years = int(rng.integers(2, 4) if banks else rng.integers(1, 3))
    per_year = int(rng.choice([12, 52] if banks else [12, 52, 365]))
    times = np.arange(1, years * per_year + 1) / per_year
    kind, size = str(rng.choice(["equal", "seasonal", "random"])), rng.uniform(1e3, 2e4)
    widths = {
        "equal": np.ones(per_year),
        "seasonal": np.where(np.arange(per_year) < per_year / 2, 1, rng.uniform(0.3, 0.9)),
        "random": rng.uniform(0.3, 1, per_year),
    }[kind]
    least, flexible = size * rng.uniform(0, 1), size * widths.sum()
    bill = rng.uniform(0.3, 0.93)
    most = min(bill + rng.uniform(0.05, 0.4), 1.0)
    annual = per_year * least + flexible * np.array([bill, most])
    terms = {"take_or_pay": float(rng.choice([0.3, 1.0]))}
    if banks:
        terms["make_up"] = flexible * rng.uniform(0.03, 0.2)
        if rng.random() < 0.6:
            base = annual[0] + rng.uniform(0, 0.6) * (annual[1] - annual[0])
            terms["carry_forward"] = base, flexible * rng.uniform(0.03, 0.15)
    model, forward = random_market(rng, times)
    per_date, ends = (least, least + size * np.tile(widths, years)), np.arange(1, years + 1)
    gains = (forward - STRIKE) * np.exp(-RATE * times)
    forced = np.minimum(gains, 0) @ (least + bill * (per_date[1] - least))

    def make(**grids: int) -> js.SupplyAgreement:
        return js.SupplyAgreement(times, STRIKE, per_date, tuple(annual), ends, **terms, **grids)

    name = f"{years} × {per_year} dates, {kind} ranges, {', '.join(terms)}"
    return Draw(make, model, js.Market(forward, RATE), forced, name)


def measure(kind: str, draw: Draw) -> tuple[float, float]:
    """The default's error and its estimate, relative to the premium above any forced losses."""
    contract = draw.make()
    found, layout = (
        js.value(contract, draw.model, draw.market, progress=False),
        lay_out(contract.terms),
    )
    grids = {"volume_steps": layout.steps * (1 if layout.exact else FINER[kind])}
    grids |= {"bank_levels": BANK_LEVELS} if layout.extra_levels else {}

    def premium(contract: AbstractContract, nodes: int) -> float:
        method = js.ProductTree(sizes=nodes)
        return float(js.price(contract, draw.model, draw.market, method=method, progress=False))

    # The errors of the tree and of the grids add up, and both refined at once would take hours.
    nodes = found.method.nodes if draw.model.sigma[0] > 0 else 3
    true = premium(contract, max(2 * nodes, LARGE_TREE))
    if not layout.exact or layout.extra_levels:
        true += premium(draw.make(**grids), nodes) - premium(contract, nodes)
    scale = max(abs(true), true - draw.forced)
    return (found.premium - true) / scale, found.error / scale


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=2)
    parser.add_argument("--count", type=int, default=25, help="contracts of each kind")
    parser.add_argument("--kinds", nargs="+", default=list(LIMITS), choices=list(LIMITS))
    parser.add_argument("--each", action="store_true", help="print every contract")
    options, missed = parser.parse_args(), False
    print("| kind | contracts | median | worst | over the aim | covered | estimate is close |")
    print("| --- " * 7 + "|")
    for kind in options.kinds:
        found = []
        for index in range(options.count):
            rng = np.random.default_rng([options.seed, list(LIMITS).index(kind), index])
            is_store = kind in ("store", "cycle")
            draw = (random_store if is_store else random_agreement)(rng, kind in ("cycle", "banks"))
            found.append(measure(kind, draw))
            if options.each:
                about = f"{draw.name}, σ = {float(draw.model.sigma[0]):.2f}"
                print(f"  {index}: {found[-1][0]:+.1e} ± {found[-1][1]:.1e}  {about}", flush=True)
            jax.clear_caches()
        errors, estimates = np.abs(found).T
        over, covered = np.sum(errors > LIMITS[kind]), np.sum(errors <= estimates)
        close = np.sum(estimates <= np.maximum(10 * errors, 1e-4))
        missed |= over > 0 or covered < 0.99 * len(found)
        figures = f"{np.median(errors):.1e} | {errors.max():.1e} | {over} | {covered} | {close}"
        print(f"| {kind} | {len(found)} | {figures} |", flush=True)
    return int(missed)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    sys.exit(main())
