"""The inventory grid of a store with ratchets, fuel, losses or a cap on injection."""

import math

import numpy as np
from jaxtyping import Float

from jaxswing.contracts.grids.bands import with_bands
from jaxswing.contracts.grids.rule import distinct
from jaxswing.contracts.lattice import Layout, require_few_states, single_sweep
from jaxswing.contracts.storage import inventory
from jaxswing.contracts.storage.cycles import cycle_spacing, with_cycles
from jaxswing.contracts.storage.inventory import Interval
from jaxswing.contracts.storage.kinks import kinks, ratchet_steps
from jaxswing.contracts.storage.limits import StoreLimits
from jaxswing.contracts.storage.rule import StoreRule
from jaxswing.contracts.volumes.bounds import Range
from jaxswing.contracts.volumes.terms import VolumeTerms
from jaxswing.contracts.volumes.units import MAX_STEPS, are_multiples, common_steps
from jaxswing.errors import TooLargeError
from jaxswing.shapes import padded_count, padded_dates

# The moves tried at one node, over all dates: the most for an exact grid, and what any other aims
# at. The second of each is for a store with a cap on injection.
EXACT_MOVES, GRID_MOVES = (2e7, 4e7), (4e5, 2e7)
GRID_STEPS = 2, 64
# The most levels of a cap in one unit, and the moves that the fewest steps may then try.
FINE_CAP_LEVELS, FINE_CAP_MOVES = 4, 2e8
# The most steps with caps that renew, and the moves that the caps' finer levels may then take.
RENEWED_STEPS, RENEWED_MOVES = 8, 1e8
# The points of all dates together: the most by default, and at all.
USUAL_POINTS, MAX_POINTS = 12_000_000, 40_000_000
# The most kinks for each point that the unit asks for, without and with a cap on injection.
KINKS_PER_POINT = 24, 4
# The least other points for each kink, by default, so that a grid with fewer can tell its error.
POINTS_PER_KINK = 0.25
# The value jumps at a step of a ratchet, so a grid has a point this share of the span beside it.
BESIDE_STEP = 2e-5

Grid = Float[np.ndarray, " levels"]
Grids = Float[np.ndarray, "dates+1 levels"]
Feasible = Float[np.ndarray, "dates+1 2 intervals"]


class StoreTerms(StoreLimits, VolumeTerms):
    """A store on a grid on which every move is tried."""

    def layout(self) -> Layout:
        return store_layout(self)

    def other_layouts(self, layout: Layout) -> list[list[Layout]]:
        return [] if layout.exact else [[store_layout(self, layout)]]

    @property
    def caution(self) -> float:
        # A loss smooths the value on every date, so a coarser grid shows less of the error.
        return 4.0 if (self.keep < 1).any() else super().caution

    def opening_state(self) -> Float[np.ndarray, " parts"]:
        return np.array([self.opening, *(runs.high[0] for runs in self.cycles)])

    def entry_range(self) -> Range:
        return self.reach[:, :-1]

    def feasible_range(self) -> Range:
        return np.array([(parts[0][0], parts[-1][1]) for parts in inventory.feasible(self)[:-1]]).T

    def nearest_feasible(self, date: int, position: float) -> tuple[float, float]:
        parts = inventory.feasible(self)[date]
        return min(parts, key=lambda part: max(part[0] - position, position - part[1]))


