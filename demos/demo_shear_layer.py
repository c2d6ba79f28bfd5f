"""Two shear layers roll up in a periodic unit square, under the Euler equations.

    u = tanh(30 (y − 1/4)) below y = 1/2 and tanh(30 (3/4 − y)) above,    v = 0.05 sin 2πx.

The exact flow keeps its kinetic energy, so what is lost measures the scheme's dissipation.
Give several values of --cells to see its order.
"""

from argparse import Namespace
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import CellType, create_unit_square

import hho_dolfinx as hho
from hho_dolfinx.scripting import figure, flags, say


def layers(x: np.ndarray) -> tuple:
    return np.tanh(30 * (0.25 - abs(x[1] - 0.5))), 0.05 * np.sin(2 * np.pi * x[0])


def shear_layer(
    n: int, cell: str, degree: int, scheme: str | hho.schemes.Scheme
) -> hho.NavierStokes:
    mesh = create_unit_square(MPI.COMM_WORLD, n, n, CellType[cell])
    bcs = [hho.Periodic(*hho.at(0, 0, 1)), hho.Periodic(*hho.at(1, 0, 1))]
    flow = hho.NavierStokes(mesh, degree, 0, scheme, bcs, wave_speed=1)  # as in the paper
    flow.set_state(layers)
    return flow


def follow(flow: hho.NavierStokes, stem: Path, options: Namespace) -> dict[str, np.ndarray]:
    """March with checkpoints, resuming an earlier run. Returns the monitor's columns."""
    checkpoint, t_end = Path(f"{stem}.checkpoint"), options.t_end
    if MPI.COMM_WORLD.bcast(checkpoint.exists()) and not options.fresh:
        flow.load(checkpoint)
        say(f"Resuming from {checkpoint} at t = {flow.time.value:g}. --fresh starts again.")
    monitor = flow.monitor(f"{stem}.csv", energy=flow.kinetic_energy)
    monitor.write()
    for step, t in enumerate(flow.march(options.dt, t_end) if t_end > flow.time.value else (), 1):
        if step % 100 == 0 or t == t_end:
            flow.save(checkpoint)
    return monitor.read()


if __name__ == "__main__":
    presets = {"paper": {"cells": [8, 16, 32, 64, 128], "dt": 1e-3}}
    options = flags(
        __doc__,
        presets,
        paper=False,
        fresh=False,
        scheme="hll",
        degree=3,
        cells=[8, 16, 32],
        cell="quadrilateral",
        dt=4e-3,
        t_end=2.0,
    )
    name = f"shear_layer_{options.scheme}_k{options.degree}"
    with figure(options.output / f"{name}.png", columns=2) as axes:
        coarser = None
        for n in options.cells:
            flow = shear_layer(n, options.cell, options.degree, options.scheme)
            stem = options.output / f"{name}_{options.cell}{n}_dt{options.dt:g}"
            t, energy = follow(flow, stem, options).values()
            loss = 1 - energy / energy[0]
            order = (
                ""
                if coarser is None
                else f", order {np.log(coarser[1] / loss[-1]) / np.log(n / coarser[0]):.2f}"
            )
            say(f"k = {options.degree}, n = {n}: relative energy loss {loss[-1]:.3e}{order}")
            coarser = n, loss[-1]
            axes[1].semilogy(t[1:], abs(loss[1:]), label=f"{n} × {n}")
        axes[1].set(xlabel="t", title="relative loss of energy")
        axes[1].legend()
        flow.plot(flow.vorticity, axes[0], f"vorticity at t = {t[-1]:g}", limit=30)
