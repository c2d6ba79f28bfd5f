"""Arnoldi's method in complex arithmetic, which a real SLEPc lacks.

To SLEPc a complex operator has each eigenvalue and its conjugate, which costs more solves.
This method does not restart. What it cannot finish in one space is left to SLEPc.
"""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

_STRIDE = 2
"""Steps between tests of convergence, which cost as much as a small solve."""


class Subspace(NamedTuple):
    """Orthonormal rows, and the moduli of the eigenvalues that belong to them, largest first."""

    rows: NDArray
    moduli: NDArray
    is_invariant: bool


def dominant_subspace(
    comm: MPI.Comm,
    operator: Callable[[NDArray], NDArray],
    start: NDArray,
    count: int,
    most_steps: int,
    tolerance: float,
) -> Subspace:
    """That of the ``count`` largest eigenvalues, as far as so many steps get. Collective."""

    def norm(vector: NDArray) -> float:
        return np.sqrt(comm.allreduce(np.vdot(vector, vector).real))

    basis = np.empty((most_steps + 1, len(start)), complex)
    hessenberg = np.zeros((most_steps + 1, most_steps), complex)
    basis[0] = start / norm(start)
    for size in range(1, most_steps + 1):
        known, new = basis[:size], operator(basis[size - 1])
        for _ in range(2):  # once leaves round-off that grows
            overlaps = comm.allreduce((known @ new.conj()).conj())
            new -= overlaps @ known
            hessenberg[:size, size - 1] += overlaps
        hessenberg[size, size - 1] = rest = norm(new)
        if size % _STRIDE == 0 or size == most_steps or not rest:
            values, vectors = comm.bcast(np.linalg.eig(hessenberg[:size, :size]))
            largest = np.argsort(-abs(values))[:count]
            moduli, mixes = abs(values[largest]), vectors[:, largest]
            is_invariant = size >= count and all(rest * abs(mixes[-1]) < tolerance * moduli)
            if is_invariant or not rest:
                break
        basis[size] = new / rest
    return Subspace(comm.bcast(np.linalg.qr(mixes)[0]).T @ known, moduli, is_invariant)
