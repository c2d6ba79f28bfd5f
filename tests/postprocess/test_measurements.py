"""Shear, torque, fluxes through sections, probes, statistics, and one flow as another's start."""

from xml.etree import ElementTree

import numpy as np
import pytest
import ufl

import hho_dolfinx as hho
import polytopes
from common import at, norm
from gmsh_files import annulus
from support import COMM, DATA, assert_close, box, cavity, everywhere, manufactured, periodic

SCHEMES = ["hll", "hll-paper", "hdiv", "hdiv-upwind", "divfree"]


def radius(value):
    return lambda x: np.isclose(np.hypot(x[0], x[1]), value)


@pytest.mark.three_ranks
@pytest.mark.parametrize(
    ("scheme", "solver"), [*zip(SCHEMES, ["iterative", "direct"] * 3, strict=False)]
)
def test_torque_and_shear_of_circular_couette_flow(folder, scheme, solver):
    mesh, nu = hho.read_mesh(annulus(folder / "a.msh", 0.4, 4)), 0.5
    bcs = [hho.Dirichlet(radius(1), lambda x: (-x[1], x[0])), hho.Dirichlet(radius(2), 0)]
    flow = hho.NavierStokes(mesh, 4, nu, scheme, bcs, solver=solver, verbose=False)
    flow.solve_steady()
    for r, sign in ((1, -1), (2, 1)):
        wall, torque = flow.surface(radius(r)), flow.torque_on(radius(r))
        assert torque == pytest.approx(sign * 16 * np.pi * nu / 3, rel=1e-4)
        along = wall.points[:, ::-1] * [-1, 1] / r
        assert_close(wall.shear * r**2 / (8 * nu / 3), sign * along, atol=1e-3)
        traction = wall.pressure[:, None] * wall.normals + wall.shear
        assert_close(wall.weights @ traction, flow.force_on(radius(r)), atol=1e-11)
        assert wall.weights @ (r * along * traction).sum(axis=1) == pytest.approx(torque, rel=1e-6)


@pytest.mark.two_ranks
@pytest.mark.parametrize("cells", ["tetrahedron", "hexahedron", "prisms", "chevrons"])
def test_a_surface_has_the_true_traction_and_sums_to_the_force(cells, folder):
    is_plain = cells.endswith("hedron")
    mesh = box(cells, 2, 0) if is_plain else hho.polytopal_mesh(*getattr(polytopes, cells)(2)).mesh
    x, dim = ufl.SpatialCoordinate(mesh), mesh.topology.dim
    slope = np.array([[1, 2, 3], [-1, -1, 0.5], [2, 1, 0]])[:dim, :dim]
    u, p = ufl.as_matrix(slope.tolist()) * x, x[1]
    traction = (ufl.grad(u) - p * ufl.Identity(dim))[:, 0]
    bcs = [
        hho.Dirichlet(at(0, 0) + at(1, 0, 1) + at(2, 0, 1) * (dim == 3), u),
        hho.Neumann(at(0, 1), traction),
    ]
    flow = hho.NavierStokes(
        mesh, 1, 1.0, bcs=bcs, body_force=ufl.grad(u) * u + ufl.grad(p), verbose=False
    )
    flow.solve_steady()
    parts, centre = at(0, 1) + at(1, 1), np.array([0.1, 0.2, 0.3][:dim])
    wall = flow.surface(parts)
    assert_close(wall.pressure, wall.points[:, 1], atol=1e-9)
    assert_close(wall.velocity, wall.points @ slope.T, atol=1e-9)
    exact = wall.pressure[:, None] * wall.normals - wall.normals @ (slope + slope.T)
    assert_close(wall.traction, exact, atol=1e-9)
    assert_close(wall.weights @ wall.traction, flow.force_on(parts), atol=1e-12)
    arms, forces = (np.pad(a, ((0, 0), (0, 3 - dim))) for a in (wall.points - centre, exact))
    torque = wall.weights @ np.cross(arms, forces)
    assert_close(flow.torque_on(parts, centre), torque if dim == 3 else torque[2], atol=1e-9)

    wall.write(folder / "wall.csv")
    wall.write(folder / "wall.vtu")
    assert_close(
        np.genfromtxt(folder / "wall.csv", delimiter=",", names=True)["shear_x"],
        wall.shear[:, 0],
        0,
    )
    arrays = {
        array.get("Name"): np.array(array.text.split(), float)
        for array in ElementTree.parse(folder / "wall.vtu").iter("DataArray")
    }
    assert_close(arrays["pressure"], arrays["points"][1::3], atol=1e-8)
    with pytest.raises(ValueError, match=r"\.csv or \.vtu"):
        wall.write(folder / "wall.txt")


