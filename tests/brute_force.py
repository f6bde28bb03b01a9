"""Every move on every path of a small contract, from the definitions. No code is shared."""

import functools
from fractions import Fraction

import numpy as np

IMPOSSIBLE = -np.inf


def table_rate(table, inventory):
    """`table` is a number, or (inventories, rates, kind)."""
    if not isinstance(table, tuple):
        return table
    levels, rates, kind = table
    if kind == "linear":
        return float(np.interp(inventory, levels, rates))
    ends = [*levels[1:], np.inf]
    inside = zip(levels, ends, rates, strict=True)
    return max(float(rate) for low, high, rate in inside if low - 1e-9 <= inventory <= high + 1e-9)


def _mean(transitions, date, node, later):
    if date == len(transitions):
        return later(None)
    return sum(chance * later(after) for after, chance in enumerate(transitions[date][node]))


def _in_periods(periods, date, sums, volume):
    """Each period's volume after this one, or None if that breaks a bound. A closed one has 0."""
    found = []
    for (first, last, low, high), so_far in zip(periods, sums, strict=True):
        so_far += volume * (first <= date <= last)
        if date == last and not low - 1e-9 <= so_far <= high + 1e-9:
            return None
        found.append(round(so_far, 10) * (date < last))
    return tuple(found)


def table_search(spots, transitions, terms):
    """Tries every action. The tables go by date, state and action."""

    @functools.cache
    def value(date, node, state):
        if date == len(spots):
            return terms["final"][state]
        best = IMPOSSIBLE
        for action, after in enumerate(terms["next_state"][date][state]):
            if after >= 0:
                volume, fuel, cash = (
                    terms[x][date][state][action] for x in ("volume", "fuel", "cash")
                )
                later = _mean(
                    transitions, date, node, functools.partial(value, date + 1, state=after)
                )
                best = max(
                    best, volume * spots[date][node] - fuel * terms["strike"][date] + cash + later
                )
        return best

    return value(0, 0, terms["initial"])


def waiting_search(spots, transitions, terms, parts=1):
    """Tries every multiple of 1 / `parts` above each date's minimum."""
    periods, (least, most) = terms.get("periods", []), terms["total"]
    fines, sign = terms.get("penalty", (None, None)), {"buy": 1, "sell": -1}[terms["side"]]

    @functools.cache
    def value(date, node, taken, sums, wait):
        if date == len(spots):
            misses = zip(fines, (least - taken, taken - most), strict=True)
            return -sum(
                miss * (np.inf if fine is None else fine) for fine, miss in misses if miss > 1e-9
            )
        (low, high), best = (x[date] for x in terms["per_date"]), IMPOSSIBLE
        for more in range(1 if wait else round((high - low) * parts) + 1):
            volume, left = low + more / parts, terms["waiting"] if more else max(wait - 1, 0)
            if (after := _in_periods(periods, date, sums, volume)) is not None:
                state = {"taken": round(taken + volume, 10), "sums": after, "wait": left}
                later = _mean(transitions, date, node, functools.partial(value, date + 1, **state))
                best = max(best, sign * volume * (spots[date][node] - terms["strike"]) + later)
        return best

    return value(0, 0, 0, (0,) * len(periods), 0)


def store_search(spots, transitions, terms, parts=2):
    """Tries every multiple of 1 / `parts`, and both full rates. Tables are lists by date."""
    dates, caps = len(spots), terms.get("max_injected", [])
    caps = caps if isinstance(caps, list) else [(0, dates - 1, caps)]
    caps = [(first, last, 0, cap) for first, last, cap in caps]

    @functools.cache
    def on(name, date):
        return float(np.broadcast_to(terms.get(name, 0.0), dates)[date])

    @functools.cache
    def value(date, node, held, injected):
        if date == dates:
            low, high = terms["closing"]
            inside = low - 1e-9 <= held <= high + 1e-9
            return terms.get("closing_price", 0.0) * held if inside else IMPOSSIBLE
        start, spot, best = held * (1 - on("loss", date)), spots[date][node], IMPOSSIBLE
        up, down = (table_rate(terms[name][date], held) for name in ("injection", "withdrawal"))
        lowest, highest = (int(on(name, date) * parts) for name in ("minimum", "capacity"))
        marks = [n / parts for n in range(lowest, highest + 1)]
        for after in {start, start + up, start - down, *marks}:
            move = after - start
            total = _in_periods(caps, date, injected, max(move, 0))
            if (
                -down - 1e-9 <= move <= up + 1e-9
                and on("minimum", date) - 1e-9 <= after <= on("capacity", date) + 1e-9
                and total is not None
            ):
                if move > 0:
                    cash = -move * (
                        spot * (1 + on("injection_fuel", date)) + on("injection_cost", date)
                    )
                else:
                    cash = -move * (
                        spot * (1 - on("withdrawal_fuel", date)) - on("withdrawal_cost", date)
                    )
                later = functools.partial(value, date + 1, held=round(after, 10), injected=total)
                cash += _mean(transitions, date, node, later) - on("holding_cost", date) * after
                best = max(best, cash)
        return best

    return value(0, 0, terms["opening"], (0,) * len(caps))


