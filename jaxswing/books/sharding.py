"""Batches of jobs, sharded over devices."""

import itertools
from collections.abc import Callable, Sequence
from contextlib import closing

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Int, PyTree

from jaxswing.books.grouping import BATCH, group
from jaxswing.books.jobs import Job
from jaxswing.contracts.cash import Cash
from jaxswing.contracts.lattice import Lattice
from jaxswing.market.market import Prices
from jaxswing.pricing.padding import Size
from jaxswing.progress import track
from jaxswing.threads import cores, in_threads

AXIS = "deals"

# Given a model, its dates and a method, a function of (cash, prices, lattice).
Verb = Callable[..., Callable[..., PyTree]]
Index = Int[Array, ""]


def run(
    verb: Verb,
    jobs: list[Job],
    devices: Sequence[jax.Device],
    progress: bool | None,
    *,
    gradient: bool = False,
) -> list[tuple[Job, PyTree]]:
    """Each job with its result, on the host. Every process of a cluster gets them all."""
    mesh = Mesh(np.array(devices), (AXIS,))
    # A single CPU device leaves cores idle on small arrays, so several calls run at once.
    at_once = is_accelerator(devices[0])
    threads = cores() if len(devices) == 1 and not at_once else 1
    firsts, others, count = [], [], len(devices)
    for size, batches, slots in group(jobs, count * threads, at_once=at_once, gradient=gradient):
        calls = [(size, slots, batches[i : i + count]) for i in range(0, len(batches), count)]
        firsts.append(calls[0])
        others += calls[1:]
    results = []
    # The first call of each program goes ahead, so that no two threads compile the same one.
    for label, calls in (("compiling", firsts), ("pricing", others)):
        work = in_threads(lambda call: _call(verb, mesh, at_once, *call), calls, threads)
        with closing(work) as done:
            for _ in track(calls, label, show=progress):
                results += next(done)
    return results


def one_by_one(
    work: Callable[[Job], PyTree],
    jobs: list[Job],
    devices: Sequence[jax.Device],
    progress: bool | None,
) -> dict[int, PyTree]:
    """`work` on each job by least squares, by deal. One fills a device, so there are no batches.

    They take turns on this process's devices, and each process of a cluster does them all.
    """
    sampled = [job for job in jobs if job.problem.is_sampled]
    if not sampled:
        return {}
    own = [x for x in devices if x.process_index == jax.process_index()] or jax.local_devices()

    def placed(turn: int) -> PyTree:
        with jax.default_device(own[turn % len(own)]):
            return work(sampled[turn])

    with closing(in_threads(placed, range(len(sampled)), len(own))) as done:
        return {job.deal: next(done) for job in track(sampled, "pricing", show=progress)}


def is_accelerator(device: jax.Device) -> bool:
    """One sweep leaves most of an accelerator idle. On a CPU, a batch would only miss the cache."""
    return device.platform != "cpu"


def _call(
    verb: Verb, mesh: Mesh, at_once: bool, size: Size, slots: int, batches: list[list[Job]]
) -> list[tuple[Job, PyTree]]:
    def stack(items: list[PyTree], length: int) -> PyTree:
        spare = length - len(items)
        return jax.tree.map(lambda *leaves: np.stack(leaves + leaves[:1] * spare), *items)

    def shard(batch: list[Job]) -> PyTree:
        problems = [job.problem.padded(size) for job in batch]
        jobs = [(eqx.filter(problem.model, eqx.is_array), problem[1:4]) for problem in problems]
        return eqx.filter(problems[0].method, eqx.is_array), stack(jobs, slots)

    # Tree i of a device serves its slots from edges[i] up to edges[i + 1].
    edges, trees = np.zeros((mesh.size, slots + 1), np.int32), np.zeros(mesh.size, np.int32)
    for device, batch in enumerate(batches):
        lengths = [len(list(same)) for _, same in itertools.groupby(batch, lambda job: job.tree)]
        edges[device, 1 : len(lengths) + 1], trees[device] = np.cumsum(lengths), len(lengths)
    stacked = stack([shard(batch) for batch in batches], mesh.size)
    sharding = NamedSharding(mesh, PartitionSpec(AXIS))
    inputs = jax.tree.map(
        lambda x: jax.make_array_from_callback(x.shape, sharding, x.__getitem__),
        (stacked, edges, trees),
    )
    first = batches[0][0].problem
    static = eqx.filter((first.model, first.method.as_data()), eqx.is_array, inverse=True)
    shared = _shared(*stacked[1]) if at_once else None
    results = jax.tree.map(np.asarray, _program(verb, mesh, static, shared, inputs))
    return [
        (job, _at(results, (device, slot)))
        for device, batch in enumerate(batches)
        for slot, job in enumerate(batch)
    ]


