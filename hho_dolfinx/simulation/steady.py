"""Steady states: Newton's method, and continuation where that fails.

From rest, the solution is followed down from a larger viscosity, which picks the branch that is
connected to Stokes flow. Where that branch ends, and from a first guess, pseudo-time takes over.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..common.errors import ConvergenceError
from ..solvers.nonlinear.iteration import Run, Settings
from ..solvers.nonlinear.newton import Newton
from ..solvers.protocols import ROUND_OFF

_FROM_REST: dict[str, Any] = {"least_damping": 1, "first_contraction": 20.0, "leaves_rest": True}
"""The step from rest gives Stokes flow, a good start even if its contraction is this poor."""

_STAGE: dict[str, Any] = {"least_damping": 1, "max_iterations": 2, "reduction": 0.03}
"""A stage of continuation is only the guess for the next, and is cheaper to shorten than damp."""

_IDEAL_CONTRACTION = 0.4
"""Stages are sized for this. Shorter ones waste factorisations, and longer ones often fail."""

_EASY_REYNOLDS = 30
"""At about this Reynolds number, Newton's method converges from rest."""

_FIRST_STRIDE, _SHORTEST_STRIDE = 0.7, 0.03
"""Changes of log(ν). A branch that needs shorter ones is turning back."""

_NEARLY_STEADY = 300
"""Pseudo-steps of so many crossing times hardly differ from Newton steps."""

_ANCHOR = 1e-7
"""A shift, in crossing rates, that picks one of a family of solutions and barely slows Newton."""

_DRIFT_ANCHOR = 1e-3
"""The same where there certainly is a family. Errors along it grow like the inverse of this."""

