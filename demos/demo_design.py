"""The pipe bend of least dissipation (Borrvall and Petersson 2003), found by scipy.optimize.

Stokes flow enters a unit square on the left and leaves at the bottom. Each cell has a share ρ of
fluid, and the rest resists the flow. A quarter of the square may be fluid. The adjoint gives the
derivative of the dissipated power by all shares in one solve. As the authors found, the best
bend is a straight pipe.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, create_unit_square
from scipy.optimize import brentq, minimize
from scipy.special import expit

import hho_dolfinx as hho
from hho_dolfinx.scripting import figure, flags, say

FLUID, SOLID_DRAG = 0.08 * np.pi, 2.5e4


def opening(s: np.ndarray) -> np.ndarray:
    return np.maximum(1 - ((s - 0.8) / 0.1) ** 2, 0)


options = flags(__doc__, degree=1, cells=40, iterations=30)
n = 10 * -(-options.cells // 10)  # the openings end on mesh lines
mesh = create_unit_square(MPI.COMM_WORLD, n, n, CellType.quadrilateral)
bcs = [
    hho.Dirichlet(hho.at(0, 0), lambda x: (opening(x[1]), 0)),
    hho.Dirichlet(hho.at(1, 0), lambda x: (0, -opening(x[0]))),
    hho.Dirichlet(hho.at(0, 1) + hho.at(1, 1), 0),
]
flow = hho.Stokes(mesh, options.degree, 1.0, bcs=bcs, verbose=False)
share, sharpness = fem.Function(fem.functionspace(mesh, ("DG", 0))), fem.Constant(mesh, 0.1)
drag = SOLID_DRAG * (1 - share) * sharpness / (share + sharpness)
u, v = flow.unknowns[0], flow.tests[0]
flow.add_residual(drag * ufl.dot(u, v) * flow.dx)
power = (ufl.grad(flow.reconstruct(u)) ** 2 + drag * u**2) / 2 * flow.dx

# Every rank runs the optimiser on all cells, and hands its own to the flow.
cells, dofs = mesh.topology.original_cell_index, share.function_space.dofmap.list[:, 0]
owned, powers = mesh.topology.index_map(2).size_local, []


def evaluate(logits: np.ndarray) -> tuple[float, np.ndarray]:
    """The shares are expit(logits + level), at the level that uses up the fluid."""
    level = brentq(lambda level: expit(logits + level).mean() - FLUID, -200, 200)
    shares = expit(logits + level)
    share.x.array[dofs] = shares[cells]
    flow.solve_steady()
    powers.append(flow.integrate(power))
    slopes = np.zeros(n * n)
    slopes[cells[:owned]] = flow.derivative(power, [share])[0][dofs[:owned]]
    slopes, turning = MPI.COMM_WORLD.allreduce(slopes), shares * (1 - shares)
    return powers[-1], turning * (slopes - slopes @ turning / turning.sum())


logits = np.zeros(n * n)
evaluate(logits)  # a uniform medium, judged as the result will be
for sharpness.value in (0.01, 0.1):
    limits = {"maxiter": options.iterations}
    found = minimize(
        evaluate,
        np.clip(logits, -3, 3),
        jac=True,
        method="L-BFGS-B",
        bounds=[(-12, 12)] * n**2,
        options=limits,
    )
    logits = found.x
say(f"The power falls from {powers[0]:.1f} to {evaluate(logits)[0]:.2f} in {len(powers)} solves.")
with figure(options.output / "design.png", columns=3) as axes:
    flow.plot(share, axes[0], "share of fluid")
    flow.plot(u, axes[1], "speed")
    axes[2].semilogy(powers)
    axes[2].set(xlabel="solves", title="dissipated power")
