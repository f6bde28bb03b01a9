"""Random swings and plain stores whose volumes share no cheap unit, against exact premiums.

With volatility the truth is the premium on a tree of twice the nodes, plus what the exact lattice
changes on a small tree. With none it is a linear program, and the volumes then share no unit at
all. The estimate is the `error` of `value`. Seed 1 is the one to tune on, and seed 2 to report.
"""

import argparse
import dataclasses
import itertools
import sys
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.optimize import linprog

import jaxswing as js
from jaxswing.contracts.concave.grain import Grain
from jaxswing.contracts.concave.layout import tiled_layout
from jaxswing.contracts.terms import lay_out
from jaxswing.contracts.volumes.bounds import Volumes, blocks
from jaxswing.pricing.price import premium_of
from jaxswing.pricing.problem import make_problem
from jaxswing.risk.first_order import gradient_of

jax.config.update("jax_enable_x64", True)

LIMIT, ROUNDING, RATE, FINER = 5e-4, 1e-9, 0.03, 2.0
KINDS, TRUTHS = ("swing", "periods", "store"), ("program", "lattice")
# The number of dates, the years between two, and the dates in a "month".
CALENDARS = (12, 1 / 12, 3), (31, 1 / 365, 8), (120, 1 / 365, 30), (365, 1 / 365, 31)
CALENDARS += ((720, 1 / 8760, 168),)
WIDTHS = "two", "monthly", "weekly", "random"
CURVES = "flat", "monthly", "shaped", "rough"

PerDate = Float[np.ndarray, " dates"]


class Draw(NamedTuple):
    name: str
    contract: js.Swing | js.Storage
    model: js.GaussianFactors
    forward: PerDate
    month: int  # its number of dates
    unit: float | None  # of the exact lattice


class Result(NamedTuple):
    """Relative errors: of the premium, as estimated, and of the worst date's and month's delta."""

    error: float
    estimate: float
    by_date: float
    by_month: float


