"""States that satisfy the equations that have no time derivative."""

import math

import numpy as np
from numpy.typing import NDArray

from .errors import ConvergenceError
from .iteration import Settings
from .newton import Newton

IF_COARSE = "If the flow is under-resolved, refine, or use scheme='hll' or 'hdiv-upwind'."

_TINY_STEP = 1e-5
"""As a part of the flow's shortest time. The pressure errs by it, and by round-off over it."""

_LEAST_TICKS = 1e6
"""The step must be so many units in the last place of the time, or data would change in jerks."""


def consistent_state(
    newton: Newton, x: NDArray, time: float, tolerance: float, dt: float = math.inf
) -> NDArray:
    """The nearest such state, with the pressure that belongs to it. Collective.

    Of two tiny backward Euler steps, the first projects and the second finds the multipliers.
    Extrapolation then takes the evolving unknowns back to the starting time. ``dt`` is the size
    of the true steps, if it is known.
    """
    system, layout = newton.system, newton.system.layout
    step = _TINY_STEP * min(system.crossing_time(x, layout.shapes.cells.mean_size), dt)
    step = max(step, _LEAST_TICKS * math.ulp(time))
    states = [x]
    newton.factors.expire()
    try:
        for count in (1, 2):
            system.move_to(time + count * step)
            run = newton.begin(Settings(tolerance, first_contraction=math.inf))
            found = newton.solve(states[-1], states[-1], 1 / step)
            if found is None:
                raise ConvergenceError(
                    f"The initial state could not be made to satisfy the mass equation: "
                    f"{run.failure}. Check that it suits the boundary conditions. {IF_COARSE}",
                    run.residuals,
                )
            states.append(found)
    finally:
        system.move_to(time)
    evolves = layout.by_field(np.array([field.evolves for field in layout.fields]))
    return np.where(evolves, 2 * states[1] - states[2], states[2])
