"""Predict the value of a smooth map from its last few values."""

import math

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from ..common.collective import total

_DEPTH = 16
_TINY = np.finfo(float).tiny ** 0.25

_REGULARISATION = 1e-12
"""Keeps the least squares regular where the changes of the input repeat each other."""


class Anderson:
    """An affine model of a map, which mixes known outputs as their inputs mix to a new one."""

    def __init__(self, comm: MPI.Comm, first_input: NDArray, first_output: NDArray) -> None:
        """Start from one pair. Inputs are compared in the 2-norm."""
        self._comm, self._input, self._output = comm, first_input, first_output
        self._input_changes = np.empty((_DEPTH, len(first_input)))
        self._output_changes = np.empty((_DEPTH, len(first_output)))
        self._norms, self._cosines = np.zeros(_DEPTH), np.zeros((_DEPTH, _DEPTH))
        self._count = 0

    def add(self, new_input: NDArray, new_output: NDArray) -> None:
        """Learn a pair, and forget the oldest. Collective."""
        slot, used = self._count % _DEPTH, min(self._count + 1, _DEPTH)
        np.subtract(new_input, self._input, out=self._input_changes[slot])
        np.subtract(new_output, self._output, out=self._output_changes[slot])
        self._input, self._output, self._count = new_input, new_output, self._count + 1
        overlaps = total(self._comm, self._input_changes[:used] @ self._input_changes[slot])
        self._norms[slot] = norm = math.sqrt(overlaps[slot]) + _TINY
        cosines = overlaps / (norm * self._norms[:used])
        cosines[slot] += _REGULARISATION
        self._cosines[slot, :used] = self._cosines[:used, slot] = cosines

    def predict(self, at: NDArray | float, cautious: bool = False) -> NDArray:
        """The output for an input, by least squares. Collective.

        If ``cautious``, the worse the fit is, the less it strays from the last output.
        """
        used, change = min(self._count, _DEPTH), at - self._input
        norms, gram = self._norms[:used], self._cosines[:used, :used]
        overlaps = total(self._comm, self._input_changes[:used] @ change) / norms
        mix = np.linalg.solve(gram, overlaps)
        if cautious:
            misfit = 1 - mix @ overlaps / (total(self._comm, change @ change) + _TINY)
            mix = np.linalg.solve(gram + max(float(misfit), 0.0) * np.eye(used), overlaps)
        return self._output + (mix / norms) @ self._output_changes[:used]
