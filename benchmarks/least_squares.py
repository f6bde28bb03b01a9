"""Least-squares Monte Carlo for a swing with whole rights, on StOpt's regressions."""

import numpy as np
from pystopt import regression


def least_squares(case: dict, paths: int, cells: int, seed: int) -> float:
    """The premium of a reference case, with the usual cheap variance reductions.

    Paths are antithetic, each date's mean spot is set to the forward, only feasible volumes are
    kept, and the regression is on the value of one more right and not on the value itself.
    It is linear on `cells` cells a factor, which StOpt does far faster than global polynomials.
    """
    times, rng = np.array(case["days"]) / 365, np.random.default_rng(seed)
    sigma, alpha, (least, most) = np.array(case["sigma"]), np.array(case["alpha"]), case["total"]
    correlation = np.where(np.eye(len(sigma)), 1.0, case["correlation"])
    speed, states = np.maximum(alpha[:, None] + alpha, 1e-9), [np.zeros((len(sigma), paths))]
    for span in np.diff(times, prepend=0.0):
        root = np.linalg.cholesky(correlation * -np.expm1(-speed * max(span, 1e-20)) / speed)
        noise = root @ rng.standard_normal((len(sigma), paths // 2))
        states.append(np.exp(-alpha * span)[:, None] * states[-1] + np.hstack([noise, -noise]))

    mesh = np.full(len(sigma), cells, np.int32)
    # Row j holds the cash still to come for a holder who has declined j dates so far.
    spare, cash = len(times) - least, np.zeros((len(times) - least + 2, paths))
    for k in reversed(range(len(times))):
        spot = np.exp(sigma @ states[k + 1])
        gain = case["forward"] * spot / spot.mean() - case["strike"]
        first, stop = max(0, k - most), min(k, spare) + 1
        advantage = gain + cash[first:stop] - cash[first + 1 : stop + 1]
        basis = regression.LocalLinearRegression(bool(times[k] == 0), states[k + 1], mesh)
        take = basis.getAllSimulationsMultiple(advantage) > 0
        take[0] &= k - first < most
        take[-1] |= stop - 1 == spare
        cash[first:stop] = cash[first + 1 : stop + 1] + take * advantage
    return float(cash[0].mean())
