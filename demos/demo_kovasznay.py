"""Kovasznay's steady flow behind a grid, at Re = 40: errors and orders beside the paper's.

On (-0.5, 1.5) × (0, 2), with κ = 1/(2ν) − √(1/(4ν²) + 4π²),

    u = (1 − exp(κx) cos 2πy,  κ/(2π) exp(κx) sin 2πy),    p = −exp(2κx) / 2.

The right side has the exact traction, and the other sides the exact velocity.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx.mesh import CellType, DiagonalType, Mesh, create_rectangle
from ufl import cos, exp, pi, sin
from ufl.classes import Expr

import hho_dolfinx as hho
from hho_dolfinx.scripting import figure, flags, published, say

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
        hho.Dirichlet(hho.at(0, -0.5) + hho.at(1, 0, 2), u),
        hho.Neumann(hho.at(0, 1.5), NU * ufl.grad(u) * n - p * n),
    ]
    return hho.NavierStokes(mesh, degree, NU, scheme, bcs, verbose=False, **options)


def errors(flow: hho.NavierStokes, scheme: str, velocity: Expr, pressure: Expr) -> dict[str, float]:
    """The L² errors, as the paper measures them."""
    u = flow.reconstructed_velocity if scheme.startswith("hll") else flow.velocity
    gaps = {"grad_u": ufl.grad(u - velocity), "u": u - velocity, "p": flow.pressure - pressure}
    gaps["div_u"] = ufl.div(u)
    return {name: flow.integrate(gap**2 * flow.dx) ** 0.5 for name, gap in gaps.items()}


def solve(mesh: Mesh, degree: int, scheme: str) -> dict[str, float]:
    """With the tables' wave speed, and a tolerance below their smallest errors."""
    flow = kovasznay(mesh, degree, scheme, wave_speed=1, petsc_options={"snes_rtol": 1e-12})
    flow.solve_steady()
    return errors(flow, scheme, *exact(mesh))


def report(axes: np.ndarray, label: str, measured: dict[int, dict], rows: list[dict]) -> None:
    """Print errors and orders for each mesh beside the paper's, and plot both."""
    sizes, paper = list(measured), {int(row["n"]): row for row in rows}
    lines = [f"{'n':>5}", *(f"{n:5d}" for n in sizes)]
    for panel, name, title in zip(axes, ("grad_u", "u", "p"), ("∇u", "u", "p"), strict=True):
        ours = [measured[n][name] for n in sizes]
        theirs = [paper[n][name] if n in paper else None for n in sizes]
        orders = ["", *(f"{o:.2f}" for o in -np.diff(np.log(ours)) / np.diff(np.log(sizes)))]
        lines[0] += f"{name:>11} order     paper"
        for i, (error, order, their) in enumerate(zip(ours, orders, theirs, strict=True), 1):
            lines[i] += f"{error:11.2e} {order:>5}  {f'{their:.2e}' if their else '':8}"
        (curve,) = panel.loglog(sizes, ours, ".-", label=label)
        panel.loglog(sizes, theirs, "o", markerfacecolor="none", color=curve.get_color())
        panel.set(xlabel="cells along a side", title=f"L² error of {title} (circles: the paper)")
        panel.set_xticks(sizes, map(str, sizes))
        panel.set_xticks([], minor=True)
    axes[0].legend()
    ends = ["      div_u", *(f"{measured[n]['div_u']:11.1e}" for n in sizes)]
    say("\n".join(["", label, *map(str.__add__, lines, ends)]))


if __name__ == "__main__":
    options = flags(
        __doc__, scheme="hll-paper", degree=[1, 2, 3, 4], cells=[4, 8, 16, 32], cell="quadrilateral"
    )
    scheme, cell = options.scheme, options.cell
    with figure(options.output / "kovasznay.png", columns=3) as axes:
        for k in options.degree:
            measured = {n: solve(rectangle(n, cell), k, scheme) for n in options.cells}
            paper = published("botti_massa_errors", case="kovasznay", scheme=scheme, cell=cell, k=k)
            report(axes, f"{scheme}, k = {k}", measured, paper)
