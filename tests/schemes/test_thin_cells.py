"""Boundary layers in thin cells, on shuffled meshes."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import as_vector, div, exp, grad, sqrt

import hho_dolfinx as hho
from common import norm
from layers import layer, mapped, on_wall, ring, ring_flow, shear_error
from support import (
    COMM,
    assert_close,
    everywhere,
    flow_errors,
    force_for,
    quadratic_flow,
    smooth_flow,
)

FLAT = ["quadrilateral", "triangle", "quadrilateral and triangle"]
SOLID = [
    "hexahedron",
    "prism",
    "prism on its side",
    "tetrahedron",
    "hexahedron and prism",
    "prism and tetrahedron",
]
SECTOR = np.pi / 8


def solved_ring(kind, size=1.0, seed=0, **options):
    mesh = ring(kind, 0.01, around=2, size=size, seed=seed)
    flow = ring_flow(mesh, 0.01, size=size, angle=SECTOR, **options)
    flow.solve_steady()
    return flow


def prescribed(mesh, degree, u, p, nu, bcs=None, **options):
    bcs, force = bcs or [hho.Dirichlet(everywhere, u)], force_for(u, p, nu)
    flow = hho.NavierStokes(mesh, degree, nu, bcs=bcs, body_force=force, verbose=False, **options)
    flow.solve_steady()
    return flow


def relative_error(flow, u):
    return norm(flow, flow.velocity - u) / norm(flow, u)


@pytest.mark.three_ranks
@pytest.mark.parametrize("kind", FLAT + SOLID)
def test_the_wall_shear_of_a_layer_on_a_cylinder(kind):
    assert shear_error(solved_ring(kind), 0.01) < 1e-4


@pytest.mark.three_ranks
@pytest.mark.parametrize("kind", [*FLAT, "hexahedron"])
def test_units_numbering_and_solver_change_nothing(kind):
    usual = solved_ring(kind, solver="direct")
    other = solved_ring(kind, size=1e-3, seed=1, solver="iterative")
    points = np.array([(0.2, 0.985, 0.1), (0.1, 1.01, 0.05)])[:, : usual.mesh.geometry.dim]
    assert_close(other.probe(1e-3 * points)[0], usual.probe(points)[0], atol=1e-6)
    assert shear_error(other, 0.01, size=1e-3) < 1e-4


def test_viscous_flow_keeps_its_accuracy_in_thin_cells():
    """A pressure penalty that went by the width would make it ten times worse."""
    mesh = ring("prism on its side", 1e-3, around=2, order=2, outer=1.2)
    u, p = smooth_flow(mesh.mesh)
    errors = flow_errors(prescribed(mesh, 2, u, p, 1.0), u, p, closed=True)
    np.testing.assert_array_less(errors, [2e-5, 1e-3, 4e-4])


@pytest.mark.parametrize(
    ("kind", "order"), [("quadrilateral", 4), ("triangle", 1), ("hexahedron", 4)]
)
def test_thin_cells_with_flat_sides_hold_polynomial_flows(kind, order):
    """They are tapered and sheared, and their nodes are not evenly spaced."""

    def position(i, j, *span):
        x = (i + 0.2 * i**2) / 3
        y = 1e-3 * (j + 0.3 * j**2) * (1 + x)
        return x + 20 * y, y, *span

    mesh = mapped(lambda *_: kind, (2, 2) if kind in FLAT else (2, 2, 1), position, order)
    flow, u, _ = quadratic_flow(mesh, verbose=False)
    assert relative_error(flow, u) < 1e-8


@pytest.mark.three_ranks
@pytest.mark.parametrize("kind", ["hexahedron", "hexahedron and prism"])
def test_a_layer_on_a_saddle_whose_mesh_lines_are_straight(kind):
    """The cells are twisted by several times their width."""
    thickness, kinds = 1e-3, kind.split(" and ")

    def position(i, j, k):
        return i / 8, i * k / 64 + thickness * j / 2, k / 8

    mesh = mapped(lambda i, *_: kinds[i % len(kinds)], (2, 3, 2), position, len(kinds))
    x = ufl.SpatialCoordinate(mesh.mesh)
    u = exp((x[0] * x[2] - x[1]) / thickness) * as_vector([1, x[2], 0])
    assert relative_error(prescribed(mesh, 3, u, x[0], thickness), u) < 1e-4


def test_the_error_is_continuous_as_cells_get_thin_and_bend():
    def error(width, bulge):
        def position(i, j):
            return i, width * (j + bulge * i * (i - 1) * 4)

        mesh = mapped(lambda *_: "quadrilateral", (1, 2), position, 2)
        x = ufl.SpatialCoordinate(mesh.mesh)
        slope = as_vector([1, 4 * width * bulge * (2 * x[0] - 1)])
        u = (x[1] / width - 4 * bulge * x[0] * (x[0] - 1)) * slope
        return relative_error(prescribed(mesh, 2, u, x[0], 1.0), u)

    for width, bulge in [(1 / 2, 0.1), (1 / 4, 0.1), (1 / 8, 0.1), (0.01, 0.005), (0.01, 0.01)]:
        below, above = (error(width * factor, bulge * factor) for factor in (1 - 1e-7, 1 + 1e-7))
        assert below == pytest.approx(above, rel=1e-3, abs=1e-9)


@pytest.mark.three_ranks
@pytest.mark.parametrize("kind", FLAT[:2])
def test_periodic_partners_agree_where_only_one_of_their_cells_is_thin(kind):
    def position(i, j):
        x = (i + 0.1 * i**2) / 5.6
        return x, np.interp(j, range(5), [0, 0.005, 0.3, 0.65, 1]) + 0.1 * x**2

    mesh = mapped(lambda *_: kind, (4, 4), position, 4)
    x = ufl.SpatialCoordinate(mesh.mesh)
    u = as_vector([1, ufl.sin(3 * x[0])])
    ends = [lambda x, y=y: abs(x[1] - 0.1 * x[0] ** 2 - y) < 1e-9 for y in (0, 1)]
    walls = hho.Dirichlet(lambda x: abs(x[0] - 0.5) > 0.499, u)
    errors = [
        relative_error(prescribed(mesh, 3, u, x[0], 0.1, [walls, hho.Periodic(*pair)]), u)
        for pair in (ends, ends[::-1])
    ]
    assert errors[0] < 1e-4 and errors[1] == pytest.approx(errors[0], rel=1e-4)


@pytest.mark.three_ranks
@pytest.mark.parametrize("kind", [*FLAT, "hexahedron and prism"])
def test_functions_probes_and_forms_see_the_same_polynomials(kind):
    mesh = ring(kind, 1e-4, around=2, layers=12, order=2, outer=1.01)
    flow = hho.NavierStokes(mesh, 2, 1.0, bcs=[hho.Dirichlet(everywhere, 0)], verbose=False)
    dye = flow.add_scalar("dye", diffusivity=1, bcs=[hho.Neumann(everywhere)])
    dye.set_state(layer(mesh, 1e-4)[0][0])
    copy, dim = dye.function.copy(), mesh.mesh.geometry.dim
    own, copied = dye.function, copy
    for _ in range(3):
        assert norm(flow, own - copied) < 1e-7 * norm(flow, copied)
        own, copied = grad(own), grad(copied)

    at, count = np.array([[0.1, 0.7, 0.15][:dim]]), mesh.mesh.topology.index_map(dim).size_local
    both = fem.Expression(as_vector([copy, *ufl.SpatialCoordinate(mesh.mesh)]), at)
    rows = both.eval(mesh.mesh, np.arange(count, dtype=np.int32)).reshape(count, 1 + dim)
    rows = np.vstack(COMM.allgather(rows))
    assert_close(dye.probe(rows[:, 1:]), rows[:, 0], atol=1e-8)


@pytest.mark.three_ranks
def test_a_layer_is_taken_over_from_another_mesh():
    mesh = ring("quadrilateral and triangle", 0.01, around=3, layers=13, step=SECTOR / 3)
    flow = ring_flow(mesh, 0.01, angle=SECTOR)
    flow.set_state(solved_ring("triangle"))
    assert relative_error(flow, layer(mesh, 0.01)[0]) < 1e-4


@pytest.mark.parametrize("kind", FLAT)
def test_a_layer_on_a_sphere_with_an_added_stress_and_a_scalar(kind):
    """The flow is axisymmetric, and its cells reach the axis."""
    thickness, nu = 0.01, 1e-4
    mesh = ring(kind, thickness, outer=1.05, layers=8)
    x = ufl.SpatialCoordinate(mesh.mesh)
    r, y = sqrt(x[0] ** 2 + x[1] ** 2), x[1]
    c = exp((1 - r) / thickness)
    stream = y**2 * (r - 1 + thickness * (c - 1))
    u = as_vector([stream.dx(1), -stream.dx(0)]) / y

    def laplacian(f):
        return div(grad(f)) + f.dx(1) / y

    force = grad(u) * u - 2 * nu * (laplacian(u) - as_vector([0, u[1] / y**2]))
    walls = [on_wall(), on_wall(1.05), lambda x: abs(x[0]) < 1e-9]
    bcs = [hho.Dirichlet(walls, u), hho.Axis(lambda x: abs(x[1]) < 1e-9)]
    flow = hho.NavierStokes(
        mesh, 3, nu, bcs=bcs, body_force=force, axisymmetric=True, verbose=False
    )
    flow.add_stress(nu * flow.gradient(flow.unknowns[0]), nu)
    source = ufl.dot(u, grad(c)) - nu * laplacian(c)
    heat = flow.add_scalar("heat", diffusivity=nu, bcs=[hho.Dirichlet(walls, c)], source=source)
    flow.solve_steady()
    assert relative_error(flow, u) < 1e-4
    assert norm(flow, heat.function - c) < 2e-4 * norm(flow, c)


def test_viscous_penalties_go_by_the_width():
    def position(i, j):
        return i / 2, 1e-3 * j

    mesh = mapped(lambda *_: "quadrilateral", (2, 6), position, 1)
    x = ufl.SpatialCoordinate(mesh.mesh)
    u = as_vector([1 - exp(-x[1] / 1e-3), 0])
    assert relative_error(prescribed(mesh, 2, u, x[0], 1.0), u) < 2e-3  # 0.17 with h_F
