"""States that satisfy the equations that have no time derivative."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..common.errors import ConvergenceError, TooHard
from ..solvers.nonlinear.iteration import Settings
from ..solvers.nonlinear.newton import Newton
from ..solvers.protocols import System

IF_COARSE = "If the flow is under-resolved, refine, or use scheme='hll' or 'hdiv-upwind'."

_TINY_STEP = 1e-6
"""As a part of the flow's shortest time. The pressure errs by it, and by round-off over it."""

_SMALL_STEP = 1e-3
"""The same where iterations stall in a tiny step, as they do on unstructured meshes in 3D, and in
a sudden start, where the pressure grows with the inverse of the step.

Two more steps, of second order, then keep the error of the pressure at the square of this.
"""

_BACK_TOLERANCE = 1e-9
"""That of those two steps. Over a small step, it gives the pressure an error as large as theirs."""

_TANGENTIAL = 1e-6
"""A boundary whose normal speed is a smaller part of its speed lets nothing in."""

_RAMP = 1.5
"""An inflow that grows by this factor in twice the time rises from zero, and has not jumped."""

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

_FEW_PASSES = 2
"""Enough for a guess, and after a sudden start, whose pressure changes more in one short step."""

_LEAST_GAIN = 2
"""A pass that gains less has only round-off left, or jumps that thousands would not remove."""


def consistent_state(
    newton: Newton,
    x: NDArray,
    time: float,
    tolerance: float,
    dt: float = math.inf,
    *,
    keeps_jumps: bool = False,
    leaves_rest: bool = False,
    needs_pressure: bool = True,
) -> NDArray:
    """The nearest such state, with the pressure that belongs to it. Collective.

    Of two tiny backward Euler steps, the first projects and the second finds the pressure.
    Extrapolation then takes the evolving unknowns back to the starting time. ``dt`` is the size
    of the true steps, if it is known.

    In so short a step, a scheme's penalty S on jumps of the pressure would swamp all else. So the
    steps have εS, and an augmented Lagrangian iteration makes up for it with a multiplier.
    That starts from zero, or with ``keeps_jumps`` from the jumps of the pressure of ``x``. A state
    that is consistent then stays as it is. Set ``leaves_rest`` if the start ``is_sudden``.

    Unless it ``needs_pressure``, that is only a guess, which may be some percent off.
    """
    steps = partial(_ShortSteps, newton, x, time, dt, tolerance, needs_pressure)
    linear = newton.factors.linear
    if leaves_rest:
        return steps(_SMALL_STEP)(keeps_jumps, leaves_rest=True)
    try:
        linear.hurry(True)
        return steps(_TINY_STEP)(keeps_jumps)
    except TooHard:
        linear.relax()
    finally:
        linear.hurry(False)
    return steps(_SMALL_STEP)(keeps_jumps)


def is_sudden(system: System, x: NDArray, time: float, dt: float) -> bool:
    """Whether fluid at rest meets an inflow or a flow rate that is no ramp. Collective."""
    if system.sizes(x)[0]:
        return False
    step = _short_step(system, x, time, dt, _TINY_STEP)
    soon = _inflows(system, x, time + step)
    return bool(soon.any() and (_RAMP * soon > _inflows(system, x, time + 2 * step)).any())


def _inflows(system: System, rest: NDArray, time: float) -> NDArray:
    """The sizes of what the boundary values let in, and of each prescribed flow rate."""
    system.move_to(time)
    momentum, mass, *_ = system.sizes(system.residual(rest, 0 * rest))
    length = system.dofmap.shapes.cells.mean_size
    lets_in = mass * length > _TANGENTIAL * momentum * system.crossing_time(rest, length)
    return abs(np.append(mass * lets_in, () if system.border is None else system.border.prescribed))


def _short_step(system: System, x: NDArray, time: float, dt: float, part: float) -> float:
    shortest = min(system.crossing_time(x, system.dofmap.shapes.cells.mean_size), dt)
    return max(part * shortest, _LEAST_TICKS * math.ulp(time))


