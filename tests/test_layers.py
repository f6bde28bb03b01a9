"""Data flows one way: files, then contract, market and model, then tree, induction and results."""

import ast
import re
import subprocess
import sys

import pytest

from tests.paths import ROOT

INPUTS = {"market", "contracts", "models", "quantization"}
CORE = INPUTS | {"engine", "methods", "pricing", "risk", "books", "calibration"}
# The packages that each one may import. Modules at the top of jaxswing are open to all.
ALLOWED = {
    "market": set(),
    "quantization": set(),
    "engine": set(),
    "models": {"market"},
    "contracts": {"market", "engine"},
    "methods": INPUTS | {"engine"},
    "pricing": INPUTS | {"engine", "methods"},
    "risk": INPUTS | {"engine", "methods", "pricing"},
    "books": INPUTS | {"engine", "methods", "pricing", "risk"},
    "calibration": INPUTS | {"engine", "methods", "pricing"},
    "desk": CORE,
}
CORE_LIBRARIES = {"jax", "jaxlib", "jaxtyping", "equinox", "optax", "numpy", "scipy"}
# One module each may use a library that no calculation needs.
EXTRA_LIBRARIES = {"progress.py": {"tqdm"}, "quantization/cache.py": {"platformdirs"}}
SLOW = {"optax", "scipy", "pandas", "matplotlib", "openpyxl", "tqdm", "platformdirs"}

PACKAGE = ROOT / "jaxswing"

# A product lives in its own folder of contracts, above the verbs. Only the desk imports one.
PRODUCTS = {"swing", "storage", "agreement", "custom"}
PRODUCT_WORDS = re.compile(
    r"(?<!jax)swing|stor(e|age)|agreement|inventory|inject|ratchet|bank|make_up|carry_forward"
    r"|take_or_pay|shortfall|penalt|waiting|fuel",
    re.IGNORECASE,
)
# Members of public results that releases have offered. Each only asks the contract.
RELEASED_MEMBERS = {"expected_inventory", "expected_banks", "banks"}


def product_of(path):
    parts = path.relative_to(PACKAGE).parts
    return parts[1] if parts[0] == "contracts" and parts[1] in PRODUCTS else None


def imports(path):
    """Every dotted name that a file imports, at its top or inside a function."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def packages_used(path):
    return {name[1] for name in imports(path) if name[0] == "jaxswing"} & set(ALLOWED)


def test_every_package_has_a_layer():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(ALLOWED)


@pytest.mark.parametrize("package", ALLOWED)
def test_a_package_imports_only_those_below_it(package):
    beyond = {
        str(path.relative_to(PACKAGE)): packages_used(path) - ALLOWED[package] - {package}
        for path in (PACKAGE / package).rglob("*.py")
        if not product_of(path)
    }
    assert {name: found for name, found in beyond.items() if found} == {}


def test_only_the_desk_imports_a_product():
    for path in PACKAGE.glob("*/**/*.py"):
        used = {name[2] for name in imports(path) if name[:2] == ["jaxswing", "contracts"]}
        if "desk" not in path.relative_to(PACKAGE).parts:
            assert used & PRODUCTS <= {product_of(path)} and "desk" not in packages_used(path), path


@pytest.mark.parametrize("package", ["engine", "methods", "pricing", "risk", "books"])
def test_the_engine_the_methods_and_the_verbs_name_no_product(package):
    names = {
        getattr(node, field, None)
        for path in (PACKAGE / package).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        for field in ("id", "attr", "name", "arg")
    }
    assert {name for name in names if name and PRODUCT_WORDS.search(name)} <= RELEASED_MEMBERS


def test_the_shared_modules_import_no_package():
    shared = [path for path in PACKAGE.glob("*.py") if not path.name.startswith("__")]
    assert shared and [path.name for path in shared if packages_used(path)] == []


def test_the_core_imports_only_numerical_libraries():
    for path in PACKAGE.rglob("*.py"):
        name = path.relative_to(PACKAGE).as_posix()
        if not name.startswith("desk/"):
            libraries = {found[0] for found in imports(path)} - sys.stdlib_module_names
            assert libraries - CORE_LIBRARIES - {"jaxswing"} <= EXTRA_LIBRARIES.get(name, set()), (
                name
            )


def test_the_command_starts_without_the_slow_libraries():
    script = "import sys, jaxswing.desk.cli; print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    loaded = set(done.stdout.split())
    assert "jax" in loaded and not loaded & SLOW, done.stderr
