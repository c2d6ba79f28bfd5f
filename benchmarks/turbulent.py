"""Turbulent flows: their accuracy with and without wall functions, and races against OpenFOAM.

Times are the processor's, on one core, and start once there is a grid.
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

import demo_airfoil
import demo_flat_plate
import entry_openfoam
import hho_dolfinx as hho
from common import at
from demo_flat_plate import on_plate, plate
from record import machine, publish, table
from structured import graded, joined, quadrilaterals, subdivided, tensor

PLATE_DRAG, AIRFOIL_DRAG = 0.00288, 0.0124
BUMP_FRICTION = {0.6321975: 0.005193, 0.75: 0.006155, 0.8678025: 0.002676}
"""By ReFRESCO, an incompressible code, on the finest of NASA's grids."""


def off(value: float, exact: float) -> str:
    return f"{value / exact - 1:+.2%}"


def mean_y_plus(flow: hho.NavierStokes, where: Callable | list) -> str:
    wall = flow.surface(where)
    return f"{np.average(wall.y_plus, weights=wall.weights):.0f}"


def bump() -> str:
    """NASA's bump in a channel, at Re = 3e6 for a unit of length."""
    ends, outer = graded(0.01, 0.3, 4), graded(0.01, 25, 8)
    x = joined(-outer, ends, np.linspace(0.3, 1.2, 19), 1.5 - ends, 1.5 + outer)
    grid = tensor(subdivided(x, 4), subdivided(graded(4e-5, 5, 16), 4))
    x, y = grid[..., 0], grid[..., 1]
    y += (1 - y / 5) * 0.05 * np.sin(np.pi * np.clip((x - 0.3) / 0.9, 0, 1)) ** 4

    def on_wall(x: np.ndarray) -> np.ndarray:
        return (x[1] < 0.06) & (abs(x[0] - 0.75) < 0.7501)

    bcs = [
        hho.Dirichlet(at(0, -25), (1, 0)),
        hho.Wall(on_wall),
        hho.Slip([lambda x: (x[1] < 1e-12) & (abs(x[0] - 0.75) > 0.7499), *at(1, 5)]),
        hho.Neumann(at(0, 26.5)),
    ]
    mesh, model = quadrilaterals(grid, order=4), hho.SpalartAllmaras()
    flow = hho.NavierStokes(mesh, 3, 1 / 3e6, bcs=bcs, turbulence=model, verbose=False)
    iterations, wall = flow.solve_steady().iterations, flow.surface(on_wall)
    order = np.argsort(wall.points[:, 0])
    friction = 2 * np.linalg.norm(wall.shear[order], axis=1)
    found = np.interp(list(BUMP_FRICTION), wall.points[order, 0], friction)
    rows = [
        (x, f"{ours:.6f}", theirs, off(ours, theirs))
        for (x, theirs), ours in zip(BUMP_FRICTION.items(), found, strict=True)
    ]
    title = f"The bump on {flow.sizes.cells} cells at k = 3, in {iterations} Newton iterations"
    return f"{title}\n\n{table(['x', 'c_f', 'ReFRESCO', 'off by'], rows)}"


def _first_cells(title: str, heights: dict[int, tuple], wall_function: bool) -> str:
    rows = []
    for degree, wanted in heights.items():
        for y_plus in wanted:
            grid = demo_flat_plate.grid(12, y_plus, growth={1: 1.5, 2: 2, 3: 2.2}[degree])
            flow = plate(grid, degree, wall_function, verbose=False)
            iterations, drag = flow.solve_steady().iterations, flow.force_on(on_plate)[0]
            rows.append((degree, mean_y_plus(flow, on_plate), iterations, off(drag, PLATE_DRAG)))
    return f"{title}\n\n{table(['k', 'mean y⁺', 'iterations', 'c_D off by'], rows)}"


def resolved() -> str:
    heights = {1: (1, 4, 10, 12), 2: (4, 10, 20, 26, 30), 3: (10, 20, 30, 52, 60)}
    return _first_cells("The plate with a resolved wall", heights, wall_function=False)


def modelled() -> str:
    heights = dict.fromkeys((1, 2, 3), (30, 100, 300))
    return _first_cells("The plate with a wall function", heights, wall_function=True)


