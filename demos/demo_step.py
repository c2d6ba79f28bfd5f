"""Gartling's backward-facing step at Re = 800: where the flow leaves the walls, and comes back.

The channel has unit height and length 30, and a parabolic flow of mean speed 1 enters through the
upper half of its left end. Those points are the zeros of the shear on the walls.
"""

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import CellType, create_rectangle

import hho_dolfinx as hho
from hho_dolfinx.scripting import figure, flags, say


def roots(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Where a sampled function changes its sign."""
    x, y = x[order := np.argsort(x)], y[order]
    i = np.flatnonzero(y[:-1] * y[1:] < 0)
    return x[i] - y[i] * (x[i + 1] - x[i]) / (y[i + 1] - y[i])


options = flags(__doc__, scheme="hll", degree=4, cells=8, nu=1 / 800)
n = 2 * -(-options.cells // 2)  # the edge of the step lies on a mesh line
mesh = create_rectangle(MPI.COMM_WORLD, [(0, -0.5), (1, 0.5)], (7 * n, n), CellType.quadrilateral)
mesh.geometry.x[:, 0] = 30 * np.expm1(2.5 * mesh.geometry.x[:, 0]) / np.expm1(2.5)
bcs = [
    hho.Dirichlet(hho.at(0, 0), lambda x: (24 * np.maximum(x[1], 0) * (0.5 - x[1]), 0)),
    hho.Dirichlet(hho.at(1, -0.5, 0.5), 0),
    hho.Neumann(hho.at(0, 30)),
]
flow = hho.NavierStokes(mesh, options.degree, options.nu, options.scheme, bcs)
flow.solve_steady()

with figure(options.output / "step.png", rows=2, size=(9, 1.9)) as (field, curves):
    levels = -0.03, -0.02, -0.005, 0.02, 0.1, 0.25, 0.4, 0.48, 0.501, 0.504
    window = (0, 15), (-0.5, 0.5)
    flow.plot(flow.velocity, field, "speed and streamlines", window=window, streamlines=levels)
    for name, height, published in (("lower", -0.5, "6.10"), ("upper", 0.5, "4.85 10.48")):
        wall = flow.surface(hho.at(1, height))
        x, shear = wall.points[:, 0], wall.shear[:, 0]
        zeros = " ".join(f"{zero:.3f}" for zero in roots(x, shear) if zero > 1)
        say(f"{name} wall: {zeros}, published for Re = 800: {published}")
        curves.plot(np.sort(x), shear[np.argsort(x)], label=f"{name} wall")
    curves.axhline(0, color="k", linewidth=0.5)
    curves.set(xlim=(0, 15), xlabel="x", title="wall shear")
    curves.legend()
