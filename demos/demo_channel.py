"""Turbulent flow between two walls at Re_τ = 180, with no model.

The flow rate is that of the direct simulation of Moser, Kim and Mansour (1999), whose mean velocity
and Reynolds stresses are drawn beside ours. Units are their friction velocity and half the height.
Their box is 4π × 2 × 4π/3. This one is smaller, so that it takes minutes and not days.
"""

from argparse import Namespace
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import CellType, create_box

import hho_dolfinx as hho
from hho_dolfinx.scripting import figure, flags, published, say

RE_TAU, BULK = 178.12, 15.68
LENGTH, WIDTH = 4.0, 2.0


def walls(x: np.ndarray) -> np.ndarray:
    return np.isclose(abs(x[1]), 1)


def channel(cells: list[int], degree: int, **options: object) -> hho.NavierStokes:
    mesh = create_box(MPI.COMM_WORLD, [(0, -1, 0), (LENGTH, 1, WIDTH)], cells, CellType.hexahedron)
    mesh.geometry.x[:, 1] = np.tanh(1.7 * mesh.geometry.x[:, 1]) / np.tanh(1.7)
    bcs = [
        hho.Dirichlet(walls, 0),
        hho.Periodic(lambda x: np.isclose(x[0], 0), lambda x: np.isclose(x[0], LENGTH)),
        hho.Periodic(lambda x: np.isclose(x[2], 0), lambda x: np.isclose(x[2], WIDTH)),
    ]
    return hho.NavierStokes(mesh, degree, 1 / RE_TAU, bcs=bcs, bulk_velocity=(BULK, 0, 0), **options)


def disturbed(x: np.ndarray) -> np.ndarray:
    """A blunt profile with oblique waves, which break down within a few units of time."""
    random, velocity = np.random.default_rng(0), np.zeros_like(x)
    for along, across in np.ndindex(3, 4):
        phases, sizes = random.uniform(0, 2 * np.pi, (2, 3, 1)), random.normal(size=(3, 1))
        wave = np.sin(2 * np.pi * (along * x[0] / LENGTH + (across + 1) * x[2] / WIDTH) + phases[0])
        velocity += sizes * wave * np.sin(4 * x[1] + phases[1])
    velocity[0] += 9 / 8 * BULK
    return velocity * (1 - x[1] ** 8)


def run(flow: hho.NavierStokes, stem: Path, options: Namespace) -> None:
    """March with checkpoints, resuming an earlier run, and average after the transient."""
    checkpoint = Path(f"{stem}.checkpoint")
    if MPI.COMM_WORLD.bcast(checkpoint.exists()) and not options.fresh:
        flow.load(checkpoint)
        say(f"Resuming from {checkpoint} at t = {flow.time.value:g}. --fresh starts again.")
    else:
        flow.set_state(disturbed)
    flow.monitor(f"{stem}.csv", wall_stress=lambda: flow.driving_force[0], energy=flow.kinetic_energy)
    for step, t in enumerate(flow.march(options.dt, options.t_end), 1):
        if t >= options.transient:
            flow.statistics()
        if step % 100 == 0 or t == options.t_end:
            flow.save(checkpoint)


if __name__ == "__main__":
    options = flags(
        __doc__, fresh=False, degree=4, cells=[6, 8, 6], dt=0.005, transient=5.0, t_end=20.0
    )
    stem = options.output / f"channel_k{options.degree}_{'x'.join(map(str, options.cells))}"
    flow = channel(options.cells, options.degree, petsc_options={"snes_rtol": 1e-4, "ts_bdf_order": 3})
    run(flow, stem, options)
