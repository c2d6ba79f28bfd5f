"""Steady states: Newton's method, and continuation where that fails.

From rest, the solution is followed down from a larger viscosity, which picks the branch that is
connected to Stokes flow. Where that branch ends, and from a first guess, pseudo-time takes over.
A viscosity law that is too steep for Newton's method is smoothed, and then sharpened in stages.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from ..common.errors import ConvergenceError
from ..solvers.nonlinear.newton import Record, Settings
from ..solvers.nonlinear.snes import NonlinearSolver
from ..solvers.protocols import CAREFUL
from .balances import balanced_integrals
from .inflow import advice_on_inlets, refuse_self_feeding
from .system import FlowSystem

_FROM_REST: dict[str, Any] = {"least_damping": 1, "first_contraction": 20.0}
"""The step from rest gives Stokes flow, a good start even if its contraction is this poor."""

_STAGE: dict[str, Any] = {"least_damping": 1, "max_iterations": 2, "reduction": 0.03}
"""A stage of continuation is only the guess for the next, and is cheaper to shorten than damp."""

_IDEAL_CONTRACTION = 0.4
"""Stages are sized for this. Shorter ones waste factorisations, and longer ones often fail."""

_EASY_REYNOLDS = 30
"""At about this Reynolds number, Newton's method converges from rest."""

_FIRST_STRIDE, _SHORTEST_STRIDE = 0.7, 0.03
"""Changes of log(ν). A branch that needs shorter ones is turning back."""

_LEAST_DAMPING = 1 / 64
"""A pseudo-step that needs more damping is too long."""

_NEARLY_STEADY = 0.03
"""If a long pseudo-step changes the state by less, Newton's method is likely to converge."""

_ANCHOR = 1e-7
"""A shift, in crossing rates, that picks one of a family of solutions and barely slows Newton."""

_DRIFT_ANCHOR = 1e-3
"""The same where there certainly is a family. Errors along it grow like the inverse of this."""

_PATIENCE = 40
"""Pseudo-time has failed if so many iterations bring no smaller residual and no longer step."""

_MOST_STALLS = 3
"""If a Krylov method fails so often in a row, continuation does not help it."""

_MOST_SETTLINGS = 4
"""The wave speed hardly moves the solution, so it settles at once unless it is on an edge."""

_ADVICE = (
    "The flow may have no steady state, or the mesh may be too coarse for it. Try a larger nu "
    "first and lower it in stages, give a first guess with set_state, refine the mesh, raise "
    "snes_max_it, or follow the flow in time with march."
)


@dataclass(frozen=True)
class SteadyReport:
    """How a steady solve went.

    Attributes:
        iterations: Newton iterations, each with one factorisation, continuation included.
        pseudo_steps: Steps of pseudo-transient continuation, or 0 if it was not needed.
        linear_solves: Solves with the factors.
        residuals: The 2-norm of the residual at the start and after each iteration.
        linear_iterations: The Krylov iterations of all those solves. 0 with the direct solver.
    """

    iterations: int
    pseudo_steps: int
    linear_solves: int
    residuals: tuple[float, ...]
    linear_iterations: int = 0


