"""The NACA 0012 airfoil at Re = 6e6, with Spalart and Allmaras's model: its polar and pressure.

The C-mesh has curved cells of order 4, and the first angle of attack starts from the free stream.
Each later one starts from the one before. The published values are those of the code CFL3D at Mach
0.15, from NASA's Turbulence Modeling Resource. Prandtl and Glauert's rule takes their lift and
pressure to Mach 0.

With --adapt, a coarse mesh is refined until the drag at the last angle is within --rtol.
"""

from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, create_mesh
from scipy.optimize import brentq

import hho_dolfinx as hho
from hho_dolfinx.scripting import figure, flags, say

NU, ORDER = 1 / 6e6, 4
FAR = 4000
"""In chords. The bound vortex is missing from the far field, which at 500 adds 2% to the drag."""

FOCUS = 0.008
"""Half the nose's radius. About this point, a square root opens airfoil and wake to a flat line."""

TO_MACH_0 = np.sqrt(1 - 0.15**2)
CFL3D_LIFT_AND_DRAG = {0: (0, 0.00819), 10: (1.0909, 0.01231), 15: (1.5461, 0.02124)}
CFL3D_X = 0.002969, 0.01534, 0.03982, 0.09839, 0.2011, 0.3497, 0.5023, 0.646, 0.7977, 0.951
CFL3D_PRESSURE = {  # on the lower side, and on the upper one
    0: [(0.542, -0.084, -0.325, -0.411, -0.39, -0.31, -0.221, -0.14, -0.048, 0.106)],
    10: [
        (-0.47, 0.944, 0.935, 0.625, 0.361, 0.206, 0.141, 0.113, 0.103, 0.131),
        (-5.661, -4.37, -3.042, -1.979, -1.312, -0.85, -0.553, -0.34, -0.136, 0.101),
    ],
    15: [
        (-3.253, 0.315, 0.986, 0.883, 0.618, 0.41, 0.294, 0.224, 0.167, 0.12),
        (-10.83, -7.257, -4.643, -2.787, -1.727, -1.053, -0.647, -0.367, -0.125, 0.045),
    ],
}


def half_thickness(x: np.ndarray) -> np.ndarray:
    """That of NASA's variant, whose trailing edge is sharp."""
    powers = np.polyval([-0.105174606, 0.291984971, -0.357907906, -0.127125232, 0], x)
    return 0.594689181 * (0.298222773 * np.sqrt(x) + powers) * (x < 1)


def outwards(first: float, near: float, far: float) -> np.ndarray:
    """Lines from a spacing of ``first``: ``near`` cells up to 8 chords, and ``far`` beyond."""
    powers = np.arange(round(near))
    ratio = brentq(lambda ratio: first * (ratio**powers).sum() - 8, 1, 1e3)
    return np.r_[0, first * np.cumsum(ratio**powers)[:-1], np.geomspace(8, FAR, round(far) + 1)]


def subdivided(lines: np.ndarray, order: int) -> np.ndarray:
    """The lines, with the evenly spaced nodes that cells of some order have between them."""
    return np.interp(np.arange((len(lines) - 1) * order + 1) / order, range(len(lines)), lines)


def c_grid(cells: int, order: int = ORDER, first: float = 6e-4) -> np.ndarray:
    """The nodes, from the lower end of the wake round the nose to its upper end, and outwards.

    Each side of the airfoil has ``cells``, and the first ones are ``first / cells`` high.
    """
    s = np.linspace(0, 1, cells + 1)
    x = subdivided(np.polyval([-1.5, 2.1, 0.4, 0], s), order) ** 2  # finer at both edges
    wake = subdivided(np.sqrt(1 + outwards(0.1 / cells, 0.6 * cells, 0.4 * cells)), order) ** 2
    line = np.r_[x[:-1] + 1j * half_thickness(x[:-1]), wake]

    distances = outwards(first / cells, 1.2 * cells, 0.4 * cells)
    widening = 0.3 * np.maximum(line.real - 1, 0)[:, None] * np.linspace(0, 1, len(distances))
    root = np.sqrt(line - FOCUS)[:, None]
    heights = np.sqrt(abs(root) ** 2 + distances + widening) - abs(root)
    upper = (root + 1j * np.array([subdivided(each, order) for each in heights])) ** 2 + FOCUS
    whole = np.r_[upper[:0:-1].conj(), upper]
    return np.stack([whole.real, whole.imag], axis=-1)


def quadrilaterals(grid: np.ndarray, order: int = ORDER) -> Mesh:
    """Cells that span ``order`` intervals of a grid each way. Nodes that coincide are merged."""
    points, numbers = np.unique(grid.reshape(-1, 2).round(12), axis=0, return_inverse=True)
    numbers, variant = numbers.reshape(grid.shape[:2]), basix.LagrangeVariant.equispaced
    element = basix.ufl.element("Lagrange", "quadrilateral", order, variant, shape=(2,))
    nodes = np.rint(element.basix_element.points * order).astype(int)
    m, n = np.subtract(numbers.shape, 1) // order
    cells = np.column_stack([numbers[i::order, j::order][:m, :n].ravel() for i, j in nodes])
    own = slice(None if MPI.COMM_WORLD.rank == 0 else 0)
    return create_mesh(MPI.COMM_WORLD, cells[own], ufl.Mesh(element), points[own])


