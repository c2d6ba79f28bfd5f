"""Awkward meshes, exact solutions and a way to start other processes."""

import os
import signal
import subprocess
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import graph
from dolfinx import mesh as dmesh
from ufl import cos, div, exp, grad, sin

import hho_dolfinx as hho
from common import at, norm
from record import launcher

COMM = MPI.COMM_WORLD
ROOT = Path(__file__).parents[2]
DATA = ROOT / "tests/data"
TEST_FOLDERS = [ROOT / "tests", *ROOT.glob("tests/*/")]
FLAT, SOLID = ["triangle", "quadrilateral"], ["tetrahedron", "hexahedron"]


def assert_close(found, expected, atol):
    """NumPy's own test adds a relative tolerance of 1e-7, and takes NaN for equal to NaN."""
    np.testing.assert_allclose(found, expected, atol=atol, rtol=0, equal_nan=False)


def everywhere(x):
    return np.full(x.shape[1], True)


def scrambled(cell, x, cells, seed=0, comm=COMM, ghost_mode=dmesh.GhostMode.none):
    """A mesh with its nodes and cells in random order, and each cell turned or mirrored."""
    rng, dim = np.random.default_rng(seed), x.shape[1]
    if cells.shape[1] == dim + 1:
        cells = rng.permuted(cells, axis=1)
    else:
        bits = (np.arange(2**dim)[:, None] >> np.arange(dim)) & 1
        turns = [bits @ 2 ** rng.permutation(dim) ^ rng.integers(2**dim) for _ in cells]
        cells = np.take_along_axis(cells, np.array(turns), axis=1)
    order = rng.permutation(len(x))
    x, cells = x[order], rng.permutation(np.argsort(order)[cells])
    if comm.rank:
        x, cells = x[:0], cells[:0]
    element = basix.ufl.element("P", cell, 1, shape=(dim,))
    partitioner = None
    if comm.size > 1:  # ParMETIS, the default of some builds, fails on a single cell
        partitioner = dmesh.create_cell_partitioner(graph.partitioner_scotch(), ghost_mode, 2)
    return dmesh.create_mesh(comm, cells.astype(np.int64), ufl.Mesh(element), x, partitioner)


def box(cell, n, distortion=0.15, size=1.0, **options):
    """The unit square or cube, scrambled, with its inner vertices moved at random."""
    dim = 2 if cell in FLAT else 3
    create = dmesh.create_unit_square if dim == 2 else dmesh.create_unit_cube
    plain = create(MPI.COMM_SELF, *np.broadcast_to(n, dim).tolist(), dmesh.CellType[cell])
    x = plain.geometry.x[:, :dim].copy()
    inner = (abs(x - 0.5) < 0.499).all(axis=1)
    x[inner] += np.random.default_rng(1).uniform(-1, 1, x[inner].shape) * distortion / np.array(n)
    return scrambled(cell, size * x, plain.geometry.dofmaps[0], **options)


def smooth_flow(mesh):
    """A divergence-free velocity with no symmetry, and a pressure."""
    x = ufl.SpatialCoordinate(mesh)
    if len(x) == 2:
        stream = sin(2 * x[0] + 1) * cos(3 * x[1]) / 3 + x[1]
        return ufl.as_vector([stream.dx(1), -stream.dx(0)]), cos(2 * x[0] + x[1])
    a, d = np.pi / 4, np.pi / 2  # Ethier and Steinman's field
    u = [
        -a * (exp(a * x[i]) * sin(a * x[j] + d * x[k]) + exp(a * x[k]) * cos(a * x[i] + d * x[j]))
        for i, j, k in ((0, 1, 2), (1, 2, 0), (2, 0, 1))
    ]
    return ufl.as_vector(u), -(ufl.as_vector(u) ** 2) / 2


def force_for(u, p, nu):
    return grad(u) * u - nu * div(grad(u)) + grad(p)


def quadratic_flow(mesh, scheme="hll", **options):
    """A solved flow that degree 2 meets exactly, with its true velocity and pressure."""
    x = ufl.SpatialCoordinate(getattr(mesh, "mesh", mesh))
    u = ufl.as_vector([x[1] ** 2 + x[0], x[0] ** 2 - x[1], x[0] * x[1]][: len(x)])
    p, bcs = x[0] - 2 * x[1], [hho.Dirichlet(everywhere, u)]
    flow = hho.NavierStokes(mesh, 2, 1.0, scheme, bcs, body_force=force_for(u, p, 1.0), **options)
    flow.solve_steady()
    return flow, u, p


def but_the_right_side(mesh):
    return at(0, 0) + [side for axis in range(1, mesh.topology.dim) for side in at(axis, 0, 1)]


def manufactured(mesh, degree, scheme, nu=0.5, closed=False, extra_force=None, **options):
    """The flow whose solution is ``smooth_flow``, open at x = 1 unless closed."""
    u, p = smooth_flow(mesh)
    n = ufl.FacetNormal(mesh)
    bcs = [hho.Dirichlet(everywhere if closed else but_the_right_side(mesh), u)]
    bcs += [] if closed else [hho.Neumann(at(0, 1), nu * grad(u) * n - p * n)]
    force = force_for(u, p, nu) if extra_force is None else force_for(u, p, nu) + extra_force
    return hho.NavierStokes(
        mesh, degree, nu, scheme, bcs, body_force=force, verbose=False, **options
    )


def cavity(mesh, degree=2, nu=0.05, scheme="hll", **options):
    bcs = [hho.Dirichlet(at(1, 1), (1, 0)), hho.Dirichlet(at(0, 0, 1) + at(1, 0), (0, 0))]
    return hho.NavierStokes(mesh, degree, nu, scheme, bcs, **{"verbose": False, **options})


def periodic(*axes):
    return [hho.Periodic(*at(axis, 0, 1)) for axis in axes]


def mean(flow, expression):
    return flow.integrate(expression * flow.dx) / flow.integrate(1.0 * flow.dx)


def flow_errors(flow, u, p, closed=False):
    """The errors of Pu, its gradient and the pressure."""
    gap = flow.reconstructed_velocity - u
    level = mean(flow, p) if closed else 0
    return np.array([norm(flow, e) for e in (gap, grad(gap), flow.pressure - p + level)])


def orders(error, coarse, fine):
    return np.log(error(coarse) / error(fine)) / np.log(fine / coarse)


def sample(flow):
    """Velocity and pressure at some fixed points of the unit square or cube."""
    points = np.random.default_rng(2).random((12, flow.mesh.topology.dim))
    return np.column_stack(flow.probe(points))


def python(*arguments, ranks=1, cwd=ROOT, limit=500, check=True, **environment):
    """Run Python and return its output. On a deadlock, kill all ranks and fail."""
    paths = os.pathsep.join(map(str, [ROOT, ROOT / "benchmarks", ROOT / "demos", *TEST_FOLDERS]))
    # Ranks that wait must yield, for there may be more of them than cores.
    defaults = {"PYTHONPATH": paths, "OMP_NUM_THREADS": "1", "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1"}
    with subprocess.Popen(
        [*launcher(ranks), *map(str, arguments)],
        cwd=cwd,
        env={**os.environ, **defaults, **environment},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            output = process.communicate(timeout=limit)[0]
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGTERM)
            raise AssertionError(f"No end in {limit} s:\n{process.communicate()[0]}") from None
    assert process.returncode == 0 or not check, output
    return output
