"""The flow of Lederer, Linke, Merdon and Schöberl, in which a pressure gradient dominates.

On the unit square, with ζ = x²(x − 1)² y²(y − 1)² and the body force to match,

    u = (∂ζ/∂y, −∂ζ/∂x),    p = x⁷ + y⁷ − 1/4.

First the errors at ν = 1 and 1e-4 beside the paper's. Then ν falls from 1 to 1e-14 on the
second mesh: the velocity of hdiv hardly notices until the scheme gives out, and hll carries on.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import DiagonalType, Mesh, create_unit_square
from ufl import div, grad
from ufl.classes import Expr

import hho_dolfinx as hho
from hho_dolfinx.scripting import figure, flags, published, say


def square(n: int) -> Mesh:
    return create_unit_square(MPI.COMM_WORLD, n, n, diagonal=DiagonalType.left)


def exact(mesh: Mesh) -> tuple:
    x, y = ufl.SpatialCoordinate(mesh)
    zeta = (x * (x - 1) * y * (y - 1)) ** 2
    return ufl.as_vector([zeta.dx(1), -zeta.dx(0)]), x**7 + y**7 - 1 / 4


def llms(mesh: Mesh, degree: int, scheme: str, viscosity: float) -> hho.NavierStokes:
    u, p = exact(mesh)
    nu, n = fem.Constant(mesh, float(viscosity)), ufl.FacetNormal(mesh)
    if scheme.startswith("hll"):
        bcs = [hho.Given(hho.at(0, 0, 1) + hho.at(1, 0, 1), u, p)]
    else:
        traction = nu * grad(u) * n - p * n
        bcs = [
            hho.Dirichlet(hho.at(0, 0) + hho.at(1, 0, 1), u),
            hho.Neumann(hho.at(0, 1), traction),
        ]
    force = grad(u) * u - nu * div(grad(u)) + grad(p)
    return hho.NavierStokes(
        mesh, degree, nu, scheme, bcs, body_force=force, wave_speed=1, verbose=False
    )


def errors(flow: hho.NavierStokes, scheme: str, velocity: Expr, pressure: Expr) -> dict[str, float]:
    """The L² errors, as the paper measures them."""
    u = flow.reconstructed_velocity if scheme.startswith("hll") else flow.velocity
    gaps = {"grad_u": ufl.grad(u - velocity), "u": u - velocity, "p": flow.pressure - pressure}
    gaps["div_u"] = ufl.div(u)
    return {name: flow.integrate(gap**2 * flow.dx) ** 0.5 for name, gap in gaps.items()}


def solve(flow: hho.NavierStokes, scheme: str) -> dict[str, float]:
    flow.solve_steady()
    return errors(flow, scheme, *exact(flow.mesh))


def sweep(mesh: Mesh, degree: int, scheme: str) -> dict[float, float]:
    """The velocity error for each viscosity, each solved from the last, until one fails."""
    flow, found = llms(mesh, degree, scheme, 1), {}
    for nu in (10.0**-power for power in range(15)):
        flow.nu.value = nu
        try:
            found[nu] = solve(flow, scheme)["u"]
        except hho.ConvergenceError:
            say(f"{scheme:>10}  ν = {nu:.0e}  no steady state found")
            break
        say(f"{scheme:>10}  ν = {nu:.0e}  velocity error {found[nu]:.2e}")
    return found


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
    options = flags(__doc__, scheme=["hdiv", "hll-paper"], degree=3, cells=[4, 8, 16])
    k = options.degree
    with figure(options.output / "llms.png", 2, 2) as axes:
        for scheme in options.scheme:
            for nu in (1, 1e-4):
                measured = {n: solve(llms(square(n), k, scheme, nu), scheme) for n in options.cells}
                paper = published("botti_massa_errors", case="llms", scheme=scheme, nu=nu, k=k)
                report(axes.flat[:3], f"{scheme}, ν = {nu:g}", measured, paper)
        n = options.cells[:2][-1]
        say(f"\nViscosity sweep, k = {k}, n = {n}")
        for scheme in options.scheme:
            found = sweep(square(n), k, scheme)
            axes[1, 1].loglog(list(found), list(found.values()), ".-", label=scheme)
        axes[1, 1].set(xlabel="ν", title=f"L² error of u, n = {n}")
        axes[1, 1].legend()
