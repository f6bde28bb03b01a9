"""Files, tables, plots and the command line. Nothing else in jaxswing imports this package.

Names load on first use, so that pricing a deal waits for neither pandas nor matplotlib.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jaxswing.desk.compile_cache import enable_compile_cache
    from jaxswing.desk.deals.deal_file import Deal, read_deal
    from jaxswing.desk.deals.model_file import read_model, write_model
    from jaxswing.desk.deals.quote_file import option_quotes
    from jaxswing.desk.files import (
        read_curve,
        read_curves,
        read_history,
        read_option_quotes,
        read_paths,
        read_ratchets,
        read_table,
        record_sources,
        write_table,
    )
    from jaxswing.desk.reports.figures import save_figure
    from jaxswing.desk.reports.fit_plots import plot_fit, plot_history
    from jaxswing.desk.reports.life_plots import plot_backtest, plot_exposure
    from jaxswing.desk.reports.policy_plots import (
        plot_banks,
        plot_cash_flow,
        plot_delta,
        plot_exercise_boundary,
        plot_expected_inventory,
        plot_expected_volume,
        plot_report,
    )
    from jaxswing.desk.reports.surface_plot import plot_surface
    from jaxswing.desk.reports.tables import table, trigger_table

__all__ = [
    "Deal",
    "enable_compile_cache",
    "option_quotes",
    "plot_backtest",
    "plot_banks",
    "plot_cash_flow",
    "plot_delta",
    "plot_exercise_boundary",
    "plot_expected_inventory",
    "plot_expected_volume",
    "plot_exposure",
    "plot_fit",
    "plot_history",
    "plot_report",
    "plot_surface",
    "read_curve",
    "read_curves",
    "read_deal",
    "read_history",
    "read_model",
    "read_option_quotes",
    "read_paths",
    "read_ratchets",
    "read_table",
    "record_sources",
    "save_figure",
    "table",
    "trigger_table",
    "write_model",
    "write_table",
]

_MODULES = {
    "compile_cache": ("enable_compile_cache",),
    "deals.deal_file": ("Deal", "read_deal"),
    "files": (
        "read_curve",
        "read_curves",
        "read_history",
        "read_option_quotes",
        "read_paths",
        "read_ratchets",
        "read_table",
        "record_sources",
        "write_table",
    ),
    "deals.model_file": ("read_model", "write_model"),
    "reports.tables": ("table", "trigger_table"),
    "deals.quote_file": ("option_quotes",),
    "reports.fit_plots": ("plot_fit", "plot_history"),
    "reports.life_plots": ("plot_backtest", "plot_exposure"),
    "reports.figures": ("save_figure",),
    "reports.surface_plot": ("plot_surface",),
    "reports.policy_plots": (
        *("plot_cash_flow", "plot_delta", "plot_exercise_boundary", "plot_expected_volume"),
        *("plot_banks", "plot_expected_inventory", "plot_report"),
    ),
}


def __getattr__(name: str) -> object:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
