"""Error against size for both trees, printed as the tables of docs/methods.md.

python benchmarks/methods.py                  # every table; some minutes from a cold cache
python benchmarks/methods.py --only product   # the ProductTree table alone
"""

import argparse
import sys
from pathlib import Path

import jax
import numpy as np

import jaxswing as js
from jaxswing.pricing.problem import make_problem

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests.cases import REFERENCES, reference  # noqa: E402

jax.config.update("jax_enable_x64", True)

PRODUCT = {
    "one-factor month": [(24,), (48,), (96,)],
    "one-factor year": [(24,), (48,), (96,)],
    "two-factor month": [(16, 12), (32, 24)],
    "two-factor quarter": [(16, 12), (32, 24)],
    "three-factor month": [(12, 10, 8)],
}
# Each size doubles the one before.
VORONOI = {
    "one-factor month": [25, 50, 100, 200],
    "one-factor year": [50, 100, 200],
    "two-factor month": [125, 250, 500, 1000],
    "three-factor month": [125, 250, 500],
}
EXTRAPOLATED_SIZES = {1: 100, 2: 500, 3: 500}  # by dimension
DERIVATIVE_CASE, DERIVATIVE_SIZES = "two-factor quarter", [125, 250, 500, 1000]


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*names):
    print()
    row(*names)
    row(*["---"] * len(names))


def percent(share, sign="+"):
    return f"{100 * share:{sign}.{2 if abs(share) >= 1e-3 else 4}f}%"


def relative_error(name, method):
    return float(js.price(*reference(name), method=method)) / REFERENCES[name]["premium"] - 1


def product():
    header("case", "sizes", "error")
    for name, listed in PRODUCT.items():
        for sizes in [*listed, None]:
            method = make_problem(*reference(name), js.ProductTree(sizes=sizes)).method
            label = " × ".join(map(str, method.sizes)) + (" (default)" if sizes is None else "")
            row(name, label, percent(relative_error(name, method)))


def voronoi():
    header("case", "size", "error", "order", "2/d", "extrapolated", "estimate")
    for name, sizes in VORONOI.items():
        contract, model, _ = reference(name)
        errors = [relative_error(name, js.VoronoiTree(size)) for size in sizes]
        for k, size in enumerate(sizes):
            order = combined = estimate = ""
            if k:
                order = f"{np.log2(abs(errors[k - 1] / errors[k])):.2f}"
            if size == EXTRAPOLATED_SIZES[model.dim]:
                combined = percent(relative_error(name, js.VoronoiTree(size, extrapolate=True)))
            if model.dim > 1 and 0 < k < len(sizes) - 1:
                # Above one dimension, the neighbours that `value` uses are half and twice the size.
                method = js.VoronoiTree(size).resolve(model, contract.times)
                estimate = percent(method.error(errors[k], errors[k - 1], errors[k + 1]), "")
            row(name, size, percent(errors[k]), order, f"{2 / model.dim:.2f}", combined, estimate)


def derivatives():
    def line(label, figures):
        row(label, *(f"{figure:.{2 if abs(figure) < 100 else 1}f}" for figure in figures))

    contract, model, market = reference(DERIVATIVE_CASE)
    header("size", "premium", "σ₁", "σ₂", "α₁", "α₂", "ρ")
    found = []
    for size in DERIVATIVE_SIZES:
        greeks = js.greeks(contract, model, market, method=js.VoronoiTree(size))
        found.append(np.hstack([greeks.premium, greeks.vega, greeks.alpha, greeks.correlation]))
        line(size, found[-1])
    coarse, fine = found[-2:]
    line("last two, extrapolated", fine + (fine - coarse) / (2 ** (2 / model.dim) - 1))
    case = REFERENCES[DERIVATIVE_CASE]
    slopes = [case["derivatives"][name] for name in ("sigma", "alpha", "correlation")]
    line("reference", np.hstack([case["premium"], *slopes]))


if __name__ == "__main__":
    tables = {table.__name__: table for table in (product, voronoi, derivatives)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", choices=tables, help="print this table alone")
    only = parser.parse_args().only
    for name, table in tables.items():
        if only in (None, name):
            table()
