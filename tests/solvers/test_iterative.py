"""The iterative solver, against the direct one."""

import gc
import weakref

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import mesh as dmesh
from scipy.linalg import lu_factor, lu_solve
from scipy.spatial import Delaunay

import hho_dolfinx as hho
from common import at, norm
from demo_shear_layer import layers
from demo_taylor_green import taylor_green, vortices
from gmsh_files import on_first_rank, session
from hho_dolfinx.la import block_matrix, block_rows
from hho_dolfinx.solvers.linear.direct import DirectSolver
from hho_dolfinx.solvers.multigrid import checkerboard, coarse_solver, krylov, smoother
from support import (
    COMM,
    assert_close,
    box,
    cavity,
    everywhere,
    manufactured,
    periodic,
    quadratic_flow,
    sample,
    scrambled,
)

SOLVERS = ("iterative", "direct")
several = pytest.mark.three_ranks


def assert_same_steady_state(create, most=10):
    flows = [create(solver=solver) for solver in SOLVERS]
    rough, exact = (flow.solve_steady() for flow in flows)
    assert 0 < rough.linear_iterations < most * rough.linear_solves
    assert exact.linear_iterations == 0
    assert_close(*map(sample, flows), atol=1e-8)


def in_use(flow):
    return flow._solver.jacobian.linear.solver


@pytest.mark.parametrize(
    ("scheme", "cell", "degree", "closed"),
    [
        pytest.param("hll", "quadrilateral", 2, False, marks=several),
        pytest.param("hdiv", "triangle", 2, True, marks=several),
        pytest.param("hll", "tetrahedron", 1, True, marks=several),
        ("hll", "quadrilateral", 0, True),
        ("hll", "hexahedron", 1, False),
        ("hll-paper", "triangle", 2, True),
        ("divfree", "quadrilateral", 2, False),
        ("hdiv-upwind", "triangle", 2, False),
    ],
)
def test_every_scheme_reaches_the_direct_solvers_state(scheme, cell, degree, closed):
    mesh = box(cell, 3 if "hedron" in cell else 6)
    assert_same_steady_state(lambda **o: manufactured(mesh, degree, scheme, closed=closed, **o))


def test_redundant_pressure_modes_do_no_harm():
    mesh = box("quadrilateral", 6, distortion=0)
    assert_same_steady_state(lambda **o: cavity(mesh, scheme="hdiv", **o))


@several
@pytest.mark.parametrize("cells", [(1, 6), 6])
def test_a_periodic_flow_keeps_its_momentum(cells):
    force = lambda x: (np.sin(2 * np.pi * x[1]), np.sin(2 * np.pi * x[0]))  # noqa: E731
    mesh = box("quadrilateral", cells)
    assert_same_steady_state(
        lambda **o: hho.NavierStokes(mesh, 2, 0.1, bcs=periodic(0, 1), body_force=force, **o)
    )


@several
def test_a_scalar_in_its_own_units_and_added_terms_come_along():
    def heated(**options):
        bcs = [hho.Dirichlet(at(0, 0, 1), 0), hho.Slip(at(1, 0, 1))]
        flow = hho.NavierStokes(box("triangle", 6), 2, 0.02, bcs=bcs, verbose=False, **options)
        bcs = [hho.Dirichlet(at(0, 0), 1e9), hho.Dirichlet(at(0, 1), 0), hho.Neumann(at(1, 0, 1))]
        heat = flow.add_scalar("heat", diffusivity=0.02, bcs=bcs)
        flow.add_residual(-1e-9 * heat.unknowns[0] * flow.tests[0][1] * flow.dx)
        flow.add_stress(0.01 * flow.gradient(flow.unknowns[0]), 0.01)
        return flow

    assert_same_steady_state(heated)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_cells_with_an_aspect_ratio_of_a_thousand(cell):
    mesh = dmesh.create_unit_square(COMM, 12, 16, dmesh.CellType[cell])
    mesh.geometry.x[:, 1] = np.expm1(9.2 * mesh.geometry.x[:, 1]) / np.expm1(9.2)
    bcs = [
        hho.Dirichlet(at(0, 0), lambda x: (np.tanh(30 * x[1]), 0)),
        hho.Dirichlet(at(1, 0), 0),
        hho.Slip(at(1, 1)),
        hho.Neumann(at(0, 1)),
    ]
    assert_same_steady_state(lambda **o: hho.NavierStokes(mesh, 2, 1.0, bcs=bcs, **o), most=30)


