"""Meshes and exact solutions with solids."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh as dmesh

import hho_dolfinx as hho
from support import FLAT, at, scrambled


def layered(cell, n, cuts=(0.25, 0.75), size=1.0):
    """A distorted and scrambled unit box whose facets follow some planes y = constant."""
    dim = 2 if cell in FLAT else 3
    create = dmesh.create_unit_square if dim == 2 else dmesh.create_unit_cube
    plain = create(MPI.COMM_SELF, *np.broadcast_to(n, dim).tolist(), dmesh.CellType[cell])
    x = plain.geometry.x[:, :dim].copy()
    moves = np.random.default_rng(1).uniform(-0.15, 0.15, x.shape) / np.array(n)
    moves[~(abs(x - 0.5) < 0.499).all(axis=1)] = 0
    moves[np.isclose(x[:, 1:2], cuts).any(axis=1), 1] = 0
    return scrambled(cell, size * (x + moves), plain.geometry.dofmaps[0])


def between(low, high):
    return lambda x: (x[1] > low - 1e-9) & (x[1] < high + 1e-9)


def end(position, low=0.25, high=0.75):
    return lambda x: np.isclose(x[0], position) & between(low, high)(x)


BELOW, CHANNEL, ABOVE = between(0, 0.25), between(0.25, 0.75), between(0.75, 1)


def parabola(mesh):
    x = ufl.SpatialCoordinate(mesh)
    return ufl.as_vector([16 * (x[1] - 0.25) * (0.75 - x[1]), *[0] * (len(x) - 1)])


def channel(mesh, degree=2, scheme="hll", nu=0.1, **options):
    """Poiseuille flow between two solid plates."""
    bcs = [hho.Dirichlet(end(0), parabola(mesh)), hho.Pressure(end(1), 0)]
    if mesh.topology.dim == 3:
        bcs.append(hho.Slip([lambda x, z=z: z(x) & CHANNEL(x) for z in at(2, 0, 1)]))
    options = {"verbose": False, "solid": [BELOW, ABOVE], **options}
    return hho.NavierStokes(mesh, degree, nu, scheme, bcs, **options)
