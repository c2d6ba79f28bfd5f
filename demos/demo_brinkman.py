"""A porous block in a channel: Brinkman's drag ν u / K is added inside the block alone.

The permeability K is a constant, so each new value needs a solve and nothing else.
"""

from mpi4py import MPI

import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, create_rectangle

import hho_dolfinx as hho
from hho_dolfinx.scripting import figure, flags, say

options = flags(__doc__, scheme="hll", degree=3, cells=12, nu=0.02)
n = 4 * -(-options.cells // 4)  # the block's sides lie on mesh lines
mesh = create_rectangle(MPI.COMM_WORLD, [(0, 0), (4, 1)], (4 * n, n), CellType.quadrilateral)
bcs = [
    hho.Dirichlet(hho.at(0, 0), lambda x: (6 * x[1] * (1 - x[1]), 0)),
    hho.Dirichlet(hho.at(1, 0, 1), 0),
    hho.Neumann(hho.at(0, 4)),
]
flow = hho.NavierStokes(mesh, options.degree, options.nu, options.scheme, bcs, verbose=False)

u, v = flow.unknowns[0], flow.tests[0]
permeability = fem.Constant(mesh, 1.0)
block = flow.dx(lambda x: (abs(x[0] - 1.25) < 0.251) & (abs(x[1] - 0.5) < 0.251))
flow.add_residual(flow.nu / permeability * ufl.dot(u, v) * block)

with figure(options.output / "brinkman.png", rows=3, size=(8, 2.1)) as axes:
    for panel, value in zip(axes, (1e-2, 1e-3, 1e-4), strict=True):
        permeability.value = value
        flow.solve_steady()
        share = flow.integrate(u[0] * block) / 0.5
        drag = flow.integrate(flow.nu / permeability * u[0] * block)
        say(f"K = {value:.0e}: {share:.1%} of the flow passes through the block, drag {drag:.3f}")
        flow.plot(u, panel, f"speed at K = {value:g}")
