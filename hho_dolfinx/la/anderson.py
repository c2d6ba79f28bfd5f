"""Predict the value of a smooth map from its last few values."""

import math

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from ..common.collective import total

_DEPTH = 16
"""The pairs that are kept, each of which takes two vectors."""

_REGULARISATION = 1e-12
"""Keeps the least squares regular where the changes of the input repeat each other."""


class Anderson:
    """An affine model of a map, which mixes known outputs as their inputs mix to a new one."""

    def __init__(self, comm: MPI.Comm, first_input: NDArray, first_output: NDArray) -> None:
        """Start from one pair. Inputs are compared in the 2-norm."""
        self._comm, self._input, self._output = comm, first_input, first_output
        self._changes: list[tuple[NDArray, NDArray]] = []  # scaled to inputs of unit length
        self._gram = np.zeros((0, 0))

    def add(self, new_input: NDArray, new_output: NDArray) -> None:
        """Learn a pair, and forget the oldest. Collective."""
        change, result = new_input - self._input, new_output - self._output
        self._input, self._output = new_input, new_output
        factor = 1 / (math.sqrt(total(self._comm, change @ change)) or 1)
        change *= factor
        result *= factor
        self._changes = [*self._changes[1 - _DEPTH :], (change, result)]
        gram = np.zeros((len(self._changes),) * 2)
        gram[:-1, :-1] = self._gram[1 - _DEPTH :, 1 - _DEPTH :]
        gram[-1] = gram[:, -1] = self._overlaps(change)
        gram[-1, -1] += _REGULARISATION
        self._gram = gram

    def predict(self, at: NDArray | float, cautious: bool = False) -> NDArray:
        """The output for an input, by least squares. Collective.

        If ``cautious``, the worse the fit is, the less it strays from the last output.
        """
        overlaps, output = self._overlaps(change := at - self._input), self._output.copy()
        mix = np.linalg.solve(self._gram, overlaps)
        if cautious:
            misfit = 1 - mix @ overlaps / (float(total(self._comm, change @ change)) or 1)
            mix = np.linalg.solve(self._gram + max(float(misfit), 0) * np.eye(len(mix)), overlaps)
        for share, (_, result) in zip(mix, self._changes, strict=True):
            output += share * result
        return output

    def _overlaps(self, vector: NDArray) -> NDArray:
        return total(self._comm, [change @ vector for change, _ in self._changes])
