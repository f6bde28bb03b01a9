"""The change in a deal's value from one day to another, split by its causes.

The later contract is valued on the earlier day's prices and model, and then one input after another
takes its new value. The prices' step is worked out in full, because a decision that is due today
puts a kink in it. The parameters share one step, by the mean of the derivatives at its two ends.
What those miss is the rest.
"""

import dataclasses
import math
from collections.abc import Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxswing.aliases import Numbers, Position, PriceHistory
from jaxswing.checks import is_traced
from jaxswing.contracts.base import AbstractContract
from jaxswing.contracts.cash import Cash
from jaxswing.copies import replaced
from jaxswing.errors import InputError
from jaxswing.market.market import Market, Prices
from jaxswing.methods.base import AbstractMethod
from jaxswing.models.base import AbstractModel
from jaxswing.models.gaussian import aged, gaussian_part, map_scales
from jaxswing.models.indexed import IndexedStrike
from jaxswing.models.paths import Paths
from jaxswing.models.spikes import Spikes
from jaxswing.positions import as_position
from jaxswing.pricing.cost import GREEKS
from jaxswing.pricing.discrete import discrete_inputs, name_of
from jaxswing.pricing.indices import mean_strikes
from jaxswing.pricing.problem import Problem, announce_task, make_problem, terms_for
from jaxswing.progress import reporting
from jaxswing.risk.between import delivered, elapsed_between
from jaxswing.risk.by_product import by_product, earlier_places
from jaxswing.risk.deliveries import Deliveries
from jaxswing.risk.first_order import Gradient, PerDate, gradient_of
from jaxswing.risk.solution import held_problem

EXPLAIN = GREEKS._replace(name="the explanation", prices=5 * GREEKS.prices)

Day = tuple[AbstractContract, AbstractModel, Market]
Parts = dict[str, float]


@dataclasses.dataclass(frozen=True)
class Explanation:
    """Amounts are for the position. The `parts`, of which the last is "rest", sum to `change`."""

    before: float  # the value on each day
    after: float
    parts: Parts

    @property
    def change(self) -> float:
        return self.after - self.before

    @property
    def profit(self) -> float:
        """The change in value, plus the cash that has left it."""
        return self.change - self.parts["cash settled"]

    def __add__(self, other: "Explanation") -> "Explanation":
        """That of a book which holds both."""
        names = sorted(self.parts | other.parts, key=_rank)
        parts = {name: self.parts.get(name, 0.0) + other.parts.get(name, 0.0) for name in names}
        return Explanation(self.before + other.before, self.after + other.after, parts)

    def __str__(self) -> str:
        rows = {"value before": self.before, **{f"  {k}": x for k, x in self.parts.items()}}
        rows |= {"value after": self.after, "profit, with the cash": self.profit}
        width = max(map(len, rows))
        return "\n".join(f"{name:<{width}} {amount:>z18,.2f}" for name, amount in rows.items())


_ORDER = "cash", "spot", "time", "nomination", "delta", "index_delta", "gamma", "cross", "rate"


def _rank(name: str) -> int:
    word = name.partition(" ")[0]
    return _ORDER.index(word) if word in _ORDER else len(_ORDER) + (word == "rest")


@reporting
def explain(
    before: Day,
    after: Day,
    *,
    position: Position = "long",
    taken: Numbers | None = None,
    history: PriceHistory | None = None,
    method: AbstractMethod | None = None,
    progress: bool | None = None,
) -> Explanation:
    """Why a deal's value has changed between two valuations.

    Args:
        before, after: (contract, model, market) on each day. The later contract is what
            `remaining` gives of the earlier.
        taken: the volume of each date in between, or for a `CustomContract` its action. It is
            needed only where the two contracts leave the cash in doubt.
        history: the spot prices of those dates. By default they are the earlier day's forwards.
    """
    size = as_position("position", position)
    (earlier, old_model, old_market), (contract, model, market) = (
        _day("before", before),
        _day("after", after),
    )
    first, last = (make_problem(*day, method, task=GREEKS) for day in (before, after))
    announce_task(EXPLAIN, last, terms_for(contract, model, method), progress)
    old, new = Deliveries.of(earlier, old_model), Deliveries.of(contract, model)
    elapsed = elapsed_between(earlier, contract, old_model)
    passed = delivered(held_problem(*before, method), old, contract, elapsed, taken, history)
    growth = 1 / float(old_market.discounts(jnp.asarray(elapsed)))

    first, yesterday = first.padded(), gradient_of(first)[0]
    # The later contract, with nothing else changed.
    same = _with_model(last, contract, aged(old_model, elapsed), market, method).padded()
    places = earlier_places(old, new, elapsed)
    prices, was = new.prices(same), old.prices(first)[places]
    moved = same._replace(prices=same.prices._replace(rate=first.prices.rate))
    still = _at_earlier_strikes(new.priced(moved, was), first, earlier, contract)
    start, end = gradient_of(still)[0], gradient_of(moved)[0]

    cash, value = growth * passed.cash, float(start[0])
    best = value + cash if passed.best is None else growth * passed.best
    parts = {
        "cash settled": -growth * (passed.cash + passed.surprise),
        "spot": growth * passed.surprise,
        "time": best - float(yesterday[0]),
        "nomination": value + cash - best,
    }
    deltas = by_product(new, old.deltas(yesterday)[places], prices - was, old_market, market)
    linear = _along(start, still, moved)
    parts |= deltas | {
        "gamma": float(end[0]) - value - linear,
        "cross": linear - math.fsum(deltas.values()),
    }
    if not eqx.tree_equal(same.prices.rate, moved.prices.rate):
        end, value = gradient_of(same)[0], float(end[0])
        parts["rate"] = float(end[0]) - value
    final = gradient_of(last := last.padded())[0]
    parts |= _parameters(same, end, last, final)

    change = float(final[0]) - float(yesterday[0])
    kept = {k: x for k, x in parts.items() if x or k in ("cash settled", "time", "gamma")}
    kept["rest"] = change - math.fsum(parts.values())
    if not math.isfinite(kept["rest"]):
        raise InputError("model: the premium is not finite; prices overflow")
    values = size * float(yesterday[0]), size * float(final[0])
    return Explanation(*values, {name: size * amount + 0.0 for name, amount in kept.items()})


