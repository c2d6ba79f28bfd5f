"""Starts in which the pressure is an impulse."""

import numpy as np
import pytest
from dolfinx import mesh as dmesh

import hho_dolfinx as hho
from common import at
from hho_dolfinx.solvers.nonlinear.snes import NonlinearSolver
from support import COMM, assert_close, box, cavity, sample

pytestmark = pytest.mark.three_ranks


def duct(length, cells, degree, nu, **options):
    corners = [[0, 0, 0], [length, 1, 1]]
    mesh = dmesh.create_box(COMM, corners, cells, dmesh.CellType.hexahedron)
    bcs = [
        hho.Dirichlet(at(0, 0), lambda x: (16 * x[1] * (1 - x[1]) * x[2] * (1 - x[2]), 0, 0)),
        hho.Dirichlet(at(1, 0, 1) + at(2, 0, 1), 0),
        hho.Neumann(at(0, length)),
    ]
    return hho.NavierStokes(mesh, degree, nu, bcs=bcs, verbose=False, **options)


@pytest.mark.parametrize(("degree", "nu"), [(1, 1e-3), (2, 2e-3)])
def test_an_inflow_into_fluid_at_rest_needs_no_remedy(degree, nu):
    rough = duct(2, (6, 3, 3), degree, nu, solver="iterative")
    exact = duct(2, (6, 3, 3), degree, nu, solver="direct")
    for flow in (rough, exact):
        list(flow.march(0.02, 0.02))
        assert flow._system.wave_speed.source == "the boundary values"
        assert flow._solver.jacobian.factorisations <= 6
    assert rough._solver.jacobian.linear.solver.facets.matrix.blocks.dtype == np.float32
    assert_close(rough.kinetic_energy(), exact.kinetic_energy(), atol=1e-10)


def water_duct(inlet, along, **options):
    """20 mm wide, with cells of an aspect ratio of 40 to 60 at its walls."""
    mesh = dmesh.create_box(
        COMM, [[0, -1, -1], [0.08, 1, 1]], (along, 8, 8), dmesh.CellType.hexahedron
    )
    mesh.geometry.x[:, 1:] = 0.01 * np.tanh(3 * mesh.geometry.x[:, 1:]) / np.tanh(3)
    walls = at(1, -0.01, 0.01) + at(2, -0.01, 0.01)
    bcs = [inlet, hho.Dirichlet(walls, 0), hho.Neumann(at(0, 0.08))]
    return hho.NavierStokes(mesh, 1, 1e-6, bcs=bcs, verbose=False, **options)


PLUG = hho.Dirichlet(at(0, 0), (0.01, 0, 0))


@pytest.mark.parametrize(
    ("inlet", "rate", "along"),
    [(hho.FlowRate(at(0, 0), -4e-6), -4e-6, 12), (PLUG, 4e-6, 8)],
    ids=["suction", "inflow"],
)
def test_no_solve_fails_at_the_start_of_a_duct_with_boundary_layers(
    inlet, rate, along, monkeypatch
):
    flow, outcomes = water_duct(inlet, along, solver="iterative"), []
    finish = NonlinearSolver.finish
    watched = lambda me: outcomes.append(finish(me)) or outcomes[-1]  # noqa: E731
    monkeypatch.setattr(NonlinearSolver, "finish", watched)
    list(flow.march(0.2, 0.4))
    assert all(outcomes) and flow._system.wave_speed.speed < 0.03
    assert_close(flow.integrate(flow.unknowns[0][0] * flow.dx) / 0.08, rate, atol=1e-11)


def test_statistics_get_the_true_pressure_of_a_sudden_start():
    """In a slip channel with the inflow exp(t), it is exp(t) (1 − x)."""
    inlet = hho.Dirichlet(at(0, 0), lambda x, t: (np.exp(t), 0))
    bcs = [inlet, hho.Slip(at(1, 0, 1)), hho.Neumann(at(0, 1))]
    flow = hho.NavierStokes(box("quadrilateral", 4), 2, 0.01, bcs=bcs, verbose=False)
    statistics = flow.statistics()
    list(flow.march(0.05, 0.05))
    mean, last = (flow.integrate(p * flow.dx) for p in (statistics.mean_pressure, flow.unknowns[1]))
    assert_close(2 * mean - last, 1 / 2, atol=1e-6)


@pytest.mark.parametrize("start", [0, 3])
@pytest.mark.parametrize(
    "inlet",
    [
        lambda size: hho.Dirichlet(at(0, 0), lambda x, t: (size(t) * x[1] * (1 - x[1]), 0)),
        lambda size: hho.FlowRate(at(0, 0), lambda t: -size(t) / 6),
    ],
    ids=["profile", "flow rate"],
)
def test_an_inflow_may_jump_just_after_the_start(inlet, start):
    def first_step(size):
        bcs = [inlet(size), hho.Dirichlet(at(1, 0, 1), 0), hho.Neumann(at(0, 1))]
        flow = hho.NavierStokes(box("quadrilateral", 4), 2, 0.01, bcs=bcs, verbose=False)
        flow.time = start
        list(flow.march(0.05, start + 0.05))
        return sample(flow)

    assert_close(first_step(lambda t: t > start), first_step(lambda t: 1), atol=1e-9)


def test_a_very_short_first_step_keeps_its_digits():
    """A plug flow in a slip channel takes up the inlet's speed at once, and has no pressure."""
    mesh = dmesh.create_rectangle(COMM, [[0, 0], [100, 1]], (40, 2), dmesh.CellType.quadrilateral)
    bcs = [hho.Dirichlet(at(0, 0), (1, 0)), hho.Slip(at(1, 0, 1)), hho.Neumann(at(0, 100))]
    flow = hho.NavierStokes(mesh, 2, 0.01, bcs=bcs, verbose=False)
    list(flow.march(1e-6, 1e-6))
    assert_close(flow.kinetic_energy(), 50, atol=1e-7)


def test_the_sturdy_solver_of_a_hard_start_does_not_slow_the_whole_run():
    hard, easy = flows = [cavity(box("triangle", 6), solver="iterative") for _ in range(2)]
    for flow in flows:
        flow.set_state(0)
    jacobian, x = hard._solver.jacobian, hard._state.x
    jacobian.update(x, 0 * x, 1e3)  # the factors that set_state leaves are of softened equations
    while jacobian.linear.solver.facets.matrix.blocks.dtype != float:
        assert jacobian.tighten()
        jacobian.solve(x)
    for flow in flows:
        list(flow.march(0.1, 3))
    assert jacobian.linear.solver.facets.matrix.blocks.dtype != float and jacobian._rtol > 1e-3
    assert_close(sample(hard), sample(easy), atol=1e-8)


@pytest.mark.one_rank
@pytest.mark.parametrize("scheme", ["hll", "divfree"])
def test_the_first_pressure_of_a_creeping_flow_is_exact_with_iterations_too(scheme):
    """Crank-Nicolson would keep its error. Viscosity suggests a speed that is far too large."""

    def pressures(solver):
        bcs = [hho.Pressure(at(0, 0), lambda x, t: 10 + 1e5 * t), hho.Pressure(at(0, 1), 0)]
        bcs.append(hho.Dirichlet(at(1, 0, 1), 0))
        options = {"solver": solver, "petsc_options": {"ts_type": "cn"}, "verbose": False}
        flow = hho.NavierStokes(box("triangle", (12, 4)), 2, 100, scheme, bcs, **options)
        return [flow.probe([(0.3, 0.4), (0.8, 0.6)])[1] for _ in flow.march(1e-4, 2e-4)]

    assert_close(pressures("iterative"), pressures("direct"), atol=1e-5)
