"""Expressions as functions, in files and in PyVista's grids."""

import csv

import dolfinx
import numpy as np
import pytest
import pyvista
import ufl
from dolfinx import fem
from matplotlib.figure import Figure

import hho_dolfinx as hho
import polytopes
from support import COMM, assert_close, box, cavity, everywhere, mean, norm, quadratic_flow

pytestmark = pytest.mark.three_ranks


@pytest.mark.parametrize("cell", ["quadrilateral", "voronoi"])
def test_expressions_in_the_unknowns_are_evaluated_exactly(cell):
    mesh = hho.polytopal_mesh(*polytopes.voronoi(3)) if cell == "voronoi" else box(cell, 2)
    flow, u, p = quadratic_flow(mesh)
    own, x = flow.velocity, ufl.SpatialCoordinate(flow.mesh)
    pairs = [
        (flow.gradient(own), ufl.grad(u)),
        (own**2, u**2),
        (flow.vorticity * x[0], ufl.curl(u) * x[0]),
        ([flow.pressure, flow.evaluate(own)[1]], ufl.as_vector([p - mean(flow, p), u[1]])),
    ]
    functions = [flow.evaluate(expression) for expression, _ in pairs]
    flow.set_state(0 * u)
    for function, (_, exact) in zip(functions, pairs, strict=True):
        assert norm(flow, function - exact) < 1e-8


def test_the_hoop_strain_is_finite_on_the_axis_and_a_rate_is_that_of_the_step():
    mesh, time = (mesh := box("triangle", 2)), fem.Constant(mesh, 0.0)
    x = ufl.SpatialCoordinate(mesh)
    u = (1 + time) * ufl.as_vector([-2 * x[0], x[1]])
    bcs = [hho.Axis(hho.at(1, 0)), hho.Dirichlet(hho.at(0, 0, 1) + hho.at(1, 1), u)]
    flow = hho.Stokes(mesh, 2, 1, bcs=bcs, axisymmetric=True, time=time, verbose=False)
    flow.set_state(u)
    list(flow.march(0.5, 1))
    assert_close(flow.evaluate(flow.gradient(flow.velocity)[2, 2]).x.array, 2, atol=1e-5)
    assert norm(flow, flow.evaluate(flow.rate(flow.velocity)) - u / 2) < 1e-5


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_a_grid_and_a_file_have_all_fields_at_their_degree(cell, folder):
    flow, *_ = quadratic_flow(box(cell, 2, distortion=0), density=2)
    flow.statistics()
    own = {"slope": flow.gradient(flow.velocity), "twice": flow.evaluate(2 * flow.velocity)}
    flow.write(folder / "flow.pvd", **own)
    dim = flow.mesh.topology.dim
    points = np.random.default_rng(0).random((9, 3)) * (np.arange(3) < dim)
    velocity, pressure = flow.probe(points[:, :dim])
    for grid in flow.to_pyvista(**own), pyvista.read(folder / "flow.pvd")[0]:
        found = pyvista.PolyData(points).sample(grid)
        assert_close(found["velocity"][:, :dim], velocity, atol=1e-5)
        assert_close(found["twice"], 2 * found["mean_velocity"], atol=1e-9)
        assert_close(found["mean_pressure"], pressure, atol=1e-5)
        assert_close(
            found["slope"][:, [1, 3, 4]], points[:, [1, 0, 0]] * (2, 2, 0) - (0, 0, 1), 1e-5
        )
    assert flow.to_pyvista().n_cells == flow.sizes.cells


def test_a_series_follows_its_fields_and_resumes_with_the_means(folder):
    def run(end, checkpoint=None):
        flow = cavity(box("triangle", 3), 1, hho.CarreauYasuda(1, 0.1, 1, 0.5))
        flow.load(checkpoint) if checkpoint else flow.statistics()
        with flow.time_series(folder / "run.pvd", speed=flow.velocity**2) as series:
            for _ in flow.march(0.1, end):
                series.write()
        flow.save(folder / "state")
        return flow

    run(0.1)
    flow = run(0.3, folder / "state")
    reader = pyvista.get_reader(folder / "run.pvd")
    reader.set_active_time_point(2)
    grid = reader.read()[0]
    assert_close(grid["speed"], (grid["velocity"] ** 2).sum(axis=1), atol=1e-12)
    assert 0.1 < grid["viscosity"].min() < 0.7 < grid["viscosity"].max() <= 1
    stress = flow.to_pyvista(own=flow.statistics().reynolds_stress)
    assert_close(stress["reynolds_stress"], stress["own"], atol=1e-12)
    assert stress["own"][:, 4].max() > 1e-4
    if dolfinx.has_adios2:
        flow.write(folder / "run.bp", viscosity=flow.viscosity)


def test_fields_that_cannot_be_written_are_refused(folder):
    flow = cavity(box("triangle", 2), 1)
    stranger = fem.Function(fem.functionspace(box("triangle", 2), ("P", 1)))
    for fields, message in [
        ({"velocity": flow.velocity}, "already has"),
        ({"a": flow.unknowns[2]}, "no value inside"),
        ({"a": flow.tests[0]}, "no value inside"),
        ({"a": ufl.FacetNormal(flow.mesh)}, "no value inside"),
        ({"a": stranger}, "another mesh"),
        ({"a": "text"}, "must be a fem.Function"),
        ({"a": np.zeros(3)}, "must be a fem.Function"),
        ({"a": flow.pressure * flow.dx}, "must be a fem.Function"),
        ({"a": [1, 2, 3, 4]}, "up to three"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            flow.write(folder / "flow.pvd", **fields)
    assert not list(folder.iterdir())


def test_a_surface_is_written_with_further_arrays(folder):
    wall = cavity(box("triangle", 2), 1).surface(everywhere)
    arrays = {"=height": wall.points[:, 1], "a, b": wall.normals}
    wall.write(folder / "wall.vtu", **arrays)
    grid = pyvista.read(folder / "wall.vtu")
    assert_close(grid["=height"], grid.points[:, 1], atol=1e-12)
    wall.write(folder / "wall.csv", **arrays)
    names, *rows = csv.reader((folder / "wall.csv").read_text().splitlines())
    assert names[-3:] == ["'=height", "a, b_x", "a, b_y"]
    assert_close(np.array(rows, dtype=float)[:, -2:], wall.normals, atol=0)
    COMM.Barrier()
    for bad in {"shear": wall.shear}, {"short": [1.0]}, {"text": ["a"]}, {"x": wall.weights}:
        with pytest.raises((ValueError, TypeError), match=next(iter(bad))):
            wall.write(folder / "wall.csv", **bad)


def test_a_plot_shows_the_values_of_a_field_on_the_first_rank():
    flow, *_ = quadratic_flow(box("quadrilateral", 2))
    axes = flow.plot(flow.velocity[0], Figure().subplots(), streamlines=5)
    if COMM.rank == 0:
        colours, _ = axes.collections
        assert_close(colours.get_clim(), (0, 2), atol=1e-8)


def test_a_flow_says_what_it_is_on_one_rank_alone():
    flow = cavity(box("triangle", 2), 1, hho.PowerLaw(1, 0.5), density=900)
    if COMM.rank == 0:
        for part in (
            "NavierStokes",
            "'hll' of degree 1",
            "8 triangle",
            "PowerLaw",
            "900",
            "Dirichlet",
        ):
            assert part in repr(flow)
