"""Driver and Seegmiller's backward-facing step at Re = 36,000, with Spalart and Allmaras's model.

The step has unit height, in a channel that widens from 8 to 9. Its walls start 110 heights
upstream, so that their layers are as thick as in the experiment. The reference speed is that in the
middle of the channel at x = −4. The measurements, and the values of the code CFL3D with the same
model, are from NASA's Turbulence Modeling Resource.
"""

from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx.mesh import Mesh, create_mesh
from scipy.optimize import brentq

import hho_dolfinx as hho
from hho_dolfinx.scripting import figure, flags, say

NU = 1 / 36_000
INFLOW = 0.945
"""The walls' layers speed this stream up to 1 at the step."""

FRICTION = {  # x, and 1000 c_f
    "CFL3D": [
        (-3.908, -1.013, 0.5, 1.5, 2, 3, 4, 5, 6, 7, 7.979, 10.03, 12.03, 15.05, 21.84, 29.41),
        (2.98, 3.18, 0.14, -0.94, -1.4, -1.67, -1.24, -0.58, -0.03, 0.34, 0.56, 0.92, 1.16, 1.39,
         1.67, 1.83),
    ],
    "measured": [
        (-3.956, -0.804, 0.484, 1.804, 2.804, 3.804, 4.804, 5.882, 7.09, 7.978, 9.196, 11.2, 13.2,
         16.2, 20.2, 24.14, 28.13),
        (2.88, 3.11, 0.09, -0.11, -0.52, -1.02, -0.82, -0.22, 0.45, 1.02, 1.18, 1.54, 1.73,
         1.91, 2.02, 2.04, 2.05),
    ],
}  # fmt: skip


def graded(first: float, length: float, cells: int) -> np.ndarray:
    """Lines from 0 to ``length``, whose spacing starts at ``first`` and grows by one ratio."""
    powers = np.arange(max(cells, 2))
    ratio = brentq(lambda ratio: first * (ratio**powers).sum() - length, 1e-3, 1e3)
    return np.r_[0, first * np.cumsum(ratio**powers)[:-1], length]


def joined(*parts: np.ndarray) -> np.ndarray:
    """The lines of several stretches, in order and each once."""
    return np.unique(np.concatenate(parts))


def step_mesh(cells: int) -> Mesh:
    """A grid that is graded towards the walls and the edge, without the cells in the step."""
    first, corner, half = 0.06 / cells, 0.3 / cells, cells // 2

    def across(at_edge: float) -> np.ndarray:
        below = joined(graded(first, 0.5, half), 1 - graded(at_edge, 0.5, half - 1))
        return joined(below, 1 + graded(at_edge, 4, cells - 2), 9 - graded(first, 4, half + 2))

    leading = joined(-110 - graded(2, 20, 2), graded(2, 55, cells // 4) - 110)
    bubble = joined(graded(corner, 1, half), 1 + graded(4 / cells, 7, half + 2))
    x = joined(
        leading, -graded(corner, 55, half + 2), bubble, 8 + graded(24 / cells, 42, cells // 3)
    )
    # The thin cells of the upstream wall fan out with the shear layer.
    y = np.array([across(first + np.clip(each, 0, 3) * 0.3 / cells) for each in x])
    points = np.column_stack([np.repeat(x, y.shape[1]), y.ravel()])

    at = np.arange(len(points)).reshape(y.shape)
    corners = np.stack([at[:-1, :-1], at[1:, :-1], at[:-1, 1:], at[1:, 1:]], axis=-1).reshape(-1, 4)
    in_fluid = (points[corners].mean(axis=1) > (0, 1)).any(axis=1)
    used, corners = np.unique(corners[in_fluid], return_inverse=True)
    element = basix.ufl.element("Lagrange", "quadrilateral", 1, shape=(2,))
    own = slice(None if MPI.COMM_WORLD.rank == 0 else 0)
    return create_mesh(MPI.COMM_WORLD, corners[own], ufl.Mesh(element), points[used][own])


def on_floor(x: np.ndarray) -> np.ndarray:
    """The lower wall, with the face of the step."""
    return (x[1] == 0) | ((x[0] >= -110) & (x[0] <= 0) & (x[1] <= 1))


def step(mesh: Mesh, degree: int) -> hho.NavierStokes:
    bcs = [
        hho.Dirichlet(lambda x: x[0] == -130, (INFLOW, 0)),
        hho.Slip([lambda x, y=y: (x[0] <= -110) & (x[1] == y) for y in (1, 9)]),
        hho.Wall([on_floor, lambda x: (x[0] >= -110) & (x[1] == 9)]),
        hho.Neumann(lambda x: x[0] == 50),
    ]
    return hho.NavierStokes(mesh, degree, NU, bcs=bcs, turbulence=hho.SpalartAllmaras())


def skin_friction(flow: hho.NavierStokes) -> tuple[np.ndarray, np.ndarray]:
    """The positions x and the values of c_f along the level parts of the floor."""
    floor, speed = flow.surface(on_floor), flow.probe([(-4, 5)])[0][0, 0]
    level = np.flatnonzero(floor.normals[:, 1] < -0.5)
    rows = level[np.argsort(floor.points[level, 0])]
    return floor.points[rows, 0], 2 * floor.shear[rows, 0] / speed**2


def reattachment(x: np.ndarray, friction: np.ndarray) -> float:
    """Where the flow along the floor turns forwards for good."""
    last = np.flatnonzero(friction < 0)[-1]
    return np.interp(0, friction[last : last + 2], x[last : last + 2])


def draw(path: Path, friction: tuple, window: np.ndarray, velocity: np.ndarray) -> None:
    with figure(path, rows=2, size=(9, 2.3)) as (field, curves):
        field.figure.colorbar(field.pcolormesh(*window, np.hypot(*velocity)), aspect=10)
        stream = np.nancumsum(velocity[0], axis=0) * (window[1, 1, 0] - window[1, 0, 0])
        levels = -0.05, -0.03, -0.01, 0.02, 0.1, 0.25, 0.5, 0.8
        field.contour(*window, stream, levels, colors="w", linewidths=0.5, linestyles="solid")
        field.set(aspect="equal", title="speed and streamlines")
        curves.plot(friction[0], 1000 * friction[1], label="hho-dolfinx")
        for (source, values), marker in zip(FRICTION.items(), ("ko", "rx"), strict=True):
            curves.plot(*values, marker, markersize=4, fillstyle="none", label=source)
        curves.axhline(0, color="k", linewidth=0.5)
        curves.set(xlim=(-5, 30), ylim=(-2, 4), xlabel="x", title="skin friction, 1000 c_f")
        curves.legend(ncols=3)


if __name__ == "__main__":
    options = flags(__doc__, degree=3, cells=8)
    flow = step(step_mesh(options.cells), options.degree)
    report = flow.solve_steady()

    friction = skin_friction(flow)
    window = np.array(np.meshgrid(np.linspace(-2, 12, 700), np.arange(0.005, 2.5, 0.01)))
    velocity, _ = flow.probe(window.reshape(2, -1).T, outside="nan")
    say(f"{flow.sizes.cells} cells, {report.iterations} Newton iterations")
    say(f"reattachment at {reattachment(*friction):.3f}")
    say("CFL3D has 6.07, and the experiment 6.26 ± 0.10.")
    velocity = velocity.T.reshape(window.shape)
    draw(options.output / "turbulent_step.png", friction, window, velocity)
