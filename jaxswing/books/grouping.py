"""Which jobs share a compiled program, and which share a tree."""

import collections
import itertools
import math
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxswing.books.jobs import Job
from jaxswing.methods.base import room_for_numbers
from jaxswing.pricing.cost import transition
from jaxswing.pricing.padding import Size, padded_model
from jaxswing.pricing.problem import Problem, held_values

MAX_PROGRAMS = 8
# One compilation takes about as long as sweeping this many (date, node, level) cells.
COMPILE_CELLS = 1e8
# Jobs in one call, on each device: one after another on a CPU, and at once on an accelerator.
BATCH, WIDEST = 16, 256
# A tree and its payoffs hold about this many numbers for each date and node.
TREE_COPIES = 10


class Group(NamedTuple):
    """The jobs of one compiled program, in batches. Jobs that share a tree are adjacent."""

    size: Size
    batches: list[list[Job]]
    slots: int  # the room in a batch


def group(
    jobs: list[Job], devices: int, *, at_once: bool = False, gradient: bool = False
) -> list[Group]:
    """Merge similar shapes while that saves time, or while there are too many programs.

    `at_once` makes batches whose jobs fit in memory together.
    """
    kinds: dict[tuple, dict[Size, list[Job]]] = collections.defaultdict(dict)
    for job in jobs:
        kinds[_kind(job)].setdefault(job.size, []).append(job)
    while merges := [
        (_waste(shapes, *pair), index, pair)
        for index, shapes in enumerate(kinds.values())
        for pair in itertools.combinations(shapes, 2)
    ]:
        waste, index, pair = min(merges)
        if waste > COMPILE_CELLS and sum(map(len, kinds.values())) <= MAX_PROGRAMS:
            break
        shapes = list(kinds.values())[index]
        merged = shapes.pop(pair[0]) + shapes.pop(pair[1])
        shapes.setdefault(_cover(*pair), []).extend(merged)
    groups = []
    for size, members in (item for shapes in kinds.values() for item in shapes.items()):
        share = -(-len(members) // devices)
        slots = _width(members[0].problem.padded(size), share, gradient) if at_once else BATCH
        groups.append(Group(size, _batches(members, min(slots, share), at_once), slots))
    return groups


def _width(problem: Problem, jobs: int, gradient: bool) -> int:
    """A power of two, so that books of about one length share a program."""
    method, dates = problem.method, len(problem.cash.times)
    tree = dates * (TREE_COPIES * method.nodes + transition(method)[1])
    inputs = sum(np.size(leaf) for leaf in jax.tree.leaves(problem[1:4]))
    # A batched condition works out both of its branches.
    numbers = 2 * held_values(problem, gradient) + tree + inputs
    fits = int(np.clip(room_for_numbers() / numbers, 1, WIDEST))
    return min(1 << (jobs - 1).bit_length(), 1 << fits.bit_length() - 1)


def _kind(job: Job) -> tuple:
    """Jobs of different kinds cannot share a program, however they are padded."""
    model, _, prices, _, method = job.problem
    model = padded_model(model) if method.takes_spare_dates else model
    arrays, rest = eqx.partition((model, method, prices.rate), eqx.is_array)
    shapes = tuple(leaf.shape for leaf in jax.tree.leaves(arrays))
    # A tree made from samples would change with spare dates.
    dates = None if method.takes_spare_dates else job.size.dates
    structure = jax.tree.structure(arrays), tuple(jax.tree.leaves(rest))
    return structure, shapes, dates, job.problem.form


def _cover(one: Size, other: Size) -> Size:
    levels = tuple(map(max, one.levels, other.levels))
    return Size(max(one.dates, other.dates), levels, *map(max, one[2:], other[2:]))


def _waste(shapes: dict[Size, list[Job]], one: Size, other: Size) -> float:
    def cells(size: Size) -> float:
        passes = size.max_up.bit_length() + size.max_down.bit_length()
        return size.dates * math.prod(size.levels) * (1 + passes) / 2

    both, nodes = cells(_cover(one, other)), shapes[one][0].problem.method.nodes
    return nodes * sum((both - cells(size)) * len(shapes[size]) for size in (one, other))


def _batches(jobs: list[Job], most: int, at_once: bool) -> list[list[Job]]:
    # A method's arrays can be a whole tree, so a batch holds only one set of them.
    methods: dict[tuple, dict[tuple, list[Job]]] = collections.defaultdict(dict)
    for job in jobs:
        arrays = tuple(
            id(leaf) for leaf in jax.tree.leaves(job.problem.method) if eqx.is_array(leaf)
        )
        # Fixings on different dates would make a batch cross one, and fork, after every run.
        runs = jax.tree.leaves(job.itinerary) if at_once else []
        methods[arrays, *(x.tobytes() for x in runs)].setdefault(job.tree, []).append(job)
    runs = [list(itertools.chain(*trees.values())) for trees in methods.values()]
    batches = [run[i : i + most] for run in runs for i in range(0, len(run), most)]
    # Devices work in step, so batches of one length should go together.
    return sorted(batches, key=len, reverse=True)
