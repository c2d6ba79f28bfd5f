"""Slip walls and forces have the true stress ν(∇u + ∇uᵀ) − p."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import mesh as dmesh
from ufl import grad

import hho_dolfinx as hho
from common import at, norm
from support import COMM, assert_close, box, everywhere, force_for, manufactured

pytestmark = pytest.mark.three_ranks


def ring(dim, around=12, order=4):
    """Between the radii 1 and 2, in curved boxes. In 3D it has the height 1."""
    cell = "quadrilateral" if dim == 2 else "hexahedron"
    element = basix.ufl.element("P", cell, order, shape=(dim,))
    counts = np.array([2, around, 1][:dim])
    corners = np.array(list(np.ndindex(*counts)))
    r, turn, *z = np.moveaxis((corners[:, None] + element.basix_element.points) / counts, 2, 0)
    x = np.stack([(1 + r) * np.cos(2 * np.pi * turn), (1 + r) * np.sin(2 * np.pi * turn), *z], 2)
    _, first, cells = np.unique(x.reshape(-1, dim).round(9) + 0.0, True, True, axis=0)
    x, cells = x.reshape(-1, dim)[first], cells.reshape(len(corners), -1)
    if COMM.rank:
        x, cells = x[:0], cells[:0]
    return dmesh.create_mesh(COMM, cells, ufl.Mesh(element), x)


def inner(x):
    return np.hypot(x[0], x[1]) < 1.01


def outer(x):
    return np.hypot(x[0], x[1]) > 1.99


@pytest.mark.parametrize(("scheme", "dim"), [("hll", 2), ("divfree", 2), ("hll", 3)])
@pytest.mark.parametrize(("turning", "slipping"), [(inner, outer), (outer, inner)])
def test_a_curved_slip_wall_does_not_brake_a_rigid_rotation(scheme, dim, turning, slipping):
    mesh = ring(dim)
    x = ufl.SpatialCoordinate(mesh)
    rotation = ufl.as_vector([-x[1], x[0], 0][:dim])
    bcs = [hho.Dirichlet(turning, rotation), hho.Slip([slipping] + at(2, 0, 1) * (dim == 3))]
    flow = hho.NavierStokes(mesh, 5 - dim, 1.0, scheme, bcs, verbose=False)
    flow.solve_steady()
    assert norm(flow, flow.velocity - rotation) < 1e-3 * norm(flow, rotation)


@pytest.mark.parametrize(
    ("scheme", "cell"),
    [("hll", "quadrilateral"), ("hdiv", "triangle"), ("hll", "tetrahedron"), ("hll", "hexahedron")],
)
def test_forces_on_moving_open_and_slip_sides_are_exact_for_a_polynomial_flow(scheme, cell):
    mesh, nu = box(cell, 2), 0.7
    x, n = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
    u = [1 + x[0] ** 2 + 3 * x[1] ** 2, -2 * x[0] * x[1]]
    u = ufl.as_vector(u + [x[0] ** 2 - x[1] ** 2] * (len(x) == 3))
    p, sides = x[0] - x[1], [side for axis in range(len(x)) for side in at(axis, 0, 1)]
    bcs = [hho.Dirichlet([sides[0], *sides[3:]], u), hho.Slip(sides[2])]
    bcs.append(hho.Neumann(sides[1], nu * grad(u) * n - p * n))
    flow = hho.NavierStokes(mesh, 2, nu, scheme, bcs, body_force=force_for(u, p, nu), verbose=False)
    flow.solve_steady()
    traction = p * n - nu * (grad(u) + grad(u).T) * n
    for side in sides:
        exact = [flow.integrate(part * flow.ds(side)) for part in traction]
        assert_close(flow.force_on(side), exact, atol=1e-9)


@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_the_transposed_stress_adds_nothing_on_a_closed_surface(cell):
    flow = manufactured(box(cell, 3), 1, "hll")
    flow.solve_steady()
    whole = flow._equations.parts.boundary(everywhere)
    own = flow._fluxes.transposed.by_side(whole, flow._state.x).sum(axis=(0, 1))
    assert_close(flow.mesh.comm.allreduce(own), 0, atol=1e-7)


def test_a_box_of_slip_walls_takes_no_tangential_force():
    stirring = lambda x: (np.sin(3 * x[1]), x[0] ** 2)  # noqa: E731
    bcs = [hho.Slip(everywhere)]
    flow = hho.NavierStokes(box("triangle", 3), 1, 0.1, bcs=bcs, body_force=stirring, verbose=False)
    flow.solve_steady()
    assert abs(flow.force_on(at(1, 0))[0]) < 1e-12
