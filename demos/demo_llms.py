"""The flow of Lederer, Linke, Merdon and Schöberl, in which a pressure gradient dominates.

On the unit square, with ζ = x²(x − 1)² y²(y − 1)² and the body force to match,

    u = (∂ζ/∂y, −∂ζ/∂x),    p = x⁷ + y⁷ − 1/4.

First the errors at ν = 1 and 1e-4 beside the paper's. Then ν falls from 1 to 1e-14 on the
second mesh: the velocity of hdiv hardly notices until the scheme gives out, and hll carries on.
"""

from mpi4py import MPI

import ufl
from dolfinx import fem
from dolfinx.mesh import DiagonalType, Mesh, create_unit_square
from ufl import div, grad

import hho_dolfinx as hho
from common import at, errors, figure, flags, reference, report_convergence, say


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
        bcs = [hho.Given(at(0, 0, 1) + at(1, 0, 1), u, p)]
    else:
        traction = nu * grad(u) * n - p * n
        bcs = [hho.Dirichlet(at(0, 0) + at(1, 0, 1), u), hho.Neumann(at(0, 1), traction)]
    force = grad(u) * u - nu * div(grad(u)) + grad(p)
    return hho.NavierStokes(
        mesh, degree, nu, scheme, bcs, body_force=force, wave_speed=1, verbose=False
    )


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


if __name__ == "__main__":
    options = flags(__doc__, scheme=["hdiv", "hll-paper"], degree=3, cells=[4, 8, 16])
    k = options.degree
    with figure(options.output / "llms.png", 2, 2) as axes:
        for scheme in options.scheme:
            for nu in (1, 1e-4):
                measured = {n: solve(llms(square(n), k, scheme, nu), scheme) for n in options.cells}
                paper = reference("botti_massa_errors", case="llms", scheme=scheme, nu=nu, k=k)
                report_convergence(axes.flat[:3], f"{scheme}, ν = {nu:g}", measured, paper)
        n = options.cells[:2][-1]
        say(f"\nViscosity sweep, k = {k}, n = {n}")
        for scheme in options.scheme:
            found = sweep(square(n), k, scheme)
            axes[1, 1].loglog(list(found), list(found.values()), ".-", label=scheme)
        axes[1, 1].set(xlabel="ν", title=f"L² error of u, n = {n}")
        axes[1, 1].legend()
