"""The smoother: block ILU(0) on overlapping subdomains, kept stable by a raised diagonal."""

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from .blocks import BlockMatrix

_STIFFENINGS = (0.05, 0.1, 0.2, 0.4)
"""ILU is taken of the matrix with its diagonal raised by such a part (Manteuffel's shift).

Short time steps need the first, since they penalise pressure jumps heavily. Badly shaped
tetrahedra need more. A larger one than is needed costs cycles.
"""

_SWEEPS, _UNSTABLE = 5, 1.5
"""The smoother is unstable if the last of so many sweeps multiplies the residual by this much."""


class Smoother:
    """The incomplete factors of a matrix. All methods are collective."""

    def __init__(self, matrix: BlockMatrix, factors: BlockMatrix) -> None:
        """Take the matrix, and room for its factors."""
        self._matrix, self._factors = matrix, factors
        self.stiffening = _STIFFENINGS[0]

    def factorise(self, spared: NDArray) -> bool:
        """Follow the matrix, and say whether the factors exist.

        ``spared`` marks the rows of a block that the first stiffening leaves alone.
        """
        self._spared = spared
        is_first = self.stiffening == _STIFFENINGS[0]
        return self._factors.factorise(
            self._matrix, np.where(spared & is_first, 0, self.stiffening)
        )

    def apply(self, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        """Solve with the factors."""
        self._factors.substitute(residual, correction)

    def stabilise(self, residual: PETSc.Vec) -> bool:
        """If it amplifies a residual and a larger diagonal ends that, keep that one and say so."""
        if self._is_stable(residual):
            return False
        present = self.stiffening
        for larger in _STIFFENINGS[_STIFFENINGS.index(present) + 1 :]:
            self.stiffening = larger
            if self.factorise(self._spared) and self._is_stable(residual):
                return True
        self.stiffening = present
        self.factorise(self._spared)
        return False

    def _is_stable(self, start: PETSc.Vec) -> bool:
        residual, correction, change = start.copy(), start.duplicate(), start.duplicate()
        for _ in range(_SWEEPS):
            residual.normalize()
            self.apply(residual, correction)
            self._matrix.multiply(correction, change)
            residual.axpy(-1, change)
        return bool(residual.norm() < _UNSTABLE)