def pipe(degree: int) -> str:
    """A periodic piece of a smooth pipe of unit diameter, with a wall function."""
    rows = []
    for reynolds, y_plus in (1e4, 30), (3e4, 30), (1e5, 30), (1e5, 100), (1e6, 100), (1e6, 300):
        prandtl = brentq(lambda r, re=reynolds: r + 0.8 - 2 * np.log10(re / r), 1, 20) ** -2
        first = y_plus / (reynolds * np.sqrt(prandtl / 8))
        radii = 0.5 - graded(first, 0.5, int(np.log2(0.5 / first)) + 1)
        mesh, wall = quadrilaterals(tensor(np.linspace(0, 1, 4), radii)), at(1, 0.5)
        bcs = [hho.Periodic(at(0, 0), at(0, 1)), hho.Axis(at(1, 0))]
        flow = hho.NavierStokes(
            mesh,
            degree,
            1 / reynolds,
            bcs=[*bcs, hho.Wall(wall, wall_function=True)],
            axisymmetric=True,
            bulk_velocity=(1, 0),
            turbulence=hho.SpalartAllmaras(),
            verbose=False,
        )
        iterations, factor = flow.solve_steady().iterations, 2 * flow.driving_force[0]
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


def plate_race(openfoam: str | None) -> str:
    def ours(cells: int, degree: int) -> tuple[float, float]:
        grid = demo_flat_plate.grid(cells, y_plus=5 * degree)
        start, flow = process_time(), plate(grid, degree, verbose=False)
        flow.solve_steady()
        return process_time() - start, flow.force_on(on_plate)[0]

    def patch_of(x: np.ndarray) -> str:
        if (x[1] == 0).all():
            return "wall" if on_plate(x).all() else "mirror"
        return "inlet" if (x[0] < -0.3333).all() else "outlet"

    def theirs(cells: int, layers: int) -> tuple[np.ndarray, np.ndarray]:
        x = demo_flat_plate.grid(cells, 1)[:, 0, 0]
        y = graded(60 / layers * demo_flat_plate.WALL_UNIT, 1, layers)
        case = tensor(x, y), patch_of, demo_flat_plate.NU, (1, 0)
        seconds, forces = entry_openfoam.simple_foam(openfoam, *case, 1000, relaxation=0.95)
        return seconds, forces[:, 0]

    ours(6, 2), ours(6, 3)  # for the kernels
    settings, grids = [(6, 2), (9, 2), (12, 2), (6, 3), (9, 3)], [(24, 36), (36, 54), (48, 72)]
    return "The plate\n\n" + _race(
        PLATE_DRAG,
        0.005,
        {f"k = {k}, {n} cells along it": partial(ours, n, k) for n, k in settings},
        {f"{n} cells along it, {m} across": partial(theirs, n, m) for n, m in grids if openfoam},
    )


def airfoil_race(openfoam: str | None) -> str:
    stream = demo_airfoil.direction(10)

    def ours(cells: int) -> tuple[float, float]:
        start, flow = process_time(), demo_airfoil.airfoil(cells, 4, 10, verbose=False)
        flow.solve_steady()
        return process_time() - start, demo_airfoil.lift_and_drag(flow, 10)[1]

    def patch_of(x: np.ndarray) -> str:
        return "wall" if demo_airfoil.on_airfoil(x).all() else "far"

    def theirs(cells: int) -> tuple[np.ndarray, np.ndarray]:
        case = demo_airfoil.c_grid(cells, order=1, first=2e-4), patch_of, demo_airfoil.NU, stream
        seconds, forces = entry_openfoam.simple_foam(openfoam, *case, 1500, relaxation=0.9)
        return seconds, 2 * forces @ stream

    demo_airfoil.airfoil(9, 4, 10, verbose=False)  # for the kernels
    return "The airfoil at 10°\n\n" + _race(
        AIRFOIL_DRAG,
        0.03,
        {f"k = 4, {n} cells along a side": partial(ours, n) for n in (9, 10)},
        {f"{n} cells along a side": partial(theirs, n) for n in (48, 64) if openfoam},
    )


if __name__ == "__main__":
    parts = {
        "resolved": resolved,
        "modelled": modelled,
        "pipe": lambda: f"{pipe(2)}\n\n{pipe(3)}",
        "bump": bump,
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
