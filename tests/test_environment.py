import shutil
import zipfile

import pytest

from support import ROOT, python

pytestmark = pytest.mark.one_rank


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        ("import sys; sys.modules['dolfinx'] = None", "needs DOLFINx"),
        ("import sys; sys.modules['mpi4py'] = None", "needs DOLFINx"),
        ("import mpi4py.MPI, dolfinx; dolfinx.__version__ = '0.9.0'", "0.9.0 is too old"),
        (
            "import mpi4py.MPI, dolfinx, numpy, petsc4py.PETSc as p; p.ScalarType = numpy.cdouble",
            "built for complex128",
        ),
    ],
)
def test_an_unfit_installation_says_what_to_install(spoil, message):
    last_line = python("-c", f"{spoil}; import hho_dolfinx", check=False).splitlines()[-1]
    assert last_line.startswith("ImportError")
    assert message in last_line
    assert "pip install dolfinx-solver-real" in last_line


@pytest.mark.parametrize("first", ["import dolfinx", "from petsc4py import PETSc"])
def test_mpi4py_need_not_be_imported_first(first):
    script = f"{first}; import hho_dolfinx, support; print(support.box('triangle', 2).comm.size)"
    assert python("-c", script, ranks=2).count("2") == 2


def test_other_programs_do_not_load_mpi():
    script = "import sys, importlib.util as u; u.find_spec('dolfinx'); print(*sys.modules)"
    assert "mpi4py" not in python("-c", script)


def test_every_kind_of_install_has_the_start_up_hook(tmp_path):
    pytest.importorskip("setuptools", "77")

    def build(kind, source):
        script = f"import setuptools.build_meta as b; print(b.build_{kind}({str(tmp_path)!r}))"
        return tmp_path / python("-Wignore", "-c", script, cwd=source).split()[-1]

    copy = tmp_path / "copy"
    for name in ("hho_dolfinx", "scripts"):
        shutil.copytree(ROOT / name, copy / name)
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    shutil.unpack_archive(build("sdist", copy), tmp_path / "sdist", filter="data")
    for kind in ("wheel", "editable"):
        wheel = zipfile.Path(build(kind, next((tmp_path / "sdist").iterdir())))
        module = (wheel / "_hho_dolfinx_mpi_first.pth").read_text().split()[-1]
        assert (wheel / f"{module}.py").exists()


def test_a_small_run_imports_nothing_that_takes_longer_than_its_solve():
    script = """
import sys
from mpi4py import MPI
from dolfinx.mesh import create_unit_square
import hho_dolfinx as hho
bcs = [hho.Dirichlet(lambda x: True, (1, 0))]
hho.NavierStokes(create_unit_square(MPI.COMM_WORLD, 2, 2), 2, 1, bcs=bcs).solve_steady()
print(sorted({"scipy", "h5py", "gmsh", "slepc4py"} & set(sys.modules)))
"""
    assert python("-c", script).splitlines()[-1] == "[]"
