"""Time steps on PETSc's TS."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from ...common.collective import anywhere
from ...common.errors import ConvergenceError
from ..nonlinear.lagged_jacobian import SAME_STEP
from ..nonlinear.newton import Settings
from ..nonlinear.snes import NonlinearSolver
from ..protocols import CAREFUL, ROUGH
from .history import History
from .predictor import StageGuesses, extrapolation
from .stages import StageData, stages_of

type Projection = Callable[[NDArray, float, float], NDArray]
"""From a state, its time and a step size to a state that meets the constraints."""

type End = tuple[float, NDArray]
"""The time that a step reaches, and the state there."""

type Easing = Callable[[], AbstractContextManager]
"""Gives a context in which the equations are easier to solve."""

_METHODS = ("bdf", "beuler", "cn", "dirk", "theta", "alpha")

_MOST_HALVINGS = 5
"""If a thirty-second of a step fails too, its length is not the cause."""

_SLIVER = 1e-3
"""Differences over so small a part of a step, left by landing on an end time, are noise."""

_FILTER = 0.06
"""A pressure that rings dies away the fastest with this part of its second difference off."""

_UNLIMITED = 1e100


class Stepper:
    """Advances a history by single steps. All methods are collective."""

    def __init__(
        self, ts: PETSc.TS, nonlinear: NonlinearSolver, project: Projection, is_adaptive: bool
    ) -> None:
        """Set up the TS, whose SNES ``nonlinear`` drives."""
        _check_method(ts)
        self._ts, self._nonlinear, self._system = ts, nonlinear, nonlinear.system
        self._project, self.is_adaptive = project, is_adaptive
        self._x, self._work, self._atol = (self._system.dofmap.create_vector() for _ in range(3))
        ts.setSolution(self._x)
        self._given_atol = ts.getTolerances()[1]
        self._history = History([], [])
        self._synchronised: NDArray | None = None  # the state of that history that the TS is at
        self._last_end: tuple[NDArray, NDArray] | None = None  # a state and its residual
        self._data_time = math.nan
        self._replayed: Callable[[], NDArray] | None = None
        self._wants_rate = False

    def step(
        self, history: History, target: float, tolerance: float, easings: Sequence[Easing] = ()
    ) -> None:
        """Append the state at ``target``, whose data are read, or an earlier one if adaptive.

        ``easings`` make the equations easier, each less than the last, for a step that fails.
        """
        ts, now, number = self._ts, history.times[-1], self._ts.getStepNumber()
        if len(history.times) > 2 and now - history.times[-2] < _SLIVER * (target - now):
            del history.times[-2], history.states[-2]
            history.half_step = self._synchronised = None
        self._data_time, self._tolerance = target, tolerance
        try:
            end = (
                self._attempt(history, target, True)
                or self._ease(history, target, easings)
                or self._divide(history, target)
            )
        finally:
            ts.setStepNumber(number)
        if end is None:
            record = self._nonlinear.record
            raise ConvergenceError(
                f"The step from t = {now:.9g} to {target:.9g} failed: "
                f"{record.failure or 'it was rejected too often'}. The flow is still at "
                f"t = {now:.9g} and can be saved.",
                record.residuals,
            )
        history.append(*end)
        ts.setStepNumber(number + 1)
        self._nonlinear.jacobian.note_time_step()
        if ts.getType() not in ("bdf", "beuler"):
            self._last_end = history.states[-1], self._residual_at_end(history)

    def data_have_jumped(self, history: History) -> bool:
        """Whether data have changed since the last step, and the method cannot take that."""
        if self._last_end is None or self._last_end[0] is not history.states[-1]:
            return False
        changed = self._residual_at_end(history) != self._last_end[1]
        return anywhere(self._system.dofmap.comm, changed)

    def lend_snes(self) -> None:
        """Note that the SNES is about to be used for something else."""
        self._synchronised = None

    def _ease(self, history: History, target: float, easings: Sequence[Easing]) -> End | None:
        """Take the step for each easier problem, whose stages are the guesses for the next."""
        guesses, end = list[NDArray](), None
        for easing in [*easings, nullcontext] if easings else []:
            with easing():
                self._nonlinear.jacobian.expire()
                if not (end := self._attempt(history, target, False, guesses)):
                    break
            guesses = self._solutions
        return end

    def _divide(self, history: History, target: float, halvings: int = 0) -> End | None:
        """Try again from the last state, with a new Jacobian and careful solves, then in halves."""
        end = self._attempt(history, target, False)
        # A linear solver's stall must not change the answer, and adaptive steps shorten themselves.
        if end or halvings == _MOST_HALVINGS or self._nonlinear.record.has_stalled:
            return end
        finer, middle = history.last(), (history.times[-1] + target) / 2
        if self.is_adaptive or not (end := self._divide(finer, middle, halvings + 1)):
            return None
        finer.append(*end)
        return self._divide(finer, target, halvings + 1)

    def _attempt(
        self, history: History, target: float, predicts: bool, guesses: Sequence[NDArray] = ()
    ) -> End | None:
        """One step of the TS. Unless it ``predicts``, it has a plain guess and careful solves."""
        ts, now = self._ts, history.times[-1]
        if self._history is not history or self._synchronised is not history.states[-1]:
            self._synchronise(history)
        self._synchronised, self._predicts, self._guesses = None, predicts, guesses
        self._stage_data: StageData | None = None
        self._stage_change: NDArray | float = 0
        self._solutions: list[NDArray] = []
        if self.is_adaptive:
            self._scale_absolute_tolerance(history.states[-1])
        rtol = ROUGH if predicts else CAREFUL
        settings = Settings(self._tolerance, first_contraction=math.inf, linear_tolerance=rtol)
        self._nonlinear.begin(settings, self._learn)
        ts.setTimeStep(target - now)
        ts.step()
        if not self._nonlinear.finish() or ts.getConvergedReason() < 0:
            return None
        reached, x = ts.getTime(), self._x.array_r.copy()
        if target - reached < SAME_STEP * (target - now):
            ts.setTime(reached := target)
        if len(history.times) == 1 and ts.getType() == "bdf":
            history.half_step = self._solutions[-2] if len(self._solutions) > 1 else None
        if not _ends_on_stage(ts):
            self._data_time = math.nan
            return reached, self._project(x, reached, reached - now)
        self._synchronised = x
        return reached, x

    def _synchronise(self, history: History) -> None:
        """TS has no way to set a method's memory, so take the known steps again, unsolved."""
        ts, self._history, guard = self._ts, history, self._nonlinear.guard
        _check_method(ts)
        ts.setIFunction(guard.wrap(self._residual), self._work)
        ts.setIJacobian(guard.wrap(self._linearise), self._nonlinear.matrix)
        self._nonlinear.snes.setInitialGuess(guard.wrap(self._begin_stage))
        self._stage_guesses: StageGuesses | None = None
        estimates_by_last = self.is_adaptive and ts.getType() != "dirk" and _ends_on_stage(ts)
        known = history.last() if ts.getType() == "bdf" else history.last(1 + estimates_by_last)
        rtol, atol = ts.getTolerances()
        self._x.array[:] = known.states[0]
        ts.setTime(known.times[0])
        ts.setConvergedReason(0)
        ts.restartStep()
        ts.setTolerances(rtol=_UNLIMITED)
        self._nonlinear.begin(Settings(0.0))
        for end in range(1, len(known.times)):
            stages = [known.states[end]]
            if end == 1 and ts.getType() == "bdf":
                between = known.polynomial(sum(known.times[:2]) / 2, len(known.times))
                stages.append(between if known.half_step is None else known.half_step)
            self._replayed = stages.pop
            ts.setTimeStep(known.times[end] - known.times[end - 1])
            ts.step()
            ts.setTime(known.times[end])
        self._replayed = None
        ts.setTolerances(rtol=rtol, atol=atol)

    def _scale_absolute_tolerance(self, x: NDArray) -> None:
        """Without a ``ts_atol``, it is ``ts_rtol`` times the size of each field."""
        dofmap, atol = self._system.dofmap, self._given_atol
        if atol == 0:
            sizes = self._system.typical_sizes(x)
            atol = self._ts.getTolerances()[0] * dofmap.by_field(np.where(sizes, sizes, _UNLIMITED))
        self._atol.array[:] = np.where(dofmap.evolving, atol, _UNLIMITED)
        self._ts.setTolerances(atol=self._atol)

    def _residual(self, _: PETSc.TS, t: float, x: PETSc.Vec, rate: PETSc.Vec, f: PETSc.Vec) -> None:
        if self._replayed is not None:
            f.zeroEntries()
        elif self._wants_rate:
            rate.copy(f)
        else:
            if not abs(t - self._data_time) <= 2 * math.ulp(t):
                self._data_time = t
                self._system.move_to(t)
            if t == self._history.times[-1]:
                f.array[:] = self._old_residual()
            else:
                f.array[:] = self._system.residual(x.array_r, rate.array_r) + self._stage_change

    def _old_residual(self) -> NDArray:
        """That at the start of a step, which Crank-Nicolson averages with the one at its end.

        Any defect of a constraint, or error of the pressure, would then change sign for ever. So
        constraints hold at the end alone, and the old pressure is filtered, at second order.
        """
        system, history = self._system, self._history
        x = history.states[-1]
        if len(history.times) > 2:
            x = np.where(system.dofmap.in_evolving_fields, x, x - _FILTER * history.miss(2))
        has_rate = system.product(x, 0 * x, 1.0, np.random.default_rng(0).random(len(x)), 0) != 0
        return has_rate * system.residual(x, 0 * x)

    def _residual_at_end(self, history: History) -> NDArray:
        self._data_time = history.times[-1]
        self._system.move_to(self._data_time)
        return self._system.residual(history.states[-1], 0 * history.states[-1])

    def _linearise(
        self, _: PETSc.TS, t: float, x: PETSc.Vec, rate: PETSc.Vec, shift: float, *__: PETSc.Mat
    ) -> None:
        self._nonlinear.linearise(x.array_r, rate.array_r, shift)

    def _begin_stage(self, _: PETSc.SNES, x: PETSc.Vec) -> None:
        """Change the TS's first guess."""
        if self._replayed is not None:
            x.array[:] = self._replayed()
            return
        ts, system, history, step = self._ts, self._system, self._history, self._ts.getTimeStep()
        last, guesses = history.states[-1], self._stage_guesses
        if ts.getType() == "dirk":
            if self._stage_data is None or self._stage_data.step != step:  # or it was rejected
                stages, self._data_time = stages_of(ts.getDIRKType()), math.nan
                self._stage_data = StageData(system, stages, last, history.times[-1], step)
            self._stage_change = self._stage_data.following()
        if len(self._solutions) < len(self._guesses):
            x.array[:] = self._guesses[len(self._solutions)]
        elif len(history.times) == 1:  # the pressure of a sudden start collapses at once
            unloaded = system.levelled(last * system.dofmap.in_evolving_fields)
            x.array[:] = [unloaded, *self._solutions][-1]
        elif ts.getType() == "bdf":
            x.array[:] = extrapolation(system, history, step) if self._predicts else last
        elif self._predicts:
            if guesses is None or not math.isclose(guesses.step, step, rel_tol=SAME_STEP):
                self._stage_guesses = guesses = StageGuesses(system, last, step)
            x.array[:] = guesses.guess(self._rate_at_zero(), x.array_r.copy())
        system.prepare_guess(x.array)

    def _rate_at_zero(self) -> NDArray:
        """TS shows its formula for dx/dt only in its calls of the residual."""
        self._wants_rate = True
        try:
            return self._nonlinear.evaluate(np.zeros(self._system.dofmap.num_owned))
        finally:
            self._wants_rate = False

    def _learn(self) -> None:
        if self._nonlinear.record.converged:
            solution = self._nonlinear.snes.getSolution().array_r.copy()
            self._solutions = [*self._solutions, solution]
            if self._stage_guesses is not None:
                self._stage_guesses.learn(solution)


def _check_method(ts: PETSc.TS) -> None:
    """The pressure has no time derivative, so a stage cannot be explicit."""
    name = ts.getDIRKType() if ts.getType() == "dirk" else ts.getType()
    if ts.getType() not in _METHODS or name.startswith("es"):
        raise ValueError(
            f"The time stepper {name!r} cannot be used for incompressible flow. Take a ts_type "
            f"from {', '.join(_METHODS)}, and no ts_dirk_type that starts with 'es'."
        )


def _ends_on_stage(ts: PETSc.TS) -> bool:
    """Whether a step ends on a solution of the equations, and not on a mix of such."""
    if ts.getType() == "dirk":
        return stages_of(ts.getDIRKType()).ends_on_stage
    if ts.getType() == "theta":
        return ts.getTheta() == 1 or ts.getThetaEndpoint()
    return ts.getType() != "alpha"
