"""A linear program over all paths of a small chain. It shares no code with the pricer."""

import numpy as np
from scipy import optimize, sparse
from scipy.optimize import linprog


def random_chain(rng, dates, nodes=2, mean=0.0):
    """Payoffs and transitions, with 1 to `nodes` nodes a date and all `nodes` on the last."""
    sizes = [1, *rng.integers(1, nodes + 1, max(dates - 2, 0)), nodes][:dates]
    payoffs = [mean + rng.normal(size=size) for size in sizes]
    transitions = [rng.dirichlet(np.ones(b), a) for a, b in zip(sizes, sizes[1:], strict=False)]
    return payoffs, transitions


def certain_chain(payoffs):
    return [np.array([payoff]) for payoff in payoffs], [np.ones((1, 1))] * (len(payoffs) - 1)


def _histories(transitions):
    """For each date, a list of (probability, node, the variables of the history so far)."""
    layers, count = [[(1.0, 0, [0])]], 1
    for matrix in transitions:
        layers.append([])
        for probability, node, past in layers[-2]:
            for after, chance in enumerate(matrix[node]):
                layers[-1].append((probability * chance, after, [*past, count]))
                count += 1
    return layers, count


def _maximise(gains, limits, rows):
    """`rows` are (coefficients by variable, least, most). None if they are infeasible."""
    matrix, right = [], []
    for coefficients, least, most in rows:
        row = np.zeros(len(gains))
        row[list(coefficients)] = list(coefficients.values())
        for sign, bound in ((-1, least), (1, most)):
            if bound is not None:
                matrix.append(sign * row)
                right.append(sign * bound)
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    result = linprog(-np.array(gains), matrix or None, right or None, bounds=limits, options=tight)
    assert result.status in (0, 2), result.message
    return -result.fun if result.status == 0 else None


def swing_program(payoffs, transitions, per_date, total, penalty=None, periods=None):
    low, high = (np.broadcast_to(bound, len(payoffs)) for bound in per_date)
    layers, _ = _histories(transitions)
    gains = [p * payoffs[k][node] for k, layer in enumerate(layers) for p, node, _ in layer]
    limits = [(low[k], high[k]) for k, layer in enumerate(layers) for _ in layer]
    rows = [
        (dict.fromkeys(past[first:], 1), least, most)
        for first, last, least, most in periods or ()
        for _, _, past in layers[last]
    ]
    for probability, _, past in layers[-1]:
        row = dict.fromkeys(past, 1)
        for sign, price in zip((1, -1), penalty or (None, None), strict=True):
            if price is not None:
                row[len(gains)] = sign
                gains.append(-probability * price)
                limits.append((0, None))
        rows.append((row, *total))
    return _maximise(gains, limits, rows)


def storage_program(
    spots,
    transitions,
    *,
    capacity,
    injection,
    withdrawal,
    opening,
    closing,
    minimum=0.0,
    injection_cost=0.0,
    withdrawal_cost=0.0,
    discount=1.0,
    caps=(),
):
    """Each of `caps` is a first date, a last date, and the most that they inject."""

    def at(values, k):
        return np.broadcast_to(values, len(spots))[k]

    layers, count = _histories(transitions)
    gains, limits, rows = np.zeros(2 * count), [None] * (2 * count), []
    for k, layer in enumerate(layers):
        for probability, node, past in layer:
            into, out, weight = past[-1], past[-1] + count, probability * at(discount, k)
            gains[into] = -weight * (spots[k][node] + at(injection_cost, k))
            gains[out] = weight * (spots[k][node] - at(withdrawal_cost, k))
            limits[into], limits[out] = (0, at(injection, k)), (0, at(withdrawal, k))
            row = dict.fromkeys(past, 1) | {v + count: -1 for v in past}
            rows.append((row, at(minimum, k) - opening, at(capacity, k) - opening))
            rows += [(dict.fromkeys(past[a:], 1), 0, cap) for a, last, cap in caps if last == k]
            if k == len(layers) - 1:
                rows.append((row, closing[0] - opening, closing[1] - opening))
    return _maximise(gains, limits, rows)


