"""hho-dolfinx in the races. The clock starts once there is a mesh."""

import tempfile
from pathlib import Path
from time import perf_counter

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx.mesh import CellType, create_rectangle, create_unit_square
from ufl import cos, exp, pi, sin

import demo_cylinder
import demo_kovasznay
import hho_dolfinx as hho
from common import at, norm
from entry import C_D, C_D_3D, DRIFT, VORTEX_END, VORTEX_NU, serve, shedding_error


def solver(tolerance: float, **options: object) -> dict:
    """A tolerance of zero leaves the default."""
    return {"petsc_options": options | ({"snes_rtol": tolerance} if tolerance else {})}


def kovasznay(
    tolerance: float, scheme: str, cell: str, nx: int, ny: int, degree: int
) -> tuple[float, float]:
    mesh = create_rectangle(MPI.COMM_WORLD, [(-0.5, 0.0), (1.5, 2.0)], (nx, ny), CellType[cell])
    start = perf_counter()
    flow = demo_kovasznay.kovasznay(mesh, degree, scheme, **solver(tolerance))
    flow.solve_steady()
    velocity = flow.reconstructed_velocity if scheme == "hll" else flow.velocity
    return perf_counter() - start, norm(flow, velocity - demo_kovasznay.exact(mesh)[0])


def cylinder(
    tolerance: float, scheme: str, around: int, largest: float, growth: float, degree: int
) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        mesh = demo_cylinder.channel(Path(folder), 2, around, largest, 4, growth)
    start = perf_counter()
    flow = demo_cylinder.cylinder(
        mesh, "steady", degree, scheme, verbose=False, **solver(tolerance)
    )
    flow.solve_steady()
    drag = 500 * flow.force_on("cylinder")[0]
    return perf_counter() - start, abs(drag / C_D - 1)


def vortices(
    tolerance: float, method: str, scheme: str, n: int, degree: int, steps: int
) -> tuple[float, float]:
    mesh = create_unit_square(MPI.COMM_WORLD, n, n, CellType.quadrilateral)
    start = perf_counter()
    options = {"ts_type": "dirk", "ts_dirk_type": method} if method != "bdf" else {}
    bcs = [hho.Periodic(*at(axis, 0, 1)) for axis in (0, 1)]
    flow = hho.NavierStokes(
        mesh, degree, VORTEX_NU, scheme, bcs, verbose=False, **solver(tolerance, **options)
    )
    t, drift = flow.time, ufl.as_vector(DRIFT)
    x, y = 2 * pi * (ufl.SpatialCoordinate(mesh) - t * drift)
    exact = drift + exp(-8 * pi**2 * VORTEX_NU * t) * ufl.as_vector(
        [sin(x) * cos(y), -cos(x) * sin(y)]
    )
    flow.set_state(exact)
    for _ in flow.march(VORTEX_END / steps, VORTEX_END):
        pass
    velocity = flow.velocity
    return perf_counter() - start, norm(flow, velocity - exact)


def shedding(
    tolerance: float,
    time_order: int,
    degree: int,
    around: int,
    largest: float,
    growth: float,
    steps: int,
) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        mesh = demo_cylinder.channel(Path(folder), 2, around, largest, 4, growth)
    start, options = perf_counter(), solver(tolerance, ts_bdf_order=time_order)
    flow = demo_cylinder.cylinder(mesh, "shedding", degree, "hll", verbose=False, **options)
    peaks = 20 * np.max([flow.force_on("cylinder") for _ in flow.march(8 / steps, 8)], axis=0)
    return perf_counter() - start, shedding_error(*peaks)


def cylinder_3d(
    tolerance: float, degree: int, largest: float, growth: float, around: int
) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        mesh = demo_cylinder.channel(Path(folder), 3, around, largest, 3, growth)
    start = perf_counter()
    flow = demo_cylinder.cylinder(mesh, "3d", degree, "hll", verbose=False, **solver(tolerance))
    flow.solve_steady()
    drag = 4 * flow.force_on("cylinder")[0] / (0.2**2 * 0.1 * demo_cylinder.HEIGHT)
    return perf_counter() - start, abs(drag / C_D_3D - 1)


if __name__ == "__main__":
    serve(
        kovasznay=kovasznay,
        cylinder=cylinder,
        vortices=vortices,
        shedding=shedding,
        cylinder_3d=cylinder_3d,
    )
