import gc
import re
import weakref

from petsc4py import PETSc

import numpy as np
import pytest

import hho_dolfinx as hho
from common import at
from hho_dolfinx.solvers import lu
from hho_dolfinx.solvers.linear import substructures
from support import assert_close, box, cavity, manufactured, python, sample


def facets(flow):
    return flow._solver.jacobian.linear.solver.facets


def solved(**options):
    flow = cavity(box("triangle", 4), **{"solver": "direct"} | options)
    flow.solve_steady()
    return flow


@pytest.mark.two_ranks
def test_a_failed_solve_tells_its_history_and_changes_nothing():
    flow = solved()
    before, flow.nu.value = sample(flow), 1e-5
    flow.snes.setTolerances(max_it=3)
    with pytest.raises(hho.ConvergenceError, match=r"(?s)snes_max_it = 3.*Try.*history") as caught:
        flow.solve_steady()
    assert len(caught.value.residuals) == 4
    assert (sample(flow) == before).all() and flow.nu.value == 1e-5
    flow.nu.value = 0.05
    flow.solve_steady()
    assert_close(sample(flow), before, atol=1e-11)


def test_a_flow_that_accelerates_for_ever_has_no_steady_state():
    bcs = [hho.Periodic(lambda x, i=i: x[i] < 1e-9, lambda x, i=i: x[i] > 1 - 1e-9) for i in (0, 1)]
    flow = hho.NavierStokes(
        box("triangle", 2), 1, 1.0, "hll", bcs, body_force=(1, 0), verbose=False
    )
    with pytest.raises(hho.ConvergenceError):
        flow.solve_steady()


def test_pseudo_time_takes_over_from_a_poor_guess():
    flow, direct_route = cavity(box("triangle", 6), nu=1e-3), cavity(box("triangle", 6), nu=1e-3)
    flow.set_state(lambda x: (np.sin(9 * x[1]), np.cos(7 * x[0])))
    assert flow.solve_steady().pseudo_steps > 0
    direct_route.solve_steady()
    assert_close(sample(flow), sample(direct_route), atol=1e-9)


def test_options_reach_the_solvers_of_one_flow_only():
    options = {"snes_max_it": 77, "mat_mumps_icntl_14": 55, "ts_type": "cn"}
    flow, other = solved(petsc_options=options, petsc_options_prefix="a_"), solved()
    assert flow.snes.getTolerances()[3] == 77 != other.snes.getTolerances()[3]
    assert (flow.ts.getType(), other.ts.getType()) == ("cn", "bdf")
    assert facets(flow).mumps.getMumpsIcntl(14) == 55
    assert not any(name.startswith("a_") for name in PETSc.Options().getAll())


@pytest.mark.parametrize(
    ("options", "is_in_use"),
    [
        ({"snes_linesearch_type": "bt"}, lambda f: f.snes.getLineSearch().getType() == "bt"),
        ({"snes_type": "newtonls"}, lambda f: f.snes.getType() == "python"),
        ({"outer_ksp_type": "gmres"}, lambda f: f.snes.ksp.getType() == "gmres"),
        ({"ksp_type": "gmres", "ksp_rtol": 1e-12}, lambda f: facets(f).iterations > 0),
        pytest.param(
            {"ksp_type": "gmres", "pc_type": "ilu"},
            lambda f: facets(f).ksp.pc.getType() in ("ilu", "asm"),
            marks=pytest.mark.three_ranks,
        ),
        (
            {"pc_factor_mat_solver_type": "superlu_dist"},
            lambda f: facets(f).ksp.pc.getFactorSolverType() == "superlu_dist",
        ),
        ({"hho_reuse_factors": False}, lambda f: f._solver.jacobian.factorisations > 2),
        ({"pc_precision": "single"}, lambda f: 1e-10 < facet_solve_error(f) < 1e-3),
    ],
)
def test_other_solvers_give_the_same_flow(options, is_in_use):
    flow, usual = solved(petsc_options=options), solved()
    assert is_in_use(flow)
    assert "snes_type" in options or not is_in_use(usual)
    assert_close(sample(flow), sample(usual), atol=1e-10)


