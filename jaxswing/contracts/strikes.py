"""How each stage's index comes about, as the arrays that a compiled program takes.

An index is a known part plus a weighted sum of *legs*, each a price for one delivery. A *reading*
is the sum over some legs as seen on one stage.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxswing.contracts.index import Index
from jaxswing.engine.chain import Itinerary, Runs
from jaxswing.market.timeline import SECOND
from jaxswing.shapes import EitherArray, lengthened, padded_count, padded_dates

# A holder remembers the stage's own index, the next, and the sum of all later ones.
MEMORY_ROWS = 3

# A tree holds the transitions of a whole run at once.
LONGEST_RUN = 256

Indices = Int[np.ndarray, " count"]
Times = Float[np.ndarray, " count"]


class Legs(NamedTuple):
    """The contract's dates, if forwards are observed, and else the open observations."""

    group: Int[EitherArray, " legs"]  # the first stage of the group whose index the leg is in
    weight: Float[EitherArray, " legs"]
    coming: Float[EitherArray, " legs"]  # the share of that weight that is observed after today
    stage: Int[EitherArray, " legs"]  # that of a date
    of_index: Bool[EitherArray, ""]  # whether the prices are the second commodity's


class Readings(NamedTuple):
    stage: Int[EitherArray, " count"]
    first: Int[EitherArray, " count"]  # its legs
    stop: Int[EitherArray, " count"]
    share: Float[EitherArray, " count"]  # that multiplies their sum; 0 for a spare reading


class Carried(NamedTuple):
    """The fixings that a tree has to remember. Row 0 stands for none.

    The last axes have two orders. The first is exact. In the second, which a policy's values
    follow, a fixing waits until the strike before it has been paid.
    """

    fixings: Readings
    taken_up: Int[EitherArray, "rows 2"]  # the stage after which the tree remembers it
    row: Int[EitherArray, "stages 2"]  # the fixing that it remembers
    overlaps: Bool[EitherArray, " stages"]  # whether it pays one strike while the next is fixed
    itinerary: Itinerary  # in the exact order, with a fork for each overlap


class Strikes(NamedTuple):
    """Stages that share a fixing are a group."""

    group: Int[EitherArray, " stages"]  # the first stage of the group
    known: Float[EitherArray, " stages"]  # the part of the index that is known today
    held: Bool[EitherArray, " stages"]  # whether earlier stages have observed some of it
    legs: Legs
    members: Int[EitherArray, " longest"]  # 0, 1, 2 and so on, past the most legs of a reading
    observed: Readings  # those that a later stage needs, by group and then by stage
    # The runs of `observed` that are behind each stage: for its own group, the next, and so on.
    behind: Int[EitherArray, "stages groups 2"]
    ahead: Readings | None  # for each stage, the expectation of what its group has yet to observe
    carried: Carried | None  # None if there is nothing to remember, or too much for a tree

    @property
    def itinerary(self) -> Itinerary | None:
        return self.carried and self.carried.itinerary

    @property
    def forks(self) -> Runs | None:
        return self.itinerary and self.itinerary.forks

    @property
    def memory_rows(self) -> int:
        return min(self.behind.shape[1], MEMORY_ROWS)

    @property
    def form(self) -> tuple[tuple[int, ...], ...]:
        """The shapes that `padded` leaves as they are."""
        fixed = self.legs.group, self.members, self.observed.stage, self.behind[0]
        carried = jax.tree.leaves(self.carried and (self.carried.taken_up, self.itinerary))
        return tuple(map(np.shape, (*fixed, *carried)))

    def padded(self, stages: int) -> "Strikes":
        def longer(values: EitherArray, fill: float | None = None) -> EitherArray:
            return lengthened(values, stages, fill, axis=0)

        ahead, carried = self.ahead and Readings(*(longer(x, 0) for x in self.ahead)), self.carried
        if carried is not None:
            overlaps = longer(carried.overlaps, False)
            carried = carried._replace(row=longer(carried.row), overlaps=overlaps)
        by_stage = {
            name: longer(getattr(self, name)) for name in ("group", "known", "held", "behind")
        }
        return self._replace(ahead=ahead, carried=carried, **by_stage)


def plan_strikes(
    index: Index, times: Times, rows: Indices, remembered: Indices, *, for_tree: bool
) -> Strikes:
    """`times` are the stages', `rows` the stage of each date, and `remembered` are observations."""
    source = np.searchsorted(rows, np.arange(len(times)))
    first, stop = (np.searchsorted(index.fixings, index.fixings, x) for x in ("left", "right"))
    group = np.append(0, rows + 1)[first]
    is_open, is_coming = index.is_open, index.is_coming
    if index.of == "forward" or not is_open.any():
        share, later = (
            np.bincount(index.groups, index.weights * x)[first] for x in (is_open, is_coming)
        )
        legs = group, share / (stop - first), later / np.where(share > 0, share, 1.0), rows
        spans = np.stack([first, stop])[:, index.groups]
        shares = index.weights / np.maximum(share[index.groups], index.weights)
    else:
        legs = (
            group[index.groups[is_open]],
            index.weights[is_open],
            1.0 * is_coming[is_open],
            0 * index.groups[is_open],
        )
        spans, shares = np.cumsum(is_open) + np.array([[-1], [0]]), np.ones(len(is_open))
    stages = np.searchsorted(times, index.times[remembered] + SECOND, "right") - 1
    observed = Readings(stages, spans[0, remembered], spans[1, remembered], shares[remembered])
    behind = _behind(group[index.groups[remembered]], stages, group[source])
    ahead = _ahead(index, times, rows, first, spans, shares)
    longest = max((x.stop - x.first).max(initial=1) for x in (observed, ahead))
    carried = None
    if for_tree and len(remembered):
        carried = _carried(observed, rows[stop - 1][index.groups[remembered]], len(times))
        behind = behind[:, :1]  # a holder gains next to nothing by heeding the next strike
    count, fills = padded_dates(len(legs[0])), (None, 0, 0, None)
    padded = [lengthened(_whole(x), count, fill) for x, fill in zip(legs, fills, strict=True)]
    return Strikes(
        group=group[source].astype(np.int32),
        known=index.known[source],
        held=behind[:, 0, 1] > behind[:, 0, 0],
        legs=Legs._make([*padded, np.array(index.of == "index" and is_open.any())]),
        members=np.arange(
            padded_count(longest, 32 if index.of == "forward" else 1), dtype=np.int32
        ),
        observed=_with_spares(observed, padded_dates(len(stages))),
        behind=behind.astype(np.int32),
        ahead=_with_spares(ahead, len(times)) if ahead.share.any() else None,
        carried=carried,
    )


