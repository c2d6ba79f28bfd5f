"""The Taylor-Green vortex at Re = 1600 breaks down into turbulence.

It starts from u = (sin x cos y cos z, −cos x sin y cos z, 0) in a periodic box of side 2π. The
planes x, y, z = 0 and π stay planes of symmetry, so an eighth of the box with slip walls is the
same flow. The rate at which it loses energy is compared with that of a spectral run on 512³ points.
"""

from argparse import Namespace
from pathlib import Path
from time import perf_counter

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import CellType, create_box

import hho_dolfinx as hho
from hho_dolfinx.scripting import figure, flags, published, say

NU = 1 / 1600


def taylor_green(n: int, degree: int, **options: object) -> hho.NavierStokes:
    mesh = create_box(MPI.COMM_WORLD, [(0, 0, 0), (np.pi,) * 3], (n, n, n), CellType.hexahedron)
    return hho.NavierStokes(mesh, degree, NU, bcs=[hho.Slip(lambda x: x[0] > -1)], **options)


def vortices(x: np.ndarray) -> tuple:
    sin, cos = np.sin(x), np.cos(x)
    return sin[0] * cos[1] * cos[2], -cos[0] * sin[1] * cos[2], 0


def follow(flow: hho.NavierStokes, stem: Path, options: Namespace) -> dict[str, np.ndarray]:
    """March with checkpoints, resuming an earlier run. Returns the monitor's columns."""
    checkpoint, t_end = Path(f"{stem}.checkpoint"), options.t_end
    if MPI.COMM_WORLD.bcast(checkpoint.exists()) and not options.fresh:
        flow.load(checkpoint)
        say(f"Resuming from {checkpoint} at t = {flow.time.value:g}. --fresh starts again.")
    monitor = flow.monitor(f"{stem}.csv", energy=flow.kinetic_energy, enstrophy=flow.enstrophy)
    monitor.write()
    for step, t in enumerate(flow.march(options.dt, t_end) if t_end > flow.time.value else (), 1):
        if step % 20 == 0 or t == t_end:
            flow.save(checkpoint)
    return monitor.read()


if __name__ == "__main__":
    options = flags(
        __doc__,
        {"paper": {"cells": 24}},
        paper=False,
        fresh=False,
        degree=3,
        cells=8,
        dt=0.05,
        t_end=10.0,
    )
    stem = options.output / f"taylor_green_k{options.degree}_n{options.cells}"
    # Each step is solved well below its own error in time. Where the flow is not resolved, the
    # default wave speed of 0.12 would need two or three times the iterations.
    flow = taylor_green(
        options.cells, options.degree, wave_speed=0.3, petsc_options={"snes_rtol": 1e-5}
    )
    flow.set_state(vortices)
    start = perf_counter()
    t, energy, enstrophy = (column[::2] for column in follow(flow, stem, options).values())
    energy, enstrophy = energy / np.pi**3, enstrophy / np.pi**3
    if steps := flow.ts.getStepNumber():
        each = MPI.COMM_WORLD.size * (perf_counter() - start) / steps / flow.sizes.unknowns
        say(f"{1e6 * each:.1f} core-µs for each of {flow.sizes.unknowns:,} unknowns and each step")

    loss, rows = -np.gradient(energy, t), published("taylor_green_re1600")
    say(f"The dissipation peaks at {loss.max():.5f} at t = {t[loss.argmax()]:.2f}")
    say("The spectral run's peaks at 0.01286 at t = 8.97")
    with figure(f"{stem}.png", columns=2) as (curves, plane):
        spectral = np.array([(row["t"], row["dissipation"]) for row in rows]).T
        curves.plot(*spectral, "k", linewidth=0.8, label="spectral, 512³")
        curves.plot(t, loss, label="−dK/dt")
        curves.plot(t, 2 * NU * enstrophy, "--", label="its resolved part, 2νE")
        curves.set(xlabel="t", xlim=(0, t[-1]), title="dissipation")
        curves.legend()
        x, y = np.meshgrid(*[np.linspace(0, np.pi, 200)] * 2)
        velocity = flow.probe(np.column_stack([x.ravel(), y.ravel(), np.full(x.size, np.pi / 8)]))[
            0
        ]
        image = plane.pcolormesh(x, y, np.linalg.norm(velocity, axis=1).reshape(x.shape))
        plane.set(title=f"speed on z = π/8 at t = {flow.time.value:g}", aspect="equal")
        plane.figure.colorbar(image, cax=plane.inset_axes([1.02, 0, 0.04, 1]))