def agreement_search(spots, transitions, terms, parts=1):
    """Tries every multiple of 1 / `parts`, of volumes and of draws. Annual terms are by year."""
    strikes, ends = terms["strike"], list(terms["year_ends"])

    def upto(most):
        return [Fraction(n, parts) for n in range(int(most * parts) + 1)]

    periods, expiry = terms.get("periods", []), terms.get("make_up_expiry")

    def banked(shortfalls, drawn, added):
        """What is left of each year's shortfall, from the oldest."""
        if expiry is None:
            return (sum(shortfalls) - drawn + added,)
        left = []
        for amount in shortfalls:
            left.append(amount - min(amount, drawn))
            drawn -= min(amount, drawn)
        return (*left, added)[-expiry:]

    @functools.cache
    def value(date, node, sums, taken, make_up, carried):
        if date == len(spots):
            return 0.0
        year, best = int(np.searchsorted(ends, date)), IMPOSSIBLE
        (low, high), bill, most = (
            (x[date] for x in terms["per_date"]),
            *(x[year] for x in terms["annual"]),
        )
        base, limit = (x[year] for x in terms["carry_forward"])
        first = ends[year - 1] + 1 if year else 0
        price = terms["take_or_pay"][year] * np.mean(strikes[first : ends[year] + 1])
        for volume in (low + more for more in upto(high - low)):
            total, outcomes = taken + volume, []
            if total > most or (after := _in_periods(periods, date, sums, volume)) is None:
                continue
            if date < ends[year]:
                outcomes.append((0.0, total, make_up, carried))
            for c in upto(min(carried, limit, max(bill - total, 0))) if date == ends[year] else ():
                for m in upto(min(sum(make_up), terms["make_up"][year], max(total - bill, 0))):
                    s = max(bill - c - total, 0)
                    earned = max(total - max(bill + m, base), 0)
                    outcomes.append(
                        (price * (m - s), 0, banked(make_up, m, s), carried - c + earned)
                    )
            for cash, *state in outcomes:
                later = _mean(
                    transitions,
                    date,
                    node,
                    lambda n, state=(after, *state): value(date + 1, n, *state),
                )
                best = max(best, volume * (spots[date][node] - strikes[date]) + cash + later)
        return best

    make_up, carried = terms.get("banks", (0, 0))
    return value(0, 0, (0,) * len(periods), 0, tuple(np.ravel(make_up).tolist()), carried)


def timed_swing(
    times, nominations, fixings, spread, total, forward, sigma, alpha, share=None, size=81
):
    """A swing of 0 or 1 a date on one factor and no interest, on a fine uniform grid.

    Values have an axis for the factor now, for the factor at each fixing, and for the volume.
    With `share`, a shortfall pays that share of the last strike.
    """
    groups = sorted(set(fixings))
    moments = sorted({*nominations, *groups})

    def variance(span):
        return -np.expm1(-2 * alpha * span) / (2 * alpha)

    def grid(time):
        return np.linspace(-5, 5, size) * np.sqrt(variance(time))

    def price(time, date, axis):
        weight = sigma * np.exp(-alpha * (times[date] - time))
        found = forward[date] * np.exp(weight * grid(time) - weight**2 * variance(time) / 2)
        return found.reshape([-1 if k == axis else 1 for k in range(len(groups) + 2)])

    def strike(date):
        time = min(fixings[date], nominations[date])
        axis = 1 + groups.index(fixings[date]) if time < nominations[date] else 0
        same = np.flatnonzero(np.equal(fixings, fixings[date]))
        return sum(price(time, other, axis) for other in same) / len(same) + spread

    volumes = np.arange(len(times) + 1.0).reshape((1,) * (len(groups) + 1) + (-1,))
    penalty = 1e6 if share is None else share * strike(len(times) - 1)
    values = -penalty * np.maximum(total[0] - volumes, 0) - 1e6 * np.maximum(volumes - total[1], 0)
    for earlier, time in reversed(list(zip([0.0, *moments], moments, strict=False))):
        values = np.broadcast_to(values, (size, *values.shape[1:]))
        if time in groups and values.shape[axis := 1 + groups.index(time)] > 1:
            values = np.expand_dims(np.moveaxis(np.diagonal(values, 0, 0, axis), -1, 0), axis)
        for date in np.flatnonzero(np.equal(nominations, time))[::-1]:
            values = np.maximum(
                values[..., :-1], values[..., 1:] + price(time, date, 0) - strike(date)
            )
        gaps = grid(time)[None] - np.exp(-alpha * (time - earlier)) * grid(earlier)[:, None]
        rows = np.exp(-(gaps**2) / (2 * variance(time - earlier)))
        values = np.tensordot(rows / rows.sum(axis=1, keepdims=True), values, 1)
    return values.flat[0]
