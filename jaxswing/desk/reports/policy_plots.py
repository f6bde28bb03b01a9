"""Pictures of a policy, its deltas and its cash flows. Each function returns a new figure.

`currency` and `unit` label the axes, as "USD" and "MMBtu" would.
"""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxswing.aliases import Buckets
from jaxswing.checks import require_kind
from jaxswing.desk.reports.agreement_report import years_of
from jaxswing.desk.reports.balance_panels import draw_banks, draw_inventory, draw_settlement
from jaxswing.desk.reports.boundary_panel import draw_boundaries
from jaxswing.desk.reports.figures import (
    BLUE,
    LITERAL,
    ORANGE,
    PALE,
    amounts,
    date_edges,
    legend_below,
    new_figure,
)
from jaxswing.desk.units import Units
from jaxswing.risk.greeks import Greeks
from jaxswing.risk.policy import Policy
from jaxswing.risk.simulation import Simulation

MAX_LABELS = 13


def plot_exercise_boundary(
    policy: Policy,
    *,
    title: str | None = None,
    currency: str | None = None,
    unit: str | None = None,
) -> Figure:
    """The trigger price by date and volume so far. Storage has one for each direction.

    Any other state, such as the banks or the volume at which a period opened, is the expected one.
    """
    require_kind("policy", policy, Policy, "what policy() returns")
    count = 1 + policy.contract.two_way
    figure = new_figure(7.5 * count, 4.8, title)
    draw_boundaries(figure.subplots(1, count, squeeze=False)[0], policy, Units.of(currency, unit))
    return figure


def plot_expected_volume(
    policy: Policy,
    *,
    title: str | None = None,
    currency: str | None = None,
    unit: str | None = None,
) -> Figure:
    """Each date's expected volume between its limits."""
    require_kind("policy", policy, Policy, "what policy() returns")
    figure = new_figure(7.5, 4.5, title)
    _volume(figure.subplots(), policy, Units.of(currency, unit))
    return figure


def plot_expected_inventory(
    policy: Policy,
    *,
    title: str | None = None,
    currency: str | None = None,
    unit: str | None = None,
) -> Figure:
    """A store's expected inventory between its limits, with bands from a simulation."""
    require_kind("policy", policy, Policy, "what policy() returns")
    figure = new_figure(7.5, 4.5, title)
    draw_inventory(figure.subplots(), policy, Units.of(currency, unit), None)
    return figure


def plot_banks(
    policy: Policy,
    *,
    title: str | None = None,
    currency: str | None = None,
    unit: str | None = None,
) -> Figure:
    """An agreement's expected banks after each year, and the settlement that moves them."""
    require_kind("policy", policy, Policy, "what policy() returns")
    figure = new_figure(13, 4.5, title)
    banks, settlement = figure.subplots(1, 2)
    draw_banks(banks, policy, units := Units.of(currency, unit))
    draw_settlement(settlement, policy, units)
    return figure


def plot_delta(
    greeks: Greeks,
    *,
    by: Buckets = "month",
    title: str | None = None,
    currency: str | None = None,
    unit: str | None = None,
) -> Figure:
    """Deltas summed as `greeks.bucket_delta` sums them."""
    require_kind("greeks", greeks, Greeks, "what greeks() returns")
    figure = new_figure(7.5, 4.5, title)
    _delta(figure.subplots(), greeks, by, Units.of(currency, unit))
    return figure


def plot_cash_flow(
    simulation: Simulation,
    *,
    title: str | None = None,
    currency: str | None = None,
    unit: str | None = None,
) -> Figure:
    """The distribution of the discounted cash flow over the simulated paths."""
    require_kind("simulation", simulation, Simulation, "what Policy.simulate() returns")
    figure = new_figure(7.5, 4.5, title)
    _cash_flow(figure.subplots(), simulation, Units.of(currency, unit))
    return figure


