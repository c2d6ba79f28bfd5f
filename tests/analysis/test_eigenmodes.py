"""Modes against published eigenvalues, a dense solve, and the growth of marched disturbances."""

import sys

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx.mesh import CellType, create_rectangle

import hho_dolfinx as hho
import polytopes
from common import at, norm
from hho_dolfinx.analysis.pencil import product
from hho_dolfinx.analysis.resolvent import Resolvent
from hho_dolfinx.analysis.stability import eigensolver
from hho_dolfinx.analysis.stability.mass import Mass
from support import COMM, assert_close, box, cavity, periodic, python, sample


def values(modes):
    return np.array([mode.value for mode in modes])


def overlap(flow, first, second):
    (a, b), (c, d) = first.velocity, second.velocity
    parts = ufl.dot(a, c) - ufl.dot(b, d), ufl.dot(a, d) + ufl.dot(b, c)
    return complex(*(flow.integrate(part * flow.dx) for part in parts))


@pytest.mark.two_ranks
def test_orszags_eigenvalue_of_plane_poiseuille_flow():
    mesh = create_rectangle(COMM, [(0, -1), (2 * np.pi, 1)], (3, 12), CellType.quadrilateral)
    mesh.geometry.x[:, 1] = np.sin(np.pi / 2 * mesh.geometry.x[:, 1])
    bcs = [hho.Periodic(*at(0, 0, 2 * np.pi)), hho.Dirichlet(at(1, -1, 1), 0)]
    flow = hho.NavierStokes(mesh, 9, 1e-4, bcs=bcs, body_force=(2e-4, 0), verbose=False)
    flow.set_state(lambda x: (1 - x[1] ** 2, 0))
    flow.solve_steady()
    (mode,) = flow.eigenmodes(1, near=0.01 - 0.24j)
    assert abs(mode.value + 1j * (0.23752649 + 0.00373967j)) < 1e-6


@pytest.mark.two_ranks
@pytest.mark.parametrize(("scheme", "solver"), [("hll", "iterative"), ("hdiv", "direct")])
def test_rayleigh_benard_convection_sets_in_at_1707_76(scheme, solver):
    length = 2 * np.pi / 3.117
    mesh = create_rectangle(COMM, [(0, 0), (length, 1)], (4, 2))
    bcs = [hho.Periodic(*at(0, 0, length)), hho.Dirichlet(at(1, 0, 1), 0)]
    growth = []
    for rayleigh in 1707.76 * np.array([0.9999, 1.0001]):
        flow = hho.NavierStokes(mesh, 6, 1, scheme, bcs, solver=solver, verbose=False)
        plates = [hho.Dirichlet(at(1, 0, 1), lambda x: 1 - x[1])]
        heat = flow.add_scalar("heat", diffusivity=1, bcs=plates, initial=lambda x: 1 - x[1])
        flow.add_residual(-rayleigh * heat.unknowns[0] * flow.tests[0][1] * flow.dx)
        flow.solve_steady()
        first, second = flow.eigenmodes(2, near=1)
        assert abs(first.value - second.value) < 1e-4  # rolls may lie anywhere
        assert norm(flow, first.scalars["heat"][0]) > 1e-3
        growth.append(first.value.real)
    assert growth[0] < 0 < growth[1]


def small_flow(kind, scheme, **options):
    mesh = (
        hho.polytopal_mesh(*polytopes.hanging(2)).mesh if kind == "polygons" else box("triangle", 2)
    )
    outlet = hho.Windkessel(at(0, 1), 0.5, capacitance=2, distal_resistance=1, backflow=True)
    bcs = {
        "open": [hho.FlowRate(at(0, 0), 1), outlet, hho.Slip(at(1, 1)), hho.Dirichlet(at(1, 0), 0)],
        "periodic": [*periodic(0), hho.Dirichlet(at(1, 0, 1), 0)],
        "pipe": [
            hho.Pressure(at(0, 0), 1),
            hho.Neumann(at(0, 1)),
            hho.Axis(at(1, 0)),
            hho.Dirichlet(at(1, 1), 0),
        ],
    }.get(kind, [hho.Dirichlet(at(1, 1), (1, 0)), hho.Dirichlet(at(0, 0, 1) + at(1, 0), 0)])
    options |= {
        "bulk_velocity": (1, 0) if kind == "periodic" else None,
        "axisymmetric": kind == "pipe",
    }
    flow = hho.NavierStokes(
        mesh, 1 + scheme.startswith("hll"), 0.05, scheme, bcs, verbose=False, **options
    )
    flow.add_residual(
        0.1 * ufl.dot(flow.unknowns[0], flow.tests[0]) * flow.unknowns[0][0] * flow.dx
    )
    flow.solve_steady()
    return flow