def _behind(groups: Indices, stages: Indices, own: Indices) -> Int[np.ndarray, "stages groups 2"]:
    """`groups` and `stages` are those of the readings, and `own` is each stage's group."""
    every, count, now = np.unique(own), len(own), np.arange(len(own))[:, None]
    # The furthest group for which anything is observed before each stage.
    reached = np.zeros(count + 1, int)
    np.maximum.at(reached, stages + 1, np.searchsorted(every, groups))
    number = np.searchsorted(every, own)
    width = 1 + max((np.maximum.accumulate(reached)[:-1] - number).max(), 0)
    later = np.append(every, [count] * width)[number[:, None] + np.arange(width)]
    keys = groups * count + stages
    return np.stack([np.searchsorted(keys, later * count + x) for x in (0, now)], axis=2)


def _ahead(
    index: Index,
    times: Times,
    rows: Indices,
    first: Indices,
    spans: Int[np.ndarray, "2 observations"],
    shares: Times,
) -> Readings:
    """A price that is observed today is certain, and a stage with no date needs no strike."""
    coming = np.flatnonzero(index.is_coming)
    found, share = np.zeros((2, len(times)), int), np.zeros(len(times))
    for own in np.split(coming, np.flatnonzero(np.diff(index.groups[coming])) + 1)[: len(coming)]:
        stages = rows[slice(*np.searchsorted(first, index.groups[own[0]] + np.arange(2)))]
        passed = np.searchsorted(index.times[own], times[stages] - SECOND)
        stages, passed = stages[passed < len(own)], passed[passed < len(own)]
        found[0, stages], found[1, stages] = spans[0, own[passed]], spans[1, own[-1]]
        share[stages] = shares[own[0]] * (len(own) - passed) if index.of == "forward" else 1.0
    return Readings(np.arange(len(times)), found[0], found[1], share)


def _carried(fixings: Readings, last: Indices, stages: int) -> Carried:
    """`last` is the last stage that pays each fixing's strike."""
    late = np.maximum(fixings.stage, np.append(-1, last[:-1]))
    taken_up, count = np.stack([fixings.stage, late], axis=1), padded_count(len(last) + 1, 16)
    row = np.stack([np.searchsorted(x, np.arange(stages)) for x in taken_up.T], axis=1)
    return Carried(
        _with_spares(Readings(*(np.insert(x, 0, 0) for x in fixings)), count),
        np.pad(taken_up, [(1, count - len(last) - 1), (0, 0)]).astype(np.int32),
        row.astype(np.int32),
        row[:, 0] > row[:, 1],
        _itinerary(fixings.stage + 1, late + 1, stages),
    )


def _itinerary(fixed: Indices, settled: Indices, stages: int) -> Itinerary:
    """For each fixing, the stage after it, and the first that no longer pays the old strike."""
    firsts, stops = np.append(0, settled), np.append(fixed, stages)
    lengths, is_forked = stops - firsts, settled > fixed
    longest = padded_count(min(lengths.max(), 4 * lengths.mean(), LONGEST_RUN), 2)
    cut = np.concatenate([np.arange(*ends, longest) for ends in zip(firsts, stops, strict=True)])
    number = np.searchsorted(firsts, cut, "right")
    ends = np.minimum(cut + longest, stops[number - 1])
    runs = _runs(cut, ends, padded_count(len(cut), 16), longest)
    renewal = np.where((ends == stops[number - 1]) & (ends < stages), number, 0)
    renewal = np.pad(renewal, (0, len(runs.dates) - len(cut))).astype(np.int32)
    forks, fork = None, np.append(0, np.cumsum(is_forked) * is_forked)[renewal].astype(np.int32)
    if is_forked.any():
        sizes = padded_count(is_forked.sum(), 4), padded_count((settled - fixed).max(), 2)
        forks = _runs(fixed[is_forked], settled[is_forked], *sizes)
    return Itinerary(runs, renewal, forks, fork)


def _runs(firsts: Indices, stops: Indices, count: int, longest: int) -> Runs:
    firsts, stops = (np.pad(x, (0, count - len(x)))[:, None] for x in (firsts, stops))
    dates = firsts + np.arange(longest)
    return Runs(np.minimum(dates, np.maximum(stops - 1, 0)).astype(np.int32), dates < stops)


def _with_spares(readings: Readings, count: int) -> Readings:
    return Readings(*(np.pad(_whole(x), (0, count - len(x))) for x in readings))


def _whole(values: np.ndarray) -> np.ndarray:
    return values.astype(np.int32) if values.dtype.kind == "i" else values