@several
def test_a_large_coarse_level_is_iterated_on(monkeypatch):
    monkeypatch.setitem(coarse_solver.LARGEST_FACTORISED, 2, 0)
    assert_same_steady_state(lambda **o: cavity(box("triangle", 8), **o))
    flow = cavity(box("triangle", 8), solver="iterative")
    flow.solve_steady()
    assert in_use(flow).facets.coarse_solver.sparse.iterations > 0


@pytest.mark.two_ranks
def test_factorisations_leave_no_objects_of_petsc_behind(monkeypatch):
    """On several ranks PETSc keeps what Python has dropped, and the matrix of each would add up."""
    flow = cavity(box("triangle", 4), solver="iterative")
    flow.solve_steady()
    transposed, witnesses = block_rows.BlockRows.transposed, []

    def with_witness(blocks, values):
        scratch, witness = PETSc.Vec().createMPI(4, comm=flow._comm), Witness()
        scratch.setAttr("witness", witness)
        witnesses.append(weakref.ref(witness))
        return transposed(blocks, values)

    class Witness: ...

    monkeypatch.setattr(block_rows.BlockRows, "transposed", with_witness)
    flow.nu.value *= 2
    flow.solve_steady()
    assert witnesses and not any(witness() for witness in witnesses)


def test_iterations_do_not_grow_with_the_mesh():
    def per_solve(n):
        options = {"solver": "iterative", "petsc_options": {"ksp_rtol": 1e-4}}
        report = cavity(box("quadrilateral", n), nu=1.0, **options).solve_steady()
        return report.linear_iterations / report.linear_solves

    assert per_solve(32) < 1.5 * per_solve(8)


@pytest.mark.one_rank
def test_a_cycle_does_not_overcorrect_the_pressure_on_long_cells():
    mesh = box("quadrilateral", (64, 16), distortion=0)
    flow = cavity(mesh, nu=10.0, solver="iterative")
    flow.solve_steady()
    solver = in_use(flow).facets
    residual, correction, change = (solver._right_side.duplicate() for _ in range(3))
    residual.array[:] = np.random.default_rng(0).standard_normal(residual.size)
    solver.project(residual.array)
    for _ in range(10):
        residual.normalize()
        solver.ksp.pc.apply(residual, correction)
        solver._multiply(correction, change)
        residual.axpy(-1, change)
    assert residual.norm() < 0.22  # the Galerkin matrix alone gives 0.30


@several
def test_the_coarse_pressure_is_stiffened_by_a_laplacian():
    flow = cavity(box("triangle", 5), solver="iterative")
    flow.solve_steady()
    matrix = in_use(flow).facets._coarse.matrix

    def dense():
        own = matrix.convert("dense", PETSc.Mat()).getDenseArray()
        return np.vstack(COMM.allgather(own.copy()))

    before = dense()
    checkerboard.stiffen_checkerboards(matrix, np.array([True, True, False]))
    u = before[::3, ::3]
    skew = abs(u - u.T).sum(axis=1) / 2 / abs(u.diagonal())
    weights = sum(
        abs(before[2::3, c::3] * before[c::3, 2::3] / before.diagonal()[c::3, None]) for c in (0, 1)
    )
    weights *= (1.5 / (1 + 9 * skew**2) * np.sign(before.diagonal()[2::3]))[:, None]
    weights = (weights + weights.T) / 2
    before[2::3, 2::3] += np.diag(weights.sum(axis=1)) - weights
    assert abs(weights).max() > 0.01
    assert_close(dense(), before, atol=1e-13)


