"""Vortex breakdown in a closed cylinder whose lid turns, in axisymmetric form with swirl.

The cylinder is twice as high as its radius, and Re = ΩR²/ν = 1854. Escudier (1984) saw two bubbles
on the axis there, in which the fluid runs against the main circulation.
"""

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import CellType, create_unit_square

import hho_dolfinx as hho
from hho_dolfinx.scripting import figure, flags, say


def cylinder(height: float, reynolds: float, cells: int, degree: int) -> hho.NavierStokes:
    mesh = create_unit_square(MPI.COMM_WORLD, round(height * cells), cells, CellType.quadrilateral)
    x, r, _ = mesh.geometry.x.T
    x[:] = height * (x - 0.12 * np.sin(2 * np.pi * x))  # finer at the walls
    r += 0.12 * np.sin(np.pi * r) * 2 * r
    bcs = [
        hho.Wall(hho.at(0, height), hho.Rotation(1)),
        hho.Wall(hho.at(0, 0) + hho.at(1, 1)),
        hho.Axis(hho.at(1, 0)),
    ]
    return hho.NavierStokes(mesh, degree, 1 / reynolds, bcs=bcs, axisymmetric=True, swirl=True)


if __name__ == "__main__":
    options = flags(__doc__, degree=4, cells=10, height=2.0, reynolds=1854.0)
    flow = cylinder(options.height, options.reynolds, options.cells, options.degree)
    flow.solve_steady()
    x = options.height * np.linspace(0.02, 0.98, 2000)
    axial = flow.probe(np.column_stack([x, 0 * x]))[0][:, 0]
    stops = x[np.flatnonzero(axial[:-1] * axial[1:] < 0)]
    say(f"The axis has {len(stops) // 2} bubbles, which begin and end at {stops.round(2)}.")

    with figure(options.output / "vortex_breakdown.png", columns=2, size=(5.4, 2.6)) as (
        field,
        axis,
    ):
        levels = -2e-5, -5e-6, 0, 3e-5, 2e-4, 1e-3, 2.5e-3, 4.5e-3, 7e-3
        flow.plot(flow.velocity[2], field, "swirl and streamlines", streamlines=levels)
        axis.plot(x, axial)
        axis.axhline(0, color="k", linewidth=0.5)
        axis.set(xlabel="distance from the lid at rest", title="velocity on the axis")
