"""NASA's turbulent flat plate, with Spalart and Allmaras's model: friction and the law of the wall.

The plate has length 2, and the Reynolds number of a unit length is 5e6. The stream enters 1/3
ahead of it. --cells counts those along the plate, and --y-plus is the first cell's height in wall
units: by default 4, or 100 with --wall-function.
"""

from typing import Any

import numpy as np

import hho_dolfinx as hho
from common import at, figure, flags, reference, say
from structured import graded, joined, quadrilaterals, tensor

NU, STATION = 2e-7, 0.970084
WALL_UNIT = NU / 0.038
"""ν/u_τ for the mean friction, which a correlation gives well enough to make a mesh."""


def on_plate(x: np.ndarray) -> np.ndarray:
    return (x[1] < 1e-12) & (x[0] > -1e-12)


def grid(cells: int, y_plus: float, growth: float = 2.2) -> np.ndarray:
    """Graded towards the leading edge, and by about ``growth`` towards the plate."""
    edge, first = 0.024 / cells, y_plus * WALL_UNIT
    x = joined(-graded(edge, 1 / 3, cells // 3), graded(edge, 2, cells))
    layers = round(np.log(0.05 / first * (growth - 1) + 1) / np.log(growth))
    return tensor(x, joined(graded(first, 0.05, layers), np.geomspace(0.05, 1, 3)))


def plate(
    nodes: np.ndarray, degree: int, wall_function: bool = False, **options: Any
) -> hho.NavierStokes:
    bcs = [
        hho.Dirichlet(at(0, -1 / 3), (1, 0)),
        hho.Slip(lambda x: (x[1] < 1e-12) & (x[0] < 1e-12)),
        hho.Wall(on_plate, wall_function=wall_function),
        hho.Neumann([*at(0, 2), *at(1, 1)], backflow=True),
    ]
    mesh, model = quadrilaterals(nodes), hho.SpalartAllmaras()
    return hho.NavierStokes(mesh, degree, NU, bcs=bcs, turbulence=model, **options)


if __name__ == "__main__":
    options = flags(__doc__, degree=3, cells=12, y_plus=0.0, wall_function=False)
    y_plus = options.y_plus or (100 if options.wall_function else 4)
    flow = plate(grid(options.cells, y_plus), options.degree, options.wall_function)
    report = flow.solve_steady()

    wall = flow.surface(on_plate)
    order = np.argsort(wall.points[:, 0])
    x, friction = wall.points[order, 0], 2 * wall.shear[order, 0]
    c_f = np.interp(STATION, x, friction)
    say(f"{flow.sizes.cells} cells, {report.iterations} Newton iterations")
    say(f"mean y⁺ of the first cells {np.average(wall.y_plus, weights=wall.weights):.1f}")
    say(f"c_D {flow.force_on(on_plate)[0]:.6f}, NASA at Mach 0.2: 0.002860")
    say(f"c_f {c_f:.6f} at x = 0.97, NASA at Mach 0.2: 0.002706, and at Mach 0: 0.002729")

    # With a wall function, the true wall lies behind the mesh's boundary.
    offset = wall.y_plus[0] * NU / np.sqrt(abs(wall.shear[0, 0])) / 4 * options.wall_function
    y, u_tau = np.geomspace(max(offset, 2e-6), 0.1, 300), np.sqrt(c_f / 2)
    u = flow.probe(np.column_stack([np.full_like(y, STATION), y - offset]))[0][:, 0]
    with figure(options.output / "flat_plate.png", columns=2) as (along, across):
        along.plot(x, friction, label=f"k = {options.degree}")
        across.semilogx(y * u_tau / NU, u / u_tau, label=f"k = {options.degree}")
        for axes, name in (along, "c_f"), (across, "u_plus"):
            rows = [(row["at"], row["value"]) for row in reference("flat_plate", quantity=name)]
            axes.plot(*np.transpose(rows), "ko", markersize=4, fillstyle="none", label="CFL3D")
        inner, outer = np.geomspace(0.4, 15), np.geomspace(5, 1e4)
        across.plot(inner, inner, "k:", linewidth=0.8, label="y⁺, and ln(y⁺)/0.41 + 5")
        across.plot(outer, np.log(outer) / 0.41 + 5, "k:", linewidth=0.8)
        along.set(xlabel="x", ylim=(0.002, 0.006), title="skin friction c_f")
        across.set(xlabel="y⁺", title="u⁺ at x = 0.97")
        along.legend()
        across.legend()
