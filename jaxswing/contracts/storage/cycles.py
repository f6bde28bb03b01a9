"""Cycle limits: the inventories that they call for, and their axes on a store's grid."""

import dataclasses
import math

import numpy as np
from jaxtyping import Float

from jaxswing.contracts.lattice import PerDate
from jaxswing.contracts.storage import inventory
from jaxswing.contracts.storage.inventory import Interval
from jaxswing.contracts.storage.limits import StoreLimits
from jaxswing.contracts.storage.rule import Renewals, StoreRule
from jaxswing.contracts.volumes.bounds import Blocks, Period
from jaxswing.engine.allowance import Allowance, Partial
from jaxswing.errors import InfeasibleError
from jaxswing.shapes import padded_count

BISECTIONS = 60
# The most levels of a cap in the usual injection, unless the steps ask for more.
MOST_SHARES = 96
# In levels, what other amounts add to the misfit; and in injections, an error that is too small to
# be worth more levels.
OTHER_MISFIT, SMALL_ERROR = 0.03, 5e-4
OUT_OF_REACH = 1e200

Needed = Float[np.ndarray, "dates levels"]


def too_little(cap: Period, needed: float) -> InfeasibleError:
    where = f"in {cap.name} " * bool(cap.name)
    return InfeasibleError(
        f"max_injected: {where}it is {cap.high:.10g}, but the inventory limits and the closing "
        f"level need at least {needed:.10g} to be injected"
    )


def floors_for_caps(store: StoreLimits) -> PerDate:
    """The floors, raised so that each period opens with enough to meet its limits on its cap."""
    floor, keep = store.floor.copy(), store.keep.tolist()
    opening: dict[int, list[Period]] = {}
    for cap in store.injections.periods:
        opening.setdefault(cap.first, []).append(cap)
    raised: list[Period] = []

    def least_before(date: int, sets: list[list[Interval]]) -> float:
        """`sets` has the feasible inventories before each date, from the end back to this one."""
        if not sets[-1]:
            raise InfeasibleError(
                f"max_injected: in {raised[-1].name} it is {raised[-1].high:.10g}, and the store "
                "cannot open that period with enough to meet the later inventory limits"
            )
        least, most = sets[-1][0][0], sets[-1][-1][1]
        for cap in opening.get(date, []) if date else []:
            later = sets[store.dates - cap.stop : -1][::-1]
            days = list(zip(keep[date : cap.stop], later, strict=True))
            if _least_injection(least, days) <= cap.high + store.tolerance:
                continue
            if (needed := _least_injection(most, days)) > cap.high + store.tolerance:
                raise too_little(cap, needed)
            enough = most
            for _ in range(BISECTIONS):
                middle = (least + enough) / 2
                is_enough = _least_injection(middle, days) <= cap.high
                least, enough = (least, middle) if is_enough else (middle, enough)
            least = floor[date - 1] = enough
            raised.append(cap)
        return least

    inventory.feasible(store, least_before)
    return floor


def _least_injection(held: float, days: list[tuple[float, list[Interval]]]) -> float:
    """A holder who injects as late as the feasible inventories allow loses the least."""
    total = 0.0
    for keep, feasible in days:
        idle = held * keep
        held = min(max(idle, feasible[0][0]), feasible[-1][1])
        total += max(held - idle, 0.0)
    return total


