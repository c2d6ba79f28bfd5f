"""Flows with a result that is known, each on a coarse mesh. estimates.py and the tests use them."""

from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from basix.ufl import element
from dolfinx import mesh as dmesh
from scipy.integrate import quad

import hho_dolfinx as hho
from demo_cylinder import write_mesh

COMM = MPI.COMM_WORLD


class Case(NamedTuple):
    exact: float
    is_smooth: bool
    mesh: Any
    flow: Callable[[Any, int], hho.NavierStokes]
    goal: Callable[[hho.NavierStokes], Any]
    onto: Callable | None = None


def at(axis: int, *positions: float) -> list:
    return [lambda x, each=each: abs(x[axis] - each) < 1e-12 for each in positions]


def everywhere(x: np.ndarray) -> np.ndarray:
    return np.full(x.shape[1], True)


def coordinates(mesh: Any) -> Any:
    return ufl.SpatialCoordinate(getattr(mesh, "mesh", mesh))


def grid(cell: str, low: tuple, high: tuple, counts: tuple, keep: Callable | None = None) -> Any:
    create = dmesh.create_rectangle if len(low) == 2 else dmesh.create_box
    mesh = create(COMM, [low, high], counts, dmesh.CellType[cell])
    if keep is None:
        return mesh
    cells = np.arange(mesh.topology.index_map(len(low)).size_local, dtype=np.int32)
    is_kept = keep(dmesh.compute_midpoints(mesh, len(low), cells).T)
    return dmesh.create_submesh(mesh, len(low), cells[is_kept])[0]


def l_shape(cell: str, dim: int = 2) -> Any:
    """The square of side 2 about the origin, without its fourth quadrant."""
    box = (-1, -1, 0)[:dim], (1, 1, 1)[:dim], (4, 4, 1)[:dim]
    return grid(cell, *box, lambda x: (x[0] < 0) | (x[1] > 0))


def ring(cell: str, angle: float, counts: tuple) -> tuple[Any, Callable, Callable]:
    """A sector between the radii 1 and 2, a projection on these, and a locator of each."""

    def onto(x: np.ndarray) -> np.ndarray:
        radius = np.hypot(x[0], x[1])
        return x * np.where(radius < 1.5, 1, 2) / radius

    def arc(radius: float) -> Callable:
        return lambda x: abs(np.hypot(x[0], x[1]) - radius) < 1e-9

    layers, around = counts
    spokes = np.exp(1j * angle * np.arange(around + (angle < 2 * np.pi)) / around)
    points = np.outer(spokes, np.linspace(1, 2, layers + 1)).ravel()
    firsts = np.array([i * (layers + 1) + j for i, j in np.ndindex(around, layers)])
    cells = (firsts[:, None] + [0, 1, layers + 1, layers + 2]) % len(points)
    if cell == "triangle":
        cells = np.vstack([cells[:, :3], cells[:, 1:]])
    own, x = slice(None if COMM.rank == 0 else 0), np.column_stack([points.real, points.imag])
    mesh = dmesh.create_mesh(COMM, cells[own], element("P", cell, 1, shape=(2,)), x[own])
    return hho.curve(mesh, [arc(1), arc(2)], order=6, onto=onto), onto, arc


def dfg(dim: int, direction: int, order: int | None = None) -> Case:
    """Schäfer and Turek's cylinder at Re = 20. The values are Nabh's, and Braack and Richter's."""
    with TemporaryDirectory() as folder:
        if COMM.rank == 0:
            write_mesh(Path(folder) / "dfg.msh", dim, 8, largest=0.2 * dim - 0.2, order=2, growth=1)
        mesh = hho.read_mesh(Path(folder) / "dfg.msh")
    centre = np.array([[0.2 if dim == 2 else 0.5], [0.2]])

    def onto(x: np.ndarray) -> np.ndarray:
        return np.vstack([centre + 0.05 * (x[:2] - centre) / np.hypot(*x[:2] - centre), x[2]])

    def inflow(x: np.ndarray) -> tuple:
        y, z = 4 * x[1:] * (0.41 - x[1:]) / 0.41**2
        return (0.3 * y, 0) if dim == 2 else (0.45 * y * z, 0, 0)

    bcs = [hho.Dirichlet("inlet", inflow), hho.Dirichlet(["walls", "cylinder"], 0)]
    bcs += [hho.Neumann("outlet"), *[hho.Slip("symmetry")] * (dim == 3)]
    scale = 2 / (0.2**2 * 0.1) / (1 if dim == 2 else 0.205)
    return Case(
        {2: (5.57953523384, 0.010618948146), 3: (6.185333, 0.009401)}[dim][direction],
        True,
        hho.curve(mesh, "cylinder", order=order or 10 - 2 * dim, onto=onto),
        lambda mesh, degree: hho.NavierStokes(mesh, degree, 1e-3, bcs=bcs, verbose=False),
        lambda _: hho.Force("cylinder", scale * np.eye(dim)[direction]),
        onto,
    )


