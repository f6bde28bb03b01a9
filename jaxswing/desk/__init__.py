"""Files, tables, plots and the command line. Nothing else in jaxswing imports this package.

Names load on first use, so that pricing a deal waits for neither pandas nor matplotlib.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxswing.desk.deal import Deal, read_deal
    from jaxswing.desk.files import (
        read_curve,
        read_history,
        read_option_quotes,
        read_table,
        write_table,
    )
    from jaxswing.desk.model_file import read_model, write_model

__all__ = [
    "Deal",
    "read_curve",
    "read_deal",
    "read_history",
    "read_model",
    "read_option_quotes",
    "read_table",
    "write_model",
    "write_table",
]

_MODULES = {
    "deal": ("Deal", "read_deal"),
    "files": ("read_curve", "read_history", "read_option_quotes", "read_table", "write_table"),
    "model_file": ("read_model", "write_model"),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
