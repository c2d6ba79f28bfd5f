"""Newton's method as a type of PETSc's SNES."""

from collections.abc import Callable
from contextlib import nullcontext

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from ...common.callbacks import Guard, Shell
from ...common.errors import LinearFailure, Stalled, reason_name
from ..protocols import ROUND_OFF, System
from .iteration import Iteration, Run, Settings
from .lagged_jacobian import LaggedJacobian

Reason = PETSc.SNES.ConvergedReason

_DIFFERENCE_STEP = 1e-5
"""Balances round-off and truncation in central differences."""

_CONDITIONING = 1e3
"""With no correction to go by, the error is taken to be so many times the backward error."""


class Newton:
    """Drives a SNES, whose function and Jacobian must call ``residual`` and ``linearise``.

    Attributes:
        jacobian: A matrix-free Jacobian, for line searches and Krylov methods that want one.
        guard: Keeps the exceptions of all callbacks of a solve.
        run: The record since the last ``begin``.
    """

    def __init__(
        self, snes: PETSc.SNES, system: System, factors: LaggedJacobian, corrects: bool
    ) -> None:
        """Take over the step, the convergence test and the preconditioner."""
        self.snes, self.system, self.factors, self._corrects = snes, system, factors, corrects
        self.guard, self.run = Guard(), Run(Settings(0.0))
        self._on_iteration: Callable[[], None] = lambda: None
        self._shift, self._is_final = 0.0, False
        self._last: NDArray | None = None
        self._trial, self._trial_residual = (system.dofmap.create_vector() for _ in range(2))

        sizes = (self._trial.getSizes(),) * 2
        self.jacobian = PETSc.Mat().createPython(sizes, Shell(mult=self._mult), system.dofmap.comm)
        self.jacobian.setUp()
        snes.setType("python")
        snes.setPythonContext(Shell(step=self._step))
        snes.getLineSearch().setType("basic")
        snes.setConvergenceTest(self._test)
        snes.ksp.setType("preonly")
        snes.ksp.pc.setType("python")
        snes.ksp.pc.setPythonContext(Shell(apply=self._apply))

    def begin(self, settings: Settings, on_iteration: Callable[[], None] = lambda: None) -> Run:
        """Start the record of one or more SNES solves."""
        self.run, self._on_iteration = Run(settings), on_iteration
        return self.run

    def finish(self) -> bool:
        """Raise what a callback raised, or say whether the last solve converged."""
        run, self._on_iteration = self.run, lambda: None
        if not run.converged or self.guard.error is not None:
            self.factors.expire()
        try:
            self.guard.release()
        except LinearFailure as failure:
            run.converged, run.failure = False, str(failure)
            run.has_stalled = isinstance(failure, Stalled)
        if not run.converged and not run.failure:
            run.failure = f"SNES stopped with {reason_name(Reason, self.snes.getConvergedReason())}"
        return run.converged

    def solve(
        self, guess: NDArray, origin: NDArray, shift: float, offset: NDArray | float = 0
    ) -> NDArray | None:
        """Solve F(x, shift (x − origin)) + offset = 0, or return ``None``. Call ``begin`` first."""

        def rate(x: PETSc.Vec) -> NDArray:
            return shift * (x.array_r - origin)

        def residual(_: PETSc.SNES, x: PETSc.Vec, out: PETSc.Vec) -> None:
            self.residual(x, rate(x), out)
            out.array[:] += offset

        snes, x = self.snes, self.system.dofmap.create_vector()
        work = x.duplicate()
        x.array[:] = guess
        self.system.prepare_guess(x.array)
        snes.setFunction(residual, work)
        snes.setJacobian(lambda _, y, *__: self.linearise(y, rate(y), shift), self.jacobian)
        snes.setInitialGuess(lambda *_: None)  # None would leave the last one dangling
        snes.solve(None, x)
        result = x.array_r.copy()
        x.destroy()
        work.destroy()
        return result if self.finish() else None

    def residual(self, x: PETSc.Vec, rate: NDArray, out: PETSc.Vec) -> None:
        """Evaluate F for SNES."""
        if self._is_final:  # only its norm is used, and that of the iterate before is a bound
            self._is_final = False
        else:
            self._last = self.guard(lambda: self.system.residual(x.array_r, rate))
        out.array[:] = 0 if self._last is None else self._last

    def linearise(self, x: PETSc.Vec, rate: NDArray, shift: float) -> None:
        """Factorise for SNES, unless the old factors will do."""
        self._shift, self._point = shift, (x.array_r.copy(), rate.copy())
        shift = max(shift, self.run.settings.least_shift)
        is_at_rest = self.run.settings.leaves_rest and not self.run.iterations

        def update() -> None:
            with self.system.walls_at_rest() if is_at_rest else nullcontext():
                self.factors.update(*self._point, shift)

        self.guard(update)

    def evaluate(self, x: NDArray) -> NDArray:
        """The function that SNES is solving at present. Collective."""
        self._trial.array[:] = x
        self.snes.computeFunction(self._trial, self._trial_residual)
        return self._trial_residual.array_r.copy()

    def _step(self, snes: PETSc.SNES, x: PETSc.Vec, residual: PETSc.Vec, step: PETSc.Vec) -> None:
        """SNES subtracts ``step`` from ``x``."""
        snes.computeJacobian(x, self.jacobian, self.jacobian)
        snes.ksp.setOperators(self.jacobian)
        snes.ksp.solve(residual, step)
        iteration = Iteration(
            self.system, self.factors, self.run, self.evaluate, self._shift, self._corrects
        )
        following = self.guard(lambda: iteration.advance(x.array_r, step.array_r))
        step.array[:] = 0 if following is None else x.array_r - following
        self._is_final = self.run.converged and self.run.settings.is_thrifty
        if not ((self.run.converged or self.run.keeps_factors) and self._corrects):
            self.factors.expire()

    def _apply(self, _: PETSc.PC, right_side: PETSc.Vec, out: PETSc.Vec) -> None:
        result = self.guard(lambda: self.factors.solve(right_side.array_r))
        out.array[:] = 0 if result is None else result

    def _mult(self, _: PETSc.Mat, direction: PETSc.Vec, out: PETSc.Vec) -> None:
        system, (x, rate) = self.system, self._point
        weights = system.weights(system.sizes(x), self._shift)
        self._trial.array[:] = weights * direction.array_r
        length = _DIFFERENCE_STEP / (self._trial.norm() or 1)
        if not system.sizes(x).any():  # rest has no scale but that of the direction
            length = _DIFFERENCE_STEP
        step = length * direction.array_r
        ahead, behind = (system.residual(x + d, rate + self._shift * d) for d in (step, -step))
        out.array[:] = (ahead - behind) / (2 * length)

    def _test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        run, residual, self._is_final = self.run, norms[2], False
        run.residuals.append(residual)
        if iteration == 0:
            run.converged, run.failure = False, ""
        else:
            run.iterations += 1
            if snes.getType() != "python":
                self.guard(lambda: self._judge_foreign_step(snes.getSolution().array_r))
            self.guard(self._on_iteration)
        if not np.isfinite(residual):
            run.converged, run.failure = False, "the residual is not finite"
        if self.guard.error is not None or run.failure:
            return Reason.DIVERGED_LINE_SEARCH
        if residual <= snes.getTolerances()[1]:
            run.converged = True
            return Reason.CONVERGED_FNORM_ABS
        if run.converged:
            return Reason.CONVERGED_SNORM_RELATIVE
        is_spent = iteration >= run.settings.max_iterations
        return Reason.DIVERGED_MAX_IT if is_spent else Reason.ITERATING

    def _judge_foreign_step(self, x: NDArray) -> None:
        """The user has chosen another type of SNES, which makes no corrections."""
        self.factors.expire()
        error = self.system.backward_error(x, self.evaluate, self._shift)
        self.run.converged = error <= max(self.run.settings.tolerance / _CONDITIONING, ROUND_OFF)
