"""Cells of any shape: exactness, orders, and all that must go on working on them."""

import gmsh
import numpy as np
import pytest
import ufl
from dolfinx import fem

import hho_dolfinx as hho
import polytopes
from common import at, norm
from gmsh_files import on_first_rank, session
from support import (
    COMM,
    DATA,
    assert_close,
    cavity,
    everywhere,
    flow_errors,
    manufactured,
    orders,
    periodic,
    quadratic_flow,
    sample,
    smooth_flow,
)

FAMILIES = ["voronoi", "chevrons", "hanging", "prisms", "with_pyramids", "voronoi_3d"]


def build(family, n):
    return hho.polytopal_mesh(*getattr(polytopes, family)(n))


def quadratic_error(data, scheme="hll", **options):
    flow, u, p = quadratic_flow(data, scheme, verbose=False, **options)
    return flow_errors(flow, u, p, closed=True).max()


@pytest.mark.three_ranks
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("scheme", "solver"), [("hll", "iterative"), ("divfree", "direct")])
def test_a_quadratic_flow_is_exact(family, scheme, solver):
    data = build(family, 4 if family in FAMILIES[:3] else 2)
    assert quadratic_error(data, scheme, solver=solver) < 1e-8


@pytest.mark.parametrize("scheme", ["hll-paper", "hdiv", "hdiv-upwind"])
def test_the_other_schemes_run_too(scheme):
    assert quadratic_error(build("hanging", 2), scheme) < 1e-9


@pytest.mark.parametrize("family", FAMILIES[:3])
@pytest.mark.parametrize(("scheme", "k"), [("hll", 1), ("divfree", 2), ("hll", 3)])
def test_orders_in_2d(family, scheme, k):
    def error(n):
        flow = manufactured(build(family, n).mesh, k, scheme)
        flow.solve_steady()
        return flow_errors(flow, *smooth_flow(flow.mesh))[0]

    assert orders(error, 8, 16) == pytest.approx(k + 2, abs=0.3)


@pytest.mark.parametrize("family", FAMILIES[3:])
def test_orders_in_3d(family):
    def error(n):
        flow = manufactured(build(family, n).mesh, 1, "hll", solver="iterative")
        flow.solve_steady()
        return flow_errors(flow, *smooth_flow(flow.mesh))[0]

    assert orders(error, 3, 6) == pytest.approx(3, abs=0.3)


@pytest.mark.two_ranks
def test_divfree_conserves_volume_and_constants_on_cells_with_many_sides():
    flow = manufactured(build("chevrons", 4).mesh, 2, "divfree")
    dye = flow.add_scalar("dye", diffusivity=0.01, bcs=[hho.Dirichlet(everywhere, 3)])
    flow.solve_steady()
    assert norm(flow, ufl.div(flow.velocity)) < 1e-12
    assert abs(flow.flux_through(everywhere)) < 1e-12
    assert norm(flow, dye.function - 3) < 1e-10


@pytest.mark.three_ranks
def test_periodic_sides_added_terms_forces_and_output(folder):
    points, cells = polytopes.chevrons(3)
    bcs = [*periodic(0), hho.Dirichlet(at(1, 0), 0), hho.Slip(at(1, 1))]
    flow = hho.NavierStokes(hho.polytopal_mesh(points, cells), 2, 0.5, bcs=bcs, verbose=False)
    assert flow.sizes.cells == 9
    push = fem.Function(fem.functionspace(flow.mesh, ("DG", 0)))
    push.x.array[:] = 1
    flow.add_residual(-push * flow.tests[0][0] * flow.dx)
    flow.solve_steady()
    assert_close(flow.force_on(at(1, 0)), (1, 0), atol=1e-10)
    assert_close(flow.probe([(0.3, 0.5), (0.9, 1)])[0], [(0.75, 0), (1, 0)], atol=1e-10)
    flow.write(folder / "flow.pvd")
    assert (folder / "flow.pvd").exists()


@pytest.mark.two_ranks
def test_a_run_on_polygons_resumes(folder):
    first, second = (cavity(build("voronoi", 4)) for _ in range(2))
    list(first.march(0.1, 0.2))
    first.save(folder / "run")
    second.load(folder / "run")
    for flow in (first, second):
        list(flow.march(0.1, 0.4))
    assert_close(sample(second), sample(first), atol=1e-9)
    with pytest.raises(ValueError, match="another mesh"):
        cavity(build("voronoi", 3)).load(folder / "run")


def speeding_up(data):
    """Exact at degree 2, and for BDF2 only with the stored steps. The files end at t = 0.3."""

    def exact(x, t):
        return (1 + t**2) * x[1] * (1 + x[1]), 0

    def force(x, t):
        return 2 * t * x[1] * (1 + x[1]) - 2 * (1 + t**2), 0

    bcs = [hho.Dirichlet(lambda x: x[0] > -1, exact)]
    return hho.NavierStokes(data, 2, 1.0, bcs=bcs, body_force=force, verbose=False), exact


@pytest.mark.two_ranks
@pytest.mark.parametrize(("name", "cells"), [("mixed_split_v1", 7), ("mixed_whole_v1", 5)])
def test_stored_runs_on_a_mixed_mesh_open_whole(name, cells):
    flow, exact = speeding_up(hho.read_mesh(DATA / "mixed.msh"))
    flow.load(DATA / f"{name}.checkpoint")
    assert flow.sizes.cells == cells
    assert list(flow.march(0.1, 0.4)) == [0.4]
    points = np.random.default_rng(0).random((9, 2))
    assert_close(flow.probe(points)[0][:, 0], exact(points.T, 0.4)[0], atol=1e-9)