def _shared(models: PyTree, jobs: tuple[Cash, Prices, Lattice]) -> tuple[bool, ...]:
    """For each array, whether a batch can read it from its first slot alone.

    Then one tree serves all, or the induction's conditions still skip what no job needs. Arrays
    count in whole sets, so that there are few programs.
    """
    cash, _, lattice = jobs
    flags = [x for x in jax.tree.leaves(lattice) if x.dtype == bool]
    parts = (models, cash.times, cash.nomination), flags, cash.fixing and cash.fixing.itinerary
    alike = [x for x in map(jax.tree.leaves, parts) if all((y == y[:, :1]).all() for y in x)]
    chosen = set(map(id, itertools.chain(*alike)))
    return tuple(id(x) in chosen for x in jax.tree.leaves((models, jobs)))


@eqx.filter_jit
def _program(
    verb: Verb, mesh: Mesh, static: PyTree, shared: tuple[bool, ...] | None, inputs: PyTree
) -> PyTree:
    """With `shared`, a device works on all its jobs at once, and else on one after another."""

    def on_device(shard: PyTree) -> PyTree:
        (method, (models, jobs)), edges, trees = _at(shard, 0)
        method = eqx.combine(method, static[1])

        def on_slot(model: PyTree, job: PyTree) -> PyTree:
            return verb(eqx.combine(model, static[0]), job[0].decided, method)(*job)

        def on_tree(index: Index) -> PyTree:
            first, stop = edges[index], edges[index + 1]
            model = eqx.combine(_at(models, first), static[0])
            evaluate = verb(model, jobs[0].decided[first], method)

            def on_job(slot: Index) -> PyTree:
                return jax.tree.map(
                    lambda x: jnp.zeros((BATCH, *x.shape), x.dtype).at[slot].set(x),
                    evaluate(*_at(jobs, slot)),
                )

            return _sum_over(first, stop, on_job)

        if shared is None:
            return jax.lax.all_gather(_sum_over(jnp.zeros_like(trees), trees, on_tree), AXIS)
        return jax.lax.all_gather(_batched(on_slot, (models, jobs), shared), AXIS)

    return jax.shard_map(
        on_device,
        mesh=mesh,
        in_specs=PartitionSpec(AXIS),
        out_specs=PartitionSpec(),
        check_vma=False,
    )(inputs)


def _batched(work: Callable[..., PyTree], slots: PyTree, shared: tuple[bool, ...]) -> PyTree:
    leaves, structure = jax.tree.flatten(slots)
    axes = [None if same else 0 for same in shared]
    given = [x[0] if same else x for x, same in zip(leaves, shared, strict=True)]
    return jax.vmap(lambda *one: work(*jax.tree.unflatten(structure, one)), axes)(*given)


def _sum_over(first: Index, stop: Index, term: Callable[[Index], PyTree]) -> PyTree:
    term = jax.jit(term)  # traced once, for its shapes and for the loop
    zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(term, first))
    return jax.lax.fori_loop(
        first, stop, lambda i, total: jax.tree.map(jnp.add, total, term(i)), zeros
    )


def _at(arrays: PyTree, index: Index | int | tuple[int, int]) -> PyTree:
    return jax.tree.map(lambda x: x[index], arrays)
