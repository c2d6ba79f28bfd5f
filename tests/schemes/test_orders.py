"""Orders of convergence on distorted and shuffled meshes. Each may fall short by SLACK."""

import numpy as np
import pytest
import ufl
from ufl import cos, pi, sin

import hho_dolfinx as hho
from common import at, norm
from support import FLAT, box, flow_errors, force_for, manufactured, orders, periodic, smooth_flow

SLACK = 0.35


def full(k):
    return np.array([k + 2, k + 1, k + 1]) - SLACK


def error_of(cell, k, scheme, closed=False, **options):
    def error(n):
        flow = manufactured(box(cell, n), k, scheme, closed=closed, **options)
        flow.solve_steady()
        return flow_errors(flow, *smooth_flow(flow.mesh), closed)

    return error


@pytest.mark.parametrize("k", [0, 1, 3])
@pytest.mark.parametrize(
    ("scheme", "cell"),
    [("hdiv", "triangle"), ("hdiv-upwind", "triangle"), *(("divfree", cell) for cell in FLAT)],
)
def test_full_order_with_an_open_side(scheme, cell, k):
    coarse = 6 if k == 3 else 12
    np.testing.assert_array_less(full(k), orders(error_of(cell, k, scheme), coarse, 2 * coarse))


@pytest.mark.parametrize("k", [1, 3])
@pytest.mark.parametrize("cell", FLAT)
@pytest.mark.parametrize("scheme", ["hll", "hll-paper"])
def test_full_order_of_hll_between_walls(scheme, cell, k):
    np.testing.assert_array_less(full(k), orders(error_of(cell, k, scheme, closed=True), 8, 16))


@pytest.mark.parametrize("k", [1, 3])
@pytest.mark.parametrize("cell", FLAT)
@pytest.mark.parametrize("nu", [0.5, 1000.0])
def test_full_order_of_hll_with_an_open_side_at_any_viscosity(nu, cell, k):
    np.testing.assert_array_less(full(k), orders(error_of(cell, k, "hll", nu=nu), 8, 16))


def test_strong_inflow_through_an_open_side_is_found_from_rest():
    assert error_of("tetrahedron", 1, "hll")(3)[0] < 0.02


@pytest.mark.parametrize("closed", [False, True])
def test_hdiv_loses_one_order_on_quadrilaterals(closed):
    found = orders(error_of("quadrilateral", 2, "hdiv", closed), 6, 12)
    np.testing.assert_array_less(full(1), found)


@pytest.mark.two_ranks
@pytest.mark.parametrize(("scheme", "cell"), [("hll", "quadrilateral"), ("hdiv", "triangle")])
def test_full_order_in_a_closed_domain(scheme, cell):
    np.testing.assert_array_less(full(2), orders(error_of(cell, 2, scheme, closed=True), 6, 12))


@pytest.mark.parametrize(
    ("scheme", "cell"),
    [
        pytest.param("hll", "tetrahedron", marks=pytest.mark.two_ranks),
        pytest.param("hll", "hexahedron", marks=pytest.mark.two_ranks),
        ("hdiv", "tetrahedron"),
        ("divfree", "hexahedron"),
    ],
)
def test_full_order_in_3d(scheme, cell):
    sizes = (3, 6) if cell == "tetrahedron" else (5, 10)
    np.testing.assert_array_less(full(1), orders(error_of(cell, 1, scheme, closed=False), *sizes))


@pytest.mark.parametrize("k", [12, 16])
@pytest.mark.parametrize(("scheme", "cell"), [("hdiv", "triangle"), ("hll", "quadrilateral")])
def test_high_degrees_reach_round_off(scheme, cell, k):
    assert error_of(cell, k, scheme)(2)[0] < 1e-11


def vortices(mesh):
    """Periodic in the unit box, and symmetric about y = 0 and y = 1 as slip walls need."""
    x = ufl.SpatialCoordinate(mesh)
    stream = sin(2 * pi * x[0] + 1) * sin(2 * pi * x[1]) / 20
    u = [stream.dx(1), -stream.dx(0)] + [cos(2 * pi * x[0]) / 5] * (len(x) == 3)
    return ufl.as_vector(u), cos(2 * pi * x[0]) * cos(2 * pi * x[1]) / 4


def vortex_errors(mesh, k, scheme, bcs):
    u, p = vortices(mesh)
    flow = hho.NavierStokes(mesh, k, 0.5, scheme, bcs, body_force=force_for(u, p, 0.5))
    flow.add_residual(ufl.dot(flow.unknowns[0] - u, flow.tests[0]) * flow.dx)  # pins the drift
    flow.solve_steady()
    return flow_errors(flow, u, p, closed=True)


@pytest.mark.parametrize(
    ("scheme", "cell", "sides", "k", "coarse"),
    [
        pytest.param("hll", "triangle", "periodic", 2, 8, marks=pytest.mark.two_ranks),
        pytest.param("divfree", "quadrilateral", "periodic", 2, 8, marks=pytest.mark.two_ranks),
        ("hdiv", "triangle", "periodic", 2, 6),
        ("hll", "triangle", "slip", 2, 6),
        pytest.param("hdiv", "triangle", "slip", 2, 6, marks=pytest.mark.two_ranks),
        ("divfree", "quadrilateral", "walls", 2, 8),
        ("hll", "hexahedron", "slip", 1, 8),
        ("hdiv", "tetrahedron", "walls", 1, 6),
    ],
)
def test_full_order_across_periodic_sides(scheme, cell, sides, k, coarse):
    def error(n):
        depth = 2 / n
        mesh = box(cell, n) if cell in FLAT else box(cell, (n, n, 2), 0.1, np.array([1, 1, depth]))
        u = vortices(mesh)[0]
        across = {
            "periodic": periodic(1),
            "slip": [hho.Slip(at(1, 0, 1))],
            "walls": [hho.Dirichlet(at(1, 0, 1), u)],
        }
        bcs = periodic(0) + [hho.Periodic(*at(2, 0, depth))] * (len(u) == 3)
        return vortex_errors(mesh, k, scheme, bcs + across[sides])

    np.testing.assert_array_less(full(k), orders(error, coarse, 2 * coarse))


@pytest.mark.two_ranks
def test_periodic_hll_on_distorted_quadrilaterals_has_full_order():
    def error(n):
        mesh = box("quadrilateral", n)
        return vortex_errors(mesh, 2, "hll", periodic(0, 1))

    np.testing.assert_array_less(full(2), orders(error, 16, 32))


@pytest.mark.parametrize("cell", ["quadrilateral", "hexahedron"])
def test_a_given_state_reproduces_a_polynomial_flow(cell):
    mesh = box(cell, 2)
    x = ufl.SpatialCoordinate(mesh)
    u, p = ufl.as_vector([1 + x[1] ** 2, x[0] ** 2, x[0] * x[1]][: len(x)]), x[0] * x[1]
    bcs = [hho.Given(lambda x: x[0] > -1, u, p)]
    sharp = {"snes_rtol": 1e-12}  # the default allows a larger error than the one tested for
    options = {"body_force": force_for(u, p, 0.1), "petsc_options": sharp, "verbose": False}
    flow = hho.NavierStokes(mesh, 2, 0.1, "hll", bcs, **options)
    flow.solve_steady()
    assert norm(flow, flow.velocity - u) + norm(flow, flow.pressure - p) < 1e-11
