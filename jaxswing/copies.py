"""Changed copies of frozen modules, whose constructors take other arguments than their fields."""

import copy
from typing import TypeVar

import equinox as eqx

Module = TypeVar("Module", bound=eqx.Module)


def replaced(module: Module, **changes: object) -> Module:
    """Unlike `eqx.tree_at`, this changes static fields too. Nothing is checked again."""
    changed = copy.copy(module)
    for field, value in changes.items():
        object.__setattr__(changed, field, value)
    return changed
