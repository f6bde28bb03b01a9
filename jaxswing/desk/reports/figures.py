"""What the plots share. Figures are made without pyplot, so no backend is ever chosen."""

import os
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import dates as mdates
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import Formatter, MaxNLocator

from jaxswing.aliases import FilePath
from jaxswing.atomic import replacing
from jaxswing.contracts.base import AbstractContract
from jaxswing.desk.console import PICTURES, check_output
from jaxswing.desk.units import labelled
from jaxswing.errors import InputError

# Users' text, such as "$3 to $4", must not be read as mathematics.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
BLUE, ORANGE, PALE = "#1f5f9f", "#d9730d", "#e4e4e4"
# Ticks of years, months, days, hours, minutes and seconds, and the first of each. Matplotlib's own
# corner label gives the last tick's month, which misdates all the others.
_DATE_TICKS: dict[str, Any] = {
    "formats": ["%Y", "%b\n%Y", "%d %b", "%H:%M", "%H:%M", "%H:%M:%S"],
    "zero_formats": ["%Y", "%b\n%Y", "%d %b\n%Y", "%d %b\n%Y", "%H:%M", "%H:%M"],
    "show_offset": False,
}


class Amounts(Formatter):
    """Ticks such as 950, 12k and 2.5M, with no offset in a corner to overlook."""

    def __call__(self, value: float, position: int | None = None) -> str:
        return self.format_ticks([value])[0]

    def format_ticks(self, values: list[float]) -> list[str]:
        largest = max(map(abs, values), default=0.0)
        steps = (1e9, 1e9, "bn"), (1e6, 1e6, "M"), (1e4, 1e3, "k"), (0.0, 1.0, "")
        scale, suffix = next((scale, suffix) for least, scale, suffix in steps if largest >= least)
        return [
            f"{value / scale:,.10g}{suffix}" if abs(value) > 1e-12 * largest else "0"
            for value in values
        ]


def new_figure(width: float, height: float, title: str | None) -> Figure:
    figure = Figure(figsize=(width, height), dpi=110, layout="constrained")
    if title is not None:
        figure.suptitle(title, fontweight="bold", wrap=False, **LITERAL)
    return figure


def with_footnote(figure: Figure, notes: Sequence[object]) -> Figure:
    """`figure` with small print below it, such as where its inputs came from."""
    if lines := [line for note in notes for line in textwrap.wrap(str(note), 150)]:
        figure.supxlabel("\n".join(lines), fontsize="x-small", **LITERAL)
    return figure


def amounts(axis: Axis, label: str, unit: str | None = None) -> None:
    axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]))
    axis.set_major_formatter(Amounts())
    axis.set_label_text(labelled(label, unit), **LITERAL)


def legend_below(axes: Axes, handles: Sequence[Artist] | None = None, columns: int = 3) -> None:
    """Below the axes, where it can hide nothing."""
    axes.legend(
        handles=handles or axes.get_legend_handles_labels()[0],
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        borderaxespad=3.4,
        ncols=columns,
        frameon=False,
    )


def date_axis(axes: Axes, dates: np.ndarray) -> np.ndarray:
    """Label the x axis with dates, and give the places of these."""
    locator = mdates.AutoDateLocator(minticks=3, maxticks=8)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(mdates.ConciseDateFormatter(locator, **_DATE_TICKS))
    return mdates.date2num(dates)


def date_edges(axes: Axes, contract: AbstractContract) -> np.ndarray:
    """Label the x axis with the contract's dates. Date k spans edges k to k + 1."""
    if contract.dates is None:
        starts = np.asarray(contract.times, float)
        axes.set_xlabel("years from valuation")
    else:
        starts = date_axis(axes, contract.dates)
    day = 1 / 365 if contract.dates is None else 1.0
    edges = np.append(starts, starts[-1] + (np.median(np.diff(starts)) if starts.size > 1 else day))
    axes.set_xlim(edges[0], edges[-1])
    return edges


def save_figure(figure: Figure, path: FilePath) -> None:
    """Write a png, svg, pdf or jpg file. If that fails, a file already there is left whole."""
    check_output("path", str(path), PICTURES)
    try:
        with replacing(os.path.expanduser(path)) as scratch:
            figure.savefig(scratch, format=Path(path).suffix[1:].lower())
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror})") from None
