"""The panel of trigger prices, by date and by the volume taken to date."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.patches import Patch

from jaxswing.contracts.storage.limits import StoreLimits
from jaxswing.contracts.swing.contract import Swing
from jaxswing.contracts.volumes.terms import VolumeTerms
from jaxswing.desk.reports.agreement_report import years_of
from jaxswing.desk.reports.figures import LITERAL, amounts, date_edges, legend_below
from jaxswing.desk.reports.nominations import moves_of
from jaxswing.desk.units import Units, labelled
from jaxswing.risk.policy import Policy

MAX_LEVELS = 120
FORCED, BARRED = "#f0b27a", "#c4c4c4"


def draw_boundaries(panels: Sequence[Axes], policy: Policy, units: Units) -> None:
    """A panel for each direction. They share one colour scale, so that they can be compared."""
    tables = [_triggers(policy, bool(withdraw)) for withdraw in range(len(panels))]
    finite = np.concatenate([prices[np.isfinite(prices)] for _, prices in tables])
    scale = Normalize(*_colour_range(finite)) if finite.size else None
    for axes, table, move in zip(panels, tables, moves_of(policy.contract), strict=True):
        _draw(axes, policy, *table, *move, scale, units)
    if scale is not None:
        bar = panels[0].figure.colorbar(ScalarMappable(scale), ax=list(panels), extend="both")
        bar.set_label(labelled("trigger price", units.price), **LITERAL)


def _draw(
    axes: Axes,
    policy: Policy,
    levels: np.ndarray,
    prices: np.ndarray,
    verb: str,
    above: bool,
    scale: Normalize | None,
    units: Units,
) -> None:
    contract = policy.contract
    price_name = "the spot" if contract.nomination is None else "the price at nomination"
    edges, half = date_edges(axes, contract), (np.diff(levels)[0] if len(levels) > 1 else 1.0) / 2
    corners = edges, np.append(levels - half, levels[-1] + half)
    keys = []
    if scale is not None:
        axes.pcolormesh(*corners, np.ma.masked_invalid(prices), norm=scale, rasterized=True)
    always = -np.inf if above else np.inf
    for price, colour, label in ((always, FORCED, "at any price"), (-always, BARRED, "never")):
        if (prices == price).any():
            region = np.ma.masked_where(prices != price, np.ones(prices.shape))
            axes.pcolormesh(*corners, region, cmap=ListedColormap([colour]), rasterized=True)
            keys.append(Patch(color=colour, label=label))
    lines, label = [], "state"
    if isinstance(terms := contract.terms, VolumeTerms):
        path = _expected_path(policy, terms.opening, edges)
        lines = axes.plot(*path, color="crimson", label="expected path")
        so_far = "taken to date this year" if years_of(contract) else "taken to date"
        label = "inventory" if contract.two_way else so_far
    if lines or keys:
        legend_below(axes, handles=[*lines, *keys])
    amounts(axes.yaxis, label, None if label == "state" else units.unit)
    when = f"{price_name} is {'above' if above else 'below'} the trigger"
    axes.set_title(f"When to {verb}: {when}{_assumption(policy)}")


def _triggers(policy: Policy, withdraw: bool) -> tuple[np.ndarray, np.ndarray]:
    """The levels to show, and for each a row of trigger prices."""
    contract, terms, levels = policy.contract, policy.contract.terms, policy.volume_levels
    if isinstance(terms, VolumeTerms):
        reach, slack = terms.entry_range(), terms.tolerance
        levels = levels[(levels >= reach.min() - slack) & (levels <= reach.max() + slack)]
    levels = levels[:: -(-len(levels) // MAX_LEVELS)]
    if not isinstance(terms, VolumeTerms) or contract.two_way:
        return levels, policy.trigger_prices(levels, withdraw=withdraw).T
    expected = np.append(terms.opening, policy.expected_taken)
    in_period = {period.name: levels - expected[period.first] for period in terms.periods}
    levels = levels + (contract.taken_before or 0.0)
    return levels, policy.trigger_prices(taken_to_date=levels, taken_in_period=in_period).T


def _colour_range(triggers: np.ndarray) -> tuple[float, float]:
    """Triggers run away where a move is all but certain, and would flatten the other colours."""
    low, first, third, high = np.quantile(triggers, [0.02, 0.25, 0.75, 0.98])
    reach = max(1.5 * (third - first), 0.1 * abs(third))
    return max(low, first - reach), min(high, third + reach)


def _expected_path(
    policy: Policy, opening: float, edges: np.ndarray
) -> Float[np.ndarray, "2 points"]:
    """The line of the volume to date. It breaks where a contract year starts again from 0."""
    path = np.array([edges, np.append(opening, policy.expected_taken)])
    path[1] += policy.contract.taken_before or 0.0
    for year in reversed(years_of(policy.contract)[1:]):
        path = np.insert(path, [year.first + 1] * 2, [[edges[year.first]] * 2, [np.nan, 0]], axis=1)
    return path


def _assumption(policy: Policy) -> str:
    """What the picture holds fixed, of the state that it has no axis for."""
    contract, volumes = policy.contract, policy.contract.terms
    held = {
        "period openings": isinstance(volumes, VolumeTerms) and bool(volumes.periods),
        "banks": any(year.make_up or year.carry_forward for year in years_of(contract)[1:]),
        "strikes": contract.schedule is not None and contract.schedule.fixings is not None,
        "injections so far": isinstance(volumes, StoreLimits) and bool(volumes.cycles),
    }
    names = " and ".join(name for name, applies in held.items() if applies)
    is_free = isinstance(contract, Swing) and contract.waiting > 0
    parts = ["with no wait left"] * is_free + [f"at the expected {names}"] * bool(names)
    return f"\n({', '.join(parts)})" if parts else ""
