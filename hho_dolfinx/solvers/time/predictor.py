"""First guesses for the implicit solves of a time step."""

import math
from collections.abc import Callable
from enum import Enum, auto

import numpy as np
from numpy.typing import NDArray

from ...common.collective import total
from ...la.anderson import Anderson
from ..protocols import System
from .history import SAME_TIME, History

_REST = 4
"""A choice that has proved right is kept for so many steps, for making it costs a solve."""


class Guess(Enum):
    """What the stages of a step start from."""

    TREND = auto()
    """That of the earlier steps or stages."""
    PLAIN = auto()
    """The last state, or what TS offers for a stage."""
    COLLAPSE = auto()
    """The stage before, or no pressure at all, which is nearer than that of a sudden start."""


class Predictor:
    """Owns what the first guesses of one history are made from."""

    def __init__(self, system: System, history: History, is_multistep: bool) -> None:
        """Follow a history as it grows."""
        self._system, self._history, self._is_multistep = system, history, is_multistep
        self._extrapolation = Extrapolation(system, history)
        self._stages: StageGuesses | None = None
        self.begin(Guess.PLAIN)

    def begin(self, guess: Guess) -> None:
        """Start a try at a step."""
        self._guess = guess
        self._last_stage: NDArray | None = None

    def improve(self, x: NDArray, step: float, offset: Callable[[], NDArray]) -> None:
        """Change TS's guess for a stage, whose dx/dt is ``offset()`` at x = 0. Collective."""
        system, last, stages = self._system, self._history.states[-1], self._stages
        if self._last_stage is not None:
            x[:] = self._last_stage
        elif self._guess is Guess.COLLAPSE:
            x[:] = system.levelled(last * system.dofmap.in_evolving_fields)
        elif self._guess is Guess.PLAIN:
            if self._is_multistep:
                x[:] = last
        elif not self._is_multistep:
            if stages is None or not math.isclose(stages.step, step, rel_tol=SAME_TIME):
                self._stages = stages = StageGuesses(system, last, step)
            x[:] = stages.guess(offset(), x.copy())
        elif len(self._history.times) > 1:
            x[:] = self._extrapolation.guess(step)
        system.prepare_guess(x)

    def learn(self, solution: NDArray) -> None:
        """Take note of the solution of the stage that was guessed last. Collective."""
        if self._guess is Guess.COLLAPSE:
            self._last_stage = solution.copy()
        if self._stages is not None:
            self._stages.learn(solution.copy())


class Extrapolation:
    """Guesses for BDF, from the polynomial through as many states as has lately worked best."""

    def __init__(self, system: System, history: History) -> None:
        """Follow a history as it grows."""
        self._system, self._history, self._count = system, history, len(history.times)
        self._rest = 0

    def guess(self, step: float) -> NDArray:
        """The state one step after the last of two or more. Collective."""
        system, history = self._system, self._history
        self._rest -= 1
        if self._rest < 0:
            weights = system.weights(system.sizes(history.states[-1]), 1 / step)

            def norm(change: NDArray) -> float:
                change *= weights
                return float(total(system.dofmap.comm, change @ change))

            before, self._count = self._count, history.best_count(self._count, norm)
            self._rest = _REST * (self._count == before)
        is_leap = step > 3 * (history.times[-1] - history.times[-2])
        return history.polynomial(history.times[-1] + step, 1 if is_leap else self._count)


class StageGuesses:
    """Guesses for the stages of the other methods, while the step size stays the same.

    A stage solves F(x, shift x + offset) = 0, so its solution is a smooth function of the offset.
    Stages are not in order of time, nor accurate enough to be extrapolated in it.
    """

    def __init__(self, system: System, start: NDArray, step: float) -> None:
        """Know nothing yet. ``start`` sets the scale of each field. Collective."""
        self.step, self._comm = step, system.dofmap.comm
        self._weights = system.weights(system.sizes(start), 1 / step)
        self._evolving = np.flatnonzero(system.dofmap.evolving)
        self._anderson: Anderson | None = None
        self._pending: tuple[NDArray, list[NDArray]] | None = None
        self._is_trusted = False

    def guess(self, offset: NDArray, plain: NDArray) -> NDArray:
        """A guess for a new stage: ``plain``, unless the last prediction beat it. Collective."""
        key = (self._weights * offset)[self._evolving]
        predicted = plain if self._anderson is None else self._anderson.predict(key, cautious=True)
        self._pending = key, [plain, predicted]
        return predicted if self._is_trusted else plain

    def learn(self, solution: NDArray) -> None:
        """Take note of the solution of the stage that was guessed last. Collective."""
        if self._pending is None:
            return
        (key, guesses), self._pending = self._pending, None
        misses = (guesses - solution) * self._weights
        plain, predicted = total(self._comm, np.einsum("ij,ij->i", misses, misses))
        self._is_trusted = predicted < plain
        if self._anderson is None:
            self._anderson = Anderson(self._comm, key, solution)
        else:
            self._anderson.add(key, solution)
