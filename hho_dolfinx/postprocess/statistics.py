"""Means over time."""

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from ..common.ragged import chunks
from ..simulation.functions import Sampler
from ..simulation.state import State
from ..solvers.time.history import History
from ..spaces.hybrid import View


class Statistics:
    """Running means of the cell unknowns, by the trapezoidal rule. Made by ``flow.statistics``.

    Its functions follow each step once they have been asked for. Before any step, they are the
    present state.

    Attributes:
        duration: The time that the means are taken over.
    """

    def __init__(self, state: State) -> None:
        """Start from the present."""
        self._state, self._samplers = state, dict[str, Sampler]()
        self._velocity, self._pressure = state.equations.velocity, state.equations.pressure
        self.reset()
        state.observers.append(self._observe)

    def reset(self) -> None:
        """Forget the steps so far. Collective."""
        self.duration, self._means = 0.0, self._sample(self._state.x)
        size = self._velocity.cell_dofs.size
        self._scatter = np.zeros((len(self._means), size, size))
        self._update()

    @property
    def mean_velocity(self) -> fem.Function:
        """The mean of u_T."""
        return self._function("mean_velocity")

    @property
    def mean_pressure(self) -> fem.Function:
        """The mean of p_T."""
        return self._function("mean_pressure")

    @property
    def reynolds_stress(self) -> fem.Function:
        """The mean of u′⊗u′, where u′ is u_T less its mean."""
        return self._function("reynolds_stress")

    def _columns(self) -> NDArray:
        """All that a checkpoint needs beside the duration, with a row for each cell."""
        return np.hstack([self._means, self._scatter.reshape(-1, self._scatter.shape[1] ** 2)])

    def _resume(self, duration: float, columns: NDArray) -> None:
        size = self._velocity.cell_dofs.size
        self.duration, self._means = duration, columns[:, : -(size**2)].copy()
        self._scatter = columns[:, -(size**2) :].reshape(-1, size, size).copy()
        self._update()

    def _sample(self, x: NDArray) -> NDArray:
        size = self._velocity.cell_dofs.size + self._pressure.cell_dofs.size
        return self._state.equations.dofmap.by_cell(x)[:, :size].copy()

    def _observe(self, history: History) -> None:
        """Welford's update, which loses no digits where the fluctuations are small."""
        step, size = history.times[-1] - history.times[-2], self._scatter.shape[1]
        before, after = map(self._sample, history.states[-2:])
        shift, share = (before + after) / 2 - self._means, step / (self.duration + step)
        gaps = np.stack(
            [(after - before) * step**0.5 / 2, shift * (share * self.duration) ** 0.5], 1
        )
        for part in chunks(len(gaps), 16 * size**2):
            self._scatter[part] += gaps[part, :, :size].mT @ gaps[part, :, :size]
        self._means += share * shift
        self.duration += step
        self._update()

    def _function(self, name: str) -> fem.Function:
        if name not in self._samplers:
            samplers = self._state.samplers
            field = self._pressure if name == "mean_pressure" else self._velocity
            is_mean = name.startswith("mean")
            self._samplers[name] = (
                samplers.cell(field, View.CELL, name)
                if is_mean
                else samplers.covariance(field, name)
            )
        if not self.duration:
            self.reset()
        self._update(name)
        return self._samplers[name].function

    def _update(self, only: str | None = None) -> None:
        shape, size = self._velocity.cell_dofs.shape, self._scatter.shape[1]
        for name in [only] if only else self._samplers:
            if name == "reynolds_stress":
                own = self._scatter / (self.duration or 1)
            elif name == "mean_velocity":
                own = self._means[:, :size].reshape(-1, *shape)
            else:
                own = self._means[:, None, size:]
            self._samplers[name].fill(own)