@pytest.mark.parametrize(
    ("scheme", "dt", "options"),
    [
        pytest.param("hll", 0.02, {}, marks=several),
        ("hll", 2e-4, {}),
        ("hll", 0.05, {"ts_type": "dirk"}),
        ("hdiv-upwind", 0.02, {}),
    ],
)
def test_runs_in_time_agree_and_start_cheaply(scheme, dt, options):
    flows = []
    for solver in SOLVERS:
        flow = hho.NavierStokes(
            box("triangle", 6),
            2,
            1e-3,
            scheme,
            periodic(0, 1),
            solver=solver,
            petsc_options=options,
        )
        flow.set_state(layers)
        at_start = flow._solver.jacobian.linear.iterations
        list(flow.march(dt, 5 * dt))
        assert at_start <= 2 * (flow._solver.jacobian.linear.iterations - at_start)
        flows.append(flow)
    assert_close(*(sample(flow)[:, :2] for flow in flows), atol=1e-8)


@pytest.mark.one_rank
def test_the_kernels_against_dense_algebra():
    """In a single cell, ILU(0) drops nothing."""
    flow = manufactured(
        dmesh.create_unit_square(COMM, 1, 1, dmesh.CellType.quadrilateral), 2, "hll"
    )
    system, parts = flow._system, (flow._options, flow._budget)
    system.move_to(0.0)
    x = np.random.default_rng(0).random(system.dofmap.num_owned)
    direct = DirectSolver(system, *parts)
    rough = krylov.IterativeSolver(system, *parts, is_sturdy=False)
    for solver in (direct, rough):
        solver.factorise(x, 0 * x, 2.0)
    matrix = direct.matrix.convert("dense").getDenseArray()
    rough = rough.facets
    matrix = rough.row_scales[:, None] * matrix * rough._column_scales
    given, found = rough._solution, rough._right_side
    given.setRandom()
    rough.matrix.multiply(given, found)
    assert_close(found.array, matrix @ given.array, atol=1e-4)
    rough._smoother.apply(given, found)
    raised = rough._smoother.diagonal_shift * matrix.diagonal()
    stiffened = lu_factor(matrix + np.diag(raised))
    assert_close(found.array, lu_solve(stiffened, given.array), atol=1e-2)


@several
def test_petsc_shows_the_cycle_and_a_level_can_be_changed(capfd):
    options = {"ksp_view": None, "mg_levels_pc_type": "asm", "mg_coarse_pc_type": "svd"}
    options |= {"mg_levels_ksp_type": "gmres", "mg_levels_ksp_max_it": 2}
    flow, usual = (
        cavity(box("triangle", 4), solver="iterative", petsc_options=o) for o in (options, {})
    )
    for each in (flow, usual):
        each.solve_steady()
    assert_close(sample(flow), sample(usual), atol=1e-9)
    shown = COMM.bcast(capfd.readouterr().out)
    assert all(f"type: {kind}" in shown for kind in ("fgmres", "mg", "asm", "svd"))


STALLING = {"ksp_max_it": 1, "ksp_rtol": 1e-12}


@several
def test_a_stall_is_an_error_that_changes_nothing():
    hopeless = STALLING | {"ksp_rtol": 1e-30}  # on so few cells the sturdy solver is exact
    flow = cavity(box("triangle", 4), solver="iterative", petsc_options=hopeless)
    for run in (flow.solve_steady, lambda: list(flow.march(0.1, 0.1))):
        with pytest.raises(hho.ConvergenceError, match=r"DIVERGED_ITS.*solver='direct'"):
            run()
        assert not sample(flow).any() and flow.time.value == 0


@several
def test_auto_takes_iterations_where_memory_is_short_and_falls_back_if_it_can(capfd, monkeypatch):
    mesh = box("hexahedron", 5, distortion=0)
    tight, roomy = (manufactured(mesh, 1, "hll", memory_limit=gib) for gib in (0.03, 1))
    assert tight.solve_steady().linear_iterations > 0 == roomy.solve_steady().linear_iterations

    monkeypatch.setitem(hho.solvers.choice._LARGEST_DIRECT, 2, 0)
    flow = cavity(box("triangle", 13), 1, petsc_options=STALLING, verbose=True)
    assert "solver is iterative" in COMM.bcast(capfd.readouterr().out)
    flow.solve_steady()
    assert isinstance(in_use(flow), DirectSolver)
    expected = cavity(flow.mesh, 1, solver="direct")
    expected.solve_steady()
    assert_close(sample(flow), sample(expected), atol=1e-9)


