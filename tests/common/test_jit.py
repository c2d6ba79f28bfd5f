"""Our kernels owe nothing to the settings, or to the mishaps, of other runs."""

import json
import os

import numpy as np
import pytest
import ufl
from dolfinx import fem

import hho_dolfinx as hho
from hho_dolfinx.common.compiler import Compiler
from support import COMM, assert_close, box, everywhere, python


def report():
    """Print an integral that needs a pointwise kernel, and one that needs a sampled function."""
    flow = hho.NavierStokes(box("triangle", 2), 1, 1, bcs=[hho.Slip(everywhere)])
    f = fem.Function(fem.functionspace(flow.mesh, ("P", 2)))
    f.interpolate(lambda x: x[0] ** 2)
    x, y = ufl.SpatialCoordinate(flow.mesh)
    print(flow.integrate(x * y * flow.dx), flow.integrate(f * flow.dx))


def run(folder, check=True, **environment):
    homes = {"XDG_CACHE_HOME": str(folder / "cache"), "XDG_CONFIG_HOME": str(folder / "config")}
    script = "import test_jit; test_jit.report()"
    output = python("-c", script, cwd=folder, check=check, limit=100, **homes, **environment)
    if check:
        assert_close(np.array(output.split()[-2:], dtype=float), [1 / 4, 1 / 3], atol=1e-14)


def watched_compiler(folder, hooks, version=1):
    """One that first runs some shell code, for each of some texts that the source holds."""
    lines = [
        "#!/bin/sh",
        f'[ "$1" = --version ] && echo {version} && exit',
        "for word; do case $word in *.c) source=$word;; esac; done",
        *(f"if grep -qF '{text}' \"$source\"; then {code}; fi" for text, code in hooks.items()),
        f'exec {os.environ.get("CC", "cc")} "$@"',
    ]
    compiler = folder / "compiler"
    compiler.write_text("\n".join(lines))
    compiler.chmod(0o755)
    return str(compiler)


@pytest.mark.one_rank
def test_files_of_options_do_not_reach_the_kernels(tmp_path):
    for name, options in {
        "ffcx_options.json": {"scalar_type": "float32"},
        "config/ffcx/ffcx_options.json": {"table_atol": 0.1},
        "dolfinx_jit_options.json": {"cffi_extra_compile_args": ["--no-such-flag"]},
        "config/dolfinx/dolfinx_jit_options.json": {"cache_dir": "."},
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(json.dumps(options))
    run(tmp_path)
    assert list(tmp_path.glob("hho_*.so"))


@pytest.mark.one_rank
def test_a_run_killed_while_it_compiles_does_not_block_the_next(tmp_path):
    marker = tmp_path / "killed"
    kills_once = f"[ -e {marker} ] || {{ touch {marker}; kill -KILL $PPID; exit 1; }}"
    compiler = watched_compiler(tmp_path, {"w[": kills_once})  # that source reads a function
    run(tmp_path, check=False, CC=compiler)
    assert marker.exists()
    run(tmp_path, CC=compiler)
    assert not list(tmp_path.rglob("libffcx*"))  # so no lock of DOLFINx's is looked at


@pytest.mark.two_ranks
def test_functions_whose_basis_depends_on_the_orientation_or_whose_derivative_vanishes():
    flow = hho.NavierStokes(box("triangle", 2), 1, 1, bcs=[hho.Slip(everywhere)])
    edge, plane = (fem.Function(fem.functionspace(flow.mesh, e)) for e in (("RT", 2), ("P", 1)))
    edge.interpolate(lambda x: (x[1], 3 * x[1]))
    plane.interpolate(lambda x: x[0])
    forms = edge[0] * flow.ds, ufl.div(edge) * flow.dx, (1 + plane.dx(0).dx(0)) * flow.dx
    assert_close([flow.integrate(form) for form in forms], [2, 3, 1], atol=1e-12)


def test_forms_that_differ_only_in_which_terminals_are_the_same_have_their_own_kernels():
    flow = hho.NavierStokes(box("triangle", 2), 1, 1, bcs=[hho.Slip(everywhere)])
    a, b = (fem.Constant(flow.mesh, value) for value in (2.0, 3.0))
    v, w = ufl.variable(a), ufl.variable(a)
    integrands = [a * a, a * b, ufl.diff(v * v, v), ufl.diff(v * w, v)]
    assert_close([flow.integrate(each * flow.dx) for each in integrands], [4, 6, 4, 2], atol=1e-13)


@pytest.mark.one_rank
def test_a_first_run_compiles_its_two_loops_side_by_side(tmp_path):
    waits = "timeout 30 sh -c 'until [ -e begun ]; do sleep 0.1; done' || exit 1"
    hooks = {"add_residual": waits, "add_galerkin": "touch begun"}
    run(tmp_path, CC=watched_compiler(tmp_path, hooks))


@pytest.mark.two_ranks
def test_a_failure_in_the_background_reaches_all_ranks(tmp_path, monkeypatch):
    hooks = {"add_residual": "echo No room >&2; exit 1", "add_galerkin": "exit 1"}
    monkeypatch.setenv("CC", watched_compiler(tmp_path, hooks))
    with pytest.raises(RuntimeError, match="No room"):
        hho.NavierStokes(
            box("triangle", 2),
            1,
            1,
            bcs=[hho.Slip(everywhere)],
            jit_options={"cache_dir": tmp_path},
        )


def build(folder, source, **options):
    return Compiler(COMM, {"cache_dir": folder, **options}).library(source, lambda: source)


@pytest.mark.parametrize("flags", [["-g"], ["-Ofast"]])
def test_extra_flags_keep_the_optimiser_and_the_tests_for_nan(folder, flags):
    source = "#if !__OPTIMIZE__ || __FINITE_MATH_ONLY__\n#error\n#endif\nint one = 1;\n"
    build(folder, source, cffi_extra_compile_args=flags)
    assert len(list(folder.glob("*.so"))) == 1


@pytest.mark.one_rank
def test_a_new_version_of_the_compiler_builds_anew(tmp_path):
    counts = []
    for version in (1, 1, 2):
        run(tmp_path, CC=watched_compiler(tmp_path, {}, version))
        counts.append(len(list(tmp_path.rglob("*.so"))))
    assert counts == [counts[0], counts[0], 2 * counts[0]]


@pytest.mark.one_rank
def test_a_library_that_another_job_has_built_meanwhile_stays_in_place(tmp_path):
    compiler = Compiler(COMM, {"cache_dir": tmp_path})
    inodes = []

    def source():
        compiler.library("one", lambda: "int one = 1;")
        inodes.extend(path.stat().st_ino for path in tmp_path.glob("*.so"))
        return "int one = 1;"

    compiler.library("one", source)
    assert [path.stat().st_ino for path in tmp_path.glob("*.so")] == inodes != []


@pytest.mark.two_ranks
def test_a_missing_compiler_is_named(folder, monkeypatch):
    monkeypatch.setenv("CC", "no-such-cc")
    with pytest.raises(RuntimeError, match=r"'no-such-cc' was not found.* set CC"):
        build(folder, "int one = 1;")