def random_swing_terms(rng, dates, *, varying=False, penalties=False, periods=False):
    """Terms on an exact lattice, with fractional totals. They are not always feasible."""
    unit = rng.uniform(0.3, 3.0)
    low = rng.uniform(0, 2, dates) if varying else np.full(dates, rng.uniform(0, 2))
    high = low + unit * (rng.integers(0, 4, dates) if varying else 1)
    spread = high.sum() - low.sum()
    total = np.sort(low.sum() + spread * rng.uniform(-0.15, 1.15, 2))
    if rng.random() < 0.2:
        total = low.sum() + np.round((total - low.sum()) / unit) * unit
    terms = {"per_date": (low, high), "total": tuple(total)}
    if penalties:
        prices = rng.uniform(0, 1.5, 2)
        terms["penalty"] = [tuple(prices), (prices[0], None), (None, prices[1])][rng.integers(3)]
    if periods:
        cut, first, last = rng.integers(2, dates - 1), rng.integers(2), dates - 1 - rng.integers(2)
        terms["periods"] = []
        for a, b in ((first, cut - 1), (cut, last)):
            most = round((high - low)[a : b + 1].sum() / unit)
            bounds = low[a : b + 1].sum() + unit * np.sort(rng.integers(0, most + 1, 2))
            terms["periods"].append((int(a), int(b), *bounds))
    return terms


def random_storage_terms(rng, dates):
    unit, capacity = rng.uniform(0.3, 3.0), rng.uniform(1.0, 6.0)
    return {
        "capacity": unit * capacity * np.where(np.arange(dates) == 2, 0.7, 1.0),
        "injection": unit * rng.integers(0, 4, dates),
        "withdrawal": unit * rng.integers(0, 3, dates),
        "opening": unit * capacity * rng.random(),
        "closing": tuple(np.sort(unit * capacity * rng.random(2))),
        "minimum": unit * 0.2 * rng.integers(2),
        "injection_cost": rng.uniform(0, 0.3, dates),
        "withdrawal_cost": rng.uniform(0, 0.3),
    }


def battery_program(prices, runs, capacity, injection, withdrawal, cap, minimum=0.0, **costs):
    """The best plan of a store that opens and closes empty, as a mixed-integer program.

    `runs` labels each date's period, and each period injects at most `cap`. A whole variable for
    each date says which way the store moves, so that it cannot burn fuel by doing both.
    """
    count, one = len(prices), sparse.eye(len(prices))
    bought = prices * (1 + costs.get("injection_fuel", 0)) + costs.get("injection_cost", 0)
    sold = prices * (1 - costs.get("withdrawal_fuel", 0)) - costs.get("withdrawal_cost", 0)
    periods = sparse.csr_array((np.ones(count), (runs, np.arange(count))))
    # The variables are the injections, the withdrawals, the inventories and the ways.
    rows = sparse.bmat(
        [
            [one, -one, sparse.eye(count, k=-1) - one, None],
            [one, None, None, -injection * one],
            [None, one, None, withdrawal * one],
            [periods, None, None, None],
        ]
    )
    sizes = count, count, count, periods.shape[0]
    limits = (np.repeat(x, sizes) for x in ([0, -np.inf, -np.inf, 0], [0, 0, withdrawal, cap]))
    low, high = np.repeat([[0, 0, minimum, 0], [np.inf, np.inf, capacity, 1.0]], count, axis=1)
    low[3 * count - 1] = high[3 * count - 1] = 0
    found = optimize.milp(
        np.concatenate([bought, -sold, np.zeros(2 * count)]),
        constraints=optimize.LinearConstraint(rows, *limits),
        bounds=optimize.Bounds(low, high),
        integrality=np.repeat([0, 0, 0, 1], count),
        options={"mip_rel_gap": 1e-9},
    )
    return -found.fun


def waiting_program(gains, widths, waiting, runs):
    """The best plan of a swing with a waiting period, as a mixed-integer program.

    `runs` has the first date, the stop and the bounds of each limited sum. A whole variable for
    each date says whether it is taken.
    """
    count, date = len(gains), np.arange(len(gains))
    ahead = date[None] - date[:, None]
    sums = np.array([(first <= date) & (date < stop) for first, stop, _, _ in runs], float)
    window = ((ahead >= 0) & (ahead <= waiting)).astype(float)
    rows = sparse.bmat([[sparse.eye(count), -sparse.diags(widths)], [None, window], [sums, None]])
    low, high = np.array(runs)[:, 2:].T
    found = optimize.milp(
        np.append(-gains, np.zeros(count)),
        constraints=optimize.LinearConstraint(
            rows, np.append(np.full(2 * count, -np.inf), low), np.r_[np.repeat([0, 1], count), high]
        ),
        bounds=optimize.Bounds(0, np.append(widths, np.ones(count))),
        integrality=np.repeat([0, 1], count),
        options={"mip_rel_gap": 1e-9},
    )
    return -found.fun
