"""States that satisfy the equations that have no time derivative."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .errors import ConvergenceError, TooHard
from .iteration import Settings
from .newton import Newton
from .system import System

IF_COARSE = "If the flow is under-resolved, refine, or use scheme='hll' or 'hdiv-upwind'."

_TINY_STEP = 1e-6
"""As a part of the flow's shortest time. The pressure errs by it, and by round-off over it."""

_SMALL_STEP = 1e-3
"""The same where iterations stall in a tiny step, as they do on unstructured meshes in 3D, and in
a sudden start, where the pressure grows with the inverse of the step.

Two more steps, of second order, then keep the error of the pressure at the square of this.
"""

_TANGENTIAL = 1e-6
"""A boundary whose normal speed is a smaller part of its speed lets nothing in."""

_DRIFT = 10
"""Facet values that change so much faster than a flow can have felt the projection's impulse."""

_LEAST_TICKS = 1e6
"""The step must be so many units in the last place of the time, or data would change in jerks."""

_SHARPER = 1e-3
"""The pressure errs by the tolerance over a tiny step, so that is tightened by this factor."""

_MOST_PASSES = 6
"""Each gains a digit or two, on a defect that is below the error of the discretisation."""

_PASS_REDUCTION = 1e-3
"""So a pass need not be solved further than this."""

_LEAST_GAIN = 2
"""A pass that gains less has only round-off left, or jumps that thousands would not remove."""


def consistent_state(
    newton: Newton,
    x: NDArray,
    time: float,
    tolerance: float,
    dt: float = math.inf,
    keeps_jumps: bool = False,
    leaves_rest: bool = False,
) -> NDArray:
    """The nearest such state, with the pressure that belongs to it. Collective.

    Of two tiny backward Euler steps, the first projects and the second finds the pressure.
    Extrapolation then takes the evolving unknowns back to the starting time. ``dt`` is the size
    of the true steps, if it is known.

    In so short a step, a scheme's penalty S on jumps of the pressure would swamp all else. So the
    steps have εS, and an augmented Lagrangian iteration makes up for it with a multiplier.
    That starts from zero, or with ``keeps_jumps`` from the jumps of the pressure of ``x``. A state
    that is consistent then stays as it is. Set ``leaves_rest`` if the start ``is_sudden``.
    """
    attempt = partial(_by_short_steps, newton, x, time, tolerance, dt, keeps_jumps)
    linear = newton.factors.linear
    if leaves_rest:
        return attempt(_SMALL_STEP, leaves_rest=True)
    try:
        linear.hurry(True)
        return attempt(_TINY_STEP)
    except TooHard:
        linear.relax()
    finally:
        linear.hurry(False)
    return attempt(_SMALL_STEP)


def is_sudden(system: System, x: NDArray, time: float) -> bool:
    """Whether fluid at rest meets an inflow, or must have a flow rate. Collective."""
    if system.sizes(x)[0]:
        return False
    system.move_to(time)
    if system.border is not None and system.border.forbids_rest:
        return True
    momentum, mass, *_ = system.sizes(system.residual(x, 0 * x))
    length = system.layout.shapes.cells.mean_size
    return mass * length > _TANGENTIAL * momentum * system.crossing_time(x, length)


def _by_short_steps(
    newton: Newton,
    x: NDArray,
    time: float,
    tolerance: float,
    dt: float,
    keeps_jumps: bool,
    part: float,
    leaves_rest: bool = False,
) -> NDArray:
    system, layout = newton.system, newton.system.layout
    step = part * min(system.crossing_time(x, layout.shapes.cells.mean_size), dt)
    step = max(step, _LEAST_TICKS * math.ulp(time))
    evolves = layout.by_field(np.array([field.evolves for field in layout.fields]))
    evolves |= layout.evolving
    still = np.zeros_like(x)
    usual = Settings(
        tolerance * (1 if part > _TINY_STEP else _SHARPER),
        first_contraction=math.inf,
        is_time_step=True,
        is_last_resort=True,
    )

    def solve(
        guess: NDArray, origin: NDArray, offset: NDArray, lead: float = 1, **unusual: Any
    ) -> NDArray:
        run = newton.begin(replace(usual, **unusual))
        if (found := newton.solve(guess, origin, lead / step, offset)) is None:
            raise ConvergenceError(
                f"The initial state could not be made to satisfy the mass equation: "
                f"{run.failure}. Check that it suits the boundary conditions. {IF_COARSE}",
                run.residuals,
            )
        return found

    def sudden_velocity(multiplier: NDArray) -> NDArray:
        """One step of Stokes flow, less its pressure, whose jumps suit only fluid at rest."""
        newton.factors.sharpen_fully()  # a small error of the impulse outweighs all other forces
        stokes = solve(x, x, multiplier, tolerance=math.inf, leaves_rest=True)
        newton.factors.expire()
        return np.where(evolves, stokes, x)

    def shortfall(state: NDArray) -> NDArray:
        """What the softened equations lack: (1 − ε) S p."""
        true = system.residual(state, still)
        with system.softened(step):
            return true - system.residual(state, still)

    newton.factors.expire()
    try:
        system.move_to(time + step)
        multiplier = shortfall(x) if keeps_jumps else still
        with system.softened(step) as softening:
            guess = sudden_velocity(multiplier) if leaves_rest else x
            first = second = solve(guess, x, multiplier)
        system.move_to(time + 2 * step)
        change = math.inf
        for count in range(_MOST_PASSES if softening < 1 else 1):
            if softening < 1:
                multiplier = multiplier + softening * (shortfall(second) - multiplier)
            with system.softened(step):
                guess = second if count else np.where(evolves, first, x)
                second = solve(
                    guess, first, multiplier, tolerance=tolerance, reduction=_PASS_REDUCTION
                )
            before, change = change, newton.run.first_step
            if change <= tolerance or (count > 1 and _LEAST_GAIN * change > before):
                break
        with system.softened(step):
            algebraic = second = solve(second, first, multiplier)
        if part > _TINY_STEP:
            older, old = first, second
            for count in (3, 4):
                system.move_to(time + count * step)
                with system.softened(step):
                    older, old = old, solve(old, (4 * old - older) / 3, multiplier, lead=3 / 2)
            algebraic = 4 * older - 3 * old
    finally:
        system.move_to(time)
    has_jumped = system.sizes(first - second) > _DRIFT * part * system.sizes(second)
    is_smooth = layout.evolving | evolves & ~layout.by_field(has_jumped)
    return np.where(is_smooth, 2 * first - second, algebraic)
