"""Turbulent flow through a square duct with a 90° bend, by the iterative solver."""

import argparse
import sys
import time
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx.mesh import Mesh, create_mesh
from numpy.typing import NDArray

sys.path.append(str(Path(__file__).parent.parent / "demos"))

import hho_dolfinx as hho
from workloads import resident

RADIUS, INLET, OUTLET, REYNOLDS = 2.3, 3.0, 5.0, 40_000


def refined(lines: NDArray) -> NDArray:
    """With the midpoints, for a geometry of order 2."""
    return np.interp(np.arange(2 * len(lines) - 1) / 2, np.arange(len(lines)), lines)


def bend(across: int, along: int, first: float) -> Mesh:
    """Hexahedra in a duct of unit width, whose cells at the walls are ``first`` thick."""
    half = np.append(0, np.geomspace(first, 0.5, across // 2)) - 0.5
    section, arc = refined(np.append(half, -half[-2::-1])), RADIUS * np.pi / 2
    pieces = (-INLET, 0, along // 4), (0, arc, along // 2), (arc, arc + OUTLET, along // 4)
    path = refined(np.unique(np.concatenate([np.linspace(a, b, n + 1) for a, b, n in pieces])))
    s, r, z = np.meshgrid(path, section, section, indexing="ij")
    angle = np.clip(s, 0, arc) / RADIUS
    x = (RADIUS - r) * np.sin(angle) + np.minimum(s, 0)
    y = RADIUS - (RADIUS - r) * np.cos(angle) + np.maximum(s - arc, 0)

    variant = basix.LagrangeVariant.equispaced
    element = basix.ufl.element("P", "hexahedron", 2, lagrange_variant=variant, shape=(3,))
    offsets = np.rint(2 * element.basix_element.points).astype(int)
    corners = 2 * np.indices([n // 2 for n in s.shape]).reshape(3, -1).T
    cells = np.ravel_multi_index(tuple((corners[:, None] + offsets).transpose(2, 0, 1)), s.shape)
    own = slice(None if MPI.COMM_WORLD.rank == 0 else 0)
    points = np.stack([x, y, z], axis=-1).reshape(-1, 3)
    return create_mesh(MPI.COMM_WORLD, cells[own], ufl.Mesh(element), points[own])


def inlet(x: NDArray) -> NDArray:
    return x[0] < -INLET + 1e-9


def outlet(x: NDArray) -> NDArray:
    return x[1] > RADIUS + OUTLET - 1e-9


def wall(x: NDArray) -> NDArray:
    radius = np.hypot(np.maximum(x[0], 0), np.minimum(x[1] - RADIUS, 0))
    return np.maximum(abs(radius - RADIUS), abs(x[2])) > 0.5 - 1e-9


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--across", type=int, default=16)
    parser.add_argument("--along", type=int, default=44)
    parser.add_argument("--first", type=float, default=1e-3)
    parser.add_argument("--degree", type=int, default=1)
    options = parser.parse_args()
    start, mesh = time.process_time(), bend(options.across, options.along, options.first)
    bcs = [hho.Dirichlet(inlet, (1, 0, 0)), hho.Wall(wall), hho.Pressure(outlet, 0)]
    flow = hho.NavierStokes(
        mesh,
        options.degree,
        1 / REYNOLDS,
        bcs=bcs,
        turbulence=hho.SpalartAllmaras(),
        solver="iterative",
    )
    report, walls, entry = flow.solve_steady(), flow.surface(wall), flow.surface(inlet)
    summary = (
        f"{flow.sizes.unknowns:,} coupled unknowns, {report.iterations} Newton and "
        f"{report.linear_iterations} Krylov iterations, {time.process_time() - start:.0f} s, "
        f"{resident(peak=True) / 1073.7:.1f} GiB. "
        f"Mean y+ {np.average(walls.y_plus, weights=walls.weights):.1f}, "
        f"pressure loss {2 * entry.pressure @ entry.weights:.4f} dynamic heads."
    )
    if mesh.comm.rank == 0:
        print(summary)