def cycle_spacing(store: StoreLimits, steps: int, spare: float, like: StoreRule | None) -> float:
    """A whole share of the usual injection, which then needs no interpolation. It is about a unit.

    A cap or a full store that falls between two levels loses a little in every period, in
    proportion to its distance from the nearer. So the share may be up to `spare` times as fine, to
    fit them. To test `like`, it is a coarser one that fits badly.
    """
    rates, unit = store.rates[:, 0][store.rates[:, 0] > 0], store.widest / steps
    usual = float(np.quantile(rates, 0.5, method="higher"))
    fewest = max(round(usual / unit), 1)
    if 2 * usual <= unit or not store.renews:
        return (usual / fewest if 2 * usual > unit else unit) * (1 if like is None else 2)
    most = min(fewest * spare ** (1 / len(store.cycles)), MOST_SHARES)
    shares = np.arange(1, max(int(most), fewest) + 1)
    amounts = [cap.high for cap in store.injections.periods], [np.ptp(store.reach)]
    levels = (np.multiply.outer(shares / usual, x) for x in amounts)
    misfit = np.sum([np.abs(x - np.rint(x)).mean(axis=1) for x in levels], axis=0) + OTHER_MISFIT
    errors = (misfit / shares)[fewest - 1 :]
    best = fewest + int(np.argmax(errors <= 1.5 * errors.min() + SMALL_ERROR))
    if like is None or best == 1:
        return usual / best * (1 if like is None else 2)
    coarser = shares[best // 3 : best // 2 + (best == 3)]
    return usual / coarser[misfit[coarser - 1].argmax()]


def with_cycles(
    rule: StoreRule,
    store: StoreLimits,
    unit: float,
    cell: float,
    finest: int,
    like: StoreRule | None,
) -> tuple[StoreRule, list[float]]:
    """The rule with an axis for the slack of each limit, and the opening's level on each.

    Those levels are a `unit` apart, and the inventories at most a `cell`.

    With a loss, meeting an inventory limit early takes a little more of a cap than meeting it at
    the last moment. The value is steep in that little, so a unit then has `finest` levels.
    """
    cycles, sizes, opening, renewals = [], [], [], []
    can_be_stranded, has_gaps = False, rule.feasible.shape[2] > 1
    for depth, runs in enumerate(store.cycles):
        before, is_last = _needed(rule, runs), np.isin(np.arange(store.dates) + 1, runs.stops)
        following = np.vstack([before[1:], 0 * before[:1]])
        # The floors for the caps leave out the gaps that ratchets make in the feasible inventories.
        can_be_stranded |= has_gaps and bool(np.any(_spare(runs, before)[1:] < -store.tolerance))
        _require_enough(
            store, runs, _needed(rule, runs, strict=True) if can_be_stranded else before
        )
        other = None if like is None else like.cycles[depth]
        is_needed = bool(before.any() or (other and other.is_needed))
        ends = (
            finest
            if is_needed and rule.loss.any() and len(store.cycles) == 1 and not can_be_stranded
            else 1
        )
        partial = (
            Partial(ends * max(round(cell / unit), 1), ends) if other is None else other.partial
        )
        spacing = unit / partial.ends
        opening.append(max(runs.high[0] - before[0, rule.wanted[0, 0]], 0.0) / spacing)
        levels = math.ceil(max(opening[-1], *runs.high[1:] / spacing, 0) - 1e-9) + 1
        sizes.append(max(padded_count(levels, 4, 4), like.shape[1 + depth] if like else 0))
        after = np.where(is_last[:, None], 0.0, following)
        cycles.append(Allowance(before, after, np.full(store.dates, spacing), is_needed, partial))
        is_last[-1] = False
        renewals.append((is_last, np.roll(runs.high[runs.by_date], -1), following))
    due, cap, needed = (np.stack(x, axis=1) for x in zip(*renewals, strict=True))
    return dataclasses.replace(
        rule,
        cycles=tuple(cycles),
        renewals=Renewals(due, cap, needed) if due.any() else None,
        can_be_stranded=can_be_stranded,
        shape=(*rule.shape, *sizes),
    ), opening


def _needed(rule: StoreRule, runs: Blocks, *, strict: bool = False) -> Needed:
    """The least that each level must inject from each date to the end of its run.

    If `strict`, a run may not end on a level from which the next would pass its cap.
    """
    dates, needed = len(rule.live), np.zeros(rule.before.shape)
    terms = rule.before, rule.after, rule.feasible, *rule.range_terms
    changes = [np.diff(x, axis=0).reshape(dates - 1, x[0].size).any(axis=1) for x in terms]
    repeats, caps = (
        np.append(~np.any(changes, axis=0), False),
        dict(zip(runs.stops.tolist(), runs.high[1:], strict=False)),
    )
    later = np.zeros(rule.shape[0])
    for date in reversed(range(dates)):
        later, was = later if date + 1 == dates else needed[date + 1], later
        if date + 1 in caps:
            later = OUT_OF_REACH * strict * (later > caps[date + 1] + rule.tolerance[0])
        if repeats[date] and np.array_equal(later, was):
            needed[date] = needed[date + 1]
            continue
        day = rule.on(date)
        ends = day.ends(day.before)
        there, (levels, weights), barred = day.candidates(ends)
        totals = (there - ends.start).clip(0) + (later[levels] * weights).sum(axis=0)
        least, (low, high) = np.where(barred > 0, np.inf, totals).min(axis=0), day.wanted
        needed[date, low : high + 1] = np.where(least > day.slack, least, 0.0)[low : high + 1]
    return needed


def _spare(runs: Blocks, needed: Needed) -> Float[np.ndarray, " runs"]:
    """What each run's cap leaves over from the level that needs most."""
    return runs.high - needed[runs.firsts].max(axis=1)


def _require_enough(store: StoreLimits, runs: Blocks, needed: Needed) -> None:
    if _spare(runs, needed)[0] >= -store.tolerance:
        return
    firsts = [cap for cap in store.injections.periods if cap[:2] == (0, runs.stops[0])]
    if firsts and needed[0].max() < math.sqrt(OUT_OF_REACH):
        raise too_little(min(firsts, key=lambda cap: cap.high), needed[0].max())
    raise InfeasibleError("max_injected: no plan keeps both these caps and the inventory limits")
