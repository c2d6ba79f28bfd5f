"""Driver and Seegmiller's backward-facing step at Re = 36,000, with Spalart and Allmaras's model.

The step has unit height, in a channel that widens from 8 to 9. Its walls start 110 heights
upstream, as in NASA's case, so that their layers are as thick as in the experiment. The reference
speed is that in the middle of the channel at x = −4. --cells sets how fine the mesh is.
"""

import numpy as np

import hho_dolfinx as hho
from common import at, draw, draw_streamlines, figure, flags, reference, roots, say
from structured import graded, joined, quadrilaterals, tensor

NU = 1 / 36_000
INFLOW = 0.945
"""The walls' layers speed this stream up to 1 at the step."""


def blocks(cells: int) -> tuple[np.ndarray, np.ndarray]:
    """The grids before and behind the step."""
    first, corner, half = 0.06 / cells, 0.3 / cells, cells // 2

    def across(at_edge: float) -> np.ndarray:
        below = joined(graded(first, 0.5, half), 1 - graded(at_edge, 0.5, half - 1))
        return joined(below, 1 + graded(at_edge, 4, cells - 2), 9 - graded(first, 4, half + 2))

    leading = joined(-110 - graded(2, 20, 2), graded(2, 55, cells // 4) - 110)
    before = joined(leading, -graded(corner, 55, half + 2))
    bubble = joined(graded(corner, 1, half), 1 + graded(4 / cells, 7, half + 2))
    behind = joined(bubble, 8 + graded(24 / cells, 42, cells // 3))
    # The thin cells of the upstream wall fan out with the shear layer.
    fanned = [across(first + min(x, 3) * 0.3 / cells) for x in behind]
    downstream = tensor(behind, fanned[0])
    downstream[..., 1] = fanned
    return tensor(before, fanned[0][fanned[0] >= 1]), downstream


def step(cells: int, degree: int) -> hho.NavierStokes:
    mesh = quadrilaterals(*blocks(cells))
    bcs = [
        hho.Dirichlet(at(0, -130), (INFLOW, 0)),
        hho.Slip([lambda x, y=y: (x[0] < -109.99) & np.isclose(x[1], y) for y in (1, 9)]),
        hho.Wall([lambda x: (x[0] > -110.01) & (x[0] < 1e-9) & (x[1] < 1 + 1e-9), *at(1, 0)]),
        hho.Wall(lambda x: (x[0] > -110.01) & np.isclose(x[1], 9)),
        hho.Neumann(at(0, 50)),
    ]
    return hho.NavierStokes(mesh, degree, NU, bcs=bcs, turbulence=hho.SpalartAllmaras())


if __name__ == "__main__":
    options = flags(__doc__, degree=3, cells=12)
    flow = step(options.cells, options.degree)
    report = flow.solve_steady()

    speed = flow.probe([(-4, 5)])[0][0, 0]
    floor = flow.surface([*at(1, 0), lambda x: (x[0] > -110.01) & np.isclose(x[1], 1)])
    order = np.argsort(floor.points[:, 0])
    x, friction = floor.points[order, 0], 2 * floor.shear[order, 0] / speed**2
    say(f"{flow.sizes.cells} cells, {report.iterations} Newton iterations, Re = {speed / NU:.0f}")
    say(f"reattachment at {roots(x, friction).max():.3f}, CFL3D: 6.07, measured: 6.26 ± 0.10")

    window = (-2, 12), (0, 2.5)
    with figure(options.output / "turbulent_step.png", 3, size=(9, 2)) as (top, middle, curves):
        levels = -0.05, -0.03, -0.01, -0.001, 0.02, 0.1, 0.25, 0.5, 0.8, 1.1
        draw_streamlines(top, flow, levels, window)
        draw(middle, flow, flow.eddy_viscosity / NU, "eddy viscosity over ν", window=window)
        curves.plot(x, friction, label=f"k = {options.degree}")
        for source, marker in ("CFL3D", "ko"), ("experiment", "rx"):
            rows = [(row["x"], row["c_f"]) for row in reference("turbulent_step", source=source)]
            curves.plot(*np.transpose(rows), marker, markersize=4, fillstyle="none", label=source)
        curves.axhline(0, color="k", linewidth=0.5)
        curves.set(xlim=(-5, 30), ylim=(-0.002, 0.004), xlabel="x", title="skin friction c_f")
        curves.legend(ncols=3)