def couette(cell: str = "quadrilateral") -> Case:
    """The torque on a cylinder that turns within one at rest."""
    mesh, onto, arc = ring(cell, 2 * np.pi, (2, 12))

    def velocity(x: np.ndarray) -> np.ndarray:
        return (4 / (x[0] ** 2 + x[1] ** 2) - 1) / 3 * np.array([-x[1], x[0]])

    bcs = [hho.Dirichlet(everywhere, velocity)]
    return Case(
        -0.1 * 16 * np.pi / 3,
        True,
        mesh,
        lambda mesh, degree: hho.NavierStokes(mesh, degree, 0.1, bcs=bcs, verbose=False),
        lambda _: hho.Torque(arc(1)),
        onto,
    )


def sphere(cell: str = "triangle") -> Case:
    """The drag of a sphere that creeps through one of twice its radius (Happel and Brenner)."""
    mesh, onto, arc = ring(cell, np.pi, (2, 6))
    bcs = [hho.Dirichlet(arc(1), (-1, 0)), hho.Dirichlet(arc(2), 0), hho.Axis(at(1, 0))]
    return Case(
        6 * np.pi * 124 / 17,
        True,
        mesh,
        lambda mesh, degree: hho.Stokes(mesh, degree, 1, bcs=bcs, axisymmetric=True, verbose=False),
        lambda _: hho.Force(arc(1), (1, 0)),
        onto,
    )


def kovasznay(cell: str = "triangle", scheme: str = "hll") -> Case:
    """The integral of the squared vorticity."""
    rate = 20 - np.sqrt(400 + 4 * np.pi**2)

    def velocity(x: np.ndarray) -> tuple:
        decay, angle = np.exp(rate * x[0]), 2 * np.pi * x[1]
        return 1 - decay * np.cos(angle), rate / (2 * np.pi) * decay * np.sin(angle)

    bcs, amplitude = [hho.Dirichlet(everywhere, velocity)], rate**2 / (2 * np.pi) - 2 * np.pi
    return Case(
        amplitude**2 * (np.exp(2 * rate) - np.exp(-rate)) / (4 * rate),
        True,
        grid(cell, (-0.5, 0), (1, 1), (4, 4)),
        lambda mesh, degree: hho.NavierStokes(mesh, degree, 1 / 40, scheme, bcs, verbose=False),
        lambda flow: flow.vorticity**2 * flow.dx,
    )


def heated_cavity(cell: str = "quadrilateral") -> Case:
    """The Nusselt number at Ra = 1e5 (Le Quéré; Gjesdal, Wasberg and Reif)."""

    def make(mesh: Any, degree: int) -> hho.NavierStokes:
        flow = hho.NavierStokes(
            mesh, degree, 0.71, bcs=[hho.Dirichlet(everywhere, 0)], verbose=False
        )
        bcs = [hho.Dirichlet(at(0, 0, 1), lambda x: 1 - x[0]), hho.Neumann(at(1, 0, 1))]
        heat = flow.add_scalar("heat", diffusivity=1, bcs=bcs)
        flow.add_residual(-0.71e5 * heat.unknowns[0] * flow.tests[0][1] * flow.dx)
        return flow

    mesh = grid(cell, (0, 0), (1, 1), (6, 6))
    return Case(4.521636, True, mesh, make, lambda _: hho.Flux(at(0, 1), "heat"))


def suction_layer(cell: str = "quadrilateral") -> Case:
    """The momentum that a boundary layer lacks, if suction keeps it 1/200 thick."""

    def make(mesh: Any, degree: int) -> hho.NavierStokes:
        bcs = [hho.Periodic(*at(0, 0, 1)), hho.Dirichlet(at(1, 0, 1), lambda x: (x[1], -1))]
        return hho.NavierStokes(mesh, degree, 1 / 200, bcs=bcs, verbose=False)

    def goal(flow: hho.NavierStokes) -> ufl.Form:
        return flow.velocity[0] * (1 - flow.velocity[0]) * flow.dx

    return Case(1 / 400, False, grid(cell, (0, 0), (1, 1), (3, 4)), make, goal)


