"""Our Newton iteration as a type of PETSc's SNES."""

import math
from collections.abc import Callable

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from ...common.callbacks import Guard
from ...common.collective import anywhere
from ...common.errors import LinearFailure, Stalled, reason_name
from ..protocols import System
from .lagged_jacobian import LaggedJacobian
from .newton import Iterate, NewtonIteration, Record, Settings

Reason = PETSc.SNES.ConvergedReason


class NonlinearSolver:
    """Drives a SNES, whose Jacobian must call ``linearise``. All methods are collective.

    Attributes:
        matrix: The Jacobian as a product, for line searches and Krylov methods that want one.
        guard: Keeps the exceptions of all callbacks of a solve.
        record: That since the last ``begin``.
    """

    def __init__(
        self, snes: PETSc.SNES, system: System, jacobian: LaggedJacobian, simplifies: bool
    ) -> None:
        """Take over the step, the convergence test and the preconditioner."""
        self.snes, self.system, self.jacobian, self._simplifies = snes, system, jacobian, simplifies
        self.guard, self.record = (guard := Guard()), Record(Settings(0.0))
        self._on_iteration: Callable[[], None] = lambda: None
        self._trial, self._trial_residual = (system.dofmap.create_vector() for _ in range(2))

        sizes, product = (self._trial.getSizes(),) * 2, guard.shell(mult=self._multiply)
        self.matrix = PETSc.Mat().createPython(sizes, product, system.dofmap.comm)
        self.matrix.setUp()
        snes.setType("python")
        snes.setPythonContext(guard.shell(step=self._step))
        snes.getLineSearch().setType("basic")
        test = guard.wrap(self._test)
        snes.setConvergenceTest(lambda *a: Reason.DIVERGED_INNER if (r := test(*a)) is None else r)
        snes.ksp.setType("preonly")
        snes.ksp.pc.setType("python")
        snes.ksp.pc.setPythonContext(guard.shell(apply=self._apply))

    def solve(
        self, guess: NDArray, origin: NDArray, shift: float, offset: NDArray | float = 0
    ) -> NDArray | None:
        """Solve F(x, shift (x − origin)) + offset = 0, or return ``None``. Call ``begin`` first."""

        def residual(_: PETSc.SNES, x: PETSc.Vec, out: PETSc.Vec) -> None:
            out.array[:] = self.system.residual(x.array_r, shift * (x.array_r - origin)) + offset

        def linearise(_: PETSc.SNES, x: PETSc.Vec, *__: PETSc.Mat) -> None:
            self.linearise(x.array_r, shift * (x.array_r - origin), shift)

        snes, x = self.snes, self.system.dofmap.create_vector()
        work = x.duplicate()
        x.array[:] = guess
        self.system.prepare_guess(x.array)
        snes.setFunction(self.guard.wrap(residual), work)
        snes.setJacobian(self.guard.wrap(linearise), self.matrix)
        snes.setInitialGuess(lambda *_: None)  # None would leave the last one dangling
        snes.solve(None, x)
        result = x.array_r.copy()
        x.destroy()
        work.destroy()
        return result if self.finish() else None

    def begin(self, settings: Settings, on_iteration: Callable[[], None] = lambda: None) -> Record:
        """Start the record of one or more SNES solves."""
        self.record, self._on_iteration = Record(settings), on_iteration
        self.jacobian.loosen(settings.linear_tolerance)
        return self.record

    def finish(self) -> bool:
        """Raise what a callback raised, or say whether the last solve converged."""
        record, self._on_iteration = self.record, lambda: None
        if not record.converged or self.guard.error is not None:
            self.jacobian.expire()
        try:
            self.guard.release()
        except LinearFailure as failure:
            record.converged, record.failure = False, str(failure)
            record.has_stalled = isinstance(failure, Stalled)
        if not (record.converged or record.failure):
            reason = reason_name(Reason, self.snes.getConvergedReason())
            record.failure = f"SNES stopped with {reason}"
        return record.converged

    def linearise(self, x: NDArray, rate: NDArray, shift: float) -> None:
        """Factorise for SNES, unless the old factors will do."""
        self._point = x.copy(), rate.copy(), shift
        self.jacobian.update(*self._point[:2], max(shift, self.record.settings.least_shift))

    def evaluate(self, x: NDArray) -> NDArray:
        """The function that SNES is solving at present."""
        self._trial.array[:] = x
        self.snes.computeFunction(self._trial, self._trial_residual)
        self.guard.release()
        return self._trial_residual.array_r.copy()

    def _step(self, snes: PETSc.SNES, x: PETSc.Vec, residual: PETSc.Vec, step: PETSc.Vec) -> None:
        """SNES subtracts ``step`` from ``x``."""
        step.zeroEntries()
        snes.computeJacobian(x, self.matrix, self.matrix)
        snes.ksp.setOperators(self.matrix)
        snes.ksp.solve(residual, step)
        self.guard.release()
        parts = self.system, self.jacobian, self.record, self.evaluate
        start = Iterate(x.array_r, residual.array_r, step.array_r.copy())
        following = NewtonIteration(*parts, self._point[2], self._simplifies).advance(start)
        step.array[:] = x.array_r - following
        self._proposed = x.array_r - step.array_r
        if not (self.record.converged and self._simplifies):
            self.jacobian.expire()

    def _apply(self, _: PETSc.PC, right_side: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array[:] = self.jacobian.solve(right_side.array_r)

    def _multiply(self, _: PETSc.Mat, direction: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array[:] = self.system.product(*self._point, direction.array_r)

    def _test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        record, norm = self.record, norms[2]
        record.residuals.append(norm)
        if iteration == 0:
            record.converged, record.failure, record.first_step = False, "", math.nan
        else:
            record.iterations += 1
            x = snes.getSolution().array_r
            if snes.getType() != "python" or self._has_left_solution(x):
                self._judge_foreign_step(x)
            self._on_iteration()
        if not math.isfinite(norm):
            record.converged, record.failure = False, self._not_finite(snes.getSolution().array_r)
        elif norm <= snes.getTolerances()[1]:
            record.converged = True
            return Reason.CONVERGED_FNORM_ABS
        if record.converged:
            return Reason.CONVERGED_SNORM_RELATIVE
        if record.failure:
            return Reason.DIVERGED_LINE_SEARCH
        if iteration < record.settings.max_iterations:
            return Reason.ITERATING
        culprit = self.system.describe(record.worst)
        record.failure = f"{culprit} has not converged in {iteration} iterations"
        return Reason.DIVERGED_MAX_IT

    def _not_finite(self, x: NDArray) -> str:
        sizes = self.system.sizes(residual := self.evaluate(x))
        culprit = self.system.describe((residual, int(np.isfinite(sizes).argmin())))
        return f"the residual is not finite for {culprit}"

    def _has_left_solution(self, x: NDArray) -> bool:
        """Whether a line search has changed a step that met the tolerance."""
        is_final = self.record.converged and not self.record.settings.reduction
        return is_final and anywhere(self.system.dofmap.comm, x != self._proposed)

    def _judge_foreign_step(self, x: NDArray) -> None:
        """The user's line search or type of SNES has taken it, so its error is not yet known."""
        system, record = self.system, self.record
        correction = self.jacobian.solve(self.evaluate(x))
        sizes = system.sizes(correction) / system.scales(self._point[2], x)
        record.converged = math.hypot(*sizes) <= record.settings.tolerance
        record.worst = correction, int(sizes.argmax())
        self.jacobian.expire()
