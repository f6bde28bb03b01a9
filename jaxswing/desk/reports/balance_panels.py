"""Panels of what a contract holds over time: a store's inventory, and an agreement's banks."""

import numpy as np
from matplotlib.axes import Axes

from jaxswing.contracts.volumes.terms import VolumeTerms
from jaxswing.desk.reports.agreement_report import by_year
from jaxswing.desk.reports.figures import BLUE, ORANGE, PALE, amounts, date_edges, legend_below
from jaxswing.desk.units import Units
from jaxswing.risk.policy import Policy
from jaxswing.risk.simulation import Simulation

MAX_LABELS = 6
BANDS = (5, "#c3d7eb"), (25, "#8db4d9")  # the lower percentile of each, and its colour
BAND_PATHS, BAND_NUMBERS = 1_000, 5_000_000


def draw_inventory(axes: Axes, policy: Policy, units: Units, simulation: Simulation | None) -> None:
    """The bands are from the simulation if it has kept its paths, and else from a new one."""
    inventory, volumes = policy.expected_inventory, policy.contract.terms
    assert isinstance(volumes, VolumeTerms)
    edges = date_edges(axes, policy.contract)
    # A capacity that means "no limit" must not set the scale.
    top = np.minimum(volumes.ceiling, 2 * volumes.entry_range().max() + volumes.high.max())
    axes.stairs(top, edges, baseline=volumes.floor, fill=True, color=PALE, label="limits")
    if simulation is None or simulation.inventories is None:
        paths = min(BAND_PATHS, BAND_NUMBERS // len(inventory))
        simulation = policy.simulate(paths=paths, keep_paths=True, progress=False)
    assert simulation.inventories is not None
    for low, shade in BANDS:
        band = np.quantile(simulation.inventories, [low / 100, 1 - low / 100], axis=0)
        band = np.insert(band, 0, volumes.opening, axis=1)
        axes.fill_between(edges, *band, color=shade, lw=0, label=f"{low}% to {100 - low}%")
    axes.plot(edges, np.append(volumes.opening, inventory), color=BLUE, label="expected")
    amounts(axes.yaxis, "inventory", units.unit)
    axes.set_title(f"Expected inventory, with bands from {len(simulation.inventories):,} paths")
    legend_below(axes, columns=4)


def draw_banks(axes: Axes, policy: Policy, units: Units) -> None:
    make_up, carry_forward = policy.expected_banks
    places = _year_axis(axes, policy)
    axes.bar(places - 0.18, make_up, 0.36, color=BLUE, label="make-up")
    axes.bar(places + 0.18, carry_forward, 0.36, color=ORANGE, label="carry-forward")
    axes.set_ylim(0, None if max(*make_up, *carry_forward) > 0 else 1)
    amounts(axes.yaxis, "volume in the bank", units.unit)
    axes.set_title("Expected banks after each year (they lapse after the last)")
    legend_below(axes)


def draw_settlement(axes: Axes, policy: Policy, units: Units) -> None:
    """Each bank has a bar: what a year's end adds is above the axis, and what it draws below."""
    shortfall, make_up, carry_forward, excess = policy.expected_settlement
    places = _year_axis(axes, policy)
    for shift, colour, added, drawn, labels in (
        (-0.18, BLUE, shortfall, make_up, ("shortfall paid for", "make-up drawn")),
        (0.18, ORANGE, excess, carry_forward, ("excess carried forward", "carry-forward drawn")),
    ):
        axes.bar(places + shift, added, 0.36, color=colour, label=labels[0])
        axes.bar(places + shift, -drawn, 0.36, color=colour, alpha=0.45, label=labels[1])
    axes.axhline(0, color="black", lw=0.8)
    axes.use_sticky_edges = False
    amounts(axes.yaxis, "added to a bank, or drawn if below 0", units.unit)
    axes.set_title("Expected settlement of each year")
    legend_below(axes, columns=2)


def _year_axis(axes: Axes, policy: Policy) -> np.ndarray:
    ends = [f"to {end[:10]}" for end in by_year(policy)]
    shown = slice(None, None, -(-len(ends) // MAX_LABELS))
    axes.set_xticks(range(len(ends))[shown], ends[shown], fontsize="small")
    axes.set_xlim(-0.8, len(ends) - 0.2)
    return np.arange(len(ends))
