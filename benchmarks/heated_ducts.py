"""Nusselt numbers of developed flow in a pipe and between plates, laminar and turbulent."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import CellType, create_rectangle

import hho_dolfinx as hho

LAMINAR = {
    ("pipe", "temperature"): 3.657,
    ("pipe", "flux"): 48 / 11,
    ("plates", "temperature"): 7.541,
    ("plates", "flux"): 140 / 17,
}


def at(axis: int, position: float) -> Callable:
    return lambda x: np.isclose(x[axis], position)


def laminar(shape: str, wall: str, degree: int = 4, **options: object) -> float:
    """Far down a duct of unit radius or half width, with a unit mean velocity."""
    is_pipe, length, capacity, conductivity = shape == "pipe", 400, 1000, 2
    diameter, peak = (2, 2) if is_pipe else (4, 1.5)
    mesh = create_rectangle(MPI.COMM_WORLD, [(0, 0), (length, 1)], (10, 3), CellType.quadrilateral)
    inlet, outlet, middle, side = at(0, 0), at(0, length), at(1, 0), at(1, 1)
    bcs = [
        hho.Dirichlet(inlet, lambda x: (peak * (1 - x[1] ** 2), 0)),
        hho.Pressure(outlet, 0),
        hho.Wall(side),
        hho.Axis(middle) if is_pipe else hho.Slip(middle),
    ]
    flow = hho.NavierStokes(
        mesh, degree, 0.1, bcs=bcs, axisymmetric=is_pipe, verbose=False, **options
    )
    heated = hho.Dirichlet(side, 0) if wall == "temperature" else hho.Neumann(side, 1)
    heat = flow.add_scalar(
        "temperature",
        diffusivity=conductivity,
        capacity=capacity,
        bcs=[hho.Dirichlet(inlet, -1), heated, hho.Neumann([outlet, middle])],
    )
    flow.solve_steady()

    ends = 0.7 * length, 0.9 * length
    first, last = (heat.bulk(at(0, x), towards=(1, 0)) for x in ends)
    part = heat.surface(lambda x: side(x) & (x[0] > ends[0] - 1) & (x[0] < ends[1] + 1))
    flux, value = (np.average(each, weights=part.weights) for each in (part.flux, part.value))
    gap = (first + last) / 2 - value if wall == "flux" else (first - last) / np.log(first / last)
    return flux * diameter / (conductivity * gap)


def turbulent(reynolds: float, prandtl: float, wall_function: bool = False) -> float:
    """A periodic pipe of unit diameter, with a sink that takes out the wall's uniform heat."""
    count, capacity, nu = 5 if wall_function else 14, 1000, 1 / reynolds
    mesh = create_rectangle(MPI.COMM_WORLD, [(0, 0), (1, 1)], (2, count), CellType.quadrilateral)
    y, stretching = mesh.geometry.x[:, 1], 0.5 if wall_function else np.log(reynolds) / 2.7
    y[:] = np.tanh(stretching * y) / np.tanh(stretching) / 2

    def side(x: np.ndarray) -> np.ndarray:
        return x[1] > 0.5 - 1e-10

    bcs = [
        hho.Periodic(at(0, 0), at(0, 1)),
        hho.Axis(at(1, 0)),
        hho.Wall(side, wall_function=wall_function),
    ]
    model = {"turbulence": hho.SpalartAllmaras(inflow=30), "axisymmetric": True}
    flow = hho.NavierStokes(mesh, 3, nu, bcs=bcs, bulk_velocity=(1, 0), verbose=False, **model)
    flow.set_state((1, 0))
    flow.solve_steady()
    conductivity = capacity * nu / prandtl
    heat = flow.add_scalar(
        "temperature", diffusivity=conductivity, capacity=capacity, bcs=[hho.Dirichlet(side, 0)]
    )
    flow.add_residual(flow.unknowns[0][0] * heat.tests[0] * flow.dx)
    flow.solve_steady()
    wall = heat.surface(side)
    return wall.flux.mean() / (conductivity * (heat.bulk(at(0, 1)) - wall.value.mean()))


def gnielinski(reynolds: float, prandtl: float) -> float:
    """His correlation of 1976, with Petukhov's friction factor."""
    eighth = (0.79 * np.log(reynolds) - 1.64) ** -2 / 8
    return (
        eighth * (reynolds - 1000) * prandtl / (1 + 12.7 * eighth**0.5 * (prandtl ** (2 / 3) - 1))
    )


if __name__ == "__main__":
    say = print if MPI.COMM_WORLD.rank == 0 else lambda _: None
    for (shape, wall), exact in LAMINAR.items():
        say(f"{shape}, one {wall}: Nu = {laminar(shape, wall):.4f}, exact {exact:.4f}")
    for case in [(2e4, 0.71), (1e5, 0.71), (1e5, 5.0)]:
        resolved, modelled = turbulent(*case), turbulent(*case, wall_function=True)
        say(
            f"Re = {case[0]:g}, Pr = {case[1]}: Nu = {resolved:.1f}, with a wall function "
            f"{modelled:.1f}, Gnielinski {gnielinski(*case):.1f}"
        )
