"""The [method] table of a deal."""

import math

from jaxswing.desk.deals import toml_values as values
from jaxswing.desk.deals.model_file import check_keys
from jaxswing.desk.deals.toml_values import Toml, within
from jaxswing.errors import InputError
from jaxswing.methods.base import AbstractMethod
from jaxswing.methods.least_squares.method import LeastSquares
from jaxswing.methods.product import ProductTree
from jaxswing.methods.voronoi.method import VoronoiTree
from jaxswing.models.base import AbstractModel

# Each value of `tree`, with its class and its keys.
METHODS: dict[str, tuple[type[AbstractMethod], tuple[str, ...]]] = {
    "product": (ProductTree, ("sizes", "jump_size", "strike_size")),
    "least_squares": (LeastSquares, ("paths", "seed", "valuation_paths", "basis_size")),
    "voronoi": (VoronoiTree, ("size", "extrapolate", "paths", "seed")),
}


def method_from_table(
    table: Toml, model: AbstractModel
) -> tuple[AbstractMethod | None, float | None]:
    """The method and the tolerance, or None for their defaults."""
    every = dict.fromkeys(key for _, keys in METHODS.values() for key in keys)
    check_keys(table, ("tree", "tolerance", *every), "method")
    with within("method."):
        default = "product" if ProductTree.takes(model) else "least_squares"
        tree = values.text("tree", table.get("tree", default))
        if tree not in METHODS:
            raise values.mismatch("tree", '"product", "least_squares" or "voronoi"', tree)
        kind, keys = METHODS[tree]
        options = {key: value for key, value in table.items() if key not in ("tree", "tolerance")}
        for key in options:
            if key not in keys:
                takes = ", ".join(keys)
                raise InputError(f'{key}: not a key of tree = "{tree}", which takes {takes}')
        tolerance = None
        if "tolerance" in table:
            tolerance = values.number("tolerance", table["tolerance"])
            if not 0 < tolerance < math.inf:
                raise values.mismatch("tolerance", "a positive number such as 1e-4", tolerance)
        return kind(**options) if options or "tree" in table else None, tolerance


def method_as_table(method: AbstractMethod) -> Toml:
    """The table that repeats a result."""
    tree = next(name for name, (kind, _) in METHODS.items() if isinstance(method, kind))
    options = {key: getattr(method, key) for key in METHODS[tree][1]}
    return {"tree": tree} | {key: value for key, value in options.items() if value is not None}
