"""Time steps on PETSc's TS."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from ...common.collective import anywhere
from ...common.errors import ConvergenceError
from ...simulation.projection import IF_COARSE, consistent_state
from ..nonlinear.iteration import Settings
from ..nonlinear.newton import Newton
from .history import SAME_TIME, History
from .predictor import Guess, Predictor
from .stages import StageData, stages_of

_METHODS = ("bdf", "beuler", "cn", "dirk", "theta", "alpha")

_SLIVER = 1e-3
"""Differences over so small a part of a step, left by landing on an end time, are noise."""

_UNLIMITED = 1e100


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


def _averages(ts: PETSc.TS) -> bool:
    """Whether a step holds the residual at its start, and so never forgets one that is not zero."""
    return ts.getType() == "cn" or (ts.getType() == "theta" and ts.getThetaEndpoint())


class Stepper:
    """Advances a history by single steps.

    Attributes:
        starts_suddenly: Whether the pressure will collapse in the first step of the next history.
    """

    def __init__(self, ts: PETSc.TS, newton: Newton, is_adaptive: bool, is_watched: bool) -> None:
        """Set up the TS, whose SNES ``newton`` drives. Options may have its residuals watched."""
        _check_method(ts)
        self._ts, self._newton, self._system = ts, newton, newton.system
        self.is_adaptive, self._is_watched = is_adaptive, is_watched
        self.starts_suddenly = False
        dofmap = self._system.dofmap
        self._x, self._work = dofmap.create_vector(), dofmap.create_vector()
        ts.setSolution(self._x)
        self._history = History([], [])
        self._synchronised: NDArray | None = None  # the state that the TS is at
        self._data_time = math.nan
        self._replayed: Callable[[], NDArray] | None = None
        self._predictor = Predictor(self._system, self._history, is_multistep=False)
        self._wants_rate = False
        self._stage_data: StageData | None = None
        self._stage_change: NDArray | None = None
        self._last_residual: NDArray | None = None
        self._attach()
        if is_adaptive:
            # Only unknowns with a time derivative have a truncation error.
            self._absolute, self._given_absolute = dofmap.create_vector(), ts.getTolerances()[1]

    @property
    def reads_pressure(self) -> bool:
        """Whether the result of a step depends on the pressure at its start."""
        return _averages(self._ts)

    def step(self, history: History, target: float, tolerance: float) -> None:
        """Append the state at ``target``, or earlier if adaptivity cuts the step. Collective."""
        system, now, number = self._system, history.times[-1], self._ts.getStepNumber()
        if len(history.times) > 2 and now - history.times[-2] < _SLIVER * (target - now):
            del history.times[-2], history.states[-2]
            self.interrupt()
        self._move_to(target, force=True)
        is_changed = system.follow(history.states[-1], target - now)
        settings = self._settings(tolerance)
        try:
            reached, x = self._solve_cautiously(history, target, settings, is_changed)
        except ConvergenceError:
            # A larger wave speed costs far less than a sturdier linear solver, so it comes first.
            if is_changed := system.retreat(history.states[-1], target - now):
                self._newton.factors.linear.relax()
            settings = replace(settings, is_last_resort=True)
            reached, x = self._solve_cautiously(history, target, settings, is_changed)
        if system.review(x, target - now):
            self._newton.factors.expire()
            self._ts.setStepNumber(number)
            settings = replace(settings, is_last_resort=True)
            reached, x = self._solve_cautiously(history, target, settings, True)
        if _ends_on_stage(self._ts):
            self._synchronised = x
        else:
            x = consistent_state(self._newton, x, reached, tolerance, reached - now)
        history.append(reached, x)
        self._ts.monitor(self._ts.getStepNumber(), reached, self._x)
        self._newton.factors.note_time_step()
        forgets_jumps = self._ts.getType() in ("bdf", "beuler")
        self._last_residual = None if forgets_jumps else self._residual_at_end(history)

    def data_have_jumped(self, history: History) -> bool:
        """Whether data have changed since the last step, and the method would ring. Collective."""
        if self._last_residual is None or self._synchronised is not history.states[-1]:
            return False
        changed = self._residual_at_end(history) != self._last_residual
        return anywhere(self._system.dofmap.comm, changed)

    def interrupt(self) -> None:
        """Note that the SNES is about to be used for something else."""
        self._synchronised = None

    def _settings(self, tolerance: float) -> Settings:
        snes = self._newton.snes
        relative, absolute, *_ = snes.getTolerances()
        is_thrifty = not (absolute or self._is_watched or snes.getMonitor())
        return Settings(tolerance, is_time_step=True, foretells=not relative, is_thrifty=is_thrifty)

    def _solve_cautiously(
        self, history: History, target: float, settings: Settings, has_new_wave_speed: bool
    ) -> tuple[float, NDArray]:
        if has_new_wave_speed and _averages(self._ts):
            now, x, tolerance = history.times[-1], history.states[-1], settings.tolerance
            history.states[-1] = consistent_state(self._newton, x, now, tolerance, target - now)
            self._data_time = math.nan
        solve = partial(self._solve, history, target, settings)
        if len(history.times) == 1:
            return self._solve_first(solve)
        has_trend, self.starts_suddenly = not self.starts_suddenly, False
        try:
            return solve(Guess.TREND if has_trend else Guess.PLAIN)
        except ConvergenceError:
            return solve(Guess.PLAIN)  # a prediction may have led Newton's method astray

    def _solve_first(
        self, solve: Callable[[Guess], tuple[float, NDArray]]
    ) -> tuple[float, NDArray]:
        """A start may leave a huge pressure, of which rough solves remove too little."""
        factors, is_hard = self._newton.factors, self.starts_suddenly
        guess = Guess.COLLAPSE if is_hard else Guess.TREND
        try:
            if is_hard and _averages(self._ts):  # its pressure flips, and stays huge
                factors.sharpen_fully()
            return solve(guess)
        except ConvergenceError:
            if factors.linear.iterations:
                is_hard = True
                factors.sharpen_fully()
                return solve(guess)
            if guess is Guess.TREND and self._ts.getType() == "bdf":
                raise  # it has had no trend to follow
            return solve(Guess.PLAIN)
        finally:
            if is_hard:
                factors.relax()

    def _solve(
        self, history: History, target: float, settings: Settings, guess: Guess
    ) -> tuple[float, NDArray]:
        ts, now = self._ts, history.times[-1]
        if self._synchronised is not history.states[-1]:
            self._synchronise(history)
        self._synchronised = self._stage_data = self._stage_change = None
        self._predictor.begin(guess)
        if self.is_adaptive:
            self._scale_absolute_tolerance(history.states[-1])
        run = self._newton.begin(settings, self._learn)
        ts.setTimeStep(target - now)
        ts.step()
        if not self._newton.finish() or ts.getConvergedReason() < 0:
            raise ConvergenceError(
                f"The step from t = {now:.9g} to {target:.9g} failed, even with a fresh Jacobian: "
                f"{run.failure or 'it was rejected too often'}. The flow is still at t = {now:.9g} "
                f"and can be saved. Take a smaller dt. {IF_COARSE}",
                run.residuals,
            )
        reached = ts.getTime()
        if abs(reached - target) < SAME_TIME * (target - now):
            reached = target
        ts.setTime(reached)
        return reached, self._x.array_r.copy()

    def _scale_absolute_tolerance(self, x: NDArray) -> None:
        """Without a ``ts_atol``, it is ``ts_rtol`` times the size of each field."""
        system, absolute = self._system, self._given_absolute
        if absolute == 0:
            sizes = system.typical_sizes(x)
            sizes = np.where(sizes > 0, sizes, _UNLIMITED)
            absolute = self._ts.getTolerances()[0] * system.dofmap.by_field(sizes)
        self._absolute.array[:] = np.where(system.dofmap.evolving, absolute, _UNLIMITED)
        self._ts.setTolerances(atol=self._absolute)

    def _move_to(self, time: float, force: bool = False) -> None:
        if force or not abs(time - self._data_time) <= 2 * math.ulp(time):
            self._data_time = time
            self._system.move_to(time)

    def _residual_at_end(self, history: History) -> NDArray:
        self._move_to(history.times[-1], force=True)
        return self._system.residual(history.states[-1], 0 * history.states[-1])

    def _attach(self) -> None:
        self._ts.setIFunction(self._residual, self._work)
        self._ts.setIJacobian(self._linearise, self._newton.jacobian)
        self._newton.snes.setInitialGuess(self._begin_stage)

    def _synchronise(self, history: History) -> None:
        """TS has no way to set the memory of BDF, so take the known steps again, unsolved."""
        ts, self._history = self._ts, history
        _check_method(ts)
        self._attach()
        self._predictor = Predictor(self._system, history, is_multistep=ts.getType() == "bdf")
        first = 0 if ts.getType() == "bdf" else len(history.times) - 1
        self._x.array[:] = history.states[first]
        number, (relative, absolute) = ts.getStepNumber(), ts.getTolerances()
        ts.setTime(history.times[first])
        ts.setConvergedReason(0)
        ts.restartStep()
        ts.setTolerances(rtol=_UNLIMITED)
        self._newton.begin(Settings(0.0))
        for end in range(first + 1, len(history.times)):
            stages = [history.states[end]]
            if end == 1:  # BDF starts with half a step
                middle = (history.times[0] + history.times[1]) / 2
                stages.append(history.polynomial(middle, len(history.times)))
            self._replayed = stages.pop
            ts.setTimeStep(history.times[end] - history.times[end - 1])
            ts.step()
            ts.setTime(history.times[end])
        self._replayed = None
        ts.setTolerances(rtol=relative, atol=absolute)
        ts.setStepNumber(number)

    def _residual(self, _: PETSc.TS, t: float, x: PETSc.Vec, rate: PETSc.Vec, f: PETSc.Vec) -> None:
        if self._replayed is not None:
            f.zeroEntries()
        elif self._wants_rate:
            rate.copy(f)
        else:
            self._newton.guard(lambda: self._move_to(t))
            self._newton.residual(x, rate.array_r, f)
            if self._stage_change is not None:
                f.array[:] += self._stage_change

    def _linearise(
        self, _: PETSc.TS, t: float, x: PETSc.Vec, rate: PETSc.Vec, shift: float, *__: PETSc.Mat
    ) -> None:
        self._newton.linearise(x, rate.array_r, shift)

    def _begin_stage(self, _: PETSc.SNES, x: PETSc.Vec) -> None:
        if self._replayed is not None:
            x.array[:] = self._replayed()
            return
        if self._ts.getType() == "dirk":
            self._newton.guard(self._prepare_stage_data)
        step = self._ts.getTimeStep()
        self._newton.guard(lambda: self._predictor.improve(x.array, step, self._rate_at_zero))

    def _prepare_stage_data(self) -> None:
        ts, history, step = self._ts, self._history, self._ts.getTimeStep()
        if self._stage_data is None or self._stage_data.step != step:  # or it was rejected
            stages, self._data_time = stages_of(ts.getDIRKType()), math.nan
            self._stage_data = StageData(
                self._system, stages, history.states[-1], history.times[-1], step
            )
        self._stage_change = self._stage_data.following()

    def _rate_at_zero(self) -> NDArray:
        """TS shows its formula for dx/dt only in its calls of the residual."""
        self._wants_rate = True
        try:
            return self._newton.evaluate(np.zeros(self._system.dofmap.num_owned))
        finally:
            self._wants_rate = False

    def _learn(self) -> None:
        if self._newton.run.converged:
            self._predictor.learn(self._newton.snes.getSolution().array_r)