def plot_report(
    policy: Policy,
    greeks: Greeks,
    simulation: Simulation,
    *,
    title: str | None = None,
    currency: str | None = None,
    unit: str | None = None,
) -> Figure:
    """The exercise boundary, expected volume, delta by month and cash flow on one page.

    A store's page also has its expected inventory, and an agreement's its banks.
    """
    require_kind("policy", policy, Policy, "what policy() returns")
    require_kind("greeks", greeks, Greeks, "what greeks() returns")
    require_kind("simulation", simulation, Simulation, "what Policy.simulate() returns")
    layout: Any = [["take", "volume"], ["delta", "cash"]]
    if policy.contract.two_way:
        layout = [["take", "withdraw"], ["volume", "inventory"], ["delta", "cash"]]
    elif years_of(policy.contract):
        layout.insert(1, ["banks", "settlement"])
    figure = new_figure(13, 4.2 * len(layout), title)
    panels, units = figure.subplot_mosaic(layout), Units.of(currency, unit)
    draw_boundaries(
        [panels[name] for name in ("take", "withdraw") if name in panels], policy, units
    )
    if "inventory" in panels:
        draw_inventory(panels["inventory"], policy, units, simulation)
    if "banks" in panels:
        draw_banks(panels["banks"], policy, units)
        draw_settlement(panels["settlement"], policy, units)
    _volume(panels["volume"], policy, units)
    _delta(panels["delta"], greeks, "month", units)
    _cash_flow(panels["cash"], simulation, units)
    return figure


def _volume(axes: Axes, policy: Policy, units: Units) -> None:
    (low, high), edges = policy.contract.volume_range, date_edges(axes, policy.contract)
    axes.stairs(high, edges, baseline=low, fill=True, color=PALE, label="limits")
    axes.stairs(policy.expected_volume, edges, baseline=None, color=BLUE, lw=1.6, label="expected")
    axes.use_sticky_edges = False
    axes.autoscale(axis="y")
    amounts(
        axes.yaxis,
        "injection less withdrawal" if policy.contract.two_way else "volume per date",
        units.unit,
    )
    axes.set_title("Expected volume")
    legend_below(axes)


def _delta(axes: Axes, greeks: Greeks, by: Buckets, units: Units) -> None:
    deltas = greeks.bucket_delta(by)
    axes.bar(range(len(deltas)), list(deltas.values()), width=0.7, color=BLUE)
    axes.axhline(0, color="black", lw=0.8)
    shown = slice(None, None, -(-len(deltas) // MAX_LABELS))
    slant: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
    labels, margin = [str(label) for label in deltas], max(4 - len(deltas), 0) / 2 + 0.6
    axes.set_xticks(
        range(len(deltas))[shown], labels[shown], **LITERAL, **(slant if len(deltas) > 5 else {})
    )
    axes.set_xlim(-margin, len(deltas) - 1 + margin)
    amounts(axes.yaxis, "forwards for the holder to sell", units.unit)
    axes.set_title(f"Delta by {by if isinstance(by, str) else 'bucket'}")


def _cash_flow(axes: Axes, simulation: Simulation, units: Units) -> None:
    cash = simulation.cash_flow
    low, fifth, last_fifth, high = np.quantile(cash, [0.002, 0.05, 0.95, 0.998])
    # A few extreme paths would squeeze the rest into one bar, so they join the end bars.
    pad = 0.0 if high - low > 1e-6 * abs(high) else max(abs(high), 1.0) / 100
    shares = np.full(cash.shape, 100 / cash.size)
    ends = low - pad, high + pad
    axes.hist(np.clip(cash, *ends), bins=51, range=ends, weights=shares, color=BLUE)
    digits = ",.0f" if max(abs(low), abs(high)) >= 1_000 else ".4g"
    error = f" ± {simulation.standard_error:{digits}} (standard error)" * (cash.size > 1)
    axes.axvline(simulation.mean, color=ORANGE, label=f"mean {simulation.mean:{digits}}{error}")
    label = f"5% and 95%: {fifth:{digits}} and {last_fifth:{digits}}"
    axes.axvline(fifth, color=ORANGE, ls=":", label=label)
    axes.axvline(last_fifth, color=ORANGE, ls=":")
    amounts(axes.xaxis, "discounted cash flow, with the tails in the end bars", units.currency)
    axes.set_ylabel("% of paths")
    axes.set_title(f"Cash flow on {cash.size:,} paths")
    legend_below(axes, columns=1)
