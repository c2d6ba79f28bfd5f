"""The Gresho-Chan vortex, drifting across a periodic unit square at ν = 1e-5.

Around the centre the swirl speed is 5r up to r = 0.2, then 2 − 5r up to r = 0.4, then zero.
The drift (1/3, 1/3) brings the vortex back at t = 3. Only viscosity should take energy from it,
at the rate dK/dt = −2νE, where E is the enstrophy.
"""

from argparse import Namespace
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import CellType, create_unit_square

import hho_dolfinx as hho
from hho_dolfinx.scripting import figure, flags, say

NU = 1e-5


def vortex(x: np.ndarray) -> tuple:
    dx, dy = x[0] - 0.5, x[1] - 0.5
    r = np.maximum(np.hypot(dx, dy), 1e-12)
    spin = np.clip(2 / r - 5, 0, 5)
    return 1 / 3 - spin * dy, 1 / 3 + spin * dx


def gresho(n: int, degree: int, scheme: str, **options: object) -> hho.NavierStokes:
    mesh = create_unit_square(MPI.COMM_WORLD, n, n, CellType.quadrilateral)
    bcs = [hho.Periodic(*hho.at(0, 0, 1)), hho.Periodic(*hho.at(1, 0, 1))]
    flow = hho.NavierStokes(
        mesh, degree, NU, scheme, bcs, wave_speed=1, **options
    )  # as in the paper
    flow.set_state(vortex)
    return flow


def follow(flow: hho.NavierStokes, stem: Path, options: Namespace) -> dict[str, np.ndarray]:
    """March with checkpoints, resuming an earlier run. Returns the monitor's columns."""
    checkpoint, t_end = Path(f"{stem}.checkpoint"), options.t_end
    if MPI.COMM_WORLD.bcast(checkpoint.exists()) and not options.fresh:
        flow.load(checkpoint)
        say(f"Resuming from {checkpoint} at t = {flow.time.value:g}. --fresh starts again.")
    monitor = flow.monitor(f"{stem}.csv", energy=flow.kinetic_energy, enstrophy=flow.enstrophy)
    monitor.write()
    for step, t in enumerate(flow.march(options.dt, t_end) if t_end > flow.time.value else (), 1):
        if step % 100 == 0 or t == t_end:
            flow.save(checkpoint)
    return monitor.read()


if __name__ == "__main__":
    presets = {"paper": {"cells": 32, "dt": 3e-4}}
    options = flags(
        __doc__,
        presets,
        paper=False,
        fresh=False,
        scheme="hll",
        degree=4,
        cells=16,
        dt=3e-3,
        t_end=3.0,
    )
    name = f"gresho_{options.scheme}_k{options.degree}_n{options.cells}_dt{options.dt:g}"
    flow = gresho(options.cells, options.degree, options.scheme)
    t, energy, enstrophy = follow(flow, options.output / name, options).values()

    lost = np.append(0, np.cumsum(NU * (enstrophy[1:] + enstrophy[:-1]) * np.diff(t)))
    expected = energy[0] - lost
    say(f"energy     {energy[0]:.6f} → {energy[-1]:.6f}  (by viscosity alone {expected[-1]:.6f})")
    say(f"enstrophy  {enstrophy[0]:.3f} → {enstrophy[-1]:.3f}")
    with figure(options.output / f"{name}.png", columns=3) as axes:
        flow.plot(flow.vorticity, axes[0], f"vorticity at t = {t[-1]:g}", limit=11)
        axes[1].plot(t, energy, label=f"{options.scheme}, k = {options.degree}")
        axes[1].plot(t, expected, "k--", label="dK/dt = −2νE")
        axes[1].set(xlabel="t", title="kinetic energy K")
        axes[1].legend()
        axes[2].plot(t, enstrophy)
        axes[2].set(xlabel="t", title="enstrophy E")