@pytest.mark.three_ranks
@pytest.mark.parametrize("scheme", ["hll", "hdiv", "divfree"])
def test_what_enters_crosses_an_inner_section(scheme):
    flow = manufactured(box("triangle", 4, distortion=0), 1, scheme)
    dye = flow.add_scalar("dye", diffusivity=1, bcs=[hho.Dirichlet(everywhere, lambda x: x[0])])
    flow.solve_steady()
    before = lambda x: x[0] < 0.501  # noqa: E731
    for field in (flow, dye):
        entering = -field.flux_through(before)
        assert field.flux_through(at(0, 0.5), towards=(1, 0.3)) == pytest.approx(entering, abs=1e-9)
        assert field.flux_through(at(0, 0), (1, 0)) == pytest.approx(-field.flux_through(at(0, 0)))
    for towards, message in (
        (None, "matches no boundary"),
        ((0, 1), "no direction"),
        ((0, 0), "a direction"),
    ):
        with pytest.raises(ValueError, match=message):
            flow.flux_through(at(0, 0.5), towards)


@pytest.mark.two_ranks
def test_courant_number_probes_outside_and_the_stream_function():
    flow = hho.NavierStokes(
        box("quadrilateral", (4, 2), 0), 1, 1, bcs=periodic(0, 1), verbose=False
    )
    flow.set_state((1, -3))
    assert flow.cfl(0.1) == pytest.approx(0.1 * (4 + 3 * 2))
    u, p = flow.probe([(0.5, 0.5), (2, 0)], outside="nan")
    assert_close(u[0], (1, -3), atol=1e-9)
    assert np.isnan([*u[1], p[1]]).all()
    x, y = ufl.SpatialCoordinate(flow.mesh)
    psi = flow.stream_function
    assert norm(flow, psi - y - 3 * x) < 1e-9
    flow.set_state((2, 0))
    assert norm(flow, psi - 2 * y) < 1e-9


@pytest.mark.two_ranks
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_probes_find_points_inside_and_on_vertices(cell):
    flow = hho.NavierStokes(box(cell, 3), 1, 1, bcs=[hho.Dirichlet(everywhere, 0)], verbose=False)
    place = flow.add_scalar(
        "x", diffusivity=1, bcs=[hho.Neumann(everywhere)], initial=lambda x: x[0] - x[1]
    )
    dim = flow.mesh.topology.dim
    vertices = np.vstack(COMM.allgather(flow.mesh.geometry.x[:, :dim]))
    points = np.vstack([np.random.default_rng(0).random((2000, dim)), vertices])
    assert_close(place.probe(points), points[:, 0] - points[:, 1], atol=1e-12)


def swaying():
    """The velocity is (1 + sin t, 2 cos t), to the order of the steps."""
    force = lambda x, t: (np.cos(t), -2 * np.sin(t))  # noqa: E731
    flow = hho.NavierStokes(
        box("triangle", 3), 1, 1, bcs=periodic(0, 1), body_force=force, verbose=False
    )
    flow.set_state((1, 2))
    return flow