def on_airfoil(x: np.ndarray) -> np.ndarray:
    return np.hypot(x[0], x[1]) < 2


def direction(angle: float) -> np.ndarray:
    return np.array([np.cos(np.radians(angle)), np.sin(np.radians(angle))])


def airfoil(mesh: Mesh, degree: int, stream: np.ndarray | fem.Constant) -> hho.NavierStokes:
    bcs = [hho.Wall(on_airfoil), hho.Given(lambda x: ~on_airfoil(x), stream, 0)]
    return hho.NavierStokes(mesh, degree, NU, bcs=bcs, turbulence=hho.SpalartAllmaras())


def lift_and_drag(flow: hho.NavierStokes, angle: float) -> tuple[float, float]:
    force = 2 * flow.force_on(on_airfoil)
    return force @ direction(angle + 90), force @ direction(angle)


def draw(path: Path, forces: dict, walls: dict, window: np.ndarray, velocity: np.ndarray) -> None:
    with figure(path, columns=3) as (field, polar, pressure):
        speed = field.pcolormesh(*window, np.hypot(*velocity))
        field.figure.colorbar(speed, location="bottom")
        field.streamplot(*window, *velocity, density=0.6, color="w", linewidth=0.4, arrowsize=0.6)
        field.set(aspect="equal", title=f"speed and streamlines at {list(forces)[-1]:g}°")

        circles = {"marker": "o", "markersize": 5, "fillstyle": "none", "linestyle": ""}
        lift, drag = np.transpose(list(forces.values()))
        polar.plot(drag, lift, ".-", label="hho-dolfinx")
        lift, drag = np.transpose(list(CFL3D_LIFT_AND_DRAG.values()))
        polar.plot(drag, lift * TO_MACH_0, color="k", label="CFL3D", **circles)
        polar.set(xlabel="c_D", ylabel="c_L", title="polar")
        polar.legend()

        for angle, wall in walls.items():
            x, y = wall.points.T
            around = np.argsort(np.copysign(x, y))
            (line,) = pressure.plot(x[around], 2 * wall.pressure[around], label=f"{angle:g}°")
            for side in np.multiply(CFL3D_PRESSURE.get(angle, ()), TO_MACH_0):
                pressure.plot(CFL3D_X, side, color=line.get_color(), **circles)
        pressure.set(xlabel="x", title="c_p (circles: CFL3D)")
        pressure.invert_yaxis()
        pressure.legend()


def polar(mesh: Mesh, degree: int, angles: list[float], path: Path) -> None:
    stream, forces, walls = fem.Constant(mesh, direction(angles[0])), {}, {}
    flow = airfoil(mesh, degree, stream)
    for angle in angles:
        stream.value = direction(angle)
        report = flow.solve_steady()
        forces[angle], walls[angle] = lift_and_drag(flow, angle), flow.surface(on_airfoil)
        say(f"{angle:g}°: {flow.sizes.cells} cells, {report.iterations} Newton iterations")
        say("c_L {:.4f}, c_D {:.5f}".format(*forces[angle]))
        if angle in CFL3D_LIFT_AND_DRAG:
            lift, drag = CFL3D_LIFT_AND_DRAG[angle]
            say(f"CFL3D has {lift * TO_MACH_0:.4f} and {drag:.5f}.")

    window = np.array(np.meshgrid(np.linspace(-0.3, 1.5, 450), np.linspace(-0.55, 0.65, 300)))
    velocity, _ = flow.probe(window.reshape(2, -1).T, outside="nan")
    velocity = velocity.T.reshape(window.shape)
    draw(path, forces, walls, window, velocity)


def adapted(mesh: Mesh, degree: int, angle: float, rtol: float, path: Path) -> None:
    drag = hho.Force(on_airfoil, 2 * direction(angle))
    result = hho.adapt(lambda mesh: airfoil(mesh, degree, direction(angle)), mesh, drag, rtol=rtol)
    say(f"c_D {result.value:.5f}, with an error of {result.error:+.5f}")
    flow, history = result.flow, result.history
    with figure(path, columns=2, size=(5.4, 3.2)) as (field, errors):
        title, window = "the last mesh, and the eddy viscosity", ((-0.2, 1.5), (-0.35, 0.5))
        flow.plot(flow.eddy_viscosity, field, title, limit=2e-4, window=window, edges=True)
        errors.loglog(history.unknowns, abs(history.error), "o-", label="estimated")
        gaps = abs(result.value + result.error - history.value)[:-1]
        errors.loglog(history.unknowns[:-1], gaps, "x:", label="from the last mesh")
        errors.set(xlabel="coupled unknowns", title="error of c_D")
        errors.legend()


if __name__ == "__main__":
    coarse = {"adapt": {"degree": 2, "cells": 8, "angles": [10.0]}}
    options = flags(
        __doc__, coarse, degree=4, cells=10, angles=[0.0, 10.0, 15.0], adapt=False, rtol=0.01
    )
    mesh = quadrilaterals(c_grid(options.cells))
    if options.adapt:
        path = options.output / "airfoil_adapted.png"
        adapted(mesh, options.degree, options.angles[-1], options.rtol, path)
    else:
        polar(mesh, options.degree, options.angles, options.output / "airfoil.png")
