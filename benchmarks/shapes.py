"""Shape derivatives against central differences, and what they and a sector cost."""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path
from time import process_time
from typing import Any

import numpy as np

sys.path.append(str(Path(__file__).parent.parent / "demos"))

import hho_dolfinx as hho
from demo_airfoil import airfoil, c_grid, direction, on_airfoil, quadrilaterals
from known_goals import COMM, dfg, ring
from record import machine, publish, table


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = process_time()
    return work(), process_time() - start


def row(name: str, mesh: Any, make: Callable, goal: hho.Force, displacement: Callable) -> tuple:
    def solved(mesh: Any) -> hho.NavierStokes:
        (flow := make(mesh)).verbose = False
        flow.solve_steady()
        return flow

    make(mesh)  # for the kernels
    flow, solve = timed(lambda: solved(mesh))
    (slopes,), derivative = timed(lambda: flow.derivative(goal, [flow.mesh]))
    owned, gaps = flow.mesh.geometry.index_map().size_local, []
    for step in 1e-3, 1e-5:
        ends = [
            solved(hho.deform(mesh, goal.where, lambda x, s=s: s * np.array(displacement(x))))
            for s in (step, -step)
        ]
        change = (ends[0].mesh.geometry.x - ends[1].mesh.geometry.x)[:owned, :2]
        difference = (ends[0].force_on(goal.where) - ends[1].force_on(goal.where)) @ goal.direction
        gaps.append(f"{COMM.allreduce(np.vdot(slopes[:owned], change)) / difference - 1:.1e}")
    return name, *gaps, f"{solve:.2f}", f"{derivative:.2f}", f"{derivative / solve:.1f}"


def cylinder(order: int) -> tuple:
    case = dfg(2, 0, order)
    goal = hho.Force("cylinder", np.array([1, 0]))
    name = f"DFG 2D-1, drag, k = 3, triangles of order {order}"
    return row(
        name, case.mesh, lambda m: case.flow(m, 3), goal, lambda x: (0 * x[0], (x[1] - 0.2) / 10)
    )


def wing() -> tuple:
    def camber(x: np.ndarray) -> tuple:
        return 0 * x[0], 0.1 * x[0] * (1 - x[0])

    goal, mesh = hho.Force(on_airfoil, direction(100)), quadrilaterals(c_grid(10))
    name = "The turbulent airfoil, lift, k = 3, quadrilaterals of order 4"
    return row(name, mesh, lambda m: airfoil(m, 3, direction(10)), goal, camber)


def sector(share: int) -> tuple:
    mesh, _, arc = ring("quadrilateral", angle := 2 * np.pi / share, (16, 192 // share))

    def spoke(turn: float) -> Callable:
        return lambda x: abs(np.angle((x[0] + 1j * x[1]) * np.exp(-1j * turn))) < 1e-9

    bcs = [hho.Wall(arc(1), hho.Rotation(1)), hho.Wall(arc(2))]
    bcs += [hho.Periodic(spoke(0), spoke(angle))] * (share > 1)
    runs = [
        timed(lambda: hho.NavierStokes(mesh, 3, 0.01, bcs=bcs, verbose=False).solve_steady())
        for _ in range(3)
    ]
    return f"1/{share}", f"{min(seconds for _, seconds in runs):.2f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("results"))
    options = parser.parse_args()
    heads = ["case", "off at a step of 1e-3", "at 1e-5", "solve, s", "derivative, s", "ratio"]
    shapes = table(heads, [cylinder(2), cylinder(4), wing()])
    sectors = table(["part of a ring", "seconds"], map(sector, (1, 4, 12)))
    if COMM.rank == 0:
        publish(options.output / "shapes.md", machine(), shapes, sectors)
