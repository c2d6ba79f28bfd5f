"""Steady flow past a sphere at Re = 100, in axisymmetric form.

The sphere has unit diameter, and lies in a stream of unit speed that reaches 40 diameters out.
Its drag and the length of its wake are compared with those of Johnson and Patel (1999).
Schemes without upwinding need small cells everywhere, so their stream reaches only 8 diameters.
"""

from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

import hho_dolfinx as hho
from hho_dolfinx.scripting import figure, flags, meshed, name_boundary, say

CELL_REYNOLDS = 15
"""The most that ``hdiv`` and ``divfree`` are given."""


def write_mesh(path: Path, around: int, far: float, largest: float) -> None:
    def size(_dim: int, _tag: int, x: float, y: float, *_: float) -> float:
        distance = np.hypot(x, y) - 0.5
        from_wake = np.hypot(x - np.clip(x, 0, 3), max(y - 0.6, 0))
        return min(np.pi / around * (0.5 + min(2 * distance, 1 + 2 * from_wake)), largest)

    def name_of(centre: np.ndarray) -> str:
        x, y, _ = centre
        return "axis" if y == 0 else "sphere" if y < 1 else "outlet" if x == far else "stream"

    with meshed(path, 2, order=3) as model:
        occ = model.occ
        occ.cut(
            [(2, occ.addRectangle(-far, 0, 0, 2 * far, far))], [(2, occ.addDisk(0, 0, 0, 0.5, 0.5))]
        )
        name_boundary(model, name_of)
        model.mesh.setSizeCallback(size)


def sphere(
    folder: Path, around: int, degree: int, scheme: str, nu: float, **options: Any
) -> hho.NavierStokes:
    path = folder / "sphere.msh"
    far, largest = (8, CELL_REYNOLDS * nu) if scheme in ("hdiv", "divfree") else (40, np.inf)
    if MPI.COMM_WORLD.rank == 0:
        write_mesh(path, around, far, largest)
    bcs = [
        hho.Dirichlet("stream", (1, 0)),
        hho.Dirichlet("sphere", 0),
        hho.Neumann("outlet"),
        hho.Axis("axis"),
    ]
    mesh = hho.read_mesh(path)
    return hho.NavierStokes(mesh, degree, nu, scheme, bcs, axisymmetric=True, **options)


def roots(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Where a sampled function changes its sign."""
    x, y = x[order := np.argsort(x)], y[order]
    i = np.flatnonzero(y[:-1] * y[1:] < 0)
    return x[i] - y[i] * (x[i + 1] - x[i]) / (y[i + 1] - y[i])


def drag_and_wake(flow: hho.NavierStokes) -> tuple[float, float]:
    x = np.linspace(0.55, 3, 1000)
    wake = roots(x, flow.probe(np.column_stack([x, 0 * x]))[0][:, 0]).max(initial=0.5) - 0.5
    return 8 / np.pi * flow.force_on("sphere")[0], wake


def draw(flow: hho.NavierStokes, path: Path) -> None:
    wall = flow.surface("sphere")
    angles = np.degrees(np.arctan2(wall.points[:, 1], -wall.points[:, 0]))
    friction = (wall.shear * wall.points[:, ::-1] * [2, -2]).sum(axis=1)
    with figure(path, columns=2, size=(5.2, 2.8)) as (field, curves):
        levels = -0.003, -0.002, -0.001, -0.0002, 0.001, 0.01, 0.04, 0.1, 0.2, 0.35, 0.55
        window = (-1, 2), (0, 1.3)
        flow.plot(flow.velocity, field, "speed and streamlines", window=window, streamlines=levels)
        order = np.argsort(angles)
        curves.plot(angles[order], 2 * wall.pressure[order], label="pressure")
        curves.plot(angles[order], 2 * friction[order], label="shear")
        curves.set(xlabel="degrees from the front", title="on the wall, over ½U²")
        curves.legend()


if __name__ == "__main__":
    options = flags(__doc__, scheme="hll", degree=4, cells=16, nu=0.01)
    flow = sphere(options.output, options.cells, options.degree, options.scheme, options.nu)
    flow.solve_steady()
    drag, wake = drag_and_wake(flow)
    say(f"c_D {drag:.4f}, published for Re = 100: 1.087")
    say(f"wake length {wake:.4f}, published for Re = 100: 0.88")
    draw(flow, options.output / "sphere.png")