def facet_solve_error(flow):
    matrix = flow._solver.jacobian.linear.solver.matrix
    (x, b), found = matrix.createVecs(), matrix.createVecRight()
    x.setRandom()
    matrix.mult(x, b)
    facets(flow).solve(b, found)
    return (found - x).norm() / x.norm()


@pytest.mark.three_ranks
def test_a_facet_solver_that_gives_up_is_named():
    options = {"ksp_type": "gmres", "pc_type": "none", "ksp_max_it": 3}
    for run in (lambda flow: flow.solve_steady(), lambda flow: list(flow.march(0.1, 0.1))):
        with pytest.raises(hho.ConvergenceError, match=r"facet solver.*DIVERGED_ITS"):
            run(cavity(box("triangle", 4), petsc_options=options))


@pytest.mark.two_ranks
@pytest.mark.parametrize("limit", [None, 0.05])
@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        ({"mat_mumps_icntl_23": 1}, MemoryError, r"ICNTL\(23\)"),
        (
            {"mat_mumps_icntl_22": 1, "mat_mumps_ooc_tmpdir": "absent/folder"},
            RuntimeError,
            "-90.*out-of-core",
        ),
        ({"mat_mumps_icntl_28": 2, "mat_mumps_icntl_29": 2}, RuntimeError, "-38.*ParMETIS"),
        ({"pc_precision": "singel"}, ValueError, "singel"),
        ({"mat_mumps_icntl_14": "much"}, ValueError, "much"),
    ],
)
def test_errors_of_mumps_are_named_at_the_first_try(options, kind, message, limit):
    if "mat_mumps_icntl_28" in options and PETSc.Sys.hasExternalPackage("parmetis"):
        pytest.skip("this MUMPS has ParMETIS")
    flow = cavity(box("triangle", 12), 3, petsc_options=options, memory_limit=limit)
    with pytest.raises(kind, match=message) as caught:
        flow.solve_steady()
    assert not isinstance(caught.value, hho.ConvergenceError)
    assert flow._solver.jacobian.factorisations == 1
    del flow, caught
    gc.collect()  # which must not crash


@pytest.mark.parametrize("near", [-0.5, 0.5])
def test_mumps_takes_over_at_a_shift_of_either_sign(near, monkeypatch):
    flow = solved(solver="auto")
    expected = flow.eigenmodes(1, near)[0].value
    monkeypatch.setattr(substructures, "_ROUGHEST", 0)
    assert flow.eigenmodes(1, near)[0].value == pytest.approx(expected, rel=1e-8)


def test_one_linear_solve_is_not_passed_off_as_a_solution():
    with pytest.raises(hho.ConvergenceError):
        solved(petsc_options={"snes_type": "ksponly", "snes_max_it": 5})


@pytest.mark.three_ranks
def test_a_step_that_a_line_search_shortens_is_not_passed_off_as_a_solution():
    flows = solved(petsc_options={"snes_linesearch_damping": 0.9}), solved()
    assert_close(*map(sample, flows), atol=1e-9)
    for flow in flows:
        flow.nu = 0.02
        list(flow.march(0.1, 0.2))
    assert_close(*map(sample, flows), atol=1e-8)


@pytest.mark.one_rank
def test_the_command_line_reaches_petsc():
    script = "from support import *; cavity(box('triangle', 2)).solve_steady()"
    output = python("-c", script, "--own-flag", "-snes_monitor", "-log_view")
    assert "SNES Function norm" in output and "HHOCondense" in output


@pytest.mark.two_ranks
def test_mumps_gets_more_workspace_when_it_runs_out(monkeypatch):
    statuses, recover = [], lu.SparseSolver._recover

    def spy(solver):
        statuses.append(solver.mumps.getMumpsInfog(1))
        recover(solver)

    monkeypatch.setattr(lu.SparseSolver, "_recover", spy)
    flow = manufactured(box("triangle", 12), 3, "hdiv", petsc_options={"mat_mumps_icntl_14": -90})
    flow.solve_steady()
    assert facets(flow).mumps.getMumpsIcntl(14) == 30
    assert statuses[0] in (-8, -9)


