"""The package's imports go one way, wherever in a module they stand."""

import ast
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

pytestmark = pytest.mark.one_rank

PACKAGE = "hho_dolfinx"
ROOT = Path(__file__).parents[2]
FOLDERS = [
    *(
        "common",
        "mesh",
        "spaces",
        "schemes",
        "turbulence",
        "assembly",
        "la",
        "solvers",
        "physics",
        "io",
    ),
    *("simulation", "postprocess", "analysis", "api", "scripting"),
]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in sorted((ROOT / PACKAGE).rglob("*.py"))
}


def imports(path):
    """The modules of the package that a file names."""
    package, names = ".".join(path.parent.relative_to(ROOT).parts), set()
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), package)
            members = (f"{source}.{alias.name}" for alias in node.names)
            names |= {member if member in MODULES else source for member in members}
    return names & MODULES.keys()


GRAPH = {module: imports(path) for module, path in MODULES.items()}


def level(module):
    """The top of the package comes after all folders."""
    return len(FOLDERS) if module == PACKAGE else FOLDERS.index(module.split(".")[1])


def test_each_folder_has_a_place_in_the_order():
    assert {module.split(".")[1] for module in MODULES if module != PACKAGE} == set(FOLDERS)


def test_each_folder_imports_only_from_those_before_it():
    upward = [(a, b) for a, used in GRAPH.items() for b in sorted(used) if level(b) > level(a)]
    assert upward == []


def test_the_modules_have_no_import_cycle():
    try:
        TopologicalSorter(GRAPH).prepare()
    except CycleError as error:
        pytest.fail(" imports ".join(reversed(error.args[1])))