def test_single_precision_gives_way_to_double(monkeypatch):
    scale = block_matrix.BlockMatrix.scale
    overflows = lambda self, *sides: scale(self, *sides) and self.blocks.itemsize == 8  # noqa: E731
    monkeypatch.setattr(block_matrix.BlockMatrix, "scale", overflows)
    assert_same_steady_state(lambda **o: cavity(box("triangle", 4), **o))


@several
@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        ({"solver": "amg"}, ValueError, "'auto', 'direct', 'iterative'"),
        ({"solver": "iterative", "memory_limit": 1e-4}, MemoryError, r"needs about [\d.]+ GiB"),
        (
            {"solver": "iterative", "petsc_options": {"mg_levels_pc_type": "ilo"}},
            ValueError,
            "ilo",
        ),
    ],
)
def test_unfit_requests(options, kind, message):
    with pytest.raises(kind, match=message):
        cavity(box("triangle", 8), **options).solve_steady()


@pytest.mark.one_rank
def test_a_problem_beyond_32_bit_indices_is_refused():
    mesh = dmesh.create_unit_cube(COMM, 14, 14, 14, dmesh.CellType.hexahedron)
    with pytest.raises(MemoryError, match="32-bit"):
        hho.NavierStokes(mesh, 8, 1, bcs=[hho.Slip(everywhere)], solver="direct", memory_limit=1e6)


@several
def test_sizes():
    assert cavity(box("quadrilateral", 3), 2).sizes == (9, 24, 24 * 9)


def test_a_dropped_flow_frees_its_matrices():
    flow = cavity(box("triangle", 2), solver="iterative")
    flow.solve_steady()
    matrix = weakref.ref(in_use(flow).facets.matrix)
    gc.disable()
    try:
        del flow
        assert matrix() is None
    finally:
        gc.enable()


@on_first_rank
def write_pipe(path):
    with session(path, 3, {"Mesh.MeshSizeMax": 3, "Mesh.ElementOrder": 2}) as model:
        model.occ.addCylinder(0, 0, 0, 16, 0, 0, 4)
        model.occ.synchronize()


def artery(folder, level, solver, **options):
    """A pipe of curved tetrahedra, in millimetres."""
    write_pipe(folder / "pipe.msh")
    mesh = hho.read_mesh(folder / "pipe.msh")
    wall = hho.Dirichlet(lambda x: np.hypot(x[1], x[2]) > 3.99, 0)
    bcs = [hho.FlowRate(*at(0, 0), lambda t: 1e3 * (1 + t)), hho.Pressure(*at(0, 16), level), wall]
    return hho.NavierStokes(mesh, 1, 3.3, bcs=bcs, solver=solver, verbose=False, **options)


def test_a_high_pressure_at_the_outlet_costs_no_iterations(folder):
    low, high = (artery(folder, level, "iterative").solve_steady() for level in (0, 1e8))
    assert high.linear_iterations < 1.3 * low.linear_iterations


@several
def test_a_flow_on_unstructured_cells_starts_from_rest(folder):
    flows = [artery(folder, 0, solver, wave_speed=10) for solver in SOLVERS]
    for flow in flows:
        list(flow.march(0.01, 0.01))
    rough, exact = (flow.kinetic_energy() for flow in flows)
    assert rough == pytest.approx(exact, rel=1e-8)


@several
def test_iterations_find_the_pressure_of_a_start_on_tetrahedra():
    mesh = box("tetrahedron", 3)
    x = ufl.SpatialCoordinate(mesh)
    bcs = [hho.Dirichlet(everywhere, lambda x, t: (np.exp(t) + x[1], 0, 0))]
    flow = hho.NavierStokes(mesh, 1, 0.01, bcs=bcs, solver="iterative")
    flow.set_state(lambda x: (1 + x[1], 0, 0))
    assert norm(flow, flow.velocity - ufl.as_vector([1 + x[1], 0, 0])) < 1e-7
    assert norm(flow, flow.pressure - (0.5 - x[0])) < 1e-6


