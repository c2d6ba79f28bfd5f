"""The lid-driven cube at Re = 1000, steady and from rest, on hexahedra graded towards the walls.

The lid y = 1 moves along x. The velocities on two centre lines are compared with those of
Albensoeder and Kuhlmann (2005). The plane z = 1/2 is one of symmetry, so half the cube will do.
"""

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import CellType, create_box

import hho_dolfinx as hho
from hho_dolfinx.scripting import figure, flags, published, say


def half_cube(n: int, degree: int, nu: float, scheme: str) -> hho.NavierStokes:
    mesh = create_box(MPI.COMM_WORLD, [(0, 0, 0), (1, 1, 0.5)], (n, n, n // 2), CellType.hexahedron)
    mesh.geometry.x[:] -= 0.8 * np.sin(2 * np.pi * mesh.geometry.x) / (2 * np.pi)
    bcs = [
        hho.Dirichlet(hho.at(1, 1), (1, 0, 0)),
        hho.Dirichlet(hho.at(0, 0, 1) + hho.at(1, 0) + hho.at(2, 0), 0),
        hho.Slip(hho.at(2, 0.5)),
    ]
    return hho.NavierStokes(mesh, degree, nu, scheme, bcs)


def centre_line(flow: hho.NavierStokes, axis: int, positions: np.ndarray) -> np.ndarray:
    """The value of u along y, or of v along x."""
    points = np.full((len(positions), 3), 0.5)
    points[:, 1 - axis] = positions
    return flow.probe(points)[0][:, axis]


if __name__ == "__main__":
    options = flags(__doc__, scheme="hll", degree=3, cells=14, nu=1e-3)
    flow = half_cube(options.cells, options.degree, options.nu, options.scheme)
    flow.solve_steady()
    with figure(options.output / "cubic_cavity.png", columns=3) as axes:
        line = np.linspace(0, 1, 201)
        x, y = np.meshgrid(line, line)
        velocity = flow.probe(np.column_stack([x.ravel(), y.ravel(), np.full(x.size, 0.5)]))[0]
        image = axes[0].pcolormesh(x, y, np.linalg.norm(velocity, axis=1).reshape(x.shape))
        axes[0].set(title="speed in the plane of symmetry", aspect="equal")
        axes[0].figure.colorbar(image, cax=axes[0].inset_axes([1.02, 0, 0.04, 1]))
        for axis, (panel, component) in enumerate(zip(axes[1:], "uv", strict=True)):
            rows = published("cavity_3d_re1000", component=component)
            positions, values = np.array([(row["coordinate"], row["value"]) for row in rows]).T
            gap = abs(centre_line(flow, axis, positions) - values).max()
            say(f"{component} differs from the values for Re = 1000 by at most {gap:.4f}")
            panel.plot(line, centre_line(flow, axis, line), label=options.scheme)
            panel.plot(positions, values, "o", markerfacecolor="none", label="published")
            panel.set(xlabel="yx"[axis], title=f"{component} on the centre line")
        axes[1].legend()