def corner(cell: str = "quadrilateral", scheme: str = "hll") -> Case:
    """The force along a wall that ends at a corner of 270°, in the Stokes flow like r^0.544."""
    power, opening = 0.54448373678246, 1.5 * np.pi

    def stream(angle: Any, order: int = 0) -> Any:
        """Its dependence on the angle, or a derivative of that."""
        waves = [(1 + power, 1), (1 - power, -1)]
        return sum(
            sign
            * k**order
            * (
                np.cos(power * opening) / k * np.sin(k * angle + order * np.pi / 2)
                - np.cos(k * angle + order * np.pi / 2)
            )
            for k, sign in waves
        )

    def velocity(x: np.ndarray) -> np.ndarray:
        angle = np.mod(np.arctan2(x[1], x[0]) + 0.1, 2 * np.pi) - 0.1
        radial, turning = stream(angle, 1), -(1 + power) * stream(angle)
        sine, cosine = np.sin(angle), np.cos(angle)
        parts = [radial * cosine - turning * sine, radial * sine + turning * cosine]
        return np.hypot(x[0], x[1]) ** power * np.array(parts)

    def walls(x: np.ndarray) -> np.ndarray:
        return (x[0] > -1e-12) & (x[1] < 1e-12)

    def pressure(angle: float) -> float:
        return -((1 + power) ** 2 * stream(angle, 1) + stream(angle, 3)) / (1 - power)

    def reach(angle: float) -> float:
        return 1 / max(abs(np.cos(angle)), abs(np.sin(angle)))

    # The shear on one wall and the pressure on the other, whose mean over the domain is zero
    kinks = np.pi / 4 * np.array([1, 3, 5])
    mean = quad(lambda a: pressure(a) * reach(a) ** (1 + power), 0, opening, points=kinks)[0]
    bcs = [hho.Dirichlet(everywhere, velocity)]
    return Case(
        (stream(0, 2) + pressure(opening)) / power - mean / (3 + 3 * power),
        False,
        l_shape(cell),
        lambda mesh, degree: hho.Stokes(mesh, degree, 1, scheme, bcs, verbose=False),
        lambda _: hho.Force(walls, (1, 0)),
    )


def electrodes(cell: str = "triangle") -> Case:
    """Conduction between opposite corners of a square, whose walls are insulated from halfway on.

    A quarter turn swaps isotherms and paths of heat, so the flux is one.
    """

    def near(a: float, b: float) -> Callable:
        return lambda x: abs(x[0] - a) + abs(x[1] - b) < 0.5 + 1e-12

    def make(mesh: Any, degree: int) -> hho.NavierStokes:
        flow = hho.Stokes(mesh, degree, 1, bcs=[hho.Dirichlet(everywhere, 0)], verbose=False)
        bcs = [hho.Dirichlet(near(0, 0), 1), hho.Dirichlet(near(1, 1), 0)]
        flow.add_scalar("heat", diffusivity=1, bcs=[*bcs, hho.Neumann([near(0, 1), near(1, 0)])])
        return flow

    mesh = grid(cell, (0, 0), (1, 1), (4, 4))
    return Case(1, False, mesh, make, lambda _: hho.Flux(near(1, 1), "heat"))


def duct(cell: str = "hexahedron", is_square: bool = False) -> Case:
    """The flow rate in a periodic duct under a unit force. Its section is a square, or the L."""

    def make(mesh: Any, degree: int) -> hho.NavierStokes:
        walls = at(0, -1, 1) + at(1, -1, 1) + (at(0, 0) + at(1, 0)) * (not is_square)
        bcs = [hho.Periodic(*at(2, 0, 1)), hho.Dirichlet(walls, 0)]
        return hho.Stokes(mesh, degree, 1, bcs=bcs, body_force=(0, 0, 1), verbose=False)

    mesh = grid(cell, (-1, -1, 0), (1, 1, 1), (3, 3, 1)) if is_square else l_shape(cell, 3)
    exact = 0.562308059820615 if is_square else 0.2140758036140825
    return Case(exact, False, mesh, make, lambda _: hho.Flux(at(2, 1)))


def beltrami(cell: str = "tetrahedron") -> Case:
    """The mean square of the velocity in Arnold, Beltrami and Childress's flow, held by a force."""

    def make(mesh: Any, degree: int) -> hho.NavierStokes:
        x = np.pi * coordinates(mesh)
        u = ufl.as_vector([ufl.sin(x[(i + 2) % 3]) + ufl.cos(x[(i + 1) % 3]) for i in range(3)])
        bcs, force = [hho.Dirichlet(everywhere, u)], np.pi**2 * u
        return hho.NavierStokes(mesh, degree, 1, bcs=bcs, body_force=force, verbose=False)

    mesh = grid(cell, (0, 0, 0), (1, 1, 1), (2, 2, 2))
    return Case(3, True, mesh, make, lambda flow: flow.velocity**2 * flow.dx)


CASES: dict[str, Callable[[], Case]] = {
    "DFG 2D-1, drag": lambda: dfg(2, 0),
    "DFG 2D-1, lift": lambda: dfg(2, 1),
    "Couette flow, torque": couette,
    "Sphere, axisymmetric, drag": sphere,
    "Kovasznay flow, enstrophy": kovasznay,
    "Heated cavity, heat flux": heated_cavity,
    "Beltrami flow in 3D, energy": beltrami,
    "DFG 3D-1Z, lift": lambda: dfg(3, 1),
    "Suction layer, momentum thickness": suction_layer,
    "Corner of 270°, quadrilaterals, force": corner,
    "Corner of 270°, triangles, force": lambda: corner("triangle"),
    "Half-insulated walls, heat flux": electrodes,
    "L-shaped duct in 3D, flow rate": duct,
}
