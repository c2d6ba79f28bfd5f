"""States that satisfy the equations that have no time derivative."""

import math

import numpy as np
from numpy.typing import NDArray

from ..common.errors import ConvergenceError
from ..solvers.nonlinear.newton import Settings
from ..solvers.nonlinear.snes import NonlinearSolver
from ..solvers.protocols import CAREFUL
from .system import FlowSystem

_SHORT = 1e-6
"""As a part of the flow's shortest time. The result errs by about as much."""

_TOLERANCE = 1e-7 * _SHORT
"""The pressure errs by this over the step."""

_LEAST_TICKS = 1e6
"""The step must be so many units in the last place of the time, or data would change in jerks."""


def consistent_state(
    nonlinear: NonlinearSolver,
    system: FlowSystem,
    x: NDArray,
    time: float,
    dt: float,
    is_near: bool = True,
) -> NDArray:
    """The nearest such state, with the pressure that belongs to it. Collective.

    Of four short backward Euler steps the first projects, and its pressure is an impulse. Unless
    the state ``is_near``, that step has the flow's own speed as its wave speed, which bears any
    jumps. The second clears up after it, and the other two are extrapolated back to the start.
    ``dt`` is the size of the true steps, or infinite.

    In so short a step, a scheme's penalty S on jumps of the pressure would swamp all else. So the
    steps have εS, and the multiplier of an augmented Lagrangian makes up for it. That starts from
    the pressure of ``x``, so a state that is consistent stays as it is.
    """
    shortest = min(system.crossing_time(x, system.dofmap.shapes.cells.typical_size), 10 * dt)
    step = max(_SHORT * shortest, _LEAST_TICKS * math.ulp(time))
    least = np.zeros(len(system.dofmap.fields))  # for fluid that starts from rest
    least[:2] = (speed := system.typical_sizes(x)[0]), system.field_scales.pressure(speed, 1 / step)
    if driving := system.reference.pressure():  # at rest the speed is a guess, and may be far off
        least[1] = min(least[1], driving / _SHORT)
    settings = Settings(
        _TOLERANCE, first_contraction=math.inf, linear_tolerance=CAREFUL, least_scales=least
    )

    def shortfall(state: NDArray) -> NDArray:
        """(1 − ε) S p."""
        true = system.residual(state, 0 * x)
        with system.softened(step):
            return true - system.residual(state, 0 * x)

    def advance(state: NDArray, guess: NDArray, multiplier: NDArray) -> tuple[NDArray, NDArray]:
        with system.softened(step) as softening:
            record = nonlinear.begin(settings)
            found = nonlinear.solve(guess, state, 1 / step, multiplier)
        if found is None:
            raise ConvergenceError(
                f"The initial state could not be made to satisfy the mass equation: "
                f"{record.failure}. Check that it suits the boundary conditions.",
                record.residuals,
            )
        return found, multiplier + softening * (shortfall(found) - multiplier)

    try:
        nonlinear.jacobian.expire()
        with system.wave_speed.raised_to(0 if is_near else max(speed, *system.speeds(x)[:2])):
            system.move_to(time + step)
            state, multiplier = advance(x, x, shortfall(x))
        if not is_near:
            system.bear(state)
            nonlinear.jacobian.expire()
        for count in (2, 3, 4):
            system.move_to(time + count * step)
            guess = state if count == 4 else np.where(system.dofmap.in_evolving_fields, state, x)
            before, (state, multiplier) = state, advance(state, guess, multiplier)
    finally:
        system.move_to(time)
    return 4 * before - 3 * state
