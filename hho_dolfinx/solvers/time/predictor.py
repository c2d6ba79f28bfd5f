"""First guesses for the implicit solves of a time step."""

import numpy as np
from numpy.typing import NDArray

from ...common.collective import total
from ...la.anderson import Anderson
from ..protocols import System
from .history import History

_SAMPLES = 1000
"""So many unknowns on each rank are enough to compare extrapolations."""


def extrapolation(system: System, history: History, step: float) -> NDArray:
    """A guess for BDF, by the polynomial that would have predicted the last state best."""
    count = 1
    if (known := len(history.times)) > 2:
        weights = system.weights(system.scales(1 / step, history.states[-1]))
        some = np.linspace(0, len(weights), min(_SAMPLES, len(weights)), False).astype(int)
        sample = History(history.times, [weights[some] * x[some] for x in history.states])
        misses = [np.sum(sample.miss(used) ** 2) for used in range(1, known)]
        best = 1 + int(total(system.dofmap.comm, misses).argmin())
        count = best + (best == known - 1)
    return history.polynomial(history.times[-1] + step, count)


class StageGuesses:
    """Guesses for the stages of the other methods, while the step size stays the same.

    A stage solves F(x, shift x + offset) = 0, so its solution is a smooth function of the offset.
    Stages are not in order of time, nor accurate enough to be extrapolated in it.
    """

    def __init__(self, system: System, start: NDArray, step: float) -> None:
        """Know nothing yet. ``start`` sets the scale of each field. Collective."""
        self.step, self._comm = step, system.dofmap.comm
        self._weights = system.weights(system.scales(1 / step, start))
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