def _day(field: str, day: Day) -> Day:
    if not isinstance(day, tuple | list) or len(day) != 3:
        raise InputError(f"{field}: expected (contract, model, market), got {day!r:.80}")
    if is_traced(day):
        raise InputError("explain: works on plain numbers, not inside jit, vmap or grad")
    if isinstance(day[1], Paths):
        raise InputError(f"{field}: Paths hold one day's prices, which cannot be moved to another")
    return day


def _with_model(
    last: Problem,
    contract: AbstractContract,
    model: AbstractModel,
    market: Market,
    method: AbstractMethod | None,
) -> Problem:
    """On the later day's own tree if the model fits it, so that the tree's error cancels."""
    if type(model) is type(last.model) and model.dim == last.model.dim:
        method = last.method
    return make_problem(contract, model, market, method, task=GREEKS)


def _at_earlier_strikes(
    problem: Problem, first: Problem, earlier: AbstractContract, contract: AbstractContract
) -> Problem:
    """An index has observed prices since the earlier day. This takes their surprises out."""
    if problem.cash.fixing is None:
        return problem
    expected, now = (np.asarray(_mean_strikes(x.cash, x.prices.forward)) for x in (first, problem))
    gaps = expected[earlier.stages][-contract.terms.dates :] - now[contract.stages]
    strike = problem.cash.strike + Deliveries.of(contract, problem.model).by_stage(problem, gaps)
    return problem._replace(cash=problem.cash._replace(strike=strike))


_mean_strikes = eqx.filter_jit(mean_strikes)


def _along(found: Gradient, start: Problem, end: Problem) -> float:
    """The first-order change from one problem's prices and strikes to the other's."""

    def inputs(cash: Cash, prices: Prices) -> np.ndarray:
        legs = () if cash.observed is None else cash.observed.forward
        return np.concatenate([prices.forward, cash.strike, legs], dtype=float)

    return float(inputs(*found[1][1:]) @ (inputs(*end[1:3]) - inputs(*start[1:3])))


def _parameters(same: Problem, start: Gradient, last: Problem, final: Gradient) -> Parts:
    """What each parameter adds. Where there is no derivative, a premium is worked out again."""
    old, new = same.model, last.model
    bare = (map_scales(lambda _: None, x) for x in (old, new))  # type: ignore[arg-type, return-value]
    forms = {(jax.tree.structure(x), *map(np.shape, jax.tree.leaves(x))) for x in bare}
    if len(forms) > 1 or final[1][0] is None:
        return {"model": float(final[0]) - float(start[0])}
    parts: Parts = {}

    def revalued(name: str, model: AbstractModel) -> None:
        nonlocal old, start
        found = gradient_of(last._replace(model=model))[0]
        parts[name], old, start = float(found[0]) - float(start[0]), model, found

    if (gaussian := gaussian_part(new)) is not None and (own := gaussian_part(old)) is not None:
        model = eqx.tree_at(
            gaussian_part, old, replaced(own, delivery_scale=gaussian.delivery_scale)
        )
        if _have_other_scales(old, new, last.cash.times):
            revalued("delivery_scale", model)
        else:
            old = model
    flags = discrete_inputs(last)
    for place, (path, value) in enumerate(jax.tree.leaves_with_path(new)):
        leaves, structure = jax.tree.flatten(old)
        is_discrete = (
            flags is not None and jax.tree.leaves(flags.model, is_leaf=lambda x: x is None)[place]
        )
        if is_discrete and np.any(leaves[place] != value):
            revalued(
                _name(new, path),
                jax.tree.unflatten(structure, [*leaves[:place], value, *leaves[place + 1 :]]),
            )
    return parts | dict(_by_slopes(old, start, new, final))


def _by_slopes(
    old: AbstractModel, start: Gradient, new: AbstractModel, final: Gradient
) -> Iterator[tuple[str, float]]:
    values, *slopes = (dict(jax.tree.leaves_with_path(x)) for x in (old, start[1][0], final[1][0]))
    for path, value in jax.tree.leaves_with_path(eqx.filter(new, eqx.is_inexact_array)):
        if not np.any(moves := np.asarray(value) - np.asarray(values[path])):
            continue
        name, amounts = _name(new, path), moves * np.add(slopes[0][path], slopes[1][path]) / 2
        if amounts.ndim != 1:
            yield name, float(amounts.sum())
        else:
            yield from ((f"{name}[{k}]", float(amount)) for k, amount in enumerate(amounts))


def _name(model: AbstractModel, path: jax.tree_util.KeyPath) -> str:
    """As in a model file, where an index's parameters and those of spikes are in tables."""
    for step in path[:-1]:
        model = getattr(model, getattr(step, "name", ""), model)
    return {IndexedStrike: "index.", Spikes: "spikes."}.get(type(model), "") + name_of(path)


def _have_other_scales(old: AbstractModel, new: AbstractModel, times: PerDate) -> bool:
    scales = [getattr(gaussian_part(model), "delivery_scale", None) for model in (old, new)]
    one, other = (np.ones(1) if x is None else np.asarray(x.at(times)).ravel() for x in scales)
    return one.shape != other.shape or bool(np.any(one != other))
