"""The coarse level on polyhedra."""

import numpy as np
import pytest
import ufl

import hho_dolfinx as hho
import polytopes
from common import norm
from hho_dolfinx.mesh.numbering import FacetNumbering
from hho_dolfinx.mesh.selection import Parts
from hho_dolfinx.solvers.multigrid.coarse_nodes import coarse_nodes
from layers import ring
from support import COMM, everywhere, force_for, periodic

pytestmark = pytest.mark.three_ranks


def numbering_of(mesh):
    return FacetNumbering(Parts(mesh, None, None, False).cells, [])


def test_polyhedra_have_fewer_nodes_than_cells():
    numbering = numbering_of(hho.polytopal_mesh(*polytopes.voronoi_3d(6)))
    nodes, count = coarse_nodes(numbering)
    assert (total := COMM.allreduce(count)) < 6**3 < COMM.allreduce(numbering.vertices[1]) / 4
    vertices = numbering.vertices[0]
    pairs = np.unique(np.vstack(COMM.allgather(np.c_[vertices.ravel(), nodes.ravel()])), axis=0)
    assert len(pairs) == len(set(pairs[:, 0]))
    assert set(pairs[:, 1]) == set(range(-1, total))


def test_standard_cells_keep_their_vertices():
    numbering = numbering_of(ring("hexahedron and prism", 0.1, around=2, layers=2, order=1))
    np.testing.assert_array_equal(coarse_nodes(numbering)[0], numbering.vertices[0])


def cycles_per_solve(mesh, sides=()):
    x = ufl.SpatialCoordinate(mesh.mesh)
    u = ufl.as_vector([x[1] + 2 * x[2], 0, 1])
    walls = [lambda x, i=i: abs(x[i] - 0.5) > 0.499 for i in range(len(sides), 3)]
    bcs = [hho.Dirichlet(walls if sides else everywhere, u), *sides]
    options = {"solver": "iterative", "petsc_options": {"ksp_max_it": 30}, "verbose": False}
    flow = hho.NavierStokes(mesh, 1, 1, bcs=bcs, body_force=force_for(u, x[1], 1), **options)
    report = flow.solve_steady()
    assert norm(flow, flow.velocity - u) < 1e-8
    return report.linear_iterations / report.linear_solves


def test_the_cycles_hardly_grow_with_the_mesh():
    few, many = (cycles_per_solve(hho.polytopal_mesh(*polytopes.voronoi_3d(n))) for n in (4, 8))
    assert many < 1.5 * few < 5


@pytest.mark.parametrize("n", [1, 3])
def test_periodic_and_tiny_meshes(n):
    mesh = hho.polytopal_mesh(*polytopes.prisms(n))
    assert cycles_per_solve(mesh, periodic(0) * (n > 1)) < 5
