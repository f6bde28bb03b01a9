"""Pictures of a fit to quotes and of an estimate from a history."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxswing.aliases import FilePath, Numbers, Times
from jaxswing.atomic import replacing
from jaxswing.calibration.history import Estimate
from jaxswing.calibration.quotes import OptionQuote
from jaxswing.calibration.result import Calibration
from jaxswing.checks import require_kind
from jaxswing.errors import InputError
from jaxswing.models.gaussian import GaussianFactors, gaussian_part

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FORMATS = (".png", ".svg", ".pdf")
MAX_LABELS = 48
LOADINGS_HEIGHT = 2.6  # inches
MARKET, MODEL = "#1f2937", "#c2410c"


def check_plot_path(path: FilePath) -> None:
    if Path(path).suffix.lower() not in FORMATS:
        raise InputError(f"{path}: a plot's name must end in {', '.join(FORMATS)}")


def plot_fit(fit: Calibration, path: FilePath) -> None:
    """Draw each quote beside the model's value, their difference, and any delivery scale."""
    require_kind("fit", fit, Calibration, "the result of calibrate")
    count = len(fit.quotes)
    options = sum(isinstance(quote, OptionQuote) for quote in fit.quotes)
    scales = ["implied volatility"] * (options > 0) + ["premium / notional"] * (options < count)
    rows = np.arange(count)
    gaussian, heights = gaussian_part(fit.model), [1.6 + 0.22 * min(max(count, 6), MAX_LABELS)]
    if gaussian is not None and gaussian.delivery_scale is not None:
        heights.append(LOADINGS_HEIGHT)
    with _figure(path, (10, sum(heights))) as figure:
        grid = figure.add_gridspec(len(heights), 2, width_ratios=(2, 1), height_ratios=heights)
        left = figure.add_subplot(grid[0, 0])
        right = figure.add_subplot(grid[0, 1], sharey=left)
        right.tick_params(labelleft=False)
        if gaussian is not None and gaussian.delivery_scale is not None:
            _draw_loadings(figure.add_subplot(grid[1, :]), gaussian)
        left.plot(100 * fit.levels, rows, "o", color=MARKET, fillstyle="none", label="quote")
        left.plot(100 * (fit.levels + fit.errors), rows, "x", color=MODEL, label="model")
        left.set(xlabel=f"{' or '.join(scales)}, %", ylim=(count - 0.5, -0.5))
        left.legend()
        if count <= MAX_LABELS:
            left.set_yticks(rows, [quote.name for quote in fit.quotes], size=8, parse_math=False)
        else:
            left.set_ylabel("quote")
        right.barh(rows, 100 * fit.errors, color=MODEL, height=0.6)
        right.axvline(0, color=MARKET, linewidth=0.8)
        right.set_xlabel("model − quote, points")
        outcome = "" if fit.converged else " (not converged)"
        figure.suptitle(
            f"Fit to {count} quotes: rms error {100 * fit.rms_error:.2g} points{outcome}"
        )


def plot_history(estimate: Estimate, times: Times, prices: Numbers, path: FilePath) -> None:
    """Draw the history with its seasonal level, and each price's surprise."""
    require_kind("estimate", estimate, Estimate, "the result of estimate")
    present = ~np.isnan(np.asarray(prices, float))
    times, prices = np.asarray(times)[present], np.asarray(prices)[present]
    with _figure(path, (10, 6)) as figure:
        top, bottom = figure.subplots(2, 1, sharex=True, height_ratios=(2, 1))
        top.plot(times, prices, color=MARKET, linewidth=0.6, label="spot")
        top.plot(times, estimate.seasonal_level(times), color=MODEL, label="seasonal level")
        top.set_ylabel("price")
        top.legend()
        bottom.plot(times, estimate.residuals, ".", color=MARKET, markersize=2)
        bottom.set_ylabel("standardised surprise")
        figure.suptitle(
            f"Estimate from {len(prices):,} prices: kurtosis {estimate.kurtosis:.1f} (3 is normal)"
        )


def _draw_loadings(axes: "Axes", model: GaussianFactors) -> None:
    """Each σ times its scale, which is what quotes determine."""
    assert model.delivery_scale is not None
    times = np.asarray(model.delivery_scale.times)
    scales = np.asarray(model.delivery_scale.scales).reshape(len(times), -1)
    if model.delivery_scale.yearly:
        order = np.argsort(times := times % 1)
        times, scales = np.append(0.0, times[order]), scales[np.append(order[-1], order)]
    # The first scale holds from today, and the last is drawn as long as the one before it.
    end = max(times[-1], 0.0) + (times[-1] - times[-2] if len(times) > 1 else 1.0)
    edges = np.maximum([0.0, *times[1:], 1.0 if model.delivery_scale.yearly else end], 0.0)
    for factor, loadings in enumerate((scales * np.asarray(model.sigma)).T):
        label = f"factor {factor}, α = {np.asarray(model.alpha)[factor]:.3g}"
        axes.stairs(100 * loadings, edges, baseline=None, linewidth=1.5, label=label)
    axes.axhline(0, color=MARKET, linewidth=0.8)
    axes.set(xlabel="delivery, years from valuation", ylabel="σ × scale, %")
    axes.legend(fontsize=8)


@contextmanager
def _figure(path: FilePath, size: tuple[float, float]) -> Iterator[Any]:
    check_plot_path(path)
    # A bare Figure needs no display, and leaves pyplot's state alone.
    from matplotlib.figure import Figure

    figure = Figure(figsize=size, dpi=120, layout="constrained")
    yield figure
    for axes in figure.axes:
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    try:
        with replacing(Path(path).expanduser()) as scratch:
            figure.savefig(scratch)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror})") from None