_TRUSTED = 1e-8
"""The backward error that a solution may have. A singular matrix can give small steps too."""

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
    """One search for a steady state."""

    def __init__(
        self, newton: Newton, time: float, tolerance: float, say: Callable[[str], None]
    ) -> None:
        """``say`` gets a line for each iteration."""
        self._newton, self._system = newton, newton.system
        self._time, self._tolerance, self._say = time, tolerance, say
        self._budget = newton.snes.getTolerances()[3]
        self._length = self._system.dofmap.shapes.tiles.length
        self._runs: list[Run] = []
        self._pseudo_steps = 0

    def __call__(self, start: NDArray) -> tuple[NDArray, SteadyReport]:
        """Find the state, or raise ``ConvergenceError``. Collective."""
        factors = self._newton.factors
        solves, krylov = factors.solves, factors.linear.iterations
        self._system.move_to(self._time)
        start = self._system.levelled(start)
        self._system.settle(start)
        x = self._search(start)
        for _ in range(_MOST_SETTLINGS):
            if not self._system.settle(x):
                break
            x = self._search(x, keeps_factors=True)
        solves, krylov = factors.solves - solves, factors.linear.iterations - krylov
        return x, SteadyReport(
            self._iterations, self._pseudo_steps, solves, self._residuals, krylov
        )

    def _search(self, x: NDArray, keeps_factors: bool = False) -> NDArray:
        settings: dict[str, Any] = {"least_damping": 1 / 4}
        start, linear = x, self._newton.factors.linear
        if self._system.sizes(x)[0] == 0:
            if (found := self._try_newton(x, **_FROM_REST)) is not None:
                return found
            if (nearer := self._continue_in_viscosity(x)) is not None:
                x = nearer
            else:
                settings = {"first_contraction": math.inf, "leaves_rest": True}
        found = self._try_newton(x, keeps_factors, **settings)
        if found is not None:
            return found
        if linear.sharpen(gently=True):
            while linear.sharpen(gently=True):  # a delicate flow is misled by rough solves
                pass
            return self._search(start)
        return self._continue_in_pseudo_time(x)

    @property
    def _iterations(self) -> int:
        return sum(run.iterations for run in self._runs)

    @property
    def _residuals(self) -> tuple[float, ...]:
        later = (norm for run in self._runs for norm in run.residuals[1:])
        return (*self._runs[0].residuals[:1], *later)

    def _solve(
        self, x: NDArray, shift: float, label: str, keeps_factors: bool = False, **changes: Any
    ) -> NDArray | None:
        """One run of Newton's method, which becomes the last of ``_runs``."""
        runs, newton = self._runs, self._newton
        if runs and (self._iterations >= self._budget or len(runs) > self._budget):
            self._give_up(f"the limit of snes_max_it = {self._budget} iterations is reached")
        settings = Settings(self._tolerance, **changes)
        left = self._budget - self._iterations
        settings = replace(settings, max_iterations=min(settings.max_iterations, left))
        if not self._system.is_anchored:
            crossing = self._system.crossing_time(x, self._length)
            anchor = _DRIFT_ANCHOR if self._system.conserved else _ANCHOR
            settings = replace(settings, least_shift=anchor / crossing)

        def show() -> None:
            residual, failure = runs[-1].residuals[-1], runs[-1].failure
            self._say(f"{self._iterations:4d}  {label:<22}residual {residual:.2e}  {failure}")

        if not keeps_factors:
            newton.factors.expire()
        runs.append(newton.begin(settings, show))
        found = newton.solve(x, x, shift)
        if sum(run.has_stalled for run in runs[-_MOST_STALLS:]) == _MOST_STALLS:
            self._give_up(runs[-1].failure, advice="")
        return found

    def _give_up(self, cause: str, advice: str = _ADVICE) -> None:
        stalls = [run.failure for run in self._runs if run.has_stalled and run.failure != cause]
        if stalls and advice:
            advice += f" On the way, {stalls[-1]}."
        raise ConvergenceError(f"No steady state was found: {cause}. {advice}", self._residuals)

    def _backward_error(self, x: NDArray) -> float:
        return self._system.backward_error(x, lambda y: self._system.residual(y, 0 * y), 0.0)

    def _try_newton(
        self, x: NDArray, keeps_factors: bool = False, **settings: Any
    ) -> NDArray | None:
        found = self._solve(x, 0.0, "Newton", keeps_factors, **settings)
        if found is None or self._runs[-1].residuals[-1] <= self._newton.snes.getTolerances()[1]:
            return found
        return found if self._backward_error(found) <= max(_TRUSTED, self._tolerance) else None

    def _continue_in_viscosity(self, rest: NDArray) -> NDArray | None:
        """The last state reached on the way down, or ``None`` if viscosity does not help."""
        nu = self._system.viscosity
        # The first contraction from rest measures the Reynolds number.
        easy = self._length**2 / self._system.crossing_time(rest, self._length) / _EASY_REYNOLDS
        level = max(4 * nu, np.fmin(nu * self._runs[0].contraction or easy, easy))
        previous, rough = math.inf, _FROM_REST | {"reduction": 1e-2, "max_iterations": 3}
        while (x := self._solve_at(level, rest, rough)) is None:
            if not self._runs[-1].contraction < previous / 2:
                return None
            level, previous = 8 * level, self._runs[-1].contraction

        floor, stride, slope = max(nu, ROUND_OFF * level), _FIRST_STRIDE, np.zeros_like(x)
        while level > floor and stride > _SHORTEST_STRIDE:
            self._system.follow(x)
            lower = max(level * math.exp(-stride), floor)
            stride = math.log(level / lower)
            if (found := self._solve_at(lower, x + stride * slope, _STAGE)) is None:
                stride /= 2.5
                continue
            x, slope, level = found, (found - x) / stride, lower
            stride *= np.clip(self._growth() ** 0.5, 0.8, 1.7)  # the guess errs like its square
        return x

    def _solve_at(self, viscosity: float, guess: NDArray, settings: dict) -> NDArray | None:
        with self._system.more_viscous(viscosity - self._system.viscosity):
            return self._solve(guess, 0.0, f"viscosity {viscosity:.2e}", **settings)

    def _growth(self) -> float:
        """By what factor the error of the last stage's guess could have been larger."""
        contraction = self._runs[-1].contraction
        return _IDEAL_CONTRACTION / contraction if contraction > 0 else math.inf

    def _continue_in_pseudo_time(self, x: NDArray) -> NDArray:
        """Take backward Euler steps, each as long as Newton's method can bear."""
        crossing = self._system.crossing_time(x, self._length)
        step, newton_from = crossing / 4, _NEARLY_STEADY * crossing
        # However short the first step is, it must jump to meet the constraints.
        settings: dict[str, Any] = {"reduction": 1e-3, "first_contraction": math.inf}
        while True:
            following = self._solve(x, 1 / step, f"pseudo-step {step:.2e}", **settings)
            run = self._runs[-1]
            if following is None:
                step /= 4
                if step < 1e-12 * crossing:
                    self._give_up(run.failure)
                continue
            x, settings = following, _STAGE
            self._pseudo_steps += 1
            if run.first_step < 1e-5 and self._backward_error(x) <= ROUND_OFF:
                return x
            self._system.follow(x)
            step *= np.clip(self._growth(), 0.7, 10)
            if step > newton_from and run.first_step < 0.1:
                if (found := self._try_newton(x, least_damping=1)) is not None:
                    return found
                newton_from = 100 * step