CASES = [
    ("closed", "hll"),
    ("closed", "hll-paper"),
    ("open", "hdiv"),
    ("periodic", "hdiv-upwind"),
    ("pipe", "hll"),
    ("polygons", "divfree"),
]


def dense_eigenvalues(flow):
    system, x = flow._system, flow._state.x
    size = len(x)
    mass = np.array([system.residual(x, e) - system.residual(x, 0 * e) for e in np.eye(size)]).T
    stiff = (
        np.array(
            [
                system.residual(x + e, 0 * e) - system.residual(x - e, 0 * e)
                for e in 1e-6 * np.eye(size)
            ]
        ).T
        / 2e-6
    )
    stiff[np.diag_indices(size)] += ~stiff.any(axis=1)
    if system.null_space is not None:
        stiff[np.ix_(system.null_space.cells, system.null_space.cells)] += np.outer(
            *[system.null_space.shares] * 2
        )
    inverses = scipy.linalg.eigvals(np.linalg.solve(stiff, mass))
    return -1 / inverses[abs(inverses) > 1e-4]


@pytest.mark.one_rank
@pytest.mark.parametrize(("kind", "scheme"), CASES)
def test_the_nearest_eigenvalues_are_those_of_a_dense_solve(kind, scheme):
    flow = small_flow(kind, scheme)
    every = dense_eigenvalues(flow)
    for near in (0, -2 + 3j):
        found = values(flow.eigenmodes(4, near))
        assert_close(np.sort(abs(found - near)), np.sort(abs(every - near))[:4], atol=1e-6)
        assert (np.diff(found.real) < 1e-7).all()


@pytest.mark.three_ranks
@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize(("kind", "scheme"), CASES[1:5])
def test_adjoint_modes_have_the_same_values_and_are_biorthogonal(kind, scheme, solver):
    flow = small_flow(kind, scheme, solver=solver)
    before = sample(flow)
    direct, adjoint = (flow.eigenmodes(3, -2 + 3j, adjoint=flag) for flag in (False, True))
    assert_close(values(adjoint), values(direct), atol=1e-8)
    assert max(mode.residual for mode in direct + adjoint) < 1e-7
    assert_close(sample(flow), before, atol=0)
    if kind != "open":  # a Windkessel has a share in the product
        products = abs(np.array([[overlap(flow, a, d) for d in direct] for a in adjoint]))
        assert_close(products / products.diagonal(), np.eye(3), atol=1e-6)


@pytest.mark.two_ranks
@pytest.mark.parametrize("scheme", ["hll", "hdiv"])
def test_a_marched_disturbance_grows_at_the_computed_rate(folder, scheme):
    flow = cavity(box("triangle", 3), 3, 0.02, scheme)
    flow.solve_steady()
    (mode,), base = flow.eigenmodes(1), flow.velocity.copy()
    mode.write(folder / "mode.pvd")
    assert norm(flow, mode.velocity[0]) == pytest.approx(1)
    flow.set_state(flow.velocity + 1e-4 * mode.velocity[0])
    list(flow.march(0.02, 1))
    assert np.log(norm(flow, flow.velocity - base) / 1e-4) == pytest.approx(
        mode.value.real, rel=1e-2
    )


def test_a_shift_that_hits_an_eigenvalue_and_multiple_eigenvalues():
    flow = hho.NavierStokes(box("quadrilateral", 2, 0), 6, 1, bcs=periodic(0, 1), verbose=False)
    flow.solve_steady()
    assert_close(values(flow.eigenmodes(6)), [0] * 2 + [-4 * np.pi**2] * 4, atol=1e-3)
    flow = small_flow("closed", "hll")
    exact = values(flow.eigenmodes(3, 3j))
    for near in exact[:2]:
        assert abs(values(flow.eigenmodes(3, near)) - near).min() < 1e-8


@pytest.mark.three_ranks
@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_complex_arithmetic_finds_slepcs_modes_in_fewer_solves(solver, monkeypatch):
    calls, solve = [], Resolvent.__call__
    monkeypatch.setattr(Resolvent, "__call__", lambda *given: calls.append(0) or solve(*given))

    def modes(**options):
        flow = cavity(box("triangle", 4), 2, 0.005, solver=solver, petsc_options=options)
        flow.solve_steady()
        calls.clear()
        return values(flow.eigenmodes(4, 2j)), len(calls)

    (found, solves), (expected, more_solves) = modes(), modes(eps_type="krylovschur")
    assert_close(found, expected, atol=1e-9)
    assert solves < more_solves
    monkeypatch.setattr(eigensolver, "_MOST_COMPLEX_STEPS", 13)
    assert_close(modes()[0], expected, atol=1e-9)


