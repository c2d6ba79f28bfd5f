"""The manual's code runs, its links lead somewhere, and it names the whole interface."""

import re

import pytest

import hho_dolfinx as hho
from demo_cylinder import write_mesh
from support import ROOT, python

PAGES = {page.name: page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}


def code(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))


@pytest.mark.parametrize("name", [name for name, page in PAGES.items() if code(page)])
@pytest.mark.one_rank
def test_the_examples_run_on_two_ranks(name, tmp_path):
    (tmp_path / "results").mkdir()
    write_mesh(tmp_path / "results/cylinder_2d.msh", 2, around=12, largest=0.15, order=2, growth=1)
    (tmp_path / "example.py").write_text(f"{code(PAGES[name])}\nprint('the end')", "utf-8")
    output = python("-m", "mpi4py", "example.py", ranks=2, cwd=tmp_path)
    assert output.count("the end") == 2
    assert not re.search(r"\bnan\b", output)


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    page = PAGES[name]
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_the_readme_and_the_site_list_every_page_in_one_order():
    listed = re.findall(r"- (\S+\.md)", (ROOT / "mkdocs.yml").read_text("utf-8"))
    listed.remove("reference.md")  # which is drawn from the docstrings
    contents = PAGES["README.md"].read_text("utf-8").split("## Manual")[1]
    assert re.findall(r"\(docs/(\S+\.md)\)", contents) == listed
    assert {*listed, "README.md"} == set(PAGES)


def test_the_gallery_has_every_demo():
    shown = re.findall(r"\(\.\./demos/(\w+\.py)\)", PAGES["gallery.md"].read_text("utf-8"))
    assert sorted(shown) == sorted(path.name for path in (ROOT / "demos").glob("demo_*.py"))


def test_the_interface_page_has_every_public_name():
    words = set(re.findall(r"\w+", PAGES["interface.md"].read_text("utf-8")))
    members = [*dir(hho.NavierStokes), *vars(hho.Scalar), *hho.__all__, *hho.schemes.__all__]
    assert {name for name in members if not name.startswith("_")} <= words
