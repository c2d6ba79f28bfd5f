"""Turbulent flow between two walls at Re_τ = 180, with explicit steps and no model.

The flow rate is that of the direct simulation of Moser, Kim and Mansour (1999), whose mean velocity
and Reynolds stresses are drawn beside ours. Units are their friction velocity and half the height.
Their box is 4π × 2 × 4π/3. This one is smaller, so that it takes under an hour.
"""

from argparse import Namespace
from pathlib import Path

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, create_box
from scipy.interpolate import CubicSpline

import hho_dolfinx as hho
from hho_dolfinx.scripting import figure, flags, published, say

RE_TAU, BULK = 178.12, 15.68
LENGTH, WIDTH = np.pi, np.pi / 2

DRIFT = 9.0
"""The box travels at half the greatest speed, which doubles the stable step."""


def channel(cells: list[int], degree: int, **options: object) -> hho.NavierStokes:
    mesh = create_box(MPI.COMM_WORLD, [(0, -1, 0), (LENGTH, 1, WIDTH)], cells, CellType.hexahedron)
    mesh.geometry.x[:, 1] = np.tanh(1.7 * mesh.geometry.x[:, 1]) / np.tanh(1.7)
    bcs = [
        hho.Dirichlet(lambda x: np.isclose(abs(x[1]), 1), (-DRIFT, 0, 0)),
        hho.Periodic(lambda x: np.isclose(x[0], 0), lambda x: np.isclose(x[0], LENGTH)),
        hho.Periodic(lambda x: np.isclose(x[2], 0), lambda x: np.isclose(x[2], WIDTH)),
    ]
    rate = (BULK - DRIFT, 0, 0)
    return hho.NavierStokes(mesh, degree, 1 / RE_TAU, bcs=bcs, bulk_velocity=rate, **options)


def disturbed(x: np.ndarray) -> np.ndarray:
    """A blunt profile with oblique waves, which soon break down."""
    random, velocity = np.random.default_rng(0), np.zeros_like(x)
    for along, across in np.ndindex(3, 4):
        phases, sizes = random.uniform(0, 2 * np.pi, (2, 3, 1)), random.normal(size=(3, 1))
        wave = np.sin(2 * np.pi * (along * x[0] / LENGTH + (across + 1) * x[2] / WIDTH) + phases[0])
        velocity += sizes * wave * np.sin(4 * x[1] + phases[1])
    velocity[0] += 9 / 8 * BULK
    return velocity * (1 - x[1] ** 8) - np.array([[DRIFT], [0], [0]])


def follow(flow: hho.NavierStokes, stem: Path, options: Namespace) -> dict[str, np.ndarray]:
    """March with checkpoints, resuming an earlier run. Returns the monitor's columns."""
    checkpoint, t_end = Path(f"{stem}.checkpoint"), options.t_end
    if MPI.COMM_WORLD.bcast(checkpoint.exists()) and not options.fresh:
        flow.load(checkpoint)
        say(f"Resuming from {checkpoint} at t = {flow.time.value:g}. --fresh starts again.")
    else:
        flow.set_state(disturbed)
    monitor = flow.monitor(f"{stem}.csv", wall_stress=lambda: flow.driving_force[0])
    times = flow.march(options.dt, t_end, explicit=True) if t_end > flow.time.value else ()
    for count, t in enumerate(times, 1):
        if t >= options.transient:
            flow.statistics()
        if count % 20 == 0 or t == t_end:
            flow.save(checkpoint)
    return monitor.read()


def profiles(flow: hho.NavierStokes) -> dict[str, np.ndarray]:
    """Means over time, over planes and over both halves, by the distance y from the wall."""
    mesh, means = flow.mesh, flow.statistics()
    u, y = means.mean_velocity, ufl.SpatialCoordinate(mesh)[1]
    products = means.reynolds_stress + ufl.outer(u, u)
    parts = [1 - abs(y), u[0], *(products[i, i] for i in range(3)), -ufl.sign(y) * products[0, 1]]
    points, weights = basix.make_quadrature(basix.CellType.hexahedron, 12)
    cells = np.arange(mesh.topology.index_map(3).size_local, dtype=np.int32)
    own = fem.Expression(ufl.as_vector(parts), points).eval(mesh, cells).reshape(-1, len(parts))
    values = np.vstack(mesh.comm.allgather(own))
    plane = np.unique(values[:, 0].round(9), return_inverse=True)[1]
    weights = np.resize(weights, len(values))
    y, u, uu, vv, ww, uv = (
        np.bincount(plane, weights * column) / np.bincount(plane, weights) for column in values.T
    )
    return {"y": y, "u": u + DRIFT, "uu": uu - u**2, "vv": vv, "ww": ww, "uv": uv}


if __name__ == "__main__":
    options = flags(
        __doc__, fresh=False, degree=5, cells=[6, 8, 6], dt=0.05, transient=3.0, t_end=15.0
    )
    stem = options.output / f"channel_k{options.degree}_{'x'.join(map(str, options.cells))}"
    # Turbulence forgets errors far larger than this.
    flow = channel(options.cells, options.degree, petsc_options={"snes_rtol": 1e-4})
    t, wall_stress = follow(flow, stem, options).values()
    friction = np.sqrt(wall_stress[t >= min(options.transient, t[-1])].mean())

    ours, rows = profiles(flow), published("channel_re180")
    theirs = {name: np.array([row[name] for row in rows]) for name in ours}
    y_plus, u_plus = RE_TAU * friction * ours["y"], ours["u"] / friction
    errors = CubicSpline(y_plus, u_plus)(RE_TAU * theirs["y"]) / theirs["u"] - 1
    say(f"Re_τ is {RE_TAU * friction:.1f}, and {RE_TAU} in the direct simulation")
    say(f"In wall units, the mean velocity differs from that by at most {abs(errors).max():.1%}")
    with figure(f"{stem}.png", columns=2) as (mean, stresses):
        mean.semilogx(RE_TAU * theirs["y"], theirs["u"], "k.", label="Moser, Kim and Mansour")
        mean.semilogx(y_plus, u_plus, label=f"k = {options.degree}, {flow.sizes.cells} cells")
        mean.set(xlabel="y⁺", ylabel="u⁺", title="mean velocity")
        mean.legend()
        for name in "uu", "vv", "ww", "uv":
            stresses.plot(RE_TAU * theirs["y"], theirs[name], "k.")
            stresses.plot(y_plus, ours[name] / friction**2, label=f"{name[0]}′{name[1]}′")
        stresses.set(xlabel="y⁺", title="Reynolds stresses, in wall units")
        stresses.legend()
