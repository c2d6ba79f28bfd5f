"""Turbulent flows: their accuracy with and without wall functions, and races against OpenFOAM.

Times are the processor's, on one core, and start once there is a mesh.
"""

import argparse
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from time import process_time

sys.path.append(str(Path(__file__).parent.parent / "demos"))

import numpy as np
from scipy.optimize import brentq

import demo_turbulent_step
import entry_openfoam
import hho_dolfinx as hho
from demo_airfoil import (
    CFL3D_LIFT_AND_DRAG,
    TO_MACH_0,
    airfoil,
    c_grid,
    direction,
    lift_and_drag,
    on_airfoil,
    quadrilaterals,
    subdivided,
)
from demo_airfoil import NU as AIRFOIL_NU
from demo_flat_plate import NU as PLATE_NU
from demo_flat_plate import STATION, graded, lines, on_plate, plate, rectangles
from record import machine, publish, table

PLATE_DRAG, PLATE_FRICTION, AIRFOIL_DRAG, REATTACHMENT = 0.00288, 0.00273, 0.0124, 6.07
BUMP_FRICTION = {0.6321975: 0.005193, 0.75: 0.006155, 0.8678025: 0.002676}
"""By ReFRESCO, an incompressible code, on the finest of NASA's grids."""


def at(axis: int, position: float) -> Callable:
    return lambda x: np.isclose(x[axis], position)