@pytest.mark.one_rank
def test_an_unresolved_vortex_gets_a_larger_wave_speed_whatever_the_solver():
    def wave_speeds(solver):
        flow = taylor_green(4, 3, verbose=False, solver=solver, petsc_options={"snes_rtol": 1e-5})
        flow.set_state(vortices)
        return [float(flow.wave_speed.value) for _ in flow.march(0.2, 6)]

    rough, exact = map(wave_speeds, ("iterative", "auto"))
    assert rough == pytest.approx(exact, rel=1e-4) and max(rough) >= 2 * rough[0]


@pytest.mark.one_rank
def test_a_start_that_diverges_is_not_blamed_on_the_iterative_solver():
    def started(**options):
        mesh = dmesh.create_unit_square(COMM, 16, 16)
        x = mesh.geometry.x[:, :2]
        x += 0.3 * (x * (1 - x)).prod(axis=1, keepdims=True) * np.exp(x)
        inlet = hho.Dirichlet(
            at(0, 0), lambda x, t: (np.sin(np.pi * x[1]) * (2 + np.sin(6 * t)), 0)
        )
        outlets = [
            hho.Windkessel(side, 1, capacitance=0.1, distal_resistance=2)
            for side in at(0, 1) + at(1, 0, 1)
        ]
        flow = hho.NavierStokes(mesh, 3, 0.01, bcs=[inlet, *outlets], verbose=False, **options)
        list(flow.march(0.01, 0.01))
        return flow

    rough = started(solver="iterative")
    exact = started(solver="direct")
    assert rough.kinetic_energy() == pytest.approx(exact.kinetic_energy(), rel=1e-7)


def quadratic_error(mesh):
    flow, u, _ = quadratic_flow(mesh, solver="iterative")
    return norm(flow, flow.velocity - u)


@pytest.mark.one_rank
@pytest.mark.parametrize(("n", "thickness"), [(4, 0.1), (3, 0.03)])
def test_rough_solves_on_flat_tetrahedra_do_not_pass_for_a_diverging_newton(n, thickness, capfd):
    mesh = box("tetrahedron", n)
    mesh.geometry.x[:, 2] *= thickness
    assert quadratic_error(mesh) < 1e-10
    assert "diverges" not in capfd.readouterr().out


def test_the_smoother_is_made_stable_on_slivers():
    points = np.random.default_rng(0).uniform(0, 1, (150, 3))
    assert quadratic_error(scrambled("tetrahedron", points, Delaunay(points).simplices)) < 1e-10


@pytest.mark.one_rank
def test_a_smoother_that_amplifies_slightly_is_mended_too(monkeypatch):
    """A ball of tetrahedra, a few of which are slivers."""

    def cycles(seed):
        shell = np.random.default_rng(seed).normal(size=(40, 3))
        core = 0.33 * (np.indices((3, 3, 3)).reshape(3, -1).T - 1.0)
        core += np.random.default_rng(seed).uniform(-0.08, 0.08, core.shape)
        points = np.vstack([shell / np.linalg.norm(shell, axis=1)[:, None], core])
        mesh = scrambled("tetrahedron", points, Delaunay(points).simplices)
        flow, u, _ = quadratic_flow(mesh, solver="iterative")
        assert norm(flow, flow.velocity - u) < 1e-10
        return in_use(flow).iterations

    mended = sum(map(cycles, range(5)))
    monkeypatch.setattr(smoother.Smoother, "_gain", lambda _: 0.0)
    assert mended < 0.75 * sum(map(cycles, range(5)))


@several
def test_a_rank_may_own_facets_but_no_vertices():
    for cell, n in [("triangle", 1), ("triangle", 2), ("triangle", 3), ("quadrilateral", 2)]:
        bcs = [*periodic(0), hho.Dirichlet(at(1, 0), 0), hho.Dirichlet(at(1, 1), (1, 0))]
        flow = hho.NavierStokes(box(cell, n), 2, 1, bcs=bcs, solver="iterative", verbose=False)
        flow.solve_steady()
        assert_close(flow.probe([(0.3, 0.4)])[0], [(0.4, 0)], atol=1e-9)
