import shutil
import zipfile

import pytest

from support import ROOT, python

pytestmark = pytest.mark.one_rank


LOADED = "import mpi4py.MPI, dolfinx, numpy, petsc4py, petsc4py.PETSc as p"


def last_line(script, **options):
    return python("-c", script, check=False, **options).splitlines()[-1]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        ("import sys; sys.modules['dolfinx'] = None", "needs DOLFINx"),
        ("import sys; sys.modules['mpi4py'] = None", "needs DOLFINx"),
        (f"{LOADED}; dolfinx.__version__ = '0.9.0'", "DOLFINx 0.9.0 is too old"),
        (f"{LOADED}; petsc4py.__version__ = '3.22.5'", "petsc4py 3.22.5 is too old"),
        (
            f"{LOADED}; p.Sys = type('Sys', (), {{'getVersion': lambda: (3, 15, 0)}})",
            "PETSc 3.15.0 is too old",
        ),
        (f"{LOADED}; p.ScalarType = numpy.cdouble", "built for complex128"),
    ],
)
def test_an_unfit_installation_names_the_cause(spoil, message):
    error = last_line(f"{spoil}; import hho_dolfinx")
    assert error.startswith("ImportError")
    assert message in error


@pytest.mark.parametrize(
    ("sign", "remedy"),
    [
        ("conda-meta", "Run `conda install -c conda-forge fenics-dolfinx=0.11"),
        ("dolfinx_solver", "Run `pip install dolfinx-solver-real"),
        ("spack", "Build DOLFINx 0.11"),
    ],
)
def test_the_remedy_suits_the_kind_of_install(tmp_path, sign, remedy):
    (tmp_path / sign).mkdir()
    script = f"{LOADED}; import sys; sys.prefix = '.'; dolfinx.__version__ = '0.10.0'"
    hide_wheel = "" if sign == "dolfinx_solver" else "; sys.modules['dolfinx_solver'] = None"
    assert remedy in last_line(f"{script}{hide_wheel}; import hho_dolfinx", cwd=tmp_path)


@pytest.mark.parametrize("has_wheel", [False, True])
def test_the_start_up_hook_acts_only_beside_the_wheel(tmp_path, has_wheel):
    shutil.copy(ROOT / "scripts/_hho_dolfinx_mpi_first.py", tmp_path / "hook.py")
    (tmp_path / ("dolfinx_solver" if has_wheel else "other")).mkdir()
    script = """
import sys, hook
assert hook.MpiFirst.find_spec("json", None, target=None) is None
print(hook.MpiFirst in sys.meta_path)
"""
    assert python("-S", "-c", script, cwd=tmp_path).strip() == str(has_wheel)


def test_gmsh_leaves_the_signal_handlers_alone(tmp_path):
    nodes = "$Nodes\n3\n1 0 0 0\n2 1 0 0\n3 0 1 0\n$EndNodes\n"
    elements = "$Elements\n1\n1 2 2 1 1 1 2 3\n$EndElements\n"
    (tmp_path / "a.msh").write_text(f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n{nodes}{elements}")
    script = """
import signal, hho_dolfinx as hho
numbers = signal.SIGTERM, signal.SIGHUP, signal.SIGPIPE, signal.SIGINT, signal.SIGUSR1
for number in numbers:
    signal.signal(number, lambda *_: print("heard"))
hho.read_mesh("a.msh")
for number in numbers:
    signal.raise_signal(number)
"""
    assert python("-c", script, cwd=tmp_path).count("heard") == 5


def test_petsc_options_come_from_a_file_too(tmp_path):
    (tmp_path / "my options").write_text("-snes_monitor\n")
    script = "from support import *; cavity(box('triangle', 2)).solve_steady()"
    direct, from_file = (
        python("-c", script, *words, cwd=tmp_path)
        for words in (["-snes_monitor"], ["-options_file", "my options"])
    )
    assert "SNES Function norm" in direct
    assert from_file == direct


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


def test_a_small_run_imports_no_library_of_other_features():
    script = """
import sys
from mpi4py import MPI
from dolfinx.mesh import create_unit_square
import hho_dolfinx as hho
bcs = [hho.Dirichlet(lambda x: True, (1, 0))]
hho.NavierStokes(create_unit_square(MPI.COMM_WORLD, 2, 2), 2, 1, bcs=bcs).solve_steady()
print(sorted({"h5py", "gmsh", "slepc4py"} & set(sys.modules)))
"""
    assert python("-c", script).splitlines()[-1] == "[]"