@pytest.mark.three_ranks
def test_statistics_are_those_of_the_steps_and_survive_a_restart(folder):
    flow, resumed, rows = swaying(), swaying(), [(0, 1, 2)]
    statistics = flow.statistics()
    rows += [(t, *flow.probe([(0.3, 0.3)])[0][0]) for t in flow.march(0.3, 1)]
    flow.save(folder / "run")
    rows += [(t, *flow.probe([(0.3, 0.3)])[0][0]) for t in flow.march(0.2, 2)]
    resumed.load(folder / "run")
    list(resumed.march(0.2, 2))
    t, u = np.array(rows)[:, 0], np.array(rows)[:, 1:]
    mean = np.trapezoid(u, t, axis=0) / 2
    stress = np.trapezoid((u - mean)[:, None] * (u - mean)[..., None], t, axis=0) / 2
    for each, found in ((flow, statistics), (resumed, resumed.statistics())):
        assert norm(each, found.mean_velocity - ufl.as_vector(mean.tolist())) < 1e-9
        assert norm(each, found.reynolds_stress - ufl.as_matrix(stress.tolist())) < 1e-9
        assert norm(each, found.mean_pressure) < 1e-6
    statistics.reset()
    assert norm(flow, statistics.mean_velocity - flow.velocity) < 1e-12


def test_a_file_of_format_version_2_opens_whole():
    flow = swaying()
    flow.load(DATA / "statistics_v2.checkpoint")
    statistics = flow.statistics()
    assert statistics.duration == pytest.approx(2 * np.pi)
    assert norm(flow, statistics.mean_velocity - ufl.as_vector([1, 0])) < 1e-3
    assert norm(flow, statistics.reynolds_stress - ufl.as_matrix([[0.5, 0], [0, 2]])) < 1e-2


@pytest.mark.three_ranks
def test_a_coarse_flow_of_other_cells_halves_the_iterations():
    coarse = cavity(box("quadrilateral", 8), 3, 1 / 2000)
    coarse.solve_steady()
    cold, warm = (cavity(box("triangle", 10), 3, 1 / 2000) for _ in range(2))
    warm.set_state(coarse)
    assert 2 * warm.solve_steady().iterations <= cold.solve_steady().iterations
    assert warm.kinetic_energy() == pytest.approx(cold.kinetic_energy(), rel=1e-8)


@pytest.mark.three_ranks
def test_a_state_is_taken_over_with_its_scalars_across_the_gaps_of_a_curved_wall(folder):
    def spinning(size, order, scheme):
        mesh = hho.read_mesh(annulus(folder / f"{order}.msh", size, order))
        bcs = [hho.Dirichlet(everywhere, lambda x: (-x[1], x[0]))]
        flow = hho.NavierStokes(mesh, 2, 1, scheme, bcs, verbose=False)
        return flow, flow.add_scalar("dye", diffusivity=1, bcs=[hho.Neumann(everywhere)])

    (source, given), (flow, dye) = spinning(0.5, 1, "hdiv"), spinning(0.4, 2, "hll")
    source.set_state(lambda x: (-x[1], x[0]), time=3)
    given.set_state(lambda x: x[0] * x[1])
    flow.set_state(source)
    x, y = ufl.SpatialCoordinate(flow.mesh)
    assert flow.time.value == 3
    assert (
        norm(flow, flow.velocity - ufl.as_vector([-y, x])) + norm(flow, dye.function - x * y) < 1e-3
    )
    energy = flow.kinetic_energy()
    with pytest.raises(ValueError, match="does not cover"):
        flow.set_state(cavity(box("triangle", 2)))
    assert (flow.kinetic_energy(), flow.time.value) == (energy, 3)


@pytest.mark.two_ranks
@pytest.mark.parametrize("scheme", ["hll", "hdiv"])
def test_the_level_of_the_pressure_does_not_leak_into_the_shear_on_a_curved_wall(folder, scheme):
    mesh, walls = hho.read_mesh(annulus(folder / "a.msh", 0.8, 2)), []
    for level in (0, 1e4):
        bcs = [hho.Dirichlet(radius(1), lambda x: (-x[1], x[0])), hho.Pressure(radius(2), level)]
        flow = hho.NavierStokes(mesh, 1, 0.5, scheme, bcs, verbose=False)
        flow.solve_steady()
        walls.append(flow.surface(radius(1)))
    assert_close(walls[1].shear, walls[0].shear, atol=1e-6)
    assert_close(walls[1].pressure - 1e4, walls[0].pressure, atol=1e-6)
