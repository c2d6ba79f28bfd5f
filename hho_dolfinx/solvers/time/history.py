"""The last few states of a run."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

SAME_TIME = 1e-6
"""Times that differ by this part of a step differ by round-off."""

_LENGTH = 8


class History:
    """States at increasing times, the present one last. No state is changed in place.

    Attributes:
        times: Their times.
        states: The owned part of each.
    """

    def __init__(self, times: Sequence[float], states: Sequence[NDArray]) -> None:
        """Start from some states."""
        self.times, self.states = list(times), list(states)

    def append(self, time: float, state: NDArray) -> None:
        """Add a state, and forget the oldest."""
        self.times = [*self.times, time][-_LENGTH:]
        self.states = [*self.states, state][-_LENGTH:]

    def last(self, count: int) -> "History":
        """The last few states."""
        return History(self.times[-count:], self.states[-count:])

    def polynomial(self, time: float, count: int) -> NDArray:
        """The value at a time of the polynomial through the last ``count`` states."""
        return self._combine(_lagrange_weights(self.times[-count:], time))

    def rate(self) -> NDArray:
        """The present time derivative, as BDF2 has it."""
        nodes = np.array(self.times[-3:]) - self.times[-1]
        if len(nodes) == 1:
            return np.zeros_like(self.states[-1])
        return self._combine(np.linalg.inv(np.vander(nodes, increasing=True))[1])

    def best_count(self, previous: int, norm: Callable[[NDArray], float]) -> int:
        """Which of about ``previous`` earlier states would have foretold the present one best."""
        counts = range(max(previous - 1, 1), min(previous + 2, len(self.times)))

        def miss(count: int) -> float:
            weights = _lagrange_weights(self.times[-1 - count : -1], self.times[-1])
            return norm(self._combine(np.append(weights, -1)))

        best = min(counts, key=miss, default=len(self.times))
        return best + 1 if best == len(self.times) - 1 and len(self.times) < _LENGTH else best

    def _combine(self, weights: NDArray) -> NDArray:
        result = weights[-1] * self.states[-1]
        for weight, state in zip(weights[:-1], self.states[-len(weights) : -1], strict=True):
            result += weight * state
        return result


def _lagrange_weights(nodes: Sequence[float], time: float) -> NDArray:
    gaps = np.subtract.outer(nodes, nodes) + np.eye(len(nodes))
    ratios = (time - np.array(nodes)) / gaps
    np.fill_diagonal(ratios, 1)
    return ratios.prod(axis=1)
