"""A shear-thinning fluid, driven along a periodic channel by a uniform force.

The viscosity follows Carreau's law, ν∞ + (ν₀ − ν∞) (1 + (λγ)²)^((m − 1)/2), with the shear rate
γ = √(2 D:D) and D the symmetric part of ∇u. The exact shear stress is linear across the
channel, which gives the profile to compare with.
"""

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import create_unit_square
from scipy.integrate import cumulative_simpson
from scipy.optimize import brentq

import hho_dolfinx as hho
from hho_dolfinx.scripting import figure, flags, say

LAW, FORCE = hho.CarreauYasuda(zero=1, infinite=0.01, time=3, index=0.4), 2.0


def exact_profile(y: np.ndarray) -> np.ndarray:
    def imbalance(rate: float, stress: float) -> float:
        return LAW(rate) * rate - stress

    rates = [brentq(imbalance, -1e3, 1e3, stress) for stress in FORCE * (0.5 - y)]
    return cumulative_simpson(rates, x=y, initial=0)


options = flags(__doc__, scheme="hdiv", degree=3, cells=8)
mesh = create_unit_square(MPI.COMM_WORLD, options.cells, options.cells)
bcs = [hho.Periodic(*hho.at(0, 0, 1)), hho.Dirichlet(hho.at(1, 0, 1), 0)]
flow = hho.NavierStokes(mesh, options.degree, LAW, options.scheme, bcs, body_force=(FORCE, 0))
flow.solve_steady()

y = np.linspace(0, 1, 401)
computed, exact = flow.probe(np.column_stack([0 * y + 0.4, y]))[0][:, 0], exact_profile(y)
say(f"The profile peaks at {computed.max():.5f}, and is off by {abs(computed - exact).max():.1e}.")
with figure(options.output / "shear_thinning.png", columns=2) as axes:
    flow.plot(flow.viscosity, axes[0], "viscosity")
    axes[1].plot(computed, y, label="computed")
    axes[1].plot(exact[::20], y[::20], "o", markerfacecolor="none", label="exact")
    axes[1].plot(4 * exact.max() * y * (1 - y), y, "k--", label="a parabola")
    axes[1].set(xlabel="u", ylabel="y", title="velocity profile")
    axes[1].legend()
