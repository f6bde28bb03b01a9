"""The picture of the premium over all total bounds."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation

from jaxswing.checks import require_kind
from jaxswing.contracts.inputs import bounds_pair
from jaxswing.contracts.swing.surface import Surface
from jaxswing.desk.reports.figures import LITERAL, Amounts, amounts, new_figure
from jaxswing.desk.units import Units, labelled
from jaxswing.errors import InputError

MAX_MESH, MAX_MAP = 41, 200


def plot_surface(
    surface: Surface,
    *,
    total: Sequence[float] | None = None,
    title: str | None = None,
    currency: str | None = None,
    unit: str | None = None,
) -> Figure:
    """The surface in perspective and as a contour map. `total` marks one (minimum, maximum)."""
    require_kind("surface", surface, Surface, "what surface() returns")
    if len(surface.totals) < 2:
        raise InputError("surface: the dates allow one total only, so there is nothing to draw")
    currency, unit = Units.of(currency, unit)
    figure = new_figure(12, 5.2, title)
    solid: Any = figure.add_subplot(1, 2, 1, projection="3d")
    mesh, premiums = _triangles(surface, MAX_MESH)
    solid.plot_trisurf(mesh, premiums, cmap="viridis", edgecolor="#00000050", linewidth=0.25)
    solid.view_init(elev=24, azim=-68)
    solid.set_box_aspect(None, zoom=0.92)
    amounts(solid.zaxis, "premium", currency)

    flat = figure.add_subplot(1, 2, 2, aspect="equal")
    mesh, premiums = _triangles(surface, MAX_MAP)
    filled = flat.tricontourf(mesh, premiums, levels=14, cmap="viridis")
    bar = figure.colorbar(filled, ax=flat, format=Amounts(), shrink=0.9)
    bar.set_label(labelled("premium", currency), **LITERAL)
    for axes in (solid, flat):
        amounts(axes.xaxis, "total minimum", unit)
        amounts(axes.yaxis, "total maximum", unit)
    # Seen at an angle, more ticks would run into each other and into the labels.
    solid.locator_params(nbins=3)
    for axis in (solid.xaxis, solid.yaxis, solid.zaxis):
        axis.labelpad = 10
    if total is not None:
        bounds = bounds_pair("total", total)
        premium = float(surface(*bounds))
        label = f"this deal: {premium:{',.0f' if abs(premium) >= 1_000 else '.4g'}}"
        point = np.clip(bounds, *surface.totals[[0, -1]])
        flat.plot(*point, "o", color="crimson", mec="white", label=label, clip_on=False)
        flat.legend(loc="lower right", frameon=False)
    return figure


def _triangles(surface: Surface, most: int) -> tuple[Triangulation, np.ndarray]:
    """The paper's triangles, on at most this many totals, and the premium at their corners."""
    count = min(len(surface.totals), most)
    kept = np.linspace(0, len(surface.totals) - 1, count).round().astype(int)
    low, high = np.triu_indices(count)
    vertex = np.zeros((count, count), int)
    vertex[low, high] = np.arange(low.size)
    i, j = np.triu_indices(count - 1)
    upper = np.stack([vertex[i, j], vertex[i + 1, j + 1], vertex[i, j + 1]], axis=1)
    lower = np.stack([vertex[i, j], vertex[i + 1, j], vertex[i + 1, j + 1]], axis=1)[i < j]
    low, high = kept[low], kept[high]
    mesh = Triangulation(surface.totals[low], surface.totals[high], np.concatenate([upper, lower]))
    return mesh, np.asarray(surface.vertices, float)[low, high]
