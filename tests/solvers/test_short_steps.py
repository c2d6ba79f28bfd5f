"""The iterative solvers in short time steps, against the direct one."""

from itertools import product

import numpy as np
import pytest
import ufl

import hho_dolfinx as hho
from common import at
from demo_taylor_green import taylor_green, vortices
from hho_dolfinx.solvers.multigrid.krylov import IterativeSolver
from hho_dolfinx.solvers.multigrid.short_steps import ShortStepSolver
from hho_dolfinx.solvers.multigrid.two_level import TwoLevelSolver
from polytopes import voronoi
from sectors import couette, cut, sector
from support import assert_close, box, but_the_right_side, cavity, everywhere, periodic

pytestmark = pytest.mark.three_ranks


def in_use(flow):
    return flow._solver.jacobian.linear.solver


def assert_same_steps(create, dt=0.002, expected=ShortStepSolver):
    rough, exact = flows = [create(solver=solver) for solver in ("iterative", "direct")]
    for flow in flows:
        list(flow.march(dt, 4 * dt, explicit=True))
    assert isinstance(in_use(rough), expected)
    assert rough.kinetic_energy() == pytest.approx(exact.kinetic_energy(), rel=1e-8, abs=0)
    return flows


@pytest.mark.parametrize("distortion", [0, 0.1])
@pytest.mark.parametrize(
    ("scheme", "cell"),
    [
        *product(["hll"], ["hexahedron", "quadrilateral", "tetrahedron", "triangle"]),
        *product(["hll-paper", "hdiv", "divfree", "hdiv-upwind"], ["triangle", "tetrahedron"]),
        ("hdiv", "quadrilateral"),
    ],
)
def test_each_scheme_takes_the_steps_of_the_direct_solver(scheme, cell, distortion):
    mesh = box(cell, 2 if "hedron" in cell else 5, distortion=distortion)
    stream = np.eye(mesh.topology.dim)[0]
    bcs = [hho.Dirichlet(but_the_right_side(mesh), stream), hho.Neumann(at(0, 1))]

    def create(**options):
        flow = hho.NavierStokes(mesh, 1, 0.02, scheme, bcs, verbose=False, **options)
        flow.set_state(lambda x: np.sin(3 * x[: len(stream)][::-1]))
        return flow

    # With divfree only viscosity holds the facets' velocity, and a start may need the usual solver.
    kinds = (ShortStepSolver, IterativeSolver) if scheme == "divfree" else ShortStepSolver
    flows, points = assert_same_steps(create, expected=kinds), np.outer([0.3, 0.6], 1 + stream / 3)
    rough, exact = (flow.probe(points) for flow in flows)
    assert_close(rough[0], exact[0], atol=1e-8)
    assert_close(rough[1], exact[1], atol=1e-8 / 0.002)


def heated(mesh, size=1.0, **options):
    bcs = [
        hho.FlowRate(lambda x: x[0] < 1e-9 * size, -size),
        hho.Slip(lambda x: x[1] > 0.999 * size),
    ]
    bcs += [
        hho.Windkessel(lambda x: x[0] > 0.999 * size, 1 / size),
        hho.Wall(lambda x: x[1] < 1e-9 * size),
    ]
    flow = hho.NavierStokes(mesh, 2, 1e-3 * size, bcs=bcs, verbose=False, **options)
    flow.add_scalar(
        "heat", diffusivity=1e-3 * size, bcs=[hho.Dirichlet(everywhere, 350)], initial=300
    )
    return flow


@pytest.mark.parametrize("size", [1e-6, 1e4])
def test_with_a_scalar_and_global_unknowns_in_any_units(size):
    mesh = box("quadrilateral", 5, distortion=0)
    mesh.geometry.x[:] *= size
    assert_same_steps(lambda **o: heated(mesh, size, **o), 0.002 * size)


def test_on_polygons():
    mesh = hho.polytopal_mesh(*voronoi(5))
    assert_same_steps(lambda **o: heated(mesh, **o))


def test_around_a_solid():
    mesh = box("quadrilateral", 5, distortion=0)
    assert_same_steps(
        lambda **o: heated(mesh, solid=lambda x: (abs(x[:2] - 0.4) < 0.21).all(axis=0), **o)
    )


def test_in_a_sector():
    mesh = sector("quadrilateral", 1.0, (3, 3))
    assert_same_steps(lambda **o: couette(mesh, [cut(1.0)], 2, 1e-3, **o))


def test_where_diffusion_spreads_far_in_a_step_the_usual_solver_takes_over():
    mesh = box("quadrilateral", 12)
    assert_same_steps(lambda **o: cavity(mesh, nu=100.0, **o), expected=IterativeSolver)


@pytest.mark.one_rank
def test_like_cells_share_a_matrix_unless_a_coefficient_tells_them_apart():
    mesh = box("quadrilateral", 8, distortion=0)

    def create(has_drag, **options):
        flow = hho.NavierStokes(mesh, 2, 1e-3, bcs=periodic(0, 1), verbose=False, **options)
        drag = 1 + has_drag * 100 * ufl.SpatialCoordinate(mesh)[0]
        flow.add_residual(drag * ufl.dot(flow.velocity, flow.tests[0]) * flow.dx)
        flow.set_state(lambda x: np.sin(2 * np.pi * x[[1, 0]]))
        return flow

    def kinds(has_drag):
        flow, _ = assert_same_steps(lambda **o: create(has_drag, **o))
        return len(in_use(flow)._laplacian._matrices)

    assert 4 * kinds(False) <= kinds(True) <= 64


def test_a_start_after_the_call_of_march_needs_no_other_solver(monkeypatch):
    flow = taylor_green(3, 2, solver="iterative", verbose=False)
    monkeypatch.setattr(IterativeSolver, "factorise", None)
    steps = flow.march(0.1, 0.1, explicit=True)
    flow.set_state(vortices)
    assert list(steps) == [0.1]
    assert flow.kinetic_energy() == pytest.approx(np.pi**3 / 8, rel=0.01)


def test_implicit_steps_go_back_to_the_usual_solver():
    flow = cavity(box("triangle", 4), nu=1e-3, solver="iterative")
    for explicit, solver in (True, ShortStepSolver), (False, IterativeSolver):
        list(flow.march(0.002, flow.time.value + 0.004, explicit=explicit))
        assert isinstance(in_use(flow), solver)


@pytest.mark.one_rank
def test_one_smoothing_takes_fewer_cycles_than_two(monkeypatch):
    def cycles():
        options = {"petsc_options": {"snes_rtol": 1e-4}, "solver": "iterative", "verbose": False}
        (flow := taylor_green(5, 2, **options)).set_state(vortices)
        start = in_use(flow).iterations
        list(flow.march(0.02, 0.4))
        return in_use(flow).iterations - start

    few, set_up = cycles(), TwoLevelSolver.set_up
    monkeypatch.setattr(TwoLevelSolver, "set_up", lambda *given: set_up(*given[:4], False))
    assert few < 0.7 * cycles()