@pytest.mark.two_ranks
def test_a_complex_shift_finds_multiple_eigenvalues_and_may_hit_them():
    """Along a stream of unit speed, the waves (k, ±l) have λ = −ν (k² + l²) − ik."""
    flow = hho.NavierStokes(box("quadrilateral", 2, 0), 8, 0.1, bcs=periodic(0, 1), verbose=False)
    flow.set_state(lambda x: (1 + 0 * x[0], 0 * x[0]))
    flow.solve_steady()
    double = -0.8 * np.pi**2 - 2j * np.pi
    found = values(flow.eigenmodes(3, double - 0.5))
    assert_close(found, [-0.4 * np.pi**2 - 2j * np.pi, double, double], atol=1e-5)
    assert_close(values(flow.eigenmodes(2, found[1])), found[1:], atol=1e-8)


@pytest.mark.three_ranks
@pytest.mark.parametrize("is_transposed", [False, True])
@pytest.mark.parametrize(("kind", "scheme"), CASES[1:])
def test_the_stored_mass_is_the_derivative_by_the_rate(kind, scheme, is_transposed):
    flow = small_flow(kind, scheme)
    system, x = flow._system, flow._state.x
    vector = np.random.default_rng(0).standard_normal(2 * len(x)).view(complex)
    mass = Mass(system, x, is_transposed)
    assert mass._is_stored == (kind != "open")  # a Windkessel has a mass outside the cells
    assert_close(mass(vector), product(system, x, vector, 0, 1, is_transposed), atol=1e-13)


MODE = """
from test_eigenmodes import *
flow = small_flow("closed", "hll")
mode, x = flow.eigenmodes(1, -4 + 3j)[0], ufl.SpatialCoordinate(flow.mesh)
parts = [flow.integrate(part[0] * x[1] * flow.dx) for part in mode.velocity]
if COMM.rank == 0:
    print(*parts)
"""


@pytest.mark.one_rank
def test_modes_are_normalised_alike_on_any_ranks():
    one, three = (np.array(python("-c", MODE, ranks=n).split()[-2:], float) for n in (1, 3))
    assert_close(one, three, atol=1e-8)
    assert abs(one).max() > 1e-3


@pytest.mark.three_ranks
def test_bad_requests(monkeypatch):
    flow = cavity(box("triangle", 2), 1)
    with pytest.raises(ValueError, match="not at a steady state"):
        flow.eigenmodes(1)
    flow.solve_steady()
    for count, message in (
        (0, "must be positive"),
        (1000, "fewer than 48 exist"),
        (48, "only 4. exist"),
    ):
        with pytest.raises(ValueError, match=message):
            flow.eigenmodes(count)
    hasty = cavity(box("triangle", 6), 2, petsc_options={"eps_max_it": 1, "eps_ncv": 12})
    hasty.solve_steady()
    with pytest.raises(hho.ConvergenceError, match="did not converge"):
        hasty.eigenmodes(8, 1000)
    monkeypatch.setitem(sys.modules, "slepc4py", None)
    with pytest.raises(ImportError, match="needs slepc4py"):
        flow.eigenmodes(1)


@pytest.mark.parametrize(("scheme", "is_stable"), [("divfree", False), ("hdiv-upwind", True)])
def test_without_upwinding_a_uniform_stream_needs_small_cells(scheme, is_stable):
    def growth(cell_reynolds):
        bcs = [hho.Dirichlet(at(0, 0) + at(1, 0, 1), (1, 0)), hho.Neumann(at(0, 1))]
        mesh, nu = box("triangle", 8), 1 / 8 / cell_reynolds
        flow = hho.NavierStokes(mesh, 3, nu, scheme, bcs, verbose=False)
        flow.set_state(lambda x: (1 + 0 * x[0], 0 * x[0]))
        return flow.eigenmodes(1, near=8)[0].value.real

    assert growth(20) < 0
    assert (growth(50) < 0) == is_stable


@pytest.mark.one_rank
def test_ranks_on_unlike_processors_agree():
    script = """
import os
from mpi4py import MPI
if MPI.COMM_WORLD.rank:
    os.environ["OPENBLAS_CORETYPE"] = "Prescott"
from support import *
flow = cavity(dmesh.create_unit_square(COMM, 4, 4), nu=0.01)
flow.solve_steady()
values = [f"{mode.value:.6f}" for mode in flow.eigenmodes(3)]
if COMM.rank == 0:
    print(values)
"""
    assert python("-c", script, ranks=2, limit=100) == python("-c", script)
