"""From a user's velocity to a state that time steps can start from."""

from numpy.typing import NDArray

from ..conditions import Periodic, ValueLike
from ..solvers.solver import Solver
from .equations import Equations
from .state import State


def initial_state(
    equations: Equations,
    solver: Solver,
    present: State,
    velocity: ValueLike,
    pressure: ValueLike | None,
) -> NDArray:
    """Project onto the discrete mass equation. Other fields stay as they are. Collective."""
    discrete, u, p = equations.discrete, equations.velocity, equations.pressure
    x = discrete.replaced(present.x, u, discrete.projection(u, velocity, "The initial velocity"))
    given = 0 if pressure is None else pressure
    own_pressure = discrete.projection(p, given, "The initial pressure")
    x = solver.consistent(discrete.replaced(x, p, own_pressure), present.time)
    if equations.scheme.needs_viscosity:
        # Without upwinding, u_F answers the least jump of u_T with a value of order 1/ν.
        between_cells = discrete.all_sides & ~discrete.tiles.exterior
        between_cells |= equations.boundary.sides(Periodic)
        x = discrete.with_mean_traces(x, u, between_cells)
    if pressure is not None:
        x = discrete.replaced(x, p, own_pressure)
        solver.system.prepare_guess(x)
    return x
