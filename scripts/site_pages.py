"""Hooks of MkDocs, for the pages of the site that are not in docs/.

The README is its home, the reference comes from the docstrings, and each file of the repository
that the manual links to gets a page.
"""

import ast
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parent.parent

OUTSIDE = re.compile(r"\]\(\.\./([^)]+)\)")
"""A link that leaves docs/."""

RESULTS = (
    "simulation.steady.SteadyReport",
    "analysis.estimation.estimate.Estimate",
    "analysis.stability.modes.Mode",
    "postprocess.surface.Surface",
    "postprocess.statistics.Statistics",
    "io.monitor.Monitor",
)
"""Classes that users get from a flow, and do not import."""


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add those pages."""
    readme = re.sub(r"\]\((?!http)", "](../", (ROOT / "README.md").read_text("utf-8"))
    pages = {"index.md": readme.replace("](../docs/", "]("), "reference.md": reference()}
    texts = [pages["index.md"], *(page.content_string for page in files.documentation_pages())]
    for path in {path for text in texts for path in OUTSIDE.findall(text)} - {"README.md"}:
        pages[place(path)] = listing(ROOT / path)
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """Lead links that leave docs/ to them."""
    return OUTSIDE.sub(lambda link: f"]({place(link[1])})", markdown)


def place(path: str) -> str:
    """Where a file of the repository is in the site."""
    if path == "README.md":
        return "index.md"
    return f"source/{path}" + ".md" * (Path(path).suffix not in (".md", ".ipynb"))


def listing(path: Path) -> str:
    """Its page. A notebook is there to be downloaded."""
    text = path.read_text("utf-8")
    if path.suffix in (".md", ".ipynb"):
        return text
    return f"# `{path.name}`\n\n````{'python' * (path.suffix == '.py')}\n{text}````\n"


def reference() -> str:
    """A page with the docstring of each public name."""
    names = [f"hho_dolfinx.{name}" for name in (*exported(ROOT / "hho_dolfinx"), *RESULTS)]
    names.sort(key=lambda name: not name.endswith(".NavierStokes"))
    return "# Classes and functions\n\n" + "\n\n".join(f"::: {name}" for name in names)


def exported(package: Path) -> list[str]:
    """The names in its ``__all__``, and in those of the packages among them."""
    source = (package / "__init__.py").read_text("utf-8")
    names = ast.literal_eval(re.search(r"__all__ = (\[.*?\])", source, re.DOTALL)[1])
    inner = [name for name in names if (package / name).is_dir()]
    own = [name for name in names if name not in inner]
    return own + [f"{part}.{name}" for part in inner for name in exported(package / part)]
