"""Premiums and Greeks of books and of scenario sets."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxswing.aliases import Position
from jaxswing.books.jobs import Deal, Job, make_jobs
from jaxswing.books.sharding import one_by_one, run
from jaxswing.books.totals import BookGreeks
from jaxswing.checks import is_traced
from jaxswing.contracts.base import AbstractContract
from jaxswing.contracts.cash import Cash
from jaxswing.contracts.lattice import Lattice
from jaxswing.errors import CoarseGridError, InputError, TooLargeError
from jaxswing.market.market import Market, Prices
from jaxswing.methods.base import AbstractMethod, Times
from jaxswing.models.base import AbstractModel
from jaxswing.positions import as_position
from jaxswing.pricing import cost
from jaxswing.pricing.cost import GREEKS, PRICE, Task
from jaxswing.pricing.premium import trees_premium, weighted_trees
from jaxswing.pricing.price import premium_of, price
from jaxswing.pricing.problem import Problem
from jaxswing.progress import announce, reporting
from jaxswing.risk.first_order import Gradient, gradient, in_own_shapes
from jaxswing.risk.greeks import Greeks, greeks_of
from jaxswing.threads import cores

MAX_DEALS = 1_000_000


@reporting
def price_book(
    contracts: Sequence[AbstractContract],
    model: AbstractModel | Sequence[AbstractModel],
    market: Market | Sequence[Market],
    *,
    method: AbstractMethod | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: bool | None = None,
) -> Float[Array, " contracts"]:
    """The premium of each contract, as `price` gives it.

    Args:
        model, market: one for the whole book, or a list with one for each contract.
        devices: the JAX devices to shard over; by default all of them, or the one that
            `jax.default_device` names. In a `jax.distributed`
            cluster, every process makes the same call and gets all the premiums.
        progress: as for `price`.
    """
    deals = _deals(contracts, model, market)
    return _premiums(deals, _names(deals), method, devices, progress)


@reporting
def price_scenarios(
    contracts: AbstractContract | Sequence[AbstractContract],
    models: AbstractModel | Sequence[AbstractModel],
    markets: Market | Sequence[Market],
    *,
    method: AbstractMethod | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: bool | None = None,
) -> Float[Array, "scenarios ..."]:
    """Premiums by scenario, and by contract if `contracts` is a list.

    Scenario i is (`models[i]`, `markets[i]`). Either may be a single one that all scenarios share.
    """
    count = next((len(x) for x in (models, markets) if isinstance(x, Sequence)), 1)
    book = _each("contracts", contracts, None)
    _require_few_enough(count * len(book))
    scenarios = zip(_each("models", models, count), _each("markets", markets, count), strict=True)
    deals = [(contract, *scenario) for scenario in scenarios for contract in book]
    names = [f"scenario {i}, contracts[{j}]" for i in range(count) for j in range(len(book))]
    shape = (count,) if isinstance(contracts, AbstractContract) else (count, len(book))
    return _premiums(deals, names, method, devices, progress).reshape(shape)


@reporting
def greeks_book(
    contracts: Sequence[AbstractContract],
    model: AbstractModel | Sequence[AbstractModel],
    market: Market | Sequence[Market],
    *,
    position: Position | Sequence[Position] = "long",
    method: AbstractMethod | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: bool | None = None,
) -> BookGreeks:
    """The first-order Greeks of each contract and of the book. See `price_book`.

    Args:
        position: "long", "short" or a signed number; one for all, or a list. The totals use it.
    """
    deals = _deals(contracts, model, market)
    given = _each("position", position, len(deals))
    positions = tuple(as_position(f"position[{k}]", one) for k, one in enumerate(given))
    if is_traced(deals):
        raise InputError("contracts: greeks_book works on plain numbers; differentiate price_book")
    found: dict[int, tuple[Gradient, Problem]] = {}
    jobs = make_jobs(deals, _names(deals), method, gradient=True)
    devices = _devices(devices)
    _announce_book("the Greeks of a book", GREEKS, deals, jobs, devices, progress)
    for job, result in run(_greeks_verb, _on_trees(jobs), devices, progress, gradient=True):
        if job.deal in found:
            result = jax.tree.map(np.add, result, found[job.deal][0])
        found[job.deal] = result, job.problem
    done = {
        index: Greeks(
            in_own_shapes(result, problem, deals[index][0], deals[index][2]),
            (*deals[index], problem.method),
        )
        for index, (result, problem) in found.items()
    }
    done |= one_by_one(
        lambda job: greeks_of(job.problem, *deals[job.deal]), jobs, devices, progress
    )
    return BookGreeks([done[index] for index in range(len(deals))], positions)


def _premiums(
    deals: list[Deal],
    names: list[str],
    method: AbstractMethod | None,
    devices: Sequence[jax.Device] | None,
    progress: bool | None,
) -> Float[Array, " deals"]:
    if is_traced(deals):
        # Grouping needs the numbers on the host. Under jit or grad, the caller's program rules.
        return jnp.stack([price(*deal, method=method, progress=progress) for deal in deals])
    premiums = np.zeros(len(deals), jnp.result_type(float))
    jobs, devices = make_jobs(deals, names, method), _devices(devices)
    _announce_book("a book", PRICE, deals, jobs, devices, progress)
    for job, premium in run(_price_verb, _on_trees(jobs), devices, progress):
        premiums[job.deal] += premium
    for deal, premium in one_by_one(_premium, jobs, devices, progress).items():
        premiums[deal] = premium
    return jax.device_put(premiums)


def _on_trees(jobs: list[Job]) -> list[Job]:
    return [job for job in jobs if not job.problem.is_sampled]


def _premium(job: Job) -> float:
    try:
        return float(premium_of(job.problem))
    except CoarseGridError:
        return np.nan  # as on a tree, one such contract does not cost the others


def _announce_book(
    name: str,
    task: Task,
    deals: list[Deal],
    jobs: list[Job],
    devices: Sequence[jax.Device],
    progress: bool | None,
) -> None:
    """Announce the work, or refuse it if it would take hours."""
    each = np.array([job.problem.work.seconds(task) for job in jobs])
    # Small sweeps run side by side, and the estimates are already for two cores.
    each /= max(len(devices), cores() / 2)
    if (seconds := float(each.sum())) > cost.most_seconds():
        by_deal = np.bincount([job.deal for job in jobs], each)
        most = max(int(cost.most_seconds() / by_deal.max()), 1)
        advice = f"ask for at most {most:,} premiums a call"
        raise cost.too_long("contracts", f"{name} of {len(deals):,} premiums", seconds, advice)

    def details() -> str:
        largest = jobs[each.argmax()]
        work, terms = largest.problem.work, deals[largest.deal][0].stage_terms
        smaller = [cost.as_argument(work.method.scaled(0.5))]
        size = f"{len(deals):,} premiums, of up to {work.describe()}"
        return f"{size}. {cost.any_of(smaller, terms)}"

    announce(name, seconds, details, progress)


def _price_verb(model: AbstractModel, times: Times, method: AbstractMethod) -> Callable:
    trees = [(w, tree.written_out()) for w, tree in weighted_trees(model, times, method)]

    def premium(cash: Cash, prices: Prices, lattice: Lattice) -> Float[Array, ""]:
        return trees_premium(trees, cash, prices, lattice)

    return premium


def _greeks_verb(model: AbstractModel, times: Times, method: AbstractMethod) -> Callable:
    return lambda cash, prices, lattice: gradient(Problem(model, cash, prices, lattice, method))


def _deals(contracts: object, model: object, market: object) -> list[Deal]:
    book = _each("contracts", contracts, None)
    _require_few_enough(len(book))
    models, markets = _each("model", model, len(book)), _each("market", market, len(book))
    return list(zip(book, models, markets, strict=True))


def _names(deals: list[Deal]) -> list[str]:
    return [f"contracts[{index}]" for index in range(len(deals))]


def _each(field: str, given: object, count: int | None) -> list[Any]:
    if isinstance(given, eqx.Module | str | dict) or not hasattr(given, "__iter__"):
        return [given] * (1 if count is None else count)
    listed = list(given)
    if count not in (None, len(listed)):
        raise InputError(f"{field}: expected one, or a list of {count}, got {len(listed)}")
    return listed


def _require_few_enough(count: int) -> None:
    if count > MAX_DEALS:
        raise TooLargeError(f"contracts: the limit is {MAX_DEALS:,} premiums a call, got {count:,}")


def _devices(devices: Sequence[jax.Device] | None) -> list[jax.Device]:
    if devices is None:
        # The default is a device, the name of a platform, or None.
        default = jax.default_device.value
        return [default] if isinstance(default, jax.Device) else jax.devices(default)
    listed = _each("devices", devices, None)
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise InputError(f"devices: expected some of jax.devices(), got {devices!r:.80}")
    return listed