def tensor(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The grid where two sets of lines cross."""
    return np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1)


def solve(flow: hho.NavierStokes) -> int:
    """Find the steady state in silence, and return the number of Newton iterations."""
    flow.verbose = False
    return flow.solve_steady().iterations


def off(value: float, exact: float) -> str:
    return f"{value / exact - 1:+.2%}"


def mean_y_plus(flow: hho.NavierStokes, where: Callable) -> str:
    wall = flow.surface(where)
    return f"{np.average(wall.y_plus, weights=wall.weights):.0f}"


def friction_at(flow: hho.NavierStokes, where: Callable, x: float) -> float:
    wall = flow.surface(where)
    order = np.argsort(wall.points[:, 0])
    return 2 * np.interp(x, wall.points[order, 0], np.linalg.norm(wall.shear[order], axis=1))


def on_bump(x: np.ndarray) -> np.ndarray:
    return (x[1] < 0.06) & (abs(x[0] - 0.75) < 0.7501)


def bump() -> hho.NavierStokes:
    """NASA's bump in a channel, at Re = 3e6 for a unit of length."""
    ends, outer = graded(0.01, 0.3, 4)[:-1], graded(0.01, 25, 8)[1:]
    x = np.sort(np.r_[-outer, ends, np.linspace(0.3, 1.2, 19), 1.5 - ends, 1.5 + outer])
    grid = tensor(subdivided(x, 4), subdivided(graded(4e-5, 5, 16), 4))
    x, y = grid[..., 0], grid[..., 1]
    y += (1 - y / 5) * 0.05 * np.sin(np.pi * np.clip((x - 0.3) / 0.9, 0, 1)) ** 4
    bcs = [
        hho.Dirichlet(at(0, -25), (1, 0)),
        hho.Wall(on_bump),
        hho.Slip([lambda x: (x[1] < 1e-12) & (abs(x[0] - 0.75) > 0.7499), at(1, 5)]),
        hho.Neumann(at(0, 26.5)),
    ]
    mesh = quadrilaterals(grid, order=4)
    return hho.NavierStokes(mesh, 3, 1 / 3e6, bcs=bcs, turbulence=hho.SpalartAllmaras())


def resolved() -> str:
    """NASA's cases, at the default settings of their demos."""
    rows = []

    def add(case: str, quantity: str, ours: float, theirs: float) -> None:
        figures = f"{ours:.4g}", f"{theirs:.4g}", off(ours, theirs)
        rows.append((case, flow.sizes.cells, iterations, quantity, *figures))
        print(rows[-1], flush=True)

    iterations = solve(flow := plate(rectangles(*lines(12, y_plus=4)), 3))
    add("Plate, k = 3", "c_D", flow.force_on(on_plate)[0], PLATE_DRAG)
    add("Plate, k = 3", "c_f at 0.97", friction_at(flow, on_plate, STATION), PLATE_FRICTION)
    iterations = solve(flow := bump())
    for x, published in BUMP_FRICTION.items():
        add("Bump, k = 3", f"c_f at {x:.3f}", friction_at(flow, on_bump, x), published)
    for angle, (their_lift, their_drag) in CFL3D_LIFT_AND_DRAG.items():
        iterations = solve(flow := airfoil(quadrilaterals(c_grid(10)), 4, direction(angle)))
        lift, drag = lift_and_drag(flow, angle)
        if angle:
            add(f"Airfoil at {angle}°, k = 4", "c_L", lift, their_lift * TO_MACH_0)
        add(f"Airfoil at {angle}°, k = 4", "c_D", drag, their_drag)
    iterations = solve(flow := demo_turbulent_step.step(demo_turbulent_step.step_mesh(8), 3))
    length = demo_turbulent_step.reattachment(*demo_turbulent_step.skin_friction(flow))
    add("Step, k = 3", "reattachment", length, REATTACHMENT)
    heads = ["case", "cells", "iterations", "quantity", "computed", "published", "off by"]
    return f"Resolved walls\n\n{table(heads, rows)}"


def modelled() -> str:
    rows = []
    for degree, growth in (1, 1.5), (2, 2), (3, 2.2):
        for y_plus in 30, 100, 300:
            flow = plate(rectangles(*lines(12, y_plus, growth)), degree, wall_function=True)
            iterations, drag = solve(flow), flow.force_on(on_plate)[0]
            rows.append((degree, mean_y_plus(flow, on_plate), iterations, off(drag, PLATE_DRAG)))
    heads = ["k", "mean y⁺", "iterations", "c_D off by"]
    return f"The plate with a wall function\n\n{table(heads, rows)}"


def pipe(degree: int) -> str:
    """A periodic piece of a smooth pipe of unit diameter, with a wall function."""
    rows, wall = [], at(1, 0.5)
    for reynolds, y_plus in (1e4, 30), (3e4, 30), (1e5, 30), (1e5, 100), (1e6, 100), (1e6, 300):
        prandtl = brentq(lambda r, re=reynolds: r + 0.8 - 2 * np.log10(re / r), 1, 20) ** -2
        first = y_plus / (reynolds * np.sqrt(prandtl / 8))
        radii = 0.5 - graded(first, 0.5, int(np.log2(0.5 / first)) + 1)[::-1]
        bcs = [hho.Periodic(at(0, 0), at(0, 1)), hho.Axis(at(1, 0))]
        flow = hho.NavierStokes(
            rectangles(np.linspace(0, 1, 4), radii),
            degree,
            1 / reynolds,
            bcs=[*bcs, hho.Wall(wall, wall_function=True)],
            axisymmetric=True,
            bulk_velocity=(1, 0),
            turbulence=hho.SpalartAllmaras(),
        )
        iterations, factor = solve(flow), 2 * flow.driving_force[0]
        figures = f"{factor:.5f}", f"{prandtl:.5f}", off(factor, prandtl)
        rows.append((f"{reynolds:.0e}", mean_y_plus(flow, wall), iterations, *figures))
    heads = ["Re", "y⁺", "iterations", "friction factor", "Prandtl's law", "off by"]
    return f"A pipe with a wall function at k = {degree}\n\n{table(heads, rows)}"


def _race(
    exact: float, tolerance: float, ours: dict[str, Callable], theirs: dict[str, Callable]
) -> str:
    """Each entry gives times and drags. A run has arrived once its drag stays within tolerance."""
    rows = []
    for name, entries in ("hho-dolfinx", ours), ("simpleFoam", theirs):
        for setting, run in entries.items():
            seconds, drags = map(np.atleast_1d, run())
            outside = np.flatnonzero(~(abs(drags / exact - 1) <= tolerance))
            arrival = outside.max(initial=-1) + 1
            time = f"{seconds[arrival]:.2f}" if arrival < len(seconds) else "never"
            rows.append((name, setting, off(drags[-1], exact), time, f"{seconds[-1]:.2f}"))
            print(rows[-1], flush=True)
    return table(["", "setting", "c_D off by", f"seconds to {tolerance:.1%}", "in all"], rows)


def our_plate(cells: int, degree: int) -> tuple[float, float]:
    mesh, start = rectangles(*lines(cells, y_plus=5 * degree)), process_time()
    solve(flow := plate(mesh, degree))
    return process_time() - start, flow.force_on(on_plate)[0]


def their_plate(openfoam: str, cells: int, layers: int, relaxation: float = 0.9) -> tuple:
    def patch_of(x: np.ndarray) -> str:
        if (x[1] == 0).all():
            return "wall" if on_plate(x).all() else "mirror"
        return "inlet" if at(0, -1 / 3)(x).all() else "outlet"

    # These are the spacings of NASA's grids. Those of ``lines`` spoil its drag by several percent.
    edge = 0.45 / cells
    x = np.r_[-graded(edge, 1 / 3, round(cells * 3 / 14))[:0:-1], graded(edge, 2, cells)]
    y = np.sinh(np.linspace(0, 11.7, layers + 1)) / np.sinh(11.7)
    case = tensor(x, y), patch_of, PLATE_NU, (1, 0)
    seconds, forces = entry_openfoam.simple_foam(openfoam, *case, 400, relaxation)
    return seconds, forces[:, 0]


def plate_race(openfoam: str | None) -> str:
    our_plate(6, 2), our_plate(6, 3)  # for the kernels
    settings, grids = [(6, 2), (9, 2), (12, 2), (6, 3), (9, 3)], [(24, 36), (36, 54), (48, 72)]
    return "The plate\n\n" + _race(
        PLATE_DRAG,
        0.005,
        {f"k = {k}, {n} cells along it": partial(our_plate, n, k) for n, k in settings},
        {
            f"{n} cells along it, {m} across": partial(their_plate, openfoam, n, m)
            for n, m in grids
            if openfoam
        },
    )


def our_airfoil(cells: int, degree: int) -> tuple[float, float]:
    mesh, start = quadrilaterals(c_grid(cells)), process_time()
    solve(flow := airfoil(mesh, degree, direction(10)))
    return process_time() - start, lift_and_drag(flow, 10)[1]


def their_airfoil(openfoam: str, cells: int, relaxation: float = 0.9, first: float = 2e-4) -> tuple:
    def patch_of(x: np.ndarray) -> str:
        return "wall" if on_airfoil(x).all() else "far"

    case = c_grid(cells, order=1, first=first), patch_of, AIRFOIL_NU, direction(10)
    seconds, forces = entry_openfoam.simple_foam(openfoam, *case, 1000, relaxation)
    return seconds, 2 * forces @ direction(10)


def airfoil_race(openfoam: str | None) -> str:
    airfoil(quadrilaterals(c_grid(9)), 4, direction(10))  # for the kernels
    return "The airfoil at 10°\n\n" + _race(
        AIRFOIL_DRAG,
        0.03,
        {f"k = 4, {n} cells along a side": partial(our_airfoil, n, 4) for n in (9, 10)},
        {
            f"{n} cells along a side": partial(their_airfoil, openfoam, n)
            for n in (48, 64)
            if openfoam
        },
    )


if __name__ == "__main__":
    parts = {
        "resolved": resolved,
        "modelled": modelled,
        "pipe": lambda: f"{pipe(2)}\n\n{pipe(3)}",
        "plate": lambda: plate_race(openfoam),
        "airfoil": lambda: airfoil_race(openfoam),
    }
    parser = argparse.ArgumentParser(description=__doc__, epilog=entry_openfoam.INSTALL)
    parser.add_argument("--output", type=Path, default=Path("results"))
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--openfoam", default="", help="what to put before simpleFoam to start it")
    options = parser.parse_args()
    openfoam, notes = options.openfoam or "env", []
    if {"plate", "airfoil"} & {*options.only} and not entry_openfoam.is_installed(openfoam):
        openfoam = None
        notes = [f"OpenFOAM is skipped, for simpleFoam does not start. {entry_openfoam.INSTALL}"]
        print(*notes, flush=True)
    results = [parts[name]() for name in options.only]
    publish(options.output / "turbulent.md", machine(), *notes, *results)
