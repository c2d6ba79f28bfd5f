"""NASA's turbulent flat plate, with Spalart and Allmaras's model: friction and the law of the wall.

A stream of unit speed meets a plate of length 2, and the Reynolds number of a unit length is 5e6.
The published values are those of the code CFL3D at Mach 0.2, from NASA's Turbulence Modeling
Resource. Without compressibility the friction is about 0.8% higher.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import CellType, Mesh, create_rectangle
from scipy.optimize import brentq

import hho_dolfinx as hho
from hho_dolfinx.scripting import figure, flags, say

NU, STATION = 2e-7, 0.970084
WALL_UNIT = NU / 0.038
"""ν/u_τ for the mean friction, which a correlation gives well enough to make a mesh."""

CFL3D_FRICTION = [
    (0.0204, 0.04947, 0.1006, 0.2, 0.3989, 0.5978, 0.7968, 0.9701, 1.205, 1.399, 1.603, 1.796),
    np.array([4626, 4188, 3792, 3418, 3080, 2901, 2783, 2706, 2624, 2570, 2523, 2485]) * 1e-6,
]
CFL3D_PROFILE = [
    (1.021, 3.131, 5.708, 9.984, 17.54, 31.47, 56.26, 100.5, 320.2, 989.9, 1767, 3154, 10050),
    (1.021, 3.126, 5.618, 8.943, 11.72, 13.51, 14.95, 16.36, 19.35, 22.97, 25.33, 27.04, 27.05),
]


def graded(first: float, length: float, cells: int) -> np.ndarray:
    """Lines from 0 to ``length``, whose spacing starts at ``first`` and grows by one ratio."""
    powers = np.arange(max(cells, 2))
    ratio = brentq(lambda ratio: first * (ratio**powers).sum() - length, 1e-3, 1e3)
    return np.r_[0, first * np.cumsum(ratio**powers)[:-1], length]


def lines(cells: int, y_plus: float, growth: float = 2.2) -> tuple[np.ndarray, np.ndarray]:
    """Graded towards the leading edge, and by about ``growth`` towards the plate."""
    edge, first = 0.024 / cells, y_plus * WALL_UNIT
    x = np.r_[-graded(edge, 1 / 3, cells // 3)[:0:-1], graded(edge, 2, cells)]
    layers = round(np.log(0.05 / first * (growth - 1) + 1) / np.log(growth))
    return x, np.r_[graded(first, 0.05, layers), 0.22, 1]


def rectangles(x: np.ndarray, y: np.ndarray) -> Mesh:
    """The cells between some lines."""
    counts = len(x) - 1, len(y) - 1
    mesh = create_rectangle(MPI.COMM_WORLD, [(0, 0), counts], counts, CellType.quadrilateral)
    i, j, _ = np.rint(mesh.geometry.x).astype(int).T
    mesh.geometry.x[:, :2] = np.column_stack([x[i], y[j]])
    return mesh


def on_plate(x: np.ndarray) -> np.ndarray:
    return (x[1] == 0) & (x[0] >= 0)


def plate(mesh: Mesh, degree: int, wall_function: bool = False) -> hho.NavierStokes:
    bcs = [
        hho.Dirichlet(lambda x: np.isclose(x[0], -1 / 3), (1, 0)),
        hho.Slip(lambda x: (x[1] == 0) & (x[0] <= 0)),
        hho.Wall(on_plate, wall_function=wall_function),
        hho.Neumann(lambda x: (x[0] == 2) | (x[1] == 1), backflow=True),
    ]
    return hho.NavierStokes(mesh, degree, NU, bcs=bcs, turbulence=hho.SpalartAllmaras())


def draw(path: Path, friction: tuple, profile: tuple) -> None:
    with figure(path, columns=2) as (along, across):
        curves = (along, friction, CFL3D_FRICTION), (across, profile, CFL3D_PROFILE)
        for axes, ours, theirs in curves:
            axes.plot(*ours, label="hho-dolfinx")
            axes.plot(*theirs, "ko", markersize=4, fillstyle="none", label="CFL3D")
        inner, outer = np.geomspace(0.4, 15), np.geomspace(5, 1e4)
        across.plot(inner, inner, "k:", outer, np.log(outer) / 0.41 + 5, "k:", linewidth=0.8)
        across.lines[-1].set_label("y⁺, and ln(y⁺)/0.41 + 5")
        along.set(xlabel="x", ylim=(0.002, 0.006), title="skin friction c_f")
        across.set(xlabel="y⁺", xscale="log", title="u⁺ at x = 0.97")
        along.legend()
        across.legend()


if __name__ == "__main__":
    presets = {"wall_function": {"y_plus": 100.0}}
    options = flags(__doc__, presets, degree=3, cells=12, wall_function=False, y_plus=4.0)
    x, y = lines(options.cells, options.y_plus)
    flow = plate(rectangles(x, y), options.degree, options.wall_function)
    report = flow.solve_steady()

    wall, drag = flow.surface(on_plate), flow.force_on(on_plate)[0]
    order = np.argsort(wall.points[:, 0])
    friction = wall.points[order, 0], 2 * wall.shear[order, 0]
    c_f = np.interp(STATION, *friction)

    # With a wall function, the true wall lies 1/(2k) of the first cell behind the boundary.
    offset = y[1] / (2 * options.degree) if options.wall_function else 0
    distance, u_tau = np.geomspace(max(offset, 2e-6), 0.1, 300), np.sqrt(c_f / 2)
    velocity, _ = flow.probe([(STATION, each - offset) for each in distance])

    say(f"{flow.sizes.cells} cells, {report.iterations} Newton iterations")
    say(f"mean y+ of the first cells {np.average(wall.y_plus, weights=wall.weights):.1f}")
    say(f"c_D {drag:.6f}. CFL3D has 0.00286, which is 0.00288 at Mach 0.")
    say(f"c_f {c_f:.6f} at x = 0.97. CFL3D has 0.002706, which is 0.00273 at Mach 0.")
    profile = distance * u_tau / NU, velocity[:, 0] / u_tau
    draw(options.output / "flat_plate.png", friction, profile)
