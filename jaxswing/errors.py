"""The errors and warnings of bad input. Each message starts with the field at fault."""

import sys
import warnings


class InputError(ValueError):
    """An argument or a file that cannot be used as it is."""


class InfeasibleError(InputError):
    """Volume terms that cannot all be met."""


class CoarseGridError(InputError):
    """Every plan on a contract's grid leads to a dead end, though the terms can be met."""

    def __str__(self) -> str:
        return (
            "volume_steps: the grid is too coarse to find a way of meeting the terms, or else the "
            "model's prices overflow. Give a higher volume_steps"
        )


class TooLargeError(InputError):
    """A problem past a stated size limit, refused before any work is done."""


def warn(message: str) -> None:
    """Warn at the line that called into jaxswing."""
    frame, level, inside = sys._getframe(), 1, ("jaxswing.", "equinox.")
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(inside):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
