"""Checks tests/data/terms.json and states.json by a program that shares no code with jaxswing.

    python -m tests.terms_oracle [--refine 2] [NAME ...]

The factors move from one decision to the next on uniform grids, by the trapezoidal rule on their
exact Gaussian transition density, and each decision tries every move in tests/terms_moves.py. It
exits with 1 if a figure is off by more than its file allows.
"""

import argparse
import json
import sys
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline

from tests.gaussian_oracle import DAY, REACH, compare
from tests.terms_moves import contract_of

DATA = Path(__file__).parent / "data"
CASES = [
    case for name in ("terms.json", "states.json") for case in json.loads((DATA / name).read_text())
]
# By the number of factors: the widest spacing, in standard deviations of the shortest step's noise,
# and the fewest nodes on each side.
RESOLUTION = {1: (0.125, 400), 2: (0.9, 30)}
# The value is smooth in a strike that has been fixed, so a spline needs few levels of it.
STRIKE_LEVELS = 65


def variance(alpha, days):
    """Of a factor with unit volatility, this long after it was last known."""
    return -np.expm1(-2 * alpha * days * DAY) / (2 * alpha) if alpha else days * DAY


class Factors:
    """Independent mean-reverting factors, with a grid on each of the given days."""

    def __init__(self, case, days, refine):
        self.case, self.alpha = case, case["alpha"]
        shape = len(case["days"]), len(self.alpha)
        self.forwards = np.broadcast_to(case["forward"], shape[0])
        self.loadings = np.broadcast_to(np.multiply(case["sigma"], case.get("scales", 1)), shape)
        days = sorted({0, *days})
        spacing, fewest = RESOLUTION[len(self.alpha)]
        shortest = min(np.diff(days), default=1)

        def axis(place, sigma, alpha):
            if days[place] == 0 or sigma == 0:
                return np.zeros(1)
            end = REACH * variance(alpha, days[place]) ** 0.5
            side = int(refine * max(end / (spacing * variance(alpha, shortest) ** 0.5), fewest)) + 1
            # Each grid is moved by a new share of its spacing, so that no kink stays on a node.
            shift = place * (5**0.5 - 1) / 2 % 1 - 0.5
            return (np.arange(-side, side + 1) + shift) * end / side

        self.axes = {
            day: [axis(place, *pair) for pair in zip(case["sigma"], self.alpha, strict=True)]
            for place, day in enumerate(days)
        }

    def forward(self, k, day, axes):
        """The mean spot of date k, as seen on `day` from each node of `axes`."""
        logs, ahead = 0, (self.case["days"][k] - day) * DAY
        for loading, alpha, nodes in zip(self.loadings[k], self.alpha, np.ix_(*axes), strict=True):
            weight = loading * np.exp(-alpha * ahead)
            logs = logs + weight * nodes - weight**2 * variance(alpha, day) / 2
        return self.forwards[k] * np.exp(logs)

    def expect(self, day, later, values):
        """From values at the nodes of `later`, on the last axes, to their means on `day`."""
        if day > later:
            raise ValueError(f"day {later} may not come before day {day}")
        if day == later:
            return values
        for i, alpha in enumerate(self.alpha):
            means = self.axes[day][i] * np.exp(-alpha * (later - day) * DAY)
            squares = np.subtract.outer(means, self.axes[later][i]) ** 2
            squares /= variance(alpha, later - day)
            # Far weights are left at 0, since subnormal numbers are slow to multiply.
            kernel = np.exp(-squares / 2, out=np.zeros_like(squares), where=squares < 100)
            kernel /= kernel.sum(axis=1, keepdims=True)
            axis = i - len(self.alpha)
            values = np.moveaxis(np.tensordot(values, kernel, (axis, 1)), -1, axis)
        return np.ascontiguousarray(values)


class Index:
    """A month-ahead index of one factor, at levels of that factor on the day of the fixing."""

    def __init__(self, case, day, factors, refine):
        (nodes,) = factors.axes[day]
        levels = np.linspace(nodes[0], nodes[-1], int(STRIKE_LEVELS * refine))
        dates = [k for k, fixing in enumerate(case["fixing"]) if fixing == day]
        self.prices = np.mean([factors.forward(k, day, [levels]) for k in dates], axis=0)[:, None]
        self.weights = CubicSpline(levels, np.eye(len(levels)))(nodes)

    def fix(self, values):
        """On the day of the fixing, each node's level is the node itself."""
        return np.einsum("sln,nl->sn", values, self.weights)[:, None]


def premium(case, refine=1.0):
    decisions, fixings = case.get("nomination", case["days"]), case.get("fixing", [])
    factors, contract = Factors(case, [*decisions, *fixings], refine), contract_of(case, refine)
    indexes = {day: Index(case, day, factors, refine) for day in set(fixings)}
    discounts = np.exp(-case["rate"] * np.array(case["days"]) * DAY)
    # The axes of `values` are the contract's state, the level of the index, and each factor.
    later = decisions[-1]
    values = np.multiply.outer(
        discounts[-1] * contract.final, np.ones([1, *map(len, factors.axes[later])])
    )
    for k, day in reversed(list(enumerate(decisions))):
        price = factors.forward(k, day, factors.axes[day])[None]
        if fixings:
            price = price - indexes[fixings[k]].prices
        values = contract.decide(k, factors.expect(day, later, values), price, discounts[k])
        later = day
        if fixings and fixings.index(fixings[k]) == k:
            later = fixings[k]
            values = indexes[later].fix(factors.expect(later, day, values))
    return factors.expect(0, later, values).item()


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help="cases to check; by default all")
    parser.add_argument("--refine", type=float, default=1.0, help="divide the spacing by this")
    options = parser.parse_args(argv)
    if unknown := set(options.names) - {case["name"] for case in CASES}:
        parser.error(f"there is no case named {min(unknown)!r}")
    print(f"{'case':<44} {'in the file':>12} {'found':>13} {'relative':>9}")
    results = [
        compare(case["name"], case["premium"], premium(case, options.refine), case["uncertainty"])
        for case in CASES
        if not options.names or case["name"] in options.names
    ]
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
