"""Runs every example, and every snippet of the README and the docs: `make docs`.

A comment that follows a `print` and starts with a figure shows what it prints. Each figure before
any colon is checked, in order, to its last digit.

As a script, it runs the tutorial and puts its pictures in docs: `make pictures`.
"""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from decimal import Decimal
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
FIGURE = r"-?\d+(?:,\d{3})*(?:\.\d*)?(?:e[-+]?\d+)?"
# Runs a script, and notes what each of its lines prints.
RECORDER = """
import json, sys
printed = {}
def record(*items, **_):
    line = sys._getframe(1).f_lineno
    printed[line] = printed.get(line, "") + " ".join(map(str, items)) + " "
with open("snippets.py", encoding="utf-8") as file:
    exec(compile(file.read(), "snippets.py", "exec"), {"print": record, "__name__": "__main__"})
print()
print(json.dumps(printed))
"""
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def by_name(paths):
    return pytest.mark.parametrize("path", paths, ids=lambda path: path.name)


def runner(folder):
    """A function that runs Python in `folder`, beside a copy of the examples."""
    shutil.copytree(ROOT / "examples", folder / "examples")

    def run(*arguments, **settings):
        done = subprocess.run(
            [sys.executable, *arguments],
            cwd=folder,
            env=os.environ | {"PYTHONPATH": str(ROOT)} | settings,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return run


@pytest.fixture
def run(tmp_path):
    return runner(tmp_path)


def blocks(path, language):
    return re.findall(rf"^```{language}\n(.*?)^```", path.read_text("utf-8"), re.M | re.S)


def commands(path):
    lines = "".join(blocks(path, "sh")).replace("\\\n", " ").splitlines()
    return [shlex.split(line, comments=True) for line in lines if line.startswith("jaxswing ")]


def shown_figures(line):
    """The figures that a line says it prints. Its comment may hold no other decimal."""
    code, _, comment = line.replace("−", "-").partition("  # ")
    is_shown = code.lstrip().startswith("print(") and re.match(r"[-+(\[{]*\d", comment)
    shown, _, rest = comment.partition(":") if is_shown else ("", "", comment)
    assert not ("print(" in code and re.search(r"\d\.\d", rest)), f"unchecked figure: {line}"
    return re.findall(FIGURE, shown)


def shows(figures, output):
    """A line may print more than it shows, such as the dates of its prices."""
    printed = (float(x.replace(",", "")) for x in re.findall(FIGURE, output))

    def is_printed(figure):
        shown = Decimal(figure.replace(",", ""))
        # A little over half of the last digit, since processors round differently.
        slack = 0.6 * 10.0 ** shown.as_tuple().exponent
        return any(abs(x - float(shown)) <= slack for x in printed)

    return all(map(is_printed, figures))


def test_a_wrong_figure_is_noticed():
    figures = shown_figures("print(a, b)  # 2,697.81 and -3: the premium and 1 delta")
    assert shows(figures, "2697.8071 7 [-3.2]")
    assert not shows(figures, "2697.77 -3") and not shows(figures, "-3 2697.81")


@by_name([page for page in PAGES if blocks(page, "python")])
def test_python_snippets(path, run, tmp_path):
    script = "\n".join(blocks(path, "python"))
    (tmp_path / "snippets.py").write_text(script, "utf-8")
    printed = json.loads(run("-c", RECORDER, JAX_ENABLE_X64="1").splitlines()[-1])
    outputs = [(line, printed.get(str(k), "")) for k, line in enumerate(script.splitlines(), 1)]
    assert [pair for pair in outputs if not shows(shown_figures(pair[0]), pair[1])] == []


@by_name([page for page in PAGES if commands(page)])
def test_commands(path, run):
    for command in commands(path):
        run("-m", *command)


@by_name(sorted(ROOT.glob("examples/*.py")))
def test_example_scripts(path, run):
    assert run(f"examples/{path.name}").strip()


@by_name(
    [path for path in sorted(ROOT.glob("examples/*.toml")) if "valuation_date" in path.read_text()]
)
def test_example_deals(path, run):
    assert "premium" in run("-m", "jaxswing", "price", f"examples/{path.name}", "--json")


@by_name(PAGES)
def test_links(path):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", path.read_text("utf-8"))
    assert [target for target in targets if not (path.parent / target).exists()] == []


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print(runner(Path(scratch))("-c", "\n".join(blocks(ROOT / "docs/tutorial.md", "python"))))
        for picture in Path(scratch).glob("*.png"):
            shutil.copy(picture, ROOT / "docs")
