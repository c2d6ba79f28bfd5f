"""Developed turbulent flow in a channel or a pipe, and the same from finite volumes."""

from functools import cache

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.linalg import solve_banded

import hho_dolfinx as hho
from layers import CUTS, mapped


def plane(axis, position):
    return lambda x: np.isclose(x[axis], position, rtol=1e-12, atol=0)


def duct(kind="quadrilateral", *, first=5e-3, layers=8, size=1.0, along=3, **options):
    """Half a channel or a pipe, with the wall at y = ``size`` and the middle at y = 0.

    It is driven so that the friction velocity is ``speed``.
    """
    kinds, is_pipe = kind.split(" and "), options.get("axisymmetric", False)
    dim, speed = CUTS[kinds[0]][0].shape[1], options.pop("speed", 1.0)
    lines = 1 - np.append(0, np.geomspace(first, 1, layers))[::-1]

    def position(i, j, *span):
        y = np.interp(j, np.arange(layers + 1), lines)
        return size * i / along, size * y, *(size * z for z in span)

    counts = (along, layers, 1)[:dim]
    mesh = mapped(lambda i, j, *_: kinds[-1] if j < 3 else kinds[0], counts, position, 1)
    bcs = [hho.Periodic(plane(axis, 0), plane(axis, size)) for axis in range(0, dim, 2)]
    bcs += [hho.Wall(plane(1, size), wall_function=options.pop("wall_function", False))]
    bcs += [(hho.Axis if is_pipe else hho.Slip)(plane(1, 0))]
    force = np.eye(dim)[0] * (1 + is_pipe) * speed**2 / size
    defaults = {"turbulence": hho.SpalartAllmaras(), "degree": 3, "verbose": False}
    nu = speed * size / options.pop("reynolds", 1000)
    defaults |= {} if "bulk_velocity" in options else {"body_force": tuple(force)}
    return hho.NavierStokes(mesh, nu=nu, bcs=bcs, **defaults | options)


@cache
def profile(reynolds=1000, is_pipe=False):
    """The distance from the wall, the velocity and the eddy viscosity, with u_τ = 1 and size 1.

    The stress is known, which leaves one equation for Spalart and Allmaras's viscosity.
    """
    d, nu = np.expm1(8 * np.linspace(0, 1, 1500)) / np.expm1(8), 1 / reynolds
    faces = np.concatenate([(d[1:] + d[:-1]) / 2, [1]])
    areas = (1 - faces[:-1]) ** is_pipe / np.diff(d)
    volumes = -np.diff((1 - faces) ** (1 + is_pipe)) / (1 + is_pipe)
    working = 0.41 * d * (1 - d / 2) ** 2
    for _ in range(1500):
        chi = working / nu
        fv1 = chi**3 / (chi**3 + 7.1**3)
        shear = (1 - d) / (nu + working * fv1)
        w, y = working[1:], d[1:]
        modified = (shear + working * (1 - chi / (1 + chi * fv1)) / (0.41 * d + 1e-99) ** 2)[1:]
        r = np.minimum(w / (modified * (0.41 * y) ** 2), 10)
        g = r + 0.3 * (r**6 - r)
        sink = (0.1355 / 0.41**2 + 1.622 * 1.5) * g * (65 / (g**6 + 64)) ** (1 / 6) * w / y**2
        source = 0.1355 * modified * w + 0.622 * 1.5 * np.gradient(working, d)[1:] ** 2
        links = 1.5 * (nu + (working[1:] + working[:-1]) / 2) * areas
        outer = np.append(links[1:], 0)
        bands = [-np.append(0, links[1:]), links + outer + 10 * sink * volumes, -outer]
        working[1:] = solve_banded((1, 1), bands, (source + 9 * sink * w) * volumes)
    assert abs(working - chi * nu).max() < 1e-9
    return d, cumulative_trapezoid(shear, d, initial=0), working * fv1


def across(flow, distances, size=1.0):
    """Points at some distances from the wall."""
    points = np.full((len(distances), flow.mesh.topology.dim), 0.37)
    points[:, 1] = 1 - np.asarray(distances)
    return size * points


def plate(first=2e-6, size=1.0, speed=1.0, wall_function=False, **options):
    """NASA's flat plate of length 2, at a Reynolds number of 5e6 for each unit."""
    xs = np.concatenate([-np.geomspace(1 / 3, 2e-3, 4), [0], np.geomspace(2e-3, 2, 11)])
    ys = np.append(0, np.geomspace(first, 1, int(1 - 0.85 * np.log(first))))

    def position(i, j):
        return size * xs[i.astype(int)], size * ys[j.astype(int)]

    def wall(x):
        return (x[1] == 0) & (x[0] >= 0)

    mesh = mapped(lambda *_: "quadrilateral", (len(xs) - 1, len(ys) - 1), position, 1)
    bcs = [
        hho.Dirichlet(plane(0, -size / 3), (speed, 0)),
        hho.Slip(lambda x: (x[1] == 0) & (x[0] <= 0)),
        hho.Wall(wall, wall_function=wall_function),
        hho.Neumann([plane(0, 2 * size), plane(1, size)]),
    ]
    defaults = {"turbulence": hho.SpalartAllmaras(), "degree": 2, "verbose": False}
    return hho.NavierStokes(mesh, nu=speed * size / 5e6, bcs=bcs, **defaults | options), wall
