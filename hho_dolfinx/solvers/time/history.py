"""The last few states of a run."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

_LENGTH = 8
"""BDF6, the highest that PETSc has, and the guess for it need seven states and one to judge by."""


class History:
    """States at increasing times, the present one last. No state is changed in place.

    Attributes:
        times: Their times.
        states: The owned part of each.
        half_step: The state between the first two, if BDF has started with them.
    """

    def __init__(
        self, times: Sequence[float], states: Sequence[NDArray], half_step: NDArray | None = None
    ) -> None:
        """Start from some states."""
        self.times, self.states, self.half_step = list(times), list(states), half_step

    def append(self, time: float, state: NDArray) -> None:
        """Add a state, and forget the oldest."""
        self.times.append(time)
        self.states.append(state)
        if len(self.times) > _LENGTH:
            self.times, self.states, self.half_step = self.times[1:], self.states[1:], None

    def last(self, count: int = _LENGTH) -> "History":
        """The last few states."""
        half_step = self.half_step if count >= len(self.times) else None
        return History(self.times[-count:], self.states[-count:], half_step)

    def polynomial(self, time: float, count: int) -> NDArray:
        """The value at a time of the polynomial through the last ``count`` states."""
        nodes = np.array(self.times[-count:])
        ratios = (time - nodes) / (np.subtract.outer(nodes, nodes) + np.eye(len(nodes)))
        np.fill_diagonal(ratios, 1)
        return self._combine(ratios.prod(axis=1))

    def miss(self, count: int) -> NDArray:
        """The present state, less its extrapolation from so many earlier ones."""
        earlier = History(self.times[:-1], self.states[:-1])
        return self.states[-1] - earlier.polynomial(self.times[-1], count)

    def rate(self) -> NDArray:
        """The present time derivative, as BDF2 has it."""
        nodes = np.array(self.times[-3:]) - self.times[-1]
        if len(nodes) == 1:
            return np.zeros_like(self.states[-1])
        return self._combine(np.linalg.inv(np.vander(nodes, increasing=True))[1])

    def _combine(self, weights: NDArray) -> NDArray:
        result = weights[-1] * self.states[-1]
        for weight, state in zip(weights[:-1], self.states[-len(weights) : -1], strict=True):
            result += weight * state
        return result
