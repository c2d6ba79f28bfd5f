"""The third level of the iterative solver."""

from functools import partial

import numpy as np
import pytest
from dolfinx import mesh as dmesh

import hho_dolfinx as hho
from common import at
from demo_heated_cavity import heated_cavity
from demo_shear_layer import layers
from hho_dolfinx.solvers.lu import SparseSolver
from hho_dolfinx.solvers.multigrid import coarse_solver
from hho_dolfinx.solvers.multigrid.aggregates import Aggregates
from support import COMM, assert_close, box, cavity, periodic

pytestmark = pytest.mark.three_ranks


def coarse_level(flow):
    return flow._solver.jacobian.linear.solver.facets.coarse_solver


def pipe(length, **options):
    """Water at Re = 10, in a duct that is 10 mm wide."""
    corners = [[0, 0, 0], [0.01 * length, 0.01, 0.01]]
    mesh = dmesh.create_box(COMM, corners, (2 * length, 3, 3), dmesh.CellType.hexahedron)
    walls = hho.Dirichlet(at(1, 0, 0.01) + at(2, 0, 0.01), 0)
    bcs = [hho.Dirichlet(at(0, 0), (1e-3, 0, 0)), walls, hho.Neumann(at(0, 0.01 * length))]
    return hho.NavierStokes(mesh, 1, 1e-6, bcs=bcs, verbose=False, **options)


def test_the_coarse_iterations_do_not_grow_with_the_length_of_a_pipe():
    def per_cycle(length):
        flow = pipe(length, solver="iterative")
        flow.solve_steady()
        solver, flow.nu.value = coarse_level(flow).sparse, 2e-6
        before, cycles = solver.iterations, flow.solve_steady().linear_iterations
        assert coarse_level(flow).sparse is solver and solver.mumps is None
        return (solver.iterations - before) / cycles

    assert 0 < per_cycle(120) < 1.5 * per_cycle(40) < 20


@pytest.mark.parametrize("cells", ["triangle", "quadrilateral"])
def test_a_correction_recovers_any_function_of_the_aggregates(cells):
    flow = cavity(box(cells, 12), 1, solver="iterative")
    flow.solve_steady()
    matrix = coarse_level(flow)._matrix
    level = Aggregates(
        matrix, partial(SparseSolver, dim=3, options=flow._options, budget=flow._budget)
    )
    level.factorise()
    level.factorise()  # which must not add to the first
    assert level._matrix.size[0] < matrix.size[0] / 4
    function, image = matrix.createVecs()
    values = np.random.default_rng(COMM.rank).standard_normal(level._matrix.local_size[0])
    function.array[:] = values[level._places]
    matrix.mult(function, image)
    assert_close(level.correction(image.array_r), function.array_r, atol=1e-8)


def test_a_coarse_level_that_stalls_is_factorised(monkeypatch):
    monkeypatch.setitem(coarse_solver.LARGEST_FACTORISED, 2, 0)
    monkeypatch.setattr(coarse_solver, "_ITERATIONS", {"pc_type": "ilu", "ksp_max_it": 0})
    flow, exact = (settled(cavity(box("triangle", 8), solver=s)) for s in ("iterative", "direct"))
    assert coarse_level(flow).sparse.mumps is not None
    assert_close(flow.kinetic_energy(), exact.kinetic_energy(), atol=1e-10)


def marched(flow):
    flow.set_state(layers)
    list(flow.march(0.01, 0.03))
    return flow


def settled(flow):
    flow.solve_steady()
    return flow


@pytest.mark.parametrize(
    "run",
    [
        lambda **o: settled(cavity(box("triangle", 8), scheme="hdiv-upwind", **o)),
        lambda **o: settled(cavity(box("quadrilateral", 1), **o)),
        lambda **o: settled(heated_cavity(8, 2, "hll", 1e4, **o)[0]),
        lambda **o: marched(
            hho.NavierStokes(
                box("quadrilateral", 8), 2, 1e-3, bcs=periodic(0, 1), verbose=False, **o
            )
        ),
    ],
    ids=["hdiv-upwind", "ranks without cells", "a scalar", "periodic"],
)
def test_the_third_level_gives_the_result_of_the_direct_solver(run, monkeypatch):
    monkeypatch.setitem(coarse_solver.LARGEST_FACTORISED, 2, 0)
    flow, exact = run(solver="iterative"), run(solver="direct")
    assert coarse_level(flow)._aggregates is not None
    assert_close(flow.kinetic_energy() / exact.kinetic_energy(), 1, atol=1e-8)
