"""A scheme of one's own: hll with Rusanov's wave speeds, tried on the double shear layer.

A scheme is a class that gives degrees and integrands in UFL. This one changes a single method.
To write one from nothing, subclass hho.schemes.Scheme as hho_dolfinx/schemes/hll.py does.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx.mesh import CellType, create_unit_square

import hho_dolfinx as hho
from hho_dolfinx.scripting import figure, flags, say


class Rusanov(hho.schemes.HLL):
    """Dissipates with one speed that bounds both waves of the Riemann problem."""

    def wave_speeds(self, s: hho.schemes.Variables) -> tuple:
        fastest = ufl.sqrt(s.w**2 + s.a**2)
        return s.w / 2 + fastest, s.w / 2 - fastest


def layers(x: np.ndarray) -> tuple:
    return np.tanh(30 * (0.25 - abs(x[1] - 0.5))), 0.05 * np.sin(2 * np.pi * x[0])


options = flags(__doc__, degree=3, cells=16, dt=5e-3, t_end=1.2)
mesh = create_unit_square(MPI.COMM_WORLD, options.cells, options.cells, CellType.quadrilateral)
bcs = [hho.Periodic(*hho.at(0, 0, 1)), hho.Periodic(*hho.at(1, 0, 1))]
with figure(options.output / "custom_flux.png", columns=2) as axes:
    for panel, scheme in zip(axes, (hho.schemes.HLL(), Rusanov()), strict=True):
        flow = hho.NavierStokes(mesh, options.degree, 0, scheme, bcs, wave_speed=1)
        flow.set_state(layers)
        start = flow.kinetic_energy()
        *_, t = flow.march(options.dt, options.t_end)
        say(f"{scheme.name} loses {1 - flow.kinetic_energy() / start:.3%} of the energy")
        flow.plot(flow.vorticity, panel, f"vorticity at t = {t:g}, {scheme.name}", limit=30)