@on_first_rank
def layered_cube(path, order):
    """Prisms beside tetrahedra, which Gmsh joins by pyramids."""
    with session(path, 3, {"Mesh.MeshSizeMax": 0.5, "Mesh.ElementOrder": order}) as model:
        occ = model.occ
        occ.addRectangle(0, 0, 0, 1, 1)
        occ.extrude([(2, 1)], 0, 0, 0.3, [1], recombine=True)
        occ.extrude(occ.getEntitiesInBoundingBox(0.9, -1, -1, 2, 2, 1, 2), 1, 0, 0)
        occ.synchronize()
        floor = [(2, 1)]
        model.addPhysicalGroup(2, [tag for _, tag in floor], name="floor")
        model.addPhysicalGroup(3, [1], name="layer")
        model.addPhysicalGroup(3, [2], name="core")
        model.mesh.generate(3)
        assert len(gmsh.model.mesh.getElementTypes(3)) == 3


@pytest.mark.three_ranks
@pytest.mark.parametrize("order", [1, 2])
def test_a_file_with_mixed_solids_keeps_its_cells_and_groups(folder, order):
    path = layered_cube(folder / "a.msh", order)
    whole, split = (
        hho.NavierStokes(hho.read_mesh(path, split=s), 0, 1, bcs=[hho.Slip(everywhere)])
        for s in (False, True)
    )
    assert whole.sizes.cells < split.sizes.cells
    for flow in (whole, split):
        measures = [flow.integrate(1 * part) for part in (flow.dx("layer"), flow.ds("floor"))]
        assert_close(measures, [0.3, 1], atol=1e-12)


def test_a_node_that_hangs_on_an_edge_need_not_be_listed():
    points = [(0, 0), (1, 0), (1, 1), (0, 1), (2, 0), (2, 0.5), (2, 1), (1, 0.5)]
    data = hho.polytopal_mesh(points, [[0, 1, 2, 3], [1, 4, 5, 7], [7, 5, 6, 2]])
    flow = hho.NavierStokes(data, 0, 1, bcs=[hho.Slip(everywhere)])
    assert flow.integrate(1 * flow.ds) == pytest.approx(6)


def test_a_polyhedron_that_is_not_star_shaped():
    horseshoe = [(0, 0), (3, 0), (3, 3), (2, 3), (2, 1), (1, 1), (1, 3), (0, 3)]
    gap = [(1, 1), (2, 1), (2, 3), (1, 3)]
    mesh = polytopes.indexed([polytopes.extruded(part, 0, 3) for part in (horseshoe, gap)], 3)
    assert quadratic_error(hho.polytopal_mesh(*mesh)) < 1e-9


def test_a_thin_curved_cell_does_not_fold(tmp_path):
    grid = [(0, 0), (0, 2), (2, 2), (2, 0), (0, 1), (1, 2), (2, 1), (1, 0), (1, 1)]
    z = [(1 + 5e-5 * t) * np.exp(0.2j * s + 0.01j * t) for s, t in grid]
    apex = 1.5 * np.exp(0.2j)
    z += [apex, (apex + z[1]) / 2, (apex + z[2]) / 2]
    sections = {
        "MeshFormat": "2.2 0 8",
        "Nodes": "\n".join(["12", *(f"{i} {w.real} {w.imag} 0" for i, w in enumerate(z, 1))]),
        "Elements": "2\n1 10 2 1 1 1 2 3 4 5 6 7 8 9\n2 9 2 1 1 2 10 3 11 12 6",
    }
    (tmp_path / "a.msh").write_text("".join(f"${k}\n{v}\n$End{k}\n" for k, v in sections.items()))
    data = hho.read_mesh(COMM.bcast(tmp_path) / "a.msh")
    flow = hho.NavierStokes(data, 0, 1, bcs=[hho.Slip(everywhere)])
    assert flow.integrate(1 * flow.dx) == pytest.approx(0.09798, abs=1e-4)


CORNERS = [(0, 0), (1, 0), (1, 1), (0, 1), (0.5, -1), (2, 0), (0.5, 2)]
TETRAHEDRON = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)]


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    ("points", "cells", "message"),
    [
        (CORNERS, [[0, 4, 1], [0, 1, 3, 2]], "cell 1 .*(crosses itself|no volume|zero volume)"),
        (CORNERS, [[0, 1, 2, 3], [0, 1, 5]], "cell 1 .*volume"),
        (CORNERS, [[0, 1, 2, 3], [0, 4, 1], [0, 1, 6]], r"cell \d .*(three|two other|overlaps)"),
        (CORNERS, [[0, 1, 2, 9]], "cell 0 .*(node|vertex|range)"),
        (CORNERS, [[0, 1, 2.5]], "whole numbers"),
        (TETRAHEDRON, [[[0, 1, 2], [0, 1, 3], [0, 2, 3]]], "cell 0 .*not closed"),
    ],
)
def test_unsound_cells_are_named(points, cells, message):
    with pytest.raises(ValueError, match=message):
        hho.polytopal_mesh(points, cells)
