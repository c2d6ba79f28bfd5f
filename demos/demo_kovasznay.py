"""Kovasznay's steady flow behind a grid, at Re = 40: errors and orders beside the paper's.

On (-0.5, 1.5) × (0, 2), with κ = 1/(2ν) − √(1/(4ν²) + 4π²),

    u = (1 − exp(κx) cos 2πy,  κ/(2π) exp(κx) sin 2πy),    p = −exp(2κx) / 2.

The right side has the exact traction, and the other sides the exact velocity.
"""

from mpi4py import MPI

import ufl
from dolfinx.mesh import CellType, DiagonalType, Mesh, create_rectangle
from ufl import cos, exp, pi, sin

import hho_dolfinx as hho
from common import at, errors, figure, flags, reference, report_convergence

NU = 1 / 40


def rectangle(n: int, cell: str, comm: MPI.Comm = MPI.COMM_WORLD) -> Mesh:
    corners = [(-0.5, 0.0), (1.5, 2.0)]
    return create_rectangle(comm, corners, (n, n), CellType[cell], diagonal=DiagonalType.left)


def exact(mesh: Mesh) -> tuple:
    x, y = ufl.SpatialCoordinate(mesh)
    kappa = 1 / (2 * NU) - (1 / (4 * NU**2) + 4 * pi**2) ** 0.5
    decay = exp(kappa * x)
    u = ufl.as_vector([1 - decay * cos(2 * pi * y), kappa / (2 * pi) * decay * sin(2 * pi * y)])
    return u, -(decay**2) / 2


def kovasznay(mesh: Mesh, degree: int, scheme: str, **options: object) -> hho.NavierStokes:
    u, p = exact(mesh)
    n = ufl.FacetNormal(mesh)
    bcs = [
        hho.Dirichlet(at(0, -0.5) + at(1, 0, 2), u),
        hho.Neumann(at(0, 1.5), NU * ufl.grad(u) * n - p * n),
    ]
    return hho.NavierStokes(mesh, degree, NU, scheme, bcs, verbose=False, **options)


def solve(mesh: Mesh, degree: int, scheme: str) -> dict[str, float]:
    """With the tables' wave speed, and a tolerance below their smallest errors."""
    flow = kovasznay(mesh, degree, scheme, wave_speed=1, petsc_options={"snes_rtol": 1e-12})
    flow.solve_steady()
    return errors(flow, scheme, *exact(mesh))


if __name__ == "__main__":
    options = flags(
        __doc__, scheme="hll-paper", degree=[1, 2, 3, 4], cells=[4, 8, 16, 32], cell="quadrilateral"
    )
    scheme, cell = options.scheme, options.cell
    with figure(options.output / "kovasznay.png", columns=3) as axes:
        for k in options.degree:
            measured = {n: solve(rectangle(n, cell), k, scheme) for n in options.cells}
            paper = reference("botti_massa_errors", case="kovasznay", scheme=scheme, cell=cell, k=k)
            report_convergence(axes, f"{scheme}, k = {k}", measured, paper)
