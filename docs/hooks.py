"""Makes the pages of the site that have no file here: its home page and the API reference."""

import re
from pathlib import Path

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[1]
PACKAGES = ("jaxswing", "jaxswing.desk", "jaxswing.quantization")
# Results that a public function returns, but that nobody builds by hand.
RESULTS = (
    "jaxswing.calibration.result.Calibration",
    "jaxswing.calibration.result.Sensitivities",
    "jaxswing.calibration.history.Estimate",
    "jaxswing.risk.volume_slopes.Slope",
    "jaxswing.risk.nomination.Nomination",
    "jaxswing.risk.hedge.Hedge",
    "jaxswing.risk.explain.Explanation",
    "jaxswing.risk.backtest.Backtest",
)
# A link that climbs out of docs/, such as one to an example or to the licence.
# Two indices in a row, unless they are already in code or in an example.
INDICES = re.compile(r"(`[^`]*`|>>> .*)|(?:\[\w+\]){2}")
OUTSIDE = re.compile(r"\]\(\.\./([^)#]+)")


class LiteralIndices(griffe.Extension):
    """In a docstring, [a][b] is indexing, where Markdown would see a link."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring is not None:
            obj.docstring.value = INDICES.sub(lambda m: m[1] or f"`{m[0]}`", obj.docstring.value)


class FieldComments(griffe.Extension):
    """The comment at the end of a field's line is its description."""

    def on_attribute_instance(self, *, attr: griffe.Attribute, **_: object) -> None:
        comment = attr.source.partition("  # ")[2]
        if attr.docstring is None and comment and not comment.startswith(("type:", "noqa")):
            attr.docstring = griffe.Docstring(comment, parent=attr)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    def add(uri: str, content: str | bytes) -> None:
        files.append(File.generated(config, uri, content=content))

    # The README's links start from the root, and a page's from docs/.
    readme = re.sub(r"\]\((?!https?:|#)", "](../", (ROOT / "README.md").read_text("utf-8"))
    add("index.md", readme.replace("](../docs/", "]("))
    pages = [page.content_string for page in files.documentation_pages()]
    for name in set(OUTSIDE.findall("".join(pages))):
        add(f"repository/{name}.txt", (ROOT / name).read_bytes())

    source = griffe.load("jaxswing", search_paths=[ROOT])
    for package in PACKAGES:
        module = source.modules_collection[package]
        names = [f"{package}.{name}" for name in module.exports]
        names += RESULTS if package == "jaxswing" else ()
        entries = "".join(f"\n::: {name}\n" for name in names)
        add(f"api/{package}.md", f"# {package}\n\n{module.docstring.value}\n{entries}")
    add("api/jaxswing.aliases.md", "# jaxswing.aliases\n\n::: jaxswing.aliases\n")
    return files


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    return OUTSIDE.sub(r"](repository/\1.txt", markdown)
