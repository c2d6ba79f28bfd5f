"""The NACA 0012 airfoil at Re = 6e6, with Spalart and Allmaras's model: its polar and pressure.

This is NASA's case, whose values are at Mach 0.15. Prandtl and Glauert's rule takes their lift and
pressure to Mach 0. The C-mesh has curved cells of order 4, and --cells of them along each side of
the airfoil. Each angle of attack starts from the free stream.
"""

from typing import Any

import numpy as np
import ufl

import hho_dolfinx as hho
from common import draw, figure, flags, reference, say
from structured import graded, joined, quadrilaterals, subdivided

NU, ORDER = 1 / 6e6, 4
FAR = 4000
"""In chords. The bound vortex is missing from the far field, which at 500 adds 2% to the drag."""

FOCUS = 0.008
"""Half the nose's radius. About this point, a square root opens airfoil and wake to a flat line."""

CFL3D = {0: (0, 0.00819), 10: (1.0909, 0.01231), 15: (1.5461, 0.02124)}
TO_MACH_0 = np.sqrt(1 - 0.15**2)


def on_airfoil(x: np.ndarray) -> np.ndarray:
    return np.hypot(x[0], x[1]) < 2


def half_thickness(x: np.ndarray) -> np.ndarray:
    """That of NASA's variant, whose trailing edge is sharp."""
    powers = np.polyval([-0.105174606, 0.291984971, -0.357907906, -0.127125232, 0], x)
    return 0.594689181 * (0.298222773 * np.sqrt(x) + powers) * (x < 1)


def c_grid(cells: int, order: int = ORDER, first: float = 6e-4) -> np.ndarray:
    """The nodes, from the lower end of the wake round the nose to its upper end.

    The first cells on the wall are ``first / cells`` high.
    """

    def outwards(start: float, count: float) -> np.ndarray:
        return joined(graded(start, 8, round(count)), np.geomspace(8, FAR, 5))

    s = np.linspace(0, 1, cells + 1)
    x = subdivided(np.polyval([-1.5, 2.1, 0.4, 0], s), order) ** 2  # finer at both edges
    wake = subdivided(np.sqrt(1 + outwards(0.1 / cells, 0.6 * cells)), order) ** 2
    line = np.r_[x[:-1] + 1j * half_thickness(x[:-1]), wake]

    distances = outwards(first / cells, 1.2 * cells)
    widening = 0.3 * np.maximum(line.real - 1, 0)[:, None] * np.linspace(0, 1, len(distances))
    root = np.sqrt(line - FOCUS)[:, None]
    heights = np.sqrt(abs(root) ** 2 + distances + widening) - abs(root)
    upper = (root + 1j * np.array([subdivided(each, order) for each in heights])) ** 2 + FOCUS
    whole = np.r_[upper[:0:-1].conj(), upper]
    return np.stack([whole.real, whole.imag], axis=-1)


def direction(angle: float) -> np.ndarray:
    return np.array([np.cos(np.radians(angle)), np.sin(np.radians(angle))])


def airfoil(cells: int, degree: int, angle: float, **options: Any) -> hho.NavierStokes:
    bcs = [hho.Wall(on_airfoil), hho.Given(lambda x: ~on_airfoil(x), tuple(direction(angle)), 0)]
    mesh, model = quadrilaterals(c_grid(cells), order=ORDER), hho.SpalartAllmaras()
    return hho.NavierStokes(mesh, degree, NU, bcs=bcs, turbulence=model, **options)


def lift_and_drag(flow: hho.NavierStokes, angle: float) -> tuple[float, float]:
    force = 2 * flow.force_on(on_airfoil)
    return force @ direction(angle + 90), force @ direction(angle)


if __name__ == "__main__":
    options = flags(__doc__, degree=4, cells=10, angles=[0.0, 10.0, 15.0])
    marks = {"marker": "o", "markersize": 4, "fillstyle": "none", "linestyle": ""}
    with figure(options.output / "airfoil.png", 2, 2, size=(4.8, 3.2)) as panels:
        (speed, eddies), (polar, pressure) = panels
        results = []
        for angle in options.angles:
            flow = airfoil(options.cells, options.degree, angle)
            report = flow.solve_steady()
            lift, drag = lift_and_drag(flow, angle)
            results.append((drag, lift))
            say(f"{angle:g}°: {flow.sizes.cells} cells, {report.iterations} Newton iterations")
            say(f"c_L {lift:.4f}, c_D {drag:.5f}")
            if angle in CFL3D:
                say(f"CFL3D: {CFL3D[angle][0] * TO_MACH_0:.4f} and {CFL3D[angle][1]:.5f}")

            wall = flow.surface(on_airfoil)
            x, y = wall.points.T
            around = np.argsort(np.copysign(x, y))
            (curve,) = pressure.plot(x[around], 2 * wall.pressure[around], label=f"{angle:g}°")
            rows = reference("airfoil_pressure", angle=angle)
            x, c_p = [row["x"] for row in rows], [row["c_p"] * TO_MACH_0 for row in rows]
            pressure.plot(x, c_p, color=curve.get_color(), **marks)

        window = (-0.3, 1.5), (-0.5, 0.6)
        draw(speed, flow, ufl.sqrt(flow.velocity**2), f"speed at {angle:g}°", window=window)
        eddy = ufl.conditional(ufl.SpatialCoordinate(flow.mesh) ** 2 < 3, flow.eddy_viscosity, 0)
        draw(eddies, flow, eddy / NU, "eddy viscosity over ν", window=window)
        polar.plot(*np.transpose(results), ".-", label=f"k = {options.degree}")
        published = [(drag, lift * TO_MACH_0) for lift, drag in CFL3D.values()]
        polar.plot(*np.transpose(published), color="k", label="CFL3D", **marks)
        polar.set(xlabel="c_D", ylabel="c_L", title="polar")
        pressure.set(xlabel="x", title="c_p (circles: CFL3D)")
        pressure.invert_yaxis()
        polar.legend()
        pressure.legend()
