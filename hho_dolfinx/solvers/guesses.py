"""First guesses for the implicit solves of a time step."""

import numpy as np
from numpy.typing import NDArray

from ..collective import total
from .history import History
from .secants import Secants
from .system import System

_REST = 4
"""A choice that has proved right is kept for so many steps, for making it costs a solve."""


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
                return float(total(system.layout.comm, change @ change))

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
        self.step, self._comm = step, system.layout.comm
        self._weights = system.weights(system.sizes(start), 1 / step)
        self._evolving = np.flatnonzero(system.layout.evolving)
        self._secants: Secants | None = None
        self._pending: tuple[NDArray, list[NDArray]] | None = None
        self._is_trusted = False

    def guess(self, offset: NDArray, plain: NDArray) -> NDArray:
        """A guess for a new stage: ``plain``, unless the last prediction beat it. Collective."""
        key = (self._weights * offset)[self._evolving]
        predicted = plain if self._secants is None else self._secants.predict(key, cautious=True)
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
        if self._secants is None:
            self._secants = Secants(self._comm, key, solution)
        else:
            self._secants.add(key, solution)
