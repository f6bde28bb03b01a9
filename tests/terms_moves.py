"""The contracts of tests/terms_oracle.py, as states and the moves between them.

Each has `final`, the payment in each last state, and `decide`, which turns the values of the states
after a date into those of the states before it. They cover the terms that the stored cases use.
"""

from functools import reduce
from itertools import product

import numpy as np

# The points of an inventory grid. Without volatility there is one price, so more are affordable,
# and more are needed: nothing smooths the value's corners.
INVENTORIES = 4_000
INTRINSIC_INVENTORIES = 100_000


class Enumerated:
    """A contract with finitely many states.

    `moves(k, state)` yields (next state, volume, cash), which earns volume × price + cash.
    `final(state)` is None where the contract may not end.
    """

    def __init__(self, case, initial, moves, final):
        states, layers = [initial], []
        for k in range(len(case["days"])):
            layers.append({state: list(moves(k, state)) for state in states})
            states = {move[0] for options in layers[-1].values() for move in options}
        states = [state for state in states if final(state) is not None]
        self.final = np.array([final(state) for state in states], float)
        # Dead ends are dropped, so that every value is finite.
        self.tables = {}
        for k, layer in reversed(list(enumerate(layers))):
            rows = {state: row for row, state in enumerate(states)}
            alive = {
                state: [(rows[after], *flows) for after, *flows in options if after in rows]
                for state, options in layer.items()
            }
            states = [state for state in alive if alive[state]]
            self.tables[k] = [alive[state] for state in states]

    def decide(self, k, values, price, discount):
        price, best = discount * price, []
        for options in self.tables[k]:
            tried = (
                values[row] + volume * price + discount * cash for row, volume, cash in options
            )
            best.append(reduce(np.maximum, tried))
        return np.array(best)


def period_of(periods, days, k):
    """The bounds of the period that holds date k, or None, and whether k is its last date."""
    for start, end, *bounds in periods:
        if start <= days[k] <= end:
            return bounds, k + 1 == len(days) or days[k + 1] > end
    return None, True


def swing(case):
    """The state is the volume taken, and the dates still to wait."""
    sign, (least, most) = -1 if case.get("side") == "sell" else 1, case["total"]
    # The caller takes a month-ahead index off the price, which leaves the spread.
    strike = case["spread"] if "fixing" in case else case["strike"]

    def moves(k, state):
        taken, wait = state
        yield (taken, max(wait - 1, 0)), 0, 0
        if wait == 0 and taken < most:
            yield (taken + 1, case.get("waiting", 0)), sign, -sign * strike

    return Enumerated(case, (0, 0), moves, lambda state: 0 if state[0] >= least else None)


def custom(case):
    def moves(k, state):
        rows = (case[key][state] for key in ("next_state", "volume", "fuel", "cash"))
        for after, volume, fuel, cash in zip(*rows, strict=True):
            if after >= 0:
                yield after, volume, cash - fuel * case["strike"]

    return Enumerated(case, case["initial"], moves, case["final"].__getitem__)


def settlements(case, taken, owed, carried):
    """Each choice of draws at a year's end, as (make-up bank, carry-forward bank, cash).

    If make-up expires, `owed` has the shortfall of each year that can still be drawn, oldest first.
    Otherwise it has their sum.
    """
    bill = case["annual"][0]
    base, limit = case.get("carry_forward", (case["annual"][1], 0))
    most_carried = min(carried, limit, max(bill - taken, 0))
    most_made_up = min(sum(owed), case.get("make_up", 0), max(taken - bill, 0))
    for lowered, made_up in product(range(most_carried + 1), range(most_made_up + 1)):
        short = max(bill - lowered - taken, 0)
        if "make_up_expiry" in case:
            left = [min(owed[i], max(sum(owed[: i + 1]) - made_up, 0)) for i in range(len(owed))]
            bank = (*left[1:], short)
        else:
            bank = (owed[0] - made_up + short,)
        surplus = max(taken - max(bill + made_up, base), 0)
        cash = case["take_or_pay"] * case["strike"] * (made_up - short)
        yield bank, carried - lowered + surplus, cash


def agreement(case):
    """The state is the volumes of the year and of the period, and the two banks."""
    days, strike = case["days"], case["strike"]
    last_dates = {np.searchsorted(days, end, "right") - 1 for end in case["year_ends"]}

    def moves(k, state):
        bounds, closes = period_of(case.get("periods", []), days, k)
        least, most = bounds or (0, np.inf)
        for volume in (0, 1):
            year, period, banks = state[0] + volume, state[1] + volume, state[2:]
            if year > case["annual"][1] or period > most or (closes and period < least):
                continue
            period = 0 if closes else period
            if k in last_dates:
                for owed, carried, cash in settlements(case, year, *banks):
                    yield (0, period, owed, carried), volume, cash - volume * strike
            else:
                yield (year, period, *banks), volume, -volume * strike

    return Enumerated(case, (0, 0, (0,) * case.get("make_up_expiry", 1), 0), moves, lambda _: 0)


