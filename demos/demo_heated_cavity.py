"""Natural convection in a square with one hot and one cold wall, by Boussinesq's approximation.

In units of the free-fall speed, ν = √(Pr/Ra), the diffusivity is ν/Pr and the buoyancy is (0, T).
The mean Nusselt number is the heat flux through the cavity over that of conduction alone.
"""

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import create_unit_square

import hho_dolfinx as hho
from hho_dolfinx.scripting import figure, flags, say

PRANDTL = 0.71
PUBLISHED = {1e4: 2.245, 1e5: 4.522, 1e6: 8.825}


def heated_cavity(n: int, degree: int, scheme: str, rayleigh: float, **options: object) -> tuple:
    mesh = create_unit_square(MPI.COMM_WORLD, n, n)
    mesh.geometry.x[:] -= 0.7 * np.sin(2 * np.pi * mesh.geometry.x) / (2 * np.pi)
    nu, walls = (PRANDTL / rayleigh) ** 0.5, hho.Dirichlet(hho.at(0, 0, 1) + hho.at(1, 0, 1), 0)
    flow = hho.NavierStokes(mesh, degree, nu, scheme, [walls], verbose=False, **options)

    bcs = [
        hho.Dirichlet(hho.at(0, 0), 0.5),
        hho.Dirichlet(hho.at(0, 1), -0.5),
        hho.Neumann(hho.at(1, 0, 1)),
    ]
    temperature = flow.add_scalar("temperature", diffusivity=nu / PRANDTL, bcs=bcs)
    T, v = temperature.unknowns[0], flow.tests[0]
    flow.add_residual(-T * v[1] * flow.dx)
    return flow, temperature


def nusselt(temperature: hho.Scalar) -> float:
    return temperature.flux_through(hho.at(0, 1)) / float(temperature.diffusivity.value)


if __name__ == "__main__":
    options = flags(__doc__, scheme="hdiv", degree=4, cells=12)
    with figure(options.output / "heated_cavity.png", columns=3) as axes:
        for panel, (rayleigh, published) in zip(axes, PUBLISHED.items(), strict=True):
            flow, temperature = heated_cavity(
                options.cells, options.degree, options.scheme, rayleigh
            )
            flow.solve_steady()
            say(f"Ra = {rayleigh:.0e}: Nu = {nusselt(temperature):.4f}, published {published}")
            flow.plot(temperature.function, panel, f"temperature at Ra = {rayleigh:.0e}", limit=0.5)