def random_widths(rng: np.random.Generator, kind: str, dates: int, month: int) -> PerDate:
    """Shares of the widest range."""
    day, narrow = np.arange(dates), rng.uniform(0.15, 0.9)
    if kind == "two":
        return np.where((day < rng.uniform(0.3, 0.7) * dates) == (rng.random() < 0.5), 1.0, narrow)
    if kind == "weekly":
        return np.where(day % 24 // 8 == 1 if dates == 720 else day % 7 < 5, 1.0, narrow)
    widths = rng.uniform(0.3, 1, dates)[day // month] if kind == "monthly" else rng.random(dates)
    return widths / widths.max()


def random_curve(rng: np.random.Generator, kind: str, dates: int, month: int) -> PerDate:
    day = np.arange(dates)
    logs = rng.normal(0, 0.12, dates)[day // month] * (kind != "flat")
    if kind == "shaped":
        cycle = 24 if dates == 720 else 7
        logs += 0.25 * np.sin(2 * np.pi * day / cycle) + rng.normal(0, 0.08, cycle)[day % cycle]
    return 20 * np.exp(rng.normal(0, 0.2, dates) if kind == "rough" else logs)


def random_draw(rng: np.random.Generator, kind: str, certain: bool) -> Draw:
    calendars = CALENDARS if certain or kind != "periods" else CALENDARS[:3]
    dates, step, month = calendars[rng.integers(len(calendars))]
    times = rng.choice([step, 0.1]) + step * np.arange(dates)
    shape, curve = rng.choice(WIDTHS), rng.choice(CURVES)
    forward, scale = random_curve(rng, curve, dates, month), rng.uniform(10, 1e4)
    # Just enough steps that the exact lattice is dear.
    steps = None if certain else int(rng.uniform(1, 1.5) * min(1e6 / dates**2 + 15, 3000))
    if steps and kind == "periods":
        steps = int(rng.uniform(1, 1.3) * 1500 / dates)

    def volume(shares: PerDate | float) -> PerDate:
        return scale * (np.asarray(shares) if steps is None else np.ceil(shares * steps) / steps)

    shares = random_widths(rng, shape, dates, month)
    if kind == "periods" and rng.random() < 0.4:
        shape, shares = "equal", np.ones(dates)
    if kind == "store":
        contract = _random_store(rng, times, volume(shares), volume(rng.uniform(0.2, 1)))
    else:
        least, widths = scale * rng.choice([0, 0.4]), volume(shares)
        periods, room = [], np.array([0.0, widths.sum()])
        if kind == "periods":
            room, ends = np.zeros(2), np.sort(rng.uniform([0.05, 0.55], [0.45, 0.95]))
            for run in np.split(np.arange(dates), np.arange(month, dates, month)):
                bounds = volume(ends * rng.uniform(0.9, 1.05, 2) * shares[run].sum())
                bounds = np.minimum(bounds, widths[run].sum())
                periods.append((*times[run[[0, -1]]], *(bounds + least * len(run))))
                room += bounds
        totals = np.sort(rng.uniform(0, 1, 2))
        totals = totals[0] + (totals - totals[0]) * rng.choice([0.2, 1])
        if rng.random() < 0.25:
            totals = np.array([rng.uniform(0.88, 0.97), rng.uniform(0.97, 1.05)])
        terms = [{}, {"take_or_pay": 1.0}, {"penalty": tuple(rng.uniform(0.5, 6, 2))}]
        contract = js.Swing(
            times,
            forward.mean() * rng.uniform(0.9, 1.1),
            (least, least + widths),
            tuple(least * dates + room[0] + totals * np.ptp(room)),
            periods=periods or None,
            **terms[rng.integers(3)],
        )
    sigma, alpha = rng.uniform(0.3, 1.0), rng.choice([0.5, 4.0, 40.0])
    model = js.GaussianFactors(0.0 if certain else sigma * max(alpha / 8, 1) ** 0.5, alpha)
    return Draw(
        f"{dates} dates, {shape} widths, {curve} curve",
        contract,
        model,
        forward,
        month,
        steps and scale / steps,
    )


def _random_store(
    rng: np.random.Generator, times: PerDate, up: PerDate, down: PerDate
) -> js.Storage:
    capacity = max(up.sum() * rng.uniform(0.03, 0.4), 1.1 * up.max())
    return js.Storage(
        times,
        capacity=capacity,
        injection=up,
        withdrawal=float(down),
        opening=capacity * rng.choice([0, rng.random()]),
        injection_cost=rng.uniform(0, 0.3),
    )


def linear_program(draw: Draw, volumes: Volumes | None = None) -> float:
    """The best fixed plan. Its variables are moves up, moves down, positions and two breaches."""
    volumes, cash = volumes or draw.contract.terms, draw.contract.cash_terms
    discount, count = np.exp(-RATE * np.asarray(cash.times)), volumes.dates
    tariff, strike = cash.tariff, np.asarray(cash.strike)
    up = earned = float(tariff.sign) * (draw.forward - strike)
    down, fines = -earned, np.zeros(2)
    if volumes.two_way:
        up, down = up - np.asarray(tariff.injection_cost), down - np.asarray(tariff.withdrawal_cost)
    else:
        shortfall = tariff.shortfall + tariff.share * strike.mean()
        fines = discount[-1] * np.array([shortfall, tariff.excess], float)
    gains = np.concatenate([discount * up, discount * down, np.zeros(count), -fines])
    rise = (0 * volumes.low, volumes.high) if volumes.two_way else (volumes.low, volumes.high)
    limits = rise, (0 * up, -volumes.low * volumes.two_way), (volumes.floor, volumes.ceiling)
    one, none = sparse.eye(count), sparse.csr_matrix((count, 2))
    balance = sparse.hstack([-one, one, one - sparse.eye(count, k=-1), none])
    rows, most = np.zeros((2 + 2 * len(volumes.periods), len(gains))), [*volumes.targets]
    rows[:2, -3:], most[0] = [[-1, -1, 0], [1, 0, -1]], -most[0]
    for index, period in enumerate(volumes.periods, 1):
        rows[2 * index : 2 * index + 2, period.first : period.stop] = [[-1], [1]]
        most += [-period.low, period.high]
    binds, start = np.isfinite(most), volumes.opening * (np.arange(count) == 0)
    limits = np.vstack([np.hstack(limits).T, [[0, np.inf]] * 2])
    return -linprog(-gains, rows[binds], np.array(most)[binds], balance, start, limits).fun


def forced_loss(draw: Draw) -> float:
    """What the volume that must be taken loses on today's curve, at the best dates for it."""
    if isinstance(draw.contract, js.Storage):
        return 0.0
    volumes = draw.contract.terms
    runs, floor, ceiling = blocks(volumes), volumes.floor.copy(), volumes.ceiling.copy()
    floor[-1] = ceiling[-1] = np.clip(draw.contract.total[0], runs.low.sum(), runs.high.sum())
    least = dataclasses.replace(volumes, floor=floor, ceiling=ceiling, targets=(-np.inf, np.inf))
    return max(-linear_program(draw, least), 0.0)


def measure(draw: Draw, nodes: int, deltas: bool) -> Result:
    deal, volumes = (
        (draw.contract, draw.model, js.Market(draw.forward, RATE)),
        draw.contract.terms,
    )
    found = js.value(*deal, method=None if draw.unit else js.ProductTree(sizes=3), progress=False)
    by_date = by_month = np.nan
    if draw.unit is None:
        true = linear_program(draw)
    else:
        problem = make_problem(*deal, js.ProductTree(sizes=nodes))
        exact = problem._replace(lattice=tiled_layout(volumes, Grain(draw.unit, 0)).lattice)
        true = float(js.price(*deal, method=found.method.scaled(FINER), progress=False))
        true += float(premium_of(exact)) - float(premium_of(problem))
        if deltas:
            own, right = (gradient_of(x)[0][1][2].forward for x in (problem, exact))
            off, ranges = np.asarray(own - right)[: volumes.dates], volumes.high - volumes.low
            firsts = np.arange(0, volumes.dates, draw.month)
            by_date = np.max(abs(off) / ranges)
            by_month = np.max(abs(np.add.reduceat(off, firsts)) / np.add.reduceat(ranges, firsts))
    scale = max(abs(true), true + forced_loss(draw), 1e-6 * draw.forward.mean() * volumes.turnover)
    return Result((found.premium - true) / scale, found.error / scale, by_date, by_month)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=2)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--truths", nargs="+", choices=TRUTHS, default=TRUTHS)
    parser.add_argument("--count", type=int, default=20, help="contracts of each kind and truth")
    parser.add_argument("--nodes", type=int, default=12, help="of the tree that compares lattices")
    parser.add_argument("--deltas", action="store_true", help="compare the deltas too")
    parser.add_argument("--each", action="store_true", help="print every contract")
    options, missed = parser.parse_args(), False
    print("| kind | truth | contracts | median | worst | over 5e-4 | covered | close | deltas |")
    print("| --- " * 9 + "|")
    for kind, truth in itertools.product(options.kinds, options.truths):
        results = []
        for index in range(options.count):
            rng = np.random.default_rng(
                [options.seed, KINDS.index(kind), TRUTHS.index(truth), index]
            )
            draw = random_draw(rng, kind, truth == "program")
            results.append(measure(draw, options.nodes, options.deltas))
            if options.each:
                layout = lay_out(draw.contract.terms)
                grid = f"{len(layout.lattice.opening)} × {layout.lattice.rule.shape}"
                figures = " ".join(f"{x:8.1e}" for x in results[-1] if np.isfinite(x))
                print(f"  {index} {figures} {draw.name}: {layout.steps} steps, {grid}", flush=True)
        errors, estimates, by_date, by_month = np.abs(results).T
        covered = errors <= estimates + ROUNDING
        close = estimates <= np.maximum(10 * errors, 1e-4)
        deltas = f"{by_date.max():.1%}, {by_month.max():.2%}" if by_date.max() >= 0 else ""
        print(
            f"| {kind} | {truth} | {len(errors)} | {np.median(errors):.1e} | {errors.max():.1e} "
            f"| {np.sum(errors > LIMIT)} | {covered.sum()} | {close.sum()} | {deltas} |",
            flush=True,
        )
        missed |= errors.max() > LIMIT or by_date.max() > 0.05 or by_month.max() > 0.005
        jax.clear_caches()
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