class Store:
    """A store's terms, with their defaults."""

    def __init__(self, case):
        self.case, self.opening = case, case.get("opening", 0)
        self.limits = case.get("minimum", 0), case["capacity"]
        self.closing = case.get("closing", (self.opening, self.opening))
        self.kept, self.holding = 1 - case.get("loss", 0), case.get("holding_cost", 0)
        self.closing_price = case.get("closing_price", 0)
        self.tables = {
            side: case[side]
            if isinstance(case[side], dict)
            else {"kind": "step", "inventory": [self.limits[0]], "rate": [case[side]]}
            for side in ("injection", "withdrawal")
        }

    def rate(self, side, inventory):
        points, rates = self.tables[side]["inventory"], self.tables[side]["rate"]
        if len(rates) == 1:
            return rates[0]
        if self.tables[side]["kind"] == "linear":
            return np.interp(inventory, points, rates)
        # Both bands hold a breakpoint, and the larger rate applies.
        bands = zip(points, [*points[1:], np.inf], rates, strict=True)
        return max(rate for start, end, rate in bands if start <= inventory <= end)

    def unit_price(self, side, k):
        """(a, b) such that a move of x on this side earns -x × (a × price + b)."""
        sign, cost = 1 if side == "injection" else -1, self.case.get(f"{side}_cost", 0)
        cost = cost[k] if isinstance(cost, list) else cost
        return 1 + sign * self.case.get(f"{side}_fuel", 0), sign * cost


def whole_store(store):
    """A store with whole rates and no loss. The state is the inventory, and the cap used."""
    case = store.case

    def moves(k, state):
        inventory, used = state
        cap, closes = period_of(case.get("max_injected", []), case["days"], k)
        down, up = store.rate("withdrawal", inventory), store.rate("injection", inventory)
        for move in range(-down, up + 1):
            after, injected = inventory + move, used + max(move, 0)
            if store.limits[0] <= after <= store.limits[1] and (not cap or injected <= cap[0]):
                share, cost = store.unit_price("injection" if move > 0 else "withdrawal", k)
                cash = -move * cost - store.holding * after
                yield (after, 0 if closes else injected), -move * share, cash

    def final(state):
        allowed = store.closing[0] <= state[0] <= store.closing[1]
        return store.closing_price * state[0] if allowed else None

    return Enumerated(case, (store.opening, 0), moves, final)


def highest(grid, values, low, high):
    """The maximum over each range [low, high] of `values`, taken as linear between grid points."""

    def at(points):
        place = np.interp(points, grid, np.arange(len(grid)))
        row = np.minimum(place.astype(int), max(len(grid) - 2, 0))
        share = (place - row)[:, None]
        return (1 - share) * values[row] + share * values[np.minimum(row + 1, len(grid) - 1)]

    best = np.maximum(at(low), at(high))
    first, stop = np.searchsorted(grid, low), np.searchsorted(grid, high, "right")
    # runs[i] is the maximum of `length` points from i. Two such runs cover up to twice that many.
    runs, length, counts = values, 1, stop - first
    while length <= counts.max():
        rows = np.flatnonzero((length <= counts) & (counts < 2 * length))
        inside = np.maximum(runs[first[rows]], runs[stop[rows] - length])
        best[rows] = np.maximum(best[rows], inside)
        runs, length = np.maximum(runs[:-length], runs[length:]), 2 * length
    # The slack keeps a range that only rounding has put outside the grid.
    slack = 1e-9 * (1 + grid[-1] - grid[0])
    best[(high < grid[0] - slack) | (low > grid[-1] + slack)] = -np.inf
    return best


class SlopedStore:
    """A store with linear ratchets, on a uniform grid of each date's feasible inventories."""

    def __init__(self, store, points):
        self.store = store
        corners = [point for table in store.tables.values() for point in table["inventory"]]
        corners = np.unique(np.clip([*corners, *store.limits], *store.limits))
        # A full move's end rises with its start, linearly between corners, so interp inverts it.
        fullest = corners * store.kept + store.rate("injection", corners)
        emptiest = corners * store.kept - store.rate("withdrawal", corners)
        (low, high), grids = store.closing, []
        for _ in store.case["days"]:
            grids.append(np.linspace(low, high, points if low < high else 1))
            low, high = np.interp(low, fullest, corners), np.interp(high, emptiest, corners)
        self.grids = [np.array([store.opening], float), *reversed(grids)]
        self.final = store.closing_price * self.grids[-1]

    def decide(self, k, values, price, discount):
        store, before, after = self.store, self.grids[k], self.grids[k + 1]
        values = values.reshape(len(after), -1) - discount * store.holding * after[:, None]
        idle, best = before * store.kept, -np.inf
        ranges = {
            "injection": (idle, idle + store.rate("injection", before)),
            "withdrawal": (idle - store.rate("withdrawal", before), idle),
        }
        for side, ends in ranges.items():
            share, cost = store.unit_price(side, k)
            unit = discount * (share * price.ravel() + cost)
            found = highest(after, values - np.outer(after, unit), *ends) + np.outer(idle, unit)
            best = np.maximum(best, found)
        return best.reshape(len(before), *price.shape)


def contract_of(case, refine):
    if case["kind"] in ("storage", "cycles"):
        store = Store(case)
        if store.kept == 1 and all(table["kind"] == "step" for table in store.tables.values()):
            return whole_store(store)
        points = INVENTORIES if any(case["sigma"]) else INTRINSIC_INVENTORIES
        return SlopedStore(store, int(points * refine) + 1)
    kinds = dict.fromkeys(("nominated", "month_ahead", "waiting"), swing)
    return (kinds | {"agreement": agreement, "custom": custom})[case["kind"]](case)