class SteadySolve:
    """One search for a steady state, with the data as last read. All methods are collective."""

    def __init__(
        self,
        nonlinear: NonlinearSolver,
        system: FlowSystem,
        tolerance: float,
        say: Callable[[str], None],
    ) -> None:
        """``say`` gets a line for each iteration."""
        self._nonlinear, self._system, self._tolerance, self._say = (
            nonlinear,
            system,
            tolerance,
            say,
        )
        self._budget = nonlinear.snes.getTolerances()[3]
        self._length = system.dofmap.shapes.tiles.length
        self._records: list[Record] = []
        self._pseudo_steps = 0

    def __call__(self, x: NDArray) -> tuple[NDArray, SteadyReport]:
        """Find the state, or raise ``ConvergenceError``."""
        jacobian, system = self._nonlinear.jacobian, self._system
        solves, krylov = jacobian.solves, jacobian.linear.iterations
        system.settle(x := system.levelled(x))
        self._conserves = not system.is_anchored and balanced_integrals(system, system.equations)
        x = self._search(x)
        for _ in range(_MOST_SETTLINGS):
            if not system.settle(x):
                break
            x = self._search(x)
        refuse_self_feeding(system.equations, x)
        work = jacobian.solves - solves, self._residuals, jacobian.linear.iterations - krylov
        return x, SteadyReport(self._iterations, self._pseudo_steps, *work)

    def _search(self, x: NDArray) -> NDArray:
        if rates := self._system.smoothings(is_steady=True):
            settings = {"least_damping": 1 / 4} if self._system.sizes(x)[0] else _FROM_REST
            if (found := self._solve(x, "Newton", **settings)) is not None:
                return found
            x = self._continue_in_smoothing(x, rates)
        return self._approach(x)

    def _continue_in_smoothing(self, x: NDArray, rates: list[float]) -> NDArray:
        """The last state reached on the way to the true viscosity law."""
        with self._system.smoothed(rates[0]):
            x = self._approach(x)
        for rate in rates[1:]:
            with self._system.smoothed(rate):
                found = self._solve(x, f"smoothing {rate:.2e}", reduction=_STAGE["reduction"])
            if found is None:
                break
            x = found
        return x

    def _approach(self, x: NDArray) -> NDArray:
        is_at_rest = not self._system.sizes(x)[0]
        if is_at_rest and self._system.is_turbulent:  # continuation would meet laminar separation
            return self._continue_in_pseudo_time(self._free_stream(x))
        if is_at_rest:
            found = self._solve(x, "Newton", **_FROM_REST)
            if found is not None:
                return found
            if (nearer := self._continue_in_viscosity(x)) is not None:
                x, is_at_rest = nearer, False
        trusted = math.inf if is_at_rest else 0
        found = self._solve(x, "Newton", first_contraction=trusted, least_damping=1 / 4)
        return self._continue_in_pseudo_time(x) if found is None else found

    def _free_stream(self, rest: NDArray) -> NDArray:
        """The uniform stream that the data suggest, or else potential flow from a short step.

        Round a wing, potential flow has no circulation, and would stall before it gained any.
        """
        system, dofmap = self._system, self._system.dofmap
        if system.sizes(stream := system.streaming(rest))[0]:
            return stream
        shift = 1 / system.crossing_time(rest, dofmap.shapes.cells.mean_size)
        linear = {"reduction": 1, "first_contraction": math.inf, "linear_tolerance": CAREFUL}
        with system.softened(1 / shift, penalty_ratio=1):  # or jumps would absorb the impulse
            found = self._solve(rest, "potential flow", shift, **linear)
        if found is None:
            self._give_up(self._records[-1].failure)
        return np.where(dofmap.indicator(system.equations.velocity.dofs), found, rest)

    def _continue_in_viscosity(self, rest: NDArray) -> NDArray | None:
        """The last state reached on the way down, or ``None`` if viscosity does not help."""
        system, nu = self._system, self._system.viscosity

        def solve_at(viscosity: float, guess: NDArray, **changes: Any) -> NDArray | None:
            with system.more_viscous(viscosity - nu):
                return self._solve(guess, f"viscosity {viscosity:.2e}", **_STAGE | changes)

        # The first contraction from rest measures the Reynolds number.
        easy = self._length**2 / system.crossing_time(rest, self._length) / _EASY_REYNOLDS
        level = max(4 * nu, np.fmin(nu * self._records[-1].contraction or easy, easy))
        previous = math.inf
        while (x := solve_at(level, rest, **_FROM_REST, max_iterations=3)) is None:
            if not self._records[-1].contraction < previous / 2:
                return None
            level, previous = 8 * level, self._records[-1].contraction

        floor, stride, slope = max(nu, math.ulp(level)), _FIRST_STRIDE, np.zeros_like(x)
        while level > floor and stride > _SHORTEST_STRIDE:
            system.follow(x)
            lower = max(level * math.exp(-stride), floor)
            stride = math.log(level / lower)
            if (found := solve_at(lower, x + stride * slope)) is None:
                stride /= 2
                continue
            x, slope, level = found, (found - x) / stride, lower
            stride *= min(self._growth(), 3) ** 0.5  # the guess errs like its square
        return x

    def _continue_in_pseudo_time(self, x: NDArray) -> NDArray:
        """Take rough steps of backward Euler, at a growing CFL number.

        Each cell has its own step, unless an integral has to be conserved. A turbulent flow has far
        to go, and gets one damped Newton iteration for each. So few would throw a laminar flow that
        has lost its branch about at random.
        """
        system, h = self._system, self._system.dofmap.shapes.cells.mean_size
        widths = (
            None if self._conserves else system.equations.discrete.side_widths().min(axis=1) / h
        )
        cfl, newton_below = 1.0, _NEARLY_STEADY
        highest, least, last, deadline = 0.0, math.inf, math.inf, self._iterations + _PATIENCE
        while self._iterations < deadline and cfl > _LEAST_DAMPING**3:
            system.follow(x)
            if system.is_turbulent:
                system.bear(x)
            shift = self._length / system.crossing_time(x, self._length) / (cfl * h)
            with system.local_steps(widths):
                following = self._solve(
                    x,
                    f"pseudo-step, CFL {cfl:.1e}",
                    shift,
                    reduction=1 if system.is_turbulent else _STAGE["reduction"],
                    linear_tolerance=CAREFUL,
                    least_damping=_LEAST_DAMPING,
                    first_contraction=0 if system.sizes(x)[0] else math.inf,
                )
            if following is None:
                cfl /= 10
                continue
            x, record = following, self._records[-1]
            self._pseudo_steps += 1
            is_long = shift * system.crossing_time(x, self._length) < 1
            if (cfl > 2 * highest and not is_long) or record.residuals[0] < least / 2:
                highest, least = max(highest, cfl), min(least, record.residuals[0])
                deadline = self._iterations + _PATIENCE
            elif record.damping == 1 and record.residuals[-1] < last / 2:  # never stop on a descent
                deadline = max(deadline, self._iterations + 1)
            last = record.residuals[-1]
            if record.damping < 1:
                cfl *= min(1, 8 * record.damping)
                continue
            cfl *= min(max(2, self._growth()), 10)
            if is_long and not record.first_step > newton_below:
                if (found := self._solve(x, "Newton", least_damping=1)) is not None:
                    return found
                newton_below = record.first_step / 10
        record = self._records[-1]
        self._give_up(record.failure or f"{system.describe(record.worst)} does not settle")

    def _growth(self) -> float:
        """By what factor the error of the last stage's guess could have been larger."""
        contraction = self._records[-1].contraction
        return _IDEAL_CONTRACTION / min(contraction, 1) if contraction > 0 else math.inf

    def _solve(
        self,
        x: NDArray,
        label: str,
        shift: float = 0,
        **changes: Any,
    ) -> NDArray | None:
        """One run of Newton's method, whose record becomes the last."""
        records, nonlinear, system = self._records, self._nonlinear, self._system
        if (left := self._budget - self._iterations) <= 0 and records:
            self._give_up(
                f"the limit of snes_max_it = {self._budget} iterations is reached, with the "
                f"largest error in {system.describe(records[-1].worst)}"
            )
        settings = Settings(self._tolerance, **changes)
        settings = replace(settings, max_iterations=min(settings.max_iterations, left))
        if not system.is_anchored:
            anchor = _DRIFT_ANCHOR if system.conserved else _ANCHOR
            settings = replace(settings, least_shift=anchor / system.crossing_time(x, self._length))

        def show() -> None:
            self._say(f"{self._iterations:4d}  {label:<26}residual {records[-1].residuals[-1]:.2e}")

        nonlinear.jacobian.expire()
        self._last_guess = x
        records.append(nonlinear.begin(settings, show))
        found = nonlinear.solve(x, x, shift)
        if sum(record.has_stalled for record in records[-_MOST_STALLS:]) == _MOST_STALLS:
            self._give_up(records[-1].failure, advice="")
        return found

    def _give_up(self, cause: str, advice: str = _ADVICE) -> NoReturn:
        stalls = [r.failure for r in self._records if r.has_stalled and r.failure != cause]
        if advice and (on_inlets := advice_on_inlets(self._system.equations, self._last_guess)):
            advice = f"{on_inlets} {advice}"
        if stalls and advice:
            advice += f" On the way, {stalls[-1]}."
        raise ConvergenceError(f"No steady state was found: {cause}. {advice}", self._residuals)

    @property
    def _iterations(self) -> int:
        return sum(record.iterations for record in self._records)

    @property
    def _residuals(self) -> tuple[float, ...]:
        later = (norm for record in self._records for norm in record.residuals[1:])
        return (*self._records[0].residuals[:1], *later)
