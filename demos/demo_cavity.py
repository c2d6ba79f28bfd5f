"""The lid-driven cavity, steady and from rest, on a graded and randomly distorted mesh.

The lid of the unit square moves at speed 1, so Re = 1/ν. The velocities on the two centre lines
are compared with the published ones for Re = 1000, 5000 and 10,000.
"""

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import DiagonalType, Mesh, create_unit_square

import hho_dolfinx as hho
from hho_dolfinx.scripting import figure, flags, published, say


def graded_square(n: int) -> Mesh:
    mesh = create_unit_square(MPI.COMM_WORLD, n, n, diagonal=DiagonalType.left_right)
    x = mesh.geometry.x[:, :2]
    # Drawn for the whole grid, so that the mesh is the same on any number of ranks.
    shifts = np.random.default_rng(0).uniform(-0.2 / n, 0.2 / n, (n + 1, n + 1, 2))
    shifts[[0, n], :, 0] = shifts[:, [0, n], 1] = 0
    x += shifts[*np.rint(n * x.T).astype(int)]
    x -= 0.85 * np.sin(2 * np.pi * x) / (2 * np.pi)
    return mesh


def cavity(mesh: Mesh, degree: int, nu: float, scheme: str, **options: object) -> hho.NavierStokes:
    bcs = [
        hho.Dirichlet(hho.at(1, 1), (1, 0)),
        hho.Dirichlet(hho.at(0, 0, 1) + hho.at(1, 0), (0, 0)),
    ]
    return hho.NavierStokes(mesh, degree, nu, scheme, bcs, **options)


def centre_line(flow: hho.NavierStokes, component: str, positions: np.ndarray) -> np.ndarray:
    """The value of u along x = 1/2, or v along y = 1/2."""
    axis = "uv".index(component)
    points = np.column_stack([positions, positions])
    points[:, axis] = 0.5
    return flow.probe(points)[0][:, axis]


def tabulated(source: str, reynolds: float, component: str) -> np.ndarray:
    rows = published("cavity_centrelines", source=source, Re=round(reynolds), component=component)
    return np.array([(row["coordinate"], row["value"]) for row in rows]).reshape(-1, 2).T


if __name__ == "__main__":
    presets = {"paper": {"cells": 80, "nu": 1e-4}}
    options = flags(
        __doc__, presets, paper=False, fresh=False, scheme="hll", degree=4, cells=24, nu=1e-3
    )
    reynolds = 1 / options.nu
    name = f"cavity_{options.scheme}_k{options.degree}_n{options.cells}_re{reynolds:g}"
    flow = cavity(graded_square(options.cells), options.degree, options.nu, options.scheme)
    checkpoint = options.output / f"{name}.checkpoint"
    if MPI.COMM_WORLD.bcast(checkpoint.exists()) and not options.fresh:
        say(f"Resuming from {checkpoint}. --fresh starts again.")
        flow.load(checkpoint)
    flow.solve_steady()
    flow.save(checkpoint)

    with figure(options.output / f"{name}.png", columns=3) as axes:
        flow.plot(flow.velocity, axes[0], f"speed at Re = {reynolds:g}")
        line = np.linspace(0, 1, 401)
        for panel, component, along in zip(axes[1:], "uv", "yx", strict=True):
            panel.plot(line, centre_line(flow, component, line), label=options.scheme)
            for source, mark in (("ghia1982", "+"), ("erturk2005", "o"), ("botella1998", "x")):
                positions, values = tabulated(source, reynolds, component)
                if len(values):
                    gap = abs(centre_line(flow, component, positions) - values).max()
                    say(f"{component} differs from {source} by at most {gap:.5f}")
                    panel.plot(positions, values, mark, markerfacecolor="none", label=source)
            panel.set(xlabel=along, title=f"{component} on the centre line")
        axes[1].legend()