class _ShortSteps:
    """One try at a consistent state, by steps that are some part of the flow's shortest time."""

    def __init__(
        self,
        newton: Newton,
        x: NDArray,
        time: float,
        dt: float,
        tolerance: float,
        needs_pressure: bool,
        part: float,
    ) -> None:
        self._newton, self._system, self._x, self._time = newton, newton.system, x, time
        self._tolerance, self._part, is_tiny = tolerance, part, part == _TINY_STEP
        self._sharpening = _SHARPER if needs_pressure and is_tiny else 1
        self._most_passes = _MOST_PASSES if needs_pressure else _FEW_PASSES
        self._looks_back = needs_pressure and not is_tiny
        self._step = _short_step(newton.system, x, time, dt, part)
        self._multiplier = np.zeros_like(x)
        self._evolves = newton.system.dofmap.in_evolving_fields

    def __call__(self, keeps_jumps: bool, leaves_rest: bool = False) -> NDArray:
        system, dofmap = self._system, self._system.dofmap
        self._newton.factors.expire()
        try:
            self._move_to(1)
            if keeps_jumps:
                self._multiplier = self._shortfall(self._x)
            first = self._leave_rest() if leaves_rest else self._solve(self._x, self._x)
            self._move_to(2)
            second = self._second(first, _FEW_PASSES if leaves_rest else self._most_passes)
            algebraic = self._looking_back(first, second) if self._looks_back else second
        finally:
            self._move_to(0)
        has_jumped = system.sizes(first - second) > _DRIFT * self._part * system.sizes(second)
        is_smooth = dofmap.evolving | self._evolves & ~dofmap.by_field(has_jumped)
        return np.where(is_smooth, 2 * first - second, algebraic)

    def _leave_rest(self) -> NDArray:
        """The first step, from the velocity of Stokes flow, whose pressure suits only rest.

        One more Newton step finds the impulse. Rough solves then do, with a Jacobian that has it.
        """
        x, factors = self._x, self._newton.factors
        factors.sharpen_fully()  # a small error of the impulse outweighs all other forces
        stokes = self._solve(x, x, tolerance=math.inf, leaves_rest=True)
        factors.expire()
        impulse = self._solve(np.where(self._evolves, stokes, x), x, tolerance=math.inf)
        factors.relax()
        return self._solve(impulse, x)

    def _second(self, first: NDArray, most_passes: int) -> NDArray:
        """The second step, with the passes that find its multiplier."""
        with self._system.softened(self._step) as softening:
            is_soft = softening < 1
        latest, change = first, math.inf
        for count in range(most_passes if is_soft else 1):
            if is_soft:
                self._multiplier += softening * (self._shortfall(latest) - self._multiplier)
            guess = latest if count else np.where(self._evolves, first, self._x)
            latest = self._solve(guess, first, tolerance=self._tolerance, reduction=_PASS_REDUCTION)
            before, change = change, self._newton.run.first_step
            if change <= self._tolerance or (count > 1 and _LEAST_GAIN * change > before):
                break
        return self._solve(latest, first)

    def _looking_back(self, older: NDArray, old: NDArray) -> NDArray:
        """The state at the start, as two further steps of BDF2 have it."""
        for count in (3, 4):
            self._move_to(count)
            guess = np.where(self._evolves, 2 * old - older, old) if count > 3 else old
            origin = (4 * old - older) / 3
            older, old = old, self._solve(guess, origin, 3 / 2, tolerance=_BACK_TOLERANCE)
        return 4 * older - 3 * old

    def _solve(self, guess: NDArray, origin: NDArray, lead: float = 1, **unusual: Any) -> NDArray:
        usual = Settings(
            self._tolerance * self._sharpening,
            first_contraction=math.inf,
            is_time_step=True,
            is_last_resort=True,
        )
        with self._system.softened(self._step):
            run = self._newton.begin(replace(usual, **unusual))
            found = self._newton.solve(guess, origin, lead / self._step, self._multiplier)
        if found is None:
            raise ConvergenceError(
                f"The initial state could not be made to satisfy the mass equation: "
                f"{run.failure}. Check that it suits the boundary conditions. {IF_COARSE}",
                run.residuals,
            )
        return found

    def _shortfall(self, state: NDArray) -> NDArray:
        """What the softened equations lack: (1 − ε) S p."""
        still = np.zeros_like(state)
        true = self._system.residual(state, still)
        with self._system.softened(self._step):
            return true - self._system.residual(state, still)

    def _move_to(self, steps: int) -> None:
        self._system.move_to(self._time + steps * self._step)
