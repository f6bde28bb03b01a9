"""Pictures of a contract's life: its exposure on simulated paths, and a backtest."""

import numpy as np
from matplotlib.figure import Figure

from jaxswing.aliases import Position
from jaxswing.checks import require_kind
from jaxswing.contracts.base import AbstractContract
from jaxswing.desk.reports.figures import (
    BLUE,
    ORANGE,
    PALE,
    amounts,
    date_axis,
    date_edges,
    legend_below,
    new_figure,
)
from jaxswing.desk.units import Units
from jaxswing.errors import InputError
from jaxswing.positions import as_position
from jaxswing.risk.backtest import Backtest
from jaxswing.risk.simulation import Simulation

GREY = "#777777"


def plot_exposure(
    simulation: Simulation,
    contract: AbstractContract,
    *,
    position: Position = "long",
    title: str | None = None,
    currency: str | None = None,
    unit: str | None = None,
) -> Figure:
    """The expected and the 95% exposure of a simulation that has kept its values."""
    require_kind("simulation", simulation, Simulation, "what Policy.simulate() returns")
    mean, high = (simulation.exposure(level, position=position) for level in (None, 0.95))
    if not isinstance(contract, AbstractContract) or contract.terms.dates != len(mean):
        raise InputError(f"contract: needed to label the simulation's {len(mean):,} dates")
    assert simulation.values is not None
    owed = np.maximum(as_position("position", position) * simulation.values, 0.0)
    error = owed.std(axis=0) / np.sqrt(max(len(owed) - 1, 1))
    figure = new_figure(7.5, 4.5, title)
    axes = figure.subplots()
    starts = date_edges(axes, contract)[:-1]
    axes.plot(starts, high, color=ORANGE, label="95% of paths are below")
    axes.plot(starts, mean, color=BLUE, label="expected")
    axes.fill_between(
        starts, mean - error, mean + error, color=BLUE, alpha=0.25, lw=0, label="± a standard error"
    )
    axes.set_ylim(bottom=0)
    amounts(axes.yaxis, "remaining value, where above 0", Units.of(currency, unit).currency)
    axes.set_title(f"Exposure on {len(owed):,} paths")
    legend_below(axes)
    return figure


def plot_backtest(
    backtest: Backtest,
    *,
    title: str | None = None,
    currency: str | None = None,
    unit: str | None = None,
) -> Figure:
    """The spot price, the volumes, and the holder's result with and without the hedge."""
    require_kind("backtest", backtest, Backtest, "what backtest() returns")
    figure, units = new_figure(9, 8, title), Units.of(currency, unit)
    spot, volume, result = figure.subplots(3, 1, sharex=True, height_ratios=(2, 1.3, 3))
    days, hedge = date_axis(result, backtest.days), np.cumsum(backtest.hedge_gains)
    delivers = ~np.isnan(backtest.spots)
    spot.plot(
        days[delivers],
        backtest.spots[delivers],
        color=BLUE,
        marker="." if delivers.sum() < 40 else None,
    )
    amounts(spot.yaxis, "spot price", units.price)
    volume.bar(days[delivers], backtest.volumes[delivers], width=1.0, color=BLUE, lw=0)
    amounts(volume.yaxis, "volume", units.unit)
    result.axhline(0, color=PALE)
    result.plot(days, backtest.errors - hedge, color=GREY, label="cash and value, less the premium")
    result.plot(days, hedge, color=ORANGE, label="hedge")
    result.plot(days, backtest.errors, color=BLUE, lw=2, label="both: the error")
    amounts(result.yaxis, "result so far", units.currency)
    digits = ",.0f" if abs(backtest.premium) >= 1_000 else ".4g"
    error, premium = (format(x, digits) for x in (backtest.error, backtest.premium))
    spot.set_title(f"Backtest: an error of {error} on a premium of {premium}")
    legend_below(result)
    return figure
