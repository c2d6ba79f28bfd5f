"""Shuffled meshes of thin cells on a curved wall, and a boundary layer that is known exactly."""

from itertools import permutations, product

import basix
import numpy as np
import ufl

import hho_dolfinx as hho
from hho_dolfinx.mesh.build.distribution import distribute
from hho_dolfinx.mesh.build.raw import Block, RawMesh
from hho_dolfinx.mesh.build.tiling import tile
from support import COMM, everywhere, force_for

# Corners of the unit box, whose axes run along the wall, away from it, and along the span.
SQUARE, CUBE = (np.array(list(product((0, 1), repeat=dim)))[:, ::-1] for dim in (2, 3))
CUTS = {
    "quadrilateral": [SQUARE],
    "triangle": [SQUARE[[0, 1, 3]], SQUARE[[0, 2, 3]]],
    "hexahedron": [CUBE],
    "prism": [CUBE[[0, 1, 5, 2, 3, 7]], CUBE[[0, 4, 5, 2, 6, 7]]],  # triangles on the wall
    "prism on its side": [CUBE[[0, 1, 3, 4, 5, 7]], CUBE[[0, 2, 3, 4, 6, 7]]],
    "tetrahedron": [CUBE[[0, a, a + b, 7]] for a, b in permutations((1, 2, 4), 2)],
}


def turned(shape, corners, random):
    """The same cell with its vertices in another order."""
    if shape == "prism":
        return corners.reshape(2, 3, 3)[random.permutation(2)][:, random.permutation(3)].reshape(
            6, 3
        )
    dim = corners.shape[1]
    if len(corners) == dim + 1:
        return random.permutation(corners)
    return corners[corners @ 2 ** random.permutation(dim) ^ random.integers(2**dim)]


def mapped(kind_at, counts, position, order, seed=0, is_closed=False):
    """A grid of boxes, each cut as ``kind_at`` its indices says, and mapped by ``position``."""
    if COMM.rank:
        return distribute(COMM, None)
    random, cells = np.random.default_rng(seed), {}
    variant = basix.LagrangeVariant.equispaced
    for index in random.permutation(list(np.ndindex(*counts))):
        kind = kind_at(*index)
        shape = kind.split()[0]
        linear, curved = (
            basix.create_element(basix.ElementFamily.P, basix.CellType[shape], degree, variant)
            for degree in (1, order)
        )
        mixes = linear.tabulate(0, curved.points)[0, :, :, 0]
        for corners in CUTS[kind]:
            nodes = np.rint(order * (index + mixes @ turned(shape, corners, random))).astype(int)
            cells.setdefault(shape, []).append(nodes)
    lattice = order * np.array(counts) + 1
    numbers = random.permutation(lattice.prod()).reshape(lattice)
    if is_closed:
        numbers[-1] = numbers[0]
    x = np.zeros((numbers.size, len(counts)))
    x[numbers] = np.stack(position(*np.indices(lattice) / order), axis=-1)
    blocks = [Block(shape, numbers[tuple(np.array(n).T)].T, order) for shape, n in cells.items()]
    return distribute(COMM, tile(RawMesh(x, blocks), split=False))


def ring(kind, thickness, around=8, layers=10, order=4, size=1.0, seed=0, step=np.pi / 16, outer=2):
    """A sector from the radius 1, graded to a layer. Two kinds are joined by "and"."""
    kinds, rate = kind.split(" and "), 1 + np.log((outer - 1) / thickness)
    dim = CUTS[kinds[0]][0].shape[1]
    radii = 1 + (outer - 1) * np.expm1(rate * np.linspace(0, 1, layers + 1)) / np.expm1(rate)

    def position(i, j, *span):
        r = size * np.interp(j, np.arange(layers + 1), radii)
        return r * np.sin(step * i), r * np.cos(step * i), *(size * step * z for z in span)

    def kind_at(i, j, *_):  # the kinds meet within the layer
        return kinds[-1] if (i % 2 if "hexahedron" in kinds else j > 2) else kinds[0]

    return mapped(kind_at, (around, layers, 1)[:dim], position, order, seed)


def on_wall(size=1.0):
    return lambda x: abs(np.hypot(x[0], x[1]) / size - 1) < 1e-9


def layer(mesh, thickness, size=1.0):
    """The velocity and pressure of a layer on a cylinder."""
    x = ufl.SpatialCoordinate(mesh.mesh) / size
    r = ufl.sqrt(x[0] ** 2 + x[1] ** 2)
    tangent = ufl.as_vector([x[1], -x[0], 0][: len(x)]) / r
    return (1 - ufl.exp((1 - r) / thickness)) * tangent, r - 1


def ring_flow(mesh, thickness, degree=3, size=1.0, angle=np.pi / 2, scheme="hll", **options):
    """The flow whose solution is that layer. It leaves the sector freely."""
    (u, p), nu, n = layer(mesh, thickness, size), size * thickness**2, ufl.FacetNormal(mesh.mesh)

    def outlet(x):
        return abs(np.arctan2(x[0], x[1]) - angle) < 1e-9

    others = [on_wall(size), on_wall(2 * size), lambda x: abs(x[0]) < 1e-9 * size]
    bcs = [hho.Dirichlet(others, u), hho.Neumann(outlet, nu * ufl.grad(u) * n - p * n)]
    if len(n) == 3:
        bcs.append(hho.Periodic(lambda x: x[2] < 1e-9 * size, lambda x: x[2] > 1e-9 * size))
    force = force_for(u, p, nu)
    return hho.NavierStokes(
        mesh, degree, nu, scheme, bcs, body_force=force, verbose=False, **options
    )


def shear_error(flow, thickness, size=1.0):
    """The root mean square of the relative error of the wall shear."""
    wall = flow.surface(on_wall(size))
    errors = np.linalg.norm(wall.shear, axis=1) / thickness - 1
    return np.average(errors**2, weights=wall.weights) ** 0.5


def speed(t):
    return 1 + t + 10 * max(t - 0.3, 0) ** 2


def spinning_up(kind):
    """A rigid rotation at that speed in thin cells, with a dye that keeps its value x² + y².

    After t = 0.3 the force suits only BDF2 with steps of 0.1, and so only the right history.
    """
    mesh = ring(kind, 0.01, around=2, layers=4, order=2, step=0.1, outer=1.02)
    dim = mesh.mesh.topology.dim

    def rotation(x, t):
        return (speed(t) * x[1], -speed(t) * x[0], 0)[:dim]

    def force(x, t):
        rate = (3 * speed(t) - 4 * speed(t - 0.1) + speed(t - 0.2)) / 0.2
        inward = speed(t) ** 2
        return (rate * x[1] - inward * x[0] + 1, -rate * x[0] - inward * x[1], 0)[:dim]

    bcs = [hho.Dirichlet(everywhere, rotation)]
    flow = hho.NavierStokes(mesh, 2, 1e-5, bcs=bcs, body_force=force, verbose=False)
    dye = flow.add_scalar(
        "dye", diffusivity=1e-5, source=-4e-5, bcs=[hho.Dirichlet(everywhere, radius_squared)]
    )
    return flow, dye, rotation


def radius_squared(x):
    return x[0] ** 2 + x[1] ** 2
