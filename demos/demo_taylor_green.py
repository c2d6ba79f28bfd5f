"""The Taylor-Green vortex at Re = 1600 breaks down into turbulence.

It starts from u = (sin x cos y cos z, −cos x sin y cos z, 0) in a periodic box of side 2π. The
planes x, y, z = 0 and π stay planes of symmetry, so an eighth of the box with slip walls is the
same flow. The rate at which it loses energy is compared with that of a spectral run on 512³ points.
"""

from time import perf_counter

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import CellType, create_box

import hho_dolfinx as hho
from common import COMM, draw_plane, figure, flags, follow, reference, say

NU = 1 / 1600


def taylor_green(n: int, degree: int, **options: object) -> hho.NavierStokes:
    mesh = create_box(MPI.COMM_WORLD, [(0, 0, 0), (np.pi,) * 3], (n, n, n), CellType.hexahedron)
    return hho.NavierStokes(mesh, degree, NU, bcs=[hho.Slip(lambda x: x[0] > -1)], **options)


def vortices(x: np.ndarray) -> tuple:
    sin, cos = np.sin(x), np.cos(x)
    return sin[0] * cos[1] * cos[2], -cos[0] * sin[1] * cos[2], 0


if __name__ == "__main__":
    options = flags(__doc__, {"cells": 24}, degree=3, cells=8, dt=0.05, t_end=10.0)
    stem = options.output / f"taylor_green_k{options.degree}_n{options.cells}"
    # Each step is solved well below its own error in time. Where the flow is not resolved, the
    # default wave speed of 0.12 would need two or three times the iterations.
    flow = taylor_green(
        options.cells, options.degree, wave_speed=0.3, petsc_options={"snes_rtol": 1e-5}
    )
    flow.set_state(vortices)
    start = perf_counter()
    t, energy, enstrophy = follow(flow, stem, options, every=2).T / [[1], [np.pi**3], [np.pi**3]]
    if steps := flow.ts.getStepNumber():
        each = COMM.size * (perf_counter() - start) / steps / flow.sizes.unknowns
        say(f"{1e6 * each:.1f} core-µs for each of {flow.sizes.unknowns:,} unknowns and each step")

    loss, rows = -np.gradient(energy, t), reference("taylor_green_re1600")
    say(f"The dissipation peaks at {loss.max():.5f} at t = {t[loss.argmax()]:.2f}")
    say("The spectral run's peaks at 0.01286 at t = 8.97")
    with figure(f"{stem}.png", columns=2) as (curves, plane):
        spectral = np.array([(row["t"], row["dissipation"]) for row in rows]).T
        curves.plot(*spectral, "k", linewidth=0.8, label="spectral, 512³")
        curves.plot(t, loss, label="−dK/dt")
        curves.plot(t, 2 * NU * enstrophy, "--", label="its resolved part, 2νE")
        curves.set(xlabel="t", xlim=(0, t[-1]), title="dissipation")
        curves.legend()
        corners = (0, 0, np.pi / 8), (np.pi, np.pi, np.pi / 8)
        draw_plane(plane, flow, *corners, f"speed on z = π/8 at t = {t[-1]:g}")
