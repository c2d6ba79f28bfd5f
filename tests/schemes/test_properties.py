"""What the schemes satisfy exactly."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import div, grad

import hho_dolfinx as hho
from common import at, norm
from support import (
    COMM,
    FLAT,
    assert_close,
    box,
    cavity,
    everywhere,
    manufactured,
    mean,
    orders,
    periodic,
    sample,
    smooth_flow,
)


@pytest.mark.two_ranks
@pytest.mark.parametrize("scheme", ["hdiv", "divfree", "hdiv-upwind"])
@pytest.mark.parametrize("cell", [*FLAT, "tetrahedron"])
def test_the_cell_velocity_is_divergence_free(scheme, cell):
    flow = manufactured(box(cell, 2 if cell == "tetrahedron" else 4), 2, scheme)
    flow.solve_steady()
    assert norm(flow, div(flow.velocity)) < 1e-12


def test_no_mass_crosses_any_part_of_a_wall_with_hll_but_some_does_as_published():
    leaks = {}
    for scheme in ("hll", "hll-paper"):
        flow = cavity(box("quadrilateral", 4), scheme=scheme)
        flow.solve_steady()
        leaks[scheme] = abs(flow.flux_through(lambda x: (x[0] < 0.01) & (x[1] > 0.6)))
        assert abs(mean(flow, flow.pressure)) < 1e-14
    assert leaks["hll"] < 1e-14 < 1e-4 < leaks["hll-paper"]


@pytest.mark.parametrize("scheme", ["hdiv", "hdiv-upwind", "divfree"])
def test_a_large_gradient_in_the_force_leaves_the_hdiv_velocity_alone(scheme):
    mesh = box("triangle", 5)
    x, y = ufl.SpatialCoordinate(mesh)
    velocities = []
    for size in (0.0, 1e5):
        force = fem.Constant(mesh, size) * grad(ufl.sin(3 * x) * ufl.exp(y))
        flow = cavity(mesh, scheme=scheme, nu=1.0, body_force=force)
        flow.solve_steady()
        velocities.append(sample(flow)[:, :2])
    change = abs(velocities[1] - velocities[0]).max()
    assert change > 1e-4 if scheme == "divfree" else change < 1e-10


@pytest.mark.parametrize("scheme", ["hll", "hdiv"])
def test_a_fluid_at_rest_under_gravity_stays_there(scheme):
    bcs = [hho.Dirichlet(everywhere, 0)]
    flow = hho.NavierStokes(box("triangle", 3), 2, 1e-3, scheme, bcs, body_force=(0, -9.81))
    flow.solve_steady()
    assert norm(flow, flow.velocity) < 1e-12
    assert flow.probe([(0.3, 0.25)])[1] == pytest.approx(9.81 / 4)


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    ("scheme", "cell"),
    [
        ("hll", "quadrilateral"),
        ("hdiv", "triangle"),
        ("hll", "tetrahedron"),
        ("divfree", "hexahedron"),
    ],
)
def test_inflow_and_outflow_balance_and_walls_are_tight(scheme, cell):
    mesh = box(cell, 4 if cell in FLAT else 2)
    dim = mesh.topology.dim
    walls = [hho.Dirichlet(at(1, 0), 0), hho.Slip(at(1, 1) + at(2, 0, 1) * (dim == 3))]
    inflow = hho.Dirichlet(at(0, 0), lambda x: (3 * x[1] ** 2, 0, 0)[:dim])
    flow = hho.NavierStokes(mesh, 2, 0.1, scheme, [inflow, hho.Neumann(at(0, 1)), *walls])
    flow.solve_steady()
    fluxes = [flow.flux_through(where) for where in (*at(0, 0, 1), *(w.where for w in walls))]
    assert_close(fluxes, [-1, 1, 0, 0], atol=1e-12)


@pytest.mark.two_ranks
@pytest.mark.parametrize(("scheme", "speed"), [("hll", 1.0), ("hdiv", 1e-9), ("divfree", 1e-9)])
def test_forces_on_the_walls_balance_the_body_force(scheme, speed):
    """Skew-symmetric convection does not conserve momentum exactly, so those flows creep."""
    bcs = [*periodic(0), hho.Dirichlet(at(1, 0), 0), hho.Slip(at(1, 1))]
    flow = hho.NavierStokes(
        box("triangle", 3),
        1,
        0.5,
        scheme,
        bcs,
        body_force=lambda x: speed * np.array([np.exp(x[1]), 2 * x[0]]),
    )
    flow.solve_steady()
    np.testing.assert_allclose(flow.force_on(at(1, 0, 1)) / speed, [np.e - 1, 1], rtol=1e-11)
    assert abs(flow.force_on(at(1, 1))[0]) < 1e-11 * speed


@pytest.mark.parametrize("scheme", ["hll", "hdiv"])
def test_the_force_on_an_inlet_converges_faster_than_the_pressure(scheme):
    def error(n):
        flow = manufactured(box("triangle", n, distortion=0), 2, scheme, closed=True)
        flow.solve_steady()
        (u, p), normal = smooth_flow(flow.mesh), ufl.FacetNormal(flow.mesh)
        traction = (p - mean(flow, p)) * normal - 0.5 * (grad(u) + grad(u).T) * normal
        exact = [flow.integrate(part * flow.ds(at(0, 0))) for part in traction]
        return np.linalg.norm(flow.force_on(at(0, 0)) - exact)

    assert orders(error, 8, 16) > 3.5


@pytest.mark.two_ranks
@pytest.mark.parametrize("cell", [*FLAT, "hexahedron"])
def test_results_are_true_in_forms_that_dolfinx_assembles(cell):
    flow = manufactured(box(cell, 2), 1, "hll")
    u, curl = flow.velocity, flow.vorticity  # taken before the solve, so they have to follow it
    flow.solve_steady()

    def assembled(form):
        return COMM.allreduce(fem.assemble_scalar(fem.form(form)))

    dx = flow.dx(degree=8)
    assert assembled(u**2 / 2 * dx) == pytest.approx(flow.kinetic_energy(), rel=1e-12)
    assert assembled(curl**2 / 2 * dx) == pytest.approx(flow.enstrophy(), rel=1e-12)
    mixed = flow.pressure * flow.reconstructed_velocity[0]
    for measure in (dx, flow.ds(at(0, 1), degree=8), flow.ds_cell(degree=14)):
        assert assembled(mixed * measure) == pytest.approx(
            flow.integrate(mixed * measure), rel=1e-11
        )


@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_facet_functions_hold_the_facet_unknowns(cell):
    mesh = box(cell, 2)
    linear = lambda x: np.array([x[1], 2 - x[0], 1 + 0 * x[0]][: mesh.topology.dim])  # noqa: E731
    flow = hho.NavierStokes(mesh, 2, 1.0, "hll", [hho.Dirichlet(everywhere, linear)])
    flow.solve_steady()
    u_facet = flow.unknowns[2]
    x = u_facet.function_space.tabulate_dof_coordinates()
    assert_close(u_facet.x.array, linear(x.T).T.ravel(), atol=1e-11)


@pytest.mark.two_ranks
def test_every_kind_of_value_gives_the_same_flow():
    mesh = box("triangle", 3)
    function = fem.Function(fem.functionspace(mesh, ("P", 1, (2,))))
    function.interpolate(lambda x: (1 + 0 * x[0], 0.5 + 0 * x[0]))
    one = fem.Constant(mesh, 1.0)
    values = [
        (1, 0.5),
        np.array([1, 0.5]),
        fem.Constant(mesh, (1.0, 0.5)),
        function,
        ufl.as_vector([1, 0.5]),
        (one, one / 2),
        2 * function - function * one,
        lambda x: (1, 0.5 + 0 * x[0]),
        lambda x, t: np.outer([1 + t, 0.5], np.ones(x.shape[1])),
    ]
    samples = []
    for value in values:
        bcs = [hho.Dirichlet(at(0, 0) + at(1, 0, 1), value), hho.Neumann(at(0, 1), value)]
        flow = hho.NavierStokes(mesh, 1, 1.0, "hll", bcs, body_force=value, verbose=False)
        flow.solve_steady()
        samples.append(sample(flow))
    assert_close(samples, [samples[0]] * len(values), atol=1e-11)


@pytest.mark.three_ranks
def test_probes_on_vertices_edges_and_corners_give_the_exact_flow():
    exact = lambda x: np.array([x[1] * (1 - x[1]), 0 * x[0]])  # noqa: E731
    flow = hho.NavierStokes(
        box("quadrilateral", 3), 2, 0.5, "hll", [hho.Dirichlet(everywhere, exact)]
    )
    flow.solve_steady()
    vertices = np.vstack(COMM.allgather(flow.mesh.geometry.x))
    points = np.vstack([vertices, (vertices[1:] + vertices[:-1]) / 2])
    u, p = flow.probe(points)
    assert_close(u, exact(points.T).T, atol=1e-12)
    assert_close(p, 0.5 - points[:, 0], atol=1e-11)