def store_layout(store: StoreLimits, finer: Layout | None = None) -> Layout:
    """With the layout of these terms as `finer`, one of twice its unit, that shares its program."""
    slack, dates, capped = store.tolerance, store.dates, bool(store.cycles)
    sets = inventory.feasible(store)
    origin, top = min(parts[0][0] for parts in sets), max(parts[-1][1] for parts in sets)
    widest = store.widest or max(abs(store.opening), 1.0)
    steps, exact = _choose_steps(store, widest, capped)
    unit, room = widest / steps, USUAL_POINTS // dates
    if store.volume_steps is None and (top - origin) / unit > room:
        unit, steps, exact = (top - origin) / room, 1, False
    if (count := (top - origin) / unit) * dates > MAX_POINTS:
        raise TooLargeError(
            f"volume_steps: {count:,.0f} inventory levels on {dates:,} dates are more than the "
            f"limit of {MAX_POINTS:,} in all; leave volume_steps out"
        )
    inner = unit * np.arange(math.ceil(origin / unit), top / unit)
    if not exact:
        at, side = ratchet_steps(store)
        inner = kinks(store, origin, top, int(min(KINKS_PER_POINT[capped] * count + 16, room / 2)))
        while store.volume_steps is None and steps < GRID_STEPS[1] and _is_crowded(inner, unit):
            steps, unit = steps + 1, unit * steps / (steps + 1)
        if finer is not None and _is_crowded(inner, unit):
            inner = inner[::2]  # a wider unit alone would hardly change the grid
        inner = np.concatenate([inner, at, at + side * BESIDE_STEP * (top - origin)])
    like = None if finer is None else finer.lattice.rule
    assert like is None or isinstance(like, StoreRule)
    unit *= 1 if like is None else 2
    feasible = _intervals(sets) - origin
    points = _with_edges(_common_grid(sets, inner, unit, slack) - origin, feasible, slack)
    if capped and (has_loss := (store.keep < 1).any()):
        points = _with_enough(points, feasible, store, origin)
    rule = StoreRule(
        live=np.ones(dates, bool),
        before=points[:-1],
        after=points[1:],
        feasible=feasible[1:],
        knots=store.knots - origin,
        rates=store.rates,
        loss=1 - store.keep,
        origin=np.full(dates, origin),
        tolerance=np.full(dates, slack),
        shape=points.shape[1:],
    )
    rule = with_bands(rule, feasible[:-1], like, exact=exact, per_octave=8 if capped else 4)
    opening = [float(rule.wanted[0, 0])]
    if capped:
        moves = _moves(store, widest)
        finest = int(np.clip(FINE_CAP_MOVES // moves[GRID_STEPS[0] - 1], 1, FINE_CAP_LEVELS))
        spare = (
            RENEWED_MOVES
            / moves[min(steps, MAX_STEPS) - 1]
            / (finest if store.floor.any() and has_loss else 1)
        )
        spacing = unit if exact else cycle_spacing(store, steps, spare, like)
        rule, levels = with_cycles(
            rule, store, spacing, unit if store.renews else spacing, finest, like
        )
        opening += levels
    require_few_states(rule.shape)
    return Layout(single_sweep(rule, opening, np.zeros(dates)), unit, exact, steps)


def _choose_steps(store: StoreLimits, widest: float, capped: bool) -> tuple[int, bool]:
    """The steps in the widest rate, and whether they make the grid exact."""
    sloped = (np.diff(store.knots) > 0) & (np.diff(store.rates) != 0)
    limits = (
        store.floor[(store.floor > 0) | (store.floor >= store.reach[0, 1:])],
        store.ceiling[store.ceiling <= store.reach[1, 1:]],
    )
    own = [store.opening, *(cap.high for cap in store.injections.periods)]
    amounts = np.concatenate([store.rates.ravel(), store.knots.ravel(), *limits, own])
    can_be_exact = not sloped.any() and bool(np.all(store.keep == 1))
    if store.volume_steps is not None:
        fits = are_multiples(amounts, widest / store.volume_steps, 1e-10 * widest)
        return store.volume_steps, can_be_exact and fits

    moves = _moves(store, widest)
    most, aim = (int(np.sum(moves <= x[capped])) for x in (EXACT_MOVES, GRID_MOVES))
    if can_be_exact and (steps := common_steps(amounts, widest, max(most, 1))) is not None:
        return steps, True
    # Caps that renew gain more from their own levels than from those of the inventory.
    aim = min(aim // 2, RENEWED_STEPS) if store.renews else aim
    return int(np.clip(aim, *GRID_STEPS)), False


def _moves(store: StoreLimits, widest: float) -> Float[np.ndarray, " steps"]:
    """The moves tried at one node over all dates, with 1, 2, 3 steps and so on."""
    counts = np.arange(1.0, MAX_STEPS + 1) / widest
    # These change on few days of a live deal, so that its program is seldom compiled again.
    dates, window = padded_dates(store.dates), (store.high - store.low).max()
    span = min(max(store.ceiling.max(), store.opening) - store.floor.min(), dates * window)
    if store.cut is not None:
        span = min(span, window)  # a rate is cut to about the span of the inventories
    moves = dates * (counts * span + 1) * (counts * min(window, span) + 3)
    return math.prod((counts * runs.high.max() + 1 for runs in store.cycles), start=moves)


def _is_crowded(found: Grid, unit: float) -> bool:
    """Whether a unit this wide would add few points between these kinks."""
    added = np.ceil(np.diff(found) / unit - 1e-6).clip(1) - 1
    return bool(added.sum() < POINTS_PER_KINK * len(added))


def _common_grid(sets: list[list[Interval]], inner: Grid, unit: float, slack: float) -> Grid:
    """One grid for all dates, so that a level stays near its inventory and a move is a band.

    It holds the `inner` points, and evenly spaced ones where those are over a unit apart.
    """
    low, high = min(parts[0][0] for parts in sets), max(parts[-1][1] for parts in sets)
    inner = inner[(inner > low + 2 * slack) & (inner < high - 2 * slack)]
    points = distinct(np.append(inner, [low, high]), slack)
    levels = np.append(0, np.cumsum(np.ceil(np.diff(points) / unit - 1e-6).clip(1)))
    points = np.interp(np.arange(levels[-1] + 1), levels, points)
    # Each edge of a gap takes the nearest point inside it, so a gap needs two.
    gaps = np.reshape([x for parts in sets for x in np.ravel(parts)[1:-1]], (-1, 2))
    first, stop = (np.searchsorted(points, x) for x in (gaps[:, 0] - slack, gaps[:, 1] + slack))
    return distinct(np.append(points, gaps[stop - first < 2]), slack)


def _intervals(sets: list[list[Interval]]) -> Feasible:
    count = padded_count(max(map(len, sets)), 1)
    return np.array([parts + parts[-1:] * (count - len(parts)) for parts in sets]).swapaxes(1, 2)


def _with_edges(common: Grid, feasible: Feasible, slack: float) -> Grids:
    """Each date's grid: the point just outside each edge of the feasible set moves to it."""
    points, dates = np.tile(common, (len(feasible), 1)), np.arange(len(feasible))[:, None]
    low, high = feasible[:, 0], feasible[:, 1]
    is_point = high - low <= 2 * slack
    high[is_point] = low[is_point]
    below = np.searchsorted(common, low + 2 * slack, "right") - 1
    points[dates, np.where(is_point, below, np.searchsorted(common, high - 2 * slack))] = high
    points[dates, below] = low
    return points


def _with_enough(points: Grids, feasible: Feasible, store: StoreLimits, origin: float) -> Grids:
    """Each date's grid, with the least inventory that meets the later limits with no injection.

    The need for the cap bends there, and a loss moves that point from date to date. The nearest
    point moves to it, unless that holds an edge or a step of a ratchet.
    """
    kept = np.append(1.0, np.cumprod(store.keep)).clip(1e-100)
    by_run = np.split(np.append(-np.inf, store.floor) / kept, store.cycles[0].stops[:-1] + 1)
    enough = kept * np.concatenate([np.maximum.accumulate(x[::-1])[::-1] for x in by_run])
    enough = np.clip(enough - origin, feasible[:, 0, 0], feasible[:, 1, -1])
    nearest = np.arange(len(points)), np.abs(points - enough[:, None]).argmin(axis=1)
    steps = np.tile(ratchet_steps(store)[0] - origin, (len(points), 1))
    held = np.hstack([feasible.reshape(len(points), -1), steps])
    margin = 2 * (store.tolerance + BESIDE_STEP * points.max())
    is_held = (np.abs(held - points[nearest][:, None]) <= margin).any(axis=1)
    points[nearest] = np.where(is_held, points[nearest], enough)
    return points
