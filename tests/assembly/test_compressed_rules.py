"""Polynomials are integrated over whole cells, and all else over their tiles."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import meshtags

import hho_dolfinx as hho
import polytopes
from hho_dolfinx.assembly.regions import Region
from hho_dolfinx.mesh.selection import Parts
from hho_dolfinx.spaces.shapes import Shapes
from layers import ring
from support import COMM, assert_close, everywhere


def flattened(points, cells):
    """Slanted, and a hundred times as wide as it is thick."""
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    return points * [1, 1, 1e-2] @ turn, cells


MESHES = {
    "not star-shaped": lambda: hho.polytopal_mesh(*polytopes.chevrons(3)),
    "polyhedra": lambda: hho.polytopal_mesh(*polytopes.voronoi_3d(2)),
    "thin": lambda: hho.polytopal_mesh(*flattened(*polytopes.voronoi_3d(2))),
    "curved": lambda: ring("hexahedron and prism", 0.5, around=2, layers=2, order=2),
}


@pytest.mark.three_ranks
@pytest.mark.parametrize("degree", [0, 2, 8])
@pytest.mark.parametrize("name", MESHES)
def test_fewer_points_give_the_same_integrals(name, degree):
    cells = Parts(MESHES[name](), None, None, False).cells
    tiled = Region(Shapes(cells, ~cells.present), np.ones(cells.tiles.count, bool), max(degree, 2))
    whole = tiled.for_polynomials(degree)
    assert COMM.allreduce(whole.weights.size) < COMM.allreduce(tiled.weights.size)
    for direction in np.random.default_rng(1).normal(size=(5, cells.dim)):
        found, expected = (
            region.summed((region.weights * (region.x.T @ direction).T ** degree).sum(axis=1))
            for region in (whole, tiled)
        )
        assert_close(found, expected, atol=1e-12 * abs(expected).max(initial=0))


@pytest.mark.three_ranks
def test_thin_curved_cells_keep_their_points_and_the_others_lose_theirs(monkeypatch):
    def solved():
        mesh = ring("hexahedron and prism", 0.02, around=2, layers=6, order=3)
        flow = hho.NavierStokes(mesh, 1, 1, bcs=[hho.Dirichlet(everywhere, 0)], verbose=False)
        flow.add_residual(ufl.SpatialCoordinate(flow.mesh)[1] ** 2 * flow.tests[0][0] * flow.dx)
        flow.solve_steady()
        discrete = flow._equations.discrete
        region = next(term.region for term in discrete.terms.all if not term.region.on_sides)
        assert 0 < COMM.allreduce(len(discrete.shapes.straightened)) < flow.sizes.cells
        return flow.kinetic_energy(), COMM.allreduce(region.weights.size)

    energy, points = solved()
    monkeypatch.setattr(Region, "for_polynomials", lambda region, _: region)
    expected, all_points = solved()
    assert points < all_points and energy == pytest.approx(expected, rel=1e-9, abs=0)


def at_rest(mesh):
    return hho.NavierStokes(mesh, 1, 1, bcs=[hho.Dirichlet(everywhere, 0)], verbose=False)


def test_the_scheme_has_ten_points_in_a_polyhedron_at_degree_one():
    flow = at_rest(MESHES["polyhedra"]())
    (term,) = (term for term in flow._equations.discrete.terms.all if not term.region.on_sides)
    assert COMM.allreduce(term.region.weights.size) == 10 * flow.sizes.cells


@pytest.mark.three_ranks
def test_integrands_of_all_kinds_agree_with_dolfinx():
    mesh = MESHES["polyhedra"]().mesh
    flow, x, c = at_rest(mesh), ufl.SpatialCoordinate(mesh), fem.Constant(mesh, 2.0)
    jumps = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    jumps.x.array[:] = np.random.default_rng(0).random(len(jumps.x.array))
    polynomial = ufl.div(x[0] * x[1] ** 2 * x) * ufl.exp(c) / c
    for integrand in (polynomial, jumps * x[0], x[0] ** 5, 1 / (1 + x[0]), ufl.sin(x[0])):
        form = fem.form(integrand * ufl.dx(degree=12))
        found = flow.integrate(integrand * flow.dx(degree=12))
        assert_close(found, COMM.allreduce(fem.assemble_scalar(form)), atol=1e-12)


@pytest.mark.three_ranks
def test_tags_may_hold_a_part_of_a_cell():
    mesh = MESHES["polyhedra"]().mesh
    flow, tiles = at_rest(mesh), Parts(mesh, None, None, False).tiles
    chosen = np.arange(0, tiles.count, 2, dtype=np.int32)
    dx = ufl.Measure("dx", mesh, subdomain_data=meshtags(mesh, 3, chosen, 1))
    assert_close(flow.integrate(1 * dx(1)), COMM.allreduce(tiles.volumes[chosen].sum()), atol=1e-14)
