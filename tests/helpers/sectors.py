"""Shuffled sectors of the ring between the radii 1 and 2, and circular Couette flow in them."""

import numpy as np

import hho_dolfinx as hho
from layers import CUTS, mapped

COUETTE_TORQUE = -16 * np.pi / 3
"""On a unit length of the inner wall, which turns at a unit rate, over the viscosity."""


def sector(kind, angle, counts, order=5, twist=0.0, digits=17, centre=(0, 0), turn=None):
    """``counts`` are around, outwards and along the axis. Two kinds are joined by "and"."""
    kinds, is_ring = kind.split(" and "), angle == 2 * np.pi
    counts = counts[: CUTS[kinds[0]][0].shape[1]]

    def position(i, j, *span):
        r = 1 + j / counts[1]
        z = r * np.exp(1j * (angle * i / counts[0] + twist * (r - 1))) + complex(*centre)
        x = np.array([z.real, z.imag, *(k / counts[2] for k in span)])
        return np.round(x if turn is None else np.tensordot(turn, x, 1), digits)

    return mapped(lambda i, j, *_: kinds[j % len(kinds)], counts, position, order, 0, is_ring)


def radius(x, centre=(0, 0)):
    return np.hypot(x[0] - centre[0], x[1] - centre[1])


def arc(size, centre=(0, 0)):
    return lambda x: abs(radius(x, centre) - size) < 1e-5


def spoke(angle, twist=0.0):
    def locator(x):
        turned = (x[0] + 1j * x[1]) * np.exp(-1j * (angle + twist * (radius(x) - 1)))
        return abs(np.angle(turned)) < 1e-5

    return locator


def cut(angle, twist=0.0):
    return hho.Periodic(spoke(0, twist), spoke(angle, twist))


def couette(mesh, bcs=(), degree=4, nu=0.1, scheme="hll", rate=1.0, centre=(0, 0), **options):
    dim = mesh.mesh.topology.dim
    inner = hho.Rotation(rate if dim == 2 else (0, 0, rate), about=(*centre, 0))
    walls = [hho.Wall(arc(1, centre), inner), hho.Wall(arc(2, centre))]
    return hho.NavierStokes(mesh, degree, nu, scheme, [*walls, *bcs], verbose=False, **options)