@pytest.mark.two_ranks
def test_a_problem_beyond_the_memory_limit_is_refused_with_the_estimate():
    with pytest.raises(MemoryError, match=r"Even before MUMPS.* GiB .* memory_limit"):
        cavity(box("triangle", 12), 3, solver="direct", memory_limit=1e-3)
    flow = manufactured(
        box("hexahedron", 6, distortion=0), 1, "hll", solver="direct", memory_limit=0.04
    )
    with pytest.raises(MemoryError, match=r"MUMPS estimates .* GiB .* memory_limit"):
        flow.solve_steady()
    assert cavity(box("triangle", 12), 3, memory_limit=0.1).solve_steady().iterations


@pytest.mark.one_rank
def test_a_problem_beyond_the_free_memory_is_refused_without_a_given_limit():
    script = """
import resource
from support import *
cavity(box("triangle", 2)).solve_steady()
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**28, resource.getrlimit(resource.RLIMIT_AS)[1]))
cavity(box("triangle", 60, distortion=0), 8).solve_steady()
"""
    assert re.search(r"MemoryError: .* GiB .* memory_limit", python("-c", script, check=False))


@pytest.mark.parametrize("present", [["superlu_dist"], []])
@pytest.mark.one_rank
def test_without_mumps_another_solver_steps_in(monkeypatch, present):
    expected = sample(solved())
    monkeypatch.setattr(lu, "_has_package", present.__contains__)
    with pytest.warns(UserWarning, match="no MUMPS"):
        flow = solved()
    assert facets(flow).ksp.pc.getFactorSolverType() == [*present, "petsc"][0]
    assert_close(sample(flow), expected, atol=1e-10)


@pytest.mark.two_ranks
def test_a_dropped_flow_frees_its_solver():
    flow = solved()
    list(flow.march(0.1, 0.2))
    linear = weakref.ref(flow._solver.jacobian.linear)
    gc.disable()
    try:
        del flow
        assert linear() is None
    finally:
        gc.enable()


@pytest.mark.one_rank
def test_viscosity_mesh_and_degree_compile_nothing_new(tmp_path):
    solved(solver="auto", jit_options={"cache_dir": tmp_path})
    compiled = sorted(tmp_path.iterdir())
    cavity(box("quadrilateral", 3), 4, 0.3, jit_options={"cache_dir": tmp_path}).solve_steady()
    assert sorted(tmp_path.iterdir()) == compiled != []


@pytest.mark.three_ranks
@pytest.mark.parametrize(("scheme", "notes"), [("divfree", 1), ("hll", 0)])
def test_a_failure_without_upwinding_names_the_cells_reynolds_number(scheme, notes):
    mesh = box("quadrilateral", 4, distortion=0)
    flow = cavity(mesh, 2, 1e-3, scheme, petsc_options={"snes_max_it": 1})
    with pytest.raises(hho.ConvergenceError) as caught, flow._system.attempt():  # as in set_state
        flow.solve_steady()
    said = "".join(getattr(caught.value, "__notes__", []))
    assert (
        said.count("no upwinding, and the largest cell has a Reynolds number of about 354") == notes
    )


def test_windkessels_hardly_change_the_work_of_a_step():
    def solves(outlet):
        inlet = hho.Dirichlet(
            at(0, 0), lambda x, t: (np.sin(np.pi * x[1]) * (2 + np.sin(6 * t)), 0)
        )
        bcs = [inlet, *map(outlet, at(0, 1) + at(1, 0, 1))]
        flow = hho.NavierStokes(box("triangle", 6), 2, 0.01, bcs=bcs, verbose=False)
        first, *_, last = (flow._solver.jacobian.solves for _ in flow.march(0.02, 0.6))
        return last - first

    plain = solves(lambda where: hho.Pressure(where, 0))
    coupled = solves(lambda where: hho.Windkessel(where, 1, capacitance=0.1, distal_resistance=2))
    assert coupled < 1.1 * plain


@pytest.mark.two_ranks
def test_mumps_scales_the_matrix_on_any_number_of_ranks():
    flow = solved(petsc_options={"pc_factor_mat_solver_type": "mumps"})
    assert facets(flow).mumps.getMumpsInfog(33) > 0
