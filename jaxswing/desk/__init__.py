"""Files, tables, plots and the command line. Nothing else in jaxswing imports this package.

Names load on first use, so that pricing a deal waits for neither pandas nor matplotlib.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxswing.desk.deal import Deal, read_deal
    from jaxswing.desk.figures import save_figure
    from jaxswing.desk.files import (
        read_curve,
        read_history,
        read_option_quotes,
        read_table,
        write_table,
    )
    from jaxswing.desk.model_file import read_model, write_model
    from jaxswing.desk.plots import (
        plot_cash_flow,
        plot_delta,
        plot_exercise_boundary,
        plot_expected_volume,
        plot_report,
    )
    from jaxswing.desk.surface_plot import plot_surface
    from jaxswing.desk.tables import table, trigger_table

__all__ = [
    "Deal",
    "plot_cash_flow",
    "plot_delta",
    "plot_exercise_boundary",
    "plot_expected_volume",
    "plot_report",
    "plot_surface",
    "read_curve",
    "read_deal",
    "read_history",
    "read_model",
    "read_option_quotes",
    "read_table",
    "save_figure",
    "table",
    "trigger_table",
    "write_model",
    "write_table",
]

_MODULES = {
    "deal": ("Deal", "read_deal"),
    "files": ("read_curve", "read_history", "read_option_quotes", "read_table", "write_table"),
    "model_file": ("read_model", "write_model"),
    "tables": ("table", "trigger_table"),
    "figures": ("save_figure",),
    "surface_plot": ("plot_surface",),
    "plots": (
        *("plot_cash_flow", "plot_delta", "plot_exercise_boundary", "plot_expected_volume"),
        "plot_report",
    ),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
