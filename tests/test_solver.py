import gc
import weakref

from petsc4py import PETSc

import numpy as np
import pytest

import hho_dolfinx as hho
from hho_dolfinx.solvers import direct
from support import assert_close, box, cavity, manufactured, python, sample


def solved(**options):
    flow = cavity(box("triangle", 4), **options)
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
    assert flow._solver.newton.linear.direct.ksp.pc.getFactorMatrix().getMumpsIcntl(14) == 55
    assert not any(name.startswith("a_") for name in PETSc.Options().getAll())


@pytest.mark.parametrize(
    "options",
    [
        {"snes_linesearch_type": "bt"},
        {"outer_ksp_type": "gmres"},
        {"ksp_type": "gmres", "ksp_rtol": 1e-12},
        {"pc_factor_mat_solver_type": "superlu_dist"},
        {"hho_reuse_factors": False},
        {"pc_precision": "single"},
    ],
)
def test_other_solvers_give_the_same_flow(options):
    assert_close(sample(solved(petsc_options=options)), sample(solved()), atol=1e-10)


def test_one_linear_solve_is_not_passed_off_as_a_solution():
    with pytest.raises(hho.ConvergenceError):
        solved(petsc_options={"snes_type": "ksponly", "snes_max_it": 5})


def test_the_command_line_reaches_petsc():
    script = "from support import *; cavity(box('triangle', 2)).solve_steady()"
    output = python("-c", script, "--own-flag", "-snes_monitor", "-log_view")
    assert "SNES Function norm" in output and "HHOCondense" in output


@pytest.mark.two_ranks
def test_mumps_gets_more_workspace_when_it_runs_out():
    flow = manufactured(box("triangle", 12), 3, "hdiv", petsc_options={"mat_mumps_icntl_14": -90})
    flow.solve_steady()
    assert flow._solver.newton.linear.direct.ksp.pc.getFactorMatrix().getMumpsIcntl(14) > 0


@pytest.mark.two_ranks
def test_a_problem_beyond_the_memory_limit_is_refused_with_the_estimate():
    with pytest.raises(MemoryError, match=r"MUMPS estimates .* GiB .* memory_limit"):
        cavity(box("triangle", 12), 3, memory_limit=1e-3).solve_steady()
    assert cavity(box("triangle", 12), 3, memory_limit=0.1).solve_steady().iterations


@pytest.mark.parametrize("present", [["superlu_dist"], []])
def test_without_mumps_another_solver_steps_in(monkeypatch, present):
    expected = sample(solved())
    monkeypatch.setattr(direct, "_has_package", present.__contains__)
    with pytest.warns(UserWarning, match="no MUMPS"):
        assert_close(sample(solved()), expected, atol=1e-10)


@pytest.mark.two_ranks
def test_a_dropped_flow_frees_its_solver():
    flow = solved()
    list(flow.march(0.1, 0.2))
    linear = weakref.ref(flow._solver.newton.linear)
    gc.disable()
    try:
        del flow
        assert linear() is None
    finally:
        gc.enable()


def test_viscosity_mesh_and_degree_compile_nothing_new(tmp_path):
    solved(jit_options={"cache_dir": tmp_path})
    compiled = sorted(tmp_path.iterdir())
    cavity(box("quadrilateral", 3), 4, 0.3, jit_options={"cache_dir": tmp_path}).solve_steady()
    assert sorted(tmp_path.iterdir()) == compiled != []
