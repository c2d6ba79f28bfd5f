"""The block factors: complete ones against MUMPS, and incomplete ones against dense algebra."""

from types import SimpleNamespace

import numpy as np
import pytest

import hho_dolfinx as hho
import polytopes
from hho_dolfinx.common.compiler import Compiler
from hho_dolfinx.common.native import pointer
from hho_dolfinx.la import fill
from hho_dolfinx.la.block_factors import BlockFactors
from hho_dolfinx.la.block_matrix import Blocks
from hho_dolfinx.solvers.linear import substructures
from hho_dolfinx.solvers.linear.direct import DirectSolver
from support import COMM, assert_close, box, cavity, everywhere, sample

pytestmark = pytest.mark.three_ranks


@pytest.mark.parametrize(
    ("cells", "degree"), [("triangle", 0), ("quadrilateral", 4), ("voronoi", 2), ("tetrahedron", 4)]
)
@pytest.mark.parametrize(("precision", "tolerance"), [(np.float32, 1e-3), (np.float64, 1e-10)])
def test_a_solve_is_that_of_mumps(cells, degree, precision, tolerance):
    n = 1 if cells == "tetrahedron" else 4
    mesh = hho.polytopal_mesh(*polytopes.voronoi(n)) if cells == "voronoi" else box(cells, n)
    flow = hho.NavierStokes(
        mesh, degree, 0.1, bcs=[hho.Dirichlet(everywhere, 0)], wave_speed=1, verbose=False
    )
    system, parts = flow._system, (flow._options, flow._budget)
    system.move_to(0.0)
    x, load = np.random.default_rng(COMM.rank).standard_normal((2, system.dofmap.num_owned))
    found = []
    for solver in (
        DirectSolver(system, *parts),
        substructures.SubstructuredSolver(system, *parts, precision),
    ):
        solver.factorise(0.1 * x, 0 * x, 3.0)
        found.append(solver.solve(load, 0))
    assert_close(*found, atol=tolerance * COMM.allreduce(abs(found[0]).max(initial=0), max))


def test_mumps_takes_over_from_factors_that_have_lost_their_digits(monkeypatch):
    usual = cavity(box("triangle", 4))
    usual.solve_steady()
    assert isinstance(usual._solver.jacobian.linear.solver, substructures.SubstructuredSolver)
    monkeypatch.setattr(substructures, "_ROUGHEST", 1e-12)
    flow = cavity(box("triangle", 4))
    flow.solve_steady()
    assert isinstance(flow._solver.jacobian.linear.solver, DirectSolver)
    assert_close(sample(flow), sample(usual), atol=1e-10)


@pytest.mark.parametrize("has_metis", [True, False])
@pytest.mark.parametrize("seed", range(5))
def test_the_fill_is_that_of_dense_elimination(seed, has_metis, monkeypatch):
    if not has_metis:
        monkeypatch.setattr(fill, "_ORDERING", "qmd")
    random, count = np.random.default_rng(seed), 1 + 12 * seed
    dense = random.random((count, count)) < 0.03
    dense |= dense.T | np.eye(count, dtype=bool)
    is_kept = random.random(count) < 0.2
    graph = fill.Fill(*dense.nonzero(), is_kept)
    order = graph.places.argsort()
    assert list(order[graph.num_pivots :]) == list(np.flatnonzero(is_kept))
    dense = dense[order][:, order]
    for i in range(count):
        dense[i:, i:] |= np.outer(dense[i:, i], dense[i, i:])
    assert list(graph.columns) == list(dense.nonzero()[1])
    assert list(np.diff(graph.starts)) == list(dense.sum(axis=1))


def test_the_work_of_a_large_factorisation_is_that_of_nested_dissection():
    """George (1973) counts 829/84 n³ for a Cholesky factor of a grid, and LU takes twice that."""
    n = 96
    i, j = np.indices((n, n)).reshape(2, -1, 1)
    right, up, is_level = np.array([[0, 1, 0, 0], [0, 0, 0, 1], [0, 0, 1, 1]])
    sides = 2 * ((i + right) * (n + 1) + j + up) + is_level
    sides = np.unique(sides, return_inverse=True)[1].reshape(-1, 4)
    edges = sides.repeat(4, axis=1).ravel(), np.tile(sides, 4).ravel()
    assert fill.Fill(*edges, np.zeros(sides.max() + 1, bool)).products < 1.5 * 2 * 829 / 84 * n**3


@pytest.mark.parametrize("size", [1, 3, 9, 24, 50])
@pytest.mark.parametrize(("precision", "tolerance"), [(np.float32, 1e-4), (np.float64, 1e-13)])
def test_incomplete_factors_are_those_of_dense_algebra(size, precision, tolerance):
    """Each block has a magnitude of its own, which rounding it to 16 bits has to follow."""
    rng, count = np.random.default_rng(size), 12
    pattern = np.eye(count, dtype=bool) | (rng.random((count, count)) < 0.3)
    rows, columns = np.nonzero(pattern)
    graph = SimpleNamespace(
        starts=np.searchsorted(rows, np.arange(count + 1)).astype(np.int32),
        columns=columns.astype(np.int32),
        diagonal=np.flatnonzero(rows == columns).astype(np.int32),
    )
    units, diagonal_shift = 10.0 ** rng.uniform(-3, 3, count), rng.random(size)
    lu = pattern[..., None, None] * rng.standard_normal((count, count, size, size)) / size
    lu[np.diag_indices(count)] += 4 * np.eye(size)
    matrix = Blocks(graph, size, precision, Compiler(COMM, None))
    matrix.blocks[:] = (lu.mT * np.outer(units, 1 / units)[..., None, None])[pattern]
    factors, given = BlockFactors.beside(matrix), rng.standard_normal((count, size))
    assert factors.factorise(diagonal_shift)
    matrix.work[:] = units[:, None] * given
    matrix.library.forward(factors.struct, pointer(matrix.work))
    matrix.library.backward(factors.struct, 0, pointer(matrix.work))

    lu[np.diag_indices(count)] *= 1 + np.diag(diagonal_shift)
    for k in range(count):
        later = slice(k + 1, None)
        lu[k, later] = np.linalg.solve(lu[k, k], lu[k, later])
        lu[later, later] -= pattern[later, later, None, None] * (lu[later, k, None] @ lu[k, later])
    is_lower = np.tri(count)[..., None, None]
    lower, upper = (np.hstack(np.hstack(lu * part)) for part in (is_lower, 1 - is_lower))
    expected = np.linalg.solve(lower @ (upper + np.eye(count * size)), given.ravel())
    assert_close((matrix.work / units[:, None]).ravel(), expected, atol=tolerance)
