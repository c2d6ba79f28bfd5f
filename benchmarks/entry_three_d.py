"""hho-dolfinx in the races of three_d.py. It runs on release 80d639f too."""

from time import perf_counter

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import CellType, create_box

import hho_dolfinx as hho
from common import at
from entry import serve, table_rows


def taylor_green(
    method: str, tolerance: float, n: int, degree: int, is_graded: bool
) -> tuple[float, float]:
    """Re = 400 up to t = 10. The error is the largest of the enstrophy, over its peak."""
    mesh = create_box(MPI.COMM_WORLD, [(0, 0, 0), (np.pi,) * 3], (n, n, n), CellType.hexahedron)
    if is_graded:  # slightly, and so that no two cells are alike
        x = mesh.geometry.x
        x += [0.010, 0.013, 0.017] * x * (np.pi - x)
    start, options = perf_counter(), {"snes_rtol": tolerance} if tolerance else {}
    settings: dict = {"petsc_options": options}
    if method == "bdf3":
        settings = {"petsc_options": options | {"ts_bdf_order": 3}, "wave_speed": 0.15}
    walls = [hho.Slip(lambda x: x[0] > -1)]
    flow = hho.NavierStokes(mesh, degree, 1 / 400, bcs=walls, verbose=False, **settings)
    times = flow.march(0.1, 10, explicit=True) if method == "explicit" else flow.march(0.05, 10)
    sin, cos = np.sin, np.cos
    flow.set_state(
        lambda x: (sin(x[0]) * cos(x[1]) * cos(x[2]), -cos(x[0]) * sin(x[1]) * cos(x[2]), 0)
    )
    found = {round(t, 6): flow.enstrophy() / np.pi**3 for t in times}
    exact = {float(row["t"]): float(row["enstrophy"]) for row in table_rows("taylor_green_re400")}
    error = max(abs(found[t] - exact[t]) for t in found.keys() & exact.keys())
    return perf_counter() - start, error / max(exact.values())


def cavity(tolerance: float, n: int, degree: int) -> tuple[float, float]:
    """Half the cube at Re = 1000. The error is the largest of the velocity on two centre lines."""
    mesh = create_box(MPI.COMM_WORLD, [(0, 0, 0), (1, 1, 0.5)], (n, n, n // 2), CellType.hexahedron)
    mesh.geometry.x[:] -= 0.8 * np.sin(2 * np.pi * mesh.geometry.x) / (2 * np.pi)
    start, walls = perf_counter(), at(0, 0, 1) + at(1, 0) + at(2, 0)
    bcs = [hho.Dirichlet(at(1, 1), (1, 0, 0)), hho.Dirichlet(walls, 0), hho.Slip(at(2, 0.5))]
    options = {"snes_rtol": tolerance} if tolerance else {}
    flow = hho.NavierStokes(mesh, degree, 1e-3, bcs=bcs, petsc_options=options, verbose=False)
    flow.solve_steady()
    seconds, errors = perf_counter() - start, []
    for row in table_rows("cavity_3d_re1000"):
        axis, point = "uv".index(row["component"]), [0.5] * 3
        point[1 - axis] = float(row["coordinate"])
        if 0 < point[1 - axis] < 1:
            errors.append(abs(flow.probe([point])[0][0, axis] - float(row["value"])))
    return seconds, max(errors)


if __name__ == "__main__":
    serve(taylor_green=taylor_green, cavity=cavity)
